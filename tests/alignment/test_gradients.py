"""Likelihood ratios against Markov chains, and a projection against cohort-component arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsynth
from benchmarks.studies import gradients, namur


def assert_within_noise(errors):
    """Each column's mean is within 2%, or three standard errors, of 0."""
    noise = 3 * errors.std(axis=0, ddof=1) / len(errors) ** 0.5
    assert (noise < 0.05).all()
    assert (abs(errors.mean(axis=0)) < np.maximum(0.02, noise)).all(), errors.mean(axis=0)


@pytest.mark.slow
def test_events_with_births_and_a_groups_mean_have_the_gradient_of_their_chain():
    assert_within_noise(gradients.relative_errors("Likelihood ratios", 200, 200))


@pytest.mark.slow
@pytest.mark.parametrize("aligned", [False, True])
def test_three_outcomes_have_the_gradient_of_their_chain(aligned):
    size, years, start = 1500, 4, np.arange(1500) % 3
    rates = np.array([0.5, 0.3, 0.2]) if aligned else None

    def table(theta):
        return theta[0] * jnp.eye(3) + theta[1] * jnp.eye(3, k=1)

    def chain(theta):
        shares, p = jnp.eye(3) / 3, jax.nn.softmax(table(theta))  # by first and present state
        for _ in range(years):
            for _ in range(60 * aligned):
                p = p * rates / (shares.sum(axis=0) @ p)
                p = p / p.sum(axis=1, keepdims=True)
            shares = shares @ p
        return jnp.trace(shares)

    def member(theta, key):
        def year(carried, key):
            logits, options = table(theta)[carried[0]], {"rates": rates, "logits": True}
            method = "sort" if aligned else "pivotal"
            state = jaxsynth.draw_outcomes(key, logits, method=method, **options)
            ratios = jaxsynth.likelihood_ratios(
                logits, state, likelihood_ratios=carried[1], **options
            )
            return (state.astype(int), ratios), None

        keys = jax.random.split(key, years)
        (state, ratios), _ = jax.lax.scan(year, (start, jnp.ones(size)), keys)
        return ratios @ (state == start) / ratios.sum()

    theta, keys = jnp.array([2.5, 1.5]), jax.random.split(jax.random.key(0), 200)
    slopes = jax.lax.map(lambda key: jax.grad(member)(theta, key), keys)
    assert_within_noise(np.asarray(slopes / jax.grad(chain)(theta) - 1))


@pytest.mark.slow
def test_an_events_ratios_have_the_slopes_of_its_log_likelihood_in_both_modes():
    logits = np.random.default_rng(0).normal(size=40)
    event = jaxsynth.draw_event(0, logits, rates=0.3, logits=True)
    assert_array_equal(event.likelihood_ratios, 1)

    def log_likelihood(rate):
        p = jaxsynth.logit_scale_binary(logits, 40 * rate, logits=True).probabilities
        return np.log(np.where(event.happened, p, 1 - p))

    @jax.jit
    def both_modes(rate):
        def ratios(rate):
            return jaxsynth.draw_event(0, logits, rates=rate, logits=True).likelihood_ratios

        slopes, linear = jax.jvp(ratios, (rate,), (1.0,))[1], jax.vjp(ratios, rate)[1]
        return slopes, linear(jnp.asarray(logits))[0]

    expected = (log_likelihood(0.3 + 1e-4) - log_likelihood(0.3 - 1e-4)) / 2e-4
    forward, reverse = both_modes(0.3)
    assert_allclose(forward, expected, rtol=1e-4)
    assert reverse == pytest.approx(expected @ logits, rel=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_namur_grows_as_cohort_component_arithmetic_says():
    (problem, records), rates = namur.read_census(), namur.read_rates()
    keys = jax.random.split(jax.random.key(0), 12)
    sizes, fertility, valid = jax.device_get(namur.ensemble(keys, problem, records, rates))
    assert valid.all()
    gaps = (sizes.sum(axis=-1) - namur.cohort_component(problem, records, rates, fertility))[:, -1]
    assert gaps.std() < 200
    assert abs(gaps.mean()) < 3.5 * gaps.std(ddof=1) / len(gaps) ** 0.5
