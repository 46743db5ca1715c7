"""The likelihood, and the refinement of its probes until their error is negligible."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ecpanel.likelihood.iterative.determinant import Estimator
from ecpanel.likelihood.iterative.expansion import CrossedStatistics
from ecpanel.likelihood.iterative.sums import ColumnSums
from ecpanel.likelihood.search.climb import Equations
from ecpanel.likelihood.search.intercepts import InterceptLikelihood
from ecpanel.lrc.objective import Point
from ecpanel.lrc.statistics import covariance
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.conjugate import NotConvergedError
from ecpanel.numerics.tolerances import PROBED

FIRST_GROUPS, MOST_GROUPS = 16, 1024
_DEVIATIONS = 2.0  # an error is stated as so many of its standard deviations
MARGIN = 0.9  # the share of the allowed error at which probes are added, so that REML meets it too
_LOGLIK_ERROR = 0.1
_LEAST_ERRORS = 1e-6  # their share of the pooled residuals' variance
_MOST_WORK = 4e6  # groups times dummies, from which the log-likelihood is refined no further


def _loglik_error(variance: float) -> float:
    """Return the error of the log-likelihood, given the variance of log|V|."""
    return _DEVIATIONS * math.sqrt(variance) / 2


@dataclass(frozen=True, eq=False)
class IterativeLikelihood(InterceptLikelihood):
    """Its `peaks` are the variances at the maxima that were found with fewer probes, or by ML."""

    solver = "iterative"
    basis: Floats = field(kw_only=True)
    linked: Integers = field(kw_only=True)  # the sparse dummies' `linked_order`
    peaks: tuple[Floats, ...] = field(kw_only=True, default=())
    value_variance: float = field(kw_only=True, default=0.0)  # that of log|V|, with its offset

    def _drawn_effects(self, variances: Floats, rng: np.random.Generator) -> Floats:
        crossing = self.statistics.crossing
        spreads = np.sqrt(variances).repeat(crossing.rows.levels)
        return crossing.design(0) @ (rng.standard_normal(len(spreads)) * spreads)

    def drawn(self, theta: Floats, rng: np.random.Generator, *batch: int) -> CrossedStatistics:
        assert not batch
        crossing, count = self.statistics.crossing, self.regressors
        rows, weights = crossing.rows, crossing.rows.weights
        response = rng.standard_normal(self.nobs)
        response *= np.sqrt(theta[-1] / (1.0 if weights is None else weights))
        response += self._drawn_effects(theta[count:-1], rng)
        for part, _ in rows.chunks():
            response[part] += self.basis[:, :-1] @ theta[:count] @ rows.columns(part)
        sums = ColumnSums.of(crossing, self.basis, response)
        return CrossedStatistics(sums, self.statistics.estimator)

    def _promising(self, equations: Equations, found: Sequence[Point]) -> Sequence[Floats]:
        if equations is self.no_equations and self.peaks:
            return self.peaks
        return super()._promising(equations, found)

    def errors(self, point: Point) -> tuple[float, float]:
        """Return the error of an estimate, in standard errors, and that of its value."""
        noise = self.statistics.partial(point.state.ratios).noise.gradient
        return self.error_of(point, noise), _loglik_error(self.value_variance)

    def error_of(self, point: Point, noise: Floats) -> float:
        """Return the first, given the covariance of the errors in the gradient of log|V|."""
        logdet, information = point.state.logdet, point.state.information
        # Twice the ratios' information, beside the residual variance
        information = np.triu(information) + np.triu(information, 1).T
        information -= np.outer(logdet.gradient, logdet.gradient) / self.terms.dof
        spread = covariance(information, None)[: len(noise), : len(noise)]
        return _DEVIATIONS * math.sqrt(abs(np.sum(spread * noise)) / 2)

    def check_errors(self) -> None:
        """Raise if they are too small for the solver."""
        if self.moments[-1] < _LEAST_ERRORS:
            raise NotConvergedError(
                "The effects so dwarf the errors that the iterative solver would lose its digits. "
                "Use solver='exact', or check that the outcome varies within the levels."
            )

    def refined(self) -> IterativeLikelihood:
        """Add probes until the estimate is accurate, and return the likelihood anchored there."""
        found, groups, crossing = self, FIRST_GROUPS, self.statistics.crossing
        largest = min(crossing.rows.levels[1], MOST_GROUPS)
        self.check_errors()
        while True:
            maxima = found.find_maxima()
            ratios, excess = maxima[0].state.ratios, found.errors(maxima[0])[0] / PROBED
            peaks = tuple(point.theta[self.regressors :] for point in maxima)
            if not excess > MARGIN or groups >= largest:
                return replace(found._anchored(ratios, groups), peaks=peaks)
            groups = min(groups * (4 if excess > 2 else 2), largest)
            estimator = Estimator.near(crossing, ratios[: crossing.factors], self.linked, groups)
            statistics = CrossedStatistics(self.statistics.sums, estimator)
            found = replace(self, statistics=statistics, peaks=peaks)

    def _anchored(self, ratios: Floats, groups: int) -> IterativeLikelihood:
        """Correct the value by more probes, which one evaluation can afford."""
        sums, estimator = self.statistics.sums, self.statistics.estimator
        anchor = self.statistics.partial(ratios)
        value, variance = anchor.logdet.value, anchor.noise.value
        while _loglik_error(variance) > _LOGLIK_ERROR and groups * len(self.linked) < _MOST_WORK:
            groups *= 4
            finer = Estimator.near(estimator.crossing, anchor.ratios, self.linked, groups)
            value, variance = finer.value(anchor.ratios)
        estimator = replace(estimator, offset=value - anchor.logdet.value)
        anchor = anchor._replace(logdet=anchor.logdet._replace(value=value))
        statistics = CrossedStatistics(sums, estimator, anchor)
        return replace(self, statistics=statistics, value_variance=variance)
