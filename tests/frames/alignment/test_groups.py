"""Groups are matched, and targets are read, as those of control tables are."""

import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError, InputWarning, align

PEOPLE = pd.DataFrame({"age": [15, 24.5, 25, 54, 55, 80], "p": 0.3, "w": 1e6})


def aligned(targets, people=PEOPLE, **options):
    return align(people, targets, columns="p", by="age", weight="w", **options)


@pytest.mark.parametrize(
    "labels",
    [
        ["15-24", "25-54", "55+"],
        ["15\xa0to\xa024", "25\xa0to\xa054", "55\xa0and over"],
        ["15 a 24 anos", "25 a 54 anos", "55 anos ou mais"],
    ],
)
def test_years_meet_bands_in_targets_and_in_shifts(labels):
    first = aligned(pd.DataFrame({"age": labels, "rate": [0.2, 0.4, 0.1]})[::-1])
    for result in first, aligned(None, shifts=first.shifts):
        np.testing.assert_allclose(result.table.p, [0.2, 0.2, 0.4, 0.4, 0.1, 0.1])
        assert result.table.age.tolist() == PEOPLE.age.tolist()


def test_a_column_of_remarks_holds_no_targets():
    targets = pd.DataFrame({"age": ["15-54", "55+"], "remarks": ["new", "old"], "rate": [0.2, 0.4]})
    np.testing.assert_allclose(aligned(targets).table.p, [0.2] * 4 + [0.4] * 2)


def test_a_label_may_have_a_no_break_space():
    people = PEOPLE.assign(age=["very young", "old\xa0enough"] * 3)
    targets = pd.DataFrame({"age": ["very\xa0young", "old enough"], "rate": [0.2, 0.4]})
    np.testing.assert_allclose(aligned(targets, people).table.p, [0.2, 0.4] * 3)


@pytest.mark.parametrize(("ages", "stray"), [([14, 30], "14"), (["15-24", "25-64"], "25-64")])
def test_a_value_in_no_band_or_in_several_is_refused(ages, stray):
    targets = pd.DataFrame({"age": ["15-24", "25-54", "55+"], "rate": 0.2})
    with pytest.raises(InputError, match=f"has no '{stray}'"):
        aligned(targets, PEOPLE[:2].assign(age=ages))


@pytest.mark.parametrize(
    ("text", "events"),
    [
        ("age,Caseload (millions) / 15-54,0.9 / 55+,0.8", 1.7e6),
        ("Caseload, in thousands /  / age,cases / 15-54,900 / 55+,800", 1.7e6),
        ("age,rate (%) / 15-54,36.1 b / 55+,30", 2.044e6),
    ],
)
def test_a_stated_unit_is_used_and_a_flag_is_ignored(file, text, events):
    with pytest.warns(InputWarning, match="as the header says"):
        assert aligned(file(text)).table.p.sum() * 1e6 == pytest.approx(events)


def test_millions_that_the_model_does_not_bear_out_are_told(file):
    with pytest.warns(InputWarning, match="read as shares.* but as millions"):
        aligned(file("age,Caseload (millions) / 15-54,0.4 / 55+,0.3"), PEOPLE.assign(w=100))


def test_labels_beside_codes_are_used_in_targets_and_kept_in_shifts():
    targets = pd.DataFrame({"age": [1, 2], "age label": ["15-54", "55+"], "rate": [0.2, 0.4]})
    first = aligned(targets)
    for result in first, aligned(None, shifts=first.shifts):
        np.testing.assert_allclose(result.table.p, [0.2] * 4 + [0.4] * 2)
