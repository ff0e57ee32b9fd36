"""What the search in `swaps` needs to know of the records: their incidence, and a metric.

The incidence may be dense, sparse or paired. A *unit* is one copy of a record.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxsynth._backend.arrays import Array, arange, constant, full, namespace
from jaxsynth._backend.control import scan
from jaxsynth._backend.gram import gram
from jaxsynth._backend.indexed.indexing import pick, take_rows
from jaxsynth._backend.linalg import eigh
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.sparse import Matrix, Sparse, entrywise, spread, totals
from jaxsynth.fitting.weights.columns import binary_controls, whole_controls
from jaxsynth.fitting.zones.halved import Halves

_LARGEST_SMALL_COUNT = 4
"""A control whose entries are whole and typically no larger than this is a count, not an amount."""
_RARITY, _RAREST = 0.15, 200.0
"""The scale of `rarity` against the inverse covariance, and a cap on its eigenvalues."""
_MOST_CONTROLS = 512
"""With more controls than this, computing `rarity` would take longer than the search."""


class SwapRecords(Protocol):
    """The incidence A of (records, controls), applied to arrays with a first axis of problems."""

    def spread(self, linear: Array, quadratic: Array | None, among: Array | None) -> Array:
        """Score each record as Σ linear·a + quadratic·a² over its entries a.

        The entries are in step sizes and in float32. Only the records `among` are scored, if those
        are given.
        """

    def rows(self, records: Array) -> Array:
        """Return the unscaled entries of one record for each problem."""

    def near(self, records: Array) -> Array | None:
        """Return the records that may receive a unit from each of these, or `None` if any may."""


class SearchMetric(NamedTuple):
    """The scales by which a search measures errors, to choose its moves."""

    step_size: Array
    """For each control, the least change that matters: 1 for a count, or else a typical entry."""
    binary: Array
    """The controls with no entries but 0 and one step size."""
    rarity: Array | None = None
    """A matrix M, under which eᵀMe is large for errors e that few records can change.

    Take controls for household sizes and for persons. Only households in the last, open-ended size
    can change the number of persons without changing the sizes. Mending such an error disturbs much
    else, so it must come first, though it looks no larger.
    """
    leverage: Array | None = None
    """aᵀMa for each record's entries a. It is large for an unusual record."""

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        units: Array,
        weights: Array | None,
        trims: int = 0,
        strength: float = 1.0,
    ) -> "SearchMetric":
        """Build the metric of an incidence, where `units` is each control's typical entry.

        With `weights`, M is the records' weighted inverse covariance, scaled by `strength`. It is
        estimated again `trims` times, each with less weight on the outlying records (Tyler 1987),
        so that an error stays rare even if the few records that change it do so by much.
        """
        xp = namespace(units)
        step_size = xp.where(whole_controls(matrix) & (units <= _LARGEST_SMALL_COUNT), 1.0, units)
        scaled = entrywise(xp.divide, matrix, step_size)
        binary = binary_controls(scaled)
        if weights is None or matrix.shape[1] > _MOST_CONTROLS:
            return cls(step_size, binary)
        rarity, distances = _precision(scaled, weights)
        for _ in range(trims):
            rarity, distances = _precision(scaled, weights / (distances + 1e-9))
        rarity = strength * rarity
        return cls(step_size, binary, rarity, coarsened(_squared_lengths(scaled, rarity)))


def _precision(rows: Matrix, weights: Array) -> tuple[Array, Array]:
    """Return the rows' scaled inverse covariance, and their squared distances from the mean."""
    xp = namespace(weights)
    shares = divide_or_zero(weights, xp.sum(weights))[None, :]
    mean = totals(shares, rows)
    if isinstance(rows, Sparse):
        covariance = gram(rows, shares)[0, ...] - mean.T * mean
    else:
        rows, mean = rows - mean, xp.zeros_like(mean)
        covariance = matmul(shares * rows.T, rows)
    variances, axes = eigh(covariance)
    # A variance this small is that of a combination which no record changes.
    noise = 100 * xp.finfo(mean.dtype).eps * (1 + xp.max(variances) + xp.sum(mean**2))
    strength = xp.where(variances > noise, _RARITY / (xp.abs(variances) + _RARITY / _RAREST), 0.0)
    inverse = matmul(axes * strength, axes.T)
    mean_by_inverse = matmul(mean, inverse)
    offsets = xp.sum(mean_by_inverse * mean) - 2 * spread(mean_by_inverse, rows)[0, :]
    return inverse, _squared_lengths(rows, inverse) + offsets


def _squared_lengths(rows: Matrix, weighting: Array) -> Array:
    """Return aᵀMa for each row a. A sparse matrix takes one pass for each column of M."""
    xp = namespace(weighting)
    if not isinstance(rows, Sparse):
        return xp.sum(matmul(rows, weighting) * rows, axis=1)

    def add(sums: Array, pair: Array) -> tuple[Array, None]:
        return sums + xp.prod(spread(pair, rows), axis=0), None

    pairs = xp.stack([weighting, constant(np.eye(weighting.shape[0]), weighting)], axis=1)
    return scan(add, full((rows.shape[0],), 0, weighting), pairs)[0]


def coarsened(values: Array) -> Array:
    """Round to multiples of 1/64 in float32, so that sums of products are exact in any order.

    A problem's result then does not depend on its batch, or on how a product is blocked.
    """
    xp = namespace(values)
    return xp.astype(xp.round(values * 64), xp.float32) / 64


class DenseRecords(NamedTuple):
    """`SwapRecords` for a dense incidence."""

    entries: Array
    rescaled: Array
    """(controls, records): the entries in step sizes."""
    curved: Array
    """The positions of the controls whose rescaled entries may be other than 0 and 1."""
    curves: Array
    """(curved controls, records): the squares of the entries minus the entries."""

    @classmethod
    def of(cls, entries: Array, step_size: Array, curved: Array) -> "DenseRecords":
        scaled = (entries / step_size).T
        return cls(
            entries, coarsened(scaled), curved, coarsened(take_rows(scaled**2 - scaled, curved))
        )

    def spread(self, linear: Array, quadratic: Array | None, among: Array | None) -> Array:
        scores = matmul(linear if quadratic is None else linear + quadratic, self.rescaled)
        if quadratic is not None and self.curved.shape[0]:
            scores = scores + matmul(take_rows(quadratic.T, self.curved).T, self.curves)
        return scores if among is None else pick(scores, among)

    def rows(self, records: Array) -> Array:
        return take_rows(self.entries, records)

    def near(self, records: Array) -> None:
        return None


class SparseRecords(NamedTuple):
    """`SwapRecords` for a sparse incidence, with the fields of `DenseRecords` not transposed."""

    entries: Sparse
    rescaled: Sparse
    curves: Sparse

    @classmethod
    def of(cls, entries: Sparse, step_size: Array) -> "SparseRecords":
        scaled = entrywise(namespace(step_size).divide, entries, step_size)
        curves = entrywise(lambda x: coarsened(x**2 - x), scaled)
        return cls(entries, entrywise(coarsened, scaled), curves)

    def spread(self, linear: Array, quadratic: Array | None, among: Array | None) -> Array:
        scores = spread(linear if quadratic is None else linear + quadratic, self.rescaled)
        scores = scores if quadratic is None else scores + spread(quadratic, self.curves)
        return scores if among is None else pick(scores, among)

    def rows(self, records: Array) -> Array:
        xp, values = namespace(records), self.entries.values
        chosen = records[:, None] == xp.astype(arange(self.entries.shape[0], values), records.dtype)
        return totals(xp.astype(chosen, values.dtype), self.entries)

    def near(self, records: Array) -> None:
        return None


class PairedRecords(NamedTuple):
    """`SwapRecords` whose controls are split in two halves, to score fewer records at each step.

    A *half-kind* is a distinct row of one half of the incidence, so each record is a pair of them.
    A swap changes only one of the pair, so only records that share the other need to be scored.
    """

    halves: tuple[DenseRecords, DenseRecords]
    of_kind: tuple[Array, Array]
    """For each half, the half-kind of each record."""
    siblings: tuple[Array, Array]
    """For each half-kind, the records that have it, repeated to fill its row."""

    @classmethod
    def of(cls, halves: Halves, metric: SearchMetric, widths: Sequence[int]) -> "PairedRecords":
        """`widths` bound, for each half, the number of records that share one half-kind."""
        cut = [halves.entries[0].shape[1]]
        curved = (np.flatnonzero(~binary) for binary in np.split(metric.binary, cut))
        left, right = map(DenseRecords.of, halves.entries, np.split(metric.step_size, cut), curved)
        first, second = map(_siblings, halves.of_kind, map(len, halves.entries), widths)
        return cls((left, right), halves.of_kind, (first, second))

    def spread(self, linear: Array, quadratic: Array | None, among: Array | None) -> Array:
        cut = self.halves[0].entries.shape[1]

        def score(side: int, columns: slice) -> Array:
            squares = None if quadratic is None else quadratic[:, columns]
            half_kinds = take_rows(self.of_kind[side], among)
            return self.halves[side].spread(linear[:, columns], squares, half_kinds)

        return score(0, slice(cut)) + score(1, slice(cut, None))

    def rows(self, records: Array) -> Array:
        return self._side_by_side([half.entries for half in self.halves], records)

    def near(self, records: Array) -> Array:
        return self._side_by_side(list(self.siblings), records)

    def _side_by_side(self, tables: list[Array], records: Array) -> Array:
        """Join each record's rows in a table of left half-kinds and a table of right ones."""
        halves = zip(tables, self.of_kind, strict=True)
        parts = [take_rows(table, take_rows(of_kind, records)) for table, of_kind in halves]
        return namespace(records).concat(parts, axis=1)


def _siblings(of_kind: np.ndarray, count: int, width: int) -> np.ndarray:
    """Return (half-kinds, width): the records that have each half-kind, repeated to fill a row."""
    sizes = np.bincount(of_kind, minlength=count)[:, None]
    places = np.cumsum(sizes)[:, None] - sizes + np.arange(width) % np.maximum(sizes, 1)
    return np.argsort(of_kind, kind="stable").astype(np.int32).take(places, mode="clip")
