"""A design as the engine's pure functions take it: pytrees, padded to a few fixed shapes.

A block's *own levels* are those whose zones lie wholly in it. Here they are followed by a *top
level* of one zone, which has the controls of all the higher levels. A *cell* is one control in one
zone, and cells are stored level after level. Each own level ends with at least one *spare* zone,
which is empty. A *subsample* is the set of kinds that a block draws from.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.calls.results import static
from jaxsynth._backend.control import tree_map
from jaxsynth._backend.indexed.indexing import put_rows, take_rows
from jaxsynth._backend.sparse import Matrix
from jaxsynth.fitting.zones.halved import Halves
from jaxsynth.fitting.zones.nested import SparseSums
from jaxsynth.fitting.zones.products import Products
from jaxsynth.integers.records import DenseRecords, PairedRecords, SearchMetric, SparseRecords

Each = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""A function like `map`, which may use several threads and devices."""


@static
@dataclass(frozen=True)
class BlockShape:
    """The sizes that similar blocks are padded to, so that they share compiled programs.

    The first five fields have a value for each level, and the others for each own level.
    """

    zones: tuple[int, ...]
    controls: tuple[int, ...]
    classes: tuple[int, ...]
    entries: tuple[int, ...]
    pairs: tuple[int, ...]
    """`entries` counts the incidence's nonzero entries, and `pairs` the pairs of those within a
    class. Both are 0 for a level that has no `SparseSums`."""
    widest: tuple[int, ...]
    """The most zones of the level that one root zone holds."""
    mean_width: tuple[float, ...]

    @property
    def depth(self) -> int:
        """The number of a block's own levels."""
        return len(self.zones) - 1

    @property
    def last(self) -> int:
        """The last level that has controls. Its classes are the kinds."""
        return self.depth if self.controls[-1] else self.depth - 1

    @property
    def level_of_control(self) -> np.ndarray:
        """The level of each control."""
        return np.repeat(np.arange(len(self.controls)), self.controls)

    @property
    def control_of_cell(self) -> np.ndarray:
        """The control of each cell."""
        return np.asarray(self.by_control(np.arange(sum(self.controls))))

    @property
    def own_cells(self) -> int:
        """The number of cells below the top level."""
        return int(np.dot(self.zones[:-1], self.controls[:-1]))

    def split(self, cells: Array) -> list[Array]:
        """Split the last axis into (zones, controls) for each level. The top takes what is left."""
        sizes = np.multiply(self.zones, self.controls).tolist()[:-1]
        edges = [0, *itertools.accumulate(sizes), cells.shape[-1]]
        return [
            cells[..., first:last].reshape(*cells.shape[:-1], zones, (last - first) // zones)
            for (first, last), zones in zip(itertools.pairwise(edges), self.zones, strict=True)
        ]

    def by_control(self, values: Array) -> Array:
        """Expand a value for each control into a value for each cell."""
        xp, edges = namespace(values), itertools.pairwise([0, *itertools.accumulate(self.controls)])
        levels = zip(edges, self.zones, strict=True)
        return xp.concat([xp.tile(values[first:last], (zones,)) for (first, last), zones in levels])

    def by_zone(self, levels: Iterable[Array]) -> Array:
        """Expand a value for each zone of each level into a value for each cell."""
        pairs = zip(levels, self.controls, strict=True)
        parts = [namespace(values).repeat(values, controls) for values, controls in pairs]
        return namespace(parts[0]).concat(parts)


@static
@dataclass(frozen=True)
class Features:
    """The properties of a design that decide which steps are compiled."""

    sized: bool
    """Whether the first control is the number of records in each zone."""
    proportional: bool
    """Whether controls that clash are missed in proportion, rather than by the least in total."""
    uncertain: bool
    """Whether any target has a standard error."""
    wide: bool
    """Whether its Hessians are too large to form."""
    zones: tuple[int, ...]
    """The number of zones at each level of the whole design."""
    kinds: int


class ControlTraits(NamedTuple):
    """A value for each control, as `Design` describes them."""

    units: Array
    priority: Array
    unsigned: Array
    amounts: Array
    leniency: Array


class BlockArrays(NamedTuple):
    """The zones of a block. Padding points to the spare zone, kind or cell of the design."""

    shape: BlockShape
    features: Features
    columns: ControlTraits
    subsample: Array
    """The number of its subsample."""
    kinds: Array
    kind_area: Array
    zones: Array
    cells: Array
    """`kinds`, `zones` and `cells` give the position of each in the whole design."""
    zone_ids: Array
    zone_area: Array
    parents: tuple[Array, ...]
    """For each own level, each zone's parent in the next, in rising order."""
    widths: Array
    """(root zones, own levels): how many zones each has."""
    shared: Array
    """For each control of the top level, its place in `LinkedBlocks.shared`, or -1 for padding."""
    variances: Array
    errors: Array
    """For each cell, the target's standard error."""

    def ancestors(self, level: int) -> list[Array]:
        """Return, for a level's zones, the zone that each lies in at that level and each above."""
        zones = [namespace(self.zones).arange(self.shape.zones[level])]
        for parents in self.parents[level:]:
            zones.append(take_rows(parents, zones[-1]))
        return zones

    def locate(self, zone: Array, kind: Array) -> tuple[Array, Array]:
        """Return which (zone, kind) pairs are in the block, and their flat index in it.

        The pairs are numbered as in the design, and a zone of -1 is in no block.
        """
        xp = namespace(zone)

        def places(wanted: Array, in_block: Array, count: int) -> Array:
            return take_rows(
                put_rows(xp.full(count + 1, -1), in_block, xp.arange(len(in_block))), wanted
            )

        row = places(xp.maximum(zone, 0), self.zones, self.features.zones[0])
        column = places(kind, self.kinds, self.features.kinds)
        inside = (zone >= 0) & (row >= 0) & (column >= 0)
        return inside, xp.where(inside, row * len(self.kinds) + column, 0)

    @property
    def roots(self) -> list[Array]:
        """For each own level, the root zone of each zone."""
        return [self.ancestors(level)[-2] for level in range(self.shape.depth)]


class Kinds(NamedTuple):
    """A subsample in units of a typical record, for the fit. `Nested` describes the fields."""

    entries: tuple[Matrix, ...]
    coarser: tuple[Array, ...]
    area: Array
    moments: tuple[SparseSums | None, ...]
    products: Products | None
    halves: Halves | None


class LevelClasses(NamedTuple):
    """One level of a subsample as the rounding takes it, with the controls up to that level."""

    records: DenseRecords | SparseRecords
    metrics: SearchMetric
    """Several variants, stacked along a first axis, which the turns use in rotation."""
    pairs: tuple[PairedRecords, SearchMetric] | None
    """The records and the metric of a quicker search, if the kinds split into `Halves`."""
    coarser: Array
    """For each class, the class of the level below that it belongs to."""


class LinkedBlocks(NamedTuple):
    """Blocks that must be fitted together. Their arrays have a first axis of blocks."""

    blocks: BlockArrays
    kinds: Kinds | Callable[[int], Kinds]
    """The `Kinds` of all subsamples, stacked; or, on the host, a function that makes one."""
    shared: Array
    """The design's cell of each control that the blocks share."""
    each: Each | None = None

    def map(self, function: Callable[..., Any], *stacked: Any) -> Any:
        """Stack `function(block, kinds, *rows)` over the blocks, one block at a time."""

        def call(rows: tuple[Any, ...]) -> Any:
            subsample = rows[0].subsample
            kinds = (
                self.kinds(int(subsample)) if callable(self.kinds) else row(self.kinds, subsample)
            )
            return function(rows[0], kinds, *rows[1:])

        return map_rows(call, (self.blocks, *stacked), self.each)


def flattened(levels: list[Array]) -> Array:
    """Join the levels' arrays into one vector of cells: the reverse of `BlockShape.split`."""
    return namespace(levels[0]).concat([level.reshape(-1) for level in levels])


def row(stacked: Any, number: Array) -> Any:
    """Index the first axis of every array in a pytree."""
    return tree_map(lambda x: x[number, ...], stacked)


def stack(rows: Iterable[Any]) -> Any:
    """Stack pytrees of the same structure along a new first axis, on the host."""
    return tree_map(lambda *parts: np.stack(parts) if parts[1:] else parts[0][None], *rows)


def map_rows(function: Callable[[Any], Any], stacked: Any, each: Each | None = None) -> Any:
    """Do `jax.lax.map` on JAX or NumPy. A derivative recomputes each row, to save memory."""
    leaves = jax.tree.leaves(stacked)
    if not is_jax(leaves[0]):
        return stack((each or map)(lambda i: function(row(stacked, i)), range(len(leaves[0]))))
    if len(leaves[0]) == 1:
        return tree_map(lambda x: x[None], function(row(stacked, 0)))
    return jax.lax.map(jax.checkpoint(function), stacked)
