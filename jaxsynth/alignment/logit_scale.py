"""Logit scaling: the alignment that changes the probabilities least in relative entropy."""

import math

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, is_traced, namespace, resolve, to_numpy
from jaxsynth._backend.calls.checks import (
    first_index,
    number,
    require_choice,
    require_integer,
    require_non_negative,
    require_values,
    subscript,
)
from jaxsynth._backend.calls.results import report, warn_if_uncountable
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError, Status
from jaxsynth._backend.tuning.huge_pages import on_huge_pages
from jaxsynth.alignment.free import read_free, without_free
from jaxsynth.alignment.inputs import (
    CallForm,
    Individuals,
    flatten_people,
    flatten_table,
    in_label_order,
    one_group,
    read_form,
    read_individuals,
    require_valid,
)
from jaxsynth.alignment.people import as_terms, if_present, shifted_table, valid_rows
from jaxsynth.alignment.reach import describe_reach
from jaxsynth.alignment.scaling import Alignment, scale
from jaxsynth.alignment.solver import METHODS, PERSON_SLACK


@with_own_settings
def logit_scale(
    probabilities: ArrayLike,
    targets: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    logits: bool = False,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int = 1000,
    free: ArrayLike | None = None,
    where: ArrayLike | None = None,
) -> Alignment:
    """Align probabilities to expected counts by adding a constant to each outcome's logit.

    The result is p = p⁰·e^φ with each row normalised. Of all probabilities that meet the targets
    it is nearest to p⁰ in relative entropy. Zeros and ones are kept.

    Parameters
    ----------
    probabilities
        (..., individuals, outcomes). Each row must add up to 1, give or take 0.02.
    targets
        Expected counts, (..., outcomes), or (..., groups, outcomes) with `groups`. Each group's
        must add up to its total weight.
    weights
        (..., individuals). An individual of weight 0 is shifted, but counts for nothing. If their
        probabilities or group are not valid, they are left out as by `where`.
    groups
        (..., individuals), numbered from 0, in any order. Each group is aligned by itself.
    logits
        Whether the first argument holds logits, with -∞ for an impossible outcome.
    method
        `"biproportional"` (the paper's Algorithm 1), `"newton"`, `"newton_sampled"` (the Jacobian
        from every tenth individual) or `"auto"`, the fastest. They differ only in speed.
    tol
        The largest miss of any target, over the group's total weight. By default 1e-10 in
        float64 and 1e-5 in float32. Unless it is looser than that, no target is missed by more
        than half a person.
    max_iter
        The most steps for any group.
    free
        True for each outcome that has no target: (outcomes,), or any shape that broadcasts to the
        targets'. Their entries in `targets` are ignored, and may be NaN. They share what the
        other outcomes leave, and keep their odds against each other.
    where
        (..., individuals): who is at risk. The other rows may hold anything, count for nothing,
        and get probabilities of 0.

    Returns
    -------
    An `Alignment`, differentiable in the probabilities, weights and targets. A group whose
    targets are out of reach gets the status `INFEASIBLE`, and a `ConvergenceWarning` gives the
    reachable range. Bad values raise `InputError`; under a trace they give NaN and a status.

    References
    ----------
    Stephensen (2016), Logit scaling: a general method for alignment in microsimulation models.

    Examples
    --------
    >>> fit = logit_scale([[0.2, 0.8], [0.4, 0.6]], [0.85, 1.15])
    >>> fit.probabilities.round(4)
    array([[0.3077, 0.6923],
           [0.5423, 0.4577]])
    >>> fit.shifts.round(4)
    array([ 0.2876, -0.2876])
    """
    arrays = probabilities, targets, weights, groups, free, where
    return _align(*arrays, logits, method, tol, max_iter, False)


@with_own_settings
def logit_scale_binary(
    p: ArrayLike,
    target: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    logits: bool = False,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int = 1000,
    where: ArrayLike | None = None,
) -> Alignment:
    """Align the probabilities of one event to an expected number of events.

    It is `logit_scale` on the outcomes (event, no event), and fails in the same ways.

    Parameters
    ----------
    p
        (..., individuals): probabilities, or log-odds with `logits`.
    target
        The expected number of events, (...), or (..., groups) with `groups`.
    weights, groups, logits, method, tol, max_iter, where
        As in `logit_scale`.

    Returns
    -------
    An `Alignment` whose `probabilities` are (..., individuals). Its `shifts` are for both
    outcomes, so the log-odds move by `shifts[..., 0] - shifts[..., 1]`.

    Examples
    --------
    >>> logit_scale_binary([0.0, 0.2, 0.4, 1.0], 1.85).probabilities.round(4)
    array([0.    , 0.3077, 0.5423, 1.    ])
    """
    return _align(p, target, weights, groups, None, where, logits, method, tol, max_iter, True)


@with_own_settings
def apply_shifts(
    probabilities: ArrayLike,
    shifts: ArrayLike,
    *,
    groups: ArrayLike | None = None,
    logits: bool = False,
    binary: bool = False,
    where: ArrayLike | None = None,
) -> Array:
    """Carry the shifts of a base run over to other probabilities (Stephensen 2016, section 3.1).

    Parameters
    ----------
    probabilities
        (..., individuals, outcomes), or (..., individuals) with `binary`.
    shifts
        (..., outcomes), or (..., groups, outcomes) with `groups`, as in `Alignment.shifts`.
    groups, logits, where
        As in `logit_scale`.
    binary
        Whether the probabilities are those of one event, as in `logit_scale_binary`.

    Returns
    -------
    The shifted probabilities. A shift of -∞ rules an outcome out, except for an individual who has
    no other. Bad values raise `InputError`; under a trace they give NaN.

    Examples
    --------
    >>> base = logit_scale_binary([0.2, 0.4], 0.85)
    >>> apply_shifts([0.5], base.shifts, binary=True).round(6)
    array([0.639967])
    """
    probabilities, shifts, _, groups, where = in_label_order(
        ("probabilities", "shifts"), probabilities, shifts, None, groups, binary, where=where
    )
    backend = resolve(probabilities, shifts, groups, where)
    given, leading = read_individuals(
        backend, "probabilities", probabilities, None, groups, binary, where
    )
    shifts = backend.floats(shifts, "shifts")
    outcomes = 2 if binary else given.values.shape[-1]
    form = read_form(
        given, leading, "shifts", shifts, logits=logits, binary=binary, outcomes=outcomes
    )
    kernel = on_huge_pages(_apply, _result_shape(given, form), shifts)
    moved, all_valid = kernel(given, shifts, form=form)
    if not is_traced(all_valid) and not all_valid:
        require_valid("probabilities", given, form, 1 if groups is None else shifts.shape[-2])
        require_values("shifts", shifts, shifts < math.inf, "a shift must be a number or -inf")
    return moved


@jit
def _apply(given: Individuals, shifts: Array, *, form: CallForm) -> tuple[Array, Array]:
    """The kernel of `apply_shifts`. Also returns whether all its input was valid."""
    xp, shifts = namespace(shifts), flatten_table(shifts, given, form)
    people, groups_exist = flatten_people(given, form, shifts.shape[1])
    usable = groups_exist[:, None, None] & xp.all(shifts < math.inf, axis=-1, keepdims=True)
    terms = xp.where(usable, as_terms(shifts, form.logits), math.nan)
    valid = valid_rows(people)
    moved = if_present(people, xp.where(valid[..., None], shifted_table(people, terms), math.nan))
    moved = moved[..., 0] if form.binary else moved
    return xp.reshape(moved, (*form.batch, *moved.shape[1:])), xp.all(valid) & xp.all(usable)


def _align(
    values: ArrayLike,
    targets: ArrayLike,
    weights: ArrayLike | None,
    groups: ArrayLike | None,
    free: ArrayLike | None,
    where: ArrayLike | None,
    logits: bool,
    method: str,
    tol: float | None,
    max_iter: int,
    binary: bool,
) -> Alignment:
    """Check, solve and report, for both `logit_scale` and `logit_scale_binary`."""
    require_choice("method", method, METHODS)
    names = ("p", "target") if binary else ("probabilities", "targets")
    values, targets, weights, groups, free, where = in_label_order(
        names, values, targets, weights, groups, binary, free=free, where=where
    )
    backend = resolve(values, targets, weights, groups, free, where)
    given, leading = read_individuals(backend, names[0], values, weights, groups, binary, where)
    targets = backend.floats(targets, names[1])
    outcomes = None if binary else given.values.shape[-1]
    form = read_form(
        given, leading, names[1], targets, logits=logits, binary=binary, outcomes=outcomes
    )
    free = read_free(backend, free, names[1], targets)
    tolerance = backend.floats(backend.tolerance(tol), "tol")
    max_iter = min(require_integer("max_iter", max_iter), 2**31 - 1)
    kernel = on_huge_pages(scale, _result_shape(given, form), targets)
    fit = kernel(given, targets, free, tolerance, max_iter, form=form, method=method)
    if is_traced(fit.status):
        return fit
    targets = without_free(targets, free)
    refuse_bad_input(names, given, targets, form, fit.status)
    function = "logit_scale_binary" if binary else "logit_scale"
    warn_if_uncountable(
        function, targets if free is None else fit.achieved, 0 if binary else 1, tol
    )
    return report(
        fit,
        function,
        lambda place: explain(given, targets, free, form, fit.status, fit.shifts, place),
    )


def _result_shape(given: Individuals, form: CallForm) -> tuple[int, ...]:
    return (*form.batch, *given.values.shape[-form.value_axes :])


def refuse_bad_input(
    names: tuple[str, str], given: Individuals, targets: Array, form: CallForm, status: Array
) -> None:
    """Raise an `InputError` that names the cause, if any group is `INVALID` or `INCONSISTENT`."""
    status = to_numpy(status)
    if (status == Status.INVALID).any():
        require_valid(names[0], given, form, 1 if given.groups is None else status.shape[-1])
        require_non_negative(names[1], targets)
        raise InputError("the weights or the targets are too large to add up in this precision")
    if (status == Status.INCONSISTENT).any():
        place = first_index(status == Status.INCONSISTENT)
        asked = _targets_at(targets, form, status, place).sum()
        total = one_group(given, form, place)[1].sum()
        what = "number of individuals" if given.weights is None else "total weight"
        hint = " They are counts, not shares." if math.isclose(asked, 1, rel_tol=1e-4) else ""
        raise InputError(
            f"{names[1]}{subscript(place)} add up to {asked:,.12g}, but the {what} is "
            f"{total:,.12g}.{hint} Scale them so that the two agree"
        )


def explain(
    given: Individuals,
    targets: Array,
    free: Array | None,
    form: CallForm,
    status: Array,
    shifts: Array,
    place: tuple[int, ...],
) -> str:
    """Say why the group at `place` missed its targets."""
    status = to_numpy(status)
    can, weights = one_group(given, form, place)
    wanted = _targets_at(targets, form, status, place)
    left_free = None if free is None else _targets_at(free, form, status, place) > 0
    if status[place] != Status.INFEASIBLE:
        if not form.binary and free is None and abs(wanted.sum() - weights.sum()) > PERSON_SLACK:
            return (
                f"The targets add up to {number(wanted.sum())}, but there are "
                f"{number(weights.sum())} individuals. Make the two agree, or loosen tol."
            )
        return "Allow more steps with max_iter, loosen tol, or work in float64."
    names = [f"outcome {a}" for a in range(can.shape[1])]
    if form.binary:
        wanted, names = np.array([wanted, weights.sum() - wanted]), ["the event", "no event"]
    return describe_reach(can, weights, wanted, to_numpy(shifts)[place], names, left_free)


def _targets_at(targets: Array, form: CallForm, status: Array, place: tuple[int, ...]) -> Array:
    """Return the targets of the group at `place`, for a message."""
    array = to_numpy(targets).astype(float)
    return np.broadcast_to(array, status.shape + (() if form.binary else array.shape[-1:]))[place]
