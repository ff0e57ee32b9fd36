"""The figure of Sobol's indices."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsynth._backend.errors import InputError
from jaxsynth.ensembles.sobol_indices import SobolIndices
from jaxsynth.frames.files.labels import listing
from jaxsynth.plot.canvas import (
    BLUE,
    GREY,
    LITERAL,
    fit_side_by_side,
    label,
    legend_above,
    name_ticks,
    one_axes,
    with_columns,
)

_COLUMNS = ["output", "input", "first_order", "total_order"]
# From Okabe and Ito's palette.
_COLOURS = BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"
_MOST_OUTPUTS, _MOST_TICKS = 500, 25


def sobol_indices(
    indices: SobolIndices | pd.DataFrame, output: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot how much of an output's variance is due to each input.

    `indices` is the result of `jaxsynth.sobol_indices`, or some rows of its `to_frame()`. `output`
    picks one of its outputs, or a whole array of them by the name before the brackets.

    For one output, each input gets bars for its first-order and total indices, with intervals. For
    several, each output gets a stack of total indices. A stack is taller than 1 where inputs
    interact, because an interaction counts toward the total index of every input in it.
    """
    frame = indices.to_frame() if isinstance(indices, SobolIndices) else indices
    frame = with_columns(frame, "indices", _COLUMNS)
    if output is not None:
        arrays = frame["output"].str.replace(r"\[[\d, ]+\]$", "", regex=True)
        if not (chosen := (frame["output"] == output) | (arrays == output)).any():
            raise InputError(
                f"there is no output {output!r}, only {listing(list(arrays.unique()))}"
            )
        frame = frame[chosen]
    if (count := frame["output"].nunique()) > _MOST_OUTPUTS:
        raise InputError(
            f"a figure shows at most {_MOST_OUTPUTS} outputs, not {count:,}. Name an output, or "
            "give some rows of to_frame()"
        )
    return _bars(frame, ax) if count == 1 else _stacks(frame, ax)


def _bars(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw both indices of each input for one output, with their intervals."""
    frame = frame.sort_values("total_order", ascending=False, kind="stable")
    rank = np.arange(len(frame))
    ax = one_axes(ax, (6, min(1.5 + 0.45 * len(frame), 12)))
    orders = ("first_order", -0.2, BLUE, "alone"), ("total_order", 0.2, "#9cc7e0", "in all")
    for order, offset, colour, meaning in orders:
        name = f"{meaning} ({order.replace('_', ' ')})"
        ax.barh(rank + offset, frame[order], 0.4, color=colour, label=name)
        if f"{order}_lower" in frame:
            ax.hlines(
                rank + offset, frame[f"{order}_lower"], frame[f"{order}_upper"], "black", lw=1
            )
    name_ticks(ax.yaxis, frame["input"])
    ax.set_xlabel(f"Share of the variance of {label(frame['output'].iloc[0])}", **LITERAL)
    ax.set_ylim(len(frame) - 0.5, -0.5)
    legend_above(ax)
    return ax


def _stacks(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw a stack of total indices for each of several outputs."""
    # Total indices are drawn because their estimates are far less noisy than the first-order ones.
    shares = frame.pivot_table("total_order", "output", "input", sort=False, fill_value=0)
    if shares.shape[1] > len(_COLOURS):
        least = shares.sum().nsmallest(shares.shape[1] - len(_COLOURS) + 1).index
        shares = shares.drop(columns=least).assign(**{"other inputs": shares[least].sum(axis=1)})

    ax = one_axes(ax, (7, 4))
    places, below = np.arange(len(shares)), np.zeros(len(shares))
    for (_, share), colour in zip(shares.items(), _COLOURS, strict=False):
        ax.bar(places, share, 0.85, below, color=colour)
        below = below + share.to_numpy()
    ax.axhline(1, color=GREY, lw=0.8)
    horizontal = fit_side_by_side(ax, shares.index, _MOST_TICKS)
    name_ticks(ax.xaxis, shares.index, _MOST_TICKS, rotation=0 if horizontal else 90)
    ax.set_ylabel("Share of the variance (total order)")
    # The legend reads from the top down, as the stacks do.
    names = [label(name) for name in shares]
    legend = ax.legend(ax.containers[::-1], names[::-1], bbox_to_anchor=(1, 1), loc="upper left")
    legend.set_frame_on(False)
    for text in legend.get_texts():
        text.set(**LITERAL)
    return ax
