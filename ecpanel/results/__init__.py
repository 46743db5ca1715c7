"""The result of a fit: its estimates, tests and predictions, and the reports on them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ecpanel.interop.conversion import to_linearmodels
from ecpanel.interop.maketables import MakeTablesPlugin
from ecpanel.progress import task
from ecpanel.report import forest, plots, residual_plot, share_plot
from ecpanel.report.labels import Labels
from ecpanel.report.page import Page, Style
from ecpanel.report.summary import Summary, summarise
from ecpanel.results.estimates import Model
from ecpanel.results.hypotheses import Tests
from ecpanel.results.margins import Margins
from ecpanel.results.predictions import Predictions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class ErrorComponentsResults(Tests[Model], Predictions[Model], Margins[Model], MakeTablesPlugin):
    """An immutable fit, made by `ErrorComponents.fit`. Each table that it returns is a new one.

    Attributes
    ----------
    model : ErrorComponents
        What was fitted.
    method : str
        The estimator, such as "ml" or "reml".
    cov_type : str
        The kind of standard errors and tests, as given to `ErrorComponents.fit`.

    Notes
    -----
    A fit pickles, to move between processes. Pickle is not a storage format: save `tidy`.

    Examples
    --------
    >>> model.fit("reml")
    <ErrorComponentsResults: log(goutput), twoway effects, REML, 1026 rows; see .summary>
    """

    @property
    def summary(self) -> Summary:
        """The estimates with their p-values and 95% intervals. Call it for other options.

        They are computed when the summary is first shown, so a call pays only for its own rows.

        Examples
        --------
        >>> "Lower 95%" in fit.summary.as_text(), "Lower 90%" in fit.summary(0.9).as_text()
        (True, True)
        """
        return Summary(self._default_page, self._reported)

    def _default_page(self) -> Page:
        # With cached_property, an interval's warning would point at functools and not the caller.
        if "_page" not in vars(self):
            vars(self)["_page"] = summarise(self._reported, 0.95, None, Labels(None), Style(), {})
        page: Page = vars(self)["_page"]
        return page

    def plot_statistic(
        self, parameter: str, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the test statistic against a parameter, with its interval and Wald's curve.

        Parameters
        ----------
        parameter : str
            A name or an expression.
        level : float
            The coverage, not alpha. One below 0.5 gets a warning.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit.plot_statistic("sigma2_time").get_xlabel()
        'sigma2_time'
        """
        with task("Plotting"):
            return plots.plot_statistic(self._estimator, parameter, level, ax)

    def plot_intervals(
        self,
        parameters: str | Iterable[str] | None = None,
        *,
        methods: Sequence[str] = ("lrc", "lr", "wald"),
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the intervals of several methods, in the parameters' own units.

        If one axis would shrink an interval to a dot, each row gets a linear scale of its own.

        Parameters
        ----------
        parameters : str or list of str, optional
            Names of parameters, or expressions in them. By default, every parameter.
        methods : list of str
            Values of `test`'s `method`.
        level : float
            The coverage, not alpha. One below 0.5 gets a warning.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit.plot_intervals(["log(seed)", "log(totlabor)"], methods=["lrc"]).get_xlabel()
        '95% interval'
        """
        return forest.plot_intervals(self._estimator, parameters, methods, level, ax)

    def plot_effects(
        self, factor: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the ordered predicted effects, with their intervals, against normal quantiles.

        Parameters
        ----------
        factor : str, optional
            "entity", "time" or the name of one of the `other_effects`. By default, the model's
            first.
        level : float
            The coverage, not alpha. One below 0.5 gets a warning.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit.plot_effects("entity").get_ylabel()
        'Entity effect'
        """
        return plots.plot_effects(self._fitted, factor, level, ax)

    def plot_residuals(self, against: str = "fitted", *, ax: Axes | None = None) -> Axes:
        """Draw the `standardized_resids`. If the model is right they show no pattern.

        Parameters
        ----------
        against : {"fitted", "time", "normal"}
            The horizontal axis: the predictions with their effects, the periods, or the quantiles
            of a normal distribution.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit.plot_residuals("normal").get_ylabel()
        'Standardized residual'
        """
        return residual_plot.plot_residuals(self._fitted, against, ax)

    def plot_variance_shares(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw the `variance_shares` as bars, with their intervals.

        Parameters
        ----------
        level : float
            The coverage, not alpha. One below 0.5 gets a warning.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> [label.get_text() for label in fit.plot_variance_shares().get_yticklabels()]
        ['entity', 'time', 'resid']
        """
        return share_plot.plot_shares(self.variance_shares(level), level, ax)

    def to_linearmodels(self) -> Any:
        """Convert the fit for ``linearmodels.panel.compare``.

        Returns
        -------
        linearmodels.panel.results.PanelResults
            It has only the fields that that function reads.

        Examples
        --------
        >>> fit.to_linearmodels().nobs
        1026
        """
        return to_linearmodels(self)
