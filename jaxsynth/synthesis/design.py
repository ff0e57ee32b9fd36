"""A synthesis as bare arrays on the host, and its division into blocks of zones."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

_BLOCK_CELLS = 2**21


class Level(NamedTuple):
    """One level of geography."""

    targets: np.ndarray
    """(zones of this level, its controls), with NaN where a cell is uncontrolled."""
    of_zone: np.ndarray
    """For each finest zone, the zone of this level that it lies in."""

    def totals(self, by_zone: np.ndarray) -> np.ndarray:
        """Add up rows of the finest zones into this level's zones."""
        sums = np.zeros((len(self.targets), by_zone.shape[1]))
        np.add.at(sums, self.of_zone, by_zone)
        return sums


@dataclass(frozen=True)
class Block:
    """Zones that are solved together. No zone of any level is split between blocks."""

    zones: np.ndarray
    """Positions among all the finest zones."""
    levels: tuple[Level, ...]
    """The levels, cut down to this block and renumbered."""
    positions: tuple[np.ndarray, ...]
    """For each level, the positions of the block's zones among all of that level's."""
    room: tuple[int, ...] = ()
    """For each level, the most zones that any block has."""


@dataclass(frozen=True)
class Design:
    """Records that add the same to every control are one *kind*, and are solved for as one."""

    incidence: np.ndarray
    """(kinds, controls), level after level from the finest."""
    importance: np.ndarray
    levels: tuple[Level, ...]
    sized: bool
    """Whether the first control is the number of records in each zone."""
    kind: np.ndarray
    """Each record's kind, or -1 if it is never used."""
    weights: np.ndarray
    area: np.ndarray
    """Each record serves only the zones of its own area."""
    zone_area: np.ndarray
    zone_ids: np.ndarray
    """A 32-bit hash of each finest zone's label, which picks its random numbers."""
    bounds: tuple[float, float] | None = None

    def columns(self, level: int) -> slice:
        """Where a level's controls are among all the controls."""
        start = sum(below.targets.shape[1] for below in self.levels[:level])
        return slice(start, start + self.levels[level].targets.shape[1])

    def limits(self, start: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The lower and upper bounds that go with these scaled starting weights."""
        lower, upper = self.bounds or (0, np.inf)
        return lower * start if lower else None, upper * start if upper < np.inf else None

    def blocks(self) -> list[Block]:
        """Blocks of about equal size, each a run of whole zones of the top level."""
        top = self.levels[-1].of_zone
        width = sum(self.incidence.shape) + self.incidence.shape[1] ** 2 // 4
        count = -(-len(top) * width // _BLOCK_CELLS)
        sizes = np.bincount(top)
        number = ((np.cumsum(sizes) - sizes) // -(-len(top) // count))[top]
        order = np.argsort(number, kind="stable")
        blocks = [
            self._block(z) for z in np.split(order, np.flatnonzero(np.diff(number[order])) + 1)
        ]
        room = np.max([[len(kept) for kept in block.positions] for block in blocks], axis=0)
        return [replace(block, room=tuple(room.tolist())) for block in blocks]

    def _block(self, zones: np.ndarray) -> Block:
        found = [np.unique(level.of_zone[zones], return_inverse=True) for level in self.levels]
        levels = zip(self.levels, found, strict=True)
        return Block(
            zones,
            tuple(Level(level.targets[kept], of_zone) for level, (kept, of_zone) in levels),
            tuple(kept for kept, _ in found),
        )


class Draw(NamedTuple):
    """One member's population in one block: how many of which record in which zone."""

    zone: np.ndarray
    record: np.ndarray
    copies: np.ndarray
    """Whole numbers, or the weights themselves if they were not rounded."""
    achieved: np.ndarray
    """(finest zones of the block, controls)."""
    fitted: np.ndarray
    """The same for the fractional weights that were rounded."""
    settled: np.ndarray
    """Whether those weights are the exact or the nearest fit, not the end of the solver's steps."""
    levels: np.ndarray | None = None
    """(entries, ordinal attributes): where CBJF has put each entry."""
