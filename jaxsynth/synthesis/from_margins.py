"""Synthesis with no sample: the records are the cells of the full table."""

import contextlib
import itertools
import math

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.random import as_keys
from jaxsynth._backend.results import unreported
from jaxsynth.fitting.tables.ipf import ipf
from jaxsynth.fitting.tables.margins import Axes, Shape
from jaxsynth.integers.apportion import apportion
from jaxsynth.integers.qiws import qiws
from jaxsynth.integers.round_table import round_cells
from jaxsynth.synthesis.design import Block, Design
from jaxsynth.synthesis.kernels import Kernels, padded
from jaxsynth.synthesis.reweighting import Fit, Reweighting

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

    def _solve(self, block: Block, start: np.ndarray, run: Kernels) -> tuple[np.ndarray, bool]:
        with unreported(), contextlib.suppress(InputError):
            fit = run(ipf, np.ones(self.shape), self._margins(block), axes=self.axes)
            if fit.converged.all():
                return self._by_kind(fit.table[: len(start)]), True
        return super()._solve(block, start, run)

    def _round(self, block: Block, fit: Fit, seeds: np.ndarray, run: Kernels) -> np.ndarray:
        keys = as_keys(padded(seeds, block.room[0]).astype(np.uint32))
        if self.disjoint:
            # Each margin is one axis to QIWS, however many attributes it crosses.
            margins = [run.place(x.reshape(len(x), -1)) for x in self._margins(block)]
            drawn = qiws(margins, key=keys, method="ranks")
            order = list(itertools.chain(*self.axes))
            counts = np.asarray(drawn.counts).reshape(-1, *(self.shape[axis] for axis in order))
            counts = counts.transpose(0, *(1 + np.argsort(order)))
        else:
            table = padded(fit.weights[:, self.design.kind], block.room[0]).reshape(-1, *self.shape)
            counts = run(round_cells, keys, table, _SWAPS, shape=self.shape, axes=self.axes).counts
        return self._by_kind(counts[: len(seeds)])

    def _margins(self, block: Block) -> list[np.ndarray]:
        """Each margin, (zones, *levels), in whole numbers that add up to the zone's total."""
        targets = padded(block.levels[0].targets, block.room[0])
        margins = []
        for columns in self.controls:
            shares = targets[:, columns.ravel()]
            counts = apportion(shares + ~shares.any(axis=1, keepdims=True), targets[:, 0]).counts
            margins.append(counts.reshape(-1, *columns.shape))
        return margins

    def _by_kind(self, tables: np.ndarray) -> np.ndarray:
        return tables.reshape(len(tables), math.prod(self.shape))[:, np.argsort(self.design.kind)]
