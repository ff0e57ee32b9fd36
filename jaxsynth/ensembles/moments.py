"""The mean, variance and extremes of values that arrive in batches."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsynth._backend.arrays import Array

STATISTICS = ("mean", "variance", "min", "max")


class KahanSum(NamedTuple):
    """Kahan's compensated sum. A plain sum in float32 stops changing after millions of terms."""

    value: Array
    excess: Array
    """What rounding has added to `value`, to be taken off the next term."""

    def plus(self, term: Array) -> "KahanSum":
        term = term - self.excess
        value = self.value + term
        return KahanSum(value, jnp.where(jnp.isfinite(value), (value - self.value) - term, 0))


class RunningMoments(NamedTuple):
    """The running sums and extremes of one array over the members."""

    total: KahanSum
    squares: KahanSum
    """The sum of squared deviations from the mean."""
    min: Array
    max: Array

    @classmethod
    def before(cls, batch: Array, scenarios: int) -> "RunningMoments":
        """Return each scenario's initial state, for batches like this one."""
        shape = scenarios, *batch.shape[1:]
        zero, unset = jnp.zeros(shape, real_dtype(batch)), jnp.zeros(shape, batch.dtype)
        return cls(KahanSum(zero, zero), KahanSum(zero, zero), unset, unset)

    def plus(self, index: Array, value: Array) -> "RunningMoments":
        """Add member `index`, by the update of Youngs and Cramer (1971)."""
        x = value.astype(self.total.value.dtype)
        earlier = index.astype(x.dtype)
        mean = self.total.value / jnp.maximum(earlier, 1)
        deviation = (x - mean) * jnp.sqrt(earlier / (earlier + 1))
        return RunningMoments(
            self.total.plus(x),
            self.squares.plus(deviation * deviation),
            jnp.where(index == 0, value, jnp.minimum(self.min, value)),
            jnp.where(index == 0, value, jnp.maximum(self.max, value)),
        )

    def statistic(self, name: str, count: int) -> Array:
        """Return one of the `STATISTICS`, after `count` members."""
        if name == "mean":
            return self.total.value / count
        return self.squares.value / (count - 1) if name == "variance" else getattr(self, name)


def real_dtype(values: Array) -> Any:
    """The dtype in which statistics of these values are taken: float32 or wider."""
    real = values.dtype if jnp.issubdtype(values.dtype, jnp.floating) else jnp.result_type(float)
    return jnp.promote_types(real, jnp.float32)


@functools.partial(jax.jit, static_argnums=1)
def start(batches: list[Array], scenarios: int) -> list[RunningMoments]:
    """Return the initial state for each of several arrays."""
    return [RunningMoments.before(batch, scenarios) for batch in batches]


@functools.partial(jax.jit, donate_argnums=0)
def add_batch(
    state: list[RunningMoments], index: Array, batches: list[Array], members: Array
) -> Any:
    """Add members one at a time, so that no digit depends on where the batches are cut.

    `index` is scenario × `members` + member. Indices past the last scenario are padding, and
    dropped.
    """

    def step(state: list[RunningMoments], row: tuple[Array, list[Array]]) -> tuple[Any, None]:
        (scenario, member), values = jnp.divmod(row[0], members), row[1]
        current = jax.tree.map(lambda every: every[scenario], state)
        new = [moments.plus(member, value) for moments, value in zip(current, values, strict=True)]
        return jax.tree.map(lambda x, y: x.at[scenario].set(y, mode="drop"), state, new), None

    return jax.lax.scan(step, state, (index, batches))[0]
