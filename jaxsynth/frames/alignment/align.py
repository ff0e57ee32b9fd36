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

from jaxsynth._backend.checks import number, require_choice
from jaxsynth._backend.errors import ConvergenceError, ConvergenceWarning, InputError, Status, warn
from jaxsynth.alignment.draws.draw_outcomes import METHODS, draw_outcomes
from jaxsynth.alignment.logit_scale import apply_shifts, logit_scale, logit_scale_binary
from jaxsynth.alignment.reach import describe_reach
from jaxsynth.frames.alignment.columns import find_columns, read_probabilities
from jaxsynth.frames.alignment.groups import (
    Groups,
    find_groups,
    read_shifts,
    read_targets,
    shifts_table,
)
from jaxsynth.frames.files import limits, output
from jaxsynth.frames.files.assumptions import doubts, recorded, so_far
from jaxsynth.frames.files.folder import Results
from jaxsynth.frames.files.labels import as_names, several
from jaxsynth.frames.files.locks import claimed
from jaxsynth.frames.files.numerals import number_or_path
from jaxsynth.frames.files.read_table import Dialect, Source, load
from jaxsynth.frames.files.records import run_record, write_json
from jaxsynth.frames.files.table import Table, require_known

_TABLES = "aligned", "shifts", "fit"
_FIT_COLUMNS = ("outcome", "before", "target", "achieved", "error")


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
        `achieved`, and the `error`.
    """

    table: pd.DataFrame
    shifts: pd.DataFrame
    fit: pd.DataFrame
    _run: dict[str, Any]
    _summary: str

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
        require_choice("format", format, output.FORMATS)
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
    """The files that an alignment writes."""
    names = [*(f"{name}.{format}" for name in _TABLES), "run.json"]
    return Results(Path(directory).expanduser(), names, force, inputs, {"command": "align"})


@recorded()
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
    method, members, seed
        How to draw (see `draw_outcomes`), how many times, and from which seed.
    rename
        Maps column names to their common name, in whichever table holds them.
    strict
        Raise `ConvergenceError`, rather than warn, if a target is missed.
    encoding, delimiter, decimal
        As in `read_table`.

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
    require_choice("method", method, METHODS)
    members, seed = limits.require_ensemble(members, seed)
    if not draw and (members > 1 or method != "pivotal"):
        raise InputError("members and method are about drawing outcomes; add draw (--draw)")
    dialect = Dialect(encoding, delimiter, decimal)
    if isinstance(targets, str) and not os.path.isfile(targets):
        value = number_or_path("targets", targets.removesuffix("%"))
        if isinstance(value, float) and targets.endswith("%"):
            value, shares = value / 100, True
        targets = value if isinstance(value, float) else targets
    given = [load(table, "the table", dialect)]
    people = given[0].renamed(rename or {})
    people, columns, by, weight = find_columns(people, as_names(columns), as_names(by), weight)
    _require_free_names(people, by, draw, members)
    if isinstance(targets, Real | Mapping):
        targets = pd.DataFrame(
            [dict(targets) if isinstance(targets, Mapping) else {columns[0]: targets}]
        )
    if shifts is None:
        given.append(load(targets, "the targets", dialect))
        require_known(rename or (), given, "rename")
    else:
        given.append(load(shifts, "the shifts", dialect))
    source = given[1].renamed(rename or {})

    p = read_probabilities(people, columns)
    weights = np.ones(len(people)) if weight is None else people.numbers(weight)
    groups = find_groups(people, source, by, weights)
    ids, binary = groups.of_individual, len(columns) == 1

    def sums(values: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        return np.column_stack([np.bincount(ids, x * weights, len(source)) for x in values.T])

    before = sums(p, weights)
    if shifts is None:
        wanted, shares = read_targets(groups, columns, before, shares)
        found, missed = _solve(p, wanted, weights, groups, columns, strict)
    else:
        wanted, found, missed = np.full_like(before, np.nan), read_shifts(groups, columns), []
    aligned = apply_shifts(p[:, 0] if binary else p, found, groups=ids, binary=binary)
    aligned = aligned.reshape(p.shape)

    frame = people.typed().copy()
    frame[columns] = aligned
    if isinstance(table, pd.DataFrame | pd.Series):
        # Named levels are columns by now, and pandas refuses a name that means both.
        frame.index = table.index.take(people.rows).set_names([None] * table.index.nlevels)
    if draw:
        frame = _with_outcomes(frame, columns, ids, sums(aligned, 1), method, members, seed)
    labels = source.typed(groups.by).set_axis(by, axis=1).reset_index(drop=True)
    achieved = sums(aligned, weights)
    fit = labels.loc[labels.index.repeat(len(columns))].reset_index(drop=True)
    figures = (np.tile(columns, len(source)), before, wanted, achieved, achieved - wanted)
    fit = fit.assign(**{name: x.ravel() for name, x in zip(_FIT_COLUMNS, figures, strict=True)})
    # A group without anyone has taught nothing about its shifts.
    kept = shifts_table(labels, columns, found)[(groups.totals > 0) | (shifts is not None)]
    options: dict[str, Any] = {"columns": columns, "by": by, "weight": weight, "shares": shares}
    options |= {"method": method, "members": members, "seed": seed, "rename": dict(rename or {})}
    options |= {"draw": bool(draw), "shifts": shifts is not None, "strict": bool(strict)}
    run = run_record("align", options | vars(dialect), [people, source])
    run |= {"seed": seed, "all_met": not missed, "warnings": [*doubts(so_far()), *missed]}
    run |= {"assumptions": [each.message for each in so_far()]}
    summary = f"{several(len(people), 'individual')} in {several(len(source), 'group')}"
    if shifts is None:
        summary += f", aligned to {'shares' if shares else 'counts'}.\n"
        summary += "Not every target is met." if missed else "Every target is met."
    else:
        summary += ", moved by the given shifts."
    return AlignedTable(frame, kept.reset_index(drop=True), fit, run, summary)


def _require_free_names(people: Table, by: list[str], draw: bool, members: int) -> None:
    added = ["outcome"] * bool(draw) + ["member"] * (members > 1)
    if taken := [c for c in added if c in people.columns] + [c for c in by if c in _FIT_COLUMNS]:
        raise InputError(
            f"{people.name} has a column {taken[0]!r}, which the results need for themselves. "
            "Give it another name with rename (--rename)"
        )


def _solve(
    p: np.ndarray,
    wanted: np.ndarray,
    weights: np.ndarray,
    groups: Groups,
    columns: list[str],
    strict: bool,
) -> tuple[np.ndarray, list[str]]:
    """The shifts, and the warning that was given if they miss a target."""
    ids, names = groups.of_individual, [repr(name) for name in columns]
    asked = np.where(groups.totals[:, None] > 0, wanted, 0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if len(columns) == 1:
            fit = logit_scale_binary(p[:, 0], asked[:, 0], weights=weights, groups=ids)
        else:
            fit = logit_scale(p, asked, weights=weights, groups=ids)
    empty = (asked != wanted).any(axis=1)
    if (missed := empty | ~fit.converged).any():
        group = int(np.argmax(missed))
        can, targets = p[ids == group] > 0, wanted[group]
        if len(columns) == 1:
            can, targets = (
                np.c_[can, p[ids == group] < 1],
                np.r_[targets, groups.totals[group] - targets],
            )
            names.append("its absence")
        if empty[group]:
            reason = "It has a target, but nobody is in it."
        elif wanted[group].max() > groups.totals[group] * (1 + 1e-6):
            reason = (
                f"The target is {number(wanted[group].max())}, but there are only "
                f"{number(groups.totals[group])} individuals. Do they need weights (--weight)?"
            )
        elif fit.status[group] == Status.INFEASIBLE:
            reason = describe_reach(can, weights[ids == group], targets, fit.shifts[group], names)
        else:
            reason = f"The solver stopped with a miss of {fit.residual[group]:.3g} of its total."
        where = f" for {groups.name(group)}" if groups.by else ""
        if missed.sum() > 1:
            where = f" in {missed.sum():,} of the {missed.size:,} groups, first{where}"
        message = f"The targets are missed{where}. {reason}"
        if strict:
            raise ConvergenceError(message)
        warn(message, ConvergenceWarning)
        return np.asarray(fit.shifts), [message]
    return np.asarray(fit.shifts), []


def _with_outcomes(
    frame: pd.DataFrame,
    columns: list[str],
    groups: np.ndarray,
    expected: np.ndarray,
    method: str,
    members: int,
    seed: int,
) -> pd.DataFrame:
    binary, p = len(columns) == 1, frame[columns].to_numpy()
    bytes_needed = members * (frame.memory_usage().sum() + len(p) * (200 + 60 * len(columns)))
    limits.require_memory("drawing the outcomes", bytes_needed, "Ask for fewer members.")
    # A whole target that was met to the solver's tolerance must be drawn exactly.
    near = (
        np.abs(expected - np.round(expected))
        <= 2e-10 * np.bincount(groups, minlength=len(expected))[:, None]
    )
    expected = np.where(near.all(axis=1, keepdims=True), np.round(expected), expected)
    drawn = draw_outcomes(
        seed,
        p[:, 0] if binary else p,
        counts=expected[:, 0] if binary else expected,
        groups=groups,
        members=members,
        binary=binary,
        method=method,
        round_counts=True,
    ).ravel()
    if members > 1:
        frame = frame.iloc[np.tile(np.arange(len(p)), members)]
        frame.insert(0, "member", np.repeat(np.arange(members), len(p)))
    return frame.assign(outcome=drawn if binary else pd.Categorical.from_codes(drawn, columns))
