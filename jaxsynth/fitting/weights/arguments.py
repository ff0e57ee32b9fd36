"""The arguments that `calibrate` and `round_weights` share: their shapes and allowed values."""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, full, is_traced, namespace, resolve, to_numpy
from jaxsynth._backend.calls.checks import (
    batch_shape,
    non_negative,
    number,
    require_axes,
    require_finite,
    require_non_negative,
    require_values,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.results import warn_if_uncountable
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.sparse import Matrix, Sparse, as_matrix, entrywise, on_host, stored, totals
from jaxsynth.fitting.weights.columns import (
    counts_everyone,
    counts_people,
    typical_entries,
    unsigned_controls,
)

_AXES = {
    "incidence": ("records", "controls"),
    "targets": ("controls",),
    "weights": ("records",),
    "importance": ("controls",),
    "lower": ("records",),
    "upper": ("records",),
    "variances": ("controls",),
}


class CalibrationInputs(NamedTuple):
    """The array arguments of `calibrate` or `round_weights`. Optional ones may be `None`."""

    incidence: Matrix
    targets: Array
    weights: Array | None
    importance: Array | None
    lower: Array | None
    upper: Array | None
    variances: Array | None = None

    def converted(self, main: str, key: Array | None = None) -> "CalibrationInputs":
        """Convert the caller's arguments to arrays of one library, and check their shapes.

        If pandas arguments list the same labels in different orders, they are put in the order of
        the argument named by `main`.
        """
        named = self._asdict() | {"incidence": as_matrix(self.incidence, "incidence")}
        backend = resolve(*map(stored, named.values()), key=key)
        names = sorted(named, key=lambda name: name != main)
        values = follow_labels(*((name, named[name], _AXES[name]) for name in names))
        for name, value in zip(names, values, strict=True):
            if isinstance(value, Sparse):
                named[name] = value.on(backend, name)
            elif value is not None:
                named[name] = backend.floats(value, name)
        given = CalibrationInputs(**named)
        if len(given.incidence.shape) != 2 or 0 in given.incidence.shape:
            raise InputError(
                f"incidence must have shape (records, controls), not {tuple(given.incidence.shape)}"
            )
        records, controls = given.incidence.shape
        require_axes("targets", given.targets, controls=controls)
        if given.weights is not None:
            require_axes("weights", given.weights, records=records)
        for name, array, axis, size in (
            ("importance", given.importance, "controls", controls),
            ("variances", given.variances, "controls", controls),
            ("the lower bound", given.lower, "records", records),
            ("the upper bound", given.upper, "records", records),
        ):
            if array is not None and tuple(array.shape[-1:]) not in ((), (1,)):
                require_axes(name, array, **{axis: size})
        given.batch()
        return given

    def batch(self, **more: tuple[int, ...]) -> tuple[int, ...]:
        """The leading axes of all the arguments, broadcast."""
        named = list(zip(self._fields, self, strict=True))[1:]
        return batch_shape(**{n: x.shape[:-1] for n, x in named if x is not None}, **more)

    def finite_incidence(self) -> Matrix:
        """Return the incidence with zeros for NaNs and infinities, which `valid` reports."""
        xp = namespace(self.targets)
        if isinstance(self.targets, np.ndarray) and np.isfinite(stored(self.incidence)).all():
            return self.incidence
        return entrywise(lambda x: xp.where(xp.isfinite(x), x, 0.0), self.incidence)

    def importance_or_default(self) -> Array:
        """Return each control's importance. The default is 1, or inf for a count of all records."""
        ones = full((self.incidence.shape[1],), 1, self.targets)
        if self.importance is not None:
            return self.importance * ones
        return namespace(ones).where(counts_everyone(self.incidence), np.inf, ones)

    def valid(self) -> Array:
        """Which problems hold only allowed values."""
        xp = namespace(self.targets)
        valid = xp.all(xp.isfinite(stored(self.incidence)))
        for allowed in (
            self._possible_targets(),
            None if self.weights is None else non_negative(self.weights),
            None if self.importance is None else self.importance >= 0,
            None if self.lower is None else non_negative(self.lower),
            None if self.upper is None else self._ordered_bounds(),
            None if self.variances is None else non_negative(self.variances),
        ):
            if allowed is not None:
                valid = valid & (xp.all(allowed, axis=-1) if allowed.ndim else allowed)
        return valid

    def between_bounds(self) -> Array:
        """Which starting weights lie strictly between finite bounds, or cannot move anyway."""
        start, xp = 1.0 if self.weights is None else self.weights, namespace(self.targets)
        lower: Array = self.lower
        upper: Array = self.upper
        inside = (lower < start) & (start < upper) | (start == 0) | (lower == upper)
        return inside & xp.isfinite(upper)

    def require_valid(self) -> None:
        """Raise for any value that `valid` would refuse.

        Arguments that JAX is tracing have no values yet, and are skipped.
        """
        seen = CalibrationInputs(*(None if x is None or is_traced(x) else on_host(x) for x in self))
        if seen.incidence is not None:
            _require_finite_entries(seen.incidence)
        if seen.incidence is not None and seen.targets is not None:
            rule = (
                "a target must be finite, and not negative unless some record's entry is or it has "
                "a variance"
            )
            # Traced variances may be positive, which would allow a negative target. Assume so.
            assumed = seen._replace(variances=np.ones(())) if is_traced(self.variances) else seen
            require_values("targets", seen.targets, assumed._possible_targets(), rule)
        for name, values in (
            ("weights", seen.weights),
            ("the lower bound", seen.lower),
            ("variances", seen.variances),
        ):
            if values is not None:
                require_non_negative(name, values)
        if seen.importance is not None:
            rule = "it must be zero or more"
            require_values("importance", seen.importance, seen.importance >= 0, rule)
        if seen.upper is not None:
            rule = "it must be at least the lower bound"
            require_values("the upper bound", seen.upper, seen._ordered_bounds(), rule)

    def warn_if_uncountable(self, function: str, weights: Array, tol: float | None = None) -> None:
        """Warn if the weights, or the people that a control counts, are too many for float32."""
        if weights.dtype == namespace(weights).float32 and not is_traced(self, weights):
            counts = to_numpy(self.targets) * counts_people(on_host(self.incidence))
            most = np.maximum(counts.max(axis=-1), to_numpy(weights).sum(axis=-1))
            warn_if_uncountable(function, np.asarray(most), 0, tol)

    def worst_miss(self, weights: Array, place: tuple[int, ...]) -> tuple[int, str]:
        """Return the control that one problem misses most, and a phrase about it for a message.

        `place` is the problem's index in the batch. Misses are compared in units of a typical
        record. Controls that have a variance, or an importance of 0, are not considered.
        """
        matrix = on_host(self.incidence)
        achieved = totals(to_numpy(weights)[place].astype(float)[None], matrix)[0]
        shape = (*weights.shape[:-1], matrix.shape[1])
        target, importance, variances = (
            np.broadcast_to(0 if x is None else to_numpy(x), shape)[place]
            for x in (self.targets, self.importance_or_default(), self.variances)
        )
        exact = (importance > 0) & (variances == 0)
        worst = int(np.argmax(np.abs(achieved - target) / typical_entries(matrix) * exact))
        reached = f"{number(achieved[worst])} of {number(target[worst])}"
        return worst, f"Control {worst} reaches {reached}"

    def _possible_targets(self) -> Array:
        """Return which targets are finite, and negative only where a total may be."""
        signed = ~unsigned_controls(self.incidence)
        signed = signed if self.variances is None else signed | (self.variances > 0)
        return namespace(self.targets).isfinite(self.targets) & (signed | (self.targets >= 0))

    def _ordered_bounds(self) -> Array:
        upper: Array = self.upper
        return upper >= (0 if self.lower is None else self.lower)


def _require_finite_entries(matrix: Matrix) -> None:
    """Raise for the first entry of a dense or sparse incidence that is not finite."""
    if not isinstance(matrix, Sparse):
        require_finite("incidence", matrix)
    elif not (finite := np.isfinite(matrix.values)).all():
        at = np.argmin(finite)
        raise InputError(
            f"incidence[{matrix.rows[at]}, {matrix.columns[at]}] is {number(matrix.values[at])}, "
            "but it must be finite"
        )


def split_bounds(bounds: tuple[ArrayLike, ArrayLike] | None) -> tuple[ArrayLike, ArrayLike]:
    """Unpack `bounds` into the lower and the upper, either of which may be `None`."""
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}") from None
    return lower, upper
