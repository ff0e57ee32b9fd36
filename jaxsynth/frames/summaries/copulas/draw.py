"""Draw rows from a summary whose method is a copula."""

from collections.abc import Mapping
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


class CopulaRows:
    """Turns uniform points into the rows of a summary by a copula.

    The copula has `width` variables: one for each column, and then one for each column with a share
    of gaps, which decides where they fall. A column's distribution is that of its present values,
    so its variable must be uniform among the rows where it is present. Gaps and PCA both upset
    that. A correction is therefore fitted once, to a fixed set of Sobol points.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        self.columns = content["columns"]
        with_shares = [x["name"] for x in self.columns if "share" in x.get("missing", {})]
        self._gap_variables = {name: j for j, name in enumerate(with_shares, len(self.columns))}
        self.width = len(self.columns) + len(with_shares)
        self.rules = rules_of(content)
        self._calendars = {j: self.rules.supports[j] for j in self.rules.calendars}
        self._join = dependence_map(content["method"], content["dependence"])
        self._is_pca = content["method"] == "pca"
        self._corrections: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        if self._is_pca or any("missing" in column for column in self.columns):
            key = as_keys(0)
            reference = sobol(_REFERENCE_ROWS, self.width, skip=0, key=key, dtype=np.float64, xp=np)
            self.values(reference, fit_corrections=True)

    def values(self, points: np.ndarray, fit_corrections: bool = False) -> dict[str, np.ndarray]:
        """Return each column as floats, with NaN for a gap, from (rows, `width`) uniform points."""
        with np.errstate(all="ignore"):
            variables = np.asarray(self._join(points)).T

        def uniform(j: int, gaps: np.ndarray | None) -> np.ndarray:
            if fit_corrections and (self._is_pca or gaps is not None):
                self._fit_correction(j, variables[j] if gaps is None else variables[j][~gaps])
            knots = self._corrections.get(j)
            return np.asarray(variables[j] if knots is None else np.interp(variables[j], *knots))

        by_name = {column["name"]: column for column in self.columns}
        has_rule = ["where" in column.get("missing", {}) for column in self.columns]
        drawn: dict[str, np.ndarray] = {}
        # A column whose gaps depend on another is drawn after it.
        for j in np.argsort(has_rule, kind="stable").tolist():
            column = self.columns[j]
            name, rule, gaps = column["name"], column.get("missing", {}), None
            if "where" in rule:
                gaps = _holds(by_name[rule["where"]], drawn[rule["where"]], rule["is"])
            if "share" in rule:
                others = uniform(self._gap_variables[name], gaps) > 1 - rule["share"]
                gaps = others if gaps is None else gaps | others
            values = _quantiles(column, self._calendars.get(j), uniform(j, gaps))
            drawn[name] = values if gaps is None else np.where(gaps, np.nan, values)
        return drawn

    def values_given(
        self, points: np.ndarray, known: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Draw rows to suit the `known` columns. Also mark those that the summary seldom has.

        Each row is picked from a large pool of ordinary draws, among those that resemble its known
        values. `points` is unused, and is here only to match `TreeRows.values_given`.
        """
        size = int(np.clip(_POOL_VALUES // self.width, _REFERENCE_ROWS, _MOST_POOL))
        pool = self.values(rng.uniform(2.0**-53, 1, (size, self.width)))
        chosen, inexact = matching_rows(self.columns, pool, known, rng)
        return {name: values[chosen] for name, values in pool.items()}, inexact

    def _fit_correction(self, j: int, present: np.ndarray) -> None:
        """Keep the distribution function of variable j, which turns it into a uniform one."""
        if len(present) >= _FEWEST_REFERENCE_ROWS:
            shares = (np.arange(len(present)) + 0.5) / len(present)
            self._corrections[j] = np.r_[0, np.sort(present), 1], np.r_[0, shares, 1]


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
    """Mark the rows whose value is among `wanted`, a gap rule's list, in which `None` is a gap."""
    numbers = [
        column["labels"].index(x) if "labels" in column else as_number(column["kind"], x)
        for x in wanted
        if x is not None
    ]
    return np.asarray(np.isin(values, numbers) | (np.isnan(values) & (None in wanted)))
