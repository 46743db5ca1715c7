"""The Hausman test in the regression form of Mundlak (1978)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import chain

import numpy as np
from scipy import special
from scipy.linalg import eigh, null_space

from ecpanel.likelihood.sums.first_pass import upper_triangle
from ecpanel.lrc.testing import TestResult
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.effects.equations import Effects
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.lazy_columns import Columns
from ecpanel.vcov.sandwich import Groups, coefficient_variance

_NEGLIGIBLE = 1e-11  # a share of a regressor's sum of squares
_DISTINCT = 1e-7  # the least singular value, as a share, of a direction that is new


def hausman_test(fitted: FittedModel, clustered: bool) -> TestResult:
    """Test that the effects are uncorrelated with the regressors."""
    fitted.layout.first_factor()
    groups = fitted.groups("clustered") if clustered else None
    try:
        statistic, df = _statistic(fitted.effects, fitted.columns(), groups)
    except np.linalg.LinAlgError:
        statistic, df = np.nan, 1
    if not df:
        slopes = " One with a random slope has no variation within." * bool(fitted.layout.slopes)
        raise EcpanelError(
            "The Hausman test has nothing to compare: no regressor varies both within and "
            f"between the levels of the effects.{slopes}"
        )
    if not 0 <= statistic < np.inf or (groups is not None and groups.size <= df):
        raise EcpanelError(
            "The Hausman test's covariance is singular: there are too few rows or entities for "
            f"the {df} coefficients that it compares. Use fewer regressors."
        )
    null = "the effects are uncorrelated with the regressors"
    return TestResult(statistic, float(special.chdtrc(df, statistic)), df, null, "Hausman")


def _statistic(effects: Effects, columns: Columns, groups: Groups | None) -> tuple[float, int]:
    """Return the Wald statistic, and its degrees of freedom, for adding the within-transformed X.

    `columns` is [X y]. The regression is by GLS at the ratios of `effects`, with the residual
    variance estimated anew, or a covariance clustered by `groups`. Only combinations of regressors
    that vary both within and between the levels can be compared.
    """
    regressors, count, nobs = columns[:-1], len(columns) - 1, columns.nobs
    if not count:
        return math.nan, 0
    fixed = effects.fixed()

    def within(some: Floats) -> Floats:
        return fixed.split(some).remainder

    squares = regressors.cross(lambda some: fixed.split(within(some)).solved)
    shares, directions = eigh(squares, regressors.cross(effects.errors.weigh))
    comparable = (shares > _NEGLIGIBLE) & (shares < 1 - _NEGLIGIBLE)
    df = int(comparable.sum())
    if not df:
        return math.nan, 0

    # The added columns are the within parts of these. They hold no effect, so V⁻¹ only weighs them.
    compared = regressors.mixed((directions[:, comparable] / np.sqrt(shares[comparable] / nobs)).T)
    own, shared = np.empty((df, df)), np.empty((df, count + 1))
    for part in compared.parts():
        added = within(compared[part].form())
        own[part] = compared.dot(fixed.split(added).solved)
        shared[part] = columns.dot(effects.split(added).solved)
    forms = columns.cross(lambda some: effects.split(some).solved)
    inverse = np.linalg.inv(np.block([[forms[:-1, :-1], shared[:, :-1].T], [shared[:, :-1], own]]))
    products = np.append(forms[-1, :-1], shared[:, -1])
    slopes = inverse @ products
    tested = slopes[count:]
    resid = (forms[-1, -1] - slopes @ products) / (nobs - len(slopes))
    covariance = resid * inverse
    if groups is not None:
        residual = columns.combine(np.append(-slopes[:count], 1.0)[None])
        residual -= within(compared.combine(tested[None]))
        design = chain(regressors.formed(), map(within, compared.formed()))
        variance = coefficient_variance(effects, groups, design, len(slopes), residual, resid)
        covariance = inverse @ variance @ inverse
    return float(tested @ np.linalg.solve(covariance[count:, count:], tested)), df


def statistics_by_factor(
    effects: Effects, columns: Floats, means: Mapping[str, Floats], groups: Groups | None
) -> dict[str, tuple[float, int]]:
    """Return Wald's statistic for each factor's means of X, and its degrees of freedom.

    `columns` is [X y], well conditioned. One regression has every factor's `means`, so that one
    factor's correlation neither hides another's nor passes for it.
    """
    count, nobs = len(columns) - 1, columns.shape[1]
    stacked = np.vstack([columns[:-1], *means.values()])
    owners = np.repeat(np.arange(-1, len(means)), count)
    _, sizes, axes = np.linalg.svd(upper_triangle(stacked.copy().T))
    axes, sizes = axes[sizes > _DISTINCT * sizes[0]], sizes[sizes > _DISTINCT * sizes[0]]
    design = (axes / sizes[:, None]) @ stacked  # an orthonormal basis
    coordinates = axes * sizes[:, None]

    solved = effects.split(design).solved
    inverse = np.linalg.inv(solved @ design.T)
    slopes = inverse @ (solved @ columns[-1])
    residual = columns[-1:] - slopes @ design
    resid = float(effects.split(residual).solved[0] @ residual[0]) / (nobs - len(slopes))
    covariance = resid * inverse
    if groups is not None:
        variance = coefficient_variance(effects, groups, [design], len(slopes), residual, resid)
        covariance = inverse @ variance @ inverse

    results = {}
    for place, factor in enumerate(means):
        contrasts = null_space(coordinates[:, owners != place].T, _DISTINCT)
        tested = slopes @ contrasts
        weighted = np.linalg.lstsq(contrasts.T @ covariance @ contrasts, tested, rcond=None)[0]
        results[factor] = float(tested @ weighted), len(tested)
    return results
