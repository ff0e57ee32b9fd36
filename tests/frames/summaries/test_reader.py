"""These tests read a summary's JSON and do the arithmetic, to learn about single records."""

import itertools
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

from jaxsynth import Summary, simulate, summarize
from jaxsynth.disclosure.cells import coarsen

METHODS = ["gaussian", "vine", "pca", "independent"]
AMOUNTS = ["a", "b", "c"]
SLOW = pytest.mark.slow


def read(table, **options):
    return summarize(pd.DataFrame(table), **options).to_dict()


def amounts(rng, n):
    return pd.DataFrame(np.exp(10 + 0.5 * rng.normal(size=(n, 3))).round(), columns=AMOUNTS)


def correlations(content):
    """The matrix that the file states or, for a vine, that its draws have."""
    dependence = content["dependence"]
    if content["method"] == "gaussian":
        return np.array(dependence["correlation"])
    if content["method"] == "pca":
        p, loadings = (np.arange(999) + 0.5) / 999, np.array(dependence["loadings"])
        variances = [np.interp(p, *np.transpose(k)).var() for k in dependence["components"]]
        return loadings * variances @ loadings.T
    return simulate(Summary(content), 1024, quasirandom=True).corr("spearman").to_numpy()


def sizes(method):
    quick = (50,) if method in ("vine", "pca") else (50, 400, 5000)
    return [pytest.param(method, n, marks=() if n in quick else SLOW) for n in (50, 400, 5000)]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "n"), [case for method in METHODS for case in sizes(method)])
def test_a_reader_does_no_better_than_a_guess(method, n):
    """He knows that one member has not paid, and that five earn a fortune, but not how much."""
    rng, recovered, true = np.random.default_rng(n), defaultdict(list), defaultdict(list)
    for _ in range(24):
        member = np.r_[True, rng.random(n - 1) < 0.5]
        table = amounts(rng, n).assign(member=member, paid=member & (np.arange(n) > 0))
        least = rng.uniform(2e6, 4e6)
        table["wage"] = rng.normal(40_000, 4000, n).round()
        table.loc[n - 5 :, "wage"] = (least * np.array([1, 1.5, 2, 3, 9])).round()
        content = read(table, method=method)
        matrix = correlations(content)
        recovered["ranks"] += list(matrix[3, :3] - matrix[4, :3])
        true["ranks"] += list(table[AMOUNTS].rank().iloc[0])
        recovered["fortune"].append(content["columns"][5]["quantiles"][-1][1])
        true["fortune"].append(least)
    for secret, values in true.items():
        clue = np.round(recovered[secret], 12)
        skill = np.corrcoef(clue, values)[0, 1] if np.ptp(clue) else 0
        assert abs(skill) < 3 / np.sqrt(len(values)), secret


def twins(kind, rng, n, odd):
    """Columns that follow a rule in all but the first `odd` records."""
    first = np.arange(n) < odd
    flag, level = (rng.random(n) < 0.5) | first, np.where(first, 0, np.arange(n) % 3)
    number = np.where(first, -1 - rng.random(n) / 9, rng.normal(size=n))
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(400 * number), "D")
    other, half = ~flag & (rng.random(n) < 0.5), first | (np.arange(n) % 2 == 0)
    grades = [pd.Categorical(x, ordered=True) for x in (level, level + 2 * first)]
    return {
        "copies": {"x": level, "xx": level, "y": level + first, "yy": level + first},
        "sum": {"x": flag, "y": other, "either": (flag | other) & ~first},
        "counts": {"x": level, "y": level + 2 * first},
        "grades": {"x": grades[0], "y": grades[1]},
        "numbers": {"x": number, "y": np.where(first, -number, number)},
        "dates": {"x": day, "y": day + pd.to_timedelta(900 * first, "D")},
        "gaps": {"x": flag, "y": np.where(flag & ~first, rng.random(n), np.nan)},
        "unseen gaps": {"x": number, "y": np.where(first, np.nan, number)},
        "among some": {"x": flag, "y": np.where(half, flag & ~first, rng.random(n) < 0.5)}
        | {name: np.where(half, rng.random(n), np.nan) for name in AMOUNTS},
    }[kind]


KINDS = ["copies", "sum", "counts", "grades", "numbers", "dates", "gaps", "unseen gaps"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the correlations of the pairs of columns contradict")
@pytest.mark.parametrize("kind", [*KINDS, "among some"])
@pytest.mark.parametrize(
    ("method", "n", "min_count", "odd"),
    [
        ("gaussian", 50, 5, 1),
        ("gaussian", 400, 2, 1),
        ("gaussian", 400, 5, 4),
        pytest.param("gaussian", 5000, 20, 12, marks=SLOW),
        ("pca", 400, 5, 1),
        ("vine", 100, 5, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:labels nest")
def test_records_that_break_a_rule_leave_no_trace_in_the_dependence(
    kind, method, n, min_count, odd
):
    rng = np.random.default_rng(0)
    table = amounts(rng, n).assign(**twins(kind, rng, n, odd))
    contents = []
    for share in 0.15, 0.85:
        moved = table[AMOUNTS][odd:].quantile(share).to_numpy()
        table.loc[: odd - 1, AMOUNTS] = moved * (1 + 1e-4 * np.arange(1, odd + 1)[:, None])
        contents.append(read(table, method=method, min_count=min_count)["dependence"])
    assert contents[0] == contents[1]


@pytest.mark.parametrize("n", [50, 500, pytest.param(5000, marks=SLOW)])
@pytest.mark.parametrize("method", ["gaussian", "vine", "pca"])
def test_one_record_seldom_moves_the_dependence(method, n):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n, 2)) + rng.normal(size=(n, 1))
    seen = set()
    for value in np.linspace(-1.5, 1.5, 8):
        z[0] = 1, value
        dependence = read({"x": z[:, 0], "y": z[:, 1]}, method=method)["dependence"]
        if method == "pca":
            places, levels = np.transpose(dependence["components"][0])
            spread = np.interp(np.linspace(0, 1, 10**6), places, levels).var()
            dependence = dependence["loadings"], round(spread, 4)
        seen.add(str(dependence))
    assert len(seen) <= 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("odd", [1, 4])
def test_the_shares_of_twin_flags_do_not_count_the_records_between_them(method, odd):
    member = np.arange(400) < 150
    tables = ({"member": member, "owes": 1 - (member & (np.arange(400) >= k))} for k in (0, odd))
    first, second = (read(table, method=method) for table in tables)
    assert first == second


@pytest.mark.parametrize("odd", [-3, 1, 4])
def test_the_share_of_gaps_does_not_count_the_workers_who_did_not_answer(odd):
    index, hours = np.arange(400), np.tile([20, 30, 40, 40], 100)
    table = {"works": index < 300, "hours": np.where(index < 300 - odd, hours, np.nan)}
    column = summarize(pd.DataFrame(table)).to_dict()["columns"][1]
    assert column["missing"] in ({"share": 0.25}, {"where": "works", "is": [False]})
    counts = 300 * np.array(column["quantiles"])[:, 0]
    np.testing.assert_allclose(counts, counts.round(), atol=1e-5)


def test_the_records_that_two_flags_share_cannot_be_counted():
    index = np.arange(1000)
    tables = ({"x": index < 30, "y": (index >= 30 - k) & (index < 70 - k)} for k in range(6))
    published = [read(table)["dependence"]["correlation"][0][1] for table in tables]
    assert all(published.count(published[k]) > 1 for k in range(1, 5))


@pytest.mark.parametrize("form", ["number", "negative", "date", "duration"])
@pytest.mark.parametrize(("min_count", "rich"), [(2, 2), (5, 5), (5, 8), (10, 12)])
def test_a_few_far_records_have_no_say_in_any_number(form, min_count, rich):
    wages, contents = np.random.default_rng(0).normal(40_000, 4000, 995).round(), []
    for least in 2_000_000, 2_345_678:
        x = np.r_[wages, least + 30_000 * np.arange(rich)]
        x = {
            "number": x,
            "negative": -x,
            "date": (x // 10).astype("datetime64[D]"),
            "duration": pd.to_timedelta(x, "s"),
        }[form]
        contents.append(read({"wage": x}, min_count=min_count))
    assert contents[0] == contents[1]


def test_amounts_are_published_no_finer_than_their_records_lie_apart():
    x = np.random.default_rng(0).lognormal(10, 1, 300)
    nudged = x + 1e-7 * np.random.default_rng(1).random(300)
    knots, nudged_knots = (read({"x": each})["columns"][0]["quantiles"] for each in (x, nudged))
    assert nudged_knots == knots
    assert not any(value % 10 for _, value in knots)


def test_the_single_four_cannot_be_told_from_several():
    tables = ({"n": np.repeat(range(6), [200, 120, 70, 5 - k, k, 5])} for k in range(1, 5))
    first, *others = map(read, tables)
    assert others == [first] * 3


@pytest.mark.parametrize("above", [0, 30])
@pytest.mark.parametrize(
    ("min_count", "values"),
    [(2, 3), (3, 3), (5, 2), *(pytest.param(*x, marks=SLOW) for x in [(5, 3), (3, 4)])],
)
def test_no_small_count_is_the_only_one_that_fits(min_count, values, above):
    """The reader summarises every table that could be behind the file, and keeps the matches."""
    fitting, most = defaultdict(list), values * (min_count - 1) + 1
    for counts in itertools.product(range(most + 1), repeat=values):
        x = np.repeat(np.arange(values + 2.0), [100 - sum(counts), *counts, above])
        knots, ranked = coarsen(x, min_count, 1.0)
        # Records that have joined the last value cannot be told from its own.
        if (ranked == values + 1).sum() == above:
            fitting[knots.tobytes()].append(counts)
    for tables in map(np.array, fitting.values()):
        solved = (tables == tables[0]).all(0) & (tables[0] > 0) & (tables[0] < min_count)
        # A table at the edge of those that were tried has matches beyond it.
        assert not solved.any() or tables.max() == most, tables


@pytest.mark.parametrize("min_count", [1, 2, 5, 20])
@pytest.mark.parametrize("n", [200, 5000])
@pytest.mark.parametrize("far", ["code", "codes", "negative", "cluster", "zero"])
def test_nothing_is_drawn_in_a_wide_gap(far, n, min_count):
    rng = np.random.default_rng(0)
    incomes, k = rng.normal(37_000, 4000, n).round(), round(0.15 * n)
    others = {
        "code": np.full(k, 9_999_999),
        "codes": np.r_[[9_999_997, 9_999_998], np.full(k - 2, 9_999_999)],
        "negative": np.full(k, -99_999),
        "cluster": rng.normal(5e6, 1e5, k).round(),
        "zero": np.zeros(k),
    }[far]
    summary = summarize(pd.DataFrame({"x": np.r_[incomes[k:], others]}), min_count=min_count)
    drawn = simulate(summary, 2**14, quasirandom=True).x
    usual = drawn.between(incomes.min(), incomes.max())
    assert (usual | drawn.between(others.min(), others.max())).all()
    # Fewer unequal records than this, at the end of a column, join the others by design.
    if far != "cluster" or k >= 2 * min_count - 1:
        assert drawn[usual].mean() == pytest.approx(incomes[k:].mean(), rel=0.015)
        assert usual.mean() == pytest.approx(0.85, abs=0.002)


@pytest.mark.parametrize("method", METHODS)
def test_no_date_is_drawn_between_real_ones_and_a_placeholder(method):
    rng = np.random.default_rng(0)
    days = (18_000 + rng.integers(900, size=400)).astype("datetime64[D]")
    days[:60] = np.datetime64("9999-12-31")
    table = pd.DataFrame({"left": days, "age": rng.integers(18, 70, 400)})
    years = simulate(summarize(table, method=method), 4096).left.dt.year
    assert set(years) == {2019, 2020, 2021, 9999}


@pytest.mark.filterwarnings("ignore:labels nest")
def test_a_regions_count_less_its_listed_towns_shows_no_small_count():
    towns = ["Aby"] * 30 + ["Beck", "Cove"] + ["Dale"] * 20 + ["Eden"] * 20 + [*"fgghhii"]
    table = {"town": towns, "region": ["north"] * 32 + ["south"] * 47}
    town, region = (
        {label: round(share * 79) for label, share in zip(c["labels"], c["shares"], strict=True)}
        for c in read(table)["columns"]
    )
    assert region["north"] - town["Aby"] == 0
    assert region["south"] - town["Dale"] - town["Eden"] == town["(other)"] == 9
