"""Find a design's tables, and scale the targets of all its levels."""

from typing import Any

import numpy as np

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.sparse import as_matrix
from jaxsynth.fitting.weights.clashes import LevelTables, tables_among


def find_tables(
    entries: Any, weights: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each control's table, and each table's coverage, with the tables numbered from 0.

    `entries` are SciPy's (kinds, controls), and only `usable` controls may be in a table.
    """
    matrix = as_matrix(entries, "incidence")
    (table,), (coverage,) = tables_among(matrix, weights[None], usable[None])
    firsts = np.union1d(table, len(usable))
    return np.searchsorted(firsts, table), coverage[firsts]


def scaled_targets(levels: tuple[LevelTables, ...] | None, targets: Array) -> Array:
    """Those of all cells. With no tables to scale they are as given."""
    if levels is None:
        return targets
    parts = by_level(targets, [level.exact.shape for level in levels])
    scaled = (level.scaled(own, parts[0][:, 0]) for level, own in zip(levels, parts, strict=True))
    return namespace(targets).concat([*(part.reshape(-1) for part in scaled), targets[-1:]])


def by_level(cells: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    """A value of each cell, as (zones, controls) for each level."""
    edges = np.cumsum([0, *map(np.prod, shapes)])
    return [
        cells[first:last].reshape(x)
        for first, last, x in zip(edges, edges[1:], shapes, strict=False)
    ]
