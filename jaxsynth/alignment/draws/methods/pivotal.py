"""Let people trade probability until nearly everyone has one outcome left.

A trade is a random step of mean zero that keeps the sum of every row and column, so each person's
chances stay exactly as they were. This is known as dependent rounding. For two outcomes it is the
pivotal method of survey sampling, which is here applied to each pair of outcomes.

People are paired as in a knockout tournament. A match is a trade, and whoever still has both
outcomes after it goes on. Each person has a *word* of 32 random bits. Those whose words share the
most leading bits meet first, so adding a person changes only the matches on one path to the final.
"""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, constant, full, namespace
from jaxsynth._backend.control import scan, while_any
from jaxsynth._backend.indexed.indexing import put_rows, take_rows
from jaxsynth._backend.indexed.orders import WORD, order_of_classes, top_bit
from jaxsynth._backend.platforms import on_gpu
from jaxsynth._backend.randomness.random import bits_to_uniform
from jaxsynth.alignment.draws.flat_population import FlatPopulation, tally
from jaxsynth.alignment.draws.methods.cycles import fair_step, is_split, moved
from jaxsynth.alignment.draws.methods.shuffle import Shuffled, shuffle
from jaxsynth.alignment.draws.random_numbers import fresh_bits

_BATCHES = 24
"""One step of the loop plays up to 1 / `_BATCHES` of all matches. More would idle at the end."""
_FEWEST_LANES = 64


class _MatchSchedule(NamedTuple):
    """The order of play. The match at place i joins the runs of people that meet at i - 1 and i."""

    shuffled: Shuffled
    places: Array
    """The place of each match, in the order of play."""
    round_ends: Array
    """Where in `places` each round ends. The matches of a round have nobody in common."""
    lanes: int
    """How many matches are played at once. Dummy people with no amounts fill the idle lanes."""


class _Tournament(NamedTuple):
    """The state of the matches. A run is a stretch of neighbours who have already played."""

    other_end: Array
    """At either end of a run of people, the place of its other end."""
    holders: Array
    """(places, pairs): at the start of a run, who in it may still have both outcomes."""
    amounts: Array
    """The amounts, flattened from (people, outcomes)."""


def pivotal(population: FlatPopulation, amounts: Array) -> Array:
    """Trade (outcomes, people) `amounts`, the shares of each person's weight, and return them.

    Afterwards, for any two outcomes, at most one person in each group has an amount in both.
    """
    xp, (outcomes, size) = namespace(amounts), amounts.shape
    if outcomes == 1:
        return amounts
    schedule = _schedule(shuffle(population, is_split(amounts)), population.count)
    padded = xp.concat([amounts.mT, full((schedule.lanes, outcomes), 0, amounts)], axis=0)
    flat, _ = scan(
        lambda flat, pairs: (_tournaments(schedule, flat, pairs, population), None),
        xp.reshape(padded, (-1,)),
        constant(_round_robin(outcomes), population.groups),
    )
    return xp.reshape(flat, (-1, outcomes))[:size, :].mT


def _round_robin(outcomes: int) -> np.ndarray:
    """Return each pair of outcomes once, as (turns, pairs, 2). A turn's pairs are disjoint."""
    turns = outcomes - 1 + outcomes % 2
    turn, step = np.arange(turns)[:, None], np.arange(outcomes % 2, (turns + 1) // 2)
    return np.stack([(turn + step) % turns, np.where(step, (turn - step) % turns, turns)], axis=-1)


def _schedule(shuffled: Shuffled, count: int) -> _MatchSchedule:
    """Schedule the matches. Neighbours meet in the round of their words' highest differing bit."""
    xp, size = namespace(shuffled.rows), shuffled.rows.shape[0]
    rivals = (shuffled.groups[1:] == shuffled.groups[:-1]) & (shuffled.groups[1:] < count)
    rounds = xp.where(rivals, top_bit(shuffled.words[1:] ^ shuffled.words[:-1]), WORD)
    rounds = xp.astype(xp.concat([full((1,), WORD, rounds), rounds]), shuffled.rows.dtype)
    matches = tally(xp.ones_like(rounds), rounds, WORD + 1, size)[:WORD]
    ends = xp.cumulative_sum(matches, dtype=matches.dtype)
    lanes = max(size // (2 if on_gpu(rounds) else _BATCHES), min(size, _FEWEST_LANES))
    return _MatchSchedule(shuffled, order_of_classes(rounds, WORD + 1), ends, lanes)


def _tournaments(
    schedule: _MatchSchedule, amounts: Array, pairs: Array, population: FlatPopulation
) -> Array:
    """Play all the matches for some disjoint `pairs` of outcomes, and return the flat amounts."""
    xp, (shuffled, places, round_ends, lanes) = namespace(amounts), schedule
    size, lane = shuffled.rows.shape[0], population.arange(lanes)
    outcomes = amounts.shape[0] // (size + lanes)
    pair_numbers = (pairs[:, 0] * outcomes + pairs[:, 1])[None, :]

    def play(state: _Tournament, played: Array, round_end: Array) -> _Tournament:
        wanted = played + lane < round_end
        place = take_rows(places, xp.where(wanted, played + lane, 0))
        before, after = (xp.where(wanted, x, size + lane) for x in (place - 1, place))
        start, end = take_rows(state.other_end, before), take_rows(state.other_end, after)
        left, right = take_rows(state.holders, start), take_rows(state.holders, after)

        bits = fresh_bits(take_rows(shuffled.words, place)[:, None], pair_numbers)
        cells = xp.stack(
            [who * outcomes + pairs[None, :, k] for who in (left, right) for k in range(2)]
        )
        traded = _trade(take_rows(state.amounts, cells), bits_to_uniform(bits, amounts))
        winners = xp.where((traded[0, ...] > 0) & (traded[1, ...] > 0), left, right)
        return _Tournament(
            put_rows(state.other_end, xp.concat([start, end]), xp.concat([end, start])),
            put_rows(state.holders, start, winners),
            put_rows(state.amounts, xp.reshape(cells, (-1,)), xp.reshape(traded, (-1,))),
        )

    def play_some(state: tuple[Array, _Tournament]) -> tuple[Array, _Tournament]:
        played = state[0]
        round_end = xp.min(xp.where(round_ends > played, round_ends, round_ends[-1]))
        return xp.minimum(played + lanes, round_end), play(state[1], played, round_end)

    holders = xp.concat([shuffled.rows, size + lane])[:, None] + 0 * pair_numbers
    start = _Tournament(population.arange(size + lanes), holders, amounts)
    if on_gpu(amounts):
        # There are lanes for the largest round, so the host need not ask what is left.
        rounds = xp.concat([round_ends[:1] * 0, round_ends[:-1]]), round_ends
        return scan(lambda state, ends: (play(state, *ends), None), start, rounds)[0].amounts
    state = full((), 0, lane), start
    return while_any(lambda state: state[0] < round_ends[-1], play_some, state)[1].amounts


def _trade(held: Array, coins: Array) -> Array:
    """Two people swap amounts of two outcomes, until one of the four amounts is zero.

    `held` has the first person's two amounts, and then the second's. `coins` pick the direction.
    """
    xp = namespace(held)
    mine, my_other, yours, your_other = xp.unstack(held)
    step = fair_step(xp.minimum(my_other, yours), xp.minimum(mine, your_other), coins)
    return moved(held, xp.stack([step, -step, -step, step]))
