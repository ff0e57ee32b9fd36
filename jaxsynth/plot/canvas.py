"""What the figures share: axes, colours, checks of input, and the safe display of users' text."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from jaxsynth._backend.arrays import resolve, to_numpy
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.labels import listing

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREY = "#0072b2", "#d55e00", "#777777"

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keywords for drawing a user's text, lest matplotlib read "$10 to $20" as a formula."""

_LONGEST = 32


def label(value: object) -> str:
    """Write a value as one short line of printable characters."""
    text = "".join(c if c.isprintable() else " " for c in str(value))
    half = _LONGEST // 2
    return text if len(text) <= _LONGEST else f"{text[:half]}…{text[1 - half :]}"


def name_ticks(axis: Axis, names: Iterable[object], most: int = 40, **style: Any) -> None:
    """Label the positions 0, 1, 2, ... with `names`, skipping evenly to show at most `most`."""
    names = list(names)
    step = max(math.ceil(len(names) / most), 1)
    axis.set_ticks(range(0, len(names), step), [*map(label, names[::step])], **LITERAL, **style)


def fit_side_by_side(ax: Axes, names: Iterable[object], most: int) -> bool:
    """Whether the labels of `name_ticks` have room along the x axis without being slanted."""
    texts = [label(name) for name in names]
    font = ax.xaxis.get_major_ticks(1)[0].label1.get_fontproperties()
    # Estimate the width, since measuring would need every glyph. An East Asian one is a full em.
    ems = max(sum(0.55 if ord(c) < 0x1100 else 1 for c in text) for text in texts) + 0.3
    points = 72 * ax.bbox.width / ax.figure.dpi
    return bool(ems * font.get_size_in_points() * min(len(texts), most) <= points)


def legend_above(ax: Axes) -> None:
    """Put the legend over the top edge of the axes, and under any title that is added later."""
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        borderaxespad=0.1,
        handlelength=1.2,
        columnspacing=1,
    )
    inches = 1.8 * FontProperties(size=rcParams["legend.fontsize"]).get_size_in_points() / 72
    of_axes: Any = ax.transAxes
    upward = ax.figure.dpi_scale_trans + ScaledTranslation(0, 1, of_axes)
    # matplotlib moves a title clear of an inset but not of a legend, so add an empty inset.
    band = blended_transform_factory(ax.transAxes, upward)
    ax.inset_axes((0, 0, 1, inches), transform=band).set_axis_off()


def one_axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    return cast(Axes, grid(ax, 1, 1, size)[0, 0])


def grid(axes: Any, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """Return the caller's axes as (rows, columns), or those of a new figure."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]
    array = np.asarray(axes, dtype=object)
    if array.size != rows * columns:
        raise InputError(f"this figure needs {rows} × {columns} axes, not {array.size}")
    return array.reshape(rows, columns)


def floats(values: Any, name: str) -> np.ndarray:
    """Convert an array of any backend, or a table of numbers, to NumPy floats."""
    if isinstance(values, pd.DataFrame | pd.Series):
        try:
            return np.asarray(values.to_numpy(float, na_value=np.nan))
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold only numbers") from None
    return np.asarray(to_numpy(resolve(values).floats(values, name)), float)


def with_columns(table: Any, name: str, columns: Sequence[str]) -> pd.DataFrame:
    """Check that `table` is a data frame with rows and with these columns, and return it."""
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise InputError(f"{name} must be a data frame with the columns {listing(columns)}")
    if not len(table):
        raise InputError(f"{name} has no rows")
    return table
