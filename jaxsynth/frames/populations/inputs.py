"""Open the tables of a synthesis, and drop and rename their columns."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.errors import Errors
from jaxsynth.frames.files.assumptions import note
from jaxsynth.frames.files.labels import as_names, fold, listing, match
from jaxsynth.frames.files.read_table import Source, load
from jaxsynth.frames.files.table import Table, require_known
from jaxsynth.frames.populations.options import Options


@dataclass(frozen=True)
class Inputs:
    """The tables of a synthesis, opened and with their columns dropped and renamed."""

    as_given: list[Table]
    """Every table before any change, for the record of the run."""
    sample: Table | None
    persons: Table | None
    controls: dict[str, Table]
    """The control tables, by level or by number. Without a spec, `drop` is not yet applied."""
    crosswalk: Table | None
    total: Table | float | None
    spec: Table | None
    recode: Table | Mapping[str, Any] | None
    errors: dict[str, Errors]
    """The standard errors, under the same keys as `controls`."""


def read_inputs(
    sample: Source | None, controls: Sequence[Source] | Mapping[str, Source], options: Options
) -> Inputs:
    """Open every input table. A name in `rename` or `drop` that no table has is an error."""
    if options.spec is not None and not isinstance(controls, Mapping):
        raise InputError(
            "with a spec, give each control table with its level, as LEVEL=FILE or in a dict"
        )
    if not isinstance(controls, Mapping):
        sources = controls if isinstance(controls, list | tuple) else [controls]
        controls = {f"{i + 1}": source for i, source in enumerate(sources)}
    if not controls:
        raise InputError("at least one control table is needed")
    given: list[Table] = []

    def read(source: Source, role: str, comments: bool | None = None, **how: Any) -> Table:
        given.append(load(source, role, options.dialect, comments=comments, **how))
        return given[-1]

    def edited(table: Table, drop: Sequence[str] = ()) -> Table:
        dropped = [column for name in drop for column in columns_named(table, name)]
        if dropped:
            note(f"{table.name}: dropped as asked: {listing(dropped, 50)}.")
        return table.without(dropped).renamed(options.rename or {})

    records = None if sample is None else read(sample, "the sample", codes=True)
    persons = None if options.persons is None else read(options.persons, "the persons", codes=True)
    tables = {str(k): read(x, f"control table {k}", index=True) for k, x in controls.items()}
    # A name is dropped from the sample only if no control table has it. So a zone's mean income can
    # go from a control table while the sample's incomes stay.
    drop = as_names(options.drop)
    from_sample = [
        name for name in drop if not any(columns_named(t, name) for t in tables.values())
    ]
    require_known(from_sample, given, "drop")

    crosswalk = None if options.crosswalk is None else read(options.crosswalk, "the crosswalk")
    total: Source = options.total
    if total is not None and not isinstance(total, numbers.Real):
        total = edited(read(total, "the total"))
    from_controls = drop if options.spec is not None else ()
    tables = {level: edited(table, from_controls) for level, table in tables.items()}
    require_known(options.where or (), list(tables.values()), "choose rows by")
    errors = {
        k: Errors(edited(read(x, f"the standard errors {k}", index=True), from_controls))
        for k, x in _by_table(options.standard_errors, list(tables)).items()
    }
    if options.margins_of_error:
        errors = {k: within for k, table in tables.items() if (within := Errors.within(table))}
        if not errors:
            raise InputError(
                "margins_of_error: no control table has a column of them. If they are in tables "
                "of their own, give those as standard errors (--standard-errors)"
            )
    recode: Source = options.recode
    if recode is not None and not isinstance(recode, Mapping):
        recode = read(recode, "the recode")
    require_known(options.rename or (), given, "rename")
    return Inputs(
        given,
        records and edited(records, from_sample),
        persons and edited(persons, from_sample),
        tables,
        crosswalk and edited(crosswalk),
        total,
        None if options.spec is None else read(options.spec, "the spec", comments=True),
        recode,
        errors,
    )


def _by_table(sources: Any, keys: list[str]) -> dict[str, Source]:
    """Return the tables of standard errors under the keys of their control tables."""
    if sources is None:
        return {}
    if not isinstance(sources, Mapping):
        sources = sources if isinstance(sources, list | tuple) else [sources]
        if len(sources) != len(keys):
            raise InputError(
                f"there are {len(keys)} control table(s), but {len(sources)} of standard errors. "
                "Give None (in a command, -) for a table that is exact"
            )
        sources = dict(zip(keys, sources, strict=True))
    by_key = {}
    for name, at in zip(sources, match(map(str, sources), keys, ids=True), strict=True):
        if at < 0:
            raise InputError(
                f"standard_errors has a table for {name!r}, but the controls are {listing(keys)}"
            )
        if sources[name] is not None:
            by_key[keys[at]] = sources[name]
    return by_key


def columns_named(table: Table, name: str) -> list[str]:
    """Return the column of this name, or else all that have it as a part of a two-row header."""
    if column := table.find(name):
        return [column]
    return [c for c in table.columns if fold(str(name)) in map(fold, c.split("="))]
