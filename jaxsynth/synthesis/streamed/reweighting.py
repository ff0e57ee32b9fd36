"""Stream a design through the engine on the host: fit each group, and draw each block.

A *group* is a set of linked blocks. `Pools` holds the records of each kind. An *entry* is a zone, a
record, and the number of copies of that record in that zone.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsynth._backend.control import tree_map
from jaxsynth._backend.indexed.segments import enumerate_runs
from jaxsynth._backend.randomness.random import as_keys, fold_in, uniform
from jaxsynth.fitting.zones.nested import Weights
from jaxsynth.synthesis.counts import quotas
from jaxsynth.synthesis.counts.earlier import EarlierHouseholds
from jaxsynth.synthesis.counts.polish import polish
from jaxsynth.synthesis.counts.rounding import (
    BlockFit,
    block_fits,
    round_block,
    task_of,
    zone_seeds,
)
from jaxsynth.synthesis.counts.task import Counts, RoundingTask
from jaxsynth.synthesis.layout.arrays import (
    BlockArrays,
    BlockShape,
    Each,
    Kinds,
    LevelClasses,
    LinkedBlocks,
    row,
)
from jaxsynth.synthesis.layout.blocks import Block, Subsample, divide
from jaxsynth.synthesis.layout.design import BlockDraw, Design
from jaxsynth.synthesis.layout.padding import (
    block_arrays,
    classes_of,
    coarser_of,
    for_jax,
    group_arrays,
    kinds_of,
)
from jaxsynth.synthesis.layout.starts import Start
from jaxsynth.synthesis.streamed.sharing import Pools, uniforms_at
from jaxsynth.synthesis.weights.fit import fit_group
from jaxsynth.synthesis.weights.root_zones import RootZones

_WORTH_COMPILING = 1_000_000
"""NumPy gets through about this many pairs of a zone and a class while JAX would compile."""
_MANY_CONTROLS = 20
"""A pair with more controls than this counts as proportionally more work."""
_CELLS_AT_ONCE, _MEMBERS_AT_ONCE = 2**23, 16
"""On NumPy, members are rounded together, up to this many counts and this many members."""
_NO_WEIGHT = 1e-13
"""Below this share of its zone, a weight is a zero that the solver was still approaching."""

Resample: TypeAlias = tuple[int, int] | None
"""The seed and the member, for a fit that starts from weights of its own."""


@dataclass(frozen=True)
class Fit:
    """The fractional fit of a block. It is small: the weights are rebuilt when they are needed."""

    arrays: BlockArrays
    solved: BlockFit
    pools: Pools
    compiled: bool
    """Whether it was made on JAX, rather than on NumPy."""
    settled: bool = True
    """Whether the solver reached the exact or the nearest fit, rather than running out of steps."""


class Reweighting:
    """Synthesis by entropy weights and swaps. JAX must be in its 64-bit mode."""

    def __init__(
        self,
        design: Design,
        backend: str,
        polished: bool = False,
        earlier: Callable[[int], tuple[np.ndarray, np.ndarray]] | None = None,
    ) -> None:
        """With `polished`, integer programs work on the misses that the swaps leave.

        `earlier(member)` returns the zone and the record of each household that the member should
        keep, sorted by zone.
        """
        self.design, self.backend, self.polished, self.earlier = design, backend, polished, earlier
        self.blocks, self.groups = divide(design)
        by_level = [
            sum(
                len(x.levels[level].targets) * len(x.subsample.examples[level]) for x in self.blocks
            )
            for level in range(len(design.levels))
        ]
        self.cells = sum(by_level)
        """The number of pairs of a zone and a class, at all levels."""
        self.work = sum(cells * design.columns(level).stop for level, cells in enumerate(by_level))
        """The same number, with each pair multiplied by its number of controls."""
        self._begin_caches()

    def _begin_caches(self) -> None:
        """Start empty caches of what several blocks or members share."""
        self._start = functools.lru_cache(maxsize=4)(self._starting)
        # A sparse subsample's products may be far larger than its part of the incidence.
        self._kinds = functools.lru_cache(maxsize=4 if self.design.is_sparse else 64)(_kinds)
        self._classes = functools.lru_cache(maxsize=4)(_classes)
        self._pilots: dict[tuple[int, bool], np.ndarray] = {}
        """The multipliers fitted to the sample's own weights, from which its replicates start."""

    def __getstate__(self) -> dict[str, Any]:
        """An engine goes to an executor's workers without its caches."""
        caches = "_start", "_kinds", "_classes", "_pilots"
        return {name: value for name, value in vars(self).items() if name not in caches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._begin_caches()

    def keep(self, number: int, fit: Fit) -> None:
        """Receive a block's fit, wherever it was made. It is a hook for subclasses that need it."""

    def compiles(self, member: int) -> bool:
        """Return whether a member runs on JAX.

        `"auto"` turns to JAX at the first member by which compiling has paid for itself. The choice
        uses the member's index and not the number of members, so that no member depends on how many
        there are.
        """
        size: float = self.cells
        # Sparse matrices and halves do not pass over every control of every pair.
        many_controls = self.work > _MANY_CONTROLS * size
        if many_controls and not self.design.is_sparse and not self.design.halves:
            size = self.work / _MANY_CONTROLS
        worth_it = size * (member + 1) > _WORTH_COMPILING
        return self.backend == "jax" or (self.backend == "auto" and worth_it)

    def group(self, numbers: Sequence[int], each: Each, compiled: bool) -> LinkedBlocks:
        """Return the arrays of the blocks with these `numbers`, as the fit takes them."""
        blocks = [self.blocks[number] for number in numbers]
        arrays, shared = group_arrays(blocks)
        subsamples = {block.subsample.number: block.subsample for block in blocks}

        def kinds(number: int) -> Kinds:
            return self._kinds(subsamples[number], arrays.shape, compiled)

        return LinkedBlocks(arrays, kinds, shared, each)

    def fit(self, numbers: Sequence[int], each: Each, bootstrap: Resample = None) -> list[Fit]:
        """Fit one of the `groups` of blocks.

        `numbers` are its blocks, and `each` is the `map` that runs them, perhaps on threads.
        `bootstrap` is the seed and the member, if that member has starting weights of its own.
        """
        compiled, guess = self.compiles(bootstrap[1] if bootstrap else 0), None
        group, (start, pools) = self.group(numbers, each, compiled), self._start(bootstrap)
        targets = self.design.aims[group.blocks.cells]
        places = group.blocks.kinds, group.blocks.zones
        if bootstrap and self.design.replicates is not None:
            if (key := (numbers[0], compiled)) not in self._pilots:
                pilot = fit_group(group, targets, self._start(None)[0].at(*places))
                self._pilots[key] = pilot.multipliers
            guess = self._pilots[key]
        start = start.at(*places)
        fit = fit_group(group, targets, start, guess)
        given = self.design.targets[group.blocks.cells]
        fits, settled = block_fits(group, targets, start, given, fit), bool(fit.settled)
        blocks = range(len(numbers))
        return [Fit(row(group.blocks, i), row(fits, i), pools, compiled, settled) for i in blocks]

    def pools_of(self, bootstrap: Resample) -> Pools:
        """Return the records of each kind, with their starting weights."""
        return self._start(bootstrap)[1]

    def unfitted(self, block: Block, compiled: bool) -> Fit:
        """Return a `Fit` that holds only the starting weights."""
        arrays, (start, pools) = block_arrays(block), self._start(None)
        targets, start = self.design.targets[arrays.cells], start.at(arrays.kinds, arrays.zones)
        zeros, never = np.zeros(len(targets)), np.zeros(len(targets), bool)
        solved = BlockFit(start, zeros, targets, never, never, zeros, None)
        return Fit(arrays, solved, pools, compiled)

    def factors(self, block: Block, fit: Fit) -> tuple[Weights, bool]:
        """Return the padded weights, and whether the solver reached the exact or nearest fit.

        The weights are in the compact form of `Weights`, with one factor for each level.
        """
        kinds = self._kinds(block.subsample, block.shape, fit.compiled)
        roots = RootZones.of(fit.arrays, kinds, fit.solved.start)
        return roots.weights(fit.solved.multipliers), fit.settled

    def weigh(self, block: Block, fit: Fit) -> tuple[np.ndarray, bool]:
        """Do as `factors` does, but return the weights as an unpadded (zones, kinds) array."""
        weights, settled = self.factors(block, fit)
        zones, coarser = np.arange(len(block.zones)), coarser_of(block.subsample, block.shape)
        dense = weights.of_zones(zones, fit.arrays.parents, coarser)
        return dense[:, : len(block.subsample.kinds)], settled

    def draws(
        self, block: Block, fit: Fit, seed: int, members: Sequence[int]
    ) -> Iterator[BlockDraw]:
        """Round a block's weights, and yield the whole records of each of these members."""
        (weights, settled), caps = self.factors(block, fit), self._quotas(fit)
        for seeds, counts, earlier in self._rounded(block, fit, weights, caps, seed, members):
            kept, new = np.zeros((3, 0), int), counts.counts
            if earlier is not None:
                kept, new = _kept(earlier, fit.arrays, new)
            entries = np.hstack([kept, self._share(block, fit, new, seeds)])
            if caps is not None:
                entries = self._within_caps(caps, entries, kept.shape[1], seeds)
            if caps is not None or earlier is not None:
                entries = _merge_repeats(entries, len(self.design.kind))
            zone, record, copies = entries
            yield self._result(block, settled, counts[1:], zone, record, copies.astype(np.int32))

    def compile_rounding(self, block: Block, member: int) -> None:
        """Compile the rounding of a block, which a spare thread can do while the fit compiles."""
        if self.compiles(member):
            fit = self.unfitted(block, True)
            nothing = tree_map(np.zeros_like, self.factors(block, fit)[0])
            next(self._rounded(block, fit, nothing, self._quotas(fit), 0, [member]))

    def unrounded(self, block: Block, fit: Fit) -> BlockDraw:
        """Return each record's fractional weight in each zone, wherever it is above zero."""
        weights, settled = self.weigh(block, fit)
        zone, kind = np.nonzero(weights > _NO_WEIGHT * weights.sum(axis=1, keepdims=True))
        which, slot = fit.pools.members(block.subsample.kinds[kind])
        copies = weights[zone, kind][which] * fit.pools.shares[slot]
        totals = [weights @ self.design.incidence[block.subsample.kinds]] * 2
        return self._result(block, settled, totals, zone[which], fit.pools.records[slot], copies)

    def _starting(self, bootstrap: Resample) -> tuple[Start, Pools]:
        """Return the `Start` and the `Pools` for the sample, a replicate or a bootstrap member."""
        design, weights = self.design, self.design.weights
        if bootstrap and design.replicates is not None:
            weights = design.replicates[bootstrap[1]]
        elif bootstrap:
            # The Bayesian bootstrap (Rubin 1981): the same exponential factors in every zone.
            # No member has the index 2**32 - 1, so these random numbers are not used for rounding.
            key = fold_in(fold_in(as_keys(bootstrap[0]), 2**32 - 1), bootstrap[1])
            weights = weights * -np.log(uniform(key, weights.shape, weights))
        with np.errstate(all="ignore"):
            start = design.scaling.start(design.targets, weights)
        return start, Pools(design.kind, weights, design.kinds)

    def _quotas(self, fit: Fit) -> np.ndarray | None:
        """Return how often each record may be used in a block, or `None` if there are no caps."""
        if (design := self.design).max_expansion is None:
            return None
        caps = np.zeros(len(design.kind))
        caps[fit.pools.records] = design.whole_caps[fit.pools.records]
        shares = fit.solved.cap_shares
        return np.asarray(quotas.record_quotas(design.scaling, caps, fit.arrays.kinds, shares))

    def _rounded(
        self,
        block: Block,
        fit: Fit,
        weights: Weights,
        caps: np.ndarray | None,
        seed: int,
        members: Sequence[int],
    ) -> Iterator[tuple[np.ndarray, Counts, EarlierHouseholds | None]]:
        """Yield each member's seeds for picking records, its counts and its earlier households."""
        quota = None if caps is None else self.design.scaling.by_kind(caps)[fit.arrays.kinds]
        zones, kinds = block.shape.zones[0], block.shape.classes[-1]
        for compiled, same in itertools.groupby(members, self.compiles):
            alike = np.array(list(same))
            size = 1 if compiled else np.clip(_CELLS_AT_ONCE // zones // kinds, 1, _MEMBERS_AT_ONCE)
            for some in np.split(alike, range(size, len(alike), size)):
                seeds = zone_seeds(fold_in(as_keys(seed), some), fit.arrays.zone_ids)
                earlier = [
                    self._earlier(block, fit, member, member_seeds)
                    for member, member_seeds in zip(some, seeds, strict=True)
                ]
                before = [each.counts(fit.arrays) for each in earlier if each is not None]
                given = fit.arrays, coarser_of(block.subsample, block.shape), fit.solved, weights
                task = task_of(*given, quota, seeds, np.stack(before) if before else None)
                counts = self._round(block, task, compiled)
                for number, member_seeds in enumerate(seeds):
                    rows = slice(number * zones, number * zones + len(block.zones))
                    of_member = Counts(*(table[rows] for table in counts))
                    of_member = of_member._replace(
                        counts=of_member.counts[:, : len(block.subsample.kinds)]
                    )
                    yield member_seeds[:, 2:], of_member, earlier[number]

    def _earlier(
        self, block: Block, fit: Fit, member: int, seeds: np.ndarray
    ) -> EarlierHouseholds | None:
        """Return a member's earlier households in the zones of a block."""
        if self.earlier is None:
            return None
        zone, record = self.earlier(member)
        first, after = (np.searchsorted(zone, block.zones, side) for side in ("left", "right"))
        which, offset = enumerate_runs(after - first)
        rows, usable = first[which] + offset, np.zeros(len(self.design.kind))
        usable[fit.pools.records] = 1
        uniforms = uniforms_at(seeds[which, :2], -1 - offset)
        return EarlierHouseholds.of(self.design.scaling, usable, zone[rows], record[rows], uniforms)

    def _round(self, block: Block, task: RoundingTask, compiled: bool) -> Counts:
        """Round a task by swaps and, if asked for, polish it by integer programs."""
        counts = round_block(task, self._classes(block.subsample, block.shape, compiled))
        if self.polished:
            counts = polish(task, block, counts)
        return counts

    def _share(self, block: Block, fit: Fit, counts: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Divide the counts among records. Returns (3, entries): a zone, a record, its copies."""
        zone, kind = np.divmod(np.flatnonzero(counts != 0), counts.shape[1])
        uniforms = uniforms_at(seeds[zone], kind)
        whole = counts[zone, kind].astype(np.int64)
        which, record, copies = fit.pools.share(block.subsample.kinds[kind], whole, uniforms)
        return np.stack([zone[which], record, copies])

    def _within_caps(
        self, caps: np.ndarray, entries: np.ndarray, kept: int, seeds: np.ndarray
    ) -> np.ndarray:
        """Apply `trim_records` where a cap is exceeded. The first `kept` entries move last."""
        design, (_, record, copies) = self.design, entries
        over = design.kind[np.bincount(record, copies, len(caps)) > caps]
        if not (affected := np.isin(design.kind[record], over)).any():
            return entries
        zone, record = np.repeat(entries[:2, affected], copies[affected], axis=1)
        uniforms = uniforms_at(seeds[zone], -1 - np.arange(len(zone)))
        uniforms[: np.count_nonzero(affected[:kept])] -= 1
        record = quotas.trim_records(design.scaling, design.by_kind_order, caps, record, uniforms)
        return np.hstack([entries[:, ~affected], [zone, record, np.ones_like(zone)]])

    def _result(
        self,
        block: Block,
        settled: bool,
        totals: Sequence[np.ndarray],
        zone: np.ndarray,
        record: np.ndarray,
        copies: np.ndarray,
        levels: np.ndarray | None = None,
    ) -> BlockDraw:
        """Build a `BlockDraw` sorted by zone and record, with zones numbered as in the design.

        `totals` holds its `achieved` and its `fitted`.
        """
        zone = block.zones[zone]
        order = np.argsort(zone * len(self.design.kind) + record, kind="stable")
        achieved, fitted = map(np.array, totals)
        return BlockDraw(
            zone[order].astype(np.int32),
            record[order].astype(np.int32),
            copies[order],
            achieved,
            fitted,
            np.asarray(settled),
            None if levels is None else levels[order],
        )


def _kept(
    earlier: EarlierHouseholds, block: BlockArrays, counts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return an entry for each household that stays, and the counts that are left for new ones."""
    (zones, kinds), before = counts.shape, earlier.counts(block)
    padding = (0, len(block.zones) - zones), (0, len(block.kinds) - kinds)
    kept = earlier.kept(block, np.pad(counts, padding))
    zone = block.locate(earlier.zone[kept], earlier.kind[kept])[1] // len(block.kinds)
    entries = np.stack([zone, earlier.record[kept], np.ones_like(zone)])
    return entries, np.maximum(counts - before[:zones, :kinds], 0)


def _merge_repeats(entries: np.ndarray, records: int) -> np.ndarray:
    """Merge the entries that have the same zone and record, adding up their copies."""
    cells, which = np.unique(entries[0] * records + entries[1], return_inverse=True)
    return np.stack([*np.divmod(cells, records), np.bincount(which, entries[2]).astype(int)])


def _kinds(subsample: Subsample, shape: BlockShape, compiled: bool) -> Kinds:
    return _placed(kinds_of(subsample, shape), compiled)  # type: ignore[no-any-return]


def _classes(subsample: Subsample, shape: BlockShape, compiled: bool) -> tuple[LevelClasses, ...]:
    return _placed(classes_of(subsample, shape), compiled)  # type: ignore[no-any-return]


def _placed(arrays: Any, compiled: bool) -> Any:
    """Move the arrays to JAX if `compiled`, since any JAX argument makes a kernel compile."""
    return jax.device_put(for_jax(arrays)) if compiled else arrays
