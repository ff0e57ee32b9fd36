"""Fit each family to pairs of pseudo-observations by maximum likelihood, and choose one.

The pseudo-observations `u` and `v` are ranks scaled to lie between 0 and 1. Each family's fit also
gets their Kendall's `tau`, and a mask `wanted` of the pairs that need fitting.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, constant, full, namespace
from jaxsynth._backend.control import if_any, tree_where
from jaxsynth._backend.special import normal_quantile
from jaxsynth.copulas.vines.concordance import kendall_tau
from jaxsynth.copulas.vines.families import (
    DOF_RANGE,
    FAMILIES,
    MOST_CORRELATION,
    NAMES,
    ROTATED,
    student_log_density,
)
from jaxsynth.copulas.vines.maximise import maximise, maximise_by_differences
from jaxsynth.copulas.vines.pairs import PairCopula, interior, reflected
from jaxsynth.copulas.vines.student import student_quantile

_MOST_Z = math.atanh(MOST_CORRELATION)


class Selection(NamedTuple):
    """How each pair's family is chosen."""

    families: tuple[str, ...]
    criterion: str
    independence_level: float | None


class _Candidate(NamedTuple):
    """One family's fit to each pair. `score` is its log-likelihood less AIC's or BIC's penalty."""

    family: Array
    rotation: Array
    parameter: Array
    dof: Array
    log_likelihood: Array
    score: Array


def fit_pair(u: Array, v: Array, selection: Selection) -> tuple[PairCopula, Array]:
    """Return the best copula for each pair of (..., n) values, and its log-likelihood."""
    xp = namespace(u)
    n = u.shape[-1]
    u, v = interior(u), interior(v)
    tau = kendall_tau(u, v)
    # A pair needs a fit only if both sides vary, and the test does not find them independent.
    wanted = xp.any(u != u[..., :1], axis=-1) & xp.any(v != v[..., :1], axis=-1)
    optional = "independence" in selection.families
    if optional and selection.independence_level is not None:
        critical = -NormalDist().inv_cdf(selection.independence_level / 2)
        wanted = wanted & (xp.abs(tau) * math.sqrt(9 * n * (n - 1) / (4 * n + 10)) > critical)
    cost = 1.0 if selection.criterion == "aic" else math.log(n) / 2
    zero, none = xp.zeros_like(tau), full(tuple(tau.shape), 0, tau, xp.int32)
    independence = _Candidate(none, none, zero, zero, zero, zero if optional else zero - xp.inf)

    def search() -> _Candidate:
        best = independence
        for name in FAMILIES:
            if name in selection.families:
                rotation, parameter, dof, likelihood = _FITS[name](u, v, tau, wanted)
                score = likelihood - cost * (2 if name == "student" else 1)
                if name == "gaussian":
                    score = xp.where(xp.abs(parameter) == 1, xp.inf, score)
                code = none + NAMES.index(name)
                new = _Candidate(code, rotation, parameter, dof, likelihood, score)
                best = tree_where(wanted & (score > best.score), new, best)
        return best

    best = if_any(wanted, search, independence)
    return PairCopula(*best[:4], selection.families), best.log_likelihood


_Fit = tuple[Array, Array, Array, Array]
"""The rotation, parameter, degrees of freedom and log-likelihood."""


def _unrotated(parameter: Array, dof: Array, likelihood: Array) -> _Fit:
    """Complete the fit of a family that has no rotations."""
    xp = namespace(parameter)
    return xp.zeros_like(parameter, dtype=xp.int32), parameter, dof, likelihood


def _elliptical_start(tau: Array) -> Array:
    """Guess z = atanh ρ from Kendall's τ, by ρ = sin(πτ / 2)."""
    xp = namespace(tau)
    return xp.atanh(xp.sin(xp.pi / 2 * tau) * MOST_CORRELATION)


def _fit_gaussian(u: Array, v: Array, tau: Array, wanted: Array) -> _Fit:
    """Fit ρ = tanh z.

    The mean log-likelihood is log cosh z - a e^2z - b e^-2z + a + b, where a and b are an eighth of
    the mean squared difference and the mean squared sum of the two normal scores.
    """
    xp = namespace(u)
    x, y = normal_quantile(u), normal_quantile(v)
    a, b = (xp.mean(part**2, axis=-1) / 8 for part in (x - y, x + y))

    def slopes(z: Array) -> tuple[Array, Array]:
        rho, up, down = xp.tanh(z), a * xp.exp(2 * z), b * xp.exp(-2 * z)
        return rho - 2 * (up - down), 1 - rho**2 - 4 * (up + down)

    z = maximise(slopes, _elliptical_start(tau), -_MOST_Z, _MOST_Z, wanted)
    mean = xp.log(xp.cosh(z)) - a * xp.expm1(2 * z) - b * xp.expm1(-2 * z)
    # Equal or opposite ranks stay so in every sample.
    difference = xp.abs(u - reflected(v, tau[..., None] < 0))
    perfect = xp.max(difference, axis=-1) < 4 * xp.finfo(u.dtype).eps
    rho = xp.where(perfect, xp.sign(tau), xp.tanh(z))
    return _unrotated(rho, xp.zeros_like(z), mean * u.shape[-1])


def _fit_student(u: Array, v: Array, tau: Array, wanted: Array) -> _Fit:
    """Fit the degrees of freedom ν by profile likelihood, finding the best ρ for each ν.

    The search is over s = 4 / ν, in which that likelihood is nearly a parabola.
    """
    xp = namespace(u)
    both, start = xp.stack([u, v]), _elliptical_start(tau)

    def profile(s: Array) -> list[Array]:
        dof = 4 / s[..., None]
        quantiles = student_quantile(both, dof[:, None, ...], steps=1)
        x, y = quantiles[:, 0, ...], quantiles[:, 1, ...]
        a, b = (x - y) ** 2 / 4, (x + y) ** 2 / 4

        def slopes(z: Array) -> tuple[Array, Array]:
            growth, rho = xp.exp(2 * z)[..., None], xp.tanh(z)
            up, down = a * growth, b / growth
            inverse = 1 / (dof + a + b + up + down)
            tilt = (up - down) * inverse
            first = xp.mean((dof + 2) * tilt, axis=-1)
            second = xp.mean(2 * (dof + 2) * ((up + down) * inverse - tilt**2), axis=-1)
            return rho - first, 1 - rho**2 - second

        z = maximise(slopes, xp.broadcast_to(start, s.shape), -_MOST_Z, _MOST_Z, wanted)
        return [xp.sum(student_log_density(x, y, xp.tanh(z)[..., None], dof), axis=-1), z]

    ends = 4 / DOF_RANGE[1], 4 / DOF_RANGE[0]
    s, likelihood, z = maximise_by_differences(profile, xp.full_like(tau, 0.5), *ends, wanted, 2)
    return _unrotated(xp.tanh(z), xp.clip(4 / s, *DOF_RANGE), likelihood)


def _fit_frank(u: Array, v: Array, tau: Array, wanted: Array) -> _Fit:
    """Fit θ = 4 sinh s, starting from a guess by Kendall's τ."""
    xp = namespace(u)
    family = FAMILIES["frank"]

    def likelihood(s: Array) -> list[Array]:
        return [xp.sum(family.log_density(u, v, 4 * xp.sinh(s)[..., None], None), axis=-1)]

    end = math.asinh(family.highest / 4)
    start = xp.asinh(tau * (2.25 - 1.5 * xp.abs(tau)) / (1.01 - xp.abs(tau)))
    s, value = maximise_by_differences(likelihood, start, -end, end, wanted)
    theta = xp.clip(4 * xp.sinh(s), family.lowest, family.highest)
    return _unrotated(theta, xp.zeros_like(s), value)


def _fit_rotated(name: str, u: Array, v: Array, tau: Array, wanted: Array) -> _Fit:
    """Fit the two rotations whose dependence has the sign of τ, and return the better.

    The search is over s = log(1 + θ - the family's lowest θ).
    """
    xp = namespace(u)
    family = FAMILIES[name]
    second = xp.reshape(constant([False, True], u, xp.bool), (2, *(1,) * u.ndim))
    u, v = reflected(u, second ^ (tau[..., None] < 0)), reflected(v, second)

    def theta(s: Array) -> Array:
        return xp.clip(family.lowest + xp.expm1(s), family.lowest, family.highest)

    def likelihood(s: Array) -> list[Array]:
        return [xp.sum(family.log_density(u, v, theta(s)[..., None], None), axis=-1)]

    end = math.log1p(family.highest - family.lowest)
    odds = xp.abs(tau) / (1.01 - xp.abs(tau))
    start = xp.log1p(odds if name == "gumbel" else 1.5 * odds)
    s, values = maximise_by_differences(likelihood, xp.stack([start, start]), 0.0, end, wanted)
    # Ranks are often exactly symmetric; rounding must not decide between the rotations then.
    turn = values[1, ...] > values[0, ...] + 1e3 * xp.finfo(u.dtype).eps
    rotation = 180 * xp.astype(turn, xp.int32) + 90 * xp.astype(tau < 0, xp.int32)
    s, value = (xp.where(turn, x[1, ...], x[0, ...]) for x in (s, values))
    return rotation, theta(s), xp.zeros_like(s), value


_FITS = {"gaussian": _fit_gaussian, "student": _fit_student, "frank": _fit_frank} | {
    name: functools.partial(_fit_rotated, name) for name in ROTATED
}
