"""The result of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar, Unpack

import numpy as np
import pandas as pd
from scipy import special

from ecpanel.data.layout import Layout
from ecpanel.interop.conversion import to_linearmodels
from ecpanel.interop.wald import wald_hypothesis
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.lrc.hypotheses.nulls import Hypothesis
from ecpanel.lrc.inference import TestResult
from ecpanel.lrc.objective import Convergence, Point, record
from ecpanel.lrc.options import Keywords, check_level
from ecpanel.messages import EcpanelError, check_choice
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.threads import threads_for
from ecpanel.postfit import nested
from ecpanel.postfit.diagnostics import diagnose
from ecpanel.postfit.inference import Inference, MomentInference
from ecpanel.postfit.view import RowView
from ecpanel.progress import task
from ecpanel.report import plots
from ecpanel.report.diagnostics import DiagnosticsTable
from ecpanel.report.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Model = TypeVar("Model")  # `ErrorComponents`, which imports this module


@dataclass(frozen=True, eq=False, repr=False)
class ErrorComponentsResults(Generic[Model]):
    """An immutable fit, made by `ErrorComponents.fit`. Each table that it returns is a new one."""

    model: Model
    method: str
    cov_type: str
    _inference: Inference
    _constant: float
    _view: RowView

    def __repr__(self) -> str:
        return (
            f"<ErrorComponentsResults: {self._layout.dependent}, {self._layout.effects} effects, "
            f"{self.method.upper()}, {self.nobs} rows; see .summary>"
        )

    @property
    def _objective(self) -> PanelObjective:
        return self._inference.objective

    @property
    def _maxima(self) -> tuple[Point, ...]:
        return self._inference.maxima

    @property
    def _layout(self) -> Layout:
        return self._objective.parameters.layout

    # Estimates

    @cached_property
    def _theta(self) -> Floats:
        return self._objective.coordinates.to_user(self._maxima[0].theta)

    @property
    def _coefficients(self) -> slice:
        return self._objective.parameters.coefficients

    def _by_name(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, list(self._layout.names), float, name, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._by_name(self._theta[self._coefficients], "parameter")

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' covariance: (X'V⁻¹X)⁻¹, or the sandwich of the `cov_type`."""
        rows, names = (
            self._objective.coordinates.matrix[self._coefficients],
            list(self._layout.names),
        )
        return pd.DataFrame(rows @ self._inference.covariance @ rows.T, names, names)

    @property
    def std_errors(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._by_name(np.sqrt(np.diag(self.cov)), "std_error")

    @property
    def tstats(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return (self.params / self.std_errors).rename("tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tstats`, from the normal distribution."""
        return self._by_name(2 * special.ndtr(-np.abs(self.tstats.to_numpy())), "pvalue")

    @property
    def variance_components(self) -> pd.Series:
        """The variances. One that is estimated on the boundary is exactly 0.0."""
        names = list(self._layout.variance_names)
        return pd.Series(
            self._theta[self._objective.parameters.variances], names, name="variance", copy=True
        )

    @property
    def rho_ar(self) -> float:
        """The correlation of an entity's errors one period apart; 0.0 if they are independent."""
        return self._objective.parameters.rho(self._theta) or 0.0

    @property
    def variance_decomposition(self) -> pd.Series:
        """The effects' and the residual variance, and the effects' share, as in linearmodels."""
        parameters = self._objective.parameters
        effects, resid = self._theta[parameters.effects].sum(), self._theta[parameters.resid]
        labels = ["Effects", "Residual", "Percent due to Effects"]
        values = [effects, resid, effects / (effects + resid)]
        return pd.Series(values, labels, name="Variance Decomposition")

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._layout.nobs

    @property
    def loglik(self) -> float:
        """The log-likelihood or REML criterion at the estimates, with the constants of lme4."""
        return self._maxima[0].value + self._constant

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the coefficients, the variances and any ρ."""
        return 2 * len(self._theta) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of rows as the sample size."""
        return len(self._theta) * math.log(self.nobs) - 2 * self.loglik

    @property
    def convergence(self) -> Convergence:
        """The record of the maximisation."""
        found = record(self._maxima)
        return replace(found, maxima=tuple(value + self._constant for value in found.maxima))

    # Tests and intervals

    def test(
        self, hypothesis: Hypothesis | ErrorComponentsResults, **options: Unpack[Keywords]
    ) -> TestResult:
        """Test a `{name: value}` dict, a string of equations, a function or a `Restriction`.

        The null can also be a fit, to the same rows, of a model that is nested in this one.

        Options, with the default first
        -------------------------------
        method : "lrc", "c_alpha", "lr", "lm", "wald" or "clr"
        information : "expected" or "observed"; "wald" alone defaults to "observed"
        calibration : "asymptotic", "scaled", "weighted" or "bootstrap"; on a robust or clustered
            fit, "lrc" defaults to "scaled". "satterthwaite" and "kenward_roger" give t and F tests
            of coefficients.
        alternative : "two-sided", "greater" or "less"
        draws, seed : 999 and None, for the bootstrap and for "clr"
        unrestricted, restricted : root-n-consistent estimates in place of the maximisers
        recycle : False; True evaluates bootstrap draws at the original estimates
        progress : True; False hides the bar that a terminal or a notebook shows after two seconds
        """
        if isinstance(hypothesis, ErrorComponentsResults):
            return nested.test_nested(self._inference, self._view, hypothesis._view, options)
        return self._inference.test(hypothesis, options)

    def test_terms(self, **options: Unpack[Keywords]) -> pd.DataFrame:
        """Test each term but the intercept, with the options of `test`: `stat`, `df` and `pval`.

        The null is that all of the term's coefficients are zero, with the other terms kept.
        """
        with task("Testing the terms", shown=options.get("progress", True)):
            return nested.test_terms(self._inference, options)

    def conf_int(
        self,
        level: float = 0.95,
        *,
        parameters: str | Iterable[str] | None = None,
        **options: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Invert `test`, with the same options, for all parameters or for names and expressions.

        An unbounded side is infinite. An empty set has NaN limits and comes with a warning.
        """
        return self._inference.intervals(level, parameters, options)

    def tidy(
        self,
        level: float = 0.95,
        *,
        parameters: str | Iterable[str] | None = None,
        **options: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Return `conf_int`, with each row's estimate and standard error in front.

        The standard error is by the delta method: NaN where an expression has no derivative. A
        small-sample calibration gives its own standard errors, and a column `df_denom`.
        """
        return self._inference.tidy(level, parameters, options)

    def wald_test(
        self, restriction: Any = None, value: Any = None, *, formula: str | list[str] | None = None
    ) -> TestResult:
        """Test `restriction @ params = value`, or a formula, with `cov`, as linearmodels does."""
        hypothesis = wald_hypothesis(self._layout.names, restriction, value, formula)
        return self.test(hypothesis, method="wald", information="expected")

    def hausman(self, cov_type: str | None = None) -> TestResult:
        """Test against the fixed-effects model, in Mundlak's regression form.

        `cov_type` is "unadjusted" or "clustered"; a robust or clustered fit defaults to the latter.
        """
        default = "unadjusted" if self.cov_type == "unadjusted" else "clustered"
        with task("Hausman test"):
            statistic, df = self._view.hausman(default if cov_type is None else cov_type)
        null = "the effects are uncorrelated with the regressors"
        return TestResult(statistic, float(special.chdtrc(df, statistic)), df, null, "Hausman")

    def diagnostics(self) -> pd.DataFrame:
        """Test each effect, serial correlation, correlated effects, homoskedasticity and normality.

        The columns are `test`, `null`, `stat`, `df`, `pval` and `remedy`, the call that answers a
        rejection. The Hausman test is `hausman()`; the others use the Gaussian ML fit.
        """
        is_ml = (self.method, self.cov_type) == ("ml", "unadjusted")
        with task("Diagnostics"), threads_for(self._objective.order):
            ml = self if is_ml else self.model.fit()  # type: ignore[attr-defined]
            return DiagnosticsTable.of(diagnose(ml._inference, ml._view, self.hausman))

    # Rows and effects

    def _by_row(self, values: Floats, name: str) -> pd.DataFrame:
        return pd.DataFrame({name: values}, self._view.panel.index.copy())

    @property
    def fitted_values(self) -> pd.DataFrame:
        """Xβ, without the effects."""
        fitted = self._view.panel.combine(np.append(self._theta[self._coefficients], 0.0))
        return self._by_row(fitted, "fitted_values")

    @property
    def resids(self) -> pd.Series:
        """y − Xβ, which is `estimated_effects` plus `idiosyncratic`."""
        return self._by_row(self._view.resids(), "residual")["residual"]

    @property
    def estimated_effects(self) -> pd.DataFrame:
        """The sum of each row's predicted effects."""
        return self._by_row(self._view.row_effects(), "estimated_effects")

    @property
    def idiosyncratic(self) -> pd.DataFrame:
        """What neither the regressors nor the predicted effects explain."""
        return self._by_row(self._view.resids() - self._view.row_effects(), "idiosyncratic")

    def predicted_effects(self, factor: str | None = None) -> pd.DataFrame:
        """Return the `effect` of each level of a factor, with its conditional `std_dev`.

        Both are given the data and the estimates, as in lme4's `ranef`. `factor` is "entity",
        "time" or the name of one of the `other_effects`; the default is the model's first.
        """
        with task("Predicting"):
            return self._view.level_effects(self._layout.factors[0] if factor is None else factor)

    def predict(
        self,
        data: Any = None,
        *,
        effects: bool = True,
        level: float | None = None,
        weights: Any = None,
        interval: str = "observation",
    ) -> pd.DataFrame:
        """Predict y for new rows, or for the fit's own; a level that was not seen has effect 0.

        With `level`, the columns `std_error`, `lower` and `upper` follow `predictions`. They allow
        for the errors in the coefficients and the effects, but take the variances as known. The
        `interval` is for a new "observation", or for its "mean" over the new error and the effects
        of unseen levels. `weights` are the new rows'. With AR(1) errors, a row in a period that its
        entity lacks also carries over the nearest residuals.
        """
        check_choice("interval", interval, ("observation", "mean"))
        if level is None and interval == "mean":
            raise EcpanelError("interval='mean' needs its level, as in level=0.95.")
        quantile = None if level is None else special.ndtri((1 + check_level(level)) / 2)
        noisy, head = level is not None and interval == "observation", self._coefficients
        rows = self._view.new_rows(data, effects, weights, noisy)
        spread = None if level is None else self._inference.covariance[head, head]
        with task("Predicting"):
            mean, error = self._view.predict(rows, spread, noisy)
        mean += self._theta[self._coefficients] @ rows.regressors
        table = pd.DataFrame({"predictions": mean}, rows.index.copy())
        if quantile is None:
            return table
        return table.assign(
            std_error=error, lower=mean - quantile * error, upper=mean + quantile * error
        )

    # Reports

    @property
    def summary(self) -> Summary:
        """The estimates with 95% LRC_α intervals, as text, HTML and LaTeX."""
        # With cached_property, an interval's warning would point at functools and not the caller.
        if "_summary" not in vars(self):
            robust = self.cov_type != "unadjusted"
            groups = self._view.groupings(self.cov_type) if robust else {}
            sizes = {key: found.size for key, found in groups.items()}
            inference = self._inference
            negative = inference.negative if isinstance(inference, MomentInference) else {}
            vars(self)["_summary"] = summarise(self, self._layout, sizes, negative)
        return vars(self)["_summary"]

    def plot_statistic(
        self, parameter: str, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw LRC_α against a parameter, with the critical line, the interval and Wald's curve."""
        with task("Plotting"):
            return plots.plot_statistic(self, parameter, level, ax)

    def plot_intervals(
        self,
        parameters: str | Iterable[str] | None = None,
        *,
        methods: Sequence[str] = ("lrc", "lr", "wald"),
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a forest plot that compares the intervals of several methods."""
        return plots.plot_intervals(self, parameters, methods, level, ax)

    def plot_effects(
        self, factor: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the ordered predicted effects, with their intervals, against normal quantiles."""
        return plots.plot_effects(
            self, self._layout.factors[0] if factor is None else factor, level, ax
        )

    def to_linearmodels(self) -> Any:
        """Return a result that `linearmodels.panel.compare` accepts."""
        return to_linearmodels(self, self._view.panel)
