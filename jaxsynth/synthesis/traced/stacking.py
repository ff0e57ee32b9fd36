"""Stack all the blocks of a design into one `Region`, on the host."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import numpy as np

from jaxsynth._backend.control import tree_map
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth.synthesis.layout.arrays import BlockArrays, row, stack
from jaxsynth.synthesis.layout.blocks import divide
from jaxsynth.synthesis.layout.design import Design
from jaxsynth.synthesis.layout.padding import classes_of, group_arrays, kinds_of, padded
from jaxsynth.synthesis.streamed.reweighting import Reweighting
from jaxsynth.synthesis.streamed.schedule import Workers
from jaxsynth.synthesis.traced.region import Region, Slots
from jaxsynth.synthesis.weights.fit import MOST_CAPS, fit_group, weights_by_kind

_FEWEST_SLOTS = 64
"""Shapes are fixed under a trace, so each kind that may reach its cap needs a *slot* in advance.
There are this many slots beyond those that a trial fit needs."""
_WITHIN_REACH = 0.6
"""A kind that reaches this share of its cap gets a slot, since other targets may take it there."""


def region_of(design: Design, backend: str) -> Region:
    """Divide a design into blocks of one shape, and stack them into a `Region`."""
    blocks, groups = divide(design, one_shape=True)
    shape, most = blocks[0].shape, max(map(len, groups))
    arrays, shared = zip(*(group_arrays([blocks[i] for i in x]) for x in groups), strict=True)
    subsamples = sorted({block.subsample for block in blocks}, key=attrgetter("number"))
    return Region(
        stack(_filled(of_group, most, design) for of_group in arrays),
        np.stack([padded(cells, max(map(len, shared))) for cells in shared]),
        _stacked_with_zeros(kinds_of(subsample, shape) for subsample in subsamples),
        _stacked_with_zeros(classes_of(subsample, shape) for subsample in subsamples),
        design.scaling,
        design.by_kind_order,
        design.tables if design.proportional else None,
        Slots((0, 0) if design.max_expansion is None else _slots(design, backend)),
    )


def _filled(blocks: BlockArrays, count: int, design: Design) -> BlockArrays:
    """Append empty blocks until there are `count`."""
    first = row(blocks, 0)
    empty = first._replace(
        kinds=np.full_like(first.kinds, design.kinds),
        zones=np.full_like(first.zones, len(design.zone_ids)),
        cells=np.full_like(first.cells, len(design.targets) - 1),
        widths=np.zeros_like(first.widths),
        shared=np.full_like(first.shared, -1),
    )
    real = len(blocks.subsample)
    return stack(row(blocks, i) if i < real else empty for i in range(count))  # type: ignore[no-any-return]


def _stacked_with_zeros(subsamples: Iterable[Any]) -> Any:
    """Stack the subsamples, padding with zeros, since their sparse matrices differ in length."""

    def stacked(*parts: np.ndarray) -> np.ndarray:
        return np.stack([padded(part, max(map(len, parts))) for part in parts])

    return tree_map(stacked, *subsamples)


def _slots(design: Design, backend: str) -> tuple[int, int]:
    """Return how many kinds a trace must be able to hold at their caps, in a group and a block.

    That is all kinds if they are few. Otherwise a trial fit counts those that come near their caps.
    """
    if design.kinds <= _FEWEST_SLOTS:
        return design.kinds, design.kinds
    engine = Reweighting(design, "numpy" if backend == "numpy" else "auto")
    whole = design.scaling.start(design.aims, design.weights)

    def near_caps(numbers: list[int]) -> tuple[int, int]:
        group = engine.group(numbers, map, engine.compiles(0))
        kinds, start = group.blocks.kinds, whole.at(group.blocks.kinds, group.blocks.zones)
        fit = fit_group(group, design.aims[group.blocks.cells], start)
        used = segment_sum(
            weights_by_kind(group, start, fit).ravel(), kinds.ravel(), design.kinds + 1
        )
        assert whole.limits is not None
        near = used > _WITHIN_REACH * whole.limits[1]
        return int(near.sum()), int(near[kinds].sum(axis=1).max())

    with Workers.started(engine.backend) as workers:
        counts = np.max(list(workers.each(near_caps, engine.groups)), axis=0)
    in_group, in_block = np.minimum(counts + _FEWEST_SLOTS, MOST_CAPS).tolist()
    return in_group, in_block
