"""Leave a table of controls out of the fit, and see how well the others predict it."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.sparse import dense
from jaxsynth.small_areas.residuals import control_variances
from jaxsynth.synthesis.layout.design import Design
from jaxsynth.synthesis.streamed.reweighting import Fit, Reweighting
from jaxsynth.synthesis.streamed.schedule import Workers


class ControlTable(NamedTuple):
    """The controls that came from one table, and the level of their zones."""

    level: int
    columns: np.ndarray
    """Among all the controls of the design."""


class Prediction(NamedTuple):
    """What the fit gives for a table that it was not told of, in the zones of the table's level."""

    table: ControlTable
    targets: np.ndarray
    predicted: np.ndarray
    sizes: np.ndarray
    """The number of records in each zone."""
    chance: np.ndarray
    """The variance that each count would have from who happens to live in the zone."""
    target_variance: np.ndarray
    """The variance of each target that is an estimate."""
    settled: bool
    """Whether every fit converged."""


class Score(NamedTuple):
    """Sums of absolute errors, as shares of the table's total."""

    error: float
    baseline: float
    """The error of taking every zone to be like the whole region. NaN if there is only one zone."""
    chance: float
    """The error to expect of a perfect model, from who happens to live in each zone."""


def predict(design: Design, backend: str, table: ControlTable) -> Prediction:
    """Fit fractional weights without one table, and predict it, a few blocks at a time."""
    importance = design.importance.copy()
    importance[table.columns] = 0
    values = dense(design.incidence[:, table.columns])
    engine = Reweighting(replace(design, importance=importance), backend)
    totals, settled = _fitted_totals(engine, np.column_stack([values, np.ones(len(values))]))
    level, controls = design.levels[table.level], design.columns(table.level)
    predicted, sizes = np.hsplit(level.totals(totals), [-1])
    in_level = table.columns - controls.start
    targets = level.targets[:, in_level]
    errors = np.zeros_like(predicted) if level.errors is None else level.errors[:, in_level]
    known = importance > 0
    known[controls.stop :] = False
    variances = control_variances(design, known, values)
    chance = variances * sizes * _relative_variance(design, table, predicted, sizes)
    return Prediction(table, targets, predicted, sizes[:, 0], chance, errors**2, settled)


def score(prediction: Prediction, exhaustive: bool) -> Score:
    """Measure a prediction's error, and the two errors to compare it with.

    `exhaustive` says that the table's cells add up to its population, perhaps of persons.
    """
    targets, known = prediction.targets, ~np.isnan(prediction.targets)
    sizes = prediction.sizes
    if exhaustive and known.all():
        sizes = targets.sum(axis=1)
    rates = divide_or_zero(np.nansum(targets, axis=0), sizes @ known)
    errors = (
        np.abs(prediction.predicted - targets),
        np.abs(np.outer(sizes, rates) - targets),
        # The mean absolute value of a normal.
        np.sqrt(2 / np.pi * (prediction.chance + prediction.target_variance)),
    )
    total = np.nansum(np.abs(targets))
    scores = Score(*(float(each[known].sum() / total) if total else np.nan for each in errors))
    return scores if len(targets) > 1 else scores._replace(baseline=np.nan)


def _fitted_totals(engine: Reweighting, values: np.ndarray) -> tuple[np.ndarray, bool]:
    """Add up the kinds' `values` by finest zone, and say whether every fit converged."""
    totals = np.zeros((len(engine.design.zone_area), values.shape[1]))

    def add(task: tuple[int, Fit]) -> bool:
        block = engine.blocks[task[0]]
        weights, settled = engine.weigh(block, task[1])
        totals[block.zones] = weights @ values[block.subsample.kinds]
        return settled

    with Workers.started(engine.backend) as workers:
        fits = workers.fits(engine, ((group, None) for group in engine.groups))
        tasks = zip(chain(*engine.groups), chain.from_iterable(fits), strict=True)
        settled = list(workers.each(add, tasks))
    return totals, all(settled)


def _relative_variance(
    design: Design, table: ControlTable, predicted: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return each count's variance, as a multiple of what it would be at the overall rate.

    A count varies more in a zone that has more of it, and a share less as it nears 1.
    """
    rates = divide_or_zero(predicted, sizes)
    overall = divide_or_zero(predicted.sum(axis=0), sizes.sum())
    share = ~design.counts_several[table.columns]
    local, whole = (x * np.where(share, np.maximum(1 - x, 0), 1) for x in (rates, overall))
    return np.where(design.unsigned[table.columns], divide_or_zero(local, whole), 1)
