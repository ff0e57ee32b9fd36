"""The counts that a draw must meet, and whether it has."""

from dataclasses import dataclass

from jaxsynth._backend.arrays import Array, default_tolerance, full, namespace
from jaxsynth._backend.errors import Status
from jaxsynth._backend.results import status_of
from jaxsynth.alignment.draws.crowd import TALLY_ERROR, Crowd
from jaxsynth.alignment.solver import PERSON_SLACK


@dataclass(frozen=True)
class Quotas:
    """Counts as (outcomes, groups). With weights, they are in units of the heaviest person."""

    counts: Array
    """Floats."""
    low: Array
    """The least that a draw may give: without weights, an integer."""
    high: Array
    slack: Array
    """For each group, a miss that rounding errors explain."""
    whole: bool
    """Whether the counts are whole numbers of rows, so that `low` is `high`."""
    status: Array
    """For each group, `CONVERGED` unless the counts alone show that they cannot be met."""

    def missed(self, achieved: Array) -> Array:
        """Which groups have a count outside its bounds."""
        return namespace(achieved).any((achieved < self.low) | (achieved > self.high), axis=0)


def read_quotas(crowd: Crowd, counts: Array, pool: Array | None, like: Array) -> Quotas:
    """Give what the `counts` leave to the outcome that is the `pool`, and check their total."""
    xp = namespace(counts)
    whole = xp.isdtype(counts.dtype, "integral")
    pool = full(counts.shape, False, counts, xp.bool) if pool is None else pool
    everyone = full(crowd.groups.shape, True, counts, xp.bool)
    size = crowd.total(everyone if crowd.weights is None else crowd.weights)[None, :]

    def added_up(counts: Array) -> Array:
        return xp.sum(counts, axis=0, keepdims=True, dtype=counts.dtype)

    def with_rest(counts: Array, others: Array) -> Array:
        rest = xp.astype(size, counts.dtype) - added_up(others)
        return xp.where(pool, xp.clip(rest, min=0), counts)

    total, asked = xp.astype(size, like.dtype), xp.astype(counts, like.dtype)
    filled = with_rest(asked, asked)
    noise = 8 * float(xp.finfo(like.dtype).eps) * total + TALLY_ERROR * counts.shape[0]
    tolerated = default_tolerance(xp, like.dtype) * total
    slack = xp.maximum(xp.clip(tolerated, max=PERSON_SLACK), noise)
    unequal = xp.abs(added_up(filled) - total) > xp.maximum(tolerated, noise)
    if crowd.weights is None:
        # In float32 these integers are exact where the floats are not.
        floor, ceiling = (xp.astype(bound(counts), size.dtype) for bound in (xp.floor, xp.ceil))
        low, high = with_rest(floor, ceiling), with_rest(ceiling, floor)
        unequal = (unequal & (not whole)) | (added_up(low) > size) | (added_up(high) < size)
        slack = xp.clip(slack, max=PERSON_SLACK)
    else:
        filled = filled * xp.where(added_up(filled) > 0, total / added_up(filled), 1.0)
        low, high = filled - 1 - slack, filled + 1 + slack
    status = status_of((unequal[0, :], Status.INCONSISTENT), (~unequal[0, :], Status.CONVERGED))
    return Quotas(filled, low, high, slack[0, :], whole, status)
