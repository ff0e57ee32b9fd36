import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from jaxsynth import ConvergenceWarning, InputError, add_individuals

_compiled = jax.jit(add_individuals)


@given(arrays(bool, 300), arrays(bool, 200))
def test_the_new_fill_the_free_rows_in_order_and_the_rest_overflow(free, where):
    people = {"age": np.arange(300), "place": np.zeros((300, 2))}
    new = {"age": -1 - np.arange(200), "place": np.array([1.0, 2.0])}
    pairs = list(zip(np.flatnonzero(free), np.flatnonzero(where), strict=False))
    expected = np.arange(300)
    for row, candidate in pairs:
        expected[row] = new["age"][candidate]
    after = _compiled(people, new, free=free, where=where)
    assert_array_equal(after.people["age"], expected)
    assert_array_equal(after.added, expected < 0)
    assert_array_equal(after.people["place"], np.outer(expected < 0, [1, 2]))
    assert after.overflow == (where.sum() > free.sum())


@given(st.integers(0, 2**31 - 1), st.sampled_from(["int32", "int64"]))
def test_a_childs_id_depends_on_its_mother_and_not_on_the_rows_or_the_other_births(seed, dtype):
    rng = np.random.default_rng(seed)

    def ids_by_mother(order, mothers, key=seed):
        people = {"id": order.astype(dtype), "mother": np.full(60, -1)}
        new, where = people | {"mother": order}, np.isin(order, mothers)
        after = add_individuals(people, new, free=order >= 30, where=where, id="id", key=key)
        assert after.people["id"].dtype == dtype
        return dict(zip(*(after.people[x][after.added] for x in ("mother", "id")), strict=True))

    many, few = ids_by_mother(np.arange(60), range(20)), ids_by_mother(rng.permutation(60), [3, 9])
    assert few == {mother: many[mother] for mother in (3, 9)}
    next_year = ids_by_mother(np.arange(60), range(20), seed ^ 1)
    assert len({*many.values(), *next_year.values(), *range(60)}) == 100


def test_a_plain_call_says_how_many_were_left_out():
    with pytest.warns(ConvergenceWarning, match="2 new individuals have no free row"):
        after = add_individuals({"age": [5, 0]}, {"age": [1, 2, 3]}, free=[False, True])
    assert after.people["age"].tolist() == [5, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"new": {"sex": [1]}}, "only one has 'age'"),
        ({"new": {"age": [0.5]}}, "does not fit the dtype"),
        ({"new": {"age": 0}}, "give where"),
        ({"where": [True, False]}, "one for each candidate"),
        ({"free": [True] * 3}, r"people\['age'\] has the shape"),
        ({"people": {"age": jax.random.split(jax.random.key(0))}}, "must hold real numbers"),
        ({"id": "age"}, "both or neither"),
        ({"id": "name", "key": 0}, "the columns are 'age'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    fine = {"people": {"age": [5, 0]}, "new": {"age": [1]}, "free": [False, True]}
    with pytest.raises(InputError, match=message):
        add_individuals(**fine | change)


def test_pandas_rows_are_matched_by_label():
    frame = pd.DataFrame({"age": [30, 25, 80, 90], "zone": [1, 2, 3, 4]}, index=list("dcba"))
    free, mothers = ((frame.age == age).sort_index() for age in (80, 30))
    people = {"age": frame.age, "zone": frame.zone.sort_index()}
    after = add_individuals(
        people, people | {"age": frame.age * 0}, free=free, where=mothers
    ).people
    assert (after["age"].tolist(), after["zone"].tolist()) == ([30, 25, 0, 90], [1, 2, 1, 4])
