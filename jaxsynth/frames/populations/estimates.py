"""Check what `Population.estimate` is asked, and lay out its small-area estimates as a table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse

from jaxsynth._backend.calls.checks import require_choice
from jaxsynth._backend.errors import InputError
from jaxsynth._choices import INTERVALS, STATISTICS
from jaxsynth.frames.files import limits, numerals
from jaxsynth.frames.files.compatibility import for_caller
from jaxsynth.frames.files.labels import natural_order
from jaxsynth.frames.populations.places import Places, homes, places
from jaxsynth.frames.populations.study import Study
from jaxsynth.frames.populations.validation import LeftOut
from jaxsynth.small_areas.intervals import Homes, IntervalModel
from jaxsynth.small_areas.members import Ensemble, Quantities, member_quantiles

# The heading of intervals whose zone effect had to be guessed from the control tables. That effect
# is how far a zone differs from what its controls predict.
ROUGH = "rough guide"


@dataclass(frozen=True)
class Question:
    """What to estimate. It can be checked against the study before any member is drawn.

    `name` is the column's name, and `column` holds its values. `places` are the zones to estimate
    for, and `homes` says where the respondents live, if that is known and needed.
    """

    name: str
    column: Quantities
    categories: list[str] | None
    places: Places
    homes: Homes | None
    interval: str
    confidence: float

    @classmethod
    def of(
        cls,
        study: Study,
        column: str,
        confidence: float,
        categorical: bool | None,
        lives_in: str | None,
        interval: str | None,
        statistic: str,
        level: str | None,
    ) -> "Question":
        """Check the arguments of `Population.estimate`, which describes them."""
        if study.options.weights_only:
            raise InputError("only weights were asked for, so there are no members; see .weights")
        if not 0 < confidence < 1:
            raise InputError(f"confidence must be between 0 and 1, not {confidence}")
        if interval is None:
            interval = "truth" if study.options.resampled or lives_in is not None else "members"
        require_choice("interval", interval, INTERVALS)
        require_choice("statistic", statistic, STATISTICS)
        if lives_in is not None and interval == "members":
            raise InputError("lives_in is for interval='truth'; the members make no use of it")
        zones = places(study, level)
        name, amounts, categories = _column(study, column, categorical, statistic == "total")
        # Memory goes to the records' residuals and the zones' figures, or to each member's values.
        if interval == "truth":
            rows = len(amounts.counted) + 4 * len(zones.labels)
        else:
            rows = study.options.members * len(zones.labels)
        needed = 32.0 * rows * amounts.amounts.shape[1]
        limits.require_memory(f"estimating {name!r}", needed, "Use a column with fewer labels.")
        where = homes(study, lives_in) if interval == "truth" else None
        question = cls(name, amounts, categories, zones, where, interval, confidence)
        question.require_free("mean", "lower", "upper")
        if categories:
            question.require_free("category")
        return question

    def require_free(self, *names: str) -> None:
        """Refuse a level whose name is also that of a column of the estimates."""
        if self.places.level in names:
            raise InputError(
                f"the estimates have a column {self.places.level!r} of their own; rename the "
                "zones' column"
            )

    def answer(self, ensemble: Ensemble, left_out: LeftOut) -> pd.DataFrame:
        """Return the table of `Population.estimate`."""
        zones, rough = self.places, False
        # CBJF moves an attribute onto its targets, so the members already hold its true values.
        if self.interval == "members" or self.column.axis is not None:
            results = member_quantiles(ensemble, self.column, zones.of_zone, self.confidence)
        else:
            truth = IntervalModel(ensemble, self.column, zones.of_zone, self.homes, left_out.some)
            results, rough = truth.intervals(self.confidence)
        per_zone = results.shape[2]
        # Zones at the end of a level may have no finest zone in them.
        padding = (0, 0), (0, len(zones.labels) - results.shape[1]), (0, 0)
        results = np.pad(results, padding, constant_values=0 if self.column.total else np.nan)
        columns = {
            zones.level: zones.values.take(np.repeat(np.arange(len(zones.labels)), per_zone))
        }
        if self.categories is not None:
            columns["category"] = self.categories * len(zones.labels)
        figures = zip(("mean", "lower", "upper"), results.reshape(3, -1), strict=True)
        table = for_caller(pd.DataFrame(columns | dict(figures)))
        table.attrs["interval"] = ROUGH if rough else self.interval
        return table.rename_axis(columns=ROUGH) if rough else table


def _column(
    study: Study, column: str, categorical: bool | None, total: bool
) -> tuple[str, Quantities, list[str] | None]:
    """Return the column's name, what each record adds, and its categories if it has any."""
    sample = study.sample
    table = next((t for t in sample.tables if t.find(column)), sample.table)
    column = table.column(column)
    # CBJF moves records between the categories of an ordinal attribute, so a record's own value no
    # longer holds. The values are then listed by category, and not by record.
    axis = next((i for i, each in enumerate(study.ordinals) if each.column == column), None)
    table = table if axis is None else study.ordinals[axis].levels
    record = sample.household_of if table is sample.persons else np.arange(len(table))
    sources = len(sample.table if axis is None else table)
    values, missing = table.parsed(column), numerals.is_missing(table.text(column))
    if categorical is None:
        categorical = bool((np.isnan(values) & ~missing).any())

    categories = None
    if categorical:
        codes, labels = table.categories(column)
        order = natural_order(labels)
        categories = [labels[i] for i in order]
        codes, values = np.argsort(order)[codes], np.ones(len(table))
        # A gap is a category like any other.
        missing = np.zeros(len(table), bool)
    else:
        table.take(~missing).numbers(column, negative=True)
        codes, values = np.zeros(len(table), int), np.nan_to_num(values)
    shape = sources, len(categories) if categories else 1
    amounts = scipy.sparse.csr_array((values, (record, codes)), shape)
    counted = np.ones(sources) if total else np.bincount(record, ~missing, sources)
    return column, Quantities(amounts, counted, total, categorical and not total, axis), categories
