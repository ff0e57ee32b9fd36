"""Derivatives through a draw, by the score function estimator applied to each individual.

A draw has no derivative, but its probability has. An individual's ratio is the probability of
everything that has happened to them, over the same probability held constant. It is 1, and as a
weight it gives a sum the derivative of its expected value.
"""

import math
from dataclasses import replace

from jaxsynth._backend.arrays import Array, ArrayLike, arange, full, is_traced, namespace, to_numpy
from jaxsynth._backend.batches import flatten_batch
from jaxsynth._backend.calls.checks import require_values
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError, Status
from jaxsynth._backend.implicit import detach, with_derivatives_of
from jaxsynth.alignment.draws.arguments import DrawCall, read_call
from jaxsynth.alignment.draws.failures import refuse_invalid
from jaxsynth.alignment.draws.problems import DrawRequest, Problems
from jaxsynth.alignment.inputs import CallForm, flatten_people, require_valid
from jaxsynth.alignment.people import as_terms, shifted_table, valid_rows, weights_of
from jaxsynth.alignment.scaling import Alignment


@with_own_settings
def likelihood_ratios(
    probabilities: ArrayLike,
    outcomes: ArrayLike,
    *,
    rates: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    logits: bool = False,
    binary: bool = False,
    free: ArrayLike | None = None,
    likelihood_ratios: ArrayLike | None = None,
) -> Array:
    """Weights of 1 that carry derivatives through a draw of `draw_outcomes`.

    Each is the earlier ratio times ℓ / stop_gradient(ℓ), where ℓ is the aligned probability of the
    individual's outcome. Weight a result by them, as in Σ r·value / Σ r, and its gradient estimates
    that of its mean over keys. Under `jit` they cost nothing unless they are differentiated.

    Parameters
    ----------
    probabilities, rates, counts, groups, where, weights, logits, binary, free
        As they were given to `draw_outcomes`.
    outcomes
        (..., individuals): what it returned.
    likelihood_ratios
        (..., individuals): those of the earlier draws. They also weight the alignment.

    Returns
    -------
    (..., individuals). Someone who is not at risk, or whose outcome is -1, keeps their ratio. Bad
    values raise `InputError`; under a trace they give derivatives of NaN, as does an alignment
    that does not converge.

    References
    ----------
    Ścibior and Wood (2021), Differentiable particle filtering without modifying the forward pass,
    use such weights for particles.

    Examples
    --------
    >>> import jax
    >>> from jaxsynth import draw_outcomes
    >>> drawn = draw_outcomes(0, [0.2] * 1000, binary=True, counts=200)
    >>> def events(rate):
    ...     return likelihood_ratios([0.2] * 1000, drawn, binary=True, rates=rate) @ drawn
    >>> print(round(events(0.2)), round(jax.grad(events)(0.2)))
    200 1000
    """
    if free is not None and (binary or (counts is None and rates is None)):
        raise InputError("free is for several outcomes with counts or rates")
    call = read_call(
        None,
        probabilities,
        {"counts": counts, "rates": rates},
        logits=logits,
        binary=binary,
        groups=groups,
        weights=weights,
        where=where,
        free=free,
        outcomes=outcomes,
        likelihood_ratios=likelihood_ratios,
    )
    given, drawn = call.request.given, call.per_person["outcomes"]
    if not is_traced(drawn):
        count, values = 2 if binary else given.values.shape[-1], to_numpy(drawn)
        allowed = (values >= -1) & (values < count) & (values == values.round())
        require_values("outcomes", values, allowed, f"there are {count} outcomes, numbered from 0")
    ratios, status = _ratios(
        call.request, drawn, earlier_ratios(call), form=call.form, rates=rates is not None
    )
    if not is_traced(status) and to_numpy(status).any():
        if call.request.table is None:
            require_valid("probabilities", detach(given), call.form, 1)
        refuse_invalid(call._replace(request=detach(call.request)), status)
    return ratios


def earlier_ratios(call: DrawCall) -> Array | None:
    """Return the argument `likelihood_ratios`. Unless traced, it must be 1 for everyone at risk."""
    ratios, where = call.per_person.get("likelihood_ratios"), call.request.given.where
    if ratios is not None and not is_traced(ratios, where):
        allowed = (to_numpy(ratios) == 1) | (where is not None and ~to_numpy(where))
        rule = "a likelihood ratio is always 1. Start from ones, and give other weights as weights"
        require_values("likelihood_ratios", ratios, allowed, rule)
    return ratios


def aligned_under(problems: Problems, ratios: Array | None, form: CallForm) -> Alignment:
    """Align the problems, with each person's weight multiplied by their earlier likelihood ratio.

    The ratios are 1, so this changes only the derivatives.
    """
    xp, people = namespace(problems.table), problems.people
    if ratios is not None:
        ratios = flatten_batch(ratios, form.batch, 1)
        ratios = ratios if people.present is None else xp.where(people.present, ratios, 1.0)
        people = replace(people, weights=weights_of(people) * ratios)
    fit = replace(problems, people=people).aligned()
    return replace(fit, probabilities=fit.probabilities + _nan_if_failed(problems, fit))


def _nan_if_failed(problems: Problems, fit: Alignment) -> Array:
    """Return (problems, 1, 1) zeros, or NaN with NaN derivatives where the alignment failed.

    A draw can meet its counts though its alignment fails, and a failed alignment has derivatives of
    0. A plain NaN would not show in them, so it multiplies a zero that depends on every input.
    """
    xp = namespace(fit.status)
    failed = (fit.status != int(Status.CONVERGED)) & (fit.status != int(Status.INFEASIBLE))
    factor = xp.where(xp.any(failed, axis=1), math.nan, xp.zeros_like(fit.residual[:, 0]))
    inputs = (xp.astype(x, factor.dtype) for x in (problems.people.values, problems.table))
    zero = sum(xp.sum(xp.where(xp.isfinite(x), x - detach(x), 0.0), axis=(1, 2)) for x in inputs)
    return (detach(factor) * zero)[:, None, None]


def updated(ratios: Array | None, table: Array, drawn: Array, form: CallForm) -> Array:
    """Return the ratios after a draw. Their values stay the same, but they gain its derivatives.

    `table` has the probabilities that were drawn from, as (problems, individuals, outcomes).
    """
    xp = namespace(table)
    table = xp.reshape(
        flatten_batch(table, (math.prod(form.batch),), 2), (*form.batch, *table.shape[1:])
    )
    ones = xp.ones_like(drawn, dtype=table.dtype)
    ratios = ones if ratios is None else ones * ratios
    return with_derivatives_of(_times_ratio, detach(ratios), (ratios, table, drawn))


def _times_ratio(_: Array, inputs: tuple[Array, Array, Array]) -> Array:
    """Multiply each ratio by p / detach(p), where p is the chance of the outcome drawn."""
    ratios, table, drawn = inputs
    xp = namespace(table)
    is_drawn = xp.astype(arange(table.shape[-1], table), drawn.dtype) == drawn[..., None]
    chance = xp.sum(xp.where(is_drawn, table, 0.0), axis=-1)
    fixed = detach(chance)
    # An outcome of -1, or one whose chance has underflowed, adds nothing.
    ignored = fixed < xp.finfo(table.dtype).smallest_normal
    return ratios + ratios * xp.where(ignored, 0.0, chance - fixed) / xp.where(ignored, 1.0, fixed)


@jit
def _ratios(
    request: DrawRequest, drawn: Array, ratios: Array | None, *, form: CallForm, rates: bool
) -> tuple[Array, Array]:
    """Return the new ratios, and a status for each group."""
    xp, given = namespace(drawn), request.given
    if request.table is None:
        people, _ = flatten_people(given, form, 1)
        valid, unshifted = valid_rows(people), full((1, 1, people.values.shape[-1]), 0, drawn)
        table = shifted_table(people, as_terms(unshifted, form.logits))
        table, status = xp.where(valid[..., None], table, math.nan), ~xp.all(valid)
    else:
        problems = Problems.of(request, form, rates)
        fit, people = aligned_under(problems, ratios, form), problems.people
        groups = () if given.groups is None else (-1,)
        table, status = fit.probabilities, xp.reshape(fit.status, (*form.batch, *groups))
    drawn = flatten_batch(drawn, form.batch, 1)
    drawn = xp.where(drawn < 0, drawn, 1 - drawn) if form.binary else drawn
    drawn = drawn if people.present is None else xp.where(people.present, drawn, -1)
    return updated(ratios, table, xp.reshape(drawn, (*form.batch, -1)), form), status
