"""Find which controls form tables, and scale each table to its zone's size where they clash."""

from typing import Any

import numpy as np

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.sparse import as_matrix
from jaxsynth.fitting.weights.clashes import LevelTables, tables_among


def find_tables(
    entries: Any, weights: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each control's table, numbered from 0, and each table's coverage.

    `entries` is a SciPy matrix of (kinds, controls), and only `usable` controls may be in a table.
    """
    matrix = as_matrix(entries, "incidence")
    (table,), (coverage,) = tables_among(matrix, weights[None], usable[None])
    firsts = np.union1d(table, len(usable))
    return np.searchsorted(firsts, table), coverage[firsts]


def scaled_targets(levels: tuple[LevelTables, ...] | None, targets: Array) -> Array:
    """Return the targets of all cells with their tables scaled, or as given if there are none."""
    if levels is None:
        return targets
    parts = by_level(targets, [level.exact.shape for level in levels])
    scaled = (level.scaled(part, parts[0][:, 0]) for level, part in zip(levels, parts, strict=True))
    return namespace(targets).concat([*(part.reshape(-1) for part in scaled), targets[-1:]])


def by_level(cells: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    """Split a value for each cell into a (zones, controls) array for each level."""
    edges = np.cumsum([0, *map(np.prod, shapes)])
    return [
        cells[first:last].reshape(x)
        for first, last, x in zip(edges, edges[1:], shapes, strict=False)
    ]
