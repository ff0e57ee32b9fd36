"""A misreading is caught by its effects, and a strict run stops at it."""

import numpy as np
import pandas as pd
import pytest

from jaxsynth import ConvergenceError, InputError, InputWarning, align

SAMPLE = pd.DataFrame(
    [(a, s, "yes" if a % 10 else "no") for a in range(90) for s in ("male", "female")],
    columns=["age", "sex", "car"],
).assign(weight=500)
FOUR = "Ash,9100,8700 / Elm,12300,13100 / Oak,5200,4900 / Yew,18401,18303"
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
    "a factor of about 4.": "male,female / 178000,183000",
    "Multiply them by 100 ": "In hundreds /  / male,female / 150,170",
    "adds up to 100 in every zone": "zone,male,female / a,49,52 / b,50,50 / c,47,52",
    "100 in every zone, and": "zone,male,female,Total / a,49.5,50.5,100 / b,x,50,100 / c,47,53,100",
    "adds up to 1,000 in every zone": "Per 1,000 /  / zone,male,female / a,490,510 / b,530,470",
    "adds up to 100 in every category": "zone,male,female / a,30.5,33.1 / b,69.5,66.9",
    "has 1.012 among whole numbers": (
        "zone,male,female / a,1.012,970 / b,450.0,431 / c,800,812 / d,9,9"
    ),
    "it numbers the columns": (
        "zone,0-29,30-59,60+ / A,1,2,3 / a,90,80,70 / b,50,60,55 / c,44,41,49"
    ),
    "it gives a year": "zone,male,female / Jahr,2021,2021 / a,91,87 / b,50,52 / c,95,93",
    "it is the mean of the others": f"zone,male,female / {FOUR} / Promedio,11250,11251",
    "the 1 row(s) below it are read as zones": (
        f"zone,male,female / {FOUR} / Total,45001,45003 / Share,49,51"
    ),
    "'dont Yew-Ville' may be part": f"zone,male,female / {FOUR} / dont Yew-Ville,7000,7300",
    "The weights fit without it": f"zone,male,female / Wales,190000,210000 / {FOUR}",
    "'Land' is 444.42 times": f"zone,male,female / Land,19000000,21000000 / {FOUR}",
    "differ by their year": (
        "zone,male,female / Ash 2011,91,87 / Elm 2011,50,52 / Ash 2021,95,93 / Elm 2021,58,60"
    ),
    "'2019' and '2020' are used as different zones": ",male,female / 2019,910,870 / 2020,950,930",
    "'Ash' and 'Ash (see note 12)' each have only": (
        "zone,sex,n / Ash (see note 12),male,300 / Ash,female,310 / Elm,male,410 / Elm,female,440"
    ),
    "28% of the sample lies in none": "0-14,15-64 / 15000,50000",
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


HOMES = pd.DataFrame({"tenure": ["own"] * 70 + ["rent"] * 20 + ["social"] * 10})
ZONES = "a,661,330,213 / b,992,464,314 / c,1340,655,378 / d,1670,801,551 / e,1982,1018,631"
TENURE = f"zone,own,rent,social / {ZONES}"


@pytest.mark.parametrize(
    ("sample", "text", "warning"),
    [
        (HOMES, "zone,own,rent,social / a,100,150,700 / b,80,130,650", "very unlike"),
        (HOMES, f"{TENURE} / Kent,6645,3268,2087", "is left out"),
        (HOMES, f"{TENURE} / City,70000,90000,41000", "times all the other zones"),
        (HOMES.reindex(range(102)), TENURE, "gave no answer"),
        (SAMPLE[["age"]], "0-14 lat,15-64 lata,65+ lat / 150,560,290", "the only column"),
        (SAMPLE[["age"]], "age,n / 16-39,300 / 40+,700", "never lists age"),
        (SAMPLE[["age"]], "age,n / 0-39,400 / 40-89,595 / 90+,5", "no record is in '90+'"),
    ],
)
def test_a_sign_that_sound_tables_give_too_lets_a_strict_run_go_on(
    told, file, sample, text, warning
):
    assert warning in told(sample, [file(text)], strict=True)[1]


def test_a_projection_for_part_of_a_country_raises_no_doubt(synthesize, file):
    assert synthesize(
        SAMPLE, [file("male,female / 644.5723,647.6118")], weight="weight", strict=True
    )


@pytest.mark.parametrize(
    "text",
    [
        f"{TENURE.replace('314', ':')} / Land,6645,3268,2087",
        f"{TENURE} / Land,6844,3366,2150",
        f"{TENURE} / Land,152842,75171,48008",
        f"{TENURE} / Land,2999,1440,912",
    ],
)
def test_a_total_that_is_not_quite_a_sum_stops_a_strict_run(synthesize, file, text):
    with pytest.raises(ConvergenceError, match=r"zone 'Land' is .* label it"):
        synthesize(HOMES, [file(text)], strict=True)


def test_a_city_among_smaller_zones_is_no_total(synthesize, file):
    assert synthesize(HOMES, [file(f"{TENURE} / City,19000,14000,6100")], strict=True)


@pytest.mark.parametrize(
    "title", ["Persons in 1000s", "Befolkning i 1000", "1.000 Haushalte", "Népesség, ezer fő"]
)
def test_a_thousand_that_is_a_unit_stops_a_strict_run(synthesize, file, title):
    with pytest.raises(ConvergenceError, match="Multiply them by 1,000"):
        synthesize(HOMES, [file(f"{title} /  / {TENURE}")], strict=True)


@pytest.mark.parametrize(
    "title",
    [
        "Figures are not rounded to thousands",
        "Gemeinden unter 10 Tsd. Einwohner",
        "Tenure (1000 households were interviewed)",
        "Towns of 1,000 people",
    ],
)
def test_an_amount_in_prose_is_no_unit(synthesize, file, title):
    assert synthesize(HOMES, [file(f"{title} /  / {TENURE}")], strict=True)


@pytest.mark.parametrize(
    "bands", [("[0, 1000)", "[1000, 2000)"), ("0-999", "1,000 to 1,999"), ("0-999", "1000 ou mais")]
)
def test_a_band_is_no_unit(synthesize, bands):
    table = pd.DataFrame([[40, 60]], columns=bands)
    assert synthesize(pd.DataFrame({"rent": range(0, 2000, 50)}), [table], strict=True)


def test_counts_with_one_decimal_may_be_thousands(synthesize, told, file):
    text = "zone,own,rent,social / a,66.1,33.2,21.3 / b,99.2,46.4,31.4"
    assert "has one decimal" in told(HOMES, [file(text)], strict=True)[1]
    with pytest.raises(ConvergenceError, match="has one decimal"):
        synthesize(HOMES, [file(f"Kaya (elfu) /  / {text}")], strict=True)


@pytest.mark.parametrize("code", [-9, 999])
def test_a_code_for_no_answer_in_an_open_band_is_doubted(synthesize, file, code):
    sample = SAMPLE.assign(age=SAMPLE.age.mask(SAMPLE.index % 20 == 0, code))
    tables = [file("under 15,15-64,65+ / 15,50,25")]
    with pytest.raises(ConvergenceError, match=f"outermost band holds the sample's {code}"):
        synthesize(sample, tables, strict=True)
    mended = sample.assign(age=sample.age.mask(sample.age == code))
    assert synthesize(mended, tables, strict=True, unanswered="keep").converged


@pytest.mark.parametrize(
    "headers",
    [
        "0-14¹,15-64²,65+",
        "0-14,15-64,65 und mehr 1)",
        "Até 14 anos,Mais de 14 a 64 anos,Mais de 64 anos",
        "age=15세 미만,15~64세,65세 이상",
    ],
)
def test_bands_with_footnotes_or_one_name_are_read_without_a_doubt(synthesize, file, headers):
    people = synthesize(SAMPLE, [file(f"{headers} / 300,1000,500")], strict=True).individuals()
    assert np.histogram(people.age, [0, 15, 65, 90])[0].tolist() == [300, 1000, 500]
    assert people.age.isin([14, 64]).sum() == 40


@pytest.mark.parametrize("label", ["05-Sep", "Senioren"])
def test_a_label_among_bands_that_is_no_band_is_named(synthesize, file, label):
    with pytest.raises(InputError, match=f"'{label}' could not be read as a band of 'age'"):
        synthesize(SAMPLE, [file(f"age,n / 0-4,5 / {label},5 / 10-64,55")])


def test_counts_that_were_rounded_apart_from_their_total_do_not_stop_a_strict_run(told, file):
    table = file("zone,male,female,Total / a,1255,510,1760 / b,345,360,705")
    population, said = told(SAMPLE, [table], strict=True)
    assert "not to its stated total of 1,760" in said
    assert len(population.individuals()) == 2470


@pytest.mark.parametrize(
    "text",
    [
        "zone,male,female / a,1011,1030 / b,1530,1490 / North,2541,2520 / c,730,760 / d,911,905"
        " / South,1641,1665 / Total,4182,4185",
        "zone,male,female / a,5011,4030 / b,3530,5490 / c,11499,10520 / Total,20000,20000",
        ",male,female / 2000,9011,8030 / 2007,3530,3490 / 2008,5499,5520",
        "zone,male,female / 2001.01,911,830 / 2001.02,353,349 / 2002.01,549,552 / 2002.02,70,95",
        "zone,0-29,30-59,60+ / a,90,80,70 / b,50,60,55 / c,44,41,49 / d,2,3,1",
        "zone,male,female / a,200,200 / b,100,100 / c,300,300 / d,200,200 / e,200,200",
        "zone,male,female / a,490,510 / b,521,480 / c,505,494",
    ],
)
def test_sound_tables_that_resemble_those_signs_pass_a_strict_run(told, file, text):
    assert told(SAMPLE, [file(text)], strict=True)[0].converged
