"""A reader of the file, who puts all that the trees publish into one linear program."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from jaxsynth import summarize
from jaxsynth.tree_building import publish

K = 5
pytestmark = pytest.mark.filterwarnings("ignore::jaxsynth.InputWarning")


def table(seed, values):
    """Dependent columns with many small cells, and two flags that differ in two records."""
    rng = np.random.default_rng(seed)
    group = rng.choice(3, 260, p=[0.6, 0.3, 0.1])
    value = (group * values // 3 + rng.geometric(3 / values, 260)) % values
    flag = (group > 0) ^ (np.arange(260) < 2)
    return pd.DataFrame({"group": np.array([*"abc"])[group], "value": value, "flag": flag})


def leaves(nodes, cells, reached):
    """Each leaf, with the cells of the whole table that reach it."""
    node = next(nodes)
    if "column" not in node:
        yield node, reached
        return
    asked = cells[node["column"]]
    yes = np.isin(asked, node["in"]) if "in" in node else asked < node["below"]
    yield from leaves(nodes, cells, reached & yes)
    yield from leaves(nodes, cells, reached & ~yes)


def published(content, cells):
    """Sets of cells, each with the number that the file gives for it, or -1 for a few."""
    everyone = np.ones(len(next(iter(cells.values()))), bool)
    for tree in content["dependence"]["trees"]:
        level, counted = cells[tree["column"]], ~everyone
        for leaf, reached in leaves(iter(tree["nodes"]), cells, everyone):
            for single, records in leaf.get("counts", []):
                counted = counted | (at_level := reached & (level == single))
                yield at_level, records
            starts = [first for first, *_ in leaf.get("pools", [])[1:]]
            for place, (*_, records) in enumerate(leaf.get("pools", [])):
                yield (
                    reached & ~counted & (np.searchsorted(starts, level, "right") == place),
                    records,
                )
        pools = dict(tree["pooled"])
        for single in np.unique(level):
            yield ~counted & (level == single), pools.get(single, 0 if not tree["ranged"] else -1)


def small_counts_found(content, slack):
    """How many cells of any table of these columns must hold from 1 to K - 1 records.

    `None` if the trees disagree by more than the `slack`, since some leave out a few records.
    """
    sizes = {x["name"]: len(x.get("labels") or x["bins"]) for x in content["columns"]}
    cells = dict(zip(sizes, np.indices(sizes.values()).reshape(len(sizes), -1), strict=True))
    sets, given = map(np.array, zip(*published(content, cells), strict=True))
    assert ((given <= 0) | (given >= K)).all()
    low, high = np.where(given > 0, [np.maximum(given - slack, K), given + slack], 0)
    high[given < 0] = K - 1
    program = {
        "A_ub": np.r_[sets * 1, sets * -1],
        "b_ub": np.r_[high, -low],
        "A_eq": np.ones((1, sets.shape[1])),
        "b_eq": [content["rows"]],
    }
    solution, solved = linprog(np.zeros(sets.shape[1]), **program).x, 0
    if solution is None:
        return None
    for names in (x for count in (1, 2, 3) for x in itertools.combinations(sizes, count)):
        codes = np.ravel_multi_index([cells[x] for x in names], [sizes[x] for x in names])
        # What is forced to be small is small in any one solution.
        some = np.bincount(codes, solution)
        for cell in np.flatnonzero((some > 1e-6) & (some < K - 1e-6)):
            in_cell = (codes == cell) * 1.0
            if linprog(in_cell, **program).fun > 1e-6:
                solved += -linprog(-in_cell, **program).fun < K - 1e-6
    return solved


@pytest.mark.parametrize("values", [6, 24])
@pytest.mark.parametrize("seed", range(5))
def test_no_count_under_min_count_can_be_solved(seed, values):
    content = summarize(table(seed, values), method="trees").to_dict()
    assert small_counts_found(content, K - 1) == 0


def test_the_same_reader_solves_some_if_counts_are_not_rounded(monkeypatch):
    monkeypatch.setattr(publish, "_rounded", lambda counts, _: counts.tolist())
    summaries = (summarize(table(seed, 6), method="trees").to_dict() for seed in range(20))
    assert any(small_counts_found(content, 0) for content in summaries)


def test_the_two_records_between_twin_flags_leave_no_count():
    twins = table(0, 6).assign(twin=lambda x: x.group != "a")[["flag", "twin"]]
    trees = summarize(twins, method="trees").to_dict()["dependence"]["trees"]
    assert [len(leaf["counts"]) for leaf in trees[1]["nodes"][1:]] == [1, 1]
    assert not trees[1]["pooled"]
