"""The kernels of rounding: deal each count among finer classes, and swap units within a zone."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.indexing import bisect, take_rows
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.random import bits_to_uniform, expand_bits
from jaxsynth._backend.segments import run_sums
from jaxsynth._backend.sparse import Sparse, totals
from jaxsynth.integers.records import Compass, Pairs, Records
from jaxsynth.integers.sequential import round_up
from jaxsynth.integers.swaps import Search, repair

NEGLIGIBLE = 1e-7
"""A solver's last digits must not decide whether a weight is whole, or is zero."""
_TRIES = 2
DONORS = 256
"""A search among `Pairs` takes its donors from so many of a zone's units."""


class Zones(NamedTuple):
    """A batch of zones to search in. Fields that `Search` has mean the same here."""

    zone: Array
    counts: Array
    lowest: Array | None
    highest: Array | None
    seeds: Array
    errors: Array
    lean: Array
    prices: Array
    enough: Array
    goal: Array
    patience: Array


def deal(
    classes: tuple[Array, Array], weights: Array, zone: Array, coarse: Array, seeds: Array
) -> tuple[Array, Array, Array]:
    """Share each `coarse` count among its classes by their weights, without bias.

    `classes` are their entries, which if dense are (controls, classes), and the coarse class of
    each. `weights` are a whole block's, and `zone` picks the batch's. Returns the counts, their
    totals and the weights' totals. About once in a million, rounding error leaves a coarse class
    off by one.
    """
    (entries, coarser), xp = classes, namespace(weights)
    weights = take_rows(weights, zone)
    factors = divide_or_zero(coarse, run_sums(weights, coarser, coarse.shape[1]))
    expected = _snapped(weights * xp.take(factors, coarser, axis=1, mode="clip"))
    floors = xp.floor(expected)
    uniforms = bits_to_uniform(expand_bits(seeds[:, None], xp.arange(len(coarser))), weights)
    counts = floors + round_up(expected - floors, uniforms)
    if isinstance(entries, Sparse):
        return xp.astype(counts, xp.int32), totals(counts, entries), totals(weights, entries)
    return xp.astype(counts, xp.int32), *(matmul(entries, x.T).T for x in (counts, weights))


def swap(
    guide: tuple[Records, Compass], weights: Array, zones: Zones, sized: Array, max_iter: int
) -> tuple[Array, Array, Array]:
    """Search in each zone. Returns the counts, the errors and the steps taken."""
    (records, compass), xp = guide, namespace(weights)
    weights = _snapped(take_rows(weights, zones.zone))
    highest = xp.where(weights > 0, xp.inf if zones.highest is None else zones.highest, 0.0)
    if paired := isinstance(records, Pairs):
        # A count that is at its limit is put at its weight, where it takes no more.
        base = xp.where(zones.counts < highest, weights, xp.minimum(weights, zones.counts))
        limits, donors = (None, None, None), _some_units(zones.counts > base, zones.seeds)
        choices = max(DONORS, sum(siblings.shape[1] for siblings in records.siblings))
    else:
        base, donors, choices = xp.floor(weights), None, weights.shape[1]
        limits = (
            weights - base,
            (0 if zones.lowest is None else zones.lowest) - base,
            highest - base,
        )
    search = Search(
        zones.counts - base,
        *limits,
        bits=expand_bits(zones.seeds[:, None], xp.arange(choices)),
        errors=zones.errors,
        lean=zones.lean,
        prices=zones.prices,
        enough=zones.enough,
        goal=zones.goal,
        par=zones.goal,
        patience=zones.patience,
        shortfall=xp.zeros_like(zones.patience),
        fixed_size=xp.broadcast_to(sized, zones.patience.shape),
        donors=donors,
    )
    counts, errors, steps = repair(
        records, compass, search, zones.patience > 0, max_iter, 1 if paired else _TRIES
    )
    return xp.astype(xp.round(base + counts), xp.int32), errors, steps


def stream(seeds: Array, purpose: int, turn: int) -> Array:
    """New pairs of seeds from old ones, (zones, 2)."""
    xp = namespace(seeds)
    own = expand_bits(seeds[:, None], 2 * purpose + xp.arange(2))
    return expand_bits(own[:, None], 2 * turn + xp.arange(2))


def _snapped(weights: Array) -> Array:
    xp = namespace(weights)
    return xp.where(xp.abs(weights - xp.round(weights)) < NEGLIGIBLE, xp.round(weights), weights)


def _some_units(held: Array, seeds: Array) -> Array:
    """An even sample of the places that are `held`, with repeats if there are few."""
    xp = namespace(held)
    running = xp.cumulative_sum(xp.astype(held, xp.int32), axis=1, dtype=xp.int32)
    offsets = bits_to_uniform(expand_bits(seeds, xp.asarray(-1)), xp.zeros(0))[:, None]
    ranks = xp.astype((xp.arange(DONORS) + offsets) / DONORS * running[:, -1:], xp.int32)
    return xp.minimum(bisect(running, ranks, right=True), held.shape[1] - 1)
