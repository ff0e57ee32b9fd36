"""A row of the contract test: how to call one array function on problems made to order.

`make gpu-check` uses this too, so it needs no pytest.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import to_numpy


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


def all_rows(leave_out=()):
    """The rows in the `contract_rows.py` of each package's tests."""
    packages = sorted(x.parent.name for x in Path(__file__).parent.glob("*/contract_rows.py"))
    names = (f"tests.{name}.contract_rows" for name in packages if name not in leave_out)
    return [row for name in names for row in importlib.import_module(name).ROWS]


def problem(row, seed=0, size=None):
    return [np.asarray(x) for x in row.make(np.random.default_rng(seed), size or row.size)]


def stacked(row, seeds, size=None):
    """A batch of problems, and the separate problems that it holds."""
    made = [problem(row, seed, size) for seed in seeds]
    separate = [[p[i] if i in row.batched else x for i, x in enumerate(made[0])] for p in made]
    columns = enumerate(zip(*separate, strict=True))
    return [np.stack(xs) if i in row.batched else xs[0] for i, xs in columns], separate


def in_axes(row, arguments):
    return [0 if i in row.batched else None for i in range(len(arguments))]


def on_jax(arguments):
    return [jnp.asarray(x) for x in arguments]


def assert_close(actual, expected, tolerance=1e-7):
    actual, expected = to_numpy(actual), to_numpy(expected)
    assert actual.shape == expected.shape
    assert np.isfinite(actual).all()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def assert_same(row, result, reference, tolerance):
    if row.same:
        row.same(jax.tree.map(to_numpy, result), reference)
    else:
        assert_close(row.output(result), row.output(reference), tolerance)


def assert_agrees(row, result, reference, dtype):
    """Of a result in some precision, with NumPy's in float64."""
    if dtype == "float64":
        assert_close(row.output(result), row.output(reference))
    else:
        assert_same(row, result, reference, 1e-3)
