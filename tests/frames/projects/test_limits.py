"""Caps and floors are rounded, and hold for households, groups or zones, as in PopulationSim."""

import numpy as np
import pytest

from jaxsynth import InputError
from tests.frames.projects.examples import SETTINGS, make_small, read, repop_steps, run

GROUPED = {"GROUP_BY_INCIDENCE_SIGNATURE": True}


def sample(rare, common, weight=1):
    return {"WGTP": weight, "rare": [1] * rare + [0] * common}


def rare_ones(folder):
    return read(folder / "output", "synthetic_households").query("rare == 1")


def weights(folder):
    return read(folder / "output", "final_PUMA_weights")


@pytest.mark.parametrize("zones", [1, 3])
@pytest.mark.parametrize(("factor", "drawn"), [(1.8, 66), (1.5, 66), (1.4, 40)])
def test_a_cap_is_rounded_to_the_nearest(tmp_path, zones, factor, drawn):
    """The 120 households are as many as the records, but 66 are wanted from 40 of those."""
    targets = {"HH": [120 // zones] * zones, "RARE": 66 // zones}
    run(make_small(tmp_path, sample(40, 80), targets, max_expansion_factor=factor))
    assert len(rare_ones(tmp_path)) == drawn
    assert weights(tmp_path).integer_weight.max() == round(factor)


@pytest.mark.parametrize("fractional", [False, True])
def test_each_weight_has_its_own_rounded_cap_of_at_least_one(tmp_path, fractional):
    seed = sample(4, 1, [0.1, 0.8, 1.2, 1.3, 96.6])
    settings = {"max_expansion_factor": 2, "NO_INTEGERIZATION_EVER": fractional}
    run(make_small(tmp_path, seed, {"HH": [50, 50], "RARE": 10}, **settings))
    np.testing.assert_allclose(weights(tmp_path).balanced_weight, [1, 2, 2, 3, 92], atol=1e-4)
    assert fractional or weights(tmp_path).integer_weight.tolist() == [1, 2, 2, 3, 92]


def test_caps_are_not_rounded_down_where_the_total_would_be_out_of_reach(tmp_path):
    run(make_small(tmp_path, sample(20, 20), {"HH": [48], "RARE": 24}, max_expansion_factor=1.2))
    assert weights(tmp_path).integer_weight.sum() == 48
    assert weights(tmp_path).balanced_weight.max() <= 1.2 * 1.2
    assert "Rounded caps cannot give PUMA 1" in (tmp_path / "output" / "run.json").read_text()


@pytest.mark.parametrize("zones", [1, 2])
@pytest.mark.parametrize(
    ("limits", "wanted", "drawn"),
    [
        ({"absolute_lower_bound": 1, "min_expansion_factor": 0.001}, 0, 1),
        ({"absolute_lower_bound": 1}, 30, 30),
        ({"absolute_upper_bound": 60}, 72, 60),
        ({"max_expansion_factor": 1.25}, 72, 62),
    ],
)
def test_limits_hold_for_each_group(tmp_path, zones, limits, wanted, drawn):
    """Each of the two groups has 200 records, which stand for 50 households."""
    targets = {"HH": [100 // zones] * zones, "RARE": wanted // zones}
    run(make_small(tmp_path, sample(200, 200), targets, **GROUPED, **limits))
    expected = [100 - drawn, drawn]
    np.testing.assert_allclose(weights(tmp_path).balanced_weight, expected, atol=1e-4)
    assert weights(tmp_path).integer_weight.tolist() == expected
    assert len(rare_ones(tmp_path)) == drawn


@pytest.mark.slow
def test_the_households_of_a_capped_group_are_drawn_in_proportion_to_their_weights(tmp_path):
    seed = sample(4, 1, [1, 1, 2, 4, 8])
    make_small(tmp_path, seed, {"HH": [4], "RARE": 2}, absolute_upper_bound=2, **GROUPED)
    population, said = run(tmp_path, members=60)
    assert said == ""
    expected = [0.25, 0.25, 0.5, 1, 2]
    np.testing.assert_allclose(population.weights.weight, expected)
    copies = population.counts.groupby("record")["count"].sum() / 60
    np.testing.assert_allclose(copies, expected, atol=0.17)
    assert population.estimate("rare")["mean"].item() == pytest.approx(0.5)


def repopulate(folder, seed, targets, **settings):
    tables = {"input_table_list": SETTINGS["input_table_list"][:4]}
    return run(make_small(folder, seed, targets, **repop_steps(""), **tables, **settings))


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("rare", [4, 20])
def test_a_repopulation_can_fill_each_zone_with_a_rare_type(tmp_path, rare, grouped):
    seed, targets = sample(rare, 3000), {"HH": [15] * 6, "RARE": 15}
    said = repopulate(tmp_path, seed, targets, GROUP_BY_INCIDENCE_SIGNATURE=grouped)[1]
    assert said == ""
    assert rare_ones(tmp_path).TAZ.value_counts().tolist() == [15] * 6


def test_a_repopulations_cap_holds_in_each_zone(tmp_path):
    targets = {"HH": [20, 30, 0, 10], "RARE": [15, 3, 0, 8]}
    population, said = repopulate(tmp_path, sample(4, 20), targets, absolute_upper_bound=2)
    assert "TAZ 101: rare is 8 of 15" in said
    assert rare_ones(tmp_path).groupby("TAZ").size().to_dict() == {101: 8, 102: 3, 104: 8}
    assert population.counts["count"].max() == 2
    assert population.weights.weight.max() == pytest.approx(2)
    assert read(tmp_path / "output", "final_TAZ_weights").balanced_weight.max() == pytest.approx(2)


def test_a_repopulation_names_the_zone_that_its_limits_cannot_fill(tmp_path):
    with pytest.raises(InputError, match=r"TAZ 102 has 30 households, but .* at most 24"):
        repopulate(tmp_path, sample(4, 20), {"HH": [20, 30], "RARE": 1}, absolute_upper_bound=1)
