"""Draw an outcome for each individual so that every count is the floor or ceiling of its mean.

Probability moves between individuals in random steps of mean zero that keep the sum of every row
and column, until each row has one outcome left. So each individual's chances stay exactly as they
were. This is known as dependent rounding. For two outcomes it is the pivotal method
of survey sampling, which is here applied to each pair of outcomes in turn.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.control import cond, scan, tree_map
from jaxsynth._backend.random import fold_in, uniform
from jaxsynth._backend.segments import segment_sum
from jaxsynth.alignment.cycles import fair_step, moved, settle

_TILE = 32


class _Rows(NamedTuple):
    first: Array
    """The probability of one outcome of the pair."""
    second: Array
    group: Array
    place: Array


def pivotal(keys: Array, probabilities: Array, groups: Array, count: int) -> Array:
    """Outcomes (problems, individuals), for individuals that are sorted by group."""
    xp = namespace(probabilities)
    problems, size, outcomes = probabilities.shape
    columns = _separate(keys, xp.permute_dims(probabilities, (2, 0, 1)), groups)

    # No two open rows of a group now share a pair of outcomes, so they fit in a small table.
    most = max(1, min(size, math.comb(outcomes, 2)))
    still_open = xp.astype(xp.count_nonzero(columns, axis=0) > 1, groups.dtype)
    by_group = segment_sum(still_open, groups, count)
    earlier = xp.take_along_axis(xp.cumulative_sum(by_group, axis=1) - by_group, groups, axis=1)
    slots = groups * most + xp.cumulative_sum(still_open, axis=1) - earlier - 1
    slots = xp.where(still_open > 0, slots, 0)
    table = segment_sum(xp.where(still_open > 0, columns, 0.0), slots, count * most)
    table = xp.reshape(xp.permute_dims(table, (1, 2, 0)), (problems, count, most, outcomes))
    last = xp.reshape(settle(fold_in(keys, np.uint32(0)), table), (problems, -1))
    return xp.where(
        still_open > 0, xp.take_along_axis(last, slots, axis=1), xp.argmax(columns, axis=0)
    )


def _separate(keys: Array, columns: Array, groups: Array) -> Array:
    """A tournament for each pair of outcomes; `columns` is (outcomes, problems, individuals)."""
    xp, outcomes = namespace(columns), columns.shape[0]
    index = arange(outcomes, columns)

    def against_later(columns: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        a, pairs = turn

        def against(first: Array, other: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            b, pair, second = other
            return cond(
                b > a,
                lambda: _tournament(fold_in(keys, pair), first, second, groups),
                lambda: (first, second),
            )

        first = xp.take(columns, a[None], axis=0)[0, ...]
        first, columns = scan(against, first, (index, pairs, columns))
        return xp.where(index[:, None, None] == a, first, columns), None

    pairs = np.arange(outcomes**2, dtype=np.uint32).reshape(outcomes, outcomes)
    return scan(against_later, columns, (index, pairs))[0]


def _tournament(keys: Array, first: Array, second: Array, groups: Array) -> tuple[Array, Array]:
    """Leave at most one row in each group with a chance of both outcomes.

    All tiles of rows play at once. Only the winners of a tile's first and last group can have
    rivals elsewhere, so those two go on to the next round.
    """
    xp, (problems, size) = namespace(first), first.shape
    rounds = [(math.ceil(size / _TILE), min(size, _TILE))]
    while rounds[-1][0] > 1:
        rounds.append((math.ceil(2 * rounds[-1][0] / _TILE), min(2 * rounds[-1][0], _TILE)))
    uniforms = uniform(keys, (sum(map(math.prod, rounds)),), first)
    rows = _Rows(first, second, groups, xp.broadcast_to(arange(size, groups), first.shape))
    settled, used = [], 0
    for tiles, length in rounds:
        tiled = functools.partial(_tiled, tiles=tiles, length=length)
        rows, coins = tree_map(tiled, (rows, uniforms[:, used : used + tiles * length]))
        used += tiles * length
        blank = tree_map(lambda x: x[0, ...], rows)
        blank = blank._replace(first=blank.first * 0, second=blank.second * 0)
        winners, out = scan(_meet, (blank, blank), (rows, coins))
        settled.append(
            tree_map(lambda x: xp.reshape(xp.permute_dims(x, (1, 0, 2)), (problems, -1)), out)
        )
        rows = tree_map(lambda *x: xp.reshape(xp.stack(x, axis=-1), (problems, -1)), *winners)
    rows = tree_map(lambda *x: xp.concat(x, axis=1), rows, *settled)
    return segment_sum(rows.first, rows.place, size), segment_sum(rows.second, rows.place, size)


def _tiled(x: Array, tiles: int, length: int) -> Array:
    """(length, problems, tiles), filled up with rows of the last group that are all zeros."""
    xp, shape = namespace(x), (x.shape[0], tiles * length - x.shape[1])
    whole = xp.isdtype(x.dtype, "integral")
    padding = xp.broadcast_to(x[:, -1:], shape) if whole else full(shape, 0, x)
    x = xp.reshape(xp.concat([x, padding], axis=1), (x.shape[0], tiles, length))
    return xp.permute_dims(x, (2, 0, 1))


def _meet(
    winners: tuple[_Rows, _Rows], arrival: tuple[_Rows, Array]
) -> tuple[tuple[_Rows, _Rows], _Rows]:
    """The holder trades probability with the next row until one of them loses an outcome."""
    (head, holder), (rival, coin) = winners, arrival
    xp, same = namespace(coin), holder.group == rival.group
    up, down = xp.minimum(holder.second, rival.first), xp.minimum(holder.first, rival.second)
    step = xp.where(same, fair_step(up, down, coin), 0.0)
    holder = holder._replace(first=moved(holder.first, step), second=moved(holder.second, -step))
    rival = rival._replace(first=moved(rival.first, -step), second=moved(rival.second, step))
    holder, out = _swap(~same | (holder.first == 0) | (holder.second == 0), holder, rival)
    head, out = _swap(~same & (out.group == head.group), head, out)
    return (head, holder), out


def _swap(mask: Array, left: _Rows, right: _Rows) -> tuple[_Rows, _Rows]:
    def choose(kept: Array, other: Array) -> Array:
        return namespace(mask).where(mask, other, kept)

    return tree_map(choose, left, right), tree_map(choose, right, left)
