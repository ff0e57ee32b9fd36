"""Which files a project asks for, and how each is made."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import PurePosixPath, PureWindowsPath
from typing import NamedTuple, TypeAlias

import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.projects.outputs import summaries
from jaxsynth.frames.projects.outputs.weights import Member
from jaxsynth.frames.projects.project import Project

EXPANDED = "expanded_household_ids"
Maker: TypeAlias = Callable[[Member], pd.DataFrame | Iterable[pd.DataFrame]]


class Output(NamedTuple):
    table: str
    step: str
    """The step of PopulationSim's that makes it."""
    make: Maker


def chosen_tables(project: Project) -> dict[str, Output]:
    """Return, by file name, each table that `output_tables` asks for and the steps make."""
    settings, plan = project.settings, project.settings.plan
    choice = settings.choice
    made = {
        output.table: output
        for output in _every_table(project)
        if output.step != "summarize" or plan.before_tables("summarize")
    }
    # If the run has households, their expanded ids are written with them, and not from this list.
    available = [*made, EXPANDED] if plan.households else list(made)
    if absent := [name for name in choice.named if name not in available]:
        (note if choice.skip else doubt)(
            f"output_tables names {listing(absent, 20)}, which this run does not make."
        )
    chosen = [output for name, output in made.items() if choice.wants(name)]
    for output in chosen:
        if output.step == "input_pre_processor":
            project.tables.table(output.table)  # so that a fault in it shows before the fit
    return {f"{choice.prefix}{output.table}.csv": output for output in chosen}


def _every_table(project: Project) -> Iterator[Output]:
    yield from _as_read(project)
    yield from _set_up(project)
    yield from _weights(project)
    yield from _summaries(project)
    if "expand_households" in project.settings.plan.steps and not project.settings.plan.households:
        yield Output(EXPANDED, "expand_households", lambda member: pd.DataFrame())


def _as_read(project: Project) -> Iterator[Output]:
    """Yield the input tables, which can be written out again."""

    def as_read(name: str, member: Member) -> pd.DataFrame:
        if name == "households" and not project.settings.plan.repop:
            return project.seed.table.frame.take(project.used)
        return project.tables.table(name).frame

    for name in dict.fromkeys([*project.tables.entries, *project.tables.opened]):
        yield Output(name, "input_pre_processor", partial(as_read, name))


def _set_up(project: Project) -> Iterator[Output]:
    """Yield the tables of zones, controls and incidence that PopulationSim sets up."""
    settings, region = project.settings, project.region

    def controls(level: str, member: Member) -> pd.DataFrame:
        return summaries.controls(member, level).rename_axis(level).reset_index()

    makers: dict[str, Maker] = {
        "crosswalk": lambda member: region.inhabited(),
        "control_spec": lambda member: project.controls.frame,
        "incidence_table": summaries.incidence,
    }
    makers |= {f"{level}_controls": partial(controls, level) for level in settings.geographies}
    if settings.grouped:
        makers["household_groups"] = summaries.groups
    if settings.sliced in settings.geographies:
        makers["slice_crosswalk"] = summaries.slices
    return (Output(name, "setup_data_structures", make) for name, make in makers.items())


def _weights(project: Project) -> Iterator[Output]:
    """Yield the tables of weights, for the seed level and each level below it."""
    settings = project.settings
    yield Output(f"{settings.seed_geography}_weights", "final_seed_balancing", Member.seed_weights)
    for level in settings.sublevels:
        step = "repop_balancing" if settings.plan.repop else f"sub_balancing.geography={level}"
        weights = partial(Member.zone_weights, level=level)
        yield Output(f"{level}_weights", step, weights)
        if settings.plan.whole:
            yield Output(f"{level}_weights_sparse", step, partial(weights, drawn_only=True))
        if level in settings.traced:
            traced = partial(weights, only=settings.traced[level])
            yield Output(f"trace_{level}_weights", step, traced)


def _summaries(project: Project) -> Iterator[Output]:
    settings = project.settings
    top, seed = settings.geographies[0], settings.seed_geography
    makers: dict[str, Maker] = {
        f"{top}_{zone}": partial(summaries.of_top_zone, zone=zone)
        for zone in project.region.filled(top).index
    }
    for level in settings.sublevels:
        makers[f"{level}_aggregate"] = summaries.aggregate
        makers[level] = partial(summaries.by_zone, level=level)
        for upper in settings.geographies[: settings.geographies.index(seed) + 1]:
            makers[f"{level}_{upper}"] = partial(summaries.by_zone, level=upper)
    makers["hh_weights"] = summaries.household_weights
    return (Output(f"summary_{name}", "summarize", make) for name, make in makers.items())


def require_file_names(names: list[str]) -> None:
    """Refuse a name that leaves the output folder, or that equals another apart from case."""
    seen: set[str] = set()
    for name in names:
        path = PurePosixPath(name)
        hidden = any(part.startswith(".") for part in path.parts)
        if hidden or PureWindowsPath(name).anchor or str(path) != name or not name.isprintable():
            raise InputError(
                f"the settings ask for the file {name!r}, but a result must have a plain name "
                "inside the output folder"
            )
        if name.casefold() in seen:
            raise InputError(f"two of the results would be written to {name}. Rename one")
        seen.add(name.casefold())
