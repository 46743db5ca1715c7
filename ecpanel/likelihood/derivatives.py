"""Value, score, observed and expected information, from an expansion.

Here `theta` is the coefficients, the variances of the major and (if any) the minor factor, and the
residual variance s. With b = (−β, 1), minus twice the log-likelihood is, up to a constant,

    dof · log s + log|V| + b'(M'V⁻¹M)b / s,

where dof is the number of rows, less the number of regressors under REML.
"""

from __future__ import annotations

import math

import numpy as np

from ecpanel.compiled import Floats, kernel
from ecpanel.likelihood.expansion import Expansion


@kernel
def differentiate(
    expansion: Expansion, dof: float, theta: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Return the value, the score, minus the Hessian, and the expected information.

    The variance block of the expected information, tr(V⁻¹VₐV⁻¹V_b)/2, is minus half the Hessian of
    the log-determinant, because the covariance is linear in the variances. Under REML the same
    formula gives the usual tr(PVₐPV_b)/2.
    """
    forms, logdet = expansion.forms, expansion.logdet
    size, regressors = len(theta), forms.shape[1] - 1
    last = size - 1
    effects = last - regressors
    resid = theta[last]
    score = np.zeros(size)
    observed, expected = np.zeros((size, size)), np.zeros((size, size))

    # How each ratio (row) moves with each variance (column), times s.
    chain = np.zeros((2, 3))
    for a in range(effects):
        chain[a, a], chain[a, effects] = 1.0, -theta[regressors + a] / resid

    squares = np.zeros(6)
    for term in range(6):
        for i in range(regressors + 1):
            product = forms[term, i, regressors]
            for j in range(regressors):
                product -= forms[term, i, j] * theta[j]
            if i == regressors:
                squares[term] += product / resid
                continue
            squares[term] -= theta[i] * product / resid
            if term == 0:
                score[i] = product / resid
                observed[i, last] = product / resid**2
            elif term < 3:
                for u in range(effects + 1):
                    observed[i, regressors + u] -= product * chain[term - 1, u] / resid**2
    for i in range(regressors):
        for j in range(regressors):
            observed[i, j] = expected[i, j] = forms[0, i, j] / resid
        for j in range(regressors, size):
            observed[j, i] = observed[i, j]

    # The determinant and the sum of squares are homogeneous, of degrees 0 and −1, in the variances.
    slopes = np.zeros((2, 3))
    for u in range(effects + 1):
        for a in range(effects):
            slopes[0, u] += chain[a, u] * logdet[1 + a]
            slopes[1, u] += chain[a, u] * squares[1 + a]
    for u in range(effects + 1):
        u_is_resid = 1.0 if u == effects else 0.0
        slope = slopes[0, u] + slopes[1, u] + u_is_resid * (dof - squares[0])
        score[regressors + u] = -0.5 * slope / resid
        for v in range(effects + 1):
            v_is_resid = 1.0 if v == effects else 0.0
            both = u_is_resid * v_is_resid
            determinant = -u_is_resid * slopes[0, v] - v_is_resid * slopes[0, u] - both * dof
            fit = 2.0 * (both * squares[0] - u_is_resid * slopes[1, v] - v_is_resid * slopes[1, u])
            for a in range(effects):
                for b in range(effects):
                    determinant += chain[a, u] * chain[b, v] * logdet[3 + a + b]
                    fit += chain[a, u] * chain[b, v] * squares[3 + a + b]
            expected[regressors + u, regressors + v] = -0.5 * determinant / resid**2
            observed[regressors + u, regressors + v] = 0.5 * (determinant + fit) / resid**2
    return -0.5 * (dof * math.log(resid) + logdet[0] + squares[0]), score, observed, expected
