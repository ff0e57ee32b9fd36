"""Grow a table's trees, one column after another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxsynth._backend.arrays import Array
from jaxsynth.disclosure.variables import compact, with_gaps
from jaxsynth.frames.summaries.columns.column_types import LABELLED, Encoded
from jaxsynth.frames.summaries.columns.records import Records
from jaxsynth.frames.summaries.trees.bins import levels_of
from jaxsynth.frames.summaries.trees.layout import Subject, level_count, write_trees
from jaxsynth.tree_building.grow import Predictors, grow
from jaxsynth.tree_building.nodes import Tree, Variable
from jaxsynth.tree_building.order import by_information
from jaxsynth.tree_building.publish import publish

_FEW_BINS = 12
"""With no more bins than this, a leaf pools its rare bins all together and not in ranges."""
_QUIET_SECONDS = 2


class _TreeSequence:
    """The trees that have been grown so far. Each may ask about the variables before it."""

    def __init__(self, records: Records, min_count: int) -> None:
        self.weights, self.min_count = records.weights, min_count
        self.subjects: list[Subject] = []
        self.trees: list[Tree] = []
        self.predictors = Predictors(records.rows, 2 * len(records.columns))

    def add_column(self, name: str, column: Encoded) -> dict[str, Any] | None:
        """Add a tree for the column's gaps, if there are enough, and one for its values.

        Return the column's entry for the summary's file, or `None` if it has too few records.
        """
        if (levels := levels_of(name, column, self.min_count)) is None:
            return None
        entry = {"name": name} | levels.fields
        count, codes, gaps = level_count(entry), levels.codes, column.codes < 0
        records = np.arange(len(gaps))
        if np.count_nonzero(gaps) >= self.min_count:
            entry["missing"] = True
            flag = Variable(gaps.astype(np.int8), 2, True)
            uncounted = self._add(Subject(name, True), flag, records, False) < 0
            codes = with_gaps(np.where(gaps, count, codes), uncounted)
            records = records[~gaps & ~uncounted]
        ordered = column.kind not in LABELLED or entry.get("categorical") == "ordered"
        ranged = "bins" in entry and count > _FEW_BINS
        self._add(Subject(name, False), Variable(compact(codes), count, ordered), records, ranged)
        return entry

    def _add(self, subject: Subject, target: Variable, records: Array, ranged: bool) -> Array:
        """Add a tree. Return the target's codes, with -1 for the records that it could not count.

        The tree is grown on `records`. With `ranged`, its leaves pool rare levels in ranges.

        Uncounted records drop out at any later question about the target. If they kept their level,
        a difference between two trees could reveal them. At another level they would break the
        table's rules.
        """
        nodes, leaves = grow(target, self.predictors, records, self.weights, self.min_count)
        placed = np.flatnonzero(leaves >= 0)
        weights = None if self.weights is None else self.weights[placed]
        codes = target.codes[placed]
        tree, uncounted = publish(
            nodes, leaves[placed], codes, target.levels, ranged, weights, self.min_count
        )
        codes = with_gaps(target.codes, placed[uncounted])
        self.subjects.append(subject)
        self.trees.append(tree)
        self.predictors.append(target._replace(codes=codes))
        return codes


def describe_trees(
    records: Records, min_count: int, first: Sequence[str], progress: bool
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Return a summary's `columns` and `dependence`. Columns with too few records are withheld."""
    names = list(records.columns)
    if not names:
        return [], {}
    columns = [
        Variable(x.codes, len(x.levels), x.kind not in LABELLED) for x in records.columns.values()
    ]
    order = by_information(columns, [names.index(name) for name in first if name in names])
    sequence, entries = _TreeSequence(records, min_count), {}
    with tqdm(order, unit="column", disable=not progress, delay=_QUIET_SECONDS, leave=False) as bar:
        for name in (names[place] for place in bar):
            if entry := sequence.add_column(name, records.columns[name]):
                entries[name] = entry
            else:
                records.withhold(name, min_count)
    listed = [entries[name] for name in names if name in entries]
    weighted = records.weights is not None
    return listed, {"trees": write_trees(sequence.subjects, sequence.trees, listed, weighted)}
