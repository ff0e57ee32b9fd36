"""What `ipf`, `qp_fit` and `lp_fit` make of unusual or bad input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsynth import ConvergenceWarning, InputError, Status, ipf, lp_fit, qp_fit

pytestmark = pytest.mark.parametrize("fit", [ipf, qp_fit, lp_fit])
ONES = np.ones((2, 2))


@pytest.mark.parametrize(
    ("seed", "margins", "options", "message"),
    [
        (ONES, [[60, 40], [50, 51]], {}, r"margins\[0\] adds up to 100 but margins\[1\] to 101"),
        (ONES, [[[1, 1], [1, 2]], [1, 1]], {}, r"problem \[1\]: .* 3 but .* 2"),
        (ONES, [[0, 0], [1e-30, 0]], {}, "adds up to 0 but"),
        (
            np.ones((2, 2, 2)),
            [[[1, 2], [3, 4]], [[2, 3], [2, 3]]],
            {"axes": [(0, 1), (1, 2)]},
            r"where axis 1 is 0, margins\[0\] adds up to 4 but margins\[1\] to 5",
        ),
        ([[1, -1], [1, 1]], [[1, 1], [1, 1]], {}, r"seed\[0, 1\] is -1"),
        (ONES, [[3, -1], [1, 1]], {}, r"margins\[0\]\[1\] is -1"),
        (ONES, [[1, 1], [1, np.nan]], {}, r"margins\[1\]\[1\] is nan"),
        (ONES, [[1e308, 1e308], [1e308, 1e308]], {}, "overflows float64"),
        (ONES, [[1, 1]], {}, "Pass axes"),
        (ONES, [[1, 1]], {"axes": [0, 1]}, "axes has length 2"),
        (ONES, [[1, 1], [1, 1, 1]], {}, r"margins\[1\] covers axes \[1\].*\(\.\.\., 2\)"),
        (ONES, [np.ones((3, 2)), np.ones((4, 2))], {}, "do not broadcast"),
        (ONES, ONES, {}, "list of arrays"),
        (ONES, [[1, 1], [1, 1]], {"fill": -1}, "fill is -1"),
        (ONES, [[1, 1], [1, 1]], {"fill": [1, 1]}, "single number"),
        (ONES, [[1, 1], [1, 1]], {"max_iter": 0}, "at least 1"),
    ],
)
def test_bad_input_is_named(fit, seed, margins, options, message):
    with pytest.raises(InputError, match=message):
        fit(seed, margins, **options)


def test_a_target_with_no_seed_behind_it_is_named_and_fill_mends_it(fit):
    seed, margins = [[2, 3], [0, 0]], [[9, 1], [4, 6]]
    with pytest.warns(ConvergenceWarning, match=r"\(row 1\) is 1, but every cell behind it"):
        result = fit(seed, margins)
    assert result.status == Status.INFEASIBLE
    assert np.isfinite(result.table).all()
    assert_allclose(fit(seed, margins, fill=1e-6).table.sum(axis=1), [9, 1])


def test_a_target_whose_cells_another_zero_forbids_is_named(fit):
    with pytest.warns(ConvergenceWarning, match=r"\(row 0\).*toward a target of zero"):
        fit([[1, 0], [1, 1]], [[1, 1], [0, 2]])


def test_an_empty_seed_is_infeasible(fit):
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE"):
        assert_array_equal(fit(0 * ONES, [[1, 1], [1, 1]]).table, 0)


def test_totals_that_differ_by_less_than_the_tolerance_are_fitted(fit):
    assert fit([[1, 1], [1, 0]], [[1, 1], [1, 1 + 5e-11]]).converged


def test_a_view_gives_what_its_copy_gives(fit):
    view = np.arange(1.0, 25).reshape(4, 6).T[::-2, 1:3]
    margins = [[1, 2, 3], [4, 2]]
    assert_allclose(fit(view, margins).table, fit(view.copy(), margins).table, rtol=1e-12)


def test_a_zero_target_empties_its_row(fit):
    assert_allclose(fit(ONES, [[0, 10], [4, 6]]).table, [[0, 0], [4, 6]], atol=1e-8)


def test_an_empty_zone_is_empty_and_converged(fit):
    result = fit(ONES, [[[2, 3], [0, 0], [3, 4]], [[1, 4], [0, 0], [5, 2]]])
    assert_allclose(result.table.sum(axis=(1, 2)), [5, 0, 7])
    assert result.converged.all()


def test_a_batch_may_have_no_problems(fit):
    assert fit(ONES, [np.ones((0, 2)), np.ones((0, 2))]).table.shape == (0, 2, 2)


def test_batched_seeds_broadcast_against_batched_margins(fit):
    seeds = np.random.default_rng(0).random((3, 1, 2, 2))
    rows = np.array([[1, 3], [2, 2]])
    result = fit(seeds, [rows, [3, 1]], ndim=2)
    assert result.status.shape == (3, 2)
    assert_allclose(result.table[2, 1], fit(seeds[2, 0], [rows[1], [3, 1]]).table, atol=1e-12)
