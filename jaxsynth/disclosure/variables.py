"""Variables with ties and gaps, held compactly and ranked a block of records at a time. Host only.

A variable is an array of codes: each record's place among the distinct values, or -1 for a gap.
Anything that depends only on the value is kept in a table with an entry for each code, and a last
entry for gaps, which the index -1 finds.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array

_BLOCK = 2**13
"""Records at a time, few enough for their ranks to stay in the processor's cache."""


def evenly_spaced(records: int, wanted: int) -> slice:
    """Select about `wanted` records, for a quick test that saves looking at them all."""
    return slice(None, None, max(records // wanted, 1))


def compact(codes: Array) -> Array:
    """Convert codes to the smallest type that holds them with 1 added."""
    return codes.astype(np.min_scalar_type(-int(codes.max(initial=0)) - 2), copy=False)


def recode(codes: Array, new: Array, gap: int = -1) -> Array:
    """Replace each code by its entry in `new`, and each gap by `gap`."""
    return compact(np.append(new, gap).astype(np.int64)).take(codes)


def count_codes(codes: Array, weights: Array | None = None, levels: int = 0) -> Array:
    """Count the records, or add up their weights, for each of at least `levels` codes."""
    return np.bincount(codes + 1, weights, levels + 1)[1:]


def with_gaps(codes: Array, records: Array) -> Array:
    """Copy the codes, with gaps for the given records."""
    codes = codes.copy()
    codes[records] = -1
    return codes


def frequency_ranks(sizes: Array, most: int) -> Array:
    """Rank labels from 0 by falling size. The rarer ones share the last of `most` ranks."""
    return np.minimum(np.argsort(np.argsort(-sizes, kind="stable")), most - 1)


def shares_below(codes: Array, weights: Array | None = None) -> Array:
    """Return (2, levels + 1): the shares below each value, and up to it. A gap spans 0 to 1."""
    counts = count_codes(codes, weights)
    stops = np.cumsum(counts)
    return np.column_stack([np.stack([stops - counts, stops]) / (counts.sum() or 1), [0, 1]])


class Ranks(NamedTuple):
    """The mid-ranks of variables, from -½ to ½, with 0 for a gap."""

    variables: Sequence[Array]
    tables: Sequence[Array]

    @classmethod
    def of(cls, variables: Sequence[Array], weights: Array | None = None) -> "Ranks":
        """Make a table for each variable, from its codes to their mid-ranks."""
        return cls(variables, [shares_below(codes, weights).mean(0) - 0.5 for codes in variables])

    def at(self, records: Array | slice) -> Array:
        """Return the ranks of some records, as (variables, records)."""
        ranks = np.empty((len(self.tables), len(self.variables[0][records])))
        for row, codes, table in zip(ranks, self.variables, self.tables, strict=True):
            table.take(codes[records], out=row, mode="wrap")
        return ranks

    def blocks(self, records: Array | None = None) -> Iterator[tuple[Array | slice, Array]]:
        """Yield the positions and ranks of all the records, or those listed, a block at a time."""
        for start in range(0, len(self.variables[0] if records is None else records), _BLOCK):
            block = slice(start, start + _BLOCK)
            which = block if records is None else records[block]
            yield which, self.at(which)
