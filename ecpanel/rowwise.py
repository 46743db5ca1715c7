"""Everything after a fit that goes back to the rows: effects, predictions, I_n, Hausman."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.compiled import Floats, Integers
from ecpanel.data import NewRows, Panel
from ecpanel.layout import FACTORS, Layout, rows_of
from ecpanel.likelihood.effects import Effects, Split
from ecpanel.likelihood.mundlak import mundlak_statistic
from ecpanel.likelihood.robust import Groups, ScoreVariance, estimate_score_variance
from ecpanel.lrc.objective import Point
from ecpanel.messages import EcpanelError, check_choice
from ecpanel.selection import Selection


@dataclass(frozen=True, eq=False)
class RowView:
    """The rows at the estimate. It computes on [X y] @ basis and answers in the user's units."""

    rows: Panel | None  # None if they were never in memory
    layout: Layout
    basis: Floats
    estimate: Point
    weights_name: str | None
    selection: Selection | None  # None if no regressor was dropped

    @property
    def panel(self) -> Panel:
        """The rows, which a Dask fit does not have."""
        if self.rows is None:
            raise EcpanelError(
                "This needs the rows in memory, and a model on a Dask DataFrame keeps only their "
                "sums. Residuals, effects, predictions, the Hausman test, to_linearmodels and the "
                "robust and clustered cov_type need a model built on data.compute()."
            )
        return self.rows

    @property
    def _scale(self) -> float:
        return float(self.basis[-1, -1])

    @property
    def _resid(self) -> float:
        return float(self.estimate.theta[-1])

    @cached_property
    def _effects(self) -> Effects:
        ratios = np.append(self.estimate.theta[len(self.basis) - 1 : -1] / self._resid, 0.0)
        return Effects(rows_of(self.panel, self.layout), (ratios[0], ratios[1]))

    @property
    def _to_residual(self) -> Floats:
        """The map from [X y] to the working regressors and the working residual."""
        columns = self.basis.T.copy()
        columns[-1] -= self.estimate.theta[: len(columns) - 1] @ columns[:-1]
        return columns

    def _columns(self) -> Floats:
        return self._to_residual @ self.panel.values

    @cached_property
    def _predicted(self) -> tuple[Floats, Floats]:
        """The effects of each working column, by the major and the minor factor."""
        split: Split = self._effects.split(self._columns())
        return split.effects

    def resids(self) -> Floats:
        """Return y − Xβ."""
        return self._to_residual[-1] @ self.panel.values / self._scale

    def row_effects(self) -> Floats:
        """Return the sum of each row's predicted effects."""
        return self._sum_effects(self._codes(self.panel), slice(-1, None))[0] / self._scale

    def _codes(self, rows: Panel | NewRows) -> list[Integers]:
        return [getattr(rows, factor) for factor in self.layout.ranked]

    def _sum_effects(self, codes: list[Integers], columns: slice) -> Floats:
        tables = (table[columns] for table in self._predicted)
        return sum(np.where(c >= 0, t[:, c], 0.0) for c, t in zip(codes, tables, strict=False))  # type: ignore[return-value]

    def _variance(self, codes: list[Integers]) -> Floats:
        """Return the working variance, given y and β, of the effects that the codes pick."""
        minor = codes[1] if len(codes) == 2 else np.full_like(codes[0], -1)
        return self._resid * self._effects.variance(codes[0], minor)

    def level_effects(self, factor: str) -> pd.DataFrame:
        """Return one factor's predicted effects and their conditional standard deviations."""
        check_choice("factor", factor, self.layout.factors)
        side, labels = self.layout.ranked.index(factor), getattr(self.panel, f"{factor}_labels")
        codes = [np.full(len(labels), -1) for _ in self.layout.ranked]
        codes[side] = np.arange(len(labels))
        columns = {"effect": self._predicted[side][-1], "std_dev": np.sqrt(self._variance(codes))}
        return pd.DataFrame(columns, labels.copy()) / self._scale + 0.0

    def new_rows(self, data: Any, effects: bool, weights: Any, interval: bool) -> NewRows:
        """Read the rows to predict; without `data` they are the fit's own."""
        panel = self.panel
        if not isinstance(effects, bool | np.bool_):
            raise EcpanelError(
                f"In predict, effects must be True or False, not {effects!r}. For one factor's "
                "effects, see predicted_effects."
            )
        if data is None:
            if weights is not None:
                raise EcpanelError("weights= is for new data; the fit's own rows keep theirs.")
            keys = (c if effects else np.full_like(c, -1) for c in (panel.entity, panel.time))
            return NewRows(panel.values[:-1], *keys, panel.weights, panel.index)  # type: ignore[call-arg]
        if weights is None and interval and self.layout.weighted:
            if self.weights_name not in getattr(data, "columns", ()):
                raise EcpanelError(
                    "The fit is weighted, so a prediction interval needs the new rows' weights=."
                )
            weights = self.weights_name
        if self.selection is not None:
            return self.selection.new_rows(panel, data, need_labels=effects, weights=weights)
        return panel.new_rows(data, need_labels=effects, weights=weights)

    def predicted_effects(self, rows: NewRows) -> Floats:
        """Return the sum of the effects of new rows, with 0 for a level that was not seen."""
        codes = self._codes(rows)
        if all((side < 0).all() for side in codes):
            return np.zeros(len(rows.index))
        return self._sum_effects(codes, slice(-1, None))[0] / self._scale

    def prediction_error(self, rows: NewRows, covariance: Floats) -> Floats:
        """Return the standard deviation of y less its prediction, given the variances.

        `covariance` is that of the working coefficients. Their error counts only for the part of a
        regressor that the predicted effects do not make up for.
        """
        codes, count = self._codes(rows), len(self.basis) - 1
        exposure = self.basis[:-1, :-1].T @ rows.regressors - self._sum_effects(codes, slice(-1))
        variance = np.einsum("ij,ij->j", covariance @ exposure, exposure) + self._variance(codes)
        for side, prior in zip(codes, self.estimate.theta[count:-1], strict=True):
            variance += prior * (side < 0)
        variance += self._resid / (1.0 if rows.weights is None else rows.weights)
        return np.sqrt(variance) / self._scale

    def _level_count(self, key: str) -> int:
        return len(getattr(self.panel, f"{key}_labels"))

    def _groups(self, key: str) -> Groups:
        sides = {factor: side for side, factor in enumerate(self.layout.ranked)}
        factor = sides.pop(key, None)
        crossing = min(sides.values(), default=None)
        return Groups(getattr(self.panel, key), self._level_count(key), factor, crossing)

    def _clusters(self) -> Groups:
        if self.layout.levels.get("entity", 0) < 2:
            raise EcpanelError(
                "A covariance that is clustered by entity needs entity=, with at least two "
                "entities. Give that key, or ask for cov_type='unadjusted'."
            )
        return self._groups("entity")

    def score_variance(self, cov_type: str) -> ScoreVariance:
        """Estimate I_n. "robust" groups by the key with more levels, or averages over a tie."""
        most = max(map(self._level_count, FACTORS))
        groupings = [self._groups(key) for key in FACTORS if self._level_count(key) == most]
        information, columns = self.estimate.expected, self._columns()
        variances = [
            estimate_score_variance(self._effects, groups, columns, self._resid, information)
            for groups in ([self._clusters()] if cov_type == "clustered" else groupings)
        ]
        return ScoreVariance(np.mean(variances, axis=0), information)

    def hausman(self, cov_type: str) -> tuple[float, int]:
        """Return the statistic and its degrees of freedom."""
        check_choice("cov_type", cov_type, ("unadjusted", "clustered"))
        groups = self._clusters() if cov_type == "clustered" else None
        try:
            statistic, df = mundlak_statistic(self._effects, self._columns(), groups)
        except np.linalg.LinAlgError:
            statistic, df = np.nan, 1
        if not df:
            raise EcpanelError(
                "The Hausman test has nothing to compare: no regressor varies both within and "
                "between the levels of the effects."
            )
        if not 0 <= statistic < np.inf or (groups is not None and groups.size <= df):
            raise EcpanelError(
                "The Hausman test's covariance is singular: there are too few rows or entities for "
                f"the {df} coefficients that it compares. Use fewer regressors."
            )
        return statistic, df
