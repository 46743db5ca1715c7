"""A likelihood, and the search for all of its maxima."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ecpanel.compiled import Floats
from ecpanel.likelihood.climb import Equations, climb
from ecpanel.likelihood.derivatives import differentiate
from ecpanel.likelihood.expansion import Expansion, expand
from ecpanel.likelihood.strata import Strata, evaluation_cost
from ecpanel.lrc.objective import InfeasibleError, Point, distinct
from ecpanel.lrc.quadratic import TOLERANCE

_COSTLY = 2e4  # multiplications an evaluation, beyond which the sketch is searched instead
# Beyond this, a climb saves its last evaluation. An estimate is then good to 1e-5 of a standard
# error, and a statistic to 1e-6, most of which LRC_α's corrections remove.
_DEAR = 1e8
_SMALL = 400  # rows, below which the likelihood can have any shape and is searched more finely
NOT_EXPANDED = Expansion(math.nan, math.nan, np.empty(0), np.empty((0, 0, 0)), np.empty((0, 0)))


def no_equations(regressors: int, variances: int) -> Equations:
    """Return the equations of an unrestricted fit."""
    return Equations(np.empty((0, regressors)), np.empty(0), np.empty((0, variances)), np.empty(0))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log-likelihood or the REML criterion of some strata, without its constant."""

    strata: Strata
    sketch: Strata
    moments: Floats  # estimates of the variances, to start from
    nobs: int
    reml: bool = False

    @cached_property
    def regressors(self) -> int:
        """The number of coefficients."""
        return len(self.strata.shift) - 1

    @cached_property
    def dof(self) -> float:
        """The power of the residual variance in the determinant."""
        return float(self.nobs - self.reml * self.regressors)

    @cached_property
    def cost(self) -> float:
        """Roughly the multiplications in one evaluation."""
        return evaluation_cost(self.strata)

    @cached_property
    def starts(self) -> Floats:
        """Variances to climb from: the moment estimates, then each factor pooled (0) or within.

        A small panel also gets the rungs between the two.
        """
        small = self.nobs < _SMALL
        resid, largest, sides = self.moments[-1], self.moments[:-1].max(), []
        for factor in range(len(self.moments) - 1):
            unit = resid / self.sketch.loadings[1 + factor, factor]
            # An effect that one factor's fixed effects show can belong to the other, through X.
            large = max(1e3 * unit, 10 * largest)
            rungs = 1 + math.ceil(math.log(large / unit, 2e3)) if small else 1
            sides.append([0.0, *(large * (2 * unit / large) ** np.linspace(0, 1, rungs))])
        return np.array([self.moments, *product(*sides, [resid])])

    def expansion(self, variances: Floats) -> Expansion:
        """Expand at the ratios of these variances."""
        major, minor = np.append(variances[:-1] / variances[-1], 0.0)[:2]
        return expand(self.strata, self.reml, major, minor)

    def evaluate(self, theta: Floats) -> Point:
        """Evaluate at coefficients and variances, of which the last is positive."""
        expansion = self.expansion(theta[self.regressors :])
        return Point(theta, *differentiate(expansion, self.dof, theta), state=expansion)

    def _climb(
        self, strata: Strata, equations: Equations, start: Floats, known: Expansion | None
    ) -> Point:
        restricted = len(equations.coefficient_values) or len(equations.variance_values)
        # A free fit goes to rounding error, so that it does not matter which start reached it.
        fresh, tolerance = known is None, TOLERANCE if restricted else 1e-20
        if self.cost > _DEAR and strata is self.strata:
            tolerance = 1e-6 if restricted else 1e-10
        theta, value, score, observed, expected, expansion, evaluations, decrement = climb(
            strata, self.reml, self.dof, equations, start, known or NOT_EXPANDED, fresh, tolerance
        )
        return Point(
            theta, value, score, observed, expected, decrement, evaluations, None, expansion
        )

    def find_maxima(self) -> list[Point]:
        """Return the distinct unrestricted maxima, best first."""
        return self.maximize(no_equations(self.regressors, len(self.moments)), [], explore=True)

    def maximize(self, equations: Equations, near: Sequence[Point], explore: bool) -> list[Point]:
        """Return the distinct maxima reached from `near`, and if `explore` from all the starts."""
        found = [
            self._climb(self.strata, equations, point.theta[self.regressors :], point.state)
            for point in near
        ]
        if explore or not any(math.isfinite(point.value) for point in found):
            starts = self._promising(equations, found)
            found += [self._climb(self.strata, equations, start, None) for start in starts]
        return distinct(found)

    def _promising(self, equations: Equations, found: Sequence[Point]) -> Sequence[Floats]:
        """Return the starts worth a climb: all if that is cheap, else the sketch's maxima."""
        if self.cost < _COSTLY or self.nobs < _SMALL or self.sketch is self.strata:
            return list(self.starts[1:] if found else self.starts)
        try:
            peaks = distinct([self._climb(self.sketch, equations, s, None) for s in self.starts])
        except InfeasibleError:
            return []
        if len(peaks) == 1 and any(math.isfinite(point.value) for point in found):
            return []
        return [peak.theta[self.regressors :] for peak in peaks]
