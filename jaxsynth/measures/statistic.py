"""What a statistical test returns."""

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.calls.results import result


@result
class Statistic:
    """The outcome of a test, with one value in each field for each problem of the batch.

    Attributes
    ----------
    statistic
        The test statistic.
    p_value
        The chance of a statistic at least as large, if the null hypothesis holds.
    dof
        The degrees of freedom, or `None` for a test that has none.
    """

    statistic: Array
    p_value: Array
    dof: Array | None = None
