"""Outcomes that follow a learner's predictions, yet have the distribution of the real ones."""

import dataclasses

from jaxsynth._backend.arrays import Array, ArrayLike, is_traced, namespace, resolve, to_numpy
from jaxsynth._backend.calls.checks import (
    batch_shape,
    require_axes,
    require_choice,
    require_finite,
    require_values,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.randomness.random import Key, as_keys, random_bits
from jaxsynth._backend.special import normal_cdf, normal_quantile
from jaxsynth.copulas.correlation import undo_ties
from jaxsynth.copulas.draws import SampleOptions, on_one_backend, read_sample_options
from jaxsynth.copulas.latent import normal_between
from jaxsynth.copulas.margins import (
    Margins,
    margins_of,
    probability_range,
    quantiles,
    require_interpolation,
)
from jaxsynth.copulas.ranks import (
    all_finite,
    correlations,
    position_scores,
    rank,
    shuffled_scores,
)


@result
class OutcomeCopula:
    """What `fit_outcome_copula` returns.

    Attributes
    ----------
    margins
        The outcome's distribution, as one column.
    predicted
        (..., rows): the predictions that it was fitted to, sorted.
    rho
        (...): the correlation of the normal variables behind the outcome and the prediction.
    score_correlation
        (...): the correlation of their normal scores, with ties broken at random. It equals `rho`
        unless there are ties, which weaken it. Samples drawn with `rho` reproduce it.
    """

    margins: Margins
    predicted: Array
    rho: Array
    score_correlation: Array

    @with_own_settings
    def sample(
        self,
        key: Key,
        predicted: ArrayLike,
        *,
        rho: ArrayLike | None = None,
        members: int | None = None,
        quasirandom: bool = False,
        among: str = "new",
    ) -> Array:
        """Draw an outcome for each of the predictions (..., n): ([members,] ..., n).

        `rho` (...), from -1 to 1, replaces the fitted link. With `among="new"` the predictions
        are ranked among themselves, so the outcomes have the fitted distribution. With `"fitted"`
        they are ranked among those of the fit, so a group with high predictions gets high outcomes.
        """
        require_choice("among", among, ("new", "fitted"))
        predicted, rho = follow_labels(("predicted", predicted, ("rows",)), ("rho", rho, ()))
        model, backend = on_one_backend(self, predicted, rho, key=key)
        predicted = backend.floats(predicted, "predicted")
        require_axes("predicted", predicted, rows=None)
        require_finite("predicted", predicted)
        if rho is not None:
            model = dataclasses.replace(model, rho=backend.floats(rho, "rho"))
        if not is_traced(model.rho):
            seen = to_numpy(model.rho)
            require_values("rho", seen, abs(seen) <= 1, "it must be from -1 to 1")
        *batch, n = predicted.shape
        batches = {"model": model.predicted.shape[:-1], "predicted": batch, "rho": model.rho.shape}
        keys, options = read_sample_options(key, backend, n, members, quasirandom, **batches)
        return _sample(model, keys, predicted, options=options, among=among)


@with_own_settings
def fit_outcome_copula(
    key: Key, y: ArrayLike, predicted: ArrayLike, *, interpolation: str = "step"
) -> OutcomeCopula:
    """Tie an outcome to any learner's predictions of it by a Gaussian copula.

    Parameters
    ----------
    key
        Breaks ties.
    y, predicted
        (..., rows). Use out-of-fold predictions: those of a learner that has seen the row make
        the link too tight. Only their order matters.
    interpolation
        `"step"` draws observed outcomes only; for `"linear"` and `"cubic"` see `Margins`.

    Raises
    ------
    InputError
        If a value is not finite. Where a trace hides that, `rho` and the samples are NaN.

    References
    ----------
    Miratrix, Using copulas for making calibrated data generating processes, example 1.

    Examples
    --------
    >>> model = fit_outcome_copula(0, [1, 3, 20, 8, 90], [2.0, 5.0, 9.0, 12.0, 40.0])
    >>> round(float(model.rho), 2)
    0.93
    >>> model.sample(1, [7.0, 0.5, 30.0], rho=1)
    array([ 8.,  1., 90.])
    """
    require_interpolation(interpolation)
    y, predicted = follow_labels(("y", y, ("rows",)), ("predicted", predicted, ("rows",)))
    backend = resolve(y, predicted, key=key)
    y, predicted = backend.floats(y, "y"), backend.floats(predicted, "predicted")
    require_axes("y", y, rows=None)
    require_axes("predicted", predicted, rows=y.shape[-1])
    keys = as_keys(key, backend.xp)
    batch_shape(y=y.shape[:-1], predicted=predicted.shape[:-1], key=keys.shape)
    require_finite("y", y)
    require_finite("predicted", predicted)
    return _fit(keys, y, predicted, interpolation=interpolation)


@jit
def _fit(keys: Array, y: Array, predicted: Array, *, interpolation: str) -> OutcomeCopula:
    """Correlate the normal scores of outcomes and predictions, and correct that for ties."""
    xp = namespace(y)
    n = y.shape[-1]
    pair = xp.stack(xp.broadcast_arrays(y, predicted), axis=-2)
    observed = correlations(shuffled_scores(pair, random_bits(keys, (2, n), y, fused=True)))
    # A tied value's score is the mean score of its equals, plus noise from breaking the tie. That
    # noise correlates with nothing, so it shrinks the correlation by the factor `signal`.
    ranking = rank(pair)
    scores = position_scores(n, y)
    totals = xp.take_along_axis(segment_sum(scores, ranking.start, n), ranking.start, axis=-1)
    steps = totals / xp.astype(ranking.stop - ranking.start, y.dtype)
    signal = xp.prod(xp.std(steps, axis=-1) / xp.std(scores), axis=-1)[..., None, None]
    varies = xp.all(ranking.stop[..., 0] < n, axis=-1)
    tied = xp.any(ranking.stop - ranking.start > 1, axis=(-2, -1))
    untied = undo_ties(observed / signal, detach(steps))[..., 0, 1]
    observed = xp.clip(observed[..., 0, 1], -1.0, 1.0)
    rho = xp.where(varies, xp.where(tied, untied, observed), 0.0)
    finite = all_finite(pair)
    values = xp.where(finite, ranking.values, xp.nan)
    rho, observed = (xp.where(finite[..., 0, 0], x, xp.nan) for x in (rho, observed))
    margins = margins_of(values[..., :1, :], interpolation)
    return OutcomeCopula(margins, values[..., 1, :], rho, observed)


@jit
def _sample(
    model: OutcomeCopula, keys: Array, predicted: Array, *, options: SampleOptions, among: str
) -> Array:
    """Mix each prediction's normal score with noise, and take that quantile of the outcomes."""
    xp = namespace(predicted)
    predicted = predicted[..., None, :]
    points = options.points(keys, 2, predicted)
    fractions = points[..., 1:].mT
    if among == "new":
        z = shuffled_scores(predicted, fractions)
    else:
        lower, upper = probability_range(model.predicted[..., None, :], predicted)
        z = normal_between(lower, upper, fractions)
    noise = normal_quantile(points[..., :1])
    if options.quasirandom:
        # Consecutive Sobol points are spread evenly, so give them to neighbouring predictions.
        place = xp.argsort(xp.argsort(detach(z), axis=-1), axis=-1).mT
        noise = xp.take_along_axis(*xp.broadcast_arrays(noise, place), axis=-2)
    rho = model.rho[..., None, None]
    z = rho * z.mT + xp.sqrt((1 - rho) * (1 + rho)) * noise
    return xp.where(all_finite(predicted), quantiles(model.margins, normal_cdf(z)), xp.nan)[..., 0]
