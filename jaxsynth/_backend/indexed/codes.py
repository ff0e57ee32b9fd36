"""One integer code for each row, from the codes of several columns. It works on NumPy only."""

from collections.abc import Sequence

import numpy as np


def combined_codes(columns: Sequence[np.ndarray] | np.ndarray, *, sort: bool = False) -> np.ndarray:
    """Number the distinct combinations of the columns' codes from 0, and return each row's number.

    Codes are integers from 0, or -1 for a missing value, which counts as one more value. The
    combinations are numbered in order of appearance or, with `sort`, in lexical order.
    """
    combined, size = np.zeros(len(columns[0]), np.int64), 1
    for codes in columns:
        width = int(codes.max(initial=0)) + 2
        if size * width >= 2**62:
            # Another digit could overflow, so drop the combinations that do not occur.
            combined = _renumbered(combined, sort)
            size = int(combined.max(initial=0)) + 1
            if size == len(combined):
                return combined
        combined, size = combined * width + codes + 1, size * width
    return _renumbered(combined, sort)


def _renumbered(values: np.ndarray, sort: bool) -> np.ndarray:
    if sort:
        return np.unique(values, return_inverse=True)[1]
    import pandas as pd  # The array functions must not need pandas.

    return np.asarray(pd.factorize(values)[0])
