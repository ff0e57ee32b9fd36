"""Take people in the order of a key until each group has enough, without sorting them.

This is a radix selection. A pass counts the undecided people by the next digit of their keys. Those
below the digit at which the group fills up are in, those above it are out, and the rest go on.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import if_any, switch, while_any
from jaxsynth._backend.orders import WORD, ordered_word, words_of
from jaxsynth._backend.words import TOP_BIT
from jaxsynth.alignment.draws.crowd import Crowd
from jaxsynth.alignment.draws.luck import ORDER

_NARROWEST, _WIDEST = 4, 16
"""The bits of a digit. Between these, a digit has about as many values as a group has people."""


class Cut(NamedTuple):
    """Where each group fills up."""

    before: Array
    """Who is taken whole, before the group is full."""
    last: Array
    """The one in each group who fills it."""
    rest: Array
    """For each group, what it needs of that person."""
    lack: Array
    """For each group, what it would still need after taking all its candidates."""


class _Search(NamedTuple):
    turn: Array
    word: Array
    """The part of each key that the digits now come from."""
    side: Array
    """Below 0 for those who are in, above 0 for those who are out."""
    rest: Array
    lack: Array
    crowded: Array
    """Which groups have several people undecided."""


def cut(crowd: Crowd, keys: Array, candidates: Array, amounts: Array | None, need: Array) -> Cut:
    """Take the `candidates` with the least `keys`, until their `amounts` add up to `need`.

    Without `amounts`, each counts as 1 and `need` is whole. Luck decides between equal keys.
    """
    xp = namespace(keys)
    typical = candidates.shape[0] // crowd.count
    per_word = math.ceil(WORD / min(max(typical.bit_length(), _NARROWEST), _WIDEST))
    width = math.ceil(WORD / per_word)
    later: list[Callable[[], Array]] = [
        *(functools.partial(ordered_word, keys, place) for place in range(1, words_of(keys))),
        lambda: crowd.luck.bits(ORDER),
        lambda: xp.astype(crowd.rows, xp.int32),
    ]
    values = xp.astype(crowd.numbers(2**width), xp.int32)[:, None]

    def narrow(search: _Search) -> _Search:
        place, digit = search.turn // per_word, search.turn % per_word
        # The first word usually decides. Behind a branch, the others are not made in advance.
        word = if_any((digit == 0) & (place > 0), lambda: switch(place - 1, later), search.word)
        shift = xp.clip(WORD - width * (digit + 1), min=0)
        digits = ((word ^ TOP_BIT) >> shift) & (2**width - 1)
        undecided = search.side == 0
        heads = held = crowd.total_by(digits, 2**width, undecided)
        if amounts is not None:
            held = crowd.total_by(digits, 2**width, xp.where(undecided, amounts, 0.0))
        short = xp.cumulative_sum(held, axis=0, dtype=held.dtype) < search.rest[None, :]
        edge = xp.sum(xp.astype(short, xp.int32), axis=0, dtype=xp.int32)
        rest = search.rest - xp.sum(
            xp.where(values < edge[None, :], held, 0), axis=0, dtype=held.dtype
        )
        crowded = xp.any((values == edge[None, :]) & (heads > 1), axis=0) & (rest > 0)
        side = xp.astype(xp.sign(digits - crowd.own(edge)), xp.int8)
        side, lack = xp.where(undecided, side, search.side), xp.where(edge == 2**width, rest, 0)
        return _Search(search.turn + 1, word, side, rest, lack, crowded)

    side, none = xp.astype(~candidates, xp.int8), xp.zeros_like(need)
    start = _Search(full((), 0, values), ordered_word(keys, 0), side, need, none, need > 0)
    search = while_any(lambda search: search.crowded, narrow, start)
    last = (search.side == 0) & crowd.own(search.rest > 0)
    return Cut(search.side < 0, last, search.rest, search.lack)
