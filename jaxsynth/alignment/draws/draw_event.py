"""One call for each aligned yes-or-no event of a dynamic model."""

import math

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, is_traced, namespace, to_numpy
from jaxsynth._backend.calls.results import SolverResult, report, result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import ConvergenceWarning, InputError, Status, warn
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.randomness.random import Key
from jaxsynth.alignment.draws.arguments import read_call, warn_of_repeats
from jaxsynth.alignment.draws.failures import refuse_invalid, why_missed
from jaxsynth.alignment.draws.layout import DrawAxes
from jaxsynth.alignment.draws.likelihood_ratios import aligned_under, earlier_ratios, updated
from jaxsynth.alignment.draws.methods.sort_two import sort_two
from jaxsynth.alignment.draws.problems import DrawRequest, Problems
from jaxsynth.alignment.inputs import CallForm, flatten_people, flatten_table
from jaxsynth.alignment.people import as_terms, group_sums, shifted_table, weights_of


@result
class Event(SolverResult):
    """Who had an event. `status`, `iterations` and `residual` have a value for each group.

    `residual` is the share of the group by which its count was out of reach, and `iterations` are
    those that found the `shifts`.

    Attributes
    ----------
    happened
        (..., individuals), True or False.
    shifts
        (..., [groups], 2), as in `Alignment`: those that align the probabilities, or those that
        were given. If they could not be found, they and the derivatives are NaN. The counts are met
        all the same, so `status` does not show it.
    likelihood_ratios
        (..., individuals). They are always 1, and as weights they carry derivatives through this
        draw and the earlier ones: see `likelihood_ratios`.
    """

    happened: Array
    shifts: Array
    likelihood_ratios: Array


@with_own_settings
def draw_event(
    key: Key,
    probabilities: ArrayLike,
    *,
    rates: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    shifts: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ids: ArrayLike | None = None,
    logits: bool = False,
    likelihood_ratios: ArrayLike | None = None,
) -> Event:
    """Align one yes-or-no event, and draw it with exact counts.

    Give one of `rates`, `counts` and `shifts`. A fractional count is met at its floor or its
    ceiling, and on average. The outcomes are those of `draw_outcomes` by the method `"sort"`. Under
    `jit`, the shifts and the derivatives cost nothing unless they are used.

    Parameters
    ----------
    key
        An integer seed, a JAX key, or an array of keys. Use a new one for each year and event.
    probabilities
        (..., individuals), or log-odds with `logits`. Someone at 0 never has the event, and someone
        at 1 always has it.
    rates
        The share of those at risk who have the event: (...), or (..., groups) with `groups`.
    counts
        Their number, shaped likewise.
    shifts
        Those of a base run, for a counterfactual. Each group's count is then the sum of its
        shifted probabilities.
    groups
        (..., individuals), numbered from 0.
    where
        (..., individuals): who is at risk. The other rows may hold anything, and nothing happens
        to them.
    weights
        (..., individuals). Rates and counts are then of weight, and each is met to within that of
        the group's heaviest individual.
    ids
        (..., individuals): distinct integers, on which each one's random numbers depend. By
        default they are the rows' numbers.
    likelihood_ratios
        (..., individuals): those of the previous event, if derivatives are to pass through it.

    Returns
    -------
    An `Event`. A group whose count is out of reach comes as near as it can, with the status
    `INFEASIBLE` and a `ConvergenceWarning`. Bad values raise `InputError`; under a trace they give
    the status `INVALID`.

    Examples
    --------
    >>> alive, old = [True, True, True, True, False], [0, 0, 1, 1, -1]
    >>> death = draw_event(0, [0.1, 0.0, 0.3, 0.2, 0.9], rates=[0.5, 1], groups=old, where=alive)
    >>> death.check().happened
    array([ True, False,  True,  True, False])
    """
    if rates is None and counts is None and shifts is None:
        raise InputError(
            "give rates, counts or shifts. For an event that is not aligned, give shifts of 0: "
            "[0, 0], or such a row for each group"
        )
    call = read_call(
        key,
        probabilities,
        {"rates": rates, "counts": counts, "shifts": shifts},
        logits=logits,
        binary=True,
        groups=groups,
        weights=weights,
        where=where,
        ids=ids,
        likelihood_ratios=likelihood_ratios,
    )
    event, status = _draw(
        call.keys(key), call.request, earlier_ratios(call), form=call.form, name=call.name
    )
    if is_traced(status):
        return event
    call = call._replace(request=detach(call.request))
    refuse_invalid(call, status)
    warn_of_repeats(call.request.ids, call.request.given, call.form)
    if np.isnan(to_numpy(detach(event.shifts))).any():
        warn(
            "draw_event could not find its shifts, so they and its derivatives are NaN. The logits "
            "may be too far apart for their dtype; to rule someone out, use -inf or where",
            ConvergenceWarning,
        )
    return report(event, "draw_event", lambda _: why_missed(call, status))


@jit
def _draw(
    keys: Array, request: DrawRequest, ratios: Array | None, *, form: CallForm, name: str
) -> tuple[Event, Array]:
    """Draw the event. Also returns each group's worst status over the keys.

    `name` says whether `request.table` holds "rates", "counts" or "shifts". Who has the event is
    settled by a sort, which needs no alignment. The aligned probabilities are found only for the
    result's shifts and likelihood ratios, so a failure to find them does not change the status.
    """
    xp, layout = namespace(request.table), DrawAxes(form.batch, keys)
    if name == "shifts":
        problems, table, shifts = _counterfactual(request, form)
        iterations = xp.zeros_like(shifts[..., 0], dtype=xp.int32)
    else:
        problems = Problems.of(request, form, name == "rates")
        fit = aligned_under(problems, ratios, form)
        table, iterations = fit.probabilities, fit.iterations
        shifts = xp.where((fit.status == int(Status.MAX_ITER))[..., None], math.nan, fit.shifts)

    happened, _, status, residual = sort_two(layout, detach(problems), request.ids)
    # As an outcome, the event is 0 and its absence is 1. Those who are not at risk get -1.
    drawn = layout.outcomes(xp.astype(~happened, xp.int32), problems.people, -1)
    residual = xp.where(status == int(Status.INVALID), math.nan, residual)
    groups = () if request.given.groups is None else (shifts.shape[1],)

    def by_group(values: Array, *last: int) -> Array:
        return xp.reshape(values, (*layout.shape, *groups, *last))

    event = Event(
        status=by_group(status),
        iterations=by_group(layout.for_each_draw(iterations)),
        residual=by_group(residual),
        happened=layout.by_draw(happened),
        shifts=by_group(layout.for_each_draw(shifts), 2),
        likelihood_ratios=updated(ratios, table, drawn, form),
    )
    return event, xp.reshape(layout.worst(status), (*form.batch, *groups))


def _counterfactual(request: DrawRequest, form: CallForm) -> tuple[Problems, Array, Array]:
    """Apply given shifts, and make the sums of the shifted probabilities the counts to meet.

    Returns the problems with those counts, the shifted probabilities and the flat shifts.
    """
    xp, shifts = namespace(request.table), flatten_table(request.table, request.given, form)
    people, groups_exist = flatten_people(request.given, form, shifts.shape[1])
    table = shifted_table(people, as_terms(shifts, form.logits))
    counts = group_sums(detach(table[..., 0] * weights_of(people)), people.groups, shifts.shape[1])
    counts = xp.where(xp.all(shifts < math.inf, axis=-1), counts, math.nan)
    return Problems(people, groups_exist, counts[..., None], False), table, shifts
