"""Fit linked blocks: each root zone alone, and then all under the controls that they share.

The unknowns are Lagrange multipliers, one for each *cell*, which is one control in one zone. A
*group* is a set of linked blocks. A control's *leniency* is 1/γ of the penalty γ·KL(achieved ‖
target) under which it gives way when controls clash; 0 makes it exact. A kind is *held* if its cap
or floor has been made a control, and each held kind takes one *slot* of the arrays.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.control import if_any, while_loop
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.indexing import pick, take_rows
from jaxsynth._backend.indexed.segments import run_sums, segment_sum
from jaxsynth.fitting.zones.multipliers import (
    BARRED,
    MOST_STEPS,
    Controls,
    Refine,
    Solved,
    System,
    follow_path,
    newton,
)
from jaxsynth.fitting.zones.nested import NEVER
from jaxsynth.synthesis.layout.arrays import BlockArrays, Kinds, LinkedBlocks, map_rows
from jaxsynth.synthesis.layout.starts import Start
from jaxsynth.synthesis.weights.linked import Linked
from jaxsynth.synthesis.weights.root_zones import RootZones

MOST_CAPS = 8_192
"""The most kinds of a group that may be held at a limit. Each adds a row to a dense system."""
_COST, _COST_BESIDE_PENALTIES = 1e3, 1e5
"""The cost of a miss. With proportional penalties, it is above that of any miss they allow."""
_PATIENCE, _LAST_PATIENCE, _PATIENCE_AT_CORNERS = 4, 10, 30
"""The steps without a gain after which Newton's method gives up. Exact controls that stop gaining
cannot be met. Under penalties there is always an optimum, but bounds and caps make corners at which
the method may be slow."""
_LENIENCIES = 0.0, 1.0, 1e-4, 0.0
"""The share of the full leniency in each attempt of `_solve`."""
_NEARLY_MET = 0.1
"""A stiffer penalty is kept only if every miss is below this part of a record. That keeps the fit
from jumping where the controls begin to clash, so that finite differences there stay smooth."""
_CLASHING = 100.0
"""A multiplier under a penalty is this large only where the controls clash."""
_REFINING = 10
"""The most steps that a root zone takes by itself, after each step of the linked blocks."""
_NEAR_CAP = 0.8
"""Once some kind passes its cap, those above this share of their caps become controls too."""
_ABOVE_ALL = 1e3
"""How many times more important a cap is than any control. If the zones' sizes are controls, a cap
instead has the same importance as the most important control."""
_MOST_ROUNDS = 100
"""The most times that a fit is repeated with more kinds held at their limits."""


class GroupFit(NamedTuple):
    """The solution for a group. The first three have a row for each block."""

    multipliers: Array
    """The multiplier of each cell."""
    leniency: Array
    """For each cell: above zero where the controls could not all be met, and so gave way."""
    of_caps: Array
    """For each kind, the multiplier of its cap or its floor."""
    settled: Array
    """Whether the solver reached the exact or the nearest fit, rather than running out of steps."""
    steps: Array


class _CapRound(NamedTuple):
    """The state of the loop that holds ever more kinds at their limits."""

    number: Array
    again: Array
    held: Array
    """For each kind, 1 if it is held at its cap, -1 at its floor, and otherwise 0."""
    fit: GroupFit


class _Attempts(NamedTuple):
    """The state of the loop in `_solve`, with the best solution so far and its leniency."""

    number: Array
    wanted: Array
    """The problems that go on to the next attempt."""
    solved: Solved
    leniency: Array


@np.errstate(all="ignore")
def fit_group(
    group: LinkedBlocks,
    targets: Array,
    start: Start,
    guess: Array | None = None,
    slots: tuple[int, int] = (0, 0),
) -> GroupFit:
    """Fit linked blocks. `targets`, `start` and the first `guess` have a row for each block.

    Only kinds that reach a cap or a floor become controls, so the fit is repeated until no more do.
    A trace must know beforehand how many there can be: `slots` says that, as in `Linked.of`.
    """
    xp = namespace(targets)
    alone, leniency = group.map(_fit_roots, targets, start, guess)
    fit = GroupFit(
        alone.multipliers,
        leniency,
        0 * start.log_weights,
        xp.all(alone.optimal),
        xp.max(alone.steps),
    )
    if start.limits is None:
        linked = Linked.of(group, start, None, (0, 0))
        return _fit_linked(linked, targets, fit) if len(group.shared) else fit

    def refit(state: _CapRound) -> _CapRound:
        needed = _slots_needed(group, state.held)
        available = slots if is_jax(state.held) else _padded_slots(needed, state.held)
        fit = _fit_linked(Linked.of(group, start, state.held, available), targets, state.fit)
        enough = (needed[0] <= available[0]) & (needed[1] <= available[1])
        passed, held = _update_held(group, start, fit, state.held)
        fit = fit._replace(settled=fit.settled & enough)
        return _CapRound(state.number + 1, passed & enough, held, fit)

    none_held = xp.zeros(group.blocks.features.kinds + 1, dtype=xp.int8)
    passed, held = _update_held(group, start, fit, none_held)
    first = _CapRound(0, passed | (len(group.shared) > 0), held, fit)
    last = while_loop(lambda state: state.again & (state.number < _MOST_ROUNDS), refit, first)
    return last.fit._replace(settled=last.fit.settled & ~last.again)


def fitted_start(start: Start, fit: GroupFit) -> Start:
    """Fold the caps' multipliers into the starting weights, leaving only those of the cells."""
    return start._replace(log_weights=start.log_weights + fit.of_caps)


def weights_by_kind(group: LinkedBlocks, start: Start, fit: GroupFit) -> Array:
    """Return (blocks, kinds): the fitted weight in all of a block's zones together."""

    def of_block(block: BlockArrays, kinds: Kinds, start: Start, multipliers: Array) -> Array:
        return RootZones.of(block, kinds, start).weights(multipliers).by_kind

    return group.map(of_block, fitted_start(start, fit), fit.multipliers)


def _slots_needed(group: LinkedBlocks, held: Array) -> tuple[Array, Array]:
    """Return how many kinds are `held` at a limit in the group, and the most in any one block."""
    xp = namespace(held)
    return xp.sum(held != 0), xp.max(xp.sum(take_rows(held != 0, group.blocks.kinds), axis=1))


def _padded_slots(needed: tuple[Array, Array], held: np.ndarray) -> tuple[int, int]:
    """Return the slots, with a block's rounded up to a power of 2, as each size compiles anew."""
    in_group, in_block = map(int, needed)
    if in_group > MOST_CAPS and held.min() >= 0:
        raise InputError(
            f"max_expansion holds back {in_group:,} kinds of record in linked zones, and "
            f"the limit is {MOST_CAPS:,}. Raise it, or use bounds, which hold in each zone"
        )
    if in_group > MOST_CAPS:
        raise InputError(
            f"{in_group:,} kinds of record in linked zones are near their least or most "
            f"weight, and the limit is {MOST_CAPS:,}. Lower the least"
        )
    return in_group, max(16, 1 << (in_block - 1).bit_length()) if in_group else 0


def _update_held(
    group: LinkedBlocks, start: Start, fit: GroupFit, held: Array
) -> tuple[Array, Array]:
    """Return whether a kind that is not `held` has passed its cap or floor, and which to hold."""
    assert start.limits is not None
    xp, kinds, (floors, caps) = namespace(held), group.blocks.kinds, start.limits

    def in_all(values: Array) -> Array:
        return segment_sum(values.reshape(-1), kinds.reshape(-1), len(held))

    used = take_rows(in_all(weights_by_kind(group, start, fit)), kinds)
    was_held = take_rows(held, kinds)
    over = (used > caps * (1 + 1e-9)) & (was_held <= 0)
    under = (used < floors * (1 - 1e-9)) & (was_held >= 0)
    passed = xp.any(over | under)
    # A kind is held at a limit that it has passed, or else as it was, or else at one that is near.
    near = xp.where(used > caps * _NEAR_CAP, 1, -1 * (used * _NEAR_CAP < floors))
    wanted = xp.where(over | under, 1 * over - 1 * under, xp.where(was_held != 0, was_held, near))
    wanted = xp.sign(in_all(1.0 * wanted))
    return passed, xp.where(passed, xp.astype(wanted, held.dtype), held)


def block_controls(block: BlockArrays, targets: Array, start: Start) -> Controls:
    """Return a block's `Controls`, with one problem for each root zone and no leniency yet.

    The controls of shared zones belong to no root zone. They go to the last problem, which is that
    of the empty root zone that pads the block.
    """
    xp, shape, columns, sizes = namespace(targets), block.shape, block.columns, [start.sizes]
    for parents, zones in zip(block.parents, shape.zones[1:], strict=True):
        sizes.append(run_sums(sizes[-1], parents, zones))
    size, spare = shape.by_zone(sizes), shape.zones[-2] - 1
    return Controls(
        xp.where(xp.isnan(targets), 0.0, targets) / shape.by_control(columns.units),
        xp.where(xp.isnan(targets), 0.0, shape.by_control(columns.priority)),
        size,
        at_most=xp.zeros(len(size), dtype=bool),
        unsigned=shape.by_control(columns.unsigned),
        variances=block.variances,
        leniency=0 * size,
        problem=shape.by_zone([*block.roots, xp.full(1, spare)]),
        problems=spare + 1,
        cost=_COST_BESIDE_PENALTIES if block.features.proportional else _COST,
    )


def linked_controls(linked: Linked, targets: Array, leniency: Array) -> Controls:
    """Return the controls of all the blocks, and the caps, as one problem."""
    xp, blocks = namespace(targets), linked.group.blocks
    by_block = map_rows(lambda rows: block_controls(*rows), (blocks, targets, linked.start))
    limit = zeros = xp.zeros(linked.capped.shape)
    if linked.start.limits is not None and zeros.size:
        floors, caps = (pick(x, linked.capped) for x in linked.start.limits)
        signs = take_rows(linked.signs, linked.places)[:, -zeros.shape[1] :]
        limit = xp.where(signs > 0, caps, -floors)

    def joined(of_cells: Array, of_caps: Array = zeros) -> Array:
        return linked.join(xp.concat([of_cells, xp.astype(of_caps, of_cells.dtype)], axis=1))

    cap_importance = xp.max(blocks.columns.priority) * (1 if blocks.features.sized else _ABOVE_ALL)
    at_most, wanted = joined(by_block.at_most, zeros + 1), joined(by_block.targets, limit)
    size = linked.add_up(xp.concat([by_block.size, zeros], axis=1), signed=False)
    controls = Controls(
        wanted,
        joined(by_block.importance, zeros + cap_importance),
        xp.where(at_most, xp.abs(wanted), size),
        at_most,
        joined(by_block.unsigned),
        joined(by_block.variances),
        joined(leniency),
        problem=None,
        problems=1,
        cost=by_block.cost,
    )
    return _without_empty_zones(controls)


def _root_controls(block: BlockArrays, targets: Array, start: Start) -> Controls:
    """Return a block's `Controls` with those of the top level switched off."""
    below_top = namespace(targets).arange(len(targets)) < block.shape.own_cells
    return _without_empty_zones(block_controls(block, targets, start), below_top)


def _without_empty_zones(controls: Controls, wanted: Array = True) -> Controls:
    """Switch off unwanted controls, and those of empty zones, which no multiplier can affect."""
    xp, filled = namespace(controls.size), controls.size > 0
    importance = xp.where(filled & wanted, controls.importance, 0.0)
    size = xp.where(filled, controls.size, 1.0)
    return dataclasses.replace(controls, importance=importance, size=size)


@np.errstate(all="ignore")
def _fit_roots(
    block: BlockArrays, kinds: Kinds, targets: Array, start: Start, guess: Array | None
) -> tuple[Solved, Array]:
    """Fit each root zone of a block to its own controls. Returns the solution and its leniency."""
    xp, roots = namespace(targets), RootZones.of(block, kinds, start)
    controls = _root_controls(block, targets, start)
    # An exact target of 0 forces its records' weights to 0, unless a lower bound holds them up.
    barred = (controls.targets == 0) & (controls.importance > 0) & controls.unsigned
    barred &= controls.variances == 0
    if start.log_bounds is not None:
        barred &= xp.all(start.log_bounds[0] <= NEVER)
    first = xp.where(barred, BARRED, 0.0 if guess is None else guess)
    leniency = (
        block.shape.by_control(block.columns.leniency) if block.features.proportional else None
    )
    solution = _solve(roots, controls, first, leniency)
    if kinds.halves is None:
        return solution
    # The quick `Halved` form gives NaN at extreme multipliers, so a failure is retried without it.
    return if_any(
        ~solution[0].optimal, lambda: _solve(roots.unhalved(), controls, first, leniency), solution
    )


def _fit_linked(linked: Linked, targets: Array, earlier: GroupFit) -> GroupFit:
    """Fit the blocks together, from an earlier fit or afresh if the shared controls upset that."""
    xp, blocks, cells = namespace(targets), linked.group.blocks, targets.shape[1]
    controls = linked_controls(linked, targets, earlier.leniency)
    first = joined_multipliers(linked, earlier)
    first = xp.where(controls.at_most, xp.minimum(first, 0.0), first)
    leniency = None
    if blocks.features.proportional:
        of_cells = xp.broadcast_to(
            blocks.shape.by_control(blocks.columns.leniency[0]), targets.shape
        )
        leniency = linked.join(xp.concat([of_cells, 0.0 * linked.capped], axis=1))
    # Refining only saves steps, and a trace would take much longer to compile with it.
    refine = (
        None if is_jax(first) or linked.bounded else partial(_refined, linked, targets, earlier)
    )
    solved, leniency = _solve(linked, controls, first, leniency, linked.capped.size > 0, refine)
    return with_multipliers(linked, earlier, solved.multipliers)._replace(
        leniency=linked.split(leniency)[:, :cells],
        settled=solved.optimal[0],
        steps=earlier.steps + solved.steps[0],
    )


def _refined(linked: Linked, targets: Array, fit: GroupFit, vector: Array) -> Array:
    """Refit each root zone in a vector of `Linked` multipliers, keeping the shared ones fixed.

    Where controls clash, some root zone's weights turn sharply at almost every step. Here each
    takes steps of its own length, so that none holds back the others.
    """
    fit = with_multipliers(linked, fit, vector)
    given = targets, fitted_start(linked.start, fit), fit.multipliers
    fit = fit._replace(multipliers=linked.group.map(_refined_roots, *given))
    return joined_multipliers(linked, fit)


@np.errstate(all="ignore")
def _refined_roots(
    block: BlockArrays, kinds: Kinds, targets: Array, start: Start, multipliers: Array
) -> Array:
    """Take a few Newton steps in each root zone of a block, under its penalties."""
    xp, roots = namespace(targets), RootZones.of(block, kinds, start).unhalved()
    controls = _root_controls(block, targets, start)
    leniency = block.shape.by_control(block.columns.leniency) * (controls.importance > 0)
    controls = dataclasses.replace(controls, leniency=leniency)
    every = xp.ones(controls.problems, dtype=bool)
    if block.features.sized:
        # Newton's steps would scale a zone's weights by only one factor of e at a time.
        sizes = (block.shape.control_of_cell == 0) & (controls.importance > 0)
        shifts = xp.log(controls.targets / roots.totals(multipliers, every))
        multipliers = multipliers + xp.where(sizes & xp.isfinite(shifts), shifts, 0.0)
    return newton(roots, controls, multipliers, every, _REFINING, None, _REFINING).multipliers


def joined_multipliers(linked: Linked, fit: GroupFit) -> Array:
    """Return a fit's multipliers as one vector, laid out as `Linked` takes it."""
    xp = namespace(fit.multipliers)
    vector = linked.join(xp.concat([fit.multipliers, pick(fit.of_caps, linked.capped)], axis=1))
    return xp.concat([vector[: -len(linked.signs)], vector[-len(linked.signs) :] * linked.signs])


def with_multipliers(linked: Linked, fit: GroupFit, vector: Array) -> GroupFit:
    """Put a vector of `Linked` multipliers into a fit: the reverse of `joined_multipliers`."""
    multipliers, cells = linked.split(vector), fit.multipliers.shape[1]
    if linked.capped.size:
        of_caps = segment_sum(multipliers[:, cells:], linked.capped, fit.of_caps.shape[1])
        fit = fit._replace(of_caps=of_caps)
    return fit._replace(multipliers=multipliers[:, :cells])


def _solve(
    system: System,
    controls: Controls,
    start: Array,
    leniency: Array | None,
    capped: bool = False,
    refine: Refine | None = None,
) -> tuple[Solved, Array]:
    """Return the exact or the nearest fit of each problem, and the leniency it was found under.

    Newton's method first tries the controls as they are. With no `leniency`, the interior point
    method takes the problems that remain unsolved. With one, those are solved under its penalty. A
    penalty leaves small misses even where none is needed. So unless that solution shows a plain
    clash, the penalty is stiffened and then dropped, for as long as that succeeds.

    `capped` says that some controls are caps. On the host, `refine` improves the multipliers after
    each step of the first penalised attempt.
    """
    xp, counted = namespace(start), controls.importance > 0
    smooth = leniency is not None and not system.bounded and not capped
    under_penalty = MOST_STEPS if smooth else _PATIENCE_AT_CORNERS
    patience = _PATIENCE, under_penalty, _LAST_PATIENCE, _LAST_PATIENCE

    def attempt(state: _Attempts) -> _Attempts:
        number, wanted, old = state.number, state.wanted, state.solved
        penalised, tried = number == 1, controls
        if leniency is not None:
            of_attempt = counted * leniency * xp.asarray(_LENIENCIES)[number]
            tried = dataclasses.replace(
                controls, leniency=xp.maximum(controls.leniency, of_attempt)
            )
        # The first attempt under a penalty starts afresh, and the later ones go on from the last.
        barred = (start <= BARRED) & (tried.leniency == 0)
        first = xp.where(penalised, 0.0, xp.where(barred, start, old.multipliers))
        refining = refine if refine is not None and penalised else None
        if refining is not None:
            first = xp.where(start <= BARRED, 0.0, start)
        new = newton(system, tried, first, wanted, xp.asarray(patience)[number], refining)
        # Newton's method is enough for a smooth problem, so a trace need not compile the fallback.
        if not (smooth and is_jax(start)):
            new = _finish_by_path(system, tried, new, wanted & (penalised | (leniency is None)))

        misses = tried.give(new.multipliers)[0] - controls.give(new.multipliers)[0]
        nearly_met = new.optimal & (controls.largest(xp.abs(misses) * counted) < _NEARLY_MET)
        moderate = new.optimal & (controls.largest(xp.abs(new.multipliers) * counted) < _CLASHING)
        taken = wanted & (nearly_met | (number < 2))
        goes_on = xp.where(number == 0, ~new.optimal, xp.where(penalised, moderate, nearly_met))
        return _Attempts(
            number + 1,
            wanted & goes_on,
            _merge_solutions(old, new, taken, controls),
            xp.where(controls.each(taken), tried.leniency, state.leniency),
        )

    no_steps = xp.zeros(controls.problems, dtype=xp.int32)
    attempts = 1 if leniency is None else len(_LENIENCIES)
    state = _Attempts(0, no_steps == 0, Solved(start, no_steps > 0, no_steps), controls.leniency)
    state = while_loop(lambda x: (x.number < attempts) & xp.any(x.wanted), attempt, state)
    return state.solved, state.leniency


def _finish_by_path(system: System, controls: Controls, solved: Solved, wanted: Array) -> Solved:
    """Give the `wanted` problems that are not solved yet to the interior point method."""
    left = wanted & ~solved.optimal

    def finish() -> Solved:
        return _merge_solutions(solved, follow_path(system, controls, left), left, controls)

    return if_any(left, finish, solved)


def _merge_solutions(old: Solved, new: Solved, taken: Array, controls: Controls) -> Solved:
    """Take the `new` solution in the problems that are `taken`, and add up the steps of both."""
    xp = namespace(taken)
    multipliers = xp.where(controls.each(taken), new.multipliers, old.multipliers)
    return Solved(multipliers, xp.where(taken, new.optimal, old.optimal), old.steps + new.steps)
