"""The unrotated pair copulas: log-density, h-function and its inverse.

h(u, v) is P(V ≤ v | U = u), and its inverse solves h(u, v) = w for v. Every family is symmetric in
u and v. The Archimedean ones are written in logarithms, where their powers cannot overflow.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, constant, namespace
from jaxsynth._backend.control import scan
from jaxsynth._backend.special import normal_cdf, normal_quantile
from jaxsynth.copulas.vines.student import log_gamma_ratio, student_cdf, student_quantile

Formula = Callable[[Array, Array, Array, Array], Array]
"""A function of u, v (or w), the parameter and the degrees of freedom."""

MOST_CORRELATION = 0.99999
DOF_RANGE = (2.0, 50.0)


class Family(NamedTuple):
    """One family's formulas, and the range of its parameter in which they are tested."""

    log_density: Formula
    h: Formula
    h_inverse: Formula
    lowest: float
    highest: float


def _softplus(x: Array) -> Array:
    """Return log(1 + eˣ), without overflow."""
    xp = namespace(x)
    return xp.where(x > 0, x, 0.0) + xp.log1p(xp.exp(xp.where(x > 0, -x, x)))


def _log_expm1(x: Array) -> Array:
    """Invert `_softplus`."""
    xp = namespace(x)
    return x + xp.log(-xp.expm1(-x))


def _newton_from_above(step: Callable[[Array], Array], start: Array) -> Array:
    """Run Newton's method from above on a rising convex function, where it cannot overshoot.

    `step(x)` is the function over its derivative, and `start` must not be below the root.
    """
    steps = 6 if start.dtype == namespace(start).float64 else 5
    return scan(lambda x, _: (x - step(x), None), start, constant(range(steps), start))[0]


def residual_variance(rho: Array) -> Array:
    """Return 1 - ρ², kept above zero so that a perfect correlation has a finite density."""
    xp = namespace(rho)
    variance, least = (1 - rho) * (1 + rho), 1 - MOST_CORRELATION**2
    return xp.where(variance < least, least, variance)


def _gaussian_log_density(u: Array, v: Array, rho: Array, _: Array) -> Array:
    x, y, variance = normal_quantile(u), normal_quantile(v), residual_variance(rho)
    return (y**2 - (y - rho * x) ** 2 / variance - namespace(u).log(variance)) / 2


def _gaussian_h(u: Array, v: Array, rho: Array, _: Array) -> Array:
    sd = namespace(u).sqrt(residual_variance(rho))
    return normal_cdf((normal_quantile(v) - rho * normal_quantile(u)) / sd)


def _gaussian_h_inverse(u: Array, w: Array, rho: Array, _: Array) -> Array:
    sd = namespace(u).sqrt((1 - rho) * (1 + rho))
    return normal_cdf(rho * normal_quantile(u) + sd * normal_quantile(w))


def student_log_density(x: Array, y: Array, rho: Array, dof: Array) -> Array:
    """Return the t copula's log-density at the t quantiles of u and v."""
    xp = namespace(x)
    variance = residual_variance(rho)
    joint = 1 + (x**2 + (y - rho * x) ** 2 / variance) / dof
    apart = (1 + x**2 / dof) * (1 + y**2 / dof)
    level = xp.log(dof / 2 / xp.sqrt(variance)) - 2 * log_gamma_ratio(dof / 2)
    return level + (dof + 1) / 2 * xp.log(apart) - (dof + 2) / 2 * xp.log(joint)


def _student_pair(u: Array, v: Array, dof_u: Array, dof_v: Array) -> tuple[Array, Array]:
    """Find both t quantiles in one call, which halves the code to compile."""
    xp = namespace(u)
    u, v = xp.broadcast_arrays(u, v, dof_u)[:2]
    dofs = xp.reshape(xp.stack([dof_u, dof_v]), (2, *(1,) * (u.ndim - dof_u.ndim), *dof_u.shape))
    both = student_quantile(xp.stack([u, v]), dofs)
    return both[0, ...], both[1, ...]


def _student_scale(x: Array, rho: Array, dof: Array) -> Array:
    """Return the scale of one t variable, given that the other is x."""
    return namespace(x).sqrt((dof + x**2) * residual_variance(rho) / (dof + 1))


def _student_log_density(u: Array, v: Array, rho: Array, dof: Array) -> Array:
    return student_log_density(*_student_pair(u, v, dof, dof), rho, dof)


def _student_h(u: Array, v: Array, rho: Array, dof: Array) -> Array:
    x, y = _student_pair(u, v, dof, dof)
    return student_cdf((y - rho * x) / _student_scale(x, rho, dof), dof + 1)


def _student_h_inverse(u: Array, w: Array, rho: Array, dof: Array) -> Array:
    x, noise = _student_pair(u, w, dof, dof + 1)
    return student_cdf(rho * x + noise * _student_scale(x, rho, dof), dof)


def _clayton_excess(u: Array, v: Array, theta: Array) -> Array:
    """Return log(1 + (v^-θ - 1) u^θ)."""
    xp = namespace(u)
    return _softplus(_log_expm1(-theta * xp.log(v)) + theta * xp.log(u))


def _clayton_log_density(u: Array, v: Array, theta: Array, _: Array) -> Array:
    xp = namespace(u)
    powers = theta * xp.log(u) - (1 + theta) * xp.log(v)
    return xp.log1p(theta) + powers - (2 + 1 / theta) * _clayton_excess(u, v, theta)


def _clayton_h(u: Array, v: Array, theta: Array, _: Array) -> Array:
    return namespace(u).exp(-(1 + 1 / theta) * _clayton_excess(u, v, theta))


def _clayton_h_inverse(u: Array, w: Array, theta: Array, _: Array) -> Array:
    xp = namespace(u)
    excess = -xp.log(w) / (1 + 1 / theta)
    return xp.exp(-_softplus(_log_expm1(excess) - theta * xp.log(u)) / theta)


def _gumbel_terms(u: Array, v: Array, theta: Array) -> tuple[Array, Array, Array, Array]:
    """Return x = -log u, y = -log v, log(y / x) and log((x^θ + y^θ)^(1/θ) / x)."""
    xp = namespace(u)
    x, y = -xp.log(u), -xp.log(v)
    ratio = xp.log(y / x)
    return x, y, ratio, _softplus(theta * ratio) / theta


def _gumbel_log_density(u: Array, v: Array, theta: Array, _: Array) -> Array:
    xp = namespace(u)
    x, y, ratio, excess = _gumbel_terms(u, v, theta)
    norm = x * xp.exp(excess)
    return x + y - norm + (theta - 1) * (ratio - 2 * excess) + xp.log(1 + (theta - 1) / norm)


def _gumbel_h(u: Array, v: Array, theta: Array, _: Array) -> Array:
    xp = namespace(u)
    x, _, _, excess = _gumbel_terms(u, v, theta)
    return xp.exp(-x * xp.expm1(excess) - (theta - 1) * excess)


def _gumbel_h_inverse(u: Array, w: Array, theta: Array, _: Array) -> Array:
    xp = namespace(u)
    x, wanted = -xp.log(u), -xp.log(w)

    def step(excess: Array) -> Array:
        grown = x * xp.expm1(excess)
        return (grown + (theta - 1) * excess - wanted) / (grown + x + (theta - 1))

    excess = _newton_from_above(step, xp.minimum(xp.log1p(wanted / x), wanted / (x + (theta - 1))))
    return xp.exp(-x * xp.exp(_log_expm1(theta * excess) / theta))


def _frank_terms(u: Array, v: Array, theta: Array) -> tuple[Array, Array, Array]:
    """Return θ moved off zero, and two terms whose sum is the denominator of `h`.

    The terms have the same sign, so that nothing cancels.
    """
    xp = namespace(u)
    theta = xp.where(xp.abs(theta) < 1e-8, 1e-8, theta)
    first = -xp.exp(-theta * u) * xp.expm1(-theta * v)
    return theta, first, -xp.exp(-theta * v) * xp.expm1(-theta * (1 - v))


def _frank_log_density(u: Array, v: Array, theta: Array, _: Array) -> Array:
    xp = namespace(u)
    theta, first, second = _frank_terms(u, v, theta)
    return xp.log(theta / (first + second) * -xp.expm1(-theta) / (first + second)) - theta * (u + v)


def _frank_h(u: Array, v: Array, theta: Array, _: Array) -> Array:
    _, first, second = _frank_terms(u, v, theta)
    return first / (first + second)


def _frank_h_inverse(u: Array, w: Array, theta: Array, _: Array) -> Array:
    xp = namespace(u)
    theta = xp.where(xp.abs(theta) < 1e-8, 1e-8, theta)
    other = (1 - w) * xp.exp(-theta * u)
    # Either sign of θ is arranged so that log1p gets a positive argument.
    below = xp.where(theta > 0, w * xp.exp(-theta), w) + other
    return xp.log1p(w * xp.abs(xp.expm1(-theta)) / below) / xp.abs(theta)


def _joe_terms(u: Array, v: Array, theta: Array) -> tuple[Array, Array, Array]:
    """Return a = θ log(1 - u), b = θ log(1 - v) and log(1 + (e^-a - 1) e^b)."""
    xp = namespace(u)
    a, b = theta * xp.log1p(-u), theta * xp.log1p(-v)
    return a, b, _softplus(_log_expm1(-a) + b)


def _joe_log_density(u: Array, v: Array, theta: Array, _: Array) -> Array:
    xp = namespace(u)
    a, b, excess = _joe_terms(u, v, theta)
    last = xp.log((theta - 1) + xp.exp(a + excess))
    return (1 - 1 / theta) * b - a - (2 - 1 / theta) * excess + last


def _joe_h(u: Array, v: Array, theta: Array, _: Array) -> Array:
    xp = namespace(u)
    _, b, excess = _joe_terms(u, v, theta)
    return -xp.expm1(b) * xp.exp((1 / theta - 1) * excess)


def _joe_h_inverse(u: Array, w: Array, theta: Array, _: Array) -> Array:
    """Solve for q = logit((1 - v)^θ) by Newton's method.

    -log h is a weighted mean of softplus(q) and softplus(q - a), so it is rising and convex in q.
    """
    xp = namespace(u)
    a, wanted, weight = theta * xp.log1p(-u), -xp.log(w), 1 - 1 / theta

    def step(q: Array) -> Array:
        near, far = _softplus(q), _softplus(q - a)
        slope = xp.exp(q - near) / theta + weight * xp.exp(q - a - far)
        return (near / theta + weight * far - wanted) / slope

    bound = a + _log_expm1(wanted / xp.where(weight > 1e-9, weight, 1e-9))
    q = _newton_from_above(step, xp.minimum(_log_expm1(wanted), bound))
    return -xp.expm1(-_softplus(-q) / theta)


FAMILIES = {
    "gaussian": Family(_gaussian_log_density, _gaussian_h, _gaussian_h_inverse, -1.0, 1.0),
    "student": Family(_student_log_density, _student_h, _student_h_inverse, -1.0, 1.0),
    "clayton": Family(_clayton_log_density, _clayton_h, _clayton_h_inverse, 1e-6, 28.0),
    "gumbel": Family(_gumbel_log_density, _gumbel_h, _gumbel_h_inverse, 1.0, 50.0),
    "frank": Family(_frank_log_density, _frank_h, _frank_h_inverse, -35.0, 35.0),
    "joe": Family(_joe_log_density, _joe_h, _joe_h_inverse, 1.0, 30.0),
}
NAMES = ("independence", *FAMILIES)
"""A family's code is its position here."""
ROTATED = ("clayton", "gumbel", "joe")
"""The families that need rotations; the others express any of them by the parameter's sign."""
