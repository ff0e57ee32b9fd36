"""Make the padded arrays of blocks, subsamples and groups, on the host.

A *subsample* is the set of kinds that a block draws from, and a *group* is a set of linked blocks.
`arrays.py` describes the results.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsynth._backend.gram import MOST_PAIRS, pair_count, pair_products
from jaxsynth._backend.sparse import Matrix, Sparse
from jaxsynth.fitting.zones.halved import Halves
from jaxsynth.fitting.zones.nested import SparseSums
from jaxsynth.fitting.zones.products import Products
from jaxsynth.integers.records import DenseRecords, PairedRecords, SearchMetric, SparseRecords
from jaxsynth.synthesis.layout.arrays import BlockArrays, BlockShape, Kinds, LevelClasses, stack
from jaxsynth.synthesis.layout.blocks import Block, Subsample

_METRICS = (1, 1.0), (3, 1.0), (0, 0.5)
"""The `trims` and `strength` arguments of each `SearchMetric`. The rounding uses them in rotation,
since an error that one cannot mend often yields to another."""


def group_arrays(blocks: Sequence[Block]) -> tuple[BlockArrays, np.ndarray]:
    """The stacked arrays of linked blocks, and the design's cells that they share."""
    arrays = stack(map(block_arrays, blocks))
    shared, places = np.unique(arrays.cells[:, blocks[0].shape.own_cells :], return_inverse=True)
    return arrays._replace(shared=places.reshape(arrays.shared.shape)), shared


def block_arrays(block: Block) -> BlockArrays:
    """Return a block's arrays, padded to its shape."""
    design, shape, own_levels = block.subsample.design, block.shape, block.levels[: block.depth]
    # Each zone of a level is represented by the first of its finest zones.
    firsts = [np.flatnonzero(np.diff(level.of_zone, prepend=-1)) for level in own_levels]
    above = [*(level.of_zone for level in own_levels[1:]), np.zeros_like(block.zones)]
    parents = tuple(
        padded(above[level][first], shape.zones[level], shape.zones[level + 1] - 1)
        for level, first in enumerate(firsts)
    )
    levels = [design.cells(number, zones) for number, zones in enumerate(block.positions)]
    for number in range(block.depth):
        levels[number] = padded(levels[number], shape.zones[number], len(design.targets) - 1)
    cells = np.concatenate([level.ravel() for level in levels])
    widths = [
        np.bincount(own_levels[-1].of_zone[first], minlength=shape.zones[-2]) for first in firsts
    ]
    return BlockArrays(
        shape,
        design.features,
        design.by_control,
        subsample=np.asarray(block.subsample.number),
        kinds=padded(block.subsample.kinds, shape.classes[-1], design.kinds),
        kind_area=padded(design.kind_area[block.subsample.kinds], shape.classes[-1], -1),
        zones=padded(block.zones, shape.zones[0], len(design.zone_ids)),
        cells=cells,
        zone_ids=padded(design.zone_ids[block.zones], shape.zones[0]),
        zone_area=padded(design.zone_area[block.zones], shape.zones[0]),
        parents=parents,
        widths=np.column_stack(widths),
        shared=np.arange(shape.controls[-1]),
        variances=design.variances[cells],
        errors=design.errors[cells],
    )


def kinds_of(subsample: Subsample, shape: BlockShape) -> Kinds:
    """Return a subsample as the fit takes it, padded to `shape`."""
    design, examples = subsample.design, subsample.kinds_of_levels(shape.depth)
    edges = np.cumsum([0, *shape.controls])
    columns, products = list(map(slice, edges, edges[1:])), None
    if design.is_sparse:
        entries, products = _sparse_entries(subsample, columns, shape.classes[-1])
    else:
        entries = tuple(
            padded(design.incidence[kinds, of_level] / design.units[of_level], count)
            for kinds, of_level, count in zip(examples, columns, shape.classes, strict=True)
        )
    halves = None if design.bounded else _halves(subsample)
    if halves is not None:
        left, right = halves.entries
        left, right = left / design.units[: left.shape[1]], right / design.units[left.shape[1] :]
        halves = Halves((left, right), _padded_halves(halves, shape))
    area = padded(design.kind_area[examples[0]], shape.classes[0], -1)
    coarser = coarser_of(subsample, shape)
    below = [0 * area, *coarser]
    moments = tuple(_moments(entries[i], below[i], shape, i) for i in range(len(entries)))
    return Kinds(entries, coarser, area, moments, products, halves)


def _moments(
    entries: np.ndarray, coarser: np.ndarray, shape: BlockShape, level: int
) -> SparseSums | None:
    """Return a level's `SparseSums`, or `None` if the shape says that dense sums are cheaper."""
    if not shape.pairs[level]:
        return None
    from scipy.sparse import csr_array  # slow to import

    nonzero, count = csr_array(entries), shape.classes[level - 1] if level else 1
    columns = nonzero.indices * count + np.repeat(coarser, np.diff(nonzero.indptr))
    by_class = csr_array(
        (nonzero.data, columns, nonzero.indptr), (len(entries), nonzero.shape[1] * count)
    )
    return SparseSums(
        _padded_rows(pair_products(nonzero), len(entries), shape.pairs[level]),
        _padded_rows(by_class, len(entries), shape.entries[level]),
    )


def coarser_of(subsample: Subsample, shape: BlockShape) -> tuple[np.ndarray, ...]:
    """Return, for each level but the first, the class below that each class belongs to."""
    return tuple(_coarser(subsample, shape, level + 1) for level in range(shape.depth))


def classes_of(subsample: Subsample, shape: BlockShape) -> tuple[LevelClasses, ...]:
    """Return a subsample as the rounding takes it, for each level that has controls."""
    return tuple(_classes(subsample, shape, level) for level in range(shape.last + 1))


def _classes(subsample: Subsample, shape: BlockShape, level: int) -> LevelClasses:
    """Build one level's `LevelClasses`: its incidence in the swaps' forms, and its metrics."""
    design = subsample.design
    count, kinds = shape.classes[level], subsample.kinds_of_levels(shape.depth)[level]
    columns = slice(sum(shape.controls[: level + 1]))
    entries, units = _padded_rows(design.incidence[kinds, columns], count), design.units[columns]
    of_kind = subsample.classes[level if level < shape.depth else -1]
    weights = np.bincount(of_kind, design.start[subsample.kinds], count)
    metrics = [SearchMetric.of(entries, units, weights, *variant) for variant in _METRICS]
    if isinstance(entries, Sparse):
        matrix: DenseRecords | SparseRecords = SparseRecords.of(entries, metrics[0].step_size)
    else:
        # The design says which controls are not binary, so that all subsamples have one shape.
        curved = np.flatnonzero(design.counts_several[columns])
        matrix = DenseRecords.of(entries, metrics[0].step_size, curved)
    pairs = None
    # A swap of half-kinds cannot change a zone's number of records, so that must be a control.
    if design.sized and design.halves and (halves := _halves(subsample)):
        metric = SearchMetric(*metrics[0][:2])
        widths = [_most_in_an_area(design.kind_area, x) for x in design.halves.of_kind]
        paired = PairedRecords.of(halves, metric, widths)
        pairs = paired._replace(of_kind=_padded_halves(halves, shape)), metric
    return LevelClasses(matrix, stack(metrics), pairs, _coarser(subsample, shape, level))


def _coarser(subsample: Subsample, shape: BlockShape, level: int) -> np.ndarray:
    """Return, for each class of a level, its class at the level below. At level 0 that is 0."""
    if not level:
        return np.zeros(shape.classes[0], int)
    below = subsample.classes[level - 1][subsample.examples[level if level < shape.depth else -1]]
    return padded(below, shape.classes[level], shape.classes[level - 1] - 1)


def _halves(subsample: Subsample) -> Halves | None:
    """Return the design's halves for only the kinds of a subsample, if it has any."""
    if (halves := subsample.design.halves) is None:
        return None
    return halves._replace(
        of_kind=(halves.of_kind[0][subsample.kinds], halves.of_kind[1][subsample.kinds])
    )


def _padded_halves(halves: Halves, shape: BlockShape) -> tuple[np.ndarray, np.ndarray]:
    """Return each kind's left and right half-kind, padded to the shape."""
    left, right = (padded(half, shape.classes[-1]) for half in halves.of_kind)
    return left, right


def _most_in_an_area(area: np.ndarray, half: np.ndarray) -> int:
    """Return the largest number of kinds in one area that have the same half-kind."""
    return int(np.unique(area * (half.max() + 1) + half, return_counts=True)[1].max())


def _sparse_entries(
    subsample: Subsample, columns: list[slice], count: int
) -> tuple[tuple[Matrix, ...], Products | None]:
    """Return each level's sparse entries, and their `Products` unless the design is wide."""
    from scipy.sparse import csr_array  # slow to import

    design = subsample.design
    scaled = csr_array(design.incidence[subsample.kinds]).astype(float)
    scaled.data /= design.units[scaled.indices]
    entries = tuple(_padded_rows(scaled[:, of_level], count) for of_level in columns)
    if design.wide:
        return entries, None
    distinct, pairs = Sparse.of_scipy(scaled[:, design.distinct.firsts]).to_scipy(), None
    if pair_count(distinct) <= MOST_PAIRS:
        pairs = _padded_rows(pair_products(distinct), count)
    places = tuple(design.distinct.of_control[of_level] for of_level in columns)
    return entries, Products(_padded_rows(distinct, count), pairs, places)


def _padded_rows(matrix: Any, count: int, size: int = 0) -> Matrix:
    """Pad a dense or a SciPy matrix to `count` rows.

    A SciPy matrix also gets explicit zeros, until it has `size` entries or, by default, one of a
    few standard numbers of them.
    """
    if isinstance(matrix, np.ndarray):
        return padded(matrix, count)
    if not matrix.shape[1]:
        return np.zeros((count, 0))
    plain = Sparse.of_scipy(matrix)
    step = 1 << max(len(plain.values).bit_length() - 3, 0)
    size = size or (len(plain.values) // step + 1) * step
    values, columns = padded(plain.values, size), padded(plain.columns, size)
    starts = padded(np.asarray(plain.starts), count + 1, len(plain.values))
    return Sparse(
        values, padded(plain.rows, size, count - 1), columns, starts, (count, plain.shape[1])
    )


def padded(rows: np.ndarray, count: int, value: float = 0) -> np.ndarray:
    """Append rows filled with `value` until there are `count` rows."""
    if len(rows) == count:
        return rows
    return np.concatenate([rows, np.full((count - len(rows), *rows.shape[1:]), value, rows.dtype)])


def for_jax(arrays: Any) -> Any:
    """Drop the row starts of each sparse matrix, which only SciPy's products use."""

    def plain(leaf: Any) -> Any:
        return dataclasses.replace(leaf, starts=None) if isinstance(leaf, Sparse) else leaf

    return jax.tree.map(plain, arrays, is_leaf=lambda leaf: isinstance(leaf, Sparse))
