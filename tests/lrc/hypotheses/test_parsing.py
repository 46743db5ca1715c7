import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecpanel.lrc.hypotheses.expressions import Parameter
from ecpanel.lrc.hypotheses.parsing import parse_equations, parse_expression
from ecpanel.messages import EcpanelError

NAMES = ["a", "b", "c"]
AWKWARD = [
    *["Intercept", "(Intercept)", "x", "x1", "x10", "x1:x2", "x.1", "seed", "log(seed)", "log"],
    *["np.log(x)", "I(x ** 2)", "C(region)[T.a, b]", "C(g, Treatment('u=v'))[T.<5]", "farm"],
    *["farm size", "année", "401k", "log(`farm size`)", "`odd`:x", "x-1", "e", "-x"],
]


def rows(text, names=NAMES):
    """Each equation as the coefficients followed by the right-hand side."""
    equations = parse_equations(text, names)
    return [np.append(*side.level_set(value, np.ones(len(names)))) for side, value in equations]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a - b - c", 2 - 3 - 5),
        ("a / b / c", 2 / 3 / 5),
        ("a / b * c", 2 / 3 * 5),
        ("a + b * c", 17),
        ("(a + b) * c", 25),
        ("-a ** 2", -4),
        ("(-a) ^ 2", 4),
        ("a ** b ** 2", 2**9),
        ("a ^ -b * c", 5 / 8),
        ("a - -+-b", -1),
        ("1e-1*a + .5*b + 2.*c + 1E+1", 21.7),
        ("2 ** 3 * a / sqrt(16) + b ** 0 + c ** 1", 10),
        ("np.exp(log (a) + log(b))", 6),
    ],
)
def test_arithmetic_follows_the_usual_precedence(text, expected):
    assert parse_expression(text, NAMES).value([2, 3, 5]) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b = 1", [[1, 1, 0, 1]]),
        ("2 == a", [[1, 0, 0, 2]]),
        ("a + 1 = 2 * b", [[1, -2, 0, -1]]),
        ("a = 1, b = 2; c = 3,", [[1, 0, 0, 1], [0, 1, 0, 2], [0, 0, 1, 3]]),
        ("a = b = 4", [[1, 0, 0, 4], [0, 1, 0, 4]]),
        ("a = b = c", [[1, -1, 0, 0], [0, 1, -1, 0]]),
    ],
)
def test_equations(text, expected):
    assert_allclose(rows(text), expected)


@pytest.mark.parametrize("name", AWKWARD)
def test_a_name_is_read_as_printed_or_in_backticks(name):
    parameter = Parameter(AWKWARD.index(name))
    assert parse_equations(f"{name}=1,`{name}` = 2", AWKWARD) == [(parameter, 1), (parameter, 2)]
    doubled = parse_expression(f"sqrt({name} + {name})", AWKWARD)
    assert doubled.value(np.arange(len(AWKWARD))) == np.sqrt(2 * parameter.index)


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("I(x**2)", "I(x ** 2)"),
        (" log( seed ) ", "log(seed)"),
        ("x1 : x2", "x1:x2"),
        ("C(region)[T.a,b]", "C(region)[T.a, b]"),
        ("farm \t size", "farm size"),
        ("anne\u0301e", "année"),
    ],
)
def test_spacing_and_encoding_of_a_name_are_free(written, name):
    assert parse_expression(written, AWKWARD) == Parameter(AWKWARD.index(name))


def test_exact_spelling_settles_an_ambiguity():
    names = ["a", "b", "a-b", "f(a, b)", "f(a,b)", "2"]
    assert_allclose(rows("a - b = 0, a-b = 0", names), [[1, -1, *[0] * 5], [0, 0, 1, *[0] * 4]])
    assert parse_equations("f(a,b) = 2, `2` = 2", names) == [(Parameter(4), 2), (Parameter(5), 2)]
    with pytest.raises(EcpanelError, match="could be any of"):
        parse_expression("f( a,b )", names)


def test_backticks_reach_a_function_that_a_name_hides():
    theta = np.arange(len(AWKWARD))
    assert parse_expression("log(`seed`)", AWKWARD).value(theta) == np.log(AWKWARD.index("seed"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x11 = 0", "Unknown parameter 'x11'. Did you mean 'x1'"),
        ("x1:x3 = 0", "Did you mean 'x1:x2'"),
        ("log(sed) = 0", r"Did you mean 'log\(seed\)'"),
        ("`farm sise` = 0", "Did you mean 'farm size'"),
        ("abs(x) = 1", "The functions are"),
        ("__import__('math').pi = x", "Unknown parameter"),
        ("x >= 0", "alternative="),
        ("x => 0", "alternative="),
        ("0 < x", "alternative="),
        ("x != 0", "alternative="),
        ("x1, x10", "needs '='"),
        ("", "expected a parameter"),
        ("x = ", "expected a parameter"),
        ("2x1 = 1", r"2 \* x1"),
        ("2 x1 = 1", "expected an operator"),
        ("(x = 1", r"expected '\)'"),
        ("x) = 1", r"has no '\('"),
        ("`x = 1", "never closed"),
        ("1 = 1", "no parameter"),
        ("x1 = x1", "no parameter"),
        ("0 * x1 = 0", "no parameter"),
        ("x1 = 0 = 1", "no parameter"),
        ("x1 / 0 = 1", "undefined"),
        ("x1 = 1e999", "infinite"),
        ("x1 = 9**9**9", "infinite"),
        ("x1 = (-8) ** 0.5", "undefined"),
        ("(-2) ** x1 = 1", "undefined"),
        (None, "Expected a string"),
    ],
)
def test_errors_name_the_cause(text, message):
    with pytest.raises(EcpanelError, match=message):
        parse_equations(text, AWKWARD)


@pytest.mark.parametrize(("text", "message"), [("a = 1", "one expression"), ("3", "no parameter")])
def test_an_expression_is_neither_an_equation_nor_a_number(text, message):
    with pytest.raises(EcpanelError, match=message):
        parse_expression(text, NAMES)


@pytest.mark.parametrize("count", [5_000, 200_000])
@pytest.mark.parametrize("piece", ["(", "log(", "-", "a+", "a*", "a/", "a**", "a=", "a=0,"])
def test_huge_strings_are_refused_with_a_short_message(piece, count):
    with pytest.raises(EcpanelError, match=r"Shorten|Simplify") as caught:
        parse_equations(piece * count + "a = 0", NAMES)
    assert len(str(caught.value)) < 300


def test_two_hundred_coefficients():
    names = [f"C(region)[T.district {i}]" for i in range(200)]
    joint = np.column_stack([np.eye(200), np.zeros(200)])
    assert_allclose(rows(", ".join(f"{name} = 0" for name in names), names), joint)
    assert_allclose(rows(" = ".join([*names, "0"]), names), joint)
    assert_allclose(rows(" + ".join(names) + " = 1", names), np.ones((1, 201)))
