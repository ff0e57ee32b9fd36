"""The mean, variance and extremes of values that arrive in batches."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsynth._backend.arrays import Array

STATISTICS = ("mean", "variance", "min", "max")


class Sum(NamedTuple):
    """Kahan's sum. A plain one in float32 stops noticing members after some millions."""

    value: Array
    excess: Array

    def plus(self, term: Array) -> "Sum":
        term = term - self.excess
        value = self.value + term
        return Sum(value, jnp.where(jnp.isfinite(value), (value - self.value) - term, 0))


class Moments(NamedTuple):
    """The running figures of one array."""

    total: Sum
    squares: Sum
    """About the mean."""
    min: Array
    max: Array

    @classmethod
    def before(cls, batch: Array) -> "Moments":
        """The state before any member, for batches like this first one."""
        real = batch.dtype if jnp.issubdtype(batch.dtype, jnp.floating) else jnp.result_type(float)
        zero = jnp.zeros(batch.shape[1:], jnp.promote_types(real, jnp.float32))
        return cls(Sum(zero, zero), Sum(zero, zero), batch[0], batch[0])

    def plus(self, index: Array, value: Array) -> "Moments":
        """Take in member `index`, by the update of Youngs and Cramer (1971)."""
        x = value.astype(self.total.value.dtype)
        seen = index.astype(x.dtype)
        miss = (x - self.total.value / jnp.maximum(seen, 1)) * jnp.sqrt(seen / (seen + 1))
        return Moments(
            self.total.plus(x),
            self.squares.plus(miss * miss),
            jnp.minimum(self.min, value),
            jnp.maximum(self.max, value),
        )

    def statistic(self, name: str, count: int) -> Array:
        if name == "mean":
            return self.total.value / count
        return self.squares.value / (count - 1) if name == "variance" else getattr(self, name)


@jax.jit
def start(batches: list[Array]) -> list[Moments]:
    """The state before any member, for each of several arrays."""
    return [Moments.before(batch) for batch in batches]


@functools.partial(jax.jit, donate_argnums=0)
def absorb(state: list[Moments], index: Array, batches: list[Array], count: Array) -> Any:
    """Take in members one at a time, so that no digit depends on where the batches are cut."""

    def step(state: list[Moments], member: tuple[Array, list[Array]]) -> tuple[Any, None]:
        i, values = member
        new = [moments.plus(i, value) for moments, value in zip(state, values, strict=True)]
        return jax.tree.map(lambda a, b: jnp.where(i < count, a, b), new, state), None

    return jax.lax.scan(step, state, (index, batches))[0]
