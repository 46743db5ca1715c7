"""The likelihood as the search for one quantity's limits sees it, where evaluations are costly.

Restricted fits are climbed on the polynomial of an exact expansion, in the one coefficient that is
tested and the variances. A fit stands if a bound on the polynomial's error is negligible there.
Otherwise the likelihood is expanded at that fit, and the climb repeated.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.derivatives import differentiate, ratios_of, scale_of
from ecpanel.likelihood.domain import cones_of, margins_of, on_boundary, on_margin
from ecpanel.likelihood.expansion import NOT_EXPANDED
from ecpanel.likelihood.profile.exact import ExactExpansion
from ecpanel.likelihood.profile.taylor import Taylor, expand_taylor
from ecpanel.likelihood.score_variance import ScoreVariance
from ecpanel.likelihood.search.climb import Equations, Search, climb
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.lrc.objective import (
    Constraint,
    Coordinates,
    InfeasibleError,
    Objective,
    Point,
    distinct,
)
from ecpanel.lrc.statistics import covariance
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.tolerances import CONVERGED, SETTLED

_ERROR = {"exact": 5e-7, "iterative": 1e-3}  # allowed in a limit, in standard errors, by solver
_REACH = 0.25  # the relative change in V beyond which a polynomial is no guide
_MOST_EXPANSIONS = 4  # for one fit, before it is left to the exact climb
_AT_LIMIT = 4.0  # about the statistic there
# The statistic's slope per standard error is twice its root. Beyond this many times the root, the
# standard error is no measure of the interval.
_STEEPEST = 20.0
_FACTOR_GAIN = 4.0  # a margin for directions in which the sandwich is much larger
# A null that pulls the effects' variances by fewer standard errors makes no new maximum.
_PULL = 0.1


class _Model(NamedTuple):
    """What a point keeps, so that a later fit can start from it."""

    exact: ExactExpansion
    taylor: Taylor


def _spread(point: Point) -> Floats:
    return covariance(point.expected, point.variance)


def _standard_errors(point: Point) -> Floats:
    return np.sqrt(np.abs(np.diag(_spread(point))))


class Profile(Objective):
    """The parameters are `rows` @ β less its estimate, if there is a row, and the variances."""

    has_expected = True

    def __init__(
        self,
        likelihood: Likelihood,
        equations: Callable[[Constraint], Equations | None],
        score_variance: ScoreVariance | None,
        rows: Floats,
        peaks: Sequence[tuple[Point, ExactExpansion]],
        bounds: tuple[Floats, Floats],
    ) -> None:
        self._likelihood, self._equations = likelihood, equations
        self._score_variance = score_variance
        self._rows, self._kept = rows, len(rows)
        beta, count = peaks[0][0].theta[: likelihood.regressors], len(likelihood.moments)
        self._origin = rows @ beta
        self.lower, self.upper = (side[len(beta) - self._kept :] for side in bounds)
        self.offset = np.append(beta, np.zeros(count))
        self.matrix = np.zeros((len(self.offset), self._kept + count))
        self.matrix[: len(beta), : self._kept] = (rows / np.sum(rows**2, axis=1)[:, None]).T
        self.matrix[len(beta) :, self._kept :] = np.eye(count)
        size = self._kept + count
        self.names = ("",) * size  # only a whole objective's are ever shown
        self.coordinates = Coordinates(np.zeros(size), np.eye(size), np.eye(size))
        self.maxima = [self._narrow(*peak) for peak in peaks]
        self._errors = _standard_errors(self.maxima[0])
        self._spreads = [_spread(self.maxima[0]), _spread(self.with_variance(self.maxima[0]))]
        self.cones = cones_of(likelihood.blocks, self._kept)
        self.margins = margins_of(likelihood.blocks)

    def _model(self, exact: ExactExpansion) -> _Model:
        return _Model(exact, exact.polynomial(self._rows, self._origin))

    def _ratios(self, point: Point) -> Floats:
        return ratios_of(point.theta[self._kept :], self._likelihood.terms)

    def _evaluate(self, theta: Floats, model: _Model) -> Point:
        terms = self._likelihood.terms
        ratios = ratios_of(theta[self._kept :], terms)
        expansion = expand_taylor(model.taylor, terms.reml, ratios)
        return Point(theta, *differentiate(expansion, terms, theta), state=model)

    def _narrow(self, point: Point, exact: ExactExpansion | None = None) -> Point:
        """Restate an exact fit in these parameters."""
        beta, variances = np.split(point.theta, [self._likelihood.regressors])
        model = self._model(exact or ExactExpansion(self._likelihood, point.state))
        theta = np.append(self._rows @ beta - self._origin, variances)
        return self._evaluate(theta, model)._replace(decrement=point.decrement)

    def maximize(self, constraint: Constraint, near: Sequence[Point], explore: bool) -> list[Point]:
        """Return the distinct maxima under equations on the quantity itself."""
        on_kept, on_variances = np.split(constraint.rows, [self._kept], axis=1)
        rows = np.hstack([on_kept @ self._rows, on_variances])
        whole = self._equations(Constraint(rows, constraint.values + on_kept @ self._origin))
        assert whole is not None
        own = whole._replace(coefficient_rows=np.empty((0, 0)))
        if self._kept:
            own = whole._replace(
                coefficient_rows=on_kept.copy(), coefficient_values=constraint.values
            )

        # The score along each of these is the statistic's slope, per standard error.
        units = constraint.rows / np.linalg.norm(constraint.rows, axis=1, keepdims=True)
        found, tested = [], 2 * units * self._least_errors(units)[:, None]
        for start in near:
            with suppress(InfeasibleError):
                found.append(self._follow(start, own, tested) or self._climb_exactly(start, whole))
        if not found or (explore and self._pulls(found[0])):
            found += map(self._narrow, self._likelihood.explore(whole, found))
        return distinct(found)

    def _least_errors(self, rows: Floats) -> Floats:
        """Return the standard errors of some rows: the plain or the robust, whichever is less."""
        return np.sqrt(np.fmin(*(np.abs(np.sum(rows @ own * rows, 1)) for own in self._spreads)))

    def _follow(self, start: Point, equations: Equations, tested: Floats) -> Point | None:
        """Climb on polynomials, if the maximum is within their reach."""
        likelihood, model, point = self._likelihood, start.state, start
        for _ in range(_MOST_EXPANSIONS):
            variances = point.theta[self._kept :]
            end = climb(
                model.taylor, likelihood.terms, equations, variances, NOT_EXPANDED, Search(SETTLED)
            )
            point = Point(*end[:-1], None, model)
            distance = model.exact.distance(end.expansion.ratios)
            if not (math.isfinite(end.value) and end.decrement < CONVERGED and distance < _REACH):
                return None
            steepest = _STEEPEST * math.sqrt(2 * abs(self.maxima[0].value - point.value))
            allowed = _ERROR[likelihood.solver] * min(np.abs(tested @ point.score).max(), steepest)
            if self._error(point, distance) <= allowed:
                return point
            model = self._model(
                ExactExpansion(likelihood, likelihood.expansion(point.theta[self._kept :]))
            )
        return None

    def _climb_exactly(self, start: Point, equations: Equations) -> Point:
        whole = start._replace(
            theta=self.offset + self.matrix @ start.theta, state=start.state.exact.expansion
        )
        return self._narrow(self._likelihood.maximize(equations, [whole], explore=False)[0])

    def _error(self, point: Point, distance: float) -> float:
        """Bound what the terms that the polynomial lacks could add to the statistic.

        The likelihood ratio errs by the next order of the value. The correction for a variance at
        zero, and a robust variance's factor, rest on the score and the information too.
        """
        (exact, taylor), terms = point.state, self._likelihood.terms
        step = self._ratios(point) - taylor.centre
        residual = np.append(-point.theta[: self._kept], 1.0)
        logdet, *forms = taylor.hessian @ step @ step / 2
        scale = scale_of(point.theta[self._kept :], terms)
        squares = np.outer(residual, residual).ravel() @ forms / scale
        second = abs(logdet) + abs(squares)

        correction = _AT_LIMIT * (self._score_variance is not None and not self._kept)
        at_zero = on_boundary(point.theta, self.lower, self.cones)
        at_zero[self._kept :] |= on_margin(terms.domain, point.theta[self._kept :])
        if at_zero.any():
            # Parameters that are hard to tell apart magnify an error in the information.
            errors = _standard_errors(point)
            inflation = np.max(np.abs(np.diag(point.expected)) * errors**2)
            correction += inflation * np.sum((point.score * errors)[at_zero] ** 2)
        error = distance ** (1 + exact.cubic) * (math.sqrt(second) + 2 * math.sqrt(correction)) ** 2
        if self._score_variance is not None and self._kept:
            # A coefficient's factor has X'V⁻¹X to second order; a small factor is the most exposed.
            ratio = (point.score[0] * self._errors[0]) ** 2
            least = self._least_errors(np.eye(1, len(point.theta)))[0]
            error += _FACTOR_GAIN * self._errors[0] / least * ratio * distance**3
        return error

    def _pulls(self, restricted: Point) -> bool:
        """Tell whether the null draws on the effects' variances enough to make other maxima."""
        if not self._kept or len(self.maxima) > 1:
            return True
        free = self.maxima[0]
        held = self._evaluate(np.append(restricted.theta[0], free.theta[1:]), free.state)
        pull = ((held.score - free.score) * self._errors)[1:]
        pull = pull[np.arange(len(pull)) != self._likelihood.terms.scale]
        return bool(np.abs(pull).max() > _PULL)

    def evaluate(self, theta: Floats) -> Point:
        expansion = self._likelihood.expansion(theta[self._kept :])
        return self._evaluate(theta, self._model(ExactExpansion(self._likelihood, expansion)))

    def has_exact_information(self, point: Point) -> bool:
        return self._likelihood.has_exact_information(point)

    def value_at_pole(self, constraint: Constraint, restricted: Point) -> float | None:
        return self._likelihood.value_at_pole(constraint, restricted)

    def with_variance(self, point: Point) -> Point:
        """Fill in the block of I_n that the test uses: the coefficient's, or the variances'."""
        if self._score_variance is None:
            return point
        if not self._kept:
            return point._replace(variance=self._score_variance.trailing(point.expected))
        variance = point.expected.copy()
        precision = point.state.exact.precision(self._ratios(point))
        variance[0, 0] *= self._score_variance.factor(precision, self._rows[0])
        return point._replace(variance=variance)
