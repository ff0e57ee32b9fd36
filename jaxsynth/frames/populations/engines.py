"""Choose the engine that fits and draws a study, and get its fractional weights and blocks."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxsynth.frames.populations.earlier import HouseholdsToKeep
from jaxsynth.frames.populations.study import Study
from jaxsynth.synthesis.layout.design import BlockDraw
from jaxsynth.synthesis.streamed.from_margins import FromMargins
from jaxsynth.synthesis.streamed.ordinal import OrdinalReweighting
from jaxsynth.synthesis.streamed.reweighting import Reweighting
from jaxsynth.synthesis.streamed.schedule import draw_parts


def engine_for(study: Study, earlier: Mapping[int, HouseholdsToKeep]) -> Reweighting:
    """Choose the engine. `earlier` holds, by member, any households that are to be kept.

    Reweighting is the general method. A study with no sample is drawn straight from its margins, if
    it has one level and complete, exact targets, and asks for neither weights nor polishing.
    """
    design, backend, polish = study.design, study.options.backend, study.options.polish
    if study.ordinals:
        return OrdinalReweighting(
            design, backend, polish, [ordinal.controls for ordinal in study.ordinals]
        )
    if earlier:
        return Reweighting(design, backend, polish, lambda member: earlier[member][:2])
    gaps = np.isnan(design.levels[0].targets).any()
    general = study.options.has_sample or study.options.weights_only or polish
    if general or len(design.levels) > 1 or gaps or design.uncertain:
        return Reweighting(design, backend, polish)
    table = study.sample.table
    shape = tuple(len(table.categories(attribute)[1]) for attribute in table.columns)
    axes, controls, first = [], [], 1  # control 0 is the zones' sizes
    for margin, each in zip(study.margins, study.sets, strict=True):
        kept = tuple(sorted(map(table.columns.index, margin.attributes)))
        if kept:
            axes.append(kept)
            # Each record is a cell of the joint table. Fixing the other axes at 0 leaves one record
            # for each of this margin's controls, and the record's code says which.
            corner = tuple(slice(None) if axis in kept else 0 for axis in range(len(shape)))
            controls.append(first + each.codes.reshape(shape)[corner])
        first += len(each.names)
    return FromMargins(design, backend, shape, tuple(axes), controls)


def fractional_weights(engine: Reweighting) -> Iterator[BlockDraw]:
    """Fit the sample as it was given, and yield each block's weights without rounding them."""
    parts: dict[tuple[int, int], BlockDraw] = {}
    wanted = [(number, 0) for number in range(len(engine.blocks))]
    draw_parts(engine, wanted, parts, seed=None, bootstrap=False, done=lambda zones: None)
    return map(parts.pop, wanted)


def block_of_zone(engine: Reweighting) -> np.ndarray:
    """Return the number of the block that each finest zone is drawn in."""
    numbers = np.zeros(len(engine.design.zone_ids), int)
    for number, block in enumerate(engine.blocks):
        numbers[block.zones] = number
    return numbers
