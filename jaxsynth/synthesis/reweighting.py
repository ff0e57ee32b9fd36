"""Synthesis by reweighting: fit the kinds of record, round them, and share them out."""

from dataclasses import dataclass

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.random import (
    as_keys,
    bits_to_uniform,
    expand_bits,
    fold_in,
    random_bits,
    uniform,
)
from jaxsynth.fitting.weights.incidence import typical_entries
from jaxsynth.synthesis.block_fit import fit_block
from jaxsynth.synthesis.block_rounding import BlockRounding
from jaxsynth.synthesis.design import Block, Design, Draw
from jaxsynth.synthesis.halves import Halves
from jaxsynth.synthesis.kernels import Kernels
from jaxsynth.synthesis.sharing import Pools


@dataclass(frozen=True)
class Fit:
    """The fractional fit of a block."""

    weights: np.ndarray
    """(zones, kinds)."""
    settled: bool
    """Whether the solver reached the exact or the nearest fit, rather than running out of steps."""
    start: np.ndarray
    pools: Pools


class Reweighting:
    """Synthesis by entropy weights and swaps. JAX must be in its 64-bit mode."""

    def __init__(self, design: Design, backend: str) -> None:
        self.design = design
        self.backend = backend
        self.blocks = design.blocks()
        self.kinds = len(design.incidence)
        self._halves = Halves.of(design)
        self._pools = self._pooled(design.weights)

    def fit(self, block: Block, bootstrap: tuple[int, int] | None = None) -> Fit:
        """Weights for each kind in each zone. `bootstrap` is the seed and the member of one."""
        design, pools = self.design, self._pools
        if bootstrap:
            # The Bayesian bootstrap (Rubin 1981): the same exponential factors in every zone.
            # No member has the last index, so that stream is apart from every zone's.
            key = fold_in(fold_in(as_keys(bootstrap[0]), 2**32 - 1), bootstrap[1])
            factors = -np.log(uniform(key, design.weights.shape, design.weights))
            pools = self._pooled(design.weights * factors)
        by_area, areas = pools.weights.reshape(-1, self.kinds), design.zone_area[block.zones]
        start = by_area[areas]
        if design.sized:
            start *= divide_or_zero(block.levels[0].targets[:, 0], by_area.sum(axis=1)[areas])[
                :, None
            ]
        else:
            # With no number of records to scale to, scale to what the controls call for in all.
            own = design.incidence[:, design.columns(0)]
            units = typical_entries(own)
            targets = block.levels[0].targets / units
            telling = (
                ~np.isnan(targets)
                & (own >= 0).all(axis=0)
                & (design.importance[design.columns(0)] > 0)
            )
            have, want = (
                np.where(telling, x, 0).sum(axis=1) for x in (start @ own / units, targets)
            )
            start *= np.where(have > 0, divide_or_zero(want, have), 1)[:, None]
        weights, settled = self._solve(
            block, start, self._kernels(bootstrap[1] if bootstrap else 0)
        )
        return Fit(weights, settled, start, pools)

    def draw(self, block: Block, fit: Fit, seed: int, member: int) -> Draw:
        """One member's whole records."""
        seeds = self._seeds(block, seed, member)
        counts = self._round(block, fit, seeds[:, :2], self._kernels(member))
        zone, kind = np.divmod(np.flatnonzero(counts != 0), self.kinds)
        uniforms = bits_to_uniform(expand_bits(seeds[zone, 2:], kind), fit.weights)
        whole = counts[zone, kind].astype(np.int64)
        which, record, copies = fit.pools.share(self._pool(block, zone, kind), whole, uniforms)
        totals = counts @ self.design.incidence, fit.weights @ self.design.incidence
        return self._result(block, fit, totals, zone[which], record, copies.astype(np.int32))

    def unrounded(self, block: Block, fit: Fit) -> Draw:
        """Each record's weight in each zone, wherever it is above zero."""
        zone, kind = np.nonzero(fit.weights)
        which, slot = fit.pools.members(self._pool(block, zone, kind))
        weights = fit.weights[zone, kind][which] * fit.pools.shares[slot]
        totals = fit.weights @ self.design.incidence
        return self._result(
            block, fit, (totals, totals), zone[which], fit.pools.records[slot], weights
        )

    def _pooled(self, weights: np.ndarray) -> Pools:
        """The records of each kind in each area, under these starting weights."""
        design = self.design
        pool = np.where(design.kind >= 0, design.area * self.kinds + design.kind, -1)
        return Pools(pool, weights, (design.zone_area.max() + 1) * self.kinds)

    def _pool(self, block: Block, zone: np.ndarray, kind: np.ndarray) -> np.ndarray:
        return np.asarray(self.design.zone_area[block.zones][zone] * self.kinds + kind)

    def _seeds(self, block: Block, seed: int, member: int) -> np.ndarray:
        """For each zone, two int32 that seed its rounding and two that seed its sharing."""
        ids = self.design.zone_ids[block.zones]
        return np.asarray(random_bits(fold_in(fold_in(as_keys(seed), member), ids), (4,), ids))

    def _result(
        self,
        block: Block,
        fit: Fit,
        totals: tuple[np.ndarray, np.ndarray],
        zone: np.ndarray,
        record: np.ndarray,
        copies: np.ndarray,
        levels: np.ndarray | None = None,
    ) -> Draw:
        order = np.argsort(zone * len(self.design.kind) + record, kind="stable")
        return Draw(
            block.zones[zone[order]].astype(np.int32),
            record[order].astype(np.int32),
            copies[order],
            *totals,
            settled=np.asarray(fit.settled),
            levels=None if levels is None else levels[order],
        )

    def _kernels(self, member: int) -> Kernels:
        return Kernels.choose(self.backend, len(self.design.zone_ids) * self.kinds, member)

    def _solve(self, block: Block, start: np.ndarray, run: Kernels) -> tuple[np.ndarray, bool]:
        return fit_block(self.design, block, start, self._halves, run)

    def _round(self, block: Block, fit: Fit, seeds: np.ndarray, run: Kernels) -> np.ndarray:
        return BlockRounding(self.design, block, fit.start, fit.weights, seeds, run).round(
            self._halves
        )
