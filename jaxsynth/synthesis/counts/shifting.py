"""Move earlier counts toward the weights in bulk, until swaps can mend what is left.

Each count becomes earlier + t·(weight − earlier), with its own t from 0 to 1. Setting every t to 1
would give the fitted totals, but so would many smaller choices, which keep more households. Descent
on the squared errors finds one, starting from the least t that gives each zone its size. Its steps
are those of SART (Andersen & Kak 1984), with Nesterov's momentum.
"""

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.sparse import Matrix, entrywise, spread, totals
from jaxsynth._backend.tuning.large_kernels import jit_from_host
from jaxsynth.synthesis.counts.earlier import nearest_counts
from jaxsynth.synthesis.counts.task import RoundingTask

_MOST_STEPS = 400
_NOISE, _FEW = 0.3, 3.0
"""The descent stops at an error of `_NOISE` × √total, or of `_FEW` records. Swaps do the rest."""
_IGNORED = 1 / 3
"""The share of that error which the descent does not work on."""
_FIRST_PRICE, _CHEAPER = 0.03, 0.95
"""Removing a record has a price, which falls with each step, so that the most useful go first."""


@jit_from_host
def shifted(task: RoundingTask, entries: Matrix, earlier: Array) -> Array:
    """Return fractional (rows, kinds) counts near `earlier`, with totals near the fitted ones.

    A row is one finest zone in one member, and `entries` is the (kinds, controls) incidence.
    """
    xp, block, width = namespace(task.seeds), task.block, entries.shape[1]
    weights, units = task.weights_of(task.zone, block.shape.last), block.columns.units[:width]
    counted = ~xp.isnan(task.table(task.targets)[:, :width]) & (block.columns.priority[:width] > 0)
    cells, gaps = task.cells_above(width), weights - earlier

    def table_of(counts: Array, matrix: Matrix = entries) -> Array:
        return task.added_up(totals(counts, matrix)) / units

    def by_row(table: Array, matrix: Matrix = entries) -> Array:
        """For each count, the sum of a table's values for its zones, times its kind's entries."""
        return spread(take_rows(table.reshape(-1), cells) / units, matrix)

    magnitudes = entrywise(xp.abs, entries)
    # SART divides each error by the most that a unit step can change it.
    step_scales = table_of(xp.abs(gaps) * by_row(1.0 * counted, magnitudes), magnitudes)
    fitted = table_of(weights)
    allowed = xp.maximum(_NOISE * xp.sqrt(xp.abs(fitted)), _FEW)

    ignored = _IGNORED * allowed * (xp.arange(width) >= block.features.sized)
    one_run = xp.zeros(earlier.shape[1], dtype=xp.int32)
    start = nearest_counts(earlier, weights, weights.sum(axis=1, keepdims=True), one_run)
    shares = divide_or_zero(start - earlier, gaps)
    replacing = gaps < 0

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        number, going, shares, before = state
        extrapolated = shares + number / (number + 3) * (shares - before)
        errors = (table_of(earlier + extrapolated * gaps) - fitted) * counted
        going &= xp.any((xp.abs(errors) > allowed).reshape(task.members, -1), axis=1)
        errors -= xp.clip(errors, -ignored, ignored)
        slopes = xp.sign(gaps) * by_row(divide_or_zero(errors, step_scales))
        new = xp.clip(extrapolated - slopes - _FIRST_PRICE * _CHEAPER**number * replacing, 0.0, 1.0)
        return number + 1, going, xp.where(going[task.member, None], new, shares), shares

    state: tuple[Array, ...] = 0.0, xp.ones(task.members, dtype=bool), shares, shares
    state = while_loop(lambda x: xp.any(x[1]) & (x[0] < _MOST_STEPS), step, state)
    return earlier + state[2] * gaps
