"""What every model's `sample` starts from: one backend, checked options, and uniform points."""

from typing import Any, NamedTuple, TypeVar

from jaxsynth._backend.arrays import Array, ArrayLike, Backend, namespace, resolve
from jaxsynth._backend.calls.checks import batch_shape, require_integer
from jaxsynth._backend.control import tree_leaves, tree_map
from jaxsynth._backend.randomness.random import Key, as_keys, member_keys, uniform
from jaxsynth.quasirandom.sobol import scrambled_points

Model = TypeVar("Model")


class SampleOptions(NamedTuple):
    """The options of `sample` that are plain Python values, and so are fixed when compiling."""

    n: int
    members: int | None
    quasirandom: bool
    batch_ndim: int

    def keys(self, keys: Array) -> Array:
        """Return keys that broadcast against the model's batch, after the axis of members."""
        return member_keys(keys, self.members, self.batch_ndim)

    def points(self, keys: Array, dim: int, like: Array) -> Array:
        """Draw uniform points ([members,] ..., n, dim), strictly between 0 and 1."""
        if self.quasirandom:
            return scrambled_points(self.keys(keys), self.n, dim, like)
        return uniform(self.keys(keys), (self.n, dim), like, fused=True)


def read_sample_options(
    key: Key, backend: Backend, n: int, members: int | None, quasirandom: bool, **batches: Any
) -> tuple[Array, SampleOptions]:
    """Check the options of `sample`, and return them after the key as an array.

    `batches` maps the name of each other argument to the shape of its batch axes. These shapes
    must broadcast with each other and with the key's.
    """
    keys = as_keys(key, backend.xp)
    batch = batch_shape(**batches, key=keys.shape)
    members = None if members is None else require_integer("members", members, 1)
    return keys, SampleOptions(require_integer("n", n, 1), members, bool(quasirandom), len(batch))


def on_one_backend(
    model: Model, *arguments: ArrayLike, key: Key | None = None
) -> tuple[Model, Backend]:
    """Return the model with its arrays converted to one backend, and that backend.

    The backend is chosen from the model's arrays, the `arguments` and the key together.
    """
    backend = resolve(*tree_leaves(model), *arguments, key=key)

    def convert(leaf: ArrayLike) -> Array:
        whole = hasattr(leaf, "dtype") and namespace(leaf).isdtype(leaf.dtype, "integral")
        return (backend.integers if whole else backend.floats)(leaf, "the model")

    return tree_map(convert, model), backend
