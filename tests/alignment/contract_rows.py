import dataclasses

import jax
import numpy as np

import jaxsynth
from tests.contract import Row, fixed


def two_groups(size):
    return fixed().permutation(size) % 2


def grouped(rng, size):
    groups, weights = two_groups(size), rng.uniform(1, 2, size)
    targets = np.bincount(groups, weights)[:, None] * rng.dirichlet([9] * 3, 2)
    return rng.dirichlet([3] * 3, size), targets, weights, groups


def scale_groups(p, targets, weights, groups):
    """With the first group's status, since the contract expects one for each problem."""
    fit = jaxsynth.logit_scale(p, targets, weights=weights, groups=groups)
    with jax.transfer_guard("allow"):
        return dataclasses.replace(fit, status=fit.status[..., 0])


def one_event(rng, size):
    return rng.uniform(0.1, 0.6, size), rng.uniform(0.2, 0.3) * size, rng.uniform(1, 2, size)


def event_at_a_rate(rng, size):
    return rng.uniform(0.1, 0.6, size), rng.uniform(0.2, 0.3)


def outcomes_at_rates(rng, size):
    return rng.dirichlet([3] * 3, size), rng.dirichlet([9] * 3), np.arange(size) % 3


def log_likelihood(p, rates, drawn):
    aligned = jaxsynth.logit_scale(p, rates * len(p)).probabilities
    return np.log(aligned[np.arange(len(p)), drawn])


def rows_and_newcomers(rng, size):
    return rng.permutation(size) % 2, rng.normal(size=size), rng.normal(size=size // 2)


ROWS = [
    Row(
        jaxsynth.logit_scale,
        grouped,
        scale_groups,
        batched=(0, 1, 2),
        differentiable=(0, 1, 2),
        output=lambda fit: fit.probabilities,
        large=(32_769, 3),
    ),
    Row(
        jaxsynth.logit_scale_binary,
        one_event,
        lambda p, target, w: jaxsynth.logit_scale_binary(p, target, weights=w),
        batched=(0, 1, 2),
        differentiable=(0, 1, 2),
        output=lambda fit: fit.probabilities,
    ),
    Row(
        jaxsynth.apply_shifts,
        lambda rng, n: (rng.dirichlet([3] * 3, n), rng.normal(size=(2, 3)), two_groups(n)),
        lambda p, shifts, groups: jaxsynth.apply_shifts(p, shifts, groups=groups),
        batched=(0, 1),
        differentiable=(0, 1),
    ),
    Row(
        jaxsynth.multiplicative_scale,
        one_event,
        lambda p, target, w: jaxsynth.multiplicative_scale(p, target, weights=w),
        batched=(0, 1, 2),
        differentiable=(0, 1, 2),
    ),
    Row(
        jaxsynth.draw_outcomes,
        # Exact draws take seconds to compile; test_transforms.py runs them on every backend.
        lambda rng, size: (rng.dirichlet([3] * 3, size),),
        lambda p: jaxsynth.draw_outcomes(7, p),
    ),
    Row(
        jaxsynth.draw_event,
        event_at_a_rate,
        lambda p, rate: jaxsynth.draw_event(7, p, rates=rate),
        batched=(0, 1),
        differentiable=(0, 1),
        output=lambda event: event.shifts,
    ),
    Row(
        jaxsynth.likelihood_ratios,
        outcomes_at_rates,
        lambda p, rates, drawn: jaxsynth.likelihood_ratios(p, drawn, rates=rates),
        batched=(0, 1, 2),
        differentiable=(0, 1),
        slope_of=log_likelihood,
    ),
    Row(
        jaxsynth.add_individuals,
        rows_and_newcomers,
        lambda free, old, new: jaxsynth.add_individuals({"x": old}, {"x": new}, free=free),
        batched=(0, 1, 2),
        differentiable=(1, 2),
        output=lambda addition: addition.people["x"],
    ),
]
