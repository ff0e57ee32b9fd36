"""Draws whose targets are at the very end of what the probabilities allow."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsynth import ConvergenceWarning, align, draw_outcomes


@pytest.mark.parametrize("method", ["pivotal", "sidewalk", "sort"])
@pytest.mark.parametrize(("sure", "size", "p"), [(232, 2000, 0.2), (232, 20_000, 0.01)])
def test_only_those_who_must_or_all_who_can_are_drawn(method, sure, size, p):
    first = np.arange(size) < sure
    for fixed, wanted in (1, first), (0, ~first):
        people = pd.DataFrame({"p": np.where(first, fixed, p)})
        options = {"columns": "p", "draw": True, "method": method, "shares": False}
        assert (align(people, int(wanted.sum()), **options).table.outcome == wanted).all()
        drawn = draw_outcomes(0, people.p, counts=wanted.sum(), binary=True, method=method)
        assert (drawn == wanted).all()


def test_the_232_who_are_sure_are_drawn_with_no_option():
    people = pd.DataFrame({"p": [1] * 232 + [0.2] * 1768})
    assert (align(people, 232, columns="p", draw=True).table.outcome == (people.p == 1)).all()


def test_a_target_beyond_the_edge_draws_at_the_edge():
    people = pd.DataFrame({"p": [1] * 232 + [0.2] * 1768})
    with pytest.warns(ConvergenceWarning, match="232 to 2,000"):
        drawn = align(people, 231, columns="p", draw=True, shares=False).table.outcome
    assert drawn.sum() == 232


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(2, 4), st.sampled_from([1, 3]), st.booleans())
def test_everyone_can_be_given_the_first_outcome_open_to_them(seed, outcomes, zones, weighted):
    rng, columns = np.random.default_rng(seed), list("abcd")[:outcomes]
    kinds = rng.random((6, outcomes)) * (rng.random((6, outcomes)) < 0.6)
    kinds[np.arange(6), rng.integers(outcomes, size=6)] += 0.1
    p = (kinds / kinds.sum(axis=1, keepdims=True))[rng.integers(6, size=3000)]
    people = pd.DataFrame(p, columns=columns).assign(zone=rng.integers(zones, size=3000))
    people["w"] = rng.gamma(2, 1, 3000) if weighted else 1
    first = np.argmax(p > 0, axis=1)
    targets = pd.DataFrame(np.eye(outcomes)[first], columns=columns).mul(people.w, axis=0)
    targets = targets.groupby(people.zone).sum().reset_index()
    result = align(people, targets, columns=columns, by="zone", weight="w", draw=True)
    assert (result.table.outcome.cat.codes == first).all()
