"""The formulas of shapes: their values, and how bad ones are refused."""

import math
import operator

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from osmoscale import InputError
from osmoscale.model.formulas import Formula

X = 0.3
Y = -0.4
Z = 1.2
AT = np.array([[X, Y, Z]])
NAMES = {"x": X, "y": Y, "z": Z, "pi": math.pi, "theta": math.atan2(Y, X), "phi": math.acos(Z / 1.3)}
BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul}
UNARY = {
    "sin": math.sin,
    "cos": math.cos,
    "tanh": math.tanh,
    "abs": abs,
    "atan": math.atan,
    "-": operator.neg,
}

# Pairs of a text and its value, built side by side.
expressions = st.recursive(
    st.sampled_from(sorted(NAMES.items())) | st.floats(0, 3).map(lambda value: (repr(value), value)),
    lambda inner: st.one_of(
        st.builds(
            lambda o, a, b: (f"({a[0]} {o} {b[0]})", BINARY[o](a[1], b[1])),
            st.sampled_from(sorted(BINARY)),
            inner,
            inner,
        ),
        st.builds(lambda f, a: (f"({f}({a[0]}))", UNARY[f](a[1])), st.sampled_from(sorted(UNARY)), inner),
        st.builds(
            lambda sign, a: (f"(cos({a[0]}){sign}2)", math.cos(a[1]) ** 2),
            st.sampled_from(["^", "**"]),
            inner,
        ),
    ),
    max_leaves=8,
)


@given(expressions)
def test_formulas_have_their_mathematical_value(pair):
    text, value = pair
    formula = Formula(text)
    assert formula(AT)[0] == pytest.approx(value, rel=1e-9, abs=1e-9)
    assert Formula(formula.canonical)(AT) == formula(AT)


@given(st.text(max_size=30) | st.lists(st.sampled_from([*"xy19.,+-*/^() _e", "sin", "max", "if", "not "])).map("".join))
@example("9^9^9^9")
@example("(" * 400 + "x" + ")" * 400)
@example("-" * 999 + "x")
@example("1" * 900)
def test_any_text_gives_finite_values_or_an_input_error(text):
    try:
        values = Formula(text)(AT)
    except InputError as error:
        assert str(error).startswith("the formula")
    else:
        assert values.shape == (1,)
        assert np.isfinite(values).all()


@pytest.mark.parametrize(("text", "value"), [("1 + 2^3 * 2", 17), ("-2^2", -4), ("2^3^2", 512), ("2^-1", 0.5)])
def test_a_caret_binds_as_a_power(text, value):
    assert Formula(text)(AT)[0] == value


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("x^2 + thetta", 7, "'theta'"),
        ("2 * sinn(x)", 5, "'sin'"),
        ("__import__('os')", 12, "not allowed"),
        ("x.real", 1, "only arithmetic"),
        ("1 + sin(x, y)", 5, "1 argument"),
        ("x if y else z", 1, "only arithmetic"),
        ("1 + True", 5, "only arithmetic"),
        ("2 * (x", 5, "brackets"),
    ],
)
def test_refusals_point_at_the_place(text, column, words):
    with pytest.raises(InputError, match=f"column {column}:") as caught:
        Formula(text)
    assert words in str(caught.value)
    assert str(caught.value).splitlines()[-1] == " " * (column + 1) + "^"


def test_an_oversized_formula_is_refused():
    with pytest.raises(InputError, match="at most 1000"):
        Formula("x+" * 10**6 + "x")
