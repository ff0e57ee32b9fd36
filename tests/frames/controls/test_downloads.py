"""Tables as offices publish them. Those written here are made up, in the offices' layouts."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError

SAMPLE = pd.DataFrame(
    [(s, a) for s in ("Male", "Female") for a in (3, 40, 70)], columns=["sex", "age"]
)
WANTED = [11, 52, 23, 14, 55, 26, 7, 38, 19, 10, 31, 12]
"""In two zones: men of three ages, and then women."""
RACES = [
    "White alone",
    "Black or African American alone",
    "American Indian and Alaska Native alone",
    "Asian alone",
    "Native Hawaiian and Other Pacific Islander alone",
    "Some other race alone",
]
MIXED = [
    "Two races including Some other race",
    "Two races excluding Some other race, and three or more races",
]
BROAD = ["Owned", "Social rented", "Private rented"]
FINE = [
    "Owned outright",
    "Owned with a mortgage or loan",
    "Rented from council (Local Authority)",
    "Other social rented",
    "Private landlord or letting agency",
    "Employer of a household member",
    "Relative or friend of household member",
    "Other",
]
UNDIVIDED = ["Shared ownership (part owned and part rented)", "Living rent free"]
CUBE = np.reshape(WANTED, (2, 2, 3))
AGES = "0-15", "16-64", "65+"


def long_rows(line, sexes=("Male", "Female"), ages=AGES, zones=("North", "South"), cube=CUBE):
    return "\n".join(
        line.format(zone=zones[z], sex=sexes[s], age=ages[a], n=cube[z, s, a], z=z, s=s, a=a)
        for z, s, a in np.ndindex(cube.shape)
    )


def with_totals(cube):
    for axis in 1, 2:
        cube = np.concatenate([cube.sum(axis, keepdims=True), cube], axis)
    return cube


def written_once():
    cells = ((z, s, a, CUBE[z, s, a]) for z, s, a in np.ndindex(CUBE.shape))
    return "\n".join(
        f"{['North', 'South'][z] * (s == a == 0)},{['Male', 'Female'][s] * (a == 0)},"
        f'"{AGES[a]}",{n},'
        for z, s, a, n in cells
    )


FILTERS = (
    'Bureau of Figures\n\n"2021 Census - counting persons"\n"Area by Sex by Age"\n\nFilters:\n'
    '"Default Summation","Person Records"\n"Year","2021"\n\n\n'
)
INFO = '\n\n\n"Data source: a census, made up"\n\n"INFO","Cells have been randomly adjusted."\n'
LAYOUTS = {
    "labels written once": (
        f'{FILTERS}"Area","Sex","Age",\n{written_once()}{INFO}',
        {"zone": "Area"},
    ),
    "two rows of names under filters": (
        f'{FILTERS},"AGEP Age","0-15 years","16-64 years","65 years and over","Total",\n'
        '"SA2 (UR)","SEXP Sex",\n"North","Male",11,52,23,86,\n,"Female",14,55,26,95,\n'
        '"South","Male",7,38,19,64,\n,"Female",10,31,12,53,\n'
        f'"Total","Male",18,90,42,150,\n,"Female",24,86,38,148,{INFO}',
        {"zone": "SA2 (UR)"},
    ),
    "stacked headers over a rule": (
        "Tabelle: 12411\nBevölkerung nach Kreisen;;;;;;;;;\n;;Geschlecht;;;;;;;\n"
        ";;männlich;;;;weiblich;;;\n"
        + ";"
        + ";unter 16 Jahre;16 bis unter 65 Jahre;65 Jahre und mehr;Insgesamt" * 2
        + "\n;"
        + ";Anzahl" * 8
        + "\n31.12.2021;;;;;;;;;\n01001;Nordkreis;11;52;23;86;14;55;26;95\n"
        "01002;Südkreis;7;38;19;64;10;31;12;53\n__________\n"
        "Die Ergebnisse sind erfunden, und gerundet.\n© Ein Amt, 2022\nStand: 01.06.2022 / 10:00",
        {"recode": {"sex": {"Male": "männlich", "Female": "weiblich"}}},
    ),
    "a database extract": (
        "REF_DATE,GEO,DGUID,Sex,Age group,UOM,UOM_ID,VECTOR,COORDINATE,VALUE,STATUS,DECIMALS\n"
        + long_rows(
            "2021,{zone},2016A{z},{sex},{age},Persons,249,v{z}{s}{a},{z}.{s}.{a},{n},,0",
            ("Both sexes", "Males", "Females"),
            ("All ages", "0 to 15 years", "16 to 64 years", "65 years and over"),
            cube=with_totals(CUBE),
        ),
        {"zone": "GEO"},
    ),
    "packed dimensions and flags": (
        "freq,unit,sex,age,geo\\TIME_PERIOD\t2020 \t2021 \n"
        + long_rows(
            "A,NR,{sex},{age},{zone}\t: c\t{n} p",
            "TMF",
            ("TOTAL", "Y_LT16", "Y16-64", "Y_GE65"),
            cube=with_totals(CUBE),
        ),
        {"zone": "geo", "count": "2021", "recode": {"sex": {"Male": "M", "Female": "F"}}},
    ),
    "codes beside names": (
        "NIVGEO;CODGEO;LIBGEO;SEXE;AGE3;NB\n"
        + long_rows(
            "COM;0100{z};{zone};{sex};{age};{n},0",
            "12",
            ("Moins de 16 ans", "16 à 64 ans", "65 ans ou plus"),
        ),
        {"zone": "CODGEO", "recode": {"sex": {"Male": 1, "Female": 2}}, "rename": {"SEXE": "sex"}},
    ),
    "numbered footnotes": (
        "zone,sex,age,n\n"
        + long_rows("{zone},{sex},{age},{n}*")
        + '\n\nFootnotes:\n1,"Counts are made up, and not rounded."\n2,"So are the zones, too."',
        {},
    ),
    "footnotes that commas split": (
        "zone,sex,age,n\n"
        + long_rows("{zone},{sex},{age},{n}")
        + "\n1) Rounded to 1, 2, or 5 where that is needed"
        + "\n2. Students are counted at home, if known",
        {},
    ),
    "zones across": (
        ",,Area,\nsex,age,North,South\n"
        + "\n".join(
            f"{s},{AGES[a]},{CUBE[0, i, a]},{CUBE[1, i, a]}"
            for i, s in enumerate(("Male", "Female"))
            for a in range(3)
        ),
        {"zone": "Area"},
    ),
    "an attribute to add up": (
        "zone,sex,age,religion,n\n"
        + long_rows("{zone},{sex},{age},none,{n}", cube=CUBE - 4)
        + "\n"
        + long_rows("{zone},{sex},{age},some,4")
        + "\n"
        + long_rows("{zone},{sex},{age},Alle,{n}"),
        {"drop": "religion"},
    ),
    "a year to choose": (
        "year,zone,sex,age,n\n"
        + long_rows("2020,{zone},{sex},{age},9")
        + "\n"
        + long_rows("2021,{zone},{sex},{age},{n}"),
        {"where": {"year": 2021}},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_an_offices_layout_gives_its_people(told, tmp_path, name):
    text, options = LAYOUTS[name]
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    population, said = told(SAMPLE, [tmp_path / "table.csv"], **options)
    assert population.counts["count"].tolist() == WANTED
    assert "taken for units" in said or not said


def test_an_attribute_that_the_sample_lacks_is_added_up_only_if_asked_or_totalled(told, file):
    rows = "zone,sex,religion,n / a,Male,none,3 / a,Male,some,4 / a,Female,none,5 / a,Female,some,6"
    with pytest.raises(InputError, match="--drop religion"):
        told(SAMPLE, [file(rows)])
    assert len(told(SAMPLE, [file(rows)], drop="religion")[0].individuals()) == 18
    population, said = told(SAMPLE, [file(f"{rows} / a,Male,Total,7 / a,Female,Total,11")])
    assert len(population.individuals()) == 18
    assert "only its rows of 'Total'" in said


def test_what_was_left_out_is_on_record_and_the_zones_keep_their_names(told, file, tmp_path):
    text = (
        "Residents / code,name,Male,Female,Total,Male (%) / E1,Upton,1,..,3,33 / E2,Lowe,3,4,7,43"
    )
    population, said = told(SAMPLE, [file(f"{text} / Source: made up")], zone="code")
    assert set(population.individuals().value_counts(["code", "name"]).items()) == {
        (("E1", "Upton"), 3),
        (("E2", "Lowe"), 7),
    }
    population.write(tmp_path / "out")
    record = json.loads((tmp_path / "out" / "run.json").read_text())
    assert record["warnings"] == [said]
    for left_out in "'Residents'", "'Source: made up'", "'Total'", "'Male (%)'", "sex=Female":
        assert left_out in "".join(record["assumptions"])


@pytest.mark.parametrize("name", ["acs-b02001.csv", "acs-b02001.zip"])
@pytest.mark.parametrize("mixed", [["Two or more races"], MIXED])
@pytest.mark.parametrize("zone", ["GEO_ID", "NAME", "id"])
def test_the_american_community_survey(synthesize, data, name, mixed, zone):
    sample = pd.DataFrame({"race": RACES + mixed, "age": range(len(RACES + mixed))})
    counts = synthesize(sample, [data / "downloads" / name], zone=zone).counts
    assert counts["count"].sum() == 328_239_523
    assert len(counts) == 4 * len(sample)


@pytest.mark.parametrize("tenures", [BROAD, FINE, [*FINE[:2], *BROAD[1:]]])
def test_nomis(synthesize, data, tenures):
    sample = pd.DataFrame({"tenure": tenures + UNDIVIDED})
    table = data / "downloads" / "nomis-tenure.csv"
    counts = synthesize(sample, [table], zone="geography code").counts
    assert (counts["count"].sum(), counts["geography code"].nunique()) == (23_366_044, 348)
    first = counts[counts["geography code"] == "E06000005"]["count"].iloc[0]
    assert first == (30_289 if tenures == BROAD else 13_810)


@pytest.mark.parametrize("education", [None, ["low", "middle", "high", "at school"]])
def test_amsterdam(told, data, education):
    rows = [
        (s, a, e) for s in ("male", "female") for a in (5, 20, 30, 50, 70) for e in education or [0]
    ]
    sample = pd.DataFrame(rows, columns=["sex", "age", "education"])
    path = data / "downloads" / "amsterdam-neighbourhoods.csv"
    population, said = told(sample, [path], zone="neighb_code", weights_only=True)
    table = pd.read_csv(path)
    assert population.fit.zone.nunique() == 469
    assert population.weights.weight.sum() == pytest.approx(
        table[["male", "female"]].to_numpy().sum()
    )
    assert "The totals differ in" in said
    assert ("taken to be the rest" if education else "matches 'low', 'middle' and 'high'") in said


def test_padded_numbers_and_vacant_dwellings(told, data, file):
    folder = data / "downloads"
    tables = [file("np,n / 1,300 / 2,350 / 3+,350"), file("Under 18,18 and over / 600,1800")]
    options = {"persons": folder / "pums-persons.csv", "household_id": "serialno", "weight": "wgtp"}
    population, said = told(folder / "pums-households.csv", tables, **options)
    assert population.converged
    assert (population.persons().agep.astype(int) < 18).sum() == 600
    assert "27 household(s)" in said
