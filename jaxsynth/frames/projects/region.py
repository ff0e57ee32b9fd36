"""The zones of a project and their targets, from its crosswalk and its control tables."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import as_label, listing, match
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.projects.inputs.settings import Settings
from jaxsynth.frames.projects.inputs.tables import Tables, require_unique, with_columns


@dataclass(frozen=True)
class ProjectZones:
    """The zones that take part in a run, and their targets."""

    crosswalk: Table
    """A column for each level, in the rows whose lowest zone has controls."""
    targets: dict[str, pd.DataFrame]
    """For each level, by zone: its own controls, and the sums of those below it."""
    tables: dict[str, Table]
    """For each level that is fitted and has controls, the table that `synthesize` takes."""
    total_control: str
    """The name of the control that gives each zone's number of households."""

    def filled(self, level: str) -> pd.DataFrame:
        """Return the targets of the zones that have households."""
        targets = self.targets[level]
        return targets[targets[self.total_control] > 0]

    def inhabited(self) -> pd.DataFrame:
        """Return the rows of the crosswalk whose lowest zone has households."""
        zones, lowest = self.crosswalk.frame, self.crosswalk.columns[-1]
        return zones[zones[lowest].isin(self.filled(lowest).index)]


def read_region(
    tables: Tables, crosswalk: Table, controls: Table, settings: Settings
) -> ProjectZones:
    """Read the zones and their targets. Only zones in the lowest level's table take part."""
    levels, spec = settings.geographies, controls.frame
    sources = {
        level: _with_zones(tables.table(f"{level}_control_data"), level)
        for level in levels
        if (spec["geography"] == level).any()
    }
    crosswalk = _taking_part(crosswalk, sources[levels[-1]], levels)
    zones = crosswalk.frame
    stated = {
        level: _stated_targets(table, level, crosswalk, controls)
        for level, table in sources.items()
    }
    total = stated[levels[-1]][settings.total_control]
    if total.isna().any():
        raise InputError(
            f"{sources[levels[-1]].name}: {levels[-1]} {total.index[total.isna()][0]} has no "
            f"number for {settings.total_control}, the total_hh_control"
        )

    targets = {}
    for depth, level in enumerate(levels):
        parts = [
            stated[below] if below == level else _added_up(stated[below], zones, level)
            for below in levels[depth:]
            if below in stated
        ]
        order = parts[0].index.append(pd.Index(zones[level])).unique()
        joined = pd.concat([part.reindex(order) for part in parts], axis=1)
        targets[level] = joined[[name for name in spec["target"] if name in joined]]

    fitted = {}
    for level in levels[: levels.index(finest := settings.plan.finest) + 1]:
        if level in stated or level == finest:
            name = sources.get(level, sources[levels[-1]]).name
            cells = targets[level][list(targets[level] if level == finest else stated[level])]
            households = targets[level][settings.total_control]
            fitted[level] = _for_the_fit(cells, households, sources.get(level), name)
    return ProjectZones(crosswalk, targets, fitted, settings.total_control)


def positions(ids: pd.Series | pd.Index, known: pd.Index) -> np.ndarray:
    """Return each id's position in `known`, or -1. Even as text, `07511` matches `7511`."""
    if pd.api.types.is_numeric_dtype(ids) and pd.api.types.is_numeric_dtype(known):
        return np.asarray(known.get_indexer(ids))
    codes, distinct = pd.factorize(ids)
    position = match(map(as_label, distinct), list(map(as_label, known)))
    return np.asarray(np.append(position, -1)[codes])


def _with_zones(table: Table, level: str) -> Table:
    """Check that a table has the level's column, and at most one row for each zone."""
    table = with_columns(table, [level], "zone")
    require_unique(table, level)
    return table


def _taking_part(crosswalk: Table, lowest: Table, levels: list[str]) -> Table:
    """Keep the crosswalk's rows whose zone is in the `lowest` table, and check their parents."""
    frame, level = with_columns(crosswalk, levels).frame[levels], levels[-1]
    crosswalk = Table(crosswalk.name, frame, crosswalk.rows)
    known = positions(frame[level], pd.Index(lowest.frame[level].dropna())) >= 0
    if not known.any():
        raise InputError(
            f"no {level} of {lowest.name} is in {crosswalk.name}: their ids look like "
            f"{listing(lowest.frame[level][:1].tolist())} and {listing(frame[level][:1].tolist())}"
        )
    if not known.all():
        note(
            f"{crosswalk.place(int(np.argmin(known)))} has a {level} that {lowest.name} lacks. "
            f"Such rows are left out: {np.count_nonzero(~known):,}."
        )
    crosswalk = crosswalk.take(known)
    for name in levels:
        if (empty := np.flatnonzero(crosswalk.frame[name].isna())).size:
            raise InputError(f"{crosswalk.place(empty[0], name)}: the zone is empty")
        # A missing id in a row that was left out has turned the ids into floats, so undo that.
        if frame[name].dtype == float and frame[name].hasnans and not (frame[name] % 1).any():
            crosswalk = replace(crosswalk, frame=crosswalk.frame.astype({name: np.int64}))
    distinct = crosswalk.frame.drop_duplicates()
    if (again := distinct.index[distinct[level].duplicated()]).size:
        zone = distinct[level][again[0]]
        first = int(np.argmax(crosswalk.frame[level] == zone))
        raise InputError(
            f"{crosswalk.place(again[0])} puts {level} {zone} in other zones than row "
            f"{crosswalk.rows[first]} does. Each zone needs a single parent"
        )
    return crosswalk


def _stated_targets(table: Table, level: str, crosswalk: Table, controls: Table) -> pd.DataFrame:
    """Return a level's targets, in its table's order but indexed by the crosswalk's ids."""
    columns = {}
    for row in np.flatnonzero(controls.frame["geography"] == level):
        target, field = controls.frame.loc[row, ["target", "control_field"]]
        try:
            cells = table.frame[column := table.column(field)]
            numbers = table.counts([column], negative=True)[:, 0]
        except InputError as error:
            raise InputError(f"{controls.place(int(row))} ({target}): {error}") from None
        columns[target] = numbers.astype(np.int64) if cells.dtype == np.int64 else numbers
    targets = pd.DataFrame(columns)
    ids = pd.Index(crosswalk.frame[level].unique(), name=level)
    position = positions(table.frame[level], ids)
    if (lost := (position < 0) & (targets.abs() > 0).any(axis=1).to_numpy()).any():
        zones = [
            as_label(zone) if pd.notna(zone) else f"with no id (row {row})"
            for zone, row in zip(table.frame[level][lost], table.rows[lost], strict=True)
        ]
        doubt(
            f"{table.name}: the controls of {level} {listing(zones, 5, str)} are left out, as "
            f"{crosswalk.name} has no row in use for such a zone."
        )
    return targets[position >= 0].set_axis(ids[position[position >= 0]])


def _added_up(targets: pd.DataFrame, zones: pd.DataFrame, level: str) -> pd.DataFrame:
    """Add up targets to a larger level. A sum that includes a missing target is missing.

    A zone that lies in two of the larger zones counts in the first.
    """
    parents = zones.groupby(targets.index.name)[level].min()
    groups = parents.reindex(targets.index)
    return targets.groupby(groups).sum().mask(targets.isna().groupby(groups).any())


def _for_the_fit(
    targets: pd.DataFrame, households: pd.Series, source: Table | None, name: str
) -> Table:
    """Make a level's control table for the fit.

    A missing target stays uncontrolled, but becomes 0 where the zone's `households` is 0. `source`
    is the level's own input table, if any, whose row numbers are kept for messages.
    """
    level = targets.index.name
    targets = targets.mask(targets.isna().mul(households == 0, axis=0), 0)
    rows = np.zeros(len(targets), int)
    if source is not None:
        source = source.take(source.frame[level].notna().to_numpy())
        rows = np.append(source.rows, 0)[positions(targets.index, pd.Index(source.frame[level]))]
    if level in targets:
        raise InputError(f"{level!r} is the name of both a geography and a control's target")
    return Table(name, targets.reset_index(), rows)
