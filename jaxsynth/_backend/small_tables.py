"""Read a small table at very many places."""

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.control import if_any


def materialised(tables: list[Array]) -> list[Array]:
    """The same arrays, behind a branch, or XLA would compute an entry anew each time it is read."""
    if not is_jax(tables[0]):
        return tables
    xp = namespace(tables[0])
    return if_any(~xp.isnan(tables[0]), lambda: tables, [x + xp.nan for x in tables])


def look_up(table: Array, places: Array) -> Array:
    """`table[places]` for a vector and places of any shape, which must be in range."""
    if is_jax(table):
        return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    xp = namespace(table)
    return xp.reshape(xp.take(table, xp.reshape(places, (-1,))), places.shape)
