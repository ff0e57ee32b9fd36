"""A kind's count among its records, against their exact shares."""

import numpy as np
import pytest

from jaxsynth.synthesis.streamed.sharing import Pools


@pytest.mark.parametrize("count", [1, 3, 50])
def test_sharing_gives_each_record_the_floor_or_ceiling_of_its_share_without_bias(count):
    weights = np.array([5, 1, 9, 0, 2.5, 1.5, 5])
    pools = Pools(np.array([1, 1, 0, 1, 1, 1, -1]), weights, 2)
    uniforms = (np.arange(1000) + 0.5) / 1000
    which, record, copies = pools.share(np.ones(1000, int), np.full(1000, count), uniforms)
    counts = np.zeros((1000, 7))
    np.add.at(counts, (which, record), copies)
    share = count * np.array([0.5, 0.1, 0, 0, 0.25, 0.15, 0])
    assert (counts.sum(axis=1) == count).all()
    assert np.abs(counts - share).max() < 1
    np.testing.assert_allclose(counts.mean(axis=0), share, atol=2e-3)
