"""The fit on multipliers, against a linear program and against one large calibration."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from jaxsynth import calibrate, synthesize
from jaxsynth.synthesis.layout import blocks
from jaxsynth.synthesis.streamed.reweighting import Reweighting
from jaxsynth.synthesis.weights import fit
from tests.synthesis.examples import awkward_design, region


def fitted(design, backend="numpy", block_cells=2**22):
    with mock.patch.object(blocks, "_BLOCK_CELLS", block_cells):
        engine = Reweighting(design, backend)
    weights = np.zeros((len(design.zone_ids), len(design.incidence)))
    for group in engine.groups:
        for number, block_fit in zip(group, engine.fit(group, map), strict=True):
            block = engine.blocks[number]
            weights[np.ix_(block.zones, block.subsample.kinds)], settled = engine.weigh(
                block, block_fit
            )
            assert settled
    return weights


def flattened(design):
    """As one problem, whose records are the pairs of a zone and a kind."""
    parts = []
    for number, level in enumerate(design.levels):
        columns, zones = design.columns(number), len(level.targets)
        matrix = np.kron(np.eye(zones)[level.of_zone], design.incidence[:, columns])
        prices = np.tile(design.priority[columns] / design.units[columns], zones)
        parts.append(
            (matrix, level.targets.ravel(), np.tile(design.importance[columns], zones), prices)
        )
    kinds = np.bincount(design.kind, design.weights)
    start = np.outer(design.levels[0].targets[:, 0], kinds / kinds.sum())
    return start, *map(np.hstack, zip(*parts, strict=True))


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sampled_from([None, (0.3, 3.0)]),
    st.sampled_from([None, 1.5]),
    st.sampled_from([2**22, 150]),
)
@pytest.mark.slow
def test_the_error_is_the_least_possible_whatever_the_blocks(seed, bounds, cap, block_cells):
    design = awkward_design(seed, bounds, cap)
    weights = fitted(design, block_cells=block_cells)
    start, matrix, targets, _, prices = flattened(design)
    lower, upper = (factor * start.ravel() for factor in bounds or (0, 1e9))
    caps, slack = (cap or 1e9) * start.sum(axis=0), np.eye(len(targets))
    least = linprog(
        np.concatenate([0 * lower, prices, prices]),
        A_ub=np.hstack(
            [np.tile(np.eye(len(caps)), len(start)), np.zeros((len(caps), 2 * len(slack)))]
        ),
        b_ub=caps,
        A_eq=np.hstack([matrix.T, slack, -slack]),
        b_eq=targets,
        bounds=[*zip(lower, upper, strict=True), *[(0, None)] * (2 * len(slack))],
    )
    misses = np.abs(weights.ravel() @ matrix - targets)
    assert prices @ (misses * (misses > 1e-6 * (1 + targets))) == pytest.approx(
        least.fun, 1e-4, 1e-3
    )
    assert (weights.sum(axis=0) <= caps * (1 + 1e-7)).all()
    assert weights.ravel().clip(lower, upper) == pytest.approx(weights.ravel(), abs=1e-6)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([None, (0.3, 3.0)]))
def test_among_the_nearest_fits_it_is_the_one_that_calibrate_finds(seed, bounds):
    design = awkward_design(seed, bounds)
    start, matrix, targets, importance, _ = flattened(design)
    limits = bounds and tuple(factor * start.ravel() for factor in bounds)
    with warnings.catch_warnings(action="ignore"):
        expected = calibrate(
            matrix,
            targets,
            weights=start.ravel(),
            importance=importance,
            bounds=limits,
            max_iter=300,
        )
    np.testing.assert_allclose(fitted(design).ravel(), expected.weights, atol=1e-3)


@pytest.mark.slow
def test_compiled_and_padded_kernels_give_the_weights_of_numpy():
    design = awkward_design(4, max_expansion=1.5)
    assert len(design.levels) == 3
    np.testing.assert_allclose(fitted(design, "jax", 400), fitted(design), atol=1e-6)


def test_under_a_cap_the_weights_have_the_least_entropy():
    sample = pd.DataFrame({"x": list("aabb"), "y": list("cdcd"), "w": [1, 3, 4, 2]})
    x = pd.DataFrame({"zone": [1, 2], "a": [30, 25], "b": [10, 35]})
    y = pd.DataFrame({"zone": [1, 2], "c": [28, 32], "d": [12, 28]})
    options = {"weight": "w", "weights_only": True, "backend": "numpy"}
    assert synthesize(sample, [x, y], **options).weights.query("record == 0").weight.sum() > 24
    weights = synthesize(sample, [x, y], max_expansion=2, **options).weights.weight

    start, adds = (
        np.outer([4, 6], sample.w).ravel(),
        np.array([[1, 1, 1, 1], [1, 1, 0, 0], [1, 0, 1, 0]]),
    )
    expected = minimize(
        lambda w: w @ np.log(w / start),
        start,
        bounds=[(1e-9, None)] * 8,
        constraints=[
            {
                "type": "eq",
                "fun": lambda w: (w.reshape(2, 4) @ adds.T).ravel() - [40, 30, 28, 60, 25, 32],
            },
            {"type": "ineq", "fun": lambda w: 20 * sample.w.to_numpy() - w[:4] - w[4:]},
        ],
        tol=1e-13,
    )
    np.testing.assert_allclose(weights, expected.x, atol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxsynth.ConvergenceWarning")
def test_a_zone_that_cannot_be_met_takes_the_slow_way_alone(monkeypatch):
    given = region(0)
    given["controls"][1].loc[0, "count"] += 3
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 8_000)
    with mock.patch.object(fit, "follow_path", wraps=fit.follow_path) as slow:
        population = synthesize(**given | {"controls": given["controls"][:-1]}, weights_only=True)
    assert [call.args[2].sum() for call in slow.call_args_list] == [1]
    assert population.fit.error.abs().sum() == pytest.approx(3, abs=1e-5)


def test_areas_under_one_county_are_fitted_apart_to_the_weights_of_the_whole(monkeypatch):
    whole = synthesize(**region(1), weights_only=True)
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 6_000)
    monkeypatch.setattr(blocks, "_FEW_KINDS", 0)
    apart = synthesize(**region(1), weights_only=True)
    assert [block.depth for block in whole._run.engine.blocks] == [3]
    assert {block.depth for block in apart._run.engine.blocks} == {2}
    assert apart.converged
    both = whole.weights.merge(apart.weights, "outer", ["block", "record"]).fillna(0)
    np.testing.assert_allclose(both.weight_x, both.weight_y, atol=1e-6)
