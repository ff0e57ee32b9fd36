"""Fit a group of linked blocks: each tree alone, then all under the controls that they share."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.linalg import factorise
from jaxsynth.fitting.weights.multipliers import BARRED, Goals, Unformed, follow_path, newton
from jaxsynth.fitting.weights.nested import Weights
from jaxsynth.synthesis.blocks import Block
from jaxsynth.synthesis.forest import Forest
from jaxsynth.synthesis.forms import Start
from jaxsynth.synthesis.kernels import Kernels

Each = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""`map`, which may use several threads and devices."""

MOST_CAPS = 8_192
_NEAR_CAP = 0.8
"""Once some kind passes its cap, those above this share of theirs are watched too."""
_ABOVE_ALL = 1e3
_MOST_ROUNDS = 100


class BlockFit(NamedTuple):
    """All that is kept of a block's fit."""

    multipliers: np.ndarray
    """In the order of a `Forest`."""
    capped: np.ndarray
    halved: bool
    settled: bool
    """Whether the solver reached the exact or the nearest fit, rather than running out of steps."""

    def uncapped(self) -> "BlockFit":
        own = len(self.multipliers) - len(self.capped)
        return self._replace(multipliers=self.multipliers[:own], capped=self.capped[:0])

    def weights(self, block: Block, start: Start, run: Kernels) -> Weights:
        return Forest(block, start, run, self.capped, self.halved).weights(self.multipliers)


def fit_group(
    blocks: Sequence[Block], start: Start, run: Kernels, each: Each, near: Sequence[BlockFit] = ()
) -> list[BlockFit]:
    """Only kinds that reach a cap or a floor become controls, so it repeats until no more do.

    `near` are the blocks' fits from a similar start, to go on from.
    """
    design = blocks[0].stock.design
    shared, fits = blocks[0].depth < len(design.levels), [fit.uncapped() for fit in near]
    if not (fits and shared):
        guesses = [fits[i].multipliers if fits else None for i in range(len(blocks))]
        fits = list(each(lambda i: _alone(blocks[i], start, run, guesses[i]), range(len(blocks))))
    held = np.zeros(design.kinds, int)
    if shared:
        fits = _Grove(blocks, start, run, each, held).fit(fits)
    if design.max_expansion is None:
        return fits
    areas = design.zone_area[np.concatenate([block.zones for block in blocks])]
    caps, floors = design.caps, design.floors * np.isin(design.kind_area, areas)
    for _ in range(_MOST_ROUNDS):
        used = np.zeros(len(caps))
        pairs = zip(blocks, fits, strict=True)
        found = each(lambda pair: pair[1].weights(pair[0], start, run).by_kind, pairs)
        for block, weights in zip(blocks, found, strict=True):
            used[block.stock.kinds] += weights
        over = (used > caps * (1 + 1e-9)) & (held <= 0)
        under = (used < floors * (1 - 1e-9)) & (held >= 0)
        if not (over | under).any():
            return fits
        near = [over, under, held != 0, used > caps * _NEAR_CAP, used * _NEAR_CAP < floors]
        held = np.select(near, [1, -1, held, 1, -1])
        if (count := np.count_nonzero(held)) > MOST_CAPS:
            raise InputError(
                f"max_expansion holds back {count:,} kinds of record in linked zones, and "
                f"the limit is {MOST_CAPS:,}. Raise it, or use bounds, which hold in each zone"
                if held.min() >= 0
                else f"{count:,} kinds of record in linked zones are near their least or most "
                f"weight, and the limit is {MOST_CAPS:,}. Lower the least"
            )
        fits = _Grove(blocks, start, run, each, held).fit(fits)
    return [fit._replace(settled=False) for fit in fits]


def _alone(block: Block, start: Start, run: Kernels, guess: np.ndarray | None) -> BlockFit:
    """Newton's method first; the trees that it gives up go on by themselves."""
    plain = block.stock.halves is None or block.stock.design.bounded
    for halved in [False] if plain else [True, False]:
        forest = Forest(block, start, run, halved=halved)
        if plain or halved:
            goals = forest.goals()
            barred = (goals.targets == 0) & (goals.importance > 0) & forest.unsigned()
            barred &= goals.variances == 0
            barred &= not (forest.design.bounds and forest.design.bounds[0])
            barred &= not (forest.bounded and forest.design.floors.any())
            everything = np.ones(forest.trees, bool)
            first = np.where(barred, BARRED, 0.0 if guess is None else guess)
            multipliers, optimal = newton(forest, goals, first, everything)
        if not optimal.all():
            nearest = follow_path(forest, goals, ~optimal)
            multipliers = np.where(optimal[goals.problem], multipliers, nearest.multipliers)
            optimal = optimal | nearest.optimal
        if optimal.all():
            break
    return BlockFit(multipliers, forest.capped, halved, bool(optimal.all()))


class _Grove:
    """Linked blocks as a `System` of one problem.

    Its vectors hold each block's own controls, then those of the shared zones, then the caps. A
    block is in memory only while it is worked on, and hands up a small Schur complement.

    A kind is `held` under its cap (1), over its floor (-1), or not at all. A floor is a cap on
    minus the weight, so the solver sees its total and its multiplier with their signs turned.
    """

    def __init__(
        self, blocks: Sequence[Block], start: Start, run: Kernels, each: Each, held: np.ndarray
    ) -> None:
        self.design = design = blocks[0].stock.design
        capped = np.flatnonzero(held)
        self.each, self.capped, self.bounded = each, capped, design.bounded
        self.forests = [
            Forest(block, start, run, np.flatnonzero(np.isin(block.stock.kinds, capped)))
            for block in blocks
        ]
        self.own = sum(forest.own for forest in self.forests)
        self.shared = {
            level: np.unique([block.positions[level] for block in blocks])
            for level in range(blocks[0].depth, len(design.levels))
        }
        self.places, first = [], 0
        """For each block, where its vectors' entries are in the whole."""
        for forest in self.forests:
            parts, offset = [first + np.arange(forest.own)], self.own
            for level, zones in self.shared.items():
                width = design.levels[level].targets.shape[1]
                zone = np.searchsorted(zones, forest.block.positions[level])
                parts.append(offset + zone * width + np.arange(width))
                offset += len(zones) * width
            parts.append(offset + np.searchsorted(capped, forest.block.stock.kinds[forest.capped]))
            self.places.append(np.concatenate(parts))
            first += forest.own
        self.size = offset + len(capped)
        self.signs = np.concatenate([np.ones(offset), held[capped]])

    def fit(self, earlier: Sequence[BlockFit]) -> list[BlockFit]:
        """Go on from earlier fits, or start again if the shared controls upset them."""
        goals, one, multipliers = self._goals(), np.ones(1, bool), np.zeros(self.size)
        for forest, place, fit in zip(self.forests, self.places, earlier, strict=True):
            kept = np.ones(forest.size, bool)
            kept[forest.size - len(forest.capped) :] = np.isin(forest.capped, fit.capped)
            multipliers[place[kept]] = fit.multipliers
        multipliers *= self.signs
        multipliers[goals.at_most] = multipliers[goals.at_most].clip(max=0)
        solved = newton(self, goals, multipliers, one)
        if not solved.optimal:
            solved = follow_path(self, goals, one)
        multipliers = solved.multipliers * self.signs
        return [
            BlockFit(multipliers[place], forest.capped, False, bool(solved.optimal[0]))
            for forest, place in zip(self.forests, self.places, strict=True)
        ]

    def soften(self, softness: np.ndarray) -> None:
        for forest in self.forests:
            forest.soften(softness)

    def totals(self, multipliers: np.ndarray, active: np.ndarray) -> np.ndarray:
        totals, multipliers = np.zeros(self.size), multipliers * self.signs
        for place, found in zip(self.places, self._all(Forest.totals, multipliers), strict=True):
            totals[place] += found
        return np.asarray(totals * self.signs)

    def solve(
        self, multipliers: np.ndarray, equations: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        multipliers, equations = multipliers * self.signs, equations.copy()
        equations[1:] *= self.signs
        if self.design.wide:
            return np.asarray(self._hessian(multipliers).solve(equations) * self.signs)
        diagonal, rest, _ = equations[:, self.own :].copy()
        matrix = np.zeros((len(rest), len(rest)))
        found, pending = self._all(Forest.eliminate, multipliers, equations), []
        for place, (steps, complement) in zip(self.places, found, strict=True):
            shared = place[len(steps) :] - self.own
            matrix[np.ix_(shared, shared)] += complement[:, :-1]
            rest[shared] += complement[:, -1]
            pending.append((steps, shared))
        top = factorise(matrix, diagonal, ridged=True)(rest[:, None])[:, 0]
        own = [x[:, -1] - x[:, :-1] @ top[shared] for x, shared in pending]
        return np.asarray(np.concatenate([*own, top]) * self.signs)

    def _hessian(self, multipliers: np.ndarray) -> Unformed:
        """That of a wide design. Every block's slopes stay in memory meanwhile."""
        parts = list(zip(self.places, self._all(Forest.hessian, multipliers), strict=True))
        everywhere = np.concatenate(self.places)

        def gathered(found: Iterable[np.ndarray]) -> np.ndarray:
            return np.bincount(everywhere, np.concatenate(list(found)), self.size)

        def times(vector: np.ndarray) -> np.ndarray:
            return gathered(self.each(lambda part: part[1].times(vector[part[0]]), parts))

        return Unformed(times, gathered(hessian.diagonal for _, hessian in parts))

    def _all(self, method: Callable[..., Any], *vectors: np.ndarray) -> Iterable[Any]:
        def call(number: int) -> Any:
            forest, place = self.forests[number], self.places[number]
            found = method(forest, *(x[..., place] for x in vectors), np.ones(forest.trees, bool))
            forest.release()
            return found

        return self.each(call, range(len(self.forests)))

    def _goals(self) -> Goals:
        design = self.design
        targets, importance, size, variances = np.zeros((4, self.size))
        for forest, place in zip(self.forests, self.places, strict=True):
            own = forest.goals()
            targets[place], importance[place] = own.targets, own.importance
            variances[place] = own.variances
            size[place] += np.where(
                np.arange(forest.size) < forest.own, own.size, forest.sizes().sum()
            )
        first = self.own
        for level, zones in self.shared.items():
            wanted, columns = design.levels[level].targets[zones], design.columns(level)
            here = slice(first, first := first + wanted.size)
            targets[here] = (np.nan_to_num(wanted) / design.units[columns]).ravel()
            importance[here] = np.where(np.isnan(wanted), 0, design.priority[columns]).ravel()
            variances[here] = design.variances[level][zones].ravel()
        if design.max_expansion is not None:
            limits = design.caps[self.capped], -design.floors[self.capped]
            targets[first:] = np.where(self.signs[first:] > 0, *limits)
            size[first:] = np.abs(targets[first:])
            importance[first:] = design.priority.max() * (1 if design.sized else _ABOVE_ALL)
        return Goals(
            targets,
            importance * (size > 0),
            np.where(size > 0, size, 1),
            np.arange(self.size) >= first,
            np.zeros(self.size, int),
            1,
            variances,
        )
