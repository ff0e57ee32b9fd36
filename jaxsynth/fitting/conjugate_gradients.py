"""Solve many symmetric linear systems at once, given only products with their matrices."""

from collections.abc import Callable
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.ops import divide_or_zero


class _ConjugateState(NamedTuple):
    steps: Array
    solution: Array
    remainder: Array
    direction: Array
    size: Array
    """The squared norm of the remainder, under the preconditioner."""


def conjugate_gradients(
    apply: Callable[[Array], Array], right_side: Array, diagonal: Array, tol: float, max_iter: int
) -> tuple[Array, Array]:
    """Solve `apply(x) = right_side` row by row, for positive semi-definite systems.

    `diagonal` holds the matrices' diagonals, as a preconditioner. An unknown whose diagonal entry
    is 0 stays 0. Returns the solutions, and the norm of each one's remainder (right side minus
    `apply(x)`) as a share of the right side's norm. A row is solved once that share is `tol`.
    """
    xp = namespace(right_side)

    def dot(left: Array, right: Array) -> Array:
        return xp.sum(left * right, axis=1, keepdims=True)

    inverse = divide_or_zero(xp.ones_like(diagonal), diagonal)
    # Squares of the caller's units could overflow.
    unit = xp.max(xp.abs(right_side) * xp.sqrt(inverse), axis=1, keepdims=True)
    remainder = divide_or_zero(right_side, unit)
    first_size = dot(remainder, inverse * remainder)

    def unsolved(state: _ConjugateState) -> Array:
        return state.size > tol**2 * first_size

    def step(state: _ConjugateState) -> _ConjugateState:
        image = apply(state.direction)
        curvature = dot(state.direction, image)
        moving = unsolved(state) & (curvature > 0)
        length = xp.where(moving, state.size / curvature, 0.0)
        remainder = state.remainder - length * image
        size = dot(remainder, inverse * remainder)
        direction = inverse * remainder + xp.where(moving, size / state.size, 0.0) * state.direction
        solution = state.solution + length * state.direction
        return _ConjugateState(state.steps + 1, solution, remainder, direction, size)

    steps = full((), 0, first_size, xp.int32)
    start = _ConjugateState(
        steps, xp.zeros_like(remainder), remainder, inverse * remainder, first_size
    )
    end = while_loop(lambda state: xp.any(unsolved(state)) & (state.steps < max_iter), step, start)
    return end.solution * unit, xp.sqrt(divide_or_zero(end.size, first_size))
