import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import PchipInterpolator

from jaxsynth import (
    InputError,
    fit_gaussian_copula,
    fit_independent,
    fit_pca,
    fit_vine,
    normal_scores,
)

KINDS = ["step", "linear", "cubic"]
COPULAS = [fit_independent, fit_gaussian_copula, fit_vine]
FITS = [*COPULAS, fit_pca]


def quantile(values, p, kind):
    model = fit_independent(np.asarray(values)[:, None], interpolation=kind)
    return model.margins.quantile(np.asarray(p)[:, None])[:, 0]


def dependent(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    return np.exp(0.4 * (rng.normal(size=(rows, 3)) + rng.normal(size=(rows, 1))))


def test_quantiles_agree_with_numpy_and_scipy():
    x, p = np.sort(dependent(17)[:, 0]), np.linspace(0, 1, 301)
    knots = (np.arange(17) + 0.5) / 17
    spline = PchipInterpolator(knots, x)(np.clip(p, knots[0], knots[-1]))
    np.testing.assert_allclose(quantile(x, p, "step"), np.quantile(x, p, method="inverted_cdf"))
    np.testing.assert_allclose(quantile(x, p, "linear"), np.quantile(x, p, method="hazen"))
    np.testing.assert_allclose(quantile(x, p, "cubic"), spline)


@given(st.lists(st.integers(-6, 6), min_size=1, max_size=20), st.sampled_from(KINDS))
def test_quantiles_rise_within_the_range_and_keep_point_masses(values, kind):
    x = np.array(values, float) ** 3
    q = quantile(x, (np.arange(8 * len(x)) + 0.5) / (8 * len(x)), kind)
    assert (np.diff(q) >= 0).all()
    assert (q[0], q[-1]) == (x.min(), x.max())
    for value, count in zip(*np.unique(x, return_counts=True), strict=True):
        assert count == 1 or (q == value).sum() == 8 * count


@pytest.mark.parametrize("fit", COPULAS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_column_of_counts_keeps_its_values_and_shares(fit, kind):
    data = np.column_stack([dependent(100)[:, 0], np.repeat([0, 1, 2, 3], [60, 25, 10, 5])])
    drawn = fit(data, interpolation=kind).sample(0, 4096, quasirandom=True)[:, 1]
    values, counts = np.unique(drawn, return_counts=True)
    assert values.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(counts / 4096, [0.6, 0.25, 0.1, 0.05], atol=0.003)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("constant", [7, 0.1])
def test_a_constant_column_stays_constant(fit, constant):
    drawn = fit([[a, constant] for a in (1, 2, 3, 4)]).sample(0, 50)
    assert (drawn[:, 1] == constant).all()
    assert np.ptp(drawn[:, 0]) > 2


@pytest.mark.parametrize("fit", FITS[1:])
@pytest.mark.parametrize("factor", [2, -2])
def test_a_multiple_of_a_column_keeps_its_ranks(fit, factor):
    a = np.arange(1.0, 7)
    drawn = fit(np.column_stack([a, factor * a, [3, 1, 2, 6, 4, 5]])).sample(0, 500)
    np.testing.assert_allclose(drawn[:, 1], factor * drawn[:, 0], atol=1e-9)
    assert np.ptp(drawn[:, 0]) > 4


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 1), (2, 2), (3, 7)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_tiny_tables_and_extreme_scales_give_finite_samples(fit, shape, dtype):
    data = np.random.default_rng(0).normal(size=shape) * np.logspace(-30, 30, shape[1])
    drawn = fit(data.astype(dtype), interpolation="cubic").sample(0, 50)
    assert drawn.shape == (50, shape[1])
    assert np.isfinite(drawn).all()


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("quasirandom", [False, True])
def test_a_member_depends_on_its_number_alone(fit, quasirandom):
    model = fit(np.stack([dependent(30), dependent(30, 1)]))
    few, many = (model.sample(5, 8, members=m, quasirandom=quasirandom) for m in (2, 3))
    assert many.shape == (3, 2, 8, 3)
    np.testing.assert_allclose(few, many[:2])
    assert not np.allclose(many[0], many[1])


@pytest.mark.parametrize("fit", FITS)
def test_sobol_points_make_means_far_steadier(fit):
    model = fit(dependent())
    plain, even = (model.sample(0, 256, members=20, quasirandom=q) for q in (False, True))
    assert (even.mean(1).std(0) < plain.mean(1).std(0) / 3).all()


def test_an_array_of_keys_makes_data_sets_independent():
    model = fit_independent(np.stack([dependent()] * 2))
    assert np.array_equal(*model.sample(0, 5))
    assert not np.allclose(*model.sample(jax.random.split(jax.random.key(0)), 5))


def test_independent_columns_are_uncorrelated_and_pca_keeps_the_moments():
    data = dependent()
    apart = fit_independent(data).sample(0, 20_000)
    np.testing.assert_allclose(np.corrcoef(apart.T), np.eye(3), atol=0.02)
    model = fit_pca(data, interpolation="step")
    drawn = model.sample(0, 2**15, quasirandom=True)
    np.testing.assert_allclose(drawn.mean(0), data.mean(0), rtol=1e-3)
    np.testing.assert_allclose(np.cov(drawn.T), np.cov(data.T, ddof=0), rtol=0.01)
    variances = np.linalg.eigvalsh(np.corrcoef(data.T))[::-1]
    np.testing.assert_allclose(model.margins.values.var(1), variances)


def test_normal_scores_share_or_shuffle_tied_ranks():
    data = np.random.default_rng(0).poisson(2, (50, 2)).astype(float)
    expected = stats.norm.ppf((stats.rankdata(data, axis=0) - 0.5) / 50)
    np.testing.assert_allclose(normal_scores(data), expected, atol=1e-12)
    shuffled, other = (normal_scores(data, key=key)[:, 0] for key in (0, 1))
    np.testing.assert_allclose(np.sort(shuffled), stats.norm.ppf((np.arange(50) + 0.5) / 50))
    assert (np.diff(data[np.argsort(shuffled), 0]) >= 0).all()
    assert not np.allclose(shuffled, other)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_pca([1.0, 2.0]), r"shape \(..., rows, columns\)"),
        (lambda: fit_pca([[1.0, np.inf]]), r"data\[0, 1\] is inf"),
        (lambda: fit_independent([[1.0]], interpolation="spline"), "interpolation must be one of"),
        (lambda: fit_independent([[1.0]]).sample(0, 0), "n must be at least 1"),
        (lambda: fit_independent([[1.0]]).margins.quantile([[1.5]]), "from 0 to 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
