"""Find which controls form tables, and scale each table to its zone's size where they clash.

A *table* is a run of controls that count nearly every record, and none twice. Its *coverage* is the
share of the sample's weight that it counts. A *cell* is one control in one zone.
"""

import itertools
from typing import Any

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.sparse import as_matrix
from jaxsynth.fitting.weights.clashes import LevelTables, tables_among
from jaxsynth.synthesis.layout.arrays import flattened


def find_tables(
    entries: Any, weights: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each control's table, numbered from 0, and each table's coverage.

    `entries` is a SciPy matrix of (kinds, controls), and only `usable` controls may be in a table.
    The controls that are in no table share one last number, whose coverage is 0.
    """
    matrix = as_matrix(entries, "incidence")
    (table,), (coverage,) = tables_among(matrix, weights[None], usable[None])
    # So far a table has the number of its first control, and `len(usable)` stands for no table.
    firsts = np.union1d(table, len(usable))
    return np.searchsorted(firsts, table), coverage[firsts]


def scaled_targets(levels: tuple[LevelTables, ...] | None, targets: Array) -> Array:
    """Return the targets of all cells with their tables scaled, or as given if there are none.

    `targets` is flat: each zone's controls, level by level from the finest, and then one entry for
    padding, which is kept. The first control of a finest zone is its size, to which the tables are
    scaled. `levels` is `None` if the zones have no sizes, and then nothing is scaled.
    """
    if levels is None:
        return targets
    parts = by_level(targets, [level.exact.shape for level in levels])
    sizes, spare = parts[0][:, 0], targets[-1:]
    scaled = (level.scaled(part, sizes) for level, part in zip(levels, parts, strict=True))
    return flattened([*scaled, spare])


def by_level(cells: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    """Split a value for each cell into a (zones, controls) array for each level."""
    edges = np.cumsum([0, *map(np.prod, shapes)])
    spans = zip(itertools.pairwise(edges), shapes, strict=True)
    return [cells[first:last].reshape(shape) for (first, last), shape in spans]
