import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsynth import InputError, mic
from jaxsynth.measures import mic as information


def test_the_published_scores_of_the_spellman_genes(data):
    genes = pd.read_csv(data / "spellman" / "expression.csv", index_col=0)
    published = pd.read_csv(data / "spellman" / "mic.csv", index_col="Y var")["MIC (strength)"]
    scores = mic(genes.columns.to_numpy(float), genes.to_numpy())
    np.testing.assert_allclose(scores, published[genes.index], rtol=0, atol=1e-4)


def test_a_tied_variable_against_itself_scores_its_entropy():
    x = np.repeat([0, 1], [90, 10])
    assert mic(x, x) == pytest.approx(0.468996, abs=1e-6)


def test_a_sine_scores_one_and_a_constant_zero():
    x = np.linspace(0, 1, 1_000)
    assert mic(x, np.sin(8 * np.pi * x)) == pytest.approx(1)
    assert mic(x, 0 * x) == 0


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=2, max_size=60))
def test_it_is_symmetric_and_depends_only_on_the_ranks_of_the_pairs(pairs):
    x, y = np.array(pairs).T
    assert 0 <= mic(x, y) <= 1
    assert mic(np.exp(y[::-1]), x[::-1] ** 3) == pytest.approx(mic(x, y))


def test_the_search_in_blocks_finds_what_the_whole_one_does(monkeypatch):
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    whole = mic(x, np.sin(5 * x) + noise / 2)
    monkeypatch.setattr(information, "_BLOCK", 500)
    assert mic(x, np.sin(5 * x) + noise / 2) == pytest.approx(whole, abs=1e-12)


def test_30_000_points_take_little_memory():
    x, noise = np.random.default_rng(0).normal(size=(2, 30_000))
    tracemalloc.start()
    # Few columns, for time; but 3,000 candidate cuts, whose pairs would take 72 MB.
    score = mic(x, x + noise, alpha=0.25, c=500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.18 < score < 0.5
    assert peak < 10e6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mic([1, 2], [1, 2, 3]), r"y must have shape \(..., 2 points\)"),
        (lambda: mic([1], [1]), "at least two points"),
        (lambda: mic([1, 2], [1, np.nan]), r"y\[1\] is nan"),
        (lambda: mic([1, 2], [1, 2], alpha=2), "alpha must be above 0 and at most 1"),
        (lambda: mic([1, 2], [1, 2], c=0), "c must be"),
        (lambda: jax.jit(mic)(np.ones(3), np.ones(3)), "outside jit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
