"""A misreading is caught by its effects, and a strict run stops at it."""

import numpy as np
import pandas as pd
import pytest

from jaxsynth import ConvergenceError, InputError, InputWarning, align

SAMPLE = pd.DataFrame(
    [(a, s, "yes" if a % 10 else "no") for a in range(90) for s in ("male", "female")],
    columns=["age", "sex", "car"],
).assign(weight=500)
DOUBTS = {
    "96% of the sample lies in none of its": "age,n / 1,9000 / 2,9000 / 3,36000 / 4,36000",
    "car=no is 90% of the table, but 10% of the sample": "yes,no / 9000,81000",
    "'female' and 'male' fit the sample's 'sex'": ",yes,no / male,40000,5000 / female,41000,4000",
    "zone 'Land' is about the sum of the other zones": (
        "zone,male,female / Land,18100,17950 / a,3000,4100 / b,7000,5900 / c,8000,7900"
    ),
    "'Nort' and 'North' each have only the rows that the other lacks": (
        "zone,sex,n / North,male,300 / Nort,female,310 / South,male,410 / South,female,440"
    ),
    "fit the sample's 'age'": "zone,male,female / 0-39,200,210 / 40-64,120,130 / 65+,90,99",
    "a factor of about 2.": "male,female / 91000,90000",
    "a factor of about 1,000.": "male,female / 44,47",
    "If its fractions are of thousands": "male,female / 8.3,9.4",
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubt_names_its_table_and_stops_a_strict_run_until_it_is_accepted(
    synthesize, told, file, doubt
):
    tables = [file(DOUBTS[doubt], "odd.csv")]
    said = told(SAMPLE, tables, weight="weight")[1]
    assert any(doubt in line and "odd.csv" in line for line in said.splitlines()), said
    with pytest.raises(ConvergenceError, match="A strict run stops at this doubt"):
        synthesize(SAMPLE, tables, weight="weight", strict=True)
    assert synthesize(SAMPLE, tables, weight="weight", strict=True, accept="odd.csv").converged


def test_to_accept_one_doubt_settles_no_other(synthesize, file):
    tables = [file("yes,no / 9,81")]
    with pytest.raises(ConvergenceError, match="very unlike") as caught:
        synthesize(SAMPLE, tables, weight="weight", strict=True, accept="a factor of")
    assert "a factor of" not in str(caught.value)
    with pytest.raises(InputError, match="accept takes words"):
        synthesize(SAMPLE, tables, accept="")


def test_a_control_of_a_spec_is_compared_with_the_sample(synthesize, file):
    spec = file(
        "target,geography,seed_table,importance,control_field,expression / "
        "all,zone,households,9,N,1 / walk,zone,households,1,W,households.car == 'no'"
    )
    with pytest.warns(InputWarning, match="'walk' is very unlike .* 900, where .* give 100"):
        synthesize(SAMPLE, {"zone": file("N,W / 1000,900")}, spec=spec)


def test_a_small_sample_may_differ_from_a_table_by_chance(synthesize, file):
    assert synthesize(pd.DataFrame({"car": ["yes"] * 4 + ["no"]}), [file("yes,no / 20,80")])


def test_the_demo_raises_no_doubt(synthesize, town):
    assert synthesize(*town, weight="weight", strict=True).converged


def test_a_strict_alignment_stops_at_a_doubt_too():
    people, targets = pd.DataFrame({"p": np.full(1000, 0.7)}), pd.DataFrame({"goal": [72.1]})
    with pytest.raises(ConvergenceError, match="but as per cent"):
        align(people, targets, columns="p", strict=True)
    assert align(people, targets, columns="p", strict=True, accept="as per cent").converged
