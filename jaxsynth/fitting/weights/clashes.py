"""How targets give way when they cannot all be met, and are to be missed in proportion.

Each table that does not add up to its zone's total is scaled to it, keeping its shares. What still
cannot be met is missed under a penalty, of strength γ. λ is a control's Lagrange multiplier, and a
control is *unsigned* if no record adds a negative amount to it.
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.batches import block_size, update_in_blocks
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.indexed.indexing import bisect, pick, take_rows
from jaxsynth._backend.indexed.segments import segment_min, segment_sum
from jaxsynth._backend.ops import cumulative_max, divide_or_zero
from jaxsynth._backend.sparse import Matrix, Sparse, entrywise, stored, totals

_TYPICAL_PENALTY = 1e4
"""γ at the median importance. At 100, the sample's prior can move a share by a fifth."""
_OFFSET = 0.5
"""Added to a target under a proportional penalty, so that one of zero can give way too."""
_NEARLY_ALL = 0.9
"""A run of controls is a table if it counts more than this share of the sample's weight."""
_GROSS = 1.5
"""If a zone's tables are off by more than this factor, its other controls may be scaled too."""


def leniency_of(importance: Array) -> Array:
    """Return 1/γ of each control's penalty γ·KL(achieved ‖ target), for (problems, controls).

    γ is in proportion to the importance. A control whose importance is 0 has no penalty.
    """
    xp = namespace(importance)
    count = xp.count_nonzero(importance, axis=1, keepdims=True)
    middle = xp.concat([xp.clip(count - 1, min=0) // 2, count // 2], axis=1)
    median = xp.mean(pick(-xp.sort(-importance, axis=1), middle), axis=1, keepdims=True)
    return divide_or_zero(median / _TYPICAL_PENALTY, importance)


def give_way(
    targets: Array,
    unsigned: Array | None,
    variances: Array | None,
    leniency: Array | None,
    multipliers: Array,
) -> tuple[Array, Array]:
    """Return how far each control falls short of its target, and the slope of that in λ.

    A target with a variance falls short by variance·λ. Under a proportional penalty, an unsigned
    control's total is target·exp(−λ/γ), and any other's follows the tangent of that curve at λ = 0.
    `leniency` is 1/γ.
    """
    xp, give = namespace(targets), 0 if variances is None else variances * multipliers
    slope = xp.zeros_like(targets) if variances is None else variances
    if leniency is None:
        return give, slope
    size, exponent = xp.abs(targets) + _OFFSET, -multipliers * leniency
    growth = xp.expm1(xp.where(unsigned, exponent, 0.0))
    give = give - size * xp.where(unsigned, growth, exponent)
    return give, slope + size * leniency * (1 + growth)


class LevelTables(NamedTuple):
    """One level's *tables*: runs of controls that count nearly every record, and none twice.

    The last three fields may have a first axis of zones.
    """

    of_zone: Array
    """For each finest zone, its zone of this level."""
    exact: Array
    """(zones, controls): the targets that have no standard error."""
    table: Array
    """The table of each control. The last number stands for the controls that are in none."""
    coverage: Array
    """The share of the sample's weight that each table counts."""
    means: Array
    """What a record adds on average to each unsigned control that is in no table."""

    def sums(self, targets: Array) -> tuple[Array, Array]:
        """Return (zones, tables): each table's sum, and whether all its cells are known exactly."""
        xp, count = namespace(targets), self.coverage.shape[-1]
        known = self.exact & ~xp.isnan(targets)
        unknown = segment_sum(xp.astype(~known, targets.dtype), self.table, count)
        sums = segment_sum(xp.where(known, targets, 0.0), self.table, count)
        return sums, (unknown == 0) & (self.coverage > 0)

    def scaled(self, targets: Array, sizes: Array) -> Array:
        """Scale (zones, controls) `targets` so that each table agrees with its zone's population.

        `sizes` holds the populations of the finest zones. A target that cannot be scaled, because
        its whole table is 0, may become NaN, which leaves it uncontrolled.
        """
        xp, known = namespace(targets), self.exact & ~namespace(targets).isnan(targets)
        size = segment_sum(sizes, self.of_zone, targets.shape[0])[:, None]
        values, (sums, usable) = xp.where(known, targets, 0.0), self.sums(targets)
        table, full = xp.broadcast_to(self.table, targets.shape), usable & (self.coverage == 1)
        wanted = xp.where(full, size, self._partial_totals(sums, usable, full, size))
        factors = pick(xp.where(usable & (sums > 0), divide_or_zero(wanted, sums), 1.0), table)
        factors = factors * xp.where(
            known & (self.means > 0), self._others(values, known, sums, full, size), 1.0
        )
        # A table of zeros has no shares, so in a zone that is not empty it becomes uncontrolled.
        blank = usable & (sums == 0) & xp.any(full & (sums == 0), axis=1, keepdims=True)
        blank = pick(blank & (size > 0), table)
        return xp.where(blank, xp.nan, xp.where(known, values * factors, targets))

    def _partial_totals(self, sums: Array, usable: Array, full: Array, size: Array) -> Array:
        """Return what the tables that leave some records out should add up to.

        Any sum up to the zone's size may be right. So a table moves toward the share that it covers
        of the sample only as far as the zone's tables are seen to be off. In a zone of 400 whose
        full tables add up to 348, a table of 300 may rise to 300 × 400 / 348, or fall by 52.
        """
        xp = namespace(sums)
        gaps = xp.where(full, xp.abs(sums - size), xp.where(usable, sums - size, 0.0))
        gap = xp.max(gaps, axis=1, keepdims=True)
        growth = xp.max(xp.where(full, divide_or_zero(size, sums), 0.0), axis=1, keepdims=True)
        least, most = xp.minimum(sums, size) - gap, sums * xp.maximum(growth, 1.0)
        return xp.where(gap > 1e-6, xp.minimum(xp.maximum(self.coverage * size, least), most), sums)

    def _others(self, values: Array, known: Array, sums: Array, full: Array, size: Array) -> Array:
        """Return each zone's factor for the controls that are in no table.

        If the zone's `full` tables, which count everyone, are off by more than a factor of
        `_GROSS`, and these controls are off in the same way, they are scaled like the tables.
        Otherwise it is 1.
        """
        xp, others = namespace(values), known & (self.means > 0)

        def total(which: Array, terms: Array) -> Array:
            return xp.sum(xp.where(which, terms, 0.0), axis=1, keepdims=True)

        stated = divide_or_zero(total(full, sums), total(full, xp.ones_like(sums)))
        implied = divide_or_zero(total(others, values), total(others, self.means))
        # They are off too if the size that they imply is nearer, as a ratio, to the tables' sum.
        too_many = (stated > _GROSS * size) & (implied**2 > stated * size)
        too_few = (_GROSS * stated < size) & (implied**2 < stated * size)
        return xp.where((too_many | too_few) & (stated > 0), divide_or_zero(size, stated), 1.0)


def tables_among(matrix: Matrix, weights: Array, usable: Array) -> tuple[Array, Array]:
    """Find the tables among the controls. Return each control's table, and each table's coverage.

    Coverage is the share of the `weights`, (problems, records), that a table counts. Only `usable`
    controls, whose entries are 0 or 1, may be in a table. A table is numbered by its first control,
    and a control in no table gets the number of controls. Records of no weight are ignored.
    """
    xp, controls, used = namespace(weights), matrix.shape[1], weights > 0
    ones = entrywise(lambda x: xp.astype(x == 1, weights.dtype), matrix)
    counts = xp.astype(totals(xp.astype(used, weights.dtype), ones), xp.int32)
    usable = usable & (counts > 0)
    shares = divide_or_zero(totals(weights, ones), xp.sum(weights, axis=1, keepdims=True))

    # From each control, a run goes on until one counts a record that the run has counted.
    index = xp.astype(arange(controls, weights), xp.int32)[None, :]
    overlaps = update_in_blocks(
        lambda rows, _: _last_overlaps(matrix, *rows),
        (used, usable),
        xp.zeros_like(counts),
        xp.any(usable, axis=1),
        block_size(used.shape[0], xp.reshape(stored(matrix), (-1,)).shape[0], weights),
    )
    ends = bisect(cumulative_max(overlaps), index, right=False)

    def over_run(values: Array) -> Array:
        so_far = xp.cumulative_sum(xp.where(usable, values, 0), axis=1, include_initial=True)
        return pick(so_far, ends) - so_far[:, :-1]

    whole = over_run(counts) == xp.count_nonzero(used, axis=1, keepdims=True)
    share = over_run(shares)
    # One control alone is a table only if it counts everyone, since it has no shares to keep.
    may_start = usable & (whole | (share > _NEARLY_ALL) & (over_run(xp.ones_like(counts)) > 1))

    def first_of(values: Array, which: Array) -> Array:
        return xp.min(xp.where(which, values, controls), axis=1, keepdims=True)

    def take_table(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, table = state
        end = first_of(ends, index == first)
        table = xp.where(usable & (first <= index) & (index < end), first, table)
        return first_of(index, may_start & (index >= end)), table

    start = first_of(index, may_start), xp.full_like(counts, controls)
    table = while_loop(lambda state: xp.any(state[0] < controls), take_table, start)[1]
    below_one = 1 - max(1e-12, float(xp.finfo(share.dtype).eps))
    coverage = xp.where(table == index, xp.where(whole, 1.0, xp.clip(share, max=below_one)), 0.0)
    return table, xp.concat([coverage, full((used.shape[0], 1), 0, coverage)], axis=1)


def _last_overlaps(matrix: Matrix, used: Array, usable: Array) -> Array:
    """Return, for each usable control, the last earlier one that shares a used record, or -1."""
    xp, (problems, controls) = namespace(used), usable.shape

    def previous(filled: Array) -> Array:
        """For each filled place along the last axis, the one before it, or -1."""
        places = xp.astype(arange(filled.shape[-1], used), xp.int32)
        latest = xp.roll(cumulative_max(xp.where(filled, places, -1)), 1, axis=-1)
        return xp.where(filled & (latest < places), latest, -1)

    if not isinstance(matrix, Sparse):
        return xp.max(previous((matrix != 0) & used[:, :, None] & usable[:, None, :]), axis=1)
    rows, columns = matrix.rows, matrix.columns
    wanted = xp.take(used, rows, axis=1) & xp.take(usable, columns, axis=1)
    entry = previous(wanted & (matrix.values != 0))
    row, column = (take_rows(x, xp.clip(entry, min=0)) for x in (rows, columns))
    earlier = xp.astype(xp.where((entry >= 0) & (row == rows), column, -1), xp.int32)
    cells = xp.reshape(columns + controls * arange(problems, columns)[:, None], (-1,))
    last = -segment_min(-xp.reshape(earlier, (-1,)), cells, problems * controls, 1)
    return xp.reshape(last, usable.shape)
