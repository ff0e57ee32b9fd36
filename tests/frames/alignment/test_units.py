"""Targets in another unit than `align` would take them for."""

import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError, InputWarning, align


def events(p, size, header, value, **options):
    people = pd.DataFrame({"p": np.full(size, p)})
    return align(people, pd.DataFrame({header: [value]}), columns="p", **options).table.p.sum()


@pytest.mark.parametrize("shares", [None, True])
@pytest.mark.parametrize(
    ("p", "header", "value", "share"),
    [
        (0.7, "Employment rate (%)", 72.1, 0.721),
        (0.7, "pct_employed", 72, 0.72),
        (0.007, "Deaths, per cent", 0.8, 0.008),
        (0.01, "Births per 1,000", 11.5, 0.0115),
        (0.002, "Cases per 100 000", 250, 0.0025),
    ],
)
def test_a_unit_in_the_header_is_used_and_told(p, header, value, share, shares):
    with pytest.warns(InputWarning, match="as the header says"):
        assert events(p, 3000, header, value, shares=shares) == pytest.approx(3000 * share)


@pytest.mark.parametrize(
    ("p", "size", "value", "unit"),
    [
        (0.7, 1000, 72.1, "per cent"),
        (0.7, 200, 70, "per cent"),
        (0.007, 1000, 0.8, "per cent"),
        (0.01, 20_000, 12, "rates per 1,000"),
        (0.9, 50, 1, "shares"),
        (0.5, 9000, 4.4, "thousands"),
    ],
)
def test_a_far_nearer_unit_is_told_unless_the_caller_settles_it(p, size, value, unit):
    with pytest.warns(InputWarning, match=f"column 'goal'.* as counts.* but as {unit} they"):
        assert events(p, size, "goal", value) == pytest.approx(value)
    assert events(p, size, "goal (%)", value, shares=False) == pytest.approx(value)


def test_rates_are_noticed_group_by_group_where_their_sum_looks_like_a_count():
    people = pd.DataFrame({"p": 0.2, "zone": ["a"] * 30 + ["b"] * 170})
    with pytest.warns(InputWarning, match="as per cent"):
        align(people, pd.DataFrame({"zone": ["a", "b"], "p": [21, 19]}), columns="p", by="zone")


@pytest.mark.parametrize("value", [0.72, 350, 721, 990, "72.1%"])
def test_plain_targets_give_no_warning(value):
    assert events(0.7, 1000, "goal", value) > 300


@pytest.mark.parametrize("targets", [{"a": 72.1, "b": 27.9}, {"a": 721, "b": 279}])
def test_rates_of_several_outcomes_are_not_taken_for_counts(targets):
    people = pd.DataFrame({"a": [0.7] * 300, "b": 0.3})
    with pytest.raises(InputError, match="shares=True"):
        align(people, targets, columns=["a", "b"])


def test_a_header_that_the_model_bears_out_lets_a_strict_run_go_on():
    with pytest.warns(InputWarning, match="as the header says"):
        assert events(0.4, 500, "Employment rate (%)", 50, strict=True) == pytest.approx(250)


def test_the_size_of_a_sample_in_a_title_is_no_unit(file):
    people, targets = pd.DataFrame({"p": [0.4] * 500}), file("1% microcensus /  / g,p / a,250")
    result = align(people.assign(g="a"), targets, columns="p", by="g", strict=True)
    assert result.table.p.sum() == pytest.approx(250)
