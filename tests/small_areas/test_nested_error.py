import numpy as np
import pytest
from scipy import stats

from jaxsynth.small_areas.families import ValueFamily
from jaxsynth.small_areas.nested_error import ZoneResiduals, posterior


@pytest.mark.parametrize("effect", [0.02, 0.3])
def test_with_many_zones_the_weight_is_that_of_the_best_linear_predictor(effect):
    rng, ones, noise = np.random.default_rng(0), np.ones(4000), 0.05
    truth = rng.normal(0, effect**0.5, 4000)
    gap = truth + rng.normal(0, noise**0.5, 4000)
    result = posterior(ZoneResiduals(gap, noise * ones, 0 * ones, ones, 0 * ones, 0 * ones))
    best_weight = effect / (effect + noise)  # Battese, Harter and Fuller 1988
    np.testing.assert_allclose(result.direct_weight, best_weight, atol=0.04)
    np.testing.assert_allclose(result.variance.mean(), best_weight * noise, rtol=0.15)


def test_respondents_who_happen_to_agree_leave_a_zone_effect_above_zero():
    ones = np.ones(30)
    result = posterior(ZoneResiduals(0 * ones, 0.2 * ones, 0 * ones, ones, 0 * ones, 0 * ones))
    assert (result.variance > 0.005).all()


def test_the_ends_are_the_quantiles_of_a_beta_and_a_gamma():
    size = np.array([1e9])
    for family, known in (
        (ValueFamily(0, 1, 0.2, 0.1, 0, 1), stats.beta(2, 9)),
        (ValueFamily(0, np.inf, 2, 3, 1, 1), stats.gamma(3, scale=2)),
        (ValueFamily(-np.inf, np.inf, 0, 1, 0, 0), stats.norm(-1, 2)),
    ):
        ends = family.interval(np.array([known.mean()]), np.array([known.var()]), size, 0.9)
        np.testing.assert_allclose(ends[:, 0], known.interval(0.9))


def test_the_upper_end_of_an_amount_grows_with_the_doubt():
    ones, variances = np.ones(7), np.geomspace(1, 1e6, 7)
    upper = ValueFamily(0, np.inf, 2, 3, 1, 1).interval(2 * ones, variances, ones, 0.95)[1]
    assert (np.diff(upper, prepend=2) > 0).all()
