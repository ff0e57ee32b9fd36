"""From a sample and its control tables to the arrays of a `Design`, keeping their labels."""

import numbers
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsynth._backend.checks import number
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.ensembles.design import Design, Level
from jaxsynth.frames import limits
from jaxsynth.frames.controls import ControlSet, bind_margin
from jaxsynth.frames.cross_product import cross_product
from jaxsynth.frames.geography import Geography, areas, line_up, nest
from jaxsynth.frames.labels import fold, listing, match
from jaxsynth.frames.margins import Margin, read_margins
from jaxsynth.frames.options import Options
from jaxsynth.frames.ordinal import Ordinal, bind_ordinals, with_orders
from jaxsynth.frames.reading import Source, load
from jaxsynth.frames.sample import Sample, read_sample
from jaxsynth.frames.spec import read_spec
from jaxsynth.frames.table import Table
from jaxsynth.frames.totals import apportioned, disagreements, with_partitions, zone_sizes
from jaxsynth.frames.vocabulary import OpenVocabulary, Vocabulary
from jaxsynth.frames.zones import unnamed_ids

_RESERVED = ("member", "record", "count", "weight")


@dataclass(frozen=True)
class Study:
    """Everything that was read and checked before the first zone is solved."""

    options: Options
    inputs: list[Table]
    sample: Sample
    geography: Geography
    design: Design
    sets: list[ControlSet]
    """The controls in the design's order, without the zone totals that it puts first."""
    margins: list[Margin]
    """The tables that the sets came from, if not from a spec."""
    unavoidable: list[np.ndarray]
    """For each level, the error of each zone that unequal totals force."""
    remarks: list[str]
    ordinals: list[Ordinal]

    def names(self, level: int) -> list[str]:
        """The names of a level's controls."""
        zones = self.geography.levels[level]
        return [
            name for each in self.sets if each.zones.level == zones.level for name in each.names
        ]


def prepare(
    sample: Source | None, controls: Sequence[Source] | Mapping[str, Source], options: Options
) -> Study:
    """Read and check all the inputs."""
    inputs: list[Table] = []
    unused = {fold(str(name)): name for name in [*(options.rename or ()), *(options.drop or ())]}

    def read(source: Source, role: str, index: bool = False) -> Table:
        table = load(source, role, index=index, **options.dialect)
        inputs.append(table)
        for name in [name for name in unused if name in map(fold, _names_in(table))]:
            del unused[name]
        table = table.without(filter(None, map(table.find, options.drop or ())) if index else ())
        return table.renamed(options.rename or {})

    if options.spec is not None and not isinstance(controls, Mapping):
        raise InputError(
            "with a spec, give each control table with its level, as LEVEL=FILE or in a dict"
        )
    if isinstance(controls, Mapping):
        tables = {str(level): source for level, source in controls.items()}
    else:
        sources = controls if isinstance(controls, list | tuple) else [controls]
        tables = {f"{i + 1}": source for i, source in enumerate(sources)}
    if not tables:
        raise InputError("at least one control table is needed")

    records, ordered = None, list[str]()
    if sample is not None:
        table = read(sample, "the sample")
        if options.ordinal:
            table, ordered = with_orders(table, options.ordinal)
        persons = None if options.persons is None else read(options.persons, "the persons")
        records = read_sample(table, options.weight, persons, options.household_id)
    tables = {
        name: read(source, f"control table {name}", index=True) for name, source in tables.items()
    }
    crosswalk = None if options.crosswalk is None else read(options.crosswalk, "the crosswalk")
    given_total = options.total is not None and not isinstance(options.total, numbers.Real)
    total = read(options.total, "the total") if given_total else options.total
    if unused:
        raise InputError(f"no table has a column {next(iter(unused.values()))!r} to rename or drop")

    margins: list[Margin] = []
    if options.spec is not None and records is not None:
        inputs.append(load(options.spec, "the spec", comments=True, **options.dialect))
        sets = with_partitions(
            read_spec(inputs[-1], tables, records, options.zone), records.weights > 0
        )
    else:
        margins = _margins(list(tables.values()), records, crosswalk, options)
        records = records or cross_product(margins)
        sets = [bind_margin(margin, records) for margin in margins]
    sets = line_up(sets)
    geography = nest(sets, crosswalk)
    if total is not None:
        sets = _as_shares(sets, geography, total, whole=not options.weights_only)
    _report_gaps(sets)
    sets = [each for zones in geography.levels for each in sets if each.zones.level == zones.level]
    sizes = zone_sizes(
        [s for s in sets if s.zones is geography.levels[0]], whole=not options.weights_only
    )
    if geography.levels[0].level in _RESERVED:
        raise InputError(
            f"the results have a column {geography.levels[0].level!r} of their own; rename the "
            "zones' column"
        )
    unavoidable, remarks = disagreements(sets, geography, sizes, inferred=options.spec is not None)
    lookups = [*([] if crosswalk is None else [crosswalk]), *tables.values()]
    design = _design(records, sets, geography, sizes, lookups, options)
    ordinals = bind_ordinals(records.table, ordered, margins, sets)
    return Study(
        options, inputs, records, geography, design, sets, margins, unavoidable, remarks, ordinals
    )


def _names_in(table: Table) -> list[str]:
    return [name for column in table.columns for name in (column, *column.split("=", 1))]


def _margins(
    tables: list[Table], sample: Sample | None, crosswalk: Table | None, options: Options
) -> list[Margin]:
    zone = options.zone or ("zone" if any(table.find("zone") for table in tables) else None)
    if crosswalk is not None and zone is None:
        raise InputError("with a crosswalk, name the column of the finest zones (--zone)")
    # A table that has the columns of several levels belongs to the finest of them.
    others = (
        []
        if crosswalk is None
        else sorted(crosswalk.columns, key=lambda c: -crosswalk.frame[c].nunique())
    )
    if options.count and not any(table.find(options.count) for table in tables):
        tables[0].column(options.count, "count")
    vocabulary = (
        OpenVocabulary()
        if sample is None
        else Vocabulary(sample.tables, [sample.weight, sample.household_id])
    )
    margins = []
    for table in tables:
        level = next((name for name in [zone, *others] if name and table.find(name)), zone)
        unnamed = level and not table.find(level) and unnamed_ids(table)
        column = unnamed or (table.column(level, "zone") if level else None)
        if crosswalk is not None:
            # Columns that repeat the crosswalk say where a zone is, unless the sample has them too.
            places = [
                c
                for c in table.columns
                if c != column
                and (twin := crosswalk.find(c))
                and set(table.categories(c)[1]) <= set(crosswalk.categories(twin)[1])
            ]
            own = [c for c in vocabulary.columns if fold(c) != fold(options.sample_zone or "")]
            table = table.without(
                c for c, i in zip(places, match(places, own), strict=True) if i < 0
            )
        margins += read_margins(table, level or "zone", column, options.count, vocabulary)
    return margins


def _as_shares(
    sets: list[ControlSet], geography: Geography, total: float | Table, whole: bool
) -> list[ControlSet]:
    """Apportion each table of records to the stated population of its zones."""
    zones = geography.levels[0]
    if not any(each.counts_all == "records" for each in sets):
        raise InputError(
            "total counts the sample's rows, but no table gives shares of those; tables of "
            "persons must hold counts"
        )
    if isinstance(total, Table):
        column = total.find(zones.level)
        values = [c for c in total.columns if c != column]
        if len(values) != 1:
            raise InputError(
                f"{total.name} must have one column of totals beside {zones.level!r}, not "
                f"{listing(values)}"
            )
        labels = (
            total.text(column).to_pylist() if column else [str(i + 1) for i in range(len(total))]
        )
        rows = match(zones.labels, labels, ids=True)
        if (rows < 0).any():
            raise InputError(f"{total.name} lacks {zones.name(int(np.argmax(rows < 0)))}")
        total.require_plain_counts(values)
        sizes = np.floor(total.numbers(values[0])[rows] + 0.5)
    else:
        sizes = np.full(len(zones), float(total))
    limits.require_at_most("the largest zone's population", sizes.max(), limits.ZONE_POPULATION)
    totals = {
        level.level: np.bincount(of_zone, sizes, len(level))
        for level, of_zone in zip(geography.levels, geography.of_zone, strict=True)
    }
    return [
        apportioned(s, totals[s.zones.level], whole) if s.counts_all == "records" else s
        for s in sets
    ]


def _report_gaps(sets: Sequence[ControlSet]) -> None:
    for each in sets:
        sums = each.targets.sum(axis=1)
        if each.stated is not None and (off := np.abs(sums - each.stated) > 0.999).any():
            zone = int(np.argmax(off))
            warn(
                f"{each.table.name}, {each.zones.name(zone)}: {each.title} adds up to "
                f"{number(sums[zone])}, "
                f"not to its stated total of {number(each.stated[zone])}. The cells are used.",
                InputWarning,
            )
        if (gaps := np.argwhere(np.isnan(each.targets))).size:
            places = [f"{each.zones.name(zone)}, {each.names[i]}" for zone, i in gaps[:4]]
            warn(
                f"{each.table.name} has {len(gaps):,} empty or suppressed cell(s), which are left "
                f"uncontrolled: {'; '.join(places)}{'; ...' * (len(gaps) > 4)}.",
                InputWarning,
            )


def _design(
    sample: Sample,
    sets: list[ControlSet],
    geography: Geography,
    sizes: np.ndarray | None,
    lookups: list[Table],
    options: Options,
) -> Design:
    finest = geography.levels[0]
    filled = np.ones(len(finest), bool) if sizes is None else sizes > 0
    area, zone_area = areas(sample, options.sample_zone, finest, lookups, filled)
    used = np.flatnonzero((sample.weights > 0) & (area >= 0))
    used = used if used.size else np.flatnonzero(sample.weights)
    traits = [each.codes[used] for each in sets]
    if options.bounds is not None:
        # Sharing a count keeps each record within its bounds only if their weights are equal.
        alike = used if options.variation == "bootstrap" else pd.factorize(sample.weights[used])[0]
        traits.append(alike)
    merged = np.zeros(len(used), int)
    for codes in traits:
        merged = np.unique(merged * (codes.max() + 1) + codes, return_inverse=True)[1]
    examples = used[np.unique(merged, return_index=True)[1]]
    kind = np.full(len(sample.table), -1)
    kind[used] = merged

    controls = sum(len(each.names) for each in sets)
    limits.require_at_most("the number of controls", controls, limits.CONTROLS)
    together = np.bincount(geography.of_zone[-1]).max()
    needed = 8.0 * (
        4 * len(examples) * controls + together * (40 * len(examples) + 8 * controls**2)
    )
    needed += 24.0 * (zone_area.max() + 1) * len(examples)
    limits.require_memory(
        f"fitting {len(examples):,} kinds of record to {controls:,} controls in {together:,} "
        "linked zone(s)",
        needed,
        "Use fewer categories, or leave out the top level of geography.",
    )
    columns = [each.entries[each.codes[examples]] for each in sets]
    importance = [each.importance for each in sets]
    targets = [
        [s.targets for s in sets if s.zones.level == zones.level] for zones in geography.levels
    ]
    if sizes is not None:
        columns.insert(0, np.ones((len(examples), 1)))
        importance.insert(0, np.array([np.inf]))
        targets[0].insert(0, sizes[:, None])
    return Design(
        incidence=np.hstack(columns),
        importance=np.concatenate(importance),
        levels=tuple(
            Level(np.hstack(t), of_zone)
            for t, of_zone in zip(targets, geography.of_zone, strict=True)
        ),
        sized=sizes is not None,
        kind=kind,
        weights=sample.weights,
        area=area,
        zone_area=zone_area,
        zone_ids=np.array(
            [
                zlib.crc32(fold(label).removesuffix(".0").encode(errors="replace"))
                for label in finest.labels
            ],
            np.uint32,
        ),
        bounds=options.bounds,
    )
