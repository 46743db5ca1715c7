"""Each operation that has a body in NumPy and one in loops gives one result from both."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecpanel.covariance.ar1.correlation import correlated_square
from ecpanel.likelihood import absorber
from ecpanel.likelihood.sums.strata import Levels, add_levels
from ecpanel.numerics import batches, compiled, matrices

RNG = np.random.default_rng(0)
ROOTS = RNG.normal(size=(3, 5, 7))
SQUARES, (WIDE, OTHER), SHORT, LONG = ROOTS @ ROOTS.swapaxes(1, 2), ROOTS[:2], *ROOTS[2][[0, 1]]
LEVELS = Levels(
    np.array([2.0, 1.0, 4.0]), np.array([0, 2, 2, 3]), np.array([0, 2, 1]), LONG[:3], WIDE[:3, :2]
)
ARGUMENTS = {
    matrices.add_scaled: (WIDE, OTHER, -0.7),
    matrices.add_outer: (WIDE, SHORT[:5], LONG),
    matrices.scaled: (WIDE, SHORT[:5], LONG),
    batches.transposed: (WIDE,),
    batches.diagonal: (SQUARES[0],),
    batches.times: (SQUARES[0], WIDE),
    batches.times_vector: (WIDE, LONG),
    batches.times_stack: (SQUARES[0], ROOTS),
    matrices.add_diagonal: (SQUARES[0], SHORT[:5]),
    matrices.trace_products: (ROOTS[:, :, :5], ROOTS[:2, :, 2:]),
    matrices.invert: (SQUARES[0],),
    matrices._inverse_factors: (SQUARES,),
    correlated_square: (*ROOTS[0, :3, :4] / 3, WIDE[:, :2], RNG.integers(5, size=(5, 2)), OTHER),
    absorber._times_directions: (WIDE, OTHER[:2]),
    absorber._axis_totals: (LONG, np.array([0, 1, 0, 1, 2, 2, 3])),
    add_levels: (SQUARES[0], LEVELS, 1, SHORT[:2]),
}


@pytest.mark.parametrize("function", ARGUMENTS, ids=lambda function: function.__name__)
def test_the_loops_do_what_numpy_does(function):
    outcomes = []
    for body in (getattr(function, "python", function), compiled._LOOPS[function]):
        arguments = copy.deepcopy(ARGUMENTS[function])
        result = body(*arguments)
        parts = [] if result is None else result if isinstance(result, tuple) else [result]
        outcomes.append(np.concatenate([np.ravel(part) for part in (arguments[0], *parts)]))
    assert_allclose(*outcomes, rtol=1e-11, atol=1e-13)


def test_no_such_operation_is_left_out():
    assert {function.__name__ for function in set(compiled._LOOPS) - set(ARGUMENTS)} == {"along"}


@pytest.mark.parametrize("body", [matrices.invert, matrices._invert])
def test_an_indefinite_matrix_has_no_log_determinant(body):
    with np.errstate(invalid="ignore"):
        assert np.isnan(body(np.array([[1.0, 2.0], [2.0, 1.0]]))[1])
