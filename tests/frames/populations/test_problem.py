"""`prepare` and `Problem`: the conventions of array functions, on whole regions."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxsynth import ConvergenceWarning, InputError, InputWarning, Status, prepare, synthesize
from jaxsynth._backend.platforms import compiled_for
from jaxsynth.synthesis.layout import blocks
from tests.synthesis.examples import region
from tests.test_contract import traces

quiet = pytest.mark.filterwarnings("ignore::jaxsynth.ConvergenceWarning")
SMALL = {"areas": 2, "tracts": 2, "blocks": 3, "records": 150}
SAMPLE = pd.DataFrame(
    {
        "sex": list("ffmmfm"),
        "age": ["young", "old", "young", "old", "old", "young"],
        "income": [10, 20, 30, 40, 50, np.nan],
        "w": [1.0, 2, 3, 1, 2, 0],
    }
)
TABLES = [
    pd.DataFrame({"zone": ["a", "b", "c"], "f": [6, 0, 0], "m": [4, 5, 0]}),
    pd.DataFrame({"zone": ["a", "b", "c"], "young": [3, 2, 0], "old": [7, 3, 0]}),
]
WORTH = np.array([1.0, 4, 9, 16, 25, 36])


@pytest.fixture(scope="module")
def nested():
    return prepare(**region(0, **SMALL))


@pytest.fixture(scope="module")
def flat():
    return prepare(SAMPLE, TABLES, weight="w", backend="numpy")


def recount(problem, draw, given):
    """Each target's total, from the rows of a draw and the tables' own labels."""
    drawn = np.asarray(draw.record) >= 0
    homes = given["sample"].iloc[np.asarray(draw.record)[drawn]].reset_index(drop=True)
    homes = homes.join(problem.zones.iloc[np.asarray(draw.zone)[drawn]].reset_index(drop=True))
    people = homes.merge(given["persons"], on="id")
    totals = []
    for level, zone, control in problem.labels.itertuples(index=False):
        column, label = control.split("=")
        rows = homes if column in homes else people
        totals.append(((rows[level] == zone) & (rows[column] == label)).sum())
    return np.array(totals)


def test_labels_zones_and_columns_line_up_with_the_arrays(flat):
    table = flat.labels.assign(target=flat.targets).set_index(["zone", "control"]).target
    assert (table["a", "sex=m"], table["b", "age=old"], len(table)) == (4, 3, 12)
    assert flat.zones.zone.tolist() == ["a", "b", "c"]
    assert flat.weights.tolist() == SAMPLE.w.tolist()
    np.testing.assert_array_equal(flat.column("income"), SAMPLE.income)
    assert np.array(flat.categories("age"))[flat.column("age")].tolist() == SAMPLE.age.tolist()


def test_totals_are_those_of_the_weights_that_synthesize_fits(nested):
    given = region(0, **SMALL)
    weights = synthesize(**given, weights_only=True).weights
    values = np.random.default_rng(0).normal(size=(300, 2, 2))
    expected = np.zeros((12, 2, 2))
    np.add.at(
        expected, weights.block, values[weights.record] * weights.weight.values[:, None, None]
    )
    fit = nested.fit().check()
    np.testing.assert_allclose(nested.totals(fit, values), expected, atol=1e-7)
    np.testing.assert_allclose(fit.achieved, nested.targets, atol=1e-6)
    by_person = nested.totals(fit, np.ones(len(given["persons"])), persons=True)
    np.testing.assert_allclose(by_person, nested.totals(fit, nested.column("size")))


def test_members_are_those_of_synthesize_and_depend_on_their_index_alone(nested):
    fit = nested.fit()
    draws = nested.draw(7, fit, members=2).check()
    expected = synthesize(**region(0, **SMALL), members=2, seed=7, misses="proportional")
    population = nested.population(draws)
    pd.testing.assert_frame_equal(population.counts, expected.counts)
    pd.testing.assert_frame_equal(population.persons(1), expected.persons(1))
    pd.testing.assert_frame_equal(population.fit, expected.fit)
    assert (nested.draw(7, fit, members=1).record[0] == draws.record[0]).all()
    assert (draws.record[0] != draws.record[1]).any()


def test_persons_are_those_of_their_households(nested):
    given, draw = region(0, **SMALL), nested.draw(0, nested.fit(), size=900)
    persons = nested.persons(draw)
    ids = given["sample"].id.to_numpy()[draw.record[persons.household]]
    assert (given["persons"].id.to_numpy()[persons.record] == ids).all()
    sizes = np.where(draw.record < 0, 0, given["sample"]["size"].to_numpy()[draw.record])
    assert (np.bincount(persons.household, minlength=900) == sizes).all()
    assert not persons.overflow
    assert nested.persons(draw, len(persons.record) + 1).record[-1] == -1
    with pytest.warns(ConvergenceWarning, match="do not fit in 100 rows"):
        assert nested.persons(draw, 100).overflow


def test_too_few_rows_are_never_silent(flat):
    fit = flat.fit()
    assert not flat.draw(0, fit, size=15).overflow
    with pytest.warns(ConvergenceWarning, match="OVERFLOW.*larger size"):
        draw = flat.draw(0, fit, size=14)
    assert draw.overflow
    assert not draw.converged
    assert (draw.record == flat.draw(0, fit).record[:14]).all()
    with pytest.raises(InputError, match="overflowed"):
        flat.population(draw)


def test_perturbed_targets_agree_and_are_off_by_about_the_share(nested):
    keys = np.arange(20, dtype=np.uint64)
    targets = nested.perturb(keys, 0.05)
    large = nested.targets > 20
    assert 0.04 < np.std(targets[:, large] / nested.targets[large]) < 0.08
    assert (targets[:, nested.targets == 0] == 0).all()
    table = nested.labels.assign(column=nested.labels.control.str.split("=").str[0], t=targets[3])
    sums = table.groupby(["column", "zone"]).t.sum()
    np.testing.assert_allclose(sums["home"], sums["home"].round(), atol=1e-9)
    np.testing.assert_allclose(sums["home"].groupby(np.arange(12) // 3).sum(), sums["income"])
    np.testing.assert_allclose(sums["stage"].sum(), sums["job"].sum())
    np.testing.assert_allclose(nested.perturb(keys[3], 0.05), targets[3])
    np.testing.assert_allclose(nested.perturb(0, 0.0), nested.targets)


def test_a_zone_follows_new_targets_and_its_population_reports_them(flat):
    fit = flat.fit(2 * flat.targets)
    population = flat.population(flat.draw(0, fit))
    assert population.individuals().zone.value_counts().to_dict() == {"a": 20, "b": 10}
    assert population.fit.target.tolist() == (2 * flat.targets).tolist()
    both = flat.draw(0, flat.fit(np.stack([flat.targets, 2 * flat.targets])))
    assert (both.zone >= 0).sum(axis=1).tolist() == [15, 30]
    with pytest.raises(InputError, match="share their targets"):
        flat.population(both)


def test_a_target_of_nan_is_uncontrolled(flat):
    targets = np.where(flat.labels.control.str.startswith("age"), np.nan, flat.targets)
    young = flat.totals(flat.fit(targets), flat.column("age") == 1)
    np.testing.assert_allclose(young, [6 / 5 + 4 * 3 / 4, 5 * 3 / 4, 0], atol=1e-9)


def test_a_miss_is_named(flat):
    targets = np.where(flat.labels.eq(["zone", "b", "age=old"]).all(axis=1), 8, flat.targets)
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE.*zone b, where age=old is 4 of 8"):
        assert flat.fit(targets).status == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.fit(p.targets[1:]), "targets"),
        (lambda p: p.fit(-p.targets), "not negative"),
        (lambda p: p.fit(weights=np.ones(6)), "0 where the weight given to prepare was"),
        (lambda p: p.totals(p.fit(), np.ones(5)), "a row for each record, 6 in all"),
        (lambda p: p.perturb(0, 3), "share from 0 to 1"),
        (lambda p: p.draw(0, p.fit(), size=0), "size"),
        (lambda p: p.persons(p.draw(0, p.fit())), "no table of persons"),
        (lambda p: p.column("incme"), "income"),
        (lambda p: prepare(SAMPLE, TABLES, polish=True), "polish runs on the host"),
        (lambda p: prepare(SAMPLE, TABLES, method="cbjf"), "cbjf.*cannot be traced"),
    ],
)
def test_bad_input_is_named(flat, call, message):
    with pytest.raises(InputError, match=message):
        call(flat)


def test_without_64_bits_it_says_how_to_turn_them_on(flat):
    with jax.enable_x64(False):
        with pytest.raises(InputError, match="jax_enable_x64"):
            prepare(SAMPLE, TABLES)
        with pytest.raises(InputError, match="jax_enable_x64"):
            jax.jit(lambda problem: problem.fit())(flat)
        assert flat.fit().converged


def test_on_numpy_nothing_is_compiled(nested):
    with traces() as events:
        draw = nested.draw(0, nested.fit(nested.perturb(0, 0.01)))
    assert not events
    assert all(isinstance(x, np.ndarray | np.generic) for x in jax.tree.leaves(draw))


@quiet
@pytest.mark.parametrize("limits", [{}, {"max_expansion": 3}, {"bounds": (0.1, 6)}])
def test_many_blocks_under_one_county_add_up_and_keep_their_caps(monkeypatch, limits):
    monkeypatch.setattr(blocks, "_FEW_KINDS", 0)
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 1_000)
    given = region(1, **SMALL)
    problem = prepare(**given, **limits)
    assert problem._arrays.region.blocks.subsample.size > 2
    draw = problem.draw(0, problem.fit())
    assert (recount(problem, draw, given) == draw.achieved).all()
    assert np.abs(draw.achieved - problem.targets).sum() <= 0.01 * problem.targets.sum()
    if "max_expansion" in limits:
        sample, area = given["sample"], given["crosswalk"].area[draw.zone]
        scaled = sample.w * (np.bincount(area) / sample.groupby("area").w.sum())[sample.area].values
        assert (np.bincount(draw.record, minlength=300) <= np.maximum(3 * scaled, 1)).all()


def test_under_jit_and_vmap_one_bad_problem_spoils_no_other(flat):
    def member(key, targets, problem):
        fit = problem.fit(targets)
        return fit, problem.totals(fit, WORTH), problem.draw(key, fit, size=16)

    run = jax.jit(jax.vmap(member, (0, 0, None)))
    keys, targets = jax.random.split(jax.random.key(0), 3), np.outer([1, -1, 2], flat.targets)
    fits, totals, draws = run(keys, targets, flat)
    assert fits.status.tolist() == [Status.CONVERGED, Status.INVALID, Status.CONVERGED]
    assert draws.status.tolist() == [Status.CONVERGED, Status.INVALID, Status.OVERFLOW]
    assert np.isnan(totals[1]).all()
    assert (draws.record[1] == -1).all()
    np.testing.assert_allclose(totals[0], flat.totals(flat.fit(), WORTH), atol=1e-9)
    assert (draws.record[0] == flat.draw(keys[0], flat.fit(), size=16).record).all()
    with traces() as events:
        run(keys, targets + 0, flat)
    assert not events


def slope(function, at, direction, step=1e-5):
    """One-sided, to the second order."""
    with warnings.catch_warnings(action="ignore"):
        values = [function(at + i * step * direction) for i in range(3)]
    return (4 * values[1] - 3 * values[0] - values[2]) / (2 * step)


def test_gradients_equal_differences_even_at_a_target_of_zero(flat):
    def total(targets, weights, values):
        return flat.totals(flat.fit(targets, weights), values)[:2] @ np.array([1.0, 2.0])

    given = flat.targets, flat.weights, WORTH
    slopes = jax.jit(jax.grad(total, (0, 1, 2)))(*given)
    places = [np.flatnonzero(flat.labels.zone != "c"), range(5), range(5)]
    for number, (gradient, wanted) in enumerate(zip(slopes, places, strict=True)):
        for place in wanted:
            expected = slope(
                lambda x, i=number: total(*given[:i], x, *given[i + 1 :]),
                given[number],
                np.eye(len(gradient))[place],
            )
            assert gradient[place] == pytest.approx(expected, abs=1e-3)
        assert np.isfinite(gradient).all()
    assert abs(slopes[0][4]) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"misses": "least"}, {"max_expansion": 2.5}, {"bounds": (0.1, 4)}, {"errors": 2.0}],
    ids=str,
)
def test_both_modes_equal_differences_in_linked_blocks(monkeypatch, options):
    monkeypatch.setattr(blocks, "_FEW_KINDS", 0)
    given = region(0, **SMALL)
    if errors := options.pop("errors", None):
        options["standard_errors"] = [None] * 4 + [
            x.assign(count=errors) for x in given["controls"][4:]
        ]
    problem = prepare(**given, **options)
    values = np.random.default_rng(0).normal(size=300)

    def total(targets):
        return problem.totals(problem.fit(targets), values) @ np.arange(12.0)

    direction = problem.perturb(0, 0.05) - problem.targets
    expected = slope(total, problem.targets, direction, 1e-4)
    given = jnp.asarray(problem.targets), jnp.asarray(direction)
    assert jax.jit(jax.grad(total))(given[0]) @ direction == pytest.approx(expected, rel=1e-3)
    forward = jax.jit(lambda t, d: jax.jvp(total, (t,), (d,))[1])(*given)
    assert forward == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_likelihood_ratios_carry_the_gradient_through_a_draw(flat):
    def drawn(targets):
        draws = flat.draw(0, flat.fit(targets), size=305, members=40)
        worth = jnp.where(draws.record < 0, 0, jnp.asarray(WORTH)[draws.record])
        return (draws.likelihood_ratios * worth).sum() / 40, draws.likelihood_ratios

    targets = 20 * flat.targets
    slopes, ratios = jax.jit(jax.grad(drawn, has_aux=True))(targets)
    expected = jax.grad(lambda t: flat.totals(flat.fit(t), WORTH).sum())(jnp.asarray(targets))
    assert (ratios == 1).all()
    np.testing.assert_allclose(slopes[:4], expected[:4], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_member_in_a_trace_is_the_one_of_numpy_and_exports_for_cuda(monkeypatch, platform):
    monkeypatch.setattr(blocks, "_FEW_KINDS", 0)
    problem = prepare(**region(3, **SMALL), max_expansion=2.5)
    leaves, structure = jax.tree.flatten(problem)

    def member(seed, leaves):
        problem = structure.unflatten(leaves)
        draw = problem.draw(seed, problem.fit(problem.perturb(seed, 0.02)), size=900)
        return draw.status, draw.record, problem.persons(draw, 2_500).record

    with compiled_for(platform):
        run = jax.jit(jax.vmap(member, (0, None)))
        mapped = run(jnp.arange(2), leaves)
        text = jax.export.export(run, platforms=["cuda"])(jnp.arange(2), leaves).mlir_module()
    assert "callback" not in text
    with warnings.catch_warnings(action="ignore"):
        for ours, expected in zip(mapped, member(1, leaves), strict=True):
            np.testing.assert_array_equal(ours[1], expected)


def test_an_export_that_takes_and_returns_a_fit_and_a_draw_can_be_saved(flat):
    fit = flat.fit()
    results = fit, flat.draw(0, fit)
    saved = jax.export.export(jax.jit(lambda results: results))(results).serialize()
    loaded = jax.export.deserialize(saved).call(results)
    assert jax.tree.structure(loaded) == jax.tree.structure(results)
    np.testing.assert_array_equal(loaded[1].record, results[1].record)


@pytest.mark.slow
def test_a_weight_of_zero_has_the_one_sided_derivative():
    def total(weights):
        return flat.totals(flat.fit(weights=weights), WORTH).sum()

    flat, weights = prepare(SAMPLE, TABLES, backend="numpy"), np.array([1, 1, 1, 1, 1, 0.0])
    difference = (total(weights + 1e-6 * (weights == 0)) - total(weights)) / 1e-6
    assert jax.grad(total)(weights)[-1] == pytest.approx(difference, rel=1e-4)


def test_a_gap_in_the_values_spoils_only_the_zones_that_use_its_record(nested):
    values = np.where(np.arange(len(nested.weights)) == 0, np.nan, 1.0)
    gaps = np.isnan(nested.totals(nested.fit(), values))
    assert gaps.tolist() == [True] * 6 + [False] * 6


def test_targets_in_a_series_follow_their_row_numbers_and_sorted_values_warn(flat):
    fit = flat.fit(pd.Series(flat.targets)[::-1])
    np.testing.assert_allclose(fit.achieved, flat.targets, atol=1e-8)
    with pytest.warns(InputWarning, match="matched by position"):
        flat.totals(fit, pd.Series(WORTH)[::-1])
