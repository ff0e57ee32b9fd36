"""The counts that a draw must meet, and whether it has."""

import math
from dataclasses import dataclass, replace

from jaxsynth._backend.arrays import Array, default_tolerance, full, namespace
from jaxsynth._backend.calls.checks import non_negative
from jaxsynth._backend.calls.results import status_of
from jaxsynth._backend.errors import Status
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.alignment.draws.flat_population import TALLY_ERROR, FlatPopulation, one_hot
from jaxsynth.alignment.draws.layout import DrawAxes
from jaxsynth.alignment.draws.problems import Problems
from jaxsynth.alignment.draws.random_numbers import Ids
from jaxsynth.alignment.free import pool_of
from jaxsynth.alignment.people import People, valid_groups
from jaxsynth.alignment.solver import PERSON_SLACK


@dataclass(frozen=True)
class Quotas:
    """Counts as (outcomes, groups). With weights, they are in units of the heaviest person."""

    counts: Array
    """The counts, as floats."""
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
        """Return which groups have a count outside its bounds."""
        return namespace(achieved).any((achieved < self.low) | (achieved > self.high), axis=0)


def flatten_problems(
    layout: DrawAxes, problems: Problems, ids: Ids | None
) -> tuple[FlatPopulation, Array | None, Array]:
    """Return the flat population, each group's largest weight, and which groups have valid input.

    The population's weights are divided by that largest weight, which is `None` without weights.
    """
    people, table, scores = problems.people, problems.table, problems.scores
    xp, count = namespace(table), table.shape[1]
    usable = non_negative(xp.astype(table, people.values.dtype))
    usable = usable & (table <= 1) if problems.rates else usable
    valid = problems.groups_exist[:, None] & valid_groups(people, count) & xp.all(usable, axis=-1)
    if scores is not None:
        # As logits, these are valid where the scores are finite.
        as_logits = xp.where(xp.isfinite(scores), scores, math.inf)
        valid = valid & valid_groups(People(as_logits, None, people.groups, True), count)
    population = layout.population(people, count, layout.randoms(ids, people))
    valid = layout.flatten(valid)
    if people.weights is None:
        return population, None, valid
    weights = xp.where(population.per_person(valid), layout.flatten(people.weights), 0.0)
    heaviest = population.largest(weights)
    weights = divide_or_zero(weights, population.per_person(heaviest))
    return replace(population, weights=weights), heaviest, valid


def read_quotas(
    layout: DrawAxes, problems: Problems, size: Array, unit: Array | None, valid: Array
) -> tuple[Quotas, Array]:
    """Return the quotas, and a status for each group from its input alone.

    `unit` is each group's largest weight, or `None` without weights. `size` is each group's number
    of people, or its total weight in that unit.
    """
    xp, like = namespace(size), problems.people.values
    counts = xp.where(valid[None, :], layout.flatten(problems.table), 0)
    pool = None if problems.free is None else pool_of(layout.flatten(problems.free), 0)
    is_event = counts.shape[0] < like.shape[-1]
    if is_event:
        # "No event" has no count, so it is a free outcome.
        counts = xp.concat([counts, xp.zeros_like(counts)], axis=0)
        pool = one_hot(full(valid.shape, 1, valid, xp.int32), 2)
    if problems.rates:
        counts = counts * xp.astype(size, counts.dtype)[None, :]
    elif unit is not None:
        # A group without weight can have no count, however small.
        counts = xp.where(unit[None, :] > 0, counts / unit[None, :], xp.sign(counts))
    quotas = _bounds(size, counts, pool, like, unit is not None)
    status = status_of(
        (~valid, Status.INVALID),
        (quotas.status != 0, Status.INFEASIBLE if is_event else Status.INCONSISTENT),
        (valid, Status.CONVERGED),
    )
    return quotas, status


def _bounds(size: Array, counts: Array, pool: Array | None, like: Array, weighted: bool) -> Quotas:
    """Make the quotas, and check that each group's `counts` add up to its `size`.

    `pool` marks the outcome, if any, that stands for all those without a count. It gets whatever
    the others leave. `like` gives the floating dtype.
    """
    xp, size = namespace(counts), size[None, :]
    whole = xp.isdtype(counts.dtype, "integral")
    pool = full(counts.shape, False, counts, xp.bool) if pool is None else pool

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
    if not weighted:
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
