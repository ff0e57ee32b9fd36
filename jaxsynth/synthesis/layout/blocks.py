"""Divide a design into blocks of zones, each of which needs only its own area's kinds."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsynth._backend.gram import MOST_PAIRS
from jaxsynth.synthesis.layout.arrays import BlockShape
from jaxsynth.synthesis.layout.design import Design, Level

_BLOCK_CELLS = 2**22
"""A block has at most about this many pairs of a finest zone and a kind."""
_WIDEST_ROOTS = 256
"""If a level's zones hold more finest zones than this on average, they cannot be root zones."""
_FEW_KINDS = 512
"""Small areas go into one block until they have so many kinds together."""
_UNEVEN, _FEW_ZONES = 2, 256
"""Blocks are padded to the largest, so one of more than `_FEW_ZONES` zones is cut to at most
`_UNEVEN` times the mean."""
_SPARSE_PRODUCT_COST = 6
"""The cost of one product in a sparse matrix, counted in products in a dense one."""
_SIZE_STEP = 3
"""Subsamples within this factor of each other are padded to one shape."""


@dataclass(frozen=True, eq=False)
class Subsample:
    """The kinds that serve a block."""

    design: Design
    kinds: np.ndarray
    number: int = 0
    unsorted: bool = False
    """Whether the kinds are in no useful order, so that each must be a class of its own."""

    @cached_property
    def classes(self) -> list[np.ndarray]:
        """For each level, each kind's class.

        A class is a run of kinds that the level's controls and those below cannot tell apart. At
        the last level, or if the design is bounded or sparse, each class is one kind.
        """
        design, each = self.design, np.arange(len(self.kinds))
        if design.bounded or len(design.levels) == 1 or design.is_sparse or self.unsorted:
            return [each] * len(design.levels)
        traits = np.column_stack([design.kind_area[self.kinds], design.incidence[self.kinds]])
        differs = np.logical_or.accumulate(np.diff(traits, axis=0, prepend=traits[:1]) != 0, axis=1)
        ends = [design.columns(level).stop for level in range(len(design.levels) - 1)]
        return [*np.cumsum(differs[:, ends], axis=0).T, each]

    @cached_property
    def examples(self) -> list[np.ndarray]:
        """For each level, the position of the first kind of each class."""
        return [np.flatnonzero(np.diff(classes, prepend=-1)) for classes in self.classes]

    def kinds_of_levels(self, depth: int) -> list[np.ndarray]:
        """For each level of a block and for its top, a kind of the design in each class.

        The *top* stands for all the levels from `depth` up, and its classes are single kinds.
        """
        return [self.kinds[first] for first in [*self.examples[:depth], self.examples[-1]]]


@dataclass(frozen=True, eq=False)
class Block:
    """Zones that are drawn together, and saved as one part.

    The first `depth` levels are the block's own. Each zone of the last of them is a *root zone*,
    which the block holds with all the zones in it. At each level above, the block lies in one
    zone, which it may share with other blocks.
    """

    zones: np.ndarray
    """Positions among all the finest zones, root zone by root zone."""
    levels: tuple[Level, ...]
    """The levels, cut down to this block and renumbered in its order."""
    positions: tuple[np.ndarray, ...]
    """For each level, the positions of the block's zones among all of that level's."""
    depth: int
    subsample: Subsample
    shape: BlockShape


def divide(design: Design, one_shape: bool = False) -> tuple[list[Block], list[list[int]]]:
    """Return the blocks in order of their first zones, and the groups that are fitted together.

    Groups of a similar size share a shape, and with `one_shape` all do.
    """
    sizes = np.bincount(design.kind_area, minlength=design.zone_area.max() + 1)
    depth = 1
    while depth < len(design.levels) and _can_be_root(design.levels[depth], design, sizes):
        depth += 1
    pieces = _pieces(design, depth, sizes)

    group = _linked_groups(design, depth, [zones for zones, _ in pieces])
    kinds = np.zeros(group.max() + 1)
    np.maximum.at(kinds, group, [len(subsample.kinds) for _, subsample in pieces])
    size_steps = np.zeros(len(pieces))
    if not one_shape:
        size_steps = np.log(kinds.max() / kinds[group]) // np.log(_SIZE_STEP)
    shapes = {
        step: _shape(design, depth, list(itertools.compress(pieces, size_steps == step)))
        for step in set(size_steps)
    }
    blocks = [
        _block(design, depth, zones, subsample, shapes[step])
        for (zones, subsample), step in zip(pieces, size_steps, strict=True)
    ]
    return blocks, [run.tolist() for run in _runs(np.argsort(group, kind="stable"), group)]


def _pieces(design: Design, depth: int, sizes: np.ndarray) -> list[tuple[np.ndarray, Subsample]]:
    """Return each block's finest zones and its subsample. `sizes` counts each area's kinds."""
    uncut = list(_zones_by_areas(design, depth, sizes))
    most = max(_UNEVEN * len(design.zone_area) // len(uncut), _FEW_ZONES)
    pieces, firsts = [], np.cumsum(sizes) - sizes
    subsamples: dict[tuple[int, ...], Subsample] = {}
    for zones, areas in uncut:
        if areas not in subsamples:
            kinds = np.concatenate([firsts[area] + np.arange(sizes[area]) for area in areas])
            if not len(kinds):
                # Zones that no record serves are empty, and any kind will do for them.
                kinds = np.zeros(1, int)
            subsamples[areas] = Subsample(design, kinds, len(subsamples))
        subsample = subsamples[areas]
        pieces += [(run, subsample) for run in _cut(design, depth, zones, subsample, most)]
    return sorted(pieces, key=lambda piece: piece[0].min())


def _linked_groups(design: Design, depth: int, blocks: list[np.ndarray]) -> np.ndarray:
    """Return each block's group. Blocks are linked if they share a zone, or the caps of an area."""
    ties = [design.levels[-1].of_zone] if depth < len(design.levels) else []
    ties += [] if design.max_expansion is None else [design.zone_area]
    if not ties or len(blocks) == 1:
        return np.arange(len(blocks))
    from scipy.sparse import csgraph, csr_array, hstack  # slow to import

    zones, block = np.concatenate(blocks), np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    holds = hstack([csr_array((np.ones(len(zones)), (block, tie[zones]))) for tie in ties])
    return np.asarray(csgraph.connected_components(holds @ holds.T)[1])


def _can_be_root(level: Level, design: Design, sizes: np.ndarray) -> bool:
    """Whether every zone of a level is small enough to be a root zone."""
    zone, area = np.divmod(np.unique(level.of_zone * len(sizes) + design.zone_area), len(sizes))
    widths = np.bincount(level.of_zone)
    cells = widths * np.bincount(zone, sizes[area])
    return bool(cells.max() <= _BLOCK_CELLS and widths[widths > 0].mean() <= _WIDEST_ROOTS)


def _zones_by_areas(
    design: Design, depth: int, sizes: np.ndarray
) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
    """Group the finest zones by their root zones' areas and parent, merging small areas.

    Yields the zones and the areas of each group.
    """
    root = design.levels[depth - 1].of_zone
    above = design.levels[depth].of_zone if depth < len(design.levels) else np.zeros_like(root)
    pairs, first = np.unique(root * len(sizes) + design.zone_area, return_index=True)
    # A root zone's traits are its parent, and then the areas of its zones.
    traits: dict[int, tuple[int, ...]] = {}
    for pair, parent in zip(pairs.tolist(), above[first].tolist(), strict=True):
        root_zone, area = divmod(pair, len(sizes))
        traits[root_zone] = (*traits.get(root_zone, (parent,)), area)
    alike: dict[tuple[int, ...], list[int]] = {}
    for root_zone, trait in traits.items():
        alike.setdefault(trait, []).append(root_zone)

    group, areas = np.zeros(root.max() + 1, int), list[tuple[int, ...]]()
    # Root zones join the latest group under their parent, for as long as that stays small.
    latest: dict[int, int] = {}
    for (parent, *root_areas), roots in alike.items():
        merged = tuple(sorted({*areas[latest[parent]], *root_areas})) if parent in latest else ()
        if merged and sizes[list(merged)].sum() <= _FEW_KINDS:
            areas[latest[parent]] = merged
        else:
            latest[parent] = len(areas)
            areas.append(tuple(root_areas))
        group[roots] = latest[parent]
    order = np.lexsort([*(level.of_zone for level in design.levels[:depth]), group[root]])
    return zip(_runs(order, group[root]), areas, strict=True)


def _cut(
    design: Design, depth: int, zones: np.ndarray, subsample: Subsample, most: int
) -> list[np.ndarray]:
    """Cut `zones` into about equal runs of whole root zones, of not much over `most` zones each."""
    width = len(subsample.kinds) + len(design.importance) * 8
    count = math.ceil(len(zones) * max(width / _BLOCK_CELLS, 1 / most))
    starts = np.diff(design.levels[depth - 1].of_zone[zones], prepend=-1) != 0
    first = np.maximum.accumulate(np.where(starts, np.arange(len(zones)), 0))
    length = math.ceil(len(zones) / count)
    return [zones[run] for run in _runs(np.arange(len(zones)), first // length)]


def _runs(order: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """Split `order` wherever the label of its elements changes."""
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _shape(design: Design, depth: int, pieces: list[tuple[np.ndarray, Subsample]]) -> BlockShape:
    """Return a `BlockShape` that holds any of these pieces, with a spare zone on each own level."""
    root, own_levels = design.levels[depth - 1].of_zone, design.levels[:depth]
    roots = [np.unique(root[zones]) for zones, _ in pieces]
    widths = np.column_stack(
        [np.bincount(root[np.unique(level.of_zone, return_index=True)[1]]) for level in own_levels]
    )
    every = widths[np.concatenate(roots)]
    zones = np.max([widths[each].sum(axis=0) for each in roots], axis=0) + 1
    classes = np.max([list(map(len, subsample.examples)) for _, subsample in pieces], axis=0)
    controls = [level.targets.shape[1] for level in design.levels]
    controls = [*controls[:depth], sum(controls[depth:])]
    entries, pairs = _sparse_sizes(design, controls, {subsample for _, subsample in pieces})
    return BlockShape(
        zones=(*zones.tolist(), 1),
        controls=tuple(controls),
        classes=tuple(map(_padded_count, [*classes[:depth], classes[-1]])),
        entries=entries,
        pairs=pairs,
        widest=tuple(every.max(axis=0).tolist()),
        mean_width=tuple(every.mean(axis=0).tolist()),
    )


def _sparse_sizes(
    design: Design, controls: list[int], subsamples: set[Subsample]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return a `BlockShape`'s `entries` and `pairs`, which are 0 where dense sums are cheaper."""
    if design.is_sparse:
        return (0,) * len(controls), (0,) * len(controls)
    sizes, edges = np.zeros((3, len(controls)), int), np.cumsum([0, *controls])
    for subsample in subsamples:
        for level, kinds in enumerate(subsample.kinds_of_levels(len(controls) - 1)):
            filled = np.count_nonzero(design.incidence[kinds, edges[level] : edges[level + 1]], 1)
            needed = filled.sum(), filled @ (filled + 1) // 2, len(kinds) * controls[level] ** 2
            sizes[:, level] = np.maximum(sizes[:, level], needed)
    entries, pairs, dense = sizes
    pays = (_SPARSE_PRODUCT_COST * pairs < dense) & (pairs <= MOST_PAIRS)
    return tuple((entries * pays).tolist()), tuple((pairs * pays).tolist())


def _padded_count(count: int) -> int:
    """Round a count up to a multiple of 16, or of 256 if it is large.

    XLA computes running totals in groups of 16, and is far slower if some are left over.
    """
    step = 256 if count > 4096 else 16
    return math.ceil(count / step) * step


def _block(
    design: Design, depth: int, zones: np.ndarray, subsample: Subsample, shape: BlockShape
) -> Block:
    """Make the block of these finest `zones`, with each level cut down to the zones above them."""
    levels, positions = [], []
    for level in design.levels:
        starts = np.diff(level.of_zone[zones], prepend=-1) != 0
        positions.append(level.of_zone[zones][starts])
        errors = None if level.errors is None else level.errors[positions[-1]]
        levels.append(Level(level.targets[positions[-1]], np.cumsum(starts) - 1, errors))
    return Block(zones, tuple(levels), tuple(positions), depth, subsample, shape)
