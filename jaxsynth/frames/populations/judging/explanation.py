"""Why a zone missed a control."""

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.sparse import dense
from jaxsynth.frames.populations.judging.outcomes import Outcome
from jaxsynth.frames.populations.study import Study


def explain(study: Study, level: Outcome, used: np.ndarray) -> str:
    """Describe the worst miss of the one zone in `level`, and its cause.

    `used` counts each record's copies. A miss whose cause is certain is preferred to a larger one,
    and a shortfall to an excess.
    """
    design, i, miss = study.design, level.level, level.misses(study)[0]
    zones, zone = study.geography.levels[i], level.zones[0]
    targets = level.aims(study)[0]
    areas = np.unique(design.zone_area[design.levels[i].of_zone == zone])
    clashing = [x for x in study.tables if x.level == i and x.off[zone]]
    kinds = np.flatnonzero(np.isin(design.kind_area, areas))
    present = design.incidence[kinds][:, level.columns]
    ruled_out = (present[:, (targets == 0) & (level.margins[0] == 0)] > 0).sum(axis=1) > 0
    short = (miss > 0) & (level.achieved[0] < targets)
    # No record counts toward an `absent` control. Those that count toward a `barred` one are all
    # ruled out, because they also count toward a control whose target is exactly 0.
    absent = (targets > 0) & (abs(present).sum(axis=0) == 0)
    barred = (targets > 0) & (abs(present[~ruled_out]).sum(axis=0) == 0)
    if study.ordinals:
        absent[:] = barred[:] = False  # records can move into an empty category
    candidates = next((x for x in (absent & short, barred & short, short) if x.any()), miss > 0)
    control = int(np.argmax(miss * candidates))
    margin = level.margins[0, control]
    column = level.columns[control]
    size = design.levels[i].totals(design.levels[0].targets[:, 0])[zone]
    by_rounding = abs(level.achieved[0, control] - level.fitted[0, control])
    by_fit = abs(level.fitted[0, control] - targets[control])
    if absent[control]:
        why = "the sample has no such record" + (" for this zone" if design.zone_area.any() else "")
    elif clashing and not design.proportional:
        table = max(clashing, key=lambda x: (column in x.columns, x.coverage))
        why = f"{table.title} adds up to {number(table.given[zone])} in a zone of {number(size)}"
    elif barred[control]:
        why = "every such record is also in a category whose target is 0"
    elif by_fit < max(margin, 0.5, by_rounding - 1) and not study.options.weights_only:
        why = "the fractional weights come close, but no whole records were found that meet it"
    elif margin:
        why = "the sample and the other controls pull it beyond its margin of error"
    else:
        why = "no mix of the sample's records meets it together with the other controls"
        limits = {"the bounds": design.bounds, "max_expansion": _capped(study, areas, used)}
        within = " and ".join(name for name, limit in limits.items() if limit)
        why += f" within {within}" if within else ""
        if design.sized and design.counts_several[column] and size > 0:
            mean = np.average(dense(present[:, [control]])[:, 0], weights=design.start[kinds])
            rate = targets[control] / size
            why += f". It calls for {rate:.3g} a household, and the sample has {mean:.3g}"
    wanted = round(targets[control], 1) if design.proportional else targets[control]
    return (
        f"{zones.name(zone)}: {study.names(i)[control]} is "
        f"{number(level.achieved[0, control])} of {number(wanted)}"
        f"{(f' ± {number(round(margin, 1))}' if margin else '')}: {why}."
    )


def _capped(study: Study, areas: np.ndarray, used: np.ndarray) -> bool:
    """Whether some record of these areas is used as often as `max_expansion` allows."""
    design = study.design
    if design.max_expansion is None:
        return False
    in_areas = np.isin(design.kind_area, areas)[design.kind] & (design.kind >= 0)
    return bool((used >= design.whole_caps - 1e-6)[in_areas].any())
