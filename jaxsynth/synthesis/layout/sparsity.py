"""Whether a design is cheaper to fit as a sparse matrix, and which of its columns repeat."""

from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.gram import pair_count
from jaxsynth.fitting.sparsity import goes_sparse

_FEWEST_CONTROLS, _FULLEST = 48, 1 / 4
"""The limits for `goes_sparse`. They are loose, since that test only saves estimating the costs for
a matrix that is plainly too small or too full."""
_PAIR_COST, _KIND_COST, _HESSIAN_CELL_COST = 20, 300, 30
"""The costs of a sparse step in each finest zone, counted in dense multiplications: for each pair
of entries in a row, for each kind, and for each entry of the Hessian."""


class DistinctColumns(NamedTuple):
    """The columns of an incidence that differ from each other."""

    firsts: np.ndarray
    """The first control that has each distinct column."""
    of_control: np.ndarray

    @classmethod
    def of(cls, incidence: Any) -> "DistinctColumns":
        """Find equal columns by their sums under random weights, which agree to the last digit."""
        sums = np.random.default_rng(0).uniform(1, 2, (2, incidence.shape[0])) @ _csr(incidence)
        return cls(*np.unique(sums, axis=1, return_index=True, return_inverse=True)[1:])


def sparse_is_cheaper(
    incidence: np.ndarray,
    levels: list[tuple[int, slice]],
    kind_area: np.ndarray,
    bounded: bool,
) -> bool:
    """Return whether a step of the fit is estimated to cost less on a sparse matrix.

    A dense step works on each level's own classes, and a sparse one on every kind. `levels` has
    each level's number of zones and the slice of its controls, from the finest.
    """
    if not goes_sparse(
        incidence.shape,
        lambda: int(np.count_nonzero(incidence)),
        fullest=_FULLEST,
        fewest_controls=_FEWEST_CONTROLS,
    ):
        return False
    kinds, controls = incidence.shape
    starts_class = np.diff(kind_area, prepend=-1) != 0
    dense_cost = 0.0
    for zones, columns in levels:
        starts_class[1:] |= (incidence[1:, columns] != incidence[:-1, columns]).any(axis=1)
        classes = kinds if bounded else np.count_nonzero(starts_class)
        dense_cost += zones * classes * (columns.stop - columns.start) * (controls - columns.start)
    distinct = _csr(incidence[:, DistinctColumns.of(incidence).firsts])
    cells = distinct.shape[1] ** 2 * len(np.unique(kind_area))
    zone_cost = _PAIR_COST * pair_count(distinct) + _KIND_COST * kinds + _HESSIAN_CELL_COST * cells
    return bool(zone_cost * levels[0][0] < dense_cost)


def _csr(matrix: Any) -> Any:
    import scipy.sparse

    return scipy.sparse.csr_array(matrix)
