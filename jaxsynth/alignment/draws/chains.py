"""Make counts exact at the least loss of score, by moving people along chains of outcomes.

This is the method of successive shortest paths. A step finds, in each group, the cheapest chain
from an outcome with too much to one with too little, and moves one person along each link. It also
decides whether the counts can be met at all.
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
        chains = _cheapest_chains(links, surplus > small)
        costs = xp.where(surplus < -small, chains.cost, math.inf)
        cost = xp.min(costs, axis=0)
        active = active & (cost < math.inf)
        goal = one_hot(first_largest(-costs), outcomes) & active[None, :]
        on_chain = _trace_back(chains.previous, goal)
        source = on_chain & (chains.previous < 0)

        leaving, joining = _movers(crowd, loss, market.amounts > 0, links, chains, on_chain)
        ends = xp.min(xp.where(source | goal, xp.abs(surplus), 1), axis=0)
        amount = xp.where(active, _least_held(crowd, market.amounts, leaving, ends), 0)[None, :]
        amounts = _transferred(market.amounts, crowd.own(amount), leaving, joining)
        excess = _transferred(market.excess, amount, source, goal)
        # Every link of the chain is now free of loss, and no other has become a gain.
        rise = xp.where(active[None, :], xp.minimum(chains.cost, cost[None, :]), 0.0)
        return Market(amounts, market.shifts + rise, excess), active & uneven(excess)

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


def _cheapest_chains(links: Array, sources: Array) -> _Chains:
    """Bellman and Ford's method. Of equally cheap chains it keeps the one with the fewest links."""
    xp = namespace(links)

    def extend(state: tuple[_Chains, Array]) -> tuple[_Chains, Array]:
        chains = state[0]
        offers = chains.cost[:, None, :] + links
        cost, previous = xp.min(offers, axis=0), xp.astype(xp.argmin(offers, axis=0), xp.int32)
        better = cost < chains.cost
        return _Chains(
            xp.minimum(cost, chains.cost), xp.where(better, previous, chains.previous)
        ), better

    cost = xp.where(sources, 0.0, full(sources.shape, math.inf, links))
    start = _Chains(cost, full(sources.shape, -1, links, xp.int32))
    return while_any(lambda state: state[1], extend, (start, sources))[0]


def _trace_back(previous: Array, goal: Array) -> Array:
    """The outcomes on the chain that ends at the `goal`."""
    xp, outcomes = namespace(previous), previous.shape[0]

    def back(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, here = state
        return found | here, one_hot(xp.max(xp.where(here, previous, -1), axis=0), outcomes)

    return while_any(lambda state: state[1], back, (goal, goal))[0]


def _movers(
    crowd: Crowd, loss: Array, held: Array, links: Array, chains: _Chains, on_chain: Array
) -> tuple[Array, Array]:
    """One person for each link: the outcome that each is leaving, and the one joined.

    Nobody suits two links, since that person would be a short cut between them.
    """
    xp, outcomes = namespace(loss), loss.shape[0]
    index = xp.astype(crowd.numbers(outcomes), xp.int32)
    used = on_chain[None, ...] & (chains.previous[None, ...] == index[:, None, None])
    following = crowd.own(xp.max(xp.where(used, index[None, :, None], -1), axis=1))
    price = crowd.own(xp.min(xp.where(used, links, math.inf), axis=1))
    places = xp.astype(xp.clip(following, min=0), crowd.groups.dtype) * loss.shape[1]
    onward = take_rows(xp.reshape(loss, (-1,)), places + crowd.rows[None, :])
    suits = held & (following >= 0) & (onward == price)

    origin, chosen = first_largest(xp.astype(suits, xp.int8)), xp.any(suits, axis=0)
    cells = xp.astype(origin, crowd.groups.dtype) * crowd.count + crowd.groups
    for tie_break in crowd.luck.bits(ORDER), xp.astype(crowd.rows, xp.int32):
        ranks = xp.where(chosen, tie_break, LAST_WORD)
        least = segment_min(ranks, cells, outcomes * crowd.count, LAST_WORD)
        chosen = chosen & (ranks == take_rows(least, cells))
    leaving = one_hot(origin, outcomes) & chosen[None, :]
    return leaving, one_hot(xp.max(xp.where(leaving, following, -1), axis=0), outcomes)


def _least_held(crowd: Crowd, amounts: Array, leaving: Array, limit: Array) -> Array:
    """How much can pass along each chain: no more than `limit`, nor than any mover holds."""
    xp = namespace(amounts)
    if not xp.isdtype(amounts.dtype, "real floating"):
        return xp.clip(limit, max=1)
    held = xp.min(xp.where(leaving, amounts, 1.0), axis=0)
    return xp.minimum(limit, segment_min(held, crowd.groups, crowd.count, 1.0))


def _transferred(values: Array, amount: Array, out: Array, into: Array) -> Array:
    xp = namespace(values)
    amount = xp.astype(amount, values.dtype)
    return xp.where(out, values - amount, xp.where(into, values + amount, values))
