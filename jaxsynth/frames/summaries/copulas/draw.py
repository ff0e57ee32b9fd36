"""A summary's copula as a source of rows."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsynth._backend.randomness.random import as_keys
from jaxsynth.frames.summaries.columns.column_types import as_number
from jaxsynth.frames.summaries.copulas.dependence import dependence_map
from jaxsynth.frames.summaries.copulas.matching import matching_rows
from jaxsynth.frames.summaries.rules.apply import rules_of
from jaxsynth.frames.summaries.rules.supports import knots_of, on_step
from jaxsynth.quasirandom.sobol import sobol
from jaxsynth.trees.support import Support

_REFERENCE_ROWS = 2**14
_FEWEST_REFERENCE_ROWS = 100
_POOL_VALUES, _MOST_POOL = 2**22, 2**18

_Correction = Callable[[int, np.ndarray, np.ndarray | None], np.ndarray]
"""Makes a variable uniform, given its position, its values and its column's gaps."""


class CopulaRows:
    """Turns uniform points into the rows of a summary by a copula."""

    def __init__(self, content: dict[str, Any]) -> None:
        self.columns = content["columns"]
        self.width = len(self.columns) + len(_with_shares(self.columns))
        self.rules = rules_of(content)
        self._calendars = {j: self.rules.supports[j] for j in self.rules.calendars}
        self._join = dependence_map(content["method"], content["dependence"])
        self._to_uniform = _uniform_correction(content, self._draw_reference)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return each column as floats, from (rows, `width`) uniform points."""
        return _values(self.columns, self._calendars, self._variables(points), self._to_uniform)

    def values_given(
        self, points: np.ndarray, known: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Draw rows to suit the `known` columns. Also mark those that the summary seldom has."""
        size = int(np.clip(_POOL_VALUES // self.width, _REFERENCE_ROWS, _MOST_POOL))
        pool = self.values(rng.uniform(2.0**-53, 1, (size, self.width)))
        chosen, inexact = matching_rows(self.columns, pool, known, rng)
        return {name: values[chosen] for name, values in pool.items()}, inexact

    def _draw_reference(self, to_uniform: _Correction) -> None:
        points = sobol(_REFERENCE_ROWS, self.width, skip=0, key=as_keys(0), dtype=np.float64, xp=np)
        _values(self.columns, self._calendars, self._variables(points), to_uniform)

    def _variables(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self._join(points)).T


def _uniform_correction(
    content: dict[str, Any], draw_reference: Callable[[_Correction], None]
) -> _Correction:
    """Learn a correction of the variables from reference rows, which are always the same.

    A column's distribution is that of its present values, so its variable must be uniform among
    the rows where it is present. Gaps and PCA both upset that.
    """
    uneven = content["method"] == "pca"
    lines: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def to_uniform(j: int, u: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        return np.asarray(np.interp(u, *lines[j])) if j in lines else u

    def learn(j: int, u: np.ndarray, gaps: np.ndarray | None) -> np.ndarray:
        present = u if gaps is None else u[~gaps]
        if (uneven or gaps is not None) and len(present) >= _FEWEST_REFERENCE_ROWS:
            places = (np.arange(len(present)) + 0.5) / len(present)
            lines[j] = np.r_[0, np.sort(present), 1], np.r_[0, places, 1]
        return to_uniform(j, u, gaps)

    if uneven or any("missing" in column for column in content["columns"]):
        draw_reference(learn)
    return to_uniform


def _values(
    columns: list[dict[str, Any]],
    calendars: Mapping[int, Support],
    variables: np.ndarray,
    to_uniform: _Correction,
) -> dict[str, np.ndarray]:
    """Return each column as floats, with NaN where it is missing."""
    shared = {column["name"]: j for j, column in enumerate(_with_shares(columns), len(columns))}
    by_name = {column["name"]: column for column in columns}
    drawn: dict[str, np.ndarray] = {}
    for j in sorted(range(len(columns)), key=lambda j: "where" in columns[j].get("missing", {})):
        name, rule = columns[j]["name"], columns[j].get("missing", {})
        gaps = None
        if "where" in rule:
            gaps = _holds(by_name[rule["where"]], drawn[rule["where"]], rule["is"])
        if "share" in rule:
            others = to_uniform(shared[name], variables[shared[name]], gaps) > 1 - rule["share"]
            gaps = others if gaps is None else gaps | others
        values = _quantiles(columns[j], calendars.get(j), to_uniform(j, variables[j], gaps))
        drawn[name] = values if gaps is None else np.where(gaps, np.nan, values)
    return drawn


def _with_shares(columns: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the columns whose gaps have a variable of their own."""
    return [column for column in columns if "share" in column.get("missing", {})]


def _quantiles(column: dict[str, Any], calendar: Support | None, u: np.ndarray) -> np.ndarray:
    """Turn uniform values into positions in the labels, or numbers rounded as the column's were."""
    if "labels" in column:
        edges = np.cumsum(column["shares"])
        return np.asarray(np.searchsorted(edges[:-1] / edges[-1], u, side="right"), float)
    shares, values = knots_of(column)
    if calendar is None:
        return on_step(column, np.interp(u, shares, values))
    places = calendar.place_of(calendar.clip(calendar.round_down(values)))
    return np.asarray(calendar.value_at(np.rint(np.interp(u, shares, places))))


def _holds(column: dict[str, Any], values: np.ndarray, wanted: list[Any]) -> np.ndarray:
    """Mark the rows in which a column has one of the values of a rule."""
    numbers = [
        column["labels"].index(x) if "labels" in column else as_number(column["kind"], x)
        for x in wanted
        if x is not None
    ]
    return np.asarray(np.isin(values, numbers) | (np.isnan(values) & (None in wanted)))
