"""The tables that `jaxsynth synthesize` writes for `--estimate` and `--validate`."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.cli import parsed
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.output.records import Record
from jaxsynth.frames.output.tables import write_chunks, write_table
from jaxsynth.frames.populations.estimates import ROUGH, Question
from jaxsynth.frames.populations.population import Population
from jaxsynth.frames.populations.run import Run


class Findings:
    """The estimates and validation that a run's flags ask for, checked before any draw."""

    def __init__(self, run: Run, arguments: argparse.Namespace) -> None:
        self.run, self.arguments = run, arguments
        self.options = parsed.keywords(arguments, Population.estimate)
        defaults = Population.estimate.__kwdefaults__ or {}
        changed = [name for name, value in self.options.items() if value != defaults[name]]
        if changed and not arguments.estimate:
            flag = changed[0].replace("_", "-")
            raise InputError(f"--{flag} is about estimates; name their columns with --estimate")
        asked = (Question.of(run.study, x, **self.options) for x in arguments.estimate or ())
        self.questions = {question.name: question for question in asked}
        for question in self.questions.values():
            # `_rows` adds these columns, so the zones' column must not have one of their names.
            question.require_free("column", "category", "interval")
        if arguments.validate:
            run.left_out.require_possible()
        self.estimates: dict[str, pd.DataFrame] = {}
        self.validation: pd.DataFrame | None = None

    @property
    def stems(self) -> list[str]:
        """The names of the tables that were asked for, without their files' endings."""
        asked = {"estimates": self.questions, "validation": self.arguments.validate}
        return [stem for stem, wanted in asked.items() if wanted]

    def write(self, directory: Path) -> dict[str, Any]:
        """Write the tables, and return what the record of the run should say of them."""
        run, arguments = self.run, self.arguments
        paths = {stem: directory / f"{stem}{run.suffix}.{arguments.format}" for stem in self.stems}
        self.estimates = {name: run.estimate(each) for name, each in self.questions.items()}
        if self.estimates:
            write_chunks(paths["estimates"], self._rows(), arguments.escape_formulas)
        if arguments.validate:
            self.validation = run.left_out.table()
            write_table(paths["validation"], self.validation, arguments.escape_formulas)
        kinds = {name: table.attrs["interval"] for name, table in self.estimates.items()}
        return {"estimates": self.options | {"interval": kinds}} if kinds else {}

    def page(self, run: Run, record: Record) -> str:
        """Return the report's HTML, with the tables that `write` has made."""
        from jaxsynth.plot.page import page

        return page(run, record, self.estimates, self.validation)

    def remark(self) -> None:
        """Warn of intervals that are rough, or that show only the spread among the members."""
        for kind, caveat in (
            (ROUGH, "are a rough guide: the sample does not say in which zone its people live"),
            ("members", "show only how the members differ. For the truth, add --interval truth"),
        ):
            names = [name for name, x in self.estimates.items() if x.attrs["interval"] == kind]
            if names and self.arguments.interval != "members":
                print(f"The intervals of {listing(names)} {caveat}.", file=sys.stderr)

    def _rows(self) -> Iterator[pd.DataFrame]:
        """Yield a table for each estimated variable, all with one header so that they stack."""
        labelled = any("category" in table for table in self.estimates.values())
        for name, table in self.estimates.items():
            rows = table.assign(interval=table.attrs["interval"])
            if labelled and "category" not in rows:
                rows.insert(1, "category", "")
            rows.insert(1, "column", name)
            yield rows
