"""Births and migrants, in a population whose arrays keep their shapes."""

import math
from typing import Any

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    arange,
    full,
    index_dtype,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.calls.checks import batch_shape, on_host, require_axes
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit, named_leaves, while_any, with_leaves
from jaxsynth._backend.errors import ConvergenceWarning, InputError, warn
from jaxsynth._backend.indexed.compaction import IndexedMask
from jaxsynth._backend.indexed.indexing import add_rows, take_rows
from jaxsynth._backend.indexed.orders import WORD
from jaxsynth._backend.platforms import choose
from jaxsynth._backend.randomness.random import Key, as_keys, random_bits, stir
from jaxsynth.alignment.draws.random_numbers import Ids

_STEPS = 128
"""A CPU pairs new individuals with free rows in steps, each of 1 / `_STEPS` of the rows."""


@result
class Addition:
    """A population with its new individuals.

    Attributes
    ----------
    people
        The columns, with their structure, shapes and dtypes as they were.
    added
        (..., rows): True for the rows that were filled.
    overflow
        (...): whether anyone was left out, for lack of a free row.
    """

    people: Any
    added: Array
    overflow: Array


@with_own_settings
def add_individuals(
    people: Any,
    new: Any,
    *,
    free: ArrayLike,
    where: ArrayLike | None = None,
    id: str | None = None,
    key: Key | None = None,
) -> Addition:
    """Put newborns or migrants into the free rows of a population.

    The first new individual takes the first free row, and so on.

    Parameters
    ----------
    people
        A dict, or any other pytree, of columns: (..., rows), or with further axes after those.
    new
        The same pytree for the candidates, with (..., candidates) for (..., rows). A column that is
        the same for all may be a single value. For births the candidates are the mothers, so
        `people | {"age": 0}` makes children who inherit all else, their likelihood ratios too.
    free
        (..., rows): True for the rows that may be overwritten, such as those of the dead.
    where
        (..., candidates): True for those to add. By default all are.
    id, key
        The name of a column of integers, and a key. A new individual's id is then a hash of the key
        and of that column in `new`, such as the mother's id. So it does not depend on the order of
        the rows, or on who else is added. Use a new key for each call; twins need two calls.

    Returns
    -------
    An `Addition`, differentiable in the columns of floats. If the free rows run out, the last
    candidates are left out and `overflow` is set, and a plain call gives a `ConvergenceWarning`.

    Examples
    --------
    >>> people = {"age": [30, 0, 25, 0], "zone": [7, 0, 4, 0]}
    >>> mothers, free = [False, False, True, False], [False, True, False, True]
    >>> add_individuals(people, people | {"age": 1}, free=free, where=mothers).people
    {'age': array([30,  1, 25,  0]), 'zone': array([7, 4, 4, 0])}
    """
    old, incoming = named_leaves(people, _is_column), named_leaves(new, _is_column)
    if not old or "" in old:
        raise InputError("people must be a dict of columns; for a DataFrame, give dict(frame)")
    if unmatched := [name for name in old | incoming if name not in old or name not in incoming]:
        raise InputError(
            f"people and new must have the same columns, but only one has {unmatched[0]!r}"
        )
    if (id is None) != (key is None):
        raise InputError("new ids are made from id and key together; give both or neither")
    old, free = _in_label_order("people", old, "free", free)
    incoming, where = _in_label_order("new", incoming, "where", where)
    backend = resolve(free, where, *old.values(), *incoming.values(), key=key)
    free = backend.mask(free, "free")
    require_axes("free", free, rows=None)
    columns = {name: _read_column(backend, name, x, free.shape) for name, x in old.items()}
    values = {name: _read_values(backend, name, incoming[name], x) for name, x in columns.items()}
    where = _read_candidates(backend, where, free, columns, values)
    keys = None if id is None else _read_keys(backend, key, id, values, free)
    filled, added, overflow = _add(columns, values, free, where, keys, id=id)
    if not is_traced(overflow) and to_numpy(overflow).any():
        short = (to_numpy(where).sum(axis=-1) - to_numpy(free).sum(axis=-1)).max()
        warn(
            f"{short:,} new individuals have no free row. Start with more rows.", ConvergenceWarning
        )
    people = with_leaves(people, [filled[name] for name in old], _is_column)
    return Addition(people, added, overflow)


def _is_column(node: Any) -> bool:
    """Whether a node of a pytree is one column, given as a list of numbers or as nested lists.

    A tuple never is, since a tuple of numbers in `new` has a single value for each of its columns.
    """
    if not isinstance(node, list):
        return False
    return not node or np.isscalar(node[0]) or _is_column(node[0])


def _in_label_order(
    table: str, columns: dict[str, ArrayLike], name: str, mask: ArrayLike | None
) -> tuple[dict[str, ArrayLike], ArrayLike | None]:
    """Return the columns and their mask, with any pandas rows in the first column's order."""
    arguments = [
        (f"{table}[{label!r}]", column, ("rows", label)[: getattr(column, "ndim", 1)])
        for label, column in columns.items()
    ]
    *ordered, mask = follow_labels(*arguments, (name, mask, ("rows",)))
    return dict(zip(columns, ordered, strict=True)), mask


def _read_column(backend: Backend, name: str, column: ArrayLike, shape: tuple[int, ...]) -> Array:
    column = backend.as_it_is(column, f"people[{name!r}]")
    if column.shape[: len(shape)] != shape:
        raise InputError(
            f"people[{name!r}] has the shape {tuple(column.shape)}, but it must begin with that of "
            f"free, {tuple(shape)}"
        )
    return column


def _read_values(backend: Backend, name: str, values: ArrayLike, column: Array) -> Array:
    """Convert the new values to the column's dtype, and raise if it cannot hold them."""
    xp, label = backend.xp, f"new[{name!r}]"
    given = backend.as_it_is(values, label)
    if given.dtype != column.dtype and not xp.isdtype(column.dtype, "real floating"):
        if is_traced(values):
            fits = column.dtype != xp.bool and not xp.isdtype(given.dtype, "real floating")
        else:
            limits = None if column.dtype == xp.bool else xp.iinfo(column.dtype)
            low, high = (limits.min, limits.max) if limits else (0, 1)
            numbers = on_host(values, label)
            fits = bool(((numbers >= low) & (numbers <= high) & (numbers == numbers.round())).all())
        if not fits:
            raise InputError(f"{label} does not fit the dtype of that column, {column.dtype}")
    return xp.astype(given, column.dtype, copy=False)


def _read_candidates(
    backend: Backend,
    where: ArrayLike | None,
    free: Array,
    columns: dict[str, Array],
    values: dict[str, Array],
) -> Array:
    """Return the mask of the candidates to add, and check the new values' shapes against it."""
    axes = free.ndim
    varying = {name: x for name, x in values.items() if x.ndim == columns[name].ndim}
    if where is not None:
        where = backend.mask(where, "where")
    elif varying:
        where = full(next(iter(varying.values())).shape[:axes], True, free)
    else:
        raise InputError("every column of new is a single value, so give where to say how many")
    if where.ndim != axes or where.shape[:-1] != free.shape[:-1]:
        wanted = ", ".join([*map(str, free.shape[:-1]), "candidates"])
        raise InputError(f"where must have the shape ({wanted}), not {tuple(where.shape)}")
    for name, value in values.items():
        entry = tuple(columns[name].shape[axes:])
        if tuple(value.shape) not in ((), entry, shape := (*where.shape, *entry)):
            raise InputError(
                f"new[{name!r}] has the shape {tuple(value.shape)}, but it must be a single value "
                f"or have one for each candidate, {shape}"
            )
    return where


def _read_keys(backend: Backend, key: Key, id: str, values: dict[str, Array], free: Array) -> Array:
    """Check that the column `id` can be hashed into new ids, and return the keys to do that."""
    xp = backend.xp
    if id not in values:
        raise InputError(f"id is {id!r}, but the columns are {', '.join(map(repr, values))}")
    dtype = values[id].dtype
    if not xp.isdtype(dtype, "integral") or xp.iinfo(dtype).bits < WORD:
        raise InputError(f"ids must be integers of 32 or 64 bits, but {id!r} is {dtype}")
    if values[id].ndim != free.ndim:
        raise InputError(f"new[{id!r}] must tell the candidates apart, as their mothers' ids do")
    keys, batch = as_keys(key, xp), tuple(free.shape[:-1])
    if batch_shape(key=keys.shape, free=batch) != batch:
        raise InputError(
            f"key has the shape {keys.shape}, but the leading axes of free are {batch}"
        )
    return keys


@jit
def _add(
    columns: dict[str, Array],
    values: dict[str, Array],
    free: Array,
    where: Array,
    keys: Array | None,
    *,
    id: str | None,
) -> tuple[dict[str, Array], Array, Array]:
    """Fill the free rows. Returns the columns, which rows were filled, and the overflow."""
    xp = namespace(free)
    overflow = xp.count_nonzero(where, axis=-1) > xp.count_nonzero(free, axis=-1)
    if 0 in where.shape:
        return columns, xp.zeros_like(free), overflow
    source = xp.reshape(_sources(free, where), free.shape)
    added, filled = source >= 0, {}
    for name, column in columns.items():
        value, entry = values[name], tuple(column.shape[free.ndim :])
        if value.ndim == column.ndim:
            flat = xp.reshape(value, (math.prod(where.shape), *entry))
            value = take_rows(flat, xp.clip(source, min=0))
        if name == id:
            value = _hashed(keys, value)
        filled[name] = xp.where(xp.reshape(added, (*free.shape, *(1,) * len(entry))), value, column)
    return filled, added, overflow


def _sources(free: Array, where: Array) -> Array:
    """Return the candidate who fills each row, or -1, for the rows of all problems end to end."""
    xp, dtype = namespace(free), index_dtype(free, max(map(math.prod, (free.shape, where.shape))))
    # Each of these lists has an entry for the free rows, and one for the candidates.
    counts = [xp.reshape(xp.count_nonzero(mask, axis=-1), (-1, 1)) for mask in (free, where)]
    counts = [xp.astype(count, dtype) for count in counts]
    starts = [xp.cumulative_sum(count, axis=0, dtype=dtype) - count for count in counts]
    masks = [IndexedMask.of(xp.reshape(mask, (-1,))) for mask in (free, where)]
    wanted, most = xp.minimum(*counts), min(free.shape[-1], where.shape[-1])
    # Few are added as a rule, so a CPU pairs them with their rows a few at a time.
    width = choose(free, math.ceil(most / _STEPS), most)

    def pair_some(state: tuple[Array, Array]) -> tuple[Array, Array]:
        paired, sources = state
        ranks = paired + xp.astype(arange(width, free), dtype)[None, :]
        rows, candidates = (
            indexed.rows(xp.reshape(start + ranks, (-1,)))
            for indexed, start in zip(masks, starts, strict=True)
        )
        # Every row starts at -1, so adding the candidate + 1 sets it, and adding 0 does no harm.
        entries = xp.where(xp.reshape(ranks < wanted, (-1,)), candidates + 1, 0)
        return paired + width, add_rows(sources, rows, entries)

    state = full((), 0, wanted), full((math.prod(free.shape),), -1, wanted)
    return while_any(lambda state: state[0] < wanted, pair_some, state)[1]


def _hashed(keys: Array, ids: Array) -> Array:
    """Hash ids into new ids of the same dtype. Under one key, distinct 32-bit ids stay distinct."""
    xp, (low, high) = namespace(ids), Ids(ids, None).words()
    seeds = random_bits(keys, (4,), low)[..., None]
    if xp.iinfo(ids.dtype).bits == WORD:
        return xp.astype(stir(stir(low ^ seeds[..., 0, :]) + seeds[..., 1, :]), ids.dtype)
    for turn in range(4):  # a Feistel network
        low, high = high ^ stir(stir(low + seeds[..., turn, :])), low
    upper, lower = (xp.astype(word, xp.int64) for word in (high, low))
    return xp.astype(((upper & (2**31 - 1)) << WORD) | (lower & (2**WORD - 1)), ids.dtype)
