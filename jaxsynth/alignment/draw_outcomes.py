"""From probabilities to outcomes: independently, or with exact counts."""

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    full,
    integer_dtype,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.batches import flatten_batch, restore_batch
from jaxsynth._backend.checks import batch_shape, first_index, require_choice, subscript
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError, Status
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.moments import ALL
from jaxsynth._backend.random import (
    Key,
    as_keys,
    bits_to_uniform,
    fold_in,
    member_keys,
    random_bits,
    uniform,
)
from jaxsynth._backend.results import status_of
from jaxsynth._backend.segments import order_within, segment_sum
from jaxsynth.alignment.inputs import (
    Form,
    Individuals,
    flatten_people,
    flatten_table,
    in_label_order,
    read_form,
    read_individuals,
    require_valid,
)
from jaxsynth.alignment.logit_scale import explain, refuse_bad_input
from jaxsynth.alignment.people import as_terms, group_sizes, shifted, valid_rows
from jaxsynth.alignment.pivotal import pivotal
from jaxsynth.alignment.repair import repair
from jaxsynth.alignment.scaling import scale_flat
from jaxsynth.alignment.two_outcomes import sidewalk, sort_by_logit

METHODS = ("pivotal", "sidewalk", "sort")


def draw_outcomes(
    key: Key,
    probabilities: ArrayLike,
    *,
    counts: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    members: int | None = None,
    logits: bool = False,
    binary: bool = False,
    method: str = "pivotal",
    round_counts: bool = False,
) -> Array:
    """Draw an outcome for each individual, independently or with exactly the given counts.

    With `counts`, the probabilities are first aligned to them by `logit_scale`, which changes
    nothing if they already are. An outcome of probability zero is never drawn.

    Parameters
    ----------
    key
        An integer seed, a JAX key, or an array of keys that broadcasts against the batch.
    probabilities
        (..., individuals, outcomes), or (..., individuals) with `binary`.
    counts
        How many individuals get each outcome: (..., outcomes), or (..., groups, outcomes) with
        `groups`. With `binary` it is the number of events, and has no axis of outcomes.
    groups, logits
        As in `logit_scale`. Independent draws ignore `groups`.
    members
        Adds a leading axis of that many independent draws.
    binary
        Whether the probabilities are those of one event, as in `logit_scale_binary`.
    method
        How to meet `counts`. With `"pivotal"` each individual's chance of each outcome is the
        aligned probability. For two outcomes there are also `"sidewalk"`, which keeps the chances
        too, and `"sort"` (by logit difference), which in small groups does not quite.
    round_counts
        Allow fractional `counts`. Each is then met at its floor or ceiling, and on average.

    Returns
    -------
    Integers of shape ([members], ..., individuals): the outcome's position, or with `binary` 1 for
    the event and 0 for none. Bad values and counts that cannot be met raise `InputError`; under a
    trace the individuals concerned get -1.

    Examples
    --------
    >>> drawn = draw_outcomes(0, [[0.5, 0.3, 0.2]] * 4, counts=[1, 1, 2])
    >>> np.bincount(drawn)
    array([1, 1, 2])
    """
    require_choice("method", method, METHODS)
    backend = resolve(probabilities, counts, groups, key=key)
    groups = None if counts is None else groups
    names = "probabilities", "counts"
    probabilities, counts, _, groups = in_label_order(
        names, probabilities, counts, None, groups, binary
    )
    given, leading = read_individuals(backend, "probabilities", probabilities, None, groups, binary)
    if counts is None:
        if method != "pivotal":
            raise InputError(f"method {method!r} is a way to meet counts, but none are given")
        form = Form(leading["probabilities"], logits, binary)
        drawn, sound = _independent(_keys(key, members, form), detach(given), form=form)
        if not is_traced(sound) and not sound:
            require_valid("probabilities", given, form, 1)
        return drawn

    outcomes = None if binary else given.values.shape[-1]
    if method != "pivotal" and outcomes not in (None, 2):
        raise InputError(f"method {method!r} is for two outcomes, not {outcomes}; use 'pivotal'")
    counts = (backend.floats if round_counts else backend.integers)(counts, "counts")
    form = read_form(
        given, leading, "counts", counts, logits=logits, binary=binary, outcomes=outcomes
    )
    keys = _keys(key, members, form)
    drawn, status, shifts = _exact(keys, *detach((given, counts)), form=form, method=method)
    if not is_traced(status) and to_numpy(status).any():
        refuse_bad_input(names, given, counts, form, status)
        place = first_index(to_numpy(status) != 0)
        reason = "Aligning the probabilities to them did not converge; work in float64."
        if to_numpy(status)[place] == Status.INFEASIBLE:
            reason = explain(given, counts, form, status, shifts, place)
        raise InputError(f"counts{subscript(place)} cannot be drawn. {reason}")
    return drawn


def _keys(key: Key, members: int | None, form: Form) -> Array:
    keys = as_keys(key)
    batch_shape(key=keys.shape, probabilities=form.batch)
    return member_keys(keys, members, len(form.batch))


@jit
def _independent(keys: Array, given: Individuals, *, form: Form) -> tuple[Array, Array]:
    xp = namespace(given.values)
    people, _ = flatten_people(given, form, 1)
    unmoved = as_terms(full((1, 1, people.values.shape[-1]), 0, people.values), form.logits)
    p, valid = restore_batch((shifted(people, unmoved)(ALL), valid_rows(people)), form.batch)
    passed = xp.cumulative_sum(p, axis=-1) > uniform(keys, (p.shape[-2],), p)[..., None]
    # If rounding leaves the sum short of the uniform, the likeliest outcome takes it.
    drawn = xp.argmax(xp.where(passed & (p > 0), 2.0, p), axis=-1)
    return xp.where(valid, 1 - drawn if form.binary else drawn, -1), xp.all(valid)


@jit
def _exact(
    keys: Array, given: Individuals, counts: Array, *, form: Form, method: str
) -> tuple[Array, Array, Array]:
    """The outcomes and, for each group of the batch, a status and the shifts."""
    xp = namespace(counts)
    counts = flatten_table(counts[..., None] if form.binary else counts, given, form)
    people, known = flatten_people(given, form, counts.shape[1])
    like, whole = people.values, integer_dtype(counts)
    tight, enough = (1e-14, 1e-10) if like.dtype == xp.float64 else (2e-7, 1e-5)
    fit = scale_flat(
        people, known, xp.astype(counts, like.dtype), full((), tight, like), 1000, "auto"
    )

    groups = full((1, like.shape[1]), 0, like, whole) if people.groups is None else people.groups
    sizes = group_sizes(groups, counts.shape[1])[..., None]
    low, high = (xp.astype(bound(counts), whole) for bound in (xp.floor, xp.ceil))
    if form.binary:
        low, high = (xp.concat([a, sizes - b], axis=-1) for a, b in ((low, high), (high, low)))
    unequal = (xp.sum(low, axis=-1) > sizes[..., 0]) | (xp.sum(high, axis=-1) < sizes[..., 0])
    status = status_of(
        (fit.status == int(Status.INVALID), Status.INVALID),
        (unequal | (fit.status == int(Status.INCONSISTENT)), Status.INCONSISTENT),
        (fit.status == int(Status.INFEASIBLE), Status.INFEASIBLE),
        (fit.residual <= enough, Status.CONVERGED),
    )

    shape = np.broadcast_shapes(keys.shape, form.batch)

    def for_each_key(x: Array) -> Array:
        x = xp.broadcast_to(x, (counts.shape[0], *x.shape[1:]))
        return flatten_batch(restore_batch(x, form.batch), shape, x.ndim - 1)

    keys = keys.ravel()[np.broadcast_to(np.arange(keys.size).reshape(keys.shape), shape).ravel()]
    arrays = map(for_each_key, (fit.probabilities, groups, low, high, status == 0))
    drawn, met = _draw(keys, *arrays, method=method)
    drawn = xp.where(drawn < 0, drawn, 1 - drawn) if form.binary else drawn

    # Whether the counts can be met does not depend on the key.
    spare = (1,) * (len(shape) - len(form.batch)) + form.batch
    shared = tuple(axis for axis, n in enumerate(spare) if n == 1)
    met = xp.reshape(xp.all(restore_batch(met, shape), axis=shared), status.shape)
    status = xp.where((status == 0) & ~met, int(Status.INFEASIBLE), status)
    places = form.batch if people.groups is None else (*form.batch, counts.shape[1])
    return (
        restore_batch(drawn, shape),
        xp.reshape(status, places),
        xp.reshape(fit.shifts, (*places, like.shape[-1])),
    )


def _draw(
    keys: Array, p: Array, groups: Array, low: Array, high: Array, sound: Array, *, method: str
) -> tuple[Array, Array]:
    """Outcomes from aligned probabilities, and which groups have their counts."""
    xp, (_, size, _), count = namespace(p), p.shape, low.shape[1]
    # Neighbours' outcomes are negatively correlated, so the order must not mean anything.
    bits = random_bits(keys, (size,), p)
    order = order_within(bits, groups if count > 1 else None)
    keys, sorted_groups = fold_in(keys, np.uint32(1)), xp.take_along_axis(groups, order, axis=1)
    p = xp.where(xp.take_along_axis(sound, groups, axis=1)[..., None], p, 0.0)
    sorted_p = xp.take_along_axis(p, order[..., None], axis=1)
    if method == "pivotal":
        drawn = pivotal(keys, sorted_p, sorted_groups, count)
    else:
        first = sidewalk(keys, sorted_p[..., 0], sorted_groups, count)
        if method == "sort":
            # The sidewalk only says whether to round a fractional count up.
            events = segment_sum(xp.astype(first, low.dtype), sorted_groups, count)
            events = xp.minimum(xp.maximum(events, low[..., 0]), high[..., 0])
            first = sort_by_logit(fold_in(keys, np.uint32(1)), sorted_p, sorted_groups, events)
        drawn = xp.astype(~first, low.dtype)
    drawn = segment_sum(xp.astype(drawn, low.dtype), order, size)
    claims = xp.where(p > 0, p / bits_to_uniform(bits, p)[..., None], 0.0)
    drawn, met = repair(drawn, claims, groups, low, high, sound)
    return xp.where(xp.take_along_axis(met, groups, axis=1), drawn, -1), met
