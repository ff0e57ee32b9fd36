"""The intervals against real populations, whose truth is known."""

import pytest

from benchmarks.studies.coverage import CASES, scores


@pytest.mark.parametrize("case", CASES[:2], ids=lambda case: case.source)
def test_intervals_hold_the_truth_of_a_real_population_and_the_members_do_not(case):
    found = scores(case, surveys=3)
    assert 0.9 <= found.coverage["lives_in"] <= 0.99
    assert found.width["lives_in"] < 0.7
    assert found.error["lives_in"] < 0.92
    assert found.coverage["rough"] >= 0.8
    assert found.coverage["members"] < 0.6
