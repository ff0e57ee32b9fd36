"""Explain why a draw failed, where its values are not traced."""

import math

import numpy as np

from jaxsynth._backend.arrays import Array, to_numpy
from jaxsynth._backend.calls.checks import first_index, number, require_values, subscript
from jaxsynth._backend.errors import InputError, Status
from jaxsynth.alignment.draws.arguments import DrawCall
from jaxsynth.alignment.free import without_free
from jaxsynth.alignment.inputs import one_group, require_valid
from jaxsynth.alignment.logit_scale import explain, refuse_bad_input
from jaxsynth.alignment.scaling import scale


def refuse_invalid(call: DrawCall, status: Array) -> None:
    """Raise an `InputError` that names the cause, if any group is `INVALID` or `INCONSISTENT`."""
    (given, table, free, _, scores), status = call.request, to_numpy(status)
    if not np.isin(status, (Status.INVALID, Status.INCONSISTENT)).any():
        return
    require_valid(
        "probabilities", given, call.form, 1 if given.groups is None else status.shape[-1]
    )
    table = without_free(table, free)
    values = to_numpy(table)
    if scores is not None:
        ignored = np.array(False) if given.where is None else ~to_numpy(given.where)
        ignored = ignored if call.form.binary else ignored[..., None]
        allowed = np.isfinite(to_numpy(scores)) | ignored
        rule = "it must be finite. To rule someone in or out, use a probability of 1 or 0"
        require_values("scores", scores, allowed, rule)
    if call.name == "shifts":
        require_values("shifts", values, values < math.inf, "a shift must be a number or -inf")
    elif call.name == "rates":
        rule = "a rate is a share of those at risk, from 0 to 1"
        require_values("rates", values, (values >= 0) & (values <= 1), rule)
        if (status == Status.INCONSISTENT).any():
            place = first_index(status == Status.INCONSISTENT)
            total = np.broadcast_to(values.sum(axis=-1), status.shape)[place]
            limit = "1" if free is None else "at most 1"
            raise InputError(f"rates{subscript(place)} add up to {number(total)}, not {limit}")
    refuse_bad_input(("probabilities", call.name), given, table, call.form, status)


def why_missed(call: DrawCall, status: Array) -> str:
    """Say why the counts of the first failed group cannot be drawn, though the input is valid."""
    backend, form, status = call.backend, call.form, to_numpy(status)
    given, table, free = call.request.given, call.request.table, call.request.free
    place = first_index(status != 0)
    if status[place] != Status.INFEASIBLE or call.name == "shifts":
        return "Rounding errors kept it from its counts; work in float64."
    counts = backend.floats(without_free(table, free), call.name)
    if call.name == "rates":
        # Only this group is explained, so its size may stand for all.
        counts = counts * float(one_group(given, form, place)[1].sum())
    tol = backend.floats(backend.tolerance(None), "tol")
    fit = scale(given, counts, free, tol, 100, form=form, method="auto")
    return explain(given, counts, free, form, status, fit.shifts, place)
