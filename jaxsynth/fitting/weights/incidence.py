"""What each record adds to each control, and how much a miss of each control matters."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    constant,
    integer_dtype,
    is_traced,
    namespace,
    to_numpy,
)
from jaxsynth._backend.checks import (
    batch_shape,
    non_negative,
    require_axes,
    require_finite,
    require_non_negative,
    require_values,
)
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.labels import follow_labels
from jaxsynth._backend.linalg import factorise
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.results import warn_if_uncountable

LARGEST_COUNT = 16
"""A control whose typical entry is larger than this adds up an amount, not people."""
_MOST_PAIRS = 2**25
_AXES = {
    "incidence": ("records", "controls"),
    "targets": ("controls",),
    "weights": ("records",),
    "importance": ("controls",),
    "lower": ("records",),
    "upper": ("records",),
}


class Incidence(Protocol):
    """The matrix A of (records, controls), as solvers use it: on (problems, ...) arrays."""

    def totals(self, weights: Array) -> Array:
        """Aᵀw: each control's total."""

    def spread(self, multipliers: Array) -> Array:
        """Aλ: each record's sum of its controls' multipliers."""

    def solver(self, curvature: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Solve (Aᵀ diag(curvature) A + diag(diagonal)) x = b. An infinite diagonal gives x = 0."""


class DenseIncidence(NamedTuple):
    """One matrix that all problems share."""

    matrix: Array
    pairs: Array | None = None
    """The product of each pair of columns, which turns all Hessians into one matrix product."""

    def with_pairs(self, problems: int) -> "DenseIncidence":
        """Add the products of columns, if they repay their memory for this many problems."""
        xp = namespace(self.matrix)
        records, controls = self.matrix.shape
        if problems < 8 or records * controls**2 // 2 > _MOST_PAIRS:
            return self
        left, right = (
            xp.take(self.matrix, constant(index, self.matrix, integer_dtype(self.matrix)), axis=1)
            for index in np.triu_indices(controls)
        )
        return DenseIncidence(self.matrix, left * right)

    def totals(self, weights: Array) -> Array:
        return matmul(weights, self.matrix)

    def spread(self, multipliers: Array) -> Array:
        return matmul(multipliers, self.matrix.T)

    def hessian(self, curvature: Array) -> Array:
        """Aᵀ diag(curvature) A for each problem."""
        if self.pairs is None:
            return matmul(curvature[:, None, :] * self.matrix.T, self.matrix)
        xp = namespace(curvature)
        controls = self.matrix.shape[1]
        pair = np.zeros((controls, controls), int)
        pair[np.triu_indices(controls)] = np.arange(self.pairs.shape[1])
        index = constant(np.maximum(pair, pair.T).ravel(), curvature, integer_dtype(curvature))
        entries = xp.take(matmul(curvature, self.pairs), index, axis=1)
        return xp.reshape(entries, (curvature.shape[0], controls, controls))

    def solver(self, curvature: Array, diagonal: Array) -> Callable[[Array], Array]:
        solve = factorise(add_diagonal(self.hessian(curvature), diagonal))
        return lambda right_side: solve(right_side[..., None])[..., 0]


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    """Add to the diagonal. Where it is infinite, clear the row and the column instead."""
    xp = namespace(matrix)
    kept = xp.isfinite(diagonal)
    identity = constant(np.eye(matrix.shape[-1]), matrix, xp.bool)
    total = matrix + xp.where(identity, diagonal[..., None], 0.0)
    return xp.where(kept[..., None] & kept[..., None, :], total, 0.0)


def typical_entries(matrix: Array) -> Array:
    """The unit in which each control's miss is measured: the mean size of its non-zero entries.

    It is 1 for a count of records, and stops an income in cents from outweighing them all.
    """
    xp = namespace(matrix)
    filled = xp.sum(xp.astype(matrix != 0, matrix.dtype), axis=0)
    return xp.where(filled > 0, divide_or_zero(xp.sum(xp.abs(matrix), axis=0), filled), 1.0)


def counts_people(matrix: Array) -> Array:
    """Which controls count records or their members."""
    xp = namespace(matrix)
    return xp.all(matrix == xp.round(matrix), axis=0) & (typical_entries(matrix) <= LARGEST_COUNT)


def relative_importance(importance: Array) -> Array:
    """Importance from 1 upward, within the range that the precision can tell apart; 0 stays 0."""
    xp = namespace(importance)
    above_all, widest = (1e3, 1e6) if importance.dtype == xp.float64 else (30.0, 1e2)
    finite = xp.isfinite(importance) & (importance > 0)
    least = xp.min(xp.where(finite, importance, xp.inf), axis=-1, keepdims=True)
    ratio = xp.where(finite, importance / least, 0.0)
    # Squeeze a wider range by a power, which keeps the order.
    most = xp.maximum(xp.max(ratio, axis=-1, keepdims=True), 1.0)
    ratio = xp.where(most > widest, ratio ** (float(np.log(widest)) / xp.log(most)), ratio)
    return xp.where(importance == xp.inf, above_all * xp.minimum(most, widest), ratio)


class Controls(NamedTuple):
    """The arguments that `calibrate` and `round_weights` share. Optional ones may be `None`."""

    incidence: Array
    targets: Array
    weights: Array | None
    importance: Array | None
    lower: Array | None
    upper: Array | None

    @classmethod
    def convert(cls, backend: Backend, *arguments: ArrayLike, main: str) -> "Controls":
        """From the caller's arguments, in the order of the fields, with their shapes checked.

        Where labels disagree in order, those of the field `main` are followed.
        """
        named = dict(zip(cls._fields, arguments, strict=True))
        names = sorted(named, key=lambda name: name != main)
        values = follow_labels(*((name, named[name], _AXES[name]) for name in names))
        given = cls(
            **{
                name: None if value is None else backend.floats(value, name)
                for name, value in zip(names, values, strict=True)
            }
        )
        if given.incidence.ndim != 2 or 0 in given.incidence.shape:
            raise InputError(
                f"incidence must have shape (records, controls), not {tuple(given.incidence.shape)}"
            )
        records, controls = given.incidence.shape
        require_axes("targets", given.targets, controls=controls)
        if given.weights is not None:
            require_axes("weights", given.weights, records=records)
        for name, array, axis, size in (
            ("importance", given.importance, "controls", controls),
            ("the lower bound", given.lower, "records", records),
            ("the upper bound", given.upper, "records", records),
        ):
            if array is not None and tuple(array.shape[-1:]) not in ((), (1,)):
                require_axes(name, array, **{axis: size})
        return given

    def batch(self, **more: tuple[int, ...]) -> tuple[int, ...]:
        """The leading axes of all the arguments, broadcast."""
        named = list(zip(self._fields, self, strict=True))[1:]
        return batch_shape(**{n: x.shape[:-1] for n, x in named if x is not None}, **more)

    def importance_or_default(self) -> Array:
        """By default a control that counts every record once comes first, and the rest tie."""
        xp = namespace(self.incidence)
        ones = xp.ones_like(self.incidence[0, :])
        if self.importance is not None:
            return self.importance * ones
        return xp.where(xp.all(self.incidence == 1, axis=0), xp.inf, ones)

    def valid(self) -> Array:
        """Which problems hold only allowed values."""
        xp = namespace(self.incidence)
        valid = xp.all(xp.isfinite(self.incidence)) & xp.all(self._possible_targets(), axis=-1)
        for allowed in (
            None if self.weights is None else non_negative(self.weights),
            None if self.importance is None else self.importance >= 0,
            None if self.lower is None else non_negative(self.lower),
            None if self.upper is None else self._ordered_bounds(),
        ):
            if allowed is not None:
                valid = valid & (xp.all(allowed, axis=-1) if allowed.ndim else allowed)
        return valid

    def require_valid(self) -> None:
        """Name a visible value that `valid` would refuse."""
        seen = Controls(*(None if x is None or is_traced(x) else to_numpy(x) for x in self))
        if seen.incidence is not None:
            require_finite("incidence", seen.incidence)
        if seen.incidence is not None and seen.targets is not None:
            rule = "a target must be finite, and not negative unless some record's entry is"
            require_values("targets", seen.targets, seen._possible_targets(), rule)
        if seen.weights is not None:
            require_non_negative("weights", seen.weights)
        if seen.importance is not None:
            rule = "it must be zero or more"
            require_values("importance", seen.importance, seen.importance >= 0, rule)
        if seen.lower is not None:
            require_non_negative("the lower bound", seen.lower)
        if seen.upper is not None:
            rule = "it must be at least the lower bound"
            require_values("the upper bound", seen.upper, seen._ordered_bounds(), rule)

    def warn_if_uncountable(self, function: str, weights: Array, tol: float | None = None) -> None:
        """Say so if the weights, or the people that a control counts, are too many for float32."""
        if weights.dtype == namespace(weights).float32 and not is_traced(self, weights):
            counts = to_numpy(self.targets) * counts_people(to_numpy(self.incidence))
            most = np.maximum(counts.max(axis=-1), to_numpy(weights).sum(axis=-1))
            warn_if_uncountable(function, np.asarray(most), 0, tol)

    def _possible_targets(self) -> Array:
        xp = namespace(self.incidence)
        signed = xp.any(self.incidence < 0, axis=0)
        return xp.isfinite(self.targets) & (signed | (self.targets >= 0))

    def _ordered_bounds(self) -> Array:
        upper: Array = self.upper
        return upper >= (0 if self.lower is None else self.lower)


def split_bounds(bounds: tuple[ArrayLike, ArrayLike] | None) -> tuple[ArrayLike, ArrayLike]:
    """The lower and upper bound, either of which may be `None`."""
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}") from None
    return lower, upper
