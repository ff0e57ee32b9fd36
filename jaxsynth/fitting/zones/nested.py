"""Entropy weights for zones in nested levels, as a function of their multipliers.

A *class* is a set of kinds that the controls up to some level cannot tell apart. Each level up adds
controls, so it has fewer zones but more classes. A class's *class below* is the one of the level
below that contains it. The weight of a kind in a finest zone is that zone's weight of its class,
times the kind's share of the class, which only the zones above decide. So each level works on its
own zones and its own classes.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxsynth._backend.arrays import Array, constant, namespace
from jaxsynth._backend.gram import from_upper
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import run_peaks, run_sums, segment_sum
from jaxsynth._backend.linalg import solve_stack
from jaxsynth._backend.ops import matmul
from jaxsynth._backend.platforms import unfused
from jaxsynth._backend.sparse import Matrix, Sparse, entrywise, spread, totals
from jaxsynth.fitting.zones.products import Products

NEVER = -1e30
"""The logarithm of no weight. Being finite, it can be subtracted from itself."""
_MOST_LOG_WEIGHT = 300.0
"""The cap on the logarithm of a weight, which only a step that is too long can reach."""
RIDGE = 2e-12
"""The share of its diagonal that is added to a Hessian."""


class Weights(NamedTuple):
    """The weights of a batch of zones, as factors whose product is a kind's weight in a zone."""

    finest: Array
    """(finest zones, their classes)."""
    shares: tuple[Array, ...]
    """For each level above, (its zones, its classes): each class's share of its class below."""
    by_kind: Array
    """Each kind's weight in all the zones together."""

    def of_zones(self, zones: Array, parents: Sequence[Array], coarser: Sequence[Array]) -> Array:
        """Multiply out the weights of some finest `zones`, as (zones, classes).

        `parents` and `coarser` are as in `Nested`. The classes are the kinds, or those of a lower
        level if `coarser` is cut short.
        """
        weights = take_rows(self.finest, zones)
        for shares, parent, below in zip(self.shares, parents, coarser, strict=False):
            zones = take_rows(parent, zones)
            weights = _columns(weights, below) * take_rows(shares, zones)
        return weights


class ZoneIncidence(Protocol):
    """An incidence whose structure makes the weights of a batch of zones cheap to compute.

    Multipliers and totals are (zones, controls) for each level from the finest. The last level has
    one zone: its controls are those that the batch shares with other batches.
    """

    @property
    def parents(self) -> tuple[Array, ...]:
        """For each level but the last, each zone's parent in the next, in rising order."""

    def weights(self, multipliers: Sequence[Array]) -> Weights:
        """Return the weights that the multipliers give."""

    def totals(self, multipliers: Sequence[Array]) -> list[Array]:
        """Return each level's totals under those weights."""

    def hessian(self, multipliers: Sequence[Array]) -> list[Array]:
        """For each level, (zones, its controls, its controls and those of the zones above)."""


class SparseSums(NamedTuple):
    """Sparse matrices that add up a level's dense entries quickly, where most of those are 0."""

    pairs: Sparse
    """The `pair_products` of the level's entries."""
    by_class: Sparse
    """(classes, controls × classes below): each entry, in the column of its class below."""


class Nested(NamedTuple):
    """The `ZoneIncidence` that suits any incidence. The classes of the last level are the kinds."""

    entries: tuple[Matrix, ...]
    """For each level, (its classes, its controls). If they are sparse, every class is one kind."""
    coarser: tuple[Array, ...]
    """For each level but the first, the class below of each class, in rising order."""
    log_start: Array
    area: Array
    """The area of each class of the first level."""
    bounds: tuple[Array, Array] | None
    """Bounds on the log weights, before `log_scale` is added. With them, each class is one kind."""
    capped: Array
    """Kinds whose total weight is a further control of the last level."""
    parents: tuple[Array, ...]
    log_scale: Array
    """For each finest zone, the logarithm of the factor that scales its starting weights."""
    zone_area: Array
    softness: Array | None
    """For each finest zone, how far the corners at the bounds are rounded off, if at all."""
    moments: tuple[SparseSums | None, ...]
    """For each level, its `SparseSums` if those are cheaper than dense sums."""
    products: Products | None
    """The products from which the Hessian is made, if the entries are sparse."""

    def weights(self, multipliers: Sequence[Array]) -> Weights:
        finest, _, shares = self._descend(multipliers)
        return Weights(finest, tuple(shares), self._ascend(finest, shares)[-1][0])

    def totals(self, multipliers: Sequence[Array]) -> list[Array]:
        finest, _, shares = self._descend(multipliers)
        return self._totals(finest, shares)

    def hessian(self, multipliers: Sequence[Array]) -> list[Array]:
        _, free, shares = self._descend(multipliers)
        if self.products is not None:
            zones = [len(each) for each in multipliers]
            return self.products.hessian(free, self.capped, self.parents, zones)
        *below, top = self._ascend(free, shares)
        xp, rows = namespace(top), [self._top_hessian(top)]

        # Going down: each class's mean entry in the controls above, and each capped kind's part.
        above = xp.zeros((1, 0, top.shape[1]))
        part, held = xp.ones((1, len(self.capped))), self.capped
        for level in reversed(range(len(below))):
            entries, parents = self.entries[level], self.parents[level]
            above = self._means(shares[level], level + 1, above)
            part = take_rows(part * _columns(shares[level], held), parents)
            held = take_rows(self.coarser[level], held)
            weighted = below[level][:, None, :] * entries.T
            above = above if len(above) == 1 else take_rows(above, parents)
            blocks = [
                self._squares(below[level], level),
                _products(weighted, above[0].T) if len(above) == 1 else matmul(weighted, above.mT),
                _columns(weighted, held) * part[:, None, :],
            ]
            rows.append(xp.concat(blocks, axis=2))
        return rows[::-1]

    def _top_hessian(self, weights: Array) -> Array:
        """Return the last level's Hessian, in its controls and then its caps."""
        xp, controls = namespace(weights), self.entries[-1].shape[1]
        same_kind = xp.astype(self.capped[:, None] == self.capped, weights.dtype)
        entries = xp.concat([take_rows(self.entries[-1], self.capped), same_kind], axis=1)
        capped_rows = _columns(weights, self.capped).T * entries
        control_rows = [self._squares(weights, -1)[0], capped_rows[:, :controls].T]
        return xp.concat([xp.concat(control_rows, axis=1), capped_rows], axis=0)[None]

    def _squares(self, weights: Array, level: int) -> Array:
        """Return (zones, controls, controls): the weighted products of a level's entries."""
        entries, moments = self.entries[level], self.moments[level]
        if moments is None:
            return _products(weights[:, None, :] * entries.T, entries)
        return from_upper(totals(weights, moments.pairs), entries.shape[1])

    def _means(self, shares: Array, level: int, above: Array) -> Array:
        """Return (zones, controls, classes below): the mean entries of a level and those above."""
        xp, entries, moments = namespace(shares), self.entries[level], self.moments[level]
        coarser, count = self.coarser[level - 1], self.entries[level - 1].shape[0]
        if moments is None:
            of_level = run_sums(shares[:, None, :] * entries.T, coarser, count)
        else:
            of_level = totals(shares, moments.by_class).reshape(len(shares), -1, count)
        return xp.concat([of_level, run_sums(shares[:, None, :] * above, coarser, count)], axis=1)

    def curvature(self, multipliers: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Return the slopes that `times` takes, and the Hessian's diagonal, for sparse entries."""
        _, slopes, shares = self._descend(multipliers)
        squares = tuple(entrywise(namespace(slopes).square, each) for each in self.entries)
        return slopes, self._replace(entries=squares)._totals(slopes, shares)

    def times(self, slopes: Array, vectors: Sequence[Array]) -> list[Array]:
        """Multiply the Hessian by a vector shaped like the multipliers, for sparse entries."""
        logits = self._shared_logits(vectors[-1])
        for level in reversed(range(len(self.parents))):
            inherited = take_rows(logits, self.parents[level])
            logits = inherited + spread(vectors[level], self.entries[level])
        weights = [slopes * logits]
        for parents, above in zip(self.parents, vectors[1:], strict=True):
            weights.append(run_sums(weights[-1], parents, len(above), axis=0))
        return self._added_up(weights)

    def _totals(self, finest: Array, shares: Sequence[Array]) -> list[Array]:
        return self._added_up(self._ascend(finest, shares))

    def _added_up(self, weights: Sequence[Array]) -> list[Array]:
        """Return each level's totals, from its weights of its classes."""
        *below, top = map(totals, weights, self.entries)
        return [*below, namespace(top).concat([top, _columns(weights[-1], self.capped)], axis=1)]

    def _shared_logits(self, multipliers: Array) -> Array:
        """What the shared controls and the caps add to each kind's logit."""
        controls = self.entries[-1].shape[1]
        logits = spread(multipliers[:, :controls], self.entries[-1])
        if len(self.capped):
            logits = logits + segment_sum(multipliers[:, controls:], self.capped, logits.shape[1])
        return logits

    def _descend(self, multipliers: Sequence[Array]) -> tuple[Array, Array, list[Array]]:
        """Going down the levels, return the finest weights, their slopes, and the shares.

        The slopes are the weights' derivatives in their logits.
        """
        xp = namespace(self.log_start)
        logits = self.log_start + self._shared_logits(multipliers[-1])
        shares = []
        for level in reversed(range(len(self.parents))):
            entries, coarser = self.entries[level], self.coarser[level]
            # A class's logit is the log-sum-exp of those of the finer classes within it.
            peaks = xp.maximum(run_peaks(detach(logits), coarser, entries.shape[0]), NEVER)
            odds = xp.exp(logits - _columns(peaks, coarser))
            sums = run_sums(odds, coarser, entries.shape[0])
            sums = xp.where(sums > 0, sums, 1.0)
            shares.append(odds / _columns(sums, coarser))
            inherited = take_rows(peaks + xp.log(sums), self.parents[level])
            logits = inherited + spread(multipliers[level], entries)
        slope = 1.0
        if self.bounds is not None:
            logits, slope = _soft_clip(logits, *self.bounds, self.softness)
        finest = xp.exp(xp.minimum(logits + self.log_scale[:, None], _MOST_LOG_WEIGHT))
        finest = xp.where(self.zone_area[:, None] == self.area, finest, 0.0)
        return finest, finest * slope, shares[::-1]

    def _ascend(self, finest: Array, shares: Sequence[Array]) -> list[Array]:
        """Going up the levels, return each one's weights of its classes in its zones."""
        levels = [finest]
        for share, coarser, parents in zip(shares, self.coarser, self.parents, strict=True):
            pooled = run_sums(levels[-1], parents, len(share), axis=0)
            levels.append(share * _columns(pooled, coarser))
        return levels


def logarithm(values: Array) -> Array:
    """Return the logarithm, with `NEVER` for that of zero."""
    xp = namespace(values)
    return xp.where(values > 0, xp.log(xp.where(values > 0, values, 1.0)), NEVER)


def _soft_clip(
    values: Array, lower: Array, upper: Array, softness: Array | None
) -> tuple[Array, Array]:
    """Return `clip` and its slope. A soft corner is a hyperbola, like a logarithmic barrier's."""
    xp = namespace(values)
    clipped, slope = xp.clip(values, lower, upper), (lower < values) & (values < upper)
    if softness is None:
        return clipped, slope
    softness = softness[:, None]
    for sign, distance in (1, values - lower), (-1, upper - values):
        root = xp.sqrt(distance**2 + 4 * softness) + 1e-300
        lift = 2 * softness / (root + xp.abs(distance))
        clipped, slope = clipped + sign * lift, slope + xp.where(distance > 0, -lift, lift) / root
    return clipped, slope


def _columns(values: Array, columns: Array) -> Array:
    return namespace(values).take(values, columns, axis=-1, mode="clip")


def _products(weighted: Array, entries: Array) -> Array:
    """Multiply a stack of matrices by one matrix, as a single product."""
    zones, controls, classes = weighted.shape
    flat = matmul(weighted.reshape(zones * controls, classes), entries)
    return flat.reshape(zones, controls, entries.shape[1])


def eliminate(
    form: ZoneIncidence, multipliers: Sequence[Array], equations: Sequence[Array]
) -> tuple[list[Array], Array]:
    """Solve (Hessian + diagonal) step = side for all but the shared controls, from the bottom up.

    For each level, `equations` stacks the diagonal, the right-hand side and a guess at the step, as
    (3, zones, controls).

    The shared controls' step depends on other batches too, so two things are returned. The first is
    an array (zones, controls, shared + 1) for each level: the level's step is the last column,
    minus the other columns times the shared step. The second is this batch's part of the equations
    for the shared step (its Schur complement), as (shared, shared + 1) with the side last.
    """
    *levels, top = form.hessian(multipliers)
    xp = namespace(top)
    shared_and_side = top.shape[1] + 1
    complement = _with_side(top, 0.0, equations[-1][2])[0]
    solutions, from_below = [], None
    for level, (rows, (diagonal, side, guess)) in enumerate(zip(levels, equations, strict=False)):
        controls, rows = rows.shape[1], _with_side(rows, side, guess)
        if from_below is not None:
            rows = rows - from_below[:, :controls]
        rest = rows[..., controls:]
        solved = solve_stack(rows[..., :controls], diagonal, rest)
        solutions.append(solved)
        complement = complement - _over_zones(
            rest[..., -shared_and_side:-1], solved[..., -shared_and_side:]
        )
        if level + 1 < len(levels):
            reduction = matmul(rest[..., :-shared_and_side].mT, solved)
            reduction = (
                reduction if from_below is None else reduction + from_below[:, controls:, controls:]
            )
            from_below = run_sums(reduction, form.parents[level], len(levels[level + 1]), axis=0)

    # Substitute back, from the root zones down.
    steps = [solutions[-1]]
    of_ancestors = steps[0]
    for solved, parents in zip(solutions[-2::-1], form.parents[-2::-1], strict=True):
        of_ancestors = take_rows(of_ancestors, parents)
        steps.append(
            solved[..., -shared_and_side:] - matmul(solved[..., :-shared_and_side], of_ancestors)
        )
        of_ancestors = xp.concat([steps[-1], of_ancestors], axis=1)
    return steps[::-1], complement


def _over_zones(left: Array, right: Array) -> Array:
    """The sum of leftᵀ·right over the first axis of both."""
    rows = left.shape[0] * left.shape[1]
    left, right = (unfused(x.reshape(rows, x.shape[2])) for x in (left, right))
    return matmul(left.T, right)


def _with_side(rows: Array, side: Array, guess: Array) -> Array:
    """Add the side as a last column, and a ridge that draws the step toward a guess.

    Controls that others imply leave a pivot of rounding noise, which the ridge must outweigh.
    """
    xp, identity = namespace(rows), constant(np.eye(*rows.shape[1:]), rows)
    ridge = RIDGE * xp.linalg.diagonal(rows[..., : rows.shape[1]])
    side = side + ridge * guess
    return xp.concat([rows + ridge[..., None] * identity, side[..., None]], axis=2)
