"""Value, score, observed and expected information, from an expansion.

`theta` is the coefficients, the effects' parameters, the residual variance s and the errors'
parameters. With b = (−β, 1), minus twice the log-likelihood is, up to a constant,

    dof · log s + log|V| + b'(M'V⁻¹M)b / s,

where dof is the number of rows, less the number of regressors under REML. If any of the variances
may be zero, none can serve as the scale s. It is then 1, and the ratios are the parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.domain import FLAT_FROM, IN_CONE, LEAST_INFORMATION, SCALES
from ecpanel.likelihood.expansion import Expansion
from ecpanel.numerics.batches import times_vector
from ecpanel.numerics.compiled import Floats, kernel
from ecpanel.numerics.cones import Cones
from ecpanel.numerics.matrices import add_outer, add_scaled, scaled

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
    domain: Floats  # their `domain_table`
    cones: Cones
    costly: bool  # a climb may take seconds


def scale_of(variances: Floats, terms: Terms) -> float:
    """Return s."""
    return variances[terms.scale] if terms.scale < len(variances) else 1.0


def ratios_of(variances: Floats, terms: Terms) -> Floats:
    """Return the ratios at some values of all the covariance's parameters."""
    ratios = np.empty((len(variances) - (terms.scale < len(variances)), *variances.shape[1:]))
    scale = scale_of(variances, terms)
    for a in range(len(ratios)):
        u = a + (a >= terms.scale)
        ratios[a] = variances[u] / scale if terms.domain[SCALES, u] else variances[u]
    return ratios


def _contract(forms: Floats, residual: Floats, resid: float) -> tuple[Floats, Floats]:
    """Return b'Fb / s and Fb / s for some forms F. Those of one column are the residual's."""
    columns, batch = forms.shape[-residual.ndim], residual.shape[1:]
    weights = residual[len(residual) - columns :]
    crossed = times_vector(forms.reshape(-1, columns, *batch), weights / resid)
    by_form = crossed.reshape(-1, columns, *batch)
    return times_vector(by_form, weights), by_form


@kernel(seconds=4)
def differentiate(expansion: Expansion, terms: Terms, theta: Floats) -> Derivatives:
    """Differentiate with each ratio in the place of its variance, then change to the variances."""
    forms, logdet, count = expansion.forms, expansion.logdet, len(expansion.ratios)
    regressors, dof, batch = len(forms.value) - 1, terms.dof, theta.shape[1:]
    size, own = regressors + count + 1, regressors + terms.scale  # `own` is the place of s
    resid, residual = scale_of(theta[regressors:], terms), np.ones((regressors + 1, *batch))
    for i in range(regressors):
        residual[i] = -theta[i]
    (squares,), crossed = _contract(forms.value, residual, resid)
    slopes, pulls = _contract(forms.gradient, residual, resid)
    curves = _contract(forms.hessian, residual, resid)[0]

    score = np.empty((size, *batch))
    observed, expected = np.zeros((size, size, *batch)), np.zeros((size, size, *batch))
    score[own] = 0.5 * (squares - dof) / resid
    observed[own, own] = (squares - 0.5 * dof) / resid**2
    expected[own, own] = 0.5 * dof / resid**2
    for matrix in (observed, expected):
        add_scaled(matrix[:regressors, :regressors], forms.value[:-1, :-1], 1.0 / resid)
    for i in range(regressors):
        score[i] = crossed[0, i]
        observed[i, own] = observed[own, i] = crossed[0, i] / resid
    for b in range(count):
        v = regressors + b + (b >= terms.scale)
        score[v] = -0.5 * (logdet.gradient[b] + slopes[b])
        observed[v, own] = observed[own, v] = -0.5 * slopes[b] / resid
        expected[v, own] = expected[own, v] = 0.5 * logdet.gradient[b] / resid
        for i in range(regressors):
            observed[i, v] = observed[v, i] = -pulls[b, i]
        for a in range(b + 1):
            u = regressors + a + (a >= terms.scale)
            observed[u, v] = observed[v, u] = 0.5 * (logdet.hessian[a, b] + curves[a * count + b])
            expected[u, v] = expected[v, u] = 0.5 * expansion.information[a, b]
        floor = terms.domain[LEAST_INFORMATION, v - regressors]
        if floor > 0.0:
            expected[v, v] = np.maximum(expected[v, v], floor)
    if len(terms.domain) > FLAT_FROM:
        _curve_flat_directions(observed, expected, expansion.ratios, terms, regressors)
    value = -0.5 * (dof * np.log(resid) + logdet.value + squares)
    if own == len(theta):
        return Derivatives(
            value, score[:own], observed[:own, :own].copy(), expected[:own, :own].copy()
        )
    return _in_variances(
        Derivatives(value, score, observed, expected), expansion.ratios, terms, resid
    )


def _curve_flat_directions(
    observed: Floats, expected: Floats, ratios: Floats, terms: Terms, regressors: int
) -> None:
    """Give a little information to the effects' directions that have none, so it can be inverted.

    The value and the score stay exact. So does the variance of whatever the data identify.
    """
    count = len(ratios)
    for direction in terms.domain[FLAT_FROM:]:
        size = 1.0
        for a in range(count):
            if direction[a] != 0.0 or terms.domain[IN_CONE, a] > 0.0:  # these set how far it can go
                size = max(size, abs(ratios[a]))
        for matrix in (observed, expected):
            weighted = direction * (_FLAT_SHARE * terms.dof / size**2)
            add_outer(matrix[regressors:-1, regressors:-1], weighted[:count], direction[:count])


def _in_variances(found: Derivatives, ratios: Floats, terms: Terms, resid: float) -> Derivatives:
    """Apply the chain rule for ratio = variance / s. Its Jacobian is diagonal but for a column."""
    score, size = found.score, len(found.score)
    first = size - len(ratios) - 1
    own, diagonal, column = first + terms.scale, np.ones(score.shape), np.zeros(score.shape)
    for a in range(len(ratios)):
        u = first + a + (a >= terms.scale)
        if terms.domain[SCALES, u - first]:
            diagonal[u], column[u] = 1.0 / resid, -ratios[a] / resid
    observed = _congruent(found.observed, diagonal, column, own)
    for u in range(first, size):
        if u != own and terms.domain[SCALES, u - first]:
            observed[u, own] += score[u] / resid**2  # the ratio's own second derivatives
            observed[own, u] += score[u] / resid**2
            observed[own, own] += 2.0 * column[u] * score[u] / resid
            score[own] += column[u] * score[u]
            score[u] /= resid
    return Derivatives(
        found.value, score, observed, _congruent(found.expected, diagonal, column, own)
    )


def _congruent(matrix: Floats, diagonal: Floats, column: Floats, own: int) -> Floats:
    """Return J' matrix J, where J is a diagonal matrix plus one column."""
    product, moved = scaled(matrix, diagonal, diagonal), times_vector(matrix, column)
    for i, entry in enumerate(moved):
        product[i, own] += entry * diagonal[i]
        product[own, i] += entry * diagonal[i]
        product[own, own] += entry * column[i]
    return product
