"""The compiled maximiser: projected scoring and Newton steps in the variances themselves."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.compiled import Floats, kernel
from ecpanel.likelihood.derivatives import differentiate
from ecpanel.likelihood.expansion import Expansion, expand
from ecpanel.likelihood.strata import Strata
from ecpanel.lrc.quadratic import MAX_ITERATIONS, QUIET, STALLED, ascend, eliminate

_ROUNDING = 1e-15
_PATIENCE = 25  # shortenings of one step


class Equations(NamedTuple):
    """Linear restrictions, each on the coefficients alone or on the variances alone."""

    coefficient_rows: Floats
    coefficient_values: Floats
    variance_rows: Floats
    variance_values: Floats


@kernel
def climb(
    strata: Strata,
    reml: bool,
    dof: float,
    equations: Equations,
    start: Floats,
    expansion: Expansion,
    hold_zeros: bool,
    tolerance: float,
) -> tuple[Floats, float, Floats, Floats, Floats, Expansion, int, float]:
    """Climb from the variances `start` to a local maximum, with the coefficients profiled out.

    `start` need not meet the equations. `expansion` is reused if it is at the same ratios. With
    `hold_zeros`, variances that start at zero stay there until the others have settled, so that a
    maximum on that face is not stepped over.

    Returns theta, the four results of `differentiate`, the expansion, the number of evaluations and
    the last decrement. The value is minus infinity if the equations cannot be met.
    """
    regressors, count = strata.shift.shape[0] - 1, len(start)
    last = count - 1
    theta = np.zeros(regressors + count)
    variances = theta[regressors:]
    base, lower, upper = np.empty(count), np.zeros(count), np.empty(count)
    gram, curvature = np.empty((regressors, regressors)), np.empty((count, count))
    information, gap = np.empty((count, count)), np.empty(len(equations.variance_values))
    holding = False
    for u in range(count):
        base[u] = variances[u] = start[u]
        upper[u] = 0.0 if hold_zeros and start[u] == 0.0 else math.inf
        holding |= upper[u] == 0.0
    feasible = False
    reached, decrement, evaluations, failures = -math.inf, math.inf, 0, 0

    while True:
        major = variances[0] / variances[last]
        minor = variances[1] / variances[last] if count == 3 else 0.0
        if not (
            abs(major - expansion.major) <= _ROUNDING * major
            and abs(minor - expansion.minor) <= _ROUNDING * minor
        ):
            expansion = expand(strata, reml, major, minor)
        evaluations += 1

        for i in range(regressors):
            for j in range(regressors):
                gram[i, j] = expansion.forms[0, i, j]
        gls, _ = eliminate(gram, equations.coefficient_rows)
        for i in range(regressors):
            theta[i] = 0.0
            for j in range(regressors):
                theta[i] += gls[i, j] * expansion.forms[0, j, regressors]
            for r in range(len(equations.coefficient_values)):
                theta[i] += gls[i, regressors + r] * equations.coefficient_values[r]
        value, score, observed, expected = differentiate(expansion, dof, theta)
        if failures > _PATIENCE:
            break
        # A gain can be lost in the rounding of the value while the step is still right.
        noise = 1e-5 if decrement < QUIET else 0.0
        for i in range(regressors):
            noise += 1e-14 * theta[i] ** 2 * gram[i, i] / variances[last]
        if not value >= reached - noise or math.isinf(value):
            failures += 1
            for u in range(count):
                variances[u] = base[u] + 0.4 * (failures <= _PATIENCE) * (variances[u] - base[u])
            continue

        for u in range(count):
            for v in range(count):
                information[u, v] = expected[regressors + u, regressors + v]
                curvature[u, v] = observed[regressors + u, regressors + v]
            for i in range(regressors):
                response = 0.0
                for j in range(regressors):
                    response += gls[i, j] * observed[regressors + u, j] * variances[last]
                for v in range(count):
                    curvature[u, v] -= response * observed[regressors + v, i]
        met = True
        for r in range(len(gap)):
            gap[r] = equations.variance_values[r]
            for u in range(count):
                gap[r] -= equations.variance_rows[r, u] * variances[u]
            met &= abs(gap[r]) <= _ROUNDING * abs(equations.variance_values[r])
        feasible |= met

        previous = decrement
        lower[last] = 0.1 * variances[last]
        while True:
            target, decrement = ascend(
                variances, score[regressors:], curvature, information,
                equations.variance_rows, gap, lower, upper, tolerance,
            )  # fmt: skip
            if decrement == math.inf and lower[last] > 1e-12 * variances[last]:
                lower[last] *= 0.1  # the equations may call for a far smaller residual variance
            elif holding and (decrement < 1e-2 or decrement == math.inf):
                holding, lower[last] = False, 0.1 * variances[last]
                for u in range(count):
                    upper[u] = math.inf
            else:
                break
        if decrement == math.inf:
            value = value if feasible else -math.inf
            break
        settled = decrement < tolerance or STALLED + noise**2 > decrement > 0.5 * previous
        for u in range(count):
            settled &= target[u] > 0.0 or variances[u] == 0.0
        if feasible and (settled or evaluations >= MAX_ITERATIONS):
            break
        reached = value if feasible else -math.inf
        feasible, failures = True, 0
        for u in range(count):
            base[u], variances[u] = variances[u], target[u]
    return theta, value, score, observed, expected, expansion, evaluations, decrement
