"""The result that every kind of rounding returns."""

from jaxsynth._backend.arrays import Array, integer_dtype, namespace
from jaxsynth._backend.calls.checks import require_values
from jaxsynth._backend.calls.results import SolverResult, result


@result
class Rounding(SolverResult):
    """The result of `round_weights` and `round_table`.

    A problem is `converged` when each target is met exactly or, if it is not a whole number, is
    rounded up or down. `iterations` counts the steps of the repair.

    Attributes
    ----------
    counts
        Integers, shaped like the weights or the table, after the axis of members if there is one.
        They are 0 for an `INVALID` problem.
    error
        The sum of |achieved − target| over the controls, for each problem.
    """

    counts: Array
    error: Array


def countable(totals: Array) -> Array:
    """Return which totals both the float dtype and the integer dtype can count to exactly."""
    xp = namespace(totals)
    most = min(2 / float(xp.finfo(totals.dtype).eps), xp.iinfo(integer_dtype(totals)).max)
    return totals <= most


def require_countable(name: str, totals: Array) -> None:
    """Raise if a total that is not traced is too large to be `countable`."""
    rule = "float32 cannot count past 16,777,216, nor float64 past 9e15: use float64, or more zones"
    require_values(name, totals, countable(totals), rule)
