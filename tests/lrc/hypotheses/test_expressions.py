import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecpanel.lrc.hypotheses.expressions import Parameter, Ratio, Sum, combine
from ecpanel.lrc.hypotheses.parsing import parse_expression

NAMES = ["x", "y", "u", "v", "w"]
LOWER = [-np.inf, -np.inf, 0, 0, 0]
UPPER = [np.inf] * 5
FORMULAS = {
    "2 * x - y / 4 + 1": lambda x, y, u, v, w: 2 * x - y / 4 + 1,
    "x * y * u / (v + w)": lambda x, y, u, v, w: x * y * u / (v + w),
    "x ** 3 - y ** -2 + u ** 0.3": lambda x, y, u, v, w: x**3 - y**-2 + u**0.3,
    "u ** x + 2 ** y": lambda x, y, u, v, w: u**x + 2**y,
    "log(u) * exp(x) - sqrt(v)": lambda x, y, u, v, w: np.log(u) * np.exp(x) - np.sqrt(v),
    "tanh(x) / expm1(u) + log1p(v)": lambda x, y, u, v, w: np.tanh(x) / np.expm1(u) + np.log1p(v),
    "(x - y) / (x + 2 * y)": lambda x, y, u, v, w: (x - y) / (x + 2 * y),
}


def parse(text):
    return parse_expression(text, NAMES)


def points(count, seed=0):
    return np.random.default_rng(seed).uniform([-2, -2, 0, 0, 0], 2, size=(count, 5))


@pytest.mark.parametrize(("text", "formula"), FORMULAS.items())
def test_value_and_gradient_match_the_complex_step(text, formula):
    expression = pickle.loads(pickle.dumps(parse(text)))
    assert expression == parse(text)
    for theta in points(20):
        slopes = [formula(*(theta + 1e-30j * unit)).imag / 1e-30 for unit in np.eye(5)]
        assert_allclose(expression.value(theta), formula(*theta), rtol=1e-12)
        assert_allclose(expression.gradient(theta), slopes, rtol=1e-11)


@pytest.mark.parametrize("text", ["log(x)", "sqrt(x)", "x ** 0.5", "x / u", "exp(1e4 * y)"])
def test_outside_the_domain_is_not_finite_and_silent(text):
    theta = [-1, 1, 0, 0, 0]
    with np.errstate(all="raise"):
        assert not np.isfinite(parse(text).value(theta))
        assert not np.isfinite(parse(text).gradient(theta)).all()


def test_an_infinite_slope_leaves_other_parameters_alone():
    assert parse("sqrt(u) + x").gradient(np.zeros(5)).tolist() == [1, 0, np.inf, 0, 0]


def test_affine():
    row, constant = parse("2 * (x - (y - 3) / 4) + x + log(u) - log(u)").affine(5)
    assert (row.tolist(), constant) == ([3, -0.5, 0, 0, 0], 1.5)
    assert all(parse(text).affine(5) is None for text in ["x * y", "x + log(u)", "1 / x"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u / (u + v + w)", (0, 1)),
        ("100 * (1 - w / (u + v + w))", (0, 100)),
        ("(u - 3 * v) / (-u - v)", (-1, 3)),
        ("u / w", (0, np.inf)),
        ("1 / (2 + u)", (0, 0.5)),
        ("x / u", (-np.inf, np.inf)),
        ("u / x", (-np.inf, np.inf)),
        ("2 * u - u + 1", (1, np.inf)),
        ("-u * v", (-np.inf, 0)),
        ("sqrt(x)", (0, np.inf)),
        ("log(1 + u)", (0, np.inf)),
        ("exp(-u)", (0, 1)),
        ("x ** 2", (0, np.inf)),
        ("(u - 2) ** 3", (-8, np.inf)),
        ("(-u - 2) ** 2", (4, np.inf)),
    ],
)
def test_exact_ranges(text, expected):
    assert parse(text).range(LOWER, UPPER) == expected


@pytest.mark.parametrize("text", FORMULAS)
def test_the_range_holds_every_value(text):
    expression = parse(text)
    for seed in range(20):
        box = np.sort(points(2, seed), axis=0)
        low, high = expression.range(*box)
        inside = np.random.default_rng(seed).uniform(*box, size=(20, 5))
        assert all(low <= expression.value(theta) <= high for theta in inside)


def test_a_ratio_of_affine_forms_is_extreme_at_corners():
    rng = np.random.default_rng(1)

    def form(constant):
        weights = rng.integers(-2, 3, 4)
        return combine([(constant, Sum(1.0)), *((w, Parameter(i)) for i, w in enumerate(weights))])

    for _ in range(100):
        box = np.sort(rng.uniform(-1, 1, (2, 4)), axis=0)
        ratio = Ratio(form(rng.normal()), form(rng.choice([-8.0, 8.0])))
        values = [ratio.value(corner) for corner in itertools.product(*box.T)]
        assert_allclose(ratio.range(*box), [min(values), max(values)], rtol=1e-11)


@pytest.mark.parametrize(
    "text",
    [
        *["3 - 2 * x + y", "x / y", "(x + 1) / (y - u)", "u / (u + v + w)", "sqrt(u)", "1 / x"],
        *[
            "2 - 3 * log(u + v)",
            "exp(-x)",
            "(x - y) ** 3",
            "x ** -3",
            "u ** -0.5",
            "tanh(x / (1 + u))",
        ],
        *["-sqrt(u / (u + w))", "expm1(x)", "log1p(u)"],
    ],
)
def test_a_level_set_is_the_same_set_with_the_same_orientation(text):
    expression = parse(text)
    for theta in points(20):
        row, rhs = expression.level_set(expression.value(theta), theta)
        slope = expression.gradient(theta)
        assert_allclose(row @ theta, rhs, atol=1e-6 * np.linalg.norm(row))
        assert_allclose(row / np.linalg.norm(row), slope / np.linalg.norm(slope), atol=1e-6)


@pytest.mark.parametrize(
    ("text", "value"),
    [("x * y", 1), ("x ** 2", 4), ("x + log(u)", 0), ("exp(x)", 0), ("1 / x", 0), ("sqrt(u)", -1)],
)
def test_no_level_set_where_it_is_curved_or_empty(text, value):
    assert parse(text).level_set(value, np.ones(5)) is None
