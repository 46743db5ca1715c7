"""Quadratic problems under equations and bounds: the algebra behind every step and statistic.

These are plain loops, because the matrices are tiny and a bootstrap solves millions of them.
"""

from __future__ import annotations

import math

import numpy as np

from ecpanel.compiled import Floats, kernel

# How a solution ended, in order of gravity.
DEFINITE, INDEFINITE, SINGULAR, DEPENDENT = 0, 1, 2, 3

# Stopping rules for any loop over `ascend`.
MAX_ITERATIONS = 400
# Thresholds for the decrement, a squared number of standard errors.
TOLERANCE = 1e-14
STALLED = 1e-10  # below this, a decrement that has stopped falling is rounding error
QUIET = 1e-6  # below this, a step's gain can be smaller than the rounding of the value

_ROUNDING = 1e-13
_DEPENDENT_ROWS = 1e-11
_NEWTON_ZONE = 1.0  # squared standard errors from the maximum; scoring is safer further out
_TRUSTED = 9.0  # the longest Newton step, in the same units
_DAMPING = (0.0, 0.01, 0.1, 0.4)  # shares of the expected information, tried in turn


@kernel
def sweep(matrix: Floats, index: int) -> None:
    """Do one Gauss-Jordan pivot in place. Sweeping all indices inverts; sweeping twice undoes."""
    size = matrix.shape[0]
    reciprocal = 1.0 / matrix[index, index]
    matrix[index, index] = 1.0
    for j in range(size):
        matrix[index, j] *= reciprocal
    for i in range(size):
        factor = matrix[i, index]
        if i != index and factor != 0.0:
            matrix[i, index] = 0.0
            for j in range(size):
                matrix[i, j] -= factor * matrix[index, j]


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
    rows, matrix, units = np.empty((count, size)), np.empty((size, size)), np.empty(size)
    equation = np.empty(size + count, np.int64)  # of each parameter, then the converse map
    for j in range(size):
        units[j] = 1.0 / math.sqrt(abs(curvature[j, j]) + 1e-300) if count else 0.0
        equation[j] = -1
        for i in range(size):
            matrix[j, i] = curvature[j, i]
        for r in range(count):
            rows[r, j] = jacobian[r, j]

    for r in range(count):
        pivot, best, length = 0, 0.0, 0.0
        for j in range(size):
            length = max(length, abs(jacobian[r, j]) * units[j])
            if equation[j] < 0 and abs(rows[r, j]) * units[j] > best:
                pivot, best = j, abs(rows[r, j]) * units[j]
        if not best > _DEPENDENT_ROWS * length:
            return solution, DEPENDENT
        equation[pivot], equation[size + r] = r, pivot
        reciprocal = 1.0 / rows[r, pivot]
        solution[pivot, size + r] = reciprocal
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

    status, diagonal = DEFINITE, units
    for j in range(size):
        diagonal[j] = abs(matrix[j, j])
    for j in range(size):
        if equation[j] < 0:
            if not abs(matrix[j, j]) > _ROUNDING * diagonal[j]:
                return solution, SINGULAR
            if matrix[j, j] < 0.0:
                status = INDEFINITE
            sweep(matrix, j)
    for i in range(size):
        if equation[i] < 0:
            for j in range(size):
                if equation[j] < 0:
                    solution[i, j] = matrix[i, j]
                else:
                    column = size + equation[j]
                    solution[i, column] = -matrix[i, j] * solution[j, column]

    for r in range(count - 1, -1, -1):
        pivot = equation[size + r]
        for j in range(size):
            if rows[r, j] != 0.0:
                for i in range(size + count):
                    solution[pivot, i] += rows[r, j] * solution[j, i]
                for i in range(size):
                    solution[i, pivot] += rows[r, j] * solution[i, j]
    return solution, status


@kernel
def project(point: Floats, spread: Floats, lower: Floats, upper: Floats, slack: Floats) -> float:
    """Move `point` to the nearest place within the bounds and return the squared distance.

    The metric is the inverse of the leading square of `spread`, which may be singular: the point
    then moves only within its range, and the distance is infinite if no such place exists. A
    coordinate that ends within `slack` of a bound ends exactly on it. This is the dual active-set
    method of Goldfarb and Idnani (1983), on a sweep tableau.
    """
    size = len(point)
    clear = True
    for j in range(size):
        clear &= lower[j] + slack[j] < point[j] < upper[j] - slack[j]
    if clear:
        return 0.0
    work = np.zeros((size + 2, size))
    tableau, force, side = work[:size], work[size], work[size + 1]
    for i in range(size):
        for j in range(size):
            tableau[i, j] = spread[i, j]

    entering, sign = min(-1, size), 0.0  # a literal −1 would compile a second copy of `sweep`
    for _ in range(20 * size + 20):
        if entering < 0:
            for j in range(size):
                if side[j] == 0.0 and point[j] < lower[j] - slack[j]:
                    entering, sign = j, 1.0
                elif side[j] == 0.0 and point[j] > upper[j] + slack[j]:
                    entering, sign = j, -1.0
            if entering < 0:
                break
        bound = lower[entering] if sign > 0.0 else upper[entering]
        length, changing = math.inf, entering
        if tableau[entering, entering] > _ROUNDING * spread[entering, entering]:
            length = abs(bound - point[entering]) / tableau[entering, entering]
        for i in range(size):
            release = side[i] * sign * tableau[i, entering]
            if release > 0.0 and side[i] * force[i] < length * release:
                length, changing = side[i] * force[i] / release, i
        if length == math.inf:
            return math.inf
        for i in range(size):
            if side[i] == 0.0:
                point[i] += sign * length * tableau[i, entering]
            else:
                force[i] -= sign * length * tableau[i, entering]
        force[entering] += sign * length
        sweep(tableau, changing)
        if changing == entering:
            point[entering], side[entering], entering = bound, sign, -1
        else:
            force[changing], side[changing] = 0.0, 0.0

    distance = 0.0
    for i in range(size):
        if point[i] <= lower[i] + slack[i]:
            point[i] = lower[i]
        elif point[i] >= upper[i] - slack[i]:
            point[i] = upper[i]
        for j in range(size):
            distance += force[i] * spread[i, j] * force[j]
    return distance


@kernel
def ascend(
    theta: Floats,
    score: Floats,
    observed: Floats,
    expected: Floats,
    jacobian: Floats,
    gap: Floats,
    lower: Floats,
    upper: Floats,
    tolerance: float,
) -> tuple[Floats, float]:
    """Return where to step, within the bounds and with `jacobian @ step = gap`, and the decrement.

    The decrement is the squared length of the scoring step in standard errors. It is zero exactly
    where the Kuhn-Tucker conditions hold, and infinite if no step meets the constraints. Near a
    maximum the step is Newton's, damped towards scoring where `observed` is flat or indefinite.
    A decrement below `tolerance` is not worth that work.
    """
    size = len(theta)
    target, trial, slack = np.empty(size), np.empty(size), np.empty(size)
    curvature, decrement = expected, math.inf
    for attempt in range(len(_DAMPING) + 1):
        solution, status = eliminate(curvature, jacobian)
        length = math.inf
        if status == DEFINITE:
            for i in range(size):
                step = 0.0
                for j in range(size):
                    step += solution[i, j] * score[j]
                for r in range(len(gap)):
                    step += solution[i, size + r] * gap[r]
                trial[i] = theta[i] + step
                slack[i] = _ROUNDING * (abs(theta[i]) + 1.0 / math.sqrt(expected[i, i]))
            if project(trial, solution, lower, upper, slack) < math.inf:
                length = 0.0
                for i in range(size):
                    for j in range(size):
                        length += (trial[i] - theta[i]) * expected[i, j] * (trial[j] - theta[j])
        if attempt > 0 and length < _TRUSTED:
            return trial, decrement
        if attempt == 0:
            target, trial, curvature = trial, target, np.empty((size, size))
            decrement = length if length >= 0.0 else math.inf
        if not tolerance < decrement < _NEWTON_ZONE or attempt == len(_DAMPING):
            break
        damping = _DAMPING[attempt]
        for i in range(size):
            for j in range(size):
                curvature[i, j] = observed[i, j] + damping * (expected[i, j] - observed[i, j])
            # Curvature across a bound that holds is often negative, and does not affect the step.
            if target[i] == theta[i] and (theta[i] == lower[i] or theta[i] == upper[i]):
                curvature[i, i] = 1e4 * (expected[i, i] + abs(observed[i, i]))
    return target, decrement
