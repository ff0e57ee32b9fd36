"""Problems and the paper's own algorithm, for the tests of copula-based joint fitting."""

import itertools

import numpy as np
from hypothesis import strategies as st


def algorithm_2(a, r, c):
    """Jeong et al.'s Algorithm 2, step by step, for probabilities."""
    m, n = a.shape
    A = np.zeros((m + 1, n + 1))
    for i, j in itertools.product(range(1, m + 1), range(1, n + 1)):
        A[i, j] = a[i - 1, j - 1] + A[i - 1, j] + A[i, j - 1] - A[i - 1, j - 1]
    u, v, new_u, new_v = (np.cumsum([0, *p]) for p in (a.sum(axis=1), a.sum(axis=0), r, c))

    def find(edges, point):
        cells = [i for i in range(len(edges) - 1) if edges[i] < edges[i + 1]]
        i = next((i for i in cells if point <= edges[i + 1]), cells[-1])
        return i, (point - edges[i]) / (edges[i + 1] - edges[i])

    B = np.zeros((len(new_u), len(new_v)))
    for k, h in itertools.product(range(1, len(new_u)), range(1, len(new_v))):
        (i, s), (j, t) = find(u, new_u[k]), find(v, new_v[h])
        B[k, h] = (
            (1 - s) * (1 - t) * A[i, j]
            + (1 - s) * t * A[i, j + 1]
            + s * (1 - t) * A[i + 1, j]
            + s * t * A[i + 1, j + 1]
        )
    return B[1:, 1:] - B[:-1, 1:] - B[1:, :-1] + B[:-1, :-1]


def masses(rng, shape, filled):
    values = rng.lognormal(0, 1, shape) * (rng.random(shape) < filled)
    values.flat[rng.integers(values.size)] = 1
    return values / values.sum()


@st.composite
def problems(draw, ranks=(1, 4), optional=True):
    """A seed and margins of other lengths, all with a total of 1, often with empty levels."""
    shape = draw(st.lists(st.integers(1, 5), min_size=ranks[0], max_size=ranks[1]))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    filled = draw(st.sampled_from([0.3, 0.7, 1]))
    levels = st.integers(0 if optional else 1, 7)
    margins = [masses(rng, n, filled) if (n := draw(levels)) else None for _ in shape]
    return masses(rng, shape, filled), margins


def cells_of(seed):
    return np.argwhere(seed), seed[seed != 0]
