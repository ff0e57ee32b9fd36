"""One self-contained HTML page about a run."""

import itertools
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.comparison.compare import Comparison
from jaxsynth.frames.output.folder import Results
from jaxsynth.frames.populations.estimates import ROUGH
from jaxsynth.frames.populations.population import Population
from jaxsynth.frames.populations.provenance import synthesis_record
from jaxsynth.frames.populations.run import Run
from jaxsynth.plot.canvas import LITERAL, label, with_columns
from jaxsynth.plot.comparison import comparison_page
from jaxsynth.plot.distributions import joint_tables
from jaxsynth.plot.markup import document, heading, paragraph, picture, table
from jaxsynth.plot.report_data import ReportData, first_joint
from jaxsynth.plot.zones import NAMED_ZONES, error_by_zone, intervals, target_vs_achieved
from jaxsynth.plot.zones import validation as plot_validation

_MOST_FIGURES = 6
"""At most this many of a column's categories are drawn, the commonest first."""
_MOST_ROWS = 40
_MEANINGS = {
    "truth": "Each interval is for the zone's true value.",
    ROUGH: "These intervals are a rough guide. The sample does not say in which zone its people "
    "live, so how much zones differ is guessed from the control tables.",
    "members": "These intervals show only how the members differ. They often miss the truth.",
}


def report(
    population: Population | Comparison,
    path: str | os.PathLike[str],
    *,
    force: bool = False,
    estimates: Mapping[str, pd.DataFrame] | None = None,
    validation: pd.DataFrame | None = None,
) -> None:
    """Write the page that `jaxsynth synthesize --report` writes. Only `force` replaces a file.

    `estimates` maps titles to results of `Population.estimate`, and `validation` is the result of
    `Population.validate`. Given a `Comparison`, it writes the page of `jaxsynth compare`.
    """
    if isinstance(population, Comparison):
        results = Results.one_file(path, force, population._inputs)
        with results.staged() as scratch:
            (scratch / results.names[0]).write_bytes(comparison_page(population).encode())
        return
    if not isinstance(population, Population):
        raise InputError(f"report takes a Population, not a {type(population).__name__}")
    if not isinstance(estimates, Mapping | None):
        raise InputError("estimates must map titles to tables, as in {'income': table}")
    run = population._run
    results = Results.one_file(path, force, [each.name for each in run.study.inputs])
    with results.staged() as scratch:
        text = page(run, synthesis_record(run.study, run.members, {}), estimates, validation)
        (scratch / results.names[0]).write_bytes(text.encode())


def page(
    run: Run,
    record: dict[str, Any],
    estimates: Mapping[str, pd.DataFrame] | None = None,
    validation: pd.DataFrame | None = None,
) -> str:
    """Return the report's HTML, which depends only on the run and the libraries' versions.

    `record` is the run's `synthesis_record`, which lists its inputs, options and versions.
    """
    findings = [*_estimate_sections(estimates or {}), *_validation_section(validation)]
    return document("Synthesis report", _sections(run, record, findings))


def _sections(run: Run, record: dict[str, Any], findings: list[str]) -> Iterator[str]:
    """Yield the report's parts in order. `findings` is the HTML of the estimates and validation."""
    assessment, data = run.assessment, ReportData.of(run)
    yield paragraph(assessment.summary(), "met" if assessment.exact else "warning")
    for message in run.warnings():
        yield paragraph(message, "warning")
    yield from _fit_sections(data, run.study.design.uncertain)
    yield from findings

    yield heading("The sample" if run.study.options.has_sample else "The population")
    if run.study.options.has_sample and data.copies.any():
        copies = data.copies
        yield paragraph(
            f"{np.count_nonzero(copies):,} of the {len(copies):,} records are used. The most used "
            f"stands for {number(round(copies.max(), 1))}, against a mean of "
            f"{number(round(copies.mean(), 1))}. Over all zones, the effective sample size "
            f"(Kish's) is {copies.sum() ** 2 / (copies**2).sum():,.0f}."
        )
    if tables := first_joint(run, data.copies):
        yield picture(
            "Two columns crossed, over all zones",
            (2 + 3 * len(tables), 4),
            lambda figure: joint_tables(tables, axes=figure.subplots(1, len(tables))),
        )

    if not run.study.options.weights_only:
        yield heading("Members")
        yield table(["Members", "Size", "Total absolute error"], _members(run))

    yield heading("How it was made")
    inputs = [(each["name"], each["rows"], each["sha256"]) for each in record["inputs"]]
    yield table(["Input", "Rows", "SHA-256"], inputs)
    if settled := [[each.message] for each in run.study.assumptions if not each.doubtful]:
        yield table(["Assumed in reading them, beside the warnings above"], settled, len(settled))
    options = [(name, str(x)) for name, x in record["options"].items() if x is not None]
    yield table(["Option", "Value"], options)
    yield paragraph(", ".join(f"{name} {x}" for name, x in record["versions"].items()))


def _members(run: Run) -> list[tuple[str, float, float]]:
    """List each member's size and error. Consecutive members that are alike share a line."""

    def figures(member: int) -> tuple[float, float]:
        return run.assessment.sizes[member], round(run.assessment.errors[member], 3)

    rows = []
    for alike, members in itertools.groupby(run.members, figures):
        first, *others = members
        rows.append((f"{first} to {others[-1]}" if others else str(first), *alike))
    return rows


def _fit_sections(data: ReportData, uncertain: bool) -> Iterator[str]:
    """Show how well the controls are met: all together, by zone and by control.

    `uncertain` says whether the targets have margins of error.
    """
    yield heading("Target against achieved")
    met = "within its margin of error of the line" if uncertain else "on the line"
    yield paragraph(f"Each control in each zone and member. One that is met lies {met}.")
    yield picture(
        "Achieved totals against their targets",
        (5, 4.6),
        lambda figure: target_vs_achieved(data.points, ax=figure.subplots()),
    )
    worst = data.zones[data.zones["error"] >= 1e-3]
    if len(worst):
        yield heading("The zones with most error")
        what = "What lies beyond the margins of error, added" if uncertain else "Added"
        yield paragraph(f"{what} up over a zone's controls, and averaged over the members.")
        yield picture(
            "The total absolute error of the worst zones",
            (7, 1 + 0.24 * len(worst)),
            lambda figure: error_by_zone(worst, ax=figure.subplots()),
        )
    yield heading("Controls")
    yield paragraph("Added up over the zones and averaged over the members, the worst first.")
    worst_first = (["missed"] if uncertain else []) + ["error"]
    controls = data.controls.round({"error": 3})
    missed = "Zones beyond the margin of error" if uncertain else "Zones off by 1 or more"
    controls = controls.sort_values(worst_first, ascending=False, kind="stable")
    header = ["Level", "Control", "Target", "Absolute error", "Largest miss", missed]
    yield table(header, list(controls.itertuples(index=False)))


def _estimate_sections(estimates: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """Show each estimate as figures and a table, and say what its intervals mean."""
    for name, estimate in estimates.items():
        estimate = with_columns(estimate, f"the estimate of {name}", ["mean", "lower", "upper"])
        yield heading(f"Estimates of {name}")
        if (kind := estimate.attrs.get("interval")) in _MEANINGS:
            yield paragraph(_MEANINGS[kind], "note" if kind == "truth" else "warning")
        if "category" in estimate:
            sizes = estimate.groupby("category", sort=False)["mean"].sum()
            for category in sizes.nlargest(_MOST_FIGURES).index:
                yield from _estimate_figure(
                    f"{name}: {category}", estimate[estimate["category"] == category]
                )
        else:
            yield from _estimate_figure(name, estimate)
        labels = [column for column in estimate if column not in ("mean", "lower", "upper")]
        shown = estimate.astype(dict.fromkeys(labels, str))
        yield table(list(estimate.columns), list(shown.itertuples(index=False)), _MOST_ROWS)


def _validation_section(validation: pd.DataFrame | None) -> Iterator[str]:
    """Show how well the other tables predict each one that is left out."""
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
        lambda figure: plot_validation(validation, ax=figure.subplots()),
    )
    shown = validation[["level", "table"]].join((100 * validation[figures]).round(1))
    header = ["Level", "Table", "Error, %", "Baseline, %", "Chance, %"]
    yield table(header, list(shown.itertuples(index=False)))


def _estimate_figure(title: str, rows: pd.DataFrame) -> Iterator[str]:
    """Draw the zones' intervals, unless no zone has an estimate."""
    if count := int(rows["mean"].notna().sum()):
        yield picture(
            f"{title}, by zone",
            (7, 1.4 + 0.22 * count if count <= NAMED_ZONES else 4),
            lambda f: intervals(rows, ax=f.subplots()).set_xlabel(label(title), **LITERAL),
        )
