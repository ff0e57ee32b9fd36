"""What goes into the engine and what comes out, as bare arrays on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.sparse import Matrix, as_matrix, count_where
from jaxsynth.fitting.weights.columns import (
    counts_everyone,
    relative_importance,
    typical_entries,
    unsigned_controls,
    whole_controls,
)
from jaxsynth.fitting.weights.incidence import MOST_FACTORISED
from jaxsynth.synthesis.thinness import Columns, Thinned, is_thin

_AMOUNT = 20


class Level(NamedTuple):
    """One level of geography."""

    targets: np.ndarray
    """(zones of this level, its controls), with NaN where a cell is uncontrolled."""
    of_zone: np.ndarray
    """For each finest zone, the zone of this level that it lies in."""
    errors: np.ndarray | None = None
    """The targets' standard errors, if any has one. Zero leaves a target exact."""

    def totals(self, by_zone: np.ndarray) -> np.ndarray:
        """Add up rows of the finest zones into this level's zones."""
        sums = np.zeros((len(self.targets), *by_zone.shape[1:]))
        np.add.at(sums, self.of_zone, by_zone)
        return sums


@dataclass(frozen=True)
class Design:
    """Records of one area that add the same to every control are a *kind*, solved as one."""

    incidence: Any
    """(kinds, controls), level after level from the finest: a NumPy array or, where that would be
    too large, SciPy's CSR. Kinds that agree in their area and in the controls up to some level are
    adjacent."""
    importance: np.ndarray
    levels: tuple[Level, ...]
    sized: bool
    """Whether the first control is the number of records in each zone."""
    kind: np.ndarray
    """Each record's kind, or -1 if it is never used."""
    weights: np.ndarray
    kind_area: np.ndarray
    """Each kind serves only the zones of its own area."""
    zone_area: np.ndarray
    zone_ids: np.ndarray
    """A 32-bit hash of each finest zone's label, which picks its random numbers."""
    bounds: tuple[float, float] | None = None
    max_expansion: float | None = None
    own_limits: np.ndarray | None = None
    """(2, records): the least and the most weight of each, in all its zones together. They take
    the place of the caps that `max_expansion`, which must be given too, would set."""
    replicates: np.ndarray | None = None
    """(members, records): the starting weights of each member, if they are given."""

    @property
    def kinds(self) -> int:
        return len(self.kind_area)

    @property
    def uncertain(self) -> bool:
        return any(level.errors is not None for level in self.levels)

    @cached_property
    def matrix(self) -> Matrix:
        return as_matrix(self.incidence, "incidence")

    @cached_property
    def distinct(self) -> Columns:
        return Columns.of(self.incidence)

    @cached_property
    def thin(self) -> bool:
        """Whether it is fitted as a sparse matrix."""
        if not isinstance(self.incidence, np.ndarray):
            return True
        levels = [(len(level.targets), self.columns(i)) for i, level in enumerate(self.levels)]
        return is_thin(self.incidence, levels, self.kind_area, self.bounded)

    @property
    def wide(self) -> bool:
        """Whether its Hessians are too large to form."""
        return len(self.importance) > MOST_FACTORISED and self.thin

    @cached_property
    def thinned(self) -> Callable[[Any], Thinned]:
        """A stock's sparse form. The last few are kept, since each member needs them again."""
        columns = None if self.wide else self.distinct
        return lru_cache(maxsize=4)(
            lambda stock: Thinned.of(self.incidence[stock.kinds], self.units, columns)
        )

    def columns(self, level: int) -> slice:
        """Where a level's controls are among all the controls."""
        start = sum(below.targets.shape[1] for below in self.levels[:level])
        return slice(start, start + self.levels[level].targets.shape[1])

    @cached_property
    def units(self) -> np.ndarray:
        """What a typical record adds to each control. A kind that many areas have counts once."""
        rows = self.matrix
        if self.kind_area.any() and isinstance(rows, np.ndarray):
            rows = np.ascontiguousarray(rows)
            rows = rows[np.unique(rows.view(f"V{rows[0].nbytes}"), return_index=True)[1]]
        return np.asarray(typical_entries(rows))

    @cached_property
    def priority(self) -> np.ndarray:
        """Importance from 1 upward, and 0 for a control that only repeats the zone's size."""
        repeats = np.zeros(len(self.importance), bool)
        if self.sized:
            own = slice(1, self.columns(0).stop)
            repeats[own] = counts_everyone(self.matrix)[own]
        with np.errstate(all="ignore"):
            return np.asarray(relative_importance(np.where(repeats, 0, self.importance)))

    @cached_property
    def unsigned(self) -> np.ndarray:
        """The controls to which no record adds a negative amount."""
        return np.asarray(unsigned_controls(self.matrix))

    @cached_property
    def amounts(self) -> np.ndarray:
        """The controls that whole records cannot hit to the cent, such as a sum of incomes."""
        return np.asarray((self.units > _AMOUNT) | ~whole_controls(self.matrix))

    @cached_property
    def plural(self) -> np.ndarray:
        """The controls to which some record adds something other than 0 or 1."""
        return np.asarray(count_where(lambda x: (x != 0) & (x != 1), self.matrix) > 0)

    @cached_property
    def start(self) -> np.ndarray:
        """Each kind's starting weight."""
        return self.by_kind(self.weights)

    @cached_property
    def bounded(self) -> bool:
        """Whether each weight has limits of its own. A cap is one where no record has two zones."""
        alone = self.max_expansion is not None and np.bincount(self.zone_area).max() == 1
        return self.bounds is not None or bool(alone)

    def by_kind(self, by_record: np.ndarray) -> np.ndarray:
        """Add up a value of each record by kind."""
        return np.bincount(self.kind + 1, by_record, self.kinds + 1)[1:]

    def scales(self, start: np.ndarray) -> np.ndarray:
        """For each finest zone, the factor that takes its area's starting weights to its size.

        With no number of records to scale to, they go to what the controls call for in all.
        """
        own = slice(1) if self.sized else self.columns(0)
        edges = np.searchsorted(self.kind_area, np.arange(self.zone_area.max() + 2))
        runs = map(slice, edges, edges[1:])
        by_area = np.array([start[kinds] @ self.incidence[kinds, own] for kinds in runs])
        targets = self.levels[0].targets[:, own]
        telling = ~np.isnan(targets) & self.unsigned[own] & (self.importance[own] > 0)
        have, want = (
            np.where(telling, x / self.units[own], 0).sum(axis=1)
            for x in (by_area[self.zone_area], targets)
        )
        return np.where(have > 0, divide_or_zero(want, have), float(not self.sized))

    @cached_property
    def variances(self) -> list[np.ndarray]:
        """For each level, shaped like its targets and in units of a typical record.

        A variance is se² × records / Σ starting weights, over the sample that serves the zone
        (Nagle et al. 2014). That puts the weights' entropy on the scale of the sample's likelihood.
        """
        used, areas = self.kind >= 0, self.zone_area.max() + 1
        area = self.kind_area[self.kind[used]]
        by_area = np.bincount(area, minlength=areas), np.bincount(area, self.weights[used], areas)
        found = []
        for number, (targets, of_zone, errors) in enumerate(self.levels):
            if errors is None:
                found.append(np.broadcast_to(0.0, targets.shape))
                continue
            zone, own = np.divmod(np.unique(of_zone * areas + self.zone_area), areas)
            records, weights = (np.bincount(zone, x[own], len(targets)) for x in by_area)
            squares = (errors / self.units[self.columns(number)]) ** 2
            found.append(squares * divide_or_zero(records * 1.0, weights)[:, None])
        return found

    @cached_property
    def expected(self) -> np.ndarray:
        """Each record's starting weight, scaled to all the zones that it serves."""
        by_area = np.bincount(self.zone_area, self.scales(self.start))
        return np.where(self.kind >= 0, self.weights * by_area[self.kind_area[self.kind]], 0)

    @cached_property
    def record_caps(self) -> np.ndarray:
        """The most weight that each record may have in all zones together."""
        assert self.max_expansion is not None
        own = self.own_limits
        return np.asarray(self.max_expansion * self.expected if own is None else own[1])

    @cached_property
    def caps(self) -> np.ndarray:
        """The same for each kind."""
        return self.by_kind(self.record_caps)

    @cached_property
    def floors(self) -> np.ndarray:
        """The least weight that each kind may have in all zones together."""
        own = self.own_limits
        return np.zeros(self.kinds) if own is None else self.by_kind(own[0])

    @cached_property
    def whole_caps(self) -> np.ndarray:
        """How often each record may be used: its cap rounded down, but to no less than 1.

        In an area whose population that would not hold, it is rounded up.
        """
        caps, area = self.record_caps, self.kind_area[self.kind]
        down = np.maximum(np.floor(caps * (1 + 1e-12)), caps > 0)
        enough = np.bincount(area, down) >= np.bincount(area, self.expected) - 1e-6
        return np.asarray(
            np.where(enough[area], down, np.ceil(caps * (1 - 1e-12))).clip(max=2**40), np.int64
        )


class Draw(NamedTuple):
    """One member's population in one block: how many of which record in which zone."""

    zone: np.ndarray
    record: np.ndarray
    copies: np.ndarray
    """Whole numbers, or the weights themselves if they were not rounded."""
    achieved: np.ndarray
    """(finest zones of the block, controls)."""
    fitted: np.ndarray
    """The same for the fractional weights that were rounded."""
    settled: np.ndarray
    """Whether those weights are the exact or the nearest fit, not the end of the solver's steps."""
    levels: np.ndarray | None = None
    """(entries, ordinal attributes): where CBJF has put each entry."""
