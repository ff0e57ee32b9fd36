import base64
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import jaxsynth
from jaxsynth import plot
from jaxsynth.cli.main import main
from jaxsynth.cli.town import made_up_town
from jaxsynth.plot.report_data import ReportData
from jaxsynth.synthesis.layout import blocks

MARKUP = "<script>$x^$</script>&東"
TOWN = ["synthesize", "sample.csv", "age_sex.csv", "work.csv", "--out", "out"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def unmet(zones, members):
    """A population whose sample lacks one pair of categories."""
    sample = pd.DataFrame({MARKUP: [*"aab"], "sex": ["f", MARKUP, MARKUP]})
    cells = pd.MultiIndex.from_product([zones, [*"ab"], ["f", MARKUP]], names=["zone", *sample])
    table = cells.to_frame(index=False)
    table["count"] = np.random.default_rng(0).integers(1, 50, len(table))
    with pytest.warns(jaxsynth.ConvergenceWarning):
        return jaxsynth.synthesize(sample, [table], members=members, backend="numpy")


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in made_up_town().items():
        table.to_csv(f"{name}.csv", index=False)
    return tmp_path


def test_text_stays_text_and_the_bytes_are_the_same_in_any_style(tmp_path):
    population, path = unmet([MARKUP, "bell\a"], 1), tmp_path / "report.html"
    plot.report(population, path)
    page = Page(path)
    assert "script" not in page.tags
    assert f"{MARKUP}=b, sex=f" in page.texts
    assert len(page.sources) == 3
    for source, labelled in zip(page.sources, (False, True, True), strict=True):
        picture = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert (MARKUP in ElementTree.fromstring(picture).itertext()) == labelled

    first = path.read_bytes()
    with pytest.raises(jaxsynth.InputError, match="force"):
        plot.report(population, path)
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        plot.report(population, path, force=True)
    assert path.read_bytes() == first


def test_the_figures_gathered_block_by_block_are_those_of_the_whole_fit(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 200)
    population = unmet(np.arange(50), 2)
    assert len(population._run.engine.blocks) > 1
    data = ReportData.of(population._run)
    fit = population.fit.assign(miss=population.fit.error.abs())
    by_zone = fit.groupby("zone").miss.sum() / 2
    np.testing.assert_allclose(data.zones.error, by_zone.nlargest(20))
    np.testing.assert_allclose(data.zones.error, by_zone[data.zones.zone])
    by_control = fit.groupby("control", sort=False)
    np.testing.assert_allclose(data.controls.target, by_control.target.sum() / 2)
    np.testing.assert_allclose(data.controls.error, by_control.miss.sum() / 2)
    np.testing.assert_allclose(data.controls.largest, by_control.miss.max())
    np.testing.assert_allclose(data.copies, population.counts.groupby("record")["count"].sum() / 2)


def test_the_command_writes_a_report_and_leaves_no_stale_one(here, capsys):
    assert main([*TOWN, "--report"]) == 0
    assert any("Every control is met" in text for text in Page(here / "out/report.html").texts)
    assert main([*TOWN, "--force", "--seed", "1"]) == 0
    assert not (here / "out/report.html").exists()
    assert main([*TOWN, "--resume", "--seed", "1", "--report"]) == 2
    assert "has no report" in capsys.readouterr().err


def test_a_missing_matplotlib_is_named_before_any_work(here, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "jaxsynth.plot")
    assert main([*TOWN, "--report"]) == 2
    assert "pip install matplotlib" in capsys.readouterr().err
    assert not (here / "out").exists()
