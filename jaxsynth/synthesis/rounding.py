"""Whole counts for each kind in each zone of a block, one level of distinctions at a time.

The zones are first rounded to their own controls, among the few classes that those tell apart. Each
count is then dealt among the classes of the next level, which disturbs nothing below, and each
parent hands what is left of its error down to its zones, a little to each. A zone's search weighs
all the controls above it at once, so it may break one of its own on the way to mending a parent's.
"""

from collections.abc import Sequence

import numpy as np

from jaxsynth.synthesis.blocks import Block
from jaxsynth.synthesis.kernels import Kernels
from jaxsynth.synthesis.quotas import trim_kinds
from jaxsynth.synthesis.stage import Stage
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
    ) -> None:
        self.block, self.design, self.targets = block, block.stock.design, targets
        self.weights, self.limits, self.run = weights, limits, run
        self.stages = [Stage(block, level, weights, run) for level in range(len(block.levels))]
        self.sizes = self.stages[0].weights.sum(axis=1)
        if self.design.sized:
            self.sizes = np.where(self.sizes > 0, block.levels[0].targets[:, 0], 0)

    def round(self, seeds: np.ndarray) -> Tally:
        """`seeds` (members, zones, 2) are random int32. A member depends on its own alone."""
        tally = Tally(self.block, self.targets, seeds)
        sizes = self.sizes[tally.zone]

        def mend(stage: Stage, level: int, wanted: np.ndarray, limits: Limits) -> None:
            turns = Turns(tally, stage, level, sizes, wanted)
            while turn := turns.next():
                turns.note(turn, *stage.search(tally, turn, limits))

        for stage in self.stages:
            stage.deal(tally, sizes)
            # Caps are on kinds, which only the last stage tells apart.
            limits = self.limits if stage is self.stages[-1] else self.limits._replace(quota=None)
            if limits.quota is not None:
                costs = [standing.cost for standing in tally.levels[:-1]]
                trim_kinds(tally, self.weights, limits)
                for level, before in enumerate(costs):
                    mend(stage, level, tally.levels[level].cost > before, limits)
            mend(stage, stage.level, np.asarray(True), limits)
        return tally
