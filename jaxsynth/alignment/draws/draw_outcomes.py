"""From probabilities to outcomes: independently, or with exact counts."""

from jaxsynth._backend.arrays import Array, ArrayLike, is_traced, namespace, to_numpy
from jaxsynth._backend.calls.checks import first_index, require_choice, subscript
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.randomness.random import Key
from jaxsynth._choices import DRAWS
from jaxsynth.alignment.draws.arguments import read_call, warn_of_repeats
from jaxsynth.alignment.draws.exact import draw_exactly
from jaxsynth.alignment.draws.failures import refuse_invalid, why_missed
from jaxsynth.alignment.draws.layout import DrawAxes
from jaxsynth.alignment.draws.methods.race import winners
from jaxsynth.alignment.draws.random_numbers import Ids
from jaxsynth.alignment.inputs import CallForm, Individuals, flatten_people, require_valid
from jaxsynth.alignment.people import valid_rows


@with_own_settings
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
    ids: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    scores: ArrayLike | None = None,
    free: ArrayLike | None = None,
    rates: ArrayLike | None = None,
    where: ArrayLike | None = None,
) -> Array:
    """Draw an outcome for each individual, independently or with exactly the given counts.

    With `counts`, there is no need to align the probabilities first. An outcome of probability
    zero is never drawn.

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
        probability that `logit_scale` gives, and so it is with `"sidewalk"`, for two outcomes.
        `"sort"` adds Gumbel noise to the logits and shifts them until the counts are met. It
        changes the fewest outcomes when the input changes, but in small groups it favours likely
        outcomes a little.
    round_counts
        Allow fractional `counts`. Each is then met at its floor or ceiling, and on average.
    ids
        (..., individuals): distinct integers of up to 64 bits, by default the rows' numbers. An
        individual's random numbers depend on the key, the member and the id alone.
    weights
        (..., individuals). `counts` are then sums of weights and may be fractional. Each is met to
        within the weight of the group's heaviest individual. Independent draws ignore `weights`.
    scores
        Finite numbers, shaped like the probabilities, for `"sort"` to use in place of the noisy
        logits; they imply that method. The highest scores get an event, and several outcomes are
        given out for the highest sum of scores. Chance breaks ties, and of the probabilities only
        the zeros and ones matter.
    free
        The outcomes that have no count, as in `logit_scale`.
    rates
        In the place of `counts`, and shaped like them: the shares of each group's individuals, or
        of its weight. The counts that they give are rounded as by `round_counts`.
    where
        (..., individuals): who is at risk. The other rows may hold anything and count for nothing.
        They get -1, or with `binary` no event.

    Returns
    -------
    Integers of shape ([members], ..., individuals): the outcome's position, or with `binary` 1 for
    the event and 0 for none. Bad values and counts that cannot be met raise `InputError`; under a
    trace the individuals concerned get -1.

    Examples
    --------
    >>> draw_outcomes(0, [0.5] * 4, counts=2, binary=True, scores=[3, 9, 1, 7])
    array([0, 1, 0, 1])
    >>> sorted(draw_outcomes(0, [[0.5, 0.3, 0.2]] * 4, counts=[1, 1, 2], ids=[7, 4, 9, 2]).tolist())
    [0, 1, 2, 2]
    """
    method = _method(method, rates if counts is None else counts, scores, free, binary)
    call = read_call(
        key,
        probabilities,
        {"counts": counts, "rates": rates},
        logits=logits,
        binary=binary,
        whole=rates is None and weights is None and not round_counts,
        groups=groups,
        weights=weights,
        where=where,
        ids=ids,
        scores=scores,
        free=free,
    )
    request, form, keys = detach(call.request), call.form, call.keys(key, members)
    if request.table is None:
        drawn, all_valid = _independent(keys, request.given, request.ids, form=form)
        if not is_traced(all_valid) and not all_valid:
            require_valid("probabilities", request.given, form, 1)
    else:
        outcomes = 2 if binary else request.given.values.shape[-1]
        if method == "sidewalk" and outcomes != 2:
            raise InputError(
                f"method 'sidewalk' is for two outcomes, not {outcomes}; use 'pivotal'"
            )
        drawn, status = draw_exactly(
            keys, request, form=form, method=method, rates=rates is not None
        )
        if not is_traced(status) and to_numpy(status).any():
            call = call._replace(request=request)
            refuse_invalid(call, status)
            place = first_index(to_numpy(status) != 0)
            reason = why_missed(call, status)
            raise InputError(f"{call.name}{subscript(place)} cannot be drawn. {reason}")
    warn_of_repeats(request.ids, request.given, form)
    return drawn


def _method(
    method: str, counts: ArrayLike, scores: ArrayLike, free: ArrayLike, binary: bool
) -> str:
    """Check that the options agree, and return the method that they imply."""
    require_choice("method", method, DRAWS)
    if counts is None and method != "pivotal":
        raise InputError(f"method {method!r} is a way to meet counts, but none are given")
    if counts is None and (scores is not None or free is not None):
        raise InputError("scores and free are about meeting counts, but none are given")
    if scores is not None and method == "sidewalk":
        raise InputError("scores are for the method 'sort', not 'sidewalk'")
    if free is not None and binary:
        raise InputError("free is for several outcomes; with binary, no event is already free")
    return method if scores is None else "sort"


@jit
def _independent(
    keys: Array, given: Individuals, ids: Ids | None, *, form: CallForm
) -> tuple[Array, Array]:
    """Draw everyone's outcome independently. Also returns whether all rows were valid."""
    xp, layout = namespace(given.values), DrawAxes(form.batch, keys)
    people, _ = flatten_people(given, form, 1)
    valid = valid_rows(people)
    drawn = winners(layout.randoms(ids, people), layout.flatten(people.values), form.logits)
    drawn = xp.where(layout.flatten(valid), 1 - drawn if form.binary else drawn, -1)
    return layout.outcomes(drawn, people, 0 if form.binary else -1), xp.all(valid)
