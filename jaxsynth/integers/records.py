"""The records among which units are swapped, in the forms that a search can score them in."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.indexing import pick, take_rows
from jaxsynth._backend.linalg import eigh
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth.fitting.weights.halved import Halves

_LARGEST_COUNT = 4
"""Whole entries of up to this typical size count persons, say, and not amounts."""
_RARITY, _RAREST = 0.15, 200.0
_MOST_CONTROLS = 512
"""Beyond this, finding the rare combinations would take longer than the search."""


class Records(Protocol):
    """The matrix A of (records, controls), on (problems, ...) arrays."""

    def spread(self, linear: Array, quadratic: Array | None, among: Array | None) -> Array:
        """Σ linear·a + quadratic·a² over a record's entries a, which are in grains and float32.

        For each record `among` some, or for all.
        """

    def rows(self, records: Array) -> Array:
        """The true entries of one record for each problem."""

    def near(self, records: Array) -> Array | None:
        """The records that may take a unit from these, or `None` for all."""


class Compass(NamedTuple):
    """What steers a search, beside the errors."""

    grain: Array
    """For each control, the size of the smallest step that matters."""
    binary: Array
    """The controls with no entries but 0 and one grain."""
    rarity: Array | None = None
    """A matrix M, under which eᵀMe is large for errors e that few records can change.

    Where sizes of households meet a count of persons, the persons beyond the last size are such an
    error. Mending it disturbs much else, so it must come first, though it looks no worse.
    """
    leverage: Array | None = None
    """aᵀMa for each record."""

    @classmethod
    def of(
        cls,
        matrix: Array,
        units: Array,
        weights: Array | None,
        trims: int = 0,
        strength: float = 1.0,
    ) -> "Compass":
        """M is the inverse covariance of the records under these weights, if there are any.

        Each of the `trims` takes weight from the odd records (Tyler 1987), so that an error stays
        rare even if the few records that change it do so by much.
        """
        xp = namespace(matrix)
        grain = xp.where(whole_controls(matrix) & (units <= _LARGEST_COUNT), 1.0, units)
        scaled = matrix / grain
        binary = xp.all((scaled == 0) | (scaled == 1), axis=0)
        if weights is None or matrix.shape[1] > _MOST_CONTROLS:
            return cls(grain, binary)
        rarity, distances = _precision(scaled, weights)
        for _ in range(trims):
            rarity, distances = _precision(scaled, weights / (distances + 1e-9))
        rarity = strength * rarity
        return cls(
            grain, binary, rarity, coarsened(xp.sum(matmul(scaled, rarity) * scaled, axis=1))
        )


def _precision(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The inverse of the rows' covariance, and each row's distance from their mean under it."""
    xp = namespace(rows)
    shares = divide_or_zero(weights, xp.sum(weights))[:, None]
    centred = rows - xp.sum(shares * rows, axis=0)
    variances, axes = eigh(matmul((shares * centred).T, centred))
    # A variance this small is that of a combination which no record changes.
    real = variances > 100 * xp.finfo(rows.dtype).eps * (1 + xp.max(variances))
    strength = xp.where(real, _RARITY / (xp.abs(variances) + _RARITY / _RAREST), 0.0)
    inverse = matmul(axes * strength, axes.T)
    return inverse, xp.sum(matmul(centred, inverse) * centred, axis=1)


def whole_controls(matrix: Array) -> Array:
    """A control of whole numbers is as near as it can be within a half; any other, only at zero."""
    xp = namespace(matrix)
    return xp.all(matrix == xp.round(matrix), axis=0)


def coarsened(values: Array) -> Array:
    """In float32, with so few digits that sums of their products are exact in any order.

    A problem's result then does not depend on its batch, or on how a product is blocked.
    """
    xp = namespace(values)
    return xp.astype(xp.round(values * 64), xp.float32) / 64


class Matrix(NamedTuple):
    """Any records."""

    entries: Array
    grains: Array
    """(controls, records)."""
    curved: Array
    """The controls whose entries may differ from their squares."""
    curves: Array
    """(curved controls, records): the squares less the entries."""

    @classmethod
    def of(cls, entries: Array, grain: Array, curved: Array) -> "Matrix":
        scaled = (entries / grain).T
        return cls(
            entries, coarsened(scaled), curved, coarsened(take_rows(scaled**2 - scaled, curved))
        )

    def spread(self, linear: Array, quadratic: Array | None, among: Array | None) -> Array:
        scores = matmul(linear if quadratic is None else linear + quadratic, self.grains)
        if quadratic is not None and self.curved.shape[0]:
            scores = scores + matmul(take_rows(quadratic.T, self.curved).T, self.curves)
        return scores if among is None else pick(scores, among)

    def rows(self, records: Array) -> Array:
        return take_rows(self.entries, records)

    def near(self, records: Array) -> None:
        return None


class Pairs(NamedTuple):
    """Records that are pairs of half-kinds. A swap changes one half, so few need scoring."""

    halves: tuple[Matrix, Matrix]
    of_kind: tuple[Array, Array]
    siblings: tuple[Array, Array]
    """For each half-kind, the records that have it, repeated to fill its row."""

    @classmethod
    def of(cls, halves: Halves, compass: Compass) -> "Pairs":
        grains, binary = (np.split(x, [halves.entries[0].shape[1]]) for x in compass[:2])
        left, right = map(Matrix.of, halves.entries, grains, (np.flatnonzero(~x) for x in binary))
        siblings = _siblings(halves.of_kind[0]), _siblings(halves.of_kind[1])
        return cls((left, right), halves.of_kind, siblings)

    def spread(self, linear: Array, quadratic: Array | None, among: Array | None) -> Array:
        cut = self.halves[0].entries.shape[1]
        left, right = (
            half.spread(
                linear[:, own],
                None if quadratic is None else quadratic[:, own],
                take_rows(of_kind, among),
            )
            for half, of_kind, own in zip(
                self.halves, self.of_kind, (slice(cut), slice(cut, None)), strict=True
            )
        )
        return left + right

    def rows(self, records: Array) -> Array:
        return self._side_by_side([half.entries for half in self.halves], records)

    def near(self, records: Array) -> Array:
        return self._side_by_side(list(self.siblings), records)

    def _side_by_side(self, tables: list[Array], records: Array) -> Array:
        halves = zip(tables, self.of_kind, strict=True)
        parts = [take_rows(table, take_rows(of_kind, records)) for table, of_kind in halves]
        return namespace(records).concat(parts, axis=1)


def _siblings(of_kind: np.ndarray) -> np.ndarray:
    sizes = np.bincount(of_kind)[:, None]
    places = np.cumsum(sizes)[:, None] - sizes + np.arange(sizes.max()) % sizes
    return np.argsort(of_kind, kind="stable").astype(np.int32)[places]
