"""Whole counts for each kind of record in each zone of a block."""

import itertools

import numpy as np

from jaxsynth._backend.batches import block_size
from jaxsynth._backend.random import bits_to_uniform, expand_bits
from jaxsynth.fitting.weights.incidence import Controls, typical_entries
from jaxsynth.integers.round_weights import round_records
from jaxsynth.synthesis.design import Block, Design, Level
from jaxsynth.synthesis.halves import Halves
from jaxsynth.synthesis.kernels import Kernels, padded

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
        seeds: np.ndarray,
        run: Kernels,
    ) -> None:
        """`seeds` has two random int32 for each zone."""
        self.design, self.block, self.start, self.seeds, self.run = design, block, start, seeds, run
        self.weights = weights
        self.importance = np.zeros((len(weights), len(design.importance)))

    def round(self, halves: Halves | None) -> np.ndarray:
        """Whole numbers, as floats of shape (zones, kinds)."""
        design, own, targets = self.design, self.design.columns(0), self.block.levels[0].targets
        aims = np.zeros_like(self.importance)
        aims[:, own] = np.nan_to_num(targets)
        self.importance[:, own] = np.where(np.isnan(targets), 0, design.importance[own])
        if halves:
            self.counts, finished = halves.round(self.weights, targets, self.seeds)
        else:
            finished = self.weights.sum(axis=1) == 0
            self.counts = np.where(finished[:, None], self.weights, -1.0)
        self._swap(np.flatnonzero(~finished), aims, 0)
        for number, level in enumerate(self.block.levels[1:], 1):
            # What the levels below have reached must not be given up for this one.
            below = self.importance.min(where=self.importance > 0, initial=1e9)
            given = np.minimum(design.importance[design.columns(number)], 1e9)
            given = np.where(np.isnan(level.targets), 0, given / (given.max() or 1) * below / 30)
            self.importance[:, design.columns(number)] = given[level.of_zone]
            self._mend(level, design.columns(number), given > 0)
        return self.counts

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
        race = -np.log(bits_to_uniform(self.seeds[filled, 1], sizes)) / sizes[filled]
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
            weights, start, wanted, importance, seeds, earlier = (
                padded(x[rows], size) if self.run.compiled else x[rows]
                for x in (self.weights, self.start, aims, self.importance, self.seeds, self.counts)
            )
            # A solver's last digits must not decide whether a weight is whole, or is zero.
            weights = np.where(np.abs(weights - weights.round()) < 1e-7, weights.round(), weights)
            given = Controls(placed, wanted, weights, importance, *self.design.limits(start))
            bits = expand_bits(seeds[:, None] + np.int32(turn), np.arange(len(incidence)))
            real = np.arange(len(weights)) < len(rows)
            counts, _ = self.run(round_records, bits, given, earlier, real, _SWAPS, method="swap")
            self.counts[rows] = counts[real]
