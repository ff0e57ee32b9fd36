"""Entropy weights for zones whose controls sit at several nested levels of geography."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, constant, full, namespace
from jaxsynth._backend.large_kernels import jit_large
from jaxsynth._backend.linalg import factorise
from jaxsynth._backend.ops import matmul
from jaxsynth._backend.segments import segment_sum
from jaxsynth.fitting.weights.dual_newton import Problem, Solution, dual_newton
from jaxsynth.fitting.weights.incidence import DenseIncidence, add_diagonal
from jaxsynth.fitting.weights.interior_point import interior_point


class Nesting(NamedTuple):
    """The `Incidence` of one problem that spans many zones.

    Its records are every pair of a finest zone and a row of the matrix. Its controls are every
    pair of a zone and a control of that zone's level, the finest level first.
    """

    dense: DenseIncidence
    parents: tuple[Array, ...]
    """For each level but the last, the position of each zone's parent in the next."""
    targets: tuple[Array, ...]
    """(zones, controls) for each level. Only their shapes are used here."""

    def totals(self, weights: Array) -> Array:
        xp = namespace(weights)
        sums = self.dense.totals(xp.reshape(weights, (self.targets[0].shape[0], -1)))
        parts = []
        for level, targets in enumerate(self.targets):
            parts.append(sums[:, : targets.shape[1]])
            sums = self._to_parents(level, sums[:, targets.shape[1] :])
        return _joined(parts)

    def spread(self, multipliers: Array) -> Array:
        xp = namespace(multipliers)
        *lower, rows = self._by_level(multipliers)
        for own, parents in zip(reversed(lower), reversed(self.parents), strict=True):
            rows = xp.concat([own, xp.take(rows, parents, axis=0)], axis=1)
        return xp.reshape(self.dense.spread(rows), (1, -1))

    def solver(self, curvature: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Eliminate each zone's own controls, and hand the Schur complement to its parent."""
        xp = namespace(curvature)
        hessian = self.dense.hessian(xp.reshape(curvature, (self.targets[0].shape[0], -1)))
        # A parent's control that its children's already imply has a complement of rounding noise.
        hessian = hessian * constant(1 + 1e-12 * np.eye(hessian.shape[-1]), hessian)
        factors = []
        for level, extra in enumerate(self._by_level(diagonal)):
            own = extra.shape[1]
            solve = factorise(add_diagonal(hessian[:, :own, :own], extra))
            coupling = solve(hessian[:, :own, own:])
            factors.append((solve, coupling))
            complement = hessian[:, own:, own:] - matmul(hessian[:, own:, :own], coupling)
            hessian = self._to_parents(level, complement)

        def solve_all(right_side: Array) -> Array:
            sides = self._by_level(right_side)
            handed = full((sides[0].shape[0], self.dense.matrix.shape[1]), 0, right_side)
            partial = []
            for level, (side, (solve, coupling)) in enumerate(zip(sides, factors, strict=True)):
                own = side.shape[1]
                side = (side - handed[:, :own])[..., None]
                partial.append(solve(side)[..., 0])
                handed = self._to_parents(level, handed[:, own:] + xp.sum(coupling * side, axis=1))
            above = partial[-1]
            for level in reversed(range(len(self.parents))):
                above = xp.take(above, self.parents[level], axis=0)
                partial[level] = partial[level] - xp.sum(
                    factors[level][1] * above[:, None, :], axis=2
                )
                above = xp.concat([partial[level], above], axis=1)
            return _joined(partial)

        return solve_all

    def _by_level(self, values: Array) -> list[Array]:
        edges = [0, *itertools.accumulate(t.shape[0] * t.shape[1] for t in self.targets)]
        return [
            namespace(values).reshape(values[0, start:stop], targets.shape)
            for (start, stop), targets in zip(itertools.pairwise(edges), self.targets, strict=True)
        ]

    def _to_parents(self, level: int, values: Array) -> Array:
        if level == len(self.parents):
            return values
        xp = namespace(values)
        count = self.targets[level + 1].shape[0]
        return xp.moveaxis(
            segment_sum(xp.moveaxis(values, 0, -1), self.parents[level], count), -1, 0
        )


def _joined(parts: list[Array]) -> Array:
    xp = namespace(parts[0])
    return xp.concat([xp.reshape(part, (1, -1)) for part in parts], axis=1)


@jit_large
def newton_nested(nesting: Nesting, problem: Problem, tol: float, max_iter: int) -> Solution:
    """Fit the zones of all levels together, if their controls are feasible."""
    return dual_newton(nesting, problem, _one(problem), tol, max_iter)


@jit_large
def nearest_nested(
    nesting: Nesting, problem: Problem, earlier: Solution, tol: float, max_iter: int
) -> Solution:
    """The nearest fit of all levels together."""
    return interior_point(nesting, problem, earlier, _one(problem), tol, max_iter)


def _one(problem: Problem) -> Array:
    return full((1,), True, problem.start, namespace(problem.start).bool)
