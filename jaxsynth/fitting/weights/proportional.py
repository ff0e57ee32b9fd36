"""The problem that `calibrate` solves in place of the given one, for `misses="proportional"`."""

import math

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.batches import flatten_batch, restore_batch
from jaxsynth._backend.calls.checks import batch_shape, non_negative
from jaxsynth._backend.calls.results import allowed_miss
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.indexed.indexing import pick
from jaxsynth._backend.indexed.segments import segment_min, segment_sum
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.sparse import totals, with_ones
from jaxsynth._backend.tuning.large_kernels import jit_large
from jaxsynth.fitting.weights.arguments import CalibrationInputs
from jaxsynth.fitting.weights.clashes import LevelTables, leniency_of, tables_among
from jaxsynth.fitting.weights.columns import (
    amount_controls,
    binary_controls,
    relative_importance,
    typical_entries,
    unsigned_controls,
)
from jaxsynth.fitting.weights.distances import Distance


@jit_large
def with_tables_scaled(
    given: CalibrationInputs, distance: Distance, tol: float
) -> tuple[CalibrationInputs, Array]:
    """Scale each table to the total, and append a control that counts every record.

    A *table* is a run of controls that count nearly every record, and none twice. The total is the
    sum of the most important table that counts everyone. Its new control comes before all others,
    or is switched off if there is no such table. Returns the new inputs, and which problems'
    targets changed. Problems that are not valid stay so.
    """
    xp, batch, controls = namespace(given.targets), given.batch(), given.incidence.shape[1]

    def rows(array: Array) -> Array:
        return flatten_batch(array * full((controls,), 1, given.targets), batch, 1)

    valid = flatten_batch(given.valid(), batch, 0)[:, None]
    targets = xp.where(valid, rows(given.targets), 0.0)
    importance = xp.where(valid, rows(given.importance_or_default()), 0.0)
    variances = None if given.variances is None else rows(given.variances)
    exact = importance > 0 if variances is None else (importance > 0) & (variances == 0)
    table, coverage, means = (flatten_batch(x, batch, 1) for x in _tables(given, distance))
    tables = LevelTables(arange(targets.shape[0], targets), exact, table, coverage, means)

    sized, size = _total(tables, targets, importance)
    aims = xp.where(sized, tables.scaled(targets, size[:, 0]), targets)
    blank = xp.isnan(aims)
    aims = xp.where(blank, 0.0, aims)
    # Tables that agree to within the tolerance keep their values, but not their derivatives.
    allowed = xp.minimum(tol * size, allowed_miss(targets, size, tol, 0.5))
    moved = xp.any(blank | (xp.abs(aims - targets) > allowed), axis=1, keepdims=True)
    aims = xp.where(moved, aims, detach(targets) + (aims - detach(aims)))

    table_lengths = segment_sum(xp.ones_like(targets), table, controls + 1)
    repeats_total = sized & pick((table_lengths == 1) & (coverage == 1), table) & exact
    importance = xp.where(blank | repeats_total, 0.0, importance)

    def with_total(values: Array, of_total: Array) -> Array:
        return restore_batch(xp.concat([values, of_total], axis=1), batch)

    scaled = given._replace(
        incidence=with_ones(given.incidence),
        targets=with_total(aims, xp.where(valid, size, xp.nan)),
        importance=with_total(importance, xp.where(sized, xp.inf, 0 * detach(size))),
        variances=None if variances is None else with_total(variances, xp.zeros_like(size)),
    )
    return scaled, restore_batch(moved[:, 0], batch)


def leniency(importance: Array, clashing: Array) -> Array:
    """Return 1/γ for each control's penalty γ·KL(achieved ‖ target), or 0 if it has none.

    Penalties go to the controls of finite importance, in the problems marked as `clashing`.
    """
    xp = namespace(importance)
    lenient = clashing[:, None] & (importance < xp.inf)
    return leniency_of(relative_importance(xp.where(lenient, importance, 0.0)))


def _tables(given: CalibrationInputs, distance: Distance) -> tuple[Array, Array, Array]:
    """Return `table`, `coverage` and `means` for `LevelTables`, which need no targets."""
    xp, matrix = namespace(given.targets), given.finite_incidence()
    weights = full((matrix.shape[0],), 1, given.targets) if given.weights is None else given.weights
    if given.lower is not None:
        weights = xp.where(weights == 0, given.lower, weights)
    counted = given.importance_or_default() > 0
    batch = batch_shape(weights=weights.shape[:-1], importance=counted.shape[:-1])
    weights = flatten_batch(xp.where(non_negative(weights), weights, 0.0), batch, 1)
    counted = flatten_batch(counted, batch, 1)

    table, coverage = tables_among(detach(matrix), weights, counted & binary_controls(matrix))
    if distance.signed and given.lower is None:
        # With negative weights, a table that leaves records out can add up to anything.
        coverage = xp.where(coverage == 1, coverage, 0.0)
    others = counted & unsigned_controls(matrix) & ~amount_controls(matrix, typical_entries(matrix))
    means = divide_or_zero(totals(weights, matrix), xp.sum(weights, axis=1, keepdims=True))
    means = xp.where(others & (pick(coverage, table) == 0), means, 0.0)
    return restore_batch((table, coverage, means), batch)


def _total(tables: LevelTables, targets: Array, importance: Array) -> tuple[Array, Array]:
    """Return whether each problem has an exact table that counts every record, and its sum.

    Of several such tables, the one whose least important cell is most important is used, and among
    equals the earliest.
    """
    xp, (sums, usable) = namespace(targets), tables.sums(targets)
    offsets = sums.shape[1] * arange(targets.shape[0], targets)[:, None]
    cells = xp.reshape(tables.table + offsets, (-1,))
    ranks = segment_min(xp.reshape(detach(importance), (-1,)), cells, math.prod(sums.shape), xp.inf)
    ranks = xp.where(usable & (tables.coverage == 1), xp.reshape(ranks, sums.shape), 0.0)
    sized = xp.any(ranks > 0, axis=1, keepdims=True)
    return sized, xp.where(sized, pick(sums, xp.argmax(ranks, axis=1, keepdims=True)), 0.0)
