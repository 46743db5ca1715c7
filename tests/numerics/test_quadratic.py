"""The small solvers against their textbook formulas and against scipy."""

import numpy as np
import pytest
from scipy import optimize, stats

from ecpanel.lrc.calibration import ChiSquare, Simulated
from ecpanel.numerics.elimination import DEFINITE, DEPENDENT, INDEFINITE, SINGULAR, eliminate
from ecpanel.numerics.quadratic import project
from ecpanel.numerics.roots import find_crossing


def definite_matrix(rng, size):
    root = rng.normal(size=(size, size + 2))
    return root @ root.T


@pytest.mark.parametrize("seed", range(20))
def test_eliminate_inverts_the_bordered_matrix(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 7)
    count = rng.integers(size + 1)
    curvature, jacobian = definite_matrix(rng, size), rng.normal(size=(count, size))
    bordered = np.block([[curvature, jacobian.T], [jacobian, np.zeros((count, count))]])
    solution, status = eliminate(curvature, jacobian)
    assert status == DEFINITE
    np.testing.assert_allclose(solution, np.linalg.inv(bordered)[:size], atol=1e-9)


def test_eliminate_judges_only_the_nuisance_block():
    singular, first, none = np.ones((2, 2)), np.array([[1.0, 0.0]]), np.empty((0, 2))
    assert eliminate(singular, none)[1] == SINGULAR
    assert eliminate(singular, first)[1] == DEFINITE
    assert eliminate(np.diag([1.0, -1.0]), first)[1] == INDEFINITE
    assert eliminate(np.eye(2), np.array([[1.0, 2.0], [2.0, 4.0]]))[1] == DEPENDENT


def test_project_agrees_with_bounded_least_squares():
    rng = np.random.default_rng(0)
    for _ in range(300):
        size = rng.integers(1, 7)
        spread, point = definite_matrix(rng, size), 2 * rng.normal(size=size)
        lower, upper = rng.choice([-np.inf, 0.0], size), rng.choice([np.inf, 0.5], size)
        whiten = np.linalg.inv(np.linalg.cholesky(spread))
        wanted = optimize.lsq_linear(whiten, whiten @ point, (lower, upper), "bvls", tol=1e-14)
        distance = project(point, spread, lower, upper, np.full(size, 1e-14))
        np.testing.assert_allclose(point, wanted.x, atol=1e-8)
        assert distance == pytest.approx(2 * wanted.cost, abs=1e-8)


def test_project_knows_when_a_subspace_misses_the_bounds():
    along = np.array([[1.0, -1.0], [-1.0, 1.0]])
    limits = np.zeros(2), np.full(2, np.inf), np.full(2, 1e-14)
    assert project(np.array([1.0, -2.0]), along, *limits) == np.inf
    point = np.array([3.0, -2.0])
    assert project(point, along, *limits) == pytest.approx(4.0)
    assert point.tolist() == [1.0, 0.0]


@pytest.mark.parametrize(("first", "second"), [(1, 2), (1, 1.001), (0.01, 5), (3e4, 1)])
@pytest.mark.parametrize("share", [1e-3, 0.5, 3, 12])
def test_weighted_chi_square_matches_a_closed_form(first, second, share):
    # A pair of equal weights makes an exponential variable.
    value = share * (first + second)
    tails = [weight * np.exp(-value / (2 * weight)) for weight in (first, second)]
    found = ChiSquare((first, first, second, second), False).p_value(value)
    assert found == pytest.approx((tails[0] - tails[1]) / (first - second), abs=1e-8)


def test_equal_weights_give_a_scaled_chi_square():
    assert ChiSquare((2.0,) * 3, False).p_value(9.0) == pytest.approx(stats.chi2.sf(4.5, 3))
    assert ChiSquare((1.0,), False).p_value(-0.1) == 1.0
    assert ChiSquare((4.0,), True).p_value(-1.0) == pytest.approx(stats.norm.sf(-0.5))


def test_simulated_p_values_count_ties_and_skip_failures():
    draws = Simulated.of(np.array([0.0, 0.0, np.nan, 1.0, 2.0]))
    assert draws.failed == 1
    assert [draws.p_value(value) for value in (0.0, 1.0, 3.0)] == [1.0, 3 / 5, 1 / 5]
    critical = draws.critical(0.4)
    assert draws.p_value(critical - 1e-9) > 0.4 >= draws.p_value(critical + 1e-9)


@pytest.mark.parametrize(
    ("excess", "edge", "limit"),
    [
        (lambda x: x / 3 - 1, np.inf, 3.0),
        (lambda x: np.log1p(x) / 20 - 1, np.inf, np.expm1(20)),
        (lambda x: (x / 0.01) ** 6 - 1, np.inf, 0.01),
        (lambda x: -1.0 if x < 7 else 1.0, np.inf, 7.0),
        (lambda x: -1 / (1 + x), np.inf, np.inf),
        (lambda x: x / 3 - 1, 2.0, 2.0),
        (lambda x: -0.5 if x < 2 else np.inf, 2.0, 2.0),
    ],
)
def test_find_crossing(excess, edge, limit):
    assert find_crossing(excess, [(0.0, -1.0)], 1.0, edge, 1e-9).limit == pytest.approx(
        limit, rel=1e-7
    )
