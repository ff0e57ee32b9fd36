"""Unbiased rounding of two-way tables that keeps both margins (Doerr et al. 2006)."""

from jaxsynth._backend.arrays import Array, arange, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.ops import cumulative_max

_BITS = 16
"""Fractions are held in fixed point with this many bits, which are rounded off one at a time."""


def round_two_way(fractions: Array, bits: Array, least: list[Array], most: list[Array]) -> Array:
    """Round (problems, rows, columns) fractions to 0 or 1, each up with its own probability.

    `bits` are random int32 with one more row and column. `least` and `most` each list three arrays,
    which bound the row sums, the column sums and the total. The bounds are a sum's floor and
    ceiling, or both the same whole number.
    """
    xp = namespace(fractions)
    dither = xp.astype((bits[:, :-1, :-1] >> _BITS) & (2**_BITS - 1), fractions.dtype) * 2.0**-_BITS
    scaled = fractions * 2**_BITS
    units = xp.astype(scaled, xp.int32) + xp.astype(dither < scaled - xp.floor(scaled), xp.int32)
    # One more column and row make every line add up to a whole number.
    for axis in 2, 1:
        filler = -xp.sum(units, axis=axis, keepdims=True, dtype=xp.int32) & (2**_BITS - 1)
        units = xp.concat([units, filler], axis=axis)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Round off the lowest bit, up in half of the odd cells of each line."""
        level, units, coins = state
        odd = (units & 1) == 1
        goes_up = odd & _alternate(odd, (coins & 1) == 1)
        return level + 1, (units >> 1) + xp.astype(goes_up, xp.int32), coins >> 1

    start = xp.sum(xp.zeros_like(arange(1, units))), units, bits
    ups = while_loop(lambda state: state[0] < _BITS, halve, start)[1][:, :-1, :-1]
    return _mend(xp.astype(ups, fractions.dtype), fractions > 0, least, most)


def _alternate(odd: Array, coins: Array) -> Array:
    """Choose half of the odd cells of every row and column, each with a chance of a half.

    `odd` marks an even number of cells in each row and column. Pairing them off along rows and
    along columns makes disjoint cycles. One of the `coins` for each cycle says which of its two
    sets of alternate cells is taken.
    """
    xp = namespace(odd)
    problems, rows, columns = odd.shape
    cell = xp.reshape(arange(problems * rows * columns, odd), odd.shape)
    across = xp.reshape(cell + _to_partner(odd), (-1,))
    down = cell + columns * xp.matrix_transpose(_to_partner(xp.matrix_transpose(odd)))
    onward = xp.take(xp.reshape(down, (-1,)), across)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Pass the lowest cell number around each cycle, by pointer jumping."""
        _, lowest, jump = state
        lower = xp.minimum(lowest, xp.take(lowest, jump))
        return xp.any(lower != lowest), lower, xp.take(jump, jump)

    # Each set of alternate cells is known by its lowest cell number.
    half_cycle = while_loop(lambda s: s[0], double, (xp.any(odd), xp.reshape(cell, (-1,)), onward))[
        1
    ]
    other_half = xp.take(half_cycle, across)
    coin = xp.take(xp.reshape(coins, (-1,)), xp.minimum(half_cycle, other_half))
    return xp.reshape(coin ^ (half_cycle < other_half), odd.shape)


def _to_partner(odd: Array) -> Array:
    """Return each odd cell's offset to its partner along the last axis: 1st with 2nd, and so on."""
    xp = namespace(odd)
    position = arange(odd.shape[-1], odd)
    opens = odd & (xp.cumulative_sum(xp.astype(odd, xp.int32), axis=-1) & 1 == 1)
    back = cumulative_max(xp.where(opens, position, 0)) - position
    closers = xp.flip(xp.where(odd & ~opens, -position, -odd.shape[-1]), axis=-1)
    ahead = -xp.flip(cumulative_max(closers), axis=-1) - position
    return xp.where(opens, ahead, xp.where(odd, back, 0))


def _mend(ups: Array, movable: Array, least: list[Array], most: list[Array]) -> Array:
    """Bring every sum into its range along augmenting paths, which succeeds if anything can.

    `ups` is the table of 0 and 1, of which only the `movable` cells may be raised. There is work to
    do only when floating-point error in the margins has pushed a sum out of its range.
    """
    xp = namespace(ups)

    def bordered(inner: Array, right: Array, bottom: Array, corner: Array) -> Array:
        """Append a column and a row to each table."""
        last = xp.concat([bottom, corner[:, None]], axis=1)[:, None, :]
        return xp.concat([xp.concat([inner, right[:, :, None]], axis=2), last], axis=1)

    # With a border that takes up the slack of each range, every line has one exact target.
    slack = [most[0] - xp.sum(ups, axis=2), most[1] - xp.sum(ups, axis=1)]
    slack.append(xp.sum(ups, axis=(1, 2)) - least[2])
    widths = [high - low for low, high in zip(least, most, strict=True)]
    cells = bordered(
        ups, *(xp.minimum(xp.maximum(s, 0.0), w) for s, w in zip(slack, widths, strict=True))
    )
    movable = bordered(movable, *(width > 0 for width in widths))
    row_targets, column_targets = (
        xp.concat([most[axis], (xp.sum(most[1 - axis], axis=1) - least[2])[:, None]], axis=1)
        for axis in (0, 1)
    )
    rows = cells.shape[1]
    node = arange(rows + cells.shape[2], cells)

    def surplus(cells: Array) -> Array:
        """Return each row's and each column's excess, as nodes of a flow.

        A unit flows from row to column by lowering their cell, and back by raising it.
        """
        return xp.concat(
            [xp.sum(cells, axis=2) - row_targets, column_targets - xp.sum(cells, axis=1)], axis=1
        )

    def push(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Move a unit of excess one edge along its shortest path to a node that is short."""
        cells = state[1]
        lowers, raises, excess = cells > 0, movable & (cells == 0), surplus(cells)

        def through(distance: Array) -> tuple[Array, Array]:
            """Return the length of the path through each cell, from its row and from its column."""
            return (
                xp.where(lowers, distance[:, None, rows:] + 1, xp.inf),
                xp.where(raises, distance[:, :rows, None] + 1, xp.inf),
            )

        def relax(state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Take one round of Bellman and Ford's search for shortest paths."""
            from_row, from_column = through(state[1])
            nearer = xp.concat([xp.min(from_row, axis=2), xp.min(from_column, axis=1)], axis=1)
            return xp.any(nearer < state[1]), xp.minimum(nearer, state[1])

        distance = xp.where(excess < 0, xp.zeros_like(excess), xp.inf)
        distance = while_loop(lambda s: s[0], relax, (xp.any(excess < 0), distance))[1]
        of_sources = xp.where(excess > 0, distance, xp.inf)
        source = (node == xp.argmin(of_sources, axis=1)[:, None]) & (of_sources < xp.inf)
        from_row, from_column = through(distance)
        best_column = xp.argmin(from_row, axis=2)[:, :, None]
        best_row = xp.argmin(from_column, axis=1)[:, None, :]
        lower = source[:, :rows, None] & (node[: cells.shape[2]] == best_column)
        lift = source[:, None, rows:] & (node[:rows, None] == best_row)
        return xp.any(source), xp.where(lower, 0.0, xp.where(lift, 1.0, cells))

    return while_loop(lambda s: s[0], push, (xp.any(surplus(cells) != 0), cells))[1][:, :-1, :-1]
