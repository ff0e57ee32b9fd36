"""Control tables in the layouts that people have, which are easy to misread in silence."""

import numpy as np
import pandas as pd
import pytest

from jaxsynth import ConvergenceWarning, InputError, InputWarning, read_table

SAMPLE = pd.DataFrame(
    {"age": ["young", "young", "old", "old"], "sex": list("fmfm"), "ill": list("YNNY")}
)
HOUSEHOLDS = pd.DataFrame({"id": [1, 2], "sex": ["f", "m"]})
LINKED = {"persons": pd.DataFrame({"id": [1, 2, 2], "gender": list("fmf")}), "household_id": "id"}
SPEC = "target,geography,seed_table,importance,control_field,expression\n"


def people(population, *columns):
    counts = population.individuals().value_counts(["zone", *columns]).sort_index()
    return {"/".join(map(str, key)): count for key, count in counts.items()}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (",f,m\nb,1,3\na,2,4", {}),
        (",zone,f,m\n0,b,1,3\n1,a,2,4", {}),
        ("zone,f,m,Total\na,2,4,6\nb,1,3,4", {"count": "total"}),
        ("zone,Total: all residents,f,m\na,6,2,4\nb,4,1,3\nAll zones,10,3,7", {}),
        ("zone,sex,n\na,f,2\na,m,4\na,All,6\nb,f,1\nb,m,3\nb,All,4", {}),
        ("zone,Sex Code,sex,Observation\na,1,f,2\na,2,m,4\nb,1,f,1\nb,2,m,3", {}),
        ("date,zone,f,m\n2021,a,2,4\n2021,b,1,3", {"drop": ["Date"]}),
        ("zone,sex,,area,\n,f,m,land,water\na,2,4,9,1\nb,1,3,8,2", {"drop": "area"}),
        ("zone,f,,m,\n,young,old,young,old\na,1,1,2,2\nb,0,1,3,0", {}),
        (",Gender,\nzone,f,male\na,2,4\nb,1,3", {"rename": {"Gender": "sex", "male": "m"}}),
    ],
)
def test_layouts_of_one_table_give_the_same_people(synthesize, file, text, options):
    assert people(synthesize(SAMPLE, [file(text)], **options), "sex") == {
        "a/f": 2,
        "a/m": 4,
        "b/f": 1,
        "b/m": 3,
    }


def test_an_unnamed_index_pairs_zones_by_label(synthesize):
    sexes = pd.DataFrame({"f": [1, 0], "m": [0, 1]}, index=["a", "b"])
    ages = pd.DataFrame({"young": [1, 0], "old": [0, 1]}, index=["b", "a"])
    assert people(synthesize(SAMPLE, [sexes, ages]), "sex", "age") == {"a/f/old": 1, "b/m/young": 1}


@pytest.mark.parametrize(
    ("text", "message", "size"),
    [
        (
            "dog=Y,dog=N\n1,2",
            "no column 'dog', so the categories under it were matched to 'ill'",
            3,
        ),
        ("tract,sex,n\n101,f,1\n102,m,2", "is one zone, and its 'tract' is ignored", 3),
        ("f,m\n1,2\n3,4\n,\n5,6", "blank row before row 5", 21),
        ("f,m,Total\n3,4,70", "adds up to 7, not to its stated total of 70", 7),
        ("zone,f,m\na,1,2\nb,3,4\nc,5,6\nEngland,9,12", "row 5: zone 'England' is the sum of", 42),
        ("zone,f,m\na,<5,1000", "sum of the known cells: 1,000", 1000),
        ("sex,n\nf,x\nm,10\nTotal,12", "left uncontrolled", 12),
        ("zone,sex,,,age,,\n,f,m,Total,young,old,Total\na,x,10,12,x,7,12", "left uncontrolled", 12),
    ],
)
def test_a_doubtful_reading_is_said_aloud(synthesize, file, text, message, size):
    with pytest.warns(InputWarning) as caught:
        assert len(synthesize(SAMPLE, [file(text)]).individuals()) == size
    assert any(message in str(warning.message) for warning in caught)


def test_names_that_resemble_totals_or_numbers_are_zones(synthesize, file):
    table = file("zone;f;m\nSum;1,0;0\n1.001;2;0\n114 551;4;0\n1.002;8;0")
    assert people(synthesize(SAMPLE, [table])) == {"1.001": 2, "1.002": 8, "114 551": 4, "Sum": 1}


def test_a_count_with_a_scale_after_it_is_refused(synthesize, file):
    with pytest.raises(InputError, match="'4k' is not a number"):
        synthesize(SAMPLE, [file("zone,sex=f,sex=m\na,3,4k\nb,5,6k")])


def test_a_specs_headers_may_be_written_as_words(synthesize, file):
    spec = file(
        "Target,Geography,Seed Table,Importance,Control Field,Expression / n,zone,households,1,N,1"
    )
    assert len(synthesize(SAMPLE, {"zone": file("N / 6")}, spec=spec).individuals()) == 6


@pytest.mark.parametrize("last", ["85+,", "St. Ives,", "#2,3"])
def test_a_last_row_with_a_gap_is_data(file, last):
    assert len(read_table(file(f"age,n\n30,1\n40,2\n50,3\n{last}"))) == 4


def test_one_columns_decimal_mark_is_not_forced_on_another(file, tmp_path):
    pd.DataFrame({"w": [1.234, 2.345], "text": ["1,5", "3,5"]}).to_excel(
        tmp_path / "t.xlsx", index=False
    )
    assert read_table(tmp_path / "t.xlsx").to_numpy().tolist() == [[1.234, 1.5], [2.345, 3.5]]
    assert read_table(file("w\n1.125\n2.5"), decimal=",").w.tolist() == [1.125, 2.5]
    assert read_table(file('id,modes\n1,"1,2"\n2,3')).modes.tolist() == ["1,2", "3"]


def test_a_column_of_the_crosswalk_may_also_be_an_attribute(synthesize):
    table = pd.DataFrame({"zone": [1, 2], "ill": ["Y", "N"], "f": 5, "m": 5})
    population = synthesize(SAMPLE, [table], crosswalk=table[["zone", "ill"]])
    assert people(population, "ill") == {"1/Y": 10, "2/N": 10}


def test_a_specs_comments_are_not_parsed_and_its_most_important_total_wins(synthesize, file):
    spec = file(
        "# a, b, c, d, e, "
        f"f\n{SPEC}#x,TAZ,households,1,N,h.isin([1,2])\nsome,TAZ,households,1,S,1\nall,TAZ,households,inf,N,1\n"
    )
    with pytest.warns(ConvergenceWarning):
        population = synthesize(SAMPLE, {"TAZ": file("zone,S,N\n30,6,10")}, spec=spec)
    assert population.individuals().TAZ.tolist() == ["30"] * 10
    with pytest.warns(InputWarning, match="--zone TAZ_ID"):
        synthesize(SAMPLE, {"TAZ": file("TAZ_ID,S,N\n30,6,6\n10,2,2")}, spec=spec)


def test_a_sum_of_amounts_that_is_far_off_is_not_called_met(synthesize, file):
    spec = file(f"{SPEC}n,zone,households,9,N,1\npay,zone,households,1,P,households.pay\n")
    with pytest.warns(ConvergenceWarning, match="pay is 30,000 of 75,000"):
        synthesize(
            pd.DataFrame({"pay": [1e4, 3e4, 4e5]}), {"zone": file("N,P\n1,75000")}, spec=spec
        )


def test_weights_alone_meet_fractional_totals(synthesize, file):
    weights = synthesize(SAMPLE, [file("f,m\n10.2,10.2")], weights_only=True).weights
    np.testing.assert_allclose(weights.weight, 5.1)


def test_tables_of_persons_alone(synthesize, file):
    counts = file("gender=f,gender=m\n600,300")
    assert synthesize(HOUSEHOLDS, [counts], bounds=(0.5, 4), **LINKED).converged
    with pytest.raises(InputError, match="must hold counts"):
        synthesize(HOUSEHOLDS, [counts], total=100, **LINKED)
    with pytest.warns(InputWarning, match="both have a column 'sex'"):
        synthesize(HOUSEHOLDS, [file("f,m\n1,1")], rename={"gender": "sex"}, **LINKED)


@pytest.mark.parametrize(
    "text",
    ["tract,young,old\n101,3,4", "size,hh\n1,30\n2,40\n3,10", "zone,a,b,f,m\np,1,2,2,1\nq,3,4,5,2"],
)
def test_with_no_sample_ids_and_second_attributes_are_not_counted_as_people(synthesize, file, text):
    with pytest.raises(InputError, match="attribute=label"):
        synthesize(None, [file(text)])


def test_with_no_sample_a_category_may_be_all_and_counts_show_the_labels(synthesize, file):
    counts = synthesize(None, [file("remote,n\nNone,5\nSome,3\nAll,4")]).counts
    assert dict(zip(counts.remote, counts["count"], strict=True)) == {
        "None": 5,
        "Some": 3,
        "All": 4,
    }


def test_force_replaces_no_input_and_nothing_that_a_run_did_not_write(synthesize, tmp_path):
    SAMPLE.to_csv(tmp_path / "population-2021.csv", index=False)
    table = pd.DataFrame({"f": [1], "m": [1]})
    synthesize(tmp_path / "population-2021.csv", [table]).write(tmp_path, force=True)
    assert (tmp_path / "population-2021.csv").exists()
    with pytest.raises(InputError, match="is an input"):
        synthesize(tmp_path / "population-0000.csv", [table]).write(tmp_path, force=True)


def test_drop_takes_a_column_from_the_control_tables_or_else_from_the_sample(synthesize, file):
    table = file("zone,age,f,m\na,41.5,1,1")
    drawn = synthesize(SAMPLE, [table], drop=["age", "ill"]).individuals()
    assert list(drawn) == ["zone", "age", "sex"]
    with pytest.raises(InputError, match=r"'agee' to drop\. Did you mean 'age'"):
        synthesize(SAMPLE, [table], drop="agee")
