"""Make counts exact at the least loss of score, by moving people along chains of outcomes.

This is the method of successive shortest paths. A *link* moves one person from one outcome to
another, and costs the score that they lose. A *chain* of links leads from a *source*, an outcome
with too much, to a *sink*, one with too little. Each step finds the cheapest chain to every
outcome. Chains from different sources share no outcome, so all sources can send to their nearest
sinks at once. The method also decides whether the counts can be met at all.
"""

import math
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import while_any
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import segment_min
from jaxsynth.alignment.draws.flat_population import (
    LAST_WORD,
    FlatPopulation,
    first_largest,
    one_hot,
    rounding_error,
)
from jaxsynth.alignment.draws.random_numbers import ORDER


class Assignment(NamedTuple):
    """An assignment in which everyone holds only outcomes where score plus shift is highest."""

    amounts: Array
    """Each person's weight in each outcome, (outcomes, people). Integers if nobody may be split."""
    shifts: Array
    excess: Array
    """By how much each outcome of each group is above its count, in the dtype of `amounts`."""


class _Chains(NamedTuple):
    """For each outcome and group, the cheapest chain from an outcome with too much."""

    cost: Array
    previous: Array
    """The outcome before the last link, or -1 where the chain starts."""
    source: Array
    """The outcome at which it starts."""


class _Movers(NamedTuple):
    """For each person: whether they move, and if so between which outcomes."""

    chosen: Array
    origin: Array
    destination: Array


def losses(population: FlatPopulation, scores: Array, assignment: Assignment) -> Array:
    """Return what each person would lose by moving to each outcome: 0 if held, else above 0."""
    xp = namespace(scores)
    values = scores + population.per_person(assignment.shifts)
    loss = xp.max(values, axis=0, keepdims=True) - values
    least = float(xp.finfo(scores.dtype).smallest_normal)
    return xp.where(assignment.amounts > 0, 0.0, xp.where(loss > least, loss, least))


def balance(
    population: FlatPopulation, scores: Array, assignment: Assignment, leeway: Array, wanted: Array
) -> Assignment:
    """Bring the excess of the `wanted` groups to between 0 and `leeway`, as far as is possible.

    `leeway` is (outcomes, groups): by how much a count may be exceeded. A score of -∞ rules an
    outcome out.
    """
    xp, outcomes, small = namespace(scores), scores.shape[0], rounding_error(assignment.excess)

    def surplus_of(excess: Array) -> Array:
        """Measure from the lower bounds while any outcome is short, and then from the upper."""
        short = xp.any(excess < -small, axis=0, keepdims=True)
        return xp.where(short, excess, excess - leeway)

    def uneven(excess: Array) -> Array:
        surplus = surplus_of(excess)
        return xp.any(surplus > small, axis=0) & xp.any(surplus < -small, axis=0)

    def step(state: tuple[Assignment, Array]) -> tuple[Assignment, Array]:
        assignment, active = state
        surplus, loss = surplus_of(assignment.excess), losses(population, scores, assignment)
        links = _cheapest_links(population, loss, assignment.amounts > 0)
        chains = _cheapest_chains(population, links, surplus > small)
        sinks = _nearest(population, chains, (surplus < -small) & active[None, :])
        on_chain = _trace_back(population, chains.previous, sinks)
        sources, passed = on_chain & (chains.previous < 0), on_chain & ~sinks
        movers = _movers(population, loss, assignment.amounts > 0, links, chains, on_chain)

        # A chain carries at most its source's surplus, its sink's lack and what each mover holds.
        limits = xp.where(sources | sinks, xp.clip(xp.abs(surplus), max=1), 1)
        holdings = _holdings(population, assignment, movers)
        limits = xp.minimum(limits, xp.where(passed, holdings, limits))
        flows = xp.where(on_chain, _least_by_source(population, chains, limits, 1), 0)
        flow = take_rows(
            xp.reshape(flows, (-1,)), _cells(population, movers.origin, population.groups)
        )
        flow = xp.astype(xp.where(movers.chosen, flow, 0), assignment.amounts.dtype)[None, :]
        leaving, joining = (one_hot(x, outcomes) for x in (movers.origin, movers.destination))
        amounts = _transferred(assignment.amounts, flow, leaving, joining)
        excess = _transferred(assignment.excess, flows, sources, sinks)
        # After this, every link of the chains has zero loss, and no other link has a negative one.
        furthest = xp.max(xp.where(sinks, chains.cost, 0.0), axis=0, keepdims=True)
        shifts = assignment.shifts + xp.minimum(chains.cost, furthest)
        return Assignment(amounts, shifts, excess), xp.any(flows > 0, axis=0) & uneven(excess)

    start = assignment, wanted & uneven(assignment.excess)
    return while_any(lambda state: state[1], step, start)[0]


def _cheapest_links(population: FlatPopulation, loss: Array, held: Array) -> Array:
    """Return (from, to, groups): the least loss of anyone who moves between two outcomes."""
    xp, outcomes = namespace(loss), loss.shape[0]
    index, cells = population.arange(outcomes)[:, None], outcomes**2 * population.count

    def add_one_holding(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Count the moves from each person's first outcome that is `held`, and strike that off."""
        links, held = state
        origin = xp.astype(first_largest(xp.astype(held, xp.int8)), index.dtype)[None, :]
        places = (origin * outcomes + index) * population.count + population.groups[None, :]
        offers = xp.where(xp.any(held, axis=0, keepdims=True), loss, math.inf)
        least = segment_min(xp.reshape(offers, (-1,)), xp.reshape(places, (-1,)), cells, math.inf)
        return xp.minimum(links, least), held & (index != origin)

    links, _ = while_any(lambda s: s[1], add_one_holding, (full((cells,), math.inf, loss), held))
    return xp.reshape(links, (outcomes, outcomes, -1))


def _cheapest_chains(population: FlatPopulation, links: Array, sources: Array) -> _Chains:
    """Find the cheapest chains by Bellman-Ford. Of equal ones it keeps that with fewest links."""
    xp = namespace(links)

    def extend(state: tuple[_Chains, Array]) -> tuple[_Chains, Array]:
        chains = state[0]
        offers = chains.cost[:, None, :] + links
        cost = xp.min(offers, axis=0)
        best = xp.reshape(first_largest(xp.reshape(-offers, (cost.shape[0], -1))), cost.shape)
        cheaper = cost < chains.cost
        previous = xp.where(cheaper, best, chains.previous)
        source = xp.where(previous < 0, chains.source, _at(population, chains.source, previous))
        changed = cheaper | (source != chains.source)
        return _Chains(xp.minimum(cost, chains.cost), previous, source), changed

    cost = xp.where(sources, 0.0, full(sources.shape, math.inf, links))
    start = _Chains(cost, full(cost.shape, -1, links, xp.int32), _outcome_numbers(population, cost))
    return while_any(lambda state: state[1], extend, (start, sources))[0]


def _nearest(population: FlatPopulation, chains: _Chains, short: Array) -> Array:
    """For each source, mark the `short` outcome with the cheapest chain; the first if they tie."""
    xp, numbers = namespace(short), _outcome_numbers(population, short)
    costs = xp.where(short, chains.cost, math.inf)
    cheapest = (costs < math.inf) & (costs == _least_by_source(population, chains, costs, math.inf))
    first = _least_by_source(population, chains, xp.where(cheapest, numbers, LAST_WORD), LAST_WORD)
    return numbers == first


def _trace_back(population: FlatPopulation, previous: Array, sinks: Array) -> Array:
    """Mark the outcomes on the chains that end at the `sinks`."""

    def back(state: tuple[Array, Array]) -> tuple[Array, Array]:
        on_chain, here = state
        return on_chain | here, _following(population, previous, here) < LAST_WORD

    return while_any(lambda state: state[1], back, (sinks, sinks))[0]


def _following(population: FlatPopulation, previous: Array, among: Array) -> Array:
    """Return each outcome's successor on a chain, of those in `among`, or `LAST_WORD` if none."""
    xp = namespace(previous)
    numbers = xp.where(among & (previous >= 0), _outcome_numbers(population, among), LAST_WORD)
    return _least_at(population, numbers, previous, LAST_WORD)


def _movers(
    population: FlatPopulation,
    loss: Array,
    held: Array,
    links: Array,
    chains: _Chains,
    on_chain: Array,
) -> _Movers:
    """Choose one person to move along each link of the chains, from those who lose least by it.

    Nobody suits two links of a chain, since that person would be a short cut between them. Someone
    who suits two chains serves the first, and the other waits for the next step.
    """
    xp, (outcomes, size) = namespace(loss), loss.shape
    following = _following(population, chains.previous, on_chain)
    linked, following = following < LAST_WORD, following % outcomes
    pairs = _outcome_numbers(population, following) * outcomes + following
    price = xp.where(linked, _at(population, xp.reshape(links, (outcomes**2, -1)), pairs), math.nan)
    places = (
        xp.astype(population.per_person(following), population.groups.dtype) * size
        + population.rows[None, :]
    )
    suits = held & (take_rows(xp.reshape(loss, (-1,)), places) == population.per_person(price))
    origin = first_largest(xp.where(suits, -population.per_person(chains.source), -outcomes))

    chosen, cells = xp.any(suits, axis=0), _cells(population, origin, population.groups)
    for tie_break in population.randoms.bits(ORDER), xp.astype(population.rows, xp.int32):
        ranks = xp.where(chosen, tie_break, LAST_WORD)
        least = segment_min(ranks, cells, outcomes * population.count, LAST_WORD)
        chosen = chosen & (ranks == take_rows(least, cells))
    return _Movers(chosen, origin, take_rows(xp.reshape(following, (-1,)), cells))


def _holdings(population: FlatPopulation, assignment: Assignment, movers: _Movers) -> Array:
    """Return, for each outcome and group, the amount its mover holds, or 0 if it has no mover."""
    xp, (outcomes, size) = namespace(assignment.amounts), assignment.amounts.shape
    places = xp.astype(movers.origin, population.groups.dtype) * size + population.rows
    held = xp.where(movers.chosen, take_rows(xp.reshape(assignment.amounts, (-1,)), places), 0)
    cells = _cells(population, movers.origin, population.groups)
    most = -segment_min(
        -xp.astype(held, assignment.excess.dtype), cells, outcomes * population.count, 0
    )
    return xp.reshape(most, assignment.excess.shape)


def _least_by_source(
    population: FlatPopulation, chains: _Chains, values: Array, most: float
) -> Array:
    """Return, for each outcome, the least of the `values` of all that share its source."""
    return _at(population, _least_at(population, values, chains.source, most), chains.source)


def _least_at(population: FlatPopulation, values: Array, outcomes: Array, most: float) -> Array:
    """Send each of (outcomes, groups) `values` to the outcome that `outcomes` names for it.

    Returns the least that arrives at each outcome of each group, or `most` if that is less.
    """
    xp = namespace(values)
    cells = _cells(population, outcomes, population.arange(population.count))
    flat, cells = (xp.reshape(x, (-1,)) for x in (values, cells))
    return xp.reshape(segment_min(flat, cells, math.prod(values.shape), most), values.shape)


def _at(population: FlatPopulation, table: Array, outcomes: Array) -> Array:
    """Index an (outcomes, groups) table by each group's own `outcomes`."""
    cells = _cells(population, outcomes, population.arange(population.count))
    return take_rows(namespace(table).reshape(table, (-1,)), cells)


def _cells(population: FlatPopulation, outcomes: Array, groups: Array) -> Array:
    """Return indices into a flat table of (outcomes, groups). An outcome of -1 counts as 0."""
    xp = namespace(outcomes)
    return xp.astype(xp.clip(outcomes, min=0), groups.dtype) * population.count + groups


def _outcome_numbers(population: FlatPopulation, like: Array) -> Array:
    """Return each outcome's number, as int32 in the shape (outcomes, groups)."""
    xp = namespace(like)
    return xp.broadcast_to(
        xp.astype(population.arange(like.shape[0]), xp.int32)[:, None], like.shape
    )


def _transferred(values: Array, amount: Array, out: Array, into: Array) -> Array:
    """Subtract the `amount` where `out` holds, and add it where `into` does."""
    xp = namespace(values)
    amount = xp.astype(amount, values.dtype)
    return xp.where(out, values - amount, xp.where(into, values + amount, values))
