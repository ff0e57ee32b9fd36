"""A fast form of the incidence, for many kinds whose controls split into two groups.

The controls are cut into a *left* and a *right* group. A *half-kind* is a distinct row of one
group's incidence, so each kind is a pair of half-kinds. Where those are few, as with plain tables
of counts, the starting weights form a small table, and a zone's weights are that table scaled by
row and by column. Nothing then needs a pass over every kind in every zone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.ops import matmul
from jaxsynth.fitting.zones.nested import Weights

_FEWEST_KINDS = 2_000
"""With fewer kinds than this to a zone, the general form is used."""
_SPARSEST = 32
"""The table of pairs may have at most this many cells for each kind."""
_UNDERFLOW = 400.0
"""Past this logarithm of a zone's common factor, weights that matter have underflowed."""


class Halves(NamedTuple):
    """The kinds as pairs of half-kinds. The left has the first controls, and the right the rest."""

    entries: tuple[Array, Array]
    """For each half, its incidence as (half-kinds, its controls)."""
    of_kind: tuple[Array, Array]


def find_halves(incidence: np.ndarray, kinds: int) -> Halves | None:
    """Cut the controls where that gives the fewest half-kinds, or return `None` if no cut pays.

    `kinds` is the least number of kinds that any zone draws on.
    """
    if kinds < _FEWEST_KINDS or incidence.shape[1] < 2:
        return None
    # Entry i of each list numbers the half-kinds that a cut after control i would give.
    lefts, rights = _distinct(incidence)[:-1], _distinct(incidence[:, ::-1])[-2::-1]
    sizes = np.array([[codes.max() + 1 for codes in half] for half in (lefts, rights)])
    cut = int(np.argmin(sizes.sum(axis=0)))
    if sizes[:, cut].sum() > kinds / 4 or sizes[:, cut].prod() > _SPARSEST * kinds:
        return None
    left, right = (np.unique(half[cut], return_index=True)[1] for half in (lefts, rights))
    entries = incidence[left, : cut + 1], incidence[right, cut + 1 :]
    return Halves(entries, (lefts[cut], rights[cut]))


def _distinct(incidence: np.ndarray) -> list[np.ndarray]:
    """Number the distinct rows of the first column, of the first two columns, and so on."""
    order = np.lexsort(incidence.T[::-1])
    changes = np.logical_or.accumulate(np.diff(incidence[order], axis=0) != 0, axis=1)
    codes = np.zeros(incidence.shape[::-1], np.int32)
    codes[:, order[1:]] = np.cumsum(changes.T, axis=1)
    return list(codes)


class Halved(NamedTuple):
    """The `ZoneIncidence` for one level of zones in one area, with no bounds or shared control."""

    halves: Halves
    start_of_kind: Array
    start: Array
    """The same starting weights as a table, (left half-kinds, right half-kinds)."""
    parents: tuple[Array, ...]
    log_scale: Array

    @classmethod
    def of(
        cls, halves: Halves, start: Array, parents: tuple[Array, ...], log_scale: Array
    ) -> "Halved":
        (rows, columns), (left, right) = map(len, halves.entries), halves.of_kind
        table = segment_sum(start, left * columns + right, rows * columns)
        return cls(halves, start, table.reshape(rows, columns), parents, log_scale)

    def weights(self, multipliers: Sequence[Array]) -> Weights:
        (left, right), (of_left, of_right) = self._factors(multipliers), self.halves.of_kind
        finest = left[:, of_left] * right[:, of_right] * self.start_of_kind
        by_kind = matmul(left.T, right)[of_left, of_right] * self.start_of_kind
        return Weights(finest, (namespace(finest).ones_like(finest[:1]),), by_kind)

    def totals(self, multipliers: Sequence[Array]) -> list[Array]:
        sums = self._sums(*self._factors(multipliers))
        parts = list(map(matmul, sums, self.halves.entries))
        return [namespace(self.start).concat(parts, axis=1), multipliers[-1]]

    def hessian(self, multipliers: Sequence[Array]) -> list[Array]:
        xp, factors = namespace(self.start), self._factors(multipliers)
        (left, right), zones = self.halves.entries, len(self.log_scale)

        def within_half(sums: Array, entries: Array) -> Array:
            products = (entries[:, :, None] * entries[:, None, :]).reshape(len(entries), -1)
            return matmul(sums, products).reshape(zones, entries.shape[1], -1)

        upper, lower = map(within_half, self._sums(*factors), (left, right))
        by_left = xp.tensordot(factors[1][:, None, :] * right.T, self.start.T, axes=1)
        across = xp.tensordot(by_left * factors[0][:, None, :], left, axes=1).mT
        rows = [xp.concat([upper, across], axis=2), xp.concat([across.mT, lower], axis=2)]
        return [xp.concat(rows, axis=1), xp.zeros((1, 0, 0))]

    def _factors(self, multipliers: Sequence[Array]) -> tuple[Array, Array]:
        """Return each zone's factors of the left and right half-kinds, or NaN past `_UNDERFLOW`."""
        xp, (left, right) = namespace(self.start), self.halves.entries
        cut = left.shape[1]
        logits = matmul(multipliers[0][:, :cut], left.T), matmul(multipliers[0][:, cut:], right.T)
        peaks = [xp.max(x, axis=1, keepdims=True) for x in logits]
        common = self.log_scale[:, None] + peaks[0] + peaks[1]
        common = xp.where(common < _UNDERFLOW, common, xp.nan)
        return xp.exp(logits[0] - peaks[0] + common), xp.exp(logits[1] - peaks[1])

    def _sums(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the weight of each half-kind in each zone."""
        return left * matmul(right, self.start.T), right * matmul(left, self.start)
