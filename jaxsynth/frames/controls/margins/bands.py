"""Lay a table's bands end to end, and put a column's values into them."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.calls.checks import number
from jaxsynth.frames.controls.margins.spellings import Band, is_step, read_band
from jaxsynth.frames.files.table import Table


class Coding(NamedTuple):
    """A code for each row of the sample or of its persons, and the label of each code."""

    codes: np.ndarray
    labels: list[str]


class Tiling(NamedTuple):
    """The finest bands that do not overlap, in rising order. Each is from `low` to below `high`."""

    bands: list[Band]
    low: np.ndarray
    high: np.ndarray
    unsettled: list[float]
    """Ends that two bands share, and that neither clearly includes. The upper band gets them."""

    @classmethod
    def of(cls, given: Sequence[Band], completed: bool = True) -> "Tiling":
        """Lay the finest of the `given` bands end to end, and settle which has each shared end.

        With `completed`, the step between neighbours is filled: 0-15 before 16-24 includes 15.9, as
        is usual for ages.
        """
        bands = _finest(given)
        low = np.array([_after(b.low) if b.has_low is False else b.low for b in bands])
        high = np.array([b.high if b.has_high is False else _after(b.high) for b in bands])
        pairs = list(enumerate(itertools.pairwise(bands)))
        # Neighbours are a step apart, as 0-15 and 16-24 are, or share an end, as 0-15 and 15-25 do.
        steps = [i for i, (a, b) in pairs if a.has_high is not False and is_step(a.high, b.low)]
        shared = {i: _upper_holds(a, b) for i, (a, b) in pairs if a.high == b.low}
        stated = set(shared.values()) - {None}
        unsettled = []
        for i, upper_holds in shared.items():
            below, above = bands[i], bands[i + 1]
            # An end that neither label speaks of follows the others, if those all go one way.
            implied = upper_holds is not None or len(stated) == 1
            # But steps elsewhere suggest that each band holds its own upper end.
            contradicted = bool(steps) and upper_holds is not False
            if below.has_high is None and (contradicted or not implied):
                unsettled.append(below.high)
            if upper_holds is None:
                upper_holds = stated != {False} or bool(steps)
            neither_holds = below.has_high is False and above.has_low is False
            if not neither_holds:
                high[i] = low[i + 1] = below.high if upper_holds else _after(below.high)
        if completed and steps:
            high[steps] = [bands[i + 1].low for i in steps]
            if bands[-1].has_high is not False and bands[-1].high % 1 == 0:
                high[-1] = bands[-1].high + 1
        return cls(bands, low, high, unsettled)

    def reach(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and last band that each span touches, with first > last for none."""
        first = np.searchsorted(self.high, low, "right")
        return first, np.where(np.isnan(low), -1, np.searchsorted(self.low, high) - 1)

    def holds(self, band: Band) -> bool:
        """Whether these bands together cover the whole of another band."""
        low = band.low
        if low == -math.inf:
            # "Under 16" is taken to begin at 0, and "a loss" wherever these do.
            low = 0 if band.high > 0 else min(0, self.low[0])
        first, last = self.reach(np.array([_after(low)]), np.array([max(band.high, _after(low))]))
        touched = slice(first[0], last[0] + 1)
        lows, highs = self.low[touched], self.high[touched]
        ends = len(lows) and lows[0] <= _after(low) and highs[-1] >= band.high
        return bool(ends and (lows[1:] == highs[:-1]).all())

    def is_sum(self, band: Band) -> bool:
        """Whether another band begins and ends where some of these do."""
        starts = band.low <= self.bands[0].low or any(x.low == band.low for x in self.bands)
        return starts and band.high in [*(x.high for x in self.bands), *self.high]


class Spans(NamedTuple):
    """The distinct values of a column, each as a range from `low` to just below `high`.

    A number is a range of one point, a band such as `16-24` is wider, and a word has NaN for both
    ends. `codes` gives the position of each row's value.
    """

    codes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    words: list[str]
    """The labels of the values that are not plain numbers, which come last."""

    @classmethod
    def of_column(cls, table: Table, column: str) -> "Spans":
        """Read a column's numbers as single points, and its other cells as `of_labels` does."""
        values = table.parsed(column)
        odd, codes = np.isnan(values), np.zeros(len(values), int)
        codes[~odd], numbers = pd.factorize(values[~odd], sort=True)
        others = table.without(c for c in table.columns if c != column).take(odd)
        rest = cls.of_labels(Coding(*others.categories(column)))
        codes[odd] = len(numbers) + rest.codes
        low, high = np.r_[numbers, rest.low], np.r_[np.nextafter(numbers, np.inf), rest.high]
        return cls(codes, low, high, rest.words)

    @classmethod
    def of_labels(cls, coding: Coding) -> "Spans":
        """Read labels as bands or numbers. `3 cars` is a number only if some label is a range."""
        parsed = list(map(read_band, coding.labels))
        ranges = any(each and each.band.is_range for each in parsed)
        bands = [x.band if x and (ranges or not x.non_unit_words) else None for x in parsed]
        ends = {band: (band.low, _after(band.high)) for band in bands if band}
        if ranges:
            tiling = Tiling.of(list(ends), completed=False)
            ends |= dict(zip(tiling.bands, zip(tiling.low, tiling.high, strict=True), strict=True))
        limits = np.reshape([ends[band] if band else (np.nan, np.nan) for band in bands], (-1, 2))
        return cls(coding.codes, limits[:, 0], limits[:, 1], coding.labels)

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.low))

    def label(self, value: int | np.integer) -> str:
        word = value - (len(self.low) - len(self.words))
        return self.words[word] if word >= 0 else number(self.low[value])


def _finest(given: Sequence[Band]) -> list[Band]:
    """Choose disjoint bands that cover most of the whole range, and as many of them as possible."""
    bands = sorted(set(given), key=lambda band: (band.high, band.low, str(band[2:])))
    ends = [(b.low, math.nextafter(b.high, -math.inf), b.high + 1) for b in bands]
    probes = np.unique(np.clip(ends, -1e300, 1e300))
    # For each band, the best chain of bands that ends in it, scored by (probes covered, length).
    chains: list[tuple[tuple[int, int], list[Band]]] = []
    for band in bands:
        inside = (band.low <= probes) & ((probes < band.high) | (probes == band.low))
        earlier = (chain for chain in chains if _follows(chain[1][-1], band))
        (covered, _), chain = max(earlier, key=lambda chain: chain[0], default=((0, 0), []))
        chains.append(((covered + int(inside.sum()), len(chain) + 1), [*chain, band]))
    return max(chains, key=lambda chain: chain[0])[1]


def _follows(lower: Band, upper: Band) -> bool:
    """Whether `upper` lies above `lower` without overlapping it."""
    both = (lower.has_high and upper.has_low) or not lower.is_range
    return lower.high < upper.low or (
        lower.high == upper.low and (not both or upper.has_low is False)
    )


def _upper_holds(lower: Band, upper: Band) -> bool | None:
    """Whether the upper of two bands includes their shared end, or `None` if neither says."""
    return upper.has_low if lower.has_high is None else not lower.has_high


def _after(value: float) -> float:
    return math.nextafter(value, math.inf)
