"""The maxima of a batch of functions of one bounded variable."""

from collections.abc import Callable

from jaxsynth._backend.arrays import Array, constant, full, namespace
from jaxsynth._backend.control import while_loop

Slopes = Callable[[Array], tuple[Array, Array]]
"""The first and second derivatives at a point."""
_Local = Callable[[Array], tuple[Array, Array, Callable[[Array], list[Array]]]]
"""The same, and a function that gives some values near that point."""

_NEWTON_STEPS = 12
"""After these, only bisection is used, so that the search always ends at a maximum."""


def maximise(slopes: Slopes, start: Array, lowest: float, highest: float, wanted: Array) -> Array:
    """Find the point at which each function is highest, from its derivatives.

    Only the functions in the mask `wanted` are searched. The others stay at their `start`.
    """

    def local(x: Array) -> tuple[Array, Array, Callable[[Array], list[Array]]]:
        slope, curvature = slopes(x)
        return slope, curvature, lambda _: []  # no values are asked for

    return _search(local, start, lowest, highest, wanted, 0)[0]


def maximise_by_differences(
    function: Callable[[Array], list[Array]],
    start: Array,
    lowest: float,
    highest: float,
    wanted: Array,
    outputs: int = 1,
) -> list[Array]:
    """Maximise the first of a function's `outputs`. Return the point, then each output there.

    `function` gets three nearby points along a new first axis, and returns a list of `outputs`
    arrays. Parabolas through those points give the derivatives. They also give the final outputs,
    since the last step is no longer than the points' spacing. So `function` is compiled only once.
    """
    xp = namespace(start)
    h = 2e-4 if start.dtype == xp.float64 else 2e-2
    offsets = xp.reshape(constant([-h, 0, h], start), (3, *(1,) * start.ndim))

    def parabola(values: Array) -> tuple[Array, Array, Array]:
        below, at, above = (values[i, ...] for i in range(3))
        return at, (above - below) / (2 * h), (above - 2 * at + below) / h**2

    def local(x: Array) -> tuple[Array, Array, Callable[[Array], list[Array]]]:
        centre = xp.clip(x, lowest + h, highest - h)
        parabolas = [parabola(values) for values in function(centre + offsets)]

        def near(x: Array) -> list[Array]:
            return [a + (x - centre) * (b + (x - centre) * c / 2) for a, b, c in parabolas]

        _, slope, curvature = parabolas[0]
        return slope + curvature * (x - centre), curvature, near

    return _search(local, start, lowest, highest, wanted, outputs)


def _search(
    local: _Local, start: Array, lowest: float, highest: float, wanted: Array, outputs: int
) -> list[Array]:
    """Run Newton's method within a bracket. Return the point, and then the values there."""
    xp = namespace(start)
    # Newton's error after a step is about the square of that step.
    tolerance = 1e-4 if start.dtype == xp.float64 else 2e-3

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        current, left, right, active, count = state
        x = current[0]
        slope, curvature, near = local(x)
        rising = slope > 0
        left, right = xp.where(rising, x, left), xp.where(rising, right, x)
        move = xp.where(curvature < 0, -slope / curvature, xp.sign(slope))
        newton = xp.clip(x + xp.clip(move, -1.0, 1.0), lowest, highest)
        inside = ((newton > left) & (newton < right)) | (newton == x)
        trusted = inside & (count < _NEWTON_STEPS)
        middle = (xp.clip(left, lowest, None) + xp.clip(right, None, highest)) / 2
        new = xp.where(trusted, newton, middle)
        moving = xp.abs(new - x) > xp.where(trusted, tolerance, xp.full_like(x, tolerance**2))
        current = [xp.where(active, *pair) for pair in zip([new, *near(new)], current, strict=True)]
        return current, left, right, active & moving, count + 1

    # The bracket starts outside the range, so that either end can itself be tried.
    ends = (xp.full_like(start, end) for end in (lowest - 1, highest + 1))
    active = xp.broadcast_to(wanted, start.shape)
    current = [xp.clip(start, lowest, highest), *[xp.zeros_like(start)] * outputs]
    state = (current, *ends, active, full((), 0, start, xp.int32))
    return list(while_loop(lambda state: xp.any(state[3]), step, state)[0])
