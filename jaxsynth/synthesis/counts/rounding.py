"""Round a block's weights to whole counts of each kind in each zone, one level at a time.

The zones are first rounded to their own controls, among the few classes that those tell apart. Each
count is then allocated among the classes of the next level, which changes no total below. Each
parent divides what is left of its error among its zones. A zone's search weighs its own controls
and those above it at once, so it may break one of its own on the way to mending a parent's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.results import exportable
from jaxsynth._backend.control import if_any, while_loop
from jaxsynth._backend.indexed.segments import run_sums
from jaxsynth._backend.randomness.random import fold_in, random_bits
from jaxsynth.fitting.zones.nested import Weights
from jaxsynth.synthesis.counts import quotas
from jaxsynth.synthesis.counts.allocation import allocate
from jaxsynth.synthesis.counts.mending import mend
from jaxsynth.synthesis.counts.shifting import shifted
from jaxsynth.synthesis.counts.task import NEGLIGIBLE, Counts, RoundingTask
from jaxsynth.synthesis.layout.arrays import BlockArrays, LevelClasses, LinkedBlocks
from jaxsynth.synthesis.layout.starts import Start
from jaxsynth.synthesis.weights.fit import GroupFit, fitted_start, weights_by_kind
from jaxsynth.synthesis.weights.linked import Linked
from jaxsynth.synthesis.weights.root_zones import RootZones

_SLACK = 0.01
"""Where clashing controls have kept a fitted total from its target, the rounding may miss the
fitted total by this share of the distance between them."""


@exportable
class BlockFit(NamedTuple):
    """All that it takes to rebuild a block's weights, and to round them apart from other blocks."""

    start: Start
    multipliers: Array
    targets: Array
    """For each *cell*, which is one control in one zone, what the block's zones must add up to."""
    lenient: Array
    parts: Array
    slack: Array
    """`lenient`, `parts` and `slack` are as in `RoundingTask`."""
    cap_shares: Array | None
    """(2, kinds): where its share of each kind's cap starts and ends, if blocks share the caps."""


@np.errstate(all="ignore")
def block_fits(
    group: LinkedBlocks, targets: Array, start: Start, given: Array, fit: GroupFit
) -> BlockFit:
    """Return each block's `BlockFit`, stacked. `given` are the targets before any scaling."""
    xp, shares, fitted = namespace(targets), None, fitted_start(start, fit)
    # Scaling fractional tables to a rounded size moves their targets slightly. Undo that here.
    counts = ~xp.take(group.blocks.columns.amounts, group.blocks.shape.control_of_cell, axis=1)
    fractional = xp.any(counts & (xp.abs(given - xp.round(given)) > 1e-6))
    targets = xp.where(fractional & (xp.abs(targets - given) < 0.5), given, targets)
    lenient = (fit.leniency > 0) | (xp.abs(targets - given) > 1e-6)
    parts = xp.zeros_like(lenient)
    if len(targets) > 1 and len(group.shared):

        def totals(roots: RootZones, multipliers: Array) -> Array:
            return roots.totals(multipliers, xp.ones(len(roots.block.widths), dtype=bool))

        reached = Linked.of(group, fitted, None, (0, 0)).map(totals, fit.multipliers)
        targets, parts = quotas.divide_shared_targets(group, targets, reached)
    if len(targets) > 1 and start.limits is not None:
        shares = quotas.cap_shares(group, weights_by_kind(group, start, fit))
    given_way = xp.abs(targets * xp.expm1(-xp.abs(fit.multipliers) * fit.leniency))
    slack = _SLACK * xp.nan_to_num(given_way)
    return BlockFit(fitted, fit.multipliers, targets, lenient & ~parts, parts, slack, shares)


def zone_seeds(keys: Array, zone_ids: Array) -> Array:
    """Return (members, zones, 4) int32: two seeds to round a zone, and two to pick its records."""
    return random_bits(fold_in(keys[:, None], zone_ids), (4,), zone_ids)


@np.errstate(all="ignore")
def task_of(
    block: BlockArrays,
    coarser: tuple[Array, ...],
    fit: BlockFit,
    weights: Weights,
    quota: Array | None,
    seeds: Array,
    earlier: Array | None = None,
) -> RoundingTask:
    """Build the task of rounding a block, with its bounds rounded outward to whole numbers.

    `coarser` and `quota` are as in `RoundingTask`. `seeds` are from `zone_seeds`, and `earlier`
    counts are (members, zones, kinds).
    """
    xp, bounds = namespace(seeds), None
    if fit.start.log_bounds is not None:
        serves = block.zone_area[:, None] == block.kind_area
        lower, upper = (xp.exp(fit.start.log_scales[:, None] + x) for x in fit.start.log_bounds)
        bounds = xp.floor(lower * serves * (1 + 1e-12)), xp.ceil(upper * serves * (1 - 1e-12))
    seeds = seeds[..., :2].reshape(-1, 2)
    aims = fit.targets, fit.lenient, fit.parts, fit.slack
    task = RoundingTask(block, weights, coarser, *aims, bounds, quota, seeds)
    if earlier is None:
        return task
    earlier = earlier if bounds is None else xp.clip(earlier, *bounds)
    weighted = task.weights_of(xp.arange(len(block.zones)), block.shape.last) >= NEGLIGIBLE
    return task._replace(earlier=(1.0 * earlier * weighted).reshape(len(seeds), -1))


@np.errstate(all="ignore")
def round_block(task: RoundingTask, classes: Sequence[LevelClasses]) -> Counts:
    """Return whole counts of the kinds. Each stage allocates one level's classes, then mends."""
    counts = None
    if task.earlier is not None:
        task = task._replace(shifted=shifted(task, classes[-1].records.entries, task.earlier))
    for stage, of_level in enumerate(classes):
        # Quotas are on kinds, which only the last stage tells apart.
        limited = task if of_level is classes[-1] else task._replace(quota=None)
        if task.earlier is not None:
            earlier, near = (_by_class(task, x, stage) for x in (task.earlier, task.shifted))
            limited = limited._replace(earlier=earlier, shifted=near)
        counts = _mended(limited, of_level, allocate(limited, of_level, counts, level=stage), stage)
    assert counts is not None
    return counts


def _by_class(task: RoundingTask, counts: Array, stage: int) -> Array:
    """Add up counts of the kinds into counts of a stage's classes."""
    shape = task.block.shape
    for level in reversed(range(stage, shape.last)):
        counts = run_sums(counts, task.coarser[level], shape.classes[level])
    return counts


def _mended(task: RoundingTask, classes: LevelClasses, counts: Counts, stage: int) -> Counts:
    """Enforce any quotas, mend the lower zones that this upsets, then mend the stage's level."""
    xp = namespace(task.targets)
    wanted = xp.broadcast_to(xp.arange(stage + 1)[:, None] == stage, (stage + 1, len(task.seeds)))
    if task.quota is not None:
        over = counts.counts.reshape(task.members, -1, len(task.quota)).sum(axis=1) > task.quota
        given = task, classes, counts, wanted
        counts, wanted = if_any(over, lambda: quotas.trim_kinds(*given), (counts, wanted))

    def mend_level(state: tuple[Array, Counts]) -> tuple[Array, Counts]:
        """Mend one level: by the quick `PairedRecords` search if there is one, then in full."""
        (level, counts), going = state, xp.asarray(True)
        if classes.pairs is not None:
            given = task, classes, counts, level, wanted[level]
            counts, going = mend(*given, stage=stage, paired=True)
        given = task, classes, counts, level, wanted[level]
        return level + 1, if_any(going, lambda: mend(*given, stage=stage)[0], counts)

    first = xp.argmax(xp.any(wanted, axis=1))
    return while_loop(lambda state: state[0] <= stage, mend_level, (first, counts))[1]
