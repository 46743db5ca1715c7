"""A likelihood, and the search for all of its maxima."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import ClassVar

import numpy as np
from scipy.linalg import eigh

from ecpanel.likelihood.derivatives import Terms, differentiate, ratios_of
from ecpanel.likelihood.dispatch import Sampler, Statistics, expand
from ecpanel.likelihood.domain import (
    LEAST_INFORMATION,
    RESID,
    ParameterBlock,
    cone_table,
    domain_table,
    each_parameter,
)
from ecpanel.likelihood.expansion import NOT_EXPANDED, Expansion
from ecpanel.likelihood.search.climb import Climb, Equations, climb
from ecpanel.likelihood.sums.rows import Fold, Rows
from ecpanel.lrc.objective import InfeasibleError, Point, distinct
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.deferral import as_python
from ecpanel.numerics.tolerances import SETTLED

SMALL = 400  # rows, below which the likelihood can have any shape and is searched more finely
# A free fit goes to rounding error, so that it does not matter which start reached it.
_FREE_DECREMENT = 1e-20
# Where a costly climb stops early. LRC_α's corrections remove most of the error that is left.
_EARLY_FREE_DECREMENT, _EARLY_RESTRICTED_DECREMENT = 1e-10, 1e-6
_APPROXIMATE_DECREMENT = 1e-6  # the approximation's maxima are only starts
_ROUGH_DECREMENT = 1e-2
WITHIN_RATIO = 1e3  # times a level's weight: a start that is as good as fixed effects
_MOST_SHARED = 0.999  # a squared canonical correlation between the two blocks' scores
_NEARBY = 10.0  # in the log-likelihood; confidence limits lie within this of a maximum


def _as_point(end: Climb) -> Point:
    return Point(*end[:-1])._replace(state=end.expansion)


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """The log-likelihood or the REML criterion of some statistics, without its constant."""

    statistics: Statistics
    regressors: int
    moments: Floats  # estimates of the variances, to start from
    nobs: int
    cost: float  # roughly the multiplications in one evaluation
    order: int  # of its largest matrix
    blocks: tuple[ParameterBlock, ...]
    reml: bool = False
    has_slopes: bool = False
    incidental: bool = False  # the errors' variances rest on a few rows each
    dynamic: bool = False  # some regressors are lags of the outcome
    reduce: Callable[[Fold], Likelihood] | None = None  # what made it, if it is to be made again
    solver: ClassVar[str] = "exact"
    compiled: ClassVar[bool] = True  # kernels expand the statistics
    in_ratios: ClassVar[bool] = True  # they are expanded in ratios to the residual variance

    @cached_property
    def terms(self) -> Terms:
        """What the kernels need to know of the criterion."""
        dof = float(self.nobs - self.reml * self.regressors)
        names = list(each_parameter(self.blocks))
        resid = names.index(RESID) if RESID in names else -1
        scale = resid if self.in_ratios else len(names)
        costly = self.cost > short_cuts.EARLY_STOP_FROM
        # All models with slopes share one compiled maximiser, even if their table is empty.
        cones = cone_table(self.blocks) if self.has_slopes else None
        return Terms(self.reml, dof, scale, resid, domain_table(self.blocks), cones, costly)

    def cones(self, coefficients: int) -> Integers | None:
        """Return the cone table of a vector in which so many coefficients come first."""
        cones = self.terms.cones
        return None if cones is None or not len(cones) else cones + np.array([coefficients, 0])

    @cached_property
    def approximate_statistics(self) -> Statistics | None:
        """Cheaper statistics with about the same maxima, if there are any."""
        return None

    @cached_property
    def no_equations(self) -> Equations:
        """The equations of an unrestricted fit."""
        rows = np.empty((0, self.regressors)), np.empty((0, len(self.moments)))
        return Equations(rows[0], np.empty(0), rows[1], np.empty(0))

    @cached_property
    @abstractmethod
    def starts(self) -> Floats:
        """Values of the covariance's parameters to climb from."""

    @abstractmethod
    def sampler(self) -> Sampler:
        """Return what supplies `redraw` with random numbers, and with statistics to overwrite."""

    def has_exact_information(self, point: Point) -> bool:
        """Tell whether the variances' information is free of floors, and has most of its digits."""
        limits = [block.exact_within for block in each_parameter(self.blocks).values()]
        within = np.abs(point.theta[-len(limits) :]) < limits
        return bool(within.all()) and not len(self.flat(point))

    def errors(self, point: Point) -> tuple[float, float]:
        """Return the solver's error in an estimate, in standard errors, and that in its value."""
        return 0.0, 0.0

    def loose(self) -> Floats:
        """Return as rows the directions of the variances that the data may not identify."""
        return np.empty((0, len(self.moments)))

    def flat(self, point: Point) -> Integers:
        """Return the places of the parameters whose information is at its floor."""
        floors = self.terms.domain[LEAST_INFORMATION]
        first = len(point.theta) - len(floors)
        at_floor = (floors > 0) & (np.diag(point.expected)[first:] <= floors)
        return first + np.flatnonzero(at_floor)

    def expansion(self, variances: Floats) -> Expansion:
        """Expand at the ratios of these variances."""
        return expand(self.statistics, self.reml, ratios_of(variances, self.terms))

    def evaluate(self, theta: Floats) -> Point:
        """Evaluate at coefficients and variances inside the domain."""
        expansion = self.expansion(theta[self.regressors :])
        found = differentiate(expansion.along(theta), self.terms, theta)
        return self._joined(Point(theta, *found, state=expansion))

    def _joined(self, point: Point) -> Point:
        """Give a dynamic model's information its block between coefficients and variances.

        A lag holds earlier errors, so X'V⁻¹VₐV⁻¹u does not expect zero. Like X'V⁻¹X, it is taken
        as observed, which needs no model of how the regressors and the initial rows arose.
        """
        if self.dynamic and math.isfinite(point.value):
            head, tail = slice(self.regressors), slice(self.regressors, None)
            cross, joined = point.observed[head, tail], point.expected
            with suppress(np.linalg.LinAlgError):  # noise must not make it indefinite
                shared = cross @ np.linalg.solve(joined[tail, tail], cross.T)
                most = eigh(shared, joined[head, head], eigvals_only=True, check_finite=False)[-1]
                cross = cross * math.sqrt(_MOST_SHARED / max(most, _MOST_SHARED))
            joined[head, tail], joined[tail, head] = cross, cross.T
        return point

    def of_rows(self, rows: Rows) -> Likelihood:
        """Return the likelihood of other values in the same rows, in the same coordinates."""
        assert self.reduce is not None
        return replace(self.reduce(lambda summarise: summarise(rows)), dynamic=self.dynamic)

    def _climb(
        self, statistics: Statistics, equations: Equations, start: Floats, known: Expansion | None
    ) -> Point:
        restricted = len(equations.coefficient_values) or len(equations.variance_values)
        tolerance = SETTLED if restricted else _FREE_DECREMENT
        if statistics is not self.statistics:
            tolerance = _APPROXIMATE_DECREMENT
        elif self.terms.costly:
            tolerance = _EARLY_RESTRICTED_DECREMENT if restricted else _EARLY_FREE_DECREMENT
        fresh, expansion = known is None, known or NOT_EXPANDED
        run = climb if self.compiled else as_python(climb)
        end = run(statistics, self.terms, equations, start, expansion, fresh, tolerance)
        return self._joined(_as_point(end))

    @cached_property
    def _maxima(self) -> list[Point]:
        return self.maximize(self.no_equations, [], explore=True)

    def find_maxima(self) -> list[Point]:
        """Return the distinct unrestricted maxima, best first."""
        return list(self._maxima)

    def rough_maximum(self) -> Point:
        """Return the highest end of short climbs from the starts."""
        problem = self.statistics, self.terms, self.no_equations
        starts = self._promising(self.no_equations, []) or [self.moments]
        ends = (climb(*problem, start, NOT_EXPANDED, False, _ROUGH_DECREMENT) for start in starts)
        end = max(ends, key=lambda end: end.value)
        return _as_point(end)

    def _is_near_the_top(self, found: Sequence[Point]) -> bool:
        """Tell whether a restricted fit lies where a large panel's likelihood is near quadratic."""
        large = self.nobs >= short_cuts.FEW_STARTS_FROM
        return large and any(point.value > self._maxima[0].value - _NEARBY for point in found)

    def maximize(self, equations: Equations, near: Sequence[Point], explore: bool) -> list[Point]:
        """Return the distinct maxima reached from `near`, and if `explore` from all the starts."""
        found = [
            self._climb(self.statistics, equations, point.theta[self.regressors :], point.state)
            for point in near
        ]
        if explore or not any(math.isfinite(point.value) for point in found):
            found += self.explore(equations, found)
        return self.ranked(equations, found)

    def has_run_away(self, point: Point) -> bool:
        """Tell whether a climb ended at a pole, where the likelihood may grow without bound."""
        return False

    def ranked(self, equations: Equations, ends: Sequence[Point]) -> list[Point]:
        """Sort the distinct maxima. One that ran away counts only if the estimate did, or all."""
        found = distinct(ends)
        if len(found) == 1 or equations is self.no_equations or self.has_run_away(self._maxima[0]):
            return found
        return [point for point in found if not self.has_run_away(point)] or found

    def explore(self, equations: Equations, found: Sequence[Point]) -> list[Point]:
        """Return the maxima that further starts reach, given the values of those `found`."""
        return self._climb_from(self._promising(equations, found), equations)

    def _climb_from(self, starts: Iterable[Floats], equations: Equations) -> list[Point]:
        ends = (self._climb(self.statistics, equations, start, None) for start in starts)
        return [point for point in ends if math.isfinite(point.value)]

    def _distinct_starts(self, equations: Equations) -> list[Floats]:
        """Keep one of any extreme starts that differ only in variances which the equations fix."""
        rows, (moments, *extremes) = equations.variance_rows.tolist(), self.starts
        alone = [row for row in rows if row.count(0.0) == len(row) - 1]
        if not alone:
            return [moments, *extremes]
        free = [not any(column) for column in zip(*alone, strict=True)]
        return [moments, *{tuple(compress(start, free)): start for start in extremes}.values()]

    def _promising(self, equations: Equations, found: Sequence[Point]) -> Sequence[Floats]:
        """Return the starts worth a climb: all if that's cheap, else the approximation's maxima."""
        starts = list(self.starts) if self.nobs < SMALL else self._distinct_starts(equations)
        cheap = self.cost < short_cuts.APPROXIMATE_FROM or self.nobs < SMALL
        if cheap or self.approximate_statistics is None:
            return starts[1:] if found else starts
        try:
            peaks = distinct(
                [self._climb(self.approximate_statistics, equations, s, None) for s in starts]
            )
        except InfeasibleError:
            return []
        if len(peaks) == 1 and any(math.isfinite(point.value) for point in found):
            return []
        return [peak.theta[self.regressors :] for peak in peaks]
