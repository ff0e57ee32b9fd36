"""One run of a study: draw its members, judge them, and write them."""

import hashlib
import itertools
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth._backend.machine import usable_cores
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubts
from jaxsynth.frames.output.folder import Results
from jaxsynth.frames.output.locks import EVERY_MEMBER
from jaxsynth.frames.output.pieces import Piece, write_pieces
from jaxsynth.frames.output.records import Record, write_json
from jaxsynth.frames.populations.earlier import EarlierMember, EarlierPersons, HouseholdsToKeep
from jaxsynth.frames.populations.earlier_folder import EarlierFolder
from jaxsynth.frames.populations.engines import engine_for
from jaxsynth.frames.populations.estimates import Question
from jaxsynth.frames.populations.judging.assessment import Assessment
from jaxsynth.frames.populations.judging.outcomes import Outcome, fit_table, outcomes
from jaxsynth.frames.populations.numbering import Numbered, numbered
from jaxsynth.frames.populations.provenance import synthesis_record
from jaxsynth.frames.populations.rows import Rows
from jaxsynth.frames.populations.study import Study
from jaxsynth.frames.populations.validation import LeftOut
from jaxsynth.small_areas.members import Ensemble
from jaxsynth.synthesis.layout.design import BlockDraw
from jaxsynth.synthesis.streamed.reweighting import Reweighting
from jaxsynth.synthesis.streamed.schedule import Parts, draw_parts

_MOST_WRITERS = 4
"""At most this many files are written at once, as each writer holds a chunk of rows."""
_BYTES_A_HOUSEHOLD = 24


@dataclass
class Run:
    """A run of some members of a study. `parts` holds their draws by (block, member)."""

    study: Study
    members: range
    parts: Parts
    progress: bool = False

    @cached_property
    def engine(self) -> Reweighting:
        return engine_for(self.study, self.earlier)

    @cached_property
    def earlier(self) -> dict[int, HouseholdsToKeep]:
        """For each member, the households that it should keep, if there are any."""
        source, wanted = self._source, self.study.options.members
        if source is None:
            return {}
        had = source.members if isinstance(source, EarlierFolder) else len(source.members)
        if had != 1 and had < wanted:
            raise InputError(
                f"the earlier results have {had:,} members, and {wanted:,} are asked for. Each "
                "member follows one of its own, unless there was only one"
            )
        found: dict[int, HouseholdsToKeep] = {}
        for number in self.members if had > 1 else [0]:
            if isinstance(source, EarlierFolder):
                given = source.member(number, self.study)
            else:
                given = source._as_earlier(number)
            found[number] = HouseholdsToKeep.of(given, self.study)
            if len(found) == 1 and had > 1:
                size = _BYTES_A_HOUSEHOLD * found[number].size * len(self.members)
                limits.require_memory("the earlier members", size, "Use --member-range.")
        return {member: found[member if had > 1 else 0] for member in self.members}

    @cached_property
    def _source(self) -> "EarlierFolder | Run | None":
        given = self.study.options.earlier
        if isinstance(given, str | os.PathLike):
            return EarlierFolder(Path(given).expanduser())
        if isinstance(given, Run) and given.study.options.weights_only:
            raise InputError("the earlier population has only weights, and no households to keep")
        if isinstance(given, Run | None):
            return given
        raise InputError(f"earlier must be a Population or a folder, not {type(given).__name__}")

    def _as_earlier(self, number: int) -> EarlierMember:
        """Return a member in the form in which a later run can keep its households."""
        if self.study.ordinals:
            raise InputError("method 'cbjf' has changed the earlier records, so none can be kept")
        sample, chunks = self.study.sample, self.households(number)
        columns = [(x.draw.zone[x.entry], x.draw.record[x.entry], *x[2:]) for x in chunks]
        zone, record, ids, firsts = map(np.concatenate, zip(*columns, strict=True))
        zones = self.study.geography.levels[0].labels
        records = replace(sample.table, name="the earlier sample")
        given = EarlierMember(records, record, zones, zone, ids, self._last_ids(number))
        if sample.persons is None:
            return given
        rows = sample.persons_of(record)[1]
        persons = replace(sample.persons, name="the earlier sample's persons")
        return given._replace(persons=EarlierPersons(persons, rows, sample.sizes[record], firsts))

    def _last_ids(self, member: int) -> tuple[int, int]:
        """Return the highest household and person ids of a member, counting earlier runs too."""
        last, sizes = (
            self.earlier[member].last_ids if self.earlier else (0, 0),
            self.study.sample.sizes,
        )
        for draw, entry, ids, firsts in self.households(member):
            persons = firsts + sizes[draw.record[entry]] - 1
            last = int(ids.max(initial=last[0])), int(persons.max(initial=last[1]))
        return last

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.study)

    @cached_property
    def left_out(self) -> LeftOut:
        return LeftOut(self.study)

    def estimate(self, question: Question) -> pd.DataFrame:
        ensemble = Ensemble(self.engine, self.parts, self.members, self.study.design)
        return question.answer(ensemble, self.left_out)

    def draw(self, share: slice = slice(None), executor: Executor | None = None) -> None:
        """Draw the parts that are not there yet, or this process's `share` of them."""
        options, blocks = self.study.options, self.engine.blocks
        every = [(number, member) for number in range(len(blocks)) for member in self.members]
        wanted = [part for part in every[share] if part not in self.parts]
        lock = threading.Lock()
        with self._bar("zones", sum(len(blocks[number].zones) for number, _ in wanted)) as bar:

            def done(zones: int) -> None:
                with lock:
                    bar.update(zones)

            seed = None if options.weights_only else options.seed
            draw_parts(
                self.engine,
                wanted,
                self.parts,
                seed=seed,
                bootstrap=options.resampled,
                done=done,
                executor=executor,
            )

    def draws(self, member: int) -> Iterator[BlockDraw]:
        """Yield a member's draws, block by block."""
        return (self.parts[number, member] for number in range(len(self.engine.blocks)))

    def households(self, member: int) -> Iterator[Numbered]:
        return numbered(self.draws(member), self.study.sample.sizes, self.earlier.get(member))

    def outcomes(self, member: int) -> Iterator[list[Outcome]]:
        """Yield what a member achieved, in chunks."""
        return outcomes(self.study, zip(self.engine.blocks, self.draws(member), strict=True))

    @cached_property
    def assessment(self) -> Assessment:
        assessment = Assessment(self.study, self.earlier)
        for member in self.members:
            assessment.add(member, zip(self.engine.blocks, self.draws(member), strict=True))
        return assessment

    def judge(self) -> None:
        """Warn of each kind of miss, and raise if a zone has the wrong population."""
        self.study.tell(self.assessment.warnings())
        for message in self.assessment.cautions():
            warn(message, InputWarning)

    def fit(self) -> Iterator[list[Piece]]:
        """Yield the table of the fit, in chunks."""
        for member in self.members:
            for found in self.outcomes(member):
                yield [Piece.of(fit_table(self.study, member, found))]

    def weights(self, with_ids: bool) -> Iterator[list[Piece]]:
        """Yield the table of a run that fitted weights only, with a column for each replicate."""
        for number in range(len(self.engine.blocks)):
            draws = (self.parts[number, member] for member in self.members)
            yield self.rows.weights(draws, with_ids)

    @property
    def suffix(self) -> str:
        """The suffix that tells this range's files from other ranges', or "" for a whole run."""
        whole = len(self.members) == len(self.study.fits)
        return "" if whole else f"-{self.members[0]:04d}-{self.members[-1]:04d}"

    @property
    def claim(self) -> range:
        """The members that no other run may be drawing in the same folder."""
        return self.members if self.suffix else EVERY_MEMBER

    def results(
        self,
        directory: Path,
        format: str,
        escape_formulas: bool,
        force: bool,
        report: bool = False,
        further: Sequence[str] = (),
    ) -> Results:
        """List the files that this run writes, with its record. `further` names more tables."""
        study = self.study
        tables = ["population"] + (["persons"] if study.sample.persons is not None else [])
        stems = [f"{name}-{member:04d}" for name in tables for member in self.members]
        stems = [*(["weights"] if study.options.weights_only else stems), f"fit{self.suffix}"]
        stems += [stem + self.suffix for stem in further]
        names = [f"{stem}.{format}" for stem in stems]
        if report:
            names.append(f"report{self.suffix}.html")
        output = {"format": format, "escape_formulas": escape_formulas}
        record = synthesis_record(study, self.members, output)
        if self.earlier and isinstance(folder := self._source, EarlierFolder):
            if directory.exists() and directory.samefile(folder.path):
                raise InputError(f"{directory} holds the earlier results. Write the new elsewhere")
            record["inputs"] += [
                {"name": str(path), "sha256": hashlib.sha256(path.read_bytes()).hexdigest()}
                for path in folder.records
            ]
        inputs = [table.name for table in study.inputs if table.sha256]
        return Results(directory, [*names, f"run{self.suffix}.json"], force, inputs, record)

    def warnings(self) -> list[str]:
        """Return every warning that the caller was given, about the inputs and then the fit."""
        found = *self.assessment.warnings(), *self.assessment.cautions()
        return [*doubts(self.study.assumptions), *self.study.remarks, *found]

    def write(self, directory: Path, results: Results, **notes: Any) -> None:
        """Write the tables and the record straight into a directory."""
        assert results.record is not None
        format, escape_formulas = map(results.record["options"].get, ("format", "escape_formulas"))
        abandoned = threading.Event()

        def write(stem: str, chunks: Iterable[list[Piece]]) -> None:
            path = directory / f"{stem}.{format}"
            chunks = itertools.takewhile(lambda _: not abandoned.is_set(), chunks)
            write_pieces(path, chunks, escape_formulas)

        def files() -> Iterator[tuple[str, Iterable[list[Piece]]]]:
            if self.study.options.weights_only and 0 in self.members:
                yield "weights", self.weights(with_ids=True)
            for member in () if self.study.options.weights_only else self.members:
                if self.study.sample.persons is not None:
                    yield f"persons-{member:04d}", rows.persons(self.households(member))
                yield f"population-{member:04d}", rows.individuals(self.households(member))
            yield f"fit{self.suffix}", self.fit()

        rows, pool = self.rows, ThreadPoolExecutor(min(usable_cores(), _MOST_WRITERS))
        try:
            writing = [pool.submit(write, *file) for file in files()]
            with self._bar("files written", len(writing)) as bar:
                for file in writing:
                    file.result()
                    bar.update()
        finally:
            # After a failure or Ctrl-C, no thread may still be writing when the caller cleans up.
            abandoned.set()
            pool.shutdown(cancel_futures=True)
        if self.study.sample.household_id and not self.study.options.weights_only:
            notes["last_ids"] = {str(member): self._last_ids(member) for member in self.members}
        self.write_record(directory, results, **notes)

    def write_record(self, directory: Path, results: Results, **notes: Any) -> None:
        """Write `run.json`: the record of the inputs and options, and how the run turned out."""
        assert results.record is not None
        outcome: Record = {
            "all_met": self.assessment.exact,
            "largest_expansion": self.assessment.expansion,
            "effective_size": self.assessment.effective_size,
            "warnings": self.warnings(),
            "assumptions": [each.message for each in self.study.assumptions],
            "files": sorted(results.names[:-1]),
        }
        outcome["sizes"] = {name: (directory / name).stat().st_size for name in outcome["files"]}
        write_json(directory / results.names[-1], results.record | outcome | notes)

    def _bar(self, unit: str, total: int) -> Any:
        return tqdm(
            total=total,
            unit=f" {unit}",
            disable=not self.progress,
            delay=3,
            leave=False,
            mininterval=0.5,
        )
