"""Synthesis that reweights for unordered attributes, and moves records along ordered ones."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.random import bits_to_uniform, expand_bits
from jaxsynth.fitting.cbjf.resample import cbjf_resample
from jaxsynth.synthesis.block_rounding import BlockRounding
from jaxsynth.synthesis.design import Block, Design, Draw
from jaxsynth.synthesis.reweighting import Fit, Reweighting
from jaxsynth.synthesis.sharing import Pools


class _Moves(NamedTuple):
    """Part of a kind's weight in a zone, at new levels. Each is a row of these arrays."""

    zone: np.ndarray
    kind: np.ndarray
    levels: np.ndarray
    weights: np.ndarray
    destination: np.ndarray
    """A row of `incidence`."""
    incidence: np.ndarray
    """The kinds that exist after the moves."""

    def by_destination(self, zones: int) -> np.ndarray:
        cells = self.zone * len(self.incidence) + self.destination
        return np.bincount(cells, self.weights, zones * len(self.incidence)).reshape(zones, -1)


@dataclass(frozen=True)
class _MovedFit(Fit):
    moves: _Moves


class Moving(Reweighting):
    """Entropy weights, then CBJF, then rounding to all the controls (Jeong et al. 2016)."""

    def __init__(self, design: Design, backend: str, ordinal: list[np.ndarray]) -> None:
        """`ordinal` holds, for each attribute, the design's columns of its levels in order."""
        unordered = design.importance.copy()
        unordered[np.concatenate(ordinal)] = 0
        super().__init__(replace(design, importance=unordered), backend)
        self._importance, self._ordinal = design.importance, ordinal
        self._levels = np.column_stack([design.incidence[:, c].argmax(axis=1) for c in ordinal])
        self._unordered = design.incidence.copy()
        self._unordered[:, np.concatenate(ordinal)] = 0
        self._alike = np.unique(self._unordered, axis=0, return_inverse=True)[1]

    def fit(self, block: Block, bootstrap: tuple[int, int] | None = None) -> Fit:
        fit = super().fit(block, bootstrap)
        return _MovedFit(**vars(fit), moves=self._moves(block, fit))

    def draw(self, block: Block, fit: Fit, seed: int, member: int) -> Draw:
        assert isinstance(fit, _MovedFit)
        moves, seeds = fit.moves, self._seeds(block, seed, member)
        weights = moves.by_destination(len(block.zones))
        after = replace(self.design, incidence=moves.incidence, importance=self._importance)
        counts = BlockRounding(
            after, block, weights, weights, seeds[:, :2], self._kernels(member)
        ).round(None)

        def uniforms(zone: np.ndarray, index: np.ndarray) -> np.ndarray:
            return np.asarray(bits_to_uniform(expand_bits(seeds[zone, 2:], index), weights))

        # Share each count among the moves that lead to it, and each move's among its records.
        cells = np.flatnonzero(counts)
        zone, destination = np.divmod(cells, counts.shape[1])
        pools = Pools(moves.zone * counts.shape[1] + moves.destination, moves.weights, counts.size)
        _, move, copies = pools.share(
            cells, counts.ravel()[cells].astype(int), uniforms(zone, -1 - destination)
        )
        zone = moves.zone[move]
        which, record, copies = fit.pools.share(
            self._pool(block, zone, moves.kind[move]), copies, uniforms(zone, move)
        )
        totals = counts @ moves.incidence, weights @ moves.incidence
        return self._result(
            block,
            fit,
            totals,
            zone[which],
            record,
            copies.astype(np.int32),
            moves.levels[move[which]],
        )

    def unrounded(self, block: Block, fit: Fit) -> Draw:
        assert isinstance(fit, _MovedFit)
        moves = fit.moves
        move, slot = fit.pools.members(self._pool(block, moves.zone, moves.kind))
        totals = moves.by_destination(len(block.zones)) @ moves.incidence
        weights = moves.weights[move] * fit.pools.shares[slot]
        return self._result(
            block,
            fit,
            (totals, totals),
            moves.zone[move],
            fit.pools.records[slot],
            weights,
            moves.levels[move],
        )

    def _moves(self, block: Block, fit: Fit) -> _Moves:
        parts = [(np.zeros(0, int), np.zeros(0, int), self._levels[:0], np.zeros(0))]
        for zone in np.flatnonzero(fit.weights.any(axis=1)):
            wanted = [block.levels[0].targets[zone, columns] for columns in self._ordinal]
            total = fit.weights[zone].sum()
            margins = [x * (total / x.sum()) if x.any() else None for x in wanted]
            moved = cbjf_resample(self._levels, margins, weights=fit.weights[zone])
            kept = moved.weights > 1e-9
            parts.append(
                (
                    np.full(kept.sum(), zone),
                    moved.record[kept],
                    moved.codes[kept],
                    moved.weights[kept],
                )
            )
        zones, kind, levels, weights = map(np.concatenate, zip(*parts, strict=True))
        traits = np.column_stack([self._alike[kind], levels])
        _, first, destination = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        # Unused kinds fill up to a power of two, so that few programs are compiled.
        incidence = self.design.incidence[np.zeros(1 << len(first).bit_length(), int)]
        incidence[: len(first)] = self._unordered[kind[first]]
        for axis, columns in enumerate(self._ordinal):
            incidence[np.arange(len(first)), columns[levels[first, axis]]] = 1
        return _Moves(zones, kind, levels, weights, destination, incidence)
