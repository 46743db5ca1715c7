"""Quadratic problems under linear equations: the algebra behind every step and statistic."""

from __future__ import annotations

import numpy as np

from ecpanel.numerics.batches import diagonal, times_vector, transposed
from ecpanel.numerics.compiled import Floats, kernel
from ecpanel.numerics.matrices import add_outer, add_scaled, invert, sweep
from ecpanel.numerics.tolerances import DEPENDENT_ROWS, ROUNDING

# How a solution ended, in order of gravity.
DEFINITE, INDEFINITE, SINGULAR, DEPENDENT = 0, 1, 2, 3

_NONE = -1  # in place of a parameter
_TINY = 1e-300  # keeps the unit of a parameter without curvature finite


@kernel(seconds=4)
def eliminate(curvature: Floats, jacobian: Floats) -> tuple[Floats, int]:
    """Return [W B], of shape (d, d + q), and a status, for H of shape (d, d) and J of shape (q, d).

    W = H⁻¹ − H⁻¹J'(JH⁻¹J')⁻¹JH⁻¹ and B = H⁻¹J'(JH⁻¹J')⁻¹, so that W s + B g maximises
    s'x − x'Hx/2 subject to J x = g. Each equation is first substituted for one parameter, which
    gives the subvector form of the paper's section 3: only the nuisance block of H is inverted,
    and the status describes that block. With no equation, W is H⁻¹.

    In a batch, a member whose block is not plainly definite gets NaN.
    """
    count, size = jacobian.shape[:2]
    if not count:
        return _inverse(curvature)
    matrix, rows = curvature.copy(), jacobian.copy()
    solution, curves = np.zeros((size, size + count, *matrix.shape[2:])), _sizes(diagonal(matrix))
    free, pivots = np.ones(size), np.empty(count, np.int64)
    for r in range(count):
        pivot = pivots[r] = _choose_pivot(_sizes(rows[r]), _sizes(jacobian[r]), curves, free)
        if pivot == _NONE:
            return solution, DEPENDENT
        reciprocal = solution[pivot, size + r] = 1.0 / rows[r, pivot]
        free[pivot] = rows[r, pivot] = 0.0
        for j in range(size):
            rows[r, j] *= -reciprocal  # the pivot, in terms of the other parameters
        add_outer(rows[r + 1 :], rows[r + 1 :, pivot].copy(), rows[r])
        add_outer(matrix, matrix[:, pivot].copy(), rows[r])
        add_outer(matrix, rows[r], matrix[pivot])

    nuisance = matrix.copy()
    for held in pivots:
        for j in range(size):
            nuisance[held, j] = nuisance[j, held] = 0.0
        nuisance[held, held] = 1.0
    inverse, status = _inverse(nuisance)
    if status == SINGULAR:
        return solution, status
    for held in pivots:
        inverse[held, held] = 0.0
    add_scaled(solution[:, :size], inverse, 1.0)
    for r in range(count):
        pivot = pivots[r]
        response, reciprocal = times_vector(inverse, matrix[pivot]), solution[pivot, size + r]
        for i in range(size):
            solution[i, size + r] -= reciprocal * response[i]

    for r in range(count - 1, -1, -1):  # substitute back, in each pivot's row and column
        for j, entry in enumerate(times_vector(transposed(solution), rows[r])):
            solution[pivots[r], j] += entry
        for i, entry in enumerate(times_vector(solution[:, :size], rows[r])):
            solution[i, pivots[r]] += entry
    return solution, status


def solve(solution: Floats, score: Floats, gap: Floats) -> Floats:
    """Return W s + B g, given [W B] from `eliminate`."""
    size = len(solution)
    return times_vector(solution[:, :size], score) + times_vector(solution[:, size:], gap)


def _sizes(vector: Floats) -> Floats:
    """Return the entries' absolute values, or their largest in a batch, which shares its pivots."""
    if vector.ndim > 1:
        return np.fmax.reduce(np.abs(vector), axis=1)
    return np.abs(vector)


def _choose_pivot(row: Floats, original: Floats, curves: Floats, free: Floats) -> int:
    """Return the free parameter that weighs most in `row`, in its natural units, if any does."""
    pivot, best, length = _NONE, 0.0, 0.0
    for j in range(len(row)):
        if row[j] != 0.0 or original[j] != 0.0:
            unit = (curves[j] + _TINY) ** -0.5
            length = max(length, original[j] * unit)
            if free[j] and row[j] * unit > best:
                pivot, best = j, row[j] * unit
    return pivot if best > DEPENDENT_ROWS * length else _NONE


def _inverse(matrix: Floats) -> tuple[Floats, int]:
    """Invert at once if the matrix is plainly definite, and else a pivot at a time."""
    inverse, logdet = invert(matrix)
    plain = np.isfinite(logdet)
    for j in range(len(matrix)):
        plain &= ROUNDING * inverse[j, j] * matrix[j, j] < 1.0
    if matrix.ndim > 2:
        inverse[..., ~plain] = np.nan
        return inverse, DEFINITE
    if plain:
        return inverse, DEFINITE
    inverse, status = matrix.copy(), DEFINITE
    for j in range(len(matrix)):
        if not abs(inverse[j, j]) > ROUNDING * abs(matrix[j, j]):
            return np.zeros(matrix.shape), SINGULAR
        if inverse[j, j] < 0.0:
            status = INDEFINITE
        sweep(inverse, j)
    return inverse, status
