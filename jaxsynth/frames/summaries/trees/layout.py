"""Convert trees to and from the form that they have in a summary's file.

A *level* is a position in a column's `labels` or `bins`. A leaf counts its common levels one by
one, and its rare levels together in *pools*.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsynth.frames.files import limits
from jaxsynth.frames.summaries.rules.apply import rules_of
from jaxsynth.frames.summaries.rules.supports import bounds, step_of
from jaxsynth.tree_building.nodes import Count, Node, Split, Tree
from jaxsynth.tree_building.pack import pack
from jaxsynth.trees.sample_trees import TreeModel

_CELL_BYTES = 80
"""A generous allowance for the memory of one level in one leaf, while the model is built."""


class Subject(NamedTuple):
    """What a tree draws: a column's values, or whether it has a gap."""

    column: str
    is_gap: bool

    @classmethod
    def of(cls, item: dict[str, Any]) -> "Subject":
        """Read what a tree draws, or what a node asks about."""
        return cls(item["gap"], True) if "gap" in item else cls(item["column"], False)

    @property
    def fields(self) -> dict[str, Any]:
        """The field that names this subject in the file."""
        return {"gap" if self.is_gap else "column": self.column}


def level_count(column: dict[str, Any]) -> int:
    """Count a column's labels or bins. A gap has the level after them."""
    return len(column["labels"] if "labels" in column else column["bins"])


def write_trees(
    subjects: Sequence[Subject],
    trees: Sequence[Tree],
    columns: list[dict[str, Any]],
    weighted: bool,
) -> list[dict[str, Any]]:
    """Return a summary's `dependence.trees`."""
    sizes = {column["name"]: level_count(column) for column in columns}

    def rows(counts: list[Count], spans: bool) -> list[list[float]]:
        listed: list[list[float]] = []
        for count in counts:
            levels = [count.first, count.last] if spans else [count.first]
            weight = [count.weight] if weighted else []
            listed.append([*levels, count.records, *weight])
        return listed

    def question(split: Split) -> dict[str, Any]:
        subject = subjects[split.variable]
        among = [None if x == sizes[subject.column] else x for x in split.among]
        return subject.fields | ({"in": among} if among else {"below": split.below})

    def write(node: Node) -> dict[str, Any]:
        asked = question(node.split) if node.split else {}
        counts, pools = rows(node.counts, spans=False), rows(node.pools, spans=True)
        lists = {"counts": counts, "pools": pools, "never": node.never}
        return asked | {name: listed for name, listed in lists.items() if listed}

    return [
        subject.fields
        | {"ranged": tree.ranged, "pooled": rows(tree.pooled, spans=False)}
        | {"nodes": [*map(write, tree.nodes)]}
        for subject, tree in zip(subjects, trees, strict=True)
    ]


def read_trees(content: dict[str, Any]) -> tuple[list[Subject], list[Tree]]:
    """Invert `write_trees`, for a summary that has been checked."""
    sizes = {column["name"]: level_count(column) for column in content["columns"]}
    items = content["dependence"]["trees"]
    places = {Subject.of(item): place for place, item in enumerate(items)}

    def question(node: dict[str, Any]) -> Split | None:
        if "gap" not in node and "column" not in node:
            return None
        subject = Subject.of(node)
        among = [sizes[subject.column] if x is None else x for x in node.get("in", ())]
        return Split(places[subject], node.get("below", 0), tuple(among))

    def singles(rows: list[list[Any]]) -> list[Count]:
        return [Count(row[0], *row) for row in rows]

    def read(node: dict[str, Any]) -> Node:
        pools = [Count(*row) for row in node.get("pools", ())]
        return Node(question(node), node.get("never", []), singles(node.get("counts", [])), pools)

    return list(places), [
        Tree(
            [*map(read, item["nodes"])],
            2 if subject.is_gap else sizes[subject.column],
            item["ranged"],
            singles(item["pooled"]),
        )
        for subject, item in zip(places, items, strict=True)
    ]


def model_of(content: dict[str, Any]) -> tuple[list[Subject], TreeModel]:
    """Return what each tree draws, and the arrays from which rows are drawn."""
    subjects, trees = read_trees(content)
    # About half of the nodes are leaves.
    cells = sum(len(tree.nodes) * tree.levels for tree in trees) / 2
    limits.require_memory("the summary", cells * _CELL_BYTES, "Summarise fewer columns or labels.")
    places, columns = {x: place for place, x in enumerate(subjects)}, content["columns"]
    gaps = {places[Subject(x.column, False)]: places[x] for x in subjects if x.is_gap}
    # Each column has one more bin, for its gaps.
    bins = [np.vstack([bounds(column), [np.nan, np.nan]]) for column in columns]
    return subjects, TreeModel(
        pack(trees, gaps, content["min_count"]),
        np.array([places[Subject(column["name"], False)] for column in columns]),
        np.cumsum([0, *map(len, bins[:-1])]),
        np.vstack(bins),
        np.array([*map(step_of, columns)]),
        rules_of(content),
    )
