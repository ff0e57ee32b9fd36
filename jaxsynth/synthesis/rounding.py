"""Whole counts for each kind in each zone of a block, one level of distinctions at a time.

The zones are first rounded to their own controls, among the few classes that those tell apart. Each
count is then dealt among the classes of the next level, which disturbs nothing below. A
parent of many zones picks among their deals, and each parent hands what is left of its error down
to its zones, a little to each. A zone's search weighs all the controls above it at once, so it may
break one of its own on the way to mending a parent's.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxsynth.synthesis.blocks import Block
from jaxsynth.synthesis.classes import Classes
from jaxsynth.synthesis.kernels import Kernels
from jaxsynth.synthesis.quotas import trim_kinds
from jaxsynth.synthesis.redealing import redeal
from jaxsynth.synthesis.stage import Stage, Turn
from jaxsynth.synthesis.tally import Limits, Tally
from jaxsynth.synthesis.turns import Turns


class Rounder:
    """Rounds one block's weights, for any members."""

    def __init__(
        self,
        block: Block,
        weights: np.ndarray,
        targets: Sequence[np.ndarray],
        limits: Limits,
        run: Kernels,
        classes: Sequence[Classes],
    ) -> None:
        self.block, self.design, self.targets = block, block.stock.design, targets
        self.weights, self.limits, self.run = weights, limits, run
        self.classes, self.sizes = classes, weights.sum(axis=1)
        if self.design.sized:
            self.sizes = np.where(self.sizes > 0, block.levels[0].targets[:, 0], 0)

    @cached_property
    def stages(self) -> list[Stage]:
        return [Stage(self.block, each, self.weights, self.run) for each in self.classes]

    def round(self, seeds: np.ndarray) -> Tally:
        """`seeds` (members, zones, 2) are random int32. A member depends on its own alone."""
        tally = Tally(self.block, self.targets, seeds)
        sizes = self.sizes[tally.zone]

        def mend(stage: Stage, level: int, wanted: np.ndarray, limits: Limits) -> None:
            turns = Turns(tally, stage, level, sizes, wanted)
            while turn := turns.next():
                turns.note(turn, *stage.search(tally, turn, limits))

        for stage in self.stages:
            coarse = tally.counts if stage.level else sizes[:, None]
            tally.take(*stage.dealt(tally, coarse, np.arange(len(sizes))))
            redeal(tally, stage, coarse, sizes)
            limits = self._limits_of(stage)
            if limits.quota is not None:
                costs = [standing.cost for standing in tally.levels[:-1]]
                trim_kinds(tally, self.weights, limits)
                for level, before in enumerate(costs):
                    mend(stage, level, tally.levels[level].cost > before, limits)
            mend(stage, stage.level, np.asarray(True), limits)
        return tally

    def rehearse(self, members: int) -> None:
        """Call each kernel that `round` would, with no step to take."""
        tally = Tally(self.block, self.targets, np.zeros((members, len(self.sizes), 2), np.int32))
        sizes, first, one = self.sizes[tally.zone], np.zeros(1, int), np.ones(1)
        for stage in self.stages:
            coarse = tally.counts if stage.level else sizes[:, None]
            tally.take(*stage.dealt(tally, coarse, np.arange(members)))
            patience, paired = np.zeros(1, np.int32), self.block.stock.pairs is not None
            turn = Turn(stage.level, first, tally.seeds[:1], first, patience, one, one, 0, paired)
            stage.search(tally, turn, self._limits_of(stage))

    def _limits_of(self, stage: Stage) -> Limits:
        """Caps are on kinds, which only the last stage tells apart."""
        return self.limits if stage is self.stages[-1] else self.limits._replace(quota=None)
