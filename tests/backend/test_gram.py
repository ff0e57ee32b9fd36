"""Products of a sparse matrix with itself, against dense ones."""

import numpy as np
import pytest
import scipy.sparse

from jaxsynth._backend.gram import JaggedDiagonals, from_upper, pair_products


@pytest.mark.parametrize("counts", [True, False], ids=["ones", "amounts"])
def test_rows_of_any_length_give_the_dense_product(counts):
    rng = np.random.default_rng(0)
    dense = (rng.random((5000, 12)) < 0.25) * (1.0 if counts else rng.normal(size=(5000, 12)))
    matrix, weights = scipy.sparse.csr_array(dense), rng.random((2, 5000))
    assert not dense.any(axis=1).all()
    assert JaggedDiagonals.suits(matrix)
    expected = np.einsum("pr,ri,rj->pij", weights, dense, dense)
    np.testing.assert_allclose(JaggedDiagonals.of(matrix)(weights, 12), expected, atol=1e-9)
    np.testing.assert_allclose(from_upper(weights @ pair_products(matrix), 12), expected, atol=1e-9)
