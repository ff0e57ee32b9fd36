"""Draw rows from trees: each variable in turn, from the leaf that the earlier ones lead to.

A tree draws a *level*: an integer that stands for a label, or for a bin of numbers.
"""

import dataclasses
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit, scan, while_loop
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.indexing import put_rows, take_rows
from jaxsynth._backend.randomness.random import Key
from jaxsynth.copulas.draws import SampleOptions, on_one_backend, read_sample_options
from jaxsynth.trees.orders import Rules, keep_orders


@result
class Nodes:
    """The nodes of all trees, end to end. A leaf leads to itself."""

    roots: Array
    """(variables,)."""
    asks: Array
    """The variable that each node asks about."""
    answers: Array
    """For each node, where its stretch of `sides` starts."""
    sides: Array
    """For each level in such a stretch, 0 for yes and 1 for no."""
    children: Array
    """Each node's yes, then its no."""
    starts: Array
    """For each leaf, where its stretch of `cumulative` starts; -1 for a question."""
    cumulative: Array
    """For each level in such a stretch, the chance of those below it. A last entry is 1."""
    levels: Array
    """(variables,): how many each has."""
    bits: int = dataclasses.field(metadata={"static": True})
    """Enough to count the levels of any variable."""


@result
class TreeModel:
    """The trees of a summary as arrays, for `sample_trees`. `Summary.trees` makes one.

    Attributes
    ----------
    nodes
        The questions, and the chances in the leaves. Their layout is private.
    variables
        (columns,): each column's place among the trees.
    first_bin
        (columns,): where each column's bins start in `bins`.
    bins
        (all bins, 2): the least and the greatest value of each; NaN for a gap.
    steps
        (columns,): how far apart a column's values are, or 0 if they may be any number.
    rules
        The columns' calendars and orders. Their layout is private.
    """

    nodes: Nodes
    variables: Array
    first_bin: Array
    bins: Array
    steps: Array
    rules: Rules = dataclasses.field(default=Rules({}, (), ()))


class DrawnLevels(NamedTuple):
    """(variables, rows): what a pass through the trees drew."""

    codes: Array
    within: Array
    """A uniform number that is independent of the level, for the place in its bin."""
    chances: Array
    """The chance of that level in the row's leaf."""


@with_own_settings
def sample_trees(
    key: Key, model: TreeModel, n: int, *, members: int | None = None, quasirandom: bool = False
) -> Array:
    """Draw rows from the trees of a summary, as numbers.

    Parameters
    ----------
    key
        An integer, a JAX key, or (...) keys.
    model
        From `Summary.trees`. The rows are arrays of the same kind and dtype as its `bins`.
    n
        How many rows, for each member.
    members
        Adds a leading axis. Member i depends on the key and i alone.
    quasirandom
        Draw from scrambled Sobol points.

    Returns
    -------
    ([members,] ..., n, columns), in the order of `Summary.columns`. A label is its position in the
    column's `labels`, a date counts days and a time seconds from 1970, however they were written. A
    time of day counts seconds from midnight, and a gap is NaN.

    References
    ----------
    Reiter (2005), Using CART to generate partially synthetic public use microdata.

    Examples
    --------
    >>> import jaxsynth, pandas as pd
    >>> table = pd.DataFrame({"rooms": [2, 5] * 20, "rent": [700, 1200] * 20})
    >>> rows = sample_trees(0, jaxsynth.summarize(table, method="trees").trees(), 50, members=3)
    >>> rows.shape, sorted(set(map(tuple, rows[0].tolist())))
    ((3, 50, 2), [(2.0, 700.0), (5.0, 1200.0)])
    """
    if not isinstance(model, TreeModel):
        raise InputError(f"model must come from Summary.trees(), not be a {type(model).__name__}")
    model, backend = on_one_backend(model, key=key)
    keys, options = read_sample_options(key, backend, n, members, quasirandom)
    return _sample(model, keys, options=options)


@jit
def _sample(model: TreeModel, keys: Array, *, options: SampleOptions) -> Array:
    """Walk the trees, pick a value in each bin that was drawn, and mend the orders."""
    xp, variables = namespace(model.bins), model.nodes.roots.shape[0]
    points = options.points(keys, variables, model.bins)
    flat = xp.reshape(points, (-1, variables)).mT
    unknown = full(flat.shape, -1, model.nodes.roots)
    values = values_of(model, walk(model.nodes, flat, unknown))
    if model.rules.orders:
        columns = {j: values[j, :] for j in range(values.shape[0])}
        none_fixed = full(values.shape[1:], False, values, xp.bool)
        columns = keep_orders(columns, model.rules, dict.fromkeys(columns, none_fixed))
        values = xp.stack(list(columns.values()))
    return xp.reshape(values.mT, (*points.shape[:-1], values.shape[0]))


def walk(nodes: Nodes, points: Array, known: Array) -> DrawnLevels:
    """Draw a level of each variable in turn, from (variables, rows) uniform points.

    A level in `known` is kept, and one that is -1 there is drawn. Given fewer variables than there
    are trees, this draws only the first ones.
    """
    xp, count = namespace(points), points.shape[0]

    def draw(codes: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        variable, root, levels, u, fixed = inputs
        start = take_rows(nodes.starts, descend(nodes, root, codes))
        level = xp.where(fixed < 0, _level(nodes, start, levels, u), fixed)
        below, upto = (take_rows(nodes.cumulative, start + level + i) for i in (0, 1))
        chance = upto - below
        within = xp.where(fixed < 0, (u - below) / xp.where(chance > 0, chance, 1.0), u)
        return put_rows(codes, xp.reshape(variable, (1,)), level[None, :]), (within, chance)

    inputs = arange(count, known), nodes.roots[:count], nodes.levels[:count], points, known
    codes, (within, chances) = scan(draw, xp.zeros_like(known), inputs)
    return DrawnLevels(codes, within, chances)


def descend(nodes: Nodes, root: Array, codes: Array) -> Array:
    """Follow each row of (variables, rows) levels to its leaf, or to a question about a -1."""
    xp, rows = namespace(codes), codes.shape[1]
    flat, row = xp.reshape(codes, (-1,)), arange(rows, codes)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        node = state[0]
        level = take_rows(flat, take_rows(nodes.asks, node) * rows + row)
        side = take_rows(nodes.sides, take_rows(nodes.answers, node) + level)
        child = xp.where(level < 0, node, take_rows(nodes.children, 2 * node + side))
        return child, xp.any(child != node)

    state = root + xp.zeros_like(row), full((), True, codes, xp.bool)
    return while_loop(lambda state: state[1], step, state)[0]


def _level(nodes: Nodes, start: Array, levels: Array, u: Array) -> Array:
    """Find, by bisection, the last level that has a chance of at most `u` below it."""
    xp = namespace(u)
    level = xp.zeros_like(start)
    for bit in reversed(range(nodes.bits)):
        further = xp.minimum(level + 2**bit, levels - 1)
        level = xp.where(take_rows(nodes.cumulative, start + further) <= u, further, level)
    return level


def values_of(model: TreeModel, drawn: DrawnLevels) -> Array:
    """Pick a value uniformly in each bin that was drawn, and return (columns, rows)."""
    xp = namespace(model.bins)
    places = take_rows(drawn.codes, model.variables) + model.first_bin[:, None]
    low, high = (take_rows(model.bins[:, i], places) for i in (0, 1))
    step = model.steps[:, None]
    within = take_rows(drawn.within, model.variables)
    values = _between(low, high, step, within)
    if not model.rules.calendars:
        return values
    columns = [values[j, :] for j in range(values.shape[0])]
    for j in model.rules.calendars:
        support = model.rules.supports[j]
        first, last = support.place_of(low[j, :]), support.place_of(high[j, :])
        columns[j] = support.value_at(_between(first, last, xp.ones_like(first), within[j, :]))
    return xp.stack(columns)


def _between(low: Array, high: Array, step: Array, u: Array) -> Array:
    """Turn uniform `u` into values from `low` to `high`, in steps unless `step` is 0."""
    xp, offset = namespace(low), u * (high - low + step)
    stepped = xp.floor(offset / xp.where(step > 0, step, 1.0)) * step
    return xp.minimum(low + xp.where(step > 0, stepped, offset), high)
