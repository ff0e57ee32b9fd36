"""Whole counts for each kind of record in each zone of a block."""

import itertools

import numpy as np

from jaxsynth._backend.batches import block_size
from jaxsynth._backend.random import bits_to_uniform
from jaxsynth.ensembles.design import Block, Design, Level
from jaxsynth.ensembles.kernels import Kernels, padded
from jaxsynth.fitting.incidence import Controls, typical_entries
from jaxsynth.integers.records import round_records

_SWAPS = 40_000
_FRUITLESS_TURNS = 24


class BlockRounding:
    """Round each zone to its own controls; then mend each level above, from the bottom up."""

    def __init__(
        self,
        design: Design,
        block: Block,
        start: np.ndarray,
        weights: np.ndarray,
        bits: np.ndarray,
        run: Kernels,
    ) -> None:
        """`bits` has a random int32 for each kind in each zone, and one more for the zone."""
        self.design, self.block, self.start, self.bits, self.run = design, block, start, bits, run
        # A solver's last digits must not decide whether a weight is whole, or is zero.
        self.weights = np.where(np.abs(weights - weights.round()) < 1e-7, weights.round(), weights)
        self.counts = np.full(weights.shape, -1.0)
        self.importance = np.zeros((len(weights), len(design.importance)))

    def round(self) -> np.ndarray:
        """(zones, kinds)."""
        design, own, targets = self.design, self.design.columns(0), self.block.levels[0].targets
        aims = np.zeros_like(self.importance)
        aims[:, own] = np.nan_to_num(targets)
        self.importance[:, own] = np.where(np.isnan(targets), 0, design.importance[own])
        self._swap(np.flatnonzero(self.weights.any(axis=1)), aims, 0)
        self.counts = self.counts.clip(0)
        for number, level in enumerate(self.block.levels[1:], 1):
            # What the levels below have reached must not be given up for this one.
            below = self.importance.min(where=self.importance > 0, initial=1e9)
            given = np.minimum(design.importance[design.columns(number)], 1e9)
            given = np.where(np.isnan(level.targets), 0, given / (given.max() or 1) * below / 30)
            self.importance[:, design.columns(number)] = given[level.of_zone]
            self._mend(level, design.columns(number), given > 0)
        return self.counts.astype(np.int64)

    def _mend(self, level: Level, columns: slice, counted: np.ndarray) -> None:
        """Let the zones within each parent take turns at removing that parent's error."""
        incidence = self.design.incidence
        units = typical_entries(incidence[:, columns])
        fitted = level.totals(self.weights @ incidence[:, columns])
        goal = np.where(np.abs(fitted - level.targets) < 0.5, level.targets, fitted)
        achieved = self.counts @ incidence
        # Large zones come first, more often than not: a few swaps disturb them least.
        sizes = self.weights.sum(axis=1)
        filled = np.flatnonzero(sizes)
        race = -np.log(bits_to_uniform(self.bits[filled, -1], sizes)) / sizes[filled]
        queue = filled[np.lexsort((race, level.of_zone[filled]))]
        lengths = np.bincount(level.of_zone[filled], minlength=len(goal))
        firsts = np.cumsum(lengths) - lengths
        least, fruitless = np.full(len(goal), np.inf), np.zeros(len(goal), int)
        for turn in itertools.count():
            errors = np.where(counted, level.totals(achieved[:, columns]) - goal, 0)
            cost = (np.abs(errors) / units).sum(axis=1)
            fruitless = np.where(cost < least - 0.05, 0, fruitless + 1)
            least = np.minimum(least, cost)
            busy = (
                (np.abs(errors) > 0.999).any(axis=1)
                & (fruitless < _FRUITLESS_TURNS)
                & (lengths > 0)
            )
            if not busy.any():
                return
            zones = queue[firsts[busy] + turn % lengths[busy]]
            aims = achieved.copy()
            aims[zones, columns] -= errors[busy]
            self._swap(zones, aims, turn + 1)
            achieved[zones] = self.counts[zones] @ incidence

    def _swap(self, zones: np.ndarray, aims: np.ndarray, turn: int) -> None:
        """Round these zones, or go on from their counts."""
        incidence = self.design.incidence
        placed = self.run.place(incidence)
        size = block_size(self.block.room[0], len(incidence), placed)
        aims = np.maximum(aims, np.where((incidence >= 0).all(axis=0), 0, -np.inf))
        for first in range(0, len(zones), size):
            rows = zones[first : first + size]
            weights, start, wanted, importance, bits, earlier = (
                padded(x[rows], size) if self.run.compiled else x[rows]
                for x in (self.weights, self.start, aims, self.importance, self.bits, self.counts)
            )
            given = Controls(placed, wanted, weights, importance, *self.design.limits(start))
            bits = np.roll(bits[:, :-1], turn, axis=1)
            rounded = self.run(round_records, bits, given, earlier, _SWAPS, method="swap")
            self.counts[rows] = rounded.counts[: len(rows)]
