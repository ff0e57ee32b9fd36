"""A row of the contract test: how to call one array function on problems made to order."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Row:
    function: Callable
    make: Callable
    """`make(rng, size)` gives one problem's NumPy arguments. Those outside `batched` and
    `differentiable` must not depend on `rng`: draw them from `fixed()`."""
    call: Callable | None = None
    """`call(*arguments)`, where that is not simply `function(*arguments)`."""
    variant: str = ""
    batched: tuple[int, ...] = (0,)
    """Arguments that take leading axes. The first is spoilt with NaN if it holds floats."""
    differentiable: tuple[int, ...] = ()
    """Arguments to differentiate in, along the line from one made problem to another."""
    output: Callable = lambda result: result
    """The result's main array."""
    size: int = 5
    large: tuple[int, int] = (3, 16_385)
    """A size and a number of problems, odd and large enough together to expose miscompiles."""
    same: Callable | None = None
    """`same(result, reference)` asserts agreement where rounding errors may flip a whole number:
    in float32 and at the large size. By default the main arrays must be close there too."""
    slope_of: Callable | None = None
    """For a result that is always 1: the function of the arguments whose derivative it has."""

    @property
    def name(self):
        return self.function.__name__ + (f"-{self.variant}" if self.variant else "")

    def __call__(self, *arguments):
        return (self.call or self.function)(*arguments)


def fixed():
    return np.random.default_rng(2718)
