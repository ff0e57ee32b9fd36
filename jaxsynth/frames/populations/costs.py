"""A rough forecast of a run's time, memory and files, from its sizes alone.

The rates are fitted to the regions and the country of the benchmarks, on a CPU.
"""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.machine import usable_cores
from jaxsynth.frames.populations.engines import engine_for
from jaxsynth.frames.populations.study import Study
from jaxsynth.synthesis.layout.design import Design
from jaxsynth.synthesis.streamed.schedule import useful_threads

# Seconds to start up, and seconds to compile the code for each level.
_START, _COMPILING_A_LEVEL = 1.5, 4.0
# Seconds of one core to fit and to round, for each combination of a zone, a class and a control.
# `_HALVED` multiplies both where the design has the cheaper form `Design.halves`.
_FIT, _ROUNDING, _HALVED = 1.2e-7, 1.0e-7, 0.015
# NumPy takes this many times as long as compiled code.
_ON_NUMPY = 4
_A_CLASHING_BLOCK = {"least": 3.0, "proportional": 0.4}
"""Extra seconds, by `misses`, for a block whose tables disagree and so need many more steps."""
_A_CELL_WRITTEN = 4e-8
"""Seconds to write one cell of the output."""
_BASE_BYTES, _COMPILED_BYTES = 4.5e8, 5e8
_BYTES_A_CELL = {"csv": 6, "parquet": 1.5}


class Costs(NamedTuple):
    """A forecast for a whole run. `memory` and `disk` are in bytes."""

    records: float
    """The expected number of records in each member."""
    seconds: float
    memory: float
    disk: float


def expected_costs(study: Study, members: int, format: str) -> Costs:
    """Forecast a run's size, time, memory and disk space, to within a factor of about three."""
    design, options, sample = study.design, study.options, study.sample
    engine = engine_for(study, {})
    compiled = engine.compiles(members - 1)
    fits = members if options.resampled else 1
    roundings = 0 if options.weights_only else members
    work = engine.work * (_FIT * fits + _ROUNDING * roundings)
    work *= (_HALVED if design.halves else 1) * (1 if compiled else _ON_NUMPY)
    clashing_blocks = len(engine.blocks) * _share_that_clashes(design)
    work += fits * clashing_blocks * _A_CLASHING_BLOCK[options.misses]
    cores = min(usable_cores(), useful_threads(engine, members - 1), len(engine.blocks) * members)

    records = float(design.expected.sum())
    persons = len(sample.household_of) / len(sample.table)
    widths = [len(options.columns or table.columns) + 3 for table in sample.tables]
    cells = members * records * (widths[0] + persons * widths[-1])
    held = sum(int(np.sum(table.frame.memory_usage())) for table in study.inputs)
    return Costs(
        records,
        _START
        + compiled * _COMPILING_A_LEVEL * len(design.levels)
        + work / cores
        + cells * _A_CELL_WRITTEN,
        _BASE_BYTES + compiled * _COMPILED_BYTES + 2 * held,
        cells * _BYTES_A_CELL[format],
    )


def count_weights(design: Design) -> int:
    """Count the pairs of a zone and a record that may serve it, each of which has a weight."""
    areas = design.kind_area[design.kind[design.kind >= 0]]
    return int(np.bincount(areas, minlength=design.zone_area.max() + 1)[design.zone_area].sum())


def bytes_of_a_member(design: Design, entries: float) -> float:
    """Return the bytes that a member's draws take, given their number of (zone, record) entries.

    Each entry is three 32-bit integers, and each zone has two 64-bit totals for each control.
    """
    return 12.0 * entries + 16.0 * len(design.zone_ids) * len(design.importance)


def _share_that_clashes(design: Design) -> float:
    """Return the share of finest zones whose tables, or a larger zone's, do not match its size.

    A zone counts if scaling its tables to agree would move their targets by 1 or more in all.
    """
    clashing = np.zeros(len(design.zone_ids), bool)
    off = np.abs(np.nan_to_num(design.scaled) - design.targets)
    for number, level in enumerate(design.levels):
        cells = design.cells(number, np.arange(len(level.targets)))
        clashing |= (np.nansum(off[cells], axis=1) > 0.999)[level.of_zone]
    return float(clashing.mean())
