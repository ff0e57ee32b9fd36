"""One level's classes in one block: hand a tally's rows to the kernels, in batches of one shape."""

import itertools
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.segments import run_sums
from jaxsynth.integers.records import Compass, Matrix
from jaxsynth.synthesis.blocks import Block
from jaxsynth.synthesis.dealing import Zones, deal, stream, swap
from jaxsynth.synthesis.kernels import Kernels
from jaxsynth.synthesis.tally import Limits, Standing, Tally

_REDEALS = 8
_TURN_STEPS = 250
_GUARD = 1e4
"""How many times dearer a miss below is than one at the level that is being mended."""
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
    paired: bool
    """Whether a swap changes only one half of a kind."""


class Stage:
    def __init__(self, block: Block, level: int, weights: np.ndarray, run: Kernels) -> None:
        """`weights` are (zones, kinds)."""
        self.stock, self.design = stock, design = block.stock, block.stock.design
        self.run, self.level = run, level
        first, self.columns = stock.examples[level], slice(design.columns(level).stop)
        self.classes, self.room = len(first), block.room.classes[level]
        self.weights = run_sums(weights, stock.classes[level], self.classes)
        self._zones = block.room.trees * block.room.zones[0]
        self._parents = block.room.trees * block.room.zones[level] if level < block.depth else 1
        self._parents = max(self._parents, AT_ONCE)
        self._below = block.room.classes[level - 1] if level else 1
        coarser = stock.classes[level - 1][first] if level else np.zeros_like(first)
        self._entries = run.pad(design.incidence[stock.kinds[first], self.columns], self.room)
        self._classes = run.place(
            (self._entries.T.copy(), run.pad(coarser, self.room, self._below - 1))
        )

    @cached_property
    def compass(self) -> Compass:
        classes, start = self.stock.classes[self.level], self.design.start[self.stock.kinds]
        weights = np.bincount(classes, start, len(self._entries))
        return Compass.of(self._entries, self.design.units[self.columns], weights)

    @cached_property
    def _matrix(self) -> Any:
        # The design, and not the block, says which controls are curved: all blocks have one shape.
        curved = np.flatnonzero(self.design.plural[self.columns])
        return self.run.place((Matrix.of(self._entries, self.compass.grain, curved), self.compass))

    @cached_property
    def _pairs(self) -> Any:
        return self.run.place(self.stock.pairs)

    def deal(self, tally: Tally, sizes: np.ndarray) -> None:
        """Share the counts so far among these classes, and again wherever a total slipped."""
        coarse = tally.counts if self.level else sizes[:, None]
        kept = tally.achieved if self.level else coarse[:, : int(self.design.sized)]
        counts = np.empty((len(coarse), self.classes), np.int32)
        achieved, fitted = np.empty((2, len(coarse), self.columns.stop))
        left = np.arange(len(coarse))
        for attempt in range(_REDEALS):
            # A product's last digits depend on its batch, so no batch has two members.
            members = np.split(left, np.flatnonzero(np.diff(tally.member[left])) + 1)
            batches = (self._batches(own, _DEAL_WIDTH, self._zones) for own in members)
            for rows, size in itertools.chain.from_iterable(batches):
                found = self.run(
                    deal,
                    self._classes,
                    self._padded(self.weights[tally.zone[rows]], size, self.room),
                    self._padded(coarse[rows].astype(float), size, self._below),
                    self.run.pad(stream(tally.seeds[rows], self.level, -1 - attempt), size),
                )
                for whole, part in zip((counts, achieved, fitted), found, strict=True):
                    whole[rows] = part[: len(rows), : whole.shape[1]]
            same = np.isclose(achieved[left, : kept.shape[1]], kept[left], rtol=1e-12, atol=1e-6)
            if not (left := left[~same.all(axis=1)]).size:
                break
        tally.take(counts, achieved, fitted)

    def search(self, tally: Tally, turn: Turn, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
        """Swap units in each row. Returns whether it gained, and the steps that it took."""
        path = self._path(tally, turn)
        prices = path.prices * self.design.units[self.columns]
        cheapest = np.min(prices, axis=1, where=prices > 0, initial=np.inf)
        goal = np.maximum(path.floor, path.cost - turn.share * cheapest)
        path.lean[:] += (1 - turn.piece[:, None]) * (path.errors - path.lean)
        bounds = limits.of_rows(tally, turn.rows, turn.seeds)

        guide, width = (self._pairs, _PAIRED_WIDTH) if turn.paired else (self._matrix, _SWAP_WIDTH)
        counts = np.empty((len(turn.rows), self.classes), np.int32)
        errors, steps = np.empty_like(path.errors), np.empty(len(turn.rows), int)
        # Rows that may take about as long share a batch.
        order = np.lexsort((path.cost, turn.patience))
        for batch, size in self._batches(order, width, self._parents * tally.members):
            rows = turn.rows[batch]
            tables = [tally.counts[rows], self.weights[tally.zone[rows]]]
            tables += [None if x is None else x[batch] for x in bounds]
            zones = Zones(
                *(None if x is None else self._padded(x, size, self.room) for x in tables),
                *(self.run.pad(x[batch], size) for x in (turn.seeds, *path, goal, turn.patience)),
            )
            found = self.run(swap, guide, zones, np.asarray(self.design.sized), _TURN_STEPS)
            new, errors[batch], steps[batch] = (x[: len(batch)] for x in found)
            counts[batch] = new[:, : self.classes]

        # Rows of one parent all saw the same error. Each is taken only if it still helps.
        by, gained = errors - path.errors, np.zeros(len(turn.rows), bool)
        for rank in range(turn.rank.max() + 1):
            own = np.flatnonzero(turn.rank == rank)
            now = tally.path(turn.rows[own], turn.level + 1).errors if rank else path.errors[own]
            gain = (path.prices[own] * (np.abs(now) - np.abs(now + by[own]))).sum(axis=1)
            gained[own] = gain > 0.01 * cheapest[own]
            own = own[gain > 0]
            tally.change(turn.rows[own], counts[own], by[own])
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

    def _padded(self, table: np.ndarray, rows: int, columns: int) -> np.ndarray:
        if not self.run.compiled or table.shape == (rows, columns):
            return table
        whole = np.zeros((rows, columns), table.dtype)
        whole[: len(table), : table.shape[1]] = table
        return whole
