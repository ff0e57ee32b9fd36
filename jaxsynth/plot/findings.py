"""The report's sections on estimates, and on the tables that were left out in turn."""

from collections.abc import Iterator, Mapping

import pandas as pd

from jaxsynth.frames.populations.estimates import ROUGH
from jaxsynth.plot import zones
from jaxsynth.plot.canvas import LITERAL, label, with_columns
from jaxsynth.plot.markup import heading, paragraph, picture, table

_MOST_FIGURES = 6
"""At most this many of a column's categories are drawn, the commonest first."""
_MOST_ROWS = 40
_MEANINGS = {
    "truth": "Each interval is for the zone's true value.",
    ROUGH: "These intervals are a rough guide. The sample does not say in which zone its people "
    "live, so how much zones differ is guessed from the control tables.",
    "members": "These intervals show only how the members differ. They often miss the truth.",
}


def estimate_sections(estimates: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    for name, estimate in estimates.items():
        estimate = with_columns(estimate, f"the estimate of {name}", ["mean", "lower", "upper"])
        yield heading(f"Estimates of {name}")
        if (kind := estimate.attrs.get("interval")) in _MEANINGS:
            yield paragraph(_MEANINGS[kind], "note" if kind == "truth" else "warning")
        if "category" in estimate:
            sizes = estimate.groupby("category", sort=False)["mean"].sum()
            for category in sizes.nlargest(_MOST_FIGURES).index:
                yield from _figure(
                    f"{name}: {category}", estimate[estimate["category"] == category]
                )
        else:
            yield from _figure(name, estimate)
        labels = [column for column in estimate if column not in ("mean", "lower", "upper")]
        shown = estimate.astype(dict.fromkeys(labels, str))
        yield table(list(estimate.columns), list(shown.itertuples(index=False)), _MOST_ROWS)


def validation_section(validation: pd.DataFrame | None) -> Iterator[str]:
    if validation is None:
        return
    figures = ["error", "baseline", "chance"]
    validation = with_columns(validation, "validation", ["level", "table", *figures])
    yield heading("Each table, predicted by the others")
    yield paragraph(
        "Each control table was left out of the fit in turn. An error near that of chance means "
        "that the other tables reveal how zones differ in it. One near the baseline, which takes "
        "every zone to be like the whole, means that they do not. Expect the same of a like trait "
        "that no table counts."
    )
    yield picture(
        "The error of each table that was left out",
        (7, min(1.3 + 0.4 * len(validation), 12)),
        lambda figure: zones.validation(validation, ax=figure.subplots()),
    )
    shown = validation[["level", "table"]].join((100 * validation[figures]).round(1))
    header = ["Level", "Table", "Error, %", "Baseline, %", "Chance, %"]
    yield table(header, list(shown.itertuples(index=False)))


def _figure(title: str, rows: pd.DataFrame) -> Iterator[str]:
    if count := int(rows["mean"].notna().sum()):
        yield picture(
            f"{title}, by zone",
            (7, 1.4 + 0.22 * count if count <= zones.NAMED_ZONES else 4),
            lambda f: zones.intervals(rows, ax=f.subplots()).set_xlabel(label(title), **LITERAL),
        )
