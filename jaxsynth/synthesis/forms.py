"""A block's kinds as the `Form` that the kernels of the fit take, before it is given zones."""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.sparse import Matrix, Sparse
from jaxsynth.fitting.weights.halved import Halved
from jaxsynth.fitting.weights.nested import NEVER, Nested
from jaxsynth.fitting.weights.products import Products
from jaxsynth.synthesis.blocks import Block
from jaxsynth.synthesis.kernels import Kernels


class Start(NamedTuple):
    """A zone's starting weights are those of its area's kinds, times its scale."""

    weights: np.ndarray
    scales: np.ndarray


def nested_form(block: Block, start: Start, run: Kernels, capped: np.ndarray) -> Nested:
    """`capped` are positions in the stock."""
    stock, design, pad = block.stock, block.stock.design, run.pad
    examples = [*stock.examples[: block.depth], stock.examples[-1]]
    room = [*block.room.classes[: block.depth], block.room.classes[-1]]
    columns = [*map(design.columns, range(block.depth)), block.shared]
    capped = pad(capped, room_for_caps(len(capped)))
    if design.thin:
        entries, products = _sparse_entries(block, run, columns, capped)
    else:
        products = None
        entries = tuple(
            pad(design.incidence[stock.kinds[first], own] / design.units[own], count)
            for first, own, count in zip(examples, columns, room, strict=True)
        )
    log_start = logarithm(start.weights[stock.kinds])
    return Nested(
        entries=entries,
        coarser=tuple(
            pad(classes[first], count, below - 1)
            for classes, first, below, count in zip(
                stock.classes, examples[1:], room, room[1:], strict=False
            )
        ),
        log_start=pad(log_start, room[-1], NEVER),
        area=pad(design.kind_area[stock.kinds[examples[0]]], room[0], -1),
        bounds=pad(_log_bounds(block, start).T, room[-1], NEVER).T if design.bounded else None,
        capped=capped,
        parents=(),
        log_scale=None,
        zone_area=None,
        softness=None,
        products=products,
    )


def halved_form(block: Block, start: Start) -> Halved:
    halves, units = block.stock.halves, block.stock.design.units
    assert halves is not None
    left, right = halves.entries
    weights = np.zeros((len(left), len(right)))
    weights[halves.of_kind] = start.weights[block.stock.kinds]
    entries = left / units[: left.shape[1]], right / units[left.shape[1] :]
    return Halved(halves._replace(entries=entries), weights, (), None)


def _sparse_entries(
    block: Block, run: Kernels, columns: list[slice], capped: np.ndarray
) -> tuple[tuple[Matrix, ...], Products | None]:
    design, room = block.stock.design, block.room.classes[-1]
    whole, distinct, pairs = design.thinned(block.stock)

    def padded(matrix: Matrix) -> Matrix:
        if not matrix.shape[1]:
            return run.pad(np.zeros(matrix.shape), room)
        return run.pad_sparse(Sparse.of_scipy(matrix), room)

    entries = tuple(padded(whole[:, own]) for own in columns)
    if distinct is None:
        return entries, None
    places = tuple(design.distinct.of_control[own] for own in columns)
    pairs = None if pairs is None else padded(pairs)
    return entries, Products(padded(distinct), pairs, places, distinct[capped].toarray())


def _log_bounds(block: Block, start: Start) -> np.ndarray:
    """(2, kinds). Where a record has just one zone, its cap and its floor are bounds too."""
    design, kinds = block.stock.design, block.stock.kinds
    factors = np.array(design.bounds or (0, np.inf))
    limits = logarithm(factors)[:, None] + logarithm(start.weights[kinds])
    if design.max_expansion is not None:
        least = np.full(design.zone_area.max() + 1, np.inf)
        alone = np.bincount(design.zone_area)[design.zone_area] == 1
        least[design.zone_area[alone]] = -logarithm(start.scales[alone])
        least = least[design.kind_area[kinds]]
        limits = np.minimum(limits, logarithm(design.caps[kinds]) + least)
        if design.own_limits is not None:
            limits[0] = np.clip(logarithm(design.floors[kinds]) + least, limits[0], limits[1])
    return np.asarray(limits)


def room_for_caps(count: int) -> int:
    """One of a few sizes, since each is compiled anew."""
    return count and max(64, 1 << (count - 1).bit_length())


def logarithm(values: np.ndarray) -> np.ndarray:
    """With `NEVER` for that of zero."""
    return np.asarray(np.log(values, out=np.full(values.shape, NEVER), where=values > 0))
