import io

import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxsynth
from jaxsynth import InputError, plot

# As a formula this does not parse, so drawing it as one raises.
MONEY = "$10^ to $20"
FIT = pd.DataFrame(
    {
        "member": [0, 0, 0, 1, 1, 1],
        "zone": ["a", "a", MONEY] * 2,
        "target": [5, 1000, 7] * 2,
        "achieved": [5, 1000, 3, 5, 1001, 9],
    }
).assign(error=lambda fit: fit.achieved - fit.target)
ESTIMATE = pd.DataFrame({"zone": [MONEY, "b"], "mean": [5, 2], "lower": [4, 1], "upper": [7, 3]})


@pytest.fixture(autouse=True)
def no_window():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def drawn(ax):
    ax.figure.savefig(io.BytesIO(), format="svg")
    return ax


def names(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def test_a_miss_is_marked_however_close_it_lies_to_a_hit():
    given = Figure().subplots()
    assert plot.target_vs_achieved(FIT, ax=given) is given
    hits, misses, _ = (line.get_xydata().tolist() for line in given.lines)
    assert hits == [[5, 5], [1000, 1000]]
    assert misses == [[7, 3], [1000, 1001], [7, 9]]
    assert not pyplot.get_fignums()


def test_a_million_points_become_a_few_thousand_and_keep_the_outlier():
    target = np.random.default_rng(0).lognormal(3, 2, 1_000_000)
    fit = pd.DataFrame({"target": np.r_[target, 50, np.nan], "achieved": np.r_[target, 0, 1]})
    ax = plot.target_vs_achieved(fit)
    assert len(ax.lines[0].get_xdata()) < 2_000
    assert ax.lines[1].get_xydata().tolist() == [[50, 0]]
    assert ax.get_xscale() == "symlog"


def test_the_worst_zone_comes_first_with_its_mean_error():
    ax = drawn(plot.error_by_zone(FIT))
    assert names(ax.yaxis) == [MONEY, "a"]
    assert [bar.get_width() for bar in ax.patches] == [3, 0.5]
    levels = FIT.assign(level=["taz", "tract", "taz"] * 2)
    assert names(plot.error_by_zone(levels, worst=2).yaxis) == [f"taz {MONEY}", "tract a"]


def test_intervals_are_sorted_and_the_truth_follows_its_zone():
    ax = drawn(plot.intervals(ESTIMATE, truth={MONEY: 6, "b": 0}))
    assert names(ax.yaxis) == ["b", MONEY]
    assert [ends[:, 0].tolist() for ends in ax.collections[0].get_segments()] == [[1, 3], [4, 7]]
    assert [line.get_xdata().tolist() for line in ax.lines] == [[2, 5], [0, 6]]


def test_sobol_indices_are_bars_for_one_output_and_stacks_for_many():
    def model(x):
        return {"one": x[MONEY] + 2 * x["b"], "years": x[MONEY] + np.arange(3) * x["b"]}

    indices = jaxsynth.sobol_indices(0, model, {MONEY: (0, 1), "b": (0, 1)}, 1024)
    ax = plot.sobol_indices(indices, "one")
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["b", MONEY]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.8, 0.2] * 2, abs=0.01)
    ax = plot.sobol_indices(indices, "years")
    heights = [bar.get_height() for bar in ax.patches]
    assert heights == pytest.approx([1, 0.5, 0.2, 0, 0.5, 0.8], abs=0.01)
    ax.figure.draw_without_rendering()
    with pytest.raises(jaxsynth.InputError, match=r"no output 'two'.*'one'"):
        plot.sobol_indices(indices, "two")


def test_tables_are_lined_up_by_label_on_one_scale():
    first = pd.DataFrame([[1, 3]], [MONEY], ["x", MONEY]).rename_axis(index=MONEY, columns=MONEY)
    second = pd.DataFrame([[6, 2], [0, 2]], [MONEY, "new"], [MONEY, "x"])
    left, right = plot.joint_tables({MONEY: first, "b": second})
    assert drawn(left).images[0].get_array().tolist() == [[25, 75], [0, 0]]
    assert right.images[0].get_array().tolist() == [[20, 60], [20, 0]]
    assert left.images[0].get_clim() == right.images[0].get_clim() == (0, 75)


def test_p_values_of_any_shape_and_backend_are_counted():
    ax = plot.p_values(jnp.array([[0, 0.1], [0.2, 1]]), bins=2)
    assert [bar.get_height() for bar in ax.patches] == [3, 1]
    assert ax.lines[0].get_ydata()[0] == 2


def test_real_pairs_lie_below_the_diagonal_and_simulated_ones_above():
    real = pd.DataFrame({MONEY: [1.0], "b": [2.0], "word": ["w"]})
    simulated = pd.DataFrame({"b": np.r_[np.nan, [4.0] * 50], MONEY: 3.0})
    axes = plot.pairs(real, simulated, max_points=10)
    assert drawn(axes[1, 0]).lines[0].get_xydata().tolist() == [[1, 2]]
    assert axes[0, 1].lines[0].get_xydata().shape == (10, 2)
    assert np.nanmax(axes[0, 1].lines[0].get_xydata(), axis=0).tolist() == [4, 3]
    assert axes[0, 1].get_xlim() == axes[1, 0].get_ylim()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.target_vs_achieved(ESTIMATE), "columns 'target' and 'achieved'"),
        (lambda: plot.error_by_zone(FIT[:0]), "no rows"),
        (lambda: plot.intervals(ESTIMATE.assign(category=["f", "m"])), "give the rows of one"),
        (lambda: plot.intervals(ESTIMATE, truth=[1, 2]), "none of the zones"),
        (lambda: plot.joint_tables([[1, 2]]), "two axes"),
        (lambda: plot.joint_tables([[[1]]] * 2, axes=Figure().subplots()), "needs 1 × 2 axes"),
        (lambda: plot.p_values([0.5, 2]), r"p\[1\] is 2"),
        (lambda: plot.pairs(np.ones((3, 2)), np.ones((3, 3))), "real has 2 columns"),
        (lambda: plot.pairs(FIT, ESTIMATE), "must both have the column 'member'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("top", [60, 60_000])
def test_legends_lie_between_the_axes_and_the_title(top):
    target, achieved = np.random.default_rng(0).uniform(0, top, (2, 200))
    fit = pd.DataFrame({"target": np.r_[target, 1], "achieved": np.r_[achieved, 1]})
    scores = {"table": ["age"], "error": 0.1, "baseline": 0.2, "chance": 0.05}
    for ax in (
        plot.target_vs_achieved(fit),
        plot.intervals(ESTIMATE, truth={"b": 7}),
        plot.validation(pd.DataFrame(scores)),
        plot.p_values([0.5] * 9, ax=Figure((3, 2)).subplots()),
    ):
        title = ax.set_title("A title")
        ax.figure.draw_without_rendering()
        legend = ax.get_legend().get_window_extent()
        assert ax.bbox.y1 <= legend.y0 < legend.y1 <= title.get_window_extent().y0 + 1


@pytest.mark.parametrize(("name", "angle"), [("age ", 0), ("in work for most of year ", 40)])
def test_only_labels_that_would_collide_are_slanted(name, angle):
    (ax,) = plot.joint_tables([pd.DataFrame([[1, 2, 3]], columns=[name + x for x in "abc"])])
    assert {text.get_rotation() for text in ax.get_xticklabels()} == {angle}
