"""Dependent rounding of a few rows, by moving probability around cycles of rows and outcomes."""

import math

import numpy as np

from jaxsynth._backend.arrays import Array, arange, constant, full, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.random import uniform


def fair_step(up: Array, down: Array, coin: Array) -> Array:
    """Either `up` or `-down`, with a mean of zero."""
    return namespace(coin).where(coin * (up + down) < down, up, -down)


def moved(probability: Array, step: Array) -> Array:
    """The sum, or zero if only a rounding error is left, so that ties end alike on all backends."""
    new = probability + step
    return namespace(new).where(new <= _crumb(new) * probability, 0.0, new)


def settle(keys: Array, table: Array) -> Array:
    """An outcome for each row of (problems, groups, rows, outcomes). Rows of zeros are padding.

    No two rows of a group may share a pair of outcomes.
    """
    xp, (problems, groups, rows, outcomes) = namespace(table), table.shape
    # Each step removes an entry, and this many are beyond the one that each row keeps.
    steps = min(math.comb(outcomes, 2), rows * (outcomes - 1)) + outcomes
    coins = xp.reshape(uniform(keys, (groups * steps,), table), (-1, steps))
    table = _with_whole_sums(xp.reshape(table, (-1, rows, outcomes)))

    def edges_of(table: Array) -> Array:
        return (table > 0) & (xp.count_nonzero(table, axis=2, keepdims=True) > 1)

    def cancel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, table = state
        gains, losses = _cycle(edges_of(table))
        up, down = (xp.min(xp.where(side, table, 2.0), axis=(1, 2)) for side in (losses, gains))
        step = fair_step(up, down, xp.take(coins, turn[None], axis=1)[:, 0])[:, None, None]
        return turn + 1, moved(table, xp.where(gains, step, xp.where(losses, -step, 0.0)))

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (state[0] < steps) & xp.any(edges_of(state[1]))

    _, table = while_loop(unfinished, cancel, (arange(1, table)[0], table))
    return xp.reshape(xp.argmax(table[:, :rows, :], axis=2), (problems, groups, rows))


def _with_whole_sums(table: Array) -> Array:
    """Add a row for each outcome that fills its sum up, and a spare outcome for those rows' rest.

    Then no outcome has just one fractional entry, so a walk along the entries finds a cycle.
    """
    xp, outcomes = namespace(table), table.shape[2]
    sums = xp.sum(table, axis=1)[..., None]
    fill = xp.where(xp.abs(sums - xp.round(sums)) > _crumb(table), xp.ceil(sums) - sums, 0.0)
    extra = xp.concat([fill * constant(np.eye(outcomes), table), 1 - fill], axis=2)
    return xp.concat([xp.concat([table, xp.zeros_like(table[..., :1])], axis=2), extra], axis=1)


def _cycle(edges: Array) -> tuple[Array, Array]:
    """The entries that gain and those that lose along a cycle of each (rows, outcomes) graph.

    A walk goes from an outcome through a row to another outcome, until it comes to one again.
    Rounding errors can leave a dead end, and then the last step alone is the answer.
    """
    xp, (count, rows, outcomes) = namespace(edges), edges.shape
    row_index, outcome_index = arange(rows, edges), arange(outcomes, edges)

    def first(mask: Array) -> Array:
        return xp.argmax(xp.astype(mask, xp.int8), axis=1, keepdims=True)

    def walk(state: tuple[Array, ...]) -> tuple[Array, ...]:
        walking, time, outcome, row, since, seen, entry, exit = state
        here = outcome_index == outcome
        ways = xp.take_along_axis(edges, outcome[:, None, :], axis=2)[..., 0] & (row_index != row)
        row, going = first(ways), walking & xp.any(ways, axis=1, keepdims=True)
        outcome = first(xp.take_along_axis(edges, row[..., None], axis=1)[:, 0, :] & ~here)
        seen = xp.where(walking & here, time, seen)
        exit = xp.where(going & here, row, exit)
        entry = xp.where(going & (outcome_index == outcome), row, entry)
        entry = xp.where(walking & ~going & (seen == time - 1), -1, entry)
        before = xp.take_along_axis(seen, outcome, axis=1)
        since = xp.where(going, before, xp.where(walking, time - 1, since))
        return going & (before < 0), time + 1, outcome, row, since, seen, entry, exit

    used = xp.any(edges, axis=1)
    start, unset = first(used), full((count, outcomes), -1, outcome_index)
    none, zero = unset[:, :1], full((), 0, outcome_index)
    state = (xp.any(used, axis=1, keepdims=True), zero, start, none, none, unset, unset, unset)
    *_, since, seen, entry, exit = while_loop(lambda state: xp.any(state[0]), walk, state)
    inside = ((seen >= since) & (entry != exit))[:, None, :]
    gains, losses = (inside & (row_index[:, None] == x[:, None, :]) for x in (entry, exit))
    return gains, losses


def _crumb(like: Array) -> float:
    return 2.0**-30 if like.dtype == namespace(like).float64 else 2.0**-20
