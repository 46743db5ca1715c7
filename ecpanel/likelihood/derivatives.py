"""Value, score, observed and expected information, from an expansion.

`theta` is the coefficients, the effects' parameters, the residual variance s and the errors'
parameters. With b = (−β, 1), minus twice the log-likelihood is, up to a constant,

    dof · log s + log|V| + b'(M'V⁻¹M)b / s,

where dof is the number of rows, less the number of regressors under REML. If any of the variances
may be zero, none can serve as the scale s. It is then 1, and the ratios are the parameters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.domain import FLAT_FROM, IN_CONE, LEAST_INFORMATION, SCALES
from ecpanel.likelihood.expansion import Expansion
from ecpanel.numerics.compiled import Floats, Integers, inlined, internal, kernel, shared
from ecpanel.numerics.matrices import leading

_FLAT_SHARE = 1e-7  # of the information that a variance can have


class Derivatives(NamedTuple):
    """The log-likelihood at one point."""

    value: float
    score: Floats
    observed: Floats  # minus the Hessian
    expected: Floats


class Terms(NamedTuple):
    """Which criterion is meant, and what the covariance's parameters are."""

    reml: bool
    dof: float
    scale: int  # the place of s among them; their number if there is none
    resid: int  # that of the variance to which the errors' correlations belong, or -1
    domain: Floats  # their `domain_table`
    cones: Integers | None  # and their `cone_table`
    costly: bool  # a climb may take seconds


@shared
def scale_of(variances: Floats, terms: Terms) -> float:
    """Return s."""
    return variances[terms.scale] if terms.scale < len(variances) else 1.0


@kernel
def ratios_of(variances: Floats, terms: Terms) -> Floats:
    """Return the ratios at some values of all the covariance's parameters."""
    ratios = np.empty(len(variances) - (terms.scale < len(variances)))
    scale = scale_of(variances, terms)
    for a in range(len(ratios)):
        u = a + (a >= terms.scale)
        ratios[a] = variances[u] / scale if terms.domain[SCALES, u] else variances[u]
    return ratios


@internal
def _contract(form: Floats, theta: Floats, resid: float, crossed: Floats) -> float:
    """Return b'Fb / s for a form F, and put the regressors' rows of Fb / s in `crossed`."""
    regressors, squares = len(form) - 1, 0.0
    for i in range(regressors + 1):
        product = form[i, regressors]
        for j in range(regressors):
            product -= form[i, j] * theta[j]
        crossed[i] = product / resid
        squares += crossed[i] * (-theta[i] if i < regressors else 1.0)
    return squares


@kernel
def differentiate(expansion: Expansion, terms: Terms, theta: Floats) -> Derivatives:
    """Differentiate with each ratio in the place of its variance, then change to the variances."""
    forms, logdet = expansion.forms, expansion.logdet
    regressors = len(forms.value) - 1
    size = regressors + len(expansion.ratios) + 1
    own, dof = regressors + terms.scale, terms.dof  # `own` is the place of s
    resid = scale_of(theta[regressors:], terms)
    score, crossed = np.empty(size), np.empty(regressors + 1)
    observed, expected = np.zeros((size, size)), np.zeros((size, size))

    squares = _contract(forms.value, theta, resid, crossed)
    score[own] = 0.5 * (squares - dof) / resid
    observed[own, own] = (squares - 0.5 * dof) / resid**2
    expected[own, own] = 0.5 * dof / resid**2
    for i in range(regressors):
        score[i] = crossed[i]
        observed[i, own] = observed[own, i] = crossed[i] / resid
        for j in range(regressors):
            observed[i, j] = expected[i, j] = forms.value[i, j] / resid

    for b in range(len(logdet.gradient)):
        v = regressors + b + (b >= terms.scale)
        slope = _contract(forms.gradient[b], theta, resid, crossed)
        score[v] = -0.5 * (logdet.gradient[b] + slope)
        observed[v, own] = observed[own, v] = -0.5 * slope / resid
        expected[v, own] = expected[own, v] = 0.5 * logdet.gradient[b] / resid
        for i in range(regressors):
            observed[i, v] = observed[v, i] = -crossed[i]
        for a in range(b + 1):
            u = regressors + a + (a >= terms.scale)
            curve = _contract(forms.hessian[a, b], theta, resid, crossed)
            observed[u, v] = observed[v, u] = 0.5 * (logdet.hessian[a, b] + curve)
            expected[u, v] = expected[v, u] = 0.5 * expansion.information[a, b]
        floor = terms.domain[LEAST_INFORMATION, v - regressors]
        if floor > 0.0:
            expected[v, v] = max(expected[v, v], floor)
    if len(terms.domain) > FLAT_FROM:
        _curve_flat_directions(observed, expected, expansion.ratios, terms, regressors)
    value = -0.5 * (dof * math.log(resid) + logdet.value + squares)
    if own == len(theta):
        return Derivatives(
            value, score[:own], leading(observed, own, own), leading(expected, own, own)
        )
    _to_variances(score, observed, expected, expansion.ratios, terms, resid)
    return Derivatives(value, score, observed, expected)


@internal
def _curve_flat_directions(
    observed: Floats, expected: Floats, ratios: Floats, terms: Terms, regressors: int
) -> None:
    """Give a little information to the effects' directions that have none, so it can be inverted.

    The value and the score stay exact. So does the variance of whatever the data identify.
    """
    for direction in terms.domain[FLAT_FROM:]:
        size = 1.0
        for a in range(len(ratios)):
            if direction[a] != 0.0 or terms.domain[IN_CONE, a] > 0.0:  # these set how far it can go
                size = max(size, abs(ratios[a]))
        for a in range(len(ratios)):
            for b in range(len(ratios)):
                added = _FLAT_SHARE * terms.dof * direction[a] * direction[b] / size**2
                observed[regressors + a, regressors + b] += added
                expected[regressors + a, regressors + b] += added


@internal
def _to_variances(
    score: Floats, observed: Floats, expected: Floats, ratios: Floats, terms: Terms, resid: float
) -> None:
    """Apply the chain rule for ratio = variance / s, in place."""
    first = len(score) - len(ratios) - 1
    own = first + terms.scale
    for a in range(len(ratios)):
        u, ratio = first + a + (a >= terms.scale), ratios[a]
        if terms.domain[SCALES, u - first]:
            score[u] /= resid
            score[own] -= ratio * score[u]
            _change_variable(observed, u, own, ratio, resid)
            _change_variable(expected, u, own, ratio, resid)
    for a in range(len(ratios)):  # the ratios' own second derivatives
        u, ratio = first + a + (a >= terms.scale), ratios[a]
        if terms.domain[SCALES, u - first]:
            observed[u, own] += score[u] / resid
            observed[own, u] += score[u] / resid
            observed[own, own] -= 2.0 * ratio * score[u] / resid


@inlined
def _change_variable(matrix: Floats, u: int, own: int, ratio: float, resid: float) -> None:
    reciprocal = 1.0 / resid
    for j in range(len(matrix)):
        matrix[u, j] *= reciprocal
        matrix[own, j] -= ratio * matrix[u, j]
    for i in range(len(matrix)):
        matrix[i, u] *= reciprocal
        matrix[i, own] -= ratio * matrix[i, u]
