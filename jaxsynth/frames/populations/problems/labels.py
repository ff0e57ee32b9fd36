"""The host's side of a `Problem`: its labels and columns, its messages, and its populations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.arrays import Array, is_traced, to_numpy
from jaxsynth._backend.calls.checks import number, require_non_negative, require_values
from jaxsynth._backend.calls.results import REMEDIES
from jaxsynth._backend.errors import InputError, Status
from jaxsynth._backend.sparse import dense
from jaxsynth.frames.controls.totals import sizing_cells
from jaxsynth.frames.files.compatibility import for_caller
from jaxsynth.frames.files.labels import natural_order
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.populations.engines import block_of_zone
from jaxsynth.frames.populations.judging.outcomes import Outcome, fit_table
from jaxsynth.frames.populations.judging.scaled_tables import with_targets
from jaxsynth.frames.populations.population import Population
from jaxsynth.frames.populations.problems.kernels import Cells
from jaxsynth.frames.populations.problems.results import PopulationDraw, PopulationFit
from jaxsynth.frames.populations.run import Run
from jaxsynth.frames.populations.study import Study
from jaxsynth.synthesis.layout.clashes import by_level
from jaxsynth.synthesis.layout.design import BlockDraw


@dataclass(frozen=True, eq=False)
class Labels:
    """A problem's static part. It is hashed by identity, so passing it to `jit` costs nothing."""

    study: Study

    @cached_property
    def cells(self) -> Cells:
        """Where the problem's targets lie among the design's, and how each is judged.

        A *cell* is one control in one zone. If the design is `sized`, its control 0 is each zone's
        number of records. The design adds that control itself, so the problem has a target for
        every cell but those.
        """
        design, finest = self.study.design, self.study.geography.levels[0]
        levels = list(enumerate(design.levels))
        control = np.concatenate(
            [np.tile(np.r_[design.columns(i)], len(level.targets)) for i, level in levels]
        )
        places = np.flatnonzero(control >= design.sized)
        controls = control[places]
        return Cells(
            design.targets,
            places,
            sizing_cells([each for each in self.study.sets if each.zones.level == finest.level]),
            design.units[controls],
            design.importance[controls] > 0,
            design.unsigned[controls],
            design.amounts[controls],
            design.errors[places],
        )

    @cached_property
    def targets(self) -> pd.DataFrame:
        """A table of the level, zone and control of each target, in the order of `fit_table`."""
        design, outcomes = self.study.design, []
        for i, level in enumerate(design.levels):
            skipped = int(design.sized and i == 0)  # the zones' sizes
            columns = np.r_[design.columns(i)][skipped:]
            zeros = np.zeros((len(level.targets), len(columns)))
            outcomes.append(Outcome(i, np.arange(len(zeros)), columns, *[zeros] * 4))
        return for_caller(fit_table(self.study, 0, outcomes)[["level", "zone", "control"]])

    @cached_property
    def zones(self) -> pd.DataFrame:
        levels = zip(self.study.geography.levels, self.study.geography.of_zone, strict=True)
        return for_caller(pd.DataFrame({x.level: x.values.take(of_zone) for x, of_zone in levels}))

    @property
    def weights(self) -> np.ndarray:
        return self.study.design.weights

    @property
    def households(self) -> float:
        """The number of households that the problem's own targets call for."""
        return round(float(self.study.design.expected.sum()), 3)

    def households_of(self, fit: PopulationFit) -> float:
        """Return the largest number of households that any fit of a batch calls for."""
        sizes = to_numpy(fit._solution.blocks.start.sizes)
        if self.study.design.sized:
            return float(np.floor(sizes + 0.5 + 1e-9).sum(axis=(-1, -2)).max())
        return float(to_numpy(fit._solution.population).max())

    @property
    def household_sizes(self) -> np.ndarray:
        self.table(persons=True)  # raises if there is none
        return self.study.sample.sizes

    def table(self, persons: bool) -> Table:
        if persons and self.study.sample.persons is None:
            raise InputError("there is no table of persons; give prepare persons=")
        return self.study.sample.tables[-1 if persons else 0]

    def column(self, name: str, persons: bool) -> tuple[np.ndarray, list[Any]]:
        """Return a column as floats and an empty list, or else as codes and their labels."""
        table = self.table(persons)
        values = table.typed([table.column(name)]).iloc[:, 0]
        if pd.api.types.is_numeric_dtype(values):
            return values.to_numpy(float, na_value=np.nan), []
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
            return values.cat.codes.to_numpy(int), list(values.cat.categories)
        codes, labels = pd.factorize(values)
        order = np.asarray(natural_order(list(map(str, labels))), int)
        return np.append(np.argsort(order), -1)[codes], list(labels[order])

    def require_usable(self, targets: Array, weights: Array) -> None:
        """Refuse concrete (untraced) values that would give the status `INVALID`."""
        if not is_traced(targets):
            seen = to_numpy(targets)
            usable = ~np.isinf(seen) & ~((seen < 0) & self.cells.unsigned)
            require_values("targets", seen, usable, "it must be finite or NaN, and not negative")
        if not is_traced(weights):
            require_non_negative("weights", seen := to_numpy(weights))
            rule = "it must be 0 where the weight given to prepare was"
            require_values("weights", seen, (seen == 0) | (self.weights > 0), rule)
            if not seen.any(axis=-1).all():
                raise InputError("weights are all 0, so no record could be used")

    def explain(self, result: Any, targets: Array, at: tuple[int, ...]) -> str:
        """Say why the fit or draw at index `at` of a batch failed, and name its largest miss.

        `targets` covers all the design's cells, including the zones' sizes.
        """
        status, achieved = Status(to_numpy(result.status)[at]), to_numpy(result.achieved)[at]
        if status in (Status.OVERFLOW, Status.INVALID):
            return REMEDIES[status]
        wanted = to_numpy(targets)[at][self.cells.places]
        misses = self.cells.misses(wanted, achieved) / self.cells.units
        level, zone, control = self.targets.iloc[worst := int(np.argmax(misses))]
        if status == Status.INFEASIBLE:
            why = "The controls cannot all be met, and the result is the nearest"
        elif isinstance(result, PopulationDraw) and to_numpy(result._source.settled)[at]:
            why = "No whole records were found that meet every control"
        else:
            why = "The fit ran out of steps"
            if self.study.design.max_expansion is not None:
                why += ", or too many records reached their caps: prepare these targets"
        return (
            f"{why}. The largest miss is in {level} {zone}, where {control} is "
            f"{number(achieved[worst])} of {number(wanted[worst])}."
        )

    def population(self, draws: PopulationDraw) -> Population:
        """Build a `Population` from draws that are on the host, with one axis of members."""
        if (draws.status == Status.INVALID).any() or draws.overflow.any():
            cause = "overflowed its size" if draws.overflow.any() else "is of invalid input"
            raise InputError(f"a draw {cause}, so it is not a whole population")
        source = draws._source
        if not all(np.array_equal(x, source.targets[0], equal_nan=True) for x in source.targets):
            raise InputError(
                "the members of a Population share their targets, and these do not. Take one with "
                "jax.tree.map(lambda x: x[0], draws)"
            )
        study = self._with_targets(source.targets[0])
        if (source.weights == source.weights[0]).all():
            study = replace(study, design=replace(study.design, weights=source.weights[0]))
        study = replace(study, options=replace(study.options, members=len(draws.status)))
        run, design = Run(study, study.fits), study.design
        for member in run.members:
            drawn = draws.record[member] >= 0
            cells = draws.zone[member].astype(np.int64) * len(design.kind) + draws.record[member]
            cells, copies = np.unique(cells[drawn], return_counts=True)
            entries = np.stack([*np.divmod(cells, len(design.kind)), copies]).astype(np.int32)
            for index, part in enumerate(_parts(run, entries, source.fitted[member])):
                run.parts[index, member] = BlockDraw._make(
                    [*part, np.asarray(source.settled[member]), None]
                )
        run.judge()
        return Population(run)

    def _with_targets(self, targets: np.ndarray) -> Study:
        """Return the study with other targets, which cover the zones' sizes as well as controls.

        What was worked out from the old targets, such as the warnings about their totals, is reset.
        """
        study, design = self.study, self.study.design
        if np.array_equal(targets, design.targets, equal_nan=True):
            return study
        parts = by_level(targets, [level.targets.shape for level in design.levels])
        levels = tuple(x._replace(targets=new) for x, new in zip(design.levels, parts, strict=True))
        return replace(
            study,
            design=replace(design, levels=levels),
            sets=with_targets(study.sets, design, targets),
            unavoidable=[np.zeros_like(each) for each in study.unavoidable],
            remarks=[],
            total_control=None,
        )


def _parts(run: Run, entries: np.ndarray, fitted: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """Split a draw by block, giving the first five fields of each `BlockDraw`.

    `entries` has three rows: zones, records and copies. `fitted` is (finest zones, controls).
    """
    from scipy.sparse import csr_array  # slow to import

    design, (zone, record, copies) = run.study.design, entries
    shape = len(fitted), design.kinds
    counts = csr_array((copies.astype(float), (zone, design.kind[record])), shape)
    achieved, block_of = dense(counts @ design.incidence), block_of_zone(run.engine)
    order = np.argsort(block_of[zone], kind="stable")
    ends = np.cumsum(np.bincount(block_of[zone], minlength=len(run.engine.blocks)))
    parts = zip(np.split(entries[:, order], ends[:-1], axis=1), run.engine.blocks, strict=True)
    return [(*part, achieved[block.zones], fitted[block.zones]) for part, block in parts]
