"""The likelihood of units, and the search for its maxima."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ecpanel.likelihood.dispatch import Sampler, Statistics, expand
from ecpanel.likelihood.domain import LEAST, LOW_POLE, each_parameter
from ecpanel.likelihood.search.climb import Equations
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.likelihood.units.arrangement import Arrangement
from ecpanel.likelihood.units.solution import UnitSampler
from ecpanel.lrc.objective import InfeasibleError, Point, distinct
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.tolerances import USABLE

# A level's variance has collapsed if it is below this share of the largest, and if the fit leaves
# its rows fewer degrees of freedom than this.
_SMALL_SHARE, _NO_FREEDOM = 1e-3, 0.01
_IDENTIFIED = 25.0  # a likelihood ratio against the degenerate model, from which it is ruled out
_MANY_LEVELS, _SAMPLED = 20, 3


@dataclass(frozen=True, eq=False)
class UnitLikelihood(Likelihood):
    """Its `moments` are the first of its starts."""

    compiled = in_ratios = False
    arrangement: Arrangement = field(kw_only=True)
    usual: Floats = field(kw_only=True)  # the starts
    further: Floats = field(kw_only=True)  # for the estimate, unless the panel is large
    # The directions in which the likelihood is flat where the errors do without their parameters
    degenerate: Floats = field(kw_only=True)

    @cached_property
    def starts(self) -> Floats:
        """Values of the covariance's parameters to climb from."""
        return np.vstack([self.usual, self.further])

    def sampler(self) -> Sampler:
        """Return what supplies `redraw` with random numbers, and with statistics to overwrite."""
        return UnitSampler(self.arrangement.units(condense=False))

    def of_rows(self, rows: Rows) -> UnitLikelihood:
        """Return the likelihood of other values in the same rows, in the same coordinates."""
        arrangement = replace(self.arrangement, cut=replace(self.arrangement.cut, rows=rows))
        return replace(self, statistics=arrangement.units(condense=True), arrangement=arrangement)

    def collapsed(self, point: Point) -> Integers:
        """Return the places of the levels' variances that are on their way to a singular V₀."""
        variances, domain = point.theta[self.regressors :], self.terms.domain
        errors = self.arrangement.cut.errors
        places = len(variances) - errors.size + np.arange(errors.levels)
        places = places[variances[places] < _SMALL_SHARE * variances[places].max(initial=0.0)]
        stuck = places[variances[places] <= domain[LEAST, places]]
        if len(places := places[domain[LOW_POLE, places] == 0.0]):
            freedom = variances * expand(self.statistics, True, variances).logdet.gradient
            places = places[~(freedom[places] > _NO_FREEDOM) | np.isin(places, stuck)]
        return places if len(places) or point.decrement < USABLE else stuck

    def ranked(self, equations: Equations, ends: Sequence[Point]) -> list[Point]:
        """Leave out the spikes at which a level is fitted exactly, as they can be of any height."""
        found = distinct(ends)
        if regular := [point for point in found if not len(self.collapsed(point))]:
            return regular
        if equations is self.no_equations:
            names = list(each_parameter(self.blocks))
            raise EcpanelError(
                f"{listing([names[place] for place in self.collapsed(found[-1])])} cannot be "
                "estimated: the regressors and the effects can fit that level's rows exactly, so "
                "the variance runs to zero. Merge the level with another, leave it out, or give "
                "variance_by= a coarser grouping."
                + " With few rows in a level, model.fit('reml') may work."
                * (not self.reml)
            )
        if found[-1].value > self._maxima[0].value:
            raise InfeasibleError("Under the null, the variance of a level runs to zero.")
        return found[-1:]

    def _is_degenerate(self, found: Sequence[Point]) -> bool:
        """Tell whether the data might do without the parameters of a structure that can be."""
        return bool(len(self.degenerate)) and all(
            2 * (point.value - self._plain.value) < _IDENTIFIED for point in found
        )

    @cached_property
    def _plain(self) -> Point:
        """The fit with those parameters at their nulls, but for the errors' first variance."""
        places = np.flatnonzero(self.degenerate.any(axis=0))[1:]
        nulls = np.array([block.null for block in each_parameter(self.blocks).values()])
        equations = self.no_equations._replace(
            variance_rows=np.eye(len(nulls))[places], variance_values=nulls[places]
        )
        start = self.moments
        if self.approximate_statistics is not None:
            start = self._climb(self.approximate_statistics, equations, start, None).theta
        return self._climb(self.statistics, equations, start[-len(nulls) :], None)

    def loose(self) -> Floats:
        """Return the directions that the data may not identify."""
        return self.degenerate if self._is_degenerate(self._maxima) else self.degenerate[:0]

    @cached_property
    def approximate_statistics(self) -> Statistics | None:
        """A sample of the stacks, if they are many and all but share no pattern."""
        parts = self.statistics.parts
        if len(parts) < short_cuts.SAMPLE_STACKS_FROM or self.arrangement.cut.errors.levels:
            return None
        return self.statistics._replace(parts=parts[:: len(parts) // _SAMPLED])

    def _sampled_peaks(self) -> Sequence[Floats]:
        """Return the usual starts or, in their place, the maxima that they reach on the sample."""
        if (sample := self.approximate_statistics) is not None:
            with suppress(InfeasibleError):
                ends = [self._climb(sample, self.no_equations, start, None) for start in self.usual]
                return [peak.theta[self.regressors :] for peak in distinct(ends)]
        return list(self.usual)

    def explore(self, equations: Equations, found: Sequence[Point]) -> list[Point]:
        """Go on to the further starts in a small panel, or where the likelihood may be flat."""
        free = equations is self.no_equations
        if not free and not len(self.loose()):
            many = self.arrangement.cut.errors.levels > _MANY_LEVELS
            if self._is_near_the_top(found) or (many and found):
                return []
        ends = self._climb_from(self._sampled_peaks() if free else self.usual, equations)
        small = self.nobs < short_cuts.FEW_STARTS_FROM
        if (small or self._is_degenerate(ends)) if free else len(self.loose()):
            ends += self._climb_from(self.further, equations)
        return ends
