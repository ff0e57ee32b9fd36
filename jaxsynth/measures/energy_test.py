"""The energy test of equal distributions, as matrix products."""

import math

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, constant, full, namespace, resolve
from jaxsynth._backend.batches import even_size
from jaxsynth._backend.calls.checks import (
    batch_shape,
    require_axes,
    require_finite,
    require_integer,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit, materialised, scan
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.indexed.queues import below_boundaries
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.platforms import choose, on_gpu
from jaxsynth._backend.randomness.random import Key, as_keys, random_bits
from jaxsynth._backend.randomness.words import multiply_high
from jaxsynth.measures.statistic import Statistic

_VALUES = 2**23
"""About the most values that one step of the work may hold."""
_TILE = 512
_GPU_VALUES, _GPU_TILE = 2**27, 4096
_FEW_ROWS = 128


@with_own_settings
def energy_test(
    key: Key, x: ArrayLike, y: ArrayLike, *, permutations: int = 999, standardize: bool = False
) -> Statistic:
    """Test whether two samples come from one distribution, by permuting their rows.

    For samples of n and m rows the statistic is nm / (n + m) × (2 E|X - Y| - E|X - X'| -
    E|Y - Y'|), with Euclidean distances and means over all pairs. Distances are made a tile at a
    time, so memory grows with rows × permutations and not with rows².

    Parameters
    ----------
    key
        One key gives every test of a batch the same permutations, which is fastest and leaves
        each test valid. An array of keys makes them independent.
    x, y
        (..., n, columns) and (..., m, columns). A vector is one column.
    permutations
        How many. The smallest possible p-value is 1 / (permutations + 1).
    standardize
        Divide each column by its standard deviation in the two samples together.

    Returns
    -------
    Statistic
        `statistic` and `p_value`, each (...). A permutation that ties with the observed statistic
        counts as at least as large, so the test holds its level on discrete data too.

    Raises
    ------
    InputError
        If a value is not finite. Where a trace hides that, both results are NaN.

    References
    ----------
    Székely and Rizzo (2004), Testing for equal distributions in high dimension.

    Examples
    --------
    >>> round(float(energy_test(0, [0, 1], [2, 4]).statistic), 6)
    3.5
    """
    permutations = require_integer("permutations", permutations)
    if getattr(x, "ndim", 0) == getattr(y, "ndim", 0) == 2:
        x, y = follow_labels(("x", x, ("rows of x", "columns")), ("y", y, ("rows of y", "columns")))
    backend = resolve(x, y, key=key)
    x, y = backend.floats(x, "x"), backend.floats(y, "y")
    require_finite("x", x)
    require_finite("y", y)
    x, y = (sample[:, None] if sample.ndim == 1 else sample for sample in (x, y))
    require_axes("x", x, rows=None, columns=None)
    require_axes("y", y, rows=None, columns=x.shape[-1])
    keys = as_keys(key, backend.xp)
    batch_shape(x=x.shape[:-2], y=y.shape[:-2], key=keys.shape)
    return _energy_test(keys, x, y, permutations=permutations, standardize=bool(standardize))


@jit
def _energy_test(
    keys: Array, x: Array, y: Array, *, permutations: int, standardize: bool
) -> Statistic:
    """Compute the statistic for the observed split of the rows, and for random splits.

    With the distances as a matrix D, and a split as a vector s of 1/n and -1/m, the statistic is
    -nm / (n + m) × sᵀDs.
    """
    xp = namespace(x)
    n, m = x.shape[-2], y.shape[-2]
    batch = np.broadcast_shapes(tuple(x.shape[:-2]), tuple(y.shape[:-2]), keys.shape)
    pooled = xp.concat([xp.broadcast_to(z, (*batch, *z.shape[-2:])) for z in (x, y)], axis=-2)
    finite = xp.all(xp.isfinite(pooled), axis=(-2, -1))
    # With the samples interleaved, the signs of the observed split cancel as the sums go along.
    order = np.argsort(np.r_[(np.arange(n) + 0.5) / n, (np.arange(m) + 0.5) / m], kind="stable")
    columns, unit = _rescaled(xp.take(pooled, constant(order, x, xp.int32), axis=-2), standardize)
    # If the compiler fused the scaling into the later subtraction, as a multiply-add, equal rows
    # would not quite cancel.
    (columns,) = materialised([columns])
    observed = xp.broadcast_to(constant(order[:, None] < n, x, xp.bool), (*keys.shape, n + m, 1))
    splits = xp.concat([observed, _random_splits(keys, n, m, permutations, x)], axis=-1)

    pairs = (n + m) ** 2 // 2
    problems = math.prod(batch)
    many_small = problems >= 8 and n + m <= _FEW_ROWS and pairs * permutations <= _VALUES
    if many_small and keys.ndim == 0:
        forms, total = _by_pairs(columns, _signs(splits, n, m, x))
    else:
        forms, total = _by_tiles(columns, splits, n, m)
    statistics = forms * (-n * m / (n + m))
    statistic = statistics[..., 0]
    rounding = 32 * xp.finfo(x.dtype).eps * (total / (n + m) ** 1.5 + xp.abs(statistic))
    as_large = xp.count_nonzero(statistics >= (statistic - rounding)[..., None], axis=-1)
    p_value = xp.astype(as_large, x.dtype) / (permutations + 1)
    statistic = xp.where(statistic > 0, statistic * unit, 0.0)
    return Statistic(xp.where(finite, statistic, xp.nan), xp.where(finite, p_value, xp.nan))


def _rescaled(pooled: Array, standardize: bool) -> tuple[Array, Array | float]:
    """Return the rows as (..., columns, rows), scaled so that no square overflows.

    Also return the factor that undoes the scaling. It is 1 with `standardize`.
    """
    xp = namespace(pooled)
    columns = (pooled - pooled[..., :1, :]).mT
    largest = detach(xp.max(xp.abs(columns), axis=-1 if standardize else (-2, -1), keepdims=True))
    columns = divide_or_zero(columns, largest)
    if not standardize:
        return columns, largest[..., 0, 0]
    variance = xp.var(columns, axis=-1, keepdims=True, correction=1)
    return columns / xp.sqrt(xp.where(variance > 0, variance, 1.0)), 1.0


def _random_splits(keys: Array, n: int, m: int, count: int, like: Array) -> Array:
    """Draw `count` random splits, as masks (..., n + m, count) that each mark n rows.

    This is selection sampling, which needs no sort. `like` gives the backend and the device.
    """
    xp = namespace(like)

    def select(needed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = multiply_high(*row) < needed
        return needed - xp.astype(taken, xp.int32), taken

    bits = xp.moveaxis(random_bits(keys, (n + m, count), like, fused=True), -2, 0)
    left = constant(np.arange(n + m, 0, -1), like, xp.int32)
    needed = full((*keys.shape, count), n, left)
    if n + m > _FEW_ROWS and on_gpu(like):
        tickets = multiply_high(bits, xp.reshape(left, (-1,) + (1,) * needed.ndim))
        taken = below_boundaries(needed, tickets, multiply_high(bits, left[0]) < needed)
    else:
        taken = scan(select, needed, (bits, left))[1]
    return xp.moveaxis(taken, 0, -2)


def _signs(splits: Array, n: int, m: int, like: Array) -> Array:
    """Turn masks of the first sample into the vectors s of 1/n and -1/m."""
    return namespace(like).where(splits, full((), 1 / n, like), full((), -1 / m, like))


def _lengths(differences: Array, axis: int) -> Array:
    """Return Euclidean lengths, with a zero derivative at zero."""
    xp = namespace(differences)
    squares = xp.sum(differences**2, axis=axis)
    return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1.0)), 0.0)


def _by_pairs(columns: Array, signs: Array) -> tuple[Array, Array]:
    """Compute sᵀDs and ΣD for many small problems, as (problems, pairs) @ (pairs, splits)."""
    xp = namespace(columns)
    *batch, width, rows = columns.shape
    first, second = (constant(i, columns, xp.int32) for i in np.triu_indices(rows, 1))
    products = 2 * xp.take(signs, first, axis=0) * xp.take(signs, second, axis=0)

    def forms(_: None, block: Array) -> tuple[None, tuple[Array, Array]]:
        distances = _lengths(xp.take(block, first, axis=1) - xp.take(block, second, axis=1), 0).mT
        return None, (matmul(distances, products), 2 * xp.sum(distances, axis=-1))

    problems = math.prod(batch)
    size = even_size(problems, _VALUES // (width * first.shape[0]))
    last = xp.permute_dims(xp.reshape(columns, (problems, width, rows)), (1, 2, 0))
    values, totals = scan(forms, None, _cut(last, size))[1]
    values = xp.reshape(values, (-1, signs.shape[-1]))[:problems, :]
    totals = xp.reshape(totals, (-1,))[:problems]
    return xp.reshape(values, (*batch, -1)), xp.reshape(totals, tuple(batch))


def _by_tiles(columns: Array, splits: Array, n: int, m: int) -> tuple[Array, Array]:
    """Compute sᵀDs and ΣD by summing over the square tiles of D on and above its diagonal."""
    xp = namespace(columns)
    *batch, width, rows = columns.shape

    def tile(values: int, longest: int) -> int:
        per_problem = values // max(math.prod(batch), 1)
        most = min(longest, math.isqrt(per_problem // width), per_problem // splits.shape[-1])
        return even_size(rows, max(most, 16))

    size = choose(columns, tile(_VALUES, _TILE), tile(_GPU_VALUES, _GPU_TILE))
    tiles = _cut(columns, size), _cut(splits.mT, size), _cut(full((rows,), 1, columns), size)

    def add(sums: tuple[Array, Array], at: Array) -> tuple[tuple[Array, Array], None]:
        (a, s, real_a), (b, t, real_b) = (
            [xp.take(tile, at[i : i + 1], axis=0)[0, ...] for tile in tiles] for i in (0, 1)
        )
        weight = real_a[:, None] * xp.where(at[0] == at[1], real_b, 2 * real_b)
        distances = weight * _lengths(a[..., :, None] - b[..., None, :], -3)
        forms = xp.sum(matmul(_signs(s, n, m, a), distances) * _signs(t, n, m, a), axis=-1)
        return (sums[0] + forms, sums[1] + xp.sum(distances, axis=(-2, -1))), None

    places = constant(np.transpose(np.triu_indices(tiles[0].shape[0])), columns, xp.int32)
    zeros = full((*batch, splits.shape[-1]), 0, columns), full(tuple(batch), 0, columns)
    return scan(add, zeros, places)[0]


def _cut(array: Array, size: int) -> Array:
    """Pad the last axis with zeros, and cut it into parts of `size` along a new first axis."""
    xp = namespace(array)
    *leading, count = array.shape
    padded = xp.concat([array, full((*leading, -count % size), 0, array)], axis=-1)
    return xp.moveaxis(xp.reshape(padded, (*leading, -(-count // size), size)), -2, 0)
