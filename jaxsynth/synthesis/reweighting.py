"""Synthesis by reweighting: fit the kinds of record, round them, and share them out."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsynth._backend.random import as_keys, fold_in, random_bits, uniform
from jaxsynth.synthesis import quotas
from jaxsynth.synthesis.blocks import Block, Room, Stock, divide, linked
from jaxsynth.synthesis.classes import Classes
from jaxsynth.synthesis.design import Design, Draw
from jaxsynth.synthesis.fit import BlockFit, Each, fit_group
from jaxsynth.synthesis.forms import Start
from jaxsynth.synthesis.kernels import Kernels
from jaxsynth.synthesis.polish import polish
from jaxsynth.synthesis.rounding import Rounder
from jaxsynth.synthesis.sharing import Pools, uniforms_at
from jaxsynth.synthesis.tally import Limits

_CELLS_AT_ONCE, _MEMBERS_AT_ONCE = 2**23, 16
"""Members are rounded together up to so many counts, and so many of them."""
_NO_WEIGHT = 1e-13
"""Below this share of its zone, a weight is a zero that the solver was still approaching."""


@dataclass(frozen=True)
class Fit:
    """The fractional fit of a block. It is small: the weights are rebuilt when they are needed."""

    start: Start
    pools: Pools
    run: Kernels
    targets: Sequence[np.ndarray]
    """For each level, what the block's own zones must add up to."""
    solved: BlockFit | None = None
    cap_shares: np.ndarray | None = None


class Reweighting:
    """Synthesis by entropy weights and swaps. JAX must be in its 64-bit mode."""

    def __init__(self, design: Design, backend: str, polished: bool = False) -> None:
        self.design, self.backend, self.polished = design, backend, polished
        self.blocks = divide(design)
        self.groups = linked(design, self.blocks)
        self.cells = sum(
            len(level.targets) * len(first)
            for block in self.blocks
            for level, first in zip(block.levels, block.stock.examples, strict=True)
        )
        self._start = functools.lru_cache(maxsize=4)(self._starting)
        self._classes = functools.lru_cache(maxsize=4)(_classes)
        self._pilots: dict[tuple[int, Kernels], list[BlockFit]] = {}
        """The fits of the sample as given, which its replicates go on from."""

    def fit(
        self, group: Sequence[int], each: Each, bootstrap: tuple[int, int] | None = None
    ) -> list[Fit]:
        """Fit one of the `groups` of blocks.

        `bootstrap` is the seed and the member, for one that starts from weights of its own.
        """
        design, blocks = self.design, [self.blocks[number] for number in group]
        start, pools = self._start(bootstrap)
        run = self._kernels(bootstrap[1] if bootstrap else 0)
        near: Sequence[BlockFit] = ()
        if bootstrap and design.replicates is not None:
            if (key := (group[0], run)) not in self._pilots:
                self._pilots[key] = fit_group(blocks, self._start(None)[0], run, each)
            near = self._pilots[key]
        solved = fit_group(blocks, start, run, each, near)
        targets = [[level.targets for level in block.levels] for block in blocks]
        shares: list[np.ndarray | None] = [None] * len(blocks)
        if len(blocks) > 1:
            numbers = range(len(blocks))
            by_kind = list(
                each(lambda i: solved[i].weights(blocks[i], start, run).by_kind, numbers)
            )
            fitted = [by_kind[i] @ design.incidence[blocks[i].stock.kinds] for i in numbers]
            targets = quotas.handed_down(blocks, np.array(fitted))
            if design.max_expansion is not None:
                shares = quotas.cap_shares(blocks, by_kind)
        return [Fit(start, pools, run, *own) for own in zip(targets, solved, shares, strict=True)]

    def weigh(self, block: Block, fit: Fit) -> tuple[np.ndarray, bool]:
        """The weights (zones, kinds), and whether they are the exact or the nearest fit."""
        assert fit.solved is not None
        weights, shares, _ = fit.solved.weights(block, fit.start, fit.run)
        stock, kinds = block.stock, len(block.stock.kinds)
        for level, share in enumerate(shares, 1):
            # Where a class is one kind, that kind has all of it.
            if weights.shape[1] < kinds:
                own = level < block.depth
                first = stock.examples[level if own else -1]
                weights = weights[:, stock.classes[level - 1][first]]
                weights *= share[block.levels[level].of_zone] if own else share
        return weights, fit.solved.settled

    def draws(self, block: Block, fit: Fit, seed: int, members: Sequence[int]) -> Iterator[Draw]:
        """The whole records of these members."""
        weights, settled = self.weigh(block, fit)
        quota = self._quotas(block, fit)
        size = _members_at_once(block)
        for run, same in itertools.groupby(members, self._kernels):
            alike = list(same)
            rounder = self._rounder(block, weights, fit, self._limits(block, fit, quota), run)
            for first in range(0, len(alike), size):
                seeds = np.stack([self._seeds(block, seed, m) for m in alike[first : first + size]])
                found = self._round(rounder, seeds[..., :2])
                for own, counts, *totals in zip(seeds, *found, strict=True):
                    entries = self._share(block, fit, counts, own[:, 2:])
                    if quota is not None:
                        entries = quotas.trim_records(self.design, fit.pools, quota, entries)
                    zone, record, copies = entries
                    yield self._result(
                        block, settled, totals, zone, record, copies.astype(np.int32)
                    )

    def rehearse(self, block: Block, members: Sequence[int]) -> None:
        """Compile the rounding of a block, which a spare thread can do while the fit compiles."""
        if not (run := self._kernels(members[0])).compiled:
            return
        part = block.first_zone()
        fit = Fit(*self._start(None), run, [level.targets for level in part.levels])
        weights = fit.start.weights[None, block.stock.kinds]
        limits = self._limits(part, fit, self._quotas(part, fit))
        rounder = self._rounder(part, weights, fit, limits, run)
        rounder.rehearse(min(len(members), _members_at_once(block)))

    def unrounded(self, block: Block, fit: Fit) -> Draw:
        """Each record's weight in each zone, wherever it is above zero."""
        weights, settled = self.weigh(block, fit)
        zone, kind = np.nonzero(weights > _NO_WEIGHT * weights.sum(axis=1, keepdims=True))
        which, slot = fit.pools.members(block.stock.kinds[kind])
        copies = weights[zone, kind][which] * fit.pools.shares[slot]
        totals = [weights @ self.design.incidence[block.stock.kinds]] * 2
        return self._result(block, settled, totals, zone[which], fit.pools.records[slot], copies)

    def _starting(self, bootstrap: tuple[int, int] | None) -> tuple[Start, Pools]:
        design, weights = self.design, self.design.weights
        if bootstrap and design.replicates is not None:
            weights = design.replicates[bootstrap[1]]
        elif bootstrap:
            # The Bayesian bootstrap (Rubin 1981): the same exponential factors in every zone.
            # No member has the last index, so that stream is apart from every zone's.
            key = fold_in(fold_in(as_keys(bootstrap[0]), 2**32 - 1), bootstrap[1])
            weights = weights * -np.log(uniform(key, weights.shape, weights))
        pools = Pools(design.kind, weights, design.kinds)
        return Start(pools.weights, design.scales(pools.weights)), pools

    def _quotas(self, block: Block, fit: Fit) -> np.ndarray | None:
        if self.design.max_expansion is None:
            return None
        return quotas.record_quotas(block, self.design.whole_caps, fit.cap_shares)

    def _limits(self, block: Block, fit: Fit, quota: np.ndarray | None) -> Limits:
        """Bounds are rounded outward to whole numbers."""
        design, kinds = self.design, block.stock.kinds
        by_kind = None if quota is None else design.by_kind(quota)[kinds].astype(np.int64)
        if design.bounds is None and not (design.bounded and design.floors.any()):
            return Limits(quota=by_kind)
        serves = design.zone_area[block.zones, None] == design.kind_area[kinds]
        if design.bounds is None:
            return Limits(np.floor(design.floors[kinds]) * serves, quota=by_kind)
        start = np.outer(fit.start.scales[block.zones], fit.start.weights[kinds]) * serves
        lower, upper = design.bounds
        return Limits(
            np.floor(lower * start) if lower else None,
            np.ceil(upper * start) if upper < np.inf else None,
            by_kind,
        )

    def _rounder(
        self, block: Block, weights: np.ndarray, fit: Fit, limits: Limits, run: Kernels
    ) -> Rounder:
        classes = self._classes(block.stock, block.room if run.compiled else None)
        return Rounder(block, weights, fit.targets, limits, run, classes)

    def _round(self, rounder: Rounder, seeds: np.ndarray) -> list[np.ndarray]:
        """For each member and zone: the counts, their totals, and the totals of the weights."""
        tally = rounder.round(seeds)
        if self.polished:
            polish(tally, rounder.weights, rounder.limits)
        found = tally.counts, tally.achieved, tally.fitted
        return [x.reshape(*seeds.shape[:2], -1) for x in found]

    def _share(self, block: Block, fit: Fit, counts: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """(3, entries): a zone, a record and its copies."""
        zone, kind = np.divmod(np.flatnonzero(counts != 0), counts.shape[1])
        uniforms = uniforms_at(seeds[zone], kind)
        whole = counts[zone, kind].astype(np.int64)
        which, record, copies = fit.pools.share(block.stock.kinds[kind], whole, uniforms)
        return np.stack([zone[which], record, copies])

    def _seeds(self, block: Block, seed: int, member: int) -> np.ndarray:
        """For each zone, two int32 that seed its rounding and two that seed its sharing."""
        ids = self.design.zone_ids[block.zones]
        return np.asarray(random_bits(fold_in(fold_in(as_keys(seed), member), ids), (4,), ids))

    def _result(
        self,
        block: Block,
        settled: bool,
        totals: Sequence[np.ndarray],
        zone: np.ndarray,
        record: np.ndarray,
        copies: np.ndarray,
        levels: np.ndarray | None = None,
    ) -> Draw:
        zone = block.zones[zone]
        order = np.argsort(zone * len(self.design.kind) + record, kind="stable")
        achieved, fitted = totals
        return Draw(
            zone[order].astype(np.int32),
            record[order].astype(np.int32),
            copies[order],
            achieved,
            fitted,
            np.asarray(settled),
            None if levels is None else levels[order],
        )

    def _kernels(self, member: int) -> Kernels:
        return Kernels.choose(self.backend, self.cells, member)


def _members_at_once(block: Block) -> int:
    cells = len(block.zones) * len(block.stock.kinds)
    return int(np.clip(_CELLS_AT_ONCE // cells, 1, _MEMBERS_AT_ONCE))


def _classes(stock: Stock, room: Room | None) -> list[Classes]:
    levels = range(len(stock.design.levels))
    return [Classes(stock, level, room.classes[level] if room else None) for level in levels]
