"""Controls from a specification in the form of PopulationSim's `controls.csv`."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.errors import Errors
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.controls.specs.expressions import columns_read, evaluate, parse
from jaxsynth.frames.controls.specs.made_up import on_made_up_rows
from jaxsynth.frames.controls.zones import Zones, numbered_zones, read_zones, unnamed_ids
from jaxsynth.frames.files import limits, numerals
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import flag, fold, listing, match
from jaxsynth.frames.files.table import UNNAMED, Table
from jaxsynth.frames.files.total_rows import without_total_zones

_COLUMNS = ("target", "geography", "seed_table", "importance", "control_field", "expression")


def read_spec(
    spec: Table,
    tables: Mapping[str, Table],
    sample: Sample,
    zone: str | None,
    errors: Mapping[str, Errors],
) -> list[ControlSet]:
    """Return a set of one control for each row of the spec. `tables` and `errors` are by level."""
    spec = spec.renamed({c: re.sub(r"[ -]", "_", fold(c)) for c in spec.columns})
    columns = {name: spec.column(name) for name in _COLUMNS}
    spec = spec.take(~numerals.matches(spec.text(spec.columns[0]), "#.*"))
    if not len(spec):
        raise InputError(f"{spec.name} has no controls, only comments")
    limits.require_at_most(f"the number of controls in {spec.name}", len(spec), limits.CONTROLS)
    needed = 4.0 * len(spec) * len(sample.table)
    limits.require_memory(f"evaluating {spec.name}", needed, "Use control tables instead.")
    cells = {name: spec.text(column).to_pylist() for name, column in columns.items()}
    finite = ~numerals.matches(spec.text(columns["importance"]), r"(?i)(np\.)?inf")
    importance = np.full(len(spec), np.inf)
    importance[finite] = spec.take(finite).numbers(columns["importance"])
    owners = [fold(owner) for owner in cells["seed_table"]]
    if sample.persons is not None:
        seeds = {"households": sample.table, "persons": sample.persons}
    else:
        seeds = {"persons" if set(owners) == {"persons"} else "households": sample.table}

    names = list(tables)
    levels = match(cells["geography"], names, ids=True)
    for i, name in enumerate(names):
        if i not in levels and -1 not in levels:
            doubt(f"{spec.name} has no control at the level {name!r}.")
    zoned = {
        i: _zoned(tables[names[i]], names[i], zone, len(names), cells["control_field"])
        for i in set(levels) - {-1}
    }
    variances = {
        i: _variances(errors[names[i]], zoned[i], cells["control_field"], levels == i)
        for i in zoned
        if names[i] in errors
    }
    sets: list[ControlSet] = []
    seen: set[tuple[int, str]] = set()
    remarks: list[str] = []
    for row, target in enumerate(cells["target"]):
        owner, expression = owners[row], cells["expression"][row]
        try:
            if levels[row] < 0:
                level, given = cells["geography"][row], listing(names)
                raise InputError(f"there is no control table for {level!r}, only for {given}")
            if (levels[row], target) in seen:
                raise InputError("an earlier row has the same target")
            seen.add((levels[row], target))
            if owner not in seeds:
                hint = "; give the persons (--persons)" if owner == "persons" else ""
                raise InputError(f"seed_table must be {' or '.join(seeds)}, not {owner!r}{hint}")
            values = _values(expression, owner, seeds[owner], sample, remarks)
            table, zones, rows, _ = zoned[levels[row]]
            field = table.column(cells["control_field"][row])
            targets = table.counts([field], negative=bool((values < 0).any()))[rows]
        except InputError as error:
            raise InputError(f"{spec.place(row)} ({target}): {error}") from None
        codes, distinct = pd.factorize(values)
        read = columns_read(parse(expression), owner, seeds[owner])
        sets.append(
            ControlSet(
                table,
                repr(target),
                zones,
                [target],
                targets,
                importance[row : row + 1],
                codes.astype(np.min_scalar_type(-len(distinct))),
                distinct[:, None],
                variances=variances.get(levels[row], {}).get(field),
                about=frozenset(f"{owner}.{column}" for column in read),
            )
        )
    for remark in dict.fromkeys(remarks):
        doubt(f"For an expression of {spec.name}, {remark}")
    for owner, seed in seeds.items():
        of_seed = [row for row, name in enumerate(owners) if name == owner]
        empty = [not sets[row].dense(slice(None)).any() for row in of_seed]
        if any(empty):
            model = seed.take(np.argmax(sample.in_use(seed is not sample.table), keepdims=True))
            expressions = [cells["expression"][row] for row in of_seed]
            added = on_made_up_rows(expressions, empty, owner, model)
            for row, made_up in zip(of_seed, added, strict=True):
                sets[row] = replace(sets[row], made_up=made_up)
    return sets


def _zoned(
    table: Table, level: str, zone: str | None, levels: int, fields: list[str]
) -> tuple[Table, Zones, np.ndarray, str | None]:
    """Return a level's table less its totals, its zones, each zone's row, and the column of zones.

    `zone` is the caller's name for that column, and `levels` is the number of levels. `fields` are
    the columns of targets that the spec names.
    """
    column = table.find(level) or table.find(zone or "zone") or unnamed_ids(table)
    first = table.columns[0]
    if column is None and (levels > 1 or zone):
        table.column(zone or level, "zone")  # This raises the error for a missing column.
    if column is None and len(table) > 1 and first not in [*map(table.find, fields), *UNNAMED]:
        doubt(
            f"{table.name} has no column {level!r}, so its rows are zones 1, 2, 3, ... If "
            f"{first!r} holds the zones, say so ({flag('zone', first)})."
        )
    table = without_total_zones(table, column)
    if column is None:
        return table, numbered_zones(table, level), np.arange(len(table)), None
    named = column if zone and not table.find(level) and column not in UNNAMED else level
    zones, of_row = read_zones(table, column, named, one_row_each=True)
    return table, zones, np.argsort(of_row), column


def _variances(
    errors: Errors,
    zoned: tuple[Table, Zones, np.ndarray, str | None],
    fields: list[str],
    at_level: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return variances, as (zones, 1), for each column that the spec's `at_level` rows use."""
    table, _, rows, column = zoned
    used = (table.find(fields[row]) for row in np.flatnonzero(at_level))
    values = list(dict.fromkeys(filter(None, used)))
    if not values:
        return {}
    variances = errors.variances(table, [column] if column else [], values)[rows]
    return {value: variances[:, at, None] for at, value in enumerate(values)}


def _values(
    expression: str, owner: str, seed: Table, sample: Sample, remarks: list[str]
) -> np.ndarray:
    """Return what each record adds to a control: its own value, or the sum over its persons."""
    values, warnings = evaluate(expression, owner, seed)
    remarks += warnings
    of_persons = seed is not sample.table
    in_use = sample.in_use(of_persons)
    if (bad := ~np.isfinite(values) & in_use).any():
        raise InputError(
            f"the expression gives {values[bad][0]} for {seed.place(int(np.argmax(bad)))}. "
            "Fill in or remove missing values, and do not divide by zero"
        )
    values = np.where(in_use, values, 0.0)
    return np.bincount(sample.household_of, values, len(sample.table)) if of_persons else values
