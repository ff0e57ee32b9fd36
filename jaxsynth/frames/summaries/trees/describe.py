"""Grow a table's trees, one column after another."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsynth.copulas.variables import compact
from jaxsynth.frames.summaries.columns.column_types import LABELLED, Encoded
from jaxsynth.frames.summaries.columns.records import Records
from jaxsynth.frames.summaries.trees.bins import levels_of
from jaxsynth.frames.summaries.trees.layout import Subject, write_trees
from jaxsynth.trees.grow import grow
from jaxsynth.trees.nodes import Tree, Variable
from jaxsynth.trees.order import by_information
from jaxsynth.trees.publish import publish

_FEW_BINS = 12
"""No more bins than this are pooled like labels, and not in ranges."""


@dataclass
class _Sequence:
    """The trees so far, and for each the records that it counted at a level not their own."""

    weights: np.ndarray | None
    min_count: int
    subjects: list[Subject] = field(default_factory=list)
    trees: list[Tree] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    strays: list[np.ndarray] = field(default_factory=list)

    def add_column(self, name: str, column: Encoded) -> dict[str, Any] | None:
        """Add a tree for the gaps, if there are enough, and one for the values. Gives the entry."""
        if (levels := levels_of(column, self.min_count)) is None:
            return None
        gaps = column.codes < 0
        if np.count_nonzero(gaps) >= self.min_count:
            flag = Variable(gaps.astype(np.int8), 2, True)
            self._add(Subject(name, True), flag, np.arange(len(gaps)), False, np.zeros(0, int))
            unseen = self.strays[-1]
        else:
            unseen, gaps = np.flatnonzero(gaps), np.zeros(len(gaps), bool)
        entry = {"name": name, "kind": column.kind} | column.traits | levels.fields
        count = len(entry.get("labels") or entry["bins"])
        ordered = column.kind not in LABELLED or entry.get("categorical") == "ordered"
        # Gaps too few to be reported are counted as the commonest value.
        commonest = np.argmax(np.bincount(levels.codes[levels.codes >= 0]))
        codes = np.where(gaps, count, np.where(levels.codes < 0, commonest, levels.codes))
        ranged = "bins" in entry and count > _FEW_BINS
        target = Variable(compact(codes), count, ordered)
        unseen = np.union1d(unseen, levels.merged)
        self._add(Subject(name, False), target, np.flatnonzero(~gaps), ranged, unseen)
        return entry | ({"missing": True} if gaps.any() else {})

    def _add(
        self, subject: Subject, target: Variable, some: np.ndarray, ranged: bool, unseen: np.ndarray
    ) -> None:
        """`unseen` records have no level of their own in the target.

        A tree does not count the strays of any variable that it asks about. At their own levels, a
        difference between trees could show them. At the others, they would break its rules.
        """
        nodes, leaves = grow(target, self.variables, some, self.weights, self.min_count)
        asked = {node.split.variable for node in nodes if node.split}
        counted = ~np.isin(some, np.concat([unseen, *(self.strays[place] for place in asked)]))
        if np.count_nonzero(counted) >= self.min_count:
            some, leaves = some[counted], leaves[counted]
        weights, codes = None if self.weights is None else self.weights[some], target.codes[some]
        tree, moved = publish(nodes, leaves, codes, target.levels, ranged, weights, self.min_count)
        self.subjects.append(subject)
        self.trees.append(tree)
        self.variables.append(target)
        self.strays.append(np.union1d(unseen, some[moved != codes]))


def describe_trees(
    records: Records, min_count: int, first: Sequence[str]
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """A summary's `columns` and `dependence`. Columns with too few records are withheld."""
    names = list(records.columns)
    if not names:
        return [], {}
    columns = [
        Variable(x.codes, len(x.levels), x.kind not in LABELLED) for x in records.columns.values()
    ]
    order = by_information(columns, [names.index(name) for name in first if name in names])
    sequence, entries = _Sequence(records.weights, min_count), {}
    for name in (names[place] for place in order):
        if entry := sequence.add_column(name, records.columns[name]):
            entries[name] = entry
        else:
            records.withhold(name, min_count)
    listed = [entries[name] for name in names if name in entries]
    records.tell_of_flat([entry["name"] for entry in listed if _is_flat(entry)], min_count)
    weighted = records.weights is not None
    return listed, {"trees": write_trees(sequence.subjects, sequence.trees, listed, weighted)}


def _is_flat(entry: dict[str, Any]) -> bool:
    levels = entry.get("labels") or entry["bins"]
    return len(levels) == 1 and not isinstance(levels[0], list)
