"""Make counts exact at the least loss of score, by moving people along chains of outcomes.

This is the method of successive shortest paths. A step finds the cheapest chain to each outcome
from one with too much. Chains from different sources share no outcome, so each source sends one
person along each link to its nearest outcome with too little. It also decides whether the counts
can be met at all.
"""

import math
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import while_any
from jaxsynth._backend.indexing import take_rows
from jaxsynth._backend.segments import segment_min
from jaxsynth.alignment.draws.crowd import LAST_WORD, Crowd, crumb, first_largest, one_hot
from jaxsynth.alignment.draws.luck import ORDER


class Market(NamedTuple):
    """Everyone holds only outcomes at which their score plus the group's shift is highest."""

    amounts: Array
    """(outcomes, people). Integers, where nobody may be split."""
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


def losses(crowd: Crowd, scores: Array, market: Market) -> Array:
    """What each person would lose by each outcome: 0 for one that is held, and else more."""
    xp = namespace(scores)
    values = scores + crowd.own(market.shifts)
    loss = xp.max(values, axis=0, keepdims=True) - values
    least = float(xp.finfo(scores.dtype).smallest_normal)
    return xp.where(market.amounts > 0, 0.0, xp.where(loss > least, loss, least))


def balance(crowd: Crowd, scores: Array, market: Market, leeway: Array, wanted: Array) -> Market:
    """Bring the excess of the `wanted` groups to between 0 and `leeway`, as far as is possible.

    A score of -∞ rules an outcome out.
    """
    xp, outcomes, small = namespace(scores), scores.shape[0], crumb(market.excess)

    def surplus_of(excess: Array) -> Array:
        """Shortages are filled first, from whatever is above its least."""
        short = xp.any(excess < -small, axis=0, keepdims=True)
        return xp.where(short, excess, excess - leeway)

    def uneven(excess: Array) -> Array:
        surplus = surplus_of(excess)
        return xp.any(surplus > small, axis=0) & xp.any(surplus < -small, axis=0)

    def step(state: tuple[Market, Array]) -> tuple[Market, Array]:
        market, active = state
        surplus, loss = surplus_of(market.excess), losses(crowd, scores, market)
        links = _cheapest_links(crowd, loss, market.amounts > 0)
        chains = _cheapest_chains(crowd, links, surplus > small)
        goals = _nearest(crowd, chains, (surplus < -small) & active[None, :])
        on_chain = _trace_back(crowd, chains.previous, goals)
        sources, passed = on_chain & (chains.previous < 0), on_chain & ~goals
        movers = _movers(crowd, loss, market.amounts > 0, links, chains, on_chain)

        # No more can pass along a chain than its ends have and lack, and than each mover holds.
        limits = xp.where(sources | goals, xp.clip(xp.abs(surplus), max=1), 1)
        limits = xp.minimum(limits, xp.where(passed, _holdings(crowd, market, movers), limits))
        flows = xp.where(on_chain, _least_by_source(crowd, chains, limits, 1), 0)
        flow = take_rows(xp.reshape(flows, (-1,)), _cells(crowd, movers.origin, crowd.groups))
        flow = xp.astype(xp.where(movers.chosen, flow, 0), market.amounts.dtype)[None, :]
        leaving, joining = (one_hot(x, outcomes) for x in (movers.origin, movers.destination))
        amounts = _transferred(market.amounts, flow, leaving, joining)
        excess = _transferred(market.excess, flows, sources, goals)
        # Every link of the chains is now free of loss, and no other has become a gain.
        furthest = xp.max(xp.where(goals, chains.cost, 0.0), axis=0, keepdims=True)
        shifts = market.shifts + xp.minimum(chains.cost, furthest)
        return Market(amounts, shifts, excess), xp.any(flows > 0, axis=0) & uneven(excess)

    return while_any(lambda state: state[1], step, (market, wanted & uneven(market.excess)))[0]


def _cheapest_links(crowd: Crowd, loss: Array, held: Array) -> Array:
    """The least loss of anyone who goes from one outcome to another: (from, to, groups)."""
    xp, outcomes = namespace(loss), loss.shape[0]
    index, cells = crowd.numbers(outcomes)[:, None], outcomes**2 * crowd.count

    def add_one_holding(state: tuple[Array, Array]) -> tuple[Array, Array]:
        links, held = state
        origin = xp.astype(first_largest(xp.astype(held, xp.int8)), index.dtype)[None, :]
        places = (origin * outcomes + index) * crowd.count + crowd.groups[None, :]
        offers = xp.where(xp.any(held, axis=0, keepdims=True), loss, math.inf)
        found = segment_min(xp.reshape(offers, (-1,)), xp.reshape(places, (-1,)), cells, math.inf)
        return xp.minimum(links, found), held & (index != origin)

    links, _ = while_any(lambda s: s[1], add_one_holding, (full((cells,), math.inf, loss), held))
    return xp.reshape(links, (outcomes, outcomes, -1))


def _cheapest_chains(crowd: Crowd, links: Array, sources: Array) -> _Chains:
    """Bellman and Ford's method. Of equally cheap chains it keeps the one with the fewest links."""
    xp = namespace(links)

    def extend(state: tuple[_Chains, Array]) -> tuple[_Chains, Array]:
        chains = state[0]
        offers = chains.cost[:, None, :] + links
        cost = xp.min(offers, axis=0)
        best = xp.reshape(first_largest(xp.reshape(-offers, (cost.shape[0], -1))), cost.shape)
        cheaper = cost < chains.cost
        previous = xp.where(cheaper, best, chains.previous)
        source = xp.where(previous < 0, chains.source, _at(crowd, chains.source, previous))
        changed = cheaper | (source != chains.source)
        return _Chains(xp.minimum(cost, chains.cost), previous, source), changed

    cost = xp.where(sources, 0.0, full(sources.shape, math.inf, links))
    start = _Chains(cost, full(cost.shape, -1, links, xp.int32), _own_numbers(crowd, cost))
    return while_any(lambda state: state[1], extend, (start, sources))[0]


def _nearest(crowd: Crowd, chains: _Chains, short: Array) -> Array:
    """Of the `short` outcomes whose chains start at one source, the first of the cheapest."""
    xp, numbers = namespace(short), _own_numbers(crowd, short)
    costs = xp.where(short, chains.cost, math.inf)
    cheapest = (costs < math.inf) & (costs == _least_by_source(crowd, chains, costs, math.inf))
    first = _least_by_source(crowd, chains, xp.where(cheapest, numbers, LAST_WORD), LAST_WORD)
    return numbers == first


def _trace_back(crowd: Crowd, previous: Array, goals: Array) -> Array:
    """The outcomes on the chains that end at the `goals`."""

    def back(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, here = state
        return found | here, _following(crowd, previous, here) < LAST_WORD

    return while_any(lambda state: state[1], back, (goals, goals))[0]


def _following(crowd: Crowd, previous: Array, among: Array) -> Array:
    """For each outcome, the one `among` these that comes next in its chain, or `LAST_WORD`."""
    xp = namespace(previous)
    numbers = xp.where(among & (previous >= 0), _own_numbers(crowd, among), LAST_WORD)
    return _least_at(crowd, numbers, previous, LAST_WORD)


def _movers(
    crowd: Crowd, loss: Array, held: Array, links: Array, chains: _Chains, on_chain: Array
) -> _Movers:
    """One person for each link.

    Nobody suits two links of a chain, since that person would be a short cut between them. Someone
    who suits two chains serves the first, and the other waits for the next step.
    """
    xp, (outcomes, size) = namespace(loss), loss.shape
    following = _following(crowd, chains.previous, on_chain)
    linked, following = following < LAST_WORD, following % outcomes
    pairs = _own_numbers(crowd, following) * outcomes + following
    price = xp.where(linked, _at(crowd, xp.reshape(links, (outcomes**2, -1)), pairs), math.nan)
    places = xp.astype(crowd.own(following), crowd.groups.dtype) * size + crowd.rows[None, :]
    suits = held & (take_rows(xp.reshape(loss, (-1,)), places) == crowd.own(price))
    origin = first_largest(xp.where(suits, -crowd.own(chains.source), -outcomes))

    chosen, cells = xp.any(suits, axis=0), _cells(crowd, origin, crowd.groups)
    for tie_break in crowd.luck.bits(ORDER), xp.astype(crowd.rows, xp.int32):
        ranks = xp.where(chosen, tie_break, LAST_WORD)
        least = segment_min(ranks, cells, outcomes * crowd.count, LAST_WORD)
        chosen = chosen & (ranks == take_rows(least, cells))
    return _Movers(chosen, origin, take_rows(xp.reshape(following, (-1,)), cells))


def _holdings(crowd: Crowd, market: Market, movers: _Movers) -> Array:
    """For each outcome and group, what its mover holds there, or 0 if it has none."""
    xp, (outcomes, size) = namespace(market.amounts), market.amounts.shape
    places = xp.astype(movers.origin, crowd.groups.dtype) * size + crowd.rows
    held = xp.where(movers.chosen, take_rows(xp.reshape(market.amounts, (-1,)), places), 0)
    cells = _cells(crowd, movers.origin, crowd.groups)
    most = -segment_min(-xp.astype(held, market.excess.dtype), cells, outcomes * crowd.count, 0)
    return xp.reshape(most, market.excess.shape)


def _least_by_source(crowd: Crowd, chains: _Chains, values: Array, most: float) -> Array:
    """For each outcome, the least of the `values` of all that share its source."""
    return _at(crowd, _least_at(crowd, values, chains.source, most), chains.source)


def _least_at(crowd: Crowd, values: Array, outcomes: Array, most: float) -> Array:
    """For each outcome of each group, the least of the `values` that `outcomes` send to it."""
    xp, cells = namespace(values), _cells(crowd, outcomes, crowd.numbers(crowd.count))
    flat, cells = (xp.reshape(x, (-1,)) for x in (values, cells))
    return xp.reshape(segment_min(flat, cells, math.prod(values.shape), most), values.shape)


def _at(crowd: Crowd, table: Array, outcomes: Array) -> Array:
    """Each group's entries of (outcomes, groups) at its own `outcomes`."""
    cells = _cells(crowd, outcomes, crowd.numbers(crowd.count))
    return take_rows(namespace(table).reshape(table, (-1,)), cells)


def _cells(crowd: Crowd, outcomes: Array, groups: Array) -> Array:
    """Places in a flat table of (outcomes, groups). An outcome of -1 counts as 0."""
    xp = namespace(outcomes)
    return xp.astype(xp.clip(outcomes, min=0), groups.dtype) * crowd.count + groups


def _own_numbers(crowd: Crowd, like: Array) -> Array:
    """Each outcome's number, as int32 in the shape (outcomes, groups)."""
    xp = namespace(like)
    return xp.broadcast_to(xp.astype(crowd.numbers(like.shape[0]), xp.int32)[:, None], like.shape)


def _transferred(values: Array, amount: Array, out: Array, into: Array) -> Array:
    xp = namespace(values)
    amount = xp.astype(amount, values.dtype)
    return xp.where(out, values - amount, xp.where(into, values + amount, values))
