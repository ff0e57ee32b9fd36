"""The request for an exact draw as a flat batch, and the aligned probabilities that it aims at."""

from dataclasses import field, replace
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    constant,
    default_tolerance,
    full,
    integer_dtype,
    namespace,
)
from jaxsynth._backend.batches import flatten_batch
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.errors import Status
from jaxsynth.alignment.draws.random_numbers import Ids
from jaxsynth.alignment.free import without_free
from jaxsynth.alignment.inputs import CallForm, Individuals, flatten_people, flatten_table
from jaxsynth.alignment.people import People, group_sums, if_present, weights_of
from jaxsynth.alignment.scaling import Alignment, scale_flat

_MOST_STEPS = 1000
RATE_SLACK = 1e-5
"""Rates that add up to within so much of 1 are scaled to it, as those from float32 need."""


class DrawRequest(NamedTuple):
    """The arrays of a call, as the caller shaped them."""

    given: Individuals
    table: Array
    """The counts (as integers if they must be whole), rates or shifts; `None` if there are none."""
    free: Array | None
    ids: Ids | None
    scores: Array | None


@result
class Problems:
    """A request as a flat batch. `table` is (problems, groups, outcomes); an event has 1 column."""

    people: People
    groups_exist: Array
    """For each problem, whether the groups of all its people exist."""
    table: Array
    rates: bool = field(metadata={"static": True})
    """Whether the table holds shares of each group, and not counts."""
    free: Array | None = None
    scores: Array | None = None

    @staticmethod
    def of(request: DrawRequest, form: CallForm, rates: bool) -> "Problems":
        """Flatten a request. Call it inside a kernel."""
        given, table = request.given, without_free(request.table, request.free)
        table = flatten_table(table[..., None] if form.binary else table, given, form)
        free = None if request.free is None else flatten_table(request.free, given, form)
        if rates and not form.binary:
            total = namespace(table).sum(table, axis=-1, keepdims=True)
            table = table / namespace(table).where(abs(total - 1) <= RATE_SLACK, total, 1.0)
        people, groups_exist = flatten_people(given, form, table.shape[1])
        scores = None if request.scores is None else _flat_scores(request.scores, people, form)
        return Problems(people, groups_exist, table, rates, free, scores)

    def counts(self) -> Array:
        """Return the expected counts. Those from rates carry the derivatives of the weights."""
        if not self.rates:
            return namespace(self.table).astype(self.table, self.people.values.dtype)
        size = group_sums(weights_of(self.people), self.people.groups, self.table.shape[1])
        return self.table * size[..., None]

    def aligned(self) -> Alignment:
        """Return the probabilities that meet the counts, as nearly as the dtype allows."""
        xp, like = namespace(self.table), self.people.values
        tight = full((), 1e-14 if like.dtype == xp.float64 else 2e-7, like)
        fit = scale_flat(
            self.people, self.groups_exist, self.counts(), self.free, tight, _MOST_STEPS, "auto"
        )
        # Rounding errors may keep a fit from `tight`, or seem to rule it out.
        near = fit.residual <= default_tolerance(xp, like.dtype)
        return replace(fit, status=xp.where(near, int(Status.CONVERGED), fit.status))


def _flat_scores(scores: Array, people: People, form: CallForm) -> Array:
    """Flatten scores to (problems, individuals, outcomes). With an event, no event scores 0."""
    xp = namespace(scores)
    scores = xp.stack([scores, xp.zeros_like(scores)], axis=-1) if form.binary else scores
    return if_present(people, flatten_batch(scores, form.batch, 2))


def with_spare_group(problems: Problems) -> Problems:
    """Put those who take no part into an extra, last group, where all get the last outcome.

    They then add to no real group's counts. With weights there is no need, since theirs are 0.
    """
    people, table, free = problems.people, problems.table, problems.free
    if people.present is None or people.weights is not None:
        return problems
    xp, (batch, count, columns) = namespace(table), table.shape
    groups = (
        full((1, 1), 0, table, integer_dtype(table)) if people.groups is None else people.groups
    )
    people = replace(people, groups=xp.where(people.present, groups, count), present=None)
    absent = xp.count_nonzero(people.groups == count, axis=1)[:, None, None]
    last = constant(np.arange(columns) == people.values.shape[-1] - 1, table)
    spare = last if problems.rates else last * xp.astype(absent, table.dtype)
    table = xp.concat([table, xp.broadcast_to(spare, (batch, 1, columns))], axis=1)
    if free is not None:
        free = xp.concat([free, xp.zeros_like(free[:, :1, :])], axis=1)
    return replace(problems, people=people, table=table, free=free)
