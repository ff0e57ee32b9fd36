"""A Hypothesis strategy for small tables with the things that make a summary hard to get right.

Hypothesis chooses the kinds of columns, and a seed fills them. Every column depends on one hidden
variable, so that trees have questions to ask and copulas have correlations.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from hypothesis import strategies as st

MONDAY = pd.Timestamp("2021-03-01")


def with_strays(rng, values, strays):
    """The values, with up to three of them taken from `strays`."""
    chosen = rng.permutation(len(values)) < rng.integers(4)
    return pd.Series(values).mask(chosen, pd.Series(strays))


def classes(hidden, count):
    """Classes from 0 that grow rarer as they rise."""
    return np.minimum(np.exp(hidden) * count / 5, count - 1).astype(int)


def continuous(rng, hidden):
    return [hidden]


def amounts(rng, hidden):
    values = np.exp(hidden + 2).round(rng.integers(3))
    return [with_strays(rng, values, (1000 * np.exp(hidden)).round(3))]


def counts(rng, hidden):
    return [rng.poisson(np.exp(hidden) * rng.choice([0.5, 3, 30]))]


def heaped(rng, hidden):
    values = (40 + 12 * hidden).astype(int)
    values = np.where(rng.random(len(hidden)) < 0.4, values // 10 * 10, values)
    return [np.where(rng.random(len(hidden)) < 0.04, 9_999_999, values)]


def steps(rng, hidden):
    values = rng.choice([0, 3]) + rng.choice([5, 10, 0.25]) * np.round(4 * hidden)
    return [with_strays(rng, values, values + 1)]


def flags(rng, hidden):
    flag = hidden > rng.choice([0, 1.5])
    return [flag, with_strays(rng, flag, ~flag)][: rng.integers(1, 3)]


def labels(rng, hidden):
    return [[f"kind {number}" for number in classes(hidden, rng.choice([3, 8, 25]))]]


def nested(rng, hidden):
    towns = classes(hidden, 12)
    regions = with_strays(rng, towns // 3, towns % 3)
    return [[f"town {town}" for town in towns], [f"region {region}" for region in regions]]


def unordered(rng, hidden):
    return [pd.Categorical.from_codes(classes(hidden, 6), list("fbdaceg"))]


def ordered(rng, hidden):
    names = [list("fbdacegh"), list(range(8))][rng.integers(2)]
    return [pd.Categorical.from_codes(rng.permutation(7)[classes(hidden, 7)], names, ordered=True)]


def days(hidden, spread):
    return MONDAY + pd.to_timedelta(np.round(spread * hidden), "D")


def dates(rng, hidden):
    return [days(hidden, rng.choice([3, 300]))]


def month_ends(rng, hidden):
    values = days(hidden, 300)
    return [with_strays(rng, values + pd.offsets.MonthEnd(0), values)]


def integer_dates(rng, hidden):
    return [days(hidden, 2000).strftime("%Y%m%d").astype(int)]


def office_hours(rng, hidden):
    size = len(hidden)
    weekdays = 7 * np.round(3 * hidden) + rng.integers(5, size=size)
    tick = rng.choice([1, 60, 900])
    seconds = rng.integers(9 * 3600, 17 * 3600, size) // tick * tick
    values = MONDAY + pd.to_timedelta(86_400 * weekdays + seconds, "s")
    values = with_strays(rng, values, values + pd.Timedelta(hours=30))
    return [values.dt.tz_localize([None, "Europe/London", "Asia/Kolkata"][rng.integers(3)])]


def clock_times(rng, hidden):
    return [(MONDAY + pd.to_timedelta(np.round(720 + 90 * hidden), "min")).strftime("%H:%M")]


def durations(rng, hidden):
    return [pd.to_timedelta(np.round(40 * np.exp(hidden)), ["ms", "s", "min"][rng.integers(3)])]


def ordered_amounts(rng, hidden):
    lower = np.round(100 + 30 * hidden).astype(int)
    return [lower, with_strays(rng, lower + rng.poisson(1, len(hidden)) * 7, lower - 2)]


def ordered_dates(rng, hidden):
    start = days(hidden, 40)
    return [start, start + pd.to_timedelta(rng.poisson(3, len(hidden)), "Dh"[rng.integers(2)])]


COLUMNS = [
    *(counts, labels, continuous, amounts, heaped, steps, flags, nested, unordered, ordered),
    *(dates, month_ends, integer_dates, office_hours, clock_times, durations),
    *(ordered_amounts, ordered_dates),
]
GAPS = ["none", "none", "few", "some", "most", "told", "told and some"]


def with_gaps(rng, column, pattern, teller):
    size = len(column)
    gaps = np.zeros(size, bool)
    if pattern.startswith("told"):
        codes, values = pd.factorize(teller, use_na_sentinel=False)
        gaps = (rng.random(len(values)) < 0.4)[codes]
    if pattern == "few":
        gaps = rng.permutation(size) < rng.integers(1, 6)
    if pattern.endswith(("some", "most")):
        gaps |= rng.random(size) < (0.8 if pattern == "most" else 0.15)
    if gaps.any() and column.dtype.kind in "ib":
        column = column.convert_dtypes()
    return column.mask(gaps)


class Case(NamedTuple):
    """What is needed to make a table again. Hypothesis prints it when a test fails."""

    columns: list[tuple[str, str]]
    rows: int
    min_count: int
    weights: str | None
    duplicates: bool
    seed: int

    @property
    def weight(self):
        return "weight" if self.weights else None

    def table(self):
        rng = np.random.default_rng(self.seed)
        makers = {maker.__name__: maker for maker in COLUMNS}
        hidden = rng.normal(size=self.rows)
        table = pd.DataFrame(index=range(self.rows))
        for kind, pattern in self.columns:
            noisy = hidden + rng.choice([0, 0.3, 1]) * rng.normal(size=self.rows)
            for values in makers[kind](rng, noisy):
                teller = table.iloc[:, rng.integers(table.shape[1])] if table.size else hidden > 0
                name = f"{kind}_{'abcdefghijkl'[table.shape[1]]}"
                table[name] = with_gaps(rng, pd.Series(values), pattern, teller)
        if self.weights == "tied":
            table["weight"] = rng.choice([0.1, 0.7, 3.3], self.rows)
        elif self.weights:
            table["weight"] = rng.lognormal(hidden / 2, 1)
        if self.weights == "some zero":
            table.loc[rng.permutation(self.rows) < self.rows // 8, "weight"] = 0.0
        if self.duplicates:
            table = table.iloc[rng.integers(self.rows // 2, size=self.rows)]
        return table.reset_index(drop=True)


cases = st.builds(
    Case,
    columns=st.lists(
        st.tuples(st.sampled_from([maker.__name__ for maker in COLUMNS]), st.sampled_from(GAPS)),
        min_size=1,
        max_size=5,
    ),
    rows=st.sampled_from([150, 400, 250]) | st.integers(30, 400) | st.integers(5, 60),
    min_count=st.integers(2, 10),
    weights=st.sampled_from([None, None, None, "skewed", "tied", "some zero"]),
    duplicates=st.sampled_from([False, False, True]),
    seed=st.integers(0, 2**32 - 1),
)
