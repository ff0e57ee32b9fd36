"""Give each drawn household its id, and its persons theirs."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsynth.frames.output.tables import ROWS_AT_A_TIME
from jaxsynth.frames.populations.earlier import HouseholdsToKeep
from jaxsynth.synthesis.layout.design import BlockDraw


class Numbered(NamedTuple):
    """A chunk of a draw's households, with their ids.

    An *entry* of a draw is a zone, a record and a number of copies. `entry` gives each household's.
    """

    draw: BlockDraw
    entry: np.ndarray
    ids: np.ndarray
    first_persons: np.ndarray
    """The id of each household's first person. The others' ids follow on."""


def numbered(
    draws: Iterable[BlockDraw], sizes: np.ndarray, earlier: HouseholdsToKeep | None
) -> Iterator[Numbered]:
    """Yield a member's households in chunks, with ids. `sizes` counts each record's persons.

    If a zone had copies of a record in the `earlier` population, as many of its new copies as
    possible take their ids. Other households get ids above any used so far. An empty draw still
    gives a chunk.
    """
    last_id, last_person = (0, 0) if earlier is None else earlier.last_ids
    for draw in draws:
        if earlier is not None:
            first_earlier, copies_earlier = earlier.find(draw.zone, draw.record)
        for entry, copy in _copies(draw):
            ids, first_persons = np.zeros((2, len(entry)), np.int64)
            if earlier is not None:
                kept = copy < copies_earlier[entry]
                rows = (first_earlier[entry] + copy)[kept]
                if earlier.ids is not None:
                    ids[kept] = earlier.ids[rows]
                if earlier.first_persons is not None:
                    first_persons[kept] = earlier.first_persons[rows]
            last_id = _count_on(ids, np.ones_like(ids), last_id)
            last_person = _count_on(first_persons, sizes[draw.record[entry]], last_person)
            yield Numbered(draw, entry, ids, first_persons)


def _count_on(ids: np.ndarray, lengths: np.ndarray, last: int) -> int:
    """Replace each 0 in `ids`, in place, by a new id above `last`. Return the highest id used.

    Item i reserves `lengths[i]` consecutive ids, and gets the first of them.
    """
    new = ids == 0
    ids[new] = last + 1 + np.cumsum(lengths[new]) - lengths[new]
    return last + int(lengths[new].sum())


def _copies(draw: BlockDraw) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, in chunks, each household's entry in the draw and which copy of that entry it is."""
    ends = np.cumsum(draw.copies, dtype=np.int64)
    total = int(ends[-1]) if len(ends) else 0
    for start in range(0, max(total, 1), ROWS_AT_A_TIME):
        stop = min(start + ROWS_AT_A_TIME, total)
        first, last = np.searchsorted(ends, [start, stop - 1], side="right")
        lengths = np.diff(np.minimum(ends[first : last + 1], stop), prepend=start)
        entry = np.repeat(np.arange(first, first + len(lengths)), lengths)
        yield entry, np.arange(start, stop) - ends[entry] + draw.copies[entry]
