"""A message that asks for another input, or another option, is satisfied when it is given."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.commands import jaxsynth

SPEC = "target,geography,seed_table,importance,control_field,expression\nn,TAZ,households,1,N,1\n"
FILES = {
    "s.csv": "id,sex,car,town\n1,M,yes,x\n2,M,no,y\n3,F,yes,x\n4,F,,y",
    "persons.csv": "id,age\n1,30\n2,40\n3,50\n4,60",
    "sex.csv": "TAZ,M,F\na,2,3\nb,2,3",
    "errors.csv": "TAZ,M,F\na,1,1\nb,1,1",
    "car.csv": "TAZ,yes,no\na,3,2\nb,3,2",
    "taz.csv": "TAZ,N,P\na,4,4\nb,6,6",
    "town.csv": "town,N\nx,4\ny,6",
    "crosswalk.csv": "TAZ,town\na,x\nb,y",
    "of_persons.csv": f"{SPEC}p,TAZ,persons,1,P,1",
    "of_towns.csv": f"{SPEC}m,town,households,1,N,1",
}
# The advice, the arguments that bring it on, and what following it adds.
SYNTHESES = [
    (
        "give the persons (--persons)",
        "TAZ=taz.csv --spec of_persons.csv",
        "--persons persons.csv --household-id id",
    ),
    (
        "Give a crosswalk (--crosswalk)",
        "TAZ=taz.csv town=town.csv --spec of_towns.csv",
        "--crosswalk crosswalk.csv",
    ),
    ("set unanswered (--unanswered keep)", "car.csv --zone TAZ", "--unanswered keep"),
]


@pytest.fixture
def files(here):
    for name, text in FILES.items():
        Path(name).write_text(text)


def follow(capsys, advice, command, mended):
    """Check that a command gives the advice, and that the mended one passes without it."""
    jaxsynth(command)
    assert advice in capsys.readouterr().err
    assert jaxsynth(mended) == 0
    assert advice not in capsys.readouterr().err


@pytest.mark.parametrize(("advice", "given", "more"), SYNTHESES)
def test_an_input_that_a_synthesis_lacks(files, capsys, advice, given, more):
    command = f"synthesize s.csv {given} --out out --force --backend numpy"
    follow(capsys, advice, command, f"{command} {more}")
    assert len(pd.read_csv("out/population-0000.csv")) == 10


def test_errors_that_are_in_a_table_of_their_own(files, capsys):
    command = "synthesize s.csv sex.csv --zone TAZ --out out --backend numpy"
    follow(
        capsys,
        "give those as standard errors (--standard-errors)",
        f"{command} --margins-of-error",
        f"{command} --standard-errors errors.csv",
    )


def test_earlier_results_without_the_samples_id(files, capsys):
    command = "synthesize s.csv sex.csv --zone TAZ --force --backend numpy"
    assert jaxsynth(f"{command} --out bare --columns sex") == 0
    assert jaxsynth(f"{command} --out known --columns id,sex") == 0
    follow(
        capsys,
        "Write results with the sample's id (--columns)",
        f"{command} --out out --earlier bare",
        f"{command} --out out --earlier known",
    )
    assert pd.read_csv("out/population-0000.csv").id.equals(
        pd.read_csv("known/population-0000.csv").id
    )


@pytest.mark.parametrize(
    ("advice", "given", "mended"),
    [
        ("add draw (--draw)", "t.csv --members 2", "t.csv --members 2 --draw"),
        ("add draw (--draw)", "t.csv --id id", "t.csv --id id --draw"),
        ("the shifts of an earlier run (--shifts)", "", "--shifts first/shifts.csv"),
        ("as the second table, without shifts", "--shifts t.csv", "t.csv"),
        ("(--shares) scales any other figures", "ratios.csv", "ratios.csv --shares"),
    ],
)
def test_an_option_that_an_alignment_lacks(here, capsys, advice, given, mended):
    pd.DataFrame({"id": range(40), "a": 0.5, "b": 0.5}).to_csv("p.csv", index=False)
    Path("t.csv").write_text("a,b\n10,30")
    Path("ratios.csv").write_text("a,b\n2,6")
    options = "--columns a,b --force --out"
    assert jaxsynth(f"align p.csv t.csv {options} first") == 0
    follow(
        capsys, advice, f"align p.csv {given} {options} out", f"align p.csv {mended} {options} out"
    )
    assert np.allclose(pd.read_csv("out/aligned.csv").a, 0.25)


def test_a_column_whose_name_an_alignment_needs(here, capsys):
    pd.DataFrame({"outcome": range(40), "p": 0.5}).to_csv("p.csv", index=False)
    command = "align p.csv 10 --columns p --draw --out out"
    follow(capsys, "rename (--rename)", command, f"{command} --rename outcome=before")
    assert pd.read_csv("out/aligned.csv").outcome.sum() == 10


def test_advice_about_look_alikes(here, capsys):
    town = np.random.default_rng(0).integers(0, 12, 1200)
    real = pd.DataFrame({"town": town, "region": town // 4}).map("place {}".format)
    real.to_csv("real.csv", index=False)
    command = "summarize real.csv --out s.json --force"
    follow(capsys, "(--method trees)", command, f"{command} --method trees")
    command = "simulate s.json --out rows.csv"
    follow(capsys, "how many rows to draw (--rows)", command, f"{command} --rows 50")
    rows = pd.read_csv("rows.csv")
    assert len(rows) == 50
    assert len(rows.merge(real.drop_duplicates())) == 50
