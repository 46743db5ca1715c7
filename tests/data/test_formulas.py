"""Formulas give the columns that their authors meant, or a clear error."""

import math
import pickle
import sys
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ecpanel.data import caller_context
from ecpanel.messages import EcpanelError, EcpanelWarning

ONES = np.ones(12)
NUMERIC = [
    "y ~ x + z",
    "y ~ z:x + x - 1",
    "log(y) ~ 0 + log(x) * I(z**2) * year",
    "y ~ center(x) + scale(np.log(z))",
    "y ~ {x / z} + I(x > 1.5)",
    "y ~ 1",
]
ENCODED = [
    "y ~ g * x",
    "y ~ 0 + g + C(year)",
    "y ~ C(g, Treatment('b')) + C(year, contr.sum)",
    "y ~ C(g, levels=['c', 'b', 'a'])",
    "y ~ bs(x, df=4) + poly(z, 2)",
    "y ~ 2:x + hashed(g, levels=3)",
]


@pytest.mark.parametrize("formula", NUMERIC + ENCODED)
def test_agrees_with_formulaic(frame, build, formula):
    left, right = formulaic.model_matrix(formula, frame)
    panel = build(formula, frame)
    assert (panel.names, panel.dependent) == (tuple(right.columns), left.columns[0])
    assert_allclose(panel.values, np.column_stack([right, left]).astype(float).T, rtol=1e-14)
    assert panel.values.flags.c_contiguous and panel.values.flags.writeable


@pytest.mark.parametrize("formula", [*NUMERIC, "y ~ 0"])
def test_both_routes_agree(frame, build, formula, monkeypatch):
    direct = build(formula, frame)
    monkeypatch.setattr("ecpanel.data.formulas.design._numeric_terms", lambda *arguments: None)
    encoded = build(formula, frame)
    assert encoded.names == direct.names
    assert_array_equal(encoded.values, direct.values)


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "float16", "float32", "Int8", "Float32", "int8[pyarrow]", object]
)
def test_arithmetic_is_in_double_precision(frame, build, dtype):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    x = np.arange(100, 112)
    panel = build("y ~ 0 + x + I(-x**9) + log(x)", frame.assign(x=pd.Series(x).astype(dtype)))
    assert_allclose(panel.values[:3], [x, -(x.astype(float) ** 9), np.log(x)], rtol=1e-15)


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_count_and_combine(frame, build, dtype):
    a, b = np.arange(12) % 2, np.arange(12) // 6
    data = frame.assign(a=pd.Series(a > 0, dtype=dtype), b=pd.Series(b > 0, dtype=dtype))
    panel = build("a ~ 0 + b + I(a + b) + I(a - b) + I(a & ~b)", data)
    assert_array_equal(panel.values, [b, a + b, a - b, a * (1 - b), a])


def test_boxed_numbers(frame, build):
    data = frame.assign(x=[Decimal("1.5"), 2, 2.5] * 4)
    assert_array_equal(build("y ~ x", data).values[1], [1.5, 2, 2.5] * 4)


def test_unusual_names(frame, build):
    data = frame.rename(columns={"y": "año", "x": "my var", "z": "a.b"})
    panel = build("año ~ `my var` + log(`my var`) + a.b + center(`a.b`) + Q('my var')", data)
    assert panel.names[1:] == ("my var", "log(`my var`)", "a.b", "center(`a.b`)", "Q('my var')")
    x, z = frame.x, frame.z
    assert_allclose(panel.values, [ONES, x, np.log(x), z, z - z.mean(), x, frame.y])
    with pytest.raises(EcpanelError, match=r"`a\.b`"):
        build("año ~ log(a.b)", data)


def test_names_that_python_reserves_or_respells(frame, build):
    data = frame.drop(columns="g").rename(columns={"y": "yield", "x": "\u00b5", "z": "class"})
    panel = build("log(`yield`) ~ . + log(`\u00b5`)", data)
    assert panel.dependent == "log(`yield`)"
    assert_allclose(panel.values, [ONES, frame.x, frame.z, np.log(frame.x), np.log(frame.y)])


def test_names_that_begin_alike(frame, build):
    data = frame.rename(columns={"x": "a b", "z": "a b c"})
    panel = build("y ~ I(`a b` / `a b c`)", data)
    assert panel.names[1] == "I(`a b` / `a b c`)"
    assert_array_equal(panel.values[1], frame.x / frame.z)


def test_integers_made_inside_a_term_do_not_overflow(frame, build):
    data = frame.assign(date=pd.to_datetime(frame.year.astype(str)))
    assert_allclose(build("y ~ I(date.dt.year**6)", data).values[1], frame.year**6.0)


def test_a_lambda_sees_the_callers_variables(frame, build):
    panel = build("y ~ x.apply(lambda v: v * k)", frame, context={"k": 3})
    assert_array_equal(panel.values[1], 3 * frame.x)


def test_columns_do_not_hide_functions(frame, build):
    data = frame.rename(columns={"y": "I", "x": "exp", "z": "C"}).assign(np=1.0)
    panel = build("I ~ 0 + I(exp**2) + exp(C) + np.log(exp + np) + C(exp > 1.5)", data)
    x = frame.x
    assert_allclose(panel.values[:5], [x**2, np.exp(frame.z), np.log(x + 1), x <= 1.5, x > 1.5])


def test_index_levels_are_variables(frame, build):
    panel = build("y ~ C(year) + id", frame.set_index(["id", "year"]))
    assert panel.names[1] == "C(year)[T.1991]"
    assert_array_equal(panel.values[[1, 4]], [frame.year == 1991, frame.id])


def test_dot_leaves_out_keys_and_weights(frame, build):
    assert build("log(y) ~ . - g", frame, weights="z").names == ("Intercept", "x")


@pytest.mark.parametrize(
    ("terms", "effects"),
    [
        ("", "twoway"),
        ("+ EntityEffects", "entity"),
        ("+ TimeEffects", "time"),
        ("+ TimeEffects + EntityEffects", "twoway"),
    ],
)
def test_effects_in_the_formula(frame, build, terms, effects):
    panel = build(f"y ~ x {terms}", frame)
    assert (panel.effects, panel.names) == (effects, ("Intercept", "x"))


def test_effects_are_validated(frame, build):
    with pytest.raises(EcpanelError, match="mean effects='entity'"):
        build("y ~ x + EntityEffects", frame, effects="twoway")
    with pytest.raises(EcpanelError, match="Did you mean 'twoway'"):
        build("y ~ x", frame, effects="two-way")


def test_the_callers_variables(frame, build):
    def halve(values):
        values /= 2
        return values

    def door(formula):
        return build(formula, frame, context=caller_context(1))

    cut, log, outside = 1.5, math.log, frame.z[::-1]  # noqa: F841
    frame.loc[0, "y"] = np.nan
    before = frame.copy()
    with pytest.warns(EcpanelWarning, match="y: 1"):
        panel = door("y ~ 0 + halve(x) + I(x > cut) + log(x) + outside")
    kept = before[1:]
    assert_allclose(panel.values[:4], [kept.x / 2, kept.x > 1.5, np.log(kept.x), kept.z])
    assert set(panel.design.captured) == {"halve", "cut"}
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(EcpanelError, match="a table outside the data"):
        door("y ~ I(before.x)")


def test_pickles_with_functions_and_modules(frame, build):
    pytest.importorskip("cloudpickle")
    context = {"twice": lambda values: 2 * values, "numpy": np, "np": np}
    panel = build("y ~ twice(center(x)) + numpy.sqrt(z) + np.log(z) + g", frame, context=context)
    restored = pickle.loads(pickle.dumps(panel))
    assert_allclose(
        restored.new_rows(frame[:2], need_labels=True).regressors, panel.values[:-1, :2]
    )


def test_pickles_without_a_function_that_cannot_travel(frame, build, monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    panel = build("y ~ log(x)", frame, context={"log": lambda values: 2 * values})
    restored = pickle.loads(pickle.dumps(panel))
    assert_array_equal(restored.values[1], 2 * frame.x)
    with pytest.raises(EcpanelError, match="'log' did not survive pickling"):
        restored.new_rows(frame, need_labels=False)


@pytest.mark.parametrize("text", ["1,234", "0,5", "12%", "..", "$3", "1 234"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ log(x)", "y ~ center(x)", "x ~ z", "y ~ x:g"])
def test_numeric_looking_text(frame, build, text, formula):
    data = frame.assign(x=[str(number) for number in range(1, 12)] + [text])
    with pytest.raises(EcpanelError, match="'x' looks numeric") as caught:
        build(formula, data)
    assert repr(text) in str(caught.value)


def test_numeric_text_as_categories_on_request(frame, build):
    data = frame.assign(x=["1", "2"] * 6)
    assert_array_equal(build("y ~ C(x)", data).values[1], [0, 1] * 6)
    with pytest.warns(EcpanelWarning, match="mostly numbers"):
        assert_array_equal(build("y ~ x", data.astype({"x": "category"})).values[1], [0, 1] * 6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ log(year - 1991)", r"'log\(year - 1991\)' is infinite or undefined in 6 rows"),
        ("log(year - 1990) ~ x", "in 3 rows"),
        ("y ~ g + center(log(year - 1990))", "in 3 rows"),
        ("y ~ infinite", "'infinite' is infinite or undefined in 1 row,"),
        ("y ~ date", "dates or durations"),
        ("y ~ day", "dates or durations"),
        ("y ~ period", "dates or durations"),
        ("y ~ I(x * 1j)", "complex"),
        ("g ~ x", "dependent variable 'g' must be numeric"),
        ("date ~ x", "dependent variable 'date' must be numeric"),
        ("C(year) ~ x", "one numeric column"),
        ("y:z ~ x", "cannot be read"),
        ("x + z", "needs the form"),
        ("~ x", "needs the form"),
        ("", "needs the form"),
        ("y ~ x z", "cannot be read"),
        ("y ~ log(x", "cannot be read"),
        ("y ~ `x", "cannot be read"),
        ("y ~ x + (z ~ year)", "square brackets"),
        ("y ~ x | z", "one part"),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ I(x^2)", r"power with \*\*"),
        ("y ~ x.shift(1)", r"Write lag\(x\)"),
        ("y ~ yeer", "Did you mean 'year'"),
        ("y ~ log(scale)", "Unknown column 'scale'"),
        ("y ~ ln(x)", "Unknown function 'ln'"),
        ("y ~ I(x.mean())", "one value for each"),
        ("y ~ x:EntityEffects", "interaction"),
        ("y ~ C(g, levels=['a', 'b'])", "lacks 'c'"),
        ("y ~ C(g, Treatment('q'))", "cannot be encoded"),
        ("y ~ C(x.where(year > 1990))", "no category in 3 rows"),
        ("y ~ C(mixed)", "both as a number and as the text"),
        ("y ~ sigma2_time", "name of a variance"),
        ("y ~ Intercept", "Several regressors"),
        ("y ~ twice", "Several columns"),
        ("y ~ lists", "containers"),
        ("y ~ x + C(x > 0)", "True in every complete row"),
    ],
)
def test_refusals(frame, build, formula, message):
    date = pd.Series(pd.date_range("2000", periods=12))
    data = frame.assign(date=date, day=date.dt.date, period=date.dt.to_period("D"))
    data = data.assign(infinite=[np.inf] + [1.0] * 11, mixed=[1, "1", 2] * 4, lists=[[1]] * 12)
    data = data.assign(sigma2_time=data.x, Intercept=data.x, twice=1.0)
    with pytest.raises(EcpanelError, match=message):
        build(formula, pd.concat([data, data.twice], axis=1))


def test_too_many_dummies(build):
    data = pd.DataFrame({"id": range(50_000), "year": 1, "y": 1.0})
    with pytest.raises(EcpanelError, match="50,000 levels, whose dummies would take 20 GB"):
        build("y ~ C(id)", data)
