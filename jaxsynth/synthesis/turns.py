"""Which finest zone works on its parent's error next, on how much of it, and for how long."""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.random import bits_to_uniform, expand_bits
from jaxsynth.synthesis.classes import BEARINGS
from jaxsynth.synthesis.dealing import stream
from jaxsynth.synthesis.stage import AT_ONCE, Stage, Turn
from jaxsynth.synthesis.tally import Tally

_GREEDY, _GREEDY_FAILURES = 4, 2
"""The patience of a turn that only takes what comes easily, and how many such may fail in a row."""
_FIRST_PATIENCE, _DOUBLINGS = 32, 4
"""Other turns allow so many steps without a gain, and twice as many after each of the zone's
own that had none."""
_STEPS_A_UNIT, _LEAST_PATIENCE = 12, 16
"""A zone of a few households has little to try."""
_STEPS_AN_ERROR, _WORK_A_LEVEL, _MOST_STEPS = 50, 4e8, 10_000
"""A parent is given up after so many steps without a gain for each unit of its error, or after its
part of so many steps × classes for the level, if more. So a small job is the more thorough."""
_PAIRED_TURNS = 3
_TURNS_FOR_ESTIMATES = 2
"""Whole records can always come a little nearer to fitted totals, so where only estimates are left
to mend, a parent stops after so many turns for each of its zones."""

_SHARE, _LEAST_SHARE = 6.0, 8.0
"""In a turn, one of several zones takes on about as much of their error as rounding it made: so
many times the root of its size."""
_GREEDY_ABOVE = 1 / 3
"""An error of more than this part of a share still has moves that come easily."""
_LEAST_PIECE = 6.0
"""A zone aims at its share of a hard error, and at half as much after each failure, to this."""
_RARE_FIRST = 4.0
"""How much the rarity of an error counts, in finding the zone that is most to blame for it."""
_AFTER_MISS = 0.25
"""A turn without a gain leaves a zone this share of its odds of the next."""


class _Failures(NamedTuple):
    """For each parent, since its last gain."""

    steps: np.ndarray
    tries: np.ndarray
    greedy: np.ndarray
    ever: np.ndarray
    """Turns that were not greedy and had no gain, since the start."""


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
        self.failures = _Failures(*np.zeros((4, len(self.widths)), int))
        self.misses = np.zeros(len(sizes), int)
        """For each row, its turns since it last had a gain."""
        self.number = 0

    def next(self) -> Turn | None:
        """A zone, or a few, for each parent that misses and may yet gain."""
        design, failures = self.tally.design, self.failures
        errors = (self.standing.errors - self.standing.lean) * (self.standing.prices > 0)
        left = np.abs(errors / design.units[design.columns(self.level)]).sum(axis=1)
        steps = np.maximum(
            _STEPS_AN_ERROR * left,
            _WORK_A_LEVEL / self.stage.room / len(design.levels[self.level].targets),
        )
        hopeful = self.wanted & self.standing.unfinished
        if design.uncertain:
            early = self.number < _TURNS_FOR_ESTIMATES * self.widths
            hopeful &= early | self.tally.exact(self.level).unfinished
        hopeful &= failures.steps < steps.clip(max=_MOST_STEPS)
        hopeful &= (self.widths > 1) | (failures.tries <= _DOUBLINGS)
        if not hopeful.any():
            return None
        rows = np.flatnonzero(hopeful[self.parent] & (self.sizes > 0))
        purpose = len(self.tally.groups) * (1 + self.stage.level) + self.level
        seeds, rank = stream(self.tally.seeds[rows], purpose, self.number), np.zeros_like(rows)
        if len(rows) > hopeful.sum():
            rank = self._ranks(rows, seeds, errors)
            parents = hopeful.reshape(self.tally.members, -1).sum(axis=1)[self.tally.member[rows]]
            chosen = rank < np.maximum(AT_ONCE // parents, 1)
            rows, seeds, rank = rows[chosen], seeds[chosen], rank[chosen]
        return self._planned(rows, seeds, rank, left[self.parent[rows]])

    def note(self, turn: Turn, gained: np.ndarray, steps: np.ndarray) -> None:
        """Take in how each row's turn went."""
        self.number += 1
        if turn.paired:
            return

        def by_parent(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.parent[turn.rows], values, len(self.widths)).astype(int)

        self.misses[turn.rows] = (self.misses[turn.rows] + 1) * ~gained
        old, greedy, failed = self.failures, turn.patience == _GREEDY, by_parent(gained) == 0
        self.failures = _Failures(
            steps=(old.steps + by_parent(steps)) * failed,
            tries=(old.tries + by_parent(~greedy)) * failed,
            greedy=(old.greedy + by_parent(greedy)) * (by_parent(gained & greedy) == 0),
            ever=old.ever + (failed & (by_parent(~greedy) > 0)),
        )

    def _planned(
        self, rows: np.ndarray, seeds: np.ndarray, rank: np.ndarray, left: np.ndarray
    ) -> Turn:
        own, sizes = self.parent[rows], self.sizes[rows]
        failures, several = _Failures(*(x[own] for x in self.failures)), self.widths[own] > 1
        share = np.maximum(_SHARE * np.sqrt(sizes), _LEAST_SHARE)
        piece = np.maximum(share * 0.5**failures.ever, _LEAST_PIECE)
        greedy = several & (left > np.maximum(_GREEDY_ABOVE * share, _LEAST_PIECE))
        greedy &= failures.greedy < _GREEDY_FAILURES
        # Where much is left, another zone is a better hope than a longer search.
        doublings = np.where(several & (left > 2 * _LEAST_PIECE), 0, self.misses[rows])
        patience = np.minimum(
            _FIRST_PATIENCE << np.minimum(doublings, _DOUBLINGS),
            np.maximum(_STEPS_A_UNIT * (sizes - 1), _LEAST_PATIENCE),
        )
        return Turn(
            self.level,
            rows,
            seeds,
            rank,
            patience=np.where(greedy, _GREEDY, patience).astype(np.int32),
            share=np.where(several, share, np.inf),
            piece=np.where(several & ~greedy, piece / np.maximum(left, piece), 1),
            bearing=self.number % len(BEARINGS),
            paired=self.number < _PAIRED_TURNS and self.stage.stock.pairs is not None,
        )

    def _ranks(self, rows: np.ndarray, seeds: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Put each parent's rows in a random order, favouring those most to blame for its error.

        Their swaps then lead back toward the weights, and they hold the records that must go.
        But a small zone may have had no other choice, so size counts too, and so do failures.
        """
        tally, parent = self.tally, self.parent[rows]
        compass = self.stage.classes.compass(self.number % len(BEARINGS))
        columns = tally.design.columns(self.level)
        grains = np.zeros((len(errors), len(compass.grain)))
        grains[:, columns] = errors / compass.grain[columns]
        pull = grains if compass.rarity is None else grains + _RARE_FIRST * grains @ compass.rarity
        pull = pull / np.sqrt((grains * pull).sum(axis=1, keepdims=True) + 1e-9)
        drift = (tally.achieved[rows] - tally.fitted[rows]) / compass.grain
        blame = np.maximum((drift * pull[parent]).sum(axis=1), 0)
        odds = (
            self.sizes[rows]
            * (blame + 0.5) ** 2
            * _AFTER_MISS ** np.minimum(self.misses[rows], 100)
        )
        race = -np.log(bits_to_uniform(expand_bits(seeds, np.array(-2)), odds)) / odds
        return np.asarray(np.argsort(np.lexsort((race, parent))) - np.searchsorted(parent, parent))
