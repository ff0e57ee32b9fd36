"""The auditor passes summaries written by hand, and finds each fault that is planted in them."""

import datetime

import numpy as np
import pandas as pd
import pytest

from tests.frames.summaries.auditor import audit


def summary(*columns, rows, method="independent", **dependence):
    return {
        "format": "jaxsynth-summary",
        "format_version": 3,
        "method": method,
        "rows": rows,
        "min_count": 3,
        "columns": list(columns),
        "withheld": [],
        "dependence": dependence,
    }


def audit_column(cells, kind, **fields):
    """The findings about a table of one column, `x`."""
    table = pd.DataFrame({"x": cells})
    column = {"name": "x", "kind": kind, **fields}
    if "quantiles" in fields or "shares" in fields:
        return audit(table, summary(column, rows=len(table)))
    return audit(table, summary(column, rows=len(table), method="trees", trees=[]))


def test_a_label_needs_k_records():
    assert audit_column(list("aaabbb"), "label", labels=["a", "b"]) == []
    assert audit_column(list("aaabbc"), "label", labels=["a", "b"]) == [
        "x, label b: rests on 2 records"
    ]
    assert audit_column([True] * 3 + [False, None], "boolean", labels=[False, True]) == [
        "x, label False: rests on 1 records"
    ]


def test_other_holds_the_unlisted_labels_and_no_gaps():
    assert audit_column(list("aaabcd"), "label", labels=["a", "(other)"]) == []
    assert audit_column([*"aaabc", None], "label", labels=["a", "(other)"]) == [
        "x, label (other): rests on 2 records"
    ]


def test_spellings_are_one_label_except_in_a_categorical():
    cells = ["a b", " a  b", "A b"]
    assert audit_column(cells, "label", labels=["a b"]) == []
    assert audit_column(pd.Categorical(cells), "label", labels=["a b"]) != []


def test_a_share_stands_for_k_of_the_rows_that_have_a_value():
    fields = {"labels": ["a", "b"], "missing": {"share": 0.4}}
    cells = [*"aaabbb", *[None] * 4]
    assert audit_column(cells, "label", shares=[0.5, 0.5], **fields) == []
    assert audit_column(cells, "label", shares=[4 / 6, 2 / 6], **fields) == [
        "x, label b: its share stands for 2 records"
    ]


def test_a_weighted_share_may_be_small_but_a_record_without_weight_is_not_counted():
    table = pd.DataFrame({"x": list("aaaabbb"), "w": [9, 9, 9, 9, 1, 1, 1]})
    column = {"name": "x", "kind": "label", "labels": ["a", "b"], "shares": [0.92, 0.08]}
    assert audit(table, summary(column, rows=6), "w") == []
    table.loc[6, "w"] = 0
    assert audit(table, summary(column, rows=6), "w") == ["x, label b: rests on 2 records"]


THIRDS = [[0, 10], [1 / 3, 10], [1 / 3, 20], [2 / 3, 30], [1, 40]]


@pytest.mark.parametrize(
    ("cells", "findings"),
    [
        ([10, 10, 10, 21, 22, 23, 31, 32, 33], []),
        ([-99, 5, 14, 16, 22, 30, 30, 41, 999], []),
        ([10, 10, 16, 21, 22, 23, 31, 32, 33], ["x, value 10: rests on 2 records"]),
        ([10, 10, 10, 14, 22, 23, 31, 32, 33], ["x, cell [20, 30]: rests on 2 records"]),
        ([10, 10, 10, 21, 22, 23, 29, 32, 99], ["x, cell [30, 40]: rests on 2 records"]),
    ],
)
def test_each_record_counts_for_the_nearest_cell(cells, findings):
    assert audit_column(cells, "integer", quantiles=THIRDS) == findings


def test_a_point_mass_does_not_lend_its_records_to_a_cell_that_touches_it():
    quantiles = [[0, 0], [0.5, 0], [1, 9]]
    assert audit_column([0, 0, 0, -1, -2, 5], "number", quantiles=quantiles) == [
        "x, cell [0, 9]: rests on 1 records"
    ]


def test_every_knot_of_the_quantiles_needs_a_share_of_k_records():
    cells = [1, 2, 3, 7, 8, 9]
    assert audit_column(cells, "integer", quantiles=[[0, 1], [1 / 6, 5], [1, 9]]) == [
        "x, cell [1, 5]: its share stands for 1 records"
    ]
    assert audit_column(cells, "integer", quantiles=[[0, 1], [1, 8], [1, 9]]) == [
        "x, value 9: has no share"
    ]


def test_a_value_midway_between_bins_goes_to_the_lower():
    assert audit_column([0.1, 0.1, 0.2, 0.3, 0.3, 0.4], "number", bins=[0.1, 0.3]) == []
    assert audit_column([0.1, 0.1, 0.1, 0.2, 0.3, 0.3], "number", bins=[0.1, 0.3]) == [
        "x, bin [0.3, 0.3]: rests on 2 records"
    ]


def test_values_are_rounded_before_they_are_counted():
    cells = [0.5, 0.5, 1.04, 1.1, 1.1, 1.1]
    assert audit_column(cells, "number", decimals=1, bins=[[0.5, 1], [1.01, 2]]) == []
    assert audit_column(cells, "number", bins=[[0.5, 1], [1.01, 2]]) != []
    cells = [3, 3, 7, 13, 13, 13]
    assert audit_column(cells, "integer", step=10, offset=3, bins=[3, [4, 13]]) == []
    assert audit_column(cells, "integer", bins=[3, [4, 13]]) != []


def test_decimals_need_k_records():
    assert audit_column([1.5, 2.5, 3.25], "number", decimals=2, bins=[2]) == [
        "x, decimals: rests on 1 records"
    ]


@pytest.mark.parametrize(
    ("cells", "fields", "findings"),
    [
        ([3, 13, 23, 4, 5], {"step": 10, "offset": 3}, []),
        ([3, 13, 23, 4, 5, 6], {"step": 10, "offset": 3}, ["x, step: is broken by 3 records"]),
        ([10, 20, 3], {"step": 10}, ["x, step: rests on 2 records"]),
        ([3, 13, 23], {"offset": 3}, ["x: an offset without a step"]),
    ],
)
def test_a_step_is_kept_by_k_records_and_broken_by_fewer(cells, fields, findings):
    assert audit_column(cells, "integer", bins=[13], **fields) == findings


DAYS = pd.Series(pd.to_datetime(["2021-03-01", "2021-03-02", "2021-03-03"]))
CLOCK = pd.Series(pd.to_datetime(["00:05", "08:35", "08:36"], format="%H:%M"))
DAY_BINS = ["2021-03-01", "2021-03-02", "2021-03-03"]


@pytest.mark.parametrize(
    ("cells", "kind", "bins", "fields"),
    [
        (DAYS, "date", DAY_BINS, {}),
        (DAYS.dt.date, "date", DAY_BINS, {}),
        (DAYS.dt.strftime("%d/%m/%y"), "date", DAY_BINS, {"as_text": "%d/%m/%y"}),
        ([20210301, 20210302, 20210303], "date", DAY_BINS, {"as_integer": "%Y%m%d"}),
        (
            CLOCK.dt.tz_localize("Etc/GMT+1"),
            "datetime",
            ["1900-01-01T01:05:00", "1900-01-01T09:35:00", "1900-01-01T09:36:00"],
            {"timezone": "Etc/GMT+1"},
        ),
        (CLOCK.dt.time, "time", [300, 30900, 30960], {}),
        (["00:05", "08:35", "08:36"], "time", [300, 30900, 30960], {"as_text": "%H:%M"}),
        ([5, 835, 836], "time", [300, 30900, 30960], {"as_integer": "%H%M"}),
        (pd.to_timedelta([100, 200, 300], "ms"), "duration", [0.1, 0.2, 0.3], {"decimals": 1}),
    ],
)
def test_dates_times_and_durations_are_read_in_the_units_of_the_file(cells, kind, bins, fields):
    cells = pd.Series(cells).repeat(3).reset_index(drop=True)
    assert audit_column(cells, kind, bins=bins, **fields) == []
    assert audit_column(cells.mask(cells.index == 4), kind, bins=bins, **fields) == [
        f"x, bin {[bins[1]] * 2}: rests on 2 records"
    ]


@pytest.mark.parametrize(
    ("part", "kept", "rare"),
    [("months", 4, 5), ("days", 31, 1), ("weekdays", 5, 6), ("hours", 1, 9)],
)
def test_each_value_of_a_calendar_needs_k_records_in_local_time(part, kept, rare):
    cells = pd.to_datetime(["2021-04-30 01:00"] * 3 + ["2021-05-01 09:00"], format="ISO8601")
    cells = cells.tz_localize("Asia/Tokyo")
    fields = {"timezone": "Asia/Tokyo", "bins": ["2021-04-29T16:00:00"]}
    assert audit_column(cells, "datetime", calendar={part: [kept]}, **fields) == []
    assert audit_column(cells, "datetime", calendar={part: [kept, rare]}, **fields) == [
        f"x, {part} {rare}: rests on 1 records"
    ]


def test_hours_without_a_leading_zero_need_k_records():
    fields = {"as_text": "%-H:%M", "bins": [36_000]}
    assert audit_column(["10:00"] * 3 + ["3:15"] * 3, "time", **fields) == []
    assert audit_column(["10:00"] * 3 + ["3:15"], "time", **fields) == [
        "x, hours without a leading zero: rests on 1 records"
    ]


def test_a_value_moves_to_the_nearest_that_the_calendar_allows():
    # The Wednesday lies in the later bin, and its nearest Monday in the earlier.
    cells = [datetime.date(2021, 3, day) for day in (1, 1, 3, 8, 8, 8)]
    bins = ["2021-03-01", ["2021-03-02", "2021-03-08"]]
    assert audit_column(cells, "date", bins=bins, calendar={"weekdays": [1]}) == []
    assert audit_column(cells, "date", bins=bins) != []
    cells = pd.to_datetime([f"2021-03-01 {time}" for time in ["09:30"] * 2 + ["11:00"]])
    cells = cells.append(pd.to_datetime(["2021-03-02 09:00"] * 3))
    bins = ["2021-03-01T09:30:00", ["2021-03-01T09:30:01", "2021-03-02T09:00:00"]]
    assert audit_column(cells, "datetime", bins=bins, step=1800, calendar={"hours": [9]}) == []
    assert audit_column(cells, "datetime", bins=bins, calendar={"hours": [9]}) != []


@pytest.mark.parametrize(
    ("hours", "ties", "finding"),
    [
        ([0, 0, 0, -1, -1, 5], True, None),
        ([0, 0, 1, -1, -1, 5], False, None),
        ([0, 0, 1, -1, -1, 5], True, "order start <= end, ties: rests on 2 records"),
        ([0, 0, 1, -1, -1, -1], False, "order start <= end: is broken by 3 records"),
        ([1, 1, np.nan, np.nan, np.nan, np.nan], False, "order start <= end: rests on 2 records"),
    ],
)
def test_an_order_is_kept_by_k_records_and_broken_by_fewer(hours, ties, finding):
    midnight = pd.Timestamp("2021-03-01")
    table = pd.DataFrame({"start": midnight, "end": midnight + pd.to_timedelta(hours, "h")})
    table = table.reindex(range(7))
    table.loc[6, "end"] = midnight
    start = {"name": "start", "kind": "date", "bins": ["2021-03-01"]}
    end = {"name": "end", "kind": "datetime", "bins": ["2021-03-01T00:00:00"]}
    content = summary(start, end, rows=7, method="trees", trees=[])
    content["orders"] = [{"lower": "start", "upper": "end", "ties": ties}]
    assert audit(table, content) == ([finding] if finding else [])


def test_gaps_need_k_records():
    assert audit_column([1, 1, 1, None, None], "integer", bins=[1], missing=True) == [
        "x, gaps: rests on 2 records"
    ]


def constant(name, **fields):
    return {"name": name, "kind": "integer", "quantiles": [[0, 1], [1, 1]], **fields}


@pytest.mark.parametrize(
    ("jobs", "wages", "share", "finding"),
    [
        ("aaa---bbbbbb", "---------111", 0.5, None),
        ("aaa---bbbbbb", "1--------111", 0.5, "gaps where job is a: rests on 2 records"),
        ("aaa---bbbbbb", "---1-----111", 0.5, "gaps where job is None: rests on 2 records"),
        ("aaa---bbbbbb", "--------1111", 0.5, "share of gaps: rests on 2 records"),
        ("aaa---bbbbbb", "---------111", 0.2, "share of gaps: its share stands for 1.6 records"),
        ("aaa---bbbbbb", "---------111", 0.8, "share of values: its share stands for 1.6 records"),
        ("aaaa---bbbbb", "1---------11", 0.5, "share of values: rests on 2 records"),
    ],
)
def test_a_rule_for_gaps_and_the_share_beside_it_need_k_records(jobs, wages, share, finding):
    table = pd.DataFrame(
        {
            "job": [None if job == "-" else job for job in jobs],
            "wage": [None if wage == "-" else 1 for wage in wages],
        }
    )
    job = {"name": "job", "kind": "label", "labels": ["a", "b"], "shares": [0.5, 0.5]}
    job["missing"] = {"share": 0.25}
    wage = constant("wage", missing={"where": "job", "is": ["a", None], "share": share})
    findings = audit(table, summary(job, wage, rows=12))
    assert f"wage, {finding}" in findings if finding else findings == []


APART = pd.DataFrame({"x": [1] * 5 + [None] * 3, "y": [None] * 3 + [1] * 5, "z": 1})
APART_COLUMNS = [constant("x"), constant("y"), constant("z")]


def test_a_correlation_needs_k_records_with_both_values():
    def findings(xy, xz):
        matrix = [[1, xy, xz], [xy, 1, 0], [xz, 0, 1]]
        return audit(APART, summary(*APART_COLUMNS, rows=8, method="gaussian", correlation=matrix))

    assert findings(0, 0.5) == []
    assert findings(0.1, 0.5) == ["dependence of x and y: rests on 2 records"]


@pytest.mark.parametrize(
    ("structure", "order", "faulty"),
    [
        ("d", [0, 2, 1], False),
        ("d", [2, 0, 1], True),
        ("c", [2, 0, 1], False),
        ("c", [0, 2, 1], True),
    ],
)
def test_a_pair_in_the_first_tree_of_a_vine_needs_k_records(structure, order, faulty):
    pairs = [{"family": "frank", "rotation": 0, "parameter": 2}] * 3
    vine = {"structure": structure, "order": order, "pairs": pairs}
    findings = audit(APART, summary(*APART_COLUMNS, rows=8, method="vine", **vine))
    assert findings == ["dependence of x and y: rests on 2 records"] * faulty


def test_a_cell_of_a_component_stands_for_k_records():
    pca = {"loadings": [[1]], "components": [[[0, -1], [0.25, 0], [1, 1]]]}
    assert audit(APART, summary(constant("z"), rows=8, method="pca", **pca)) == [
        "component 0, cell [-1, 0]: its share stands for 2 records"
    ]


@pytest.fixture
def table():
    """Towns a and b have mostly small sizes, and town c has large ones."""
    towns = [*"aaaa", *"bbbb", *"cccccc", None, None, None]
    return pd.DataFrame(
        {"town": towns, "size": [1, 1, 1, 2, 1, 1, 2, 3, 4, 4, 4, 2, 3, 3, 4, 4, 4]}
    )


@pytest.fixture
def content():
    town = {"name": "town", "kind": "label", "labels": ["a", "b", "c"], "missing": True}
    size = {"name": "size", "kind": "integer", "bins": [1, 2, 3, 4]}
    nodes = [
        {"column": "town", "in": [0, 1]},
        {"counts": [[0, 6]], "pools": [[1, 2, 3]], "never": [3]},
        {"gap": "town", "below": 1},
        {"counts": [[3, 3]], "pools": [[1, 3, 3]]},
        {"counts": [[3, 3]]},
    ]
    trees = [
        {"gap": "town", "nodes": [{"counts": [[0, 15], [1, 3]]}]},
        {"column": "town", "nodes": [{"counts": [[0, 3], [1, 3], [2, 6]]}]},
        {"column": "size", "ranged": False, "pooled": [[1, 3], [2, 3]], "nodes": nodes},
    ]
    return summary(town, size, rows=17, method="trees", trees=trees)


def part(content, *path):
    for key in path:
        content = content[key]
    return content


SIZE_TREE = ("dependence", "trees", 2)


def test_sound_trees_have_no_finding(table, content):
    assert audit(table, content) == []


@pytest.mark.parametrize(
    ("node", "edit", "finding"),
    [
        (1, {"counts": [[0, 6], [1, 3]]}, "node 1, count 1: rests on 2 records"),
        (1, {"counts": [[0, 5]]}, "node 1, count 0: 5 is not a positive multiple of 3"),
        (1, {"counts": [[0, 0]]}, "node 1, count 0: 0 is not a positive multiple of 3"),
        (4, {"counts": [[3, 6]]}, "node 4, count 3: 6 are published, of at most 3"),
        (4, {"counts": [[3, 3, 1.5]]}, "node 4, count 3: unknown number after the count"),
        (1, {"pools": [[0, 1, 3]]}, "node 1, pool 0 to 1: rests on 2 records"),
        (1, {"pools": [[1, 2, 6]]}, "node 1, pool 1 to 2: 6 are published, of at most 3"),
        (2, {"below": 0}, "node 2, yes: rests on 0 records"),
        (2, {"below": 2}, "node 2, no: rests on 0 records"),
    ],
)
def test_a_fault_in_a_node_is_found(table, content, node, edit, finding):
    part(content, *SIZE_TREE, "nodes", node).update(edit)
    assert f"tree of column size, {finding}" in audit(table, content)


def test_a_level_named_in_a_question_needs_k_records_at_that_node(table, content):
    nodes = part(content, *SIZE_TREE, "nodes")
    nodes[2] = {"column": "town", "in": [0, 2]}
    assert audit(table, content) == ["tree of column size, node 2, town in 0: rests on 0 records"]


def test_a_gap_is_named_by_null_and_is_below_no_level(table, content):
    nodes = part(content, *SIZE_TREE, "nodes")
    nodes[2] = {"column": "town", "below": 3}
    assert audit(table, content) == []
    nodes[2:] = [{"column": "town", "in": [None]}, nodes[4], nodes[3]]
    assert audit(table, content) == []


def test_pooled_records_are_those_that_no_leaf_counts(table, content):
    part(content, *SIZE_TREE, "pooled").append([3, 3])
    assert "tree of column size, pooled 3: rests on 0 records" in audit(table, content)


def test_strays_may_swell_a_count_but_cannot_support_one(table, content):
    tree = part(content, *SIZE_TREE)
    tree["pooled"] = []
    tree["nodes"][1] = {"counts": [[0, 9]]}
    assert audit(table, content) == []
    tree["nodes"][1] = {"counts": [[0, 6], [1, 3]]}
    assert audit(table, content) == ["tree of column size, node 1, count 1: rests on 2 records"]


def test_records_outside_a_pool_may_swell_it_but_cannot_support_it(table, content):
    leaf = part(content, *SIZE_TREE, "nodes", 1)
    leaf.update(counts=[], pools=[[0, 0, 9]])
    assert audit(table, content) == []
    leaf.update(pools=[[1, 1, 9]])
    assert audit(table, content) == ["tree of column size, node 1, pool 1 to 1: rests on 2 records"]


def test_a_record_without_a_level_goes_down_neither_side(table, content):
    part(content, *SIZE_TREE, "nodes")[2] = {"column": "town", "in": [2]}
    assert audit(table, content) == []
    finding = "tree of column size, node 2, no: rests on 0 records"
    assert finding in audit(table.fillna("unlisted"), content)
    del content["columns"][0]["missing"]
    assert finding in audit(table, content)


def test_a_rare_ordered_label_has_the_nearest_level_but_does_not_support_the_label():
    def findings(cells):
        table = pd.DataFrame({"x": pd.Categorical(list(cells), list("zyx"), ordered=True)})
        table["y"] = [1] * 4 + [2] * (len(cells) - 4)
        x = {"name": "x", "kind": "label", "categorical": "ordered", "labels": ["z", "x"]}
        y = {"name": "y", "kind": "integer", "bins": [1, 2]}
        nodes = [{"column": "x", "below": 1}, {"counts": [[0, 6]]}, {"counts": [[1, 3]]}]
        trees = [{"column": "y", "nodes": nodes}]
        return audit(table, summary(x, y, rows=len(cells), method="trees", trees=trees))

    assert findings("zzzyxxx") == []
    assert findings("zzyyxxx") == ["x, label z: rests on 2 records"]


def test_a_node_under_no_question_is_found(table, content):
    part(content, *SIZE_TREE, "nodes").append({"counts": [[0, 3]]})
    assert audit(table, content) == ["tree of column size, node 5: lies under no question"]


@pytest.mark.parametrize(
    "path",
    [
        (),
        ("withheld", 0),
        ("orders", 0),
        ("columns", 0),
        ("columns", 1),
        ("dependence",),
        SIZE_TREE,
        (*SIZE_TREE, "nodes", 0),
        (*SIZE_TREE, "nodes", 1),
    ],
)
def test_an_unknown_field_is_a_finding(table, content, path):
    content["withheld"] = [{"name": "id", "reason": "it looks like an identifier"}]
    content["orders"] = [{"lower": "size", "upper": "size", "ties": True}]
    part(content, *path)["mean"] = 2.5
    (finding,) = audit(table, content)
    assert finding.endswith("unknown field 'mean'")


def test_an_unknown_field_is_found_in_gaps_calendars_and_vines():
    missing = {"share": 0.5, "mean": 1}
    assert audit_column([1, None] * 3, "integer", quantiles=[[0, 1], [1, 1]], missing=missing) == [
        "x, missing: unknown field 'mean'"
    ]
    assert audit_column(DAYS, "date", bins=["2021-03-02"], calendar={"years": [2021]}) == [
        "x, calendar: unknown field 'years'"
    ]
    vine = {"structure": "d", "order": [0, 1], "pairs": [{"family": "independence", "tau": 0.1}]}
    assert audit(APART, summary(*APART_COLUMNS[1:], rows=8, method="vine", **vine)) == [
        "vine pair: unknown field 'tau'"
    ]


@pytest.mark.parametrize(
    ("path", "edit", "finding"),
    [
        ((), {"method": "forest"}, "summary: unknown method or format version"),
        ((), {"format_version": 4}, "summary: unknown method or format version"),
        ((), {"rows": 18}, "rows: 18 are published, of 17"),
        (("columns", 1), {"kind": "money"}, "size: unknown column or kind"),
        (("columns", 1), {"quantiles": [[0, 1], [1, 4]]}, "size: unknown field 'quantiles'"),
    ],
)
def test_what_the_auditor_cannot_recount_is_a_finding(table, content, path, edit, finding):
    part(content, *path).update(edit)
    assert audit(table, content) == [finding]
