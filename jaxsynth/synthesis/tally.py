"""The counts of some members in one block while they are rounded, and how far they miss."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsynth.synthesis.blocks import Block

_NEAR = 1e-4
"""A sum of amounts needs no more work within this share of its target, or of 50 records."""


class Limits(NamedTuple):
    """What a block's counts must stay within. Each may be `None`."""

    lowest: np.ndarray | None = None
    """(zones, kinds)."""
    highest: np.ndarray | None = None
    quota: np.ndarray | None = None
    """For each kind, in all the block's zones together."""

    def of_rows(
        self, tally: "Tally", rows: np.ndarray, seeds: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The least and most counts of rows. Those of one area divide each spare quota."""
        lowest, highest = (None if x is None else x[tally.zone[rows]] for x in self[:2])
        if self.quota is None:
            return lowest, highest
        member, kinds = tally.member[rows], np.arange(len(self.quota))
        areas = tally.design.zone_area[tally.block.zones[tally.zone[rows]]]
        _, first, team, sizes = np.unique(
            areas * tally.members + member,
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        order = np.argsort(np.argsort(team, kind="stable")) - (np.cumsum(sizes) - sizes)[team]
        place, rivals = (order + seeds[first[team], 0] % 1024)[:, None], sizes[team, None]
        spare = np.maximum(self.quota - tally.used, 0)[member]
        most = tally.counts[rows] + (spare + (place + kinds) % rivals) // rivals
        return lowest, most.astype(float) if highest is None else np.minimum(highest, most)


class Standing(NamedTuple):
    """One level of a tally. Each array is (members × the level's zones, its controls)."""

    errors: np.ndarray
    lean: np.ndarray
    """The errors of the fractional weights."""
    prices: np.ndarray
    enough: np.ndarray
    """The errors that need no more work."""

    @property
    def cost(self) -> np.ndarray:
        return np.asarray((self.prices * np.abs(self.errors)).sum(axis=1))

    @property
    def floor(self) -> np.ndarray:
        """The cost of the fractional weights, which whole records cannot beat."""
        return np.asarray((self.prices * np.abs(self.lean)).sum(axis=1) + 1e-4)

    @property
    def unfinished(self) -> np.ndarray:
        missed = ((np.abs(self.errors) > self.enough) & (self.prices > 0)).any(axis=1)
        return np.asarray(missed & (self.cost > self.floor))


class Tally:
    """Each *row* is a finest zone in one member. The rows of a member are adjacent."""

    def __init__(self, block: Block, targets: Sequence[np.ndarray], seeds: np.ndarray) -> None:
        """`targets` are the block's for each level, and `seeds` (members, zones, 2) are int32."""
        self.block, self.design, self.targets = block, block.stock.design, targets
        self.members, zones = seeds.shape[:2]
        self.seeds = seeds.reshape(-1, 2)
        self.member, self.zone = np.divmod(np.arange(len(self.seeds)), zones)
        self.groups = [
            self.member * len(level.targets) + level.of_zone[self.zone] for level in block.levels
        ]
        """For each level, each row's zone of that level in its member."""
        self.counts = np.zeros((len(self.seeds), 0), np.int32)
        self.achieved = np.zeros((len(self.seeds), 0))
        self.fitted = self.achieved
        self.levels: list[Standing] = []
        self._exact: list[np.ndarray] = []
        self._used: np.ndarray | None = None

    @property
    def used(self) -> np.ndarray:
        """(members, classes): the counts of all zones together."""
        if self._used is None:
            self._used = self.counts.reshape(self.members, -1, self.counts.shape[1]).sum(axis=1)
        return self._used

    def take(self, counts: np.ndarray, achieved: np.ndarray, fitted: np.ndarray) -> None:
        """Go on with counts of finer classes, and their totals for one more level."""
        design, number = self.design, len(self.levels)
        self.counts, self.achieved, self.fitted, self._used = counts, achieved, fitted, None
        columns, targets = design.columns(number), np.tile(self.targets[number], (self.members, 1))
        prices = np.where(np.isnan(targets), 0, design.priority[columns] / design.units[columns])
        if design.sized and number == 0:
            prices[:, 0] = 0
        targets, units = np.nan_to_num(targets), design.units[columns]
        reached, aimed = (self._by_group(number, x[:, columns]) for x in (achieved, fitted))
        spread = self.block.levels[number].errors
        if spread is not None:
            # Whole records follow the weights, most closely where an estimate is most precise.
            spread = np.tile(spread, (self.members, 1))
            targets = np.where(spread > 0, aimed, targets)
            prices = prices * units / np.maximum(spread, units)
        errors, lean = reached - targets, aimed - targets
        lean[np.abs(lean) < 1e-6 * (units + np.abs(targets) * 1e-2)] = 0
        near = _NEAR * np.minimum(np.abs(targets), 50 * units)
        enough = np.where(design.amounts[columns], near, np.abs(targets - targets.round())) + 1e-9
        self._exact.append(np.asarray(True) if spread is None else spread == 0)
        self.levels.append(Standing(errors, lean, prices, enough))

    def exact(self, level: int) -> Standing:
        """A level's standing in the controls that have no standard error."""
        standing = self.levels[level]
        return standing._replace(prices=standing.prices * self._exact[level])

    def path(self, rows: np.ndarray, levels: int) -> Standing:
        """The standing of each row's own zone and of those above it, side by side."""
        parts = [
            [field[groups[rows]] for field in standing]
            for standing, groups in zip(self.levels, self.groups, strict=False)
        ]
        for part in parts[levels:]:
            part[2] = part[2] * 0
        return Standing(*map(np.hstack, zip(*parts, strict=True)))

    def change(self, rows: np.ndarray, counts: np.ndarray, by: np.ndarray) -> None:
        """Give some rows new counts, which change their totals `by` so much."""
        if self._used is not None:
            row, column = np.nonzero(moved := counts - self.counts[rows])
            np.add.at(self._used, (self.member[rows[row]], column), moved[row, column])
        self.counts[rows] = counts
        self.achieved[rows] += by
        for number, (standing, groups) in enumerate(zip(self.levels, self.groups, strict=False)):
            np.add.at(standing.errors, groups[rows], by[:, self.design.columns(number)])

    def _by_group(self, level: int, values: np.ndarray) -> np.ndarray:
        firsts = np.flatnonzero(np.diff(self.groups[level], prepend=-1))
        return np.add.reduceat(values, firsts, axis=0)
