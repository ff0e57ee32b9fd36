"""Replicate weights, and samples with many controls."""

import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError, calibrate

RNG = np.random.default_rng(0)
SAMPLE = pd.DataFrame(
    {
        "SERIALNO": [f"2019HU{i:04d}" for i in RNG.permutation(60)],
        "sex": ["f", "m"] * 30,
        "car": ["yes", "no", "no"] * 20,
        "WGTP": RNG.uniform(5, 15, 60),
    }
)
SAMPLE = SAMPLE.assign(**{f"WGTP{i}": SAMPLE.WGTP * RNG.choice([0, 2], 60) for i in (10, 2, 1)})
TABLES = [pd.DataFrame({"f": [320], "m": [280]}), pd.DataFrame({"yes": [250], "no": [350]})]
OPTIONS = {"weight": "WGTP", "replicate_weights": "WGTP*"}


def test_each_replicate_is_fitted_and_written_with_the_samples_id(synthesize, tmp_path):
    synthesize(SAMPLE, TABLES, weights_only=True, **OPTIONS).write(tmp_path)
    written = pd.read_csv(tmp_path / "weights.csv").set_index("SERIALNO").loc[SAMPLE.SERIALNO]
    assert list(written)[-4:] == ["weight", "WGTP1", "WGTP2", "WGTP10"]
    incidence = pd.get_dummies(SAMPLE[["sex", "car"]]).to_numpy(float)
    starts = SAMPLE[["WGTP", "WGTP1", "WGTP2", "WGTP10"]].to_numpy().T
    expected = calibrate(incidence, [320, 280, 350, 250], weights=starts).weights
    np.testing.assert_allclose(written.iloc[:, -4:].T, expected, 1e-6)


def test_each_member_is_drawn_from_its_own_replicate(synthesize):
    population = synthesize(SAMPLE, TABLES, members=3, **OPTIONS)
    assert population.converged
    for member, name in enumerate(["WGTP1", "WGTP2", "WGTP10"]):
        assert set(population.individuals(member).SERIALNO) == set(
            SAMPLE.SERIALNO[SAMPLE[name] > 0]
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 4}, "members is 4 and there are 3"),
        ({"replicate_weights": "REP*"}, "matches 'REP"),
        ({"replicate_weights": ["WGTP1", "WGTP?"]}, "'WGTP1' twice"),
        ({"variation": "bootstrap"}, "give one"),
    ],
)
def test_replicates_that_cannot_serve_are_refused(synthesize, options, message):
    with pytest.raises(InputError, match=message):
        synthesize(SAMPLE, TABLES, **OPTIONS | options)


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_more_controls_than_a_dense_fit_could_take(synthesize, whole):
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"job": rng.choice(6_000, 20_000), "age": rng.choice(5, 20_000)})
    sample = sample.map("c{}".format)
    people = sample.loc[sample.index.repeat(rng.integers(1, 6, len(sample)))]
    tables = [people[name].value_counts().reset_index() for name in sample]
    population = synthesize(sample, tables, weights_only=not whole)
    drawn = population.counts if whole else population.weights
    for name, table in zip(sample, tables, strict=True):
        totals = drawn.iloc[:, -1].groupby(sample[name].to_numpy()[drawn.record]).sum()
        np.testing.assert_allclose(totals[table[name]], table["count"], 1e-5)
