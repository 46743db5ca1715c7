"""The estimator of Hausman and Taylor (1981), with the variances of plm's `pht` and of Stata.

Every regressor's variation within entities is an instrument, and so is the entity mean of each
that is not correlated with the effects. M is [X y] with X orthonormal. A *constant* is any
combination of the regressors that does not vary within entities.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.sums.rows import totals_by
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers

METHOD, TITLE = "hausman_taylor", "Hausman-Taylor"
_NOTHING = 1e-7  # of a column's length
_CONSTANT = 1e-12  # a share of its sum of squares that lies within entities


class TooFewInstrumentsError(Exception):
    """So many more are needed."""

    def __init__(self, missing: int) -> None:
        self.missing = missing


class Overidentification(NamedTuple):
    """Sargan's statistic or, with clusters, Hansen's."""

    statistic: float
    df: int


def _span(columns: Floats, length: float) -> Floats:
    """Return an orthonormal basis for columns whose full length is this."""
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, sizes > _NOTHING * length]


class HausmanTaylor:
    """The fit of (k + 1, n) `columns`. The exogenous regressors span (k, e) combinations."""

    def __init__(self, columns: Floats, entity: Integers, exogenous: Floats) -> None:
        self._entity, counts, nobs = entity, np.bincount(entity), len(entity)
        means = totals_by(entity, len(counts), columns) / counts
        self._roots, self._within = np.sqrt(counts), columns - means[:, entity]
        self._gram, between = self._within @ self._within.T, (means * self._roots).T
        sizes, axes = np.linalg.eigh(self._gram[:-1, :-1])
        varies = sizes > _CONSTANT * nobs
        self._varying, constants = axes[:, varies] / np.sqrt(sizes[varies]), axes[:, ~varies]
        exogenous = np.linalg.qr(exogenous)[0]
        self._means = _span(between[:, :-1] @ exogenous, math.sqrt(nobs))
        reached = self._means.T @ between[:, :-1] @ constants
        if missing := constants.shape[1] - _span(reached, math.sqrt(nobs)).shape[1]:
            raise TooFewInstrumentsError(missing)
        self.strength = self._strength(between[:, :-1] @ constants)
        self.variances = self._variances(between, constants, exogenous)

        effect, resid = max(self.variances[0], 0.0), self.variances[1]
        self._between = between / np.sqrt(1 + counts * effect / resid)[:, None]
        # The instruments' products with the quasi-demeaned columns
        self._moments = np.vstack(
            [self._varying.T @ self._gram[:-1], self._means.T @ self._between]
        )
        self.slopes = np.linalg.lstsq(self._moments[:, :-1], self._moments[:, -1], rcond=None)[0]
        self._residual = residual = np.append(-self.slopes, 1.0)
        squares = residual @ self._gram @ residual + np.sum(np.square(self._between @ residual))
        self._spread = squares / (nobs - len(self.slopes))

    def _strength(self, constants: Floats) -> float:
        """Return Cragg and Donald's F for the correlated constants, in the entities' means."""
        shares = np.linalg.svd(self._means.T @ np.linalg.qr(constants)[0], compute_uv=False) ** 2
        own = int(np.sum(shares > 1 - _NOTHING))  # these are their own instruments
        (entities, instruments), least = self._means.shape, shares.min(initial=1.0)
        if own == len(shares):
            return math.inf
        return float(least / (1 - least) * (entities - instruments) / (instruments - own))

    def _variances(self, between: Floats, constants: Floats, exogenous: Floats) -> Floats:
        """Regress the fixed effects on the constants, with the exogenous regressors' help."""
        nobs, entities = len(self._entity), len(between)
        residual = np.append(-self._varying @ (self._varying.T @ self._gram[:-1, -1]), 1.0)
        resid, effects = residual @ self._gram @ residual / (nobs - entities), between @ residual
        instruments, levels = between[:, :-1] @ exogenous, between[:, :-1] @ constants
        slopes = np.linalg.lstsq(instruments.T @ levels, instruments.T @ effects, rcond=None)[0]
        total = np.sum(np.square(effects - levels @ slopes)) / entities
        return np.array([(total - resid) * np.mean(self._roots**-2.0), resid])

    @property
    def information(self) -> Floats:
        """The inverse of the coefficients' plain covariance."""
        return self._moments[:, :-1].T @ self._moments[:, :-1] / self._spread

    def _moment_variance(self, clusters: Integers) -> Floats:
        """Return the moments' variance, given each entity's cluster."""
        errors, count = self._residual @ self._within, len(self._roots)
        within = self._varying.T @ totals_by(self._entity, count, self._within[:-1] * errors)
        scores = np.vstack([within, self._means.T * (self._between @ self._residual)])
        scores = totals_by(clusters, int(clusters.max()) + 1, scores)
        return scores @ scores.T

    def score_variance(self, clusters: Integers) -> Floats:
        """Return the middle of the sandwich around `information`, without a correction."""
        slopes = self._moments[:, :-1] / self._spread
        return slopes.T @ self._moment_variance(clusters) @ slopes

    def overidentification(self, clusters: Integers | None) -> Overidentification:
        """Test that the instruments beyond those that are needed are valid."""
        moments, df = self._moments, len(self._moments) - len(self.slopes)
        if not df:
            raise EcpanelError(
                "The Hausman-Taylor fit is just identified, so there is nothing to test. Name "
                "fewer regressors in correlated=, or add an exogenous one that varies over time."
            )
        if clusters is None:
            statistic = np.sum(np.square(moments @ self._residual)) / self._spread
            return Overidentification(float(statistic), df)
        if clusters.max() < len(moments):
            raise EcpanelError(
                f"The {clusters.max() + 1:,} clusters are too few to test {len(moments):,} "
                "instruments. Leave out some regressors."
            )
        values, axes = np.linalg.eigh(self._moment_variance(clusters))
        white = (axes / np.sqrt(values)).T @ moments
        left = white[:, -1] - white[:, :-1] @ np.linalg.lstsq(white[:, :-1], white[:, -1], None)[0]
        return Overidentification(float(left @ left), df)
