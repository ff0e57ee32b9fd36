"""Whole numbers of each record, from fractional weights."""

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    arange,
    full,
    integer_dtype,
    is_traced,
    namespace,
    to_numpy,
)
from jaxsynth._backend.batches import block_size, flatten_batch, restore_batch, update_in_blocks
from jaxsynth._backend.calls.checks import require_choice, require_integer
from jaxsynth._backend.calls.results import report, status_of
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.errors import InputError, Status
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.randomness.random import (
    Key,
    as_keys,
    bits_to_uniform,
    member_keys,
    random_bits,
    stir,
)
from jaxsynth._backend.sparse import Matrix, Sparse, entrywise, totals
from jaxsynth._backend.tuning.large_kernels import jit_large
from jaxsynth.fitting.weights.arguments import CalibrationInputs, split_bounds
from jaxsynth.fitting.weights.columns import (
    counts_everyone,
    relative_importance,
    typical_entries,
    whole_controls,
)
from jaxsynth.integers.records import DenseRecords, SearchMetric, SparseRecords, SwapRecords
from jaxsynth.integers.rounding import Rounding, countable, require_countable
from jaxsynth.integers.sequential import round_up
from jaxsynth.integers.swaps import Search, patience_for, repair


@with_own_settings
def round_weights(
    key: Key,
    weights: ArrayLike,
    incidence: ArrayLike,
    targets: ArrayLike,
    *,
    importance: ArrayLike | None = None,
    members: int | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    method: str = "swap",
    max_iter: int = 10_000,
) -> Rounding:
    """Round fitted weights to counts that meet the controls exactly, wherever they can.

    Each weight is rounded up or down without bias, and then units are swapped between records
    until the controls are met. A count leaves its weight's floor and ceiling only when the search
    finds no other way, and a zero weight never gets a unit.

    Parameters
    ----------
    key
        An integer or a JAX key. Zones share one key's random numbers; give an array of keys,
        shaped like the batch, to make them independent.
    weights : (..., records)
        Usually from `calibrate`.
    incidence : (records, controls)
        Dense or sparse, as in `calibrate`.
    targets : (..., controls)
    importance : (..., controls), optional
        As in `calibrate`. A control that counts every record once is met before all else, unless
        another is more important.
    members
        Adds a leading axis of this many independent roundings.
    bounds : (lower, upper), optional
        As in `calibrate`. Counts stay within them, each rounded outward to a whole number.
    method
        `"swap"`, or `"trs"` for truncate-replicate-sample (Lovelace & Ballas 2013): a baseline
        that keeps the total and ignores the other controls.
    max_iter
        The most steps of the search. It gives up after 100 + `max_iter` / 20 without a gain.

    Returns
    -------
    Rounding
        A problem left with a miss is `INFEASIBLE` if the weights miss too, and else `MAX_ITER`.

    Raises
    ------
    InputError
        For wrong shapes, and, outside `jit`, for NaNs or negative values.

    Examples
    --------
    Five people, of whom two are young and three are women:

    >>> incidence = [[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0]]
    >>> rounded = round_weights(0, [1.2, 0.8, 1.8, 1.2], incidence, [5, 2, 3])
    >>> rounded.counts @ incidence
    array([5, 2, 3])
    """
    require_choice("method", method, ("swap", "trs"))
    if weights is None:
        raise InputError("weights must have shape (..., records), not None")
    given = CalibrationInputs(incidence, targets, weights, importance, *split_bounds(bounds))
    given = given.converted("weights", key)
    keys = as_keys(key, namespace(given.targets))
    given.require_valid()
    if not is_traced(given.weights):
        require_countable("the sum of weights", to_numpy(given.weights).sum(axis=-1))
    keys = member_keys(keys, members, len(given.batch(key=keys.shape)))
    rounded = _round(keys, given, require_integer("max_iter", max_iter), method=method)
    given.warn_if_uncountable("round_weights", given.weights)
    return report(rounded, "round_weights", lambda place: _explain(given, rounded, place))


@jit_large
def _round(keys: Array, given: CalibrationInputs, max_iter: int, *, method: str) -> Rounding:
    """Flatten the batch, round every valid problem, and give each a status."""
    xp = namespace(given.targets)
    matrix, batch = detach(given.finite_incidence()), given.batch(key=keys.shape)
    units = typical_entries(matrix)
    ones = full((matrix.shape[0],), 1, units)
    valid = flatten_batch(given.valid() & countable(xp.sum(given.weights, axis=-1)), batch, 0)

    def rows(array: Array) -> Array:
        return xp.where(valid[:, None], flatten_batch(detach(array), batch, 1), 0.0)

    weights, targets = rows(given.weights), rows(given.targets)
    importance = rows(given.importance_or_default())
    bounds = (None if bound is None else rows(bound * ones) for bound in (given.lower, given.upper))
    flat = CalibrationInputs(matrix, targets, weights, importance, *bounds)
    bits = flatten_batch(random_bits(keys, (matrix.shape[0],), units), batch, 1)
    counts, steps = _round_rows(bits, flat, valid, max_iter, method)

    def misses(values: Array) -> Array:
        return xp.where(importance > 0, xp.abs(totals(values, matrix) - targets), 0.0)

    miss = misses(counts)
    noise = 16 * xp.finfo(units.dtype).eps * xp.abs(targets)
    met = xp.all(xp.where(whole_controls(matrix), miss < 0.999, miss <= noise), axis=-1)
    largest, total = xp.max(miss / units, axis=-1), xp.sum(counts, axis=-1)
    residual = divide_or_zero(largest, xp.where(total > 0, total, largest))
    rounded = Rounding(
        status=status_of(
            (~valid, Status.INVALID),
            (met, Status.CONVERGED),
            (xp.any(misses(weights) > 0.01 * units + 10 * noise, axis=-1), Status.INFEASIBLE),
        ),
        iterations=steps,
        residual=xp.where(valid, residual, xp.nan),
        counts=xp.astype(counts, integer_dtype(counts)),
        error=xp.where(valid, xp.sum(miss, axis=-1), xp.nan),
    )
    return restore_batch(rounded, batch)


def _round_rows(
    bits: Array, given: CalibrationInputs, wanted: Array, max_iter: int, method: str
) -> tuple[Array, Array]:
    """Round the `wanted` problems along the first axis. Returns float counts and the steps taken.

    `bits` has a random int32 for each weight.
    """
    xp, matrix = namespace(given.targets), given.incidence
    units, width = typical_entries(matrix), matrix.shape[0]
    metric = SearchMetric.of(matrix, units, full((width,), 1, units))
    if isinstance(matrix, Sparse):
        records: SwapRecords = SparseRecords.of(matrix, metric.step_size)
        width += matrix.values.shape[0]
    else:
        records = DenseRecords.of(matrix, metric.step_size, arange(matrix.shape[1], units))

    def solve(block: tuple[CalibrationInputs, Array], active: Array) -> tuple[Array, Array]:
        problems, bits = block
        floors, search = _start(problems._replace(incidence=matrix), bits, max_iter, method)
        if method == "trs":
            return floors + search.counts, xp.zeros_like(search.shortfall)
        counts, _, steps = repair(records, metric, search, active, max_iter)
        return floors + counts, steps

    return update_in_blocks(
        solve,
        (given._replace(incidence=None), bits),
        (xp.zeros_like(given.weights), xp.zeros_like(wanted, dtype=xp.int32)),
        wanted,
        block_size(wanted.shape[0], width, units),
    )


def _start(
    given: CalibrationInputs, bits: Array, max_iter: int, method: str
) -> tuple[Array, Search]:
    """Round each weight up or down at random. Return the floors, and the search to run next."""
    matrix, targets, lower, upper = given.incidence, given.targets, given.lower, given.upper
    weights: Array = given.weights
    importance = relative_importance(given.importance)
    xp = namespace(targets)
    units = typical_entries(matrix)

    sizing = _size_control(matrix, importance)
    fixed_size = xp.any(sizing, axis=-1)
    total = xp.sum(weights, axis=-1)
    size = xp.round(xp.where(fixed_size, xp.max(xp.where(sizing, targets, 0.0), axis=-1), total))
    far = xp.abs(size - total) > 1
    weights = weights * xp.where(far, divide_or_zero(size, total), 1.0)[:, None]
    lowest = xp.zeros_like(weights) if lower is None else xp.floor(lower)
    lowest = xp.where(weights > 0, lowest, 0.0)
    highest = xp.full_like(weights, xp.inf) if upper is None else xp.ceil(upper)
    highest = xp.where(weights > 0, highest, 0.0)
    weights = xp.minimum(xp.maximum(weights, lowest), highest)
    size = xp.minimum(xp.maximum(size, xp.sum(lowest, axis=-1)), xp.sum(highest, axis=-1))

    floors = xp.floor(weights)
    fractions = weights - floors
    uniforms = bits_to_uniform(bits, weights)
    if method == "trs":
        # The first few of an exponential race are a weighted sample without replacement.
        ranks = xp.argsort(xp.argsort(-xp.log(uniforms) / fractions, axis=-1), axis=-1)
        wanted = xp.astype(size - xp.sum(floors, axis=-1), ranks.dtype)
        ups = (ranks < wanted[:, None]) & (fractions > 0)
    else:
        ups = round_up(fractions, uniforms)
    counts = xp.astype(ups, weights.dtype)

    # If the weights miss a target, a bound or the sample kept them from it. Then aim only as near
    # to it as rounding each weight up or down can get.
    fitted = totals(weights, matrix)
    may_rise = xp.ceil(fractions)
    base, span = totals(floors, matrix), totals(may_rise, entrywise(xp.abs, matrix))
    middle = base + totals(may_rise, matrix) / 2
    reachable = xp.minimum(xp.maximum(targets, middle - span / 2), middle + span / 2)
    aims = xp.where(xp.abs(fitted - targets) < units, targets, reachable)
    importance = xp.where(sizing, 0.0, importance)
    shortfall = xp.where(fixed_size, size - xp.sum(floors + counts, axis=-1), 0.0)
    shortfall = xp.astype(shortfall, xp.int32)
    nearest = xp.where(whole_controls(matrix), xp.abs(aims - xp.round(aims)), 0.0)
    return floors, Search(
        counts=counts,
        fractions=fractions,
        lowest=lowest - floors,
        highest=highest - floors,
        bits=stir(bits),
        errors=base - aims + totals(counts, matrix),
        aimed_errors=xp.zeros_like(aims),
        prices=importance / units,
        enough=nearest + 1e-6 * units,
        stopping_cost=xp.zeros_like(size),
        par=xp.sum(importance * xp.maximum(xp.abs(fitted - aims), nearest) / units, axis=-1),
        patience=xp.zeros_like(shortfall) + patience_for(max_iter),
        shortfall=shortfall,
        fixed_size=fixed_size,
    )


def _size_control(matrix: Matrix, importance: Array) -> Array:
    """Mark the control that fixes the population's size, if there is one.

    It is the first that counts every record once and is at least as important as any other.
    """
    xp = namespace(importance)
    sizing = counts_everyone(matrix) & (importance > 0)
    sizing = sizing & (importance == xp.max(importance, axis=-1, keepdims=True))
    return sizing & (xp.cumulative_sum(xp.astype(sizing, xp.int32), axis=-1) == 1)


def _explain(given: CalibrationInputs, rounded: Rounding, place: tuple[int, ...]) -> str:
    """Say which control the problem at `place` misses most, and what to do about that."""
    _, said = given.worst_miss(rounded.counts, place)
    if to_numpy(rounded.status)[place] == Status.INFEASIBLE:
        return f"{said}, and the weights miss their targets too. See what calibrate reports."
    return f"{said}. Whole records may be unable to meet it; a larger max_iter searches longer."
