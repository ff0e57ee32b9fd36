"""Special functions, which the array API lacks."""

import functools
import math
from statistics import NormalDist

import jax
import jax.numpy as jnp
import jax.scipy.special as jax_special
import numpy as np

from jaxsynth._backend.arrays import Array, constant, device, is_jax, is_torch, namespace, to_numpy

_ROOT_RANGE = (math.sqrt(3), 5.0)
"""The range of √(3 - log 4p(1 - p)), for p at least 2⁻³³ from 0 and 1."""
_MANY_DEGREES = 1000


def normal_cdf(z: Array) -> Array:
    """Φ(z), with a small relative error in the lower tail."""
    if is_jax(z):
        return 0.5 * jax_special.erfc(z * -(0.5**0.5))
    if is_torch(z):
        return 0.5 * (z * -(0.5**0.5)).erfc()
    return _from_scipy("ndtr", z)


def normal_quantile(p: Array) -> Array:
    """Φ⁻¹(p), for p strictly between 0 and 1."""
    if is_jax(p):
        return jax_special.ndtri(p)
    if is_torch(p):
        return namespace(p).special.ndtri(p)
    return _from_scipy("ndtri", p)


def uniform_to_normal(points: Array) -> Array:
    """Φ⁻¹ to within 1e-11, for random points, which are constants at least 2⁻³³ from 0 and 1.

    XLA calls the C library for each float64 logarithm, and that keeps the whole loop around it from
    being vectorised. This form has no such call.
    """
    if not is_jax(points) or points.dtype != jnp.float64:
        return normal_quantile(points)
    low, high = _ROOT_RANGE
    t = (jnp.sqrt(3 - _log(4 * points * (1 - points))) - low) * (2 / (high - low)) - 1
    return (2 * points - 1) * _horner(_quantile_polynomial(), t)


@functools.cache
def _quantile_polynomial() -> list[float]:
    """Return the coefficients of a polynomial in t that approximates Φ⁻¹(p) / (2p - 1).

    t is √(3 - log 4p(1 - p)), scaled to lie from -1 to 1. The ratio is smooth in that variable.
    """
    low, high = _ROOT_RANGE

    def ratio(t: Array) -> Array:
        product = np.exp(3 - (low + (t + 1) / 2 * (high - low)) ** 2)
        distance = np.sqrt(1 - product)
        return np.array([-NormalDist().inv_cdf(p) for p in product / (2 + 2 * distance)]) / distance

    series = np.polynomial.chebyshev.chebinterpolate(ratio, 28)
    return [float(c) for c in np.polynomial.chebyshev.cheb2poly(series)]


def _log(x: Array) -> Array:
    """Return log x, as e log 2 + 2 atanh((m - 1) / (m + 1)), for x = m·2ᵉ with m in [√½, √2)."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    r = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + r * _horner([2 / k for k in range(1, 19, 2)], r * r)


def _horner(coefficients: list[float], x: Array) -> Array:
    """Evaluate a polynomial whose coefficients start with the constant term."""
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def _from_scipy(name: str, x: Array) -> Array:
    import scipy.special  # slow to import

    return namespace(x).asarray(getattr(scipy.special, name)(to_numpy(x)), device=device(x))


def chi_square_tail(statistic: Array, dof: Array) -> Array:
    """The chance that χ² exceeds `statistic`. Both arguments are positive floats."""
    if is_torch(statistic):
        return namespace(statistic).special.gammaincc(dof.detach() / 2, statistic / 2)
    if not is_jax(statistic):
        from scipy.special import chdtrc  # slow to import

        return constant(chdtrc(to_numpy(dof), to_numpy(statistic)), statistic)
    if statistic.dtype == jnp.float64:
        return jax_special.gammaincc(dof / 2, statistic / 2)
    # In float32, JAX's gamma function loses a digit for each digit of `dof`. Wilson and Hilferty's
    # cube root is then the more accurate.
    many = dof > _MANY_DEGREES
    variance = 2 / (9 * dof)
    root = jnp.expm1(jnp.log1p((statistic - dof) / dof) / 3)
    normal = jax_special.ndtr(-(root + variance) / jnp.sqrt(variance))
    exact = jax_special.gammaincc(jnp.where(many, 1, dof / 2), statistic / 2)
    return jnp.where(many, normal, exact)
