"""Read and check the target margins, for every form of copula-based joint fitting."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    default_tolerance,
    is_traced,
    namespace,
    to_numpy,
)
from jaxsynth._backend.batches import flatten_batch
from jaxsynth._backend.calls.checks import (
    first_index,
    non_negative,
    number,
    require_axes,
    require_non_negative,
    subscript,
)
from jaxsynth._backend.calls.results import MOST_PEOPLE, USE_FLOAT64
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.fitting.tables.margins import Shape
from jaxsynth.fitting.tables.polish import PERSON_SLACK

Targets: TypeAlias = tuple[Array | None, ...]
"""For each axis its margin (..., levels), or `None` to leave it alone."""


def listed(margins: Sequence[ArrayLike | None], name: str = "margins") -> Sequence[ArrayLike]:
    """Refuse anything but a list: the rows of an array could as well be zones as axes."""
    if not isinstance(margins, list | tuple):
        raise InputError(
            f"{name} must be a list with an entry for each axis, not {type(margins).__name__}"
        )
    return margins


def read_targets(margins: Sequence[ArrayLike | None], ndim: int, backend: Backend) -> Targets:
    """Convert the margins to arrays, and check their shapes."""
    if len(margins) != ndim:
        raise InputError(
            f"there are {ndim} axes but {len(margins)} margins; give one for each axis, "
            "and None for an axis that keeps its own"
        )
    targets = tuple(
        None if margin is None else backend.floats(margin, f"margins[{k}]")
        for k, margin in enumerate(margins)
    )
    for name, margin in _named(targets).items():
        require_axes(name, margin, levels=None)
    return targets


def leading_axes(targets: Targets) -> dict[str, Shape]:
    """Return each margin's batch shape, by its name."""
    return {name: tuple(margin.shape[:-1]) for name, margin in _named(targets).items()}


def as_rows(array: Array, batch: Shape, ndim: int) -> Array:
    """Flatten the batch to (problems, *last `ndim` axes), or to one row if all share it."""
    tail = tuple(array.shape[array.ndim - ndim :])
    if math.prod(array.shape[: array.ndim - ndim]) == 1 and math.prod(batch):
        return namespace(array).reshape(array, (1, *tail))
    return flatten_batch(array, batch, ndim)


def cleaned(values: Array) -> tuple[Array, Array]:
    """Put zeros in place of each invalid row of masses, and say which rows are valid."""
    xp = namespace(values)
    usable = xp.all(non_negative(values), axis=1) & xp.isfinite(xp.sum(values, axis=1))
    return xp.where(usable[:, None], values, 0.0), usable


def flat_targets(targets: Targets, batch: Shape, mass: Array) -> tuple[Targets, Array, Array]:
    """Return the margins with a row for each problem, its total, and whether it can be fitted.

    `mass` is the seed's total, which is kept if no margin is given. Invalid rows become zeros.
    """
    xp = namespace(mass)
    pairs = [(None, True) if m is None else cleaned(as_rows(m, batch, 1)) for m in targets]
    totals = [xp.sum(margin, axis=1) for margin, _ in pairs if margin is not None] or [mass]
    most, least = functools.reduce(xp.maximum, totals), functools.reduce(xp.minimum, totals)
    valid = ~_disagree(most, least) & ((mass > 0) | (most == 0))
    for _, usable in pairs:
        valid = valid & usable
    return tuple(margin for margin, _ in pairs), most, valid


def may_be_invalid(valid: Array) -> bool:
    """Return whether any problem is marked invalid, or the marks are traced and cannot be read."""
    return is_traced(valid) or not to_numpy(valid).all()


def require_fittable(name: str, seed: Array, ndim: int, targets: Targets) -> None:
    """Refuse bad values, unequal totals, and a seed of zeros whose margins are not zero.

    Traced arrays are skipped. `name` is the seed's name in messages, and `ndim` its rank without
    the batch axes.
    """
    totals = {
        label: _concrete_total(label, margin, 1)
        for label, margin in _named(targets).items()
        if not is_traced(margin)
    }
    for (one, ours), (other, theirs) in itertools.combinations(totals.items(), 2):
        ours, theirs = np.broadcast_arrays(ours, theirs)
        if (differs := _disagree(np.maximum(ours, theirs), np.minimum(ours, theirs))).any():
            place = first_index(differs)
            raise InputError(
                f"{_problem(place)}{one} adds up to {number(ours[place])} but {other} to "
                f"{number(theirs[place])}, a difference of {abs(ours[place] - theirs[place]):.3g}. "
                "No table has both: scale them to one total"
            )
    if not is_traced(seed):
        mass = _concrete_total(name, seed, ndim)
        for label, total in totals.items():
            if (empty := (mass == 0) & (total > 0)).any():
                raise InputError(
                    f"{_problem(first_index(empty))}{name} holds nothing but zeros, "
                    f"so there is nothing to fit to {label}"
                )


def warn_if_imprecise(function: str, targets: Targets, achieved: Callable[[int], Array]) -> None:
    """Say so if rounding has moved people between the levels of a concrete result.

    A level is a difference of cumulative shares, so even a small one has the total's rounding
    error. `achieved` gives the result's margin on an axis, and is called only for large totals.
    """
    for axis, margin in enumerate(targets):
        if margin is None:
            continue
        wanted = to_numpy(margin)
        totals = wanted.sum(axis=-1, keepdims=True, dtype=float)
        rounding_error = default_tolerance(np, wanted.dtype) * totals
        if not (large := (rounding_error > PERSON_SLACK) & (totals <= MOST_PEOPLE)).any():
            continue
        got, wanted = np.broadcast_arrays(achieved(axis), wanted)
        misses = np.abs(got - wanted) * large
        if (missed := misses > PERSON_SLACK).any():
            *zone, level = place = first_index(missed & (misses == np.nanmax(misses)))
            warn(
                f"{_problem(tuple(zone))}margins[{axis}][{level}] is {number(wanted[place])}, but "
                f"{function} gives {number(got[place])}: at this total {wanted.dtype} cannot "
                "tell that the margins differ, or keep every person in place. "
                + (USE_FLOAT64 if wanted.dtype == np.float32 else "Make their totals agree."),
                InputWarning,
            )
            return


def warn_if_rows_imprecise(function: str, targets: Targets, codes: Array, weights: Array) -> None:
    """Call `warn_if_imprecise` for a result that lists its cells or records."""

    def achieved(axis: int) -> Array:
        margin: Array = targets[axis]
        levels, seen = np.maximum(to_numpy(codes)[..., axis], 0), to_numpy(weights)
        sums = np.zeros((*seen.shape[:-1], margin.shape[-1]))
        for zone in np.ndindex(seen.shape[:-1]):
            sums[zone] = np.bincount(levels[zone], seen[zone], margin.shape[-1])
        return sums

    if not is_traced(targets, codes, weights):
        warn_if_imprecise(function, targets, achieved)


def require_mass(name: str, masses: Array, ndim: int = 1) -> None:
    """Refuse concrete masses that are negative, not finite, or all zero."""
    if not is_traced(masses) and (empty := _concrete_total(name, masses, ndim) == 0).any():
        raise InputError(f"{name}{subscript(first_index(empty))} holds nothing but zeros")


def _concrete_total(name: str, array: Array, ndim: int) -> Array:
    """Sum the last `ndim` axes of a concrete array, and refuse invalid masses."""
    require_non_negative(name, array)
    with np.errstate(over="ignore"):
        total = np.asarray(to_numpy(array).sum(axis=tuple(range(-ndim, 0))))
    if not np.isfinite(total).all():
        raise InputError(f"the total of {name} overflows {total.dtype}; scale it down")
    return total


def _named(targets: Targets) -> dict[str, Array]:
    return {f"margins[{k}]": margin for k, margin in enumerate(targets) if margin is not None}


def _disagree(most: Array, least: Array) -> Array:
    return most - least > default_tolerance(namespace(most), most.dtype) * most


def _problem(place: Shape) -> str:
    return f"problem {subscript(place)}: " if place else ""
