"""Alignment of a table of individuals to a table of targets."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.calls.checks import number, require_choice
from jaxsynth._backend.errors import ConvergenceWarning, InputError, Status, warn
from jaxsynth._choices import DRAWS, FORMATS
from jaxsynth.alignment.logit_scale import apply_shifts, logit_scale, logit_scale_binary
from jaxsynth.alignment.reach import describe_reach
from jaxsynth.frames.alignment.columns import Columns, find_columns, read_probabilities
from jaxsynth.frames.alignment.groups import (
    Groups,
    find_groups,
    read_shifts,
    read_targets,
    shifts_table,
)
from jaxsynth.frames.alignment.outcomes import (
    DRAWN,
    describe_draw,
    drawn_columns,
    read_draw,
    with_outcomes,
)
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubts, recorded, require_settled
from jaxsynth.frames.files.compatibility import for_caller
from jaxsynth.frames.files.labels import as_names, listing, several
from jaxsynth.frames.files.numerals import number_or_path
from jaxsynth.frames.files.read_table import Dialect, Source, load
from jaxsynth.frames.files.table import Table, require_known
from jaxsynth.frames.output import tables as output
from jaxsynth.frames.output.folder import Results
from jaxsynth.frames.output.locks import claimed
from jaxsynth.frames.output.records import run_record, write_json

_TABLES = "aligned", "shifts", "fit"
_FIGURES = ("before", "target", "achieved", "error")


@dataclass(frozen=True, eq=False, repr=False)
class AlignedTable:
    """What `align` returns.

    Attributes
    ----------
    table
        The individuals, with aligned probabilities, under the index of a pandas input. A draw adds
        `outcome`; with several members the rows are repeated for each, under `member`.
    shifts
        The `by` columns and each outcome's shift, to give to a later run.
    fit
        The `by` columns, `outcome`, and its expected count `before`, its `target`, what was
        `achieved`, and the `error`. A draw adds the count that was `drawn`. With several members
        that is their mean, and `drawn_min` and `drawn_max` are their range.
    """

    table: pd.DataFrame
    shifts: pd.DataFrame
    fit: pd.DataFrame
    _run: dict[str, Any]
    _summary: str
    _reading: str

    def __repr__(self) -> str:
        return "AlignedTable: " + self._summary

    @property
    def converged(self) -> bool:
        """Whether every target is met. Shifts that were given have none to miss."""
        return bool(self._run["all_met"])

    def write(
        self,
        directory: str | os.PathLike[str],
        format: str = "csv",
        *,
        force: bool = False,
        escape_formulas: bool = True,
    ) -> None:
        """Write `aligned`, `shifts`, `fit` and `run.json`; over earlier ones only with `force`."""
        require_choice("format", format, FORMATS)
        inputs = [source["name"] for source in self._run["inputs"]]
        results = alignment_results(directory, format, force, inputs)
        with claimed(results.directory), results.staged() as scratch:
            *names, record = results.names
            for name, frame in zip(names, (self.table, self.shifts, self.fit), strict=True):
                output.write_table(scratch / name, frame, escape_formulas)
            write_json(scratch / record, self._run | {"files": sorted(names)})


def alignment_results(
    directory: str | os.PathLike[str], format: str, force: bool, inputs: Sequence[str | None]
) -> Results:
    """Describe the files that an alignment writes, so that they can be checked beforehand."""
    names = [*(f"{name}.{format}" for name in _TABLES), "run.json"]
    return Results(Path(directory).expanduser(), names, force, inputs, {"command": "align"})


def align(
    table: Source,
    targets: Source | Mapping[str, float] | float | None = None,
    *,
    columns: str | Sequence[str],
    by: str | Sequence[str] | None = None,
    weight: str | None = None,
    shares: bool | None = None,
    shifts: Source | None = None,
    draw: bool = False,
    method: str = "pivotal",
    members: int = 1,
    seed: int = 0,
    rename: Mapping[str, str] | None = None,
    strict: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    id: str | None = None,
    scores: str | Sequence[str] | None = None,
    free: str | Sequence[str] | None = None,
    accept: str | Sequence[str] | None = None,
) -> AlignedTable:
    """Align the probabilities in a table of individuals by logit scaling, group by group.

    Parameters
    ----------
    table
        A row for each individual: a path or a data frame.
    targets
        A row for each group, with the `by` columns and a column for each of `columns`. Without
        `by`, a mapping from column to target will do, or a number for a binary event.
    columns
        The probabilities of all the outcomes, or one column with those of a binary event.
    by
        The columns whose labels make the groups.
    weight
        The column of weights.
    shares
        Whether the targets are shares of each group's total. By default the numbers decide.
    shifts
        In place of `targets`: the `shifts` of an earlier run, to apply as they are.
    draw
        Also draw an `outcome` for each row. In each group, the number of rows with an outcome is
        the sum of their aligned probabilities, rounded up or down at random if it is not whole.
        With `weight`, each weighted count is met to within the group's largest weight.
    method, members, seed
        How to draw (see `draw_outcomes`), how many times, and from which seed.
    rename
        Maps column names to their common name, in whichever table holds them.
    strict
        Raise `ConvergenceError`, rather than warn, if a target is missed or the reading is in
        doubt.
    encoding, delimiter, decimal
        As in `read_table`.
    id
        A column with a different label in each row. A person's random numbers then follow the seed,
        the member and that label alone. To compare two runs, also pass `method="sort"`.
    scores
        A column of numbers for each of `columns`. The draw goes by the highest, and not by chance.
    free
        Those of `columns` that have no target. They share what the others leave.
    accept
        As in `synthesize`.

    Raises
    ------
    InputError
        If a table, label or number cannot be used. The message names its place.

    Examples
    --------
    >>> people = pd.DataFrame({"dies": [0.2, 0.4]})
    >>> align(people, 0.85, columns="dies", shares=False).table.round(4)
         dies
    0  0.3077
    1  0.5423
    """
    if (targets is None) == (shifts is None):
        raise InputError("give either targets, or the shifts of an earlier run (--shifts)")
    require_choice("method", method, DRAWS)
    members, seed = limits.require_ensemble(members, seed)
    asked = Columns(as_names(columns), as_names(by), weight, id, as_names(scores), as_names(free))
    if not draw and (members > 1 or method != "pivotal"):
        raise InputError("members and method are about drawing outcomes; add draw (--draw)")
    if not draw and (id is not None or asked.scores):
        raise InputError("id and scores are about drawing outcomes; add draw (--draw)")
    dialect = Dialect(encoding, delimiter, decimal)
    if isinstance(targets, str) and not os.path.isfile(targets):
        value = number_or_path("targets", targets.removesuffix("%"))
        if isinstance(value, float) and targets.endswith("%"):
            targets, shares = value / 100, True
        elif isinstance(value, float):
            targets = value

    with recorded(accept, quiet=strict) as assumptions:
        inputs = [load(table, "the table", dialect)]
        people, names = find_columns(inputs[0].renamed(rename or {}), asked)
        columns, by = names.outcomes, names.by
        _require_unused_names(people, by, draw, members)
        if isinstance(targets, Mapping):
            targets = pd.DataFrame([dict(targets)])
        elif isinstance(targets, Real):
            first_with_target = columns[int(np.argmin(names.is_free))]
            targets = pd.DataFrame([{first_with_target: targets}])
        if shifts is None:
            inputs.append(load(targets, "the targets", dialect))
            require_known(rename or (), inputs, "rename")
        else:
            inputs.append(load(shifts, "the shifts", dialect))

        p = read_probabilities(people, columns)
        weights = np.ones(len(people)) if names.weight is None else people.numbers(names.weight)
        draw_options = read_draw(people, names, weights, method, members, seed)
        groups = find_groups(people, inputs[1].renamed(rename or {}), by, weights)
        source, before = groups.source, groups.sums(p, weights)
        if shifts is None:
            target_counts, shares = read_targets(groups, names, before, shares)
        else:
            target_counts, group_shifts = np.full_like(before, np.nan), read_shifts(groups, columns)

    missed: list[str] = []
    if shifts is None:
        group_shifts, missed = _solve(p, target_counts, weights, groups, names)
        target_counts = np.where(names.is_free, np.nan, target_counts)
    if strict:
        require_settled(assumptions, missed)
    for message in missed:
        warn(message, ConvergenceWarning)
    aligned = _shifted(p, group_shifts, groups, names.binary)
    achieved = groups.sums(aligned, weights)
    errors = achieved - target_counts
    figures = dict(zip(_FIGURES, (before, target_counts, achieved, errors), strict=True))
    read_as = "shifts" if shifts is not None else "shares" if shares else "counts"
    summary = _summary(groups, read_as, bool(missed))

    frame = people.typed().copy()
    frame[columns] = aligned
    if isinstance(table, pd.DataFrame | pd.Series):
        # Named levels are columns by now, and pandas refuses a name that means both.
        frame.index = table.index.take(people.rows).set_names([None] * table.index.nlevels)
    if draw:
        frame, counts = with_outcomes(frame, names, groups, achieved, draw_options)
        figures |= drawn_columns(counts)
        summary += "\n" + describe_draw(counts, achieved, names)
    labels = source.typed(groups.by).set_axis(by, axis=1).reset_index(drop=True)
    fit = _fit_table(labels, columns, figures)
    saved_shifts = shifts_table(labels, columns, group_shifts)
    if shifts is None:
        # A group with nobody in it says nothing about its shifts, so they are not kept.
        saved_shifts = saved_shifts[groups.totals > 0]

    options = {
        "columns": columns,
        "by": by,
        "weight": names.weight,
        "shares": shares,
        "id": names.id,
        "scores": names.scores,
        "free": names.free,
        "method": draw_options.method,
        "members": members,
        "seed": seed,
        "rename": dict(rename or {}),
        "draw": bool(draw),
        "shifts": shifts is not None,
        "strict": bool(strict),
        "accept": as_names(accept),
    }
    run = run_record("align", options | vars(dialect), [people, source])
    run |= {"seed": seed, "all_met": not missed, "warnings": [*doubts(assumptions), *missed]}
    run |= {"assumptions": [each.message for each in assumptions]}
    frame, saved_shifts, fit = map(for_caller, (frame, saved_shifts.reset_index(drop=True), fit))
    reading = _reading(groups, columns, target_counts, read_as)
    return AlignedTable(frame, saved_shifts, fit, run, summary, reading)


def _shifted(p: np.ndarray, shifts: np.ndarray, groups: Groups, binary: bool) -> np.ndarray:
    """Apply each group's shifts to the probabilities (individuals, columns)."""
    probabilities = p[:, 0] if binary else p
    aligned = apply_shifts(probabilities, shifts, groups=groups.of_individual, binary=binary)
    return np.reshape(aligned, p.shape)


def _fit_table(
    labels: pd.DataFrame, outcomes: list[str], figures: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Make a row for each group and outcome, from figures that are (groups, outcomes)."""
    fit = labels.loc[labels.index.repeat(len(outcomes))].reset_index(drop=True)
    fit["outcome"] = np.tile(outcomes, len(labels))
    return fit.assign(**{name: x.ravel() for name, x in figures.items()})


def _reading(groups: Groups, columns: list[str], targets: np.ndarray, read_as: str) -> str:
    """Say how the second table was read: as "counts", "shares" or "shifts"."""
    by = f" by {listing(groups.by)}" if groups.by else ""
    said = f"{groups.source.name}: {several(len(groups.source), 'group')}{by}; {listing(columns)}"
    if read_as == "shifts":
        return f"{said} as shifts."
    total = number(round(float(np.nansum(targets)), 3))
    return f"{said} as {read_as}, adding up to {total} individuals."


def _summary(groups: Groups, read_as: str, missed: bool) -> str:
    """Say who was aligned to what, and whether every target was met."""
    individuals = several(len(groups.of_individual), "individual")
    who = f"{individuals} in {several(len(groups.source), 'group')}"
    if read_as == "shifts":
        return f"{who}, moved by the given shifts."
    verdict = "Not every target is met." if missed else "Every target is met."
    return f"{who}, aligned to {read_as}.\n{verdict}"


def _require_unused_names(people: Table, by: list[str], draw: bool, members: int) -> None:
    """Refuse a column that has the name of one which the results will add."""
    added = (["outcome"] if draw else []) + (["member"] if members > 1 else [])
    in_fit = ["outcome", *_FIGURES, *(DRAWN if draw else ())]
    if taken := [c for c in added if c in people.columns] + [c for c in by if c in in_fit]:
        raise InputError(
            f"{people.name} has a column {taken[0]!r}, which the results need for themselves. "
            "Give it another name with rename (--rename)"
        )


def _solve(
    p: np.ndarray, wanted: np.ndarray, weights: np.ndarray, groups: Groups, columns: Columns
) -> tuple[np.ndarray, list[str]]:
    """Return each group's shifts for the `wanted` counts, and a list of at most one message.

    The message explains the first group whose targets are missed.
    """
    ids = groups.of_individual
    free = columns.is_free if columns.free else None
    asked = np.where(groups.totals[:, None] > 0, wanted, 0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if columns.binary:
            fit = logit_scale_binary(p[:, 0], asked[:, 0], weights=weights, groups=ids)
        else:
            fit = logit_scale(p, asked, weights=weights, groups=ids, free=free)
    empty = (asked != wanted).any(axis=1)
    shifts, missed = np.asarray(fit.shifts), empty | ~fit.converged
    if not missed.any():
        return shifts, []

    group = int(np.argmax(missed))
    targets, total = wanted[group], groups.totals[group]
    if empty[group]:
        reason = "It has a target, but nobody is in it."
    elif targets.max() > total * (1 + 1e-6):
        reason = (
            f"The target is {number(targets.max())}, but there are only {number(total)} "
            "individuals. Do they need weights (--weight)?"
        )
    elif fit.status[group] == Status.INFEASIBLE:
        inside, names = ids == group, [repr(name) for name in columns.outcomes]
        possible = p[inside] > 0
        if columns.binary:
            possible, targets = np.c_[possible, p[inside] < 1], np.r_[targets, total - targets]
            names.append("its absence")
        reason = describe_reach(possible, weights[inside], targets, shifts[group], names, free)
    else:
        reason = f"The solver stopped with a miss of {fit.residual[group]:.3g} of its total."
    where = f" for {groups.name(group)}" if groups.by else ""
    if missed.sum() > 1:
        where = f" in {missed.sum():,} of the {missed.size:,} groups, first{where}"
    return shifts, [f"The targets are missed{where}. {reason}"]
