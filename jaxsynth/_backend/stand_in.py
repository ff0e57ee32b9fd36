"""Derivatives borrowed from a function that is not run unless they are asked for."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxsynth._backend.arrays import Array, is_jax, is_torch


def with_derivatives_of(
    stand_in: Callable[[Array, Any], Array], value: Array, inputs: Any
) -> Array:
    """`value`, with the derivatives of `stand_in(value, inputs)`, which must equal it."""
    if is_jax(value):
        return _on_jax(stand_in, value, inputs)
    if is_torch(value) and any(leaf.requires_grad for leaf in jax.tree.leaves(inputs)):
        return stand_in(value, inputs)
    return value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_jax(stand_in: Any, value: Array, inputs: Any) -> Array:
    return value


@_on_jax.defjvp
def _on_jax_jvp(stand_in: Any, primals: Any, tangents: Any) -> Any:
    value, inputs = primals
    return jax.jvp(functools.partial(stand_in, value), (inputs,), (tangents[1],))
