import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsynth import InputError, InputWarning, cbjf, cbjf_continuous, expand, tabulate
from tests.fitting.tables.examples import PAPER_MARGINS, PAPER_SEED

SAMPLE = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 200)


def uniform(u):
    return u


def mid_ranks(sample):
    return (stats.rankdata(sample, axis=0) - 0.5) / len(sample)


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray, array_api_strict.asarray])
def test_scipy_distributions_are_taken_at_the_mid_ranks(convert):
    given, (u, v) = convert(SAMPLE), mid_ranks(SAMPLE).T
    moved = cbjf_continuous(given, [stats.gamma(2), stats.Normal(mu=3, sigma=2)])
    assert type(moved) is type(given)
    expected = np.column_stack([stats.gamma.ppf(u, 2), stats.norm.ppf(v, 3, 2)])
    np.testing.assert_allclose(np.from_dlpack(moved), expected)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 4)), min_size=1, max_size=12))
def test_ties_share_a_rank_and_weights_act_as_repeats(records):
    values, weights = np.array(records).T
    moved = cbjf_continuous(values[:, None], [uniform], weights=weights)
    np.testing.assert_allclose(moved[:, 0].repeat(weights), mid_ranks(values.repeat(weights)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_records_of_no_weight_at_the_ends_stay_finite(dtype):
    sample = np.array([[1], [2], [3]], dtype)
    low, middle, high = cbjf_continuous(sample, [stats.norm], weights=[0, 1, 0])[:, 0]
    assert -9 < low < middle == 0 < high < 9


def test_a_discrete_margin_beside_a_continuous_one_is_met_to_a_record():
    margin = np.array([0, 33.3, 0, 100, 66.7, 0])
    moved = cbjf_continuous(SAMPLE, [margin, stats.expon()])
    counts = tabulate(moved[:, :1], (6,))
    assert np.abs(counts - margin).max() <= 1
    assert not counts[margin == 0].any()
    assert (np.diff(moved[SAMPLE[:, 0].argsort(), 0]) >= 0).all()


def test_breaking_ties_at_random_tends_to_the_table_of_cbjf():
    people = expand(np.round(PAPER_SEED * 20_000))
    moved = cbjf_continuous(people, PAPER_MARGINS, key=0)
    table = tabulate(moved, PAPER_SEED.shape) / 20_000
    np.testing.assert_allclose(table.sum(axis=0), PAPER_MARGINS[1], atol=1 / 20_000)
    np.testing.assert_allclose(table, cbjf(PAPER_SEED, PAPER_MARGINS), atol=0.003)


def test_each_of_many_keys_breaks_ties_as_it_does_alone():
    keys, sample = jax.random.split(jax.random.key(0), 2), np.zeros((20, 1))
    both = cbjf_continuous(sample, [uniform], key=keys)
    np.testing.assert_array_equal(both[1], cbjf_continuous(sample, [uniform], key=keys[1]))
    assert (both[0] != both[1]).any()


def test_ties_that_spoil_a_discrete_margin_are_reported():
    with pytest.warns(InputWarning, match=r"column 0 .* by 40.0% of the total. Pass key"):
        cbjf_continuous(np.zeros((10, 1)), [[6, 4]])


def test_a_hybrid_is_traced_and_differentiated_in_a_quantile_functions_parameter():
    def total(scale):
        return cbjf_continuous(SAMPLE, [lambda u: scale * u, [1, 3]], key=1).sum()

    with pytest.raises(InputError, match="SciPy distribution, which cannot be traced"):
        jax.jit(lambda sample: cbjf_continuous(sample, [stats.norm(), None]))(SAMPLE)
    value, slope = jax.jit(jax.value_and_grad(total))(2.0)
    assert (value, slope) == pytest.approx((2 * 100 + 150, 100))


@pytest.mark.parametrize(
    ("sample", "quantiles", "weights", "message"),
    [
        ([[1, 2]], [uniform], None, r"sample must have shape \(..., records, 1 columns\)"),
        ([[1]], uniform, None, "quantiles must be a list"),
        ([[1]], [], None, "quantiles is empty"),
        ([[np.nan]], [uniform], None, r"sample\[0, 0\] is nan"),
        ([[1]], [uniform], [0], "weights holds nothing but zeros"),
        ([[1]], [[1, -1]], None, r"quantiles\[0\]\[1\] is -1"),
        ([[1]], ["normal"], None, r"quantiles\[0\] must hold real numbers"),
        ([[1]], [lambda u: 3], None, "must keep the shape"),
        ([[1]], [stats.norm(0, -1)], None, r"quantiles\[0\]\(ranks\)\[0\] is nan"),
    ],
)
def test_bad_input_is_named(sample, quantiles, weights, message):
    with pytest.raises(InputError, match=message):
        cbjf_continuous(sample, quantiles, weights=weights)
