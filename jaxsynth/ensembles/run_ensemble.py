"""`run_ensemble`: one function of a key, for many members."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.checks import require_choice, require_integer
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.random import Key, as_keys
from jaxsynth._backend.results import SolverResult, report
from jaxsynth.ensembles import moments
from jaxsynth.ensembles.batches import Batches


def run_ensemble(
    fn: Callable[[Array], Any],
    key: Key,
    members: int,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    reduce: str | Sequence[str] | None = None,
    progress: bool = False,
) -> Any:
    """Call `fn` with a key for each member, in batches of bounded memory, compiling it once.

    Member i gets `jax.random.fold_in(key, i)`, as with `members=` in the other functions, whatever
    the batch size and the devices.

    Parameters
    ----------
    fn
        Takes one JAX key, and returns an array or any pytree of arrays. JAX must be able to trace
        and `vmap` it.
    key
        An integer or one JAX key.
    members
        How many. They need not divide into the batches or the devices.
    batch_size
        The most members at a time, over all devices; each device takes at least one. By default,
        as many as make the largest array in `fn` about 16 MB on each device.
    mesh
        Devices to share each batch among, over all of the mesh's axes. If it spans processes, each
        must make the same call, and each gets the whole result.
    reduce
        `"mean"`, `"variance"` (divided by members − 1), `"min"` or `"max"`, or a list of those.
        Only running figures are kept, so memory does not grow with the members.
    progress
        Show a bar on standard error.

    Returns
    -------
    pytree
        What `fn` returns, in JAX arrays with a leading axis of members. With `reduce`, without that
        axis; and for a list, a dict with such a pytree for each name.

    Warns
    -----
    ConvergenceWarning
        If `fn` returns a solver's result and a member did not converge. Of a result that `fn` keeps
        to itself nothing can be seen, so return its `.converged` too.

    Examples
    --------
    >>> def dice(key):
    ...     return jax.random.randint(key, (2,), 1, 7).sum()
    >>> run_ensemble(dice, 0, 5).shape
    (5,)
    >>> extremes = run_ensemble(dice, 0, 1000, reduce=["min", "max"])
    >>> int(extremes["min"]), int(extremes["max"])
    (2, 12)
    """
    if not callable(fn):
        raise InputError(f"fn must be a function of a key, not {fn!r}")
    members, keys = require_integer("members", members, 1), as_keys(key, jnp)
    if keys.shape:
        raise InputError(f"key must be one key, not an array of shape {keys.shape}")
    names = list(reduce) if isinstance(reduce, list | tuple) else [reduce]
    if reduce is not None:
        for name in names or [reduce]:
            require_choice("reduce", name, moments.STATISTICS)
        if "variance" in names and members == 1:
            raise InputError("a variance needs at least 2 members")

    batches = Batches(
        lambda i: fn(jax.random.fold_in(keys, i)), members, batch_size, mesh, progress
    )
    if reduce is None:
        stack = batches.stacked()
        for solved in _solver_results(stack):
            report(solved, "a solver in run_ensemble")
        return stack
    reduced = _reduced(batches, names)
    return reduced[reduce] if isinstance(reduce, str) else reduced


def _reduced(batches: Batches, names: list[Any]) -> dict[str, Any]:
    if found := _solver_results(batches.shapes):
        raise InputError(
            f"fn returns a {type(found[0]).__name__}, whose status cannot be reduced. "
            "Return the arrays that you want from it, and its .converged"
        )
    state = None
    for index, values in batches:
        leaves = jax.tree.leaves(values)
        state = moments.start(leaves) if state is None else state
        state = moments.absorb(state, index, leaves, np.int32(batches.count))
    tree = jax.tree.structure(batches.shapes)
    return {
        name: jax.tree.unflatten(tree, [x.statistic(name, batches.count) for x in state or []])
        for name in names
    }


def _solver_results(tree: Any) -> list[SolverResult]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, SolverResult))
    return [node for node in nodes if isinstance(node, SolverResult)]
