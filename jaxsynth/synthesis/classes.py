"""The classes of one level of a stock, in the forms that the kernels of rounding take."""

from functools import cached_property

import numpy as np

from jaxsynth._backend import sparse
from jaxsynth._backend.sparse import Sparse
from jaxsynth.integers.records import Compass, Matrix, Scattered
from jaxsynth.synthesis.blocks import Stock
from jaxsynth.synthesis.kernels import Kernels, padded

BEARINGS = (1, 1.0), (3, 1.0), (0, 0.5)
"""The trims and the strength of each `Compass`. Turns take them in rotation, since an error that
one cannot mend often yields to another."""


class Classes:
    """Blocks that have the same stock share these."""

    def __init__(self, stock: Stock, level: int, room: int | None) -> None:
        """`room` is the number that they are padded to, if any."""
        self.stock, self.design, self.level = stock, stock.design, level
        self.columns = slice(self.design.columns(level).stop)
        kinds = stock.kinds[stock.examples[level]]
        entries, self._run = self.design.incidence[kinds, self.columns], Kernels(room is not None)
        self.room = room or len(kinds)
        if isinstance(entries, np.ndarray):
            self.entries: sparse.Matrix = padded(entries, self.room)
        else:
            entries.resize(self.room, entries.shape[1])
            self.entries = Sparse.of_scipy(entries)
        self._compasses: dict[int, Compass] = {}

    @cached_property
    def dealt(self) -> sparse.Matrix:
        """The entries as `deal` takes them."""
        if isinstance(self.entries, Sparse):
            return self._run.pad_sparse(self.entries, self.room)
        return self.entries.T.copy()

    @cached_property
    def matrix(self) -> Matrix | Scattered:
        if isinstance(self.entries, Sparse):
            parts = Scattered.of(self.entries, self.compass(0).grain)
            return Scattered(*(self._run.pad_sparse(part, self.room) for part in parts))
        # The design, and not the block, says which controls are curved: all blocks have one shape.
        curved = np.flatnonzero(self.design.plural[self.columns])
        return Matrix.of(self.entries, self.compass(0).grain, curved)

    def compass(self, bearing: int) -> Compass:
        if bearing not in self._compasses:
            start, units = self.design.start[self.stock.kinds], self.design.units[self.columns]
            weights = np.bincount(self.stock.classes[self.level], start, self.room)
            self._compasses[bearing] = Compass.of(self.entries, units, weights, *BEARINGS[bearing])
        return self._compasses[bearing]
