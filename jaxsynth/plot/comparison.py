"""Figures of a `Comparison`, and the page that holds them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.comparison.compare import Comparison
from jaxsynth.frames.files.labels import suggest
from jaxsynth.plot.canvas import BLUE, LITERAL, RED, label, legend_above, name_ticks, one_axes
from jaxsynth.plot.markup import document, heading, paragraph, picture, table

_MOST_BARS = 30
_MOST_FIGURES = 12
_WORST = 20


def distances(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """How far each pair of columns lies beyond chance, with the single columns on the diagonal."""
    _require_comparison(comparison)
    names = pd.Index(comparison.columns["column"])
    square = np.diag(_beyond_chance(comparison.columns))
    i, j = (names.get_indexer(comparison.pairs[side]) for side in ("column", "other"))
    square[i, j] = square[j, i] = _beyond_chance(comparison.pairs)
    ax = one_axes(ax, (7, 6))
    image = ax.imshow(square, vmin=0, vmax=max(square.max(), 0.05), cmap="Oranges")
    name_ticks(ax.xaxis, names, rotation=90)
    name_ticks(ax.yaxis, names)
    ax.figure.colorbar(image, ax=ax, label="Distance beyond chance")
    return ax


def shares(comparison: Comparison, column: str, *, ax: Axes | None = None) -> Axes:
    """One column's real and simulated shares, in up to 30 of its largest classes."""
    _require_comparison(comparison)
    rows = comparison.shares[comparison.shares["column"] == column]
    if not len(rows):
        names = list(comparison.columns["column"])
        raise InputError(f"no column {column!r} was compared. {suggest(str(column), names)}")
    rows = rows.loc[(rows["real"] + rows["simulated"]).nlargest(_MOST_BARS).index].sort_index()
    ax, rank = one_axes(ax, (6, 1.2 + 0.26 * len(rows))), np.arange(len(rows))
    for side, offset, colour in ("real", -0.2, BLUE), ("simulated", 0.2, RED):
        ax.barh(rank + offset, 100 * rows[side], 0.4, color=colour, label=side)
    name_ticks(ax.yaxis, rows["value"])
    ax.set_xlabel(f"{label(column)}, % of rows", **LITERAL)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    legend_above(ax)
    return ax


def comparison_page(comparison: Comparison) -> str:
    """Return the HTML page of `jaxsynth compare`."""
    return document("Real and simulated", _sections(comparison))


def _sections(comparison: Comparison) -> Iterator[str]:
    real, simulated, *held_out = comparison._inputs
    yield paragraph(f"Against {real}, in {simulated}, {comparison._summary()}")
    yield paragraph("This page shows small counts of the real table. Keep it with that.", "warning")
    yield heading("Distances")
    yield paragraph(
        "A distance is the share of rows that would have to change class. Chance is what it would "
        "be between two samples of one population. Numbers with many values are cut into tenths."
    )
    side = min(3 + 0.25 * len(comparison.columns), 10)
    yield picture(
        "The distance of each pair of columns",
        (side + 1.2, side),
        lambda figure: distances(comparison, ax=figure.subplots()),
    )
    yield table(["Column", "Distance", "Chance"], _worst_first(comparison.columns), _WORST)
    if len(comparison.pairs):
        yield table(
            ["Column", "With", "Distance", "Chance"], _worst_first(comparison.pairs), _WORST
        )
    yield heading("Impossible pairs")
    yield paragraph(
        f"{comparison.impossible_share:.2%} of the simulated rows have a pair of values that no "
        "real row has, although ten would if the columns were independent."
    )
    if len(comparison.impossible):
        rows = list(comparison.impossible.itertuples(index=False))
        yield table(["Column", "Value", "With", "Value", "Rows"], rows, _WORST)
    yield heading("Rules")
    yield paragraph(
        f"{comparison.breach_share:.2%} of the simulated rows break a rule that every real row "
        "keeps."
    )
    if len(comparison.breaches):
        rows = list(comparison.breaches.itertuples(index=False))
        yield table(["Column", "Rule", "Rows that break it"], rows, _WORST)
    yield heading("Copied rows")
    yield paragraph(
        f"{comparison.copied_share:.2%} of the simulated rows equal a real one in every column. "
        f"New people would do so about {comparison.twin_share:.2%} of the time, which is how often "
        "real rows equal each other."
    )
    if held_out:
        yield heading("Who was in the real table")
        yield paragraph(
            f"The membership AUC is {comparison.membership_auc:.3f}. It is how often a row of "
            f"{real} lies nearer to a simulated row than a row of {held_out[0]} does. If nearness "
            f"told nothing, it would be within {comparison.membership_margin:.3f} of 0.5, 19 times "
            "in 20. A copy of the table gives up to 1. This is an average for one way of guessing, "
            "so a few unusual records may be exposed even at 0.5."
        )
    yield heading("The columns that differ most")
    for name, *_ in _worst_first(comparison.columns)[:_MOST_FIGURES]:
        yield _shares_picture(comparison, name)


def _shares_picture(comparison: Comparison, name: str) -> str:
    bars = min(int((comparison.shares["column"] == name).sum()), _MOST_BARS)
    return picture(
        f"The shares of {name}",
        (4.3, 1.1 + 0.24 * bars),
        lambda figure: shares(comparison, name, ax=figure.subplots()),
    )


def _beyond_chance(rows: pd.DataFrame) -> np.ndarray:
    return np.asarray(np.maximum((rows["distance"] - rows["chance"]).to_numpy(float), 0))


def _worst_first(rows: pd.DataFrame) -> list[Any]:
    """List the rows by how far their distance lies beyond chance, the furthest first."""
    order = np.argsort((rows["chance"] - rows["distance"]).to_numpy(), kind="stable")
    return list(rows.iloc[order].itertuples(index=False))


def _require_comparison(comparison: Any) -> None:
    if not isinstance(comparison, Comparison):
        raise InputError(
            f"comparison must come from compare(), not be a {type(comparison).__name__}"
        )
