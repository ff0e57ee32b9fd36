import humanleague
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks.studies.p_values import p_values
from jaxsynth import ConvergenceWarning, InputError, Status, qiws, sobol

METHODS = ["sequential", "ranks", "pseudorandom"]
PERIOD = 2**32


def random_margins(shape, people, seed=0):
    """Uneven margins, with empty categories here and there."""
    rng = np.random.default_rng(seed)
    return [rng.multinomial(people, rng.dirichlet(np.full(levels, 0.5))) for levels in shape]


def assert_margins(counts, margins):
    counts = np.asarray(counts)
    assert counts.min() >= 0
    axes = range(-len(margins), 0)
    for axis, margin in zip(axes, margins, strict=True):
        sums = counts.sum(tuple(other for other in axes if other != axis))
        np.testing.assert_array_equal(sums, np.broadcast_to(margin, sums.shape))


def by_definition(margins, points, method):
    """Line up each margin's states, and let the points pick from the lines."""
    states = []
    for margin, coordinates in zip(margins, points.T, strict=True):
        line = np.repeat(np.arange(len(margin)), margin)
        if method == "ranks":
            states.append(line[np.argsort(np.argsort(coordinates))])
        else:
            line = list(line)
            states.append([line.pop(int(word) * len(line) >> 32) for word in coordinates * PERIOD])
    table = np.zeros([len(margin) for margin in margins], int)
    np.add.at(table, tuple(np.array(states, int)), 1)
    return table


shapes = st.lists(st.integers(1, 5), min_size=1, max_size=4)
seeds = st.integers(0, 2**16)


def test_the_two_way_example_has_all_of_humanleagues_outputs():
    margins = [np.array([52, 48]), np.array([10, 77, 13])]
    _, theirs = humanleague.qis([np.array([0]), np.array([1])], margins)
    sampled = qiws(margins, skip=2)
    assert sampled.counts.tolist() == [[5, 40, 7], [5, 37, 6]]
    np.testing.assert_allclose(100 * sampled.probabilities, theirs["expectation"])
    assert sampled.chi2 == pytest.approx(theirs["chiSq"])
    assert sampled.p_value == pytest.approx(theirs["pValue"])
    assert (sampled.dof, sampled.residual, sampled.iterations) == (2, 0, 1)
    assert sampled.margin_errors.tolist() == [0, 0]
    assert sampled.converged


@given(st.tuples(st.integers(2, 9), st.integers(2, 9)), st.integers(1, 500), seeds)
def test_two_way_tables_equal_humanleagues(shape, people, seed):
    margins = random_margins(shape, people, seed)
    theirs, _ = humanleague.qis([np.array([0]), np.array([1])], margins)
    np.testing.assert_array_equal(qiws(margins, skip=2).counts, theirs)


@pytest.mark.parametrize("method", ["sequential", "ranks"])
@given(shapes, st.integers(0, 150), st.integers(0, PERIOD - 450), seeds)
def test_members_follow_the_definition_along_the_sequence(method, shape, people, skip, seed):
    margins = random_margins(shape, people, seed)
    points = sobol(people, len(shape), skip=skip, members=3, xp=np)
    expected = [by_definition(margins, run, method) for run in points]
    np.testing.assert_array_equal(
        qiws(margins, skip=skip, members=3, method=method).counts, expected
    )


@pytest.mark.parametrize("method", ["sequential", "ranks"])
@pytest.mark.parametrize("skip", [77, 2**31 - 100, PERIOD - 333])
def test_with_a_key_each_member_takes_its_own_scramble(method, skip):
    margins = random_margins((4, 7), 333)
    points = sobol(333, 2, skip=skip, key=9, members=3, xp=np)
    expected = [by_definition(margins, run, method) for run in points]
    sampled = qiws(margins, skip=skip, key=9, members=3, method=method)
    np.testing.assert_array_equal(sampled.counts, expected)


def test_the_largest_point_is_not_ranked_into_an_empty_category():
    margins = [[3, 2, 0], [1, 4]]
    assert_margins(qiws(margins, skip=0xAAAAAAAA - 2, method="ranks").counts, margins)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("backend", ["numpy", "torch", pytest.param("jax", marks=pytest.mark.slow)])
@pytest.mark.parametrize("x64", [True, False])
@settings(max_examples=8)
@given(st.lists(st.integers(0, 200), min_size=3, max_size=3), st.sampled_from("if"), seeds)
def test_margins_are_exact_in_zones_of_different_sizes(method, backend, x64, totals, kind, seed):
    convert = pytest.importorskip("torch").tensor if backend == "torch" else np.asarray
    convert = jnp.asarray if backend == "jax" else convert
    zones = [random_margins((3, 4), total, seed) for total in totals]
    margins = [np.array(axis, f"{kind}{8 if x64 else 4}") for axis in zip(*zones, strict=True)]
    with jax.enable_x64(x64):
        given = [convert(margin) for margin in margins]
        if backend == "jax":  # one program for both kinds of input
            given = [margin.astype(float) for margin in given]
        sampled = qiws(given, key=seed, members=2, method=method)
    assert_margins(sampled.counts, margins)
    assert sampled.converged.all()
    reference = qiws(margins, key=seed, members=2, method=method)
    np.testing.assert_array_equal(sampled.counts, reference.counts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "convert"), [("sequential", jnp.asarray), ("ranks", np.asarray)]
)
def test_twelve_axes(method, convert):
    margins = random_margins((2, 3, 2) * 4, 3000)
    sampled = qiws([convert(margin) for margin in margins], method=method)
    assert_margins(sampled.counts, margins)
    assert sampled.probabilities.sum() == pytest.approx(1)


@pytest.mark.slow
def test_twenty_million_people_without_64_bit_mode():
    margins = [np.array([19_999_999, 1]), np.array([17_000_001, 2_999_996, 3])]
    with jax.enable_x64(False):
        sampled = qiws([jnp.asarray(margin) for margin in margins])
    assert sampled.counts.dtype == np.int32
    assert_margins(sampled.counts, margins)


@pytest.mark.parametrize("method", METHODS)
def test_a_member_depends_on_neither_the_other_members_nor_the_other_zones(method):
    zones = [random_margins((3, 4), total) for total in (130, 0, 31)]
    margins = [np.array(axis) for axis in zip(*zones, strict=True)]
    key = 4 if method == "pseudorandom" else None
    many = qiws(margins, members=201, key=key, method=method)
    assert many.probabilities.shape == (3, 3, 4)
    for z, zone in enumerate(zones):
        few = qiws(zone, members=2, key=key, method=method)
        np.testing.assert_array_equal(many.counts[:2, z], few.counts)
        np.testing.assert_allclose(many.p_value[:2, z], few.p_value)


def test_an_array_of_keys_makes_equal_zones_differ():
    margins, keys = [[20] * 5] * 2, jax.random.split(jax.random.key(0))
    counts = qiws(margins, key=keys).counts
    np.testing.assert_array_equal(counts[1], qiws(margins, key=keys[1]).counts)
    assert (counts[0] != counts[1]).any()


def test_the_test_ignores_empty_categories_and_suits_three_axes():
    sampled = qiws([[30, 0, 70], [20, 30, 50], [10, 20, 30, 40, 0]], key=0, method="pseudorandom")
    theirs = stats.chi2_contingency(sampled.counts[[0, 2], :, :4])
    assert sampled.dof == theirs.dof == 17
    assert sampled.chi2 == pytest.approx(theirs.statistic)
    assert sampled.p_value == pytest.approx(theirs.pvalue)


def test_pseudorandom_tables_are_hypergeometric():
    counts = qiws([[25, 45], [30, 40]], key=0, members=4000, method="pseudorandom").counts
    mean, variance = stats.hypergeom.stats(70, 25, 30)
    assert counts[:, 0, 0].mean() == pytest.approx(mean, abs=0.1)
    assert counts[:, 0, 0].var() == pytest.approx(variance, rel=0.07)


def test_quasirandom_p_values_go_to_one_and_pseudorandom_ones_are_uniform():
    assert np.mean(p_values(10, "sequential", members=500) > 0.95) > 0.95
    assert stats.kstest(p_values(10, "pseudorandom", members=500), "uniform").pvalue > 0.01


@pytest.mark.parametrize("method", METHODS)
def test_only_members_that_miss_the_threshold_are_drawn_again(method):
    margins = [[3] * 10] * 2
    options = {"members": 60, "method": method, "key": 1 if method == "pseudorandom" else None}
    first = qiws(margins, **options)
    threshold = np.quantile(first.p_value, 0.7) - 1e-6
    kept = first.p_value >= threshold
    assert not kept.all()
    sampled = qiws(margins, min_p_value=threshold, **options)
    assert_margins(sampled.counts, margins)
    assert (sampled.p_value >= threshold).all()
    np.testing.assert_array_equal(sampled.iterations == 1, kept)
    np.testing.assert_array_equal(sampled.counts[kept], first.counts[kept])
    np.testing.assert_allclose(sampled.chi2, ((sampled.counts - 0.3) ** 2 / 0.3).sum((1, 2)))


def test_a_threshold_out_of_reach_gives_the_best_draw_and_a_warning():
    # The table has χ² = 3 or 3/4, so p is at most 0.386.
    with pytest.warns(ConvergenceWarning, match=r"best of 9 draws has p = 0\.386"):
        sampled = qiws([[1, 2], [1, 2]], members=5, min_p_value=0.9, max_iter=9)
    assert (sampled.status == Status.MAX_ITER).all()
    assert (sampled.iterations == 9).all()
    assert (sampled.counts == [[0, 1], [1, 1]]).all()


@pytest.mark.slow
def test_redrawn_ranks_on_jax_agree_with_numpy_at_a_large_odd_size():
    zones = [random_margins((3, 4), total) for total in (70, 0, 31)]
    margins = [np.array(axis) for axis in zip(*zones, strict=True)]
    options = {"members": 5463, "key": 1, "method": "ranks", "min_p_value": 0.3}
    expected = qiws(margins, **options)
    assert expected.iterations.max() > 1
    sampled = qiws([jnp.asarray(margin) for margin in margins], **options)
    np.testing.assert_array_equal(sampled.iterations, expected.iterations)
    np.testing.assert_allclose(sampled.chi2, expected.chi2)


def test_under_jit_bad_zones_get_a_status_and_spoil_no_other():
    rows = [[4, 6], [4, 7], [4.5, 6.5], [-1, 11], [2e9, 2e9], [4, 6], [4, 6]]
    skip = np.array([0] * 5 + [PERIOD - 20, PERIOD - 19], np.uint32)
    with jax.enable_x64(False):
        sampled = jax.jit(lambda rows, skip: qiws([rows, [5, 5]], skip=skip, members=2))(
            np.array(rows), skip
        )
    assert sampled.status.tolist() == [[0, 3, 4, 4, 4, 0, 0], [0, 3, 4, 4, 4, 0, 4]]
    good = np.asarray(sampled.converged)
    assert_margins(np.asarray(sampled.counts)[good], [[4, 6], [5, 5]])
    assert not np.asarray(sampled.counts)[~good].any()
    np.testing.assert_array_equal(np.isnan(sampled.p_value), ~good)


@pytest.mark.slow
def test_working_memory_is_far_below_people_times_members():
    margins = [jnp.full(10, 100_000)] * 2
    program = jax.jit(lambda margins: qiws(margins, members=1000)).lower(margins).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10e6


@pytest.mark.parametrize(
    ("margins", "options", "message"),
    [
        ([[0.4, 0.6], [1, 0]], {}, r"margins\[0\]\[0\] is 0.4, .* `apportion`"),
        ([[1, 2], [4, -1]], {}, r"margins\[1\]\[1\] is -1, but it must not be negative"),
        ([[60, 40], [50, 51]], {}, r"margins\[0\] adds up to 100 but margins\[1\] to 101"),
        ([[[1, 1], [1, 2]], [2, 0]], {}, r"zone \[1\]: margins\[0\] adds up to 3"),
        ([[2**31], [2**31]], {}, "the most is 2,000,000,000"),
        ([[1] * 50] * 6, {}, "15,625,000,000 cells"),
        ([52, 48], {}, r"must have shape \(\.\.\., levels\)"),
        ([], {}, "one for each axis"),
        ([[10], [10]], {"skip": PERIOD - 19, "members": 2}, "20 points after .* run past"),
        ([[1], [1]], {"method": "pseudorandom"}, "needs a key"),
        ([[1], [1]], {"method": "sobol"}, "must be one of"),
        ([[1], [1]], {"min_p_value": 5}, "from 0 to 1"),
    ],
)
def test_bad_input_is_named(margins, options, message):
    with pytest.raises(InputError, match=message):
        qiws(margins, **options)
