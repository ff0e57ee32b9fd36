"""Run a project: read and check all of it, and then draw, judge and write."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from jaxsynth._backend.calls.checks import require_choice
from jaxsynth._backend.errors import InputError
from jaxsynth._choices import BACKENDS
from jaxsynth.ensembles.remote import require_executor
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import note, recorded
from jaxsynth.frames.output.folder import Results
from jaxsynth.frames.output.locks import claimed
from jaxsynth.frames.output.pieces import Chunks
from jaxsynth.frames.populations.costs import bytes_of_a_member, count_weights
from jaxsynth.frames.populations.provenance import synthesis_record
from jaxsynth.frames.populations.run import Run
from jaxsynth.frames.populations.writing import Page, shared_names, write_run
from jaxsynth.frames.projects.inputs.folders import Folder, Folders, within
from jaxsynth.frames.projects.inputs.settings import read_settings
from jaxsynth.frames.projects.inputs.tables import Tables
from jaxsynth.frames.projects.inputs.yaml_files import load_settings
from jaxsynth.frames.projects.outputs.catalogue import EXPANDED, chosen_tables, require_file_names
from jaxsynth.frames.projects.outputs.dictionary import Described, Dictionary
from jaxsynth.frames.projects.outputs.households import HouseholdTables, SyntheticHouseholds
from jaxsynth.frames.projects.outputs.typed_csv import in_chunks, warn_of_escapes, write_typed
from jaxsynth.frames.projects.outputs.weights import Member, PooledEngine, Units
from jaxsynth.frames.projects.project import read_project
from jaxsynth.frames.projects.repopulation import BASE, EarlierRun, member_folder, repopulated

_FOR_PROCESSES = "configs_mp"
_BYTES_A_WEIGHT, _BYTES_A_HOUSEHOLD = 40, 100


@dataclass(frozen=True)
class Request:
    """The arguments of `populationsim`, which describes them."""

    config: Folder | Sequence[Folder] | None
    data: Folder | Sequence[Folder] | None
    output: Folder | None
    working_dir: Folder | None
    settings_file: str
    multiprocess: bool
    earlier: Folder | None
    members: int
    seed: int | None
    polish: bool
    strict: bool
    backend: str
    force: bool
    escape_formulas: bool
    progress: bool
    misses: str
    executor: Executor | None
    accept: str | Sequence[str] | None


class ProjectRun:
    """A run of a project. Creating it reads and checks everything; `finish` draws and writes."""

    def __init__(self, request: Request, overrides: Mapping[str, Any] | None = None) -> None:
        """Read the project. `overrides` replace keys of its settings."""
        limits.require_ensemble(request.members, 0 if request.seed is None else request.seed)
        require_choice("backend", request.backend, BACKENDS)
        require_executor(request.executor)
        self.request = request
        with recorded(request.accept, quiet=request.strict) as assumptions:
            self._read(overrides or {})
            self._choose_files()
        project, study = self.project, self.project.study
        tables = [*self._settings_files, project.controls, *project.tables.opened.values()]
        self._sources = [table.name for table in tables]
        self.study = replace(
            study,
            inputs=tables + (self.earlier.read if self.earlier else []),
            assumptions=assumptions + study.assumptions,
        )

    def finish(self, page: Page | None = None) -> Run:
        """Draw the members and put their files in place, with the report that `page` makes."""
        request = self.request
        self._require_memory()
        run = Run(self.study, range(request.members), request.progress)
        run.engine = engine = PooledEngine(self.project.pooled, request.backend, request.polish)
        results = self._results(run, with_report=page is not None)
        with claimed(self.output):
            if base := self.earlier and self.earlier.to_save(results):
                base.check()
                results = replace(results, force=True)
            results.check()
            run.carry_out(request.executor)
            with results.staged() as scratch:
                units = Units(self.project, engine)
                for number in run.members:
                    folder = scratch / member_folder(number, request.members)
                    self._write_member(Member(units, run, number), folder)
                write_run(run, scratch, results, {}, page)
                if self.earlier and base:
                    self.earlier.save(base)
        return run

    def _read(self, overrides: Mapping[str, Any]) -> None:
        """Find the folders, and read the settings, the tables and any earlier households."""
        request = self.request
        home = within(Path(), request.working_dir or "", "working")
        self._configs = configs = Folders.given(request.config or "configs", home, "config")
        if request.multiprocess and (home / _FOR_PROCESSES).is_dir():
            self._configs = configs = Folders((home / _FOR_PROCESSES, *configs.paths))
        loaded = load_settings(str(request.settings_file), configs)
        self._settings_files = loaded.files
        settings = read_settings({**loaded.values, **overrides}, loaded.files[0].name)
        if settings.without_effect:
            note(settings.note_of_no_effect())
        # Only older versions of PopulationSim read `data_dir`.
        usual = "data" if (home / "data").is_dir() else str(loaded.values.get("data_dir", "data"))
        data = Folders.given(request.data or usual.replace("\\", "/"), home, "data")
        self.output = within(home, request.output or "output", "output")

        tables, self.earlier = Tables(dict(settings.entries), data), None
        if settings.plan.repop:
            folder = self.output
            if request.earlier is not None:
                (folder,) = Folders.given([request.earlier], home, "earlier").paths
            self.earlier = earlier = EarlierRun.find(folder, self.output, settings)
            tables.otherwise = partial(
                earlier.seed_table, loaded=loaded, configs=configs, data=data
            )
        elif request.earlier is not None:
            raise InputError("earlier (--earlier) is for a repopulation, and the steps are not one")
        names = "members", "polish", "strict", "accept", "backend", "misses"
        keywords = {name: getattr(request, name) for name in names}
        keywords["seed"] = settings.seed if request.seed is None else request.seed
        self.project = read_project(settings, configs, tables, keywords)
        self._earlier_households: list[SyntheticHouseholds] = []
        if self.earlier and settings.plan.joining:
            self._earlier_households = self.earlier.households(self.project, request.members)

    def _choose_files(self) -> None:
        """Decide which files the run will write, and check their names."""
        settings = self.project.settings
        self._tables = chosen_tables(self.project)
        self._household_tables = HouseholdTables(self.project)
        self._dictionary = Dictionary.asked(settings.plan.steps, self._configs)
        self._population_files: dict[str, str] = {}
        if settings.plan.households:
            self._population_files["expanded"] = name = f"{settings.choice.prefix}{EXPANDED}.csv"
            if not settings.choice.wants(EXPANDED):
                note(f"{name} is written unasked, since a repopulation would start from it.")
        if synthetic := settings.synthetic:
            self._population_files["households"] = synthetic.households.name
            if synthetic.persons:
                self._population_files["persons"] = synthetic.persons.name
        dictionaries = filter(None, [self._dictionary.csv, self._dictionary.text])
        self._names = [*self._tables, *self._population_files.values(), *dictionaries]
        require_file_names([*self._names, "fit.csv", "report.html", "run.json", BASE])
        if self.request.escape_formulas:
            asked = {output.table for output in self._tables.values()}
            as_read = [x.frame for name, x in self.project.tables.opened.items() if name in asked]
            controls = self.project.controls.frame
            controls = controls if "control_spec" in asked else controls[["target"]]
            warn_of_escapes([*self._household_tables.copied, *as_read, controls])

    def _results(self, run: Run, with_report: bool) -> Results:
        """List the run's files, with a record that also tells a repopulation where to start."""
        members = self.request.members
        names = [member_folder(i, members) + name for i in run.members for name in self._names]
        names += shared_names(run, "csv", with_report)
        output = {"escape_formulas": self.request.escape_formulas}
        record = synthesis_record(self.study, run.members, output)
        record["command"] = "populationsim"
        settings = self.project.settings
        record["options"] |= {
            "spec": self.project.controls.name,
            "persons": self.project.seed.persons and self.project.seed.persons.name,
            "crosswalk": self.project.region.crosswalk.name,
        } | settings.expansion.as_json()
        record["project"] = self._population_files | {
            "tables": self.project.tables.as_json(),
            "in_place": bool(self.earlier and self.earlier.in_place),
        }
        earlier = self.earlier.read if self.earlier and not self.earlier.in_place else []
        inputs = self._sources + [table.name for table in earlier]
        return Results(self.output, names, self.request.force, inputs, record)

    def _require_memory(self) -> None:
        """Refuse a run that would not fit in memory. All its members are held there at once."""
        design, members = self.study.design, self.request.members
        weights = count_weights(design)
        if not self.project.settings.plan.whole:
            what = "a weight for each household in each zone"
            limits.require_memory(what, _BYTES_A_WEIGHT * weights, "Run part of the region.")
            return
        households = float(design.expected.sum())
        limits.require_memory(
            f"keeping {members:,} member(s) of {households:,.0f} households",
            members * bytes_of_a_member(design, min(households, weights))
            + _BYTES_A_HOUSEHOLD * households,
            "Draw fewer at a time, each lot with a seed of its own.",
        )

    def _write_member(self, member: Member, folder: Path) -> None:
        """Write one member's tables, and then the data dictionary that describes them."""
        escape, described = self.request.escape_formulas, []

        def write(name: str, table: str, step: str, chunks: Chunks) -> None:
            described.append(Described(table, step, write_typed(folder / name, chunks, escape)))

        for name, output in self._tables.items():
            write(name, output.table, output.step, in_chunks(output.make(member)))
        if names := self._population_files:
            households, tables = SyntheticHouseholds.drawn(member), self._household_tables
            if self._earlier_households:
                before = self._earlier_households[member.number]
                households = repopulated(before, households, self.project)
            write(names["expanded"], EXPANDED, "expand_households", tables.expanded_ids(households))
            for role, make in ("households", tables.households), ("persons", tables.persons):
                if role in names:
                    step = "write_synthetic_population"
                    write(names[role], Path(names[role]).stem, step, make(households))
        self._dictionary.write(folder, described, escape)
