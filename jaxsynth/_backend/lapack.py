"""Decompose stacks of matrices without the deadlock that `each_matrix` avoids, differentiably."""

from collections.abc import Callable

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.normal_equations import each_matrix
from jaxsynth._backend.stand_in import with_derivatives_of


def over_stack(routine: Callable[[Array], Array], matrices: Array) -> Array:
    """`routine(matrices)`, for a routine of `linalg` that returns one array."""
    value = each_matrix(lambda matrix: routine(matrix), detach(matrices))
    return with_derivatives_of(lambda _, moving: routine(moving), value, matrices)
