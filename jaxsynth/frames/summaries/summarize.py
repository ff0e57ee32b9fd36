"""Summaries that limit what is disclosed of a table, and look-alike tables drawn from them."""

import copy
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsynth._backend.checks import require_choice, require_integer
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.folder import Results
from jaxsynth.frames.files.labels import as_names, listing
from jaxsynth.frames.files.read_table import Dialect, Source, load
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns.records import read_records
from jaxsynth.frames.summaries.dependence import METHODS, fit_dependence
from jaxsynth.frames.summaries.format import FORMAT, from_bytes, least_version, to_text, validate
from jaxsynth.frames.summaries.margins import describe_margins, variables_of
from jaxsynth.frames.summaries.rows import draw_chunks

_MOST_VARIABLES = {"gaussian": 1000, "pca": 1000, "vine": 100, "independent": 2 * limits.COLUMNS}
_MOST_BYTES = 2**28
_MOST_SOBOL_POINTS = 2**32
_CELL_BYTES = 48
"""A generous allowance for a simulated value, of which there are two copies at the peak."""


class _Default(str):
    """A default that can be told from the same word given on purpose."""


DEFAULT_METHOD = _Default("gaussian")


class Summary:
    """A table's distributions and dependence, without its records. `summarize` makes one.

    `Summary(content)` makes one from what `to_dict` returned.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        validate(content, "the summary")
        self._content = copy.deepcopy(content)

    @property
    def method(self) -> str:
        """How the dependence is modelled."""
        return str(self._content["method"])

    @property
    def rows(self) -> int:
        """How many records the table had."""
        return int(self._content["rows"])

    @property
    def min_count(self) -> int:
        """The fewest records on which any number rests."""
        return int(self._content["min_count"])

    @property
    def columns(self) -> dict[str, str]:
        """The kind of each column."""
        return {column["name"]: column["kind"] for column in self._content["columns"]}

    @property
    def withheld(self) -> dict[str, str]:
        """Why each of the other columns was left out."""
        return {column["name"]: column["reason"] for column in self._content["withheld"]}

    def to_dict(self) -> dict[str, Any]:
        """Everything that the summary holds, as in its file."""
        return copy.deepcopy(self._content)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the summary as JSON. An existing file is replaced only with `force`."""
        results = Results.one_file(path, force)
        with results.staged() as scratch:
            (scratch / results.names[0]).write_text(to_text(self._content) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Summary":
        """Read a summary saved by this or any earlier release.

        Raises
        ------
        InputError
            If the file is damaged or comes from a later format. The message names the place.
        """
        path = Path(path).expanduser()
        try:
            limits.require_at_most(f"the size of {path} in bytes", path.stat().st_size, _MOST_BYTES)
            content = from_bytes(path.read_bytes(), str(path))
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from None
        validate(content, str(path))
        summary = cls.__new__(cls)
        summary._content = content
        return summary

    def __repr__(self) -> str:
        return (
            f"Summary(method={self.method!r}, rows={self.rows}, min_count={self.min_count}, "
            f"columns={listing(list(self.columns))})"
        )


def summarize(
    table: Source,
    *,
    method: str = "gaussian",
    min_count: int = 5,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Summary:
    """Describe a table by numbers that each rest on at least `min_count` of its records.

    Extreme values and rare labels are left out, amounts are counted between round numbers, and the
    dependence is rounded to what a few records could change it by. That limits disclosure, but it
    is not differential privacy: counts of `min_count` or more are exact, so a reader who knows
    the other records, or has a second summary of them, can still learn about one.

    Parameters
    ----------
    table
        A path or a data frame, of numbers, labels, booleans, dates and times, with any gaps.
    method
        `"gaussian"`, `"vine"`, `"pca"` or `"independent"`.
    min_count
        The fewest records on which a number may rest. With 1, nothing is hidden.
    keep
        Columns to describe although they look like identifiers. `min_count` still applies.
    drop
        Columns to leave out.
    encoding, delimiter, decimal
        As in `read_table`.

    Warns
    -----
    InputWarning
        For columns that are withheld or have too few records to show how they vary, for several
        spellings of a label, and for correlations that contradict each other.

    References
    ----------
    Miratrix, Using copulas for making calibrated data generating processes, example 2.

    Examples
    --------
    >>> table = pd.DataFrame({"rooms": [1, 2, 2, 3] * 10, "rented": [True, False] * 20})
    >>> summarize(table).columns
    {'rooms': 'integer', 'rented': 'boolean'}
    """
    require_choice("method", method, METHODS)
    min_count = require_integer("min_count", min_count, 1)
    source = load(table, "the table", Dialect(encoding, delimiter, decimal))
    _tell_of_blank_rows(source)
    keep, drop = ([source.column(name) for name in as_names(names)] for names in (keep, drop))
    records = read_records(source, min_count, keep, drop, None, None)
    title, order = source.name, source.columns
    # The text takes several times the memory of its codes.
    del source
    pa.default_memory_pool().release_unused()
    columns = describe_margins(records, min_count)
    withheld = {name: records.withheld[name] for name in order if name in records.withheld}
    reasons = listing([f"{name!r} ({reason})" for name, reason in withheld.items()], show=str)
    if not columns:
        raise InputError(f"{title} has no column to describe. Withheld: {reasons}")
    if withheld:
        suspected = [name for name, reason in withheld.items() if "min_count" not in reason]
        hint = f". Name {listing(suspected)} in keep (--keep) if no identifier" if suspected else ""
        warn(f"left out {reasons}{hint}", InputWarning)
    variables = variables_of(columns)
    what = f"the number of columns and patterns of gaps for the method {method!r}"
    limits.require_at_most(what, len(variables), _MOST_VARIABLES[method])
    entries = [column.entry for column in columns]
    return Summary(
        {
            "format": FORMAT,
            "format_version": least_version(entries),
            "method": str(method),
            "rows": records.rows,
            "min_count": min_count,
            "columns": entries,
            "withheld": [{"name": name, "reason": reason} for name, reason in withheld.items()],
            "dependence": fit_dependence(variables, method, min_count, records.weights),
        }
    )


def simulate(
    source: Source | Summary,
    rows: int,
    *,
    method: str = DEFAULT_METHOD,
    members: int = 1,
    seed: int = 0,
    quasirandom: bool = False,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Draw rows that look like those of a table.

    Parameters
    ----------
    source
        A `Summary`, its `.json` file, or a table. A table is summarised with `min_count=1`, so its
        rare labels and extreme values can appear in the result.
    rows
        How many, for each member.
    method, keep, drop, encoding, delimiter, decimal
        As in `summarize`, if `source` is a table. A summary has settled them, so with one it is
        an error to give another method, `keep` or `drop`.
    members
        With more than one, the first column is `member`. Member i depends on `seed` and i alone.
    quasirandom
        Draw from scrambled Sobol points, which match the distributions more closely.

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
    rows = require_integer("rows", rows, 1)
    dialect: dict[str, Any] = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    summary = summary_of(source, method=method, keep=keep, drop=drop, **dialect)
    chunks = simulate_chunks(summary, rows, members=members, seed=seed, quasirandom=quasirandom)
    limits.require_memory(
        "the simulated table",
        rows * int(members) * _row_bytes(summary),
        "Ask for fewer rows or members, or write them to a file with `jaxsynth simulate`.",
    )
    return pd.concat(chunks, ignore_index=True)


def summary_of(
    source: Source | Summary,
    *,
    method: str,
    keep: str | Sequence[str] | None,
    drop: str | Sequence[str] | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
) -> Summary:
    """The summary from which `simulate` draws."""
    require_choice("method", method, METHODS)
    if isinstance(source, str | os.PathLike) and _holds_json(Path(source).expanduser()):
        source = Summary.load(source)
    if not isinstance(source, Summary):
        dialect: dict[str, Any] = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
        return summarize(source, method=method, min_count=1, keep=keep, drop=drop, **dialect)
    named = as_names(keep) + as_names(drop)
    if (method is not DEFAULT_METHOD and method != source.method) or named:
        raise InputError(
            f"a summary has settled its method ({source.method!r}) and its columns. "
            "To change them, summarise the table again"
        )
    return source


def simulate_chunks(
    summary: Summary, rows: int, *, members: int, seed: int, quasirandom: bool
) -> Iterator[pd.DataFrame]:
    """The rows of `simulate`, in chunks of bounded size, each drawn when it is asked for."""
    members, seed = limits.require_ensemble(members, seed)
    if quasirandom:
        limits.require_at_most("the number of quasirandom rows", rows, _MOST_SOBOL_POINTS)
    if members > 1 and "member" in summary.columns:
        raise InputError("a column is named 'member', as the members' numbers would be. Rename it")
    return draw_chunks(summary._content, rows, members, seed, quasirandom)


def _row_bytes(summary: Summary) -> int:
    """Memory for one simulated row. Plain text takes its length in every row."""
    columns = summary._content["columns"]
    texts = (c["labels"] for c in columns if c["kind"] == "label" and "categorical" not in c)
    longest = sum(max(len(label.encode()) for label in labels) for labels in texts)
    return _CELL_BYTES * len(columns) + 2 * longest


def _holds_json(path: Path) -> bool:
    if path.suffix.lower() == ".json" or not path.is_file():
        return path.suffix.lower() == ".json"
    with path.open("rb") as file:
        return file.read(200).lstrip().startswith(b"{")


def _tell_of_blank_rows(table: Table) -> None:
    steps = np.diff(table.rows)
    if table.is_text and steps.sum() > 1.05 * len(table) + 2 and np.ptp(steps):
        warn(f"{table.name} has many blank rows, which are not counted as records", InputWarning)
