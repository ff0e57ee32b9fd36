"""The blocks of a group as a `System` of one problem, under their shared controls and caps.

`System`, in `fitting/zones/multipliers.py`, documents `bounded`, `softened`, `totals` and `solve`.
A *cell* is one control in one zone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.indexed.indexing import pick, put_rows, take_rows, true_places
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.linalg import factorise
from jaxsynth._backend.ops import matmul
from jaxsynth.fitting.zones.multipliers import solve_unformed
from jaxsynth.synthesis.layout.arrays import BlockArrays, Kinds, LinkedBlocks, map_rows
from jaxsynth.synthesis.layout.starts import Start
from jaxsynth.synthesis.weights.root_zones import RootZones


class Linked(NamedTuple):
    """The Newton system of linked blocks, solved one block at a time.

    Its vectors hold each block's own cells, and then the *top*: the shared cells and the caps. The
    top ends with a spare entry, which padding points to. A block's vectors are those of its
    `RootZones`, and it contributes only a small Schur complement to the system of the top.
    """

    group: LinkedBlocks
    start: Start
    """The starting weights of each block."""
    capped: Array
    """(blocks, slots): the kinds held at a limit, as positions in each block's subsample."""
    places: Array
    """For each block, where the entries after its own cells are in the top."""
    signs: Array
    """The sign of each entry of the top: -1 for a floor, which is a cap on minus the weight."""
    softness: Array | None = None

    @classmethod
    def of(
        cls, group: LinkedBlocks, start: Start, held: Array | None, slots: tuple[int, int]
    ) -> "Linked":
        """Build the system. `held` is 1 for a kind at its cap, -1 at its floor, and otherwise 0.

        `slots` must be at least the number of kinds held: in the group, and in any one of its
        blocks.
        """
        blocks, shared = group.blocks, len(group.shared)
        xp, spare = namespace(blocks.kinds), shared + slots[0]
        places = xp.where(blocks.shared < 0, spare, blocks.shared)
        if held is None or not slots[0]:
            return cls(group, start, blocks.kinds[:, :0], places, xp.ones(spare + 1))

        def filled(mask: Array, size: int) -> tuple[Array, Array]:
            """Return `size` slots with the places where a mask is true, and which are in use."""
            first = xp.concat([true_places(mask, size), xp.zeros(size, dtype=xp.int32)])[:size]
            return first, xp.arange(size) < xp.sum(mask)

        capped, used = map_rows(lambda x: filled(x, slots[1]), take_rows(held != 0, blocks.kinds))
        slot = take_rows(xp.cumsum(held != 0) - 1, pick(blocks.kinds, capped))
        caps = xp.where(used, xp.minimum(shared + slot, spare), spare)
        signs = xp.where(take_rows(held, filled(held != 0, slots[0])[0]) < 0, -1.0, 1.0)
        signs = xp.concat([xp.ones(shared), signs, xp.ones(1)])
        return cls(group, start, capped, xp.concat([places, caps], axis=1), signs)

    @property
    def bounded(self) -> bool:
        return self.start.log_bounds is not None

    def softened(self, softness: Array) -> "Linked":
        return self._replace(softness=softness) if self.bounded else self

    def split(self, vector: Array) -> Array:
        """Split a vector into one for each block, along a new first axis."""
        own_cells = len(vector) - len(self.signs)
        top = take_rows(vector[own_cells:] * self.signs, self.places)
        return namespace(vector).concat([vector[:own_cells].reshape(len(top), -1), top], axis=1)

    def join(self, vectors: Array) -> Array:
        """Join the blocks' vectors, which must agree on the top. Signs are left as they are."""
        xp, own_cells = namespace(vectors), self.group.blocks.shape.own_cells
        tops = xp.concat([vectors[:, own_cells:].reshape(-1), xp.zeros(1, dtype=vectors.dtype)])
        # Each entry of the top is read from any one of the blocks that have it.
        holder = xp.full(len(self.signs), self.places.size)
        holder = put_rows(holder, self.places.reshape(-1), xp.arange(self.places.size))
        return xp.concat(
            [vectors[:, :own_cells].reshape(-1), take_rows(tops, holder[:-1]), tops[-1:]]
        )

    def add_up(self, vectors: Array, signed: bool = True) -> Array:
        """Join the blocks' vectors, adding up their contributions to the top."""
        own_cells = self.group.blocks.shape.own_cells
        top = segment_sum(
            vectors[:, own_cells:].reshape(-1), self.places.reshape(-1), len(self.signs)
        )
        parts = [vectors[:, :own_cells].reshape(-1), top * self.signs if signed else top]
        return namespace(vectors).concat(parts)

    def map(self, function: Callable[..., Any], *stacked: Any) -> Any:
        """Stack `function(roots, *rows)` over the blocks."""

        def call(block: BlockArrays, kinds: Kinds, start: Start, capped: Array, *rows: Any) -> Any:
            roots = RootZones(block, kinds, start, capped).unhalved()
            if self.softness is not None:
                roots = roots.softened(_for_each_root(roots, self.softness))
            return function(roots, *rows)

        return self.group.map(call, self.start, self.capped, *stacked)

    def totals(self, multipliers: Array, active: Array) -> Array:
        def of_block(roots: RootZones, multipliers: Array) -> Array:
            return roots.totals(multipliers, _for_each_root(roots, active))

        return self.add_up(self.map(of_block, self.split(multipliers)))

    def solve(self, multipliers: Array, equations: Array, active: Array) -> Array:
        """Eliminate each block's own cells, solve for the top, and substitute back."""
        xp, multipliers = namespace(multipliers), self.split(multipliers)
        if self.group.blocks.features.wide:
            slopes, diagonals = self.map(RootZones.curvature, multipliers)
            return solve_unformed(
                lambda vector: self.add_up(self.map(RootZones.times, slopes, self.split(vector))),
                self.add_up(diagonals, signed=False),
                equations,
            )

        def of_block(roots: RootZones, multipliers: Array, equations: Array) -> tuple[Array, Array]:
            return roots.eliminate(multipliers, equations, _for_each_root(roots, active))

        by_block = xp.stack([self.split(part) for part in equations], axis=1)
        steps, complements = self.map(of_block, multipliers, by_block)
        # Add the blocks' Schur complements up into the system of the top.
        size, places = len(self.signs), self.places
        cells = places[:, :, None] * size + places[:, None, :]
        matrix = segment_sum(complements[..., :-1].reshape(-1), cells.reshape(-1), size**2)
        diagonal, side, _ = equations[:, -size:]
        side = side * self.signs + segment_sum(
            complements[..., -1].reshape(-1), places.reshape(-1), size
        )
        top = factorise(matrix.reshape(size, size), diagonal, ridged=True)(side[:, None])
        own_steps = steps[..., -1:] - matmul(steps[..., :-1], take_rows(top, places))
        return xp.concat([own_steps.reshape(-1), top[:, 0] * self.signs])


def _for_each_root(roots: RootZones, value: Array) -> Array:
    """Repeat the value of the one linked problem for each root zone of a block."""
    return namespace(value).broadcast_to(value, roots.block.widths.shape[:1])
