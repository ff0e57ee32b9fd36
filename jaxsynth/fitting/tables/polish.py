"""Remove the last misses from tables so large that rounding errors hide a fraction of a person."""

from collections.abc import Sequence

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.results import allowed_miss
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.ops import divide_or_zero, split_digits
from jaxsynth.fitting.tables.margins import MarginMap

PERSON_SLACK = 0.25
"""How far a converged table may miss a margin: near enough for `round_table` to recover it."""
_MOST_SWEEPS = 100


def allowed_misses(margins: Array, total: Array, tol: Array) -> Array:
    """Return by how many people a converged table may miss each entry of the `margins`."""
    return allowed_miss(margins, total, tol, PERSON_SLACK)


def polish(
    table: Array,
    margins: Sequence[Array],
    total: Array,
    wanted: Array,
    budget: Array,
    tol: Array,
    layout: MarginMap,
) -> tuple[Array, Array, Array]:
    """Do IPF sweeps on the `wanted` tables (problems, cells), until every miss is allowed.

    The tables are in the caller's units, and their margins are summed in two parts so that rounding
    does not hide a miss. Returns the tables, the sweeps taken, and whether every miss is now
    allowed. The last two are (problems, 1).
    """
    xp = namespace(table)

    def miss(table: Array, k: int) -> Array:
        high, low = split_digits(table, total)
        return margins[k] - layout.margin(high, k) - layout.margin(low, k)

    def complete(table: Array) -> Array:
        near = [
            xp.abs(miss(table, k)) <= allowed_misses(m, total, tol) for k, m in enumerate(margins)
        ]
        return xp.all(xp.concat(near, axis=1), axis=1, keepdims=True)

    def active(state: tuple[Array, Array, Array]) -> Array:
        _, sweeps, done = state
        return wanted & ~done & (sweeps < budget) & (sweeps < _MOST_SWEEPS)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (table, sweeps, _), moving = state, active(state)
        for k, margin in enumerate(margins):
            short = miss(table, k)
            # Add the growth rather than multiply by 1 + growth, which would lose its digits.
            growth = xp.clip(divide_or_zero(short, margin - short), min=-1.0)
            table = xp.where(moving, table + table * layout.spread(growth, k), table)
        return table, sweeps + xp.astype(moving, xp.int32), complete(table)

    start = table, xp.zeros_like(total, dtype=xp.int32), complete(table)
    return while_loop(lambda state: xp.any(active(state)), sweep, start)
