"""A rough forecast of a run's time, memory and files, from its sizes alone.

The rates are fitted to the regions and the country of the benchmarks, on a CPU.
"""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.machine import usable_cores
from jaxsynth.frames.populations.engines import engine_for
from jaxsynth.frames.populations.study import Study

_START, _COMPILING_A_LEVEL = 1.5, 4.0
# Seconds of one core for each pair of a zone and a class, and each control that it has.
_FIT, _ROUNDING, _HALVED = 1.2e-7, 1.0e-7, 0.015
_ON_NUMPY = 4
_A_CELL_WRITTEN = 4e-8
_BASE_BYTES, _COMPILED_BYTES = 4.5e8, 5e8
_BYTES_A_CELL = {"csv": 6, "parquet": 1.5}


class Costs(NamedTuple):
    records: float
    """In each member."""
    seconds: float
    memory: float
    disk: float


def expected_costs(study: Study, members: int, format: str) -> Costs:
    """Good to a factor of about three."""
    design, options, sample, engine = (
        study.design,
        study.options,
        study.sample,
        engine_for(study, {}),
    )
    work = sum(
        len(level.targets)
        * len(first)
        * design.columns(number).stop
        * (_HALVED if design.halves else 1)
        for block in engine.blocks
        for number, (level, first) in enumerate(
            zip(block.levels, block.stock.examples, strict=True)
        )
    )
    compiled = engine.compiles(members - 1)
    fits = members if options.resampled else 1
    work *= (_FIT * fits + _ROUNDING * members * (not options.weights_only)) * (
        1 if compiled else _ON_NUMPY
    )
    cores = min(usable_cores(), len(engine.blocks) * members)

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
