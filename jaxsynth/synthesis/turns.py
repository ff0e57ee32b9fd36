"""Which finest zone works on its parent's error next, on how much of it, and for how long."""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.random import bits_to_uniform, expand_bits
from jaxsynth.synthesis.dealing import stream
from jaxsynth.synthesis.stage import Stage, Turn
from jaxsynth.synthesis.tally import Tally

_GREEDY = 8
"""The patience of a turn that only takes what comes easily."""
_GREEDY_FAILURES = 2
_FIRST_PATIENCE, _DOUBLINGS = 48, 3
"""Other turns allow so many steps without a gain, and twice as many after each that had none."""
_STEPS_A_UNIT, _LEAST_PATIENCE = 32, 16
"""A zone of a few households has little to try."""
_FRUITLESS_STEPS, _FRUITLESS_TURNS = 1_500, 1
"""A parent is given up after so many steps without a gain, or so many turns for each zone."""
_PAIRED_TURNS = 3

_LEAST_SHARE = 8.0
"""One of several zones takes on this much of their error in a turn, or the root of its size."""
_PIECE = 4.0
"""Of an error that does not yield easily, it aims at only this much."""
_RARE_FIRST = 4.0
"""How much the rarity of an error counts, in finding the zone that is most to blame for it."""


class _Failures(NamedTuple):
    """For each parent, since its last gain."""

    steps: np.ndarray
    turns: np.ndarray
    greedy: np.ndarray


class Turns:
    """The turns of all the *parents* at one level of a tally. A finest zone is its own parent."""

    def __init__(
        self, tally: Tally, stage: Stage, level: int, sizes: np.ndarray, wanted: np.ndarray
    ) -> None:
        """`sizes` are those of the tally's rows. Only the `wanted` parents are mended."""
        self.tally, self.stage, self.level, self.sizes = tally, stage, level, sizes
        self.standing, self.parent = tally.levels[level], tally.groups[level]
        self.widths = np.bincount(self.parent, sizes > 0)
        self.wanted = wanted & (self.widths > 0)
        self.failures = _Failures(*np.zeros((3, len(self.widths)), int))
        self.number = 0

    def next(self) -> Turn | None:
        """One zone for each parent that misses and may yet gain."""
        failures, widths = self.failures, self.widths
        hopeful = failures.turns < _DOUBLINGS + _FRUITLESS_TURNS * widths
        hopeful &= (failures.steps < _FRUITLESS_STEPS) & self.wanted & self.standing.unfinished
        if not hopeful.any():
            return None
        rows = np.flatnonzero(hopeful[self.parent] & (self.sizes > 0))
        purpose = len(self.tally.groups) * (1 + self.stage.level) + self.level
        seeds = stream(self.tally.seeds[rows], purpose, self.number)
        errors = (self.standing.errors - self.standing.lean) * (self.standing.prices > 0)
        if len(rows) > hopeful.sum():
            chosen = self._one_each(rows, seeds, errors)
            rows, seeds = rows[chosen], seeds[chosen]

        own, sizes = self.parent[rows], self.sizes[rows]
        units = self.tally.design.units[self.tally.design.columns(self.level)]
        left, several = np.abs(errors[own]) @ (1 / units), widths[own] > 1
        greedy = several & (left > _PIECE) & (failures.greedy[own] < _GREEDY_FAILURES)
        patience = np.minimum(
            _FIRST_PATIENCE << np.minimum(failures.turns[own], _DOUBLINGS),
            np.maximum(_STEPS_A_UNIT * (sizes - 1), _LEAST_PATIENCE),
        )
        return Turn(
            self.level,
            rows,
            seeds,
            patience=np.where(greedy, _GREEDY, patience).astype(np.int32),
            share=np.where(several, np.maximum(np.sqrt(sizes), _LEAST_SHARE), np.inf),
            piece=np.where(several & ~greedy, _PIECE / np.maximum(left, _PIECE), 1),
            paired=self.number < _PAIRED_TURNS and self.stage.stock.pairs is not None,
        )

    def note(self, turn: Turn, gained: np.ndarray, steps: np.ndarray) -> None:
        """Take in how a turn went."""
        self.number += 1
        if turn.paired:
            return
        failures, own, greedy = self.failures, self.parent[turn.rows], turn.patience == _GREEDY
        failures.steps[own] = np.where(gained, 0, failures.steps[own] + steps)
        failures.turns[own] = np.where(gained | greedy, 0, failures.turns[own] + 1)
        failures.greedy[own] = np.where(gained & greedy, 0, failures.greedy[own] + 1)

    def _one_each(self, rows: np.ndarray, seeds: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Draw among each parent's rows, favouring those whose own rounding made its error.

        Their swaps then lead back toward the weights, and they hold the records that must go.
        """
        tally, compass, parent = self.tally, self.stage.compass, self.parent[rows]
        columns = tally.design.columns(self.level)
        grains = np.zeros((len(errors), len(compass.grain)))
        grains[:, columns] = errors / compass.grain[columns]
        pull = grains if compass.rarity is None else grains + _RARE_FIRST * grains @ compass.rarity
        pull = pull / np.sqrt((grains * pull).sum(axis=1, keepdims=True) + 1e-9)
        drift = (tally.achieved[rows] - tally.fitted[rows]) / compass.grain
        blame = np.maximum((drift * pull[parent]).sum(axis=1), 0)
        odds = np.sqrt(self.sizes[rows]) * (blame + 0.1) ** 3
        race = -np.log(bits_to_uniform(expand_bits(seeds, np.array(-2)), odds)) / odds
        order = np.lexsort((race, parent))
        return np.asarray(order[np.diff(parent[order], prepend=-1) != 0])
