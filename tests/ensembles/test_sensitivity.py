import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample

from jaxsynth import InputError, InputWarning, calibrate, sobol_indices
from tests.test_contract import traces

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
        indices = sobol_indices(0, lambda x: ishigami(x, jnp), BOX, 2**14, batch_size=3000)
    np.testing.assert_allclose(indices.first_order, FIRST, atol=3e-3)
    np.testing.assert_allclose(indices.total_order, TOTAL, atol=3e-3)
    np.testing.assert_allclose([indices.mean, indices.variance], [3.5, V1 + V2 + V13], rtol=1e-3)
    np.testing.assert_allclose(indices.total_order, on_host(0, 2**14).total_order, atol=1e-5)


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
    indices = [on_host(key, 256, confidence=0.8) for key in range(60)]
    ends = np.array([np.hstack([x.first_order_interval, x.total_order_interval]) for x in indices])
    truth = np.r_[FIRST, TOTAL]
    assert ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).mean(axis=0).min() >= 0.8


@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=4), st.sampled_from([0, 1e9]))
def test_a_sum_splits_by_the_squares_of_its_ranges_wherever_it_lies(widths, offset):
    indices = sobol_indices(1, lambda x: x.sum(axis=1) + offset, (0, widths), 2048, vectorized=True)
    shares = np.square(widths) / np.square(widths).sum()
    np.testing.assert_allclose([indices.first_order, indices.total_order], [shares] * 2, atol=0.01)


def test_each_output_has_indices_of_its_own_and_a_constant_has_zeros():
    indices = sobol_indices(0, lambda x: [x[1], x[0] * x[1], 0.1], ([-1, -1], [1, 1]), 1024)
    np.testing.assert_allclose(indices.first_order, [[0, 1], [0, 0], [0, 0]], atol=0.02)
    np.testing.assert_allclose(indices.total_order, [[0, 1], [1, 1], [0, 0]], atol=0.02)
    assert indices.total_order_interval.shape == (2, 3, 2)
    assert indices.variance[2] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": [(0, 1)] * 3}, r"must be \(lower, upper\)"),
        ({"bounds": (0, 1)}, "a value for every input"),
        ({"bounds": ([0, 0], [1, 1, 1])}, r"shapes \(2,\) and \(3,\)"),
        ({"bounds": ([0, 2], [1, 1])}, r"lower\[1\] is 2"),
        ({"bounds": ([0, 0], [1, np.inf])}, "must be finite"),
        ({"bounds": {"a": 3}}, r"bounds\['a'\] must be \(lower, upper\) or a distribution"),
        ({"bounds": {"a": ([0, 2], 1)}}, r"bounds\['a'\]\[0\]\[1\] is 2"),
        ({"bounds": {"a": (np.nan, np.nan)}}, "must be finite"),
        ({"bounds": {"a": scipy.stats.norm(0, -1)}}, "parameters that are not allowed"),
        ({"bounds": {"a": scipy.stats.gamma}}, "give it its parameters"),
        ({"bounds": {"num_vars": 1, "bounds": [[0, 1]]}}, "SALib"),
        ({"bounds": {"chance": (0, 1)}, "random": True}, "no input may be named 'chance'"),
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


KNOWN = {
    "normal": scipy.stats.norm(5, 1),
    "group": (0, np.full((2, 3), np.sqrt(8))),
    "uniform": (-3, 3),
}


@pytest.mark.parametrize("key", range(3))
def test_a_variance_that_lies_1_4_3_2_in_a_normal_a_group_a_uniform_and_chance(key):
    def model(key, x):
        return x["normal"] + x["group"].sum() + x["uniform"] + np.sqrt(2) * jax.random.normal(key)

    indices = sobol_indices(key, model, KNOWN, 4096, random=True)
    assert indices.inputs == ("normal", "group", "uniform", "chance")
    shares = [0.1, 0.4, 0.3, 0.2]
    np.testing.assert_allclose([indices.first_order, indices.total_order], [shares] * 2, atol=0.03)


def test_a_model_that_jax_cannot_trace_gets_seeds_for_its_chance():
    def model(seeds, x):
        noise = np.array([np.random.default_rng(seed).normal() for seed in seeds])
        return x["normal"] + x["group"].sum((1, 2)) + x["uniform"] + np.sqrt(2) * noise

    indices = sobol_indices(0, model, KNOWN, 2048, random=True, vectorized=True)
    np.testing.assert_allclose(indices.total_order, [0.1, 0.4, 0.3, 0.2], atol=0.03)


def test_groups_and_distributions_match_salib():
    def model(x):
        return np.sin(x[:, 0]) * x[:, 1] + x[:, 2] ** 2 / 4 + x[:, 1] * x[:, 3]

    problem = {"num_vars": 4, "names": list("abcd"), "groups": ["pair", "pair", "c", "d"]}
    problem |= {"bounds": [[0, 3], [1, 2], [1, 1], [0, 0.4]]}
    problem |= {"dists": ["unif", "unif", "norm", "lognorm"]}
    options = {"calc_second_order": False, "seed": 1}
    outputs = model(salib_sample.sample(problem, 8192, **options))
    theirs = salib_analyze.analyze(problem, outputs, num_resamples=2, **options)
    bounds = {"pair": ([0, 1], [3, 2]), "c": scipy.stats.Normal(mu=1, sigma=1)}
    bounds["d"] = scipy.stats.lognorm(0.4)
    ours = sobol_indices(
        0, lambda x: model(np.c_[x["pair"], x["c"], x["d"]]), bounds, 8192, vectorized=True
    )
    np.testing.assert_allclose(ours.first_order, theirs["S1"], atol=0.01)
    np.testing.assert_allclose(ours.total_order, theirs["ST"], atol=0.01)


def test_a_pytree_of_outputs_has_a_row_for_each_value_and_input():
    def model(x):
        return {"total": x["z"], "by": {"year": jnp.array([[x["z"], x["a"], x["z"] + x["a"]]])}}

    indices = sobol_indices(0, model, {"z": (0, 1), "a": (0, 2)}, 512)
    assert indices.total_order["by"]["year"].shape == (1, 3, 2)
    frame = indices.to_frame().set_index(["output", "input"])
    assert len(frame) == 8
    assert frame.first_order["by.year[0, 2]", "a"] == pytest.approx(0.8, abs=0.02)
    assert frame.axis_1["by.year[0, 2]", "a"] == 2
    assert frame.total_order["total"].tolist() == pytest.approx([1, 0], abs=0.02)
    assert frame.total_order.between(frame.total_order_lower, frame.total_order_upper).all()


def test_a_table_larger_than_sobols_dimensions_keeps_its_gaps_and_integers_can_index():
    table = np.r_[np.nan, np.full(12_000, np.sqrt(12 / 12_000))]

    def model(x):
        cells = jnp.where(jnp.isnan(x["table"][0]), x["table"][1:].sum(), jnp.inf)
        return cells + jnp.array([-1.0, 1.0])[x["switch"]]

    bounds = {"table": (0 * table, table), "switch": scipy.stats.bernoulli(0.5)}
    np.testing.assert_allclose(sobol_indices(0, model, bounds, 256).total_order, 0.5, atol=0.12)


@pytest.mark.slow
def test_a_repeated_call_compiles_nothing_even_with_another_key_and_other_bounds():
    def indices(key, most):
        def weight(x):
            return jax.nn.relu(calibrate(jnp.eye(2), x["targets"]).weights[0])

        return sobol_indices(key, weight, {"targets": (1, [most, 2])}, 64)

    indices(0, 3)
    with traces() as events:
        assert indices(1, 9).mean == pytest.approx(5, abs=0.05)
    assert not [event for event in events if "jaxpr_trace" not in event]


def test_integers_that_jax_would_wrap_around_are_refused():
    large = {"a": scipy.stats.randint(2 * 10**9, 3 * 10**9)}
    with jax.enable_x64(False), pytest.raises(InputError, match="'a' holds whole numbers"):
        sobol_indices(0, lambda x: 1.0 * x["a"], large, 64)
