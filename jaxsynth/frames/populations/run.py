"""One run of a study: draw its members, judge them, and write them."""

import base64
import itertools
import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa
from tqdm import tqdm

from jaxsynth._backend.errors import ConvergenceError, ConvergenceWarning, warn
from jaxsynth.frames.files.csv_text import as_bytes, csv_header, join_cells
from jaxsynth.frames.files.output import run_record, write_json
from jaxsynth.frames.populations.assessment import Assessment, Outcome, fit_table, outcomes
from jaxsynth.frames.populations.engines import engine_for
from jaxsynth.frames.populations.rows import Piece, Rows, as_table
from jaxsynth.frames.populations.study import Study
from jaxsynth.synthesis.design import Draw
from jaxsynth.synthesis.reweighting import Reweighting
from jaxsynth.synthesis.schedule import Parts, draw_parts

_MOST_WRITERS = 4
"""Each holds a chunk of rows in memory."""


@dataclass
class Run:
    study: Study
    members: range
    parts: Parts
    progress: bool = False

    @cached_property
    def engine(self) -> Reweighting:
        return engine_for(self.study)

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.study)

    def draw(self, share: slice = slice(None)) -> None:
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
                bootstrap=options.variation == "bootstrap",
                done=done,
            )

    def draws(self, member: int) -> Iterator[Draw]:
        """A member's draws, block after block."""
        return (self.parts[number, member] for number in range(len(self.engine.blocks)))

    def outcomes(self, member: int) -> Iterator[list[Outcome]]:
        """What a member achieved, in chunks."""
        return outcomes(self.study, zip(self.engine.blocks, self.draws(member), strict=True))

    @cached_property
    def assessment(self) -> Assessment:
        assessment = Assessment(self.study)
        for member in self.members:
            assessment.add(member, zip(self.engine.blocks, self.draws(member), strict=True))
        return assessment

    def judge(self) -> None:
        """Warn of each kind of miss, or raise if the run is strict."""
        messages = self.assessment.warnings()
        if messages and self.study.options.strict:
            raise ConvergenceError("\n".join(messages))
        for message in messages:
            warn(message, ConvergenceWarning)

    def fit(self) -> Iterator[list[Piece]]:
        """The table of the fit, in chunks."""
        for member in self.members:
            for found in self.outcomes(member):
                yield [Piece.of(fit_table(self.study, member, found))]

    @property
    def suffix(self) -> str:
        """What keeps the files of a range of members apart from other ranges'."""
        whole = len(self.members) == self.study.options.members
        return "" if whole else f"-{self.members[0]:04d}-{self.members[-1]:04d}"

    def patterns(self) -> list[str]:
        """The files that this run would replace."""
        study = self.study
        tables = ["population"] + ["persons"] * (study.sample.persons is not None)
        stems = [f"{name}-{member:04d}" for name in tables for member in self.members]
        stems = [*(["weights"] if study.options.weights_only else stems), f"fit{self.suffix}"]
        # A report must not outlive the run that it describes, whether or not a new one is wanted.
        ranges = [self.suffix] if self.suffix else ["", "-[0-9]*-[0-9]*"]
        records = [name.format(part) for name in ("run{}.json", "report{}.html") for part in ranges]
        return [f"{stem}.{ending}" for stem in stems for ending in ("csv", "parquet")] + records

    def record(self, format: str, escape_formulas: bool) -> dict[str, Any]:
        """All that the written bytes depend on."""
        options = self.study.options.as_json() | {
            "format": format,
            "escape_formulas": escape_formulas,
        }
        members = {"member_range": [self.members.start, self.members.stop]}
        return (
            run_record("synthesize", options, self.study.inputs)
            | {"seed": options["seed"]}
            | members
        )

    def write(self, directory: Path, format: str, escape_formulas: bool) -> None:
        """Write every file straight into a directory."""

        abandoned = threading.Event()

        def write(stem: str, chunks: Iterable[list[Piece]]) -> None:
            path = directory / f"{stem}.{format}"
            chunks = itertools.takewhile(lambda _: not abandoned.is_set(), chunks)
            if format == "parquet":
                _write_parquet(path, chunks)
            else:
                _write_csv(path, chunks, escape_formulas)

        def write_member(member: int) -> None:
            if self.study.options.weights_only:
                write("weights", rows.tallies(self.draws(member), "weight", with_ids=True))
                return
            write(f"population-{member:04d}", rows.individuals(self.draws(member)))
            if self.study.sample.persons is not None:
                write(f"persons-{member:04d}", rows.persons(self.draws(member)))

        rows, pool = self.rows, ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_WRITERS))
        try:
            fit = pool.submit(write, f"fit{self.suffix}", self.fit())
            with self._bar("members written", len(self.members)) as bar:
                for _ in pool.map(write_member, self.members):
                    bar.update()
            fit.result()
        finally:
            # After a failure or Ctrl-C, no thread may still be writing when the caller cleans up.
            abandoned.set()
            pool.shutdown(cancel_futures=True)
        outcome = {
            "all_met": self.assessment.exact,
            "largest_expansion": self.assessment.expansion,
            "effective_size": self.assessment.effective_size,
            "warnings": self.assessment.warnings(),
            "files": sorted(path.name for path in directory.iterdir()),
        }
        write_json(
            directory / f"run{self.suffix}.json", self.record(format, escape_formulas) | outcome
        )

    def _bar(self, unit: str, total: int) -> Any:
        return tqdm(
            total=total,
            unit=f" {unit}",
            disable=not self.progress,
            delay=3,
            leave=False,
            mininterval=0.5,
        )


def _write_csv(path: Path, chunks: Iterable[list[Piece]], escape_formulas: bool) -> None:
    with path.open("wb") as file:
        for chunk in chunks:
            if not file.tell():
                names = [name for piece in chunk for name in piece.lookup.written.columns]
                file.write(csv_header(names, escape_formulas))
            file.write(
                as_bytes(join_cells(*(p.lookup.lines(escape_formulas).take(p.rows) for p in chunk)))
            )


def _write_parquet(path: Path, chunks: Iterable[list[Piece]]) -> None:
    import pyarrow.parquet

    chunks = iter(chunks)
    first = next(chunks)
    # Readers are told of plain text, though it is handed over as codes.
    schema = pa.schema([field for piece in first for field in piece.lookup.arrow.schema])
    with pyarrow.parquet.ParquetWriter(path, as_table(first).schema, store_schema=False) as writer:
        writer.add_key_value_metadata({"ARROW:schema": base64.b64encode(schema.serialize())})
        for chunk in itertools.chain([first], chunks):
            writer.write_table(as_table(chunk))
