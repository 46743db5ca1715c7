"""What a fit has estimated."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from ecpanel.data.layout import Layout
from ecpanel.data.terms import ERRORS, pair_names, variance_names
from ecpanel.estimators.interface import Estimator
from ecpanel.lrc.objective import Convergence, Objective
from ecpanel.messages import check_choice
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.explained import components
from ecpanel.postfit.fitted import FittedModel
from ecpanel.report.reported_fit import ReportedFit

Model = TypeVar("Model")  # `ErrorComponents`, which imports this module


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Generic[Model]):
    """The parts of a fit, and its estimates."""

    model: Model
    method: str
    cov_type: str
    _estimator: Estimator

    def __repr__(self) -> str:
        return (
            f"<ErrorComponentsResults: {self._layout.dependent}, {self._layout.described}, "
            f"{self.method.upper()}, {self.nobs} rows; see .summary>"
        )

    @property
    def _objective(self) -> Objective:
        return self._estimator.objective

    @property
    def _fitted(self) -> FittedModel:
        return self._estimator.fitted

    @property
    def _reported(self) -> ReportedFit:
        return ReportedFit(self._estimator)

    @property
    def _layout(self) -> Layout:
        return self._fitted.layout

    @property
    def _coefficients(self) -> slice:
        return self._fitted.parameters.coefficients

    def _by_name(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, list(self._layout.names), float, name, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, by name.

        Examples
        --------
        >>> print(f"{fit.params['log(seed)']:.4f}")
        0.1971
        """
        return self._by_name(self._fitted.theta[self._coefficients], "parameter")

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' covariance, from GLS as in lme4, or the `cov_type`'s sandwich.

        Examples
        --------
        >>> fit.cov.shape
        (4, 4)
        """
        rows = self._fitted.parameters.coordinates.matrix[self._coefficients]
        names = list(self._layout.names)
        return pd.DataFrame(rows @ self._estimator.covariance @ rows.T, names, names)

    @property
    def std_errors(self) -> pd.Series:
        """The coefficients' standard errors.

        Examples
        --------
        >>> print(f"{fit.std_errors['log(seed)']:.4f}")
        0.0250
        """
        return self._by_name(np.sqrt(np.diag(self.cov).clip(0)), "std_error")

    @property
    def tstats(self) -> pd.Series:
        """The coefficients over their standard errors.

        Examples
        --------
        >>> print(f"{fit.tstats['log(seed)']:.1f}")
        7.9
        """
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Wald's two-sided p-values: those of `tstats` under the normal distribution.

        They are here as in linearmodels, and their `attrs` say that the test is Wald's. The summary
        and `conf_int` use the default test, whose p-values are in ``tidy(pvalues=True)``.

        Examples
        --------
        >>> bool((fit.pvalues < 0.001).all())
        True
        """
        pvalues = self._by_name(2 * special.ndtr(-np.abs(self.tstats.to_numpy())), "pvalue")
        pvalues.attrs["test"] = "Wald"
        return pvalues

    @property
    def variance_components(self) -> pd.Series:
        """The variances and covariances. A variance that is estimated at zero is exactly 0.0.

        Examples
        --------
        >>> print(f"{fit.variance_components['sigma2_time']:.4f}")
        0.0315
        """
        return self._fitted.variances

    def effect_covariance(self, factor: str | None = None) -> pd.DataFrame:
        """Return the covariance matrix of a factor's random intercept and slopes.

        Parameters
        ----------
        factor : str, optional
            "entity", "time" or the name of another effect. By default, the model's first. With
            unstructured errors, "resid" gives theirs, with a row and a column for each period.

        Returns
        -------
        DataFrame
            A row and a column for each term, as in lme4's ``VarCorr``. Terms that the model takes
            as uncorrelated have 0.

        Examples
        --------
        >>> print(f"{fit.effect_covariance('time').loc['Intercept', 'Intercept']:.4f}")
        0.0315
        """
        layout, values = self._layout, self.variance_components
        if factor == ERRORS or not (factor or layout.factors):
            matrix = self._fitted.errors.matrix(values[list(layout.error_variances)].to_numpy())
            if matrix is not None:
                return matrix
        factor = layout.first_factor() if factor is None or not layout.factors else factor
        check_choice("factor", factor, layout.factors)
        terms = layout.terms_of(factor)
        table = pd.DataFrame(np.diag(values[variance_names(factor, terms)]), [*terms], [*terms])
        for group in layout.groups_of(factor):
            pairs = zip(combinations(group, 2), pair_names("cov", factor, group), strict=True)
            for (first, second), name in pairs:
                table.loc[first, second] = table.loc[second, first] = values[name]
        return table

    @property
    def rho_ar(self) -> float:
        """The AR(1) parameter: 0.0 for independent errors, and NaN for others that have none.

        Examples
        --------
        >>> fit.rho_ar
        0.0
        """
        return self._fitted.error_values.get("rho_ar", math.nan if self._layout.linked else 0.0)

    @property
    def variance_decomposition(self) -> pd.Series:
        """The effects' and the residual variance, and the effects' share, as in linearmodels.

        The share has linearmodels' key, "Percent due to Effects", and its scale: 0.36 means 36%.
        A variance that differs from row to row, as with random slopes, counts with its mean. With
        noise, the residual one is the sum of both errors'.

        Examples
        --------
        >>> print(f"{fit.variance_decomposition['Percent due to Effects']:.2f}")
        0.36
        """
        *parts, resid = (
            each.value(self._fitted.theta) for each in components(self._fitted, False).values()
        )
        effects = sum(parts)
        keys = ["Effects", "Residual", "Percent due to Effects"]
        labels = pd.Index(keys, name="(the percent is a fraction of 1)")
        values = [effects, resid, effects / (effects + resid)]
        return pd.Series(values, labels, name="Variance Decomposition")

    @property
    def nobs(self) -> int:
        """The number of rows in use.

        Examples
        --------
        >>> fit.nobs
        1026
        """
        return self._layout.nobs

    @property
    def loglik(self) -> float:
        """The log-likelihood or REML criterion at the estimates, with the constants of lme4.

        A Hausman-Taylor fit has none, and gives NaN.

        Examples
        --------
        >>> print(f"{fit.loglik:.2f}")
        -334.26
        """
        return self._estimator.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the coefficients, the variances and any `rho_ar`.

        Examples
        --------
        >>> print(f"{fit.aic:.1f}")
        682.5
        """
        return self._estimator.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of rows as the sample size.

        Examples
        --------
        >>> print(f"{fit.bic:.1f}")
        717.1
        """
        return self._estimator.bic

    @property
    def convergence(self) -> Convergence:
        """The record of the maximisation.

        It has `converged`; the `evaluations` in the best climb; the `decrement`, or squared
        standard errors that are left to climb; and `maxima`, the log-likelihood at each local
        maximum that was found. It names the `solver`. The iterative one estimates its own `error`,
        in standard errors, and its `loglik_error`; each is two standard deviations.

        Examples
        --------
        >>> fit.convergence.converged, len(fit.convergence.maxima)
        (True, 1)
        """
        return self._estimator.convergence
