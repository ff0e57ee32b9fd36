"""Free outcomes: those without a target.

They are pooled into the first of them, whose target is whatever the other outcomes leave.
"""

import dataclasses
import math

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, Backend, is_traced, namespace
from jaxsynth._backend.calls.checks import on_host
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.indexed.segments import look_up
from jaxsynth.alignment.people import People


def read_free(backend: Backend, free: ArrayLike | None, name: str, table: Array) -> Array | None:
    """Check the mask `free`, and broadcast it to `table`, the argument called `name`."""
    if free is None:
        return None
    given = free if is_traced(free) else on_host(free, "free")
    shape, wanted = np.shape(given), tuple(table.shape)
    has_outcomes = 0 < len(shape) <= len(wanted) and shape[-1] == wanted[-1]
    broadcasts = all(n in (1, m) for n, m in zip(shape[::-1], wanted[::-1], strict=False))
    if not (has_outcomes and broadcasts):
        raise InputError(
            f"free must have True or False for each outcome, in a shape that broadcasts to that of "
            f"{name}, {wanted}, not {shape}"
        )
    if not is_traced(given) and not np.isin(given, (0, 1)).all():
        raise InputError("free must have True or False for each outcome, not the outcomes' numbers")
    return backend.xp.broadcast_to(backend.floats(free, "free") != 0, wanted)


def without_free(targets: Array, free: Array | None) -> Array:
    """Return the targets, with 0 at each free outcome."""
    return targets if free is None else namespace(targets).where(free, 0, targets)


def pool_of(free: Array, axis: int) -> Array:
    """Mark the first free outcome along an axis, which stands for all of them."""
    xp = namespace(free)
    return free & (xp.cumulative_sum(xp.astype(free, xp.int32), axis=axis) == 1)


def pooled(people: People, free: Array) -> People:
    """Move everyone's chances of the `free` (problems, groups, outcomes) to the first of those."""
    xp, values = namespace(free), people.values
    pool, free = (look_up(mask, people.groups) for mask in (pool_of(free, -1), free))
    never = -math.inf if people.logits else 0.0
    chances = xp.where(free, values, never)
    if people.logits:
        top = detach(xp.max(chances, axis=-1, keepdims=True))
        some = top > never
        odds = xp.sum(xp.exp(chances - xp.where(some, top, 0.0)), axis=-1, keepdims=True)
        together = xp.where(some, top + xp.log(xp.where(some, odds, 1.0)), never)
    else:
        together = xp.sum(chances, axis=-1, keepdims=True)
    values = xp.where(pool, together, xp.where(free, never, values))
    return dataclasses.replace(people, values=values)
