import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from jaxsynth import InputError, InputWarning, sobol_indices

BOX = ([-np.pi] * 3, np.pi)
# The parts of the Ishigami function's variance: from x1, from x2, and from x1 and x3 together.
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
FIRST = np.array([V1, V2, 0]) / (V1 + V2 + V13)
TOTAL = np.array([V1 + V13, V2, V13]) / (V1 + V2 + V13)


def ishigami(x, xp=np):
    return xp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * xp.sin(x[1]) ** 2


def on_host(key, n, **options):
    return sobol_indices(key, lambda x: ishigami(x.T), BOX, n, vectorized=True, **options)


@pytest.mark.parametrize("x64", [True, False])
def test_ishigami_has_its_analytic_indices(x64):
    with jax.enable_x64(x64):
        found = sobol_indices(0, lambda x: ishigami(x, jnp), BOX, 2**14, batch_size=3000)
    np.testing.assert_allclose(found.first_order, FIRST, atol=3e-3)
    np.testing.assert_allclose(found.total_order, TOTAL, atol=3e-3)
    np.testing.assert_allclose([found.mean, found.variance], [3.5, V1 + V2 + V13], rtol=1e-3)
    np.testing.assert_allclose(found.total_order, on_host(0, 2**14).total_order, atol=1e-5)


def test_indices_and_the_widths_of_their_intervals_match_scipy():
    uniform = scipy.stats.uniform(-np.pi, 2 * np.pi)
    theirs = scipy.stats.sobol_indices(func=ishigami, n=4096, dists=[uniform] * 3, rng=0)
    ours = on_host(0, 4096, batch_size=1000)
    np.testing.assert_allclose(ours.first_order, theirs.first_order, atol=0.015)
    np.testing.assert_allclose(ours.total_order, theirs.total_order, atol=0.015)
    # SciPy's own bootstrap takes no seed, so resample the outputs that it keeps.
    a, b, crossed = theirs._f_A[0], theirs._f_B[0], theirs._f_AB[:, 0]
    rows = np.random.default_rng(0).integers(4096, size=(500, 4096))
    variance = np.hstack([a[rows], b[rows]]).var(axis=1)
    for ends, terms in (
        (ours.first_order_interval, b * (crossed - a)),
        (ours.total_order_interval, (crossed - a) ** 2 / 2),
    ):
        low, high = np.quantile(terms[:, rows].mean(axis=2) / variance, [0.025, 0.975], axis=1)
        np.testing.assert_allclose(ends[1] - ends[0], high - low, rtol=0.2)


def test_intervals_cover_at_least_as_often_as_they_say():
    found = [on_host(key, 256, confidence=0.8) for key in range(60)]
    ends = np.array([np.hstack([x.first_order_interval, x.total_order_interval]) for x in found])
    truth = np.r_[FIRST, TOTAL]
    assert ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).mean(axis=0).min() >= 0.8


@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=4), st.sampled_from([0, 1e9]))
def test_a_sum_splits_by_the_squares_of_its_ranges_wherever_it_lies(widths, offset):
    found = sobol_indices(1, lambda x: x.sum(axis=1) + offset, (0, widths), 2048, vectorized=True)
    shares = np.square(widths) / np.square(widths).sum()
    np.testing.assert_allclose([found.first_order, found.total_order], [shares] * 2, atol=0.01)


def test_each_output_has_indices_of_its_own_and_a_constant_has_zeros():
    found = sobol_indices(0, lambda x: [x[1], x[0] * x[1], 0.1], ([-1, -1], [1, 1]), 1024)
    np.testing.assert_allclose(found.first_order, [[0, 1], [0, 0], [0, 0]], atol=0.02)
    np.testing.assert_allclose(found.total_order, [[0, 1], [1, 1], [0, 0]], atol=0.02)
    assert found.total_order_interval.shape == (2, 3, 2)
    assert found.variance[2] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, r"must be \(lower, upper\)"),
        ({"bounds": (0, 1)}, "a value for every input"),
        ({"bounds": ([0, 0], [1, 1, 1])}, r"shapes \(2,\) and \(3,\)"),
        ({"bounds": ([0, 2], [1, 1])}, r"lower\[1\] is 2"),
        ({"bounds": ([0, 0], [1, np.inf])}, "must be finite"),
        ({"n": 1}, "n must be at least 2"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"fn": lambda x: x[0]}, "a row for each point"),
        ({"fn": lambda x: np.where(x[:, 0] > 0.9, np.nan, 1)}, r"gives nan at \[0\.9"),
    ],
)
def test_bad_arguments_are_named(change, message):
    fine = {"key": 0, "fn": lambda x: x[:, 0], "bounds": ([0, 0], [1, 1]), "n": 64}
    with pytest.raises(InputError, match=message):
        sobol_indices(**fine | change, vectorized=True)


def test_a_pair_of_bounds_for_each_of_two_inputs_is_told():
    def indices(bounds):
        return sobol_indices(0, lambda x: x.sum(axis=1), bounds, 64, vectorized=True)

    for pairs in [[0, 1], [2, 3]], np.array([[0, 1], [2, 3]]), ((0, 1), (0, 1)):
        with pytest.warns(InputWarning, match="first input runs from 0 to [02] .* SALib"):
            indices(pairs)
    with pytest.raises(InputError, match="SALib"):
        indices([[5, 6], [0, 1]])
    assert indices(tuple(zip([0, 1], [2, 3], strict=True))).mean == pytest.approx(3, abs=0.01)
