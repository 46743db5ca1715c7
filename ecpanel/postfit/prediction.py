"""Predictions for new rows or the fit's own, and the spread of their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ecpanel.covariance.effects import Places
from ecpanel.data.tables.table import Table
from ecpanel.data.terms import ERRORS
from ecpanel.data.time.cells import KeyLabels
from ecpanel.likelihood.sums.rows import indicators
from ecpanel.messages import EcpanelError, unknown
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.memory import check_memory, piece_length, pieces
from ecpanel.postfit.effects.loadings import Loadings, design, sum_effects
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.lazy_columns import Columns

_UNANCHORED = 0.5  # a share of an effect's variance


def responses(pending: dict[str, Integers], slopes: dict[str, float]) -> sparse.csr_array:
    """Return how each new row's forecast moves with each one's shock: (I − Σ φL)⁻¹.

    `pending` has for each lag the new row whose forecast it is, or −1.
    """
    count = len(next(iter(pending.values())))
    step, total = sparse.csr_array((count, count)), sparse.eye_array(count, format="csr")
    for name, source in pending.items():
        rows = np.flatnonzero(source >= 0)
        entries = np.full(len(rows), slopes[name]), (rows, source[rows])
        step += sparse.csr_array(entries, shape=(count, count))
    while step.nnz:  # each round doubles the horizon
        total, step = total + step @ total, step @ step
    return total


class Targets(NamedTuple):
    """The rows to predict, as `NewRows` has them, but with regressors that need not be formed."""

    regressors: Columns
    codes: dict[str, Integers]
    weights: Floats | None
    labels: pd.Index
    slopes: dict[str, Floats]
    position: Floats | None = None
    carries: bool = False  # their errors follow on from their entities' in the fit
    # If some lags of the outcome are forecasts: how each row's moves with each one's shock, and
    # by factor the rows' levels, with further codes for those that the fit has not seen.
    responses: sparse.csr_array | None = None
    levels: dict[str, Integers] | None = None
    # For each factor with a structure, where its unseen levels lie. They have further `codes`.
    places: dict[str, Places] | None = None


@dataclass(frozen=True)
class Predictor:
    """A fit's predictions. It computes in working units, and answers in the user's."""

    fitted: FittedModel

    def _left_out(self, effects: Any) -> list[str]:
        """Return the keys whose effects `effects=` does not ask for."""
        layout, keys = self.fitted.layout, list(self.fitted.panel.keys)
        if isinstance(effects, bool | np.bool_):
            return [] if effects else keys
        if not isinstance(effects, str | list | tuple):
            raise EcpanelError(
                f"In predict, effects must be True, False or the names of effects, not {effects!r}."
            )
        known = {layout.key_names.get(f, f): f for f in layout.ranked}
        known |= {f: f for f in layout.ranked}
        names = [effects] if isinstance(effects, str) else effects
        for name in names:
            if not isinstance(name, str) or name not in known:
                raise unknown("effect", name, layout.ranked)
        return [key for key in keys if key not in map(known.get, names)]

    def new_rows(
        self, data: Any, effects: Any, weights: Any, noisy: bool, timed: bool = False
    ) -> Targets:
        """Read the rows to predict; without `data` they are the fit's own.

        `noisy` says that their errors' variances will be needed, and `timed` their times.
        """
        fitted, unread = self.fitted, self._left_out(effects)
        panel, layout = fitted.panel, fitted.layout
        timed |= noisy and not fitted.errors.stationary
        if data is None:
            if weights is not None:
                raise EcpanelError("weights= is for new data; the fit's own rows keep theirs.")
            codes = {name: key.codes for name, key in panel.keys.items()}
            codes |= dict.fromkeys(unread, np.full(len(panel.index), -1))
            return Targets(
                Columns.of(panel)[:-1], codes, panel.row_weights / fitted.error_scales(),
                panel.index, panel.slopes, panel.position if timed else None,
            )  # fmt: skip
        carries = layout.linked and "entity" not in unread
        if weights is None and layout.weighted and (noisy or carries):
            if fitted.weights_name not in getattr(data, "columns", ()):
                need = "a prediction interval" if noisy else "a forecast of their errors"
                raise EcpanelError(f"The fit is weighted, so {need} needs the new rows' weights=.")
            weights = fitted.weights_name
        count = len(data) if isinstance(data, pd.DataFrame) else 0
        work = f"The {len(panel.names):,} regressors of {count:,} new rows"
        check_memory(2 * len(panel.names) * count, work, "Predict a part of the rows at a time")
        # Without any effect, a row's variance can still depend on its time and on its terms.
        read = len(unread) < len(panel.keys) or timed or (noisy and bool(panel.slope_design.sets))
        panel = panel if carries or timed else replace(panel, linked_by=None)
        options = {"need_labels": read, "weights": weights, "unread": unread}
        if fitted.selection is not None:
            new = fitted.selection.new_rows(panel, data, **options)
        else:
            new = panel.new_rows(data, **options)
        regressors, weights = Columns(np.eye(len(panel.names)), new.regressors), new.weights
        if fitted.errors.unscaled is not fitted.errors and (noisy or carries):
            key = panel.variance_key
            given = key.in_new_rows(panel.new_table(data)) if key else new.slopes[ERRORS]
            weights = (1.0 if weights is None else weights) / fitted.error_scales(given)
        rows = Targets(regressors, new.codes, weights, new.index, new.slopes, new.position, carries)
        if structures := {f: each for f, each in layout.structures.items() if f not in unread}:
            table, places = panel.new_table(data), {}
            for factor, structure in structures.items():
                rows.codes[factor], places[factor] = structure.in_new_rows(panel, table)
            rows = rows._replace(places=places)
        if any((source >= 0).any() for source in new.pending.values()):
            return self._with_forecast_lags(rows, new.pending, panel.new_table(data))
        return rows

    def _with_forecast_lags(
        self, rows: Targets, pending: dict[str, Integers], table: Table
    ) -> Targets:
        """Fill in the lags of the outcome that are themselves forecasts."""
        names, values = self.fitted.layout.names, rows.regressors.form()
        slopes = self.fitted.parameters.coordinates.to_user(self.fitted.estimate.theta)[
            : len(names)
        ]
        moves = responses(pending, dict(zip(names, slopes, strict=True)))
        forecasts = moves @ (slopes @ values + self.predict(rows, None, False)[0])
        for name, source in pending.items():
            values[names.index(name)] += np.append(forecasts, 0.0)[source]
        regressors = Columns(np.eye(len(names)), values)
        return rows._replace(regressors=regressors, responses=moves, levels=self.levels(table))

    def levels(self, table: Table) -> dict[str, Integers]:
        """Code the keys of new rows, with further codes for the levels that the fit lacks."""
        panel = self.fitted.panel
        return {
            name: KeyLabels(source, panel.grouping(name).labels, name)
            .read(table, "a forecast")
            .codes
            for name, source in panel.key_sources.items()
            if name in self.fitted.layout.ranked
        }

    def _recursive_variance(
        self, rows: Targets, new: list[Loadings], noise: Floats | None, covariance: Floats
    ) -> Floats:
        """Return the variance of forecasts that pass their errors on to later ones."""
        assert rows.responses is not None and rows.levels is not None
        moves, variance = rows.responses, np.empty(len(rows.labels))
        exposure = rows.regressors.combine(self.fitted.parameters.basis[:-1, :-1].T)
        exposure -= sum_effects(
            new, self.fitted.effects.split(self.fitted.columns()[:-1].form()).effects
        )
        exposure, loadings = moves @ exposure.T, moves @ design(new)
        for part in pieces(len(variance), piece_length(loadings.shape[1])):
            variance[part] = self.fitted.effects.variance_of(loadings[part].toarray())
        if noise is not None:
            variance += moves.power(2) @ noise
            for name, side, factor in zip(
                self.fitted.layout.ranked, new, self.fitted.effects.factors, strict=True
            ):
                level = np.unique(rows.levels[name], return_inverse=True)[1]
                unseen = indicators([np.where(side.codes < 0, level, -1)], [len(level)])
                variance += factor.ratios[0] * (moves @ unseen).power(2).sum(axis=1)
        return self.fitted.resid * variance + np.sum(exposure @ covariance * exposure, axis=1)

    def predict(
        self, rows: Targets, covariance: Floats | None, noisy: bool
    ) -> tuple[Floats, Floats | None]:
        """Return what the effects and past errors add to Xβ, and the prediction error's spread.

        An unseen level has effect 0, unless a structure links it to others. The spread, given the
        variances, needs `covariance`, that of the working coefficients. Their error counts only for
        the part of a regressor that the predicted effects and errors do not make up for. Unless it
        is `noisy`, the target is the mean over the new error and what is new in unseen effects.
        """
        new, scale = self.fitted.loadings(rows.codes, rows.slopes), self.fitted.parameters.scale
        for name, places in (rows.places or {}).items():
            rank = self.fitted.layout.ranked.index(name)
            new[rank] = self.fitted.extended(name, new[rank], places)
        if covariance is None and all((own.codes < 0).all() for own in new):
            return np.zeros(len(rows.labels)), None
        weights = np.ones(len(rows.labels)) if rows.weights is None else rows.weights
        entity = new[0].codes if rows.carries else np.full(len(weights), -1)
        carried, noise = self.fitted.effects.errors.forecast(entity, rows.position, weights)
        known = sum_effects(new, self.fitted.predicted)[0]
        if rows.carries:
            own = self.fitted.residual() - sum_effects(
                self.fitted.effects.loadings, self.fitted.predicted
            )
            known += carried @ own[0]
        if covariance is None:
            return known / scale, None

        if rows.responses is not None:
            variance = self._recursive_variance(rows, new, noise if noisy else None, covariance)
            return known / scale, np.sqrt(variance) / scale

        few = len(rows.labels) < len(covariance)  # either way reads the fit's rows once for each
        coefficient_error = self._error_by_row if few else self._error_by_column
        variance = coefficient_error(rows.regressors, new, carried, covariance)
        variance += self.fitted.resid * self.fitted.effects.variance(new, carried)
        if noisy:
            variance += self.fitted.resid * noise
            for side, factor in zip(new, self.fitted.effects.factors, strict=True):
                whole = self.fitted.resid * factor.ratios @ np.square(side.terms)
                share = side.unexplained
                variance += np.where(share > 0.0, share * whole, 0.0)
        for name in self.fitted.without_level:  # only its known levels can anchor a prediction
            variance[new[self.fitted.layout.ranked.index(name)].unexplained > _UNANCHORED] = np.inf
        return known / scale, np.sqrt(variance) / scale

    def _error_by_row(
        self, new: Columns, loadings: list[Loadings], carried: sparse.csr_array, covariance: Floats
    ) -> Floats:
        """Return the variance that the coefficients add to each prediction."""
        exposure = new.combine(self.fitted.parameters.basis[:-1, :-1].T)
        known = self.fitted.columns()[:-1]
        for part in pieces(new.nobs, piece_length(known.nobs)):
            some = [own.part(part) for own in loadings]
            weights = self.fitted.effects.forecast_weights(some, carried[part])
            exposure[:, part] -= known.dot(weights).T
        return np.einsum("ij,ij->j", covariance @ exposure, exposure)

    def _error_by_column(
        self, new: Columns, loadings: list[Loadings], carried: sparse.csr_array, covariance: Floats
    ) -> Floats:
        """Return the same as a sum of squares along the axes of the coefficients' covariance."""
        units = np.sqrt(np.abs(np.diag(covariance)))
        units[units == 0] = 1.0
        sizes, axes = np.linalg.eigh(covariance / np.outer(units, units))
        mixture = axes.T * units @ self.fitted.parameters.basis[:-1, :-1].T
        known, new = Columns.of(self.fitted.panel)[:-1].mixed(mixture), new.mixed(mixture)
        variance, seen = np.zeros(new.nobs), any((own.codes >= 0).any() for own in loadings)
        for part in max(known, new, key=lambda columns: columns.nobs).parts():
            exposure = new[part].form()
            if seen:
                split = self.fitted.effects.split(known[part].form())
                exposure -= sum_effects(loadings, split.effects) + (carried @ split.remainder.T).T
            variance += sizes[part] @ np.square(exposure)
        return variance
