import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxsynth import InputError, fit_gaussian_copula, fit_outcome_copula, normal_scores

TRUE = np.array([[1, 0.7, -0.5], [0.7, 1, -0.2], [-0.5, -0.2, 1]])
IMPOSSIBLE = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])


def normals(rows, correlation=TRUE, seed=0):
    zero = np.zeros(len(correlation))
    return stats.qmc.MultivariateNormalQMC(zero, correlation, rng=seed).random(rows)


def spearman(data):
    return pd.DataFrame(data).corr("spearman").to_numpy()


def test_binary_and_zero_inflated_columns_keep_their_rank_correlations():
    z = normals(4096)
    data = np.column_stack([z[:, 0] > 1, np.maximum(z[:, 1], 0.3), np.exp(z[:, 2])])
    model = fit_gaussian_copula(data)
    np.testing.assert_allclose(model.correlation, TRUE, atol=0.01)
    drawn = model.sample(0, 2**15, quasirandom=True)
    np.testing.assert_allclose(spearman(drawn), spearman(data), atol=0.004)
    assert np.corrcoef(normal_scores(data).T)[0, 1] < 0.55


@pytest.mark.parametrize("rho", [-0.995, -0.6, 0.1, 0.9, 0.98, 0.999])
def test_two_halves_give_sheppards_tetrachoric_correlation(rho):
    both = round(5000 * (0.25 + np.arcsin(rho) / (2 * np.pi)))
    data = np.repeat([[0, 0], [1, 1], [0, 1], [1, 0]], [both, both, 2500 - both, 2500 - both], 0)
    assert fit_gaussian_copula(data).correlation[0, 1] == pytest.approx(rho, abs=6e-4)


def test_equal_binary_columns_stay_equal_and_nested_ones_nearly_nested():
    z = normals(512)[:, 0]
    drawn = fit_gaussian_copula(np.column_stack([z > 0.5, z <= 0.5, z > 1.2])).sample(0, 5000)
    assert (drawn[:, 0] + drawn[:, 1] == 1).all()
    assert (drawn[:, 2] > drawn[:, 0]).mean() < 0.002


def test_contradictory_correlations_are_refused_or_nan_under_a_trace():
    data = normals(8)
    with pytest.raises(InputError, match=r"eigenvalue -0\.8"):
        fit_gaussian_copula(data, correlation=IMPOSSIBLE)
    model = dataclasses.replace(fit_gaussian_copula(data), correlation=IMPOSSIBLE)
    with pytest.raises(InputError, match=r"eigenvalue -0\.8"):
        model.sample(0, 5)
    assert jnp.isnan(jax.jit(lambda model: model.sample(0, 5))(model)).all()


def test_a_given_correlation_is_used():
    model = fit_gaussian_copula(normals(1024, np.eye(3)), correlation=TRUE)
    drawn = model.sample(0, 8192, quasirandom=True)
    np.testing.assert_allclose(np.corrcoef(drawn.T), TRUE, atol=0.01)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_more_columns_than_rows_are_repaired_and_the_repair_is_reported(dtype):
    data = np.random.default_rng(0).normal(size=(12, 60)).astype(dtype)
    model = fit_gaussian_copula(data, interpolation="cubic")
    unrepaired = 2 * np.sin(np.pi / 6 * spearman(data))
    assert model.repair == pytest.approx(np.abs(model.correlation - unrepaired).max(), abs=1e-5)
    assert 0 < model.repair < 0.1
    assert fit_gaussian_copula(normals(64)).repair == 0
    drawn = model.sample(0, 8192, quasirandom=True)
    np.testing.assert_allclose(spearman(drawn), spearman(data), atol=0.07)


@pytest.mark.parametrize("given", [{0: 1.0}, {2: -1.0, 1: 0.5}])
def test_conditional_samples_follow_the_normal_formula(given):
    drawn = fit_gaussian_copula(normals(8192)).sample(0, 8192, given=given, quasirandom=True)
    known, values = list(given), list(given.values())
    slopes = TRUE[:, known] @ np.linalg.inv(TRUE[np.ix_(known, known)])
    assert (drawn[:, known] == values).all()
    np.testing.assert_allclose(drawn.mean(0), slopes @ values, atol=0.01)
    np.testing.assert_allclose(np.cov(drawn.T), TRUE - slopes @ TRUE[known], atol=0.015)


@pytest.mark.parametrize("known", [[0], [0, 1]])
def test_conditioning_on_labels_equals_selecting_rows(known):
    data = normals(4096)
    data[:, :2] = data[:, :2] > [0.5, -0.3]
    model = fit_gaussian_copula(data)
    free = model.sample(0, 2**17, quasirandom=True)
    selected = free[(free[:, known] == [1, 0][: len(known)]).all(1), 2]
    drawn = model.sample(1, 8000, given={j: 1 - j for j in known})[:, 2]
    assert stats.ks_2samp(drawn, selected).pvalue > 0.05


@pytest.mark.slow
def test_given_values_may_differ_by_row_and_be_collinear_on_jax_too():
    z = normals(64)
    data = np.column_stack([z[:, 0], 2 * z[:, 0], z[:, 1]])
    given = {0: data[:, 0], 1: data[:, 1]}
    model = fit_gaussian_copula(data)
    drawn = model.sample(0, 64, given=given, members=20)
    assert np.corrcoef(drawn.mean(0).T)[0, 2] > 0.9
    traced = jax.jit(lambda given: model.sample(0, 64, given=given, members=20))(given)
    np.testing.assert_allclose(traced, drawn, atol=1e-8)


def test_samples_are_differentiable_in_the_correlation():
    model = fit_gaussian_copula(normals(1024)[:, :2])

    def covariance(rho):
        linked = dataclasses.replace(model, correlation=jnp.array([[1, rho], [rho, 1]]))
        return linked.sample(0, 4096, quasirandom=True).prod(1).mean()

    assert jax.jit(jax.grad(covariance))(0.3) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("given", "message"),
    [({3: 1}, "the last is 2"), ({0: [1, 2]}, r"shape \(..., 5\)"), ({0: np.nan}, "finite")],
)
def test_bad_conditions_are_named(given, message):
    with pytest.raises(InputError, match=message):
        fit_gaussian_copula(normals(8)).sample(0, 5, given=given)


def score_correlation(y, predicted):
    pairs = np.stack(np.broadcast_arrays(y, predicted), -1).reshape(-1, len(predicted), 2)
    scores = normal_scores(pairs, key=jax.random.split(jax.random.key(9), len(pairs)))
    return np.mean([np.corrcoef(pair.T)[0, 1] for pair in scores])


def test_without_ties_rho_is_miratrixs():
    y, predicted = np.exp(normals(256)[:, :2].T)
    scores = stats.norm.ppf((stats.rankdata([y, predicted], axis=1) - 0.5) / 256)
    assert fit_outcome_copula(0, y, predicted).rho == pytest.approx(np.corrcoef(scores)[0, 1])


def test_ties_do_not_loosen_the_link():
    z = normals(8192)
    y, predicted = np.maximum(z[:, 0], 0.5), np.round(z[:, 1])
    model = fit_outcome_copula(0, y, predicted)
    assert model.rho == pytest.approx(0.7, abs=0.03)
    assert model.score_correlation < 0.55
    drawn = model.sample(1, predicted, members=8)
    assert score_correlation(drawn, predicted) == pytest.approx(model.score_correlation, abs=0.01)


@pytest.mark.parametrize("quasirandom", [False, True])
def test_rho_tightens_or_loosens_the_link(quasirandom):
    y, predicted = normals(2048)[:, :2].T
    rho = [-1, 0, 0.9, 1]
    drawn = fit_outcome_copula(0, y, predicted).sample(
        1, predicted, rho=rho, quasirandom=quasirandom
    )
    np.testing.assert_allclose([score_correlation(d, predicted) for d in drawn], rho, atol=0.04)
    np.testing.assert_array_equal(np.sort(drawn[-1]), np.sort(y))


def test_outcomes_under_jit_are_those_on_numpy():
    y, predicted = normals(2048)[:, :2].T
    model, new = fit_outcome_copula(0, y, predicted), np.resize(predicted.round(1), 16_385)
    traced = jax.jit(lambda model, new: model.sample(1, new))(model, new)
    np.testing.assert_array_equal(traced, model.sample(1, new))


def test_new_predictions_are_ranked_among_themselves_or_among_the_fitted():
    y, predicted = normals(2048)[:, :2].T
    model = fit_outcome_copula(0, y, predicted)
    assert model.sample(1, predicted + 1).mean() == pytest.approx(0, abs=0.05)
    assert model.sample(1, predicted + 1, among="fitted").mean() == pytest.approx(0.7, abs=0.05)
    with pytest.raises(InputError, match=r"rho is 1\.2"):
        model.sample(1, predicted, rho=1.2)


@pytest.mark.parametrize(
    ("y", "predicted"), [([7, 7, 7], [1, 2, 3]), ([1, 2, 3], [7] * 3), ([1], [2])]
)
def test_a_constant_outcome_or_prediction_has_no_link(y, predicted):
    model = fit_outcome_copula(0, y, predicted)
    assert model.rho == 0
    assert np.isin(model.sample(0, predicted), y).all()


def test_creditcard_outcomes_keep_zeros_quantiles_and_link(data):
    table = pd.read_csv(data / "creditcard" / "CreditCard.csv")
    y = table.pop("expenditure").to_numpy()
    x = pd.get_dummies(table.drop(columns=["share", "card"])).to_numpy(float)
    predicted, fold = np.empty(len(y)), np.arange(len(y)) % 10
    for k in range(10):
        predicted[fold == k] = (
            x[fold == k] @ np.linalg.lstsq(x[fold != k], np.log1p(y[fold != k]))[0]
        )
    drawn = fit_outcome_copula(0, y, predicted).sample(1, predicted, members=100)
    assert (drawn == 0).mean() == pytest.approx(317 / 1319, abs=0.003)
    levels = [0.4, 0.5, 0.75, 0.9, 0.99]
    np.testing.assert_allclose(np.quantile(drawn, levels), np.quantile(y, levels), rtol=0.03)
    real = score_correlation(np.tile(y, (100, 1)), predicted)
    assert score_correlation(drawn, predicted) == pytest.approx(real, abs=0.02)
