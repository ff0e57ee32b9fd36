"""pandas arguments are matched by label, or the caller is told that they are not."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsynth as js
from jaxsynth import InputWarning

AGE, SEX = pd.Index(["old", "young"], name="age"), pd.Index(["f", "m", "x"], name="sex")
SEED = pd.DataFrame([[1.0, 2, 3], [6, 5, 1]], AGE, SEX)
AGES, SEXES = pd.Series([30, 70], AGE), pd.Series([50, 40, 10], SEX)
ZONES = [pd.DataFrame([m, 2 * m, 3 * m], ["a", "b", "c"]) for m in (AGES, SEXES)]
TOTALS = pd.Series([10, 20, 35], ["a", "b", "c"])

PEOPLE = ["ann", "bob", "cy", "di"]
WEIGHTS = pd.Series([1.2, 0.8, 1.8, 2.2], PEOPLE)
INCIDENCE = pd.DataFrame(
    [[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0]], PEOPLE, ["all", "young", "f"]
)
TARGETS = pd.Series([6, 2, 3], INCIDENCE.columns)
CODES = pd.DataFrame({"age": [0, 1, 1, 0], "sex": [0, 1, 2, 2]}, PEOPLE)
LEVELS = [pd.Series([30, 70], np.arange(2)), pd.Series([50, 40, 10], np.arange(3))]
P = pd.DataFrame(np.random.default_rng(0).dirichlet([3] * 3, 4), PEOPLE, ["work", "study", "idle"])
GROUPS = pd.Series([0, 0, 0, 1], PEOPLE)
COUNTS = pd.DataFrame([[2, 1, 0], [0, 0, 1]], np.arange(2), P.columns)
EVENTS = pd.Series([2, 0.5], np.arange(2))

# Each call passes through `s` every argument whose order must not matter.
CALLS = {
    "ipf": lambda s: js.ipf(SEED, [s(AGES), s(SEXES)]).table,
    "ipf by axes": lambda s: js.ipf(SEED, [s(SEED.T * 2)], axes=[(1, 0)]).table,
    "ipf in zones": lambda s: js.ipf(SEED, [ZONES[0], s(ZONES[1])]).table,
    "ipf of lists": lambda s: js.ipf(SEED, [[s(AGES), AGES], s(SEXES)]).table,
    "qp_fit": lambda s: js.qp_fit(SEED, [s(AGES), s(SEXES)]).table,
    "lp_fit": lambda s: js.lp_fit(SEED, [s(AGES), s(SEXES)]).table,
    "cbjf": lambda s: js.cbjf(SEED, [s(AGES), s(SEXES)]),
    "cbjf_sparse": lambda s: js.cbjf_sparse(CODES, s(WEIGHTS), [*map(s, LEVELS)]).weights,
    "cbjf_resample": lambda s: (
        js.cbjf_resample(CODES, [*map(s, LEVELS)], weights=s(WEIGHTS)).weights
    ),
    "cbjf_continuous": lambda s: js.cbjf_continuous(
        P, [np.exp, s(LEVELS[0]), None], weights=s(WEIGHTS)
    ),
    "calibrate": lambda s: (
        js.calibrate(
            INCIDENCE, s(TARGETS), weights=s(WEIGHTS**2), bounds=(s(WEIGHTS / 2), s(WEIGHTS * 1.1))
        ).weights
    ),
    "importance": lambda s: js.calibrate(INCIDENCE, s(TARGETS), importance=s(TARGETS - 2)).weights,
    "round_weights": lambda s: js.round_weights(0, WEIGHTS, s(INCIDENCE, 0), s(TARGETS)).counts,
    "apportion": lambda s: js.apportion(ZONES[1], s(TOTALS)).counts,
    "qiws": lambda s: js.qiws([ZONES[0], s(ZONES[1], 0)]).counts,
    "tabulate": lambda s: js.tabulate(CODES, (2, 3), weights=s(WEIGHTS)),
    "logit_scale": lambda s: js.logit_scale(P, s(P.mean() * 6), weights=s(WEIGHTS)).probabilities,
    "groups": lambda s: js.logit_scale(P, s(COUNTS), groups=s(GROUPS)).probabilities,
    "binary": lambda s: js.logit_scale_binary(P.work, s(EVENTS), groups=s(GROUPS)).probabilities,
    "multiplicative": lambda s: js.multiplicative_scale(P.work, s(EVENTS / 4), groups=s(GROUPS)),
    "apply_shifts": lambda s: js.apply_shifts(P, s(COUNTS), groups=s(GROUPS)),
    "draw_outcomes": lambda s: js.draw_outcomes(0, P, counts=s(COUNTS), groups=s(GROUPS)),
    "chi_square": lambda s: js.chi_square(SEED, s((SEED + 3) / 2)).statistic,
    "relative_entropy": lambda s: js.relative_entropy(SEED, s(SEED + 1)),
    "total_variation": lambda s: js.total_variation(SEXES, s(SEXES + 9)),
    "pearson": lambda s: js.pearson(SEED, x=s(AGES), y=s(SEXES)),
    "mic": lambda s: js.mic(WEIGHTS, s(WEIGHTS)),
    "energy_test": lambda s: js.energy_test(0, P, s(P**2, 1), permutations=3).statistic,
    "empirical_copula": lambda s: js.empirical_copula(SEED, s(CODES / 3 + 0.1, 1)),
    "one point": lambda s: js.empirical_copula(SEED, s(CODES.loc["di"] / 3 + 0.1)),
    "fit_outcome_copula": lambda s: js.fit_outcome_copula(0, P.work, s(WEIGHTS)).rho,
    "rho": lambda s: js.fit_outcome_copula(0, P.work, WEIGHTS).sample(1, P, rho=s(WEIGHTS / 3)),
    "correlation": lambda s: js.fit_gaussian_copula(P, correlation=s(P.corr())).correlation,
    "given": lambda s: js.fit_gaussian_copula(P).sample(0, 4, given={0: P.work, 1: s(P.study)}),
}


def rolled(value, *axes):
    for axis in axes or range(value.ndim):
        value = value.take(np.roll(range(value.shape[axis]), 1), axis=axis)
    return value


@pytest.mark.parametrize("call", CALLS)
def test_labels_in_another_order_give_what_plain_arrays_in_the_right_order_do(call):
    assert_allclose(CALLS[call](rolled), CALLS[call](lambda value, *_: value.to_numpy()))


def test_a_crosstab_gets_the_young_people_that_were_asked_for():
    people = pd.DataFrame({"age": ["young", "old", "young", "old"], "sex": list("ffmm")})
    margins = [pd.Series({"young": 70, "old": 30}), pd.Series({"m": 45, "f": 55})]
    table = js.ipf(pd.crosstab(people.age, people.sex), margins).table
    assert_allclose(table, np.outer([30, 70], [55, 45]) / 100)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.permutations(range(4)),
    st.sampled_from(
        [
            pd.Index([3, 1, 2, 0]),
            pd.Index(["a", None, 2, 1.5]),
            pd.CategoricalIndex(list("abcd")),
            pd.interval_range(0, 4),
            pd.date_range("2020", periods=4),
            pd.MultiIndex.from_product([[1, 2], ["a", "b"]]),
        ]
    ),
)
def test_any_kind_of_label_is_followed_in_any_order(order, labels):
    wanted = pd.Series([1.0, 2, 3, 4], labels)
    assert_allclose(js.ipf(wanted * 0 + 1, [wanted.take(order)]).table, [1, 2, 3, 4])


def test_numbers_match_their_text():
    fit = js.ipf(pd.Series(1, [2020, 2021]), [pd.Series({"2021": 7, "2020": 3})])
    assert_allclose(fit.table, [3, 7])


def test_labels_are_followed_beside_traced_arguments():
    fit = jax.jit(lambda sexes: js.ipf(SEED, [AGES[::-1], sexes]))(SEXES.to_numpy(float))
    assert_allclose(fit.table.sum(axis=1), [30, 70], rtol=1e-4)


@pytest.mark.parametrize("labels", [["young", "aged"], ["old", "old"], [1, 2]])
def test_labels_that_cannot_be_followed_are_told_and_stay_in_place(labels):
    with pytest.warns(InputWarning, match=r"index of margins\[0\].*index of seed.*by position"):
        fit = js.ipf(SEED, [AGES.set_axis(labels), SEXES])
    assert_allclose(fit.table.sum(axis=1), [30, 70])


def test_margins_in_the_wrong_order_are_told_by_their_labels_or_their_names():
    seed, sexes = SEED[["f", "m"]], pd.Series({"f": 45, "m": 55})
    with pytest.warns(InputWarning, match="wrong order"):
        js.ipf(seed, [sexes, AGES])
    answers = pd.DataFrame({"car": ["no", "no", "yes", "yes"], "job": ["no", "yes"] * 2})
    margins = [answers.job.value_counts(), answers.car.value_counts()]
    with pytest.warns(InputWarning, match="wrong order"):
        js.ipf(pd.crosstab(answers.car, answers.job), margins)
    with pytest.warns(InputWarning, match="wrong order"):
        js.total_variation(seed, seed.T)


def test_default_row_numbers_go_by_position_unless_a_copy_of_them_was_sorted():
    plain = pd.DataFrame(SEED.to_numpy())
    assert_allclose(js.ipf(plain, [AGES[::-1], SEXES]).table.sum(axis=1), [70, 30])
    assert_allclose(js.ipf(SEED, [pd.Series([70, 30]), SEXES]).table.sum(axis=1), [70, 30])
    weights = WEIGHTS.reset_index(drop=True).sort_values()
    with pytest.warns(InputWarning, match="row numbers in another order"):
        js.calibrate(INCIDENCE.reset_index(drop=True), TARGETS, weights=weights)
