"""The rule by which an incidence is held as a sparse matrix rather than a dense one."""

from collections.abc import Callable


def goes_sparse(
    shape: tuple[int, ...],
    count_nonzero: Callable[[], int],
    *,
    fullest: float,
    fewest_cells: int = 0,
    fewest_controls: int = 0,
) -> bool:
    """Return whether a (records, controls) matrix is large enough, and empty enough, to go sparse.

    At most the share `fullest` of its cells may be nonzero. Counting them takes a pass over the
    matrix, so `count_nonzero` is called only if it is large enough.

    Each caller gives its own limits, because each weighs a different cost: of converting a dense
    array for one call, of building a dense array at all, or of the many steps of a region's fit.
    """
    records, controls = shape
    cells = records * controls
    if cells < fewest_cells or controls < fewest_controls:
        return False
    return bool(count_nonzero() <= fullest * cells)
