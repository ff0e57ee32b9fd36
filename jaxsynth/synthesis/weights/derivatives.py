"""Give a group's fit its derivatives in the targets and the starting weights, at the solution."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.implicit import detach, implicit_root
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.platforms import traced_once
from jaxsynth.fitting.zones.multipliers import AT_SIDE, BARRED, Controls
from jaxsynth.synthesis.layout.arrays import LinkedBlocks, flattened
from jaxsynth.synthesis.layout.starts import Start
from jaxsynth.synthesis.weights.fit import (
    GroupFit,
    joined_multipliers,
    linked_controls,
    with_multipliers,
)
from jaxsynth.synthesis.weights.linked import Linked
from jaxsynth.synthesis.weights.root_zones import RootZones

_TINY_SHARE = 1e-17
"""The weight that is left on the records of a control whose target is 0, as a share of the zone."""
_MOST_LOWERINGS = 50
"""The most steps that are taken to bring those weights down to that share."""
_SLIGHT_PENALTY = 1e-8
"""If controls imply each other, changing one target alone makes them clash, and there is no
derivative. A penalty this slight has them share the difference, in proportion to their targets and
in inverse proportion to their importance."""


class _OptimalityInputs(NamedTuple):
    """The inputs of the equations that hold at the solution, for implicit differentiation."""

    linked: Linked
    controls: Controls
    free: Array
    """The controls whose multipliers move to keep them met. The others stay missed."""
    ridge: Array


def differentiable(
    group: LinkedBlocks, targets: Array, start: Start, fit: GroupFit, slots: tuple[int, int]
) -> GroupFit:
    """Return `fit` with derivatives. It must be the result of `fit_group` for these arguments."""
    if not is_jax(targets):
        return fit
    xp, held = namespace(targets), None
    if start.limits is not None:
        # A kind is held at its limit wherever the multiplier of that limit is not zero.
        sides = -xp.sign(fit.of_caps) * (xp.abs(fit.of_caps) > AT_SIDE)
        kinds, count = group.blocks.kinds.reshape(-1), group.blocks.features.kinds + 1
        held = xp.sign(segment_sum(sides.reshape(-1), kinds, count))
    linked = Linked.of(group, start, held, slots)
    controls = linked_controls(linked, targets, fit.leniency)
    root, totals = _unbarred(*detach((linked, controls)), joined_multipliers(linked, fit))
    misses = detach(controls.targets - totals - controls.give(root)[0])
    free = (controls.importance > 0) & (xp.abs(misses) <= 1e-7 * detach(controls.size))
    ridge = _SLIGHT_PENALTY * xp.abs(totals) / xp.maximum(controls.importance, 1.0)
    root = implicit_root(_equations, _solve, root, _OptimalityInputs(linked, controls, free, ridge))
    return with_multipliers(linked, fit, root)


def block_totals(roots: RootZones, multipliers: Array) -> Array:
    """Return `RootZones.totals` for all root zones, without its loop (no reverse derivative)."""
    return flattened(roots.form().totals(roots.block.shape.split(multipliers)))


def _unbarred(linked: Linked, controls: Controls, multipliers: Array) -> tuple[Array, Array]:
    """Return multipliers that leave a tiny weight under each target of 0, and their totals.

    The fit gives such a control the multiplier `BARRED`, which leaves its records no weight and so
    no derivative. With a tiny weight the derivatives are the one-sided ones: as the target rises,
    its records come back in the proportions of that weight.
    """
    xp, barred = namespace(multipliers), multipliers <= BARRED

    def lower(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, _, multipliers, _ = state
        totals = linked.totals(multipliers, xp.ones(1, dtype=bool))
        excess = xp.log(totals / (_TINY_SHARE * controls.size))
        high = barred & (excess > 1)
        # A record may add much less than a whole unit, so the steps grow until they have an effect.
        return (
            steps + 1,
            xp.any(high),
            xp.where(high, multipliers - excess * 1.5**steps, multipliers),
            totals,
        )

    first = xp.where(barred, xp.log(_TINY_SHARE), multipliers)
    state: tuple[Array, ...] = 0, xp.asarray(True), first, first
    return while_loop(lambda x: x[1] & (x[0] < _MOST_LOWERINGS), lower, state)[2:]


@traced_once
def _equations(root: Array, inputs: _OptimalityInputs) -> Array:
    """Return the misses of the free controls, which are zero at the solution."""
    linked, controls, free, ridge = inputs
    totals = linked.add_up(linked.map(block_totals, linked.split(root)))
    misses = totals + controls.give(root)[0] - controls.targets + ridge * (root - detach(root))
    return namespace(root).where(free, misses, 0.0)


@traced_once
def _solve(side: Array, root: Array, inputs: _OptimalityInputs) -> Array:
    """Solve the Jacobian of `_equations` at `root` for the right-hand `side`."""
    xp, (linked, controls, free, ridge) = namespace(root), inputs
    diagonal = xp.where(free, controls.give(root)[1] + ridge, xp.inf)
    equations = xp.stack([diagonal, xp.where(free, side, 0.0), xp.zeros_like(side)])
    return linked.solve(root, equations, xp.ones(1, dtype=bool))
