"""How near a simulated table is to the real one, and whether it is too near."""

import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.frames.comparison.breaches import breaches
from jaxsynth.frames.comparison.classes import Classes, classes, read_alike
from jaxsynth.frames.comparison.membership import membership
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import listing, match
from jaxsynth.frames.files.read_table import Dialect, Source, load
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns.records import Missing, weighted, with_missing

_EXPECTED = 10
"""A pair of values that no real row has is impossible if independence predicts this many rows."""
_MOST_COLUMNS = 300


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It shows small counts of the real table, so keep it with that.

    Attributes
    ----------
    columns
        Each `column`, its `distance`, and the distance that `chance` gives two samples of these
        sizes. A distance is the share of rows that would have to change class.
    pairs
        The same for each pair of a `column` and an `other`.
    shares
        Each `column` and `value`, with its share of the `real` and of the `simulated` rows.
    impossible
        Each `column`, `value`, `other` and `other_value` that simulated `rows` have together and
        no real row has, although ten would if the columns were independent.
    impossible_share
        The share of simulated rows that have such a pair.
    copied_share
        The share of simulated rows that equal a real one in every column.
    twin_share
        The share of real rows that equal another real one. New people would be copies as often.
    membership_auc
        How often a real row lies nearer to a simulated one than a held-out row does, with ties
        counted as half. At 0.5 nearness does not tell which records were in the real table, and
        at 1 it tells them all. It is `None` without `held_out`.
    membership_margin
        How far from 0.5 chance alone takes that, 19 times in 20, for these numbers of rows.
    breaches
        Each `rule` that every real record keeps in a `column`, although chance would break it, and
        how many simulated `rows` break it. A rule is a way of writing dates or times, a step, the
        months, days, weekdays or hours that occur, or an order between two columns.
    breach_share
        The share of simulated rows that break such a rule.
    """

    columns: pd.DataFrame
    pairs: pd.DataFrame
    shares: pd.DataFrame
    impossible: pd.DataFrame
    impossible_share: float
    copied_share: float
    twin_share: float
    _inputs: tuple[str, ...]
    membership_auc: float | None = None
    membership_margin: float | None = None
    breaches: pd.DataFrame = field(default_factory=pd.DataFrame)
    breach_share: float = 0.0

    def __repr__(self) -> str:
        return "Comparison: " + self._summary()

    def _summary(self) -> str:
        """State the main figures in a few sentences."""
        means = [
            f"{x.distance.mean():.3f} for {what} (by chance {x.chance.mean():.3f})"
            for what, x in (("columns", self.columns), ("pairs", self.pairs))
            if len(x)
        ]
        summary = (
            f"the mean distance is {' and '.join(means)}. {self.impossible_share:.2%} of rows are "
            f"impossible, and {self.breach_share:.2%} break a rule. {self.copied_share:.2%} equal "
            f"a real row, and {self.twin_share:.2%} of real rows equal another."
        )
        if self.membership_auc is None:
            return summary
        return (
            f"{summary} The membership AUC is {self.membership_auc:.3f} (by chance 0.5, give or "
            f"take {self.membership_margin:.3f})."
        )


class _StackedRows(NamedTuple):
    """Measures on columns that hold the real rows and then the simulated ones."""

    real_count: int
    weights: np.ndarray
    """The weights of the real rows, which add up to 1."""

    def shares(self, codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each code's share of the real rows, and of the simulated ones."""
        real, simulated = codes[: self.real_count], codes[self.real_count :]
        return np.bincount(real, self.weights, size), np.bincount(simulated, None, size) / len(
            simulated
        )

    def distances(self, real: np.ndarray, simulated: np.ndarray, rows: int) -> tuple[float, float]:
        """Return the total variation distance between two sets of shares, and its mean by chance.

        `rows` counts the real and the simulated rows together.
        """
        scale = self.weights @ self.weights + 1 / (rows - self.real_count)
        chance = np.sqrt(2 / np.pi * scale * np.maximum(real * (1 - real), 0)).sum()
        return float(np.abs(real - simulated).sum() / 2), float(chance / 2)


def compare(
    real: Source,
    simulated: Source,
    *,
    held_out: Source | None = None,
    weight: str | None = None,
    missing: Missing = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Comparison:
    """Set a simulated table beside the real one: distances, broken rules and copied rows.

    The columns that both have are compared. A number with more than 12 values is cut into tenths,
    and gaps are a class of their own.

    Parameters
    ----------
    real, simulated
        Paths or data frames.
    held_out
        Real records that were set aside at random and not summarised, for `membership_auc`. That
        uses Gower's distance: labels are equal or not, numbers and times differ by their ranks in
        the simulated table, and a gap differs in full from a value. A fixed sample of at most
        2,000 real and 2,000 held-out rows is scored, and each counts once whatever its weight.
        It is an error if the table lacks a compared column or has largely the rows of `real`.
    weight, missing
        Of the real and held-out tables, as in `summarize`.
    encoding, delimiter, decimal
        Of the real and held-out tables, as in `read_table`.

    Examples
    --------
    >>> real = pd.DataFrame({"job": ["yes", "no"] * 20, "commutes": [True, False] * 20})
    >>> compare(real, real.assign(commutes=True)).impossible_share
    0.5
    """
    dialect = Dialect(encoding, delimiter, decimal)
    real_table = load(real, "the real table", dialect)
    simulated_table = load(simulated, "the simulated table", Dialect(None, None, None))
    real_table, weights = weighted(real_table, weight)
    real_table = with_missing(real_table, missing)
    counterparts = zip(
        real_table.columns, match(real_table.columns, simulated_table.columns), strict=True
    )
    names = {name: simulated_table.columns[at] for name, at in counterparts if at >= 0}
    if not names:
        raise InputError(f"{real_table.name} and {simulated_table.name} have no column in common")
    if lacking := [name for name in real_table.columns if name not in names]:
        doubt(f"{simulated_table.name} lacks {listing(lacking)}, which is not compared.")
    limits.require_at_most("the number of columns to compare", len(names), _MOST_COLUMNS)
    inputs = [real_table.name, simulated_table.name]
    auc = margin = None
    if held_out is not None:
        held_out_table = load(held_out, "the held-out table", dialect)
        inputs.append(held_out_table.name)
        auc, margin = membership(
            (real_table, list(names)),
            _like_real(held_out_table, real_table, list(names), weight, missing),
            (simulated_table, list(names.values())),
        )
    weights = np.ones(len(real_table)) if weights is None else weights
    rows = _StackedRows(len(real_table), weights / weights.sum())
    samples = {
        name: read_alike([real_table, simulated_table], [name, counterpart])
        for name, counterpart in names.items()
    }
    columns = {name: classes(*pair) for name, pair in samples.items()}
    one_way, shares = _one_way(columns, rows)
    pairs, impossible, impossible_share = _two_way(columns, rows)
    copied_share, twin_share = _copies(list(columns.values()), len(real_table))
    broken_rules, breach_share = breaches(samples)
    return Comparison(
        columns=one_way,
        pairs=pairs,
        shares=shares,
        impossible=impossible,
        impossible_share=impossible_share,
        copied_share=copied_share,
        twin_share=twin_share,
        _inputs=tuple(inputs),
        membership_auc=auc,
        membership_margin=margin,
        breaches=broken_rules,
        breach_share=breach_share,
    )


def _like_real(
    held_out: Table, real: Table, names: list[str], weight: str | None, missing: Missing
) -> tuple[Table, list[str]]:
    """Read the held-out table's weights and missing values as the real table's were read.

    Returns it with its own names for the compared columns.
    """
    held_out = weighted(held_out, weight)[0]
    places = match(names, held_out.columns)
    if lacking := [name for name, at in zip(names, places, strict=True) if at < 0]:
        raise InputError(
            f"{held_out.name} lacks {listing(lacking)}. It needs every column that is compared"
        )
    absent = [name for name in real.columns if held_out.find(name) is None]
    return with_missing(held_out, missing, absent), [held_out.columns[at] for at in places]


def _one_way(columns: dict[str, Classes], rows: _StackedRows) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make the tables `columns` and `shares` of a `Comparison`."""
    distances, shares = [], []
    for name, (codes, labels, _) in columns.items():
        real, simulated = rows.shares(codes, len(labels))
        distances.append((name, *rows.distances(real, simulated, len(codes))))
        shares += [(name, *row) for row in zip(labels, real, simulated, strict=True)]
    return (
        pd.DataFrame(distances, columns=["column", "distance", "chance"]),
        pd.DataFrame(shares, columns=["column", "value", "real", "simulated"]),
    )


def _two_way(
    columns: dict[str, Classes], rows: _StackedRows
) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """Make the tables `pairs` and `impossible`, and find the share of impossible rows."""
    distances: list[tuple[Any, ...]] = []
    impossible: list[tuple[Any, ...]] = []
    is_impossible = np.zeros(len(next(iter(columns.values())).codes) - rows.real_count, bool)
    for (name, a), (other, b) in itertools.combinations(columns.items(), 2):
        shape = len(a.labels), len(b.labels)
        cells = a.codes * shape[1] + b.codes
        real, simulated = rows.shares(cells, shape[0] * shape[1])
        distances.append((name, other, *rows.distances(real, simulated, len(cells))))
        counts = np.bincount(cells[: rows.real_count], None, len(real)).reshape(shape)
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / rows.real_count
        never = ((counts == 0) & (expected >= _EXPECTED)).ravel() & (simulated > 0)
        if never.any():
            is_impossible |= never[cells[rows.real_count :]]
        for cell in np.flatnonzero(never):
            i, j = divmod(int(cell), shape[1])
            count = round(simulated[cell] * len(is_impossible))
            impossible.append((name, a.labels[i], other, b.labels[j], count))
    listed = pd.DataFrame(impossible, columns=["column", "value", "other", "other_value", "rows"])
    return (
        pd.DataFrame(distances, columns=["column", "other", "distance", "chance"]),
        listed.sort_values("rows", ascending=False, kind="stable", ignore_index=True),
        float(is_impossible.mean()),
    )


def _copies(columns: list[Classes], real: int) -> tuple[float, float]:
    """Return the share of simulated rows that copy a real one, and of real rows that repeat."""
    rows = combined_codes([column.exact for column in columns])
    counts = np.bincount(rows[:real], minlength=rows.max() + 1)
    return float((counts[rows[real:]] > 0).mean()), float((counts[rows[:real]] > 1).mean())
