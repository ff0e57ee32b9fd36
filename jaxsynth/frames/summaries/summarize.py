"""Describe a table in a way that limits what is disclosed of its records."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsynth._backend.calls.checks import require_choice, require_integer
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth._choices import MODELS
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.labels import as_names, listing
from jaxsynth.frames.files.read_table import Dialect, Source, load
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns.records import Missing, Records, read_records
from jaxsynth.frames.summaries.copulas.dependence import fit_dependence
from jaxsynth.frames.summaries.copulas.margins import describe_margins, variables_of
from jaxsynth.frames.summaries.format import FORMAT, VERSION, least_version
from jaxsynth.frames.summaries.rules.orders import find_orders
from jaxsynth.frames.summaries.summary import Summary
from jaxsynth.frames.summaries.trees.describe import describe_trees

_MOST_VARIABLES = {"gaussian": 1000, "pca": 1000, "vine": 100, "independent": 2 * limits.COLUMNS}
_MOST_TREES = 300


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
    weight: str | None = None,
    missing: Missing = None,
    first: str | Sequence[str] | None = None,
    progress: bool = False,
) -> Summary:
    """Describe a table by numbers that each rest on at least `min_count` of its records.

    Extreme values and rare labels are left out, amounts are counted between round numbers, and the
    dependence is rounded to what a few records could change it by. That limits disclosure, but it
    is not differential privacy: a reader who knows the other records, or has a second summary of
    them, can still learn about one.

    Parameters
    ----------
    table
        A path or a data frame, of numbers, labels, booleans, dates and times, with any gaps.
    method
        `"trees"`, which keeps rules between columns and looks most like the real table; or a
        copula: `"gaussian"`, `"vine"`, `"pca"` or `"independent"`.
    min_count
        The fewest records on which a number may rest. With 1, nothing is hidden.
    keep
        Columns to describe although they look like identifiers. `min_count` still applies.
    drop
        Columns to leave out.
    encoding, delimiter, decimal
        As in `read_table`.
    weight
        The column of survey weights. `min_count` still counts records.
    missing
        Codes that stand for a gap, such as -9: one, a list, or a mapping from columns to either.
    first
        For `"trees"`, columns to draw before the others. Name those that will be `given`.
    progress
        For `"trees"`, show a bar if they take more than a moment.

    Warns
    -----
    InputWarning
        For columns that are withheld or have too few records to show how they vary, for several
        spellings of a label, and for correlations or nested labels that a copula cannot keep.

    References
    ----------
    Miratrix, Using copulas for making calibrated data generating processes, example 2.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"rooms": [1, 2, 2, 3] * 10, "rented": [True, False] * 20})
    >>> summarize(table).columns
    {'rooms': 'integer', 'rented': 'boolean'}
    """
    options = {"keep": keep, "drop": drop, "weight": weight, "missing": missing, "first": first}
    return summarize_table(
        table,
        Dialect(encoding, delimiter, decimal),
        method,
        min_count,
        progress=progress,
        **options,
    )


def summarize_table(
    table: Source,
    dialect: Dialect,
    method: str,
    min_count: int,
    *,
    keep: Any,
    drop: Any,
    weight: Any,
    missing: Missing,
    first: Any,
    progress: bool,
    if_present: Sequence[str] = (),
) -> Summary:
    """Do the work of `summarize`, for it and for `simulate`.

    The columns in `if_present` are drawn first too, but it is no error if the table lacks them.
    """
    require_choice("method", method, MODELS)
    min_count = require_integer("min_count", min_count, 1)
    if as_names(first) and method != "trees":
        raise InputError(f"first is for the method 'trees', not {method!r}")
    source = load(table, "the table", dialect)
    _warn_of_blank_rows(source)
    keep, drop, first = ([*map(source.column, as_names(names))] for names in (keep, drop, first))
    first = list(dict.fromkeys([*first, *filter(None, map(source.find, if_present))]))
    records = read_records(source, min_count, keep, drop, weight, missing)
    title, order = source.name, source.columns
    # The text takes several times the memory of its codes.
    del source
    pa.default_memory_pool().release_unused()
    if method == "trees":
        what = "the number of columns for the method 'trees'"
        limits.require_at_most(what, len(records.columns), _MOST_TREES)
        entries, dependence = describe_trees(records, min_count, first, progress)
        withheld = _withheld(records, order, title, bool(entries))
    else:
        columns = describe_margins(records, min_count)
        withheld = _withheld(records, order, title, bool(columns))
        entries, variables = [column.entry for column in columns], variables_of(columns)
        what = f"the number of columns and patterns of gaps for the method {method!r}"
        limits.require_at_most(what, len(variables), _MOST_VARIABLES[method])
        dependence = fit_dependence(variables, method, min_count, records.weights)
    records.warn_of_losses(entries, min_count)
    content = {
        "format": FORMAT,
        "format_version": VERSION,
        "method": str(method),
        "rows": records.rows,
        "min_count": min_count,
        "columns": entries,
        "withheld": withheld,
        "dependence": dependence,
    }
    published = {entry["name"]: records.columns[entry["name"]] for entry in entries}
    with_gaps = {entry["name"] for entry in entries if "missing" in entry}
    if orders := find_orders(published, with_gaps, min_count):
        content["orders"] = orders
    return Summary(content | {"format_version": least_version(content)})


def _withheld(
    records: Records, order: list[str], title: str, any_left: bool
) -> list[dict[str, str]]:
    """Warn of the columns that are left out, and list them. It is an error if none is left.

    `order` lists all the table's columns, and `title` names the table in the error.
    """
    withheld = {name: records.withheld[name] for name in order if name in records.withheld}
    reasons = listing([f"{name!r} ({reason})" for name, reason in withheld.items()], show=str)
    if not any_left:
        raise InputError(f"{title} has no column to describe. Withheld: {reasons}")
    if withheld:
        suspected = [name for name, reason in withheld.items() if "min_count" not in reason]
        hint = f". Name {listing(suspected)} in keep (--keep) if no identifier" if suspected else ""
        warn(f"left out {reasons}{hint}", InputWarning)
    return [{"name": name, "reason": reason} for name, reason in withheld.items()]


def _warn_of_blank_rows(table: Table) -> None:
    """Warn if over 5% of a file's rows are blank, unless they only space the others evenly."""
    steps = np.diff(table.rows)
    if table.is_text and steps.sum() > 1.05 * len(table) + 2 and np.ptp(steps):
        warn(f"{table.name} has many blank rows, which are not counted as records", InputWarning)
