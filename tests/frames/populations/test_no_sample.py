import numpy as np
import pandas as pd
import pytest

from jaxsynth import ConvergenceWarning, InputError

RNG = np.random.default_rng(0)
LABELS = {"zone": "pq", "a": "xyz", "b": "uv", "c": "klmn"}
TRUTH = pd.DataFrame({name: RNG.choice(list(labels), 600) for name, labels in LABELS.items()})


def counted(people, names):
    return people.value_counts(["zone", *names]).sort_index()


@pytest.mark.parametrize(
    "margins", [["a", "b", "c"], ["ca", "b"], ["ab", "cb"], ["ab", "bc", "ca"]]
)
def test_margins_are_met_whether_they_overlap_or_not(synthesize, margins):
    population = synthesize(
        None, [counted(TRUTH, names).reset_index() for names in margins], members=4
    )
    for member in range(4):
        for names in margins:
            assert counted(population.individuals(member), names).equals(counted(TRUTH, names))
    assert len({population.individuals(member).to_csv() for member in range(4)}) > 1


def test_the_weights_of_one_way_margins_are_their_product(synthesize):
    tables = [
        pd.DataFrame({"age=a": [3], "age=b": [7]}),
        pd.DataFrame({"sex=f": [6], "sex=m": [4]}),
    ]
    np.testing.assert_allclose(synthesize(None, tables).weights.weight, [1.8, 1.2, 4.2, 2.8])


def test_shares_are_apportioned_to_a_total(synthesize):
    shares = pd.DataFrame({"zone": ["n", "s"], "w": 0.4, "x": 0.3, "y": 0.2, "z": 0.1})
    with pytest.raises(InputError, match=r"holds shares.*--total"):
        synthesize(None, [shares])
    assert synthesize(None, [shares], total=17).counts["count"].tolist() == [7, 5, 3, 2] * 2
    totals = pd.DataFrame({"zone": ["s", "n"], "people": [10, 17]})
    assert synthesize(None, [shares], total=totals).counts["count"].tolist() == [
        7,
        5,
        3,
        2,
        4,
        3,
        2,
        1,
    ]


def test_a_wide_files_attribute_is_named_after_it(synthesize, tmp_path):
    (tmp_path / "sex.csv").write_text("f,m\n1,2\n")
    assert synthesize(None, [tmp_path / "sex.csv"]).individuals().sex.tolist() == ["f", "m", "m"]


def test_overlapping_tables_that_disagree_get_the_nearest_fit_and_a_warning(synthesize):
    other = TRUTH.copy()
    other.loc[other.b.eq("u").idxmax(), "b"] = "v"
    with pytest.warns(ConvergenceWarning, match="unmet in 1 zone"):
        population = synthesize(
            None, [counted(TRUTH, "ab").reset_index(), counted(other, "bc").reset_index()]
        )
    assert population.fit.error.abs().sum() == 2


def test_options_that_need_a_sample_are_refused(synthesize):
    with pytest.raises(InputError, match="weight needs a sample"):
        synthesize(None, [counted(TRUTH, "a").reset_index()], weight="w")
