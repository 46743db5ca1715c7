"""Value, score, observed and expected information, from an expansion.

`theta` is the coefficients, the factors' variances, and the residual variance s. With
b = (−β, 1), minus twice the log-likelihood is, up to a constant,

    dof · log s + log|V| + b'(M'V⁻¹M)b / s,

where dof is the number of rows, less the number of regressors under REML.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.expansion import Expansion
from ecpanel.numerics.compiled import Floats, inlined, internal, kernel


class Derivatives(NamedTuple):
    """The log-likelihood at one point."""

    value: float
    score: Floats
    observed: Floats  # minus the Hessian
    expected: Floats


@kernel
def ratios_of(variances: Floats) -> Floats:
    """Return each factor's variance over the residual one, which comes last."""
    ratios = np.empty(len(variances) - 1)
    for a in range(len(ratios)):
        ratios[a] = variances[a] / variances[-1]
    return ratios


@internal
def _contract(form: Floats, theta: Floats, crossed: Floats) -> float:
    """Return b'Fb / s for a form F, and put the regressors' rows of Fb / s in `crossed`."""
    regressors, squares = len(form) - 1, 0.0
    for i in range(regressors + 1):
        product = form[i, regressors]
        for j in range(regressors):
            product -= form[i, j] * theta[j]
        crossed[i] = product / theta[-1]
        squares += crossed[i] * (-theta[i] if i < regressors else 1.0)
    return squares


@kernel
def differentiate(expansion: Expansion, dof: float, theta: Floats) -> Derivatives:
    """Differentiate with each ratio in the place of its variance, then change to the variances.

    V is linear in the ratios, so their expected information, tr(V⁻¹VₐV⁻¹V_b)/2, is minus half the
    Hessian of log|V|. Under REML the same formula gives the usual tr(PVₐPV_b)/2.
    """
    forms, logdet = expansion.forms, expansion.logdet
    size, regressors = len(theta), len(forms.value) - 1
    last, resid = size - 1, theta[-1]
    score, crossed = np.empty(size), np.empty(regressors + 1)
    observed, expected = np.zeros((size, size)), np.zeros((size, size))

    squares = _contract(forms.value, theta, crossed)
    score[last] = 0.5 * (squares - dof) / resid
    observed[last, last] = (squares - 0.5 * dof) / resid**2
    expected[last, last] = 0.5 * dof / resid**2
    for i in range(regressors):
        score[i] = crossed[i]
        observed[i, last] = observed[last, i] = crossed[i] / resid
        for j in range(regressors):
            observed[i, j] = expected[i, j] = forms.value[i, j] / resid

    for b in range(len(logdet.gradient)):
        v, slope = regressors + b, _contract(forms.gradient[b], theta, crossed)
        score[v] = -0.5 * (logdet.gradient[b] + slope)
        observed[v, last] = observed[last, v] = -0.5 * slope / resid
        expected[v, last] = expected[last, v] = 0.5 * logdet.gradient[b] / resid
        for i in range(regressors):
            observed[i, v] = observed[v, i] = -crossed[i]
        for a in range(b + 1):
            u, bend = regressors + a, _contract(forms.hessian[a, b], theta, crossed)
            observed[u, v] = observed[v, u] = 0.5 * (logdet.hessian[a, b] + bend)
            expected[u, v] = expected[v, u] = -0.5 * logdet.hessian[a, b]
    value = -0.5 * (dof * math.log(resid) + logdet.value + squares)
    _to_variances(score, observed, expected, expansion.ratios, resid)
    return Derivatives(value, score, observed, expected)


@internal
def _to_variances(
    score: Floats, observed: Floats, expected: Floats, ratios: Floats, resid: float
) -> None:
    """Apply the chain rule for ratio = variance / s, in place."""
    last, first = len(score) - 1, len(score) - 1 - len(ratios)
    for a in range(len(ratios)):
        u, ratio = first + a, ratios[a]
        score[u] /= resid
        score[last] -= ratio * score[u]
        _change_variable(observed, u, ratio, resid)
        _change_variable(expected, u, ratio, resid)
    for a in range(len(ratios)):  # the ratios' own second derivatives
        u, ratio = first + a, ratios[a]
        observed[u, last] += score[u] / resid
        observed[last, u] += score[u] / resid
        observed[last, last] -= 2.0 * ratio * score[u] / resid


@inlined
def _change_variable(matrix: Floats, u: int, ratio: float, resid: float) -> None:
    last, reciprocal = len(matrix) - 1, 1.0 / resid
    for j in range(len(matrix)):
        matrix[u, j] *= reciprocal
        matrix[last, j] -= ratio * matrix[u, j]
    for i in range(len(matrix)):
        matrix[i, u] *= reciprocal
        matrix[i, last] -= ratio * matrix[i, u]
