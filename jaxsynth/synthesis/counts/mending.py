"""Which finest zone works on its parent's error next, on how much of it, and for how long."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import ranks_within, run_sums
from jaxsynth._backend.ops import matmul
from jaxsynth._backend.randomness.random import bits_to_uniform, expand_bits
from jaxsynth._backend.tuning.large_kernels import jit_from_host
from jaxsynth.integers.records import SearchMetric
from jaxsynth.synthesis.counts.searches import AT_ONCE, Progress, Turn, take_turn
from jaxsynth.synthesis.counts.standing import Counts, Standing, Task, stream
from jaxsynth.synthesis.layout.arrays import LevelClasses, row

_GREEDY, _GREEDY_FAILURES = 4, 2
"""The patience of a turn that only takes what comes easily, and how many such may fail in a row."""
_FIRST_PATIENCE, _DOUBLINGS = 32, 4
"""Other turns allow so many steps without a gain, and twice as many after each of the zone's
own that had none."""
_STEPS_A_UNIT, _LEAST_PATIENCE = 12, 16
"""A zone of a few households has little to try."""
_STEPS_AN_ERROR, _WORK_A_LEVEL, _MOST_STEPS = 50, 4e8, 10_000
"""A parent is given up after so many steps without a gain for each unit of its error, or after its
part of so many steps × classes for the level, if more. So a small job is the more thorough."""
_PAIRED_TURNS = 3
_TURNS_FOR_FITTED, _TURNS_FROM_EARLIER = 2, 16
"""Whole records can always come a little nearer to fitted totals, so where only such are left to
mend, a parent stops after so many turns for each of its zones. Turns that must keep earlier
households gain less, and get more."""

_SHARE, _LEAST_SHARE = 6.0, 8.0
"""In a turn, one of several zones takes on about as much of their error as rounding it made: so
many times the root of its size."""
_GREEDY_ABOVE = 1 / 3
"""An error of more than this part of a share still has moves that come easily."""
_LEAST_PIECE = 6.0
"""A zone aims at its share of a hard error, and at half as much after each failure, to this."""
_MANY_MISSES, _REAL_SHARE = 24, 0.05
"""A zone on its own will not finish if it misses so many controls. It stops at the first turn that
does not mend such a share of its error."""
_RARE_FIRST = 4.0
"""How much the rarity of an error counts, in finding the zone that is most to blame for it."""
_AFTER_MISS = 0.25
"""A turn without a gain leaves a zone this share of its odds of the next."""
_WITHOUT_NEW = 0.01
"""The odds of a zone that has only earlier households, beside one that has only new ones."""
_CHEAPER, _LEAST_PRICE, _LITTLE_LEFT = 0.9, 0.1, 10.0
"""At first an earlier household is replaced only if that mends a whole miss. The price falls with
each turn that fails, and is low where little is left, so that the last misses are mended too."""


class _Failures(NamedTuple):
    """The first three are for each parent, since its last gain."""

    steps: Array
    tries: Array
    greedy: Array
    ever: Array
    """Each parent's turns that were not greedy and had no gain, since the start."""
    of_row: Array
    """Each row's turns since it last had a gain."""


class _Parents(NamedTuple):
    """The zones of the level that is being mended. A finest zone is its own parent."""

    level: Array
    of_row: Array
    widths: Array
    """How many rows each has that are not empty."""
    sizes: Array
    """Of each row."""

    def sums(self, *by_row: Array) -> Array:
        rows = namespace(self.sizes).stack([1.0 * values for values in by_row], axis=1)
        return run_sums(rows, self.of_row, len(rows), axis=0).T


@jit_from_host
def mend(
    task: Task,
    classes: LevelClasses,
    counts: Counts,
    level: Array,
    wanted: Array,
    *,
    stage: int,
    paired: bool = False,
) -> tuple[Counts, Array]:
    """Bring the `wanted` zones of a level nearer their targets, by swaps among `stage`'s classes.

    With `paired` it takes a few quick turns, in which a swap changes only one half of a kind. Also
    returns whether it stopped before it had finished or given up.
    """
    xp, sizes, of_row = namespace(task.seeds), task.sizes, task.parents[level]
    parents = _Parents(level, of_row, run_sums(1.0 * (sizes > 0), of_row, len(sizes)), sizes)
    whole, width = Standing.of(task, counts), counts.achieved.shape[1]
    own, units = (
        task.block.shape.level_of_control[:width] == level,
        task.block.columns.units[:width],
    )

    def advance(state: tuple[Array, Array, _Failures, Progress]) -> tuple[Array, ...]:
        number, _, failures, progress = state
        standing = whole._replace(errors=progress.errors)
        mine = standing.only(own)
        excess = (mine.errors - mine.residuals) * (mine.prices > 0)
        left = xp.sum(xp.abs(excess) / units, axis=1)
        hopeful = wanted & _hopeful(task, stage, parents, mine, failures, left, number)
        chosen = take_rows(hopeful, of_row) & (sizes > 0)
        metric = row(classes.metrics, number % len(classes.metrics.step_size))
        purpose = len(task.block.features.zones) * (1 + stage) + level
        seeds, rank = stream(task.seeds, purpose, number), xp.zeros_like(of_row)
        if stage:
            drift = progress.achieved - counts.fitted
            odds = _odds(task, parents, metric, excess, drift, failures)
            if task.earlier is not None:
                new = xp.sum(xp.maximum(progress.counts - task.earlier, 0), axis=1)
                odds *= _WITHOUT_NEW + new / xp.maximum(sizes, 1.0)
            race = -xp.log(bits_to_uniform(expand_bits(seeds, xp.asarray(-2)), odds)) / odds
            rank = ranks_within(xp.where(chosen, race, xp.inf), of_row)
            busy = xp.maximum(xp.sum(hopeful.reshape(task.members, -1), axis=1), 1)
            chosen &= rank < take_rows(xp.maximum(AT_ONCE // busy, 1), task.member)
        turn = _planned(parents, chosen, seeds, rank, failures, left, _far_off(mine))
        guide = classes.pairs if paired and classes.pairs else (classes.records, metric)
        progress = take_turn(task, stage, guide, standing, turn, progress)
        failures = failures if paired else _noted(parents, turn, progress, failures)
        return number + 1, xp.any(chosen), failures, progress

    none, used = xp.zeros(len(sizes)), None
    if task.quota is not None:
        used = xp.sum(counts.counts.reshape(task.members, -1, len(task.quota)), axis=1)
    copies = xp.copy(counts.counts), xp.copy(counts.achieved)
    progress = Progress(*copies, whole.errors, used, none > 0, xp.astype(none, xp.int32))
    first = 0 if paired or classes.pairs is None else _PAIRED_TURNS
    _, going, _, progress = while_loop(
        lambda state: state[1] & ((state[0] < _PAIRED_TURNS) | (not paired)),
        advance,
        (first, xp.asarray(True), _Failures(*[none] * 5), progress),
    )
    going &= xp.any(whole._replace(errors=progress.errors).only(own).unfinished) if paired else True
    return Counts(progress.counts, progress.achieved, counts.fitted), going


def _hopeful(
    task: Task,
    stage: int,
    parents: _Parents,
    standing: Standing,
    failures: _Failures,
    left: Array,
    number: Array,
) -> Array:
    """The parents that miss, and may yet gain."""
    xp, block = namespace(left), task.block
    work = _WORK_A_LEVEL / block.shape.classes[stage] / xp.asarray(block.features.zones)
    steps = xp.minimum(xp.maximum(_STEPS_AN_ERROR * left, work[parents.level]), _MOST_STEPS)
    # Fractional targets may not all be at their nearest whole number at once.
    counting = ~block.columns.amounts[: standing.errors.shape[1]]
    enough = xp.where(
        (failures.ever > 0)[:, None] & counting, xp.maximum(standing.enough, 0.999), standing.enough
    )
    hopeful = standing._replace(enough=enough).unfinished & (failures.steps < steps)
    if block.features.uncertain or block.features.proportional:
        turns = _TURNS_FOR_FITTED if task.earlier is None else _TURNS_FROM_EARLIER
        early = number < turns * parents.widths
        hopeful &= early | standing.only(standing.exact).unfinished
    alone = (parents.widths == 1) & (failures.tries <= xp.where(_far_off(standing), 0, _DOUBLINGS))
    return hopeful & ((parents.widths > 1) | alone)


def _far_off(standing: Standing) -> Array:
    missed = (abs(standing.errors - standing.residuals) > 0.999) & (standing.prices > 0)
    return missed.sum(axis=1) > _MANY_MISSES


def _odds(
    task: Task,
    parents: _Parents,
    metric: SearchMetric,
    errors: Array,
    drift: Array,
    failures: _Failures,
) -> Array:
    """Each row's odds of the next turn, which favour those most to blame for their parent's error.

    Their swaps then lead back toward the weights, and they hold the records that must go. But a
    small zone may have had no other choice, so size counts too, and so do failures.
    """
    xp, (zones, most, *_), width = namespace(errors), task.block.shape.zones, errors.shape[1]
    rescaled = (errors.reshape(-1, zones, width)[:, :most] / metric.step_size).reshape(-1, width)
    slopes = rescaled
    if metric.rarity is not None:
        slopes = rescaled + _RARE_FIRST * matmul(rescaled, metric.rarity)
    slopes = slopes / xp.sqrt(xp.sum(rescaled * slopes, axis=1, keepdims=True) + 1e-9)
    slopes = take_rows(slopes, task.member * most + xp.minimum(parents.of_row % zones, most - 1))
    blame = xp.maximum(xp.sum(drift / metric.step_size * slopes, axis=1), 0.0)
    return parents.sizes * (blame + 0.5) ** 2 * _AFTER_MISS ** xp.minimum(failures.of_row, 100)


def _planned(
    parents: _Parents,
    chosen: Array,
    seeds: Array,
    rank: Array,
    failures: _Failures,
    left: Array,
    far_off: Array,
) -> Turn:
    xp, sizes = namespace(left), parents.sizes
    by_parent = left, far_off, parents.widths, failures.greedy, failures.ever
    left, far_off, widths, greedy_failures, ever = (take_rows(x, parents.of_row) for x in by_parent)
    several, share = widths > 1, xp.maximum(_SHARE * xp.sqrt(sizes), _LEAST_SHARE)
    piece = xp.maximum(share * 0.5**ever, _LEAST_PIECE)
    greedy = several & (left > xp.maximum(_GREEDY_ABOVE * share, _LEAST_PIECE))
    greedy &= greedy_failures < _GREEDY_FAILURES
    # Where much is left, another zone is a better hope than a longer search.
    doublings = xp.where(several & (left > 2 * _LEAST_PIECE), 0.0, failures.of_row)
    patience = xp.minimum(
        _FIRST_PATIENCE << xp.astype(xp.minimum(doublings, _DOUBLINGS), xp.int32),
        xp.maximum(_STEPS_A_UNIT * (sizes - 1), _LEAST_PATIENCE),
    )
    return Turn(
        parents.level,
        chosen,
        seeds,
        rank,
        patience=xp.astype(xp.where(greedy, _GREEDY, patience), xp.int32),
        share=xp.where(several, share, xp.inf),
        piece=xp.where(several & ~greedy, piece / xp.maximum(left, piece), 1.0),
        left=left,
        least_gain=xp.where(~several & far_off, _REAL_SHARE * left, 0.01),
        replacing=xp.maximum(_CHEAPER**ever * xp.minimum(left / _LITTLE_LEFT, 0.99), _LEAST_PRICE),
    )


def _noted(parents: _Parents, turn: Turn, progress: Progress, old: _Failures) -> _Failures:
    """Take in how each row's turn went."""
    gained, greedy = progress.gained, turn.chosen & (turn.patience == _GREEDY)
    # A search that could take no step counts for one, so that every turn is progress.
    counted = turn.chosen * progress.steps.clip(1), turn.chosen & ~greedy, greedy
    steps, patient, quick, gains, quick_gains = parents.sums(*counted, gained, gained & greedy)
    failed = gains == 0
    return _Failures(
        steps=(old.steps + steps) * failed,
        tries=(old.tries + patient) * failed,
        greedy=(old.greedy + quick) * (quick_gains == 0),
        ever=old.ever + (failed & (patient > 0)),
        of_row=(old.of_row + turn.chosen) * ~gained,
    )
