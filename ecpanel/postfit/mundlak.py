"""The Hausman test in the regression form of Mundlak (1978)."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import eigh

from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.effects import Effects
from ecpanel.postfit.robust import Groups, coefficient_variance

_NEGLIGIBLE = 1e-11  # a share of a regressor's sum of squares


def mundlak_statistic(
    effects: Effects, columns: Floats, groups: Groups | None
) -> tuple[float, int]:
    """Return the Wald statistic, and its degrees of freedom, for adding the within-transformed X.

    `columns` is [X y], of shape (k, n). The regression is by GLS at the ratios of `effects`, with
    the residual variance estimated anew, or a covariance clustered by `groups`. Only combinations
    of regressors that vary both within and between the levels can be compared.
    """
    regressors, weigh, nobs = columns[:-1], effects.errors.weigh, columns.shape[1]
    if not len(regressors):
        return math.nan, 0
    within = effects.fixed().split(regressors).remainder
    shares, directions = eigh(weigh(within) @ within.T, weigh(regressors) @ regressors.T)
    comparable = (shares > _NEGLIGIBLE) & (shares < 1 - _NEGLIGIBLE)
    df = int(comparable.sum())
    if not df:
        return math.nan, 0

    added = (directions[:, comparable] / np.sqrt(shares[comparable] / nobs)).T @ within
    design = np.vstack([regressors, added, columns[-1]])
    forms = effects.split(design).solved @ design.T
    inverse = np.linalg.inv(forms[:-1, :-1])
    slopes = inverse @ forms[-1, :-1]
    resid = (forms[-1, -1] - slopes @ forms[-1, :-1]) / (nobs - len(slopes))
    covariance = resid * inverse
    if groups is not None:
        design[-1] -= slopes @ design[:-1]
        covariance = inverse @ coefficient_variance(effects, groups, design, resid) @ inverse
    tested = slopes[-df:]
    return float(tested @ np.linalg.solve(covariance[-df:, -df:], tested)), df
