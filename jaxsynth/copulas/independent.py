"""Columns drawn independently of each other."""

from jaxsynth._backend.arrays import Array, ArrayLike, namespace
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.randomness.random import Key
from jaxsynth.copulas.draws import SampleOptions, on_one_backend, read_sample_options
from jaxsynth.copulas.margins import Margins, margins_of, quantiles, require_interpolation
from jaxsynth.copulas.ranks import as_data


@result
class IndependentModel:
    """What `fit_independent` returns.

    Attributes
    ----------
    margins
        The columns' distributions.
    """

    margins: Margins

    @with_own_settings
    def sample(
        self, key: Key, n: int, *, members: int | None = None, quasirandom: bool = False
    ) -> Array:
        """Draw ([members,] ..., n, columns), from scrambled Sobol points if `quasirandom`."""
        model, backend = on_one_backend(self, key=key)
        keys, options = read_sample_options(
            key, backend, n, members, quasirandom, model=self.margins.values.shape[:-2]
        )
        return draw_columns(model.margins, keys, options=options)


@with_own_settings
def fit_independent(data: ArrayLike, *, interpolation: str = "linear") -> IndependentModel:
    """Fit a model that keeps each column's distribution and none of the dependence.

    Parameters
    ----------
    data
        (..., rows, columns).
    interpolation
        `"step"`, `"linear"` or `"cubic"`: see `Margins`.

    Raises
    ------
    InputError
        If a value is not finite. Where a trace hides that, the samples are NaN.

    References
    ----------
    Cugliari and Rolland, Simulating new multicriteria data from a given data set, section 2.1.

    Examples
    --------
    >>> fit_independent([[1, 7], [2, 7], [4, 7]]).margins.quantile([[2 / 3, 0.9]])
    array([[3., 7.]])
    """
    require_interpolation(interpolation)
    return IndependentModel(fit_margins(as_data(data), interpolation=interpolation))


@jit
def fit_margins(data: Array, *, interpolation: str) -> Margins:
    """Return the margins of (..., rows, columns)."""
    return margins_of(namespace(data).sort(data.mT, axis=-1), interpolation)


@jit
def draw_columns(margins: Margins, keys: Array, *, options: SampleOptions) -> Array:
    """Draw each column from its margin, independently of the others."""
    return quantiles(margins, options.points(keys, margins.values.shape[-2], margins.values))
