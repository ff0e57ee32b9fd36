"""Principal components drawn independently of each other, and turned back into columns."""

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, arange, constant, namespace
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.linalg import eigh
from jaxsynth._backend.ops import matmul
from jaxsynth._backend.randomness.random import Key
from jaxsynth.copulas.draws import SampleOptions, on_one_backend, read_sample_options
from jaxsynth.copulas.independent import draw_columns, fit_margins
from jaxsynth.copulas.margins import Margins, require_interpolation
from jaxsynth.copulas.ranks import all_finite, as_data


@result
class PCAModel:
    """What `fit_pca` returns. A row is `mean + scale * (loadings @ components)`.

    Attributes
    ----------
    margins
        The components' distributions, largest variance first.
    loadings
        (..., columns, components), orthonormal.
    mean, scale
        (..., columns): the means and standard deviations of the data.
    """

    margins: Margins
    loadings: Array
    mean: Array
    scale: Array

    @with_own_settings
    def sample(
        self, key: Key, n: int, *, members: int | None = None, quasirandom: bool = False
    ) -> Array:
        """Draw ([members,] ..., n, columns), from scrambled Sobol points if `quasirandom`."""
        model, backend = on_one_backend(self, key=key)
        keys, options = read_sample_options(
            key, backend, n, members, quasirandom, model=self.mean.shape[:-1]
        )
        return _sample(model, keys, options=options)


@with_own_settings
def fit_pca(data: ArrayLike, *, interpolation: str = "linear") -> PCAModel:
    """Fit a model that draws all principal components of the scaled columns independently.

    Samples keep the means and the linear correlations. Unlike a copula's, they do not keep each
    column's distribution: a value may be fractional or outside the observed range.

    Parameters
    ----------
    data
        (..., rows, columns).
    interpolation
        `"step"`, `"linear"` or `"cubic"`, for the components: see `Margins`.

    Raises
    ------
    InputError
        If a value is not finite. Where a trace hides that, the samples are NaN.

    References
    ----------
    Cugliari and Rolland, Simulating new multicriteria data from a given data set, section 2.2.

    Examples
    --------
    >>> fit_pca([[1, 7], [2, 7], [3, 7], [4, 7]]).sample(0, 3)[:, 1]
    array([7., 7., 7.])
    """
    require_interpolation(interpolation)
    return _fit(as_data(data), interpolation=interpolation)


@jit
def _fit(data: Array, *, interpolation: str) -> PCAModel:
    """Standardise the columns, and fit a margin to each of their principal components."""
    xp = namespace(data)
    n, d = data.shape[-2:]
    finite = all_finite(data)
    data = xp.where(finite, data, 0.0)
    # Measured from the first row a constant column is exactly zero, and in units of the largest
    # difference no square overflows.
    shifted = data - data[..., :1, :]
    unit = detach(xp.max(xp.abs(shifted), axis=-2, keepdims=True))
    varies = unit > 0
    shifted = shifted / xp.where(varies, unit, 1.0)
    middle = xp.mean(shifted, axis=-2, keepdims=True)
    spread = xp.sqrt(xp.where(varies, xp.var(shifted, axis=-2, keepdims=True), 1.0))
    scaled = (shifted - middle) / spread

    # Equal eigenvalues have no derivative, so each constant column is given one of its own.
    index = arange(d, data)
    distinct = -1 - xp.astype(index, data.dtype)
    matrix = xp.where(~varies & (index[:, None] == index), distinct, matmul(scaled.mT, scaled) / n)
    loadings = xp.flip(eigh(matrix)[1], axis=-1)
    # Libraries differ in the signs of eigenvectors: point each along one generic direction.
    projection = matmul(constant(np.exp(-np.sqrt(np.arange(d) / 7)), data), loadings)
    loadings = xp.where(projection[..., None, :] < 0, -loadings, loadings)
    components = matmul(scaled, loadings)
    has_variance = xp.var(components, axis=-2, keepdims=True) > 8 * xp.finfo(data.dtype).eps
    components = xp.where(finite, xp.where(has_variance, components, 0.0), xp.nan)
    return PCAModel(
        fit_margins(components, interpolation=interpolation),
        loadings,
        (data[..., :1, :] + unit * middle)[..., 0, :],
        (unit * spread)[..., 0, :],
    )


@jit
def _sample(model: PCAModel, keys: Array, *, options: SampleOptions) -> Array:
    """Draw the components independently, and turn them back into columns."""
    scaled = matmul(draw_columns(model.margins, keys, options=options), model.loadings.mT)
    return model.mean[..., None, :] + model.scale[..., None, :] * scaled
