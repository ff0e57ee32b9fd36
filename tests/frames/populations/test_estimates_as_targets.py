"""Targets with standard errors."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import surveys
from jaxsynth import ConvergenceWarning, InputError, calibrate
from jaxsynth.cli.main import main
from tests.frames.controls.test_downloads import RACES

SAMPLE = pd.DataFrame(
    [(s, c, 10.0 + 3 * i) for i, (s, c) in enumerate(["fy", "fn", "my", "mn"] * 3)],
    columns=["sex", "car", "w"],
).replace({"y": "yes", "n": "no"})
SEXES = pd.DataFrame({"zone": ["a", "b"], "f": [90, 60], "m": [70, 80]})
CARS = pd.DataFrame({"zone": ["a", "b"], "yes": [130, 20], "no": [45, 110]})
ERRORS = pd.DataFrame({"zone": ["b", "a"], "no": [12, 9], "yes": [8, 20]})


def test_each_zone_is_the_calibration_with_variances_over_the_population_of_a_record(synthesize):
    population = synthesize(
        SAMPLE, [SEXES, CARS], weight="w", standard_errors=[None, ERRORS], weights_only=True
    )
    incidence = pd.get_dummies(SAMPLE[["sex", "car"]]).to_numpy(float)
    targets = np.array([[90, 70, 45, 130], [60, 80, 110, 20]])
    variances = np.array([[0, 0, 9, 20], [0, 0, 12, 8]]) ** 2 * len(SAMPLE) / 300
    expected = calibrate(incidence, targets, weights=SAMPLE.w.to_numpy(), variances=variances)
    np.testing.assert_allclose(population.weights.weight, expected.weights.ravel(), 1e-6)
    assert population.converged


@pytest.mark.parametrize("weight", [1, 1000, 1e6])
def test_the_scale_of_the_starting_weights_makes_no_difference(synthesize, weight):
    sample = pd.DataFrame({"car": ["yes", "no"] * 500, "w": weight})
    cars = pd.DataFrame({"car": ["yes", "no"], "count": [530_000, 470_000]})
    errors = [cars.assign(count=20_000)]
    fit = synthesize(sample, [cars], weight="w", standard_errors=errors, weights_only=True).fit
    # The root of log(x / 500,000) = (530,000 − x) × 1,000 / 20,000².
    assert fit.set_index("control").achieved["car=yes"] == pytest.approx(516_789, abs=1)


@pytest.mark.parametrize("backend", ["numpy", pytest.param("jax", marks=pytest.mark.slow)])
def test_whole_people_meet_the_exact_table_and_the_fitted_totals(synthesize, backend):
    population = synthesize(
        SAMPLE,
        [SEXES, CARS],
        weight="w",
        standard_errors=[None, ERRORS],
        members=3,
        backend=backend,
    )
    weights = population.weights.assign(car=lambda x: SAMPLE.car[x.record].to_numpy())
    fitted = weights.groupby(["zone", "car"]).weight.sum()
    for member in range(3):
        people = population.individuals(member)
        assert people.groupby(["zone", "sex"]).size().tolist() == [90, 70, 60, 80]
        assert (people.groupby(["zone", "car"]).size() - fitted).abs().max() < 1
    assert population.fit.met.all()
    assert population.fit.margin_of_error.max() == pytest.approx(1.645 * 20)


def test_an_estimate_that_is_pulled_beyond_its_margin_is_not_met(told):
    errors = ERRORS.assign(yes=1, no=1)
    population, said = told(SAMPLE, [SEXES, CARS], weight="w", standard_errors=[None, errors])
    assert not population.converged
    assert "± 1.6" in said


def test_the_command_and_its_report_show_the_margins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"s": SAMPLE, "x": SEXES, "c": CARS, "e": ERRORS}.items():
        table.to_csv(f"{name}.csv", index=False)
    words = "synthesize s.csv x.csv c.csv --weight w --standard-errors - e.csv --report --out o"
    assert not main([*words.split(), "--strict"])
    assert pd.read_csv("o/fit.csv").met.all()
    assert "Zones beyond the margin of error" in (tmp_path / "o" / "report.html").read_text()
    inputs = json.loads((tmp_path / "o" / "run.json").read_text())["inputs"]
    assert "e.csv" in [table["name"] for table in inputs]


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ([ERRORS], "2 control table"),
        ([None, ERRORS[:1]], "no rows for zone 'a'"),
        ([None, ERRORS.assign(yes=-1)], "negative"),
        ([None, ERRORS.rename(columns={"yes": "u", "no": "v"})], "no column of errors"),
    ],
)
def test_errors_that_do_not_fit_their_table_are_named(synthesize, errors, message):
    with pytest.raises(InputError, match=message):
        synthesize(SAMPLE, [SEXES, CARS], standard_errors=errors)


def test_a_downloads_own_margins_of_error_are_used_with_one_flag(synthesize, data):
    sample = pd.DataFrame({"race": [*RACES, "Two or more races"], "w": 1e7})
    path = data / "downloads" / "acs-b02001.csv"
    fit = synthesize(sample, [path], zone="GEO_ID", weight="w", margins_of_error=True).fit
    table = pd.read_csv(path, skiprows=[1]).set_index("GEO_ID")
    white = fit[fit.control == "race=White alone"].set_index("zone")
    np.testing.assert_allclose(white.margin_of_error, table.B02001_002M[white.index])
    assert fit.met.all()


@pytest.mark.parametrize("area", ["4701601", pytest.param("4701603", marks=pytest.mark.slow)])
@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_knox_is_within_its_margins_of_error(synthesize, data, area, whole):
    given = surveys.knox(data / "knox", area)
    with pytest.warns(ConvergenceWarning, match="beyond its margin of error"):
        population = synthesize(**given, weights_only=not whole)
    drawn = population.counts if whole else population.weights
    share, effective_size = surveys.knox_scores(given, drawn)
    assert share >= (0.99 if whole else 0.995)
    assert whole or effective_size > 250
