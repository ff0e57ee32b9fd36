"""Student's t distribution for 2 to 51 degrees of freedom, from elementary functions alone.

It works in r = asinh(t / √ν), where the density is a power of cosh r and the logarithm of the tail
is nearly straight. PyTorch has no incomplete beta function, and JAX no inverse of it.
"""

import math

import numpy as np

from jaxsynth._backend.arrays import Array, constant, namespace
from jaxsynth._backend.control import scan
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.special import normal_quantile

_SHIFT = 10


def student_cdf(t: Array, dof: Array) -> Array:
    """Return P(T ≤ t)."""
    xp = namespace(t)
    size, squares = xp.where(t < 0, -t, t), dof + t**2
    tail, _ = _tail(size / xp.sqrt(squares), dof / squares, dof, _constants(dof))
    return xp.where(t < 0, tail, 1 - tail)


def student_quantile(p: Array, dof: Array, steps: int = 2) -> Array:
    """Invert `student_cdf`. One of Halley's steps gives 6 digits, and two give all."""
    xp = namespace(p)
    wanted = xp.where(p < 0.5, p, 1 - p)
    constants = _constants(dof)

    def halley(r: Array, _: Array) -> tuple[Array, None]:
        decay = xp.exp(-2 * r)
        sine = (1 - decay) / (1 + decay)
        tail, density = _tail(sine, 4 * decay / (1 + decay) ** 2, dof, constants)
        hazard = density / tail
        step = xp.log(tail / wanted) / hazard
        return r + step / (1 + step * (hazard - dof * sine) / 2), None

    # log(1 + t²/ν) is about z² / (ν - ½) in the middle and z² / ν far out.
    z2 = normal_quantile(wanted) ** 2
    y = z2 / (dof - 0.5 / (1 + (z2 + 3) / (12 * dof - 6)))
    start = detach(y / 2 + xp.log(1 + xp.sqrt(1 - xp.exp(-y))))
    growth = xp.exp(scan(halley, start, constant(range(steps), p))[0])
    return xp.where(p < 0.5, -0.5, xp.full_like(p, 0.5)) * xp.sqrt(dof) * (growth - 1 / growth)


def log_gamma_ratio(a: Array) -> Array:
    """Return log Γ(a + ½) - log Γ(a) without cancellation, by Stirling's series at a + 10."""
    xp = namespace(a)
    shifted = a[..., None] + constant(range(_SHIFT), a)
    x = a + _SHIFT
    series = xp.zeros_like(a)
    for coefficient in (-31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8):
        series = series / x**2 + coefficient
    return xp.log(xp.sqrt(x) * xp.prod(shifted / (shifted + 0.5), axis=-1)) + series / x


def _constants(dof: Array) -> tuple[Array, Array, Array]:
    """Return 1 / B(ν/2, ½), and the terms of continued fractions for I(ν/2, ½) and I(½, ν/2).

    I is the incomplete beta function, and the fractions are those of DLMF 8.17.22.
    """
    xp = namespace(dof)
    terms = np.arange(1, 33 if dof.dtype == xp.float64 else 17).reshape(-1, *(1,) * dof.ndim)
    k, m, odd = constant(terms, dof), constant(terms // 2, dof), constant(terms % 2, dof) == 1

    def fraction(a: Array, b: Array) -> Array:
        return xp.where(odd, -(a + m) * (a + b + m), m * (b - m)) / ((a + k - 1) * (a + k))

    half = dof / 2
    scale = xp.exp(log_gamma_ratio(half)) / math.sqrt(math.pi)
    return scale, fraction(half, 0.5), fraction(0.5, half)


def _tail(
    sine: Array, secant2: Array, dof: Array, constants: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """Return P(T > t) and the density of r, given `sine` = tanh r and `secant2` = sech² r."""
    xp = namespace(sine)
    scale, outer, inner = constants
    far = secant2 < (dof + 2) / (dof + 8)
    x = xp.where(far, secant2, sine**2)
    # The continued fraction is evaluated from its last term back, as `upper` / `lower`.
    upper = lower = xp.ones_like(x)
    for k in reversed(range(outer.shape[0])):
        upper, lower = upper + xp.where(far, outer[k, ...], inner[k, ...]) * x * lower, upper
    density = scale * xp.exp(dof / 2 * xp.log(secant2))
    part = density * sine * lower / upper
    return xp.where(far, part / dof, 0.5 - part), density
