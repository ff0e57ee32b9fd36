import json

import pytest

from tests.ensembles.four_devices import CHECKS
from tests.ensembles.launch import finish, python

QUICK = ["run_ensemble()", "sobol_indices()", "meshes()", "apportion"]


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(QUICK, id="a few"),
        pytest.param(sorted(set(CHECKS) - set(QUICK)), id="the rest", marks=pytest.mark.slow),
    ],
)
def test_four_devices_give_what_one_does(names, tmp_path):
    path = tmp_path / "outcomes.json"
    with python("-m", "tests.ensembles.four_devices", path, *names, devices=4) as process:
        status, output = finish(process, 1800)
    assert status == 0, output
    outcomes = json.loads(path.read_text())
    failures = [f"{name}: {outcomes[name]}" for name in names if outcomes[name] != "same"]
    assert not failures, "\n".join(failures)
