import numpy as np

from jaxsynth import cbjf_resample
from tests.contract import Row, fixed


def margin(rng, levels):
    return 100 * rng.dirichlet(np.full(levels, 5.0))


def records(rng, size):
    codes = fixed().integers(0, 3, (2 * size + 1, 3))
    return rng.uniform(1, 2, len(codes)), margin(rng, 4), margin(rng, 3), codes


ROWS = [
    Row(
        cbjf_resample,
        records,
        lambda weights, first, last, codes: cbjf_resample(
            codes, [first, None, last], weights=weights, size=12 * codes.shape[0]
        ),
        batched=(0, 1, 2),
        differentiable=(0, 1, 2),
        output=lambda moved: moved.weights,
    ),
]
