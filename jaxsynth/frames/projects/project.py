"""Turn a project's settings and tables into the `Study` that the engine runs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.checks import FACTOR, UNLIKE
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.controls.specs.expression_values import PandasTable
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import as_label, as_names, listing
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.populations.options import Options
from jaxsynth.frames.populations.study import Study, read_study
from jaxsynth.frames.populations.synthesize import synthesize
from jaxsynth.frames.projects.expansion import Pooled, with_limits
from jaxsynth.frames.projects.inputs.folders import Folders
from jaxsynth.frames.projects.inputs.settings import Settings
from jaxsynth.frames.projects.inputs.tables import Tables, require_unique, with_columns
from jaxsynth.frames.projects.region import ProjectZones, positions, read_region
from jaxsynth.frames.projects.spec import as_spec, read_controls

_FROM_THE_BASE = (
    " A repopulation takes it from the earlier run: put that run's results in the output folder, "
    "name their folder (--earlier), or add its config and data folders after this one's"
)


@dataclass(frozen=True)
class Project:
    """All that was read from a project, with the study that was made of it."""

    settings: Settings
    tables: Tables
    controls: Table
    """The rows of `controls.csv` that the run uses."""
    region: ProjectZones
    seed: Sample
    """All the seed households and their persons, whether the run uses them or not."""
    used: np.ndarray
    """For each record of the study, its row of the seed households."""
    study: Study
    pooled: Pooled
    """The design that is fitted, which has the settings' limits on the weights."""

    @cached_property
    def zones(self) -> pd.DataFrame:
        """For each finest zone of the study, its id and those of the zones that it lies in."""
        levels, finest = self.settings.geographies, self.settings.plan.finest
        zones = self.region.crosswalk.frame[levels[: levels.index(finest) + 1]]
        zones = zones.drop_duplicates(finest)
        order = pd.Index(zones[finest]).get_indexer(self.study.geography.levels[0].values)
        return zones.take(order).reset_index(drop=True)

    @cached_property
    def columns(self) -> np.ndarray:
        """For each control in the project's order, its column in the design."""
        levels = range(len(self.study.geography.levels))
        names = pd.Index([name for level in levels for name in self.study.names(level)])
        return np.asarray(names.get_indexer(self.targets) + self.study.design.sized)

    @cached_property
    def counts_only(self) -> bool:
        """Whether every household adds a whole number to every control."""
        return not (self.study.design.incidence % 1).any()

    @property
    def targets(self) -> list[str]:
        """The controls' names, which `controls.csv` has in its column `target`."""
        return list(self.controls.frame["target"])


def read_project(
    settings: Settings, configs: Folders, tables: Tables, keywords: dict[str, Any]
) -> Project:
    """Read a project's tables into a study. `keywords` are passed on as to `synthesize`."""
    controls = read_controls(configs.file(settings.control_file, "the file of controls"), settings)
    spec = as_spec(controls, settings)
    advice = _FROM_THE_BASE if settings.plan.repop else ""
    crosswalk = tables.table("geo_cross_walk", advice)
    region = read_region(tables, crosswalk, controls, settings)
    writes_persons = settings.synthetic and settings.synthetic.persons
    counts_persons = (controls.frame["seed_table"].str.lower() == "persons").any()
    households = tables.table("households", advice)
    needs_persons = writes_persons or counts_persons
    persons = tables.table("persons", advice) if needs_persons else tables.find("persons")
    households = _with_ids(households, settings.household_id)
    if persons is not None:
        persons, home = _linked(persons, households, settings.household_id)
    seed = Sample(households, _seed_weights(households, settings))
    used, sample = _in_use(seed, region, settings)
    if persons is not None:
        seed = replace(seed, persons=persons.take(home >= 0), household_of=home[home >= 0])
        # Persons with no household at all stay, for the reader of the sample to report.
        persons = persons.take(np.isin(home, used) | (home < 0))

    given = {
        "weight": settings.weight,
        "household_id": settings.household_id,
        "persons": None if persons is None else PandasTable(**vars(persons)),
        "spec": spec,
        "crosswalk": region.crosswalk,
        "sample_zone": settings.seed_geography,
        "weights_only": not settings.plan.whole,
    }
    if settings.plan.repop:
        # A repopulation adds households of a chosen type, which need not be like the seed.
        keywords = keywords | {"accept": [*as_names(keywords["accept"]), UNLIKE, FACTOR]}
    options = Options.named(
        {**(synthesize.__kwdefaults__ or {}), **given, **keywords}, has_sample=True
    )
    study = read_study(PandasTable(**vars(sample)), region.tables, options)
    if not study.design.sized:
        doubt(
            f"{controls.name}: {settings.total_control}, the total_hh_control, does not count "
            "each seed household once. It is met first, but the households may number more."
        )
    return Project(settings, tables, controls, region, seed, used, *with_limits(study, settings))


def _with_ids(households: Table, column: str) -> Table:
    """Check that every seed household has an id of its own."""
    households = with_columns(households, [column], "household id")
    if (empty := np.flatnonzero(households.frame[column].isna())).size:
        raise InputError(f"{households.place(empty[0], column)}: the id is empty")
    require_unique(households, column)
    return households


def _linked(persons: Table, households: Table, column: str) -> tuple[Table, np.ndarray]:
    """Return the persons, with ids of the households' type, and each one's household row or -1."""
    persons = with_columns(persons, [column], "household id")
    ids = pd.Index(households.frame[column])
    home = positions(persons.frame[column], ids)
    if persons.frame[column].dtype != ids.dtype and (home >= 0).all():
        persons = replace(persons, frame=persons.frame.assign(**{column: ids[home]}))
    return persons, home


def _seed_weights(households: Table, settings: Settings) -> np.ndarray:
    """Read the households' weights. One that is a gap or is negative becomes 0, with a message."""
    column = households.column(settings.weight, "weight")
    weights = households.numbers(column, gaps=True, negative=True)
    if not (weights > 0).any():
        raise InputError(f"{households.name}: no weight in {column!r} is above 0")
    unused = (weights <= 0, note, "not above 0"), (np.isnan(weights), doubt, "a gap")
    for rows, tell, fault in unused:
        if rows.any():
            place = households.place(int(np.argmax(rows)), column)
            tell(f"{place} is {fault}. Such rows are not used: {np.count_nonzero(rows):,}.")
    return np.where(weights > 0, weights, 0)


def _in_use(seed: Sample, region: ProjectZones, settings: Settings) -> tuple[np.ndarray, Table]:
    """Select the households that have a weight, and whose seed zone needs households.

    Return their rows in the seed, and their table, with seed zones written as in the crosswalk.
    """
    level, weighted = settings.seed_geography, seed.weights > 0
    households = with_columns(seed.table, [level], "seed geography")
    filled = region.filled(level).index
    areas = filled if len(filled) else region.targets[level].index
    area = positions(households.frame[level], areas)
    if (lacking := np.setdiff1d(np.arange(len(filled)), area[weighted])).size:
        known = households.frame[level][weighted].drop_duplicates().tolist()
        raise InputError(
            f"{households.name} has no household with a weight in {level} "
            f"{listing(areas[lacking].tolist(), 5, as_label)}. It has {listing(known, 5, as_label)}"
        )
    if (unused := weighted & (area < 0)).any():
        shown = listing(households.frame[level][unused].drop_duplicates().tolist(), 5, as_label)
        note(f"{households.name}: {unused.sum():,} row(s) of {level} {shown} serve no zone.")
    sample = households.take(used := np.flatnonzero(weighted & (area >= 0)))
    return used, replace(sample, frame=sample.frame.assign(**{level: areas[area[used]]}))
