import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsynth
from jaxsynth import InputError, run_ensemble
from jaxsynth.ensembles.batches import Batches
from tests.test_contract import traces

EVERY = ["mean", "variance", "min", "max"]


def member(key):
    return {"real": 1e6 + jax.random.uniform(key, (3,)), "whole": jax.random.bits(key) % 9 > 3}


def test_member_i_has_key_i_whatever_the_batch_size():
    separate = [member(jax.random.fold_in(jax.random.key(5), i)) for i in range(11)]
    expected = jax.tree.map(lambda *xs: np.stack(xs), *separate)
    for size in None, 1, 4:
        np.testing.assert_equal(
            jax.device_get(run_ensemble(member, 5, 11, batch_size=size)), expected
        )


def test_its_members_are_those_of_the_other_functions():
    points = run_ensemble(lambda key: jaxsynth.sobol(4, 2, key=key), 3, 5)
    np.testing.assert_array_equal(points, jaxsynth.sobol(4, 2, key=3, members=5, xp=np))


@pytest.mark.slow
def test_reductions_match_numpy_and_keep_every_digit_at_any_batch_size():
    stack = jax.device_get(run_ensemble(member, 5, 101))
    first, *others = (
        jax.device_get(run_ensemble(member, 5, 101, batch_size=size, reduce=EVERY))
        for size in (None, 1, 7)
    )
    for name, x in stack.items():
        expected = x.mean(0), x.var(0, ddof=1), x.min(0), x.max(0)
        for statistic, value in zip(EVERY, expected, strict=True):
            assert first[statistic][name].dtype == value.dtype
            np.testing.assert_allclose(first[statistic][name], value, rtol=1e-8)
    for other in others:
        np.testing.assert_equal(other, first)


def test_millions_of_members_keep_their_accuracy_in_float32():
    with jax.enable_x64(False):
        reduced = run_ensemble(
            lambda key: 100 + jax.random.uniform(key), 0, 3_000_001, reduce=["mean", "variance"]
        )
    assert reduced["mean"].dtype == np.float32
    assert reduced["mean"] == pytest.approx(100.5, abs=1e-3)
    assert reduced["variance"] == pytest.approx(1 / 12, rel=3e-3)


def test_more_batches_compile_nothing_more():
    def compilations(members):
        with traces() as events:
            run_ensemble(
                lambda key: jax.random.uniform(key), 0, members, batch_size=4, reduce="max"
            )
        return sum("backend_compile" in event for event in events)

    compilations(8)
    assert compilations(8) == compilations(103) == 0


def test_a_repeated_call_follows_what_the_function_closes_over():
    table, scale, steps = np.zeros(3), 1.0, 1

    def looked_up(key):
        inner = jax.jit(lambda x: x + table)
        return jax.lax.fori_loop(0, steps, lambda _, x: scale * inner(x), jnp.asarray(table))

    def value():
        return run_ensemble(looked_up, 0, 1)[0, 0]

    assert value() == 0
    table[0] = 1
    assert value() == 2
    scale = 3.0
    assert value() == 6
    steps = 2
    assert value() == 21


@pytest.mark.parametrize("inner", [lambda add: add, jax.jit], ids=["plain", "under jit"])
def test_an_array_that_jax_must_convert_is_read_again_after_a_change(inner):
    table = np.zeros(3)

    def member(key):
        return inner(lambda x: x + table)(0 * jax.random.uniform(key, (3,)))

    with jax.enable_x64(False):
        for table[0] in 1, 2, 3:
            assert run_ensemble(member, 0, 1)[0, 0] == table[0]


def test_functions_that_differ_only_in_their_derivatives_are_told_apart():
    def slope(rule):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: rule * tangent)
        return jax.grad(lambda x: run_ensemble(lambda _: same(x), 0, 2, reduce="mean"))(1.0)

    assert [slope(2.0), slope(5.0)] == [2, 5]


def in_scenario(key, scenario):
    noise = jax.random.normal(key, (2,))
    return {"noise": noise, "value": scenario["level"] + scenario["spread"] * noise}


OVER = {"level": [5.0, -7.0, 0.0], "spread": np.array([[1.0, 2], [3, 4], [5, 6]])}


@pytest.mark.parametrize("batch_size", [None, 4])
def test_every_scenario_has_the_same_keys_and_statistics_of_its_own(batch_size):
    stack = run_ensemble(in_scenario, 3, 11, OVER, batch_size=batch_size)
    alone = run_ensemble(lambda key: jax.random.normal(key, (2,)), 3, 11)
    np.testing.assert_array_equal(stack["noise"], [alone] * 3)
    values = np.array(OVER["level"])[:, None, None] + OVER["spread"][:, None] * np.asarray(alone)
    np.testing.assert_allclose(stack["value"], values, atol=1e-5)

    expected = {"mean": values.mean(1), "variance": values.var(1, ddof=1), "min": values.min(1)}
    expected |= {"max": values.max(1), "median": np.median(values, 1)}
    expected[0.05] = np.quantile(values, 0.05, axis=1)
    reduced = run_ensemble(in_scenario, 3, 11, OVER, batch_size=batch_size, reduce=list(expected))
    for name, statistic in expected.items():
        np.testing.assert_allclose(reduced[name]["value"], statistic, rtol=1e-5, atol=1e-5)


def test_scenarios_may_be_a_data_frame_a_range_or_traced():
    frame = pd.DataFrame({"level": [1, 2], "spread": [0.0, 0.0]}, index=["low", "high"])
    assert run_ensemble(in_scenario, 0, 2, frame, reduce=0.5)["value"].tolist() == [[1, 1], [2, 2]]
    assert run_ensemble(lambda _, x: x, 0, 1, range(3)).tolist() == [[0], [1], [2]]
    total = jax.grad(lambda over: run_ensemble(lambda _, x: x**2, 0, 3, over, reduce="mean").sum())
    assert total(jnp.array([1.0, 4.0])).tolist() == [2, 8]


def test_scenarios_that_could_be_misread_are_told():
    with jax.enable_x64(False), pytest.raises(InputError, match="do not fit in int32"):
        run_ensemble(lambda _, x: x, 0, 1, [3_000_000_000])
    with pytest.warns(jaxsynth.InputWarning, match=r"over\['a'\] is a list of arrays.*np.stack"):
        run_ensemble(lambda _, x: x, 0, 1, {"a": [np.ones(2), np.zeros(2)]})


def test_names_and_quantiles_together_pass_through_jit():
    reduced = jax.jit(lambda: run_ensemble(lambda _: 3.0, 0, 4, reduce=["mean", 0.9]))()
    assert reduced == {"mean": 3, 0.9: 3}


def test_the_default_batch_heeds_large_arrays_inside_the_function():
    def hungry(i):
        return jax.lax.fori_loop(0, 2, lambda _, x: (x + jnp.ones(2**19)).sum(), 1.0 * i)

    assert Batches(hungry, 1000, None, None, False).size == 4
    assert Batches(lambda i: i, 1000, None, None, False).size == 1000


def test_it_can_be_compiled_and_differentiated():
    def spread(scale):
        draw = lambda key: scale * jax.random.uniform(key)  # noqa: E731
        return run_ensemble(draw, 0, 10, batch_size=4, reduce="variance")

    value, slope = jax.jit(jax.value_and_grad(spread))(3.0)
    assert slope == pytest.approx(2 * value / 3)


def test_a_member_that_does_not_converge_is_reported(capsys):
    def fit(key):
        shares = jax.random.uniform(key, (2,))
        return jaxsynth.qiws([jnp.array([1, 1]), 1 + (shares > 0.5)])

    with pytest.warns(jaxsynth.ConvergenceWarning, match="of 9 problems.*INCONSISTENT"):
        run_ensemble(fit, 0, 9, progress=True)
    assert "9/9" in capsys.readouterr().err
    with pytest.raises(InputError, match="SampledTable, whose status cannot be reduced"):
        run_ensemble(fit, 0, 9, reduce="mean")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fn": 3}, "fn must be a function"),
        ({"members": 0}, "members must be at least 1"),
        ({"members": 2**31}, "at most 2"),
        ({"key": np.zeros((3, 2), np.uint32)}, "one key"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
        ({"mesh": 4}, "mesh must be"),
        ({"reduce": "mode"}, "reduce must be one of 'mean'"),
        ({"reduce": [0.5, 95]}, "from 0 to 1, not 95"),
        ({"over": {"a": [1, 2], "b": np.ones(3)}}, r"over\['a'\] has 2 and over\['b'\] has 3"),
        ({"over": [{"a": 1}, {"a": 2}]}, r"over\[0\]\['a'\] is a single value"),
        ({"over": ["low", "high"]}, "does not hold numbers"),
        ({"over": []}, "no scenario"),
        ({"reduce": []}, "reduce must be one of 'mean'"),
        ({"reduce": "variance", "members": 1}, "at least 2 members"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        run_ensemble(**{"fn": member, "key": 0, "members": 3} | change)
