"""Give out the outcomes so that the counts are met and the sum of people's scores is highest.

Everyone then has the outcome at which their score plus their group's shift is highest, so a small
change in the group moves only the few who were on a border. With two outcomes the shift is a
threshold. With more, repeated thresholds come near the counts, and `chains` of single moves finish
the work. With many outcomes, `annealing` gives the shifts to start from.
"""

import math
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import while_any
from jaxsynth.alignment.draws.flat_population import (
    FlatPopulation,
    first_largest,
    one_hot,
    rounding_error,
)
from jaxsynth.alignment.draws.methods.annealing import annealed_shifts
from jaxsynth.alignment.draws.methods.chains import Assignment, balance, losses
from jaxsynth.alignment.draws.methods.cycles import is_split, settle
from jaxsynth.alignment.draws.methods.threshold import cut, histogram
from jaxsynth.alignment.draws.quotas import Quotas

_MANY = 8
"""From so many outcomes on, one threshold at a time would take too many steps."""
_NEAR = 3
"""Single moves are faster than thresholds once a group's shortage is down to this many people of
mean weight, or to half the number of outcomes if that is more."""
_PROGRESS = 0.8
"""A step has done well if it leaves at most this part of the shortage."""
_PATIENCE = 4
"""The steps that may pass without doing well, for each outcome up to `_MANY` of them."""


def sort_many(
    population: FlatPopulation, scores: Array, quotas: Quotas, wanted: Array
) -> tuple[Array, Array]:
    """Return the outcomes with the highest total score, and which groups met their counts.

    `scores` is (outcomes, people), where -∞ rules an outcome out. Only `wanted` groups are solved.
    """
    xp, outcomes = namespace(scores), scores.shape[0]
    counts = quotas.low if quotas.whole else quotas.counts
    near = max(_NEAR, outcomes / 2) * _typical_weight(population)
    shifts = full(counts.shape, 0, scores)
    if outcomes >= _MANY:
        scores = _without_closed(population, scores, counts)
        shifts = annealed_shifts(population, scores, counts, near, wanted)
    best = first_largest(scores + population.per_person(shifts))
    amounts = xp.astype(one_hot(best, outcomes), xp.int8)
    if not quotas.whole:
        amounts = xp.astype(amounts, scores.dtype)
        amounts = amounts if population.weights is None else amounts * population.weights[None, :]
    assignment = Assignment(amounts, shifts, population.total(amounts) - counts)
    assignment, maybe_feasible = _come_near(
        population, scores, assignment, counts, quotas.slack, near, wanted
    )
    assignment = balance(population, scores, assignment, xp.zeros_like(counts), maybe_feasible)
    miss = xp.astype(xp.max(xp.abs(assignment.excess), axis=0), scores.dtype)
    met = maybe_feasible & (miss <= quotas.slack)
    if quotas.whole:
        return first_largest(assignment.amounts), met
    # Those left with several outcomes link them without a cycle, so they are fewer than the
    # outcomes. Twice as many are allowed for, since rounding can make scores tie.
    group_bits = population.group_bits(is_split(xp.astype(scores > -math.inf, xp.int8)))
    drawn = settle(population, assignment.amounts, group_bits, 2 * outcomes)
    if population.weights is None:
        return drawn, met
    weightless = first_largest(scores + population.per_person(assignment.shifts))
    return xp.where(population.weights > 0, drawn, weightless), met


def _typical_weight(population: FlatPopulation) -> Array | float:
    """Return the mean of each group's positive weights, or 1 without weights."""
    if population.weights is None:
        return 1.0
    xp = namespace(population.weights)
    people = xp.astype(population.total(population.weights > 0), population.weights.dtype)
    return population.total(population.weights) / xp.clip(people, min=1.0)


def _without_closed(population: FlatPopulation, scores: Array, counts: Array) -> Array:
    """Rule out the outcomes with a count of 0, for everyone who can have another."""
    xp = namespace(scores)
    others = xp.where(population.per_person(counts > 0), scores, -math.inf)
    return xp.where(xp.any(others > -math.inf, axis=0, keepdims=True), others, scores)


class _ThresholdSearch(NamedTuple):
    """The state of `_come_near`."""

    assignment: Assignment
    rising: Array
    """The outcomes whose shifts the next step raises."""
    best: Array
    """The shortage after the last step that did well."""
    idle: Array
    """The steps since then."""
    maybe_feasible: Array
    """The groups that have not proved to be out of reach."""


def _come_near(
    population: FlatPopulation,
    scores: Array,
    assignment: Assignment,
    counts: Array,
    slack: Array,
    near: Array,
    wanted: Array,
) -> tuple[Assignment, Array]:
    """Raise the shifts of the outcomes that are short, until together they have enough; repeat.

    It stops when a group's total shortage is at most `near`, or no longer falls. Outcomes that take
    people mostly from each other would pass a shortage back and forth. So after a step that did not
    do well, those that it raised go on rising with the newly short ones.

    Returns the assignment, and which groups may still be feasible. A group is infeasible if the
    raised outcomes take everyone that they can, and still lack more than `slack`.
    """
    xp, small = namespace(scores), rounding_error(counts)
    patience = _PATIENCE * min(scores.shape[0], _MANY)

    def shortage(excess: Array) -> Array:
        return xp.astype(-xp.sum(xp.clip(excess, max=0), axis=0), scores.dtype)

    def need_of(outcomes: Array, excess: Array) -> Array:
        return -xp.sum(xp.where(outcomes, excess, 0), axis=0, dtype=excess.dtype)

    def active(state: _ThresholdSearch) -> Array:
        far = shortage(state.assignment.excess) > near
        return state.maybe_feasible & far & (state.idle < patience)

    def step(state: _ThresholdSearch) -> _ThresholdSearch:
        busy = active(state)
        need = xp.where(busy, need_of(state.rising, state.assignment.excess), 0)
        amounts, shifts = _raise_shifts(population, scores, state.assignment, state.rising, need)
        excess = population.total(amounts) - counts
        left, short = shortage(excess), excess < -small
        lack = xp.astype(need_of(state.rising, excess), scores.dtype)
        did_well = busy & (left <= _PROGRESS * state.best)
        wider = state.rising | short
        widen = ~did_well & (xp.astype(need_of(wider, excess), left.dtype) > (1 - _PROGRESS) * left)
        return _ThresholdSearch(
            assignment=Assignment(amounts, shifts, excess),
            rising=xp.where(widen[None, :], wider, short),
            best=xp.where(did_well, left, state.best),
            idle=xp.where(did_well, 0, state.idle + 1),
            maybe_feasible=state.maybe_feasible & ~(busy & (lack > slack)),
        )

    idle = full(wanted.shape, 0, scores, xp.int32)
    start = _ThresholdSearch(
        assignment, assignment.excess < -small, shortage(assignment.excess), idle, wanted
    )
    end = while_any(active, step, start)
    return end.assignment, end.maybe_feasible


def _raise_shifts(
    population: FlatPopulation, scores: Array, assignment: Assignment, rising: Array, need: Array
) -> tuple[Array, Array]:
    """Raise the `rising` outcomes' shifts until they gain their `need`; return amounts, shifts."""
    xp, amounts = namespace(scores), assignment.amounts
    inside = population.per_person(rising)
    offers = xp.where(inside, losses(population, scores, assignment), math.inf)
    loss, destination = xp.min(offers, axis=0), one_hot(first_largest(-offers), scores.shape[0])
    outside = xp.sum(xp.where(inside, 0, amounts), axis=0, dtype=amounts.dtype)
    divisible = xp.isdtype(amounts.dtype, "real floating")
    movable = (outside > 0) & (loss < math.inf)
    threshold = cut(histogram(population, loss, movable, outside if divisible else None), need)

    moving = threshold.side <= 0
    taken, kept = xp.where(moving, outside, 0), xp.astype(~moving, amounts.dtype)
    if divisible:
        rest = population.per_person(threshold.rest)
        taken = xp.where(threshold.side == 0, xp.minimum(outside, rest), taken)
        kept = xp.where(moving, (outside - taken) / outside, kept)
    gained = amounts + xp.where(destination, taken[None, :], 0)
    rise = population.largest(xp.where(moving, loss, 0.0))
    return (
        xp.where(inside, gained, amounts * kept[None, :]),
        assignment.shifts + xp.where(rising, rise[None, :], 0.0),
    )
