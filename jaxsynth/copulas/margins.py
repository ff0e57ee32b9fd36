"""Each column's own distribution, as a quantile function through its sorted values."""

import dataclasses
import math

from jaxsynth._backend.arrays import Array, ArrayLike, arange, full, namespace
from jaxsynth._backend.calls.checks import batch_shape, require_axes, require_choice, require_values
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit, materialised
from jaxsynth._backend.indexed.indexing import searchsorted, take_rows
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.copulas.draws import on_one_backend
from jaxsynth.copulas.ranks import all_finite


@result
class Margins:
    """The distributions of a model's columns.

    The value of rank r is the quantile at (r - ½) / rows. A value that occurs more than once is a
    point mass and keeps its exact share, and no quantile lies outside the range of the data.

    Attributes
    ----------
    values
        (..., columns, rows), each column sorted.
    interpolation
        What lies between the values: `"step"` (nothing), `"linear"`, or `"cubic"` (the monotone
        spline of Fritsch and Butland).
    """

    values: Array
    interpolation: str = dataclasses.field(metadata={"static": True})

    @with_own_settings
    def quantile(self, probabilities: ArrayLike) -> Array:
        """The columns' values at `probabilities`, both (..., n, columns)."""
        margins, backend = on_one_backend(self, probabilities)
        p = backend.floats(probabilities, "probabilities")
        require_axes("probabilities", p, n=None, columns=self.values.shape[-2])
        batch_shape(margins=self.values.shape[:-2], probabilities=p.shape[:-2])
        require_values("probabilities", p, (p >= 0) & (p <= 1), "it must be from 0 to 1")
        return quantiles(margins, p)


def require_interpolation(interpolation: str) -> None:
    """Refuse an `interpolation` that `Margins` does not have."""
    require_choice("interpolation", interpolation, ("step", "linear", "cubic"))


def margins_of(ordered: Array, interpolation: str) -> Margins:
    """Make margins from sorted columns. A data set with a value that is not finite gets NaN."""
    xp = namespace(ordered)
    return Margins(xp.where(all_finite(ordered), ordered, xp.nan), interpolation)


@jit
def quantiles(margins: Margins, p: Array) -> Array:
    """Compute `Margins.quantile` without checks. Evenly spaced knots make a search unnecessary."""
    xp = namespace(p)
    *batch, columns, n = margins.values.shape
    table = materialised(_pieces(margins))
    count = table[0].shape[-1]
    inside = (p >= 0) & (p <= 1)
    piece = xp.clip(xp.astype(xp.where(inside, p, 0.0) * count, xp.int32), None, count - 1)
    tables = math.prod(batch) * columns
    first = arange(tables, p) * count
    first = xp.astype(first, xp.int32) if tables * count < 2**31 else first
    index = xp.reshape(first, (*batch, 1, columns)) + piece
    # t runs from 0 at one knot to 1 at the next. Knots lie in the middle of their cells.
    t = p * n - xp.astype((piece - 1) >> 1, p.dtype) - 0.5
    value = None  # Horner's rule
    for coefficient in reversed(table):
        term = take_rows(xp.reshape(coefficient, (-1,)), index)
        value = term if value is None else value * t + term
    return xp.where(inside, value, xp.nan)


def probability_range(values: Array, given: Array) -> tuple[Array, Array]:
    """Return the lowest and the highest probability whose quantile is each `given` value.

    `values` (..., columns, rows) is sorted, and `given` is (..., columns, k). A value that was
    observed spans its whole share. For any other the two ends are equal, by linear interpolation.
    """
    xp = namespace(values)
    n = values.shape[-1]
    start, stop = searchsorted(values, given), searchsorted(values, given, right=True)
    values = xp.broadcast_to(values, (*start.shape[:-1], n))
    below, above = (
        xp.take_along_axis(values, xp.clip(i, 0, n - 1), axis=-1) for i in (start - 1, start)
    )
    start, stop = xp.astype(start, values.dtype), xp.astype(stop, values.dtype)
    between = xp.clip(start - 0.5 + divide_or_zero(given - below, above - below), 0.5, None)
    seen = stop > start
    return xp.where(seen, start, between) / n, xp.where(seen, stop, between) / n


def _pieces(margins: Margins) -> list[Array]:
    """Return the quantile function as piecewise polynomials: an array for each power, from 0.

    Each value takes up 1 / rows of the probability, and has a piece for each half of that. Both
    pieces of a tied value are constant. With `"step"`, each value has one constant piece.
    """
    x = margins.values
    xp = namespace(x)
    if margins.interpolation == "step" or x.shape[-1] == 1:
        return [x]
    rise = x[..., 1:] - x[..., :-1]
    terms = [rise]
    if margins.interpolation == "cubic" and x.shape[-1] > 2:
        slope = _monotone_slopes(rise)
        left, right = slope[..., :-1], slope[..., 1:]
        terms = [left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    untied = full((*x.shape[:-1], 1), False, x, xp.bool)
    tied = xp.concat([untied, rise == 0], axis=-1) | xp.concat([rise == 0, untied], axis=-1)

    def halves(lower: Array, upper: Array, point_mass: Array | float) -> Array:
        both = [xp.where(tied, point_mass, half) for half in (lower, upper)]
        return xp.reshape(xp.stack(both, axis=-1), (*x.shape[:-1], 2 * x.shape[-1]))

    zero = xp.zeros_like(x[..., :1])
    return [halves(xp.concat([x[..., :1], x[..., :-1]], axis=-1), x, x)] + [
        halves(xp.concat([zero, term], axis=-1), xp.concat([term, zero], axis=-1), 0.0)
        for term in terms
    ]


def _monotone_slopes(rise: Array) -> Array:
    """Return the spline's slope at each value, from the differences `rise` between neighbours.

    It is the harmonic mean of the rises on each side, or a three-point formula at an end.
    """
    xp = namespace(rise)
    before, after = rise[..., :-1], rise[..., 1:]
    first = 1.5 * rise[..., :1] - 0.5 * rise[..., 1:2]
    last = 1.5 * rise[..., -1:] - 0.5 * rise[..., -2:-1]
    inner = 2 * before * divide_or_zero(after, before + after)
    return xp.clip(xp.concat([first, inner, last], axis=-1), 0.0, None)
