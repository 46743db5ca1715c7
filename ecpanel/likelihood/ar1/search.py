"""Where the search for the maxima starts, when the errors are AR(1)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ecpanel.likelihood.ar1.series import SeriesWithDummies
from ecpanel.likelihood.climb import Equations
from ecpanel.likelihood.search import SMALL, Likelihood
from ecpanel.lrc.objective import Point
from ecpanel.numerics.compiled import Floats

_MILD = 0.3  # the correlation to start from, beside an entity effect
_STRONGEST = 0.999
_OTHERS = (-0.97, -0.6, 0.9)  # further ones, for a small panel
_MANY_ROWS = 5000  # from which a likelihood is close to quadratic around each of its maxima
_ROW_WORK = 20  # multiplications for each row and each column of a block
_NEARBY = 10.0  # in the log-likelihood; confidence limits lie within this of a maximum


@dataclass(frozen=True, eq=False)
class SerialLikelihood(Likelihood):
    """Its starts come from the same model with independent errors."""

    independent: Likelihood = field(kw_only=True)

    @classmethod
    def of(cls, statistics: SeriesWithDummies, independent: Likelihood) -> SerialLikelihood:
        """Join the rows to that model."""
        _, _, _, size, _ = statistics.series.crossed.shape
        cost = independent.cost + independent.nobs * _ROW_WORK * size
        moments = np.append(independent.moments, _MILD)
        return cls(
            statistics, independent.sketch, moments, independent.nobs, cost, independent.order,
            independent.sources, independent=independent,
        )  # fmt: skip

    @cached_property
    def starts(self) -> Floats:
        """Add ρ to that model's starts or, in a large panel, to its maxima.

        An entity effect and a strong correlation trade off along a ridge. A start without the
        effect lies at its other end, with the same total variance and first autocorrelation.
        """
        entity, *others, resid = self.independent.moments
        total, plain = entity + resid, self.independent.starts
        strong = min((entity + _MILD * resid) / total, _STRONGEST)
        if self.nobs >= _MANY_ROWS:
            plain = np.array([p.theta[self.regressors :] for p in self.independent.find_maxima()])
        starts = [[*start, _MILD] if start[0] else [*start[:-1], total, strong] for start in plain]
        starts.append([0.0, *others, total, strong])
        if self.nobs < SMALL:
            starts += [[*start, rho] for start in plain[:2] for rho in _OTHERS]
        return np.unique(starts, axis=0)

    @cached_property
    def _maxima(self) -> list[Point]:
        return super().find_maxima()

    def find_maxima(self) -> list[Point]:
        """Return the distinct unrestricted maxima, best first."""
        return list(self._maxima)

    def _promising(self, equations: Equations, found: Sequence[Point]) -> Sequence[Floats]:
        """Return all the starts, unless a large panel's restricted fit is already near the top."""
        large = self.nobs >= _MANY_ROWS
        if large and any(point.value > self._maxima[0].value - _NEARBY for point in found):
            return []
        return list(self.starts)
