"""Variables with ties and gaps, held compactly and ranked a block of records at a time. Host only.

A variable is an array of codes: each record's place among the distinct values, or -1 for a gap.
Whatever depends on the value alone is a small table, whose last entry serves the gaps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array

_BLOCK = 2**13
"""Records at a time, few enough for their ranks to stay in the processor's cache."""


def compact(codes: Array) -> Array:
    """Codes in the smallest type that holds them, and one more."""
    return codes.astype(np.min_scalar_type(-int(codes.max(initial=0)) - 2), copy=False)


def recode(codes: Array, new: Array, gap: int = -1) -> Array:
    """Each code replaced by its entry in `new`, and each gap by `gap`."""
    return compact(np.append(new, gap).astype(np.int64)).take(codes)


def count_codes(codes: Array, weights: Array | None = None, levels: int = 0) -> Array:
    """The records, or their weight, that have each code, for at least `levels` codes."""
    return np.bincount(codes + 1, weights, levels + 1)[1:]


def with_gaps(codes: Array, records: Array) -> Array:
    """A copy that lacks the values of some records."""
    codes = codes.copy()
    codes[records] = -1
    return codes


def row_codes(variables: Sequence[Array]) -> Array:
    """A number from 0 for each combination of codes, in their lexical order."""
    merged, size = np.zeros(len(variables[0]), np.int64), 1
    for codes in variables:
        width = int(codes.max(initial=0)) + 2
        if size * width >= 2**62:
            distinct, merged = np.unique(merged, return_inverse=True)
            size = len(distinct)
            if size == len(merged):
                return merged
        merged, size = merged * width + codes + 1, size * width
    return np.unique(merged, return_inverse=True)[1]


def shares_below(codes: Array, weights: Array | None = None) -> Array:
    """A table (2, levels + 1) of the shares below each value, and up to it. A gap spans 0 to 1."""
    counts = count_codes(codes, weights)
    stops = np.cumsum(counts)
    return np.column_stack([np.stack([stops - counts, stops]) / (counts.sum() or 1), [0, 1]])


class Ranks(NamedTuple):
    """The mid-ranks of variables, from -½ to ½, with 0 for a gap."""

    variables: Sequence[Array]
    tables: Sequence[Array]

    @classmethod
    def of(cls, variables: Sequence[Array], weights: Array | None = None) -> "Ranks":
        return cls(variables, [shares_below(codes, weights).mean(0) - 0.5 for codes in variables])

    def at(self, records: Array | slice) -> Array:
        """(variables, records)."""
        ranks = np.empty((len(self.tables), len(self.variables[0][records])))
        for row, codes, table in zip(ranks, self.variables, self.tables, strict=True):
            table.take(codes[records], out=row, mode="wrap")
        return ranks

    def blocks(self, records: Array | None = None) -> Iterator[tuple[Array | slice, Array]]:
        """All the records, or those listed, in blocks: which they are, and their ranks."""
        for start in range(0, len(self.variables[0] if records is None else records), _BLOCK):
            block = slice(start, start + _BLOCK)
            which = block if records is None else records[block]
            yield which, self.at(which)
