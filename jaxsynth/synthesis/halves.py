"""A shortcut for samples with thousands of kinds, when the controls are plain tables of counts.

The tables are split into two halves, and each kind is a pair of a *left* and a *right* kind, of
which there are few. Fitting then needs two sparse products a sweep, and a swap need only look at
the kinds that share a half with the donor. Zones that this leaves unfinished go the general way.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.random import bits_to_uniform, expand_bits
from jaxsynth.integers.swaps import parabola
from jaxsynth.synthesis.design import Design

_FEWEST_KINDS = 2_000
_SWEEPS = 300
_PATIENCE = 16
_TINY = 1e-7


class _Half(NamedTuple):
    of_kind: np.ndarray
    entries: np.ndarray
    """(half-kinds, controls), with zeros in the other half's columns."""
    tables: list[slice]
    siblings: np.ndarray
    """For each half-kind, the kinds that have it, padded with -1."""


class Halves:
    """See the module's description. Works on the host, for one level and no bounds."""

    def __init__(self, design: Design, left: _Half, right: _Half) -> None:
        self.design, self.left, self.right = design, left, right
        self.tables = left.tables + right.tables

    @classmethod
    def of(cls, design: Design) -> "Halves | None":
        """The shortcut for a design, if it applies and would pay."""
        incidence, kinds = design.incidence, len(design.incidence)
        plain = design.sized and design.bounds is None and len(design.levels) == 1
        if not plain or kinds < _FEWEST_KINDS or not np.isin(incidence, (0, 1)).all():
            return None
        # A table ends where every kind has been counted once more.
        counted = np.cumsum(incidence, axis=1)
        even = np.flatnonzero((counted == counted[0]).all(axis=0))
        ends = even[np.append(np.diff(counted[0, even]) != 0, True)] + 1
        tables = [slice(a, b) for a, b in itertools.pairwise(ends)]
        ordinary = 0 < design.importance[1:].min() > design.importance[1:].max() / 1e3
        whole = ends[-1] == incidence.shape[1] and counted[0, -1] == len(ends)
        if not whole or len(tables) < 2 or not ordinary:
            return None
        sizes = np.cumsum([np.log(table.stop - table.start) for table in tables])
        cut = 1 + int(np.argmin(np.abs(2 * sizes[:-1] - sizes[-1])))
        left, right = _half(incidence, tables[:cut]), _half(incidence, tables[cut:])
        return cls(design, left, right) if left and right else None

    @np.errstate(all="ignore")
    def fit(
        self, start: np.ndarray, targets: np.ndarray, tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rake one row of starting weights to each zone. Returns the weights, and which converged.

        A table whose total is off is scaled to the zone's, which is as near as it can be met.
        """
        from scipy.sparse import csr_array  # slow to import

        left, right = self.left, self.right
        seed = csr_array((start, (left.of_kind, right.of_kind)))
        products = seed, seed.T.tocsr()
        wanted = targets.T.copy()
        for table in self.tables:
            wanted[table] *= divide_or_zero(wanted[0], wanted[table].sum(axis=0))
        factors = [np.ones((len(half.entries), len(targets))) for half in (left, right)]
        best = np.full(len(targets), np.inf)
        for sweep in range(_SWEEPS):
            moved = np.zeros(len(targets))
            for own, half in enumerate((left, right)):
                others = products[own] @ factors[1 - own]
                for table in half.tables:
                    achieved = half.entries[:, table].T @ (factors[own] * others)
                    moved += np.abs(achieved - wanted[table]).sum(axis=0)
                    factors[own] *= half.entries[:, table] @ divide_or_zero(wanted[table], achieved)
            # No total can end further from its target than all that the sweep moved.
            converged = moved <= tol * wanted[0]
            if (converged | ~(moved < 0.99 * best)).all() and sweep:
                break
            best = np.minimum(best, moved)
        weights = factors[0].T.take(left.of_kind, axis=1)
        weights *= factors[1].T.take(right.of_kind, axis=1)
        weights *= start
        return weights, converged

    def round(
        self, weights: np.ndarray, targets: np.ndarray, seeds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Systematic rounding, then swaps within floor and ceiling. Also says which are done."""
        incidence, halves = self.design.incidence, (self.left, self.right)
        counts = np.floor(weights)
        sizes = targets[:, 0] - counts.sum(axis=1)
        slots, filled = _systematic(weights - counts, sizes, _uniform(seeds, np.array([-1]))[:, 0])
        np.add.at(counts, (np.nonzero(filled)[0], slots[filled]), 1)
        # How far each count is below its weight: the odds of receiving, or if negative of giving.
        room = np.subtract(weights, counts, out=np.empty(weights.shape, np.float32)).ravel()
        errors = counts @ incidence - targets
        least = sum(np.abs(errors[:, table].sum(axis=1)) for table in self.tables)
        importance = np.nan_to_num(self.design.importance / self.design.importance.min(), posinf=0)
        reach = sum(half.siblings.shape[1] for half in halves)
        races = _uniform(seeds, np.arange(2 * max(reach, slots.shape[1]))).astype(np.float32)
        stalled, turn = np.zeros(len(weights), int), 0

        def by_kind(values: np.ndarray, kinds: np.ndarray) -> np.ndarray:
            rows = np.arange(len(values))[:, None]
            left, right = (
                (values @ half.entries.T)
                .astype(np.float32)
                .take(half.of_kind.take(kinds) + rows * len(half.entries))
                for half in halves
            )
            return np.asarray(left + right)

        def unfinished() -> np.ndarray:
            return np.asarray(np.abs(errors).sum(axis=1) > least + 1e-6)

        while (zones := np.flatnonzero(unfinished() & (stalled < _PATIENCE) & (sizes > 0))).size:
            rows, cells, turn = np.arange(len(zones)), zones[:, None] * len(incidence), turn + 1
            race = races[zones, turn * 37 % (races.shape[1] // 2) :]
            slope, bend = parabola(errors[zones], importance, binary=True)

            held = slots[zones]
            pull = by_kind(slope, held)
            pull = np.where(stalled[zones, None] < 2, pull, pull > 0)
            slot = _choose(-pull, -room.take(cells + held) * filled[zones], race)
            donor = held[rows, slot]

            near = np.hstack([half.siblings[half.of_kind[donor]] for half in halves])
            odds = room.take(cells + near) * (near >= 0)
            pick = _choose(by_kind(slope + bend - 2 * bend * incidence[donor], near), odds, race)
            receiver = near[rows, pick]
            moved = errors[zones] + incidence[receiver] - incidence[donor]
            change = np.where(
                odds[rows, pick] > _TINY, (np.abs(moved) - np.abs(errors[zones])) @ importance, 1
            )

            accept = change < np.where(stalled[zones] > 0, 1e-6, -1e-6)
            stalled[zones] = np.where(change < -1e-6, 0, stalled[zones] + 1)
            zones, slot, donor, receiver = (x[accept] for x in (zones, slot, donor, receiver))
            for kind, step in (donor, -1), (receiver, 1):
                counts[zones, kind] += step
                room[zones * len(incidence) + kind] -= step
            slots[zones, slot], errors[zones] = receiver, moved[accept]
        return counts, ~unfinished() & ~np.isnan(targets).any(axis=1)


def _half(incidence: np.ndarray, tables: list[slice]) -> _Half | None:
    own = np.zeros_like(incidence, np.int8)
    own[:, tables[0].start : tables[-1].stop] = incidence[:, tables[0].start : tables[-1].stop]
    _, firsts, of_kind, sizes = np.unique(
        np.packbits(own, axis=1), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if max(len(sizes), sizes.max()) > len(own) / 4 or len(sizes) * sizes.max() > 64 * len(own):
        return None
    siblings = np.full((len(sizes), sizes.max()), -1)
    siblings[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(of_kind, kind="stable")
    return _Half(of_kind, own[firsts].astype(float), tables, siblings)


def _systematic(
    fractions: np.ndarray, sizes: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pick `sizes` kinds in each zone: (zones, slots) of kinds, and which slots are in use."""
    running = np.cumsum(fractions, axis=1, out=fractions)
    slots = np.zeros((len(sizes), max(int(sizes.max()), 1)), int)
    for zone in np.flatnonzero(sizes > 0):
        size = int(sizes[zone])
        slots[zone, :size] = running[zone].searchsorted(
            (np.arange(size) + offsets[zone]) / size * running[zone, -1]
        )
    return slots, np.arange(slots.shape[1]) < sizes[:, None]


def _choose(scores: np.ndarray, odds: np.ndarray, race: np.ndarray) -> np.ndarray:
    """In each row, the lowest score among those with positive odds; ties are drawn by the odds."""
    race = race[:, : scores.shape[1]]
    keys = scores + np.float32(0.25) * race / (race + np.abs(odds))
    return np.asarray(np.argmin(keys + np.float32(1e30) * (odds <= _TINY), axis=1))


def _uniform(seeds: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.asarray(bits_to_uniform(expand_bits(seeds[:, None], index), np.empty(0)))
