"""Decide which finest zones search next, how much of their parent's error each takes, and how long.

A *row* is one finest zone in one member, and its *parent* is its zone at the level being mended.
The work goes in *turns*. In each, the chosen rows swap records to reduce their parent's error. A
search's *patience* is the number of steps that it may take without a gain. A *stage* is the level
whose classes are being swapped. `left` is a parent's remaining error, in typical records.
"""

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
from jaxsynth.synthesis.counts.task import UNDER_ONE, Counts, Misses, RoundingTask, stream
from jaxsynth.synthesis.layout.arrays import LevelClasses, row

_GREEDY, _GREEDY_FAILURES = 4, 2
"""The patience of a greedy turn, which takes only easy gains, and how many may fail in a row."""
_FIRST_PATIENCE, _DOUBLINGS = 32, 4
"""The patience of other turns, and how many times it may double. It doubles after each of the
zone's own turns that had no gain."""
_STEPS_A_UNIT, _LEAST_PATIENCE = 12, 16
"""Patience is capped at this much for each household, since a small zone has few swaps to try."""
_STEPS_AN_ERROR, _WORK_A_LEVEL, _MOST_STEPS = 50, 4e8, 10_000
"""A parent is given up after `_STEPS_AN_ERROR` steps without a gain for each unit of its error. If
its part of the level's budget of steps × classes allows more, it gets that, so a small job is
searched more thoroughly. `_MOST_STEPS` caps both."""
_PAIRED_TURNS = 3
"""The quick turns among `PairedRecords` that come before the full search."""
_TURNS_FOR_FITTED, _TURNS_FROM_EARLIER = 2, 16
"""The turns that a parent gets for each of its zones, once it misses only fitted totals. Whole
records can always come a little nearer to those, so there must be a limit. Turns that must keep
earlier households gain less, so they get the second, larger number."""

_SHARE, _LEAST_SHARE = 6.0, 8.0
"""In one turn, a zone removes at most `_SHARE` × √size of an error that it shares with others,
which is about as much as rounding that zone caused."""
_GREEDY_ABOVE = 1 / 3
"""A turn is greedy if the error exceeds this fraction of a zone's share, as easy moves remain."""
_LEAST_PIECE = 6.0
"""In a turn that is not greedy, a zone aims to remove only its share of the error. That aim is
halved after each failed turn, but never below this many records."""
_MANY_MISSES, _REAL_SHARE = 24, 0.05
"""A parent's only zone will not finish if it misses more than `_MANY_MISSES` controls. It then
stops at the first turn that removes less than `_REAL_SHARE` of its error."""
_RARE_FIRST = 4.0
"""When zones are ranked by their part in an error, this is the extra weight of errors that few
records can change (`SearchMetric.rarity`)."""
_AFTER_MISS = 0.25
"""Each turn without a gain multiplies a zone's odds of being chosen by this."""
_WITHOUT_NEW = 0.01
"""The odds of choosing a zone of only earlier households, relative to one of only new ones."""
_CHEAPER, _LEAST_PRICE, _LITTLE_LEFT = 0.9, 0.1, 10.0
"""At first an earlier household is replaced only if that mends a whole miss. The price falls with
each turn that fails, and is low where little is left, so that the last misses are mended too."""


class _Failures(NamedTuple):
    """Counts of work that brought no gain.

    For each parent, `steps` and `tries` count the steps and the searches that were not greedy since
    its last gain. `greedy` counts the greedy searches since the last of those that gained.
    """

    steps: Array
    tries: Array
    greedy: Array
    ever: Array
    """For each parent, the turns since the start that were not greedy and had no gain."""
    of_row: Array
    """For each row, the turns since it last had a gain."""


class _Parents(NamedTuple):
    """The zones of the level that is being mended. A finest zone is its own parent."""

    level: Array
    of_row: Array
    widths: Array
    """The number of rows in each parent that are not empty."""
    sizes: Array
    """The number of records in each row."""

    def sums(self, *by_row: Array) -> Array:
        """Add up each of these arrays over the rows of each parent."""
        rows = namespace(self.sizes).stack([1.0 * values for values in by_row], axis=1)
        return run_sums(rows, self.of_row, len(rows), axis=0).T


class _MendingState(NamedTuple):
    turns: Array
    going: Array
    """Whether any zone was chosen in the latest turn."""
    failures: _Failures
    progress: Progress


@jit_from_host
def mend(
    task: RoundingTask,
    classes: LevelClasses,
    counts: Counts,
    level: Array,
    wanted: Array,
    *,
    stage: int,
    paired: bool = False,
) -> tuple[Counts, Array]:
    """Bring the `wanted` zones of a level nearer their targets, by swaps among `stage`'s classes.

    With `paired` it takes only a few quick turns, whose swaps change just one of two groups of
    controls (see `PairedRecords`). Returns the counts and, with `paired`, whether a full search is
    still needed.
    """
    xp, sizes, of_row = namespace(task.seeds), task.sizes, task.parents[level]
    parents = _Parents(level, of_row, run_sums(1.0 * (sizes > 0), of_row, len(sizes)), sizes)
    at_start, width = Misses.of(task, counts), counts.achieved.shape[1]
    of_level = task.block.shape.level_of_control[:width] == level
    units = task.block.columns.units[:width]

    def advance(state: _MendingState) -> _MendingState:
        """Take one turn: choose the zones that search, plan their searches, and run those."""
        number, _, failures, progress = state
        misses = at_start._replace(errors=progress.errors)
        at_level = misses.only(of_level)
        excess = (at_level.errors - at_level.residuals) * (at_level.prices > 0)
        left = xp.sum(xp.abs(excess) / units, axis=1)
        worthwhile = _worth_searching(task, stage, parents, at_level, failures, left, number)
        worthwhile &= wanted
        chosen = take_rows(worthwhile, of_row) & (sizes > 0)
        metric = row(classes.metrics, number % len(classes.metrics.step_size))
        purpose = len(task.block.features.zones) * (1 + stage) + level
        seeds, rank = stream(task.seeds, purpose, number), xp.zeros_like(of_row)
        if stage:
            odds = _odds_of_turn(task, parents, metric, excess, counts.fitted, progress, failures)
            chosen, rank = _first_few(task, parents, worthwhile, chosen, odds, seeds)
        turn = _plan_turn(parents, chosen, seeds, rank, failures, left, _far_off(at_level))
        search_space = classes.pairs if paired and classes.pairs else (classes.records, metric)
        progress = take_turn(task, stage, search_space, misses, turn, progress)
        failures = failures if paired else _count_failures(parents, turn, progress, failures)
        return _MendingState(number + 1, xp.any(chosen), failures, progress)

    zeros, used = xp.zeros(len(sizes)), None
    if task.quota is not None:
        used = xp.sum(counts.counts.reshape(task.members, -1, len(task.quota)), axis=1)
    copies = xp.copy(counts.counts), xp.copy(counts.achieved)
    progress = Progress(*copies, at_start.errors, used, zeros > 0, xp.astype(zeros, xp.int32))
    failures = _Failures(zeros, zeros, zeros, zeros, zeros)
    # A full search goes on counting from the paired turns, so that it gets new random numbers.
    first = 0 if paired or classes.pairs is None else _PAIRED_TURNS
    _, going, _, progress = while_loop(
        lambda state: state.going & (state.turns < _PAIRED_TURNS) if paired else state.going,
        advance,
        _MendingState(first, xp.asarray(True), failures, progress),
    )
    if paired:
        going &= xp.any(at_start._replace(errors=progress.errors).only(of_level).unfinished)
    return Counts(progress.counts, progress.achieved, counts.fitted), going


def _worth_searching(
    task: RoundingTask,
    stage: int,
    parents: _Parents,
    misses: Misses,
    failures: _Failures,
    left: Array,
    number: Array,
) -> Array:
    """Return which parents still miss a target and have not used up their steps or turns."""
    xp, block = namespace(left), task.block
    work = _WORK_A_LEVEL / block.shape.classes[stage] / xp.asarray(block.features.zones)
    steps = xp.minimum(xp.maximum(_STEPS_AN_ERROR * left, work[parents.level]), _MOST_STEPS)
    # Fractional targets may not all be at their nearest whole number at once.
    counting = ~block.columns.amounts[: misses.errors.shape[1]]
    enough = xp.where(
        (failures.ever > 0)[:, None] & counting, xp.maximum(misses.enough, UNDER_ONE), misses.enough
    )
    worthwhile = misses._replace(enough=enough).unfinished & (failures.steps < steps)
    if block.features.uncertain or block.features.proportional:
        turns = _TURNS_FOR_FITTED if task.earlier is None else _TURNS_FROM_EARLIER
        early = number < turns * parents.widths
        worthwhile &= early | misses.only(misses.exact).unfinished
    # A parent of one zone has no other zone to try, so it ends once its patience cannot grow.
    tries_left = failures.tries <= xp.where(_far_off(misses), 0, _DOUBLINGS)
    return worthwhile & ((parents.widths > 1) | ((parents.widths == 1) & tries_left))


def _far_off(misses: Misses) -> Array:
    """Return which parents miss more than `_MANY_MISSES` controls by a whole unit or more."""
    missed = (abs(misses.errors - misses.residuals) > UNDER_ONE) & (misses.prices > 0)
    return missed.sum(axis=1) > _MANY_MISSES


def _odds_of_turn(
    task: RoundingTask,
    parents: _Parents,
    metric: SearchMetric,
    errors: Array,
    fitted: Array,
    progress: Progress,
    failures: _Failures,
) -> Array:
    """Return each row's odds of the next turn, which grow with its part in its parent's error.

    A row with a large part holds the records that must go, and its swaps lead back toward the
    weights. But a small zone may have had no other way to round, so the odds also grow with size,
    and fall with failures.
    """
    xp, width = namespace(errors), errors.shape[1]
    zones, most = task.block.shape.zones[:2]
    # No level above the finest has more than `most` zones, so the other rows can be skipped.
    rescaled = (errors.reshape(-1, zones, width)[:, :most] / metric.step_size).reshape(-1, width)
    slopes = rescaled
    if metric.rarity is not None:
        slopes = rescaled + _RARE_FIRST * matmul(rescaled, metric.rarity)
    slopes = slopes / xp.sqrt(xp.sum(rescaled * slopes, axis=1, keepdims=True) + 1e-9)
    slopes = take_rows(slopes, task.member * most + xp.minimum(parents.of_row % zones, most - 1))
    drift = progress.achieved - fitted
    contribution = xp.maximum(xp.sum(drift / metric.step_size * slopes, axis=1), 0.0)
    for_failures = _AFTER_MISS ** xp.minimum(failures.of_row, 100)
    odds = parents.sizes * (contribution + 0.5) ** 2 * for_failures
    if task.earlier is not None:
        new = xp.sum(xp.maximum(progress.counts - task.earlier, 0), axis=1)
        odds *= _WITHOUT_NEW + new / xp.maximum(parents.sizes, 1.0)
    return odds


def _first_few(
    task: RoundingTask,
    parents: _Parents,
    worthwhile: Array,
    eligible: Array,
    odds: Array,
    seeds: Array,
) -> tuple[Array, Array]:
    """Rank each parent's `eligible` rows at random by their odds, and choose the first few.

    Return a mask of the chosen rows, and every row's rank. The fewer of a member's parents are
    still `worthwhile`, the more rows of each are chosen.
    """
    xp = namespace(odds)
    # The order of arrival in an exponential race is a weighted sample without replacement.
    arrival = -xp.log(bits_to_uniform(expand_bits(seeds, xp.asarray(-2)), odds)) / odds
    rank = ranks_within(xp.where(eligible, arrival, xp.inf), parents.of_row)
    busy = xp.maximum(xp.sum(worthwhile.reshape(task.members, -1), axis=1), 1)
    return eligible & (rank < take_rows(xp.maximum(AT_ONCE // busy, 1), task.member)), rank


def _plan_turn(
    parents: _Parents,
    chosen: Array,
    seeds: Array,
    rank: Array,
    failures: _Failures,
    left: Array,
    far_off: Array,
) -> Turn:
    """Plan each row's turn: its patience, how much error it takes on, and what counts as a gain."""
    xp, sizes = namespace(left), parents.sizes
    by_parent = left, far_off, parents.widths, failures.greedy, failures.ever
    left, far_off, widths, greedy_failures, ever = (take_rows(x, parents.of_row) for x in by_parent)
    several, share = widths > 1, xp.maximum(_SHARE * xp.sqrt(sizes), _LEAST_SHARE)
    piece = xp.maximum(share * 0.5**ever, _LEAST_PIECE)
    greedy = several & (left > xp.maximum(_GREEDY_ABOVE * share, _LEAST_PIECE))
    greedy &= greedy_failures < _GREEDY_FAILURES
    # Where much error is left, trying another zone is better than searching for longer.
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


def _count_failures(parents: _Parents, turn: Turn, progress: Progress, old: _Failures) -> _Failures:
    """Update the counts of failures with the outcome of each row's turn."""
    gained, greedy = progress.gained, turn.chosen & (turn.patience == _GREEDY)
    # A search that could take no step counts as one step, so that the loop always ends.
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
