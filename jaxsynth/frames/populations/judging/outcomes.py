"""What a member achieved for each control of each zone."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth.frames.controls.margins.errors import MARGIN
from jaxsynth.frames.files.compatibility import TEXT
from jaxsynth.frames.populations.study import Study
from jaxsynth.synthesis.layout.blocks import Block
from jaxsynth.synthesis.layout.design import BlockDraw


class Outcome(NamedTuple):
    """One member's totals beside their targets, as (zones, controls), for some zones of a level.

    The control that the design adds for each zone's number of records is left out.
    """

    level: int
    zones: np.ndarray
    columns: np.ndarray
    """The positions of these controls among the design's."""
    targets: np.ndarray
    achieved: np.ndarray
    fitted: np.ndarray
    """The totals of the fractional weights, which rounding turned into `achieved`."""
    margins: np.ndarray
    """The targets' margins of error, which are 0 where they are exact."""

    def of_zone(self, row: int) -> "Outcome":
        by_zone = self.targets, self.achieved, self.fitted, self.margins
        return Outcome(self.level, self.zones[[row]], self.columns, *(x[[row]] for x in by_zone))

    def aims(self, study: Study) -> np.ndarray:
        """Return the targets that the fit aimed at, after any proportional scaling."""
        cells = study.design.cells(self.level, self.zones)[:, -len(self.columns) :]
        return np.asarray(study.design.aims[cells])

    def misses(self, study: Study) -> np.ndarray:
        """Return each miss, divided by what a typical record adds to the control.

        It is 0 within the margin of error or the tolerance for rounding, and for a control whose
        importance is 0.
        """
        design = study.design
        units, amounts = design.units[self.columns], design.amounts[self.columns]
        errors = np.nan_to_num(np.abs(self.achieved - self.targets))
        allowed = rounding_tolerance(self.targets, units, amounts)
        if study.options.weights_only:
            allowed = units * 1e-9 * max(design.expected.sum(), 1)
        counted = design.importance[self.columns] > 0
        return np.where(counted & (errors > np.maximum(allowed, self.margins)), errors / units, 0)


def rounding_tolerance(targets: Array, units: Array, amounts: Array) -> Array:
    """Return how far whole records may be from each target, and still count as meeting it.

    `units` is what a typical record adds to each control. `amounts` marks the controls that add up
    a quantity, such as income. These must be within half a unit and within 1% of their targets.
    The others are counts, and must be off by less than 1.
    """
    xp = namespace(targets)
    near = xp.minimum(units / 2, 0.01 * xp.abs(xp.nan_to_num(targets))) + 1e-9
    return xp.where(amounts, near, 0.999)


def outcomes(study: Study, parts: Iterable[tuple[Block, BlockDraw]]) -> Iterator[list[Outcome]]:
    """Yield a member's outcomes as one list for each block, with an item for each level.

    A zone above a block's first `depth` levels may span several blocks. The totals of such zones
    are added up along the way, and come in one last list.
    """
    design = study.design

    def outcome(i: int, zones: np.ndarray, totals: np.ndarray) -> Outcome:
        skip = int(design.sized and i == 0)
        columns = np.arange(len(design.importance))[design.columns(i)][skip:]
        achieved, fitted = totals[..., skip:].swapaxes(0, 1)
        targets, errors = design.levels[i].targets[zones, skip:], design.levels[i].errors
        margins = np.zeros_like(targets) if errors is None else MARGIN * errors[zones, skip:]
        return Outcome(i, zones, columns, targets, achieved, fitted, margins)

    shared: dict[int, np.ndarray] = {}
    for block, draw in parts:
        in_block = []
        for i, (level, zones) in enumerate(zip(block.levels, block.positions, strict=True)):
            both = [x[:, design.columns(i)] for x in (draw.achieved, draw.fitted)]
            totals = level.totals(np.stack(both, axis=1))
            if i < block.depth:
                order = np.argsort(zones)
                in_block.append(outcome(i, zones[order], totals[order]))
            else:
                shape = len(design.levels[i].targets), *totals.shape[1:]
                shared.setdefault(i, np.zeros(shape))[zones] += totals
        yield in_block
    if shared:
        filled = {i: np.unique(design.levels[i].of_zone) for i in shared}
        yield [outcome(i, zones, shared[i][zones]) for i, zones in filled.items()]


def fit_table(study: Study, member: int, levels: Iterable[Outcome]) -> pd.DataFrame:
    """Make the table of the fit, with a row for each control of each zone."""
    mixed = len({str(zones.values.dtype) for zones in study.geography.levels}) > 1
    frames = []
    for level in levels:
        zones, controls = study.geography.levels[level.level], len(level.columns)
        values = pd.array(zones.labels, TEXT) if mixed else zones.values
        names = pd.array(study.names(level.level), TEXT)
        columns = {
            "member": member,
            "level": zones.level,
            "zone": values.take(np.repeat(level.zones, controls)),
            "control": names.take(np.tile(np.arange(controls), len(level.zones))),
            "target": level.targets.ravel(),
            "achieved": level.achieved.ravel(),
            "error": (level.achieved - level.targets).ravel(),
        }
        if study.design.uncertain:
            columns["margin_of_error"] = level.margins.ravel()
            columns["met"] = level.misses(study).ravel() == 0
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)
