"""Round near an earlier population, so that a later year or a scenario keeps its households.

The fit is the same as without one. Records are added only where the earlier counts fall short of
the weights, and removed only where they exceed them: first in bulk (`shifting.py`), and then as
each count is allocated. The swaps move the new records first.
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import ranks_within, run_sums, segment_sum
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.synthesis.layout.arrays import BlockArrays
from jaxsynth.synthesis.layout.starts import SampleScaling


class EarlierHouseholds(NamedTuple):
    """The earlier households, with a zone of -1 for each that cannot be kept."""

    zone: Array
    record: Array
    kind: Array
    rank: Array
    """Each household's rank, at random, in its zone and kind. The highest are removed first."""

    @classmethod
    def of(
        cls, scaling: SampleScaling, weights: Array, zone: Array, record: Array, uniforms: Array
    ) -> "EarlierHouseholds":
        """Find each household's kind and rank. `weights` are the records' starting weights.

        `uniforms` has a random number for each household, which decides its rank.
        """
        xp, kinds = namespace(uniforms), len(scaling.kind_area)
        usable = (zone >= 0) & (zone < len(scaling.zone_area))
        usable &= (record >= 0) & (record < len(weights))
        record = xp.where(usable, record, 0)
        kind = take_rows(scaling.kind, record)
        zone = xp.where(usable & (take_rows(weights, record) > 0) & (kind < kinds - 1), zone, -1)
        cell = xp.astype(zone, xp.int64) * kinds + kind
        return cls(zone, record, kind, ranks_within(uniforms, cell))

    def counts(self, block: BlockArrays) -> Array:
        """Count the households in each zone and kind of a block, as (zones, kinds)."""
        xp, (inside, cell) = namespace(self.rank), block.locate(self.zone, self.kind)
        shape = len(block.zones), len(block.kinds)
        counts = segment_sum(xp.astype(inside, xp.int32), cell, shape[0] * shape[1])
        return xp.astype(counts, xp.int32).reshape(shape)

    def kept(self, block: BlockArrays, counts: Array) -> Array:
        """Return which households stay, given a block's new (zones, kinds) counts."""
        inside, cell = block.locate(self.zone, self.kind)
        return inside & (self.rank < take_rows(counts.reshape(-1), cell))


def nearest_counts(counts: Array, toward: Array, totals: Array, runs: Array) -> Array:
    """Move (rows, classes) counts `toward` others, just until each run of classes has its total.

    `runs` gives each class's run, and `totals` is (rows, runs). Within a run, the counts all rise
    or all fall. None passes its value in `toward`, so the result keeps any bounds that both inputs
    keep. The totals are reached if they are those of `toward`.
    """
    xp, count = namespace(toward), totals.shape[1]

    def by_class(values: Array) -> Array:
        return xp.take(values, runs, axis=1, mode="clip")

    growth, gaps = totals - run_sums(counts, runs, count), toward - counts
    gaps = xp.where(gaps * by_class(growth) > 0, gaps, 0.0)
    shares = divide_or_zero(growth, run_sums(gaps, runs, count))
    return counts + gaps * by_class(xp.minimum(shares, 1.0))
