"""Synthesis that reweights for unordered attributes, and moves records along ordered ones.

The moves are made by CBJF, copula-based joint fitting (see `cbjf_resample`). Here an attribute's
*levels* are its ordered values, such as bands of income.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsynth.fitting.cbjf.resample import cbjf_resample
from jaxsynth.fitting.zones.nested import Weights
from jaxsynth.synthesis.layout.blocks import Block, Subsample
from jaxsynth.synthesis.layout.design import BlockDraw, Design
from jaxsynth.synthesis.layout.padding import block_arrays, padded
from jaxsynth.synthesis.streamed.reweighting import Fit, Reweighting
from jaxsynth.synthesis.streamed.sharing import Pools, uniforms_at


class _OrdinalMoves(NamedTuple):
    """The moves of CBJF. Each row is a part of one kind's weight in one zone, at new levels."""

    zone: np.ndarray
    kind: np.ndarray
    levels: np.ndarray
    weights: np.ndarray
    destination: np.ndarray
    """The kind that each move leads to, as a row of `incidence`."""
    incidence: np.ndarray
    """The kinds that exist after the moves."""

    def by_destination(self, zones: int) -> np.ndarray:
        """Return (zones, kinds after the moves): the weight that arrives at each."""
        cells = self.zone * len(self.incidence) + self.destination
        return np.bincount(cells, self.weights, zones * len(self.incidence)).reshape(zones, -1)


class OrdinalReweighting(Reweighting):
    """Fits entropy weights, applies CBJF, and rounds to all the controls (Jeong et al. 2016)."""

    def __init__(
        self, design: Design, backend: str, polished: bool, ordinal: list[np.ndarray]
    ) -> None:
        """`ordinal` holds, for each attribute, the design's columns of its levels in order."""
        unordered = design.importance.copy()
        unordered[np.concatenate(ordinal)] = 0
        super().__init__(replace(design, importance=unordered), backend, polished)
        self._importance, self._ordinal = design.importance, ordinal
        self._levels = np.column_stack([design.incidence[:, c].argmax(axis=1) for c in ordinal])
        self._unordered = design.incidence.copy()
        self._unordered[:, np.concatenate(ordinal)] = 0
        self._alike = np.unique(self._unordered, axis=0, return_inverse=True)[1]

    def draws(
        self, block: Block, fit: Fit, seed: int, members: Sequence[int]
    ) -> Iterator[BlockDraw]:
        """Move the fitted weights by CBJF, round them, and yield each member's records."""
        weights, settled = self.weigh(block, fit)
        moves = self._moves(block, weights)
        weights, kinds = moves.by_destination(len(block.zones)), len(moves.incidence)
        # The moved kinds are rounded as a design of their own, in which all the controls count.
        after = replace(
            self.design,
            incidence=moves.incidence,
            importance=self._importance,
            kind=np.arange(kinds),
            weights=weights.sum(axis=0),
            kind_area=np.zeros(kinds, int),
        )
        shape = replace(block.shape, classes=(kinds,) * len(block.shape.classes))
        moved = replace(
            block, subsample=Subsample(after, np.arange(kinds), unsorted=True), shape=shape
        )
        pools = Pools(moves.zone * kinds + moves.destination, moves.weights, weights.size)
        factors = Weights(padded(weights, shape.zones[0]), (), None)
        of_moved = replace(fit, arrays=block_arrays(moved))
        rounded = self._rounded(moved, of_moved, factors, None, seed, members)
        for seeds, (counts, *totals), _ in rounded:
            # Share each count among the moves that lead to it, and each move's among its records.
            cells = np.flatnonzero(counts)
            zone, destination = np.divmod(cells, kinds)
            uniforms = uniforms_at(seeds[zone], -1 - destination)
            _, move, copies = pools.share(cells, counts.ravel()[cells].astype(int), uniforms)
            zone = moves.zone[move]
            which, record, copies = fit.pools.share(
                moves.kind[move], copies, uniforms_at(seeds[zone], move)
            )
            entries = zone[which], record, copies.astype(np.int32), moves.levels[move[which]]
            yield self._result(block, settled, totals, *entries)

    def compile_rounding(self, block: Block, member: int) -> None:
        """Compile nothing ahead, since the rounding's shapes are not known before the moves."""

    def unrounded(self, block: Block, fit: Fit) -> BlockDraw:
        """Return each record's fractional weight in each zone, at the levels that it moved to."""
        weights, settled = self.weigh(block, fit)
        moves = self._moves(block, weights)
        move, slot = fit.pools.members(moves.kind)
        totals = [moves.by_destination(len(block.zones)) @ moves.incidence] * 2
        copies = moves.weights[move] * fit.pools.shares[slot]
        entries = moves.zone[move], fit.pools.records[slot], copies, moves.levels[move]
        return self._result(block, settled, totals, *entries)

    def _moves(self, block: Block, fitted: np.ndarray) -> _OrdinalMoves:
        """Run CBJF in each zone, to move the fitted weights to the ordered attributes' targets."""
        kinds = block.subsample.kinds
        parts = [(np.zeros(0, int), np.zeros(0, int), self._levels[:0], np.zeros(0))]
        for zone in np.flatnonzero(fitted.any(axis=1)):
            wanted = [block.levels[0].targets[zone, columns] for columns in self._ordinal]
            total = fitted[zone].sum()
            margins = [x * (total / x.sum()) if x.any() else None for x in wanted]
            moved = cbjf_resample(self._levels[kinds], margins, weights=fitted[zone])
            kept = moved.weights > 1e-9
            zones, of_kind = np.full(kept.sum(), zone), kinds[moved.record[kept]]
            parts.append((zones, of_kind, moved.codes[kept], moved.weights[kept]))
        zones, kind, levels, weights = map(np.concatenate, zip(*parts, strict=True))
        traits = np.column_stack([self._alike[kind], levels])
        _, first, destination = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        # Unused kinds fill up to a power of two, so that few programs are compiled.
        incidence = self.design.incidence[np.zeros(1 << len(first).bit_length(), int)]
        incidence[: len(first)] = self._unordered[kind[first]]
        for axis, columns in enumerate(self._ordinal):
            incidence[np.arange(len(first)), columns[levels[first, axis]]] = 1
        return _OrdinalMoves(zones, kind, levels, weights, destination, incidence)
