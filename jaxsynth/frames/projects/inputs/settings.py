"""The settings of a project, checked before any table is opened."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import listing, suggest
from jaxsynth.frames.projects.inputs.keys import Keys
from jaxsynth.frames.projects.inputs.steps import Plan, read_plan
from jaxsynth.frames.projects.inputs.tables import Entry, read_entries

_TUNING = re.compile(
    r"USE_(NUMBA|CVXPY|SIMUL_INTEGERIZER)|NUMBA_PRECISION|INTEG(ER)?IZER_TIMEOUT"
    r"|INTEGERIZE_WITH_BACKSTOPPED_CONTROLS|SUB_BALANCE_WITH_FLOAT_SEED_WEIGHTS"
    r"|MAX_BALANCE_ITERATIONS_\w+|multiprocess(_steps)?|num_processes|chunk_\w+|fail_fast"
    r"|(trace|slice)_geography|checkpoints|cleanup_\w+|rotate_logs|keep_mem_logs|memory_profile"
    r"|instrument|benchmarking|strict|cache_dir|create_input_store|households_sample_size"
    r"|total_per_control|meta_control_data|repop|(repop_)?(control_file_name|input_table_list)"
    r"|output_tables|output_synthetic_population|pipeline_file_name|data_dir|sort"
)
"""Keys that only concern PopulationSim's solvers, checks, logs and processes, or steps not run."""


_LIMITS = (
    "min_expansion_factor",
    "max_expansion_factor",
    "absolute_lower_bound",
    "absolute_upper_bound",
)


class Expansion(NamedTuple):
    """Limits on a seed household's weight in all its zones together.

    The factors multiply its starting weight. `least` and `most` are absolute bounds.
    """

    least_factor: float | None
    most_factor: float | None
    least: float | None
    most: float | None
    hard: bool
    """Whether the factors must hold for the weights as given, as well as scaled to the targets."""

    @property
    def limits(self) -> tuple[float | None, ...]:
        return self.least_factor, self.most_factor, self.least, self.most

    def as_json(self) -> dict[str, Any]:
        """Return the limits that are set, under their names in the settings."""
        pairs = zip(_LIMITS, self.limits, strict=True)
        return {name: limit for name, limit in pairs if limit and limit < float("inf")}


class Choice(NamedTuple):
    """The setting `output_tables`: which tables to write, and the prefix of their files."""

    named: list[str]
    skip: bool
    """Whether the tables to write are all but those named."""
    prefix: str

    def wants(self, name: str) -> bool:
        return (name in self.named) != self.skip


class File(NamedTuple):
    """A file of synthetic households or persons, and the seed's columns that it lists."""

    name: str
    columns: list[str]


class Synthetic(NamedTuple):
    """The setting `output_synthetic_population`: the files of households and of persons."""

    household_id: str
    households: File
    persons: File | None
    person_id: str
    """The name of a column of ids for the persons, if any. PopulationSim has no such key."""


@dataclass(frozen=True)
class Settings:
    geographies: list[str]
    """The levels, from the largest down."""
    seed_geography: str
    household_id: str
    weight: str
    total_control: str
    control_file: str
    plan: Plan
    entries: dict[str, Entry]
    """How to read each input table, by its name."""
    expansion: Expansion
    grouped: bool
    """Whether households of a seed zone that add the same to every control are treated as one, in
    the limits and the tables of weights."""
    choice: Choice
    synthetic: Synthetic | None
    traced: dict[str, str]
    """`trace_geography`: by level, a zone whose weights get a table of their own."""
    sliced: str
    """`slice_geography`: the level by which PopulationSim divides its work."""
    seed: int
    """`rng_base_seed`."""
    store: str
    """The file in which PopulationSim left an earlier run's tables."""
    without_effect: list[str]
    """The keys that have no effect here."""

    @property
    def places(self) -> list[str]:
        """The levels that say where a household is: the seed geography and those below."""
        return self.geographies[self.geographies.index(self.seed_geography) :]

    @property
    def sublevels(self) -> list[str]:
        """The levels below the seed's that have tables of weights."""
        fitted = self.places[1 : self.places.index(self.plan.finest) + 1]
        return fitted[-1:] if self.plan.repop else fitted

    def note_of_no_effect(self) -> str:
        return f"These settings have no effect here: {listing(self.without_effect, 100, str)}."


def read_settings(values: dict[str, Any], place: str) -> Settings:
    """Check the settings. A key that PopulationSim would not read either gets only a warning."""
    keys = Keys(values, place)
    geographies, seed_geography = keys.names("geographies"), keys.name("seed_geography")
    if len(set(geographies)) < len(geographies):
        raise keys.wrong("geographies", "a list of different levels")
    if seed_geography not in geographies:
        raise InputError(
            f"{place}: the seed_geography {seed_geography!r} is not among the geographies. "
            + suggest(seed_geography, geographies)
        )
    plan = read_plan(keys, geographies, seed_geography)
    choice, prefix = _choice(keys, plan), ("repop_" if plan.repop else "")
    traces = choice.skip or any(name.startswith("trace_") for name in choice.named)
    seed = keys.get("rng_base_seed", 0)
    if type(seed) is not int or seed < 0:
        raise keys.wrong("rng_base_seed", "a whole number of 0 or more")
    return Settings(
        geographies,
        seed_geography,
        keys.name("household_id_col", "hh_id"),
        keys.name("household_weight_col"),
        keys.name("total_hh_control"),
        keys.name(f"{prefix}control_file_name", f"{prefix}controls.csv"),
        plan,
        read_entries(keys, plan.table_lists),
        _expansion(keys),
        keys.flag("GROUP_BY_INCIDENCE_SIGNATURE") and not keys.flag("NO_INTEGERIZATION_EVER"),
        choice,
        _synthetic(keys, plan),
        keys.pairs("trace_geography") if traces else {},
        keys.name("slice_geography", "") if choice.wants("slice_crosswalk") else "",
        seed,
        keys.name("pipeline_file_name", "pipeline.h5") if plan.repop else "",
        _account_for_the_rest(keys),
    )


def _expansion(keys: Keys) -> Expansion:
    """Read the limits on weights, and refuse any that no weights could satisfy."""
    least_factor, most_factor, least, most = map(keys.number, _LIMITS)
    if (least_factor or 0) > 1:
        raise keys.wrong(_LIMITS[0], "at most 1, or the households would outnumber their total")
    if (most_factor or 1) < 1:
        raise keys.wrong(_LIMITS[1], "at least 1, or the households could not reach their total")
    if least and most and least > most:
        raise keys.wrong(_LIMITS[2], f"no more than {_LIMITS[3]}")
    return Expansion(least_factor, most_factor, least, most, keys.flag("USE_HARD_CONSTRAINTS"))


def _choice(keys: Keys, plan: Plan) -> Choice:
    """Read `output_tables`. Without it, or without the step that writes them, none is chosen."""
    if "write_tables" not in plan.steps or not keys.get("output_tables"):
        return Choice([], False, "final_")
    part = keys.part("output_tables")
    part.refuse("h5_store", "Without it, the tables are written as CSV")
    if (action := part.name("action")) not in ("include", "skip"):
        raise part.wrong("action", "include or skip")
    named = []
    for item in part.items("tables", []):
        table = part.part("tables", item if isinstance(item, dict) else {"tablename": item})
        table.refuse("decode_columns", "Without it, columns are written as they were read")
        named.append(table.name("tablename"))
    skip = action == "skip" or "tables" not in part.values
    return Choice(named, skip, part.name("prefix", "final_"))


def _synthetic(keys: Keys, plan: Plan) -> Synthetic | None:
    """Read `output_synthetic_population`, if the steps write one."""
    if not plan.households or "write_synthetic_population" not in plan.steps:
        return None
    part = keys.part("output_synthetic_population")
    household_id, person_id = part.name("household_id", "HH_ID"), part.name("person_id", "")
    if person_id.lower() == household_id.lower():
        raise part.wrong("person_id", "another name than household_id")

    def file(table: str) -> File:
        listed = part.part(table)
        columns = listed.names("columns", [])
        if taken := [x for x in columns if x.lower() in (household_id.lower(), person_id.lower())]:
            raise InputError(
                f"{listed.place}: {taken[0]!r} names new ids, so it cannot be among the columns too"
            )
        return File(listed.name("filename", f"{table}.csv"), columns)

    persons = file("persons") if part.get("persons") else None
    return Synthetic(household_id, file("households"), persons, person_id)


def _account_for_the_rest(keys: Keys) -> list[str]:
    """Warn of the keys that PopulationSim ignores too, and return the unread ones in `_TUNING`."""
    left = dict(keys.left())
    unknown = [
        key + (f" (meant as {near}?)" if near else "")
        for key, near in left.items()
        if not _TUNING.fullmatch(key)
    ]
    if unknown:
        doubt(
            f"{keys.place}: ignored, as PopulationSim 0.10 ignores them: "
            f"{listing(unknown, 100, str)}."
        )
    return [key for key in left if _TUNING.fullmatch(key)]
