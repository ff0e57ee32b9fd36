"""From a sample and its control tables to the arrays of a `Design`, keeping their labels."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import ConvergenceError, ConvergenceWarning, InputError, warn
from jaxsynth.frames.controls.agreement import disagreements
from jaxsynth.frames.controls.cross_product import cross_product
from jaxsynth.frames.controls.geography import Geography, areas, line_up, nest
from jaxsynth.frames.controls.margins.read import Margin, read_margins
from jaxsynth.frames.controls.margins.roles import Wishes
from jaxsynth.frames.controls.margins.tidying import chosen_rows
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.controls.ordinal import Ordinal, bind_ordinals, with_orders
from jaxsynth.frames.controls.parents import without_parent_zones
from jaxsynth.frames.controls.recode import read_recode
from jaxsynth.frames.controls.sample import Sample, read_sample
from jaxsynth.frames.controls.sets import ControlSet, bind_margin
from jaxsynth.frames.controls.shares import as_shares
from jaxsynth.frames.controls.spec import read_spec
from jaxsynth.frames.controls.totals import report_gaps, with_partitions, zone_sizes
from jaxsynth.frames.controls.unlisted import with_unlisted
from jaxsynth.frames.controls.zones import unnamed_ids
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import Assumption, doubt, recorded, so_far
from jaxsynth.frames.files.labels import as_label, as_names, fold, match
from jaxsynth.frames.files.read_table import Source
from jaxsynth.frames.files.table import Table, require_known
from jaxsynth.frames.populations.inputs import Inputs, columns_named, read_inputs
from jaxsynth.frames.populations.options import Options
from jaxsynth.synthesis.design import Design, Level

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
    """What is said of those."""
    ordinals: list[Ordinal]
    assumptions: list[Assumption]

    def tell(self, misses: list[str]) -> None:
        """Warn of each kind of miss, or raise if the run is strict."""
        if misses and self.options.strict:
            raise ConvergenceError("\n".join(misses))
        for message in misses:
            warn(message, ConvergenceWarning)

    def names(self, level: int) -> list[str]:
        """The names of a level's controls."""
        zones = self.geography.levels[level]
        return [
            name for each in self.sets if each.zones.level == zones.level for name in each.names
        ]


@recorded()
def prepare(
    sample: Source | None, controls: Sequence[Source] | Mapping[str, Source], options: Options
) -> Study:
    """Read and check all the inputs."""
    inputs = read_inputs(sample, controls, options)
    tables, crosswalk = inputs.controls, inputs.crosswalk
    records, ordered = None, list[str]()
    if (table := inputs.sample) is not None:
        if options.ordinal:
            table, ordered = with_orders(table, options.ordinal)
        records = read_sample(table, options.weight, inputs.persons, options.household_id)

    margins: list[Margin] = []
    if inputs.spec is not None and records is not None:
        chosen = {level: chosen_rows(x, _where(x, options)) for level, x in tables.items()}
        sets = with_partitions(
            read_spec(inputs.spec, chosen, records, options.zone), records.weights > 0
        )
    else:
        margins = _margins(inputs, records, options)
        records = records or cross_product(margins)
        sets = [bind_margin(margin, records) for margin in margins]
    require_known(options.columns or (), records.tables, "write")
    sets = line_up(without_parent_zones(sets, crosswalk, remove=inputs.spec is None))
    geography = nest(sets, crosswalk)
    if (total := inputs.total) is not None:
        sets = as_shares(sets, geography, total, whole=not options.weights_only)
    report_gaps(sets)
    sets = [each for zones in geography.levels for each in sets if each.zones.level == zones.level]
    sets = with_unlisted(sets, geography, records.weights, options.unanswered == "keep")
    sizes = zone_sizes(
        [s for s in sets if s.zones is geography.levels[0]], whole=not options.weights_only
    )
    if geography.levels[0].level in _RESERVED:
        raise InputError(
            f"the results have a column {geography.levels[0].level!r} of their own; rename the "
            "zones' column"
        )
    unavoidable, remarks = disagreements(
        sets, geography, sizes, records.weights > 0, inferred=options.spec is not None
    )
    lookups = [*([] if crosswalk is None else [crosswalk]), *tables.values()]
    design = _design(records, sets, geography, sizes, lookups, options)
    ordinals = bind_ordinals(records.table, ordered, margins, sets)
    return Study(
        options,
        inputs.as_given,
        records,
        geography,
        design,
        sets,
        margins,
        unavoidable,
        remarks,
        ordinals,
        so_far(),
    )


def _where(table: Table, options: Options) -> dict[str, str]:
    wanted = ((table.find(name), label) for name, label in (options.where or {}).items())
    return {column: as_label(label) for column, label in wanted if column}


def _margins(inputs: Inputs, sample: Sample | None, options: Options) -> list[Margin]:
    tables, crosswalk = list(inputs.controls.values()), inputs.crosswalk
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
        Vocabulary(
            sample.tables, [sample.weight, sample.household_id], read_recode(inputs.recode, sample)
        )
        if sample
        else Vocabulary()
    )
    margins = []
    for table in tables:
        level = next((name for name in [zone, *others] if name and table.find(name)), zone)
        column = (table.find(level) or unnamed_ids(table)) if level else None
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
        dropped = [c for name in as_names(options.drop) for c in columns_named(table, name)]
        how = options.count, dropped, _where(table, options)
        margins += read_margins(
            table, Wishes(level or "zone", column, bool(level), *how), vocabulary
        )
    return margins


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
    if not used.size:
        used, area = np.flatnonzero(sample.weights), np.zeros_like(area)
    traits = [area[used], *(each.codes[used] for each in sets)]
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
    limits.require_memory(
        f"fitting {len(examples):,} kinds of record to {controls:,} controls",
        8.0 * controls * (6 * len(examples) + 16 * controls),
        "Use fewer categories.",
    )
    columns = [each.entries[each.codes[examples]] for each in sets]
    importance = [each.importance for each in sets]
    targets = [
        [s.targets for s in sets if s.zones.level == zones.level] for zones in geography.levels
    ]
    if sizes is None and (free := np.count_nonzero(np.hstack(columns), axis=1) == 0).any():
        doubt(
            f"{sample.table.place(examples[np.argmax(free)])} counts toward no control, like "
            f"{np.count_nonzero(free[merged]):,} record(s) in all, and no control counts every "
            "record. They are used at their starting weights, on top of the targets."
        )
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
        kind_area=area[examples],
        zone_area=zone_area,
        zone_ids=np.array(
            [
                zlib.crc32(fold(label).removesuffix(".0").encode(errors="replace"))
                for label in finest.labels
            ],
            np.uint32,
        ),
        bounds=options.bounds,
        max_expansion=options.max_expansion,
    )
