"""The input and the result that `ipf`, `qp_fit` and `lp_fit` share."""

import dataclasses
import math
from collections.abc import Sequence

from jaxsynth._backend.arrays import Array, ArrayLike, namespace, resolve
from jaxsynth._backend.batches import flatten_batch
from jaxsynth._backend.calls.checks import batch_shape, require_non_negative
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.results import SolverResult, result
from jaxsynth._backend.errors import InputError
from jaxsynth.fitting.tables.margins import (
    AxesLike,
    MarginMap,
    Shape,
    margin_shape,
    parse_axes,
    table_shape,
)


@result
class TableFit(SolverResult):
    """A table fitted to margins.

    Attributes
    ----------
    table
        (..., *shape), in the units of the margins.
    status, iterations, residual
        One value for each problem of the batch. `residual` is the largest miss of any entry of
        any margin, divided by the total.
    """

    table: Array


@result
class TableProblem:
    """The caller's arrays, with their shapes checked and their batch axes as they were given."""

    seed: Array
    margins: tuple[Array, ...]
    fill: Array | None
    layout: MarginMap = dataclasses.field(metadata={"static": True})
    batch: Shape = dataclasses.field(metadata={"static": True})

    @property
    def count(self) -> int:
        return math.prod(self.batch)

    def flat_seed(self) -> Array:
        """The filled seed as (problems, cells), or as (1, cells) if the problems share it."""
        xp, seed, cells = namespace(self.seed), self.seed, self.layout.cells
        if self.fill is not None:
            seed = xp.where(seed == 0, self.fill, seed)
        if math.prod(seed.shape) == cells:
            return xp.reshape(seed, (1, cells))
        return xp.reshape(flatten_batch(seed, self.batch, len(self.layout.shape)), (-1, cells))

    def flat_margins(self) -> list[Array]:
        """Each margin as (problems, entries)."""
        xp, layout = namespace(self.margins[0]), self.layout
        return [
            xp.reshape(flatten_batch(margin, self.batch, len(kept)), (self.count, size))
            for margin, kept, size in zip(self.margins, layout.axes, layout.sizes, strict=True)
        ]

    def result(self, status: Array, iterations: Array, residual: Array, table: Array) -> TableFit:
        """Build a `TableFit` with the caller's batch axes, from arrays of one row a problem."""
        xp = namespace(table)
        status, iterations, residual = (
            xp.reshape(field, self.batch) for field in (status, iterations, residual)
        )
        table = xp.reshape(table, self.batch + self.layout.shape)
        return TableFit(status, iterations, residual, table)


def seed_rows(seed: Array, rows: Array) -> Array:
    """Select some problems' rows of a flat seed. A shared seed stays a single row."""
    return seed if seed.shape[0] == 1 else namespace(seed).take(seed, rows, axis=0)


def read_problem(
    seed: ArrayLike,
    margins: Sequence[ArrayLike],
    axes: AxesLike | None,
    ndim: int | None,
    fill: ArrayLike | None,
    tol: float | None,
) -> tuple[TableProblem, float]:
    """Convert the arguments of a public function and check their shapes; settle the tolerance."""
    if not isinstance(margins, Sequence) or isinstance(margins, str):
        raise InputError(
            f"margins must be a list of arrays, one for each margin, not {type(margins).__name__}"
        )
    backend = resolve(seed, *margins, fill)
    given, seed = seed, backend.floats(seed, "seed")
    shape = table_shape("seed", seed, ndim)
    layout = MarginMap(shape, parse_axes(axes, len(shape)))
    if len(margins) != len(layout.axes):
        raise InputError(
            f"the table has {len(shape)} axes but margins has length {len(margins)}. Pass axes to "
            "say which axes each margin covers, or ndim if the seed's leading axes are a batch"
            if axes is None
            else f"axes has length {len(layout.axes)} but margins has length {len(margins)}"
        )
    ordered, *margins = follow_labels(
        ("seed", given, range(len(shape))),
        *((f"margins[{k}]", margins[k], kept) for k, kept in enumerate(layout.axes)),
    )
    seed = seed if ordered is given else backend.floats(ordered, "seed")
    arrays = tuple(backend.floats(margin, f"margins[{k}]") for k, margin in enumerate(margins))
    leading = {"seed": seed.shape[: seed.ndim - len(shape)]}
    for k, (margin, kept) in enumerate(zip(arrays, layout.axes, strict=True)):
        wanted, lead = margin_shape(shape, kept), max(margin.ndim - len(kept), 0)
        if tuple(margin.shape[lead:]) != wanted:
            raise InputError(
                f"margins[{k}] covers axes {list(kept)} of a table of shape {shape}, so it must "
                f"have shape (..., {', '.join(map(str, wanted))}), not {tuple(margin.shape)}"
            )
        leading[f"margins[{k}]"] = margin.shape[:lead]
    if fill is not None:
        fill = backend.floats(fill, "fill")
        if fill.ndim:
            raise InputError(f"fill must be a single number, not of shape {tuple(fill.shape)}")
        require_non_negative("fill", fill)
    problem = TableProblem(seed, arrays, fill, layout, batch_shape(**leading))
    return problem, backend.tolerance(tol)
