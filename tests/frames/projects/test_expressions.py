"""A project's expressions count what pandas counts."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsynth.frames.controls.specs.expression_values import PandasTable
from jaxsynth.frames.controls.specs.expressions import evaluate
from tests.frames.projects.examples import CONTROLS, FIELDS, make_small, read, run

SEED = pd.read_csv(
    io.StringIO(
        """age,pay,owns,drives,job,code,voted
5,,True,True,none,A-1,True
30,2.5,True,False,.,a.2,
70,0,False,True,,B+3,False
30,7,False,False,farm,11,True
18,-1.5,True,True,NA,A-22,True
64,3.5,False,False,Farmer,b,
"""
    )
)
TABLE = PandasTable("seed", SEED, np.arange(len(SEED)))


def assert_as_pandas(expression):
    with warnings.catch_warnings(action="ignore"):
        expected = np.asarray(eval(expression, {"np": np, "pd": pd, "persons": SEED}), float)
    expected = np.where(np.isnan(expected), 0, expected)
    np.testing.assert_allclose(evaluate(expression, "persons", TABLE)[0], expected, rtol=1e-12)


@pytest.mark.parametrize(
    "expression",
    [
        "(persons.age > 18) + (persons.pay > 1) + persons.pay.isna()",
        "(persons.age > 18) * 1 + (persons.pay > 1)",
        "(persons.age > 18).astype(int) + (persons.pay > 1)",
        "persons.pay * (persons.age < 65)",
        "np.where(np.isnan(persons.pay), 3, persons.pay.fillna(0).astype('int'))",
        "persons.age.isin(range(5, 70)) & np.isfinite(persons.pay)",
        "np.isin(persons.age, [5, 70]) | pd.notnull(persons.pay)",
        "persons.job.isna()",
        "persons.job != ''",
        "persons.job.isin(['', 'NA', 'none'])",
        "persons.job.isin([np.nan, '.'])",
        "persons.job == persons.job",
        "persons.owns + persons.drives",
        "persons.voted + persons.owns",
        "persons.voted.fillna(False).astype(bool) + persons.owns",
        "persons.pay != np.nan",
        "np.where(persons.owns, np.nan, 2)",
        "persons.job.str.startswith('f')",
        "persons.job.str.startswith(('.', 'F'), na=True)",
        "persons.job.str.lower().str.contains('^farm|ne$')",
        "persons.job.str.contains('FARM', case=False, na=False)",
        "persons.job.fillna('idle') == 'idle'",
        "persons.job.str.len()",
        "persons.code.str.contains('+', regex=False) | persons.code.str.endswith('.2')",
        "persons.code.str.match('[AB].[0-9]$')",
        "persons.code.str.upper().str[:1].isin(['A'])",
        "persons.code.str[-1:] == '2'",
        "persons.age.astype(str).str[:1].astype(np.int64)",
        "persons.pay.astype(str) == '7.0'",
        "persons.pay.fillna(0).astype(int).astype(str).str.startswith('2')",
        "persons.age.between(18, 64, inclusive='neither')",
        "persons.age.between(30, 30, 'left')",
        "persons.age.between(left=64, right=18)",
        "np.clip(persons.age, None, 30) + persons.age.clip(lower=persons.pay * 9)",
        "np.log1p(persons.age).round(1) + np.sqrt(persons.age.div(2))",
    ],
)
def test_an_expression_counts_what_pandas_counts(expression):
    assert_as_pandas(expression)


def formed(forms, *parts):
    return st.builds(str.format, st.sampled_from(forms), *parts)


NUMBERS = st.deferred(
    lambda: (
        st.sampled_from(["persons.age", "persons.pay"])
        | formed(["{}.abs()", "np.floor({})", "{}.round()", "{}.clip(0, 3)", "(-{})"], NUMBERS)
        | formed(["({} + {})", "{}.sub({})", "np.minimum({}, {})", "{}.fillna({})"], NUMBERS, ANY)
        | formed(["({} * {})", "({} + {})", "{}.where({})", "{}.mask({}, 1)"], NUMBERS, FLAGS)
        | formed(["{}.astype(int)", "({} + 1)"], FLAGS)
    )
)
ANY = NUMBERS | st.sampled_from(["2", "30", "np.nan"])
FLAGS = st.deferred(
    lambda: (
        st.sampled_from(["persons.owns", "persons.drives", "persons.job.notna()"])
        | formed(["{}.ge({})", "{}.ne({})", "({} < {})", "np.logical_and({}, {})"], NUMBERS, ANY)
        | formed(["({} + {})", "({} * {})", "({} ^ {})", "np.maximum({}, {})"], FLAGS, FLAGS)
        | formed(["(~{})", "(-{})", "np.logical_not({})", "({} + True)"], FLAGS)
        | formed(["{}.astype(bool)", "{}.isin([7, np.nan])", "{}.between(0, 30)"], NUMBERS)
    )
)


@pytest.mark.slow
@settings(max_examples=200, derandomize=True)
@given((NUMBERS | FLAGS).filter(lambda expression: len(expression) < 300))
def test_any_mix_of_numbers_and_conditions_counts_what_pandas_counts(expression):
    assert_as_pandas(expression)


def test_a_project_evaluates_its_controls_so(tmp_path):
    expressions = {
        "gaps": "households.job.isna()",
        "all": "households.job != ''",
        "either": "households.owns + households.drives",
        "late": "households.index.ge(3)",
        "absent": "households.code.str.startswith('Z')",
    }
    seed = SEED.assign(WGTP=1, rare=0)
    counts = {"gaps": 2, "all": 6, "either": 4, "late": 4, "absent": 0}
    make_small(tmp_path, seed, {"HH": [6]} | counts)
    rows = [(name, "TAZ", "households", 10, name, text) for name, text in expressions.items()]
    controls = pd.DataFrame([CONTROLS[0], *rows], columns=FIELDS)
    controls.to_csv(tmp_path / "configs" / "controls.csv", index=False)
    assert "a gap in job is not ''" in run(tmp_path)[1]
    assert read(tmp_path / "output", "final_incidence_table")[[*counts]].sum().to_dict() == counts
