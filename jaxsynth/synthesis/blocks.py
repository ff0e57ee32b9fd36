"""Divide a design into blocks of zones, each of which needs only its own area's kinds."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsynth.fitting.weights.halved import Halves, find_halves
from jaxsynth.integers.records import Compass, Pairs
from jaxsynth.synthesis.design import Design, Level

_BLOCK_CELLS = 2**22
"""A block has about so many pairs of a finest zone and a kind, at most."""
_WIDEST_TREES = 256
"""A level whose zones hold more finest zones than this, on average, is shared."""
_FEW_KINDS = 512
"""Small areas go into one block until they have so many kinds together."""
_SIZE_STEP = 3
"""Stocks within this factor of each other are padded to one shape."""


@dataclass(frozen=True, eq=False)
class Stock:
    """The kinds that serve a block."""

    design: Design
    kinds: np.ndarray

    @cached_property
    def classes(self) -> list[np.ndarray]:
        """For each level, each kind's class: the run of kinds that its controls and those below
        cannot tell apart. At the last level, or if bounded or thin, each is one kind."""
        design, each = self.design, np.arange(len(self.kinds))
        if design.bounded or len(design.levels) == 1 or design.thin:
            return [each] * len(design.levels)
        traits = np.column_stack([design.kind_area[self.kinds], design.incidence[self.kinds]])
        differs = np.logical_or.accumulate(np.diff(traits, axis=0, prepend=traits[:1]) != 0, axis=1)
        ends = [design.columns(level).stop for level in range(len(design.levels) - 1)]
        return [*np.cumsum(differs[:, ends], axis=0).T, each]

    @cached_property
    def examples(self) -> list[np.ndarray]:
        """For each level, the position of the first kind of each class."""
        return [np.flatnonzero(np.diff(classes, prepend=-1)) for classes in self.classes]

    @cached_property
    def halves(self) -> Halves | None:
        design = self.design
        plain = len(design.levels) == 1 and np.ptp(design.kind_area[self.kinds]) == 0
        plain = plain and isinstance(design.incidence, np.ndarray)
        return find_halves(design.incidence[self.kinds]) if plain else None

    @cached_property
    def pairs(self) -> tuple[Pairs, Compass] | None:
        """The halves as a search takes them. It needs swaps that keep the size."""
        if self.halves is None or not self.design.sized:
            return None
        compass = Compass.of(self.design.incidence[self.kinds], self.design.units, None)
        return Pairs.of(self.halves, compass), compass


@dataclass(frozen=True)
class Room:
    """What the arrays of like blocks are padded to, so that they share compiled programs."""

    classes: tuple[int, ...]
    """For each level."""
    trees: int
    """The most zones that a block has at its last level of its own."""
    zones: tuple[int, ...]
    """For each level of its own, the most zones that one tree has."""
    mean_zones: tuple[float, ...]
    finest: int
    """The most finest zones that a block has."""


@dataclass(frozen=True, eq=False)
class Block:
    """Zones that are drawn together, and saved as one part.

    The first `depth` levels are the block's own: each zone of the last of them is a *tree* that it
    holds whole. Of each level above it lies in one zone, which it may share with other blocks.
    """

    zones: np.ndarray
    """Positions among all the finest zones, tree by tree."""
    levels: tuple[Level, ...]
    """The levels, cut down to this block and renumbered in its order."""
    positions: tuple[np.ndarray, ...]
    """For each level, the positions of the block's zones among all of that level's."""
    depth: int
    stock: Stock
    room: Room

    @property
    def shared(self) -> slice:
        """Where the controls of the levels above its own are."""
        design = self.stock.design
        return slice(design.columns(self.depth - 1).stop, len(design.importance))

    def first_zone(self) -> "Block":
        """A block of one zone, which runs the same compiled programs."""
        return _block(self.stock.design, self.depth, self.zones[:1], self.stock, self.room)


def divide(design: Design) -> list[Block]:
    """The blocks, in order of their first zones."""
    sizes = np.bincount(design.kind_area, minlength=design.zone_area.max() + 1)
    depth = 1 + sum(
        1 for _ in itertools.takewhile(lambda x: _fits(x, design, sizes), design.levels[1:])
    )
    pieces = []
    stocks: dict[tuple[int, ...], Stock] = {}
    firsts = np.cumsum(sizes) - sizes
    for zones, areas in _groups(design, depth, sizes):
        if areas not in stocks:
            kinds = np.concatenate([firsts[area] + np.arange(sizes[area]) for area in areas])
            # Zones that no record serves are empty, and any kind will do for them.
            stocks[areas] = Stock(design, kinds if len(kinds) else np.zeros(1, int))
        pieces += [(run, stocks[areas]) for run in _cut(design, depth, zones, stocks[areas])]
    pieces.sort(key=lambda piece: piece[0].min())
    rooms = _rooms(design, depth, pieces)
    return [_block(design, depth, *piece, room) for piece, room in zip(pieces, rooms, strict=True)]


def linked(design: Design, blocks: list[Block]) -> list[list[int]]:
    """Groups of blocks that must be fitted together: they share a zone, or the caps of an area."""
    leader = list(range(len(blocks)))

    def lead(number: int) -> int:
        while leader[number] != number:
            leader[number] = number = leader[leader[number]]
        return number

    holder: dict[int, int] = {}
    for number, block in enumerate(blocks):
        ties = [-1 - int(block.positions[-1][0])] if block.depth < len(block.levels) else []
        if design.max_expansion is not None:
            ties += np.unique(design.zone_area[block.zones]).tolist()
        for tie in ties:
            leader[lead(number)] = lead(holder.setdefault(tie, number))
    groups: dict[int, list[int]] = {}
    for number in range(len(blocks)):
        groups.setdefault(lead(number), []).append(number)
    return list(groups.values())


def _fits(level: Level, design: Design, sizes: np.ndarray) -> bool:
    """Whether every zone of a level is small enough to be a tree."""
    zone, area = np.divmod(np.unique(level.of_zone * len(sizes) + design.zone_area), len(sizes))
    widths = np.bincount(level.of_zone)
    cells = widths * np.bincount(zone, sizes[area])
    return bool(cells.max() <= _BLOCK_CELLS and widths[widths > 0].mean() <= _WIDEST_TREES)


def _groups(
    design: Design, depth: int, sizes: np.ndarray
) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
    """The finest zones of the trees that have the same areas and lie in the same shared zones."""
    tree = design.levels[depth - 1].of_zone
    above = design.levels[depth].of_zone if depth < len(design.levels) else np.zeros_like(tree)
    pairs, first = np.unique(tree * len(sizes) + design.zone_area, return_index=True)
    traits: dict[int, tuple[int, ...]] = {}
    for pair, parent in zip(pairs.tolist(), above[first].tolist(), strict=True):
        one, area = divmod(pair, len(sizes))
        traits[one] = (*traits.get(one, (parent,)), area)
    alike: dict[tuple[int, ...], list[int]] = {}
    for one, trait in traits.items():
        alike.setdefault(trait, []).append(one)

    group, areas = np.zeros(tree.max() + 1, int), list[tuple[int, ...]]()
    latest: dict[int, int] = {}
    for (parent, *own), trees in alike.items():
        merged = tuple(sorted({*areas[latest[parent]], *own})) if parent in latest else ()
        if merged and sizes[list(merged)].sum() <= _FEW_KINDS:
            areas[latest[parent]] = merged
        else:
            latest[parent] = len(areas)
            areas.append(tuple(own))
        group[trees] = latest[parent]
    order = np.lexsort([*(level.of_zone for level in design.levels[:depth]), group[tree]])
    return zip(_runs(order, group[tree]), areas, strict=True)


def _cut(design: Design, depth: int, zones: np.ndarray, stock: Stock) -> list[np.ndarray]:
    """Runs of whole trees, of about equal size."""
    width = len(stock.kinds) + len(design.importance) * 8
    count = -(-len(zones) * width // _BLOCK_CELLS)
    starts = np.diff(design.levels[depth - 1].of_zone[zones], prepend=-1) != 0
    first = np.maximum.accumulate(np.where(starts, np.arange(len(zones)), 0))
    return [zones[run] for run in _runs(np.arange(len(zones)), first // -(-len(zones) // count))]


def _runs(order: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _rooms(design: Design, depth: int, pieces: list[tuple[np.ndarray, Stock]]) -> list[Room]:
    kinds = np.array([len(stock.kinds) for _, stock in pieces])
    shape = (np.log(kinds.max() / kinds) // np.log(_SIZE_STEP)).tolist()
    tree = design.levels[depth - 1].of_zone
    widths = [
        np.bincount(tree[np.unique(level.of_zone, return_index=True)[1]], minlength=tree.max() + 1)
        for level in design.levels[:depth]
    ]
    rooms = {}
    for each in set(shape):
        like = [piece for piece, own in zip(pieces, shape, strict=True) if own == each]
        trees = [np.unique(tree[zones]) for zones, _ in like]
        every = np.concatenate(trees)
        rooms[each] = Room(
            tuple(map(_even, np.max([list(map(len, x.examples)) for _, x in like], axis=0))),
            max(map(len, trees)),
            tuple(int(width[every].max()) for width in widths),
            tuple(float(width[every].mean()) for width in widths),
            max(len(zones) for zones, _ in like),
        )
    return [rooms[each] for each in shape]


def _even(count: int) -> int:
    """XLA adds up running totals in sixteens, and far more slowly where some are left over."""
    step = 256 if count > 4096 else 16
    return int(-(-count // step) * step)


def _block(design: Design, depth: int, zones: np.ndarray, stock: Stock, room: Room) -> Block:
    levels, positions = [], []
    for level in design.levels:
        starts = np.diff(level.of_zone[zones], prepend=-1) != 0
        positions.append(level.of_zone[zones][starts])
        errors = None if level.errors is None else level.errors[positions[-1]]
        levels.append(Level(level.targets[positions[-1]], np.cumsum(starts) - 1, errors))
    return Block(zones, tuple(levels), tuple(positions), depth, stock, room)
