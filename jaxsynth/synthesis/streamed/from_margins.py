"""Synthesis with no sample: the records are the cells of the full table."""

import contextlib
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.calls.results import unreported
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.randomness.random import as_keys
from jaxsynth.fitting.tables.ipf import ipf
from jaxsynth.fitting.tables.margins import Axes, Shape
from jaxsynth.fitting.zones.nested import Weights
from jaxsynth.integers.apportion import apportion
from jaxsynth.integers.qiws import qiws
from jaxsynth.integers.round_table import round_cells
from jaxsynth.synthesis.counts.task import Counts, RoundingTask
from jaxsynth.synthesis.layout.arrays import Each
from jaxsynth.synthesis.layout.blocks import Block
from jaxsynth.synthesis.layout.design import Design
from jaxsynth.synthesis.layout.padding import padded
from jaxsynth.synthesis.streamed.reweighting import Fit, Resample, Reweighting

_SWAPS = 100_000
"""The `max_iter` of `round_table`."""


class FromMargins(Reweighting):
    """Draws tables by QIWS if the margins share no attribute, else by `ipf` and `round_table`.

    Margins that no table can have are left to `Reweighting`, which finds the nearest fit.
    QIWS is quasirandom integer sampling without replacement: see `qiws`.
    """

    def __init__(
        self, design: Design, backend: str, shape: Shape, axes: Axes, controls: list[np.ndarray]
    ) -> None:
        """`shape` is that of the full table, and `axes` lists the axes of each margin.

        `controls` holds, for each margin, the design's column of each of its entries.
        """
        super().__init__(design, backend)
        self.shape, self.axes, self.controls = shape, axes, controls
        self.disjoint = sum(map(len, axes)) == len(shape)

    def fit(self, numbers: Sequence[int], each: Each, bootstrap: Resample = None) -> list[Fit]:
        """Return placeholders. Tables are quick to fit, so `factors` fits them when needed."""
        return [self.unfitted(self.blocks[number], self.compiles(0)) for number in numbers]

    def factors(self, block: Block, fit: Fit) -> tuple[Weights, bool]:
        """Fit each zone's table by IPF from a flat seed or, if that fails, as any other design."""
        with unreported(), contextlib.suppress(InputError):
            seed = (jnp if fit.compiled else np).asarray(np.ones(self.shape))
            fitted = ipf(seed, self._margins(block), axes=self.axes)
            if np.all(fitted.converged):
                return Weights(self._by_kind(np.asarray(fitted.table)), (), None), True
        return super().factors(block, super().fit([self.blocks.index(block)], map)[0])

    def compile_rounding(self, block: Block, member: int) -> None:
        """Compile nothing ahead, since tables are rounded without the swap kernels."""

    def _round(self, block: Block, task: RoundingTask, compiled: bool) -> Counts:
        """Draw each member's tables, in place of the rounding by levels."""
        weights = task.weights.finest[:, : self.design.kinds]
        members = task.seeds.reshape(task.members, -1, 2)
        counts = np.concatenate(
            [self._tables(block, weights, seeds, compiled) for seeds in members]
        )
        fitted = np.tile(weights @ self.design.incidence, (task.members, 1))
        return Counts(counts, counts @ self.design.incidence, fitted)

    def _tables(
        self, block: Block, weights: np.ndarray, seeds: np.ndarray, compiled: bool
    ) -> np.ndarray:
        """Draw one member's whole table in each zone, as (zones, kinds) counts."""
        xp = jnp if compiled else np
        keys = as_keys(seeds.astype(np.uint32), xp)
        if self.disjoint:
            # Each margin is one axis to QIWS, however many attributes it crosses.
            margins = [xp.asarray(x.reshape(len(x), -1)) for x in self._margins(block)]
            drawn = qiws(margins, key=keys, method="ranks")
            order = list(itertools.chain(*self.axes))
            counts = np.asarray(drawn.counts).reshape(-1, *(self.shape[axis] for axis in order))
            counts = counts.transpose(0, *(1 + np.argsort(order)))
        else:
            table = xp.asarray(weights[:, self.design.kind].reshape(-1, *self.shape))
            counts = round_cells(keys, table, _SWAPS, shape=self.shape, axes=self.axes).counts
        return self._by_kind(np.asarray(counts))

    def _margins(self, block: Block) -> list[np.ndarray]:
        """Return each margin as (zones, *levels) whole numbers that add up to the zone's total."""
        targets = padded(block.levels[0].targets, block.shape.zones[0])
        margins = []
        for columns in self.controls:
            shares = targets[:, columns.ravel()]
            counts = apportion(shares + ~shares.any(axis=1, keepdims=True), targets[:, 0]).counts
            margins.append(counts.reshape(-1, *columns.shape))
        return margins

    def _by_kind(self, tables: np.ndarray) -> np.ndarray:
        """Flatten each zone's table, with its cells in the order of the design's kinds."""
        return tables.reshape(len(tables), math.prod(self.shape))[:, np.argsort(self.design.kind)]
