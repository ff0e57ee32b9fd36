"""What the methods of a `Problem` return."""

import dataclasses
from typing import NamedTuple

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.calls.results import SolverResult, exportable, result
from jaxsynth.synthesis.traced.region import RegionFit


@exportable
class Source(NamedTuple):
    """What a draw keeps of its fit, for `Problem.population` and for messages.

    `targets` include the zones' sizes, and `weights` are the starting weights. `fitted` has the
    fractional totals by finest zone. `settled` is false if the solver ran out of steps.
    """

    targets: Array
    weights: Array
    fitted: Array
    settled: Array


@result
class PopulationFit(SolverResult):
    """Fractional weights, kept as multipliers. `Problem.totals` and `Problem.draw` use them.

    The status is `INFEASIBLE` if the controls cannot all be met. The fit is then still the nearest
    one, in the sense that `misses` chose. Only `MAX_ITER` says that the solver fell short of that.

    Attributes
    ----------
    achieved : (..., targets)
        What the weights add up to.
    """

    achieved: Array
    _solution: RegionFit = dataclasses.field(repr=False)


@result
class PopulationDraw(SolverResult):
    """Whole households, with a row for each and -1 in the rows that are left over.

    The status is `MAX_ITER` if the fit meets the controls but no whole households were found that
    do. `iterations` are the fit's.

    Attributes
    ----------
    achieved : (..., targets)
        What the households add up to, those that overflow included.
    overflow : (...)
        Whether there were more households than rows. The status is then `OVERFLOW`.
    zone, record : (..., size)
        Each household's row of `Problem.zones`, and its row of the sample.
    likelihood_ratios : (..., size)
        Always 1. As weights of the households, they carry the fit's derivatives into a result.
    """

    achieved: Array
    overflow: Array
    zone: Array
    record: Array
    likelihood_ratios: Array
    _source: Source = dataclasses.field(repr=False)


@result
class DrawnPersons:
    """The persons of a draw, with a row for each and -1 in the rows that are left over.

    Attributes
    ----------
    household, record : (..., size)
        Each person's row of the draw, and row of the sample's persons.
    overflow : (...)
        Whether any were left out, for lack of rows here or in the draw.
    """

    household: Array
    record: Array
    overflow: Array
