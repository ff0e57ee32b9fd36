"""The kernel of an exact draw: check the groups, draw by one method, and check the counts."""

import dataclasses
import math
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, default_tolerance, full, integer_dtype, namespace
from jaxsynth._backend.checks import non_negative
from jaxsynth._backend.control import if_any, jit
from jaxsynth._backend.errors import Status
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.results import status_of
from jaxsynth.alignment.draws.chains import Market, balance
from jaxsynth.alignment.draws.crowd import Crowd, first_largest, one_hot
from jaxsynth.alignment.draws.cycles import is_split, settle
from jaxsynth.alignment.draws.layout import Layout
from jaxsynth.alignment.draws.luck import Ids
from jaxsynth.alignment.draws.pivotal import pivotal
from jaxsynth.alignment.draws.quotas import Quotas, read_quotas
from jaxsynth.alignment.draws.race import noisy_logits, noisy_odds, winners
from jaxsynth.alignment.draws.sidewalk import sidewalk
from jaxsynth.alignment.draws.sort import sort_many, sort_two
from jaxsynth.alignment.free import pool_of, without_free
from jaxsynth.alignment.inputs import Form, Individuals, flatten_people, flatten_table
from jaxsynth.alignment.people import Population, possible, valid_groups
from jaxsynth.alignment.scaling import scale_flat

_MOST_STEPS = 1000


class Request(NamedTuple):
    """The arrays of a call, as the caller shaped them."""

    given: Individuals
    counts: Array
    """Integers, unless they may be fractional."""
    free: Array | None
    ids: Ids | None
    scores: Array | None


class _Draw(NamedTuple):
    """What every method works on."""

    crowd: Crowd
    quotas: Quotas
    wanted: Array
    """The groups whose input is sound."""
    free: Array | None
    """(outcomes, groups)."""


@jit
def draw_exactly(keys: Array, request: Request, *, form: Form, method: str) -> tuple[Array, Array]:
    """The outcomes and, for each group of the batch, a status."""
    given, xp, layout = request.given, namespace(request.counts), Layout(form.batch, keys)
    counts = without_free(request.counts, request.free)
    counts = flatten_table(counts[..., None] if form.binary else counts, given, form)
    free = None if request.free is None else flatten_table(request.free, given, form)
    people, known = flatten_people(given, form, counts.shape[1])
    scores = None if request.scores is None else _flat_scores(request.scores, people, form)

    valid = known[:, None] & valid_groups(people, counts.shape[1])
    valid = valid & xp.all(non_negative(xp.astype(counts, people.values.dtype)), axis=-1)
    if scores is not None:
        valid = valid & _finite_groups(scores, people, counts.shape[1])
    draw, status = _prepare(layout, people, request.ids, counts, free, valid)
    if method == "sort":
        drawn, reached = _by_sorting(draw, layout, people, scores)
    else:
        drawn, reached = _by_trading(draw, layout, people, known, counts, free, method)

    status = xp.where(status == 0, reached, status)
    drawn = xp.where(draw.crowd.own(status == 0), 1 - drawn if form.binary else drawn, -1)
    status = layout.worst(status)
    drawn = xp.astype(layout.by_draw(drawn), integer_dtype(drawn))
    return drawn, status[..., 0] if given.groups is None else status


def _flat_scores(scores: Array, people: Population, form: Form) -> Array:
    """(problems, individuals, outcomes). An event's score is against 0 for no event."""
    xp = namespace(scores)
    scores = xp.stack([scores, xp.zeros_like(scores)], axis=-1) if form.binary else scores
    shape = people.values.shape[1:]
    return xp.reshape(xp.broadcast_to(scores, (*form.batch, *shape)), (-1, *shape))


def _finite_groups(scores: Array, people: Population, count: int) -> Array:
    xp = namespace(scores)
    # As logits, these are valid where the scores are finite.
    marks = xp.where(xp.isfinite(scores), scores, math.inf)
    return valid_groups(Population(marks, None, people.groups, True), count)


def _prepare(
    layout: Layout,
    people: Population,
    ids: Ids | None,
    counts: Array,
    free: Array | None,
    valid: Array,
) -> tuple[_Draw, Array]:
    """The people in line with their quotas, and the status that the input alone gives."""
    xp, like = namespace(counts), people.values
    crowd = layout.crowd(people, counts.shape[1], layout.luck(ids, people))
    counts, valid = layout.line(xp.where(valid[..., None], counts, 0)), layout.line(valid)
    free = None if free is None else layout.line(free)
    pool = None if free is None else pool_of(free, 0)
    if is_event := counts.shape[0] < like.shape[-1]:
        counts = xp.concat([counts, xp.zeros_like(counts)], axis=0)
        pool = one_hot(full(valid.shape, 1, crowd.groups), 2)
    if people.weights is not None:
        weights = xp.where(crowd.own(valid), layout.line(people.weights), 0.0)
        heaviest = crowd.largest(weights)
        crowd = dataclasses.replace(crowd, weights=divide_or_zero(weights, crowd.own(heaviest)))
        # A group without weight can have no count, however small.
        counts = xp.where(heaviest[None, :] > 0, counts / heaviest[None, :], xp.sign(counts))
    quotas = read_quotas(crowd, counts, pool, like)
    status = status_of(
        (~valid, Status.INVALID),
        (quotas.status != 0, Status.INFEASIBLE if is_event else Status.INCONSISTENT),
        (valid, Status.CONVERGED),
    )
    return _Draw(crowd, quotas, status == 0, free), status


def _by_sorting(
    draw: _Draw, layout: Layout, people: Population, scores: Array | None
) -> tuple[Array, Array]:
    """The outcomes by the caller's scores or else by noisy logits, and each group's status."""
    xp, (crowd, quotas, wanted, free) = namespace(people.values), draw
    if people.values.shape[-1] == 2 and free is None:
        return _by_threshold(draw, layout, people, scores)
    values, can = layout.line(people.values), layout.line(possible(people))
    if scores is None:
        scores = noisy_logits(crowd.luck, values, people.logits)
    else:
        scores = _untied(crowd, xp.where(crowd.own(wanted)[None, :], layout.line(scores), 0.0))
    scores = xp.where(crowd.own(wanted)[None, :], xp.where(can, scores, -math.inf), 0.0)
    pooled = scores
    if free is not None:
        of_free = xp.where(crowd.own(free), scores, -math.inf)
        pooled = _pooled(draw, scores, xp.max(of_free, axis=0), -math.inf)
    drawn, met = sort_many(crowd, pooled, quotas, wanted)
    if quotas.whole:
        met = met & ~quotas.missed(_achieved(crowd, drawn, pooled.shape[0]))
    else:
        drawn, met = _checked(draw._replace(wanted=met), drawn, pooled > -math.inf)
    if free is not None:
        drawn = _unpooled(draw, drawn, first_largest(of_free))
    return drawn, _verdict(met)


def _by_threshold(
    draw: _Draw, layout: Layout, people: Population, scores: Array | None
) -> tuple[Array, Array]:
    """The same for two outcomes. Taken apart, the columns of an event are never stored."""
    columns = [dataclasses.replace(people, values=people.values[..., a]) for a in range(2)]
    if scores is None:
        first, second = (layout.line(column.values) for column in columns)
        keys = noisy_odds(draw.crowd.luck, first, second, people.logits)
    else:
        keys = layout.line(scores[..., 1] - scores[..., 0])
    can = [layout.line(possible(column)) for column in columns]
    drawn, met = sort_two(draw.crowd, keys, can, draw.quotas, draw.wanted)
    return drawn, _verdict(met)


def _untied(crowd: Crowd, scores: Array) -> Array:
    """Scores of at most 1, with so little luck added that it only decides between equal ones."""
    xp = namespace(scores)
    largest = crowd.own(crowd.largest(xp.max(xp.abs(scores), axis=0)))[None, :]
    faint = float(xp.finfo(scores.dtype).eps) ** (2 / 3)
    return divide_or_zero(scores, largest) + faint * crowd.luck.noise(scores)


def _by_trading(
    draw: _Draw,
    layout: Layout,
    people: Population,
    known: Array,
    counts: Array,
    free: Array | None,
    method: str,
) -> tuple[Array, Array]:
    """The outcomes at the aligned probabilities, and each group's status."""
    xp, crowd, like = namespace(counts), draw.crowd, people.values
    tight = full((), 1e-14 if like.dtype == xp.float64 else 2e-7, like)
    fit = scale_flat(people, known, xp.astype(counts, like.dtype), free, tight, _MOST_STEPS, "auto")
    # Rounding errors may keep a fit from `tight`, or seem to rule it out. A refused one has NaN.
    near = fit.residual <= default_tolerance(xp, like.dtype)
    status = layout.line(xp.where(near, int(Status.CONVERGED), fit.status))
    draw = draw._replace(wanted=draw.wanted & (status == 0))
    p = pooled = xp.where(crowd.own(draw.wanted)[None, :], layout.line(fit.probabilities), 0.0)
    if draw.free is not None:
        pooled = _pooled(draw, p, xp.sum(xp.where(crowd.own(draw.free), p, 0.0), axis=0), 0.0)

    if method == "sidewalk" and crowd.weights is None:
        drawn = xp.astype(~sidewalk(crowd, pooled), xp.int32)
    else:
        amounts = pooled if crowd.weights is None else pooled * crowd.weights[None, :]
        toss = crowd.toss(is_split(amounts))
        drawn = settle(crowd, pivotal(crowd, amounts), toss, math.comb(p.shape[0], 2))
        if crowd.weights is not None:
            drawn = xp.where(xp.any(amounts > 0, axis=0), drawn, winners(crowd.luck, p, False))
    drawn, met = _checked(draw, drawn, pooled > 0)
    if draw.free is not None:
        drawn = _unpooled(draw, drawn, winners(crowd.luck, p, False, crowd.own(draw.free)))
    return drawn, xp.where(status == 0, _verdict(met), status)


def _pooled(draw: _Draw, values: Array, together: Array, never: float) -> Array:
    """(outcomes, people), with the free outcomes' values `together` in the first of them."""
    xp, own = namespace(values), draw.crowd.own
    pool = own(pool_of(draw.free, 0))
    return xp.where(pool, together[None, :], xp.where(own(draw.free), never, values))


def _unpooled(draw: _Draw, drawn: Array, choice: Array) -> Array:
    """Those who were drawn for the pool get their own `choice` among the free outcomes."""
    xp, free = namespace(drawn), draw.crowd.own(draw.free)
    return xp.where(xp.any(free & one_hot(drawn, free.shape[0]), axis=0), choice, drawn)


def _checked(draw: _Draw, drawn: Array, can: Array) -> tuple[Array, Array]:
    """The outcomes, and which groups have their counts.

    In float32 the probabilities of a million people may add up to one more or less than meant. That
    many people, picked by luck, are moved.
    """
    xp, (crowd, quotas, wanted, _), outcomes = namespace(drawn), draw, can.shape[0]
    achieved = _achieved(crowd, drawn, outcomes)
    if crowd.weights is not None:
        return drawn, wanted & ~quotas.missed(achieved)

    def mended() -> tuple[Array, Array]:
        held, like = one_hot(drawn, outcomes), quotas.counts
        scores = xp.where(held, 0.0, xp.where(can, -crowd.luck.noise(like), -math.inf))
        market = Market(xp.astype(held, xp.int8), xp.zeros_like(like), achieved - quotas.low)
        market = balance(crowd, scores, market, quotas.high - quotas.low, wanted)
        moved = first_largest(market.amounts)
        return moved, _achieved(crowd, moved, outcomes)

    drawn, achieved = if_any(wanted & quotas.missed(achieved), mended, (drawn, achieved))
    return drawn, wanted & ~quotas.missed(achieved)


def _achieved(crowd: Crowd, drawn: Array, outcomes: int) -> Array:
    """The counts of a draw, as (outcomes, groups)."""
    weights = namespace(drawn).ones_like(drawn) if crowd.weights is None else crowd.weights
    return crowd.total_by(drawn, outcomes, weights)


def _verdict(met: Array) -> Array:
    return status_of((met, Status.CONVERGED), (~met, Status.INFEASIBLE))
