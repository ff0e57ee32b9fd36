"""Compute an interval for each zone's true value.

It allows for the survey's error, for the chance of who lives in the zone, and for a *zone effect*:
how the zone differs in ways that the controls do not show. An interval is *rough* if the size of
that effect must be guessed, because the respondents' zones are not known.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.small_areas import residuals, rough
from jaxsynth.small_areas.design_effect import Respondents
from jaxsynth.small_areas.families import ValueFamily
from jaxsynth.small_areas.left_out import Prediction
from jaxsynth.small_areas.members import Ensemble, MemberSummary, Quantities, summarize_members
from jaxsynth.small_areas.nesting import parents, summing_matrix
from jaxsynth.small_areas.synthetic import SyntheticEstimate, ZoneEstimate
from jaxsynth.synthesis.layout.design import Design


class Homes(NamedTuple):
    """Where the respondents live, in zones or in larger areas."""

    of_record: np.ndarray
    """Each record's area, or -1 if it is not known."""
    of_zone: np.ndarray
    """Each finest zone's area."""


@dataclass(frozen=True)
class IntervalModel:
    """The model of one column's true values in the zones of one level."""

    ensemble: Ensemble
    column: Quantities
    of_zone: np.ndarray
    """For each finest zone, the zone of that level."""
    homes: Homes | None
    left_out: Callable[[], Sequence[Prediction]]
    """Predicts each table from a fit without it. That is slow, and only rough intervals need it."""

    @property
    def design(self) -> Design:
        return self.ensemble.design

    @cached_property
    def home(self) -> np.ndarray | None:
        """Each record's own zone, if the homes are as fine as the zones."""
        if self.homes is None:
            return None
        above = parents(self.homes.of_zone, self.of_zone)
        return None if above is None else np.asarray(np.append(above, -1)[self.homes.of_record])

    @cached_property
    def _levels(self) -> list[tuple[int, Any]]:
        """The levels of controls that nest in the zones, each with the matrix that adds it up."""
        levels = (
            (i, summing_matrix(x.of_zone, self.of_zone)) for i, x in enumerate(self.design.levels)
        )
        return [(level, add_up) for level, add_up in levels if add_up is not None]

    def intervals(self, confidence: float) -> tuple[np.ndarray, bool]:
        """Return the estimate and its ends, (3, zones, quantities), and whether they are rough."""
        known, gaps = self._known_controls()
        figures, is_rough = self._intervals_given(known, confidence)
        # A zone with a suppressed cell does not have the help of that control.
        if (lacking := gaps.any(axis=1)).any():
            without, rough_without = self._intervals_given(known & ~gaps.any(axis=0), confidence)
            figures[:, lacking], is_rough = without[:, lacking], is_rough or rough_without
        return figures, is_rough

    def _known_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a mask of the controls that the zones have, and one of their missing targets.

        The first is (controls,), and the second (zones, controls).
        """
        design = self.design
        known = np.zeros(len(design.importance), bool)
        gaps = np.zeros((self.of_zone.max() + 1, len(known)), bool)
        for level, add_up in self._levels:
            columns = design.columns(level)
            gaps[:, columns] = add_up @ np.isnan(design.levels[level].targets) > 0
            known[columns] = design.importance[columns] > 0
        return known, gaps & known

    def _intervals_given(self, known: np.ndarray, confidence: float) -> tuple[np.ndarray, bool]:
        """Compute `intervals` as if every zone had just the `known` controls.

        The column is regressed on those controls. The residuals show how much a zone may differ in
        ways that they do not explain, and the slopes carry the controls' own errors into the
        variance. All is worked out per person counted, and a total is multiplied by the zone's size
        at the end. If the controls explain everything, no zone effect is guessed, and the intervals
        are not rough.
        """
        column, weights = self.column, self.design.expected
        amounts, counted = column.amounts.toarray(), column.counted
        # The error of a ratio is that of the total of amount − ratio · divisor.
        ratios = divide_or_zero(weights @ amounts, weights @ counted) * (not column.total)
        record_residuals, slopes = residuals.of_records(
            self.design, known, amounts - np.outer(counted, ratios)
        )
        counts = summarize_members(self.ensemble, column, self.of_zone, record_residuals, self.home)
        areas = None
        if self.homes is not None and self.home is None:
            areas = summarize_members(
                self.ensemble, column, self.homes.of_zone, record_residuals, self.homes.of_record
            )
        size = np.where(counts.size > 0, counts.size, 1)
        control_variance = self._control_variance(slopes) / size[:, None] ** 2
        # A share is at most 1, but a total may exceed its zone's size if that size is not fixed.
        capped = self.design.sized or not column.total
        figures = np.empty((3, *control_variance.shape))
        for i, residual in enumerate(record_residuals.T):
            family = ValueFamily.of(amounts[:, i], counted, residual, weights, capped)
            zones = SyntheticEstimate(family, counts.of(i))
            estimate = self._estimate(zones, residual, None if areas is None else areas.of(i))
            variance = estimate.variance + control_variance[:, i]
            figures[0, :, i] = estimate.mean
            figures[1:, :, i] = family.interval(estimate.centre, variance, size, confidence)
        if column.shares:
            figures[0] = divide_or_zero(figures[0], figures[0].sum(axis=1, keepdims=True))
        # The interval is centred a little inside the range, and must still hold the estimate.
        figures[1] = np.minimum(figures[0], figures[1])
        figures[2] = np.maximum(figures[0], figures[2])
        if column.total:
            figures *= counts.size[:, None]
        else:
            figures[:, counts.size == 0] = np.nan
        return figures, self.home is None and bool(record_residuals.any())

    def _estimate(
        self, zones: SyntheticEstimate, record_residuals: np.ndarray, areas: MemberSummary | None
    ) -> ZoneEstimate:
        """Estimate one quantity with its zone effect, using what is known of the homes.

        If the controls explain the quantity fully, there is no effect. If the respondents' zones
        are known, each zone's estimate moves toward its own respondents. If nothing is known of
        their homes, the estimate stays as it is, and a guess at the effect adds to its variance.

        Otherwise the homes are known only by larger areas, and `areas` summarises the members by
        those. Each area's estimate then moves toward its respondents, and its zones move with it.
        Only how a zone differs from its area is guessed.
        """
        if not zones.family.variance:
            return ZoneEstimate(zones.summary.mean, zones.summary.mean, np.zeros(len(zones.size)))
        if self.home is not None:
            return zones.with_respondents(self._respondents(self.home, record_residuals))
        if self.homes is None or areas is None:
            return zones.with_effect(rough.effect_variance(self._unexplained, zones))
        larger = SyntheticEstimate(zones.family, areas)
        estimate = larger.with_respondents(
            self._respondents(self.homes.of_record, record_residuals)
        )
        effect = rough.effect_variance(self._unexplained, zones, self._shares @ larger.contrast)
        return zones.within(larger, estimate, self._shares, effect)

    def _respondents(self, home: np.ndarray, record_residuals: np.ndarray) -> Respondents:
        """Select the records that have a weight and a known home."""
        weights, counted = self.design.expected, self.column.counted
        placed = (home >= 0) & (weights > 0)
        factors = None
        if self.design.replicates is not None:
            factors = self.design.replicates.T[placed] / self.design.weights[placed, None]
        return Respondents(
            home[placed], weights[placed], counted[placed], record_residuals[placed], factors
        )

    @cached_property
    def _shares(self) -> Any:
        """(zones, areas of the homes): how much of each zone lies in each."""
        assert self.homes is not None
        sizes = self.design.scaling.scales(self.design.targets, self.design.start)
        shares = divide_or_zero(sizes, np.bincount(self.of_zone, sizes)[self.of_zone])
        return scipy.sparse.csr_array((shares, (self.of_zone, self.homes.of_zone)))

    @cached_property
    def _unexplained(self) -> float:
        """The variance of a typical zone's effect, as guessed from the tables left out."""
        within = None if self.homes is None else self._shares.argmax(axis=1)
        return rough.unexplained_variance(self.design, self.left_out(), self.of_zone, within)

    def _control_variance(self, slopes: np.ndarray) -> np.ndarray:
        """Return the variance that uncertain or missed controls give to each zone's total.

        `slopes` are the (controls, quantities) coefficients of the regression on the controls.
        """
        design, ensemble = self.design, self.ensemble
        achieved = np.zeros((len(self.of_zone), len(slopes)))
        for number, block in enumerate(ensemble.engine.blocks):
            achieved[block.zones] = ensemble.parts[number, ensemble.members[0]].achieved
        variance, bias = np.zeros((2, self.of_zone.max() + 1, slopes.shape[1]))
        for number, add_up in self._levels:
            level, columns = design.levels[number], design.columns(number)
            miss = np.nan_to_num(level.totals(achieved[:, columns]) - level.targets)
            if level.errors is not None:
                variance += add_up @ (level.errors**2 @ slopes[columns] ** 2)
                miss = miss * (level.errors == 0)
            bias += add_up @ (miss @ slopes[columns])
        return np.asarray(variance + bias**2)
