"""Draw a table from the content of a summary, a chunk at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.random import as_keys, fold_in, uniform
from jaxsynth.frames.summaries.columns.column_types import as_number, restore
from jaxsynth.frames.summaries.dependence import joiner
from jaxsynth.quasirandom.sobol import sobol

_REFERENCE_ROWS = 2**14
_FEWEST_REFERENCE_ROWS = 100
_CHUNK_VALUES = 2**21
"""Each chunk has random numbers of its own, so changing this changes the rows of a seed."""

_Evening = Callable[[int, np.ndarray, np.ndarray | None], np.ndarray]
"""Makes a variable uniform, given its position, its values and its column's gaps."""


def draw_chunks(
    content: dict[str, Any], rows: int, members: int, seed: int, quasirandom: bool
) -> Iterator[pd.DataFrame]:
    """The members' rows, one member after another. With several, the first column is `member`."""
    columns = content["columns"]
    width = len(columns) + len(_with_shares(columns))
    join = joiner(content["method"], content["dependence"])

    def variables(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(join(points.reshape(-1, width))).T

    even = _evening(content, lambda: variables(_sobol(as_keys(0), 0, _REFERENCE_ROWS, width)))
    for numbers, points in _points(rows, members, width, seed, quasirandom):
        drawn = _values(columns, variables(points), even)
        frame = pd.DataFrame({c["name"]: restore(c, drawn[c["name"]]) for c in columns})
        if members > 1:
            frame.insert(0, "member", np.repeat(numbers, points.shape[1]))
        yield frame


def _points(
    rows: int, members: int, width: int, seed: int, quasirandom: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Members' numbers and their points (members, rows, width): several whole, or part of one."""
    most = max(_CHUNK_VALUES // width, 1)
    together = max(most // rows, 1)
    for first in range(0, members, together):
        numbers = np.arange(first, min(first + together, members))
        keys = fold_in(as_keys(seed), numbers)
        for chunk, start in enumerate(range(0, rows, most)):
            size = min(most, rows - start)
            if quasirandom:
                yield numbers, _sobol(keys, start, size, width)
            else:
                own = fold_in(keys, np.array(chunk)) if chunk else keys
                yield numbers, uniform(own, (size, width), np.zeros(()))


def _sobol(keys: Any, start: int, size: int, width: int) -> np.ndarray:
    return np.asarray(sobol(size, width, skip=start, key=keys, dtype=np.float64, xp=np))


def _evening(content: dict[str, Any], reference: Callable[[], np.ndarray]) -> _Evening:
    """A correction of the variables, learnt from reference rows, which are always the same.

    A column's distribution is that of its present values, so its variable must be uniform among
    the rows where it is present. Gaps and PCA both upset that.
    """
    uneven = content["method"] == "pca"
    lines: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def even(j: int, u: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        return np.asarray(np.interp(u, *lines[j])) if j in lines else u

    def learn(j: int, u: np.ndarray, gaps: np.ndarray | None) -> np.ndarray:
        present = u if gaps is None else u[~gaps]
        if (uneven or gaps is not None) and len(present) >= _FEWEST_REFERENCE_ROWS:
            places = (np.arange(len(present)) + 0.5) / len(present)
            lines[j] = np.r_[0, np.sort(present), 1], np.r_[0, places, 1]
        return even(j, u, gaps)

    if uneven or any("missing" in column for column in content["columns"]):
        _values(content["columns"], reference(), learn)
    return even


def _values(
    columns: list[dict[str, Any]], variables: np.ndarray, even: _Evening
) -> dict[str, np.ndarray]:
    """Each column as floats, with NaN where it is missing."""
    shared = {column["name"]: j for j, column in enumerate(_with_shares(columns), len(columns))}
    by_name = {column["name"]: column for column in columns}
    drawn: dict[str, np.ndarray] = {}
    for j in sorted(range(len(columns)), key=lambda j: "where" in columns[j].get("missing", {})):
        name, rule = columns[j]["name"], columns[j].get("missing", {})
        gaps = None
        if "where" in rule:
            gaps = _holds(by_name[rule["where"]], drawn[rule["where"]], rule["is"])
        if "share" in rule:
            others = even(shared[name], variables[shared[name]], gaps) > 1 - rule["share"]
            gaps = others if gaps is None else gaps | others
        values = _quantiles(columns[j], even(j, variables[j], gaps))
        drawn[name] = values if gaps is None else np.where(gaps, np.nan, values)
    return drawn


def _with_shares(columns: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The columns whose gaps have a variable of their own."""
    return [column for column in columns if "share" in column.get("missing", {})]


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
