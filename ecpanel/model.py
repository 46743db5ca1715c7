"""The error-components model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ecpanel.compiled import Floats
from ecpanel.data import Panel, caller_context, is_dask, panel_from_arrays, panel_from_formula
from ecpanel.estimability import build_likelihood, check_levels
from ecpanel.layout import Layout, layout_of, rows_of
from ecpanel.likelihood.objective import PanelObjective, coordinates_of
from ecpanel.likelihood.prepare import Fold
from ecpanel.lrc.objective import Point
from ecpanel.lrc.statistics import covariance
from ecpanel.lrc.supplied import read_point
from ecpanel.messages import EcpanelError, check_choice, listing, warn
from ecpanel.results import ErrorComponentsResults
from ecpanel.rowwise import RowView
from ecpanel.selection import Selection, select_regressors


class ErrorComponents:
    """The regression y_it = x_it'β + η_i + λ_t + v_it with random entity and period effects.

    Parameters
    ----------
    dependent, exog
        A Series and a DataFrame (or linearmodels' PanelData), aligned by index. No intercept is
        added; `exog` may be None.
    entity, time
        The keys, as names of columns or index levels, or as arrays. By default they are the two
        levels of the index, entity first.
    effects
        "twoway" (the default), "entity" or "time".
    weights
        Positive w_it, with Var(v_it) = sigma2_resid / w_it.
    allow_repeats
        Whether an entity may have several rows in one period.
    drop_collinear
        Whether to drop, with a warning, each regressor that is a linear combination of earlier
        ones. By default such a model is refused.
    """

    _panel: Panel | None  # None if the rows were never in memory
    _selection: Selection | None  # None if no regressor was dropped
    _weights_name: str | None

    def __init__(
        self,
        dependent: Any,
        exog: Any,
        *,
        entity: Any = None,
        time: Any = None,
        effects: str | None = None,
        weights: Any = None,
        allow_repeats: bool = False,
        drop_collinear: bool = False,
    ) -> None:
        panel = panel_from_arrays(
            dependent, exog, entity=entity, time=time,
            effects=effects, weights=weights, allow_repeats=allow_repeats,
        )  # fmt: skip
        self._adopt(panel, weights, allow_repeats, drop_collinear)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Any = None,
        time: Any = None,
        effects: str | None = None,
        weights: Any = None,
        allow_repeats: bool = False,
        drop_collinear: bool = False,
    ) -> Self:
        """Build the model from a formula and a pandas, Polars or Dask frame.

        The formula has an intercept unless it says `0 +` or `- 1`. `EntityEffects` and
        `TimeEffects` in it select the effects. It is run as code, so it must be trusted. The other
        arguments are those of the constructor. A Dask frame is read now, and only its sums kept.
        """
        model, context = cls.__new__(cls), caller_context(1)
        if is_dask(data):
            from ecpanel.partitioned import read_partitions

            layout, fold = read_partitions(
                formula, data, entity, time, effects, weights, allow_repeats, context
            )
            model._reduce(layout, fold, drop_collinear)
            return model
        panel = panel_from_formula(
            formula, data, entity=entity, time=time, effects=effects,
            weights=weights, allow_repeats=allow_repeats, context=context,
        )  # fmt: skip
        model._adopt(panel, weights, allow_repeats, drop_collinear)
        return model

    def _adopt(self, panel: Panel, weights: Any, allow_repeats: bool, drop_collinear: bool) -> None:
        layout = layout_of(panel, allow_repeats)
        rows = rows_of(panel, layout)
        self._reduce(layout, lambda summarise: summarise(rows), drop_collinear)
        self._panel = panel if self._selection is None else self._selection.narrow_panel(panel)
        self._weights_name = weights if isinstance(weights, str) else None

    def _reduce(self, layout: Layout, fold: Fold, drop_collinear: bool) -> None:
        if not isinstance(drop_collinear, bool | np.bool_):
            raise EcpanelError(f"drop_collinear must be True or False, not {drop_collinear!r}.")
        check_levels(layout)
        self._selection = select_regressors(layout, fold) if drop_collinear else None
        if self._selection is not None:
            layout = replace(layout, names=self._selection.kept)
            fold = self._selection.narrow_fold(fold)
        self._layout = layout
        self._panel = None
        self._weights_name = None
        self._prepared = build_likelihood(layout, fold)
        coordinates = coordinates_of(self._prepared.basis, layout.variance_order)
        self._objective = PanelObjective(self._prepared.likelihood, self.param_names, coordinates)

    @property
    def param_names(self) -> tuple[str, ...]:
        """The order of `theta`: the coefficients, then the variances."""
        return self._layout.names + self._layout.variance_names

    @property
    def effects(self) -> str:
        """Which effects the model has: "twoway", "entity" or "time"."""
        return self._layout.effects

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._layout.nobs

    def __repr__(self) -> str:
        layout = self._layout
        return f"<ErrorComponents: {layout.dependent}, {layout.effects} effects, {self.nobs} rows>"

    def _point(self, theta: ArrayLike) -> Point:
        return read_point(theta, self._objective, "theta")

    def _to_user(self, matrix: Floats) -> Floats:
        inverse = self._objective.coordinates.inverse
        return inverse.T @ matrix @ inverse

    def loglike(self, theta: ArrayLike) -> float:
        """Return the exact Gaussian log-likelihood."""
        return self._point(theta).value + self._prepared.constant(reml=False)

    def score(self, theta: ArrayLike) -> Floats:
        """Return the log-likelihood's gradient."""
        return self._point(theta).score @ self._objective.coordinates.inverse

    def hessian(self, theta: ArrayLike) -> Floats:
        """Return the log-likelihood's second derivative."""
        return -self._to_user(self._point(theta).observed)

    def information(self, theta: ArrayLike) -> Floats:
        """Return minus the expectation of the Hessian."""
        return self._to_user(self._point(theta).expected)

    def fit(self, method: str = "ml", cov_type: str = "unadjusted") -> ErrorComponentsResults:
        """Maximise the likelihood ("ml") or REML criterion ("reml") under nonnegative variances.

        `cov_type="robust"` drops normality and homoskedasticity from the standard errors, tests
        and intervals. "clustered" also allows any serial correlation within an entity.
        """
        check_choice("method", method, ("ml", "reml"))
        check_choice("cov_type", cov_type, ("unadjusted", "robust", "clustered"))
        likelihood = replace(self._prepared.likelihood, reml=method == "reml")
        objective = replace(self._objective, likelihood=likelihood)
        maxima = likelihood.find_maxima()
        view = RowView(
            self._panel, self._layout, self._prepared.basis, maxima[0],
            self._weights_name, self._selection,
        )  # fmt: skip
        if cov_type != "unadjusted":
            objective = replace(objective, score_variance=view.score_variance(cov_type))
        constant = self._prepared.constant(likelihood.reml)
        results = ErrorComponentsResults(
            self, method, cov_type, self._layout, objective, tuple(maxima), constant, view
        )
        if cov_type != "unadjusted":
            _check_groups(objective, maxima[0])
        if not results.convergence.converged:
            warn(
                "The optimiser stopped short of convergence, so the estimates may be inexact. See "
                "fit.convergence; the data may hardly identify a variance."
            )
        return results


def _check_groups(objective: PanelObjective, estimate: Point) -> None:
    """Warn of parameters on which the groups' scores cancel, leaving no variance to estimate."""
    rows = objective.coordinates.matrix
    plain, robust = (
        np.sum(rows @ covariance(estimate.expected, variance) * rows, axis=1)
        for variance in (None, objective.with_variance(estimate).variance)
    )
    lost = [objective.names[index] for index in np.flatnonzero(robust < 1e-10 * plain)]
    if lost:
        warn(
            f"There are too few groups for this cov_type: it gives {listing(lost)} a variance of "
            "zero, so their tests and intervals mean nothing. Use cov_type='unadjusted'."
        )
