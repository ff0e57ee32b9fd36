"""From probabilities to outcomes: independently, or with exact counts."""

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    integer_dtype,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.checks import (
    batch_shape,
    first_index,
    on_host,
    require_choice,
    require_values,
    subscript,
)
from jaxsynth._backend.control import jit
from jaxsynth._backend.door import door
from jaxsynth._backend.errors import InputError, Status
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.random import Key, as_keys, member_keys
from jaxsynth._choices import DRAWS
from jaxsynth.alignment.draws.arguments import read_ids, read_scores, warn_of_repeats
from jaxsynth.alignment.draws.exact import Request, draw_exactly
from jaxsynth.alignment.draws.layout import Layout
from jaxsynth.alignment.draws.luck import Ids
from jaxsynth.alignment.draws.race import winners
from jaxsynth.alignment.free import read_free, without_free
from jaxsynth.alignment.inputs import (
    Form,
    Individuals,
    flatten_people,
    in_label_order,
    read_form,
    read_individuals,
    require_valid,
)
from jaxsynth.alignment.logit_scale import explain, refuse_bad_input
from jaxsynth.alignment.people import valid_rows
from jaxsynth.alignment.scaling import scale

_NAMES = "probabilities", "counts"


@door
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
        given out for the highest sum of scores. Luck breaks ties, and of the probabilities only
        the zeros and ones matter.
    free
        The outcomes that have no count, as in `logit_scale`.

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
    method = _method(method, counts, scores, free, binary)
    backend = resolve(probabilities, counts, groups, weights, ids, scores, free, key=key)
    if counts is None:
        groups = weights = None
    probabilities, counts, weights, groups, ids, scores, free = in_label_order(
        _NAMES, probabilities, counts, weights, groups, binary, ids=ids, scores=scores, free=free
    )
    given, leading = read_individuals(backend, _NAMES[0], probabilities, weights, groups, binary)
    if ids is not None:
        ids = read_ids(backend, ids, given.values.shape[-1 if binary else -2])
        leading["ids"] = tuple(ids.low.shape[:-1])
    if counts is None:
        form = Form(batch_shape(**leading), logits, binary)
        drawn, sound = _independent(
            _keys(key, backend, members, form), detach(given), ids, form=form
        )
        if not is_traced(sound) and not sound:
            require_valid(_NAMES[0], given, form, 1)
        warn_of_repeats(ids, given, form)
        return drawn

    outcomes = None if binary else given.values.shape[-1]
    if method == "sidewalk" and outcomes not in (None, 2):
        raise InputError(f"method 'sidewalk' is for two outcomes, not {outcomes}; use 'pivotal'")
    if scores is not None:
        scores = read_scores(backend, scores, given, binary)
        leading["scores"] = tuple(scores.shape[: -1 if binary else -2])
    counts, free = _read_counts(backend, counts, free, not round_counts and weights is None)
    form = read_form(
        given, leading, "counts", counts, logits=logits, binary=binary, outcomes=outcomes
    )
    request = detach(Request(given, counts, free, ids, scores))
    drawn, status = draw_exactly(
        _keys(key, backend, members, form), request, form=form, method=method
    )
    if not is_traced(status) and to_numpy(status).any():
        _refuse(backend, request, form, status)
    warn_of_repeats(ids, given, form)
    return drawn


def _method(
    method: str, counts: ArrayLike, scores: ArrayLike, free: ArrayLike, binary: bool
) -> str:
    """The method that the options mean together."""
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


def _read_counts(
    backend: Backend, counts: ArrayLike, free: ArrayLike | None, whole: bool
) -> tuple[Array, Array | None]:
    """The counts, as integers if they must be `whole`, and the mask of the free outcomes."""
    if free is not None:
        # Anything may stand at a free outcome, and NaN is no integer.
        floats = backend.floats(counts, "counts")
        free = read_free(backend, free, "counts", floats)
        if not is_traced(counts, free):
            counts = without_free(on_host(counts, "counts"), to_numpy(free))
    return (backend.integers if whole else backend.floats)(counts, "counts"), free


def _keys(key: Key, backend: Backend, members: int | None, form: Form) -> Array:
    keys = as_keys(key, backend.xp)
    batch_shape(key=keys.shape, probabilities=form.batch)
    return member_keys(keys, members, len(form.batch))


@jit
def _independent(
    keys: Array, given: Individuals, ids: Ids | None, *, form: Form
) -> tuple[Array, Array]:
    xp, layout = namespace(given.values), Layout(form.batch, keys)
    people, _ = flatten_people(given, form, 1)
    valid = valid_rows(people)
    drawn = winners(layout.luck(ids, people), layout.line(people.values), form.logits)
    drawn = xp.where(layout.line(valid), 1 - drawn if form.binary else drawn, -1)
    return xp.astype(layout.by_draw(drawn), integer_dtype(drawn)), xp.all(valid)


def _refuse(backend: Backend, request: Request, form: Form, status: Array) -> None:
    """Raise for the first group that could not be drawn."""
    given, _, free, _, scores = request
    counts = without_free(request.counts, free)
    if scores is not None:
        rule = "it must be finite. To rule someone in or out, use a probability of 1 or 0"
        require_values("scores", scores, namespace(scores).isfinite(scores), rule)
    refuse_bad_input(_NAMES, given, counts, form, status)
    place = first_index(to_numpy(status) != 0)
    reason = "Aligning the probabilities to them did not converge; work in float64."
    tol = backend.floats(backend.tolerance(None), "tol")
    fit = scale(given, backend.floats(counts, "counts"), free, tol, 100, form=form, method="auto")
    if to_numpy(status)[place] == Status.INFEASIBLE:
        reason = explain(given, counts, free, form, status, fit.shifts, place)
    raise InputError(f"counts{subscript(place)} cannot be drawn. {reason}")
