"""Seeded random regions, whose controls are counted from copies of the sample."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

from jaxsynth import prepare
from tests.frames.populations.test_problem import recount
from tests.synthesis.examples import region

pytestmark = pytest.mark.filterwarnings("ignore::jaxsynth.ConvergenceWarning")
SEEDS, MISSES = st.integers(0, 10**6), st.sampled_from(["least", "proportional"])


@pytest.mark.slow
@settings(max_examples=10)
@given(SEEDS, MISSES, st.sampled_from([None, 2.0]), st.sampled_from([3, 40]), st.booleans())
def test_sizes_are_exact_errors_are_true_and_caps_hold(seed, misses, cap, size, spoiled):
    keywords = region(seed, areas=2, tracts=2, blocks=2, records=60, size=size)
    if spoiled:
        ages = keywords["controls"][4]
        ages["count"] = ages.groupby("tract")["count"].transform(lambda x: np.roll(x, 1))
    with warnings.catch_warnings(action="ignore"):
        problem = prepare(**keywords, max_expansion=cap, misses=misses)
    draw = problem.draw(seed, problem.fit())
    sizes = keywords["controls"][0].groupby("block")["count"].sum()
    assert np.bincount(draw.zone).tolist() == sizes.tolist()
    assert (recount(problem, draw, keywords) == draw.achieved).all()
    assert draw.converged == (draw.achieved == problem.targets).all()
    sample, area = keywords["sample"], keywords["crosswalk"].area[draw.zone].to_numpy()
    assert (sample.area.to_numpy()[draw.record] == area).all()
    scaled = sample.w * (np.bincount(area) / sample.groupby("area").w.sum())[sample.area].values
    assert (np.bincount(draw.record, minlength=120) <= np.maximum((cap or 1e9) * scaled, 1)).all()


@settings(max_examples=10)
@given(SEEDS)
def test_the_error_of_a_zone_that_cannot_be_met_is_near_the_least_of_whole_records(seed):
    rng = np.random.default_rng(seed)
    sample = pd.DataFrame(rng.choice(list("pqrs"), (12, 3)), columns=list("abc"))
    counts = [sample[c].sample(30, replace=True, random_state=rng).value_counts() for c in "abc"]
    tables = [x.reindex(sorted(set(sample[x.index.name])), fill_value=0) for x in counts]
    problem = prepare(sample, [x.reset_index() for x in tables], misses="least", backend="numpy")
    matrix, slack = pd.get_dummies(sample).to_numpy(float).T, np.eye(len(problem.targets))
    whole = np.arange(12 + 2 * len(slack)) < 12
    rules = [
        LinearConstraint(np.hstack([matrix, slack, -slack]), problem.targets, problem.targets),
        LinearConstraint(whole * 1.0, 30, 30),
    ]
    least = milp(~whole * 1.0, constraints=rules, integrality=whole, bounds=Bounds(0)).fun
    draw = problem.draw(0, problem.fit())
    error = np.abs(matrix[:, draw.record].sum(axis=1) - problem.targets).sum()
    assert len(draw.record) == 30
    assert least - 1e-6 <= error <= least + 2 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_over_many_members_a_group_of_records_is_drawn_as_often_as_its_weight(seed):
    keywords = region(seed, areas=1, tracts=2, blocks=2, records=200, size=100)
    problem = prepare(**keywords)
    fit, sample = problem.fit(), keywords["sample"]
    groups = pd.get_dummies(pd.qcut(sample.w, 3).astype(str) + sample.home).to_numpy(float)
    drawn = groups[problem.draw(seed, fit, members=48).record].sum(axis=1).mean(axis=0)
    np.testing.assert_allclose(drawn, problem.totals(fit, groups).sum(axis=0), rtol=0.05)
