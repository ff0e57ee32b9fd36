"""Multiplicative scaling, the older alignment that logit scaling is compared with."""

import math

from jaxsynth._backend.arrays import Array, ArrayLike, is_traced, namespace, resolve, to_numpy
from jaxsynth._backend.batches import restore_batch
from jaxsynth._backend.calls.checks import (
    first_index,
    non_negative,
    number,
    require_non_negative,
    subscript,
)
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth._backend.indexed.segments import look_up
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.alignment.inputs import (
    CallForm,
    Individuals,
    flatten_people,
    flatten_table,
    in_label_order,
    read_form,
    read_individuals,
    require_valid,
)
from jaxsynth.alignment.people import group_sums, valid_groups, weights_of


@with_own_settings
def multiplicative_scale(
    p: ArrayLike,
    target: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> Array:
    """Multiply the probabilities of one event by the constant that meets the target.

    It is here for comparison. Scaling the event and scaling its absence give different answers,
    and a result can exceed 1 (Stephensen 2016, section 3.2); logit scaling has neither fault.

    Parameters
    ----------
    p, target, weights, groups
        As in `logit_scale_binary`.

    Returns
    -------
    The scaled values, (..., individuals). Those above 1 are not capped, and give an `InputWarning`.
    Bad values, or a target for a group with no chance of the event, raise `InputError`; under a
    trace they give NaN.

    Examples
    --------
    >>> multiplicative_scale([0.2, 0.4], 0.85).round(4)
    array([0.2833, 0.5667])
    """
    p, target, weights, groups = in_label_order(("p", "target"), p, target, weights, groups, True)
    backend = resolve(p, target, weights, groups)
    given, leading = read_individuals(backend, "p", p, weights, groups, True)
    target = backend.floats(target, "target")
    form = read_form(given, leading, "target", target, logits=False, binary=True, outcomes=None)
    scaled, valid, largest = _scale(given, target, form=form)
    if is_traced(valid):
        return scaled
    if not to_numpy(valid).all():
        require_valid("p", given, form, 1 if groups is None else target.shape[-1])
        require_non_negative("target", target)
        place = subscript(first_index(~to_numpy(valid)))
        raise InputError(f"target{place} is above 0, but nobody has a chance of the event")
    if not is_traced(largest) and to_numpy(largest) > 1 + 1e-6:
        warn(
            f"multiplicative scaling gives a probability of {number(to_numpy(largest))}; "
            "logit_scale_binary stays within 0 and 1",
            InputWarning,
        )
    return scaled


@jit
def _scale(given: Individuals, target: Array, *, form: CallForm) -> tuple[Array, Array, Array]:
    """Return the scaled values, which groups had valid input, and the largest value."""
    xp, target = namespace(target), flatten_table(target[..., None], given, form)[..., 0]
    people, groups_exist = flatten_people(given, form, target.shape[1])
    p = people.values[..., 0]
    expected = group_sums(p * weights_of(people), people.groups, target.shape[1])
    valid = groups_exist[:, None] & valid_groups(people, target.shape[1]) & non_negative(target)
    valid = valid & ((expected > 0) | (target == 0))
    # A group without weight is left alone, as logit scaling leaves it.
    factor = xp.where(expected > 0, divide_or_zero(target, expected), 1.0)
    scaled = p * look_up(xp.where(valid, factor, math.nan), people.groups)
    valid = valid[:, 0] if people.groups is None else valid
    return *restore_batch((scaled, valid), form.batch), xp.max(scaled)
