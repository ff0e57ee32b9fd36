"""Synthesis with no sample: the records are the cells of the full table."""

import contextlib
import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.random import as_keys
from jaxsynth._backend.results import unreported
from jaxsynth.fitting.tables.ipf import ipf
from jaxsynth.fitting.tables.margins import Axes, Shape
from jaxsynth.integers.apportion import apportion
from jaxsynth.integers.qiws import qiws
from jaxsynth.integers.round_table import round_cells
from jaxsynth.synthesis.blocks import Block
from jaxsynth.synthesis.design import Design
from jaxsynth.synthesis.fit import Each
from jaxsynth.synthesis.kernels import padded
from jaxsynth.synthesis.reweighting import Fit, Reweighting
from jaxsynth.synthesis.rounding import Rounder

_SWAPS = 100_000


class FromMargins(Reweighting):
    """QIWS for margins that share no attribute; `ipf` and `round_table` for those that do.

    Margins that no table can have are left to the general way, which finds the nearest fit.
    """

    def __init__(
        self, design: Design, backend: str, shape: Shape, axes: Axes, controls: list[np.ndarray]
    ) -> None:
        """`controls` holds, for each margin, the design's column of each of its entries."""
        super().__init__(design, backend)
        self.shape, self.axes, self.controls = shape, axes, controls
        self.disjoint = sum(map(len, axes)) == len(shape)

    def fit(
        self, group: Sequence[int], each: Each, bootstrap: tuple[int, int] | None = None
    ) -> list[Fit]:
        """Tables are quick to fit, so that is left until they are needed."""
        targets = ([self.blocks[number].levels[0].targets] for number in group)
        return [Fit(*self._start(None), self._kernels(0), own) for own in targets]

    def weigh(self, block: Block, fit: Fit) -> tuple[np.ndarray, bool]:
        with unreported(), contextlib.suppress(InputError):
            found = ipf(fit.run.place(np.ones(self.shape)), self._margins(block), axes=self.axes)
            if np.all(found.converged):
                return self._by_kind(np.asarray(found.table)[: len(block.zones)]), True
        return super().weigh(block, super().fit([self.blocks.index(block)], map)[0])

    def rehearse(self, block: Block, members: Sequence[int]) -> None:
        """Tables are rounded without the kernels of swaps."""

    def _round(self, rounder: Rounder, seeds: np.ndarray) -> list[np.ndarray]:
        counts = np.stack([self._tables(rounder, own) for own in seeds])
        achieved = counts @ self.design.incidence
        fitted = np.broadcast_to(rounder.weights @ self.design.incidence, achieved.shape)
        return [counts, achieved, fitted]

    def _tables(self, rounder: Rounder, seeds: np.ndarray) -> np.ndarray:
        block, run = rounder.block, rounder.run
        keys = as_keys(padded(seeds, block.room.trees).astype(np.uint32), run.xp)
        if self.disjoint:
            # Each margin is one axis to QIWS, however many attributes it crosses.
            margins = [run.place(x.reshape(len(x), -1)) for x in self._margins(block)]
            drawn = qiws(margins, key=keys, method="ranks")
            order = list(itertools.chain(*self.axes))
            counts = np.asarray(drawn.counts).reshape(-1, *(self.shape[axis] for axis in order))
            counts = counts.transpose(0, *(1 + np.argsort(order)))
        else:
            table = padded(rounder.weights[:, self.design.kind], block.room.trees).reshape(
                -1, *self.shape
            )
            counts = np.asarray(
                round_cells(keys, run.place(table), _SWAPS, shape=self.shape, axes=self.axes).counts
            )
        return self._by_kind(counts[: len(seeds)])

    def _margins(self, block: Block) -> list[np.ndarray]:
        """Each margin, (zones, *levels), in whole numbers that add up to the zone's total."""
        targets = padded(block.levels[0].targets, block.room.trees)
        margins = []
        for columns in self.controls:
            shares = targets[:, columns.ravel()]
            counts = apportion(shares + ~shares.any(axis=1, keepdims=True), targets[:, 0]).counts
            margins.append(counts.reshape(-1, *columns.shape))
        return margins

    def _by_kind(self, tables: np.ndarray) -> np.ndarray:
        return tables.reshape(len(tables), math.prod(self.shape))[:, np.argsort(self.design.kind)]
