"""Figures that compare distributions: joint tables, p-values, and pairs of columns."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsynth._backend.arrays import ArrayLike
from jaxsynth._backend.calls.checks import require_integer, require_non_negative, require_values
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.labels import listing
from jaxsynth.plot.canvas import (
    BLUE,
    GREY,
    LITERAL,
    RED,
    fit_side_by_side,
    floats,
    grid,
    label,
    legend_above,
    name_ticks,
    one_axes,
)

_MOST_COLUMNS = 12
_MOST_TICKS = 16
_SLANTED: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}


def joint_tables(
    tables: Mapping[str, ArrayLike] | Sequence[ArrayLike], *, axes: Sequence[Axes] | None = None
) -> np.ndarray:
    """Two-way tables side by side, each as shares of its total, on one scale of colour.

    `tables` maps titles to arrays or data frames, or is a list of them. Data frames are lined up by
    their labels. Returns an array with the axes of each table.
    """
    titled: dict[Any, Any] = dict(tables if isinstance(tables, Mapping) else enumerate(tables, 1))
    if not titled:
        raise InputError("tables is empty")
    titled = _lined_up(titled)
    shares = []
    for title, table in titled.items():
        cells = floats(table, f"table {title!r}")
        if cells.ndim != 2 or not cells.size:
            raise InputError(f"table {title!r} must have two axes, not the shape {cells.shape}")
        require_non_negative(f"table {title!r}", cells)
        shares.append(100 * cells / (cells.sum() or 1))

    row: np.ndarray = grid(axes, 1, len(shares), (1.6 + 3 * len(shares), 3.6))[0]
    top = max(cells.max() for cells in shares) or 1
    for ax, (title, table), cells in zip(row, titled.items(), shares, strict=True):
        image = ax.imshow(cells, vmin=0, vmax=top, cmap="Blues", aspect="auto")
        ax.set_title(label(title), **LITERAL)
        if isinstance(table, pd.DataFrame):
            style = {} if fit_side_by_side(ax, table.columns, _MOST_TICKS) else _SLANTED
            name_ticks(ax.xaxis, table.columns, _MOST_TICKS, **style)
            name_ticks(ax.yaxis, table.index, _MOST_TICKS)
            ax.set_xlabel(label(table.columns.name or ""), **LITERAL)
            if ax is row[0]:
                ax.set_ylabel(label(table.index.name or ""), **LITERAL)
            elif isinstance(next(iter(titled.values())), pd.DataFrame):
                ax.tick_params(labelleft=False)
        else:
            ax.locator_params(integer=True)
    row[0].figure.colorbar(image, ax=list(row), label="% of the table")
    return row


def _lined_up(tables: dict[Any, Any]) -> dict[Any, Any]:
    """Give every data frame the rows and columns of all."""
    frames = [table for table in tables.values() if isinstance(table, pd.DataFrame)]
    if not frames:
        return tables
    rows = frames[0].index.append([frame.index for frame in frames]).unique()
    columns = frames[0].columns.append([frame.columns for frame in frames]).unique()
    return {
        title: table.reindex(index=rows, columns=columns, fill_value=0)
        if isinstance(table, pd.DataFrame)
        else table
        for title, table in tables.items()
    }


def p_values(p: ArrayLike, *, bins: int = 20, ax: Axes | None = None) -> Axes:
    """A histogram of p-values of any shape, with the flat line that chance would give."""
    values, bins = floats(p, "p").ravel(), require_integer("bins", bins, 1)
    if not values.size:
        raise InputError("p is empty")
    require_values("p", values, (values >= 0) & (values <= 1), "it must be from 0 to 1")
    ax = one_axes(ax)
    ax.hist(values, bins, range=(0, 1), color=BLUE, edgecolor="white")
    ax.axhline(values.size / bins, color=GREY, linestyle="--", label="uniform")
    ax.set(xlabel="p-value", ylabel="Count", xlim=(0, 1))
    legend_above(ax)
    return ax


def pairs(
    real: ArrayLike,
    simulated: ArrayLike,
    *,
    columns: Sequence[Any] | None = None,
    max_points: int = 1_000,
    axes: Any = None,
) -> np.ndarray:
    """Each pair of columns: real rows below the diagonal, simulated rows above, histograms on it.

    The two are arrays (rows, columns) or data frames. `columns` picks up to 12; by default, all
    that hold numbers. A scatter shows at most `max_points` rows, and a histogram all of them.
    Returns the square array of axes.
    """
    first, second = _as_frame(real, "real"), _as_frame(simulated, "simulated")
    if not isinstance(real, pd.DataFrame) or not isinstance(simulated, pd.DataFrame):
        if first.shape[1] != second.shape[1]:
            raise InputError(f"real has {first.shape[1]} columns, but simulated {second.shape[1]}")
        labels = (second if isinstance(simulated, pd.DataFrame) else first).columns
        first, second = first.set_axis(labels, axis=1), second.set_axis(labels, axis=1)
    names = list(first.select_dtypes("number").columns if columns is None else columns)
    if not 0 < len(names) <= _MOST_COLUMNS:
        raise InputError(f"pairs shows 1 to {_MOST_COLUMNS} columns of numbers, not {len(names)}")
    if absent := [name for name in names if name not in first or name not in second]:
        raise InputError(f"real and simulated must both have the column {listing(absent)}")
    both = floats(first[names], "real"), floats(second[names], "simulated")
    limit = require_integer("max_points", max_points, 1)
    # Choose at random, since every k-th row could coincide with the way a table is sorted.
    shown = [x[np.random.default_rng(0).permutation(len(x))[:limit]] for x in both]
    edges = [np.histogram_bin_edges(x[np.isfinite(x)], 20) for x in np.concatenate(both).T]
    limits = [(x[0] - np.ptp(x) / 25, x[-1] + np.ptp(x) / 25) for x in edges]

    count, kinds = len(names), (("real", BLUE), ("simulated", RED))
    square = grid(axes, count, count, (1.2 + 1.8 * count,) * 2)
    for i, j in itertools.product(range(count), repeat=2):
        ax = square[i, j]
        if i == j:
            for rows, (kind, colour) in zip(both, kinds, strict=True):
                counts = np.histogram(rows[:, i], edges[i])[0]
                # One is filled, so that the other's outline cannot hide it.
                style: dict[str, Any] = {"fill": True, "alpha": 0.4} if kind == "real" else {}
                ax.stairs(
                    counts / max(counts.sum(), 1), edges[i], color=colour, label=kind, **style
                )
            ax.set_yticks([])
        else:
            rows, colour = (shown[1], RED) if i < j else (shown[0], BLUE)
            ax.plot(rows[:, j], rows[:, i], ".", color=colour, ms=3, alpha=0.5, mew=0)
            ax.set_ylim(limits[i])
        ax.set_xlim(limits[j])
        ax.tick_params(labelbottom=i == count - 1, labelleft=j == 0)
    for i, name in enumerate(names):
        square[-1, i].set_xlabel(label(name), **LITERAL)
        square[i, 0].set_ylabel(label(name), **LITERAL)
    square[0, 0].legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
    return square


def _as_frame(data: Any, name: str) -> pd.DataFrame:
    """Check that data has rows and columns, and return it as a data frame."""
    if not isinstance(data, pd.DataFrame):
        data = floats(data, name)
    if data.ndim != 2 or not len(data):
        raise InputError(f"{name} must have the shape (rows, columns), not {data.shape}")
    return pd.DataFrame(data)
