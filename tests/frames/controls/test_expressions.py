import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsynth import InputError
from jaxsynth.frames.controls.specs.expressions import evaluate
from jaxsynth.frames.files.read_table import Dialect, load

FRAME = pd.DataFrame(
    {"a": [0.0, 1, 2, 5], "b": [3.5, np.nan, -1, 5], "mode": ["car", None, "bus", "car"]}
)
TABLE = load(FRAME, "the sample", Dialect())

NUMBERS = st.recursive(
    st.sampled_from(["households.a", "households['b']"]),
    lambda inner: st.builds(
        "({} {} {})".format, inner, st.sampled_from("+-*/"), inner | st.sampled_from(["2", "-0.5"])
    ),
    max_leaves=4,
)
CONDITIONS = st.recursive(
    st.builds(
        "({} {} {})".format,
        NUMBERS,
        st.sampled_from(["<", "<=", "==", "!=", ">", ">="]),
        NUMBERS | st.just("np.inf"),
    )
    | st.builds(
        "{}.{}".format,
        NUMBERS,
        st.sampled_from(
            [
                "isna()",
                "notna()",
                "isin([1, 5])",
                "between(1, 5)",
                "between(1, 5, inclusive='left')",
            ]
        ),
    )
    | st.sampled_from(
        [
            "(households['mode'] != 'car')",
            "households['mode'].isin(['bus'])",
            "households['mode'].isna()",
        ]
    ),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("&|"), inner)
        | inner.map("(~{})".format)
    ),
    max_leaves=4,
)
TOKENS = [
    *"households np __class__ . a inf isin between isna clip astype minimum .str".split(),  # noqa: SIM905
    *"startswith : ( ) [ ] , 'x' 9 9e999 ** == < & ~ -".split(),  # noqa: SIM905
    *[" if ", " else ", "lambda:", "\0", "\n", "=", "1j", "None", "f'{1}'", "*"],
]


def as_spec(expression):
    """The control table and the spec of one zone, with one control that has this expression."""
    row = {"target": "n", "geography": "zone", "seed_table": "households", "importance": 1}
    spec = pd.DataFrame([row | {"control_field": "n", "expression": expression}])
    return {"zone": pd.DataFrame({"zone": ["a"], "n": [2]})}, spec


@settings(max_examples=150)
@given(NUMBERS | CONDITIONS)
def test_allowed_expressions_mean_what_they_do_in_pandas(expression):
    expected = eval(expression, {"households": FRAME, "np": np})
    np.testing.assert_array_equal(
        evaluate(expression, "households", TABLE)[0], expected.astype(float)
    )


@settings(max_examples=600)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_gives_a_column_or_an_input_error(expression):
    try:
        values, _ = evaluate(expression, "households", TABLE)
    except InputError:
        return
    assert (values.shape, values.dtype) == ((4,), float)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("__import__('os').getcwd()", "the call of getcwd at character 1 is not allowed"),
        ("households.a.__class__", "Attribute at character 1 is not allowed"),
        ("households.a.apply(print)", "the call of apply"),
        ("[x for x in households.a]", "ListComp"),
        ("np.load", "only columns of households"),
        ("households.aa > 1", "no column 'aa'. Did you mean 'a'"),
        ("households.a > 1 and households.b > 1", r"write & \| ~"),
        ("households.a > 1 & households.b < 2", "cannot be chained"),
        ("households.a & 1", "need conditions"),
        ("households.mode > 1", "row 0, column 'mode': 'car' is not a number"),
        ("'x' * 9", "only with =="),
        ("households.a ==", "cannot be read"),
        ("1+" * 15_000 + "1", "length is 30,001, and the limit is 20,000"),
        ("-" * 60 + "1", "nesting is 51, and the limit is 50"),
        ("9" * 400, "Constant"),
        ("households.a.clip(0, inplace=True)", "clip at character 1 cannot take these arguments"),
        ("households.a.round(np.inf)", "round at character 1 cannot take"),
        ("households.a.between(1, 2, inclusive='all')", "between at character 1 cannot take"),
        ("households.a.isin(households.b)", "isin at character 1 cannot take"),
        ("households.mode.str.contains('(')", "str.contains at character 1 cannot take"),
        ("households.mode.str.repeat(9)", "the call of repeat"),
        ("np.minimum(households.a, 1, households.b)", "the call of minimum"),
        ("np.save('x', households.a)", "the call of save"),
    ],
    ids=lambda value: value[:30],
)
def test_anything_else_is_refused_with_its_reason(synthesize, expression, message):
    tables, spec = as_spec(expression)
    with pytest.raises(InputError, match=message):
        synthesize(FRAME, tables, spec=spec)


@pytest.mark.parametrize("terms", [55, 400])
@pytest.mark.parametrize("space", [" ", "\u00a0", "\n"])
def test_a_long_list_of_conditions_is_no_deep_nest_whatever_its_spaces(terms, space):
    expression = f"{space}|{space}".join(f"(households.a{space}== {n + 2})" for n in range(terms))
    assert evaluate(expression, "households", TABLE)[0].tolist() == [0, 0, 1, 1]


def test_a_pattern_that_would_backtrack_takes_no_time():
    table = load(pd.DataFrame({"a": ["a" * 200]}), "the sample", Dialect())
    assert evaluate("households.a.str.contains('(a*)*b')", "households", table)[0].tolist() == [0]


def test_in_a_spec_conditions_add_up_and_a_gap_may_be_spelt_in_many_ways():
    table = load(pd.DataFrame({"a": [1, 2, 3], "b": [".", None, "x"]}), "the sample", Dialect())
    for expression, expected in {
        "(households.a > 1) + (households.a > 2)": [0, 1, 2],
        "households.b.isna()": [1, 1, 0],
        "households.b == ''": [0, 1, 0],
    }.items():
        assert evaluate(expression, "households", table)[0].tolist() == expected


def test_a_tower_of_powers_overflows_at_once():
    assert np.isinf(evaluate("9 ** 9 ** 9 ** 9", "households", TABLE)[0]).all()


def test_a_label_that_never_occurs_is_remarked_on():
    assert evaluate("households.mode == 'cars'", "households", TABLE)[1] == [
        "no row has mode 'cars'. Did you mean 'car'?"
    ]
