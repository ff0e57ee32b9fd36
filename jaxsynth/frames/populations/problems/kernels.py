"""The compiled functions behind a `Problem`'s methods, which call the engine and set a status.

Each function maps over a leading axis of problems. A problem's targets are one flat array: each
zone's controls, level by level from the finest. The design's *cells* are the same, except that each
finest zone's size, if known, comes before its controls, and one spare cell comes last.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.calls.checks import non_negative
from jaxsynth._backend.calls.results import status_of
from jaxsynth._backend.control import jit, tree_map
from jaxsynth._backend.errors import Status
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.platforms import traced_once
from jaxsynth._backend.tuning.large_kernels import jit_large
from jaxsynth.frames.controls.margins.errors import MARGIN
from jaxsynth.frames.populations.judging.outcomes import rounding_tolerance
from jaxsynth.frames.populations.problems.results import (
    DrawnPersons,
    PopulationDraw,
    PopulationFit,
    Source,
)
from jaxsynth.synthesis.layout.arrays import map_rows, row
from jaxsynth.synthesis.layout.perturbation import Relations, perturbed
from jaxsynth.synthesis.traced.households import persons_of
from jaxsynth.synthesis.traced.region import (
    Region,
    draw_region,
    fit_region,
    likelihood_ratios,
    region_totals,
)

_FIT_TOLERANCE = 1e-9
"""The largest miss of a fit that counts as none, as a share of the whole population."""
Start = tuple[Array, Array]
"""The zones and the records of an earlier draw."""


class Cells(NamedTuple):
    """Where a problem's targets lie among the design's cells, and how their misses are judged."""

    prepared: Array
    """The targets of all the design's cells, as `prepare` read them."""
    places: Array
    """For each of the problem's targets, its cell."""
    sizing: Array
    """A mask, (finest zones, their controls), of the targets that add up to each zone's size."""
    units: Array
    counted: Array
    unsigned: Array
    amounts: Array
    errors: Array
    """These five have a value for each of the problem's targets: what a typical record adds to it,
    whether its importance is above 0, whether no record adds a negative amount, whether it sums a
    quantity such as income, and its standard error."""

    @property
    def sized(self) -> bool:
        """Whether the design has cells for the zones' sizes, besides its last, spare cell."""
        return len(self.prepared) > len(self.places) + 1

    def all_of(self, targets: Array) -> Array:
        """Expand a problem's targets to all the design's cells.

        Each zone's size changes by as much as the targets that `sizing` marks for it have changed.
        """
        xp, (zones, width) = namespace(targets), self.sizing.shape
        if not self.sized:
            return xp.concat([targets, self.prepared[-1:]])
        finest = targets[: zones * width].reshape(zones, width)
        old = self.prepared[: zones * (width + 1)].reshape(zones, width + 1)
        changes = xp.where(self.sizing & ~xp.isnan(finest), finest - old[:, 1:], 0.0)
        sizes = xp.maximum(old[:, :1] + xp.sum(changes, axis=1, keepdims=True), 0.0)
        finest = xp.concat([sizes, finest], axis=1).reshape(-1)
        return xp.concat([finest, targets[zones * width :], self.prepared[-1:]])

    def misses(self, targets: Array, achieved: Array) -> Array:
        """Return each absolute error, or 0 where there is no target or it has no importance."""
        xp = namespace(targets)
        return xp.where(self.counted & ~xp.isnan(targets), xp.abs(achieved - targets), 0.0)


class Arrays(NamedTuple):
    """The constant arrays of a `Problem`, which every kernel takes first."""

    region: Region
    cells: Cells
    relations: tuple[Relations, ...] | None
    """How the targets depend on each other, for `perturb`. `None` if there are too many
    controls."""
    household_of: Array
    """The household of each person of the sample."""
    persons: tuple[Array, Array]
    """Where each household's persons begin, and the persons' rows sorted by household."""


@traced_once
@jit_large
def fit(arrays: Arrays, targets: Array, weights: Array) -> PopulationFit:
    """Fit each problem. One with invalid input gets the status `INVALID`, and NaN as its totals.

    The solver is then run on the prepared targets and weights, so it never sees the invalid ones.
    """

    def one(targets: Array, weights: Array) -> PopulationFit:
        xp, region, cells = namespace(targets), arrays.region, arrays.cells
        scaling = region.scaling
        unusable = xp.isinf(targets) | ((targets < 0) & cells.unsigned)
        left_out = (weights > 0) & (scaling.weights == 0)
        valid = ~xp.any(unusable) & xp.all(non_negative(weights) & ~left_out) & xp.any(weights > 0)
        all_targets = xp.where(valid, cells.all_of(xp.where(valid, targets, 0.0)), cells.prepared)
        solution = fit_region(region, all_targets, xp.where(valid, weights, scaling.weights))
        achieved = xp.where(valid, take_rows(solution.achieved, cells.places), xp.nan)
        misses, total = detach(
            (cells.misses(targets, achieved), xp.maximum(solution.population, 1.0))
        )
        allowed = xp.maximum(_FIT_TOLERANCE * total * cells.units, MARGIN * cells.errors)
        status = status_of(
            (~valid, Status.INVALID),
            (~solution.settled, Status.MAX_ITER),
            (xp.all(misses <= allowed), Status.CONVERGED),
            (valid, Status.INFEASIBLE),
        )
        residual = xp.where(valid, xp.max(misses / cells.units) / total, xp.nan)
        return PopulationFit(status, solution.steps, residual, achieved, solution)

    return _each(one, targets, weights)  # type: ignore[no-any-return]


@traced_once
@jit
def totals(arrays: Arrays, fits: PopulationFit, values: Array, *, persons: bool) -> Array:
    """Add up `values` by finest zone, under the weights of each fit.

    `values` has a row for each record or, with `persons`, for each person.
    """
    xp = namespace(values)
    if persons:
        values = segment_sum(values.T, arrays.household_of, len(arrays.region.order)).T

    def one(fit: PopulationFit) -> Array:
        by_zone = region_totals(arrays.region, fit._solution, values)
        return xp.where(fit.status == Status.INVALID, xp.nan, by_zone)

    return _each(one, fits)


@jit
def perturb(arrays: Arrays, targets: Array, keys: Array, errors: Array) -> Array:
    """Draw random targets for each key and relative error. An error outside 0 to 1 gives inf."""
    xp, cells, zones = namespace(targets), arrays.cells, arrays.region.blocks.features.zones
    assert arrays.relations is not None
    relations, given = arrays.relations, cells.all_of(targets)

    def one(key: Array, error: Array) -> Array:
        all_drawn = perturbed(relations, zones, given[:-1], key, error)
        drawn, (count, width) = take_rows(all_drawn, cells.places), cells.sizing.shape
        if cells.sized:
            # Rescale the table that sets each zone's size so that `all_of` gives back exactly the
            # size that was drawn, even if the table has gaps.
            first = slice(0, count * (width + 1), width + 1)
            finest = drawn[: count * width].reshape(count, width)
            setting = xp.where(cells.sizing & ~xp.isnan(finest), finest, 0.0)
            short = all_drawn[first] - cells.all_of(drawn)[first]
            finest = finest + setting * divide_or_zero(short, xp.sum(setting, axis=1))[:, None]
            drawn = xp.concat([finest.reshape(-1), drawn[count * width :]])
        return xp.where((error >= 0) & (error <= 1), drawn, xp.inf)

    return _each(one, keys, errors)


@traced_once
@jit_large
def draw(
    arrays: Arrays, fits: PopulationFit, keys: Array, starts: Start | None, *, size: int
) -> PopulationDraw:
    """Round each fit to whole households, in `size` rows. One fit may serve all the keys."""

    def one(fit: PopulationFit, key: Array, start: Start | None) -> PopulationDraw:
        xp, region, cells = namespace(fit.achieved), arrays.region, arrays.cells
        solution = fit._solution
        drawn = draw_region(region, solution, key, size, start)
        valid = fit.status != Status.INVALID
        targets = take_rows(detach(solution.targets), cells.places)
        achieved = xp.where(valid, take_rows(drawn.achieved, cells.places), xp.nan)
        misses = cells.misses(targets, achieved)
        # A population beyond 32 bits cannot even be counted.
        overflow = valid & ((drawn.count > size) | (solution.population >= 2**31))
        tolerance = rounding_tolerance(targets, cells.units, cells.amounts)
        allowed = xp.maximum(tolerance, MARGIN * cells.errors)
        status = status_of(
            (~valid, Status.INVALID),
            (overflow, Status.OVERFLOW),
            (~solution.settled, Status.MAX_ITER),
            (xp.all(misses <= allowed) & drawn.within_caps, Status.CONVERGED),
            (fit.status == Status.INFEASIBLE, Status.INFEASIBLE),
        )
        residual = xp.max(misses / cells.units) / xp.maximum(detach(solution.population), 1.0)
        zone, record = (xp.where(valid, x, -1) for x in (drawn.zone, drawn.record))
        ratios = likelihood_ratios(region, solution, zone, record)
        source = detach(Source(solution.targets, solution.weights, drawn.fitted, solution.settled))
        return PopulationDraw(
            status, fit.iterations, residual, achieved, overflow, zone, record, ratios, source
        )

    if fits.status.ndim:
        return _each(one, fits, keys, starts)  # type: ignore[no-any-return]
    return _each(partial(one, fits), keys, starts)  # type: ignore[no-any-return]


@jit
def persons(arrays: Arrays, records: Array, overflow: Array, *, size: int) -> DrawnPersons:
    """List the persons of each draw's households, in `size` rows."""
    household, record, more = _each(lambda x: persons_of(x, *arrays.persons, size), records)
    return DrawnPersons(household, record, overflow | more)


def _each(function: Callable[..., Any], *stacked: Any) -> Any:
    """Map over a leading axis: directly for one item, by `vmap` on JAX, or else in a loop."""
    first = jax.tree.leaves(stacked)[0]
    if len(first) == 1:
        return tree_map(lambda x: namespace(x).asarray(x)[None], function(*row(stacked, 0)))
    if is_jax(first):
        return jax.vmap(function)(*stacked)
    return map_rows(lambda rows: function(*rows), stacked)
