"""The advice in a message can be pasted into a shell, and is right."""

import re
import shlex
import subprocess
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from jaxsynth.cli.main import main
from tests.cli.commands import TOWN, jaxsynth

SAMPLE = pd.DataFrame(
    [(s, a, h) for s in "MF" for a in (3, 40) for h in (5, 30)], columns=["sex", "age", "hours"]
).assign(pid=range(1, 9), home=["own", "rent, social"] * 4)
SPEC = "target,geography,seed_table,importance,control_field,expression\nn,TAZ,households,1,N,1"
ADVICE = {
    "zone of a wide table": ("geography code,M,F\nE1,1,2\nE2,3,4", "zone"),
    "zone with a quote": ("owner's area,M,F\nE1,1,2\nE2,3,4", "zone"),
    "zone of numbers": ("tract id,M,F\n101,1,2\n102,3,4", "zone"),
    "zone of a long table": ("local area,sex,n\na,M,1\na,F,2\nb,M,3\nb,F,4", "zone"),
    "zone like a flag": ("-area,M,F\nE1,1,2\nE2,3,4", "zone"),
    "a column under another name": ("Sex of $person,n\nM,4\nF,6", None),
    "labels under another name": ('kind of tenure,n\nown,4\n"rent, social",6', "rename"),
    "a title over categories": ("zone,Gender (all),\n,M,F\na,4,6", "rename"),
    "bands of two columns": ("0-15,16+\n4,6", "rename"),
    "a column of bands of two": ("band group,n\n0-15,4\n16+,6", "rename"),
    "wide labels spelt otherwise": ("Male,Female\n4,6", "recode"),
    "long labels spelt otherwise": ('home,n\nOwner,4\n"Rent, social sector",6', "recode"),
    "columns that are no controls": ('M,F,"land, km2",$ spent\n4,6,77,91', "drop"),
    "an attribute that is lacking": (
        "zone,sex,faith group,n\na,M,x,1\na,M,y,3\na,F,x,2\na,F,y,4",
        "drop",
    ),
    "several dates": (
        "zone,ref date,sex,n\na,2020,M,9\na,2020,F,9\na,2021,M,4\na,2021,F,6",
        "where",
    ),
    "several columns of counts": ("sex,2020,2021\nM,9,4\nF,9,6", "count"),
    "months in headers": ("zone,2024.06,,2024.07,\n,M,F,M,F\na,9,9,4,6", "drop"),
    "a year, an area and a longitude": (
        "zone,Year,land area,longitude,M,F\na,2021,12.5,-71.2,1,2\nb,2021,40.1,-70.9,3,4",
        "drop",
    ),
    "an estimate and its summary": ("zone,sex,schatting,samen\na,M,4,10\na,F,6,10", "count"),
    "an area before the counts": (
        "zone,land,longitude,sex,adults\na,1.5,-71,M,4\na,1.5,-71,F,6",
        "count",
    ),
    "counts that are taken for zones": ("sex,now,then,later\nM,4,70,81\nF,6,95,72", "count"),
    "labels that are taken for zones": (',own,"rent, social"\nM,1,2\nF,3,4', "rename"),
    "zones like bands": ('zone,own,"rent, social"\n0-15 years,1,2\n16-64 years,3,4', "zone"),
    "bands like zones": ('zone,own,"rent, social"\n0-15 years,1,2\n16-64 years,3,4', "rename"),
    "rows to choose": ("zone,sex,kind,n\na,M,x,4\na,F,x,6\na,M,y,9\na,F,y,8", "where"),
    "zones that are ignored": ("tract,sex,n\n101,M,4\n102,F,6", "zone"),
    "a column that is no attribute": ("zone,sex,home,n\na,M,x,4\na,F,y,5\na,F,z,1", "drop"),
    "dates in headers": ("zone,M,,F,\n,2020,2021,2020,2021\na,9,4,9,6", "drop"),
}


def pasted(advice):
    """The words that a shell makes of it."""
    shown = subprocess.run(
        ["sh", "-c", f"printf '%s\\0' {advice}"], capture_output=True, check=True
    )
    return shown.stdout.decode().split("\0")[:-1]


def advised(message, flag):
    return pasted(re.search(rf"\((--{flag}[ =](?:'[^']*'|\"'\"|[^ ')])+)\)", message)[1])


@pytest.mark.parametrize("case", ADVICE)
def test_a_flag_that_is_advised_mends_the_run(here, capsys, case):
    text, flag = ADVICE[case]
    SAMPLE.to_csv("s.csv", index=False)
    Path("t.csv").write_text(text)
    command = shlex.split("synthesize s.csv t.csv --out out --force")
    if flag:
        main(command)
        command += advised(capsys.readouterr().err, flag)
    assert main(command) == 0
    assert "warning" not in capsys.readouterr().err
    assert len(pd.read_csv("out/population-0000.csv")) == 10


def test_a_strict_run_gives_the_flag_that_settles_its_doubt(here, capsys):
    SAMPLE.to_csv("s.csv", index=False)
    Path("my table.csv").write_text("zone,M,F,Total\na,4,x,10")
    command = ["synthesize", "s.csv", "my table.csv", "--strict", "--out", "out"]
    assert main(command) == 1
    assert not list(Path("out").glob("*.csv"))
    assert main(command + advised(capsys.readouterr().err, "accept")) == 0


def test_the_flag_that_settles_a_doubt_is_more_than_a_long_name(here, capsys):
    SAMPLE.to_csv("s.csv", index=False)
    name = "Census 2021. A table of all the people by sex and by ward.csv"
    Path(name).write_text("In thousands\n\nzone,M,F,Total\na,4,x,10")
    command = ["synthesize", "s.csv", name, "--strict", "--out", "out"]
    assert main(command) == 1
    assert main(command + advised(capsys.readouterr().err, "accept")) == 1


@pytest.mark.parametrize("text", ["cars,n\n1,5\n2,3\n3,2", "zone,1,2,3\na,5,3,2"])
def test_codes_that_are_shifted_are_recoded_in_order(here, capsys, text):
    Path("s.csv").write_text("cars\n0\n1\n2")
    Path("t.csv").write_text(text)
    command = shlex.split("synthesize s.csv t.csv --out out --backend numpy")
    assert main(command) == 2
    assert main(command + advised(capsys.readouterr().err, "recode")) == 0
    assert pd.read_csv("out/population-0000.csv").groupby("cars").size().tolist() == [5, 3, 2]


@pytest.mark.parametrize(
    ("text", "flag"), [("tract,young,old\n101,3,7", "zone"), ("size,hh\n1,3\n2,4\n3,3", "count")]
)
def test_advice_with_no_sample(here, capsys, text, flag):
    Path("t.csv").write_text(text)
    command = shlex.split("synthesize t.csv --no-sample --strict --out out")
    assert main(command) == 2
    assert main(command + advised(capsys.readouterr().err, flag)) == 0
    assert len(pd.read_csv("out/population-0000.csv")) == 10


@pytest.mark.parametrize(
    ("given", "advice", "flags"),
    [
        ("--persons p.csv", "(--household-id)", "--household-id pid"),
        ("--crosswalk w.csv", "finest zones (--zone)", "--zone area"),
        ("--zone area --replicate-weights r1,r2", "(--members 2)", "--members 2"),
    ],
)
def test_advice_about_other_options(here, capsys, given, advice, flags):
    SAMPLE.assign(r1=1, r2=[0.5, 1.5] * 4).to_csv("s.csv", index=False)
    SAMPLE[["pid"]].to_csv("p.csv", index=False)
    Path("w.csv").write_text("area,town\na,x")
    Path("t.csv").write_text("M,F\n4,6" if "persons" in given else "area,M,F\na,4,6")
    command = f"synthesize s.csv t.csv --strict --out out {given}"
    assert jaxsynth(command) != 0
    assert advice in capsys.readouterr().err
    assert jaxsynth(f"{command} {flags}") == 0


SEXES = "M,F\n4,6"
WORDS = {
    "holds shares, not counts. Give each zone's population (--total)": ("M,F\n.4,.6", "--total 10"),
    "other shares, give each zone's population (--total)": (
        "M,F\n40.5,59.5\n20.5,79.5",
        "--total 5",
    ),
    "or give each zone's population (--total)": ("In thousands\n\nM,F\n2,3", "--total 10"),
    "Multiply them by 1,000 and remove that unit": ("In thousands\n\nM,F\n2,3", SEXES),
    "Give decimal as '.' or ',' (--decimal)": ("M;F\n4,000;6,000", "--decimal ,"),
    "give the right encoding (--encoding)": ("zone,M,F\nLiège,4,6", "--encoding latin-1"),
    "misses='proportional' (--misses)": ("M,F,age=3,age=40\n4,6,50,50", "--misses proportional"),
    "what the table calls the sample's values (--recode)": ("age,n\n3,10", "--recode age:40=3"),
    "If that is right, write it so": ("age,n\n0-29,4\n30,6", "age,n\n0-29,4\n30+,6"),
    "open, write it like '80+'": ("age,n\n3,10", "age,n\nunder 5,4\n5+,6"),
    "put that in a column of its own": (
        "zone,June,,July,\n,M,F,M,F\na,1,2,3,4",
        "zone,sex,n\nJune,M,1\nJune,F,2\nJuly,M,3\nJuly,F,4",
    ),
    'label it "Total" or remove it': (
        "zone,M,F\na,100,200\nb,100,100\nc,200,300\nLand,400,600",
        "zone,M,F\na,1,2\nb,1,1\nc,2,3\nTotal,4,6",
    ),
    "Write an empty zone as zeros": ("M,F\n1,2\n1,2\n,\n2,2", "M,F\n1,2\n1,2\n0,0\n2,2"),
}


@pytest.mark.parametrize("advice", WORDS)
def test_advice_in_words_mends_the_run(here, capsys, advice):
    """The remedy is either some flags, or the table as it is to be written."""
    text, remedy = WORDS[advice]
    SAMPLE.to_csv("s.csv", index=False)
    Path("t.csv").write_text(text, "latin-1")
    command = "synthesize s.csv t.csv --out out --force --backend numpy"
    jaxsynth(command)
    assert advice in capsys.readouterr().err
    if remedy.startswith("--"):
        command += f" {remedy}"
    else:
        Path("t.csv").write_text(remedy)
    assert jaxsynth(command) == 0
    said = capsys.readouterr().err
    assert advice not in said
    assert "warning" not in said or "was scaled" in said
    assert len(pd.read_csv("out/population-0000.csv")) == 10


@pytest.mark.parametrize(
    ("text", "advice", "flags"),
    [
        ("sex,n\nM,1\nF,1.4", "in by (--by)", "--by sex"),
        ("n (%)\n30", "pass shares=False (--no-shares)", "--no-shares"),
        ("n\n0.9", "(--shares or --no-shares)", "--shares"),
        ("n\n240", "need weights (--weight)", "--weight hours"),
    ],
)
def test_advice_about_an_alignment(here, capsys, text, advice, flags):
    pd.concat([SAMPLE] * 5).assign(p=0.3 if "%" in text else 0.1).to_csv("s.csv", index=False)
    Path("t.csv").write_text(text)
    command = "align s.csv t.csv --columns p --out out --force --strict"
    assert jaxsynth(command) != 0
    assert advice in capsys.readouterr().err
    assert jaxsynth(f"{command} {flags}") == 0


def test_every_run_says_how_each_table_was_read(here, capsys):
    assert jaxsynth(f"{TOWN} --out out --backend numpy") == 0
    lines, people = capsys.readouterr().err.splitlines(), pd.read_csv("age_sex.csv")["count"].sum()
    for name, layout in ("age_sex", "long"), ("work", "wide"), ("tenure", "wide"):
        (line,) = [line for line in lines if line.startswith(f"{name}.csv: 8 zones")]
        assert f"read {layout}" in line
        assert f"controls, adding up to {people:,}" in line


@pytest.mark.parametrize(
    ("files", "flag"),
    [
        ({"a": "TAZ id,N\n5,4\n6,6"}, "zone"),
        ({"a": "TAZ,N\n5,4\n6,6", "walk": "the TAZ,area\n5,M\n6,F"}, "rename"),
    ],
)
def test_advice_about_a_spec_or_a_crosswalk(here, capsys, files, flag):
    SAMPLE.to_csv("s.csv", index=False)
    for name, text in (files | {"spec": SPEC}).items():
        Path(f"{name}.csv").write_text(text)
    command = shlex.split("synthesize s.csv TAZ=a.csv --spec spec.csv --out out --force")
    if "walk" in files:
        Path("spec.csv").write_text(f"{SPEC}\nm,area,households,1,N,1")
        Path("b.csv").write_text("area,N\nM,4\nF,6")
        command += ["area=b.csv", "--crosswalk", "walk.csv"]
    main(command)
    assert main(command + advised(capsys.readouterr().err, flag)) == 0
    assert set(pd.read_csv("out/population-0000.csv").iloc[:, 0]) == {5, 6}


def test_a_sheet_or_a_file_that_is_advised_can_be_named(here, capsys):
    with pd.ExcelWriter("my book.xlsx") as book:
        for sheet in "Table 1", "Notes":
            pd.read_csv("work.csv").to_excel(book, sheet_name=sheet, index=False)
    with zipfile.ZipFile("my files.zip", "w") as archive:
        for name in "work", "tenure":
            archive.write(f"{name}.csv", f"a folder/{name}.csv")
    for path in "my book.xlsx", "my files.zip":
        assert main(["synthesize", "sample.csv", path, "--dry-run"]) == 2
        named = pasted(capsys.readouterr().err.partition("as in ")[2])
        assert main(["synthesize", "sample.csv", *named, "--dry-run"]) == 0


def test_a_dry_run_says_how_each_file_is_read_and_writes_nothing(here, capsys, monkeypatch):
    monkeypatch.setattr("jaxsynth.synthesis.streamed.reweighting.Reweighting.fit", None)
    Path("work.csv").write_text("Work\n" + Path("work.csv").read_text() + "Source: made up\n")
    assert jaxsynth(f"{TOWN} --dry-run --members 3 --out out") == 0
    shown, people = capsys.readouterr().out, pd.read_csv("age_sex.csv")["count"].sum()
    for part in (
        "work.csv: 8 zones, from the column 'zone'",
        f"'work': 3 controls, adding up to {people:,}",
        "full time -> work=full time",
        "('Source: made up'): left out as notes",
        f"3 members of about {people:,} records. Expect about",
    ):
        assert part in shown
    assert not Path("out").exists()
