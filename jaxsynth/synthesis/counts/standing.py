"""What the rounding of a block is given, the counts that it works on, and how far they miss.

Each *row* is a finest zone in one member, and a member's rows are adjacent. A *table* has a column
for each control and as many rows. There, a member's n-th row stands for its n-th zone of the
column's own level, so that one code serves every level.
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.batches import block_size
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import run_sums
from jaxsynth._backend.randomness.random import expand_bits
from jaxsynth.fitting.zones.nested import Weights
from jaxsynth.synthesis.layout.arrays import BlockArrays

NEGLIGIBLE = 1e-7
"""A solver's last digits must not decide whether a weight is whole, or is zero."""
_NEAR = 1e-4
"""A sum of amounts needs no more work within this share of its target, or of 50 records."""
_NEARLY_WHOLE = 0.2
"""A fitted total this near a whole number is aimed at as that number."""
_MORE_ON_NUMPY = 4
"""NumPy takes larger batches, since each of its steps costs as much again in Python."""


class Counts(NamedTuple):
    """For each row: its count of each class, their totals, and the totals of its weights."""

    counts: Array
    achieved: Array
    fitted: Array


class Task(NamedTuple):
    """The rounding of one block, for some members."""

    block: BlockArrays
    weights: Weights
    """With no shares, the finest zones' weights are those of the kinds."""
    coarser: tuple[Array, ...]
    targets: Array
    """For each cell."""
    lenient: Array
    """The cells whose fitted totals take the place of their targets."""
    parts: Array
    """The cells whose targets are the block's part of a shared zone's, rounded from the fit."""
    slack: Array
    """For each cell, an error that is too small to matter beside the fit's own."""
    bounds: tuple[Array, Array] | None
    """(zones, kinds): the least and the most count."""
    quota: Array | None
    """The most count of each kind, in all the block's zones together."""
    seeds: Array
    """(rows, 2) random int32. A member's counts depend on its own alone."""
    earlier: Array | None = None
    """(rows, classes): the counts to keep, of the classes that are being rounded."""
    shifted: Array | None = None
    """Those counts as fractions, moved as far toward the weights as the controls call for."""

    @property
    def members(self) -> int:
        return len(self.seeds) // self.block.shape.zones[0]

    @property
    def zone(self) -> Array:
        return namespace(self.seeds).arange(len(self.seeds)) % self.block.shape.zones[0]

    @property
    def member(self) -> Array:
        return namespace(self.seeds).arange(len(self.seeds)) // self.block.shape.zones[0]

    @property
    def sizes(self) -> Array:
        """How many records each row is to have."""
        xp, sizes = namespace(self.seeds), self.weights.finest.sum(axis=1)
        if self.block.features.sized:
            stated = self.block.shape.split(self.targets)[0][:, 0]
            sizes = xp.where(sizes > NEGLIGIBLE, xp.floor(stated + 0.5), 0.0)
        return take_rows(sizes, self.zone)

    @property
    def parents(self) -> Array:
        """(levels, rows): the row of a table that stands for each row's zone of that level."""
        xp, first = namespace(self.seeds), self.member * self.block.shape.zones[0]
        return xp.stack([first + take_rows(x, self.zone) for x in self.block.ancestors(0)])

    def cells_above(self, width: int) -> Array:
        """(rows, controls): where each row's own zone and those above it are in a flat table."""
        xp, levels = namespace(self.seeds), self.block.shape.level_of_control[:width]
        return xp.take(self.parents.T, levels, axis=1) * width + xp.arange(width)

    def weights_of(self, zones: Array, level: int) -> Array:
        """Some finest zones' weights of the classes of a level."""
        return self.weights.of_zones(zones, self.block.parents, self.coarser[:level])

    def table(self, cells: Array) -> Array:
        """A value of each cell, as a table."""
        xp, zones = namespace(cells), self.block.shape.zones[0]
        levels = (xp.pad(x, ((0, zones - len(x)), (0, 0))) for x in self.block.shape.split(cells))
        return xp.tile(xp.concat(list(levels), axis=1), (self.members, 1))

    def added_up(self, totals: Array) -> Array:
        """The table of the rows' totals of the first few levels' controls."""
        levels, first = [], 0
        for parents, controls in zip(self.parents, self.block.shape.controls, strict=True):
            if first < totals.shape[1]:
                levels.append(
                    run_sums(totals[:, first : first + controls], parents, len(totals), 0)
                )
            first += controls
        return namespace(totals).concat(levels, axis=1)

    def batch_size(self, rows: int, width: float) -> int:
        """How many of so many rows to work on at once, if each takes `width` values."""
        values = width if is_jax(self.seeds) else width / _MORE_ON_NUMPY
        return block_size(rows, max(int(values), 1), self.seeds)


class Standing(NamedTuple):
    """Tables of how the counts stand against the targets."""

    errors: Array
    residuals: Array
    """The errors of the fractional weights."""
    prices: Array
    enough: Array
    """The errors that need no more work."""
    exact: Array
    """The controls that aim at their own targets, and not at the fitted totals."""

    @classmethod
    def of(cls, task: Task, counts: Counts) -> "Standing":
        xp, block, width = namespace(task.seeds), task.block, counts.achieved.shape[1]
        units, priority, _, amounts, _ = (column[:width] for column in block.columns)
        targets, lenient, parts, slack, spread, counted = (
            task.table(cells)[:, :width]
            for cells in (
                task.targets,
                task.lenient,
                task.parts,
                task.slack,
                block.errors,
                ~xp.isnan(task.targets),
            )
        )
        reached, fitted = task.added_up(counts.achieved), task.added_up(counts.fitted)
        counted &= xp.arange(width) >= block.features.sized
        # Whole records follow the weights, most closely where an estimate is most precise.
        prices = xp.where(counted, priority / xp.maximum(spread, units), 0.0)
        whole = lenient & ~amounts & (xp.abs(fitted - xp.round(fitted)) < _NEARLY_WHOLE)
        fitted = xp.where(whole, xp.round(fitted), fitted)
        targets = xp.where(
            lenient | (spread > 0), fitted, xp.where(xp.isnan(targets), 0.0, targets)
        )
        residuals = fitted - targets
        residuals *= ~parts
        residuals *= xp.abs(residuals) >= 1e-6 * (units + xp.abs(targets) * 1e-2)
        near = _NEAR * xp.minimum(xp.abs(targets), 50 * units)
        enough = xp.where(lenient & ~whole, 0.999, xp.abs(targets - xp.round(targets)))
        enough = xp.maximum(xp.where(amounts, near, enough), slack) + 1e-9
        return cls(reached - targets, residuals, prices, enough, (spread == 0) & ~lenient)

    def only(self, wanted: Array) -> "Standing":
        """With no price on the other controls."""
        return self._replace(prices=self.prices * wanted)

    @property
    def cost(self) -> Array:
        return (self.prices * abs(self.errors)).sum(axis=1)

    @property
    def floor(self) -> Array:
        """The cost of the fractional weights, which whole records cannot beat."""
        return (self.prices * abs(self.residuals)).sum(axis=1) + 1e-4

    @property
    def unfinished(self) -> Array:
        missed = ((abs(self.errors) > self.enough) & (self.prices > 0)).any(axis=1)
        return missed & (self.cost > self.floor)


def stream(seeds: Array, purpose: Array, turn: Array) -> Array:
    """New pairs of seeds from old ones, (rows, 2)."""
    xp = namespace(seeds)
    own = expand_bits(seeds[:, None], 2 * purpose + xp.arange(2))
    return expand_bits(own[:, None], 2 * turn + xp.arange(2))


def snapped(weights: Array) -> Array:
    xp = namespace(weights)
    return xp.where(xp.abs(weights - xp.round(weights)) < NEGLIGIBLE, xp.round(weights), weights)
