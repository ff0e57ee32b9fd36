"""The root zones of one block as a `System`, whose unsolved (`active`) zones run in batches.

`System`, in `fitting/zones/multipliers.py`, documents `bounded`, `softened`, `totals` and `solve`.
A *cell* is one control in one zone. The *top* level has the controls of the zones above the root
zones. A design is *wide* if its Hessians are too large to form.
"""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.batches import MORE_ON_NUMPY, block_size
from jaxsynth._backend.control import if_any, while_loop
from jaxsynth._backend.indexed.indexing import put_rows, take_rows, true_places
from jaxsynth._backend.tuning.large_kernels import jit_from_host
from jaxsynth.fitting.zones.halved import Halved
from jaxsynth.fitting.zones.multipliers import solve_unformed
from jaxsynth.fitting.zones.nested import Nested, Weights, ZoneIncidence, eliminate
from jaxsynth.synthesis.layout.arrays import BlockArrays, Kinds, flattened
from jaxsynth.synthesis.layout.starts import Start

State = TypeVar("State")

_PRODUCTS_A_VALUE = 48
"""A batch may hold this many products of a class and a control for each value in a cache."""


class RootZones(NamedTuple):
    """The Newton system of one block, in which each root zone is a separate problem.

    Its vectors hold the block's cells, and then an entry for each `capped` kind. `solve` leaves the
    multipliers of the top level unchanged.
    """

    block: BlockArrays
    kinds: Kinds
    start: Start
    capped: Array
    """The kinds that are held at a cap or a floor, as positions in the subsample."""
    softness: Array | None = None
    """For each root zone, how far the corners at the weights' bounds are rounded off."""

    @classmethod
    def of(cls, block: BlockArrays, kinds: Kinds, start: Start) -> "RootZones":
        """Return the system of a block in which no kind is held at a limit."""
        return cls(block, kinds, start, block.kinds[:0])

    @property
    def bounded(self) -> bool:
        return self.start.log_bounds is not None

    def softened(self, softness: Array) -> "RootZones":
        return self._replace(softness=softness) if self.bounded else self

    def unhalved(self) -> "RootZones":
        """Drop the halves, which are quick but ignore caps and give NaN at extreme multipliers."""
        return self._replace(kinds=self.kinds._replace(halves=None))

    def form(self) -> Nested | Halved:
        """Return the whole block's incidence, as `Halved` if it has halves and else as `Nested`."""
        if (halves := self.kinds.halves) is None:
            return self.nested()
        weights = namespace(self.start.log_weights).exp(self.start.log_weights)
        return Halved.of(halves, weights, self.block.parents, self.start.log_scales)

    def nested(self) -> Nested:
        block, kinds, start = self.block, self.kinds, self.start
        return Nested(
            kinds.entries,
            kinds.coarser,
            start.log_weights,
            kinds.area,
            start.log_bounds,
            self.capped,
            block.parents,
            start.log_scales,
            block.zone_area,
            None if self.softness is None else take_rows(self.softness, block.roots[0]),
            kinds.moments,
            kinds.products and kinds.products.with_caps(self.capped),
        )

    def weights(self, multipliers: Array) -> Weights:
        """Return the weights at these multipliers, computed without halves if those give NaN."""
        weights = _weights(self, multipliers)
        if self.kinds.halves is None:
            return weights
        underflowed = ~namespace(weights.by_kind).isfinite(weights.by_kind)
        return if_any(underflowed, lambda: _weights(self.unhalved(), multipliers), weights)

    @jit_from_host
    def totals(self, multipliers: Array, active: Array) -> Array:
        xp, levels = namespace(multipliers), self.block.shape.split(multipliers)

        def add(sums: list[Array], form: ZoneIncidence, zones: list[Array]) -> list[Array]:
            *below, top = form.totals(list(map(take_rows, levels, zones)))
            return [*map(put_rows, sums, zones, below), sums[-1] + top]

        return flattened(self._over_batches(add, list(map(xp.zeros_like, levels)), active))

    def solve(self, multipliers: Array, equations: Array, active: Array) -> Array:
        if self.block.features.wide:
            slopes, diagonal = self.curvature(multipliers)
            return solve_unformed(lambda x: self.times(slopes, x), diagonal, equations)
        steps = self.eliminate(multipliers, equations, active)[0][:, -1]
        return namespace(steps).concat([steps, 0 * multipliers[len(steps) :]])

    @jit_from_host
    def eliminate(self, multipliers: Array, equations: Array, active: Array) -> tuple[Array, Array]:
        """Run `nested.eliminate` on the block. Returns (own cells, top + 1) and (top, top + 1).

        This solves the Newton equations for the block's own cells, in terms of the step of the top.
        The first result is that solution, and the second is the Schur complement for the top.
        """
        xp, split = namespace(multipliers), self.block.shape.split
        levels, sides = split(multipliers), split(equations)
        top = levels[-1].shape[1]

        def add(so_far: list[Array], form: ZoneIncidence, zones: list[Array]) -> list[Array]:
            given = [
                xp.take(side, of_level, axis=1) for side, of_level in zip(sides, zones, strict=True)
            ]
            steps, complement = eliminate(form, list(map(take_rows, levels, zones)), given)
            return [*map(put_rows, so_far, zones, steps), so_far[-1] + complement]

        empty = [*(xp.zeros((*x.shape, top + 1)) for x in levels[:-1]), xp.zeros((top, top + 1))]
        *steps, complement = self._over_batches(add, empty, active)
        return xp.concat([x.reshape(-1, top + 1) for x in steps]), complement

    @jit_from_host
    def curvature(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the slopes that `times` takes, and the Hessian's diagonal, for a wide design."""
        slopes, diagonal = self.nested().curvature(self.block.shape.split(multipliers))
        return slopes, flattened(diagonal)

    @jit_from_host
    def times(self, slopes: Array, vector: Array) -> Array:
        """Return the Hessian times a vector, for a wide design."""
        return flattened(self.nested().times(slopes, self.block.shape.split(vector)))

    def _over_batches(
        self,
        step: Callable[[State, ZoneIncidence, list[Array]], State],
        state: State,
        active: Array,
    ) -> State:
        """Apply `step(state, form, zones)` to batches of whole root zones. `zones` is by level."""
        xp, block, whole = namespace(active), self.block, self.form()
        sizes, roots, top = self._batch_sizes(), block.roots, xp.zeros(1, dtype=xp.int32)

        search = {"method": "compare_all"} if is_jax(active) else {}

        def advance(carried: tuple[Array, State]) -> tuple[Array, State]:
            """Take as many waiting root zones as fit in a batch, and apply `step` to them."""
            waiting, state = carried
            needed = xp.cumsum(block.widths * waiting[:, None], axis=0)
            chosen = waiting & xp.all(needed <= xp.asarray(sizes), axis=1)
            zones = list(map(true_places, (take_rows(chosen, root) for root in roots), sizes))
            # A spare zone is given the last parent in the batch, and adds nothing to it.
            parents = (
                xp.minimum(
                    xp.searchsorted(above, take_rows(parent, of_level), **search), len(above) - 1
                )
                for parent, of_level, above in zip(
                    block.parents, zones, [*zones[1:], top], strict=True
                )
            )
            form = whole._replace(
                parents=tuple(parents), log_scale=take_rows(whole.log_scale, zones[0])
            )
            if isinstance(form, Nested):
                softness = None if form.softness is None else take_rows(form.softness, zones[0])
                areas = take_rows(form.zone_area, zones[0])
                form = form._replace(zone_area=areas, softness=softness)
            return waiting & ~chosen, step(state, form, [*zones, top])

        waiting = active & (block.widths[:, -1] > 0)
        return while_loop(lambda carried: xp.any(carried[0]), advance, (waiting, state))[1]

    def _batch_sizes(self) -> list[int]:
        """Return how many zones of each own level a batch holds."""
        shape, kinds, like = self.block.shape, self.kinds, self.start.log_weights
        classes, widths = shape.classes[:-1], shape.mean_width
        if kinds.halves is not None:
            classes = (sum(map(len, kinds.halves.entries)),)
        if kinds.halves is None and (kinds.products or self.block.features.wide):
            squares = kinds.products.distinct.shape[1] ** 2 if kinds.products else 0
            products = widths[0] * (classes[0] + squares)
        else:
            products = sum(map(operator.mul, classes, widths)) * sum(shape.controls)
        values = products / _PRODUCTS_A_VALUE / (1 if is_jax(like) else MORE_ON_NUMPY)
        roots = block_size(shape.zones[-2] - 1, math.ceil(values), like)
        # A batch holds at least the widest root zone, and at most all zones but the spare one.
        levels = zip(shape.widest, widths, shape.zones, strict=False)
        return [min(max(most, math.ceil(roots * mean)), zones - 1) for most, mean, zones in levels]


@jit_from_host
def _weights(roots: RootZones, multipliers: Array) -> Weights:
    return roots.form().weights(roots.block.shape.split(multipliers))
