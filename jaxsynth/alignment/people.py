"""The people to align, and their probabilities and expected counts under given shifts.

A person's probabilities p⁰ become p⁰·e^φ, normalised, under their group's shifts φ. An outcome is
*closed* if its shift is -∞, as when its target is zero. A `Columns` is a function that computes one
outcome's column of a table, or all of them, on demand.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable

from jaxsynth._backend.arrays import Array, full, is_jax, namespace
from jaxsynth._backend.batches import block_size
from jaxsynth._backend.calls.checks import non_negative
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.control import if_any, materialised, tree_map
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.indexed.moments import ALL, NARROW, Columns, Moments, segment_moments
from jaxsynth._backend.indexed.segments import look_up, segment_sum
from jaxsynth._backend.indexed.windows import by_windows

ROW_SLACK = 0.02
"""How far a row of probabilities may be from adding up to 1, as rounded figures are."""


@result
class People:
    """A flat batch of populations. A leading axis of length 1 is shared by all problems."""

    values: Array
    """Probabilities or logits: (problems, individuals, outcomes)."""
    weights: Array | None
    groups: Array | None
    logits: bool = dataclasses.field(metadata={"static": True})
    present: Array | None = None
    """Who takes part, if not everyone. The others have valid values, and no weight."""


def every(people: People, stride: int) -> People:
    """Take every `stride`-th individual, as a systematic sample."""
    return tree_map(lambda x: x[:, ::stride, ...], people)


def possible(people: People) -> Array:
    """Return which outcomes each individual can have."""
    return people.values > (-math.inf if people.logits else 0.0)


def valid_rows(people: People) -> Array:
    """Return which individuals have usable probabilities and weights."""
    xp, values = namespace(people.values), people.values
    if people.logits:
        valid = xp.isfinite(_row_max(lambda a: values[..., a], values))
    else:
        valid = xp.abs(_row_sum(lambda a: values[..., a], values) - 1) <= ROW_SLACK
        valid = valid & (_row_max(lambda a: -values[..., a], values) <= 0)
    return valid if people.weights is None else valid & non_negative(people.weights)


def valid_groups(people: People, count: int) -> Array:
    """Return which of `count` groups have only valid rows, as (problems, groups).

    People without groups count as one group.
    """
    xp, valid = namespace(people.values), _in_cache(valid_rows, people)
    everyone = xp.all(valid, axis=1, keepdims=True)
    if people.groups is None:
        return everyone
    groups, problems = people.groups, max(valid.shape[0], people.groups.shape[0])
    return if_any(
        ~everyone,
        lambda: segment_sum(xp.astype(~valid, xp.int32), groups, count) == 0,
        full((problems, count), True, valid),
    )


def widest_shift(like: Array) -> float:
    """Return the largest exponent whose powers can be added up and divided without overflow."""
    return 0.9 * math.log(namespace(like).finfo(like.dtype).max)


def as_terms(shifts: Array, logits: bool) -> Array:
    """Convert shifts to what `shifted` takes: unchanged for logits, or else factors e^φ.

    Only the ratios of a group's factors matter, so they are scaled to neither overflow nor vanish.
    """
    if logits:
        return shifts
    xp, widest = namespace(shifts), widest_shift(shifts)
    closed = shifts == -math.inf
    top = xp.max(xp.where(closed, -xp.finfo(shifts.dtype).max, shifts), axis=-1, keepdims=True)
    below = xp.where(closed, 0.0, shifts - detach(top))
    headroom = xp.clip(-xp.min(detach(below), axis=-1, keepdims=True), max=widest)
    exponents = below + headroom
    return xp.where(closed, 0.0, xp.exp(xp.where(exponents < -widest, -widest, exponents)))


def shifted(people: People, terms: Array, *, keep_stranded: bool = True) -> Columns:
    """Return p = p⁰·e^φ with each row normalised (Stephensen's theorem 3), as lazy columns.

    A row is *stranded* if all its possible outcomes have φ = -∞. With `keep_stranded` it is left as
    it is. Otherwise it becomes zeros, which is faster.
    """
    xp, values = namespace(people.values), people.values

    def term(a: int | slice) -> Array:
        return look_up(terms[..., a], people.groups)

    def per_column(by_row: Array, a: int | slice) -> Array:
        return by_row[..., None] if a == ALL else by_row

    if people.logits and values.shape[-1] == 2 and not keep_stranded:
        return _two_shifted(*(values[..., a] + term(a) for a in range(2)))
    if people.logits:
        stranded = _row_max(lambda a: values[..., a] + term(a), values) == -math.inf

        def moved(a: int | slice) -> Array:
            return values[..., a] + xp.where(per_column(stranded, a), 0.0, term(a))

        top = detach(_row_max(moved, values))
        powers = _stored(lambda a: xp.exp(moved(a) - per_column(top, a)), values)
        scale = 1 / _row_sum(powers, values)
        scale = scale if keep_stranded else xp.where(stranded, 0.0, scale)
        return lambda a: powers(a) * per_column(scale, a)
    total = _row_sum(lambda a: values[..., a] * term(a), values)
    if not keep_stranded:
        scale = 1 / xp.maximum(total, full((), float(xp.finfo(total.dtype).smallest_normal), total))
        return lambda a: values[..., a] * term(a) * per_column(scale, a)
    stranded = total == 0
    total = xp.where(stranded, _row_sum(lambda a: values[..., a], values), total)

    def columns(a: int | slice) -> Array:
        odds = xp.where(per_column(stranded, a), values[..., a], values[..., a] * term(a))
        # Given one divisor for a row, XLA would store its reciprocal, and x·(1/x) can miss 1.
        return odds / xp.where(odds > per_column(total, a), odds, per_column(total, a))

    return columns


def _two_shifted(first: Array, second: Array) -> Columns:
    """Return the probabilities of two logits, or zeros if both are -∞. It is not differentiated.

    Only one array is stored: the lesser probability, with a minus if it is the second's.
    """
    xp, gap = namespace(first), second - first
    lesser = xp.copysign(xp.ones_like(gap), gap) / (1 + xp.exp(xp.abs(gap)))
    columns = [xp.where(xp.signbit(x), 1 + x, x) for x in (lesser, -lesser)]
    return _side_by_side([xp.where(xp.isnan(lesser), 0.0, column) for column in columns])


def shifted_table(people: People, terms: Array) -> Array:
    """Return all the columns of `shifted` as one array, after computing the `terms` once."""
    (terms,) = materialised([terms])
    return _in_cache(lambda some: shifted(some, terms)(ALL), people)


def expected_counts(people: People, shifts: Array, *, products: bool = False) -> Moments:
    """Return Σ w·p by group and outcome, and Σ w·p·pᵀ on request, without the stranded rows."""
    terms = as_terms(shifts, people.logits)

    def observe(some: People) -> tuple[Columns, Array]:
        return shifted(some, terms, keep_stranded=False), weights_of(some)

    return segment_moments(observe, people, people.groups, shifts.shape[1], second=products)


def stranded_counts(people: People, closed: Array) -> Array:
    """Return Σ w·p over the rows whose possible outcomes are all `closed`, which no shift moves."""
    xp = namespace(closed)
    zero = full(closed.shape, 0, people.values)

    def observe(some: People) -> tuple[Columns, Array]:
        movable = xp.any(possible(some) & ~look_up(closed, some.groups), axis=-1)
        return shifted(some, as_terms(zero, some.logits)), xp.where(movable, 0.0, weights_of(some))

    return if_any(
        closed, lambda: segment_moments(observe, people, people.groups, zero.shape[1])[0], zero
    )


def group_sums(values: Array, groups: Array | None, count: int) -> Array:
    """Add up (problems, individuals) by group accurately, with the derivative of a plain sum."""
    xp, fixed = namespace(values), detach(values)
    ones = full((max(x.shape[0] for x in (values, groups) if x is not None), 1, 1), 1, values)

    def observe(some: Array) -> tuple[Columns, Array]:
        column = xp.ones_like(some)[..., None] * ones
        return lambda a: column[..., a], some

    sums, _ = segment_moments(observe, fixed, groups, count)
    return (sums + plain_sums((values - fixed)[..., None], groups, count))[..., 0]


def plain_sums(values: Array, groups: Array | None, count: int) -> Array:
    """Add up (problems, individuals, outcomes) by group, with ordinary operations."""
    if groups is None:
        return namespace(values).sum(values, axis=1, keepdims=True)
    return segment_sum(values.mT, groups[:, None, :], count).mT


def weights_of(people: People) -> Array:
    """Return the weights, which are 1 for everyone who takes part unless they are given."""
    if people.weights is not None:
        return people.weights
    if people.present is not None:
        return namespace(people.values).astype(people.present, people.values.dtype)
    return full((1, people.values.shape[-2]), 1, people.values)


def if_present(people: People, table: Array) -> Array:
    """Zero the rows of those who take no part, in a (problems, individuals, outcomes) table."""
    if people.present is None:
        return table
    return namespace(table).where(people.present[..., None], table, 0.0)


def _in_cache(make: Callable[[People], Array], people: People) -> Array:
    """Compute `make(people)`, a few rows at a time unless JAX can fuse its steps.

    The intermediate arrays then stay in the processor's cache.
    """
    values = people.values
    if is_jax(values):
        return make(people)

    def window(start: int, size: int) -> Array:
        return make(tree_map(lambda x: x[:, start : start + size, ...], people))

    problems, rows, outcomes = values.shape
    size = max(block_size(rows, max(problems * outcomes, 1), values), 2**10)
    return by_windows(window, rows, size, 1, values)


def _stored(x: Columns, like: Array) -> Columns:
    """Compute the columns once and keep them.

    With few outcomes each column is its own array, since XLA would not vectorise them otherwise.
    """
    if like.shape[-1] > NARROW or not is_jax(like):
        table = x(ALL)
        return lambda a: table[..., a]
    return _side_by_side([x(a) for a in range(like.shape[-1])])


def _side_by_side(columns: list[Array]) -> Columns:
    xp = namespace(columns[0])
    return lambda a: columns[a] if isinstance(a, int) else xp.stack(columns, axis=-1)


def _row_sum(x: Columns, like: Array) -> Array:
    if like.shape[-1] > NARROW:
        return namespace(like).sum(x(ALL), axis=-1)
    return functools.reduce(operator.add, map(x, range(like.shape[-1])))


def _row_max(x: Columns, like: Array) -> Array:
    if like.shape[-1] > NARROW:
        return namespace(like).max(x(ALL), axis=-1)
    return functools.reduce(namespace(like).maximum, map(x, range(like.shape[-1])))
