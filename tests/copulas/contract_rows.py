import numpy as np

from jaxsynth import (
    energy_test,
    fit_gaussian_copula,
    fit_independent,
    fit_outcome_copula,
    fit_pca,
    fit_vine,
    normal_scores,
)
from tests.contract import Row


def table(rng, size):
    """Three dependent columns, whose values lie far enough apart to keep their ranks."""
    rows = 2 * size + 1
    z = rng.normal(size=(rows, 3)) + rng.normal(size=(rows, 1)) * [1, 2, -1]
    return ((z.argsort(0).argsort(0) + rng.uniform(0, 0.5, z.shape)) ** 1.5,)


def with_ties(rng, size):
    (data,) = table(rng, size)
    data[:3, 2] = -1
    return (data,)


def outcomes(rng, size):
    (data,) = with_ties(rng, size)
    return data[:, 2], data[:, 1]


def samples(rng, size):
    return rng.normal(size=(size, 2)), rng.normal(0.5, size=(size + 2, 2))


def same_test(result, reference):
    np.testing.assert_allclose(result.statistic, reference.statistic, rtol=1e-4)
    np.testing.assert_allclose(result.p_value, reference.p_value, rtol=1e-6)


def simulator(fit, make, large=(3, 16_385), **options):
    return Row(
        fit, make, lambda data: fit(data, **options).sample(7, 9), differentiable=(0,), large=large
    )


ROWS = [
    Row(normal_scores, with_ties),
    simulator(fit_independent, table, interpolation="cubic"),
    simulator(fit_pca, table),
    simulator(fit_gaussian_copula, with_ties, large=(7, 1025)),
    simulator(fit_vine, table, large=(7, 2049), families=["clayton"], structure="c"),
    Row(
        fit_outcome_copula,
        outcomes,
        lambda y, predicted: fit_outcome_copula(3, y, predicted),
        output=lambda model: model.margins.values[..., 0, :] * model.rho[..., None],
        batched=(0, 1),
        differentiable=(0,),
        large=(7, 1025),
    ),
    Row(
        energy_test,
        samples,
        lambda x, y: energy_test(7, x, y, permutations=19),
        batched=(0, 1),
        differentiable=(0, 1),
        output=lambda test: test.statistic,
        same=same_test,
    ),
]
