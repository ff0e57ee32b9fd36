"""The derivatives of calibrated weights, taken at the solution."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.implicit import detach, implicit_root
from jaxsynth._backend.sparse import entrywise, spread, totals
from jaxsynth.fitting.weights.arguments import Controls
from jaxsynth.fitting.weights.distances import Distance, Range
from jaxsynth.fitting.weights.incidence import incidence_of


class _Optimum(NamedTuple):
    live: Controls
    fixed: Controls
    """The same values, as constants."""
    weights: Array
    multipliers: Array
    met: Array
    distance: Distance


def with_derivatives(
    given: Controls, weights: Array, multipliers: Array, met: Array, distance: Distance
) -> Array:
    """The weights, as the function of their problems that keeps the `met` controls met.

    The multipliers of missed controls, and weights at a bound, stay where they are.
    """
    optimum = _Optimum(given, detach(given), weights, multipliers, met, distance)
    shift = implicit_root(_misses, _solve, namespace(weights).zeros_like(multipliers), optimum)
    return _weights(shift, optimum)


def _weights(shift: Array, optimum: _Optimum) -> Array:
    """For multipliers shifted from the solution's, written so that large terms cancel exactly."""
    live, fixed, found, multipliers, met, distance = optimum
    xp = namespace(found)
    change = entrywise(xp.subtract, live.incidence, fixed.incidence)
    pull = spread(xp.where(met, shift, 0.0), live.incidence) + spread(multipliers, change)
    weights = distance.nearby(_range(live), _range(fixed), found, pull)
    for bound in live.lower, live.upper:
        if bound is not None:
            weights = xp.where(found == bound, bound, weights)
    return weights


def _misses(shift: Array, optimum: _Optimum) -> Array:
    live, xp = optimum.live, namespace(shift)
    misses = totals(_weights(shift, optimum), live.incidence) - live.targets
    if live.variances is not None:
        misses = misses + live.variances * (optimum.multipliers + shift)
    return xp.where(optimum.met, misses, 0.0)


def _solve(right_side: Array, shift: Array, optimum: _Optimum) -> Array:
    _, fixed, found, _, met, distance = optimum
    xp, given = namespace(found), _range(fixed)
    slopes = given.inside(found, distance.slope(given, found))
    own = xp.zeros_like(shift) if fixed.variances is None else fixed.variances
    incidence = incidence_of(fixed.incidence, found.shape[0])
    return incidence.nearest(slopes, xp.where(met, own, xp.inf), right_side)


def _range(given: Controls) -> Range:
    return Range(given.weights, given.lower, given.upper)
