"""The derivatives of calibrated weights, taken at the solution."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.control import if_any
from jaxsynth._backend.implicit import detach, implicit_root, with_derivatives_of
from jaxsynth._backend.sparse import entrywise, spread, totals
from jaxsynth.fitting.weights.arguments import CalibrationInputs
from jaxsynth.fitting.weights.clashes import give_way
from jaxsynth.fitting.weights.columns import least_entries, typical_entries, unsigned_controls
from jaxsynth.fitting.weights.distances import Distance, Range
from jaxsynth.fitting.weights.incidence import incidence_of
from jaxsynth.fitting.zero_targets import barred_shares, small_target


class _SolvedCalibration(NamedTuple):
    """A solution, with its inputs both as differentiable (`live`) and as constants (`fixed`)."""

    live: CalibrationInputs
    fixed: CalibrationInputs
    weights: Array
    multipliers: Array
    met: Array
    distance: Distance
    leniency: Array | None


def with_derivatives(
    given: CalibrationInputs,
    weights: Array,
    multipliers: Array,
    met: Array,
    distance: Distance,
    leniency: Array | None,
) -> Array:
    """Give the weights the derivatives that keep the `met` controls met as the inputs change.

    The multipliers of missed controls, and weights at a bound, stay where they are. A target of 0
    has its one-sided derivative.
    """
    return with_derivatives_of(_nearby, weights, (given, multipliers, met, distance, leniency))


def _nearby(
    fitted: Array, inputs: tuple[CalibrationInputs, Array, Array, Distance, Array]
) -> Array:
    """Return a value equal to `fitted`, computed from the inputs so as to have the right slopes."""
    live, multipliers, met, distance, leniency = inputs
    xp, fixed = namespace(fitted), detach(live)
    solved = _SolvedCalibration(live, fixed, fitted, detach(multipliers), met, distance, leniency)
    if not distance.signed:
        zero = met & (fixed.targets == 0) & unsigned_controls(fixed.incidence)
        for softness in fixed.variances, leniency:
            zero = zero if softness is None else zero & (softness == 0)
        solved = solved._replace(weights=if_any(zero, lambda: _unbarred(solved, zero), fitted))
    shift = implicit_root(_misses, _solve, xp.zeros_like(multipliers), solved)
    weights = _weights(shift, solved)
    return fitted + (weights - detach(weights))


def _unbarred(solved: _SolvedCalibration, zero: Array) -> Array:
    """Return the weights as they would be if the `zero` targets were a little above 0.

    The weights that those targets forced to 0 then have a slope, which is the one-sided derivative.
    """
    _, fixed, fitted, multipliers, met, distance, _ = solved
    xp, given, matrix = namespace(fitted), _range(fixed), fixed.incidence
    least, steepness = least_entries(matrix), distance.steepness(given)
    small = small_target(xp.where(met, fixed.targets / least, 0.0))
    may_rise = (given.start > 0) & (given.clip(small) == small)
    depth = xp.where(may_rise, steepness * spread(xp.where(zero, 1 / least, 0.0), matrix), 0.0)
    # Near a weight of 0, both the entropy's F and the logit's are this exponential.
    linear_predictor = spread(xp.where(zero, 0.0, multipliers), matrix)
    logs = xp.log(given.start * steepness) + steepness * linear_predictor
    shares = barred_shares(
        logs, depth, zero, lambda w: totals(w, matrix), lambda x: spread(x, matrix)
    )
    return xp.where(depth > 0, small * shares, fitted)


def _weights(shift: Array, solved: _SolvedCalibration) -> Array:
    """Return the weights after a `shift` of the multipliers, as a function of the live inputs.

    They are computed as a change from the fitted weights, so that large terms cancel exactly.
    """
    live, fixed, fitted, multipliers, met, distance, _ = solved
    xp = namespace(fitted)
    change = entrywise(xp.subtract, live.incidence, fixed.incidence)
    of_shift = spread(xp.where(met, shift, 0.0), live.incidence)
    linear_predictor = of_shift + spread(multipliers, change)
    weights = distance.nearby(_range(live), _range(fixed), fitted, linear_predictor)
    for bound in live.lower, live.upper:
        if bound is not None:
            weights = xp.where(fitted == bound, bound, weights)
    return weights


def _misses(shift: Array, solved: _SolvedCalibration) -> Array:
    """Return the misses of the met controls, which stay zero as the inputs change."""
    live, xp = solved.live, namespace(shift)
    misses = totals(_weights(shift, solved), live.incidence) - live.targets
    return xp.where(solved.met, misses + _give(live, shift, solved)[0], 0.0)


def _give(
    given: CalibrationInputs, shift: Array, solved: _SolvedCalibration
) -> tuple[Array, Array]:
    """Return how far each target gives way, and the slope of that, in the caller's units.

    A penalty is defined in units of a typical record, so its part is converted there and back.
    """
    xp, multipliers = namespace(shift), solved.multipliers + shift
    give, slope = give_way(given.targets, None, given.variances, None, multipliers)
    if solved.leniency is None:
        return give, slope
    units, unsigned = typical_entries(given.incidence), unsigned_controls(given.incidence)
    # PyTorch gives |x| no slope at 0, where the slope for a rising target is wanted.
    targets = given.targets / units + xp.finfo(shift.dtype).smallest_normal
    more = give_way(targets, unsigned, None, solved.leniency, multipliers * units)
    return give + more[0] * units, slope + more[1] * units**2


def _solve(right_side: Array, shift: Array, solved: _SolvedCalibration) -> Array:
    """Solve the Jacobian of `_misses` for a right-hand side."""
    _, fixed, fitted, _, met, distance, _ = solved
    xp, given = namespace(fitted), _range(fixed)
    slopes = given.inside(fitted, distance.slope(given, fitted))
    give_slopes = _give(fixed, shift, solved)[1]
    incidence = incidence_of(fixed.incidence, fitted.shape[0])
    return incidence.nearest(slopes, xp.where(met, give_slopes, xp.inf), right_side)


def _range(given: CalibrationInputs) -> Range:
    return Range(given.weights, given.lower, given.upper)
