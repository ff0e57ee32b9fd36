"""Look-alike tables, drawn from a summary."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxsynth._backend.calls.checks import require_choice, require_integer
from jaxsynth._backend.errors import InputError
from jaxsynth._choices import DEFAULT_MODEL, MODELS
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.compatibility import for_caller
from jaxsynth.frames.files.labels import as_names
from jaxsynth.frames.files.read_table import Dialect, Source
from jaxsynth.frames.summaries.columns.records import Missing
from jaxsynth.frames.summaries.given import FixedColumns, GivenTable
from jaxsynth.frames.summaries.rows import draw_chunks
from jaxsynth.frames.summaries.summarize import summarize_table
from jaxsynth.frames.summaries.summary import Summary

_MOST_SOBOL_POINTS = 2**32
_CELL_BYTES = 48
"""A generous allowance for one simulated value, which is held twice while chunks are joined."""


def simulate(
    source: Source | Summary,
    rows: int | None = None,
    *,
    method: str = DEFAULT_MODEL,
    members: int = 1,
    seed: int = 0,
    quasirandom: bool = False,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    weight: str | None = None,
    missing: Missing = None,
    given: Source | Mapping[str, Any] | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Draw rows that look like those of a table.

    Parameters
    ----------
    source
        A `Summary`, its `.json` file, or a table. A table is summarised with `min_count=1`, so its
        rare labels and extreme values can appear in the result.
    rows
        How many, for each member. By default, as many as a `given` table has.
    method, keep, drop, weight, missing, encoding, delimiter, decimal
        As in `summarize`, if `source` is a table. A summary has settled them, so with one it is
        an error to give another method, `keep`, `drop`, `weight` or `missing`.
    members
        With more than one, the first column is `member`. Member i depends on `seed` and i alone.
    quasirandom
        Draw from scrambled Sobol points, which match the distributions more closely.
    given
        Columns to fix: a mapping from each to one value, or a table. A table comes back with the
        summary's other columns added, drawn to suit each of its rows.
    progress
        As in `summarize`, if `source` is a table.

    Raises
    ------
    InputError
        If the rows would not fit in memory. The command `jaxsynth simulate` writes any number.

    Examples
    --------
    >>> table = pd.DataFrame({"a": [1, 2, 3, 4], "b": [7, 7, 7, 7]})
    >>> simulate(table, 3).b.tolist()
    [7, 7, 7]
    """
    plan = Simulation.of(
        source,
        rows,
        method=method,
        members=members,
        seed=seed,
        quasirandom=quasirandom,
        keep=keep,
        drop=drop,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        weight=weight,
        missing=missing,
        given=given,
        progress=progress,
    )
    limits.require_memory(
        "the simulated table",
        plan.rows * plan.members * plan.row_bytes(),
        "Ask for fewer rows or members, or write them to a file with `jaxsynth simulate`.",
    )
    drawn = for_caller(pd.concat([*plan.chunks()], ignore_index=True))
    if isinstance(given, pd.DataFrame) and members == 1:
        return drawn.set_axis(given.index)
    return drawn


class Simulation(NamedTuple):
    """The checked arguments of `simulate`. The command uses it to write rows a chunk at a time."""

    summary: Summary
    rows: int
    members: int
    seed: int
    quasirandom: bool
    fixed: FixedColumns | None

    @classmethod
    def of(cls, source: Source | Summary, rows: int | None, **options: Any) -> "Simulation":
        """Check the arguments of `simulate`, all of which must be passed."""
        dialect = Dialect(options["encoding"], options["delimiter"], options["decimal"])
        given = None if options["given"] is None else GivenTable.read(options["given"], dialect)
        rows = _number_of_rows(rows, given)
        members, seed = limits.require_ensemble(options["members"], options["seed"])
        if options["quasirandom"]:
            limits.require_at_most("the number of quasirandom rows", rows, _MOST_SOBOL_POINTS)
        table = {name: options[name] for name in ("keep", "drop", "weight", "missing", "progress")}
        summary = _summary_of(source, options["method"], dialect, table, given)
        fixed = None if given is None else given.matched_to(summary._content)
        if members > 1 and "member" in [*summary.columns, *(fixed.frame if fixed else ())]:
            raise InputError(
                "a column is named 'member', as the members' numbers would be. Rename it"
            )
        return cls(summary, rows, members, seed, options["quasirandom"], fixed)

    def chunks(self) -> Iterator[pd.DataFrame]:
        """Yield the rows in chunks of bounded size, each drawn when it is asked for."""
        content = self.summary._content
        return draw_chunks(
            content, self.rows, self.members, self.seed, self.quasirandom, self.fixed
        )

    def row_bytes(self) -> int:
        """Estimate the memory of one simulated row. Plain text takes its length in every row."""
        columns = self.summary._content["columns"]
        texts = (c["labels"] for c in columns if c["kind"] == "label" and "categorical" not in c)
        longest = sum(max(len(label.encode()) for label in labels) for labels in texts)
        given = self.fixed.frame.shape[1] if self.fixed else 0
        return _CELL_BYTES * (len(columns) + given) + 2 * longest


def _number_of_rows(rows: int | None, given: GivenTable | None) -> int:
    """Settle how many rows each member has, from `rows` or from the given table."""
    if given is None or not given.each_row:
        if rows is None:
            raise InputError("say how many rows to draw (--rows), or give a table (--given)")
        return require_integer("rows", rows, 1)
    if rows is not None and require_integer("rows", rows, 1) != len(given.table):
        raise InputError(
            f"rows is {rows:,}, but {given.table.name} has {len(given.table):,}. Leave rows out; "
            "for several draws of each, use members"
        )
    return len(given.table)


def _summary_of(
    source: Source | Summary,
    method: str,
    dialect: Dialect,
    options: dict[str, Any],
    given: GivenTable | None,
) -> Summary:
    """Load or make the summary to draw from. Refuse options that a summary has already settled."""
    require_choice("method", method, MODELS)
    if isinstance(source, str | os.PathLike) and _holds_json(Path(source).expanduser()):
        source = Summary.load(source)
    if not isinstance(source, Summary):
        fixed = given.table.columns if given else []
        return summarize_table(source, dialect, method, 1, first=None, if_present=fixed, **options)
    named = as_names(options["keep"]) + as_names(options["drop"])
    coded = options["weight"] is not None or options["missing"] is not None
    other_method = method is not DEFAULT_MODEL and method != source.method
    if other_method or named or coded:
        raise InputError(
            f"a summary has settled its method ({source.method!r}) and its columns. "
            "To change them, summarise the table again"
        )
    return source


def _holds_json(path: Path) -> bool:
    """Tell a summary's file from a table's, by its suffix or else by its first character."""
    if path.suffix.lower() == ".json":
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(200).lstrip().startswith(b"{")
