"""Draw the populations of a study, check them against its controls, and give them as tables."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.frames.files.assumptions import doubts
from jaxsynth.frames.output.locks import EVERY_MEMBER
from jaxsynth.frames.output.pieces import Piece
from jaxsynth.frames.populations.earlier import (
    EarlierMember,
    EarlierPersons,
    HouseholdsToKeep,
    households_to_keep,
)
from jaxsynth.frames.populations.earlier_folder import EarlierFolder
from jaxsynth.frames.populations.engines import engine_for
from jaxsynth.frames.populations.estimates import Question
from jaxsynth.frames.populations.judging.assessment import Assessment
from jaxsynth.frames.populations.judging.outcomes import Outcome, fit_table, outcomes
from jaxsynth.frames.populations.numbering import Numbered, numbered
from jaxsynth.frames.populations.rows import Rows
from jaxsynth.frames.populations.study import Study
from jaxsynth.frames.populations.validation import LeftOut
from jaxsynth.small_areas.members import Ensemble
from jaxsynth.synthesis.layout.design import BlockDraw
from jaxsynth.synthesis.streamed.reweighting import Reweighting
from jaxsynth.synthesis.streamed.schedule import Parts, draw_parts


@dataclass
class Run:
    """The drawing of some or all members of a study, and its results so far.

    The study holds the inputs and options, and a member is one random population. Zones are drawn
    in groups called blocks. A *part* is one member's draw of one block, and `parts` holds the
    finished ones by (block, member).
    """

    study: Study
    members: range
    progress: bool = False
    parts: Parts = field(default_factory=dict[tuple[int, int], BlockDraw])

    @cached_property
    def engine(self) -> Reweighting:
        return engine_for(self.study, self.earlier)

    @cached_property
    def earlier(self) -> dict[int, HouseholdsToKeep]:
        """For each member, the households that it should keep, if there are any."""
        source = self.study.options.earlier
        if source is None:
            return {}
        if folder := self.earlier_folder:
            read = partial(folder.member, study=self.study)
            return households_to_keep(read, folder.members, self.study, self.members)
        if not isinstance(source, Run):
            kind = type(source).__name__
            raise InputError(f"earlier must be a Population or a folder, not {kind}")
        if source.study.options.weights_only:
            raise InputError("the earlier population has only weights, and no households to keep")
        return households_to_keep(source._as_earlier, len(source.members), self.study, self.members)

    @cached_property
    def earlier_folder(self) -> EarlierFolder | None:
        """The earlier results, if they were given as a folder."""
        source = self.study.options.earlier
        is_path = isinstance(source, str | os.PathLike)
        return EarlierFolder(Path(source).expanduser()) if is_path else None

    def _as_earlier(self, number: int) -> EarlierMember:
        """Return a member in the form in which a later run can keep its households."""
        # Only CBJF has ordinals: the ordered attributes, whose values it changes in the records.
        if self.study.ordinals:
            raise InputError("method 'cbjf' has changed the earlier records, so none can be kept")
        sample, chunks = self.study.sample, self.households(number)
        columns = [
            (x.draw.zone[x.entry], x.draw.record[x.entry], x.ids, x.first_persons) for x in chunks
        ]
        zone, record, ids, first_persons = map(np.concatenate, zip(*columns, strict=True))
        zones = self.study.geography.levels[0].labels
        records = replace(sample.table, name="the earlier sample")
        member = EarlierMember(records, record, zones, zone, ids, self.last_ids(number))
        if sample.persons is None:
            return member
        rows = sample.persons_of(record)[1]
        persons = replace(sample.persons, name="the earlier sample's persons")
        return member._replace(
            persons=EarlierPersons(persons, rows, sample.sizes[record], first_persons)
        )

    def last_ids(self, member: int) -> tuple[int, int]:
        """Return the highest household and person ids of a member, counting earlier runs too."""
        household, person = self.earlier[member].last_ids if self.earlier else (0, 0)
        for draw, entry, ids, first_persons in self.households(member):
            last_persons = first_persons + self.study.sample.sizes[draw.record[entry]] - 1
            household = int(ids.max(initial=household))
            person = int(last_persons.max(initial=person))
        return household, person

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.study)

    @cached_property
    def left_out(self) -> LeftOut:
        """The fits that each leave out one control table, for validation and for intervals."""
        return LeftOut(self.study)

    def estimate(self, question: Question) -> pd.DataFrame:
        ensemble = Ensemble(self.engine, self.parts, self.members, self.study.design)
        return question.answer(ensemble, self.left_out)

    def carry_out(self, executor: Executor | None) -> None:
        """Warn of unequal totals, draw all the members, and warn of missed controls.

        A strict run raises on either instead.
        """
        self.study.begin()
        self.draw(executor=executor)
        self.judge()

    def draw(
        self,
        share: slice = slice(None),
        executor: Executor | None = None,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        """Draw the parts that are not there yet, or this process's `share` of them.

        `check` is called after each part, and may raise to stop the run.
        """
        options, blocks = self.study.options, self.engine.blocks
        every = [(number, member) for number in range(len(blocks)) for member in self.members]
        wanted = [part for part in every[share] if part not in self.parts]
        lock = threading.Lock()
        total = sum(len(blocks[number].zones) for number, _ in wanted)
        with self.progress_bar("zones", total) as bar:

            def done(zones: int) -> None:
                check()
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
        """Yield a member's households in chunks, with their ids."""
        return numbered(self.draws(member), self.study.sample.sizes, self.earlier.get(member))

    def outcomes(self, member: int) -> Iterator[list[Outcome]]:
        """Yield what a member achieved, in chunks."""
        return outcomes(self.study, zip(self.engine.blocks, self.draws(member), strict=True))

    @cached_property
    def assessment(self) -> Assessment:
        """How well the members met the controls. All the parts must have been drawn."""
        assessment = Assessment(self.study, self.earlier)
        for member in self.members:
            assessment.add(member, zip(self.engine.blocks, self.draws(member), strict=True))
        return assessment

    def judge(self) -> None:
        """Warn of each kind of miss, or raise if the run is strict. Then give the other warnings.

        Making the `assessment` raises if a zone has the wrong population.
        """
        self.study.tell(self.assessment.warnings())
        for message in self.assessment.cautions():
            warn(message, InputWarning)

    def fit(self) -> Iterator[list[Piece]]:
        """Yield the table of the fit, in chunks."""
        for member in self.members:
            for levels in self.outcomes(member):
                yield [Piece.of(fit_table(self.study, member, levels))]

    def weights(self, with_ids: bool) -> Iterator[list[Piece]]:
        """Yield the table of a run that fitted weights only, with a column for each replicate."""
        for number in range(len(self.engine.blocks)):
            draws = (self.parts[number, member] for member in self.members)
            yield self.rows.weights(draws, with_ids)

    @property
    def suffix(self) -> str:
        """The first and last member as a suffix for file names, or "" if the run has them all."""
        whole = len(self.members) == len(self.study.fits)
        return "" if whole else f"-{self.members[0]:04d}-{self.members[-1]:04d}"

    @property
    def claim(self) -> range:
        """The members to lock in the output folder. A run of all members locks out any other."""
        return self.members if self.suffix else EVERY_MEMBER

    def warnings(self) -> list[str]:
        """Return every warning that the caller was given, about the inputs and then the fit."""
        of_inputs = [*doubts(self.study.assumptions), *self.study.remarks]
        return [*of_inputs, *self.assessment.warnings(), *self.assessment.cautions()]

    def progress_bar(self, unit: str, total: int) -> Any:
        """Make a bar that shows only if progress was asked for, and only after three seconds."""
        return tqdm(
            total=total,
            unit=f" {unit}",
            disable=not self.progress,
            delay=3,
            leave=False,
            mininterval=0.5,
        )
