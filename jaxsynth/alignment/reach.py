"""Which targets can be reached, given that a probability of zero stays zero.

By Hall's theorem, they all can unless some set of outcomes asks for more than the weight of the
individuals who can have one of them. The shifts of such a set grow without bound, so it is enough
to try the sets of the k largest shifts.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.arrays import Array, arange, namespace
from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.indexed.moments import Columns, segment_moments
from jaxsynth._backend.indexed.segments import look_up
from jaxsynth.alignment.people import People, possible, weights_of


def shortfall(people: People, targets: Array, shifts: Array) -> Array:
    """Return by how much each group's targets exceed the weight that could meet them.

    This is the largest excess over the sets of the k outcomes with the largest shifts, less
    rounding error. A positive value proves that the targets cannot be reached.
    """
    xp, outcomes = namespace(shifts), shifts.shape[-1]
    order = xp.argsort(-shifts, axis=-1, stable=True)
    ranks = xp.argsort(order, axis=-1)

    def observe(some: People) -> tuple[Columns, Array]:
        first = xp.min(xp.where(possible(some), look_up(ranks, some.groups), outcomes), axis=-1)
        inside = xp.astype(first[..., None] <= arange(outcomes, ranks), shifts.dtype)
        return lambda a: inside[..., a], weights_of(some)

    most, _ = segment_moments(observe, people, people.groups, shifts.shape[1])
    asked = xp.cumulative_sum(xp.take_along_axis(targets, order, axis=-1), axis=-1)
    rounding = 4 * float(xp.finfo(asked.dtype).eps) * asked
    return xp.max(asked - most - rounding, axis=-1)


def describe_reach(
    can: Array,
    weights: Array,
    targets: Array,
    shifts: Array,
    names: Sequence[str],
    free: Array | None = None,
) -> str:
    """Say which targets of one infeasible group are out of reach. Takes NumPy arrays.

    `can` (individuals, outcomes) says who can have which outcome. `names` has a phrase for each
    outcome, and `free` marks those that have no target, which are treated as one.
    """
    if free is not None and free.any():
        can = np.column_stack([can[:, ~free], can[:, free].any(axis=1)])
        targets = np.append(targets[~free], weights.sum() - targets[~free].sum())
        shifts = np.append(shifts[~free], shifts[free][0])
        names = [*itertools.compress(names, ~free), "the free outcomes"]
    order = np.argsort(-shifts, kind="stable")
    singles = [[a] for a in range(len(targets))]
    larger = [sorted(order[:k]) for k in range(2, len(targets) - 1)]

    def limits(outcomes: list[int]) -> tuple[float, float]:
        """Return the weight of those who must have one of these outcomes, and of those who can."""
        forced = ~np.delete(can, outcomes, axis=1).any(axis=1)
        return weights[forced].sum(), weights[can[:, outcomes].any(axis=1)].sum()

    def miss(outcomes: list[int]) -> float:
        (low, high), target = limits(outcomes), targets[outcomes].sum()
        # Rounded, so that of two descriptions of one conflict the first is given.
        return round(float(max(low - target, target - high) / (weights.sum() or 1)), 12)

    worst = max(singles + larger, key=miss)
    low, high = map(number, limits(worst))
    subject = " and ".join(names[a] for a in worst) + (" together" if len(worst) > 1 else "")
    return (
        f"The target for {subject} is {number(targets[worst].sum())}, but the reachable range is "
        f"{low} to {high}, since probabilities of 0 and 1 are kept. Move the target into that "
        "range, or give the outcome a chance for more individuals."
    )
