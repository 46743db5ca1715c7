"""The test that the period effects are uncorrelated over time."""

from __future__ import annotations

import numpy as np
from scipy import integrate

from ecpanel.likelihood.sums.rows import totals_by
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.memory import piece_length, pieces
from ecpanel.postfit.fitted import FittedModel

# Each period that is tested costs a pass over the rows, so a large panel has only its last tested.
_CELLS, _LEAST_PERIODS, _MOST_PERIODS = 5 * 10**7, 50, 1000
_NEGLIGIBLE = 1e-8  # of the largest variance among the periods' totals


def _below_zero(weights: Floats) -> float:
    """Return P(Σ weights · χ²(1) < 0) for weights of both signs, by Imhof's (1961) integral."""
    weights = weights / np.linalg.norm(weights)

    def integrand(x: float) -> float:
        angle, log_size = np.arctan(weights * x).sum() / 2, np.log1p((weights * x) ** 2).sum() / 4
        return float(np.sin(angle) * np.exp(-log_size) / x)

    area = integrate.quad(integrand, 0, np.inf, limit=200, full_output=True)[0]
    return float(np.clip(0.5 - area / np.pi, 0, 1))


def _totals(fitted: FittedModel, periods: Integers) -> tuple[Floats, Floats]:
    """Return Z'V⁻¹ times the residual, for the dummies Z of some periods, and its covariance."""
    effects, columns, codes = fitted.effects, fitted.columns(), fitted.panel.keys["time"].codes
    count = fitted.layout.levels["time"]
    products, plain = np.empty((len(periods), len(columns))), np.empty((len(periods),) * 2)
    for part in pieces(len(periods), piece_length(len(codes))):
        solved = effects.split(np.equal.outer(periods[part], codes).astype(float)).solved
        products[part] = columns.dot(solved)
        plain[part] = totals_by(codes, count, solved)[:, periods]
    forms, regressors = columns[:-1].cross(lambda x: effects.split(x).solved), products[:, :-1]
    return products[:, -1], plain - regressors @ np.linalg.solve(forms, regressors.T)


def durbin_watson(fitted: FittedModel, order: Integers) -> tuple[float, float]:
    """Return the statistic of the predicted period effects, and its p-value against persistence.

    `order` has the periods from the earliest. The p-value is exact at the estimated variances, so
    it allows for few periods, uneven ones, the other effects and the estimated coefficients.
    """
    most = np.clip(_CELLS // fitted.layout.nobs, _LEAST_PERIODS, _MOST_PERIODS)
    totals, covariance = _totals(fitted, order[-most:])
    variances, axes = np.linalg.eigh(covariance)
    free = variances > _NEGLIGIBLE * variances[-1]
    if free.sum() < 3:
        raise EcpanelError("It needs three more periods than regressors that vary only over time.")
    statistic = float(np.sum(np.diff(totals) ** 2) / (totals @ totals))
    roots = axes[:, free] * np.sqrt(variances[free])
    changes = np.diff(roots, axis=0)
    form = changes.T @ changes - statistic * np.diag(variances[free])
    return statistic, _below_zero(np.linalg.eigvalsh(form))
