"""Shifts that nearly meet the counts of many outcomes, by logit scaling at falling temperatures.

The scores, divided by a temperature, are taken as logits. As the temperature falls, their aligned
probabilities tend to the assignment with the highest total score. This is Sinkhorn's method with
ε-scaling (Schmitzer 2019) and momentum. It only gives `sort` a start, which saves steps: any
starting shifts lead to the same outcomes.
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import while_any
from jaxsynth.alignment.draws.flat_population import FlatPopulation

_HOTTEST, _COOLING = 2.0, 4
"""The first temperature is somewhat above the spread of Gumbel noise."""
_MOST_STEPS = 30
"""The most steps at one temperature."""
_MOMENTUM = 0.8
_LONGEST_STEP, _WIDEST = 3.0, 30.0
"""Bounds on a step and on the sum of the steps, in logits, which keep the powers within float32."""


class _AnnealingStage(NamedTuple):
    """The state of the outer loop, which lowers the temperature."""

    shifts: Array
    temperature: Array
    unsure: Array
    """For each group, the total weight that people have on outcomes other than their best."""


class _SinkhornState(NamedTuple):
    """The state of the inner loop, which scales at one temperature."""

    change: Array
    """The change of the logits at this temperature."""
    velocity: Array
    shortage: Array
    steps: Array


def annealed_shifts(
    population: FlatPopulation, scores: Array, counts: Array, near: Array, wanted: Array
) -> Array:
    """Return (outcomes, groups) shifts that nearly meet the `counts` of the `wanted` groups.

    Cooling stops once at most `near` of a group's weight is on outcomes other than people's best.
    """
    xp = namespace(scores)
    counts, coldest = xp.astype(counts, xp.float32), 64 * float(xp.finfo(scores.dtype).eps)

    def needed(stage: _AnnealingStage) -> Array:
        return wanted & (stage.unsure > near) & (stage.temperature > coldest)

    def cool(stage: _AnnealingStage) -> _AnnealingStage:
        values = scores + population.per_person(stage.shifts)
        gaps = values - xp.max(values, axis=0, keepdims=True)
        odds = xp.exp(xp.astype(gaps / stage.temperature, xp.float32))
        busy = needed(stage)
        change = _scaled(population, odds, counts, near / 16, busy)
        shifts = stage.shifts + stage.temperature * xp.astype(change, scores.dtype)
        unsure = population.total(_weighted(population, 1 - 1 / xp.sum(odds, axis=0)))
        return _AnnealingStage(
            shifts=shifts - xp.max(shifts, axis=0, keepdims=True),
            temperature=stage.temperature / _COOLING,
            unsure=xp.where(busy, unsure, stage.unsure),
        )

    start = _AnnealingStage(
        full(counts.shape, 0, scores), full((), _HOTTEST, scores), xp.sum(counts, axis=0)
    )
    return while_any(needed, cool, start).shifts


def _scaled(
    population: FlatPopulation, odds: Array, counts: Array, allowed: Array, wanted: Array
) -> Array:
    """Return a change of the logits, (outcomes, groups), that brings the `odds` near the `counts`.

    It stops once the outcomes that are short lack no more than `allowed` in all.
    """
    xp = namespace(odds)

    def needed(state: _SinkhornState) -> Array:
        return wanted & (state.shortage > allowed) & (state.steps < _MOST_STEPS)

    def step(state: _SinkhornState) -> _SinkhornState:
        scaled = odds * population.per_person(xp.exp(state.change))
        achieved = population.total(
            scaled * _weighted(population, 1 / xp.sum(scaled, axis=0))[None, :]
        )
        ratios = xp.where(counts > 0, xp.log(counts / achieved), 0.0)
        ratios = xp.clip(ratios, -_LONGEST_STEP, _LONGEST_STEP)
        # Momentum is dropped once it points uphill.
        helps = xp.sum(counts * ratios * state.velocity, axis=0, keepdims=True) > 0
        velocity = ratios + xp.where(helps, _MOMENTUM * state.velocity, 0.0)
        shortage = xp.sum(xp.clip(counts - achieved, min=0.0), axis=0)
        moving = needed(state._replace(shortage=shortage))[None, :]
        change = xp.where(moving, xp.clip(state.change + velocity, -_WIDEST, _WIDEST), state.change)
        return _SinkhornState(change, velocity, shortage, state.steps + 1)

    zeros = xp.zeros_like(counts)
    start = _SinkhornState(zeros, zeros, xp.sum(counts, axis=0), full((), 0, counts, xp.int32))
    return while_any(needed, step, start).change


def _weighted(population: FlatPopulation, values: Array) -> Array:
    if population.weights is None:
        return values
    return values * namespace(values).astype(population.weights, values.dtype)
