"""Pair copulas of any family and rotation: the building blocks of a vine."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, full, namespace, resolve, to_numpy
from jaxsynth._backend.calls.checks import batch_shape, require_choice, require_values
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import if_any, jit
from jaxsynth._backend.errors import InputError
from jaxsynth.copulas.draws import on_one_backend
from jaxsynth.copulas.vines.families import DOF_RANGE, FAMILIES, NAMES


@result
class PairCopula:
    """An array of copulas of two uniform variables U and V. `PairCopula.of` makes one.

    The methods take values from 0 to 1, which broadcast against the fields. Values nearer than
    1e-10 to either end (2⁻²⁴ in float32) are moved that far in, so every result is finite.

    Attributes
    ----------
    family
        Integer codes; `names` spells them.
    rotation
        0, or 90 (U is reversed), 180 (both are) or 270 (V is).
    parameter
        ρ of the Gaussian and Student families, θ of the others, and 0 for independence.
    dof
        Student's degrees of freedom, and 0 for the other families.
    families
        The families that may occur. Only these are compiled.
    """

    family: Array
    rotation: Array
    parameter: Array
    dof: Array
    families: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    @with_own_settings
    def of(
        family: str, parameter: ArrayLike = 0.0, *, rotation: int = 0, dof: ArrayLike | None = None
    ) -> "PairCopula":
        """Copulas of one family, with the broadcast shape of `parameter` and `dof`.

        The parameter's range is ±1 for `"gaussian"` and `"student"` (whose `dof` is 2 to 50),
        1e-6 to 28 for `"clayton"`, 1 to 50 for `"gumbel"`, ±35 for `"frank"` and 1 to 30 for
        `"joe"`. `"independence"` has none.

        Examples
        --------
        >>> PairCopula.of("clayton", 1.0).h1(0.5, 0.5).round(4)
        np.float64(0.4444)
        """
        require_choice("family", family, NAMES)
        if rotation not in (0, 90, 180, 270):
            raise InputError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}")
        if (dof is None) == (family == "student"):
            raise InputError("dof must be given for the family 'student', and for no other")
        backend = resolve(parameter, dof)
        xp = backend.xp
        parameter = backend.floats(parameter, "parameter")
        dof = backend.floats(0.0 if dof is None else dof, "dof")
        if family in FAMILIES:
            _require_range(
                "parameter", parameter, FAMILIES[family].lowest, FAMILIES[family].highest
            )
        if family == "student":
            _require_range("dof", dof, *DOF_RANGE)
        shape = batch_shape(parameter=parameter.shape, dof=dof.shape)
        codes = full(shape, NAMES.index(family), parameter, xp.int32)
        rotations = full(shape, rotation, parameter, xp.int32)
        parameter, dof = xp.broadcast_arrays(parameter, dof)
        return PairCopula(codes, rotations, parameter, dof, (family,))

    @property
    @with_own_settings
    def names(self) -> Any:
        """The families' names, as a NumPy array."""
        return np.array(NAMES)[to_numpy(self.family)]

    @with_own_settings
    def log_density(self, u: ArrayLike, v: ArrayLike) -> Array:
        """log c(u, v)."""
        return self._call("log_density", False, u=u, v=v)

    @with_own_settings
    def density(self, u: ArrayLike, v: ArrayLike) -> Array:
        """c(u, v)."""
        logarithm = self.log_density(u, v)
        return namespace(logarithm).exp(logarithm)

    @with_own_settings
    def h1(self, u: ArrayLike, v: ArrayLike) -> Array:
        """P(V ≤ v | U = u)."""
        return self._call("h", False, u=u, v=v)

    @with_own_settings
    def h2(self, u: ArrayLike, v: ArrayLike) -> Array:
        """P(U ≤ u | V = v)."""
        return self._call("h", True, v=v, u=u)

    @with_own_settings
    def h1_inverse(self, u: ArrayLike, w: ArrayLike) -> Array:
        """The v at which `h1(u, v)` is w."""
        return self._call("h_inverse", False, u=u, w=w)

    @with_own_settings
    def h2_inverse(self, w: ArrayLike, v: ArrayLike) -> Array:
        """The u at which `h2(u, v)` is w."""
        return self._call("h_inverse", True, v=v, w=w)

    def _call(self, formula: str, swap: bool, **arguments: ArrayLike) -> Array:
        """Check the arguments of a method, and apply a formula. `swap` exchanges U and V."""
        pair, backend = on_one_backend(self, *arguments.values())
        arguments = {name: backend.floats(value, name) for name, value in arguments.items()}
        for name, value in arguments.items():
            _require_range(name, value, 0, 1)
        batch_shape(copula=pair.parameter.shape, **{k: x.shape for k, x in arguments.items()})
        return _checked(pair, *arguments.values(), formula=formula, swap=swap)


def _require_range(name: str, value: Array, lowest: float, highest: float) -> None:
    inside = (value >= lowest) & (value <= highest)
    require_values(name, value, inside, f"it must be from {lowest:g} to {highest:g}")


def interior(u: Array) -> Array:
    """Move probabilities in from 0 and 1, where the formulas have no value."""
    xp = namespace(u)
    gap = 1e-10 if u.dtype == xp.float64 else 2.0**-24
    return xp.clip(u, gap, 1 - gap)


def reflected(u: Array, reverse: Array) -> Array:
    """Return 1 - u where `reverse` holds, and u elsewhere."""
    return namespace(u).where(reverse, 1 - u, u)


def swapped(pair: PairCopula) -> PairCopula:
    """Return the copula of V and U."""
    return dataclasses.replace(pair, rotation=(360 - pair.rotation) % 360)


def evaluate(pair: PairCopula, formula: str, u: Array, v: Array) -> Array:
    """Apply `"log_density"`, `"h"` or `"h_inverse"` to each copula, with its rotation.

    Families that do not occur are skipped.
    """
    xp = namespace(u)
    reverse_u = (pair.rotation == 90) | (pair.rotation == 180)
    reverse_v = pair.rotation >= 180
    u, v = xp.broadcast_arrays(reflected(interior(u), reverse_u), reflected(interior(v), reverse_v))

    def merge(name: str, chosen: Array, others: Array) -> Array:
        # The other copulas get a harmless parameter, since a NaN would spoil their derivatives.
        parameter = xp.where(chosen, pair.parameter, FAMILIES[name].highest / 2)
        value = getattr(FAMILIES[name], formula)(u, v, parameter, xp.where(chosen, pair.dof, 4.0))
        return xp.where(chosen, value, others)

    value = xp.zeros_like(v) if formula == "log_density" else v
    for name in FAMILIES:
        if name in pair.families:
            chosen = pair.family == NAMES.index(name)
            value = if_any(chosen, functools.partial(merge, name, chosen, value), value)
    return value if formula == "log_density" else reflected(xp.clip(value, 0.0, 1.0), reverse_v)


@jit
def _checked(pair: PairCopula, u: Array, v: Array, *, formula: str, swap: bool) -> Array:
    """Run `evaluate`, with NaN for the values out of range that a trace hid from the checks."""
    xp = namespace(u)
    value = evaluate(swapped(pair) if swap else pair, formula, u, v)
    return xp.where((u >= 0) & (u <= 1) & (v >= 0) & (v <= 1), value, xp.nan)
