"""The intervals against real populations, whose truth is known."""

import pytest

import jaxsynth
from benchmarks.regions import CALM
from benchmarks.studies.coverage import CASES, scores


@pytest.mark.parametrize("case", CASES[:2], ids=lambda case: case.source)
@pytest.mark.slow
def test_intervals_hold_the_truth_of_a_real_population_and_the_members_do_not(case):
    result = scores(case, surveys=3)
    assert 0.9 <= result.coverage["lives_in"] <= 0.99
    assert result.width["lives_in"] < 0.7
    assert result.error["lives_in"] < 0.92
    assert result.coverage["rough"] >= 0.8
    assert result.coverage["members"] < 0.6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsynth.ConvergenceWarning")
def test_persons_under_a_spec_of_three_levels_get_intervals_of_a_sensible_width(data):
    population = jaxsynth.synthesize(**CALM.keywords(), backend="numpy")
    ages = population.estimate("AGEP", interval="truth").dropna()
    assert (ages.lower > 0).mean() > 0.9
    assert 10 < (ages.upper - ages.lower).median() < 70
    check = population.validate()
    assert check.level.tolist() == ["TAZ"] * 4 + ["TRACT"] * 2 + ["REGION"]
    assert check.baseline.isna().tolist() == [False] * 6 + [True]
