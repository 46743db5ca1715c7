"""Quadratic problems under linear equations: the algebra behind every step and statistic.

These are plain loops, because most matrices are tiny and a bootstrap solves millions of them.
"""

from __future__ import annotations

import math

import numba
import numpy as np

from ecpanel.numerics.compiled import Floats, Integers, inlined, kernel, locking_kernel
from ecpanel.numerics.matrices import LAPACK_FROM, leading, positive_inverse, sweep
from ecpanel.numerics.tolerances import DEPENDENT_ROWS, ROUNDING

# How a solution ended, in order of gravity.
DEFINITE, INDEFINITE, SINGULAR, DEPENDENT = 0, 1, 2, 3

_FREE = -1  # in place of an equation, for a parameter that none was solved for
_TINY = 1e-300  # keeps the unit of a parameter without curvature finite


@kernel
def eliminate(curvature: Floats, jacobian: Floats) -> tuple[Floats, int]:
    """Return [W B], of shape (d, d + q), and a status, for H of shape (d, d) and J of shape (q, d).

    W = H⁻¹ − H⁻¹J'(JH⁻¹J')⁻¹JH⁻¹ and B = H⁻¹J'(JH⁻¹J')⁻¹, so that W s + B g maximises
    s'x − x'Hx/2 subject to J x = g. Each equation is first substituted for one parameter, which
    gives the subvector form of the paper's section 3: only the nuisance block of H is inverted,
    and the status describes that block. With no equation, W is H⁻¹.
    """
    count, size = jacobian.shape
    solution = np.zeros((size, size + count))
    matrix, rows = leading(curvature, size, size), leading(jacobian, count, size)
    equation = np.empty(size, np.int64)  # the one that was solved for each parameter
    for j in range(size):
        equation[j] = _FREE

    for r in range(count):
        pivot = _choose_pivot(rows[r], jacobian[r], curvature, equation)
        if pivot == _FREE:
            return solution, DEPENDENT
        equation[pivot] = r
        solution[pivot, size + r] = 1.0 / rows[r, pivot]
        _substitute(matrix, rows, r, pivot)
    status = _solve_free(matrix, equation, solution)
    if status != SINGULAR:
        for r in range(count - 1, -1, -1):
            for pivot in range(size):
                if equation[pivot] == r:
                    _substitute_back(solution, rows[r], pivot)
    return solution, status


@kernel
def apply_solution(solution: Floats, score: Floats, gap: Floats, step: Floats) -> None:
    """Put W s + B g in the leading entries of `step`, given [W B] from `eliminate`."""
    size = len(solution)
    for i in range(size):
        step[i] = 0.0
        for j in range(size):
            step[i] += solution[i, j] * score[j]
        for r in range(len(gap)):
            step[i] += solution[i, size + r] * gap[r]


@inlined
def _choose_pivot(row: Floats, original: Floats, curvature: Floats, equation: Integers) -> int:
    """Return the free parameter that weighs most in `row`, in its natural units, if any does."""
    pivot, best, length = _FREE, 0.0, 0.0
    for j in range(len(row)):
        if row[j] != 0.0 or original[j] != 0.0:
            unit = 1.0 / math.sqrt(abs(curvature[j, j]) + _TINY)
            length = max(length, abs(original[j]) * unit)
            if equation[j] == _FREE and abs(row[j]) * unit > best:
                pivot, best = j, abs(row[j]) * unit
    return pivot if best > DEPENDENT_ROWS * length else _FREE


@inlined
def _substitute(matrix: Floats, rows: Floats, r: int, pivot: int) -> None:
    """Solve equation r for its pivot, and put that into the later equations and the curvature."""
    count, size = rows.shape
    reciprocal = 1.0 / rows[r, pivot]
    rows[r, pivot] = 0.0
    for j in range(size):
        rows[r, j] *= -reciprocal
        if rows[r, j] != 0.0:
            for later in range(r + 1, count):
                rows[later, j] += rows[r, j] * rows[later, pivot]
            for i in range(size):
                matrix[i, j] += rows[r, j] * matrix[i, pivot]
            for i in range(size):
                matrix[j, i] += rows[r, j] * matrix[pivot, i]


@inlined
def _solve_free(matrix: Floats, equation: Integers, solution: Floats) -> int:
    """Invert the curvature of the free parameters, and fill in their rows of the solution."""
    size, status = len(matrix), DEFINITE
    diagonal = np.empty(size)
    for j in range(size):
        diagonal[j] = abs(matrix[j, j])
    inverted = size >= LAPACK_FROM and _sweep_by_lapack(matrix, equation)
    for j in range(size):
        if equation[j] == _FREE and not inverted:
            if not abs(matrix[j, j]) > ROUNDING * diagonal[j]:
                return SINGULAR
            if matrix[j, j] < 0.0:
                status = INDEFINITE
            sweep(matrix, j)
    for i in range(size):
        if equation[i] == _FREE:
            for j in range(size):
                if equation[j] == _FREE:
                    solution[i, j] = matrix[i, j]
                else:
                    column = size + equation[j]
                    solution[i, column] = -matrix[i, j] * solution[j, column]
    return status


def _sweep_block(matrix: Floats, equation: Integers) -> bool:
    """Do what sweeping does to the free rows, at once, if their block is plainly definite."""
    free = equation == _FREE
    block = matrix if free.all() else matrix[np.ix_(free, free)]
    inverse = positive_inverse(block)
    if not (ROUNDING * np.diag(inverse) * np.diag(block) < 1.0).all():
        return False
    if free.all():
        matrix[:] = inverse
    else:
        matrix[np.ix_(free, ~free)] = inverse @ matrix[np.ix_(free, ~free)]
        matrix[np.ix_(free, free)] = inverse
    return True


@locking_kernel
def _sweep_by_lapack(matrix: Floats, equation: Integers) -> bool:
    with numba.objmode(swept="boolean"):
        swept = _sweep_block(matrix, equation)
    return swept


@inlined
def _substitute_back(solution: Floats, row: Floats, pivot: int) -> None:
    """Fill in a pivot's row and column from those of the parameters that it was solved in."""
    size, width = solution.shape
    for j in range(size):
        if row[j] != 0.0:
            for i in range(width):
                solution[pivot, i] += row[j] * solution[j, i]
            for i in range(size):
                solution[i, pivot] += row[j] * solution[i, j]
