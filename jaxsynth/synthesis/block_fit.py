"""Fractional weights for each kind of record in each zone of a block."""

import itertools

import numpy as np

from jaxsynth.fitting.weights.calibrate import nearest_weights, newton_weights
from jaxsynth.fitting.weights.dual_newton import Problem
from jaxsynth.fitting.weights.incidence import (
    Controls,
    DenseIncidence,
    relative_importance,
    typical_entries,
)
from jaxsynth.fitting.weights.nested import Nesting, nearest_nested, newton_nested
from jaxsynth.synthesis.design import Block, Design
from jaxsynth.synthesis.halves import Halves
from jaxsynth.synthesis.kernels import Kernels, padded

_TOL = 1e-10
_STEPS = 300
_STRAGGLERS = 4


def fit_block(
    design: Design, block: Block, start: np.ndarray, halves: Halves | None, run: Kernels
) -> tuple[np.ndarray, bool]:
    """The weights, and whether they are the exact or nearest fit, not the end of the steps."""
    if halves:
        return _by_halves(design, block, start, halves, run)
    zones = len(start)
    start = padded(start, block.room[0])
    targets = [padded(level.targets, n) for level, n in zip(block.levels, block.room, strict=True)]
    if len(targets) == 1:
        weights, settled = _own_level(design, design.incidence, targets[0], start, run)
    else:
        weights, settled = _all_levels(design, block, targets, start, run)
    return weights[:zones], settled


def _by_halves(
    design: Design, block: Block, start: np.ndarray, halves: Halves, run: Kernels
) -> tuple[np.ndarray, bool]:
    targets, areas = block.levels[0].targets, design.zone_area[block.zones]
    weights, converged = np.empty_like(start), np.empty(len(start), bool)
    for area in np.unique(areas):
        zones = np.flatnonzero(areas == area)
        # The zones of an area start from multiples of the same weights.
        shared = start[zones[np.argmax(targets[zones, 0])]]
        weights[zones], converged[zones] = halves.fit(shared, targets[zones], _TOL)
    left, settled = np.flatnonzero(~converged), True
    for first in range(0, len(left), _STRAGGLERS):
        zones = left[first : first + _STRAGGLERS]
        wanted, given = (padded(x[zones], _STRAGGLERS) for x in (targets, start))
        found, done = _own_level(design, design.incidence, wanted, given, run)
        weights[zones], settled = found[: len(zones)], settled and done
    return weights, settled


def _own_level(
    design: Design, incidence: np.ndarray, targets: np.ndarray, start: np.ndarray, run: Kernels
) -> tuple[np.ndarray, bool]:
    importance = np.where(np.isnan(targets), 0, design.importance[design.columns(0)])
    given = Controls(incidence, np.nan_to_num(targets), start, importance, *design.limits(start))
    problem, solution = run(newton_weights, given, _TOL, _STEPS)
    if left := int(np.count_nonzero(~solution.optimal)):
        fallback = run.for_stragglers(left * len(incidence))
        solution = fallback(nearest_weights, incidence, problem, solution, _TOL, _STEPS)
    return solution.weights, bool(solution.optimal.all())


def _all_levels(
    design: Design, block: Block, targets: list[np.ndarray], start: np.ndarray, run: Kernels
) -> tuple[np.ndarray, bool]:
    units = typical_entries(design.incidence)
    parents = [np.zeros(room, int) for room in block.room[:-1]]
    for parent, (child, above) in zip(parents, itertools.pairwise(block.levels), strict=True):
        parent[child.of_zone] = above.of_zone
    dense = DenseIncidence(design.incidence / units).with_pairs(len(start))
    nesting = Nesting(dense, tuple(parents), tuple(targets))

    def for_each_zone(by_control: np.ndarray) -> np.ndarray:
        rows = [np.tile(by_control[design.columns(i)], len(t)) for i, t in enumerate(targets)]
        return np.concatenate(rows)[None]

    def problem(start: np.ndarray, own: np.ndarray) -> Problem:
        wanted = np.concatenate([t.ravel() for t in (own, *targets[1:])]) / for_each_zone(units)
        with np.errstate(all="ignore"):
            importance = for_each_zone(relative_importance(design.importance))
        return Problem(
            start.reshape(1, -1),
            *design.limits(start.reshape(1, -1)),
            np.nan_to_num(wanted),
            np.where(np.isnan(wanted), 0, importance),
            for_each_zone(np.asarray((design.incidence >= 0).all(axis=0))),
        )

    whole = quick = problem(start, targets[0])
    settled = True
    if design.bounds is None:
        # Each zone alone is a far smaller problem. Its solution is a warm start, and what it
        # reaches is a feasible target, so one infeasible zone need not slow all the others.
        own, coarse = np.unique(design.incidence[:, design.columns(0)], axis=0, return_inverse=True)
        pooled = np.zeros((len(own), len(start)))
        np.add.at(pooled, coarse, start.T)
        alone, settled = _own_level(design, own, targets[0], pooled.T, run)
        factors = np.divide(alone, pooled.T, out=np.zeros_like(alone), where=pooled.T > 0)
        quick = problem(
            start * factors[:, coarse], np.where(np.isnan(targets[0]), np.nan, alone @ own)
        )
    solution = run(newton_nested, nesting, quick, _TOL, _STEPS)
    if not (settled and solution.optimal.all()):
        fallback = run.for_stragglers(start.size)
        solution = fallback(nearest_nested, nesting, whole, solution, _TOL, _STEPS)
    return solution.weights.reshape(start.shape), bool(solution.optimal.all())
