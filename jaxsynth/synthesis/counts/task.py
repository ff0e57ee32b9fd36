"""The inputs of a block's rounding, the counts that it works on, and how far those miss.

Each *row* is a finest zone in one member, and a member's rows are adjacent. A *table* has those
rows and a column for each control. In a column of a higher level, a member's n-th row stands for
its n-th zone of that level, so that the same code serves every level.

A *cell* is one control in one zone. An array of cells is flat, and serves all the members.
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.batches import MORE_ON_NUMPY, block_size
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import run_sums
from jaxsynth._backend.randomness.random import expand_bits
from jaxsynth.fitting.zones.nested import Weights
from jaxsynth.synthesis.layout.arrays import BlockArrays

NEGLIGIBLE = 1e-7
"""A weight this near to a whole number, or to 0, is taken as that: the rest is solver noise."""
UNDER_ONE = 0.999
"""An error up to this is less than a whole record, even with rounding noise."""
_NEAR = 1e-4
"""A sum of amounts, such as incomes, counts as met within this share of its target, or of what 50
typical records add if that is less."""
_NEARLY_WHOLE = 0.2
"""A fitted total this near a whole number is aimed at as that number."""


class Counts(NamedTuple):
    """For each row: its count of each class, their totals, and the totals of its weights."""

    counts: Array
    achieved: Array
    fitted: Array


class RoundingTask(NamedTuple):
    """The rounding of one block, for some members."""

    block: BlockArrays
    weights: Weights
    """The fitted weights. If they have no `shares`, `finest` holds the weights of the kinds."""
    coarser: tuple[Array, ...]
    """For each level but the first, the class of the level below that each class belongs to."""
    targets: Array
    """The target of each cell."""
    lenient: Array
    """The cells whose fitted totals take the place of their targets."""
    parts: Array
    """The cells whose targets are the block's part of a shared zone's, rounded from the fit."""
    slack: Array
    """For each cell, an error that is too small to matter beside the fit's own."""
    bounds: tuple[Array, Array] | None
    """(zones, kinds): the lowest and the highest count allowed."""
    quota: Array | None
    """The highest count allowed of each kind, in all the block's zones together."""
    seeds: Array
    """(rows, 2) random int32. A member's counts depend only on its own seeds."""
    earlier: Array | None = None
    """(rows, classes): the counts to keep, of the classes that are being rounded."""
    shifted: Array | None = None
    """Those counts as fractions, moved as far toward the weights as the controls call for."""

    @property
    def members(self) -> int:
        return len(self.seeds) // self.block.shape.zones[0]

    @property
    def zone(self) -> Array:
        """The finest zone of each row."""
        return namespace(self.seeds).arange(len(self.seeds)) % self.block.shape.zones[0]

    @property
    def member(self) -> Array:
        """The member of each row."""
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
        """Return (rows, controls): where a flattened table has each control of a row's zones.

        Those are the row's own zone and the zones above it. The table has `width` columns.
        """
        xp, levels = namespace(self.seeds), self.block.shape.level_of_control[:width]
        return xp.take(self.parents.T, levels, axis=1) * width + xp.arange(width)

    def weights_of(self, zones: Array, level: int) -> Array:
        """Return some finest zones' weights of the classes of a level."""
        return self.weights.of_zones(zones, self.block.parents, self.coarser[:level])

    def table(self, cells: Array) -> Array:
        """Lay out a value for each cell as a table, repeated for each member."""
        xp, zones = namespace(cells), self.block.shape.zones[0]
        levels = (xp.pad(x, ((0, zones - len(x)), (0, 0))) for x in self.block.shape.split(cells))
        return xp.tile(xp.concat(list(levels), axis=1), (self.members, 1))

    def added_up(self, totals: Array) -> Array:
        """Add up the rows' totals into a table. They may cover only the first few levels."""
        levels, first = [], 0
        for parents, controls in zip(self.parents, self.block.shape.controls, strict=True):
            if first < totals.shape[1]:
                levels.append(
                    run_sums(totals[:, first : first + controls], parents, len(totals), 0)
                )
            first += controls
        return namespace(totals).concat(levels, axis=1)

    def batch_size(self, rows: int, width: float) -> int:
        """Return how many of the `rows` to work on at once, if each takes `width` values."""
        values = width if is_jax(self.seeds) else width / MORE_ON_NUMPY
        return block_size(rows, max(int(values), 1), self.seeds)


class Misses(NamedTuple):
    """Tables of how far the counts are from their targets, and what each error costs."""

    errors: Array
    """The achieved totals minus those that are aimed at."""
    residuals: Array
    """The errors of the fractional weights."""
    prices: Array
    """The cost of each unit of error, or 0 where it does not count."""
    enough: Array
    """The size of error that needs no more work."""
    exact: Array
    """The controls that aim at their own targets, and not at the fitted totals."""

    @classmethod
    def of(cls, task: RoundingTask, counts: Counts) -> "Misses":
        """Measure the counts against their targets, and set each error's price and tolerance."""
        xp, block, width = namespace(task.seeds), task.block, counts.achieved.shape[1]
        traits = block.columns
        units, priority, amounts = (
            x[:width] for x in (traits.units, traits.priority, traits.amounts)
        )

        def table(cells: Array) -> Array:
            return task.table(cells)[:, :width]

        targets, lenient, standard_errors = map(table, (task.targets, task.lenient, block.errors))
        reached, fitted = task.added_up(counts.achieved), task.added_up(counts.fitted)
        # A zone's size is always kept, and so needs no price.
        counted = table(~xp.isnan(task.targets)) & (xp.arange(width) >= block.features.sized)
        # Whole records follow the weights, most closely where a standard error is smallest.
        prices = xp.where(counted, priority / xp.maximum(standard_errors, units), 0.0)
        whole = lenient & ~amounts & (xp.abs(fitted - xp.round(fitted)) < _NEARLY_WHOLE)
        fitted = xp.where(whole, xp.round(fitted), fitted)
        stated = xp.where(xp.isnan(targets), 0.0, targets)
        targets = xp.where(lenient | (standard_errors > 0), fitted, stated)
        residuals = fitted - targets
        residuals *= ~table(task.parts)
        # A residual this small is the solver's noise.
        residuals *= xp.abs(residuals) >= 1e-6 * (units + xp.abs(targets) * 1e-2)
        near = _NEAR * xp.minimum(xp.abs(targets), 50 * units)
        enough = xp.where(lenient & ~whole, UNDER_ONE, xp.abs(targets - xp.round(targets)))
        enough = xp.maximum(xp.where(amounts, near, enough), table(task.slack)) + 1e-9
        return cls(reached - targets, residuals, prices, enough, (standard_errors == 0) & ~lenient)

    def only(self, wanted: Array) -> "Misses":
        """Return a copy in which only the `wanted` controls have a price."""
        return self._replace(prices=self.prices * wanted)

    @property
    def cost(self) -> Array:
        """Each row's sum of priced errors."""
        return (self.prices * abs(self.errors)).sum(axis=1)

    @property
    def floor(self) -> Array:
        """The cost of the fractional weights' errors, which whole records cannot beat."""
        return (self.prices * abs(self.residuals)).sum(axis=1) + 1e-4

    @property
    def unfinished(self) -> Array:
        """Which rows miss some control by more than `enough`, at a cost above the `floor`."""
        missed = ((abs(self.errors) > self.enough) & (self.prices > 0)).any(axis=1)
        return missed & (self.cost > self.floor)


def stream(seeds: Array, purpose: Array, turn: Array) -> Array:
    """Derive new (rows, 2) seeds from old ones, different for each `purpose` and `turn`."""
    xp = namespace(seeds)
    for_purpose = expand_bits(seeds[:, None], 2 * purpose + xp.arange(2))
    return expand_bits(for_purpose[:, None], 2 * turn + xp.arange(2))


def snapped(weights: Array) -> Array:
    """Round the weights that are within `NEGLIGIBLE` of a whole number, and leave the others."""
    xp = namespace(weights)
    return xp.where(xp.abs(weights - xp.round(weights)) < NEGLIGIBLE, xp.round(weights), weights)
