"""The kernel of an exact draw: check the groups, draw by one method, and check the counts."""

import math
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.results import status_of
from jaxsynth._backend.control import if_any, jit
from jaxsynth._backend.errors import Status
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.alignment.draws.flat_population import FlatPopulation, first_largest, one_hot
from jaxsynth.alignment.draws.layout import DrawAxes
from jaxsynth.alignment.draws.methods.chains import Assignment, balance
from jaxsynth.alignment.draws.methods.cycles import is_split, settle
from jaxsynth.alignment.draws.methods.pivotal import pivotal
from jaxsynth.alignment.draws.methods.race import noisy_logits, winners
from jaxsynth.alignment.draws.methods.sidewalk import sidewalk
from jaxsynth.alignment.draws.methods.sort import sort_many
from jaxsynth.alignment.draws.methods.sort_two import sort_two
from jaxsynth.alignment.draws.problems import DrawRequest, Problems, with_spare_group
from jaxsynth.alignment.draws.quotas import Quotas, flatten_problems, read_quotas
from jaxsynth.alignment.free import pool_of
from jaxsynth.alignment.inputs import CallForm
from jaxsynth.alignment.people import possible


class _DrawInput(NamedTuple):
    """What every method works on."""

    population: FlatPopulation
    quotas: Quotas
    wanted: Array
    """The groups whose input is valid."""
    free: Array | None
    """(outcomes, groups): the outcomes that have no count."""


@jit
def draw_exactly(
    keys: Array, request: DrawRequest, *, form: CallForm, method: str, rates: bool
) -> tuple[Array, Array]:
    """Draw outcomes that meet the counts. Also returns each group's worst status over the keys.

    With `rates` the request's table holds shares of each group. A group that fails gets -1.
    """
    xp, layout = namespace(request.table), DrawAxes(form.batch, keys)
    problems = Problems.of(request, form, rates)
    people, groups = problems.people, problems.table.shape[1]
    if method == "sort" and people.values.shape[-1] == 2 and problems.free is None:
        first, population, status, _ = sort_two(layout, problems, request.ids)
        drawn = xp.astype(~first, xp.int32)
    else:
        problems = with_spare_group(problems)
        population, unit, valid = flatten_problems(layout, problems, request.ids)
        weights = xp.ones_like(population.groups) if unit is None else population.weights
        size = population.total(weights)
        quotas, status = read_quotas(layout, problems, size, unit, valid)
        free = None if problems.free is None else layout.flatten(problems.free)
        draw = _DrawInput(population, quotas, status == 0, free)
        if method == "sort":
            drawn, reached = _by_sorting(draw, layout, problems)
        else:
            drawn, reached = _by_trading(draw, layout, problems, method)
        status = xp.where(status == 0, reached, status)

    drawn = xp.where(population.per_person(status == 0), 1 - drawn if form.binary else drawn, -1)
    status = layout.worst(status)[..., :groups]
    if request.given.groups is None:
        status = status[..., 0]
    return layout.outcomes(drawn, people, 0 if form.binary else -1), status


def _by_sorting(draw: _DrawInput, layout: DrawAxes, problems: Problems) -> tuple[Array, Array]:
    """Draw by the caller's scores, or else by noisy logits. Also returns each group's status."""
    people, scores = problems.people, problems.scores
    xp, (population, quotas, wanted, free) = namespace(people.values), draw
    values, can = layout.flatten(people.values), layout.flatten(possible(people))
    if scores is None:
        scores = noisy_logits(population.randoms, values, people.logits)
    else:
        scores = xp.where(population.per_person(wanted)[None, :], layout.flatten(scores), 0.0)
        scores = _with_ties_broken(population, scores)
    scores = xp.where(population.per_person(wanted)[None, :], xp.where(can, scores, -math.inf), 0.0)
    pooled = scores
    if free is not None:
        of_free = xp.where(population.per_person(free), scores, -math.inf)
        pooled = _pooled(draw, scores, xp.max(of_free, axis=0), -math.inf)
    drawn, met = sort_many(population, pooled, quotas, wanted)
    if quotas.whole:
        met = met & ~quotas.missed(_achieved(population, drawn, pooled.shape[0]))
    else:
        drawn, met = _corrected(draw._replace(wanted=met), drawn, pooled > -math.inf)
    if free is not None:
        drawn = _unpooled(draw, drawn, first_largest(of_free))
    return drawn, _status_by_counts(met)


def _with_ties_broken(population: FlatPopulation, scores: Array) -> Array:
    """Scale the scores to at most 1, and add just enough noise to break ties."""
    xp = namespace(scores)
    largest = population.per_person(population.largest(xp.max(xp.abs(scores), axis=0)))[None, :]
    noise_scale = float(xp.finfo(scores.dtype).eps) ** (2 / 3)
    return divide_or_zero(scores, largest) + noise_scale * population.randoms.noise(scores)


def _by_trading(
    draw: _DrawInput, layout: DrawAxes, problems: Problems, method: str
) -> tuple[Array, Array]:
    """Draw at the aligned probabilities, by `pivotal` or `sidewalk`. Also returns the statuses."""
    xp, population, fit = namespace(draw.wanted), draw.population, problems.aligned()
    status = layout.flatten(fit.status)
    draw = draw._replace(wanted=draw.wanted & (status == 0))
    wanted = population.per_person(draw.wanted)[None, :]
    p = pooled = xp.where(wanted, layout.flatten(fit.probabilities), 0.0)
    if draw.free is not None:
        of_free = xp.where(population.per_person(draw.free), p, 0.0)
        pooled = _pooled(draw, p, xp.sum(of_free, axis=0), 0.0)

    if method == "sidewalk" and population.weights is None:
        drawn = xp.astype(~sidewalk(population, pooled), xp.int32)
    else:
        amounts = pooled if population.weights is None else pooled * population.weights[None, :]
        group_bits = population.group_bits(is_split(amounts))
        most_split = math.comb(p.shape[0], 2)  # one person for each pair of outcomes
        drawn = settle(population, pivotal(population, amounts), group_bits, most_split)
        if population.weights is not None:
            # Those of weight 0 add to no count, and draw independently.
            has_weight = xp.any(amounts > 0, axis=0)
            drawn = xp.where(has_weight, drawn, winners(population.randoms, p, logits=False))
    drawn, met = _corrected(draw, drawn, pooled > 0)
    if draw.free is not None:
        free = population.per_person(draw.free)
        drawn = _unpooled(draw, drawn, winners(population.randoms, p, logits=False, among=free))
    return drawn, xp.where(status == 0, _status_by_counts(met), status)


def _pooled(draw: _DrawInput, values: Array, together: Array, never: float) -> Array:
    """Merge the free outcomes into the first of them, so that a method sees only one.

    `values` is (outcomes, people). The first free outcome gets each person's value `together`, and
    the other free ones get `never`, which rules them out.
    """
    xp, per_person = namespace(values), draw.population.per_person
    pool = per_person(pool_of(draw.free, 0))
    return xp.where(pool, together[None, :], xp.where(per_person(draw.free), never, values))


def _unpooled(draw: _DrawInput, drawn: Array, choice: Array) -> Array:
    """Give those who drew the pooled outcome their own `choice` among the free outcomes."""
    xp, free = namespace(drawn), draw.population.per_person(draw.free)
    return xp.where(xp.any(free & one_hot(drawn, free.shape[0]), axis=0), choice, drawn)


def _corrected(draw: _DrawInput, drawn: Array, can: Array) -> tuple[Array, Array]:
    """Correct any counts that rounding errors spoilt. Returns the outcomes and the groups met.

    In float32 the probabilities of a million people may add up to one more or less than meant. That
    many people, picked at random, are moved to outcomes that they `can` have. Weighted counts are
    only checked.
    """
    xp, (population, quotas, wanted, _), outcomes = namespace(drawn), draw, can.shape[0]
    achieved = _achieved(population, drawn, outcomes)
    if population.weights is not None:
        return drawn, wanted & ~quotas.missed(achieved)

    def rebalanced() -> tuple[Array, Array]:
        held, like = one_hot(drawn, outcomes), quotas.counts
        scores = xp.where(held, 0.0, xp.where(can, -population.randoms.noise(like), -math.inf))
        assignment = Assignment(
            xp.astype(held, xp.int8), xp.zeros_like(like), achieved - quotas.low
        )
        assignment = balance(population, scores, assignment, quotas.high - quotas.low, wanted)
        moved = first_largest(assignment.amounts)
        return moved, _achieved(population, moved, outcomes)

    drawn, achieved = if_any(wanted & quotas.missed(achieved), rebalanced, (drawn, achieved))
    return drawn, wanted & ~quotas.missed(achieved)


def _achieved(population: FlatPopulation, drawn: Array, outcomes: int) -> Array:
    """Return the counts of a draw, as (outcomes, groups)."""
    xp = namespace(drawn)
    weights = xp.ones_like(drawn) if population.weights is None else population.weights
    return population.total_by(drawn, outcomes, weights)


def _status_by_counts(met: Array) -> Array:
    return status_of((met, Status.CONVERGED), (~met, Status.INFEASIBLE))
