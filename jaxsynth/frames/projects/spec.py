"""A project's `controls.csv`, and the spec that means the same to `synthesize`."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import listing, suggest
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.projects.inputs.csv_files import read_csv
from jaxsynth.frames.projects.inputs.settings import Settings
from jaxsynth.frames.projects.inputs.tables import require_unique, with_columns

_WORDS = "target", "geography", "seed_table", "control_field", "expression"
_LEAST_IMPORTANCE = 1
_INDEX = re.compile(r"\bhouseholds\.index\b")


def read_controls(path: Path, settings: Settings) -> Table:
    """Read and check `controls.csv`, and keep the controls that the project's steps would use."""
    table = read_csv(path)
    table = table.renamed({name: re.sub("[ -]", "_", name) for name in table.columns})
    table = with_columns(table, [*_WORDS, "importance"])
    limits.require_at_most(f"the number of controls in {table.name}", len(table), limits.CONTROLS)
    for name in _WORDS:
        if (empty := np.flatnonzero(table.frame[name].isna())).size:
            raise InputError(f"{table.place(empty[0], name)}: the cell is empty")
    table = table.with_text({name: table.text(name) for name in _WORDS})
    require_unique(table, "target")

    levels, targets = table.frame["geography"], table.frame["target"].tolist()
    allowed = settings.geographies[-1:] if settings.plan.repop else settings.geographies
    if (wrong := np.flatnonzero(~levels.isin(allowed))).size:
        row = wrong[0]
        raise InputError(
            f"{table.place(row, 'geography')}: {levels[row]!r} is not among the levels that "
            f"{'a repopulation' if settings.plan.repop else 'this project'} can control: "
            + listing(allowed)
        )
    if (total := settings.total_control) not in targets:
        raise InputError(
            f"{table.name} has no target {total!r}, which is the total_hh_control. "
            + suggest(total, targets)
        )
    if levels[targets.index(total)] != settings.geographies[-1]:
        raise InputError(
            f"{table.place(targets.index(total))}: the total_hh_control must be at the lowest "
            f"level, which is {settings.geographies[-1]}"
        )
    above = ~levels.isin(settings.places).to_numpy()
    fits_above = {"meta_control_factoring", "final_seed_balancing"}.issubset(settings.plan.steps)
    if above.any() and not fits_above:
        doubt(
            f"{table.name}: the controls above {settings.seed_geography} are left out, since the "
            "steps lack meta_control_factoring or final_seed_balancing."
        )
        return table.take(~above)
    return table


def as_spec(controls: Table, settings: Settings) -> Table:
    """Convert the controls to the spec that `synthesize` takes.

    The total number of households comes first, with infinite importance, and then the levels from
    the finest up. A control below the finest fitted level moves up to it. `control_field` becomes
    the control's own name, which is what `read_region` calls its column of targets.
    """
    frame, finest = controls.frame.copy(), settings.geographies.index(settings.plan.finest)
    depth = np.minimum([settings.geographies.index(level) for level in frame["geography"]], finest)
    is_total = (frame["target"] == settings.total_control).to_numpy()
    importance = np.full(len(frame), np.inf)
    finite = (frame["importance"] != np.inf).to_numpy() & ~is_total
    importance[finite] = np.maximum(controls.take(finite).numbers("importance"), _LEAST_IMPORTANCE)
    frame["importance"] = importance
    frame["geography"] = [settings.geographies[level] for level in depth]
    frame["control_field"] = frame["target"]
    # In PopulationSim the households are indexed by their ids.
    ids = f"households[{settings.household_id!r}]"
    frame["expression"] = [_INDEX.sub(lambda _: ids, text) for text in frame["expression"]]
    return replace(controls, frame=frame).take(np.lexsort([~is_total, -depth]))
