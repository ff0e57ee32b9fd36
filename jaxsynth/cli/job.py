"""Take a run of `jaxsynth synthesize` from its checkpoints to its files, alone or in a team."""

import argparse
import contextlib
import sys
from collections.abc import Callable
from pathlib import Path

from jaxsynth._backend.errors import ConvergenceError, InputError
from jaxsynth.ensembles.processes import Team
from jaxsynth.frames.files.output import earlier_results, staged
from jaxsynth.frames.populations.checkpoints import Checkpoints, differences, require_same_run
from jaxsynth.frames.populations.run import Run
from jaxsynth.frames.populations.study import Study
from jaxsynth.synthesis.design import Draw


class _Watched(Checkpoints):
    """After each part, look whether another process has failed."""

    def __init__(self, directory: Path, check: Callable[[], None]) -> None:
        super().__init__(directory)
        self.check = check

    def __setitem__(self, part: tuple[int, int], draw: Draw) -> None:
        super().__setitem__(part, draw)
        self.check()


class Job:
    """Every process draws a share of the parts. Process 0 does all the rest."""

    def __init__(self, study: Study, members: range, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.run = run = Run(study, members, {}, arguments.progress)
        self.out = Path(arguments.out).expanduser()
        run.parts = self.checkpoints = Checkpoints(self.out / f".unfinished{run.suffix}")
        self.record = run.record(arguments.format, arguments.escape_formulas)
        self.report = f"report{run.suffix}.html"
        self.patterns = run.patterns()

    def draw(self, team: Team) -> bool:
        """Draw this process's share and wait for the others. False if the run was complete."""
        if team.meet("begun", "" if team.rank or self._begin() else "complete"):
            return False
        if team.rank:
            self._require_same_as_first()
        # No process may leave parts behind before all are known to be in the same run.
        team.meet("agreed")
        run = self.run
        run.parts = _Watched(self.checkpoints.directory, team.check)
        run.progress &= team.rank == 0
        run.draw(team.share(len(run.engine.blocks) * len(run.members)))
        run.parts = self.checkpoints
        team.meet("drawn")
        return True

    def write(self) -> None:
        """Judge the parts, and turn them into the results."""
        run, arguments = self.run, self.arguments
        # A network disk may not show every part of the other processes yet.
        run.draw()
        try:
            run.judge()
        except ConvergenceError:
            self.checkpoints.clear()
            with contextlib.suppress(OSError):
                self.out.rmdir()
            raise
        with staged(self.out, self.patterns, True, self.checkpoints.directory) as scratch:
            run.write(scratch, arguments.format, arguments.escape_formulas)
            if arguments.report:
                from jaxsynth.plot.page import page

                (scratch / self.report).write_bytes(page(run, self.record).encode())
        self.checkpoints.clear()
        sample = run.study.sample
        if run.study.options.has_sample and not sample.weight and sample.table.find("weight"):
            note = "The sample was not weighted. If its column 'weight' is for that, add --weight."
            print(note, file=sys.stderr)
        print(f"{run.assessment.summary()}\nWritten to {self.out}", file=sys.stderr)

    def _begin(self) -> bool:
        """Take up the checkpoints or start them. False if nothing is left to do."""
        arguments, checkpoints, out = self.arguments, self.checkpoints, self.out
        finished = out / f"run{self.run.suffix}.json"
        if arguments.resume and checkpoints.record.exists():
            require_same_run(checkpoints.record, self.record)
            return True
        if arguments.resume and finished.exists() and not arguments.force:
            require_same_run(finished, self.record)
            checkpoints.clear()
            if arguments.report and not (out / self.report).exists():
                raise InputError(
                    f"the run in {out} is complete, but has no report. Use --force to run it again"
                )
            print(f"The run in {out} is already complete.", file=sys.stderr)
            return False
        earlier_results(
            out, self.patterns, arguments.force, [t.name for t in self.run.study.inputs]
        )
        if checkpoints.record.exists() and not arguments.force:
            raise InputError(
                f"{out} holds an unfinished run. Use --resume to finish it, or --force"
            )
        checkpoints.start(self.record)
        return True

    def _require_same_as_first(self) -> None:
        path = self.checkpoints.record
        if not path.exists():
            raise InputError(
                f"process 0 began the run, but {path} is not there. Every process needs the same "
                "--member-range, and the same --out on a disk that all share"
            )
        if differ := differences(path, self.record):
            raise InputError(f"the processes differ in their {', '.join(differ)}")
