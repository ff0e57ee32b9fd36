"""The shell examples of the README and the docs run as they are printed."""

import os
import re
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxsynth.cli.town import made_up_town
from tests.test_docs import PAGES, ROOT

EXAMPLES = [
    pytest.param(example, id=f"{page.name}-{number}")
    for page in PAGES
    for number, example in enumerate(
        re.findall(r"^```sh\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    )
    if "jaxsynth " in example
]
PROJECT = "jaxsynth populationsim"
CSV = {
    "survey": "sex,tenure,w,w1,w2\nf,own,2,1,3\nf,rent,2,3,1\nm,own,3,2,4\nm,rent,3,4,2",
    "sexes": "f,m\n52,48",
    "tenures": "own,rent\n60,40",
    "targets": "sex,work,study,idle\nf,10,6,4\nm,12,3,5",
    "seed_households": "hhnum,PUMA,WGTP,NP\n1,7,10,1\n2,7,20,2",
    "seed_persons": "hhnum,AGEP\n1,30\n2,40\n2,9",
    "control_totals_taz": "TAZ,HH\n1,5\n2,7",
    "control_totals_tract": "TRACT,POP\n100,20",
    "geo_cross_walk": "TAZ,TRACTCE,PUMA,REGION\n1,100,7,1\n2,100,7,1",
    "scaled_control_totals_meta": "REGION,KIDS\n# a comment\n1,8",
    "controls": "target,geography,seed_table,importance,control_field,expression\n"
    "num_hh,TAZ,households,1000000,HH,households.NP > 0\n"
    "children,REGION,persons,1000,KIDS,persons.AGEP < 16\n"
    "people,TRACT,persons,1000,POP,persons.AGEP >= 0",
}


def write_inputs(folder):
    rng = np.random.default_rng(0)
    chances = pd.DataFrame(rng.dirichlet([3, 2, 1], 40), columns=["work", "study", "idle"])
    people = chances.assign(sex=["f", "m"] * 20)
    tables = made_up_town() | {"located": made_up_town(located=True)["sample"]}
    tables |= {"people": people, "reform": people[::-1], "pupils": people}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    for name, text in CSV.items():
        (folder / f"{name}.csv").write_text(text + "\n")


def run(example, folder):
    script = f'jaxsynth() {{ "$PYTHON" -m jaxsynth "$@"; }}\n{example}'
    variables = {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT), "SLURM_ARRAY_TASK_ID": "1"}
    subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=os.environ | variables, check=True, timeout=300
    )


@pytest.mark.slow
@pytest.mark.parametrize("example", [x for x in EXAMPLES if PROJECT not in x.values[0]])
def test_the_commands_succeed_and_write_where_they_say(example, tmp_path):
    write_inputs(tmp_path)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        example = example.replace(":7531", f":{free.getsockname()[1]}")
    run(example, tmp_path)
    for out in re.findall(r"--out (\S+)", example):
        (written,) = tmp_path.rglob(out)
        assert written.is_file() or (written / "fit.csv").exists() or any(written.glob("pop*"))


@pytest.mark.slow
def test_the_command_for_a_project_runs_the_real_calm(data, tmp_path):
    (example,) = (x.values[0] for x in EXAMPLES if PROJECT in x.values[0])
    for name in "configs", "data":
        (tmp_path / name).symlink_to(data / "calm")
    run(example, tmp_path)
    households = pd.read_csv(tmp_path / "output" / "synthetic_households.csv")
    wanted = pd.read_csv(data / "calm" / "control_totals_taz.csv").set_index("TAZ").HHBASE
    assert households.TAZ.value_counts().to_dict() == wanted[wanted > 0].to_dict()
