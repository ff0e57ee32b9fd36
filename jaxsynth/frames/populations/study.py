"""Turn a sample and its control tables into the arrays of a `Design`, keeping their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jaxsynth._backend.errors import ConvergenceError, ConvergenceWarning, InputError, warn
from jaxsynth.frames.controls.agreement import disagreements
from jaxsynth.frames.controls.checks import (
    check_decimal_points,
    check_percentages,
    check_reading,
    check_scale,
    check_size,
    weighted_population,
    weights_agree,
)
from jaxsynth.frames.controls.cross_product import cross_product
from jaxsynth.frames.controls.geography import Geography, areas, line_up, nest
from jaxsynth.frames.controls.margins.read import Margin, read_margins
from jaxsynth.frames.controls.margins.roles import ReadingOptions
from jaxsynth.frames.controls.margins.tidying import chosen_rows
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.controls.ordinal import Ordinal, bind_ordinals, with_orders
from jaxsynth.frames.controls.parents import without_parent_zones
from jaxsynth.frames.controls.recode import read_recode
from jaxsynth.frames.controls.replicates import read_replicates
from jaxsynth.frames.controls.sample import Sample, read_sample
from jaxsynth.frames.controls.sets import ControlSet, bind_margin
from jaxsynth.frames.controls.shares import HouseholdSizes, as_shares
from jaxsynth.frames.controls.specs.spec import read_spec
from jaxsynth.frames.controls.totals import (
    by_rank,
    report_gaps,
    total_control,
    with_partitions,
    zone_sizes,
)
from jaxsynth.frames.controls.unlisted import with_unlisted
from jaxsynth.frames.controls.zone_checks import check_zone_labels, check_zones
from jaxsynth.frames.controls.zones import unnamed_ids
from jaxsynth.frames.files.assumptions import Assumption, doubt, note, recorded, require_settled
from jaxsynth.frames.files.labels import as_label, as_names, fold, match
from jaxsynth.frames.files.read_table import Source
from jaxsynth.frames.files.table import Table, require_known
from jaxsynth.frames.populations.designing import design_of
from jaxsynth.frames.populations.inputs import Inputs, columns_named, read_inputs
from jaxsynth.frames.populations.judging.scaled_tables import (
    Partition,
    as_scaled,
    scaling_remarks,
    tables_of,
)
from jaxsynth.frames.populations.options import Options
from jaxsynth.synthesis.layout.design import Design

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
    """The controls in the design's order. The design may have the zones' sizes ahead of them."""
    margins: list[Margin]
    """The tables that the sets came from, if not from a spec."""
    unavoidable: list[np.ndarray]
    """For each level and zone, the error that no fit can avoid because the tables disagree."""
    remarks: list[str]
    """The warnings about tables whose totals disagree."""
    ordinals: list[Ordinal]
    assumptions: list[Assumption]
    crosswalk: Table | None
    total_control: ControlSet | None
    """The control of a spec that states each finest zone's population, if there is one."""

    @property
    def fits(self) -> range:
        """The members' numbers. With `weights_only`, 0 is the sample and the rest replicates."""
        options = self.options
        return range(1 + len(self.sample.replicates) if options.weights_only else options.members)

    @cached_property
    def tables(self) -> list[Partition]:
        """The groups of a spec's controls that count nearly every record, and none twice.

        Unlike plain control tables, they may leave some records out.
        """
        return [] if self.options.spec is None else list(tables_of(self.design, self.sets))

    def begin(self) -> None:
        """Before the fit, warn of totals that disagree. A strict run stops for those or a doubt."""
        if self.options.strict:
            require_settled(self.assumptions, self.remarks)
        self.tell(self.remarks)

    def tell(self, misses: list[str]) -> None:
        """Give each message as a warning, or raise them together if the run is strict."""
        if misses and self.options.strict:
            raise ConvergenceError("\n".join(misses))
        for message in misses:
            warn(message, ConvergenceWarning)

    def names(self, level: int) -> list[str]:
        """Return the names of a level's controls."""
        zones = self.geography.levels[level]
        return [
            name for each in self.sets if each.zones.level == zones.level for name in each.names
        ]


def read_study(
    sample: Source | None, controls: Sequence[Source] | Mapping[str, Source], options: Options
) -> Study:
    """Read and check all the inputs."""
    with recorded(options.accept, quiet=options.strict) as assumptions:
        study = _study(read_inputs(sample, controls, options), options, assumptions)
        _check(study)
    return study


def _check(study: Study) -> None:
    """Warn of anything implausible in the controls as they were read."""
    design, options = study.design, study.options
    finest = [each for each in study.sets if each.zones is study.geography.levels[0]]
    if study.crosswalk is None:
        check_zones(finest, weighted_population(study.sample))
    remedy = ", or give each zone's population (--total)" if options.spec is None else ""
    population = float(design.levels[0].targets[:, 0].sum()) if design.sized else None
    if options.total is None:
        borne_out = options.has_sample and weights_agree(study.sample, population)
        check_scale(study.sets, study.margins, borne_out, remedy)
        if population:
            check_percentages(by_rank(finest)[0], borne_out)
    for each in study.sets:
        check_decimal_points(each)
    if options.has_sample:
        check_reading(study.sets, study.sample, design.expected, population)
        if population and options.total is None:
            check_size(by_rank(finest)[0], study.sample, population, remedy)


def _study(inputs: Inputs, options: Options, assumptions: list[Assumption]) -> Study:
    """Match the controls to the sample, nest the zones, settle the totals and build the design."""
    tables, crosswalk = inputs.controls, inputs.crosswalk
    records, ordered = None, list[str]()
    if (table := inputs.sample) is not None:
        if options.ordinal:
            table, ordered = with_orders(table, options.ordinal)
        records = read_sample(table, options.weight, inputs.persons, options.household_id)
        if options.replicate_weights:
            records = _with_replicates(records, options)

    margins, of_spec = list[Margin](), list[ControlSet]()
    if inputs.spec is not None and records is not None:
        chosen = {level: chosen_rows(x, _where(x, options)) for level, x in tables.items()}
        errors = {
            level: of_level.edited(lambda x: chosen_rows(x, _where(x, options)))
            for level, of_level in inputs.errors.items()
        }
        of_spec = read_spec(inputs.spec, chosen, records, options.zone, errors)
        sets = with_partitions(of_spec, records.weights > 0)
    else:
        margins = _margins(inputs, records, options)
        records = records or cross_product(margins)
        sets = [bind_margin(margin, records) for margin in margins]
    require_known(options.columns or (), records.tables, "write")
    sets = line_up(without_parent_zones(sets, crosswalk, remove=inputs.spec is None))
    geography = nest(sets, crosswalk)
    lookups = [*([] if crosswalk is None else [crosswalk]), *tables.values()]
    if (total := inputs.total) is not None:
        of_areas = partial(areas, records, options.sample_zone, geography.levels[0], lookups)
        households = HouseholdSizes(records.weights, of_areas, options.unanswered == "keep")
        sets = as_shares(sets, geography, total, not options.weights_only, households)
    report_gaps(sets)
    sets = [each for zones in geography.levels for each in sets if each.zones.level == zones.level]
    sets = with_unlisted(sets, geography, records.weights, options.unanswered == "keep")
    finest = [each for each in sets if each.zones is geography.levels[0]]
    if total is not None:
        # The population was stated, however uncertain its shares are.
        finest = [replace(each, variances=None) for each in finest]
    sizes = zone_sizes(finest, whole=not options.weights_only)
    if geography.levels[0].level in _RESERVED:
        raise InputError(
            f"the results have a column {geography.levels[0].level!r} of their own; rename the "
            "zones' column"
        )
    design = design_of(records, sets, geography, sizes, lookups, options)
    aimed = as_scaled(sets, design) if design.proportional else sets
    unavoidable, remarks = disagreements(
        aimed, geography, sizes, records.weights > 0, options.spec is not None, design.proportional
    )
    if design.proportional:
        remarks = [*scaling_remarks(design, list(tables_of(design, sets)), geography), *remarks]
    ordinals = bind_ordinals(records.table, ordered, margins, sets)
    stating = [each for each in of_spec if each.zones.level == geography.levels[0].level]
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
        assumptions,
        crosswalk,
        total_control(line_up(stating), records.weights > 0) if total is None else None,
    )


def _with_replicates(sample: Sample, options: Options) -> Sample:
    """Add the replicate weights to the sample, and check that each member can have one."""
    names = as_names(options.replicate_weights)
    replicates = read_replicates(sample.table, names, sample.weight, sample.weights)
    if options.members > len(replicates):
        raise InputError(
            f"each member starts from a replicate weight of its own, but members is "
            f"{options.members:,} and there are {len(replicates):,}"
        )
    if options.members < len(replicates) and not options.weights_only:
        (doubt if options.members == 1 else note)(
            f"Only the first {options.members:,} of {len(replicates):,} replicate weights are "
            f"used. For all, set members (--members {len(replicates)})."
        )
    return replace(sample, replicates=replicates)


def _where(table: Table, options: Options) -> dict[str, str]:
    """Return the part of the option `where` that names columns of this table."""
    wanted = ((table.find(name), label) for name, label in (options.where or {}).items())
    return {column: as_label(label) for column, label in wanted if column}


def _margins(inputs: Inputs, sample: Sample | None, options: Options) -> list[Margin]:
    """Read every control table as margins, at the finest level that it has a column for."""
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
    for key, table in inputs.controls.items():
        level = next((name for name in [zone, *others] if name and table.find(name)), zone)
        column = (table.find(level) or unnamed_ids(table)) if level else None
        if crosswalk is not None:
            traits = [c for c in vocabulary.columns if fold(c) != fold(options.sample_zone or "")]
            table = _without_places(table, column, crosswalk, traits)
        dropped = [c for name in as_names(options.drop) for c in columns_named(table, name)]
        how = options.count, dropped, _where(table, options), inputs.errors.get(key)
        of_table = read_margins(
            table, ReadingOptions(level or "zone", column, bool(level), *how), vocabulary
        )
        if of_table and sample and not (options.zone or options.sample_zone):
            check_zone_labels(of_table, vocabulary)
        margins += of_table
    return margins


def _without_places(table: Table, zone: str | None, crosswalk: Table, traits: list[str]) -> Table:
    """Drop a control table's columns that only repeat the crosswalk's labels.

    The column `zone` stays, and so do any among `traits`, the names of the sample's attributes.
    """
    places = [
        column
        for column in table.columns
        if column != zone
        and (twin := crosswalk.find(column))
        and set(table.categories(column)[1]) <= set(crosswalk.categories(twin)[1])
    ]
    return table.without(c for c, i in zip(places, match(places, traits), strict=True) if i < 0)
