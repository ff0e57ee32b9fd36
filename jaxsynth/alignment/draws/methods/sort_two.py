"""The method `sort` for two outcomes: the first goes to those with the best noisy odds.

A shift of the logits changes no rank within a group, so nothing has to be aligned.
"""

from dataclasses import replace
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.control import if_any
from jaxsynth._backend.errors import Status
from jaxsynth._backend.randomness.random import bits_to_uniform
from jaxsynth.alignment.draws.flat_population import FlatPopulation
from jaxsynth.alignment.draws.layout import DrawAxes
from jaxsynth.alignment.draws.methods.race import noisy_odds
from jaxsynth.alignment.draws.methods.threshold import Histogram, cut, histogram
from jaxsynth.alignment.draws.problems import Problems
from jaxsynth.alignment.draws.quotas import Quotas, flatten_problems, read_quotas
from jaxsynth.alignment.draws.random_numbers import Ids
from jaxsynth.alignment.people import possible


class _RankedPeople(NamedTuple):
    """People with two outcomes, ready to be given the first in the order of their keys."""

    unsure: Array
    """Who can have either outcome."""
    counted: Histogram
    """The histogram of those people's keys."""
    sure: Array
    """Who can have only the first."""
    certain: Array
    """For each group, their number or weight."""
    size: Array
    """The number or weight of the whole group."""


def sort_two(
    layout: DrawAxes, problems: Problems, ids: Ids | None
) -> tuple[Array, FlatPopulation, Array, Array]:
    """Return who gets the first outcome, along one flat axis of people.

    Three more results follow: the population, each group's status, and the share of the group by
    which its count is out of reach. Such a group comes as near as it can.
    """
    xp, people, scores = namespace(problems.table), problems.people, problems.scores
    population, unit, valid = flatten_problems(layout, problems, ids)
    # Handled one at a time, the two columns of an event are never stored.
    columns = [replace(people, values=people.values[..., a]) for a in range(2)]
    if scores is None:
        first, second = (layout.flatten(column.values) for column in columns)
        keys = noisy_odds(population.randoms, first, second, people.logits)
    else:
        keys = layout.flatten(scores[..., 1] - scores[..., 0])
    present = True if people.present is None else layout.flatten(people.present)
    can = [layout.flatten(possible(column)) & present for column in columns]
    ranking = _rank(population, keys, can, odds=scores is None and not people.logits)
    quotas, status = read_quotas(layout, problems, ranking.size, unit, valid)
    chosen, miss = _choose(ranking, quotas, valid)
    status = xp.where((status == 0) & (miss > quotas.slack), int(Status.INFEASIBLE), status)
    share = xp.clip(miss, min=0.0) / xp.clip(xp.astype(ranking.size, miss.dtype), min=1.0)
    return chosen, population, status, share


def _rank(population: FlatPopulation, keys: Array, can: list[Array], odds: bool) -> _RankedPeople:
    """Make the histogram of `keys`, given who `can` have each outcome. The absent have neither.

    `odds` says that the keys are odds, and not their logarithms or scores.
    """
    first, second = can
    xp, sure, unsure = namespace(keys), first & ~second, first & second
    counted = histogram(population, keys, unsure, population.weights, odds)

    def without_choice() -> Array:
        """Add up those who can have only the second outcome, and those with only the first."""
        amounts = first != second
        if population.weights is not None:
            amounts = xp.where(amounts, population.weights, 0.0)
        return population.total_by(sure, 2, amounts)

    nobody = xp.zeros_like(counted.sums[:2, :])
    never, certain = xp.unstack(if_any(first != second, without_choice, nobody))
    return _RankedPeople(unsure, counted, sure, certain, counted.total + never + certain)


def _choose(ranking: _RankedPeople, quotas: Quotas, wanted: Array) -> tuple[Array, Array]:
    """Return who gets the first outcome, and how far each group's count is beyond its reach."""
    unsure, counted, sure, certain, _ = ranking
    xp, population, count = namespace(sure), counted.population, quotas.counts[0, :]

    def coins() -> Array:
        return bits_to_uniform(population.group_bits(unsure), count)

    if population.weights is not None:
        need = count - certain
        side, rest, _ = cut(counted, xp.where(wanted, need, 0.0))
        # The person on the threshold is taken with a chance of the rest over their weight.
        coin = population.per_person(coins())
        rounded_up = coin * population.weights < population.per_person(rest)
        chosen = sure | (side < 0) | ((side == 0) & rounded_up)
        return chosen, xp.maximum(-need, need - counted.total)
    low, high = quotas.low[0, :], quotas.high[0, :]
    part, need = xp.where(high > low, count % 1, 0.0), low - certain
    # The differences are taken in integers, which float32 would round.
    surplus, lack = (xp.astype(x, part.dtype) for x in (-need, need - counted.total))
    if not quotas.whole:
        need = need + xp.astype(if_any(part > 0, coins, part) < part, need.dtype)
    side = cut(counted, xp.where(wanted, need, 0)).side
    return sure | (side < 0), xp.maximum(surplus - part, lack + part)
