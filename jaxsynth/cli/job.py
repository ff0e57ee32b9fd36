"""Take a run of `jaxsynth synthesize` from its checkpoints to its files, alone or in a team."""

import argparse
import contextlib
import os
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

from jaxsynth._backend.errors import ConvergenceError, InputError, InputWarning, warn
from jaxsynth.cli.dry_run import readings
from jaxsynth.cli.findings import Findings
from jaxsynth.ensembles.processes import Team
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.output.locks import claimed, folder_lock, scratch_folder
from jaxsynth.frames.output.records import differences, read_record
from jaxsynth.frames.populations.checkpoints import Checkpoints, require_same_run
from jaxsynth.frames.populations.run import Run
from jaxsynth.frames.populations.study import Study
from jaxsynth.frames.populations.writing import report_name, synthesis_results, write_synthesis


class Job:
    """One process's work in a run.

    A *part* is one member's draw of one block, and is saved as a checkpoint. Every process draws a
    share of the parts, and process 0 does all the rest. The run's *record* describes its inputs and
    options, so that a resumed run or another process can be checked against it.
    """

    def __init__(self, study: Study, members: range, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.run = run = Run(study, members, arguments.progress)
        self.out = Path(arguments.out).expanduser()
        run.parts = self.checkpoints = Checkpoints(self.out / f".unfinished{run.suffix}")
        self.findings = Findings(run, arguments)
        output = arguments.format, arguments.escape_formulas, arguments.force, arguments.report
        self.results = synthesis_results(run, self.out, *output, self.findings.stems)
        self.record = self.results.record or {}
        self.damaged: list[str] = []
        """The files to write again, if a finished run is being repaired."""

    def draw(self, team: Team, held: contextlib.ExitStack, executor: Executor | None) -> bool:
        """Draw this process's share and wait for the others. Return False if the run was complete.

        Process 0 claims the output folder, and keeps the claim until `held` is closed.
        """
        complete = False
        if team.rank == 0:
            held.enter_context(claimed(self.out, self.run.claim))
            # Of two tasks that start together, the second must see the record of the first.
            with folder_lock(self.out):
                complete = not self._begin()
        if team.meet("begun", "complete" if complete else ""):
            return False
        if team.rank > 0:
            self._require_same_as_first()
        # No process may save a part until all are known to have the same inputs and options.
        team.meet("agreed")
        run = self.run
        run.progress &= team.rank == 0
        run.draw(team.share(len(run.engine.blocks) * len(run.members)), executor, team.check)
        team.meet("drawn")
        return True

    def write(self) -> None:
        """Check how well the parts meet the controls, write the results, and print a summary."""
        run, arguments, findings = self.run, self.arguments, self.findings
        # A network disk may not show all the other processes' parts yet, so draw any that it lacks.
        run.draw()
        try:
            run.judge()
        except ConvergenceError:
            self.checkpoints.clear()
            raise
        with self._staged() as scratch:
            notes = findings.write(scratch)
            page = findings.page if arguments.report else None
            write_synthesis(run, scratch, self.results, page, **notes)
        report = self.out / report_name(run)
        if not (arguments.report or self.damaged) and report.exists():
            warn(f"{report} is not about this run, and was left.", InputWarning)
        self.checkpoints.clear()
        sample = run.study.sample
        if run.study.options.has_sample and not sample.weight and sample.table.find("weight"):
            note = "The sample was not weighted. If its column 'weight' is for that, add --weight."
            print(note, file=sys.stderr)
        findings.remark()
        print(f"{run.assessment.summary()}\nWritten to {self.out}", file=sys.stderr)

    def _begin(self) -> bool:
        """Resume from the checkpoints, or start them. Return False if nothing is left to do."""
        arguments, checkpoints, out = self.arguments, self.checkpoints, self.out
        study = self.run.study
        print(readings(study), file=sys.stderr)
        finished, unfinished = self.results.paths[-1], checkpoints.record.exists()
        resuming = arguments.resume and unfinished
        if resuming:
            require_same_run(checkpoints.record, self.record)
            repairing = (read_record(checkpoints.record) or {}).get("mending")
        else:
            repairing = arguments.resume and finished.exists()
        if repairing and not arguments.force:
            return self._begin_repair(finished)
        if resuming:
            # Files in the way are the run's own, or --force allowed replacing them when it began.
            self.results = replace(self.results, force=True)
        self.results.check()
        study.begin()
        if not resuming:
            if unfinished and not arguments.force:
                raise InputError(
                    f"{out} holds an unfinished run. Use --resume to finish it, or --force"
                )
            checkpoints.start(self.record)
        return True

    def _begin_repair(self, finished: Path) -> bool:
        """Prepare to redraw a finished run's missing or cut-short files. Return False if none is.

        `finished` is the path of that run's record, which has the size of each file.
        """
        require_same_run(finished, self.record)
        written = (read_record(finished) or {}).get("sizes", {})
        for name in self.results.names[:-1]:
            if name not in written:
                raise InputError(
                    f"the run in {self.out} is complete, but has no {name}. Use --force to run it "
                    "again"
                )
            if not (path := self.out / name).exists() or path.stat().st_size < written[name]:
                self.damaged.append(name)
        if not self.damaged:
            self.checkpoints.clear()
            print(f"The run in {self.out} is already complete.", file=sys.stderr)
            return False
        print(f"Missing or cut short, and drawn again: {listing(self.damaged)}", file=sys.stderr)
        self.checkpoints.start(self.record | {"mending": True})
        return True

    @contextlib.contextmanager
    def _staged(self) -> Iterator[Path]:
        """Yield a scratch folder, whose files replace all the results or only the damaged ones."""
        if not self.damaged:
            with self.results.staged(self.checkpoints.directory) as scratch:
                yield scratch
            return
        with scratch_folder(self.checkpoints.directory) as scratch:
            yield scratch
            for name in self.damaged:
                if _is_start_of(self.out / name, scratch / name):
                    os.replace(scratch / name, self.out / name)
                else:
                    warn(f"{self.out / name} has been edited, and was left.", InputWarning)

    def _require_same_as_first(self) -> None:
        """Refuse a run whose record differs from the one that process 0 wrote."""
        path = self.checkpoints.record
        if not path.exists():
            raise InputError(
                f"process 0 began the run, but {path} is not there. Every process needs the same "
                "--member-range, and the same --out on a disk that all share"
            )
        if differ := differences(read_record(path), self.record):
            raise InputError(f"the processes differ in their {', '.join(differ)}")


def _is_start_of(old: Path, new: Path) -> bool:
    """Whether `old` holds nothing that `new` lacks, as when it is missing or was cut short."""
    if not old.exists():
        return True
    with old.open("rb") as first, new.open("rb") as second:
        return all(part == second.read(len(part)) for part in iter(lambda: first.read(2**20), b""))
