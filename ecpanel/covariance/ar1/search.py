"""Where the search for the maxima starts, when the errors are AR(1)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from ecpanel.covariance.ar1.draws import SeriesSampler
from ecpanel.covariance.ar1.series import SeriesWithDummies
from ecpanel.covariance.ar1.slopes import SlopeSampler, SlopeSeries
from ecpanel.covariance.ar1.spacing import Spacing
from ecpanel.likelihood.dispatch import Sampler
from ecpanel.likelihood.domain import ParameterBlock, effect_entries
from ecpanel.likelihood.search.climb import Equations
from ecpanel.likelihood.search.maxima import SMALL, Likelihood
from ecpanel.lrc.objective import Point
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats

LARGEST_CORRELATION = 1 - 1e-10  # nearer to ±1, too few digits of 1 − |ρ| are left
# The other correlations are those at the typical gap.
MILD = 0.3  # the one to start from, beside an entity effect
_FAINT, _STRONGEST = 0.05, 0.999
OTHERS = (-0.97, -0.6, 0.9)  # further ones, for a small panel


def per_period(correlation: float, gap: float) -> float:
    """Return the ρ that makes this correlation over a gap, and has its sign."""
    return math.copysign(min(abs(correlation) ** (1 / gap), LARGEST_CORRELATION), correlation)


def strong_correlation(entity: float, resid: float) -> float:
    """Return the first autocorrelation of an entity's effect and mildly correlated errors."""
    return min((entity + MILD * resid) / (entity + resid), _STRONGEST)


@dataclass(frozen=True, eq=False)
class SerialLikelihood(Likelihood):
    """Its starts come from the same model with independent errors."""

    independent: Likelihood = field(kw_only=True)
    spacing: Spacing = field(kw_only=True)

    @classmethod
    def of(
        cls,
        statistics: SeriesWithDummies | SlopeSeries,
        independent: Likelihood,
        blocks: tuple[ParameterBlock, ...],
        spacing: Spacing,
    ) -> SerialLikelihood:
        """Join the rows to that model."""
        cost = independent.cost + independent.nobs * statistics.row_work()
        moments = np.append(independent.moments, per_period(MILD, spacing.typical))
        return cls(
            statistics, independent.regressors, moments, independent.nobs, cost, independent.order,
            independent.blocks + blocks, has_slopes=independent.has_slopes,
            independent=independent, spacing=spacing,
        )  # fmt: skip

    def sampler(self) -> Sampler:
        """Return what supplies `redraw` with random numbers, and with statistics to overwrite."""
        with_slopes = isinstance(self.statistics, SlopeSeries)
        return (SlopeSampler if with_slopes else SeriesSampler).of(self.statistics)

    @cached_property
    def starts(self) -> Floats:
        """Add ρ to that model's starts or, in a large panel, to its maxima.

        An entity effect and a strong correlation trade off along a ridge. A start without the
        effect lies at its other end, with the same total variance and first autocorrelation.
        """
        *effects, resid = self.independent.moments
        factor, row, column = effect_entries(self.blocks).T
        entity, plain = np.dot(effects, (factor == 0) & (row == column)), self.independent.starts
        total, strong = entity + resid, strong_correlation(entity, resid)
        if self.nobs >= short_cuts.FEW_STARTS_FROM:
            plain = np.array([p.theta[self.regressors :] for p in self.independent.find_maxima()])
        starts = [
            [*start, MILD] if start[:-1][factor == 0].any() else [*start[:-1], total, strong]
            for start in plain
        ]
        starts.append([*np.where(factor == 0, 0.0, effects), total, strong])
        if self.nobs < SMALL:
            further = [rho for rho in OTHERS if rho > 0 or self.spacing.signed]
            starts += [[*start, rho] for start in plain[:2] for rho in further]
        starts = [[*start, per_period(rho, self.spacing.typical)] for *start, rho in starts]
        starts += [[*plain[0], per_period(MILD, gap)] for gap in self.spacing.extremes]
        return np.unique(starts, axis=0)

    def has_run_away(self, point: Point) -> bool:
        """Tell whether ρ is at ±1, where with a few rows the likelihood can grow without bound."""
        return bool(abs(point.theta[-1]) >= LARGEST_CORRELATION)

    def _along_the_ridge(self, equations: Equations) -> list[Floats]:
        """Return starts for a null that makes the residual variance far larger than a maximum's.

        The errors can absorb it by growing more persistent, with σ_v²(1 − |ρ|) unchanged.
        """
        rows, resid = equations.variance_rows, self.terms.scale
        alone = (rows[:, resid] != 0) & (np.count_nonzero(rows, axis=1) == 1)
        starts = []
        for value, peak in product(
            equations.variance_values[alone] / rows[alone, resid], self._maxima
        ):
            *effects, before, rho = peak.theta[self.regressors :]
            correlation = 1 - (1 - abs(rho) ** self.spacing.typical) * before / value
            signs = (1, -1) if self.spacing.signed else (1,)
            for sign in signs if value > before else ():
                starts.append(
                    [*effects, value, per_period(sign * correlation, self.spacing.typical)]
                )
        return list(np.array(starts))

    def explore(self, equations: Equations, found: Sequence[Point]) -> list[Point]:
        """If the errors look independent, try a correlation between the closest rows alone."""
        ends = super().explore(equations, found)
        best = max(ends, key=lambda point: point.value, default=None)
        if best is not None and best.theta[-1] < _FAINT:
            others, gaps = best.theta[self.regressors : -1], self.spacing.shortest
            ends += self._climb_from(
                (np.append(others, per_period(MILD, g)) for g in gaps), equations
            )
        return ends

    def _promising(self, equations: Equations, found: Sequence[Point]) -> Sequence[Floats]:
        """Return all the starts, unless a large panel's restricted fit is already near the top."""
        if self._is_near_the_top(found):
            return []
        restricted = len(equations.variance_values)
        return [*self.starts, *(self._along_the_ridge(equations) if restricted else ())]
