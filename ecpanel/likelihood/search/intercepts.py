"""The likelihood of random intercepts, and where the search for its maxima starts."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product

import numpy as np

from ecpanel.likelihood.expansion import Statistics
from ecpanel.likelihood.pooled.draws import StrataSampler, redraw
from ecpanel.likelihood.search.maxima import SMALL, WITHIN_RATIO, Likelihood
from ecpanel.likelihood.sums.condensing import Sources
from ecpanel.likelihood.sums.strata import Strata, StrataWithDummies, no_dummies
from ecpanel.numerics.compiled import Floats

_RUNG = 2e3  # the largest factor between a small panel's starts


@dataclass(frozen=True, eq=False)
class InterceptLikelihood(Likelihood):
    """Its unweighted-means approximation can stand in for its statistics."""

    approximation: Strata = field(kw_only=True)
    sources: Sources | None = field(kw_only=True, default=None)  # of strata, for their draws

    @cached_property
    def approximate_statistics(self) -> Statistics | None:
        """The approximation, in the type for which the kernels have been compiled already."""
        if isinstance(self.statistics, Strata):
            return None if self.approximation is self.statistics else self.approximation
        if isinstance(self.statistics, StrataWithDummies):
            return StrataWithDummies(self.approximation, no_dummies(self.regressors + 1))
        return self.approximation

    @cached_property
    def starts(self) -> Floats:
        """Variances to climb from: the moment estimates, then the pooled and the within fit.

        From each of those two, one factor at a time goes to the other extreme. In a small panel
        two factors at a time do, by way of the rungs between.
        """
        small, count = self.nobs < SMALL, len(self.moments) - 1
        resid, largest, ladders = self.moments[-1], self.moments[:-1].max(), []
        for factor in range(count):
            unit = resid / self.approximation.loadings[1 + factor, factor]
            # An effect that one factor's fixed effects show can belong to another, through X.
            large = max(WITHIN_RATIO * unit, 10 * largest)
            rungs = 1 + math.ceil(math.log(large / unit, _RUNG)) if small else 1
            ladders.append([0.0, *(large * (2 * unit / large) ** np.linspace(0, 1, rungs))])
        starts: set[tuple[int, ...]] = set()
        for moving, end in product(combinations(range(count), min(1 + small, count)), (0, 1)):
            choices = [range(len(ladders[f])) if f in moving else [end] for f in range(count)]
            starts.update(product(*choices))
        picked = ([ladders[f][rung] for f, rung in enumerate(start)] for start in sorted(starts))
        return np.array([self.moments, *([*start, resid] for start in picked)])

    @cached_property
    def sampler(self) -> StrataSampler:
        """What supplies `redraw` with random numbers, and with statistics to overwrite."""
        assert self.sources is not None
        return StrataSampler.of(self.statistics, self.sources)

    @property
    def sample_numbers(self) -> float:
        if not isinstance(self.statistics, Strata) or len(self.statistics.singles.weight):
            return math.inf
        return self.statistics.products.size

    def drawn(self, theta: Floats, rng: np.random.Generator, *batch: int) -> Statistics:
        statistics = self.sampler.blank_copy(self.statistics)
        numbers = self.sampler.random_numbers(rng, math.prod(batch)).T.reshape(-1, *batch)
        if batch:
            assert isinstance(statistics, Strata)
            products = statistics.products[..., None].repeat(batch[0], axis=3)
            statistics = statistics._replace(products=products)
        redraw(statistics, self.sampler, theta, np.ascontiguousarray(numbers))
        return statistics
