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
    monkeypatch.setattr("jaxsynth.synthesis.reweighting.Reweighting.fit", None)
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
