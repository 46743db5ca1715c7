"""What a fit says of each row and each level."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ecpanel.lrc.options import Options, check_level
from ecpanel.messages import EcpanelError, check_choice
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.prediction import Predictor
from ecpanel.postfit.simulation import simulate
from ecpanel.progress import task
from ecpanel.results.estimates import Estimates, Model


class Predictions(Estimates[Model]):
    """The residuals, effects and predictions."""

    def _by_row(self, values: Floats, name: str) -> pd.DataFrame:
        return pd.DataFrame({name: values}, self._fitted.panel.index.copy())

    @property
    def fitted_values(self) -> pd.DataFrame:
        """The regressors times the coefficients, without the effects.

        Examples
        --------
        >>> fit.fitted_values.shape
        (1026, 1)
        """
        values = self._fitted.panel.combine(np.append(self._fitted.theta[self._coefficients], 0.0))
        return self._by_row(values, "fitted_values")

    @property
    def resids(self) -> pd.Series:
        """The dependent variable less `fitted_values`.

        Examples
        --------
        >>> print(f"{fit.resids.std():.2f}")
        0.39
        """
        return self._by_row(self._fitted.resids(), "residual")["residual"]

    @property
    def estimated_effects(self) -> pd.DataFrame:
        """The sum of each row's predicted effects.

        Examples
        --------
        >>> fit.estimated_effects.shape
        (1026, 1)
        """
        return self._by_row(self._fitted.row_effects(), "estimated_effects")

    @property
    def idiosyncratic(self) -> pd.DataFrame:
        """`resids` less `estimated_effects`.

        Examples
        --------
        >>> fit.idiosyncratic.shape
        (1026, 1)
        """
        return self._by_row(self._fitted.resids() - self._fitted.row_effects(), "idiosyncratic")

    @property
    def standardized_resids(self) -> pd.Series:
        """`idiosyncratic` over its standard deviation, and freed of any serial correlation.

        Each is the row's innovation, given its entity's earlier rows, as in nlme's normalized
        residuals. If the model is right they are about independent, with a variance of 1 or, as
        the predicted effects take some, a little less.

        Examples
        --------
        >>> print(f"{fit.standardized_resids.std():.2f}")
        0.95
        """
        name = "standardized_residual"
        return self._by_row(self._fitted.standardized_residuals(), name)[name]

    def simulate(
        self, n: int = 1, *, seed: Any = None, data: Any = None, weights: Any = None
    ) -> pd.DataFrame:
        """Draw outcomes from the fitted model, each with new normal effects and errors.

        Parameters
        ----------
        n : int
            The number of outcomes for each row.
        seed : int or numpy.random.Generator, optional
            By default, fresh entropy.
        data : DataFrame, optional
            New rows, with their regressors and keys. By default, the fit's own. Rows that have a
            label in common share its effect, whether or not the fit has seen it.
        weights : str or array, optional
            Those of the new rows, if the fit is weighted.

        Returns
        -------
        DataFrame
            The rows' index, and the columns 0 to n − 1. A row that lacks a value is NaN. In a
            dynamic model, a lag that is not given is the earlier row's draw.

        Examples
        --------
        >>> fit.simulate(3, seed=1).shape
        (1026, 3)
        """
        self._estimator.require_likelihood("Simulated outcomes assume")
        rng = np.random.default_rng(Options(seed=seed).entropy())
        with task("Simulating"):
            return simulate(self._fitted, n, rng, data, weights)

    def predicted_effects(self, factor: str | None = None) -> pd.DataFrame:
        """Predict the effect of each level of a factor.

        Parameters
        ----------
        factor : str, optional
            "entity", "time" or the name of another effect, for its intercept or its only term; or
            a name such as "entity[x]", for the slopes on x. By default, the model's first.

        Returns
        -------
        DataFrame
            The `effect` and its `std_dev`, given the data and the estimates, as in lme4's
            ``ranef``.

        Examples
        --------
        >>> int(fit.predicted_effects("time")["effect"].idxmax())
        5
        """
        with task("Predicting"):
            return self._fitted.level_effects(factor)

    def predict(
        self,
        data: Any = None,
        *,
        effects: bool | str | Sequence[str] = True,
        level: float | None = None,
        weights: Any = None,
        interval: str = "observation",
    ) -> pd.DataFrame:
        """Predict the dependent variable for new rows, or for the fit's own.

        Parameters
        ----------
        data : DataFrame, optional
            The new rows.
        effects : bool, str or list of str
            Whether to add the predicted effects, or which. A level that was not seen has effect 0,
            unless the effects persist, and so has each level of an effect that is left out. With
            serial errors, the entity's effect brings along what its residuals say of a period that
            it lacks. In a dynamic model, a lag that is not observed is the earlier row's forecast.
        level : float, optional
            The coverage of an interval. It allows for the errors in the coefficients and the
            effects, but takes the variances as known.
        weights : str or array, optional
            Those of the new rows, if the fit is weighted.
        interval : {"observation", "mean"}
            Whether the interval is for a new observation, or for its mean over the new error and
            the effects of unseen levels.

        Returns
        -------
        DataFrame
            The column `predictions` and, with a level, `std_error`, `lower` and `upper`.

        Examples
        --------
        >>> fit.predict(rice.head(2), level=0.95, interval="mean").shape
        (2, 4)
        """
        check_choice("interval", interval, ("observation", "mean"))
        if level is None and interval == "mean":
            raise EcpanelError("interval='mean' needs its level, as in level=0.95.")
        quantile = None if level is None else special.ndtri((1 + check_level(level)) / 2)
        noisy, head = level is not None and interval == "observation", self._coefficients
        predictor = Predictor(self._fitted)
        rows = predictor.new_rows(data, effects, weights, noisy)
        spread = None if level is None else self._estimator.covariance[head, head]
        with task("Predicting"):
            mean, error = predictor.predict(rows, spread, noisy)
        mean += rows.regressors.combine(self._fitted.theta[self._coefficients])
        table = pd.DataFrame({"predictions": mean}, rows.labels.copy())
        if quantile is None:
            return table
        return table.assign(
            std_error=error, lower=mean - quantile * error, upper=mean + quantile * error
        )
