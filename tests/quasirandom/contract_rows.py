import numpy as np

from jaxsynth import apportion, chi_square, qiws, sobol
from jaxsynth._backend.arrays import namespace
from tests.contract import Row


def margins(rng, size):
    total = rng.integers(20, 90)
    return [rng.multinomial(total, np.ones(n) / n).astype(float) for n in (size, 2)]


def tables(rng, size):
    counts, expected = rng.uniform(5, 15, (2, size, 3))
    return [counts, expected * counts.sum() / expected.sum()]


def counts(result):
    return result.counts


ROWS = [
    Row(
        sobol,
        lambda rng, size: [rng.integers(2**30)],
        lambda skip: sobol(37, 3, skip=skip, key=5, xp=namespace(skip)),
    ),
    Row(qiws, margins, lambda *given: qiws(given, skip=5), batched=(0, 1), output=counts),
    Row(
        apportion,
        lambda rng, size: [rng.uniform(size=size), rng.integers(1000)],
        batched=(0, 1),
        output=counts,
    ),
    Row(
        chi_square,
        tables,
        lambda counts, expected: chi_square(counts, expected, ndim=2),
        batched=(0, 1),
        differentiable=(0, 1),
        output=lambda result: result.p_value,
    ),
]
