"""A branch that stays a branch under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.control import tree_map

T = TypeVar("T")


def if_any(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if any value is `needed`, and else `otherwise`.

    Under `vmap` it is computed for all members if one needs it, so use only the needed values.
    """
    if not is_jax(needed):
        return compute() if bool(namespace(needed).any(needed)) else otherwise
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Both branches must vary by device alike. The compiler drops this work.
        otherwise = tree_map(lambda old, new: jnp.where(True, old, new), otherwise, compute())
    return jax.lax.cond(_any_member(needed), compute, lambda: otherwise)  # type: ignore[no-any-return]


@jax.custom_batching.custom_vmap
def _any_member(needed: Array) -> Array:
    return jnp.any(needed)


@_any_member.def_vmap
def _any_member_of_batch(size: int, batched: Any, needed: Array) -> tuple[Array, bool]:
    return _any_member(needed), False
