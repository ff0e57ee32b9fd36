"""How well a run met its controls, and why it missed those it did."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.checks import number
from jaxsynth.fitting.weights.incidence import typical_entries
from jaxsynth.frames.files.labels import listing, several
from jaxsynth.frames.populations.study import Study
from jaxsynth.synthesis.design import Block, Draw

_EXPLAINED = 5
_AMOUNT = 20


class _Level(NamedTuple):
    """One level's controls in one block, without the zone totals that the design adds."""

    zones: np.ndarray
    columns: np.ndarray
    targets: np.ndarray
    achieved: np.ndarray
    fitted: np.ndarray


def _levels(study: Study, block: Block, draw: Draw) -> Iterator[_Level]:
    design = study.design
    for i, level in enumerate(block.levels):
        skip = int(design.sized and i == 0)
        columns = np.arange(len(design.importance))[design.columns(i)][skip:]
        totals = (level.totals(x[:, columns]) for x in (draw.achieved, draw.fitted))
        yield _Level(block.positions[i], columns, level.targets[:, skip:], *totals)


def fit_table(study: Study, block: Block, member: int, draw: Draw) -> pd.DataFrame:
    """A row for each control of each zone of the block."""
    mixed = len({str(zones.values.dtype) for zones in study.geography.levels}) > 1
    frames = []
    for i, level in enumerate(_levels(study, block, draw)):
        zones, controls = study.geography.levels[i], len(level.columns)
        values = pd.array(zones.labels, "str") if mixed else zones.values
        names = pd.array(study.names(i), "str")
        columns = {
            "member": member,
            "level": zones.level,
            "zone": values.take(np.repeat(level.zones, controls)),
            "control": names.take(np.tile(np.arange(controls), len(level.zones))),
            "target": level.targets.ravel(),
            "achieved": level.achieved.ravel(),
            "error": (level.achieved - level.targets).ravel(),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


@dataclass
class Assessment:
    """Running figures over the draws of a run."""

    study: Study
    errors: dict[int, float] = field(default_factory=dict)
    """Σ|achieved − target| for each member."""
    sizes: dict[int, float] = field(default_factory=dict)
    unmet: dict[tuple[int, int], tuple[float, str]] = field(default_factory=dict)
    """By level and zone, where more was missed than unequal totals force: how much, and why."""
    exact: bool = True
    settled: bool = True

    @cached_property
    def _units(self) -> np.ndarray:
        return np.asarray(typical_entries(self.study.design.incidence))

    @cached_property
    def _amounts(self) -> np.ndarray:
        """The controls that whole records cannot hit to the cent, such as a sum of incomes."""
        fractional = (self.study.design.incidence % 1 != 0).any(axis=0)
        return np.asarray((self._units > _AMOUNT) | fractional)

    def add(self, block: Block, member: int, draw: Draw) -> None:
        units, amounts = self._units, self._amounts
        self.settled &= bool(draw.settled)
        self.sizes[member] = self.sizes.get(member, 0) + float(draw.copies.sum())
        for i, level in enumerate(_levels(self.study, block, draw)):
            miss = np.nan_to_num(np.abs(level.achieved - level.targets))
            miss *= self.study.design.importance[level.columns] > 0
            self.errors[member] = self.errors.get(member, 0) + float(miss.sum())
            near = np.minimum(units[level.columns] / 2, 0.01 * np.abs(level.targets))
            allowed = np.where(amounts[level.columns], near + 1e-9, 0.999)
            if self.study.options.weights_only:
                allowed = units[level.columns] * 1e-9 * max(draw.copies.sum(), 1)
            miss = np.where(miss > allowed, miss / units[level.columns], 0)
            self.exact &= not miss.any()
            beyond = miss.sum(axis=1) - self.study.unavoidable[i][level.zones] * 1.000001
            for rank, row in enumerate(np.argsort(-beyond)[: np.count_nonzero(beyond > 0)]):
                place = i, int(level.zones[row])
                if place not in self.unmet:
                    why = self._explain(i, level, row, miss[row]) if rank < _EXPLAINED else ""
                    self.unmet[place] = float(beyond[row]), why

    def warnings(self) -> list[str]:
        """What a caller must be told."""
        messages = list(self.study.remarks)
        if not self.settled:
            messages.append(
                "The fit ran out of steps, so its weights may not be the nearest possible."
            )
        if self.unmet:
            levels = self.study.geography.levels
            names = [
                f"{levels[i].level} " * (len(levels) > 1) + levels[i].labels[zone]
                for i, zone in sorted(self.unmet)
            ]
            worst = sorted(self.unmet.values(), key=lambda item: -item[0])
            lines = [why for _, why in worst if why][:_EXPLAINED]
            head = f"Controls are unmet in {len(names):,} zone(s): {listing(names, 20, str)}."
            messages.append("\n  ".join([head, *lines, "The table of the fit lists every miss."]))
        return messages

    def summary(self) -> str:
        """Two lines on what was made and how well it fits."""
        study, errors = self.study, list(self.errors.values())
        zones = study.geography.levels[0]
        unit = "individuals" if study.sample.household_id is None else "households"
        made = (
            "Weights for" if study.options.weights_only else f"{several(len(errors), 'member')} of"
        )
        controls = sum(len(each.names) for each in study.sets)
        size = _span([round(size) for size in self.sizes.values()])
        error = f"the total absolute error of a member is {_span([round(e, 3) for e in errors])}"
        if self.exact:
            fit = "Every control is met" + (f"; {error}." if max(errors) >= 1e-3 else ".")
        else:
            fit = f"Not every control is met: {error}."
        scope = f"in {several(len(zones), 'zone')}, fitted to {several(controls, 'control')}"
        return f"{made} {size} {unit} {scope}.\n{fit}"

    def _explain(self, i: int, level: _Level, row: int, miss: np.ndarray) -> str:
        """Name a zone's most telling miss, and its cause."""
        design, zones = self.study.design, self.study.geography.levels[i]
        incidence, targets = design.incidence[:, level.columns], level.targets[row]
        inside = np.unique(design.zone_area[design.levels[i].of_zone == level.zones[row]])
        present = incidence[
            np.unique(design.kind[(design.kind >= 0) & np.isin(design.area, inside)])
        ]
        short = (miss > 0) & (level.achieved[row] < targets)
        absent = (targets > 0) & ~present.any(axis=0)
        barred = (targets > 0) & ~present[~(present[:, targets == 0] > 0).any(axis=1)].any(axis=0)
        if self.study.ordinals:
            absent[:] = barred[:] = False  # records can move into an empty category
        control = int(
            np.argmax((1e-9 + miss) * next((x for x in (absent, barred, short) if x.any()), 1))
        )
        if absent[control]:
            why = "the sample has no such record" + " for this zone" * bool(design.zone_area.any())
        elif barred[control]:
            why = "every such record is also in a category whose target is 0"
        elif (
            abs(level.fitted[row, control] - targets[control]) < 0.5
            and not self.study.options.weights_only
        ):
            why = "the fractional weights come close, but no whole records were found that meet it"
        else:
            why = "no mix of the sample's records meets it together with the other controls"
            why += " within the bounds" * (design.bounds is not None)
        return (
            f"{zones.name(level.zones[row])}: {self.study.names(i)[control]} is "
            f"{number(level.achieved[row, control])} of {number(targets[control])}: {why}."
        )


def _span(values: Sequence[float]) -> str:
    low, high = number(min(values)), number(max(values))
    return low if low == high else f"{low} to {high}"
