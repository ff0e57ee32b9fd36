"""One level's classes in one block: hand a tally's rows to the kernels, in batches of one shape."""

import itertools
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.segments import run_sums
from jaxsynth.synthesis.blocks import Block
from jaxsynth.synthesis.classes import Classes
from jaxsynth.synthesis.dealing import Zones, deal, stream, swap
from jaxsynth.synthesis.kernels import Kernels
from jaxsynth.synthesis.tally import Limits, Standing, Tally

_ATTEMPTS = 8
_TURN_STEPS = 250
_GUARD = 1e4
"""How many times dearer a miss below is than one at the level that is being mended."""
_REAL_GAIN = 0.25
"""Beside estimates, which can always gain a little, a turn must gain this part of a record."""
# What a class costs in each kernel, which sets how many zones go into a batch.
_DEAL_WIDTH, _PAIRED_WIDTH, _SWAP_WIDTH = 1 / 16, 1 / 8, 3


AT_ONCE = 4
"""Where a member has fewer parents left than this, each has several zones try at once."""


class Turn(NamedTuple):
    """Some rows of a tally that work on the errors of their parents at a level."""

    level: int
    rows: np.ndarray
    seeds: np.ndarray
    rank: np.ndarray
    """Each row's place among those of its parent."""
    patience: np.ndarray
    share: np.ndarray
    """A row stops when it has removed so much error."""
    piece: np.ndarray
    """The part of the error that it steers by."""
    bearing: int
    """Which compass steers."""
    paired: bool
    """Whether a swap changes only one half of a kind."""


class Stage:
    def __init__(self, block: Block, classes: Classes, weights: np.ndarray, run: Kernels) -> None:
        """`weights` are (zones, kinds)."""
        self.stock = stock = block.stock
        self.design = stock.design
        self.run, self.classes, self.columns = run, classes, classes.columns
        self.level = level = classes.level
        first = stock.examples[level]
        self.count, self.room = len(first), block.room.classes[level]
        self._zones = block.room.finest
        weights = run_sums(weights, stock.classes[level], self.count)
        self._weights = run.place(run.frame(weights, self._zones, self.room))
        self._parents = block.room.trees * block.room.zones[level] if level < block.depth else 1
        self._parents = max(self._parents, AT_ONCE)
        self._below = block.room.classes[level - 1] if level else 1
        coarser = stock.classes[level - 1][first] if level else np.zeros_like(first)
        self._dealt = run.place((classes.dealt, run.pad(coarser, self.room, self._below - 1)))

    @cached_property
    def _matrix(self) -> Any:
        return self.run.place(self.classes.matrix)

    @cached_property
    def _pairs(self) -> Any:
        return self.run.place(self.stock.pairs)

    def dealt(
        self, tally: Tally, coarse: np.ndarray, rows: np.ndarray, again: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Share these rows' `coarse` counts among the classes, anew wherever a total slipped.

        Returns the counts, their totals and the weights' totals.
        """
        kept = coarse[rows, : int(self.design.sized)]
        if self.level:
            kept = tally.achieved[rows, : self.design.columns(self.level).start]
        counts = np.empty((len(rows), self.count), np.int32)
        achieved, fitted = np.empty((2, len(rows), self.columns.stop))
        left = np.arange(len(rows))
        for attempt in range(again * _ATTEMPTS, (again + 1) * _ATTEMPTS):
            # A product's last digits depend on its batch, so no batch has two members.
            members = np.split(left, np.flatnonzero(np.diff(tally.member[rows[left]])) + 1)
            batches = (self._batches(own, _DEAL_WIDTH, self._zones) for own in members)
            for batch, size in itertools.chain.from_iterable(batches):
                own = rows[batch]
                found = self.run(
                    deal,
                    self._dealt,
                    self._weights,
                    self.run.pad(tally.zone[own], size),
                    self.run.frame(coarse[own].astype(float), size, self._below),
                    self.run.pad(stream(tally.seeds[own], self.level, -1 - attempt), size),
                )
                for whole, part in zip((counts, achieved, fitted), found, strict=True):
                    whole[batch] = part[: len(batch), : whole.shape[1]]
            same = np.isclose(achieved[left, : kept.shape[1]], kept[left], rtol=1e-12, atol=1e-6)
            if not (left := left[~same.all(axis=1)]).size:
                break
        return counts, achieved, fitted

    def search(self, tally: Tally, turn: Turn, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
        """Swap units in each row. Returns whether it gained, and the steps that it took."""
        path = self._path(tally, turn)
        prices = path.prices * self.design.units[self.columns]
        cheapest = np.min(prices, axis=1, where=prices > 0, initial=np.inf)
        goal = np.maximum(path.floor, path.cost - turn.share * cheapest)
        path.lean[:] += (1 - turn.piece[:, None]) * (path.errors - path.lean)
        bounds = limits.of_rows(tally, turn.rows, turn.seeds)

        if turn.paired:
            guide, width = self._pairs, _PAIRED_WIDTH
        else:
            guide, width = (self._matrix, self.classes.compass(turn.bearing)), _SWAP_WIDTH
        counts = np.empty((len(turn.rows), self.count), np.int32)
        errors, steps = np.empty_like(path.errors), np.empty(len(turn.rows), int)
        # Rows that may take about as long share a batch.
        order = np.lexsort((path.cost, turn.patience))
        for batch, size in self._batches(order, width, self._parents * tally.members):
            rows = turn.rows[batch]
            tables = [tally.counts[rows], *(None if x is None else x[batch] for x in bounds)]
            zones = Zones(
                self.run.pad(tally.zone[rows], size),
                *(None if x is None else self.run.frame(x, size, self.room) for x in tables),
                *(self.run.pad(x[batch], size) for x in (turn.seeds, *path, goal, turn.patience)),
            )
            sized = np.asarray(self.design.sized)
            found = self.run(swap, guide, self._weights, zones, sized, _TURN_STEPS)
            new, errors[batch], steps[batch] = (x[: len(batch)] for x in found)
            counts[batch] = new[:, : self.count]

        # Rows of one parent all saw the same error. Each is taken only if it still helps.
        by, gained = errors - path.errors, np.zeros(len(turn.rows), bool)
        for rank in range(turn.rank.max() + 1):
            own = np.flatnonzero(turn.rank == rank)
            now = tally.path(turn.rows[own], turn.level + 1).errors if rank else path.errors[own]
            gain = (path.prices[own] * (np.abs(now) - np.abs(now + by[own]))).sum(axis=1)
            gained[own] = gain > (_REAL_GAIN if self.design.uncertain else 0.01 * cheapest[own])
            # An error that is no smaller, but different, may be one that another zone can mend.
            own = own[gain > -1e-6 * cheapest[own]]
            tally.change(
                turn.rows[own], counts if len(own) == len(counts) else counts[own], by[own]
            )
        return gained, steps

    def _path(self, tally: Tally, turn: Turn) -> Standing:
        """What the rows aim at.

        What the levels below have reached is not given up, since the other zones could not see
        that it was, unless the weights give it up too. What they have left is beyond mending.
        """
        path, units = tally.path(turn.rows, turn.level + 1), self.design.units
        own = self.design.columns(turn.level)
        below = slice(own.start)
        dearest = (path.prices[:, own] * units[own]).max(axis=1, keepdims=True)
        guarded = np.maximum(path.prices[:, below], _GUARD * dearest / units[below])
        met = (path.lean[:, below] == 0) & (path.prices[:, below] > 0)
        path.prices[:, below] = np.where(met, guarded, path.prices[:, below])
        path.lean[:, below] = path.errors[:, below]
        path.enough[:, below] = np.abs(path.errors[:, below]) + 1e-9
        return path

    def _batches(self, rows: np.ndarray, width: float, most: int) -> list[tuple[np.ndarray, int]]:
        """The rows in batches, each with the size that it is padded to.

        Where no block has more than `most` rows at once, a power of four may be size enough.
        """
        size = self.run.batch_size(None, int(self.room * width))
        size = min(size, 1 << 2 * math.ceil(math.log2(most) / 2)) if self.run.compiled else size
        return [(rows[first : first + size], size) for first in range(0, len(rows), size)]
