"""The maxima of a batch of functions of one bounded variable."""

from collections.abc import Callable

from jaxsynth._backend.arrays import Array, constant, full, namespace
from jaxsynth._backend.control import while_loop

Slopes = Callable[[Array], tuple[Array, Array]]
"""The first and second derivatives at a point."""

_NEWTON_STEPS = 12
"""After these, only bisection is used, so that the search always ends at a maximum."""


def maximise(slopes: Slopes, start: Array, lowest: float, highest: float, wanted: Array) -> Array:
    """Newton's method within a bracket, for the functions that are `wanted`."""
    xp = namespace(start)
    # Newton's error after a step is about the square of that step.
    tolerance = 1e-4 if start.dtype == xp.float64 else 2e-3

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, left, right, active, count = state
        slope, curvature = slopes(x)
        rising = slope > 0
        left, right = xp.where(rising, x, left), xp.where(rising, right, x)
        move = xp.where(curvature < 0, -slope / curvature, xp.sign(slope))
        newton = xp.clip(x + xp.clip(move, -1.0, 1.0), lowest, highest)
        inside = ((newton > left) & (newton < right)) | (newton == x)
        trusted = inside & (count < _NEWTON_STEPS)
        middle = (xp.clip(left, lowest, None) + xp.clip(right, None, highest)) / 2
        new = xp.where(trusted, newton, middle)
        moving = xp.abs(new - x) > xp.where(trusted, tolerance, xp.full_like(x, tolerance**2))
        return xp.where(active, new, x), left, right, active & moving, count + 1

    # The bracket starts outside the range, so that either end can itself be tried.
    ends = (xp.full_like(start, end) for end in (lowest - 1, highest + 1))
    active = xp.broadcast_to(wanted, start.shape)
    state = (xp.clip(start, lowest, highest), *ends, active, full((), 0, start, xp.int32))
    return while_loop(lambda state: xp.any(state[3]), step, state)[0]


def by_differences(function: Callable[[Array], Array], lowest: float, highest: float) -> Slopes:
    """Slopes from three values within the range. `function` gets them along a new first axis."""

    def slopes(x: Array) -> tuple[Array, Array]:
        xp = namespace(x)
        h = 2e-4 if x.dtype == xp.float64 else 2e-2
        centre = xp.clip(x, lowest + h, highest - h)
        values = function(centre + xp.reshape(constant([-h, 0, h], x), (3, *(1,) * x.ndim)))
        below, at, above = (values[i, ...] for i in range(3))
        curvature = (above - 2 * at + below) / h**2
        return (above - below) / (2 * h) + curvature * (x - centre), curvature

    return slopes
