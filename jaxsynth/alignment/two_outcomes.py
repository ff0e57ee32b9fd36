"""The exact draws of other microsimulation tools, for two outcomes.

Individuals are (problems, individuals), in random order within sorted groups. Each function says
who has the first outcome.
"""

from jaxsynth._backend.arrays import Array, arange, namespace
from jaxsynth._backend.random import random_bits, uniform
from jaxsynth._backend.segments import order_within, segment_sum
from jaxsynth.alignment.people import group_sizes

_ONE = 2**30


def sidewalk(keys: Array, p: Array, groups: Array, count: int) -> Array:
    """Lay the probabilities end to end, and choose whoever covers a random start + 0, 1, 2, ..."""
    xp = namespace(p)
    # Only the fractional part of the running total matters. In fixed point, overflow drops the
    # rest, and the sum is exact at any length.
    steps = xp.astype(xp.round(p * _ONE), xp.int32)
    before = xp.cumulative_sum(steps, axis=1, dtype=xp.int32) - steps
    before = before - xp.take_along_axis(before, _starts(groups, count), axis=1)
    start = xp.take_along_axis(random_bits(keys, (count,), p), groups, axis=1)
    return ((before + start) & (_ONE - 1)) >= _ONE - steps


def sort_by_logit(keys: Array, probabilities: Array, groups: Array, events: Array) -> Array:
    """Choose the `events` (problems, groups) with the largest logit(p) - logit(uniform)."""
    xp = namespace(probabilities)
    u = uniform(keys, (groups.shape[1],), probabilities)
    score = xp.log(probabilities[..., 1]) - xp.log(probabilities[..., 0]) + xp.log(u / (1 - u))
    rank = arange(groups.shape[1], groups) - _starts(groups, events.shape[1])
    chosen = xp.astype(rank < xp.take_along_axis(events, groups, axis=1), groups.dtype)
    return segment_sum(chosen, order_within(score, groups), groups.shape[1]) > 0


def _starts(groups: Array, count: int) -> Array:
    """Where each individual's group starts."""
    xp = namespace(groups)
    sizes = group_sizes(groups, count)
    return xp.take_along_axis(xp.cumulative_sum(sizes, axis=1) - sizes, groups, axis=1)
