"""A likelihood, and the search for all of its maxima."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import ClassVar

import numpy as np

from ecpanel.likelihood.derivatives import Terms, differentiate, ratios_of
from ecpanel.likelihood.domain import (
    FLAT_FROM,
    HIGH_POLE,
    LEAST_INFORMATION,
    LOW_POLE,
    RESID,
    SCALES,
    ParameterBlock,
    admits,
    cones_of,
    domain_table,
    each_parameter,
)
from ecpanel.likelihood.expansion import NOT_EXPANDED, Expansion, Statistics, expand_once
from ecpanel.likelihood.search.climb import NO_MAXIMA, Climb, Equations, Maxima, Search, climb
from ecpanel.likelihood.sums.rows import Fold, Rows
from ecpanel.lrc.objective import Constraint, Point, distinct
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.tolerances import MAX_EVALUATIONS, SETTLED, USABLE

SMALL = 400  # rows, below which the likelihood can have any shape and is searched more finely
# A free fit goes to rounding error, so that it does not matter which start reached it.
_FREE_DECREMENT = 1e-20
# Where a costly climb stops early. LRC_α's corrections remove most of the error that is left.
_EARLY_FREE_DECREMENT, _EARLY_RESTRICTED_DECREMENT = 1e-10, 1e-6
_APPROXIMATE_DECREMENT = 1e-6  # the approximation's maxima are only starts
_ROUGH_DECREMENT = 1e-2
WITHIN_RATIO = 1e3  # times a level's weight: a start that is as good as fixed effects
_AT_POLE = 2e-10  # nearer to one, too few digits of the distance are left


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
    incidental: bool = False  # the errors' variances rest on a few rows each
    reduce: Callable[[Fold], Likelihood] | None = None  # what made it, if it is to be made again

    in_ratios: bool = True  # the statistics are expanded in ratios to the errors' one variance

    solver: ClassVar[str] = "exact"

    @cached_property
    def terms(self) -> Terms:
        """What the kernels need to know of the criterion."""
        dof = float(self.nobs - self.reml * self.regressors)
        names = list(each_parameter(self.blocks))
        scale = names.index(RESID) if self.in_ratios else len(names)
        costly = self.cost > short_cuts.EARLY_STOP_FROM
        domain, cones = domain_table(self.blocks), cones_of(self.blocks)
        return Terms(self.reml, dof, scale, domain, cones, costly)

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
    def drawn(self, theta: Floats, rng: np.random.Generator, *batch: int) -> Statistics:
        """Return a Gaussian sample's statistics. The random numbers do not depend on θ."""

    @property
    def sample_numbers(self) -> float:
        """About how many numbers a sample takes in a batch; infinite if it cannot be in one."""
        return math.inf

    def admits(self, variances: Floats) -> bool:
        """Tell whether the covariance is regular at values that lie within the blocks' bounds."""
        return admits(self.terms.domain, variances)

    def has_exact_information(self, point: Point) -> bool:
        """Tell whether the variances' information is free of floors, and has most of its digits."""
        limits = [block.exact_within for block in each_parameter(self.blocks).values()]
        within = np.abs(point.theta[-len(limits) :]) < limits
        return bool(within.all()) and not len(self.flat(point))

    def errors(self, point: Point) -> tuple[float, float]:
        """Return the solver's error in an estimate, in standard errors, and that in its value."""
        return 0.0, 0.0

    def weak_directions(self) -> Floats:
        """Return as rows the directions of the variances that the data may not identify."""
        return np.empty((0, len(self.moments)))

    def value_at_pole(self, constraint: Constraint, point: Point) -> float | None:
        """Do as `Objective.value_at_pole`. The point's last parameters are the covariance's."""
        return None

    def flat(self, point: Point) -> Integers:
        """Return the places of the parameters whose information is at its floor."""
        floors = self.terms.domain[LEAST_INFORMATION]
        first = len(point.theta) - len(floors)
        at_floor = (floors > 0) & (np.diag(point.expected)[first:] <= floors)
        return first + np.flatnonzero(at_floor)

    def expansion(self, variances: Floats) -> Expansion:
        """Expand at the ratios of these variances."""
        return expand_once(self.statistics, self.reml, ratios_of(variances, self.terms))

    def variance_information(self, reml: bool) -> Floats:
        """Return twice the variances' expected information at the moments, free of any floor."""
        criterion = replace(self, reml=reml)
        terms = criterion.terms._replace(domain=criterion.terms.domain[:FLAT_FROM].copy())
        terms.domain[LEAST_INFORMATION] = 0.0
        theta, expansion = (
            np.append(np.zeros(self.regressors), self.moments),
            criterion.expansion(self.moments),
        )
        expected = differentiate(expansion.along(theta), terms, theta).expected
        return 2 * expected[self.regressors :, self.regressors :]

    def evaluate(self, theta: Floats) -> Point:
        """Evaluate at coefficients and variances inside the domain."""
        expansion = self.expansion(theta[self.regressors :])
        found = differentiate(expansion.along(theta), self.terms, theta)
        return Point(theta, *found, state=expansion)

    def of_rows(self, rows: Rows) -> Likelihood:
        """Return the likelihood of other values in the same rows, in the same coordinates."""
        assert self.reduce is not None
        return self.reduce(lambda summarise: summarise(rows))

    def _climb(
        self,
        statistics: Statistics,
        equations: Equations,
        start: Floats,
        state: Expansion | None = None,
        known: Maxima = NO_MAXIMA,
    ) -> Point:
        """Climb from a fresh start, or from a neighbouring maximum that has this `state`."""
        restricted = len(equations.coefficient_values) or len(equations.variance_values)
        tolerance = SETTLED if restricted else _FREE_DECREMENT
        if statistics is not self.statistics:
            tolerance = _APPROXIMATE_DECREMENT
        elif self.terms.costly:
            tolerance = _EARLY_RESTRICTED_DECREMENT if restricted else _EARLY_FREE_DECREMENT
        # Every unrestricted maximum can reach into an interval, but of the others only the best.
        to_beat = max(known.values.tolist()) if restricted and len(known.values) else -math.inf
        search = Search(tolerance, state is None, known, to_beat)
        return _as_point(
            climb(statistics, self.terms, equations, start, state or NOT_EXPANDED, search)
        )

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
        ends = (climb(*problem, start, NOT_EXPANDED, Search(_ROUGH_DECREMENT)) for start in starts)
        end = max(ends, key=lambda end: end.value)
        return _as_point(end)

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
        values, domain = point.theta[self.regressors :], self.terms.domain
        distances = np.minimum(values - domain[LOW_POLE], domain[HIGH_POLE] - values)
        return bool((distances < _AT_POLE)[domain[SCALES] == 0].any())

    def ranked(self, equations: Equations, ends: Sequence[Point]) -> list[Point]:
        """Sort the distinct maxima. One that ran away counts only if the estimate did, or all."""
        found = distinct(ends)
        if len(found) == 1 or equations is self.no_equations or self.has_run_away(self._maxima[0]):
            return found
        return [point for point in found if not self.has_run_away(point)] or found

    def explore(self, equations: Equations, found: Sequence[Point]) -> list[Point]:
        """Return the maxima that further starts reach, given the values of those `found`."""
        return self._climb_from(self._promising(equations, found), equations, found)

    def _basins(self, points: Sequence[Point]) -> Maxima:
        """Describe the maxima whose surroundings a further climb need not search."""
        count = len(self.moments)
        points = [p for p in points if math.isfinite(p.value) and p.decrement < USABLE]
        points = [p for p in points if p.evaluations < MAX_EVALUATIONS]  # else it was crawling
        if not points:
            return NO_MAXIMA
        return Maxima(
            np.array([point.theta[-count:] for point in points]),
            np.array([point.expected[-count:, -count:] for point in points]),
            np.array([point.value for point in points]),
        )

    def _climb_from(
        self,
        starts: Iterable[Floats],
        equations: Equations,
        found: Sequence[Point],
        statistics: Statistics | None = None,
        to_the_end: bool = False,
    ) -> list[Point]:
        """Climb from each start. Unless `to_the_end`, give up on the way to a known maximum."""
        statistics = self.statistics if statistics is None else statistics
        ends: list[Point] = []
        known = self._basins(found)
        for start in starts:
            end = self._climb(
                statistics, equations, start, None, NO_MAXIMA if to_the_end else known
            )
            if math.isfinite(end.value):
                ends.append(end)
                known = self._basins([*found, *ends])
        return ends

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
        return self._screened(starts, equations, found)

    def _screened(
        self, starts: Sequence[Floats], equations: Equations, found: Sequence[Point]
    ) -> list[Floats]:
        """Return the maxima that some starts reach on the approximation, if they are news."""
        ends = self._climb_from(starts, equations, [], self.approximate_statistics)
        peaks = distinct(ends) if ends else []
        if len(peaks) == 1 and any(math.isfinite(point.value) for point in found):
            return []
        return [peak.theta[self.regressors :] for peak in peaks]
