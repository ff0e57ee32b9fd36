"""Real regions, from their files to ours, recounted by pandas."""

import pandas as pd
import pytest

from benchmarks import regions
from jaxsynth.cli.main import main


def run(region, out, *flags):
    """The recount, which the table of the fit must agree with."""
    assert main([*region.arguments(), *flags, "--out", str(out)]) == 0
    recount = region.recount(out)
    both = recount.merge(pd.read_csv(out / "fit.csv"), "outer", ["level", "zone", "control"])
    assert both.achieved_x.tolist() == both.achieved_y.tolist()
    return recount


def test_the_whole_of_calm(data, tmp_path):
    assert run(regions.CALM, tmp_path).error.abs().sum() <= 46


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "most"), [([], 150), (["--polish"], 10)])
def test_one_area_of_chicago(data, tmp_path, flags, most):
    area = regions.CHICAGO.area(3307, tmp_path / "area")
    assert run(area, tmp_path / "out", "--backend", "jax", *flags).error.abs().sum() <= most


@pytest.mark.slow
def test_metro_under_its_county(data, tmp_path):
    assert run(regions.METRO, tmp_path).error.abs().sum() <= 1_000


@pytest.mark.slow
def test_all_of_chicago_under_a_cap(data, tmp_path):
    recount = run(regions.CHICAGO, tmp_path, "--backend", "jax", "--max-expansion", "30")
    achieved = recount.groupby("control").achieved.sum()
    assert achieved.num_hh == 3_920_837
    persons = pd.read_csv(tmp_path / "persons-0000.csv", usecols=["AGEP"]).AGEP
    assert [(persons < 16).sum(), (persons >= 16).sum()] == [achieved.children, achieved.adults]
    assert regions.CHICAGO.largest_expansion(tmp_path) <= 30
