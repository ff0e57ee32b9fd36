"""Check the trees of a summary's file."""

from typing import Any

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.summaries import fields
from jaxsynth.frames.summaries.trees.layout import Subject, level_count

_MOST_RECORDS = 2**53


def check_trees(items: Any, columns: dict[str, Any]) -> None:
    """Check that each column has one tree, which asks only about earlier trees.

    A column with gaps must also have a tree for them, before the tree for its values.
    """
    sizes: dict[Subject, int] = {}
    for i, item in enumerate(fields.items(items, "dependence.trees")):
        place = f"dependence.trees[{i}]"
        subject = _check_subject(item, place, ["ranged", "pooled", "nodes"], [], columns)
        column = columns[subject.column]
        gaps_come_next = "missing" in column and Subject(subject.column, True) not in sizes
        if subject in sizes or subject.is_gap != gaps_come_next:
            raise InputError(
                f"{place}: each column must have one tree, after one for its gaps if it has any"
            )
        fields.one_of(item["ranged"], f"{place}.ranged", (False, True))
        levels = 2 if subject.is_gap else level_count(column)
        _check_counts(item["pooled"], f"{place}.pooled", levels, 1)
        open_places = 1
        for j, node in enumerate(fields.items(item["nodes"], f"{place}.nodes")):
            if not open_places:
                raise InputError(f"{place}.nodes[{j}] comes after the tree's last leaf")
            # Each node fills one open place, and a question opens two more.
            is_question = _check_node(node, f"{place}.nodes[{j}]", levels, sizes, columns)
            open_places += 1 if is_question else -1
        if open_places:
            raise InputError(f"{place}.nodes ends before every question has two answers")
        sizes[subject] = levels
    if treeless := [name for name in columns if Subject(name, False) not in sizes]:
        raise InputError(f"dependence.trees has no tree for {treeless[0]!r}")


def _check_subject(
    item: Any, place: str, required: list[str], optional: list[str], columns: dict[str, Any]
) -> Subject:
    """Check that a tree or a question names a column or its gaps, and return which."""
    field = "gap" if isinstance(item, dict) and "gap" in item else "column"
    fields.record(item, place, [field, *required], optional)
    if fields.text(item[field], f"{place}.{field}") not in columns:
        fields.refuse(f"{place}.{field}", "the name of a column", item[field])
    return Subject.of(item)


def _check_node(
    node: Any, place: str, levels: int, earlier: dict[Subject, int], columns: dict[str, Any]
) -> bool:
    """Check one node, and say whether it is a question.

    `levels` is the number of levels in its tree, and `earlier` gives that for each earlier tree.
    """
    asks = isinstance(node, dict) and ("gap" in node or "column" in node)
    if asks:
        subject = _check_subject(
            node, place, ["in" if "in" in node else "below"], ["never"], columns
        )
        if subject not in earlier:
            fields.refuse(place, "a question about an earlier tree", subject.column)
        fields.whole(node.get("below", 1), f"{place}.below", 1, earlier[subject])
        gaps = not subject.is_gap and "missing" in columns[subject.column]
        for level in fields.items(node.get("in", [0]), f"{place}.in"):
            if level is not None or not gaps:
                fields.whole(level, f"each of {place}.in", 0, earlier[subject] - 1)
    else:
        fields.record(node, place, [], ["counts", "pools", "never"])
        _check_counts(node.get("counts", []), f"{place}.counts", levels, 1)
        _check_counts(node.get("pools", []), f"{place}.pools", levels, 2)
    for level in fields.items(node.get("never", []), f"{place}.never", empty=True):
        fields.whole(level, f"each of {place}.never", 0, levels - 1)
    return asks


def _check_counts(rows: Any, place: str, levels: int, ends: int) -> None:
    """Check rows of [levels, records] or [levels, records, mean weight], in rising order.

    `ends` is 1 if a row names one level, and 2 if it names the first and last of a range.
    """
    lowest = 0
    for i, row in enumerate(fields.items(rows, place, empty=True)):
        weighted = isinstance(row, list) and len(row) == ends + 2
        fields.items(row, f"{place}[{i}]", ends + 1 + weighted)
        for j in range(ends):
            lowest = fields.whole(row[j], f"{place}[{i}][{j}]", lowest, levels - 1)
        lowest += 1
        fields.whole(row[ends], f"{place}[{i}][{ends}]", 1, _MOST_RECORDS)
        if weighted:
            fields.number(row[-1], f"{place}[{i}][{ends + 1}]", 1e-30, 1e30)
