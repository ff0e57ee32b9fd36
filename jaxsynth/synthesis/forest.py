"""The trees of one block as a `System`: pack the unfinished ones into batches for the kernels."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsynth.fitting.weights.halved import Halved
from jaxsynth.fitting.weights.multipliers import Goals, Unformed
from jaxsynth.fitting.weights.nested import (
    NEVER,
    Form,
    Nested,
    Weights,
    eliminate,
    totals_of,
    weights_of,
)
from jaxsynth.synthesis.blocks import Block
from jaxsynth.synthesis.forms import Start, halved_form, logarithm, nested_form, room_for_caps
from jaxsynth.synthesis.kernels import Kernels

_PRODUCTS_A_VALUE = 32
"""A batch may hold so many products of a class and a control for each value that a cache does."""
_ONLY = np.zeros(1, int)
"""The zones of the level that holds the shared controls."""


class _Batch(NamedTuple):
    form: Form
    zones: list[np.ndarray]
    """For each level of the block's own, the zones in the batch."""
    cells: list[np.ndarray]
    """Where each level's controls are in the block's vectors. Padding points past their end."""


class Forest:
    """A block's vectors hold its own controls, level by level, then the shared ones, then caps.

    As a `System` it leaves the shared controls alone, so that each tree is a problem.
    """

    def __init__(
        self,
        block: Block,
        start: Start,
        run: Kernels,
        capped: np.ndarray | None = None,
        halved: bool = False,
    ) -> None:
        """`capped` are positions in the stock. With `halved` the stock's halves are used."""
        self.block, self.start, self.run = block, start, run
        self.design = design = block.stock.design
        self.capped = np.zeros(0, int) if capped is None else capped
        own = block.levels[: block.depth]
        edges = [0, *itertools.accumulate(level.targets.size for level in own)]
        self.own = edges[-1]
        self.size = self.own + len(design.units[block.shared]) + len(self.capped)
        self._cells = [
            np.arange(*ends).reshape(level.targets.shape)
            for ends, level in zip(itertools.pairwise(edges), own, strict=True)
        ]
        firsts = [np.flatnonzero(np.diff(level.of_zone, prepend=-1)) for level in own]
        self._tree = [own[-1].of_zone[first] for first in firsts]
        self._parents = [
            level.of_zone[first] for level, first in zip(own[1:], firsts, strict=False)
        ]
        self._parents.append(np.zeros_like(self._tree[-1]))
        self._widths = np.column_stack([np.bincount(tree) for tree in self._tree])
        self._log_scales = logarithm(start.scales[block.zones])
        self._is_halved = halved
        self._form: Nested | Halved | None = None
        self._room = self._batch_room(halved)
        self._softness = np.zeros(self.trees)
        self._packed: tuple[bytes, list[_Batch]] = b"", []

    @property
    def trees(self) -> int:
        return len(self._widths)

    def sizes(self) -> np.ndarray:
        """The total starting weight in each finest zone."""
        design, kinds, zones = self.design, self.block.stock.kinds, self.block.zones
        areas = np.bincount(
            design.kind_area[kinds], self.start.weights[kinds], design.zone_area.max() + 1
        )
        return np.asarray(areas[design.zone_area[zones]] * self.start.scales[zones])

    def goals(self) -> Goals:
        """Each tree's own controls. Those of an empty zone are beyond any multiplier."""
        design, sizes, parts = self.design, self.sizes(), []
        for number, (level, tree) in enumerate(zip(self.block.levels, self._tree, strict=False)):
            columns, size = design.columns(number), level.totals(sizes)[:, None]
            importance = np.where(
                np.isnan(level.targets) | (size == 0), 0, design.priority[columns]
            )
            targets = np.nan_to_num(level.targets) / design.units[columns]
            variances = design.variances[number][self.block.positions[number]]
            fields = targets, importance, np.where(size > 0, size, 1), tree[:, None], variances
            parts.append([x.ravel() for x in np.broadcast_arrays(*fields)])
        parts.append([np.full(self.size - self.own, value) for value in (0, 0, 1, 0, 0)])
        targets, importance, size, tree, variances = map(np.concatenate, zip(*parts, strict=True))
        at_most = np.zeros(self.size, bool)
        return Goals(targets, importance, size, at_most, tree, self.trees, variances)

    def unsigned(self) -> np.ndarray:
        """The block's own controls to which no record adds a negative amount."""
        found = np.zeros(self.size, bool)
        for number, cells in enumerate(self._cells):
            found[cells] = self.design.unsigned[self.design.columns(number)]
        return found

    @property
    def bounded(self) -> bool:
        return self.design.bounded

    def release(self) -> None:
        """Drop the arrays of kinds, until they are needed again."""
        self._form, self._packed = None, (b"", [])

    def soften(self, softness: np.ndarray) -> None:
        self._softness, self._packed = np.broadcast_to(softness, self.trees), (b"", [])

    def totals(self, multipliers: np.ndarray, active: np.ndarray) -> np.ndarray:
        multipliers, totals = np.append(multipliers, 0), np.zeros(self.size + 1)
        for batch in self._batches(active):
            found = self.run(totals_of, batch.form, [multipliers[c] for c in batch.cells])
            _add(totals, batch, found)
        return totals[:-1]

    def solve(
        self, multipliers: np.ndarray, equations: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        if self.design.wide:
            return self.hessian(multipliers, active).solve(equations)
        steps = self.eliminate(multipliers, equations, active)[0][:, -1]
        return np.concatenate([steps, np.zeros(self.size - self.own)])

    def eliminate(
        self, multipliers: np.ndarray, equations: np.ndarray, active: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `nested.eliminate`, for the block: (own, shared + 1) and (shared, shared + 1)."""
        vectors = np.append(multipliers, 0), np.column_stack([equations, [np.inf, 0, 0]])
        shared = self.size - self.own
        kept = np.append(np.arange(shared), -1)
        steps, complement = np.zeros((self.own, shared + 1)), np.zeros((shared, shared + 1))
        for batch in self._batches(active):
            given = ([vector[..., cells] for cells in batch.cells] for vector in vectors)
            found, handed = self.run(eliminate, batch.form, *given)
            complement += handed[:shared, kept]
            for cells, zones, values in zip(batch.cells, batch.zones, found, strict=False):
                steps[cells[: len(zones)]] = values[: len(zones)][..., kept]
        return steps, complement

    def hessian(self, multipliers: np.ndarray, active: np.ndarray) -> Unformed:
        """That of a wide design."""
        multipliers, diagonal, parts = np.append(multipliers, 0), np.zeros(self.size + 1), []
        for batch in self._batches(active):
            given = [multipliers[cells] for cells in batch.cells]
            slopes, found = self.run(Nested.curvature, batch.form, given)
            parts.append((batch, self.run.place(slopes)))
            _add(diagonal, batch, found)

        def times(vector: np.ndarray) -> np.ndarray:
            vector, product = np.append(vector, 0), np.zeros(self.size + 1)
            for batch, slopes in parts:
                given = [vector[cells] for cells in batch.cells]
                _add(product, batch, self.run(Nested.times, batch.form, slopes, given))
            return product[:-1]

        return Unformed(times, diagonal[:-1])

    def weights(self, multipliers: np.ndarray) -> Weights:
        """The weights of the whole block."""
        multipliers, stock = np.append(multipliers, 0), self.block.stock
        counts = [*map(len, stock.examples[: self.block.depth]), len(stock.kinds)]
        levels: list[list[np.ndarray]] = [[] for _ in counts]
        by_kind = np.zeros(len(stock.kinds))
        for batch in self._batches(np.ones(self.trees, bool)):
            found = self.run(weights_of, batch.form, [multipliers[c] for c in batch.cells])
            by_kind += found.by_kind[: len(by_kind)]
            rows = zip(
                levels, (found.finest, *found.shares), [*batch.zones, _ONLY], counts, strict=True
            )
            for level, values, zones, count in rows:
                level.append(values[: len(zones), :count])
        finest, *shares = map(np.concatenate, levels[:-1])
        return Weights(finest, (*shares, levels[-1][0]), by_kind)

    def _batch_room(self, halved: bool) -> np.ndarray:
        """For each level, how many zones a batch holds."""
        room, halves = self.block.room, self.block.stock.halves
        classes = room.classes[: self.block.depth]
        if halved and halves:
            classes = (sum(map(len, halves.entries)),)
        width = np.dot(classes, room.mean_zones) * len(self.design.units) / _PRODUCTS_A_VALUE
        if self.design.thin and not halved:
            squares = 0 if self.design.wide else len(self.design.distinct.firsts) ** 2
            width = room.mean_zones[0] * (classes[0] + squares) / _PRODUCTS_A_VALUE
        trees = self.run.batch_size(room.trees, math.ceil(width))
        return np.asarray(np.maximum(room.zones, np.ceil(trees * np.array(room.mean_zones))), int)

    def _batches(self, active: np.ndarray) -> list[_Batch]:
        if active.tobytes() != self._packed[0]:
            self._packed = active.tobytes(), list(map(self._batch, self._packs(active)))
        return self._packed[1]

    def _packs(self, active: np.ndarray) -> Iterator[np.ndarray]:
        trees = np.flatnonzero(active)
        while len(trees):
            used = np.cumsum(self._widths[trees[: self._room[-1]]], axis=0)
            pack, trees = np.split(trees, [np.count_nonzero((used <= self._room).all(axis=1))])
            yield pack

    def _batch(self, trees: np.ndarray) -> _Batch:
        pad, chosen = self.run.pad, np.zeros(self.trees, bool)
        chosen[trees] = True
        zones = [np.flatnonzero(chosen[tree]) for tree in self._tree]
        parents = tuple(
            pad(np.searchsorted(above, parent[own]), count, last - 1)
            for parent, own, above, count, last in zip(
                self._parents,
                zones,
                [*zones[1:], _ONLY],
                self._room,
                [*self._room[1:], 1],
                strict=True,
            )
        )
        if self._form is None:
            given = self.block, self.start
            self._form = self.run.place(
                halved_form(*given)
                if self._is_halved
                else nested_form(*given, self.run, self.capped)
            )
        assert self._form is not None
        form = self._form._replace(
            parents=parents, log_scale=pad(self._log_scales[zones[0]], self._room[0], NEVER)
        )
        if isinstance(form, Nested):
            areas = self.design.zone_area[self.block.zones[zones[0]]]
            softness = self._softness[self._tree[0][zones[0]]]
            form = form._replace(
                zone_area=pad(areas, self._room[0]), softness=pad(softness, self._room[0])
            )
        cells = [
            pad(own[kept], count, self.size)
            for own, kept, count in zip(self._cells, zones, self._room, strict=True)
        ]
        spare = room_for_caps(len(self.capped)) - len(self.capped)
        shared = pad(np.arange(self.own, self.size), self.size - self.own + spare, self.size)
        return _Batch(form, zones, [*cells, shared[None]])


def _add(vector: np.ndarray, batch: _Batch, levels: list[np.ndarray]) -> None:
    for cells, values in zip(batch.cells, levels, strict=True):
        vector[cells] += values
