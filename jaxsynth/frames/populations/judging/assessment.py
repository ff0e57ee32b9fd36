"""How well a run met its controls, and what its caller must be told."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.errors import ConvergenceError
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.frames.controls.agreement import PROPORTIONAL
from jaxsynth.frames.files.labels import listing, several
from jaxsynth.frames.populations.earlier import HouseholdsToKeep
from jaxsynth.frames.populations.judging.drift import drifts
from jaxsynth.frames.populations.judging.explanation import explain
from jaxsynth.frames.populations.judging.outcomes import Outcome, outcomes
from jaxsynth.frames.populations.study import Study
from jaxsynth.synthesis.layout.blocks import Block
from jaxsynth.synthesis.layout.design import BlockDraw

# Only this many of the worst misses are explained.
_EXPLAINED = 5


@dataclass
class Assessment:
    """Running figures over the members of a run."""

    study: Study
    earlier: Mapping[int, HouseholdsToKeep]
    kept: dict[int, int] = field(default_factory=dict)
    """How many of its `earlier` households each member has."""
    errors: dict[int, float] = field(default_factory=dict)
    """Σ|achieved − target| for each member."""
    sizes: dict[int, float] = field(default_factory=dict)
    """The number of records drawn for each member, or the sum of their weights."""
    unmet: dict[tuple[int, int], tuple[float, str]] = field(default_factory=dict)
    """By (level, zone), the miss beyond what disagreeing tables make unavoidable, and its cause.
    Only zones that have such a miss are listed, and only the worst are given a cause."""
    expansion: float = 0.0
    """The largest ratio of a record's copies to its starting weight, scaled to its zones."""
    effective_size: float = np.inf
    """Kish's (Σu)² / Σu² of how often the records are used, in the member where it is least."""
    over_cap: int = 0
    """The most records that exceed their caps in any one member."""
    drifts: list[str] = field(default_factory=list)
    """Warnings of drift from the sample, for the first member, which stands for them all."""
    estimates: int = 0
    """The number of targets with a margin of error, summed over the members."""
    outside: int = 0
    """How many of those were missed by more than their margin."""
    exact: bool = True
    """Whether every member meets every control."""
    settled: bool = True
    """Whether every fit finished before it ran out of steps."""

    def add(self, member: int, parts: Iterable[tuple[Block, BlockDraw]]) -> None:
        """Add a member's blocks to the figures. A zone of wrong size raises `ConvergenceError`."""
        design = self.study.design
        used = np.zeros(len(design.kind))

        def tallied() -> Iterator[tuple[Block, BlockDraw]]:
            """Pass the parts on, counting the records in each, so that they are read only once."""
            for block, draw in parts:
                _require_totals(self.study, block, draw)
                self.settled &= bool(draw.settled)
                used[:] += np.bincount(draw.record, draw.copies, len(used))
                if self.earlier:
                    before = self.earlier[member].find(draw.zone, draw.record)[1]
                    kept = int(np.minimum(before, draw.copies).sum())
                    self.kept[member] = self.kept.get(member, 0) + kept
                yield block, draw

        self.errors[member], worst = 0, list[tuple[Outcome, float]]()
        for levels in outcomes(self.study, tallied()):
            for level in levels:
                self.errors[member] += self._judge(level, worst)
        for level, _ in sorted(worst, key=lambda each: -each[1])[:_EXPLAINED]:
            place = level.level, int(level.zones[0])
            self.unmet[place] = self.unmet[place][0], explain(self.study, level, used)
        if len(self.errors) == 1:
            self.drifts = drifts(self.study, used)
        self.sizes[member] = float(used.sum())
        self.expansion = max(self.expansion, float(divide_or_zero(used, design.expected).max()))
        effective = float(divide_or_zero(used.sum() ** 2, used @ used))
        self.effective_size = min(self.effective_size, effective)
        if design.max_expansion is not None and not self.study.options.weights_only:
            self.over_cap = max(self.over_cap, int((used > design.whole_caps).sum()))

    def _judge(self, level: Outcome, worst: list[tuple[Outcome, float]]) -> float:
        """Note in `unmet` the zones that miss, and return the total absolute error.

        The few newly noted zones that miss most are appended to `worst`, each with its miss.
        """
        design = self.study.design
        errors = np.nan_to_num(np.abs(level.achieved - level.targets))
        errors *= design.importance[level.columns] > 0
        miss = level.misses(self.study)
        self.estimates += int(np.count_nonzero(level.margins))
        self.outside += int(np.count_nonzero(miss * level.margins))
        self.exact &= not miss.any()
        if design.proportional:
            # A miss that comes only from scaling a table has been reported already.
            level = level._replace(targets=np.where(miss > 0, level.aims(self.study), np.nan))
            miss = level.misses(self.study)
        beyond = miss.sum(axis=1) - self.study.unavoidable[level.level][level.zones] * 1.000001
        for rank, row in enumerate(np.argsort(-beyond)[: np.count_nonzero(beyond > 0)]):
            if (place := (level.level, int(level.zones[row]))) not in self.unmet:
                self.unmet[place] = float(beyond[row]), ""
                if rank < _EXPLAINED:
                    worst.append((level.of_zone(row), float(beyond[row])))
        return float(errors.sum())

    def warnings(self) -> list[str]:
        """Return the warnings about the fit."""
        messages = []
        if not self.settled:
            messages.append(
                "The fit ran out of steps, so its weights may not be the nearest possible."
            )
        if self.over_cap:
            messages.append(
                f"{several(self.over_cap, 'record')} had to pass max_expansion, or some zones "
                "would have fallen short of their population."
            )
        if self.unmet:
            levels = self.study.geography.levels
            names = [
                (f"{levels[i].level} " if len(levels) > 1 else "") + levels[i].labels[zone]
                for i, zone in sorted(self.unmet)
            ]
            worst = sorted(self.unmet.values(), key=lambda item: -item[0])
            lines = [why for _, why in worst if why][:_EXPLAINED]
            head = f"Controls are unmet in {len(names):,} zone(s): {listing(names, 20, str)}."
            last = "The table of the fit lists every miss."
            clashes = any(table.off.any() for table in self.study.tables)
            if clashes and not self.study.design.proportional and not self.study.remarks:
                last += f" {PROPORTIONAL}"
            messages.append("\n  ".join([head, *lines, last]))
        return messages

    def cautions(self) -> list[str]:
        """Return the warnings that are not about a miss: of drift, and of the earlier results."""
        doubts = list(dict.fromkeys(x for each in self.earlier.values() for x in each.doubts))
        if not self.drifts:
            return doubts
        if self.exact or self.study.design.proportional:
            advice = "Check that the tables are of the same households and persons as the sample."
        else:
            advice = "To share the misses out instead, use misses='proportional' (--misses)."
        head = "The population has drifted far from the sample, where no control asked for that."
        return [*doubts, "\n  ".join([head, *self.drifts, advice])]

    def summary(self) -> str:
        """Say what was made, how well it fits, and how evenly it uses the sample."""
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
        lines = [f"{made} {size} {unit} {scope}.", fit]
        if study.options.weights_only and study.sample.replicates:
            lines[0] += f" So were {several(len(study.sample.replicates), 'replicate')}."
        if self.kept:
            before = _span([each.size for each in self.earlier.values()])
            lines.append(
                f"Of the {before} earlier {unit}, {_span([*self.kept.values()])} are kept."
            )
        if self.estimates:
            share = np.floor(1e4 * (1 - self.outside / self.estimates)) / 100
            lines.append(f"{share:g}% of the estimates are within their margins of error.")
        if study.options.has_sample and self.expansion:
            lines.append(
                f"The largest expansion factor is {self.expansion:,.1f}, and the effective sample "
                f"size {self.effective_size:,.0f} of {np.count_nonzero(study.design.expected):,}."
            )
        return "\n".join(lines)


def _require_totals(study: Study, block: Block, draw: BlockDraw) -> None:
    """Raise if the number of records drawn for a zone differs from its stated population."""
    design, control = study.design, study.total_control
    drawn = np.bincount(draw.zone, draw.copies, len(design.zone_ids))[block.zones]
    wanted, out_of_reach = np.full(len(drawn), np.nan), np.zeros(len(drawn), bool)
    if design.sized:
        wanted = design.levels[0].targets[block.zones, 0]
        # Where even the fractional weights miss, as under tight bounds, a warning is enough.
        out_of_reach = np.abs(draw.fitted[:, 0] - wanted) > 0.5
    if control is not None:
        stated = control.targets[block.zones, 0]
        wanted = np.where(np.isnan(stated), wanted, stated)
    if (wrong := np.flatnonzero((np.abs(drawn - wanted) > 1 - 1e-6) & ~out_of_reach)).size:
        first = wrong[0]
        raise ConvergenceError(
            f"{study.geography.levels[0].name(block.zones[first])}: the result has a population "
            f"of {number(drawn[first])}, but {control.title if control else 'its total'} is "
            f"{number(wanted[first])}. This is a fault in jaxsynth; please report it"
        )


def _span(values: Sequence[float]) -> str:
    """Write the range of some values, or the one value that they all have."""
    low, high = number(min(values)), number(max(values))
    return low if low == high else f"{low} to {high}"
