"""The adapter for `linearmodels.panel.compare`: the one module that imports linearmodels."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import pandas as pd
from linearmodels.panel.results import PanelResults
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

from ecpanel.data.terms import term_name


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

    def __init__(self, fit: Any) -> None:
        layout, panel = fit._layout, fit._fitted.panel
        # The base class's constructor wants some thirty fields of a least-squares fit.
        self._fit, self._name = fit, f"ErrorComponents ({fit.method.upper()})"
        self._cov_type = fit.cov_type.capitalize()
        self.model = SimpleNamespace(dependent=SimpleNamespace(vars=[panel.dependent]))
        kinds = [term_name(f, term) for f in layout.factors for term in layout.terms_of(f)]
        self.included_effects = [f"{kind[0].upper()}{kind[1:]} (random)" for kind in kinds]
        self._r2, self._f_stat = _explained(fit)
        self._r2w, self._r2b, self._r2o = fit._reported.r_squared

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients' default intervals."""
        return self._fit.conf_int(level).loc[self.params.index]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"{name!r} is not available: to_linearmodels() has only what compare() reads. Use the "
            "ecpanel fit itself."
        )


def _explained(fit: Any) -> tuple[float, Any]:
    """Return the R² of the GLS regression, and its F test of all but the constant."""
    estimator = fit._estimator
    as_it_is = fit.cov_type == "unadjusted" or not estimator.has_likelihood
    gaussian = fit if as_it_is else fit.model.fit(fit.method)
    if (wald := gaussian._reported.overall()) is None:
        return 0.0, InvalidTestStatistic("The model has no slope", name="Model F-statistic")
    # In units of V, Wald's statistic is the explained sum of squares, and the residual one equals
    # the degrees of freedom that went into the covariance.
    df_resid = fit.nobs - len(fit.params)
    residual = fit.nobs if estimator.maximises and not estimator.is_reml else df_resid
    statistic = wald.stat / wald.df / (residual / df_resid)
    null = wald.null.capitalize()
    test = WaldTestStatistic(statistic, null, wald.df, df_resid, name="Model F-statistic")
    return wald.stat / (wald.stat + residual), test
