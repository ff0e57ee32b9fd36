"""Downloads that are easy to misread. All are made up, in the layouts of statistical offices."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from jaxsynth import InputError, read_table

SAMPLE = pd.DataFrame(
    [(a, s, f) for a in range(0, 100, 3) for s in ("male", "female") for f in ("Red", "Blue")],
    columns=["age", "sex", "faith"],
)


def banded(population, edges, column="age"):
    return np.bincount(np.digitize(population.individuals()[column].astype(float), edges)).tolist()


def size(population):
    return population.counts["count"].sum()


@pytest.mark.parametrize(
    "header", ["Age (4 categories) Code,Age (4 categories)", "age,Altersgruppe", "AGE_CD,Leeftijd"]
)
def test_of_codes_and_labels_the_column_that_fits_the_sample_is_used(synthesize, file, header):
    bands = "Aged 15 years and under", "Aged 16 to 24 years", "Aged 25 to 64 years", "Aged 65+"
    counts = [170, 100, 420, 310]
    rows = [f"E1,{code + 1},{bands[code]},{counts[code]}" for code in range(4)]
    table = file(" / ".join([f"zone,{header},Observation", *rows]))
    assert banded(synthesize(SAMPLE, [table]), [16, 25, 65]) == counts


@pytest.mark.parametrize(
    "text",
    ["age,n,label / 1,17,0-15 / 2,83,16+", "age,label,male,female / 1,0-15,8,9 / 2,16+,41,42"],
)
def test_labels_may_stand_anywhere_beside_their_codes(synthesize, file, text):
    assert banded(synthesize(SAMPLE, [file(text)]), [16]) == [17, 83]


def test_a_sample_that_holds_the_codes_is_matched_by_them(synthesize, file):
    table = file("zone,age code,age group,n / a,1,0-15,20 / a,2,16-64,50 / a,3,65+,30")
    population = synthesize(pd.DataFrame({"age": [1, 2, 3]}), [table])
    assert population.counts["count"].tolist() == [20, 50, 30]


def test_labels_that_fit_only_a_little_better_than_codes_are_used_aloud(told, file):
    sample, table = pd.DataFrame({"cars": range(4)}), file("cars,group,n / 0,0,2 / 1,1,3 / 2,2+,4")
    population, said = told(sample, [table])
    assert banded(population, [1, 2, 3], "cars") == [2, 3, 2, 2]
    assert "To use the other, drop it (--drop group)" in said
    assert banded(told(sample, [table], drop="group")[0], [1, 2, 3], "cars") == [2, 3, 4]


def test_two_totals_that_are_a_little_off_are_left_out_or_told(told, file):
    regions = "a,301234,331111 / b,198766,228889 / c,270500,290100 / d,229500,249900"

    def read(name):
        totals = [f"{name} by {part},1000150,1100165" for part in ("region", "province")]
        return told(SAMPLE, [file(" / ".join(["zone,male,female", *totals, regions]))])

    population, said = read("Total - Country")
    assert (size(population), said) == (2_100_000, "")
    assert "is about the sum of the other zones" in read("Suomi")[1]


def test_bands_in_a_first_column_with_no_header_are_no_zones(synthesize, file):
    table = file(",male,female / 16 to 39,150,160 / 40 to 64,170,150 / 65+,180,190")
    assert banded(synthesize(SAMPLE.query("age > 15"), [table]), [40, 65]) == [310, 320, 370]


@pytest.mark.parametrize("months", ["2024.06,,2024.07", "06/2024,,07/2024", "2024年6月,,2024年7月"])
def test_months_are_not_added_up(synthesize, file, months):
    table = file(f"zone,{months}, / ,0-49,50+,0-49,50+ / a,170,220,171,222 / b,100,120,101,118")
    with pytest.raises(InputError, match="at several dates"):
        synthesize(SAMPLE, [table])


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(
    "labels",
    [
        ["0 a 14 anos", "15 a 64 anos", "65 anos ou mais"],
        ["Até 14 anos", "15 até 64 anos", "Acima de 65 anos"],
        ["POB0_14", "POB15_64", "POB65_MAS"],
        ["0〜14歳", "15〜64歳", "65歳以上"],
        ["15歳未満", "15～64歳", "65歳以上"],
        ["od 0 do 14 lat", "od 15 do 64 lat", "65 lat i więcej"],
        ["alle 15", "15-64", "65 tai enemmän"],
    ],
)
def test_an_outermost_band_of_one_number_is_open(told, labels, long):
    table = pd.DataFrame({"age": labels, "n": [1_500, 5_100, 3_400]})
    population, said = told(
        SAMPLE, [table if long else table.set_index("age").T.rename_axis("zone")]
    )
    assert banded(population, [15, 65]) == [1_500, 5_100, 3_400]
    assert set(population.individuals().age) == set(SAMPLE.age)
    assert not said or "the only column of the sample that fits" in said


@pytest.mark.parametrize(
    ("values", "rows", "edges"),
    [
        (
            range(1920, 2021, 5),
            "1939 or earlier,20 / 1940 to 1979,35 / 1980 to 2020,45",
            [1940, 1980],
        ),
        (range(10), "In 1st year,20 / 1 to 4 years,35 / 5 years or more,45", [1, 5]),
    ],
)
def test_a_lowest_band_of_one_number_is_open(synthesize, file, values, rows, edges):
    population = synthesize(pd.DataFrame({"when": values}), [file(f"when,n / {rows}")])
    assert banded(population, edges, "when") == [20, 35, 45]
    assert set(population.individuals().when) == set(values)


def test_a_total_beside_open_bands_is_known_by_adding_up(told, file):
    table = file("zone,総数,0〜14歳,15〜64歳,65歳以上 / a,1000,150,510,340")
    assert banded(told(SAMPLE, [table])[0], [15, 65]) == [150, 510, 340]


def test_a_band_is_opened_aloud_on_little_evidence_and_never_below_none(told, file):
    sample = pd.DataFrame({"cars": [-9, 0, 1, 2, 3, 4]})
    population, said = told(sample, [file("cars,n / No cars,30 / 1-2,40 / 3,30")])
    assert set(population.individuals().cars) == {0, 1, 2, 3, 4}
    assert "'3' is read as '3+'" in said
    assert "never lists cars '-9" in said


def test_a_single_float_is_the_decimal_that_it_stands_for(synthesize, file, tmp_path):
    pd.DataFrame({"x": np.float32([0.1, 0.7, 0.9])}).to_stata(tmp_path / "s.dta", write_index=False)
    table = file("x,n / under 0.7,50 / 0.7 and over,50")
    assert synthesize(tmp_path / "s.dta", [table]).counts["count"].tolist() == [50, 25, 25]


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("unit,sex,zone,OBS_VALUE / THS_PER,male,a,410 / THS_PER,female,a,430", "1,000"),
        ("zone,male,female / ,'000,'000 / a,41,44 / b,10,12", "1,000"),
        ("Population by sex (thousands) /  / zone,male,female / a,41,44 / b,10,12", "1,000"),
        ("zone,sex,Personen (x 1 000) / a,male,41 / a,female,44", "1,000"),
        ("zone,UNIT_MULT,sex,OBS_VALUE / a,3,male,41 / a,3,female,44", "1,000"),
        ("単位：千人 /  / zone,male,female / a,41,44 / b,10,12", "1,000"),
        ("zone,male,female / a,41,44 / b,10,12 /  / Note: figures are in millions.", "1,000,000"),
    ],
)
def test_counts_in_another_unit_are_told(told, file, text, factor):
    assert f"Multiply them by {factor} " in told(SAMPLE, [file(text)], weights_only=True)[1]


@pytest.mark.parametrize("title", ["Thousand Oaks", "Towns of over 10,000", "Births per 1,000 too"])
def test_a_thousand_in_a_title_need_not_be_a_unit(synthesize, file, title):
    assert size(synthesize(SAMPLE, [file(f"{title} /  / zone,male,female / a,41,44")])) == 85


@pytest.mark.parametrize(
    ("header", "errors"),
    [("Margin of error (%)", (10, 5)), ("MOE", ("10%", "5%")), ("Margin of error", (400, 300))],
)
def test_a_margin_of_error_in_per_cent_is_a_share_of_its_estimate(told, file, header, errors):
    def weights(table, **options):
        tables = [file(table), file("zone,Red,Blue / a,5100,5300")]
        return told(SAMPLE, tables, weights_only=True, **options)[0].weights.weight

    rows = "zone,sex,Estimate{} / a,male,4000{} / a,female,6000{}"
    given = file(f"zone,sex,se / a,male,{400 / 1.645} / a,female,{300 / 1.645}")
    np.testing.assert_allclose(
        weights(rows.format(*(f",{x}" for x in (header, *errors))), margins_of_error=True),
        weights(rows.format("", "", ""), standard_errors=[given, None]),
    )


def test_three_attributes_in_each_header_are_one_table(synthesize):
    cube = with_totals = np.random.default_rng(0).integers(40, 90, (2, 2, 2, 2))
    for axis in 1, 2, 3:
        with_totals = np.concatenate([with_totals.sum(axis, keepdims=True), with_totals], axis)
    headers = [
        f"Sex: {sex}; Age: {age}; Faith: {faith}; measures: Value"
        for sex in ("All persons", "Males", "Females")
        for age in ("All categories: Age", "Age 0 to 45", "Age 46 and over")
        for faith in ("All categories: Faith", "Red", "Blue")
    ]
    table = pd.DataFrame(with_totals.reshape(2, -1), columns=headers).assign(zone=["a", "b"])
    people = synthesize(SAMPLE, [table]).individuals()
    cells = ["zone", people.sex == "female", people.age > 45, people.faith == "Blue"]
    assert people.groupby(cells).size().tolist() == cube.ravel().tolist()


@pytest.mark.parametrize("places", [1, 2, 3])
def test_the_census_bureaus_table_view_has_a_zone_for_each_place(told, file, places):
    names = ["Ash County, Ohio", "Elm County, Ohio", "Oak County, Ohio"][:places]
    lines = [
        "Label (Grouping)" + "".join(f',"{x}!!Estimate","{x}!!Margin of Error"' for x in names)
    ]
    for label, count in ("Total:", 2_100), ("\xa0\xa0Male", 1_000), ("\xa0\xa0Female", 1_100):
        lines.append(label + "".join(f',"{count * (i + 7):,}",±50' for i in range(places)))
    counts = told(SAMPLE, [file(" / ".join(lines))], rename={"Label (Grouping)": "sex"})[0].counts
    assert counts.groupby("zone")["count"].sum().tolist() == [14_700, 16_800, 18_900][:places]


@pytest.mark.parametrize(
    "mark", [": @C", "N", "np", "F", "!", "秘", "-999999999", "-888888888", "-666666666"]
)
def test_a_mark_among_counts_is_a_suppressed_cell(told, file, mark):
    table = file(f"zone,male,female,Total / a,{mark},130,250 / b,100,110,210 / c,90,75,165")
    population, said = told(SAMPLE, [table])
    assert size(population) == 625
    assert "1 empty or suppressed cell(s), which are left uncontrolled: zone a, sex=male" in said


def test_a_first_zone_with_only_marks_is_no_header(told, file):
    table = file("zone,male,female / a,N,F / b,100,110 / c,90,75 / d,60,51")
    assert "zone a, sex=female" in told(SAMPLE, [table])[1]


@pytest.mark.parametrize(
    ("cell", "decimal"), [("1130 i", None), ("*1130", None), ("1130 Q", None), ("1.130 p", ",")]
)
def test_a_flag_beside_a_count_is_ignored(synthesize, file, cell, decimal):
    table = file(f"zone;male;female / a;1200;{cell} / b;100;110 / c;90;75")
    assert size(synthesize(SAMPLE, [table], decimal=decimal)) == 2_705


def test_a_negative_count_is_still_refused(synthesize, file):
    with pytest.raises(InputError, match="column 'male': '-12' is negative"):
        synthesize(SAMPLE, [file("zone,male,female / a,-12,130 / b,100,110")])


def test_an_estimate_is_told_from_its_error_and_its_summary(synthesize, file):
    table = file("zone,sex,estimate,moe,summary_est / 1,male,120,12,250 / 1,female,130,11,250")
    assert size(synthesize(SAMPLE, [table])) == 250


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_is_read_in_the_encoding_that_is_given(tmp_path, version):
    stored = "Łódź".encode("cp1250").decode("latin-1")
    frame = pd.DataFrame({"name": [stored], "label": pd.Categorical([stored])})
    frame.to_stata(tmp_path / "t.dta", write_index=False, version=version)
    assert read_table(tmp_path / "t.dta", encoding="cp1250").iloc[0].tolist() == ["Łódź"] * 2


def test_text_that_parquet_stores_as_bytes_is_decoded(tmp_path):
    columns = {"sex": [b"M", None, "Ž".encode()], "shape": [b"\xff\x01"] * 3}
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "t.parquet")
    table = read_table(tmp_path / "t.parquet")
    assert (table.sex.dropna().tolist(), table["shape"][0]) == (["M", "Ž"], b"\xff\x01")


AGES = pd.DataFrame({"age": [*range(20)] * 2})


@pytest.mark.parametrize(
    "label", ["15 ans révolus", "15 anos completos", "Aged 15 years", "exactly 15"]
)
@pytest.mark.parametrize("long", [False, True])
def test_a_band_of_one_value_stays_closed(told, label, long):
    table = pd.DataFrame({"age": ["0-9", "10-14", label], "n": [50, 25, 5]})
    table = table if long else table.set_index("age").T.rename_axis("zone")
    assert set(told(AGES, [table])[0].individuals().age) == set(range(16))


@pytest.mark.parametrize("rows", ["0-14,75 / 15 qwz,25", "15 qwz,80 / 16-19,20"])
def test_a_band_with_an_unknown_word_is_opened_aloud_and_can_be_closed(told, file, rows):
    said = told(AGES, [file(f"age,n / {rows}")])[1]
    assert "If it is closed, write 'exactly 15'" in said
    closed = file(f"age,n / {rows}".replace("15 qwz", "exactly 15"))
    assert (told(AGES, [closed])[0].individuals().age == 15).sum() in (25, 80)


@pytest.mark.parametrize("label", ["över 64", "oltre 64 anni", "64 év felett", "acima de 64"])
def test_an_open_band_starts_after_the_end_of_the_last(synthesize, file, label):
    table = file(f"age,n / 0-39,400 / 40-64,250 / {label},350")
    assert banded(synthesize(pd.DataFrame({"age": range(100)}), [table]), [65]) == [650, 350]


@pytest.mark.parametrize("label", ["15歳以上40歳未満", "Y15-39:From 15 to 39 years"])
def test_a_band_that_cannot_be_read_is_not_to_be_dropped(synthesize, file, label):
    with pytest.raises(InputError, match="could not be read as a band of 'age'") as caught:
        synthesize(SAMPLE, [file(f"age,n / 0-14,15 / {label},25 / 40+,60")])
    assert "--drop" not in str(caught.value)
