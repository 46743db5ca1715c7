"""A fit's tests and intervals."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Unpack

import pandas as pd

from ecpanel.interop.wald import wald_hypothesis
from ecpanel.lrc.hypotheses.nulls import Hypothesis
from ecpanel.lrc.options import Keywords
from ecpanel.lrc.testing import TestResult
from ecpanel.messages import check_choice, check_flag
from ecpanel.numerics.threads import threads_for
from ecpanel.postfit import equal_variances, explained, terms
from ecpanel.postfit.diagnostics.specification import diagnose
from ecpanel.progress import task
from ecpanel.report.diagnostics import DiagnosticsTable
from ecpanel.report.terms import TermsTable
from ecpanel.results.estimates import Estimates, Model


class Tests(Estimates[Model]):
    """The tests of hypotheses and of the model itself."""

    def test(self, hypothesis: Hypothesis | Estimates, **options: Unpack[Keywords]) -> TestResult:
        """Test a hypothesis about the coefficients, the variances and any `rho_ar`.

        Parameters
        ----------
        hypothesis : str, dict, function, Restriction or ErrorComponentsResults
            Equations such as ``"x1 + x2 = 1"``; values by name; a function of the parameters that
            is zero under the null; or a fit, to the same rows, of a model that is nested in this
            one.
        **options
            Any of those below, by name.
        method : {"lrc", "c_alpha", "lr", "lm", "wald", "clr"}
            The statistic. On a moment fit, a null on coefficients alone defaults to "wald".
        calibration : str, optional
            "asymptotic", "scaled", "weighted" or "bootstrap"; or, for a t or F test of
            coefficients, "satterthwaite" or "kenward_roger". For "lrc", "asymptotic" is the
            paper's statistic exactly. The default adds this package's rules, which the result's
            `rules` names, and is "scaled" on a robust or clustered fit.
        alternative : {"two-sided", "greater", "less"}
            The last two are for a single equation.
        information : {"expected", "observed"}
            "wald" alone defaults to "observed".
        draws, seed : int, optional
            For the bootstrap and "clr". By default 999 draws, from fresh entropy. The seed may be a
            numpy Generator.
        unrestricted, restricted : array or dict, optional
            Root-n-consistent estimates to use in place of the maximisers.
        recycle : bool
            Whether to evaluate bootstrap draws at the original estimates, without refitting.
        progress : bool
            False hides the bar that a terminal or a notebook shows after two seconds.

        Returns
        -------
        ecpanel.lrc.TestResult

        Examples
        --------
        >>> print(f"{fit.test('log(seed) + log(totlabor) + log(size) = 1').pval:.2f}")
        0.52
        """
        if isinstance(hypothesis, Estimates):
            return self._estimator.test_smaller(hypothesis._estimator, options)
        return self._estimator.test(hypothesis, options)

    def test_terms(
        self, *, type: int | None = None, tests: bool = False, **options: Unpack[Keywords]
    ) -> pd.DataFrame:
        """Test each term but the intercept.

        Parameters
        ----------
        type : {2, 3}, optional
            The type of an analysis of variance, as in lmerTest. With 3, a main effect is averaged
            equally over the categories that it interacts with. With 2, it is what the term adds to
            the model without those interactions. By default the term's coefficients are tested as
            they are coded, so a main effect is that at the base level.
        tests : bool
            As in `tidy`.
        **options
            Those of `test`.

        Returns
        -------
        DataFrame
            A row for each term, with `stat`, `df`, `pval` and, for an F test, `df_denom`. A main
            effect is tested at 0 of any number that it interacts with. The printed table says so.

        Examples
        --------
        >>> fit.test_terms().index.tolist()
        ['log(seed)', 'log(totlabor)', 'log(size)']
        """
        check_flag("tests", tests)
        with task("Testing the terms", shown=options.get("progress", True)):
            table = terms.test_terms(self._estimator, options, tests, type)
        return TermsTable.of(table, self._fitted.panel.design.categories if type else None)

    def explained_variance(self, level: float = 0.95, **options: Unpack[Keywords]) -> pd.DataFrame:
        """Return the marginal and the conditional R², and the intraclass correlation.

        The first is the regressors' share of the variance, and the second adds the effects'. The
        last is the effects' share of what the regressors leave. A variance that differs between
        rows counts with its mean. A model without effects has only the first.

        Parameters
        ----------
        level : float
            The intervals' coverage.
        **options
            Those of `test`.

        Returns
        -------
        DataFrame
            As from `tidy`, with the rows "marginal R2", "conditional R2" and "ICC". The intervals
            take the regressors as given, and allow for their estimates fitting too well.

        Examples
        --------
        >>> fit.explained_variance()["estimate"].round(2).tolist()
        [0.84, 0.9, 0.36]
        """
        self._estimator.require_likelihood("The shares of the variance assume")
        with task("Explained variance", shown=options.get("progress", True)):
            return explained.explained_variance(self._estimator, level, options)

    def variance_shares(self, level: float = 0.95, **options: Unpack[Keywords]) -> pd.DataFrame:
        """Divide the variance that the regressors leave between the effects and the errors.

        Parameters
        ----------
        level : float
            The intervals' coverage.
        **options
            Those of `test`.

        Returns
        -------
        DataFrame
            A row for each effect, with sorting one such as "2 cov(entity, firm)", and last "resid".
            `variance` is the mean over the rows. The values of `share` add up to 1, and `lower` and
            `upper` are their limits.

        Examples
        --------
        >>> fit.variance_shares()["share"].round(2).to_dict()
        {'entity': 0.15, 'time': 0.21, 'resid': 0.64}
        """
        self._estimator.require_likelihood("The shares of the variance assume")
        with task("Shares of the variance", shown=options.get("progress", True)):
            return explained.variance_shares(self._estimator, level, options)

    def test_equal_variances(self, **options: Unpack[Keywords]) -> TestResult:
        """Test that the levels of `variance_by` all have the same variance.

        Parameters
        ----------
        **options
            Those of `test`. Without `method` or `calibration`, the statistic has Bartlett's
            correction for small levels.

        Returns
        -------
        ecpanel.lrc.TestResult

        Examples
        --------
        >>> by_season = ErrorComponents.from_formula(
        ...     "log(goutput) ~ log(size)", rice, entity="id", time="season", variance_by="season"
        ... )
        >>> by_season.fit().test_equal_variances().df
        5
        """
        return equal_variances.test_equal_variances(self._estimator, options)

    def conf_int(
        self,
        level: float = 0.95,
        *,
        parameters: str | Iterable[str] | None = None,
        **options: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Return confidence intervals: the values that `test` does not reject.

        Parameters
        ----------
        level : float
            The coverage, not alpha. One below 0.5 gets a warning.
        parameters : str or list of str, optional
            Names of parameters, or expressions in them. By default, every parameter.
        **options
            Those of `test`. With a t test the default rows are the coefficients.

        Returns
        -------
        DataFrame
            The columns `lower` and `upper`. An unbounded side is infinite. An empty set has NaN
            limits, and comes with a warning.

        Examples
        --------
        >>> fit.conf_int(parameters="sigma2_time").round(3).to_numpy().tolist()
        [[0.012, 0.128]]
        """
        return self._estimator.intervals(level, parameters, options)

    def tidy(
        self,
        level: float = 0.95,
        *,
        parameters: str | Iterable[str] | None = None,
        pvalues: bool = False,
        tests: bool = False,
        **options: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Return estimates, standard errors and intervals in one table.

        Parameters
        ----------
        level : float
            The coverage, not alpha. One below 0.5 gets a warning.
        parameters : str or list of str, optional
            Names of parameters, or expressions in them. By default, every parameter.
        pvalues : bool
            Whether to add `pvalue`, for the null that the row is 0, by the test that gives its
            interval. It is NaN where 0 is impossible.
        tests : bool
            Whether to add `test`, which names what made each row's p-value and limits, with any of
            the default's rules that acted, as in "LR (rejected bound)".
        **options
            Those of `test`.

        Returns
        -------
        DataFrame
            The columns `estimate`, `std_error`, `lower` and `upper`. An expression's standard error
            is by the delta method. A t test gives its own, and a column `df_denom`. Outside the
            coefficients, a standard error is NaN if none fits the interval.

        Examples
        --------
        >>> fit.tidy(pvalues=True).columns.tolist()
        ['estimate', 'std_error', 'lower', 'upper', 'pvalue']
        """
        check_flag("pvalues", pvalues)
        check_flag("tests", tests)
        return self._estimator.tidy(level, parameters, options, pvalues).figures(tests)

    def wald_test(
        self, restriction: Any = None, value: Any = None, *, formula: str | list[str] | None = None
    ) -> TestResult:
        """Test linear restrictions on the coefficients with `cov`, as linearmodels does.

        Parameters
        ----------
        restriction, value : array, optional
            The null is ``restriction @ params = value``, with zeros as the default value. Labelled
            columns are matched by name.
        formula : str or list of str, optional
            Equations, in place of those two.

        Returns
        -------
        ecpanel.lrc.TestResult

        Examples
        --------
        >>> fit.wald_test([[0, 1, -1, 0]]).df
        1
        """
        hypothesis = wald_hypothesis(self._layout.names, restriction, value, formula)
        return self.test(hypothesis, method="wald", information="expected")

    def hausman(self, cov_type: str | None = None) -> TestResult:
        """Test that the effects are uncorrelated with the regressors, in Mundlak's form.

        On a Hausman-Taylor fit, it tests the overidentifying restrictions.

        Parameters
        ----------
        cov_type : {"unadjusted", "clustered"}, optional
            A robust or clustered fit defaults to the latter, with its own clusters.

        Returns
        -------
        ecpanel.lrc.TestResult

        Examples
        --------
        >>> print(f"{fit.hausman().stat:.2f}")
        17.16
        """
        if cov_type is None:
            cov_type = "unadjusted" if self.cov_type == "unadjusted" else "clustered"
        check_choice("cov_type", cov_type, ("unadjusted", "clustered"))
        with task("Hausman test"):
            return self._estimator.hausman(clustered=cov_type == "clustered")

    def diagnostics(self) -> pd.DataFrame:
        """Test the effects, the errors' correlation and variances, and normality.

        Returns
        -------
        DataFrame
            A row for each test, with the columns `test`, `null`, `stat`, `df`, `pval` and `remedy`,
            the call that answers a rejection. The Hausman tests are this fit's; the others use the
            Gaussian ML fit. A test that does not apply has NaN, and the reason as its remedy.

        Examples
        --------
        >>> fit.diagnostics().loc["heteroskedasticity", "remedy"]
        "model.fit(cov_type='robust')"
        """
        self._estimator.check_diagnostics()
        is_ml = (self.method, self.cov_type) == ("ml", "unadjusted")
        with task("Diagnostics"), threads_for(self._objective.order):
            ml = self if is_ml else self.model.fit()  # type: ignore[attr-defined]
            return DiagnosticsTable.of(diagnose(ml._estimator, self._estimator.asked, self.hausman))
