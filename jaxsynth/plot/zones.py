"""Figures of a population's zones: how well they fit, and what is estimated for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsynth._backend.calls.checks import require_integer
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.populations.estimates import ROUGH
from jaxsynth.plot.canvas import (
    BLUE,
    GREY,
    RED,
    floats,
    legend_above,
    name_ticks,
    one_axes,
    with_columns,
)

NAMED_ZONES = 40
_MOST_VECTOR_MARKS = 1_000


def target_vs_achieved(fit: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each control's achieved total against its target, with misses of 1 or more marked.

    `fit` is the `.fit` of a `Population` or an `AlignedTable`. The axes turn logarithmic where the
    targets differ widely in size. Points that would cover each other are drawn once. Where targets
    have margins of error, the misses are those that are not `met`.
    """
    fit = with_columns(fit, "fit", ["target", "achieved"])
    fit = distinct_points(fit)
    points, missed = fit[["target", "achieved"]].to_numpy(), _missed(fit)
    ax = one_axes(ax, (5, 5))
    many = len(points) > _MOST_VECTOR_MARKS
    for chosen, name, mark, colour in (
        (~missed, "met", ".", BLUE),
        (missed, "not met" if "met" in fit else "off by 1 or more", "x", RED),
    ):
        if chosen.any():
            size = 3 if many else 6
            ax.plot(*points[chosen].T, mark, color=colour, label=name, ms=size, rasterized=many)
    sizes = np.abs(points[points != 0])
    if sizes.size and sizes.max() > 200 * max(sizes.min(), 1):
        ax.set_xscale("symlog", linthresh=1, linscale=0.4)
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
    ends = [points.min(initial=0), points.max(initial=1)]
    ax.plot(ends, ends, color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlabel="Target", ylabel="Achieved", aspect="equal")
    if len(points):
        legend_above(ax)
    return ax


def distinct_points(fit: pd.DataFrame) -> pd.DataFrame:
    """Thin the finite (target, achieved) points to those that can be told apart in a figure.

    One is kept in each cell of a grid about 1% wide. Controls that are met and those that are
    missed are thinned separately, so that no miss is hidden.
    """
    points = floats(fit[["target", "achieved"]], "fit")
    finite = np.isfinite(points).all(axis=1)
    kept = pd.DataFrame(points[finite], columns=["target", "achieved"])
    if "met" in fit:
        kept["met"] = fit["met"].to_numpy(bool)[finite]
    cells = np.rint(100 * np.arcsinh(points[finite])).astype(np.int64)
    codes = (cells[:, 0] * 2**20 + cells[:, 1]) * 2 + _missed(kept)
    return kept[~pd.Index(codes).duplicated()]


def _missed(fit: pd.DataFrame) -> np.ndarray:
    """Mark the controls that are not `met` or, without that column, are off by 1 or more."""
    return np.asarray(~fit["met"] if "met" in fit else (fit["achieved"] - fit["target"]).abs() >= 1)


def error_by_zone(fit: pd.DataFrame, *, worst: int = 20, ax: Axes | None = None) -> Axes:
    """A bar for each of the `worst` zones: Σ|achieved − target|, averaged over the members.

    `fit` is `Population.fit`, or any table with `zone` and `error`.
    """
    fit = with_columns(fit, "fit", ["zone", "error"])
    places = [fit[name] for name in ("level", "zone") if name in fit]
    errors = fit["error"].abs().groupby(places, sort=False).sum()
    errors /= fit["member"].nunique() if "member" in fit else 1
    shown = errors.nlargest(require_integer("worst", worst, 1))
    names = shown.index.get_level_values("zone")
    if "level" in fit and fit["level"].nunique() > 1:
        names = [f"{level} {zone}" for level, zone in shown.index]
    ax = one_axes(ax, (6, min(1.2 + 0.22 * len(shown), 10)))
    ax.barh(range(len(shown)), shown.to_numpy(), color=RED)
    name_ticks(ax.yaxis, names)
    ax.set(xlabel="Total absolute error", ylim=(len(shown) - 0.5, -0.5))
    ax.set_xlim(0, None if shown.any() else 1)
    if not shown.any():
        ax.text(0.5, 0.5, "No zone has an error", ha="center", transform=ax.transAxes)
    return ax


def intervals(
    estimate: pd.DataFrame,
    *,
    truth: Mapping[Any, float] | pd.Series | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each zone's estimate and its interval, with the zones in order of the estimate.

    `estimate` comes from `Population.estimate`; of a column of labels, give the rows of one
    `category`. `truth` maps zones to values to mark. Zones are named if there are at most 40.
    """
    estimate = with_columns(estimate, "estimate", ["mean", "lower", "upper"])
    if "category" in estimate and estimate["category"].nunique() > 1:
        raise InputError(
            f"estimate has the categories {listing(list(estimate['category'].unique()))}; "
            "give the rows of one"
        )
    name = "rough guide" if estimate.attrs.get("interval") == ROUGH else "interval"
    estimate = estimate.dropna(subset="mean").sort_values("mean", kind="stable")
    first = estimate.columns[0]
    zones = estimate.index if first in ("mean", "lower", "upper") else pd.Index(estimate[first])
    mean, lower, upper = floats(estimate[["mean", "lower", "upper"]], "estimate").T
    known = None if truth is None else floats(pd.Series(truth).reindex(zones), "truth")
    if known is not None and np.isnan(known).all():
        raise InputError(f"truth has none of the zones, which are {listing(list(zones))}")

    rank, named = np.arange(len(zones)), len(zones) <= NAMED_ZONES
    ax = one_axes(ax, (6, 1.8 + 0.22 * len(zones) if named else 4.5))
    style: dict[str, Any] = {"rasterized": len(zones) > _MOST_VECTOR_MARKS}
    ax.hlines(rank, lower, upper, color="#9cc7e0", lw=3 if named else 1, label=name, **style)
    ax.plot(mean, rank, "o", color=BLUE, ms=5 if named else 2, label="estimate", **style)
    if known is not None:
        ax.plot(known, rank, "x", color=RED, ms=6 if named else 3, label="truth", **style)
    if named:
        name_ticks(ax.yaxis, zones)
    else:
        ax.set_ylabel("Zones, in order of the estimate")
    legend_above(ax)
    return ax


def validation(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """For each table of `Population.validate`, its error beside the baseline's and chance's."""
    table = with_columns(table, "table", ["table", "error", "baseline", "chance"])
    error, baseline, chance = 100 * floats(table[["error", "baseline", "chance"]], "table").T
    rank = np.arange(len(table))
    ax = one_axes(ax, (7, min(1.5 + 0.4 * len(table), 12)))
    ax.barh(rank - 0.2, baseline, 0.4, color="#cccccc", label="every zone alike")
    ax.barh(rank + 0.2, error, 0.4, color=BLUE, label="from the other tables")
    ax.vlines(chance, rank - 0.4, rank + 0.4, color=RED, label="chance alone")
    name_ticks(ax.yaxis, table["table"])
    ax.set(xlabel="Absolute error, as a percentage of the total", ylim=(len(table) - 0.5, -0.5))
    legend_above(ax)
    return ax
