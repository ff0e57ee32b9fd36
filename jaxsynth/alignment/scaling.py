"""The kernel of logit scaling: solve, attach derivatives, and write the probabilities once.

An outcome is *closed* if its target is zero, so that its shift is -∞. It is *free* if it has no
target.
"""

import math
from dataclasses import replace

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.checks import non_negative
from jaxsynth._backend.calls.results import SolverResult, result, status_of
from jaxsynth._backend.control import if_any, jit, tree_map
from jaxsynth._backend.errors import Status
from jaxsynth._backend.implicit import detach, implicit_root, with_derivatives_of
from jaxsynth._backend.indexed.segments import look_up
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.tuning.large_kernels import soon_if_small
from jaxsynth.alignment.free import pool_of, pooled, without_free
from jaxsynth.alignment.inputs import CallForm, Individuals, flatten_people, flatten_table
from jaxsynth.alignment.people import (
    People,
    as_terms,
    expected_counts,
    group_sums,
    if_present,
    plain_sums,
    shifted_table,
    valid_groups,
    weights_of,
)
from jaxsynth.alignment.solver import (
    PERSON_SLACK,
    closed_outcomes,
    counts_and_products,
    solve,
    total_slack,
    within_a_person,
)
from jaxsynth.alignment.steps import solve_jacobian
from jaxsynth.fitting.zero_targets import small_target


@result
class Alignment(SolverResult):
    """Aligned probabilities. `status`, `iterations` and `residual` have a value for each group.

    Attributes
    ----------
    probabilities
        (..., individuals, outcomes), or (..., individuals) from `logit_scale_binary`.
    shifts
        The constants φ added to the logits, (..., [groups], outcomes). A target of zero gives -∞,
        and the others add up to zero. For a binary event the outcomes are (event, no event).
    achieved
        The expected counts under `probabilities`, shaped like the targets. It has no derivative.
    """

    probabilities: Array
    shifts: Array
    achieved: Array


@soon_if_small
@jit
def scale(
    given: Individuals,
    targets: Array,
    free: Array | None,
    tol: Array,
    max_iter: int,
    *,
    form: CallForm,
    method: str,
) -> Alignment:
    """Flatten the batch axes, do logit scaling, and give the results the caller's shapes."""
    xp = namespace(targets)
    targets = flatten_table(targets[..., None] if form.binary else targets, given, form)
    people, groups_exist = flatten_people(given, form, targets.shape[1])
    free = None if free is None else flatten_table(free, given, form)
    fit = scale_flat(people, groups_exist, targets, free, tol, max_iter, method)
    groups = () if given.groups is None else (targets.shape[1],)
    probabilities, achieved = (
        x[..., 0] if form.binary else x
        for x in (if_present(people, fit.probabilities), fit.achieved)
    )
    status, iterations, residual, shifts, achieved = tree_map(
        lambda x: xp.reshape(x, (*form.batch, *groups, *x.shape[2:])),
        (fit.status, fit.iterations, fit.residual, fit.shifts, achieved),
    )
    probabilities = xp.reshape(probabilities, (*form.batch, *probabilities.shape[1:]))
    return Alignment(status, iterations, residual, probabilities, shifts, achieved)


def scale_flat(
    people: People,
    groups_exist: Array,
    targets: Array,
    free: Array | None,
    tol: Array,
    max_iter: int,
    method: str,
) -> Alignment:
    """Do logit scaling on `targets` (problems, groups, outcomes).

    `groups_exist` says for each problem whether everyone's group has a row of targets. The `free`
    outcomes are merged into one, whose target is the weight that the others leave, and they all get
    its shift.
    """
    if free is None:
        return _scale_all(people, groups_exist, targets, tol, max_iter, method)[0]
    xp, pool, count = namespace(targets), pool_of(free, -1), targets.shape[1]
    targets = without_free(targets, free)
    total = group_sums(weights_of(people), people.groups, count)[..., None]
    rest = total - xp.sum(targets, axis=-1, keepdims=True)
    # Here and below, `x - detach(x)` is 0 with the derivative of x.
    rest = xp.where(_is_rounding_error(rest, total), rest - detach(rest), rest)
    targets = xp.where(pool, rest, targets)
    # Pooling could hide a negative probability.
    targets = xp.where(valid_groups(detach(people), count)[..., None], targets, math.nan)
    fit, root = _scale_all(pooled(people, free), groups_exist, targets, tol, max_iter, method)

    shifts, root = (
        xp.where(free, xp.sum(xp.where(pool, x, 0.0), axis=-1, keepdims=True), x)
        for x in (fit.shifts, root)
    )
    shifts = _centred(shifts, shifts == -math.inf)
    probabilities = _probabilities(people, shifts, root)
    aligned = detach(replace(people, values=probabilities, logits=False))
    achieved, _ = expected_counts(aligned, xp.zeros_like(detach(shifts)))
    return Alignment(fit.status, fit.iterations, fit.residual, probabilities, shifts, achieved)


def _is_rounding_error(rest: Array, total: Array) -> Array:
    """Return whether the `rest` that the targets leave of the total is only rounding error."""
    xp = namespace(total)
    return rest <= xp.clip(4 * float(xp.finfo(total.dtype).eps) * total, max=PERSON_SLACK)


def _centred(shifts: Array, closed: Array) -> Array:
    """Return -∞ for the `closed` outcomes, and the other shifts minus their mean."""
    xp = namespace(shifts)
    shifts = xp.where(closed, 0.0, shifts)
    mean = xp.sum(shifts, axis=-1) / xp.sum(xp.astype(~closed, shifts.dtype), axis=-1)
    return xp.where(closed, -math.inf, shifts - mean[..., None])


def _scale_all(
    people: People, groups_exist: Array, targets: Array, tol: Array, max_iter: int, method: str
) -> tuple[Alignment, Array]:
    """Align every outcome. Return the result, and the differentiable shifts from `_root`.

    If `targets` lacks the last outcome, as for a binary event, that gets the remaining weight.
    """
    xp = namespace(targets)
    eps = float(xp.finfo(targets.dtype).eps)
    valid = groups_exist[:, None] & xp.all(non_negative(targets), axis=-1)
    valid = valid & valid_groups(detach(people), targets.shape[1])
    targets = asked = xp.where(valid[..., None], targets, 0.0)
    if targets.shape[-1] < people.values.shape[-1]:
        total = group_sums(weights_of(people), people.groups, targets.shape[1])[..., None]
        everyone = detach(total) + (asked - detach(asked))
        targets = xp.where(_is_rounding_error(total - asked, total), everyone, asked)
        targets = xp.concat([targets, total - targets], axis=-1)

    best, iterations = solve(detach(people), detach(targets), valid, tol, max_iter, method)
    total, asked = best.total, detach(asked)
    counts = best.counts[..., : asked.shape[-1]]
    miss = xp.max(xp.abs(counts - asked), axis=-1)
    # Sums that happen to round to their targets do not show that the miss is zero.
    residual = xp.where(total > 0, xp.clip(miss / total, min=eps / 2), xp.sign(miss))
    slack = total_slack(tol, total) * total
    invalid = ~valid | ~xp.isfinite(total)
    inconsistent = xp.abs(xp.sum(detach(targets), axis=-1) - total) > slack
    infeasible = best.infeasible | (xp.max(asked, axis=-1) > total + slack)
    status = status_of(
        (invalid, Status.INVALID),
        (inconsistent, Status.INCONSISTENT),
        ((residual <= tol) & within_a_person(counts, asked, total, tol), Status.CONVERGED),
        (infeasible, Status.INFEASIBLE),
    )

    refused = invalid | inconsistent
    solvable = ~(refused | (status == int(Status.INFEASIBLE)))
    closed = closed_outcomes(targets)
    shifts = xp.where(closed, -math.inf, best.shifts)
    root = with_derivatives_of(_root, shifts, (people, targets, solvable))

    def nan_if_refused(table: Array) -> Array:
        return xp.where(refused[..., None], math.nan, table)

    fit = Alignment(
        status,
        iterations,
        xp.where(refused, math.nan, residual),
        _probabilities(people, nan_if_refused(shifts), nan_if_refused(root)),
        nan_if_refused(_centred(root, closed)),
        nan_if_refused(best.counts),
    )
    return fit, root


def _root(shifts: Array, parameters: tuple[People, Array, Array]) -> Array:
    """Return the shifts with their derivatives, by implicit differentiation.

    A shift of -∞ has no derivative, so it is replaced by the shift of a small target. The value is
    therefore only for `_probabilities` to differentiate at, and is never shown. `parameters` holds
    the people, the targets, and which groups have a solution.
    """
    xp, (people, targets, solvable) = namespace(shifts), parameters
    closed = (shifts == -math.inf) & solvable[..., None]
    # Below √ε, the solve loses a closed outcome that is the only link between the others.
    small = small_target(detach(targets), float64_share=2**-26)

    def opened() -> Array:
        """Give each closed outcome the shift at which its count is `small`."""
        # At so low a shift, an outcome's count is in proportion to e^φ.
        lowest = xp.min(xp.where(closed, math.inf, shifts), axis=-1, keepdims=True)
        trial = xp.where(closed, lowest + 1.5 * math.log(xp.finfo(shifts.dtype).eps), shifts)
        counts, _ = expected_counts(detach(people), trial)
        return xp.where(closed & (counts > 0), trial + xp.log(small) - xp.log(counts), shifts)

    root = if_any(closed, opened, shifts)
    targets = targets + xp.where(closed & (root > -math.inf), small, 0.0)
    return implicit_root(_equations, _solve_equations, root, (people, targets, solvable))


def _probabilities(people: People, shifts: Array, root: Array) -> Array:
    """Return the probabilities under `shifts`, with the derivatives of those under `root`."""

    def nearby(value: Array, inputs: tuple[People, Array]) -> Array:
        people, root = inputs
        table = shifted_table(people, as_terms(root, people.logits))
        return value + (table - detach(table))

    value = shifted_table(detach(people), as_terms(detach(shifts), people.logits))
    return with_derivatives_of(nearby, value, (people, root))


def _equations(shifts: Array, parameters: tuple[People, Array, Array]) -> Array:
    """Return Σ w·(p - the target's share), which is zero at the solution.

    It is written in shares so that a change in the weights alone leaves the shares as they are.
    """
    people, targets, solvable = parameters
    xp = namespace(shifts)
    wanted = divide_or_zero(targets, xp.sum(targets, axis=-1, keepdims=True))
    terms = as_terms(xp.where(closed_outcomes(targets), -math.inf, shifts), people.logits)
    excess = shifted_table(people, terms) - look_up(wanted, people.groups)
    sums = plain_sums(excess * weights_of(people)[..., None], people.groups, shifts.shape[1])
    return xp.where(solvable[..., None], sums, 0.0)


def _solve_equations(
    change: Array, shifts: Array, parameters: tuple[People, Array, Array]
) -> Array:
    """Solve the Jacobian of `_equations` for the right-hand side `change`."""
    people, targets, solvable = parameters
    xp = namespace(shifts)
    closed = closed_outcomes(targets)
    counts, products = counts_and_products(people, xp.where(closed, -math.inf, shifts))
    total = xp.sum(counts, axis=-1, keepdims=True)
    step = solve_jacobian(products, divide_or_zero(targets, total), divide_or_zero(change, total))
    return xp.where(solvable[..., None], step, 0.0)
