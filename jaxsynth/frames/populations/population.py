"""The result of `synthesize`."""

import os
from functools import cached_property
from pathlib import Path

import pandas as pd

from jaxsynth._backend.calls.checks import require_choice, require_integer
from jaxsynth._backend.errors import InputError
from jaxsynth._choices import FORMATS
from jaxsynth.frames.files import limits
from jaxsynth.frames.output.locks import claimed
from jaxsynth.frames.output.pieces import as_frame
from jaxsynth.frames.populations.costs import count_weights
from jaxsynth.frames.populations.engines import fractional_weights
from jaxsynth.frames.populations.estimates import Question
from jaxsynth.frames.populations.run import Run
from jaxsynth.frames.populations.writing import synthesis_results, write_synthesis


class Population:
    """An ensemble of synthetic populations. Its tables are built on demand."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def __repr__(self) -> str:
        return "Population: " + self._run.assessment.summary()

    @property
    def members(self) -> int:
        """How many populations there are."""
        return 0 if self._run.study.options.weights_only else len(self._run.members)

    @property
    def converged(self) -> bool:
        """Whether every member meets every control."""
        return self._run.assessment.exact and self._run.assessment.settled

    @cached_property
    def counts(self) -> pd.DataFrame:
        """`member`, the zone, `record` (the row's position in the sample) and `count`, if not 0."""
        frames = []
        for member in map(self._member, self._run.members):
            frames.append(as_frame(self._run.rows.counts(self._run.draws(member))))
            frames[-1].insert(0, "member", member)
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The fractional fit of the sample as given: the zone, `record` and `weight`, if not 0.

        With `weights_only`, each replicate weight follows under its own name.
        """
        if self._run.study.options.weights_only:
            return as_frame(self._run.weights(with_ids=False))
        size = 80.0 * count_weights(self._run.study.design)
        limits.require_memory("a weight for each record in each zone", size, "Use counts.")
        draws = fractional_weights(self._run.engine)
        return as_frame(self._run.rows.weights([draw], with_ids=False) for draw in draws)

    @cached_property
    def fit(self) -> pd.DataFrame:
        """`member`, `level`, `zone`, `control`, `target`, `achieved` and `error`.

        With standard errors, also each control's `margin_of_error` and whether it is `met`.
        """
        return as_frame(self._run.fit())

    def individuals(self, member: int = 0) -> pd.DataFrame:
        """The zone and the sample's columns, with a row for each individual or household."""
        return as_frame(
            self._run.rows.individuals(self._run.households(self._small_enough(member)))
        )

    def persons(self, member: int = 0) -> pd.DataFrame:
        """The persons of a member's households, linked to them by new ids."""
        if self._run.study.sample.persons is None:
            raise InputError("there is no table of persons; see individuals(), or give persons=")
        return as_frame(self._run.rows.persons(self._run.households(self._small_enough(member))))

    def estimate(
        self,
        column: str,
        *,
        confidence: float = 0.95,
        categorical: bool | None = None,
        lives_in: str | None = None,
        interval: str | None = None,
        statistic: str = "mean",
        level: str | None = None,
    ) -> pd.DataFrame:
        """Estimate a column of the sample or its persons in each zone, with an interval.

        Parameters
        ----------
        categorical : bool, optional
            Whether to give a row for the share of each `category`. Text does by default.
        lives_in : str, optional
            The sample's column that says in which zone, or larger area of the crosswalk, each
            respondent lives. Estimates then learn from each zone's own respondents.
        interval : {"truth", "members"}, optional
            `"truth"` is an interval for the zone's true value: it has the survey's error, the
            chance of who lives there, and a zone effect. It is the default with `lives_in`,
            `variation="bootstrap"` or `replicate_weights`. `"members"` gives quantiles over the
            members, which are NaN if there is only one.
        statistic : {"mean", "total"}
            A mean leaves out those who did not answer. A total of labels counts each category.
        level : str, optional
            A level of the controls, or a column of the crosswalk. By default, the finest.

        Returns
        -------
        DataFrame
            The zone, the estimate `mean`, and the interval's `lower` and `upper` ends. Where no
            respondents tell of the zone effect, it is guessed from the control tables. The table is
            then headed "rough guide", which is also its `attrs["interval"]`.
        """
        question = Question.of(
            self._run.study, column, confidence, categorical, lives_in, interval, statistic, level
        )
        return self._run.estimate(question)

    def validate(self) -> pd.DataFrame:
        """Leave out each control table in turn, and say how well the others predict it.

        Returns a row for each `level` and `table`, with three sums of absolute errors over all its
        cells, as shares of its total: the `error` of the fit without it; the `baseline`, which
        takes every zone to be like the whole; and what `chance` alone would leave. Where `error` is
        no less than `baseline`, the controls do not tell zones apart in that trait.
        """
        return self._run.left_out.table()

    def write(
        self,
        directory: str | os.PathLike[str],
        format: str = "csv",
        *,
        force: bool = False,
        escape_formulas: bool = True,
    ) -> None:
        """Write `population-0000.csv` for each member, `fit.csv` and `run.json`, all or none.

        `format` is `"csv"` or `"parquet"`. Earlier results are replaced only with `force`. In CSV,
        text that a spreadsheet would run as a formula gets a leading apostrophe, unless
        `escape_formulas` is false.
        """
        require_choice("format", format, FORMATS)
        directory = Path(directory).expanduser()
        results = synthesis_results(self._run, directory, format, escape_formulas, force)
        with claimed(directory), results.staged() as scratch:
            write_synthesis(self._run, scratch, results)

    def _member(self, member: int) -> int:
        """Check that a member exists, and return its number."""
        if not self.members:
            raise InputError("only weights were asked for, so there are no members; see .weights")
        if require_integer("member", member) >= self.members:
            raise InputError(f"member is {member}, but the members are 0 to {self.members - 1}")
        return member

    def _small_enough(self, member: int) -> int:
        """Check that a member exists and that its rows will fit in memory, and return it."""
        rows = self._run.assessment.sizes[self._member(member)]
        cells = rows * (len(self._run.study.sample.table.columns) + 2)
        limits.require_memory(f"member {member} as a table", 24 * cells, "Use counts, or write().")
        return member
