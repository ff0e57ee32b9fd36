"""Read the `over` of `run_ensemble`: a pytree of arrays whose leading axis is the scenarios."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import is_jax, is_torch, to_numpy
from jaxsynth._backend.errors import InputError, InputWarning, warn

_RULE = 'over must hold arrays whose first axis is the scenarios, such as {"rate": [0.1, 0.2]}'


def read_scenarios(over: Any) -> tuple[Any, int]:
    """Return the pytree with JAX arrays for leaves, and the number of scenarios.

    A list of numbers is one array, and a data frame is a dict of its columns.
    """
    if hasattr(over, "columns"):
        over = {name: over[name] for name in over.columns}
    for path, node in jax.tree.leaves_with_path(over, is_leaf=_is_list_of_like_arrays):
        if _is_list_of_like_arrays(node):
            warn(
                f"over{jax.tree_util.keystr(path)} is a list of arrays, so the scenarios lie along "
                "the first axis of each. If each array is one scenario, pass np.stack of them; "
                "if not, pass a tuple.",
                InputWarning,
            )
    leaves, structure = jax.tree.flatten_with_path(over, is_leaf=_is_one_array)
    arrays = {f"over{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    arrays = {name: _as_array(name, leaf) for name, leaf in arrays.items()}
    lengths = {len(array): name for name, array in arrays.items()}
    if len(lengths) > 1:
        listed = " and ".join(f"{name} has {length:,}" for length, name in lengths.items())
        raise InputError(f"{_RULE}, but {listed}")
    if not any(lengths):
        raise InputError(f"{_RULE}, but it has no scenario")
    return jax.tree.unflatten(structure, arrays.values()), max(lengths)


def _is_one_array(node: Any) -> bool:
    """Whether a node is one array: a list or tuple of numbers, or a list of such arrays.

    No leaf of `over` may be a single number, so a tuple of numbers can only mean an array. A tuple
    of lists is a pytree.
    """
    if isinstance(node, list) and node and all(map(_is_one_array, node)):
        return True
    return type(node) in (list, tuple) and all(map(np.isscalar, node))


def _is_list_of_like_arrays(node: Any) -> bool:
    """Whether a node is a list of arrays of one shape, which may be meant as one scenario each."""
    shapes = {getattr(item, "shape", ()) for item in node} if type(node) is list else set()
    return len(shapes) == 1 and shapes != {()}


def _as_array(name: str, leaf: Any) -> Any:
    """Convert a leaf to JAX, and refuse one that is not numbers along an axis of scenarios."""
    if not is_jax(leaf):
        try:
            leaf = to_numpy(leaf) if is_torch(leaf) else np.asarray(leaf)
        except ValueError:
            raise InputError(f"{_RULE}, but the rows of {name} differ in length") from None
        if leaf.dtype.kind not in "biufc":
            raise InputError(f"{_RULE}, but {name} does not hold numbers")
    if not leaf.ndim:
        raise InputError(f"{_RULE}, but {name} is a single value")
    return as_jax(name, leaf)


def as_jax(name: str, values: Any) -> Any:
    """Convert to JAX, and refuse integers that would silently wrap outside its 64-bit mode."""
    narrow = jax.dtypes.canonicalize_dtype(values.dtype)
    host_integers = isinstance(values, np.ndarray) and narrow.kind in "iu"
    if host_integers and (values.astype(narrow) != values).any():
        raise InputError(
            f"{name} holds whole numbers that do not fit in {narrow}. Enable jax_enable_x64, or "
            "give them as floats"
        )
    return jnp.asarray(values)
