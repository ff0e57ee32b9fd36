"""Give one outcome to each of the last few people who are split, by random steps of mean zero.

A person is *split* if their weight is shared among several outcomes, and the shares are *amounts*.
A step moves amounts around a cycle of people and outcomes, which keeps every total, or along a path
whose two ends are outcomes with only one split person left. So a total changes by less than the
weight of that one person. Without weights, it ends at its floor or ceiling.
"""

import math
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.control import while_any
from jaxsynth._backend.indexed.indexing import put_rows, searchsorted, take_rows
from jaxsynth._backend.indexed.segments import order_within
from jaxsynth._backend.randomness.random import bits_to_uniform
from jaxsynth.alignment.draws.flat_population import (
    FlatPopulation,
    first_largest,
    rounding_error,
    tally,
)
from jaxsynth.alignment.draws.random_numbers import ORDER, fresh_bits


def is_split(amounts: Array) -> Array:
    """Return who has an amount in more than one outcome."""
    xp = namespace(amounts)
    return xp.sum(xp.astype(amounts > 0, xp.int32), axis=0, dtype=xp.int32) > 1


def fair_step(up: Array, down: Array, coin: Array) -> Array:
    """Return `up` or `-down` by a uniform `coin`, with the odds that give a mean of zero."""
    return namespace(coin).where(coin * (up + down) < down, up, -down)


def moved(amount: Array, step: Array) -> Array:
    """Add a step, giving zero if only rounding error is left, so ties end alike on all backends."""
    new = amount + step
    return namespace(new).where(new <= rounding_error(new) * amount, 0.0, new)


def settle(population: FlatPopulation, amounts: Array, group_bits: Array, most: int) -> Array:
    """Return each person's outcome, drawn with chances in proportion to their `amounts`.

    `amounts` is (outcomes, people), and up to `most` people in a group may be split. `group_bits`
    has random bits for each group, which decide all its steps.
    """
    xp, (outcomes, size) = namespace(amounts), amounts.shape
    if outcomes == 2:
        first, second = xp.unstack(amounts)
        coins = population.per_person(bits_to_uniform(group_bits, first))
        return xp.astype(coins * (first + second) > first, xp.int32)
    bits = population.randoms.bits(ORDER)
    rows, present = _split_people(
        population, is_split(amounts), bits, max(1, min(most, population.size))
    )
    table = xp.where(present[..., None], take_rows(amounts.mT, rows), 0.0)
    last = xp.argmax(_cancel_all(table, group_bits), axis=2)
    # The table's empty rows write to a spare place at the end.
    drawn = xp.concat([first_largest(amounts), full((1,), 0, bits)])
    places = xp.reshape(xp.where(present, rows, size), (-1,))
    return put_rows(drawn, places, xp.reshape(xp.astype(last, xp.int32), (-1,)))[:size]


def _split_people(
    population: FlatPopulation, split: Array, bits: Array, most: int
) -> tuple[Array, Array]:
    """Return the split people's rows, (groups, most), sorted by `bits`, and which are filled."""
    xp, size, dtype = namespace(split), split.shape[0], population.groups.dtype
    wanted = population.arange(min(size, population.count * most))
    running = xp.cumulative_sum(xp.astype(split, dtype), dtype=dtype)
    rows = xp.astype(xp.clip(searchsorted(running, wanted, right=True), max=size - 1), dtype)
    groups = xp.where(wanted < running[-1], take_rows(population.groups, rows), population.count)
    rows = take_rows(rows, order_within(take_rows(bits, rows), groups))
    sizes = tally(xp.ones_like(groups), groups, population.count + 1, size)[:-1, None]
    slot = population.arange(most)[None, :]
    starts = xp.cumulative_sum(sizes, axis=0, dtype=dtype) - sizes
    return take_rows(rows, xp.where(slot < sizes, starts + slot, 0)), slot < sizes


def _cancel_all(table: Array, bits: Array) -> Array:
    """Take steps until each person in a (groups, people, outcomes) table has only one amount.

    Each step brings at least one amount to zero. `bits` has random bits for each group.
    """
    xp = namespace(table)

    def edges_of(table: Array) -> Array:
        return (table > 0) & (xp.count_nonzero(table > 0, axis=2, keepdims=True) > 1)

    def cancel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, table = state
        gains, losses = _route(edges_of(table))
        up, down = (xp.min(xp.where(x, table, math.inf), axis=(1, 2)) for x in (losses, gains))
        step = fair_step(up, down, bits_to_uniform(fresh_bits(bits, turn), table))[:, None, None]
        return turn + 1, moved(table, xp.where(gains, step, xp.where(losses, -step, 0.0)))

    return while_any(lambda state: edges_of(state[1]), cancel, (full((), 0, bits), table))[1]


class _CycleWalk(NamedTuple):
    """For each group, a walk from an outcome through a row to another outcome, and so on."""

    walking: Array
    time: Array
    outcome: Array
    row: Array
    """The row by which it came to `outcome`."""
    since: Array
    """The time at which the cycle starts; 0 for a path."""
    visited: Array
    """For each outcome, the time of the visit, or -1."""
    entry: Array
    """For each outcome, the row by which the walk came, or -1."""
    exit: Array


def _route(edges: Array) -> tuple[Array, Array]:
    """Return the entries that gain and those that lose, along a cycle or path in each group.

    `edges` (groups, rows, outcomes) marks the amounts of those who are split. The walk starts at an
    outcome with only one such person, if there is one. It stops at another such outcome, or at one
    that it has already visited.
    """
    xp, (count, rows, outcomes) = namespace(edges), edges.shape
    row_index, outcome_index = arange(rows, edges)[None, :], arange(outcomes, edges)[None, :]

    def first(mask: Array) -> Array:
        return xp.argmax(xp.astype(mask, xp.int8), axis=1, keepdims=True)

    def step(walk: _CycleWalk) -> _CycleWalk:
        here = outcome_index == walk.outcome
        ways = xp.any(edges & here[:, None, :], axis=2) & (row_index != walk.row)
        row, going = first(ways), walk.walking & xp.any(ways, axis=1, keepdims=True)
        outcome = first(xp.any(edges & (row_index == row)[..., None], axis=1) & ~here)
        visited = xp.where(walk.walking & here, walk.time, walk.visited)
        before = xp.take_along_axis(visited, outcome, axis=1)
        return _CycleWalk(
            walking=going & (before < 0),
            time=walk.time + 1,
            outcome=outcome,
            row=row,
            since=xp.where(going & (before >= 0), before, walk.since),
            visited=visited,
            entry=xp.where(going & (outcome_index == outcome), row, walk.entry),
            exit=xp.where(going & here, row, walk.exit),
        )

    degrees, unset = xp.count_nonzero(edges, axis=1), full((count, outcomes), -1, row_index)
    start = first(xp.where(degrees == 1, 2, xp.sign(degrees)))
    busy, none = xp.any(degrees > 0, axis=1, keepdims=True), unset[:, :1]
    walk = _CycleWalk(busy, full((), 0, unset), start, none, none + 1, unset, unset, unset)
    walk = while_any(lambda walk: walk.walking, step, walk)
    inside = ((walk.visited >= walk.since) & (walk.entry != walk.exit))[:, None, :]
    gains, losses = (row_index[..., None] == x[:, None, :] for x in (walk.entry, walk.exit))
    return inside & gains, inside & losses
