"""How finely a column of numbers or times is written."""

from typing import Any, NamedTuple

import numpy as np

from jaxsynth.copulas.disclosure import common_step, decimals_of
from jaxsynth.frames.summaries.columns.column_types import SECOND_DECIMALS, Encoded, written


class Amounts(NamedTuple):
    """A column, rounded to the decimals that nearly all its records have."""

    column: Encoded
    decimals: int | None
    step: float
    """The least difference between two values, or 0 if there is none."""

    @property
    def fields(self) -> dict[str, Any]:
        """What a summary says of that."""
        fields: dict[str, Any] = {}
        if self.decimals is not None and (self.column.kind == "number" or self.decimals):
            fields["decimals"] = self.decimals
        if self.decimals is not None and self.step > 10.0**-self.decimals:
            fields["step"] = written("number", round(self.step, self.decimals))
        return fields


def as_amounts(column: Encoded, min_count: int) -> Amounts:
    """Fewer than `min_count` records have no say in the decimals."""
    kind, counts = column.kind, column.counts
    fractional = kind in ("number", "numeral", "duration")
    decimals = decimals_of(column.levels, counts, min_count) if fractional else 0
    if kind == "numeral":
        column = column._replace(kind="integer" if decimals == 0 else "number")
    if kind == "duration" and (decimals is None or decimals > SECOND_DECIMALS):
        decimals = SECOND_DECIMALS
    if decimals is None:
        return Amounts(column, None, 0.0)
    if ((rounded := np.round(column.levels, decimals)) != column.levels).any():
        column = column.with_levels(rounded)
    unit = 10.0**-decimals
    # A common step tells something of every record, the extremes too.
    step = common_step(column.levels[column.counts > 0], unit) if min_count == 1 else unit
    return Amounts(column, decimals, step)
