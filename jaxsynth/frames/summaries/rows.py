"""Draw a table from the content of a summary."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.random import as_keys, member_keys, uniform
from jaxsynth.frames.summaries.column_types import as_number, restore
from jaxsynth.frames.summaries.dependence import joined
from jaxsynth.quasirandom.sobol import scrambled_points

_REFERENCE_ROWS = 2**14


def draw_rows(
    content: dict[str, Any], rows: int, members: int, seed: int, quasirandom: bool
) -> pd.DataFrame:
    """The members' rows, one member after another.

    A column's distribution is that of its present values, so its variable must be uniform among
    the rows where it is present. Gaps and PCA both upset that. Reference rows, drawn from the same
    model and always the same, show by how much.
    """
    columns, like = content["columns"], np.zeros(())
    shares = [column for column in columns if "share" in column.get("missing", {})]
    width, size = len(columns) + len(shares), members * rows
    keys = member_keys(as_keys(seed), members)
    if quasirandom:
        points = scrambled_points(keys, rows, width, like).reshape(size, width)
    else:
        points = uniform(keys, (rows, width), like).reshape(size, width)
    uneven = content["method"] == "pca"
    if uneven or any("missing" in column for column in columns):
        points = np.vstack([points, scrambled_points(as_keys(0), _REFERENCE_ROWS, width, like)])
    with np.errstate(all="ignore"):
        variables = joined(points, content["method"], content["dependence"]).T

    def evened(u: np.ndarray, gaps: np.ndarray | None = None) -> np.ndarray:
        reference = u[size:] if gaps is None else u[size:][~gaps[size:]]
        if (gaps is None and not uneven) or len(reference) < 100:
            return u
        places = (np.arange(len(reference)) + 0.5) / len(reference)
        return np.asarray(np.interp(u, np.r_[0, np.sort(reference), 1], np.r_[0, places, 1]))

    missing = {
        column["name"]: evened(u) > 1 - column["missing"]["share"]
        for column, u in zip(shares, variables[len(columns) :], strict=True)
    }
    by_name = {column["name"]: column for column in columns}
    drawn: dict[str, np.ndarray] = {}
    for j in sorted(range(len(columns)), key=lambda j: "where" in columns[j].get("missing", {})):
        name, rule = columns[j]["name"], columns[j].get("missing", {})
        if "where" in rule:
            missing[name] = _holds(by_name[rule["where"]], drawn[rule["where"]], rule["is"])
        values = _quantiles(columns[j], evened(variables[j], missing.get(name)))
        drawn[name] = np.where(missing.get(name, False), np.nan, values)
    return pd.DataFrame({name: restore(by_name[name], drawn[name][:size]) for name in by_name})


def _quantiles(column: dict[str, Any], u: np.ndarray) -> np.ndarray:
    """Positions in the labels, or numbers rounded as the column's were."""
    if "labels" in column:
        edges = np.cumsum(column["shares"])
        return np.asarray(np.searchsorted(edges[:-1] / edges[-1], u, side="right"), float)
    kind = column["kind"]
    places, levels = np.transpose([(p, as_number(kind, x)) for p, x in column["quantiles"]])
    values = np.asarray(np.interp(u, places, levels))
    if "step" in column:
        values = np.round(values / column["step"]) * column["step"]
    decimals = column.get("decimals", None if kind == "number" else 0)
    return values if decimals is None else np.round(values, decimals) + 0.0


def _holds(column: dict[str, Any], values: np.ndarray, wanted: list[Any]) -> np.ndarray:
    """Where a column has one of the values of a rule."""
    numbers = [
        column["labels"].index(x) if "labels" in column else as_number(column["kind"], x)
        for x in wanted
        if x is not None
    ]
    return np.asarray(np.isin(values, numbers) | (np.isnan(values) & (None in wanted)))
