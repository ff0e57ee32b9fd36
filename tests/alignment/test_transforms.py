"""What is particular to JAX and PyTorch, beyond the contract test."""

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.studies.logit_scaling import projection
from jaxsynth import ConvergenceWarning, Status, draw_outcomes, logit_scale, logit_scale_binary
from tests.test_contract import import_torch, traces


def exact_problem(size, outcomes=3):
    rng = np.random.default_rng(0)
    groups = rng.integers(2, size=size)
    counts = [rng.multinomial(n, [1 / outcomes] * outcomes) for n in np.bincount(groups)]
    return rng.dirichlet([2] * outcomes, size), np.array(counts), groups


def draw(p, counts, groups, key=7, **options):
    return draw_outcomes(key, p, counts=counts, groups=groups, **options)


@pytest.mark.slow
def test_a_projection_of_50_years_and_100_members_compiles_once_and_has_a_gradient():
    keys = jax.random.split(jax.random.key(0), 100)

    def mean_share(growth):
        shares, converged = jax.vmap(lambda key: projection(key, growth, size=60, groups=3))(keys)
        return shares.mean(), converged.all()

    run = jax.jit(jax.value_and_grad(mean_share, has_aux=True))
    (_, converged), gradient = run(0.01)
    with traces() as events:
        ahead, behind = (float(run(0.01 + step)[0][0]) for step in (1e-5, -1e-5))
    assert not events
    assert converged
    assert abs(gradient) > 0.1
    assert float(gradient) == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


@pytest.mark.slow
def test_float32_sums_of_a_million_equal_rows_are_accurate_and_a_tiny_tol_ends_soon():
    """Equal terms are the worst case: a plain float32 sum of them is out by about 1%."""
    p = np.tile(np.float32([0.1, 0.3, 0.6]), (1_000_001, 1))
    p[::2] = [0.2, 0.7, 0.1]
    targets, groups = np.float32([[300_000, 300_001, 400_000]]), np.zeros(len(p), int)
    for convert, options in [(np.asarray, {}), (jnp.asarray, {"groups": groups})]:
        with jax.enable_x64(False), pytest.warns(ConvergenceWarning, match="MAX_ITER"):
            fit = logit_scale(convert(p), targets if options else targets[0], tol=1e-12, **options)
        miss = np.abs(np.asarray(fit.probabilities).sum(axis=0, dtype=float) - targets).max()
        assert fit.iterations.max() < 15
        assert miss / len(p) < 3e-7
        assert fit.residual.max() == pytest.approx(miss / len(p), abs=2e-7)


@pytest.mark.parametrize("logits", [False, True])
def test_gradients_are_finite_at_zeros_empty_groups_and_infeasible_targets(logits):
    torch = import_torch()
    p = torch.tensor([0, 0.2, 0.4, 1, 0.3, 0.5, 1, 0.5], dtype=torch.float64)
    values = (p.logit() if logits else p).requires_grad_()
    target = torch.tensor([1.85, 0, 0, 0.5], dtype=torch.float64, requires_grad=True)
    with pytest.warns(ConvergenceWarning):
        fit = logit_scale_binary(values, target, groups=[0, 0, 0, 0, 1, 1, 3, 3], logits=logits)
    gradients = torch.autograd.grad(
        fit.probabilities @ torch.arange(8.0).double(), [values, target]
    )
    assert all(gradient.isfinite().all() for gradient in gradients)
    variances = np.array([0.307662 * 0.692338, 0.542338 * 0.457662])
    odds = np.array([0.3 / 0.7, 0.5 / 0.5])
    expected = [variances @ [1, 2] / variances.sum(), odds @ [4, 5] / odds.sum(), 0, 0]
    assert_allclose(gradients[1], expected, atol=1e-5)


def test_second_derivatives_of_the_shifts_match_finite_differences():
    torch = import_torch()
    logits = torch.tensor(np.random.default_rng(0).normal(size=(3, 3)), requires_grad=True)
    assert torch.autograd.gradgradcheck(
        lambda x: logit_scale(x, [0.5, 1, 1.5], logits=True, tol=1e-14).shifts, [logits]
    )


def test_under_a_trace_a_bad_group_gets_a_status_and_spoils_no_other():
    p = np.array([[0.2, 0.8], [0.4, 0.6], [np.nan, 0.5], [0.5, 0.5], [1, 0]])
    targets, groups = np.array([[0.85, 1.15], [0.5, 0.5], [1, 1], [0, 1]]), [0, 0, 1, 2, 3]
    fit = jax.jit(lambda p: logit_scale(p, targets, groups=groups, method="biproportional"))(p)
    assert fit.status.tolist() == [0, Status.INVALID, Status.INCONSISTENT, Status.INFEASIBLE]
    assert_allclose(fit.probabilities[:, 0], [0.307662, 0.542338, np.nan, np.nan, 1], atol=1e-6)


@pytest.mark.slow
def test_exact_draws_under_vmap_equal_numpys_and_mark_counts_that_cannot_be_met():
    p, counts, groups = exact_problem(16_385)
    wrong = counts + np.array([[1, 0, 0], [0, 0, 0]])
    drawn = jax.vmap(draw, (None, 0, None))(p, jnp.stack([counts, wrong]), groups)
    assert_array_equal(drawn[0], draw(p, counts, groups))
    assert_array_equal(drawn[1], np.where(groups == 0, -1, drawn[0]))


@pytest.mark.parametrize(("outcomes", "method"), [(4, "pivotal"), (2, "sort"), (2, "sidewalk")])
def test_exact_draws_are_the_same_on_other_backends_and_in_a_batch(outcomes, method):
    p, counts, groups = exact_problem(40, outcomes)
    batch = np.stack([p, p[::-1]])
    expected = [draw(one, counts, groups, method=method) for one in batch]
    for convert in array_api_strict.asarray, import_torch().tensor:
        drawn = draw(*map(convert, (batch, counts, groups)), method=method)
        assert_array_equal(np.from_dlpack(drawn), expected)


@pytest.mark.slow
def test_exact_draws_export_for_cuda_and_lower_inside_shard_map():
    p, counts, groups = exact_problem(9)
    mesh = jax.make_mesh((1,), ("members",), axis_types=(jax.sharding.AxisType.Auto,))
    with jax.enable_x64(False):
        split = jax.P("members")
        sharded = jax.shard_map(
            lambda keys: draw(p, counts, groups, keys), mesh=mesh, in_specs=split, out_specs=split
        )
        keys = jax.random.split(jax.random.key(0))
        exported = jax.export.export(jax.jit(sharded), platforms=["cuda"])(keys)
    assert exported.out_avals[0].shape == (2, 9)


def long_grouped_problem(outcomes, size):
    rng = np.random.default_rng(outcomes)
    p, weights = rng.dirichlet([2] * outcomes, size), rng.uniform(0, 2, size)
    p[:5] = np.eye(outcomes)[0]
    groups = rng.integers(3, size=size)
    shares = rng.dirichlet([9] * outcomes, (2, 3))
    return p, np.bincount(groups, weights)[:, None] * shares, weights, groups


def scale_grouped(p, targets, weights, groups):
    return logit_scale(p, targets, weights=weights, groups=groups)


@pytest.mark.slow
def test_many_grouped_rows_agree_with_numpy_across_blocks():
    problem = long_grouped_problem(4, 2**15 + 77)
    compiled = jax.jit(scale_grouped).lower(*problem).compile()
    fit = compiled(*problem).check()
    assert_allclose(fit.probabilities, scale_grouped(*problem).probabilities, atol=1e-9)


def test_grouped_rows_export_for_cuda_and_lower_inside_shard_map():
    problem = long_grouped_problem(2, 600)
    exported = jax.export.export(jax.jit(scale_grouped), platforms=["cuda"])(*problem)
    assert "scatter" in exported.mlir_module()
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "batch"), jax.sharding.PartitionSpec
    specs = spec(), spec("batch"), spec(), spec()
    sharded = jax.shard_map(scale_grouped, mesh=mesh, in_specs=specs, out_specs=spec("batch"))
    assert jax.jit(sharded).lower(*problem).out_info.probabilities.shape == (2, 600, 2)
