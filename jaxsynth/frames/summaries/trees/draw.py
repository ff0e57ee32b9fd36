"""Draw rows from a summary whose method is `"trees"`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsynth.disclosure.cells import nearest_cell
from jaxsynth.frames.summaries.given import UNKNOWN
from jaxsynth.frames.summaries.rules.supports import bounds
from jaxsynth.frames.summaries.trees.conditional import complete
from jaxsynth.frames.summaries.trees.layout import level_count, model_of
from jaxsynth.trees.sample_trees import values_of, walk


class TreeRows:
    """Turns uniform points into the rows of a summary by trees."""

    def __init__(self, content: dict[str, Any]) -> None:
        self.columns = {column["name"]: column for column in content["columns"]}
        self.subjects, self.model = model_of(content)
        self.rules, self.width = self.model.rules, len(self.subjects)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return each column as floats, from (rows, `width`) uniform points."""
        return self._values(points, np.full(points.shape[::-1], -1))

    def values_given(
        self, points: np.ndarray, known: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Draw rows to suit the `known` columns. Also mark those that the summary seldom has."""
        codes = np.full(points.shape[::-1], -1)
        for place, (name, is_gap) in enumerate(self.subjects):
            if (values := known.get(name)) is not None:
                levels = np.isnan(values) if is_gap else _levels(self.columns[name], values)
                codes[place] = np.where(values == UNKNOWN, -1, levels)
        if (codes < 0).all():
            return self.values(points), np.zeros(len(points), bool)
        completed = complete(self.model.nodes, codes, rng)
        return self._values(points, completed.codes), completed.unseen | completed.approximate

    def _values(self, points: np.ndarray, codes: np.ndarray) -> dict[str, np.ndarray]:
        """Draw the levels that are -1 in `codes`, and then a value within each level."""
        drawn = values_of(self.model, walk(self.model.nodes, np.ascontiguousarray(points.T), codes))
        return {
            name: np.round(values, column["decimals"]) + 0.0 if "decimals" in column else values
            for (name, column), values in zip(self.columns.items(), drawn, strict=True)
        }


def _levels(column: dict[str, Any], values: np.ndarray) -> np.ndarray:
    """Return each value's level: its nearest bin or its label. A gap gets the level after those."""
    return np.where(np.isnan(values), level_count(column), nearest_cell(bounds(column), values))
