import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import given

from benchmarks.studies import dependence
from jaxsynth import InputError, cbjf, empirical_copula
from tests.fitting.cbjf.examples import algorithm_2, problems
from tests.fitting.tables.examples import PAPER_MARGINS, PAPER_SEED, margins_of


def own_margins(table):
    return margins_of(table, [(axis,) for axis in range(table.ndim)])


def differences(values):
    for axis in range(values.ndim):
        values = np.diff(values, axis=axis)
    return values


def on_grid(seed, ticks):
    grid = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    return empirical_copula(seed, grid.reshape(-1, seed.ndim)).reshape(grid.shape[:-1])


def test_table_3_of_the_paper():
    printed = [
        [0.063, 0.007, 0, 0, 0],
        [0.073, 0.043, 0.013, 0.001, 0],
        [0.022, 0.076, 0.050, 0.002, 0],
        [0.002, 0.028, 0.142, 0.033, 0.045],
        [0, 0.008, 0.047, 0.164, 0.051],
        [0, 0.004, 0.022, 0.024, 0.020],
        [0, 0.004, 0.025, 0.027, 0.004],
    ]
    np.testing.assert_allclose(cbjf(PAPER_SEED, PAPER_MARGINS), printed, rtol=0, atol=1e-3)


@given(problems(ranks=(2, 2), optional=False))
def test_it_equals_algorithm_2_as_printed(problem):
    seed, margins = problem
    np.testing.assert_allclose(cbjf(seed, margins), algorithm_2(seed, *margins), atol=1e-12)


@given(problems(optional=False))
def test_cells_are_differences_of_the_copula_at_any_rank(problem):
    seed, margins = problem
    sums = on_grid(seed, [np.cumsum([0, *margin]).clip(0, 1) for margin in margins])
    np.testing.assert_allclose(cbjf(seed, margins), differences(sums), atol=1e-12)


@given(problems())
def test_the_copula_axioms_hold(problem):
    seed, ticks = problem[0], np.array([0, 0.13, 0.5, 0.77, 1])
    sums = on_grid(seed, seed.ndim * [ticks])
    assert differences(sums).min() > -1e-14
    for axis in range(seed.ndim):
        along = np.moveaxis(sums, axis, 0).reshape(len(ticks), -1)
        assert not along[0].any()
        np.testing.assert_allclose(along[:, -1], ticks, atol=1e-14)


@given(problems())
def test_margins_are_exact_and_no_cell_is_negative(problem):
    seed, margins = problem
    table = cbjf(7 * seed, [None if margin is None else 500 * margin for margin in margins])
    total = 7 if all(margin is None for margin in margins) else 500
    assert table.min() >= 0
    for achieved, margin, of_seed in zip(
        own_margins(table), margins, own_margins(seed), strict=True
    ):
        np.testing.assert_allclose(
            achieved, total * (of_seed if margin is None else margin), rtol=1e-9
        )


@given(problems())
def test_the_seeds_own_margins_return_the_seed(problem):
    np.testing.assert_allclose(cbjf(problem[0], own_margins(problem[0])), problem[0], atol=1e-14)


@pytest.mark.parametrize(("dtype", "scale"), [(np.float64, 1e200), (np.float32, 1e20)])
def test_extreme_scales_keep_the_margins(dtype, scale):
    rng = np.random.default_rng(0)
    seed = rng.lognormal(0, 8, (50, 9, 8)) * (rng.random((50, 9, 8)) < 0.5) / scale
    margins = [scale * rng.dirichlet(np.full(levels, 0.05), 50) for levels in (30, 5)]
    table = cbjf(seed.astype(dtype), [margin.astype(dtype) for margin in margins], ndim=2)
    assert table.min() >= 0
    for axis, margin in zip((2, 1), margins, strict=True):
        assert np.abs(table.sum(axis) - margin).max() < 16 * np.finfo(dtype).eps * scale


def test_many_zones_share_a_seed_and_an_empty_one_stays_empty():
    rng = np.random.default_rng(0)
    seed, rows, columns = rng.random((80, 70)), *rng.dirichlet(np.ones(90), (2, 67))
    rows[1] = columns[1] = 0
    tables = cbjf(seed, [rows, columns])
    assert not tables[1].any()
    for zone in 0, 33, 66:
        np.testing.assert_allclose(tables[zone], cbjf(seed, [rows[zone], columns[zone]]))
    assert cbjf(seed, [rows[:0], None]).shape == (0, 90, 70)


@pytest.mark.slow
def test_many_zones_on_jax_in_float32_agree_with_numpy_and_keep_empty_levels_empty():
    rng = np.random.default_rng(0)
    seed = rng.lognormal(0, 3, (301, 7)) * (rng.random((301, 1)) < 0.7)
    margins = [rng.lognormal(0, 3, (1_025, n)) * (np.arange(n) % 3 > 0) for n in (11, 130)]
    margins = [margin / margin.sum(axis=1, keepdims=True) for margin in margins]
    with jax.enable_x64(False):
        tables = np.asarray(cbjf(jax.device_put(seed), margins))
    np.testing.assert_allclose(tables, cbjf(seed, margins), rtol=0, atol=2e-6)
    assert tables.min() == tables[:, ::3].max() == tables[:, :, ::3].max() == 0


@pytest.mark.parametrize("new", [(10_000, 2), (2, 10_000)])
def test_a_long_axis_makes_no_square_matrix(new):
    cbjf([1], [[1]])  # imports
    tracemalloc.start()
    table = cbjf(np.ones((10_000, 2)), [np.full(levels, 20_000 / levels) for levels in new])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(table, np.ones(new))
    assert peak < 5e6


def test_derivatives_keep_the_margins_at_empty_levels_and_where_edges_meet():
    seed = np.array([2.0, 0, 2])
    fit = jax.jacfwd(lambda margin: cbjf(seed, [margin]))
    slopes = jax.jit(fit)(np.array([0.0, 2, 0, 2, 0]))
    np.testing.assert_allclose(slopes, np.eye(5), atol=1e-12)


def test_unequal_totals_under_a_trace_spoil_only_their_zone():
    tables = jax.jit(lambda rows: cbjf([[1]], [rows, [3]]))(np.array([[1.0, 2], [1, 3]]))
    np.testing.assert_allclose(tables[..., 0], [[1, 2], [np.nan, np.nan]])


def test_in_the_emergency_department_it_keeps_each_measure_better_than_ipf_and_qp():
    seed, margins = dependence.emergency_department()
    fitted = [dependence.measures(fit(seed, margins)) for fit in dependence.METHODS.values()]
    by_ipf, by_qp, by_cbjf = np.abs(fitted - dependence.measures(seed))
    assert (by_cbjf < np.minimum(by_ipf, by_qp)).all()


def test_the_copula_at_a_single_point():
    assert empirical_copula(np.ones((3, 2, 4)), [0.5, 0.2, 0.3]) == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("function", "seed", "second", "message"),
    [
        (cbjf, np.ones((2, 2)), [[60, 40], [50, 51]], "adds up to 100 but .* to 101"),
        (cbjf, np.ones((2, 2)), [[[1], [2]], [1]], r"problem \[1\]: margins\[0\] adds up to 2"),
        (cbjf, np.ones((2, 2)), [[1, 1]], "2 axes but 1 margins"),
        (cbjf, np.ones((2, 2)), np.ones((2, 2)), "margins must be a list"),
        (cbjf, [1, -1], [[1]], r"seed\[1\] is -1"),
        (cbjf, [1, 1], [[1, np.inf]], r"margins\[0\]\[1\] is inf"),
        (cbjf, [1, 1], [[]], r"margins\[0\] must have shape"),
        (cbjf, [0, 0], [[1]], "seed holds nothing but zeros"),
        (cbjf, [1e308, 1e308], [[1]], "the total of seed overflows"),
        (empirical_copula, [[1]], [[0.5, 1.5]], r"points\[0, 1\] is 1.5"),
        (empirical_copula, [[1]], [0.5], "2 coordinates"),
        (empirical_copula, [[0]], [0.5, 0.5], "seed holds nothing but zeros"),
    ],
)
def test_bad_input_is_named(function, seed, second, message):
    with pytest.raises(InputError, match=message):
        function(seed, second)
