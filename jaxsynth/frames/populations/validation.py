"""Refit a study without each control table in turn, to see how well the others predict it.

The errors are reported by `Population.validate`. They also set the width of an estimate's interval
where the sample does not say in which zones its respondents live.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import ConvergenceWarning, InputError, warn
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.populations.study import Study
from jaxsynth.small_areas.left_out import ControlTable, Prediction, predict, score

_ENOUGH = 12
"""At most this many tables are left out in turn for the sake of an interval."""


class _Named(NamedTuple):
    """A table to leave out, with the sets of controls that give it its title."""

    table: ControlTable
    sets: list[ControlSet]

    @property
    def title(self) -> str:
        first, last = self.sets[0].title, self.sets[-1].title
        return first if len(self.sets) == 1 else f"{first} to {last}"


@dataclass
class LeftOut:
    """Fits of a study without each control table in turn. Each is made when first needed."""

    study: Study
    _made: dict[int, Prediction] = field(default_factory=dict)

    def some(self) -> list[Prediction]:
        """Return the prediction of each table, or of an evenly spaced few if there are many."""
        count = len(self._tables)
        chosen = np.linspace(0, count - 1, min(count, _ENOUGH)).round().astype(int)
        return [self._prediction(number) for number in chosen.tolist()]

    def require_possible(self) -> None:
        if not self.study.options.has_sample:
            raise InputError("validate needs a sample: without one, no table tells of another")
        if not self._tables:
            raise InputError("validate needs a control table with more than the zones' totals")

    def table(self) -> pd.DataFrame:
        """Return the table of `Population.validate`."""
        self.require_possible()
        rows, unsettled = [], []
        for number, named in enumerate(self._tables):
            first, prediction = named.sets[0], self._prediction(number)
            scores = score(prediction, exhaustive=first.counts_all is not None)
            rows.append((first.zones.level, named.title.replace("'", ""), *scores))
            if not prediction.settled:
                unsettled.append(named.title)
        if unsettled:
            warn(
                f"The fit without {listing(unsettled, 5, str)} ran out of steps, so its error is "
                "not to be trusted.",
                ConvergenceWarning,
            )
        return pd.DataFrame(rows, columns=["level", "table", "error", "baseline", "chance"])

    def _prediction(self, number: int) -> Prediction:
        if number not in self._made:
            study = self.study
            # Each fit has shapes of its own, which compiling would seldom repay.
            backend = "numpy" if study.options.backend == "numpy" else "auto"
            self._made[number] = predict(study.design, backend, self._tables[number].table)
        return self._made[number]

    @cached_property
    def _tables(self) -> list[_Named]:
        """The tables to leave out. A spec's adjacent controls on the same columns form one."""
        design, tables = self.study.design, []
        levels = [zones.level for zones in self.study.geography.levels]
        start = int(design.sized)
        for sets in _grouped(self.study.sets):
            columns = start + np.arange(sum(len(each.names) for each in sets))
            start += len(columns)
            # A count of every record repeats the zone's size, and tells nothing of who is in it.
            everyone = len(columns) == 1 and sets[0].counts_all == "records"
            if design.importance[columns].any() and not everyone:
                tables.append(
                    _Named(ControlTable(levels.index(sets[0].zones.level), columns), sets)
                )
        return tables


def _grouped(sets: list[ControlSet]) -> Iterator[list[ControlSet]]:
    """Group the adjacent sets that make one table. A set that counts everyone stands alone."""

    def subject(each: ControlSet) -> object:
        return id(each) if each.counts_all or not each.about else (each.zones.level, each.about)

    return (list(group) for _, group in itertools.groupby(sets, subject))
