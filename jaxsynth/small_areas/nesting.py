"""Whether one division of the finest zones lies within another."""

from typing import Any

import numpy as np
import scipy.sparse


def parents(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray | None:
    """Return each fine zone's coarse zone, or `None` if one of them lies in two.

    Both arguments have an entry for each of the finest zones.
    """
    above = np.zeros(fine.max() + 1, int)
    above[fine] = coarse
    return above if (above[fine] == coarse).all() else None


def summing_matrix(fine: np.ndarray, coarse: np.ndarray) -> Any | None:
    """Return the sparse matrix that sums rows of fine zones into coarse ones, if they nest."""
    if (above := parents(fine, coarse)) is None:
        return None
    used = np.unique(fine)
    shape = coarse.max() + 1, len(above)
    return scipy.sparse.csr_array((np.ones(len(used)), (above[used], used)), shape)
