"""A run's fractional and whole weights, in the rows that PopulationSim's tables have."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from jaxsynth.frames.populations.engines import block_of_zone
from jaxsynth.frames.populations.run import Run
from jaxsynth.frames.projects.expansion import Pooled
from jaxsynth.frames.projects.project import Project
from jaxsynth.frames.projects.region import positions
from jaxsynth.synthesis.layout.blocks import Block
from jaxsynth.synthesis.layout.design import BlockDraw
from jaxsynth.synthesis.streamed.reweighting import Fit, Reweighting

_CELLS_AT_A_TIME = 2**20


class PooledEngine(Reweighting):
    """Fits pools and draws their households. It keeps the fits, so that weights can be written.

    A *pool* is a set of seed households that share one limit on their weight, and are fitted as one
    record. Without `GROUP_BY_INCIDENCE_SIGNATURE`, each household is its own pool.
    """

    def __init__(self, pooled: Pooled, backend: str, polished: bool) -> None:
        super().__init__(pooled.design, backend, polished)
        self.pool, self.pools = pooled.pool, pooled.pools
        self.fits: dict[int, Fit] = {}

    def keep(self, number: int, fit: Fit) -> None:
        self.fits[number] = fit

    def draws(
        self, block: Block, fit: Fit, seed: int, members: Sequence[int]
    ) -> Iterator[BlockDraw]:
        """Draw pools for each member, and divide each pool's copies among its households."""
        for member, draw in zip(members, super().draws(block, fit, seed, members), strict=True):
            uniforms = np.random.default_rng([seed, member, block.zones[0]]).random(len(draw.zone))
            entry, record, copies = self.pools.share(self.pool[draw.record], draw.copies, uniforms)
            yield _of_households(draw, entry, record, copies.astype(np.int32))

    def unrounded(self, block: Block, fit: Fit) -> BlockDraw:
        """Return the fractional weights of pools, divided among their households."""
        draw = super().unrounded(block, fit)
        entry, slot = self.pools.members(self.pool[draw.record])
        weights = draw.copies[entry] * self.pools.shares[slot]
        return _of_households(draw, entry, self.pools.records[slot], weights)


def _of_households(
    draw: BlockDraw, entry: np.ndarray, record: np.ndarray, copies: np.ndarray
) -> BlockDraw:
    """Turn a draw of pools into one of seed households.

    The arrays are parallel: a row of `draw`, a household of that row's pool, and its copies.
    """
    order = np.lexsort([record, draw.zone[entry]])
    zone, record = draw.zone[entry[order]], record[order].astype(np.int32)
    return draw._replace(zone=zone, record=record, copies=copies[order])


class Units:
    """The rows of the tables of weights, and their fractional weights, the same for all members.

    A *unit* is a seed household or, with `GROUP_BY_INCIDENCE_SIGNATURE`, all those of a seed zone
    that add the same to every control. Its id is then the number of that group.
    """

    def __init__(self, project: Project, engine: PooledEngine) -> None:
        self.project, self.engine, self.design = project, engine, project.study.design
        self.sample = project.study.sample.table.frame
        self._block_of_zone = block_of_zone(engine)
        self._weigh = functools.lru_cache(maxsize=2)(self._weights_of_block)

    @cached_property
    def of_record(self) -> np.ndarray:
        """The unit of each record of the sample."""
        if not self.project.settings.grouped:
            return np.arange(len(self.sample))
        examples = np.unique(self.design.kind, return_index=True)[1]
        area = pd.factorize(self.sample[self.project.settings.seed_geography], sort=True)[0]
        traits = pd.DataFrame(self.design.incidence[:, self.project.columns])
        traits["area"] = area[examples]
        return np.take(traits.groupby(list(traits)).ngroup().to_numpy(), self.design.kind)

    @cached_property
    def examples(self) -> np.ndarray:
        """A record of each unit."""
        return np.unique(self.of_record, return_index=True)[1]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """Each unit's id, seed zone and `sample_weight`."""
        settings = self.project.settings
        frame = self.sample[[settings.household_id, settings.seed_geography]]
        frame = frame.take(self.examples).reset_index(drop=True)
        if not settings.grouped:
            return frame.assign(sample_weight=self.sample[self.project.study.sample.weight])
        sums = np.bincount(self.of_record, self.design.weights).astype(np.int64)
        return frame.assign(**{settings.household_id: frame.index, "sample_weight": sums})

    @cached_property
    def balanced(self) -> np.ndarray:
        """Each unit's fractional weight in all zones together."""
        by_kind = np.zeros(self.engine.design.kinds)
        for number, block in enumerate(self.engine.blocks):
            by_kind[block.subsample.kinds] += self._weigh(number).sum(axis=0)
        return np.asarray(by_kind @ self._shares)

    def balanced_in(self, finest_in: Any, units: np.ndarray) -> np.ndarray:
        """Return the fractional weights of some units in some zones, as (zones, units).

        `finest_in` chooses the zones. It is a sparse (zones, finest zones) mask of what each holds.
        """
        weights = np.zeros((finest_in.shape[0], len(units)))
        for number in np.unique(self._block_of_zone[finest_in.indices]):
            block = self.engine.blocks[number]
            by_kind = finest_in[:, block.zones] @ self._weigh(number)
            weights += by_kind @ self._shares[block.subsample.kinds][:, units]
        return weights

    @cached_property
    def _shares(self) -> Any:
        """A sparse (kinds, units) matrix of how each kind's weight is divided among units."""
        design, pool, pools = self.project.pooled
        unit = self.of_record[pools.records[pools.firsts[pool]]]
        return sparse.csr_array((design.weights / design.start[design.kind], (design.kind, unit)))

    def _weights_of_block(self, number: int) -> np.ndarray:
        with jax.enable_x64(True):
            return self.engine.weigh(self.engine.blocks[number], self.engine.fits[number])[0]


@dataclass(frozen=True)
class Member:
    """What one member of a run drew."""

    units: Units
    run: Run
    number: int

    @property
    def project(self) -> Project:
        return self.units.project

    @cached_property
    def entries(self) -> list[np.ndarray]:
        """Three parallel arrays: a finest zone, a record, and its number of copies there."""
        draws = ((draw.zone, draw.record, draw.copies) for draw in self.run.draws(self.number))
        return [np.concatenate(part) for part in zip(*draws, strict=True)]

    def totals(self, rounded: bool) -> pd.DataFrame:
        """Tabulate what the whole or the fractional weights add to each control, by finest zone."""
        project = self.project
        totals = np.zeros((len(project.zones), len(project.columns)))
        for block, draw in zip(self.run.engine.blocks, self.run.draws(self.number), strict=True):
            totals[block.zones] = (draw.achieved if rounded else draw.fitted)[:, project.columns]
        whole = rounded and project.settings.plan.whole and project.counts_only
        totals = totals.round().astype(np.int64) if whole else totals
        return pd.DataFrame(totals, columns=project.targets)

    @cached_property
    def of_units(self) -> dict[str, np.ndarray]:
        """Each unit's `balanced_weight` and, if there is one, its `integer_weight`."""
        weights = {"balanced_weight": self.units.balanced}
        if self.project.settings.plan.whole:
            weights["integer_weight"] = self._counts.sum(axis=0)
        return weights

    @cached_property
    def _counts(self) -> Any:
        """The whole weights, as a sparse (finest zones, units) matrix."""
        zone, record, copies = self.entries
        shape = len(self.project.zones), len(self.units.examples)
        cells = zone, self.units.of_record[record]
        return sparse.csr_array((copies.astype(np.int64), cells), shape)

    def seed_weights(self) -> pd.DataFrame:
        """Tabulate the seed weights. There is one fit, so the preliminary ones are also final."""
        ids, area, start = (self.units.frame[[name]] for name in self.units.frame)
        first = area.assign(preliminary_balanced_weight=self.units.balanced)
        return pd.concat([ids, first, start, ids, pd.DataFrame(self.of_units)], axis=1)

    def zone_weights(
        self, level: str, drawn_only: bool = False, only: str | None = None
    ) -> Iterator[pd.DataFrame]:
        """Yield chunks of a table with a row for each zone of a level and each unit that serves it.

        `drawn_only` leaves out the rows whose whole weight is 0. `only` names a single zone to
        list.
        """
        settings, units = self.project.settings, self.units.frame
        places, finest_in = _places(self.project, level, only)
        *above, parent = settings.geographies[: settings.geographies.index(level)]
        parents = [*above, parent] if settings.plan.repop else [parent, *above]

        def rows(zones: np.ndarray, served_by: np.ndarray) -> pd.DataFrame:
            weights = {"balanced_weight": self.units.balanced_in(finest_in[zones], served_by)}
            if settings.plan.whole:
                weights["integer_weight"] = (finest_in[zones] @ self._counts)[
                    :, served_by
                ].toarray()
            shown = (
                weights["integer_weight"] if drawn_only else np.ones((len(zones), len(served_by)))
            )
            zone, unit = np.nonzero(shown)
            return pd.DataFrame(
                {settings.household_id: units[settings.household_id].array.take(served_by[unit])}
                | {level: places[level].array.take(zones[zone])}
                | {name: values[zone, unit] for name, values in weights.items()}
                | {name: places[name].array.take(zones[zone]) for name in parents}
            )

        # An empty chunk gives the table its header, even if no zone has households.
        yield rows(np.zeros(0, int), np.zeros(0, int))
        serving = units.groupby(settings.seed_geography).indices
        for area, zones in places.groupby(settings.seed_geography, sort=False).indices.items():
            step = max(_CELLS_AT_A_TIME // len(serving[area]), 1)
            for start in range(0, len(zones), step):
                yield rows(zones[start : start + step], serving[area])


def _places(project: Project, level: str, only: str | None) -> tuple[pd.DataFrame, Any]:
    """Return a table of a level's zones and their parents, and a sparse (zones, finest zones) mask.

    `only` selects a single zone. The zones are sorted by seed zone, in the crosswalk's order, and
    then by parent and by zone, in the order of the control tables.
    """
    settings, region, zones = project.settings, project.region, project.zones
    levels = settings.geographies[: settings.geographies.index(level) + 1]
    finest = settings.plan.finest
    wanted = zones[finest].isin(region.filled(finest).index).to_numpy()
    if only is not None:
        wanted = wanted & (positions(zones[level], pd.Index([only])) == 0)
    inside = zones.loc[wanted, levels]
    areas = pd.Index(region.inhabited()[settings.seed_geography].unique())
    ranks = [areas.get_indexer(inside[settings.seed_geography])]
    ranks += [region.targets[name].index.get_indexer(inside[name]) for name in levels[-2:]]
    _, first, place = np.unique(np.stack(ranks), axis=1, return_index=True, return_inverse=True)
    cells = np.ones(len(place), np.int64), (place.ravel(), np.flatnonzero(wanted))
    return inside.take(first), sparse.csr_array(cells, (len(first), len(zones)))
