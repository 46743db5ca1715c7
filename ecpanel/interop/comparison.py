"""The adapter for `linearmodels.panel.compare`: the one module that imports linearmodels."""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.panel.results import PanelResults
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

from ecpanel.data import Panel
from ecpanel.likelihood.rows import totals_by
from ecpanel.numerics.compiled import Floats
from ecpanel.report.fit import Fit


def _from_fit(name: str) -> Any:
    return property(lambda self: getattr(self._fit, name))


class ComparableResults(PanelResults):
    """The fields that `compare` reads. Those that it does not read are on the fit itself."""

    params = _from_fit("params")
    cov = _from_fit("cov")
    std_errors = _from_fit("std_errors")
    tstats = _from_fit("tstats")
    pvalues = _from_fit("pvalues")
    nobs = _from_fit("nobs")
    loglik = _from_fit("loglik")
    summary = _from_fit("summary")

    def __init__(self, fit: Fit, panel: Panel) -> None:
        # The base class's constructor wants some thirty fields of a least-squares fit.
        self._fit, self._name = fit, f"ErrorComponents ({fit.method.upper()})"
        self._cov_type = fit.cov_type.capitalize()
        self.model = SimpleNamespace(dependent=SimpleNamespace(vars=[panel.dependent]))
        kinds = fit.variance_components.index[:-1].str.removeprefix("sigma2_")
        self.included_effects = [f"{kind[0].upper()}{kind[1:]} (random)" for kind in kinds]
        constant = _constant_combination(panel.values[:-1])
        self._r2, self._f_stat = _explained(fit, constant)
        shares = _r_squareds(panel, fit.resids, constant is not None)
        if constant is not None and len(constant) == 1:  # a constant alone explains nothing
            shares = tuple(share if math.isnan(share) else 0.0 for share in shares)
        self._r2w, self._r2b, self._r2o = shares

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients' default intervals."""
        return self._fit.conf_int(level).loc[self.params.index]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"{name!r} is not available: to_linearmodels() has only what compare() reads. Use the "
            "ecpanel fit itself."
        )


def _constant_combination(regressors: Floats) -> Floats | None:
    """Return c with Xc = 1, if the design has a constant or dummies that add up to one."""
    if not len(regressors):
        return None
    for position in np.flatnonzero(np.ptp(regressors, axis=1) == 0):
        return np.eye(len(regressors))[position] / regressors[position, 0]
    sizes = np.abs(regressors).max(axis=1)
    scaled = regressors.T / sizes
    shares = np.linalg.lstsq(scaled, np.ones(len(scaled)), rcond=None)[0]
    shares[np.abs(shares) < 1e-10] = 0.0
    return shares / sizes if np.abs(scaled @ shares - 1).max() < 1e-9 else None


def _explained(fit: Fit, constant: Floats | None) -> tuple[float, Any]:
    """Return the R² of the GLS regression, and its F test of all but the constant."""
    count = len(fit.params)
    rows = np.eye(count)
    if constant is not None:
        pivot = int(np.argmax(np.abs(constant)))
        rows = np.delete(rows - np.outer(constant / constant[pivot], rows[pivot]), pivot, axis=0)
    if not len(rows):
        return 0.0, InvalidTestStatistic("The model has no slope", name="Model F-statistic")
    gaussian = fit if fit.cov_type == "unadjusted" else fit.model.fit(fit.method)
    # In units of V, Wald's statistic is the explained sum of squares, and at the maximum the
    # residual one equals the criterion's degrees of freedom.
    explained, df_resid = gaussian.wald_test(rows).stat, fit.nobs - count
    residual = fit.nobs if fit.method == "ml" else df_resid
    statistic = explained / len(rows) / (residual / df_resid)
    null = "All coefficients but the constant are zero"
    test = WaldTestStatistic(statistic, null, len(rows), df_resid, name="Model F-statistic")
    return explained / (explained + residual), test


def _r_squared(columns: Floats, weights: Floats, centre: bool) -> float:
    """Return R² from [y, residual]."""
    y, residual = columns
    total = weights @ np.square(y - np.average(y, weights=weights) if centre else y)
    rounding = 1e-26 * (weights @ np.square(y))
    return float(1 - weights @ np.square(residual) / total) if total > rounding else math.nan


def _r_squareds(panel: Panel, resids: pd.Series, centre: bool) -> tuple[float, ...]:
    """Return the within-entity, between-entity and overall R² of Xβ, as linearmodels has them."""
    columns = np.array([panel.values[-1], resids])
    weights = np.ones(len(resids)) if panel.weights is None else panel.weights
    overall = _r_squared(columns, weights, centre)
    if "entity" not in panel.key_sources:
        return math.nan, math.nan, overall
    entity = panel.keys["entity"]
    totals = totals_by(entity.codes, len(entity.labels), weights[None])[0]
    means = totals_by(entity.codes, len(totals), columns * weights) / totals
    within = _r_squared(columns - means[:, entity.codes], weights, False)
    between = _r_squared(means, np.ones(len(totals)) if panel.weights is None else totals, centre)
    return within, between, overall
