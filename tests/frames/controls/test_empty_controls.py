"""Controls of a spec that no record has, and the check of each zone's population."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsynth import ConvergenceError
from jaxsynth.frames.populations import study
from jaxsynth.synthesis.streamed.reweighting import Reweighting
from tests.frames.projects.examples import CONTROLS, FIELDS, make_project, read, run

HOUSEHOLDS = pd.DataFrame(
    {"id": range(6), "NP": [1, 2, 3] * 2, "home": ["house"] * 3 + ["flat"] * 3, "state": "here"}
)
HOUSEHOLDS = HOUSEHOLDS.assign(**{f"is {n}": (n == HOUSEHOLDS.NP) * 1 for n in (1, 2, 3, 4)})
PERSONS = pd.DataFrame({"id": HOUSEHOLDS.id.repeat(HOUSEHOLDS.NP).to_numpy(), "age": 40})
TARGETS = {
    "num_hh": (100, "households.NP > 0"),
    "house": (50, "households.home == 'house'"),
    "flat": (20, "households.home == 'flat'"),
    "mobile": (30, "households.home == 'mobile'"),
    "other": (30, "~households.home.isin(['house', 'flat'])"),
    "unknown": (30, "households.home.isna()"),
    "one": (40, "households.NP == 1"),
    "two": (30, "households.NP == 2"),
    "three": (20, "households.np == 3"),
    "four_up": (10, "households['NP'] >= 4"),
    "two_up": (60, "households.NP >= 2"),
    "nine": (3, "households.NP == 9"),
    "vacant": (5, "households.NP == 0"),
    "large_mobile": (4, "(households.NP >= 3) & (households.home == 'mobile')"),
    "in_large": (45, "households.NP * (households.NP >= 4)"),
    "here": (70, "households.state == 'here'"),
    "away": (30, "households.state == 'away'"),
    "aged": (7, "persons.age > 99"),
    "tract_boats": (9, "households.home == 'boat'"),
} | {f"is_{n}": (50 - 10 * n, f"households['is {n}'] == 1") for n in (1, 2, 3, 4)}


@pytest.fixture(scope="module")
def made(told):
    """The population and the warnings for some of `TARGETS`, in the order given."""

    def made(names, total_importance=1e9, **options):
        rows, tables = [], {"zone": {"zone": ["a"]}}
        for name in names:
            target, expression = TARGETS[name]
            level = "tract" if name.startswith("tract") else "zone"
            importance = total_importance if name == "num_hh" else 1000
            owner = "persons" if "persons" in expression else "households"
            rows.append((name, level, owner, importance, name, expression))
            tables.setdefault(level, {level: ["t"]})[name] = target
        if "tract" in tables:
            options["crosswalk"] = pd.DataFrame({"zone": ["a"], "tract": ["t"]})
        tables = {level: pd.DataFrame(table) for level, table in tables.items()}
        spec = pd.DataFrame(rows, columns=FIELDS)
        return told(HOUSEHOLDS, tables, spec=spec, persons=PERSONS, household_id="id", **options)

    return made


@pytest.mark.parametrize("importance", [1e9, 1000, 1])
@pytest.mark.parametrize("names", list(itertools.permutations(["num_hh", "mobile", "house"])))
def test_an_empty_control_adds_nothing_to_the_total(made, names, importance):
    population, said = made(names, importance)
    assert len(population.individuals()) == 100
    assert "mobile is 0 of 30: the sample has no such record" in said


@pytest.mark.parametrize(
    "names",
    [
        "one two three four_up",
        "four_up one two three",
        "one four_up two three",
        "one mobile two aged three four_up",
        "nine one two three four_up",
        "one two three nine four_up",
        "one two three in_large four_up",
        "one two_up nine",
        "one two_up large_mobile",
        "one two_up mobile house flat",
        "house flat other",
        "house flat unknown",
        "house flat four_up mobile one two three",
        "here away",
        "num_hh nine",
        "num_hh four_up one two three",
        "is_1 is_2 is_3 is_4 num_hh",
    ],
)
def test_an_empty_control_counts_only_in_the_table_that_it_is_a_category_of(made, names):
    population, said = made(names.split(), total_importance=1000)
    assert len(population.individuals()) == 100
    assert sorted(population.fit.control) == sorted(names.split())
    assert "totals differ" not in said


EXTRAS = ["mobile", "house", "one", "two_up", "nine", "vacant", "aged", "away", "tract_boats"]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(EXTRAS), unique=True).flatmap(
        lambda names: st.permutations(["num_hh", *names])
    ),
    st.booleans(),
)
def test_the_total_is_kept_in_any_order_of_the_controls(made, names, weights_only):
    population, _ = made(names, weights_only=weights_only)
    amounts = population.weights.weight if weights_only else population.counts["count"]
    assert amounts.sum() == pytest.approx(100)


@pytest.mark.parametrize(
    ("importance", "expression"),
    [(1000, "households.home == 'mobile'"), (np.inf, "households.WGTP == 0")],
)
def test_a_project_keeps_its_total_beside_an_empty_control(tmp_path, importance, expression):
    empty = "empty", "TAZ", "households", importance, "EMPTY", expression
    folder = make_project(tmp_path, controls=[CONTROLS[0], empty, CONTROLS[1], *CONTROLS[4:]])
    zones = pd.read_csv(folder / "data" / "TAZ.csv", comment="#")
    zones.assign(EMPTY=zones.HH // 4).to_csv(folder / "data" / "TAZ.csv", index=False)
    assert "the sample has no such record" in run(folder)[1]
    drawn = read(folder / "output", "synthetic_households").TAZ.value_counts()
    assert drawn.to_dict() == zones[zones.HH > 0].set_index("TAZ").HH.to_dict()


def test_a_population_derived_wrongly_is_an_error_and_nothing_is_written(
    made, monkeypatch, tmp_path
):
    right = study.zone_sizes
    monkeypatch.setattr(study, "zone_sizes", lambda *x, **named: right(*x, **named) + 30)
    with pytest.raises(ConvergenceError, match=r"zone a: .* of 130, but 'num_hh' is 100"):
        made(["num_hh", "mobile", "house"])
    with pytest.raises(ConvergenceError, match="but 'num_hh' is"):
        run(make_project(tmp_path))
    assert not list((tmp_path / "output").glob("*.csv"))


def test_rows_that_are_lost_after_the_rounding_are_an_error(synthesize, monkeypatch):
    right = Reweighting._result

    def short(*arguments, **named):
        draw = right(*arguments, **named)
        return draw._replace(copies=draw.copies - (np.arange(len(draw.copies)) == 0))

    monkeypatch.setattr(Reweighting, "_result", short)
    with pytest.raises(ConvergenceError, match="of 69, but its total is 70"):
        synthesize(HOUSEHOLDS, [pd.DataFrame({"home": ["house", "flat"], "count": [50, 20]})])


@pytest.mark.parametrize(("weights_only", "expected"), [(False, 11), (True, 10.5)])
def test_a_fractional_total_passes_the_check(made, monkeypatch, weights_only, expected):
    monkeypatch.setitem(TARGETS, "num_hh", (10.5, "1"))
    population, said = made(["num_hh"], weights_only=weights_only)
    assert population.weights.weight.sum() == pytest.approx(expected)
    assert said == ""
