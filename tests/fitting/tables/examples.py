"""Problems that the tests of the table fits share."""

import numpy as np
from hypothesis import strategies as st

# Table 1 of Jeong et al. (2016).
PAPER_SEED = 0.04 * np.array(
    [
        [1, 0, 0, 0, 0],
        [2, 1, 0, 0, 0],
        [0, 3, 2, 0, 0],
        [0, 0, 4, 0, 1],
        [0, 0, 1, 5, 0],
        [0, 0, 1, 1, 1],
        [0, 0, 1, 1, 0],
    ]
)
PAPER_MARGINS = [[0.07, 0.13, 0.15, 0.25, 0.27, 0.07, 0.06], [0.16, 0.17, 0.30, 0.25, 0.12]]

CYCLE = [(0, 1), (1, 2), (0, 2)]


def margins_of(table, axes, ndim=None):
    every = range(table.ndim if ndim is None else ndim)
    return [np.einsum(table, [..., *every], [..., *kept]) for kept in axes]


def incidence(shape, axes):
    """The dense matrix (entries, cells) that sums a flat table to its margins."""
    cells = np.eye(np.prod(shape, dtype=int)).reshape(-1, *shape)
    return np.hstack([m.reshape(len(cells), -1) for m in margins_of(cells, axes, len(shape))]).T


def assert_margins(table, margins, axes, tol=1e-10):
    for achieved, wanted in zip(margins_of(table, axes), margins, strict=True):
        np.testing.assert_allclose(achieved, wanted, rtol=0, atol=tol * np.sum(wanted))


@st.composite
def problems(draw):
    """A seed with some zeros, margins that it can meet, and their axes."""
    shape = draw(st.lists(st.integers(1, 4), min_size=1, max_size=4))
    kept = st.lists(st.integers(0, len(shape) - 1), unique=True, max_size=2).map(tuple)
    axes = draw(st.lists(kept, min_size=1, max_size=4))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    allowed = rng.random(shape) < draw(st.sampled_from([0.6, 1]))
    allowed.flat[0] = True
    seed, table = rng.lognormal(0, 1, (2, *shape)) * allowed
    return seed, margins_of(table, axes), axes
