import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest, qmc

from jaxsynth import InputError, sobol
from jaxsynth._backend.randomness.words import multiply_high
from jaxsynth.quasirandom.sobol import scrambled_points

PERIOD = 2**32


def scipy_points(n, dim, skip=0):
    engine = qmc.Sobol(dim, scramble=False, bits=32)
    engine.random(1)
    return engine.random(skip + n)[skip - 1 : -1] if skip else engine.reset().random(n)


def scipy_by_index(indices, dim):
    """SciPy cannot jump ahead, so add up its direction numbers by the definition."""
    directions = qmc.Sobol(dim, scramble=False, bits=32)._sv
    bits = [[(i ^ i >> 1) >> k & 1 for k in range(32)] for i in indices]
    return np.bitwise_xor.reduce(np.array(bits)[:, None, :] * directions, axis=-1) / PERIOD


@pytest.mark.parametrize(
    ("n", "dim", "skip"), [(1024, 40, 0), (64, 21_201, 0), (777, 3, 3_000_001)]
)
def test_plain_points_equal_scipys_bit_for_bit(n, dim, skip):
    np.testing.assert_array_equal(sobol(n, dim, skip=skip, xp=np), scipy_points(n, dim, skip))


def test_every_direction_number_equals_scipys():
    indices = [2 ** (k + 1) - 1 for k in range(32)]  # their Gray codes have one bit each
    points = sobol(1, 21_201, skip=indices, xp=np)[:, 0]
    np.testing.assert_array_equal(points, scipy_by_index(indices, 21_201))


@given(st.integers(1, 70), st.integers(0, PERIOD - 70) | st.integers(2**31 - 70, 2**31))
def test_any_skip_is_exact(n, skip):
    expected = scipy_by_index(range(skip, skip + n), 6)
    np.testing.assert_array_equal(sobol(n, 6, skip=skip, xp=np), expected)


def test_the_last_points_need_no_64_bit_mode():
    expected = scipy_by_index(range(PERIOD - 9, PERIOD), 6)
    with jax.enable_x64(False):
        given = sobol(9, 6, skip=PERIOD - 9)
        traced = jax.jit(lambda skip: sobol(9, 6, skip=skip))(np.uint32(PERIOD - 9))
        with pytest.raises(InputError, match="needs its 64-bit mode"):
            sobol(9, 6, dtype=jnp.float64)
        assert sobol(9, 6, dtype=jnp.float32).dtype == np.float32
    for points in given, traced:
        assert points.dtype == np.float32
        np.testing.assert_array_equal(points, np.floor(expected * 2**24) / 2**24)


def test_a_long_odd_run_on_jax_equals_scipys():
    np.testing.assert_array_equal(sobol(100_003, 7, skip=11), scipy_points(100_003, 7, 11))


def test_the_largest_value_stays_below_one_in_float32():
    skip = 0xAAAAAAAA  # its Gray code is all ones
    assert sobol(1, 1, skip=skip, xp=np)[0, 0] == 1 - 2.0**-32
    assert sobol(1, 1, skip=skip, xp=np, dtype=np.float32)[0, 0] == 1 - 2.0**-24


def test_running_past_the_period_is_an_error_or_nan():
    with pytest.raises(InputError, match="10 points after skip=4,294,967,287 run past"):
        sobol(10, 2, skip=PERIOD - 9)
    with pytest.raises(InputError, match="run past"):
        sobol(2**20, 2, members=2**12 + 1)
    skips = np.array([PERIOD - 10, PERIOD - 9, -1, PERIOD])
    points = jax.jit(lambda skip: sobol(10, 2, skip=skip))(skips)
    assert np.isnan(points).sum(axis=(1, 2)).tolist() == [0, 20, 20, 20]


@pytest.mark.parametrize("skip", [0, 3 * 2**30])
def test_scrambled_points_keep_the_net_property(skip):
    for points in sobol(256, 30, skip=skip, key=1, members=5, xp=np):
        assert (np.sort((points * 256).astype(int), axis=0) == np.arange(256)[:, None]).all()
        for k in range(9):
            boxes = (points[:, :2] * [2**k, 2 ** (8 - k)]).astype(int)
            assert len(np.unique(boxes, axis=0)) == 256


def test_a_scrambled_point_is_uniform_and_the_scramble_is_more_than_a_shift():
    points = sobol(2, 2, key=3, members=4000, xp=np)
    assert kstest(points[:, 0, 0], "uniform").pvalue > 0.01
    assert abs(np.corrcoef(points[:, 0].T)[0, 1]) < 0.05
    words = (points * PERIOD).astype(np.int64)
    # A shift alone would leave the first two points differing in their first digit only.
    assert kstest((words[:, 0, 0] ^ words[:, 1, 0]) / 2**31 - 1, "uniform").pvalue > 0.01


def test_a_scrambled_member_depends_on_its_key_and_number_alone():
    more = sobol(40, 5, key=2, members=4, xp=np)
    np.testing.assert_array_equal(sobol(9, 3, skip=7, key=2, members=2, xp=np), more[:2, 7:16, :3])


def test_members_without_a_key_continue_along_the_sequence():
    points = sobol(5, 2, skip=[0, 100], members=3, xp=np)
    np.testing.assert_array_equal(points[:, 1].reshape(15, 2), scipy_points(15, 2, 100))


@pytest.mark.slow
def test_kernels_get_the_same_points_for_an_array_of_keys():
    keys = jax.random.split(jax.random.key(0), (2, 3))
    expected = sobol(10, 4, key=keys[1, 2], xp=np, dtype=np.float32)
    like = np.zeros((), np.float32)
    for points in (
        scrambled_points(keys, 10, 4, like),
        jax.jit(lambda keys, like: scrambled_points(keys, 10, 4, like))(keys, like),
        sobol(10, 4, key=keys, xp=np, dtype=np.float32),
    ):
        assert points.dtype == np.float32
        np.testing.assert_array_equal(points[1, 2], expected)


def test_torch_is_chosen_by_name():
    torch = pytest.importorskip("torch")
    points = sobol(8, 3, xp=torch, dtype=torch.float64)
    assert points.dtype == torch.float64
    np.testing.assert_array_equal(points, scipy_points(8, 3))


def test_no_points_is_an_empty_array():
    assert sobol(0, 3, xp=np).shape == (0, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 21_202}, "at most 21,201 dimensions"),
        ({"dim": 0}, "dim must be at least 1"),
        ({"skip": 0.5}, "whole numbers"),
        ({"skip": PERIOD}, "from 0 to 2"),
        ({"dtype": np.float16}, "float32 or float64"),
        ({"dtype": int}, "float32 or float64"),
        ({"xp": "numpy"}, "array library"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        sobol(**{"n": 4, "dim": 2, "xp": np} | options)


def test_the_high_half_of_a_product_is_exact_without_64_bit_mode():
    rng = np.random.default_rng(0)
    words = np.append(rng.integers(PERIOD, size=5000), [PERIOD - 1, 0])
    factors = np.append(rng.integers(2**31, size=5000), [2**31 - 1] * 2)
    with jax.enable_x64(False):
        high = jax.jit(multiply_high)(jnp.asarray(words.astype(np.int32)), factors.astype("i4"))
    np.testing.assert_array_equal(high, words * factors >> 32)
