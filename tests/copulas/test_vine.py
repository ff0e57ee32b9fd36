import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import stats

from benchmarks.vines import controls, peer_of, peer_structure
from jaxsynth import InputError, PairCopula, fit_vine

# The parameters' ranges, as `PairCopula.of` documents them.
RANGES = {
    "gaussian": (-1, 1),
    "student": (-1, 1),
    "clayton": (1e-6, 28),
    "gumbel": (1, 50),
    "frank": (-35, 35),
    "joe": (1, 30),
}


def mixed(rows, seed=0):
    """Four columns with heavy tails and lopsided dependence."""
    rng = np.random.default_rng(seed)
    u = [rng.random(rows)]
    for pair in PairCopula.of("clayton", 2.0, rotation=90), PairCopula.of("student", 0.6, dof=3):
        u.append(pair.h1_inverse(u[-1], rng.random(rows)))
    z = stats.norm.ppf(u)
    return np.column_stack([*z, np.maximum(z[0], z[1]) + z[2] + rng.normal(size=rows)])


@pytest.mark.parametrize(
    ("name", "parameter", "rotation"),
    [
        ("gaussian", -0.7, 0),
        ("student", 0.5, 0),
        ("clayton", 2.0, 270),
        ("gumbel", 3.0, 180),
        ("frank", -6.0, 0),
        ("joe", 2.0, 90),
    ],
)
def test_fitted_parameters_agree_with_pyvinecopulib(name, parameter, rotation):
    pair = PairCopula.of(name, parameter, rotation=rotation, dof=4 if name == "student" else None)
    u, w = np.random.default_rng(1).random((2, 800))
    data = np.column_stack([u, pair.h1_inverse(u, w)])
    ours = fit_vine(data, families=[name])
    family_set = [getattr(pv.BicopFamily, name)]
    theirs = pv.Bicop.from_data(pv.to_pseudo_obs(data), pv.FitControlsBicop(family_set=family_set))
    assert ours.pairs.rotation[0] == theirs.rotation == rotation
    fitted = np.r_[ours.pairs.parameter, ours.pairs.dof][: theirs.parameters.size]
    np.testing.assert_allclose(fitted, theirs.parameters.ravel(), rtol=1e-3)
    assert ours.log_likelihood == pytest.approx(theirs.loglik(), abs=1e-4)


@pytest.mark.parametrize(("structure", "criterion"), [("d", "aic"), ("c", "bic")])
def test_whole_vines_agree_with_pyvinecopulib(structure, criterion):
    data, order = mixed(400), [2, 0, 1, 3]
    u = pv.to_pseudo_obs(data)
    model = fit_vine(
        data, structure=structure, order=order, criterion=criterion, independence_level=None
    )
    theirs = pv.Vinecop.from_data(
        u,
        controls(selection_criterion=criterion, preselect_families=False),
        structure=peer_structure(structure, order),
    )
    assert len(set(model.pairs.names)) >= 3
    assert model.log_likelihood == pytest.approx(theirs.loglik(), abs=0.01)
    np.testing.assert_allclose(model.log_density(u), np.log(peer_of(model).pdf(u)), atol=1e-7)
    assert model.log_density(u).sum() == pytest.approx(model.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("structure", ["c", "d"])
@pytest.mark.parametrize("trees", [1, None])
def test_samples_are_uniform_under_the_peers_rosenblatt_transform(structure, trees):
    model = fit_vine(mixed(400), structure=structure, order=[3, 1, 0, 2], trees=trees)
    assert len(model.edges) == (3 if trees else 6)
    w = peer_of(model).rosenblatt(pv.to_pseudo_obs(model.sample(0, 4096, quasirandom=True)))
    assert stats.kstest(w, "uniform").statistic.max() < 0.015
    moments = np.corrcoef(np.c_[w, (w - 0.5) ** 2].T)
    np.testing.assert_allclose(moments, np.eye(8), atol=0.02)


@pytest.mark.parametrize("name", RANGES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_parameter_on_a_grid_beats_the_fit_on_hard_small_samples(name, dtype):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 60, 20))
    data = np.stack([x, x + noise * np.geomspace(0.05, 3, 60)[:, None]], -1)
    data[::3] = np.round(2 * data[::3])
    model = fit_vine(data.astype(dtype), families=[name])
    u = stats.rankdata(data, axis=1) / 21
    lowest, highest = RANGES[name]
    grid = np.linspace(lowest, highest, 101)[:, None, None, None]
    dof = np.array([2, 3, 6, 15, 50])[:, None, None] if name == "student" else None
    rivals = (
        PairCopula.of(name, grid, dof=dof).log_density(u[..., 0], u[..., 1]).sum(-1).max((0, 1))
    )
    positive = np.array([stats.kendalltau(*pair.T).statistic > 0.05 for pair in data])
    assert (model.log_likelihood >= rivals - (1e-5 if dtype is np.float64 else 0.02))[
        positive
    ].all()


def test_the_independence_test_is_kendalls_at_the_given_level():
    data = np.random.default_rng(0).normal(size=(300, 30, 2))
    p = np.array([stats.kendalltau(*pair.T, method="asymptotic").pvalue for pair in data])
    tested, untested = (
        fit_vine(data, families=["independence", "frank"], independence_level=level).pairs.names[
            :, 0
        ]
        for level in (0.05, None)
    )
    np.testing.assert_array_equal(tested == "frank", p < 0.05)
    assert (untested == "frank").sum() > 2 * (p < 0.05).sum()
    assert (fit_vine(data, families=["frank"]).pairs.names == "frank").all()


def test_a_chosen_order_finds_a_chain_and_a_hub():
    steps = np.random.default_rng(0).normal(size=(500, 5))
    shuffle = np.array([3, 0, 4, 2, 1])
    chain = fit_vine(steps.cumsum(1)[:, shuffle], order="auto", families="gaussian")
    assert shuffle[chain.order].tolist() in ([0, 1, 2, 3, 4], [4, 3, 2, 1, 0])
    star = steps * [1, 1, 0, 1, 1] + steps[:, 2:3]
    assert fit_vine(star, structure="c", order="auto", families="gaussian").order[0] == 2


def test_a_key_keeps_ties_from_weakening_the_dependence():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2000, 3)) + 1.5 * rng.normal(size=(2000, 1))
    data = np.column_stack([z[:, 0] > 1, np.maximum(z[:, 1], 0), z[:, 2]])
    drawn = fit_vine(data, key=0).sample(0, 8192, quasirandom=True)
    expected, actual = (pd.DataFrame(x).corr("spearman") for x in (data, drawn))
    np.testing.assert_allclose(actual, expected, atol=0.03)


@pytest.mark.slow
def test_the_nested_search_for_students_parameters_runs_on_jax_as_on_numpy():
    data = np.stack([mixed(67, seed)[:, 1:3] for seed in range(129)])
    expected, actual = (
        fit_vine(x, structure="c", families=["student"]) for x in (data, jnp.asarray(data))
    )
    np.testing.assert_allclose(actual.log_likelihood, expected.log_likelihood, atol=1e-6)
    np.testing.assert_allclose(actual.pairs.dof, expected.pairs.dof, rtol=1e-4)


@pytest.mark.slow
def test_every_family_samples_on_jax_as_on_numpy():
    data = np.stack([mixed(67, seed)[:, :3] for seed in range(33)])
    model = fit_vine(data, independence_level=None)
    assert len(set(model.pairs.names.ravel())) == 7
    actual = jax.tree.map(jnp.asarray, model).sample(0, 513)
    np.testing.assert_allclose(actual, model.sample(0, 513), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "r"}, "structure must be"),
        ({"families": ["t"]}, "each of families"),
        ({"families": []}, "at least one"),
        ({"order": [0, 0, 1, 2]}, "each of 0 to 3 once"),
        ({"criterion": "mdl"}, "criterion must be"),
        ({"independence_level": 5}, "between 0 and 1"),
        ({"trees": 0}, "trees must be at least 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        fit_vine(mixed(10), **options)
