"""What a report shows of a run, gathered block by block into memory of bounded size."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsynth.frames.files.labels import natural_order
from jaxsynth.frames.populations.judging.outcomes import fit_table
from jaxsynth.frames.populations.run import Run
from jaxsynth.plot.zones import distinct_points

_WORST_ZONES = 20
_MOST_CATEGORIES = 16
_COMBINED = {"target": "sum", "error": "sum", "largest": "max", "missed": "sum"}


@dataclass(frozen=True)
class ReportData:
    """The numbers behind a report's figures and tables."""

    points: pd.DataFrame
    """The distinct pairs of `target` and `achieved`."""
    zones: pd.DataFrame
    """The `level`, `zone` and mean `error` of the worst zones, beyond any margins of error."""
    controls: pd.DataFrame
    """For each level and control, means over the members and the `largest` miss of any.

    The means are of the `target`, the absolute `error` and the number of zones `missed`.
    """
    copies: np.ndarray
    """The mean number of copies of each record in a member."""

    @classmethod
    def of(cls, run: Run) -> "ReportData":
        """Go through the members and blocks once, folding each into the running tables."""
        points: list[pd.DataFrame] = []
        controls: list[pd.DataFrame] = []
        copies, members = np.zeros(len(run.study.sample.table)), len(run.members)
        levels = run.study.geography.levels
        errors = [np.zeros(len(zones)) for zones in levels]
        for member in run.members:
            for draw in run.draws(member):
                copies += np.bincount(draw.record, draw.copies, len(copies))
            for outcomes in run.outcomes(member):
                for each in outcomes:
                    miss = np.maximum(np.abs(each.achieved - each.targets) - each.margins, 0)
                    errors[each.level][each.zones] += np.nansum(miss, axis=1)
                fit = fit_table(run.study, member, outcomes)
                points = [distinct_points(pd.concat([*points, distinct_points(fit)]))]
                miss = fit["error"].abs().fillna(0)
                fit = fit.assign(error=miss, largest=miss, missed=~fit.get("met", miss < 1))
                controls = [_by_control([*controls, _by_control([fit])])]
        zones = pd.concat(
            pd.DataFrame({"level": level.level, "zone": level.values, "error": error / members})
            for level, error in zip(levels, errors, strict=True)
        )
        means = controls[0]
        means[["target", "error", "missed"]] /= members
        return cls(
            points[0],
            zones.nlargest(_WORST_ZONES, "error").reset_index(drop=True),
            means,
            copies / members,
        )


def _by_control(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Combine tables into one row for each level and control."""
    groups = pd.concat(tables).groupby(["level", "control"], sort=False, as_index=False)
    return groups.agg(_COMBINED)


def first_joint(run: Run, copies: np.ndarray) -> dict[str, pd.DataFrame]:
    """Cross the sample's first two columns with few categories, before and after synthesis.

    `copies` is each record's weight in the synthetic population. Return the tables by their titles,
    or none if there are not two such columns.
    """
    sample = run.study.sample
    chosen: list[tuple[np.ndarray, pd.Index]] = []
    for column in sample.table.columns:
        if column in (sample.weight, sample.household_id) or len(chosen) == 2:
            continue
        # A column of lists cannot be counted.
        if pd.api.types.is_list_like(next(iter(sample.table.frame[column].dropna()), None)):
            continue
        codes, labels = sample.table.categories(column)
        if 1 < len(labels) <= _MOST_CATEGORIES:
            order = natural_order(labels)
            names = pd.Index([labels[i] for i in order], name=column)
            chosen.append((np.argsort(order)[codes], names))
    if len(chosen) < 2:
        return {}
    (row, rows), (column_of, columns) = chosen
    cell, shape = row * len(columns) + column_of, (len(rows), len(columns))
    weights = {"Sample": sample.weights} if run.study.options.has_sample else {}
    return {
        title: pd.DataFrame(np.bincount(cell, w, np.prod(shape)).reshape(shape), rows, columns)
        for title, w in (weights | {"Synthetic": copies}).items()
    }
