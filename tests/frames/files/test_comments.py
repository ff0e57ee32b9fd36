"""Lines that start with #, in any table of a synthesis."""

import pytest

SAMPLE = "sex,age / f,30 / m,40"


@pytest.mark.parametrize(
    ("text", "zones"),
    [
        ("zone,f,m / 1,2,3 / # the second was revised / 2,4,5", ["1", "2"]),
        ("# From the census, table 4, 2021 / zone,f,m / 1,2,3 / #checked / 2,4,5", ["1", "2"]),
        ("zone;f;m / 1;2;3 / # saved by a spreadsheet;; / 2;4;5", ["1", "2"]),
        ("zone,f,m / 1,2,3 / # too low: / #2,1,1 / 2,4,5", ["1", "2"]),
        ("zone,f,m / #1,2,3 / #2,4,5 / # two wards", ["#1", "#2"]),
        ("zone,f,m / #1,2,3 / b,4,5", ["#1", "b"]),
    ],
)
def test_a_control_table_loses_its_comments_and_keeps_its_zones(synthesize, file, text, zones):
    rows = synthesize(file(SAMPLE), [file(text)]).individuals()
    assert rows.groupby(rows.zone.astype(str)).size().to_dict() == dict(
        zip(zones, [5, 9], strict=True)
    )


def test_a_named_zone_that_may_be_commented_out_is_reported(told, file):
    population, said = told(file(SAMPLE), [file("zone,f,m / a,2,3 / # note / #b,1,1 / c,4,5")])
    assert "row 4 starts with #" in said
    assert set(population.individuals().zone) == {"a", "c"}


def test_a_sample_loses_its_comments_but_not_its_header_or_a_line_of_a_cell(synthesize, file):
    sample = file('# a survey / #id,sex,said / 1,f,"yes / # really" / # one more / 2,m,no')
    rows = synthesize(sample, [file("f,m / 1,1")]).individuals()
    assert rows["#id"].tolist() == [1, 2]
    assert rows.said.tolist() == ["yes\n# really", "no"]
