"""The Gaussian copula: any margins, tied together by correlated normal variables."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, constant, namespace, resolve
from jaxsynth._backend.calls.checks import (
    batch_shape,
    require_axes,
    require_finite,
    require_integer,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.linalg import pseudo_inverse
from jaxsynth._backend.ops import matmul
from jaxsynth._backend.randomness.random import Key, fold_in
from jaxsynth._backend.special import normal_cdf, uniform_to_normal
from jaxsynth.copulas.correlation import fitted_correlation, require_correlation, triangular_root
from jaxsynth.copulas.draws import SampleOptions, on_one_backend, read_sample_options
from jaxsynth.copulas.latent import draw_latent, normal_between
from jaxsynth.copulas.margins import (
    Margins,
    margins_of,
    probability_range,
    quantiles,
    require_interpolation,
)
from jaxsynth.copulas.ranks import all_finite, as_data, rank


@result
class GaussianCopula:
    """What `fit_gaussian_copula` returns.

    Attributes
    ----------
    margins
        The columns' distributions.
    correlation
        (..., columns, columns): the correlations of the normal variables. It may be singular.
    repair
        (...): the largest change made to a fitted correlation so that the matrix has no negative
        eigenvalue. It is zero unless the pairs of columns contradict each other.
    """

    margins: Margins
    correlation: Array
    repair: Array

    @with_own_settings
    def sample(
        self,
        key: Key,
        n: int,
        *,
        members: int | None = None,
        quasirandom: bool = False,
        given: Mapping[int, ArrayLike] | None = None,
    ) -> Array:
        """Draw ([members,] ..., n, columns), from scrambled Sobol points if `quasirandom`.

        `given` maps the positions of some columns to their values: one for all rows, or (..., n).
        The other columns are then drawn conditionally on these.
        """
        given = given or {}
        named = ((f"given[{column}]", value, ("rows",)) for column, value in given.items())
        given = dict(zip(given, follow_labels(*named), strict=True))
        model, backend = on_one_backend(self, *given.values(), key=key)
        columns = model.margins.values.shape[-2]
        correlation = backend.floats(self.correlation, "correlation")
        require_axes("correlation", correlation, rows=columns, columns=columns)
        require_correlation("correlation", correlation)
        known, values, batches = [], [], {}
        for column, value in given.items():
            known.append(require_integer("a column in given", column))
            if column >= columns:
                raise InputError(f"given names column {column}, but the last is {columns - 1}")
            name = f"given[{column}]"
            values.append(backend.floats(value, name))
            require_finite(name, values[-1])
            if tuple(values[-1].shape[-1:]) not in ((), (1,), (n,)):
                shape = tuple(values[-1].shape)
                raise InputError(f"{name} must be one value or have shape (..., {n}), not {shape}")
            batches[name] = values[-1].shape[:-1]
        batches |= {"model": model.margins.values.shape[:-2], "correlation": correlation.shape[:-2]}
        keys, options = read_sample_options(key, backend, n, members, quasirandom, **batches)
        model = dataclasses.replace(model, correlation=correlation)
        if known:
            return _sample_given(model, keys, values, known=tuple(known), options=options)
        return _sample(model, keys, options=options)


@with_own_settings
def fit_gaussian_copula(
    data: ArrayLike, *, interpolation: str = "linear", correlation: ArrayLike | None = None
) -> GaussianCopula:
    """Fit a model whose samples keep the columns' distributions and Spearman correlations.

    Each correlation is the one under which its two columns, ties included, have the rank
    correlation that they have in the data. A binary or zero-inflated column is therefore tied to
    the others as tightly as it was. Constant and perfectly dependent columns are allowed.

    Parameters
    ----------
    data
        (..., rows, columns).
    interpolation
        `"step"`, `"linear"` or `"cubic"`: see `Margins`.
    correlation
        (..., columns, columns), to be used in place of the fitted one.

    Raises
    ------
    InputError
        If a value is not finite, or `correlation` has a negative eigenvalue. Where a trace hides
        that, the samples are NaN.

    References
    ----------
    Miratrix, Using copulas for making calibrated data generating processes, example 2.

    Examples
    --------
    >>> model = fit_gaussian_copula([[1, 0], [2, 0], [3, 1], [4, 0], [5, 1], [6, 1]])
    >>> model.sample(0, 100, members=3).shape
    (3, 100, 2)
    >>> model.sample(0, 3, given={1: 1})[:, 1]
    array([1., 1., 1.])
    """
    require_interpolation(interpolation)
    data, correlation = follow_labels(
        ("data", data, ("rows", "columns")), ("correlation", correlation, ("columns", "columns"))
    )
    data = as_data(data, correlation)
    if correlation is not None:
        correlation = resolve(data).floats(correlation, "correlation")
        require_axes("correlation", correlation, rows=data.shape[-1], columns=data.shape[-1])
        batch_shape(data=data.shape[:-2], correlation=correlation.shape[:-2])
        require_correlation("correlation", correlation)
    return _fit(data, correlation, interpolation=interpolation)


@jit
def _fit(data: Array, correlation: Array | None, *, interpolation: str) -> GaussianCopula:
    """Rank the columns for their margins, and fit the correlation unless one is given."""
    xp = namespace(data)
    ranking = rank(data.mT)
    if correlation is None:
        correlation, repair = fitted_correlation(ranking)
        correlation = xp.where(all_finite(data), correlation, xp.nan)
    else:
        repair = xp.zeros_like(correlation[..., 0, 0])
    return GaussianCopula(margins_of(ranking.values, interpolation), correlation, repair)


@jit
def _sample(model: GaussianCopula, keys: Array, *, options: SampleOptions) -> Array:
    """Correlate independent normal draws, and take those quantiles of the margins."""
    points = options.points(keys, model.correlation.shape[-1], model.correlation)
    z = matmul(uniform_to_normal(points), triangular_root(model.correlation).mT)
    return quantiles(model.margins, normal_cdf(z))


@jit
def _sample_given(
    model: GaussianCopula,
    keys: Array,
    values: list[Array],
    *,
    known: tuple[int, ...],
    options: SampleOptions,
) -> Array:
    """Draw the other columns conditionally on the `known` ones.

    The known columns are put first, so that the triangular root splits each other column into a
    part that they explain and independent noise.
    """
    like = model.correlation
    xp = namespace(like)
    k, d = len(known), like.shape[-1]
    positions = [*known, *(j for j in range(d) if j not in known)]
    order, back = (constant(p, like, xp.int32) for p in (positions, np.argsort(positions)))
    correlation = xp.take(xp.take(like, order, axis=-1), order, axis=-2)
    shape = np.broadcast_shapes(*(tuple(v.shape) for v in values), (options.n,))
    given = xp.stack([xp.broadcast_to(v, shape) for v in values], axis=-2)
    lower, upper = probability_range(xp.take(model.margins.values, order[:k], axis=-2), given)
    points = options.points(keys, d, like)
    if k == 1:
        z = normal_between(lower, upper, points[..., :1].mT)
    else:
        z = draw_latent(fold_in(options.keys(keys), 1), correlation[..., :k, :k], lower, upper)
    root = triangular_root(correlation)
    block = xp.where(xp.isfinite(root), root, 0.0)[..., :k, :k]
    slopes = matmul(root[..., :k], pseudo_inverse(block))
    z = matmul(z.mT, slopes.mT) + matmul(uniform_to_normal(points[..., k:]), root[..., k:].mT)
    drawn = quantiles(model.margins, normal_cdf(xp.take(z, back, axis=-1)))
    kept = xp.take(given.mT, xp.clip(back, None, k - 1), axis=-1)
    return xp.where(all_finite(given), xp.where(back < k, kept, drawn), xp.nan)
