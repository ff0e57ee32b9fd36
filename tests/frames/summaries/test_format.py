"""The JSON files here are version 1 of the format. Every release must open them as is."""

import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError, Summary, simulate

FOLDER = Path(__file__).parent
METHODS = ["gaussian", "vine", "pca", "independent"]


def content(method):
    return json.loads((FOLDER / f"v1-{method}.json").read_text(encoding="utf-8"))


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


def changed(whole, path, value):
    part = whole = copy.deepcopy(whole)
    for key in path[:-1]:
        part = part[key]
    if value is ...:
        del part[path[-1]]
    else:
        part[path[-1]] = value
    return whole


def test_a_version_1_file_means_what_it_meant_for_every_kind_of_column():
    drawn = simulate(FOLDER / "v1-independent.json", 4096, quasirandom=True)
    assert drawn.children.value_counts(normalize=True).to_dict() == pytest.approx(
        {0: 0.5, 1: 0.3, 2: 0.2}, abs=0.002
    )
    assert (drawn.wage.isna() == drawn.work.isin(["none", np.nan])).all()
    np.testing.assert_allclose(drawn.wage.quantile([0.25, 0.75]), [15, 40], rtol=0.03)
    assert drawn.work.isna().mean() == pytest.approx(0.1, abs=0.002)
    assert drawn.owner.mean() == pytest.approx(0.25, abs=0.002)
    assert drawn.floor.cat.categories.tolist() == [3, 2, "(other)"]
    assert drawn.moved.median() == pd.Timestamp("2020-01-11")
    assert drawn.seen.min() >= pd.Timestamp("2021-06-01 14:00", tz="Europe/Oslo")
    assert drawn.seen.max() <= pd.Timestamp("2021-06-01 15:00", tz="Europe/Oslo")
    assert drawn.commute.mean().total_seconds() == pytest.approx(1800, abs=2)


def test_a_version_1_dependence_means_what_it_meant():
    gaussian, vine, pca = (
        simulate(FOLDER / f"v1-{method}.json", 2**13, quasirandom=True) for method in METHODS[:3]
    )
    assert gaussian.corr().a.b == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=0.01)
    assert gaussian.b.isna().mean() == pytest.approx(0.25, abs=0.002)
    # Clayton's τ is θ / (θ + 2), and this rotation puts its tail at high c and low a.
    assert vine.corr("kendall").c.a == pytest.approx(-0.5, abs=0.01)
    assert (vine.a[vine.c > 0.98] < 0.02).mean() > 0.6
    assert vine.corr("kendall").a.b == pytest.approx(1 / 3, abs=0.01)
    assert pca.corr().a.b < -0.8
    np.testing.assert_allclose(pca.quantile(0.1), 0.1, atol=0.005)


@pytest.mark.parametrize("method", METHODS)
def test_saving_changes_nothing_and_never_overwrites_by_accident(method, tmp_path):
    summary, path = Summary.load(FOLDER / f"v1-{method}.json"), tmp_path / "[s].json"
    summary.save(path)
    assert json.loads(path.read_text(encoding="utf-8")) == content(method)
    with pytest.raises(InputError, match="force"):
        summary.save(path)
    summary.save(path, force=True)


@pytest.mark.parametrize("method", METHODS)
def test_any_one_change_is_refused_clearly_or_still_simulates(method, monkeypatch):
    monkeypatch.setattr("jaxsynth.frames.summaries.copulas.draw._REFERENCE_ROWS", 16)
    whole, refused = content(method), 0
    for path in list(places(whole))[1:]:
        for value in ..., None, "x", -7, float("nan"), 10**400, True, [[]], {}:
            try:
                summary = Summary(changed(whole, path, value))
            except InputError:
                refused += 1
            else:
                assert simulate(summary, 3).shape == (3, len(summary.columns))
    assert refused > 7 * len(list(places(whole)))


@pytest.mark.parametrize(
    ("method", "path", "value", "message"),
    [
        ("vine", ["format_version"], 4, "format version 4.*Upgrade"),
        ("vine", ["format"], ..., "not a summary"),
        ("vine", ["dependence", "pairs", 0, "parameter"], -1, r"pairs\[0\], parameter is -1"),
        ("vine", ["columns", 1, "quantiles", 1, 1], -1, r"columns\[1\].quantiles\[1\] must be at"),
        ("independent", ["columns", 2, "shares", 0], 0.9, "the sum of"),
        ("independent", ["columns", 6, "timezone"], "dateutil/UTC", "a known time zone"),
        ("independent", ["columns", 1, "missing", "where"], "wage", "no such rule itself"),
        (
            "gaussian",
            ["dependence", "correlation"],
            [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]],
            r"eigenvalue -0\.8",
        ),
    ],
)
def test_the_damage_is_named(method, path, value, message, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(changed(content(method), path, value)))
    with pytest.raises(InputError, match=rf"s\.json.*{message}"):
        Summary.load(tmp_path / "s.json")


@pytest.mark.parametrize("data", [b"", b'{"format": "jaxsynth-su', b"\xff\xfe\x00", b"[" * 10**5])
def test_a_file_that_is_not_json_is_refused(data, tmp_path):
    (tmp_path / "s.json").write_bytes(data)
    with pytest.raises(InputError, match="damaged, or is not a summary"):
        simulate(tmp_path / "s.json", 5)
