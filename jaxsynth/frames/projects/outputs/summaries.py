"""The `summary_*` tables, and those that show how the controls were set up.

A *unit* is a seed household, or a group of them that `GROUP_BY_INCIDENCE_SIGNATURE` has merged.
"""

from typing import Any

import numpy as np
import pandas as pd

from jaxsynth.frames.projects.outputs.weights import Member

_EXACT_IN_FLOATS = 2**53


def controls(member: Member, level: str) -> pd.DataFrame:
    """Tabulate the targets of a level's zones that have households.

    The seed level also gets the controls of the levels above it. Each of those targets is divided
    among its seed zones in proportion to their fitted totals, and rounded.
    """
    project = member.project
    targets = project.region.filled(level)
    if level != project.settings.seed_geography:
        return targets
    fitted = member.totals(rounded=False)
    spec = project.controls.frame
    above = spec[~spec["geography"].isin(project.settings.places)]
    parts = {}
    for name, upper in zip(above["target"], above["geography"], strict=True):
        parents = project.zones[upper]
        wanted = parents.map(project.region.targets[upper][name])
        scale = wanted / fitted[name].groupby(parents).transform("sum")
        scaled = fitted[name] * scale.where(np.isfinite(scale), 1)
        parts[name] = scaled.groupby(project.zones[level]).sum().round().astype(np.int64)
    return pd.concat([targets, pd.DataFrame(parts).reindex(targets.index)], axis=1)[project.targets]


def by_zone(member: Member, level: str) -> pd.DataFrame:
    """Tabulate each control's target, result and difference in each zone of a level."""
    targets = controls(member, level)
    results = member.totals(rounded=True).groupby(member.project.zones[level]).sum()
    results = results.loc[targets.index, targets.columns]
    # As one array, all the targets become floats if any of them is a float.
    blocks = {"control": targets.to_numpy(), "result": results.to_numpy()}
    blocks["diff"] = blocks["result"] - blocks["control"]
    frames = [
        pd.DataFrame(x, columns=[f"{name}_{end}" for name in targets]) for end, x in blocks.items()
    ]
    ids = targets.index
    if ids.dtype == np.int64 and not ids.is_monotonic_increasing and ids.max() < _EXACT_IN_FLOATS:
        # PopulationSim joins unsorted ids with a copy of them that has the type of the results.
        ids = ids.astype(blocks["result"].dtype)
    return pd.concat([pd.DataFrame({"geography": level, "id": ids}), *frames], axis=1)


def of_top_zone(member: Member, zone: Any) -> pd.DataFrame:
    """Tabulate each control's target in one zone of the top level, and what is achieved."""
    project = member.project
    top = project.settings.geographies[0]
    inside = (project.zones[top] == zone).to_numpy()
    sums = {"balanced_weight": member.totals(rounded=False)[inside].sum().to_numpy()}
    if project.settings.plan.whole:
        sums["integer_weight"] = member.totals(rounded=True)[inside].sum().to_numpy()
    columns = _for_each([top, *project.settings.sublevels], sums)
    if project.settings.plan.whole and len(project.region.filled(top)) > 1:
        # In PopulationSim the other top zones' households are gaps here, which makes floats.
        columns[f"{top}_integer_weight"] = sums["integer_weight"].astype(float)
    return pd.DataFrame(
        {
            "control_name": project.targets,
            "control_value": project.region.targets[top].loc[zone, project.targets].to_numpy(),
            f"{top}_preliminary_balanced_weight": sums["balanced_weight"],
        }
        | columns
    )


def household_weights(member: Member) -> pd.DataFrame:
    """Tabulate each unit's weight in all zones together, which is the same at every level."""
    settings = member.project.settings
    weights = _for_each([settings.seed_geography, *settings.sublevels], member.of_units)
    return member.units.frame[[settings.household_id]].assign(**weights)


def aggregate(member: Member) -> pd.DataFrame:
    """Tabulate each unit's total weight, in a sublevel's columns and again in the seed level's.

    All levels are fitted at once, so the two agree, and one table serves for every sublevel.
    """
    settings, units = member.project.settings, member.units.frame
    keys = [settings.household_id, settings.seed_geography]
    columns = (
        member.of_units
        | {"sample_weight": units["sample_weight"]}
        | {f"{settings.seed_geography}_preliminary_balanced_weight": member.units.balanced}
        | _for_each([settings.seed_geography], member.of_units)
    )
    return units[keys].assign(**columns).sort_values(keys[::-1])


def incidence(member: Member) -> pd.DataFrame:
    """Tabulate what each unit adds to each control."""
    project, units = member.project, member.units
    settings, design = project.settings, project.study.design
    entries = design.incidence[np.ix_(design.kind[units.examples], project.columns)]
    columns = {settings.household_id: units.frame[settings.household_id]}
    for name, values in zip(project.targets, entries.T, strict=True):
        columns[name] = values if (values % 1).any() else values.astype(np.int64)
    seed, top = settings.seed_geography, settings.geographies[0]
    columns[seed] = units.frame[seed]
    if top != seed:
        columns[top] = units.frame[seed].map(project.zones.groupby(seed)[top].min())
    columns["sample_weight"] = units.frame["sample_weight"]
    if settings.grouped:
        columns |= {"group_size": np.bincount(units.of_record), "group_id": units.frame.index}
    return pd.DataFrame(columns)


def groups(member: Member) -> pd.DataFrame:
    """Tabulate each seed household's group. As in PopulationSim, the id column appears twice."""
    project, sample = member.project, member.units.sample
    ids, weights = sample[[project.settings.household_id]], sample[project.study.sample.weight]
    columns = pd.DataFrame({"group_id": member.units.of_record, "sample_weight": weights})
    return pd.concat([ids, columns, ids], axis=1)


def slices(member: Member) -> pd.DataFrame:
    """Tabulate the zones among which PopulationSim would divide its processes."""
    levels, level = member.project.settings.geographies, member.project.settings.sliced
    zones = member.project.region.crosswalk.frame[levels[: levels.index(level) + 1]]
    zones = zones.groupby(level, as_index=False).max()
    return pd.concat([zones, zones[[level]]], axis=1)


def _for_each(levels: list[str], columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Repeat the columns for each level, with the level's name before theirs."""
    return {f"{level}_{name}": values for level in levels for name, values in columns.items()}
