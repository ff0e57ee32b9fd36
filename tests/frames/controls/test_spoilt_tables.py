"""A clean table, spoilt in ways that the reader has no word for, is read rightly or is told."""

import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError

SEXES = ["female", "male"]


def word(rng):
    return "".join(
        rng.choice(list(rng.choice(["bdfgjkqvwzõü", "бгджзклпфц", "あいうえおかき"])), 5)
    )


def clean(rng):
    """A weighted sample, the edges of its bands, and their counts by zone and sex."""
    edges = np.sort(rng.choice(np.arange(15, 80, 10), rng.integers(2, 5), replace=False))
    sample = pd.DataFrame([(a, s) for a in range(90) for s in SEXES], columns=["age", "sex"])
    sizes = rng.integers(100, 900, (rng.integers(3, 8), 1, 1))
    widths = np.diff([0, *edges, 90])[:, None]
    counts = rng.poisson(sizes * widths * [1, 1])
    labels = [f"{a}-{b - 1}" for a, b in zip([0, *edges], edges, strict=False)] + [f"{edges[-1]}+"]
    zones = [f"ward {letter}" for letter in "abcdefg"[: len(sizes)]]
    index = pd.MultiIndex.from_product([zones, labels, SEXES], names=["zone", "age", "sex"])
    table = pd.DataFrame({"n": counts.ravel()}, index).reset_index()
    return sample.assign(weight=counts.sum() / 180 * rng.uniform(0.95, 1.05)), edges, table


def stray_total(table, rng):
    """Once or twice, along any axis, and exact or a little off as published totals are."""
    axis = rng.choice(["zone", "zone", "age", "sex"])
    sums = table.groupby([c for c in table.columns[:3] if c != axis], as_index=False).n.sum()
    sums["n"] = (sums.n * rng.choice([1, 1.0002, 1.01])).round().astype(int)
    totals = [sums.assign(**{axis: word(rng)}) for _ in range(rng.integers(1, 3))]
    return pd.concat([*totals, table][:: rng.choice([1, -1])])[table.columns]


def codes_beside_labels(table, rng):
    codes = pd.factorize(table.age)[0] + rng.integers(0, 3)
    table = table.rename(columns={"age": rng.choice([word(rng), f"age {word(rng)}"])})
    table.insert(rng.integers(1, 3), rng.choice(["age", f"age {word(rng)}", word(rng)]), codes)
    return table


def transposed(table, rng):
    across = [["zone"], ["age"], ["sex"], ["zone", "sex"], ["zone", "age"]][rng.integers(5)]
    wide = table.set_index(["zone", "age", "sex"]).n.unstack(across)
    if rng.random() < 0.5:
        wide = wide.rename_axis([None] * wide.index.nlevels)
    return wide.to_csv()


def other_units(table, rng):
    factor = rng.choice([1e-3, 1e-2, 1e-4, 1e3, 2])
    return table.assign(n=(table.n * factor).round(rng.choice([1, 2])))


def unknown_word(table, rng):
    labels = table.age.unique()
    first, last = labels[0].partition("-")[2], labels[-1][:-1]
    respellings = [
        {labels[-1]: f"{last} {word(rng)}"},
        {labels[-1]: f"{word(rng)} {last}"},
        {labels[-1]: f"{word(rng)} {int(last) - 1}"},
        {labels[-1]: last},
        {labels[0]: f"{word(rng)} {first}"},
        {labels[0]: f"{int(first) + 1}{word(rng)}"},
        {label: label.replace("-", f" {word(rng)[:2]} ") for label in labels},
        {labels[1]: f"{labels[1]} {word(rng)}"},
    ]
    table = table.replace({"age": respellings[rng.integers(len(respellings))]})
    return table if rng.random() < 0.5 else table.pivot_table("n", ["zone", "sex"], "age").to_csv()


def outcome(told, path, seed, spoil):
    """Whether the population is right, and what was said."""
    rng = np.random.default_rng(seed)
    sample, edges, table = clean(rng)
    spoilt = spoil(table, rng)
    path.write_text(spoilt if isinstance(spoilt, str) else spoilt.to_csv(index=False), "utf-8")
    try:
        population, said = told(sample, [path], weight="weight", weights_only=True)
    except InputError as error:
        return False, str(error)
    # Within a band, every age has the same weight.
    widths = np.diff([0, *edges, 90])
    wanted = table.n.to_numpy().reshape(-1, len(widths), 2) / widths[:, None]
    wanted = np.repeat(wanted, widths, axis=1).ravel()
    weights = population.weights.weight.to_numpy()
    return weights.shape == wanted.shape and np.allclose(weights, wanted, rtol=1e-4), said


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_table_is_right_and_raises_no_doubt(told, tmp_path, seed):
    assert outcome(told, tmp_path / "t.csv", seed, lambda table, _: table) == (True, "")


@pytest.mark.parametrize(
    "spoil", [stray_total, codes_beside_labels, transposed, other_units, unknown_word]
)
def test_a_spoilt_table_gives_the_right_population_or_is_told(told, tmp_path, spoil):
    for seed in range(8):
        right, said = outcome(told, tmp_path / "spoilt.csv", seed, spoil)
        assert right or "spoilt.csv" in said, seed
