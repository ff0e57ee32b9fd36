"""Numbers in the sample against bands in the tables, and labels that need a `recode`."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsynth import InputError

RNG = np.random.default_rng(0)
SAMPLE = pd.DataFrame(
    {
        "pid": range(1, 401),
        "age": RNG.integers(0, 95, 400),
        "sex": RNG.choice(["M", "F"], 400),
        "cars": RNG.choice(5, 400, p=[0.3, 0.4, 0.2, 0.07, 0.03]),
        "income": RNG.lognormal(9.5, 0.7, 400).round(2),
    }
)
AGES = [
    ["0-15", "16-64", "65+"],
    ["0 to 15 years", "16 to 64 years", "65 years and over"],
    ["Under 16 years", "16–64", "65 or older"],
    ["Aged 15 years and under", "Aged 16 to 64 years", "Aged 65 years and over"],
    ["age0_15", "age16_64", "age65plus"],
    ["age0_16", "age16_65", "age65plus"],
    ["Age_0_15_yr", "Age_16_64_yr", "Age_65ov"],
    ["<16", "16 to <65", ">=65"],
    ["≤15", "16 - 64", "> 64"],
    ["[0, 16)", "[16, 65)", "[65, inf)"],
    ["(-0.001, 15.0]", "(15.0, 64.0]", "(64.0, 120.0]"],
    ["[0,15]", "(15,64]", "(64,Inf]"],
    ["X0.15", "X16.64", "X65."],
    ["unter 16 Jahre", "16 bis unter 65 Jahre", "65 Jahre und mehr"],
    ["Moins de 16 ans", "16 à 64 ans", "65 ans ou plus"],
    ["0 tot 16 jaar", "16 tot 65 jaar", "65 jaar of ouder"],
    ["Y_LT16", "Y16-64", "Y_GE65"],
    ["00-15", "16-64", "65-"],
]
OTHERS = [
    ("cars", [1, 2], ["0", "1", "2+"]),
    ("cars", [1, 2], ["No cars", "1 car", "2 or more cars"]),
    ("cars", [1, 2], ["None", "One", "Two or more"]),
    ("income", [1e4, 15e3], ["Less than $10,000", "$10,000 to $14,999", "$15,000 or more"]),
    ("income", [1e4, 15e3], ["£0-£9,999", "£10,000-£14,999", "£15,000+"]),
    ("income", [1e4, 15e3], ["<10k", "10-15k", "15k+"]),
    ("income", [1e4, 15e3], ["unter 10.000 €", "10.000 bis unter 15.000 €", "15.000 € und mehr"]),
    ("income", [1e4, 15e3], ["[0,1e+04)", "[1e+04,1.5e+04)", "[1.5e+04,Inf)"]),
]


def banded(population, column, edges):
    return np.bincount(np.digitize(population.individuals()[column], edges)).tolist()


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(
    ("column", "edges", "labels"), [("age", [16, 65], x) for x in AGES] + OTHERS
)
def test_a_numeric_column_meets_bands_however_they_are_spelt(
    synthesize, column, edges, labels, long
):
    counts = [2_100, 5_300, 1_900]
    table = pd.DataFrame(
        {column: labels, "n": counts} if long else dict(zip(labels, zip(counts), strict=True))
    )
    population = synthesize(SAMPLE, [table])
    assert banded(population, column, edges) == counts
    assert set(population.weights.record) == set(range(400))


@pytest.mark.parametrize(
    "text",
    [
        "m0_15,m16plus,f0_15,f16plus / 10,21,32,43",
        "M,,F, / 0-15,16+,0-15,16+ / 10,21,32,43",
        "sex,0-15,16+ / M,10,21 / F,32,43",
        "Age group,sex,n / 0-15,M,10 / 16+,M,21 / 0-15,F,32 / 16+,F,43",
        "Age_0_15_yr_M,Age_0_15_yr_F,Age_16ov_M,Age_16ov_F / 10,32,21,43",
        "Total:,Total:!!M:,Total:!!M:!!Under 16 years,Total:!!M:!!16 years and over,Total:!!F:,"
        "Total:!!F:!!Under 16 years,Total:!!F:!!16 years and over / 106,31,10,21,75,32,43",
        "Sex: All persons; Age: All categories: Age,Sex: All persons; Age: Age 0 to 15,"
        "Sex: All persons; Age: Age 16 and over,Sex: M; Age: All categories: Age,"
        "Sex: M; Age: Age 0 to 15,Sex: M; Age: Age 16 and over,Sex: F; Age: All categories: Age,"
        "Sex: F; Age: Age 0 to 15,Sex: F; Age: Age 16 and over / 106,42,64,31,10,21,75,32,43",
    ],
)
def test_bands_may_be_crossed_with_labels(synthesize, file, text):
    table = file("\n".join(f"{x},{y}" for x, y in _with_zones(text)))
    people = synthesize(SAMPLE, [table]).individuals()
    assert pd.crosstab(people.sex, people.age > 15).to_numpy().tolist() == [[32, 43], [10, 21]]


def _with_zones(text):
    lines = text.split(" / ")
    head = 2 if text.startswith("M,,") else 1
    return zip(["zone", *[""] * (head - 1), *"a" * (len(lines) - head)], lines, strict=True)


def test_tables_may_band_one_column_differently_and_one_table_several(synthesize, file):
    tables = [file("0-15,16-64,65+,0,1,2+ / 20,60,20,30,45,25"), file("Under 40,40+ / 55,45")]
    population = synthesize(SAMPLE, tables)
    assert banded(population, "age", [16, 65]) == [20, 60, 20]
    assert banded(population, "age", [40]) == [55, 45]
    assert banded(population, "cars", [1, 2]) == [30, 45, 25]


@given(st.lists(st.integers(5, 90), min_size=1, max_size=5, unique=True), st.booleans())
def test_the_intervals_of_pandas_hold_what_pandas_put_in_them(synthesize, edges, right):
    edges = [-1, *sorted(edges), 100]
    table = (2 * pd.cut(SAMPLE.age, edges, right=right).value_counts()).reset_index()
    assert synthesize(SAMPLE, [table]).counts["count"].tolist() == [2] * 400


def test_finer_bands_are_used_and_a_median_is_no_band(synthesize, file):
    rows = (
        "All ages,100 / 0 to 15 years,20 / 0 to 4 years,3 / 5 to 15 years,17 / 16 years and over,80"
    )
    table = file(f"Age group,VALUE / {rows} / Median age,41.5")
    assert banded(synthesize(SAMPLE, [table]), "age", [5, 16]) == [3, 17, 80]


def test_a_sample_in_bands_meets_finer_bands_spelt_otherwise(synthesize, file):
    sample = pd.DataFrame({"age": ["0-15", "16-64", "65+"]})
    table = file("Under 5,5 to 15,16 to 64,65 to 84,85 and over / 1,2,4,8,16")
    assert synthesize(sample, [table]).counts["count"].tolist() == [3, 4, 24]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0-15,16-65,65+ / 20,60,20", "overlap at 65"),
        ("0-15,15-64,64-99 / 20,60,20", "overlap at 15 and 64"),
        ("0-15,10-15,16+ / 20,5,80", "'10-15' overlap"),
        ("0-15,20-64,65+ / 20,60,20", "never lists age '16, 17, 18 and more"),
        ("0-15,16-64,65-79 / 20,60,20", "never lists age '80, 81"),
        ("0-15,16-99,100+ / 20,79,1", "no record is in '100\\+'"),
    ],
)
def test_bands_that_overlap_or_leave_a_value_out_are_told(told, file, text, message):
    assert re.search(message, told(SAMPLE, [file(text)])[1])


def test_bands_that_cannot_be_laid_end_to_end_are_refused(synthesize, file):
    with pytest.raises(InputError, match=r"'0-20' and '15-64' overlap|'15-64' and '0-20' overlap"):
        synthesize(SAMPLE, [file("0-20,15-64,65+ / 20,60,20")])


def test_where_two_columns_could_be_meant_a_name_settles_it_or_the_caller_is_asked(
    synthesize, file
):
    sample, text = SAMPLE.assign(hours=SAMPLE.age.to_numpy()[::-1]), "0-15,16-64,65+ / 20,60,20"
    with pytest.raises(InputError, match="'age' and 'hours' alike"):
        synthesize(sample, [file(text)])
    assert banded(synthesize(sample, [file(text, "hours.csv")]), "hours", [16, 65]) == [20, 60, 20]


@pytest.mark.parametrize("codes", [["M", "F"], [1, 2]])
@pytest.mark.parametrize("text", ["Male,Female / 7,3", "sex,n / Male,7 / Female,3"])
def test_the_recode_in_the_error_can_be_pasted(synthesize, file, codes, text):
    sample, table = pd.DataFrame({"sex": codes, "owns": [1, 2]}), file(text)
    with pytest.raises(InputError, match="recode=") as caught:
        synthesize(sample, [table])
    recode = ast.literal_eval(re.search(r"recode=(\{.*\})", str(caught.value))[1])
    people = synthesize(sample, [table], recode=recode).individuals()
    assert people.sex.value_counts().to_dict() == dict(zip(codes, [7, 3], strict=True))


def test_a_recode_may_be_a_table_and_merge_values(synthesize, file):
    recode = file("column,value,label / cars,0,none / cars,1,some / cars,2,some")
    population = synthesize(SAMPLE.query("cars < 3"), [file("none,some / 30,70")], recode=recode)
    assert banded(population, "cars", [1]) == [30, 70]
    with pytest.raises(InputError, match=r"no recode column 'car'\. Did you mean 'cars'"):
        synthesize(SAMPLE, [file("M,F / 1,1")], recode={"car": {0: "none"}})


@pytest.mark.parametrize("gap", [None, "NA"])
def test_those_who_skipped_a_question_may_keep_a_weight(told, file, gap):
    sample = pd.DataFrame(
        {"sex": list("fm" * 6), "pet": [gap, gap, *["cat", "cat", "dog"] * 3, "dog"]}
    )
    tables = [file("cat,dog / 300,900"), file("f,m / 700,500")]
    assert "--unanswered keep" in told(sample, tables)[1]
    population, said = told(sample, tables, unanswered="keep")
    assert (said, population.converged) == ("", True)
    people = population.individuals()
    assert people.pet.value_counts()[["cat", "dog"]].tolist() == [250, 750]
    assert people.sex.value_counts().to_dict() == {"f": 700, "m": 500}
    assert (population.weights.weight[:2] > 50).all()
