"""Allocate each count of a class at random among the classes of the next level, without bias.

A *row* is one finest zone in one member, and its *parent* is its zone at the level in question.

Where a parent zone holds many zones, each of them is allocated twice, and the parent keeps
whichever of the two brings it nearer to its own targets. That needs no swap, and leaves every zone
with counts that chance could have given it. It also reduces the errors that few records can change,
which swaps find hard.
"""

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.batches import in_batches
from jaxsynth._backend.control import scan, tree_map, tree_where, while_loop
from jaxsynth._backend.indexed.indexing import put_rows, take_rows
from jaxsynth._backend.indexed.segments import run_sums
from jaxsynth._backend.linalg import factorise
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.randomness.random import bits_to_uniform, expand_bits
from jaxsynth._backend.sparse import totals
from jaxsynth._backend.tuning.large_kernels import jit_from_host
from jaxsynth.integers.sequential import round_up
from jaxsynth.synthesis.counts.earlier import nearest_counts
from jaxsynth.synthesis.counts.task import Counts, Misses, RoundingTask, snapped, stream
from jaxsynth.synthesis.layout.arrays import LevelClasses, row

_ATTEMPTS = 8
"""The most times that a row is drawn, if rounding errors change its totals."""
_GRID = 2.0**36
"""Weights are rounded to multiples of one over this before they are added up."""
_WIDTH = 1 / 2
"""The cost of a class, in array values, which sets how many rows go into a batch."""
_ZONES_A_CONTROL = 2
"""With fewer zones than this for each control, a choice between two allocations gains little."""
_MOST_ZONES = 512
"""In each parent, only this many of the largest zones may take their second allocation."""


@jit_from_host
def allocate(
    task: RoundingTask, classes: LevelClasses, below: Counts | None, *, level: int
) -> Counts:
    """Return the counts of a level's classes, by dividing those `below` or the zones' sizes.

    `below` holds the counts of the level below, and is `None` at the first level.
    """
    xp, shape, sizes = namespace(task.seeds), task.block.shape, task.sizes
    if below is None:
        # The first level divides each zone's size, which is a total to keep if it is a control.
        size = sizes[:, None]
        below = Counts(size, size if task.block.features.sized else size[:, :0], None)
    fewest = _ZONES_A_CONTROL * shape.controls[level]
    widest = shape.widest[0] if level < shape.depth else shape.zones[0]
    if not level or widest < fewest:
        return _allocated(task, classes, below, level, sizes > 0, 0)

    parents = task.parents[level]
    wide = run_sums(1.0 * (sizes > 0), parents, len(sizes)) >= fewest
    wanted = xp.stack([sizes > 0, (sizes > 0) & take_rows(wide, parents)])

    def allocate_once(number: Array, rows: Array) -> tuple[Array, Counts]:
        return number + 1, _allocated(task, classes, below, level, rows, number)

    # A scan compiles the allocation once for both.
    both = scan(allocate_once, 0, wanted)[1]
    first, second = (Counts(*row(both, number)) for number in range(2))
    taken = _second_is_better(task, level, first, second, wide)
    return tree_where(taken, second, first)


def _allocated(
    task: RoundingTask,
    classes: LevelClasses,
    below: Counts,
    level: int,
    wanted: Array,
    number: Array,
) -> Counts:
    """Allocate the `wanted` rows at random. Each `number` gives an independent allocation.

    About once in a million, rounding error leaves a total off by one, and that row is drawn again.
    """
    xp, entries, kept = namespace(wanted), classes.records.entries, below.achieved

    def attempt(state: tuple[Array, Array, Counts]) -> tuple[Array, Array, Counts]:
        tries, wanted, allocated = state

        def fill(allocated: Counts, rows: Array, active: Array) -> Counts:
            seeds = stream(take_rows(task.seeds, rows), level, -1 - number * _ATTEMPTS - tries)
            weights = task.weights_of(take_rows(task.zone, rows), level)
            earlier = None
            if task.earlier is not None:
                earlier = take_rows(task.earlier, rows), take_rows(task.shifted, rows)
            coarse = take_rows(below.counts, rows)
            counts = _shared_out(coarse, weights, earlier, classes.coarser, seeds)
            # On this grid sums are exact, so they do not depend on a row's place in its batch.
            weights = xp.round(weights * _GRID) / _GRID
            new = Counts(
                xp.astype(counts, xp.int32), *(totals(x, entries) for x in (counts, weights))
            )
            return tree_map(lambda old, new: replace_rows(old, rows, new, active), allocated, new)

        size = task.batch_size(len(wanted), entries.shape[0] * _WIDTH)
        allocated = in_batches(
            fill, allocated, xp.argsort(~wanted, stable=True), xp.sum(wanted), size
        )
        same = xp.isclose(allocated.achieved[:, : kept.shape[1]], kept, rtol=1e-12, atol=1e-6)
        return tries + 1, wanted & ~xp.all(same, axis=1), allocated

    counts = xp.zeros((len(wanted), entries.shape[0]), dtype=xp.int32)
    empty = Counts(counts, *(xp.zeros((len(wanted), entries.shape[1])) for _ in range(2)))
    return while_loop(lambda x: xp.any(x[1]) & (x[0] < _ATTEMPTS), attempt, (0, wanted, empty))[2]


def replace_rows(table: Array, rows: Array, new: Array, wanted: Array) -> Array:
    """Do as `put_rows` does, but leave the rows that are not `wanted` as they are."""
    return put_rows(table, rows, tree_where(wanted, new, take_rows(table, rows)))


def _shared_out(
    coarse: Array, weights: Array, earlier: tuple[Array, Array] | None, coarser: Array, seeds: Array
) -> Array:
    """Divide each `coarse` count among its classes at random, in proportion to their weights.

    `coarser` gives the column of `coarse` that each class belongs to. `earlier` holds an earlier
    population's counts, and those counts after `shifting.shifted` has moved them toward the
    weights. The result stays as near to them as it can.
    """
    xp = namespace(weights)
    factors = divide_or_zero(coarse, run_sums(weights, coarser, coarse.shape[1]))
    expected = snapped(weights * xp.take(factors, coarser, axis=1, mode="clip"))
    if earlier is not None:
        # Undoing part of the shift replaces no household, so that is done first.
        near = nearest_counts(earlier[1], earlier[0], coarse, coarser)
        expected = snapped(nearest_counts(near, expected, coarse, coarser))
    floors = xp.floor(expected)
    uniforms = bits_to_uniform(expand_bits(seeds[:, None], xp.arange(len(coarser))), weights)
    return floors + round_up(expected - floors, uniforms)


def _second_is_better(
    task: RoundingTask, level: int, first: Counts, second: Counts, wide: Array
) -> Array:
    """Return the rows that should take their second allocation, to reduce their parent's error.

    `wide` marks the parents that have enough zones for the choice to pay.
    """
    xp, parents, sizes = namespace(wide), task.parents[level], task.sizes
    columns = slice(sum(task.block.shape.controls[:level]), first.achieved.shape[1])
    misses = Misses(*(table[:, columns] for table in Misses.of(task, first)))
    scales = (misses.prices > 0) / task.block.columns.units[columns]
    errors = (misses.errors - misses.residuals) * scales
    changes = (second.achieved - first.achieved)[:, columns]

    def choose(taken: Array, parent: Array, _: Array) -> Array:
        inside = (parents == parent[0]) & (sizes > 0)
        rows = xp.argsort(xp.where(inside, -sizes, 0.0), stable=True)[:_MOST_ZONES]
        inside = take_rows(inside, rows)
        options = take_rows(changes, rows) * scales[parent[0]] * inside[:, None]
        chosen = _cancelling(options, errors[parent[0]], xp.sum(inside))
        return replace_rows(taken, rows, chosen, inside)

    wide = wide & misses.unfinished
    order, none = xp.argsort(~wide, stable=True), xp.zeros_like(wide)
    return in_batches(choose, none, order, xp.sum(wide), 1)


def _cancelling(changes: Array, error: Array, count: Array) -> Array:
    """Choose greedily which `changes` to add to an error so as to cancel it, and return a mask.

    The error is measured by the inverse of the changes' second moments, so a direction that few of
    them can move counts for more. Only `count` rows of `changes` are real, and the rest are 0.
    """
    xp, moments = namespace(error), matmul(changes.T, changes) / count
    slopes = factorise(moments, xp.full(len(error), 1e-3), ridged=True)(changes.T).T
    squares, index = xp.sum(slopes * changes, axis=1), xp.arange(len(changes))

    def flip(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, _, signs, error = state
        costs = xp.round(squares + 2 * signs * matmul(slopes, error), 6)
        best = xp.argmin(costs)
        gains = costs[best] < 0
        error = error + gains * signs[best] * changes[best]
        return steps + 1, gains, xp.where(gains & (index == best), -signs, signs), error

    start: tuple[Array, ...] = 0, xp.asarray(True), xp.ones(len(changes)), error
    return while_loop(lambda state: state[1] & (state[0] < 2 * count), flip, start)[2] < 0
