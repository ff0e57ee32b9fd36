"""Take a run of `jaxsynth synthesize` from its checkpoints to its files, alone or in a team."""

import argparse
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from jaxsynth._backend.errors import ConvergenceError, InputError, InputWarning, warn
from jaxsynth.cli.dry_run import readings
from jaxsynth.cli.findings import Findings
from jaxsynth.ensembles.processes import Team
from jaxsynth.frames.files.locks import claimed, gate
from jaxsynth.frames.files.records import differences, read_record
from jaxsynth.frames.populations.checkpoints import Checkpoints, require_same_run
from jaxsynth.frames.populations.run import Run
from jaxsynth.frames.populations.study import Study
from jaxsynth.synthesis.design import BlockDraw


class _Watched(Checkpoints):
    """After each part, look whether another process has failed."""

    def __init__(self, directory: Path, check: Callable[[], None]) -> None:
        super().__init__(directory)
        self.check = check

    def __setitem__(self, part: tuple[int, int], draw: BlockDraw) -> None:
        super().__setitem__(part, draw)
        self.check()


class Job:
    """Every process draws a share of the parts. Process 0 does all the rest."""

    def __init__(self, study: Study, members: range, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.run = run = Run(study, members, {}, arguments.progress)
        self.out = Path(arguments.out).expanduser()
        run.parts = self.checkpoints = Checkpoints(self.out / f".unfinished{run.suffix}")
        output = arguments.format, arguments.escape_formulas, arguments.force, arguments.report
        self.findings = Findings(run, arguments)
        self.results = run.results(self.out, *output, self.findings.stems)
        self.record = self.results.record or {}
        self.report = f"report{run.suffix}.html"

    def draw(self, team: Team, held: ExitStack, executor: Executor | None) -> bool:
        """Draw this process's share and wait for the others. False if the run was complete.

        Process 0 claims the folder for as long as `held` lasts.
        """
        complete = False
        if not team.rank:
            held.enter_context(claimed(self.out, self.run.claim))
            # Of two tasks that start together, the second must see the record of the first.
            with gate(self.out):
                complete = not self._begin()
        if team.meet("begun", "complete" if complete else ""):
            return False
        if team.rank:
            self._require_same_as_first()
        # No process may leave parts behind before all are known to be in the same run.
        team.meet("agreed")
        run = self.run
        run.parts = _Watched(self.checkpoints.directory, team.check)
        run.progress &= team.rank == 0
        run.draw(team.share(len(run.engine.blocks) * len(run.members)), executor)
        run.parts = self.checkpoints
        team.meet("drawn")
        return True

    def write(self) -> None:
        """Judge the parts, and turn them into the results."""
        run, arguments, findings = self.run, self.arguments, self.findings
        # A network disk may not show every part of the other processes yet.
        run.draw()
        try:
            run.judge()
        except ConvergenceError:
            self.checkpoints.clear()
            raise
        with self.results.staged(self.checkpoints.directory) as scratch:
            notes = findings.write(scratch)
            if arguments.report:
                from jaxsynth.plot.page import page

                text = page(run, self.record, findings.estimates, findings.validation)
                (scratch / self.report).write_bytes(text.encode())
            run.write(scratch, self.results, **notes)
        if not arguments.report and (self.out / self.report).exists():
            warn(f"{self.out / self.report} is not about this run, and was left.", InputWarning)
        self.checkpoints.clear()
        sample = run.study.sample
        if run.study.options.has_sample and not sample.weight and sample.table.find("weight"):
            note = "The sample was not weighted. If its column 'weight' is for that, add --weight."
            print(note, file=sys.stderr)
        findings.remark()
        print(f"{run.assessment.summary()}\nWritten to {self.out}", file=sys.stderr)

    def _begin(self) -> bool:
        """Take up the checkpoints or start them. False if nothing is left to do."""
        arguments, checkpoints, out = self.arguments, self.checkpoints, self.out
        study = self.run.study
        print(readings(study), file=sys.stderr)
        finished = out / f"run{self.run.suffix}.json"
        if arguments.resume and checkpoints.record.exists():
            require_same_run(checkpoints.record, self.record)
            # What is in the way was allowed to go when the run began, or is its own.
            self.results = replace(self.results, force=True)
            self.results.check()
            study.begin()
            return True
        if arguments.resume and finished.exists() and not arguments.force:
            require_same_run(finished, self.record)
            checkpoints.clear()
            if not (damaged := self._damaged(finished)):
                print(f"The run in {out} is already complete.", file=sys.stderr)
                return False
            print(f"{out / damaged} is missing or cut short. Writing it again.", file=sys.stderr)
            self.results = replace(self.results, force=True)
        self.results.check()
        study.begin()
        if checkpoints.record.exists() and not arguments.force:
            raise InputError(
                f"{out} holds an unfinished run. Use --resume to finish it, or --force"
            )
        checkpoints.start(self.record)
        return True

    def _damaged(self, finished: Path) -> str | None:
        """A result of a finished run that is missing, or shorter than it was written.

        One that has grown holds somebody's edits, which writing the run again would lose.
        """
        written = (read_record(finished) or {}).get("sizes", {})
        if never := [name for name in self.results.names[:-1] if name not in written]:
            raise InputError(
                f"the run in {self.out} is complete, but has no {never[0]}. Use --force to run it "
                "again"
            )
        sizes = {x.name: x.stat().st_size for x in self.results.paths if x.exists()}
        short = [x for x in self.results.names if sizes.get(x, 0) < written.get(x, 1)]
        grown = [name for name, size in sizes.items() if size > written.get(name, size)]
        if short and grown:
            raise InputError(
                f"{self.out / short[0]} is missing or cut short, but {grown[0]} has been edited. "
                "Keep a copy of that, and use --force to run again"
            )
        return short[0] if short else None

    def _require_same_as_first(self) -> None:
        path = self.checkpoints.record
        if not path.exists():
            raise InputError(
                f"process 0 began the run, but {path} is not there. Every process needs the same "
                "--member-range, and the same --out on a disk that all share"
            )
        if differ := differences(read_record(path), self.record):
            raise InputError(f"the processes differ in their {', '.join(differ)}")
