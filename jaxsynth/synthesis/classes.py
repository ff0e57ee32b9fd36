"""The classes of one level of a stock, in the forms that the kernels of rounding take."""

from functools import cached_property

import numpy as np

from jaxsynth.integers.records import Compass, Matrix
from jaxsynth.synthesis.blocks import Stock
from jaxsynth.synthesis.kernels import padded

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
        self.entries = padded(self.design.incidence[kinds, self.columns], room or len(kinds))
        self._compasses: dict[int, Compass] = {}

    @cached_property
    def by_control(self) -> np.ndarray:
        return self.entries.T.copy()

    @cached_property
    def matrix(self) -> Matrix:
        # The design, and not the block, says which controls are curved: all blocks have one shape.
        curved = np.flatnonzero(self.design.plural[self.columns])
        return Matrix.of(self.entries, self.compass(0).grain, curved)

    def compass(self, bearing: int) -> Compass:
        if bearing not in self._compasses:
            start, units = self.design.start[self.stock.kinds], self.design.units[self.columns]
            weights = np.bincount(self.stock.classes[self.level], start, len(self.entries))
            self._compasses[bearing] = Compass.of(self.entries, units, weights, *BEARINGS[bearing])
        return self._compasses[bearing]
