"""Draw random targets near the given ones, which agree with each other as well as those do.

Controls are tied by linear *relations*: the categories of a table add up to the zone's size, say.
Each target is multiplied by noise, and then the nearest targets in relative entropy are found that
keep every relation, one level after another from the finest.
"""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.control import scan
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.linalg import solve_stack
from jaxsynth._backend.ops import matmul
from jaxsynth._backend.randomness.random import fold_in, uniform
from jaxsynth._backend.sparse import dense
from jaxsynth.synthesis.layout.arrays import flattened
from jaxsynth.synthesis.layout.clashes import by_level
from jaxsynth.synthesis.layout.design import Design

MOST_CONTROLS = 4_096
"""The most controls whose relations are sought, which takes a dense eigendecomposition."""
_STEPS = 12
"""The number of Newton steps that restore the relations."""
_FREE = 1e4
"""How much more readily a control with no target (NaN) moves than the zone's largest target."""
_STREAM = 2**32 - 2
"""No member has this index, so one key can serve both a perturbation and a draw."""


class Relations(NamedTuple):
    """The linear relations in which one level's controls take part.

    A relation is a set of coefficients for the controls, whose weighted sum is 0 for every record.
    Each control is first divided by its entry of `units`: what a typical record adds to it.
    """

    of_level: Array
    """The coefficients of this level's controls, as (controls, relations)."""
    below: Array
    """The same for the controls of the finer levels."""
    units: Array
    parents: Array
    """For each zone of the level below, its zone of this one."""


def relations_of(design: Design) -> tuple[Relations, ...]:
    """Return each level's relations, from the null space of the incidence.

    A zone's size counts as a level below the finest.
    """
    gram = dense(design.incidence.T @ design.incidence) / np.outer(design.units, design.units)
    relations, zones = [], np.arange(len(design.zone_area))
    for number, level in enumerate(design.levels):
        first, last = design.columns(number).start or design.sized, design.columns(number).stop
        values, vectors = np.linalg.eigh(gram[:last, :last])
        null = vectors[:, values < 1e-12 * values.max()]
        # Keep only the relations that involve this level's controls.
        _, singular_values, rotation = np.linalg.svd(null[first:], full_matrices=False)
        null = null @ rotation[singular_values > 1e-6].T
        parents = np.zeros(len(design.levels[max(number - 1, 0)].targets), int)
        parents[zones] = level.of_zone
        zones = level.of_zone
        relations.append(Relations(null[first:], null[:first], design.units[first:last], parents))
    return tuple(relations)


def perturbed(
    levels: tuple[Relations, ...], zones: tuple[int, ...], targets: Array, key: Array, error: Array
) -> Array:
    """Return random targets near `targets`, in the same layout.

    `targets` is flat, with each zone's controls, level by level. It is `Design.targets` without the
    padding at its end. `zones` is the number of zones in each level. The noise is log-normal with
    a mean of 1, and `error` is the standard deviation of its logarithm.
    """
    xp, sized = namespace(targets), len(levels[0].below)
    first, second, rounding = uniform(fold_in(key, _STREAM), (3, len(targets)), targets)
    # This is the transform of Box and Muller.
    normal = xp.sqrt(-2 * xp.log(first)) * xp.cos(2 * np.pi * second)
    shapes = [(count, len(level.of_level)) for count, level in zip(zones, levels, strict=True)]
    shapes[0] = zones[0], shapes[0][1] + sized
    given, noise = by_level(targets, shapes), by_level(error * normal - error**2 / 2, shapes)

    # Draw the zones' sizes first. They are rounded at random, and no inhabited zone is emptied.
    old = given[0][:, :sized]
    sizes = xp.floor(old * xp.exp(noise[0][:, :sized]) + rounding[: zones[0], None])
    sizes = xp.maximum(sizes, 1.0 * (old > 0))
    drawn, changes = [], sizes - old
    for level, count, stated, logs in zip(levels, zones, given, noise, strict=True):
        stated, logs = stated[:, -len(level.of_level) :], logs[:, -len(level.of_level) :]
        changes = segment_sum(changes.T, level.parents, count).T
        change = _related(level, stated / level.units, logs, matmul(changes, level.below))
        drawn.append(stated + change * level.units)
        changes = xp.concat([changes, change], axis=1)
    drawn[0] = xp.concat([sizes, drawn[0]], axis=1)
    return flattened(drawn)


def _related(level: Relations, targets: Array, noise: Array, below: Array) -> Array:
    """Return random changes to one level's targets that keep every relation.

    `noise` is the logarithm of each target's random factor. `below` is (zones, relations): what the
    changes at finer levels have added to each relation, and this level must cancel. Newton's method
    finds `logs`, the corrections to `noise` that do so.
    """
    xp, free, relations = namespace(targets), namespace(targets).isnan(targets), level.of_level
    sizes = xp.where(free, 0.0, xp.abs(targets))
    slack = _FREE * (1 + xp.max(sizes, axis=1, keepdims=True)) * free

    def changes(logs: Array) -> Array:
        return sizes * xp.expm1(noise + logs) + slack * logs

    def newton(logs: Array, _: Array) -> tuple[Array, None]:
        slopes = sizes * xp.exp(noise + logs) + slack
        hessians = matmul(slopes[:, None, :] * relations.T, relations)
        ridge = 1e-12 * xp.sum(slopes, axis=1, keepdims=True) + 1e-8 * xp.ones(relations.shape[1])
        misses = matmul(changes(logs), relations) + below
        step = matmul(solve_stack(hessians, ridge, -misses[..., None])[..., 0], relations.T)
        step *= (sizes > 0) | free
        return logs + step / xp.maximum(xp.max(xp.abs(step), axis=1, keepdims=True), 1.0), None

    logs = xp.zeros_like(sizes)
    return changes(scan(newton, logs, xp.arange(_STEPS))[0] if relations.shape[1] else logs)
