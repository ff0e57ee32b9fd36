"""Write a run into a folder.

`Population.write`, `jaxsynth synthesize` and `populationsim` all end in the same way. They list
their files before they start, and write them into a scratch folder: first their own tables, then
the table of the fit, any report, and the record.
"""

import hashlib
import itertools
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.machine import thread_pool
from jaxsynth.frames.output.folder import Results
from jaxsynth.frames.output.pieces import Chunks, write_pieces
from jaxsynth.frames.output.records import Record, write_json
from jaxsynth.frames.populations.provenance import synthesis_record
from jaxsynth.frames.populations.run import Run

Page: TypeAlias = Callable[[Run, Record], str]
"""A function that returns the HTML of a run's report."""

_MOST_WRITERS = 4
"""At most this many files are written at once, as each writer holds a chunk of rows."""


def shared_names(run: Run, format: str, report: bool) -> list[str]:
    """Name the fit's table, any report and the record. `Results` needs the record to be last."""
    reports = [report_name(run)] if report else []
    return [f"fit{run.suffix}.{format}", *reports, f"run{run.suffix}.json"]


def report_name(run: Run) -> str:
    return f"report{run.suffix}.html"


def synthesis_results(
    run: Run,
    directory: Path,
    format: str,
    escape_formulas: bool,
    force: bool,
    report: bool = False,
    further: Sequence[str] = (),
) -> Results:
    """List the files that a synthesis writes, with its record. `further` names more tables."""
    study = run.study
    if study.options.weights_only:
        stems = ["weights"]
    else:
        tables = ["population"] if study.sample.persons is None else ["population", "persons"]
        stems = [f"{table}-{member:04d}" for table in tables for member in run.members]
    stems += [stem + run.suffix for stem in further]
    names = [*(f"{stem}.{format}" for stem in stems), *shared_names(run, format, report)]
    output = {"format": format, "escape_formulas": escape_formulas}
    record = synthesis_record(study, run.members, output)
    if run.earlier and (folder := run.earlier_folder):
        if directory.exists() and directory.samefile(folder.path):
            raise InputError(f"{directory} holds the earlier results. Write the new elsewhere")
        record["inputs"] += [
            {"name": str(path), "sha256": hashlib.sha256(path.read_bytes()).hexdigest()}
            for path in folder.records
        ]
    inputs = [table.name for table in study.inputs if table.sha256]
    return Results(directory, names, force, inputs, record)


def write_synthesis(
    run: Run, scratch: Path, results: Results, page: Page | None = None, **notes: Any
) -> None:
    """Write the files of `synthesis_results`, except the further tables."""
    sample, rows = run.study.sample, run.rows
    tables: dict[str, Chunks] = {}
    if run.study.options.weights_only:
        tables["weights"] = run.weights(with_ids=True)
    else:
        for member in run.members:
            if sample.persons is not None:
                tables[f"persons-{member:04d}"] = rows.persons(run.households(member))
            tables[f"population-{member:04d}"] = rows.individuals(run.households(member))
        if sample.household_id:
            notes["last_ids"] = {str(member): run.last_ids(member) for member in run.members}
    write_run(run, scratch, results, tables, page, **notes)


def write_run(
    run: Run,
    scratch: Path,
    results: Results,
    tables: Mapping[str, Chunks],
    page: Page | None,
    **notes: Any,
) -> None:
    """Write the `tables`, by their files' stems, and then the files of `shared_names`.

    Any other file of the results must be there already, since the record holds each file's size.
    The `notes` are added to the record.
    """
    record, assessment = results.record, run.assessment
    assert record is not None
    format = record["options"].get("format", "csv")
    tables = {**tables, f"fit{run.suffix}": run.fit()}
    files = {scratch / f"{stem}.{format}": chunks for stem, chunks in tables.items()}
    _write_in_threads(run, files, record["options"]["escape_formulas"])
    if page:
        (scratch / report_name(run)).write_bytes(page(run, record).encode())
    names = sorted(results.names[:-1])
    outcome = {
        "all_met": assessment.exact,
        "largest_expansion": assessment.expansion,
        "effective_size": assessment.effective_size,
        "warnings": run.warnings(),
        "assumptions": [each.message for each in run.study.assumptions],
        "files": names,
        "sizes": {name: (scratch / name).stat().st_size for name in names},
    }
    write_json(scratch / results.names[-1], record | outcome | notes)


def _write_in_threads(run: Run, files: Mapping[Path, Chunks], escape_formulas: bool) -> None:
    """Write several files at once, and raise the first failure among them."""
    abandoned = threading.Event()

    def write(path: Path, chunks: Chunks) -> None:
        chunks = itertools.takewhile(lambda _: not abandoned.is_set(), chunks)
        write_pieces(path, chunks, escape_formulas)

    with thread_pool(_MOST_WRITERS) as pool, run.progress_bar("files written", len(files)) as bar:
        try:
            for file in [pool.submit(write, path, chunks) for path, chunks in files.items()]:
                file.result()
                bar.update()
        finally:
            # After a failure or Ctrl-C, no thread may still be writing when the caller cleans up.
            abandoned.set()
