"""What goes into the engine and what comes out, as bare arrays on the host."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.sparse import Matrix, Sparse, as_matrix
from jaxsynth.fitting.weights.clashes import LevelTables, leniency_of
from jaxsynth.fitting.weights.columns import (
    amount_controls,
    binary_controls,
    counts_everyone,
    relative_importance,
    typical_entries,
    unsigned_controls,
)
from jaxsynth.fitting.weights.incidence import MOST_FACTORISED
from jaxsynth.fitting.zones.halved import Halves, find_halves
from jaxsynth.synthesis.layout import arrays
from jaxsynth.synthesis.layout.clashes import find_tables, scaled_targets
from jaxsynth.synthesis.layout.sparsity import DistinctColumns, sparse_is_cheaper
from jaxsynth.synthesis.layout.starts import SampleScaling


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
    """A synthesis problem as arrays on the host.

    Records of one area that add the same to every control are a *kind*, and are solved as one.
    """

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
    proportional: bool = False
    """Whether controls that clash are missed in proportion, rather than by the least in total."""

    @property
    def kinds(self) -> int:
        return len(self.kind_area)

    @property
    def uncertain(self) -> bool:
        """Whether any target has a standard error."""
        return any(level.errors is not None for level in self.levels)

    @cached_property
    def matrix(self) -> Matrix:
        """The incidence as the backend's functions take it, dense or `Sparse`."""
        return as_matrix(self.incidence, "incidence")

    @cached_property
    def distinct(self) -> DistinctColumns:
        """Which controls have identical columns of the incidence."""
        return DistinctColumns.of(self.incidence)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether it is fitted as a sparse matrix."""
        if not isinstance(self.incidence, np.ndarray):
            return True
        levels = [(len(level.targets), self.columns(i)) for i, level in enumerate(self.levels)]
        return sparse_is_cheaper(self.incidence, levels, self.kind_area, self.bounded)

    @property
    def wide(self) -> bool:
        """Whether its Hessians are too large to form."""
        return len(self.importance) > MOST_FACTORISED and self.is_sparse

    @cached_property
    def halves(self) -> Halves | None:
        """The kinds as pairs of half-kinds, or `None` where that form does not pay.

        A half-kind is what a kind adds to the first few controls, or to all the others. The form
        suits one level of zones, in areas that are too large to share a block.
        """
        sizes = np.bincount(self.kind_area)
        if len(self.levels) > 1 or not isinstance(self.incidence, np.ndarray):
            return None
        return find_halves(self.incidence, sizes[sizes > 0].min())

    @cached_property
    def targets(self) -> np.ndarray:
        """The targets of all *cells*: each zone's controls, level by level, then a spare cell.

        A *spare* cell, kind or zone is an empty one at the end, which padding can point to.
        """
        return np.concatenate([*(level.targets.ravel() for level in self.levels), [np.nan]])

    @cached_property
    def tables(self) -> tuple[LevelTables, ...] | None:
        """Each level's tables, or `None` if the zones have no sizes to scale them to.

        A *table* is a run of controls that count nearly every record, and none twice.
        """
        if not self.sized:
            return None
        import scipy.sparse

        entries, weights, tables = scipy.sparse.csc_array(self.incidence), self.start[:-1], []
        counted = (self.importance > 0) & (np.arange(len(self.importance)) > 0)
        means = (weights @ entries) / weights.sum() * (counted & self.unsigned & ~self.amounts)
        for number, (targets, of_zone, errors) in enumerate(self.levels):
            columns = self.columns(number)
            table, coverage = find_tables(
                entries[:, columns], weights, (counted & ~self.counts_several)[columns]
            )
            exact = np.ones(targets.shape, bool) if errors is None else errors == 0
            other_means = means[columns] * (coverage[table] == 0)
            tables.append(LevelTables(of_zone, exact, table, coverage, other_means))
        return tuple(tables)

    @cached_property
    def scaled(self) -> np.ndarray:
        """The targets, with the `tables` scaled to agree with their zones' sizes."""
        with np.errstate(all="ignore"):
            return np.asarray(scaled_targets(self.tables, self.targets))

    @property
    def aims(self) -> np.ndarray:
        """The targets that the fit is given."""
        return self.scaled if self.proportional else self.targets

    def cells(self, level: int, zones: np.ndarray) -> np.ndarray:
        """Return (zones, controls): where some zones of a level are in `targets`."""
        first = sum(below.targets.size for below in self.levels[:level])
        controls = self.levels[level].targets.shape[1]
        return np.asarray(first + zones[:, None] * controls + np.arange(controls))

    def columns(self, level: int) -> slice:
        """Return where a level's controls are among all the controls."""
        start = sum(below.targets.shape[1] for below in self.levels[:level])
        return slice(start, start + self.levels[level].targets.shape[1])

    @cached_property
    def units(self) -> np.ndarray:
        """What a typical record adds to each control. A kind that many areas have counts once."""
        rows = self.matrix
        if self.kind_area.any() and isinstance(rows, np.ndarray):
            # Rows are compared as bytes, which is far quicker than `unique` along an axis.
            rows = np.ascontiguousarray(rows)
            rows = rows[np.unique(rows.view(f"V{rows[0].nbytes}"), return_index=True)[1]]
        return np.asarray(typical_entries(rows))

    @cached_property
    def priority(self) -> np.ndarray:
        """Importance from 1 upward, and 0 for a control that only repeats the zone's size."""
        repeats = np.zeros(len(self.importance), bool)
        if self.sized:
            columns = slice(1, self.columns(0).stop)
            repeats[columns] = counts_everyone(self.matrix)[columns]
        with np.errstate(all="ignore"):
            return np.asarray(relative_importance(np.where(repeats, 0, self.importance)))

    @cached_property
    def unsigned(self) -> np.ndarray:
        """The controls to which no record adds a negative amount."""
        return np.asarray(unsigned_controls(self.matrix))

    @cached_property
    def amounts(self) -> np.ndarray:
        """The controls that whole records cannot meet exactly, such as a sum of incomes."""
        return np.asarray(amount_controls(self.matrix, self.units))

    @cached_property
    def counts_several(self) -> np.ndarray:
        """The controls to which some record adds something other than 0 or 1."""
        return np.asarray(~binary_controls(self.matrix))

    @cached_property
    def leniency(self) -> np.ndarray:
        """1/γ of each control's proportional penalty. A zone's size never gives way.

        The penalty is γ·KL(achieved ‖ target), so 0 makes a control exact.
        """
        priority = np.where(np.arange(len(self.priority)) < self.sized, 0, self.priority)
        return np.asarray(leniency_of(priority[None])[0])

    @cached_property
    def by_control(self) -> arrays.ControlTraits:
        return arrays.ControlTraits(
            self.units, self.priority, self.unsigned, self.amounts, self.leniency
        )

    @cached_property
    def features(self) -> arrays.Features:
        zones = tuple(len(level.targets) for level in self.levels)
        traits = self.sized, self.proportional, self.uncertain, bool(self.wide)
        return arrays.Features(*traits, zones, self.kinds)

    @cached_property
    def start(self) -> np.ndarray:
        """Each kind's starting weight, and last the spare kind's."""
        return np.asarray(self.scaling.by_kind(self.weights))

    @cached_property
    def bounded(self) -> bool:
        """Whether weights are limited in each zone. A cap does that if each area is one zone."""
        alone = self.max_expansion is not None and np.bincount(self.zone_area).max() == 1
        return self.bounds is not None or bool(alone)

    @cached_property
    def scaling(self) -> SampleScaling:
        """The arrays that scale the sample's weights to any targets."""
        sizing, zones = slice(1) if self.sized else self.columns(0), np.bincount(self.zone_area)
        alone = np.pad(zones == 1, (0, max(self.kind_area.max() + 1 - len(zones), 0)))
        # A zone's size is its first control if that is one, or else is estimated from them all.
        part = self.incidence[:, sizing]
        rows, columns = part.nonzero()
        by_area = Sparse(
            np.asarray(part[rows, columns], float),
            rows,
            self.kind_area[rows] * part.shape[1] + columns,
            np.searchsorted(rows, np.arange(self.kinds + 2)),
            (self.kinds + 1, len(alone) * part.shape[1]),
        )
        lower, upper = map(np.asarray, self.bounds or (0.0, np.inf))
        return SampleScaling(
            np.where(self.kind < 0, self.kinds, self.kind),
            self.weights,
            np.append(self.kind_area, 0),
            self.zone_area,
            alone,
            self.cells(0, np.arange(len(self.zone_area)))[:, sizing],
            by_area,
            (self.unsigned & (self.importance > 0))[sizing] / self.units[sizing],
            np.asarray(0.0 if self.sized else 1.0),
            (lower, upper) if self.bounded else None,
            None if self.max_expansion is None else np.asarray(self.max_expansion),
            self.own_limits,
        )

    @cached_property
    def by_kind_order(self) -> np.ndarray:
        """The records, sorted by kind."""
        return np.argsort(self.scaling.kind, kind="stable")

    @cached_property
    def errors(self) -> np.ndarray:
        """Each cell's standard error."""
        if not self.uncertain:
            return np.broadcast_to(0.0, self.targets.shape)
        levels = (np.zeros_like(x.targets) if x.errors is None else x.errors for x in self.levels)
        return np.concatenate([*map(np.ravel, levels), [0]])

    @cached_property
    def variances(self) -> np.ndarray:
        """The variance of each cell's target, in units of a typical record.

        A variance is se² × the records that serve the zone / the population that they stand for
        (Nagle et al. 2014). That puts the weights' entropy on the scale of the sample's likelihood.
        """
        if not self.uncertain:
            return self.errors
        used, areas = self.kind >= 0, self.zone_area.max() + 1
        area = self.kind_area[self.kind[used]]
        by_area = np.bincount(area, minlength=areas), np.bincount(area, self.expected[used], areas)
        variances = self.errors**2
        for number, (targets, of_zone, _) in enumerate(self.levels):
            zone, zone_area = np.divmod(np.unique(of_zone * areas + self.zone_area), areas)
            records, weights = (np.bincount(zone, x[zone_area], len(targets)) for x in by_area)
            factors = divide_or_zero(records * 1.0, weights)[:, None]
            cells = self.cells(number, np.arange(len(targets)))
            variances[cells] *= factors / self.units[self.columns(number)] ** 2
        return np.asarray(variances)

    @cached_property
    def expected(self) -> np.ndarray:
        """Each record's starting weight, scaled to all the zones that it serves."""
        return np.asarray(self.scaling.expected(self.targets))

    @cached_property
    def whole_caps(self) -> np.ndarray:
        """How often each record may be used: see `SampleScaling.whole_caps`."""
        return np.asarray(self.scaling.whole_caps(self.targets))


class BlockDraw(NamedTuple):
    """One member's population in one block: how many of which record in which zone."""

    zone: np.ndarray
    record: np.ndarray
    copies: np.ndarray
    """Whole numbers, or the weights themselves if they were not rounded."""
    achieved: np.ndarray
    """(finest zones of the block, controls)."""
    fitted: np.ndarray
    """The same totals for the fractional weights that were rounded."""
    settled: np.ndarray
    """Whether the solver reached the exact or the nearest fit, rather than running out of steps."""
    levels: np.ndarray | None = None
    """(entries, ordinal attributes): where CBJF has put each entry."""
