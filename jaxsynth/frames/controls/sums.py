"""Find the rows of counts that are sums of other rows, and the chance that each is a coincidence.

Counts have the shape (rows, observations): zones by controls, for example, or categories by zones.
A row's *size* is its sum over the observations. To be a sum by coincidence, a row must match in
size, and then in each other observation, which is taken to vary like a Poisson count. Real counts
vary more, so the chances here err on the high side.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsynth.frames.files.total_rows import common_unit

NOTABLE, CERTAIN = 0.05, 1e-3
"""A sum is worth a warning below the first of these chances, and is certain below the second."""

# Only this many observations, the largest, are compared.
_MOST_OBSERVATIONS = 64
_ALL_SUBSETS = 24
"""Among up to so many rows, every subset is tried."""
# Caps the candidates for a scattered sum, as the number of candidates times the number of rows.
_SCATTERED_WORK = 1_000_000
# The rank of the counts is estimated from this many rows.
_ROWS_FOR_RANK = 200
_SLACK = 3.0
"""Offices round or perturb each count by up to about so many units."""
_LOOSE = 0.0025
"""A sum that is farther off, by up to this share of its size, may still be notable."""


class Sum(NamedTuple):
    """A row, `whole`, that is the sum of the rows in `parts`."""

    whole: int
    parts: np.ndarray
    chance: float
    """The expected number of such coincidences, given that the counts may be round numbers."""
    certain: bool
    contrived: bool = False
    """Whether the parts are multiples of one row, as in toy tables. Chance is then no guide."""
    loose: bool = False
    """Whether it is farther off than rounding explains. Such a sum is never certain."""


def find_sums(counts: np.ndarray, orders: list[np.ndarray]) -> list[Sum]:
    """Find the notable sums among rows, including sums of sums.

    `orders` are orderings of the rows in which a sum may stand next to its parts.
    """
    search = _SumSearch(counts)
    left, sums = search.sizes > 0, list[Sum]()
    while left.sum() > 2:
        new = next(filter(None, map(_notable, search.searches(left, orders))), [])
        if not new:
            break
        left[[each.whole for each in new]] = False
        if not sums:
            new += search.single_part_sums(new, left, orders)
            left[[each.whole for each in new]] = False
        sums += new
    return sums


def sum_among(whole: np.ndarray, parts: np.ndarray) -> Sum | None:
    """Find two or more rows of `parts` that add up to `whole`, or return `None`."""
    search = _SumSearch(np.vstack([parts, whole]))
    total = search.scattered(len(parts), np.flatnonzero(search.sizes[:-1] > 0), 1)
    return None if total and total.loose else total


class _SumSearch:
    """Rows of counts as integers, with the searches for sums among them.

    `unit` is the multiple to which the counts seem to be rounded, and `independent` estimates how
    many of the observations are independent. In the methods, `contenders` counts the rows that are
    about as large as a candidate or larger. Any of them might have matched, so it multiplies the
    candidate's chance.
    """

    def __init__(self, counts: np.ndarray) -> None:
        counts = np.nan_to_num(counts)
        largest = np.argsort(-counts.sum(axis=0), kind="stable")[:_MOST_OBSERVATIONS]
        counts = counts[:, largest]
        if (counts % 1).any():
            counts = np.round(counts * (100 if counts.max() <= 1 else 1))
        self.counts = counts = np.clip(counts, 0, 2**53 / counts.size).astype(np.int64)
        self.sizes, self.unit = counts.sum(axis=1), common_unit(counts)
        # Observations that others imply add no evidence. A few rows cannot show which those are.
        some = counts[np.argsort(-self.sizes)[:_ROWS_FOR_RANK]]
        rank = int(np.linalg.matrix_rank(some))
        unknown = rank > 1 and 2 * rank >= len(some) - 1
        self.independent = max(rank, (counts.shape[1] + 1) // 2) if unknown else rank

    def searches(self, left: np.ndarray, orders: list[np.ndarray]) -> Iterator[list[Sum]]:
        """Yield the sums that ever wider searches find among the rows that are `left`."""
        ranked = np.flatnonzero(left)[np.argsort(-self.sizes[left], kind="stable")]
        contenders = np.zeros(len(left))
        rising = -self.sizes[ranked]
        contenders[ranked] = np.searchsorted(rising, rising / 1.5, "right")
        for order in orders:
            yield [*self._beside(order[left[order]], contenders)]
        yield self._halves(ranked)
        first = orders[0][left[orders[0]]]
        large = ranked[self.sizes[ranked] >= 2 * self.sizes[ranked[-1]]]
        large = large[: min(_SCATTERED_WORK // len(ranked), 100) + 1]
        sums = (self.scattered(row, first[first != row], contenders[row]) for row in large)
        yield [each for each in sums if each]

    def scattered(self, whole: int, among: np.ndarray, contenders: float) -> Sum | None:
        """Find the parts of `whole` in `among`: all of those rows, a run of them, or any subset."""
        if total := self._judged(whole, among, 1):
            return total
        among = among[self.sizes[among] < self.sizes[whole]]
        if len(among) < 2:
            return None
        running = np.r_[0, np.cumsum(self.sizes[among])]
        starts = np.arange(len(among))
        stops = _nearest(running, running[:-1] + self.sizes[whole])
        off = np.abs(running[stops] - running[:-1] - self.sizes[whole])
        runs = [among[starts[i] : stops[i]] for i in np.argsort(off, kind="stable")[:5]]
        tried = [self._judged(whole, run, contenders * len(among)) for run in runs]
        subsets = contenders * 2.0 ** min(len(among), 500) / math.sqrt(len(among))
        tried.append(self._judged(whole, self._subset(whole, among), subsets))
        return min(filter(None, tried), key=lambda each: each.chance, default=None)

    def single_part_sums(
        self, sums: list[Sum], left: np.ndarray, orders: list[np.ndarray]
    ) -> list[Sum]:
        """Find the subtotals that have only one part, and so just repeat the row next to them.

        They are looked for only if the known `sums` all stand just before their parts, or all just
        after.
        """
        for order in orders:
            place = np.argsort(order)
            steps = {int(place[x.parts].min() - place[x.whole]) for x in sums}
            ends = {int(place[x.parts].max() - place[x.whole]) for x in sums}
            if steps == {1} or ends == {-1}:
                unused = left.copy()
                unused[np.concatenate([x.parts for x in sums])] = False
                parent, child = (order[:-1], order[1:]) if steps == {1} else (order[1:], order[:-1])
                same = unused[parent] & (self.counts[parent] == self.counts[child]).all(axis=1)
                certain, chance = all(x.certain for x in sums), max(x.chance for x in sums)
                pairs = zip(parent[same], child[same], strict=True)
                return [Sum(int(a), np.array([b]), chance, certain) for a, b in pairs]
        return []

    def _beside(self, order: np.ndarray, contenders: np.ndarray) -> Iterator[Sum]:
        """Yield the rows that are the sum of a run just after them, or just before."""
        for rows in order, order[::-1]:
            running = np.vstack([0 * self.counts[:1], np.cumsum(self.counts[rows], axis=0)])
            totals, at = running.sum(axis=1), np.arange(len(rows))
            stops = _nearest(totals, totals[1:] + self.sizes[rows])
            at = at[stops > at + 2]
            off = np.abs(running[stops[at]] - running[at + 1] - self.counts[rows[at]]).max(axis=1)
            for i in at[off <= _SLACK * self.unit * np.sqrt(stops[at] - at)][:20_000]:
                if total := self._judged(rows[i], rows[i + 1 : stops[i]], 2 * contenders[rows[i]]):
                    yield total

    def _halves(self, ranked: np.ndarray) -> list[Sum]:
        """Find the largest rows, if together they add up to all the others, or to twice as much.

        That happens when a table lists one or two levels of larger zones along with the smallest.
        """
        running = np.cumsum(self.counts[ranked], axis=0)
        for levels in 1, 2:
            rest = running[-1] - running
            equal = np.flatnonzero((running == levels * rest).all(axis=1))
            count = equal[0] + 1 if equal.size else 0
            wholes, parts = ranked[:count], ranked[count:]
            # Rows that merely repeat also split into equal halves, so require more distinct parts
            # than wholes.
            if count and len(np.unique(self.counts[parts], axis=0)) > count:
                chance, exact = (
                    levels * self._chance(rest[count - 1], 0, self.sizes[parts].mean(), unit)
                    for unit in (self.unit, 1)
                )
                first = self._sum(wholes[0], parts, chance, exact)
                return [first._replace(whole=int(row)) for row in wholes]
        return []

    def _subset(self, whole: int, among: np.ndarray) -> np.ndarray:
        """Propose a subset that adds up to `whole`: exactly among few rows, or by least squares."""
        parts = self.counts[among]
        if len(among) <= _ALL_SUBSETS:
            # Meet in the middle, on a hash that adds up as the counts do.
            multipliers = np.random.default_rng(0).integers(1, 2**62, parts.shape[1])
            half, hashes = len(among) // 2, parts @ multipliers
            left, right = _subset_sums(hashes[:half]), _subset_sums(hashes[half:])
            needed = self.counts[whole] @ multipliers - right
            _, ours, theirs = np.intersect1d(left, needed, return_indices=True)
            chosen = int(ours[0] | theirs[0] << half) if len(ours) else 0
            return among[[bool(chosen >> i & 1) for i in range(len(among))]]
        if len(among) > parts.shape[1]:
            return among[:0]
        return np.asarray(among[np.linalg.lstsq(parts.T, self.counts[whole])[0] > 0.5])

    def _judged(self, whole: int, parts: np.ndarray, trials: float) -> Sum | None:
        """Return a `Sum` if the parts add up to about `whole`, allowing for `trials` attempts."""
        if len(parts) < 2:
            return None
        off = np.abs(self.counts[parts].sum(axis=0) - self.counts[whole]).max()
        loose = off > _SLACK * self.unit * math.sqrt(len(parts) + 1)
        if off > (_LOOSE if loose else 0.05) * self.sizes[whole]:
            return None
        if loose:
            # Any rows with the same shares would come as near, if their sizes add up.
            alike = np.outer(self.sizes[parts], self.counts[whole] / self.sizes[whole])
            if np.abs(self.counts[parts] - alike).max() <= off:
                return None
        chance, exact = (
            trials * self._chance(self.counts[whole], off, self.sizes[parts].mean(), unit)
            for unit in (self.unit, 1)
        )
        return self._sum(whole, parts, chance, exact)._replace(loose=loose)

    def _sum(self, whole: int, parts: np.ndarray, chance: float, exact: float) -> Sum:
        """Build a `Sum`, and judge its certainty by `exact`, the chance for unrounded counts."""
        some = self.counts[parts[:_ROWS_FOR_RANK]]
        in_step = np.linalg.matrix_rank(some) == 1
        contrived = bool(in_step and (some.shape[1] > 1 or not (some % some.min()).any()))
        needed = CERTAIN if len(parts) > 2 and not in_step else CERTAIN**2
        return Sum(int(whole), parts, chance, exact < needed and not contrived, contrived)

    def _chance(self, whole: np.ndarray, off: float, typical: float, unit: int) -> float:
        """Return the chance that unrelated rows add up to within `off` of `whole` throughout.

        `typical` is the mean size of those rows, and the counts are multiples of `unit`.
        """
        window = 2 * off / unit + 1
        spreads = np.sqrt(2 * np.pi * np.sort(whole)[::-1][1 : self.independent] / unit)
        spreads = np.maximum(np.r_[typical / unit, spreads], window)
        return float(np.prod(window / spreads))


def _notable(sums: list[Sum]) -> list[Sum]:
    """Keep the sums that pass a false discovery rate test (Benjamini & Hochberg 1995)."""
    best = {each.whole: each for each in sorted(sums, key=lambda each: -each.chance)}
    ranked = sorted(best.values(), key=lambda each: each.chance)
    count = max((n for n, x in enumerate(ranked, 1) if x.chance < NOTABLE * n), default=0)
    chances = [min(x.chance, 1) for x in ranked[:count] if not (x.contrived or x.loose)]
    together = len(chances) > 1 and math.prod(chances) < CERTAIN**2
    return [x._replace(certain=(x.certain or together) and not x.loose) for x in ranked[:count]]


def _nearest(rising: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the position in the sorted array `rising` that is nearest to each value."""
    above = np.searchsorted(rising, values).clip(1, len(rising) - 1)
    return np.asarray(above - (values - rising[above - 1] < rising[above] - values))


def _subset_sums(values: np.ndarray) -> np.ndarray:
    """Return the sum of every subset. Bit i of a position says whether it includes value i."""
    sums = np.zeros(1, np.int64)
    for value in values:
        sums = np.r_[sums, sums + value]
    return sums
