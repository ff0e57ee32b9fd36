"""Starting weights and their limits, as functions of the targets and the records' weights."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.results import exportable
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.sparse import Sparse, totals
from jaxsynth.fitting.zones.nested import logarithm

_UNBOUNDED = 1e100
"""Stands in for an infinite bound, which a weight of zero would turn into NaN."""


@exportable
class Start(NamedTuple):
    """A zone's starting weights are those of its area's kinds, times its scale.

    Arrays for a whole design end with a spare kind or zone of no weight, which padding points to.
    """

    log_weights: Array
    log_bounds: tuple[Array, Array] | None
    """The lower and the upper bound of `log_weights`."""
    limits: tuple[Array, Array] | None
    """The floor and the cap of each kind's weight, in all zones together."""
    log_scales: Array
    sizes: Array
    """The total starting weight in each finest zone."""

    def at(self, kinds: Array, zones: Array) -> "Start":
        """Select some kinds and zones, such as those of a block."""

        def of_kinds(pair: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
            return pair and (take_rows(pair[0], kinds), take_rows(pair[1], kinds))

        return Start(
            take_rows(self.log_weights, kinds),
            of_kinds(self.log_bounds),
            of_kinds(self.limits),
            take_rows(self.log_scales, zones),
            take_rows(self.sizes, zones),
        )


class SampleScaling(NamedTuple):
    """The arrays that scale the sample to any targets, which are flat as in `Design.targets`."""

    kind: Array
    """Each record's kind. Records that are never used have an extra, last kind: the *spare*."""
    weights: Array
    """The sample's own weights. Caps follow these, whichever weights a fit starts from."""
    kind_area: Array
    zone_area: Array
    alone: Array
    """For each area, whether it is a single zone."""
    cells: Array
    """(zones, some controls): the cells of the targets from which each zone's size is estimated."""
    by_area: Sparse
    """(kinds, areas × those controls): what each kind adds to them in its own area."""
    records_per_unit: Array
    """For each of those controls, one over what a typical record adds to it. It is 0 for a control
    that says nothing of a zone's size."""
    unscaled: Array
    """The scale of a zone whose targets say nothing of its size."""
    bounds: tuple[Array, Array] | None
    max_expansion: Array | None
    own_limits: Array | None
    """`bounds`, `max_expansion` and `own_limits` are as in `Design`."""

    def by_kind(self, by_record: Array) -> Array:
        """Add up the last axis by kind."""
        spare = len(self.kind_area) - 1
        used = namespace(by_record).where(self.kind < spare, by_record, 0)
        return segment_sum(used, self.kind, spare + 1)

    def scales(self, targets: Array, start: Array) -> Array:
        """Return the factor that scales an area's starting weights to each finest zone's size.

        If no control counts the records, the size is estimated from the controls together.
        """
        xp, wanted = namespace(start), take_rows(targets, self.cells)
        by_area = totals(start[None], self.by_area).reshape(len(self.alone), -1)
        have, want = (
            xp.sum(xp.where(xp.isnan(wanted), 0.0, x) * self.records_per_unit, axis=1)
            for x in (take_rows(by_area, self.zone_area), wanted)
        )
        return xp.where(have > 0, divide_or_zero(want, have), self.unscaled)

    def expected(self, targets: Array) -> Array:
        """Return each record's own weight, scaled to all the zones that it serves."""
        scales = self.scales(targets, self.by_kind(self.weights))
        by_kind = take_rows(self._of_areas(scales), self.kind_area)
        used = self.kind < len(self.kind_area) - 1
        return self.weights * take_rows(by_kind, self.kind) * used

    def record_limits(self, targets: Array) -> tuple[Array, Array]:
        """Return the least and the most weight that each record may have in all zones together."""
        if self.own_limits is not None:
            return self.own_limits[0], self.own_limits[1]
        return 0 * self.weights, self.max_expansion * self.expected(targets)

    def whole_caps(self, targets: Array) -> Array:
        """Return how often each record may be used: its cap rounded down, but to no less than 1.

        Where those caps would add up to less than an area's population, they are rounded up
        instead.
        """
        xp, caps = namespace(self.weights), self.record_limits(targets)[1]
        area, areas = take_rows(self.kind_area, self.kind), len(self.alone)
        down = xp.maximum(xp.floor(caps * (1 + 1e-12)), 1.0 * (caps > 0))
        enough = segment_sum(down - self.expected(targets), area, areas) >= -1e-6
        whole = xp.where(take_rows(enough, area), down, xp.ceil(caps * (1 - 1e-12)))
        return xp.minimum(whole, 2.0**40)

    def start(self, targets: Array, weights: Array) -> Start:
        """Return the starting weights, bounds and limits for these targets and record weights."""
        xp, start = namespace(weights), self.by_kind(weights)
        scales = self.scales(targets, start)
        of_areas = segment_sum(start, self.kind_area, len(self.alone))
        sizes = take_rows(of_areas, self.zone_area) * scales
        limits = bounds = None
        if self.max_expansion is not None:
            floors, caps = map(self.by_kind, self.record_limits(targets))
            limits = floors, caps
        if self.bounds is not None:
            lower, upper = (start * xp.minimum(factor, _UNBOUNDED) for factor in self.bounds)
            if limits is not None:
                # Where a record has just one zone, its cap and its floor are bounds too.
                scale = take_rows(self._of_areas(scales) * self.alone, self.kind_area)
                upper = xp.where(scale > 0, xp.minimum(upper, divide_or_zero(caps, scale)), upper)
                lower = xp.minimum(xp.maximum(lower, divide_or_zero(floors, scale)), upper)
            bounds = logarithm(lower), logarithm(upper)
        scales, sizes = (xp.concat([x, xp.zeros(1)]) for x in (scales, sizes))
        return Start(logarithm(start), bounds, limits, logarithm(scales), sizes)

    def _of_areas(self, by_zone: Array) -> Array:
        """Add up a value of each finest zone by area."""
        return segment_sum(by_zone, self.zone_area, len(self.alone))
