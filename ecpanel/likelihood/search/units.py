"""The likelihood of units, and the search for its maxima."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.derivatives import ratios_of, scale_of
from ecpanel.likelihood.domain import (
    FLAT_FROM,
    HIGH_POLE,
    LEAST,
    LOW_POLE,
    MOST,
    NULL,
    VARIANCE,
    each_parameter,
    effect_entries,
    on_margin,
)
from ecpanel.likelihood.expansion import Statistics, expand
from ecpanel.likelihood.search.climb import Equations
from ecpanel.likelihood.search.maxima import SMALL, Likelihood
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.likelihood.units.arrangement import Arrangement
from ecpanel.likelihood.units.parts import Draw
from ecpanel.likelihood.units.solution import Units
from ecpanel.lrc.objective import Constraint, InfeasibleError, Point, distinct
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.tolerances import EPSILON, USABLE

# A level's variance has collapsed if it is below this share of the largest, and if the fit leaves
# its rows fewer degrees of freedom than this.
_SMALL_SHARE, _NO_FREEDOM = 1e-3, 0.01
_IDENTIFIED = 25.0  # a likelihood ratio against the degenerate model, from which it is ruled out
_MANY_LEVELS = 20
_NEARBY = 10.0  # in the log-likelihood; confidence limits lie within this of a maximum
# What the log-likelihood would gain if a margin were e times narrower. From the first figure on, it
# holds a fit back. Along a ridge, the gain is 0 if the value is finite at the pole, and else −½.
_PRESSED, _LEVEL = 0.05, -0.25
_STAGE = 3.0  # the most by which a variance grows from one climb to the next


class Degeneracy(NamedTuple):
    """A simpler model, near which a structure's parameters are not identified."""

    directions: Floats  # as rows: those that are then in doubt
    held: Integers  # the places of the parameters that it has at their nulls


@dataclass(frozen=True, eq=False)
class UnitLikelihood(Likelihood):
    """Its `moments` are the first of its starts."""

    usual: Floats = field(kw_only=True)  # the starts
    # Further ones: for the estimate unless the panel is large, and for any fit if it is small
    further: Floats = field(kw_only=True, default_factory=lambda: np.empty(0))
    reserve: Floats = field(kw_only=True, default_factory=lambda: np.empty(0))  # for several maxima
    degeneracies: tuple[Degeneracy, ...] = field(kw_only=True, default=())
    arrangement: Arrangement | None = field(kw_only=True, default=None)  # unless in closed form
    sample: Units | None = field(kw_only=True, default=None)  # of the units, if they are many
    # If the likelihood can have spikes, at which the errors' matrix is singular: the refusal
    spike: str = field(kw_only=True, default="")

    @cached_property
    def starts(self) -> Floats:
        return self.usual

    def started(self, first: Floats, mixtures: Floats) -> UnitLikelihood:
        """Set the starts. Their `mixtures` are held in reserve if they cost much."""
        if self.cost >= short_cuts.NO_MIXTURES_FROM and self.nobs >= SMALL:
            return replace(self, moments=first[0], usual=first, reserve=mixtures)
        return replace(self, moments=first[0], usual=np.vstack([first, mixtures]))

    @cached_property
    def approximate_statistics(self) -> Statistics | None:
        return self.sample if self.arrangement is None else self.arrangement.sample(self.statistics)

    @property
    def _levels(self) -> int:
        """The number of levels that have a variance of their own."""
        return 0 if self.arrangement is None else self.arrangement.partition.errors.levels

    def admits(self, variances: Floats) -> bool:
        errors = self.arrangement and self.arrangement.partition.errors
        own = variances[len(effect_entries(self.blocks)) :]
        return super().admits(variances) and (not (errors and errors.admits) or errors.admits(own))

    @cached_property
    def _whole(self) -> Units:
        """The units, none of them condensed."""
        return (
            self.statistics if self.arrangement is None else self.arrangement.units(condense=False)
        )

    def drawn(self, theta: Floats, rng: np.random.Generator, *batch: int) -> Units:
        slopes, variances = np.split(theta, [self.regressors])
        slopes = np.multiply.outer(slopes, np.ones(batch))
        spread = math.sqrt(scale_of(variances, self.terms))
        return self._whole.drawn(Draw(slopes, spread, ratios_of(variances, self.terms), rng))

    @property
    def sample_numbers(self) -> float:
        has_flat_directions = len(self.terms.domain) > FLAT_FROM
        return math.inf if has_flat_directions else self.statistics.numbers

    def of_rows(self, rows: Rows) -> UnitLikelihood:
        assert self.arrangement is not None
        arrangement = replace(
            self.arrangement, partition=replace(self.arrangement.partition, rows=rows)
        )
        return replace(self, statistics=arrangement.units(condense=True), arrangement=arrangement)

    def collapsed(self, point: Point) -> Integers:
        """Return the places of the levels' variances that are on their way to a singular V₀."""
        variances, domain = point.theta[self.regressors :], self.terms.domain
        places = len(effect_entries(self.blocks)) + np.arange(self._levels)
        places = places[variances[places] < _SMALL_SHARE * variances[places].max(initial=0.0)]
        stuck = places[variances[places] <= domain[LEAST, places]]
        if len(places := places[domain[LOW_POLE, places] == 0.0]):
            freedom = variances * expand(self.statistics, True, variances).logdet.gradient
            places = places[~(freedom[places] > _NO_FREEDOM) | np.isin(places, stuck)]
        return places if len(places) or point.decrement < USABLE else stuck

    def _spike_at(self, point: Point) -> str:
        """Word the refusal if a climb has ended on its way up a spike."""
        if not self._levels:
            return "" if point.decrement < USABLE else self.spike
        names = list(each_parameter(self.blocks))
        if not (collapsed := [names[place] for place in self.collapsed(point)]):
            return ""
        return (
            f"{listing(collapsed)} cannot be estimated: the regressors and the effects can fit "
            "that level's rows exactly, so the variance runs to zero. Merge the level with "
            "another, leave it out, or give variance_by= a coarser grouping."
        ) + " With few rows in a level, model.fit('reml') may work." * (not self.reml)

    def ranked(self, equations: Equations, ends: Sequence[Point]) -> list[Point]:
        """Leave out the spikes at which rows are fitted exactly, as they can be of any height."""
        if not (self._levels or self.spike):
            return super().ranked(equations, ends)
        if self.spike and not ends and equations is self.no_equations:  # all ran into one
            raise EcpanelError(self.spike)
        found = distinct(ends)
        if regular := [point for point in found if not self._spike_at(point)]:
            return regular
        if equations is self.no_equations:
            raise EcpanelError(self._spike_at(found[-1]))
        if found[-1].value > self._maxima[0].value:
            raise InfeasibleError("Under the null, a variance of the errors runs to zero.")
        return found[-1:]

    def _holding(self, places: Integers, values: Floats) -> Equations:
        rows = np.eye(len(self.moments))[places]
        return self.no_equations._replace(variance_rows=rows, variance_values=values)

    @cached_property
    def _simpler_values(self) -> list[float]:
        """The maximum of each degeneracy's model."""
        values = []
        for _, held in self.degeneracies:
            equations, start = self._holding(held, self.terms.domain[NULL, held]), self.moments
            if self.approximate_statistics is not None:
                start = self._climb(self.approximate_statistics, equations, start).theta
            values.append(
                self._climb(self.statistics, equations, start[-len(self.moments) :]).value
            )
        return values

    def _in_doubt(self, found: Sequence[Point]) -> Floats:
        """Return the directions of the degeneracies that these fits do not rule out."""
        directions = [
            degeneracy.directions
            for degeneracy, value in zip(self.degeneracies, self._simpler_values, strict=True)
            if all(2 * (point.value - value) < _IDENTIFIED for point in found)
        ]
        return np.vstack([super().weak_directions(), *directions])

    def weak_directions(self) -> Floats:
        """Return the directions that the data may not identify."""
        return self._in_doubt(self._maxima if self.degeneracies else [])

    @cached_property
    def _on_margin(self) -> dict[int, float]:
        """The maxima with a correlation at its upper margin, by its place, once they are found."""
        return {}

    def value_at_pole(self, constraint: Constraint, point: Point) -> float | None:
        domain, count = self.terms.domain, len(self.moments)
        variances, score = point.theta[-count:], point.score[-count:]
        for u in np.flatnonzero(on_margin(domain, variances) & (domain[VARIANCE] >= 0)).tolist():
            room, own = domain[HIGH_POLE, u] - variances[u], int(domain[VARIANCE, u])
            is_in_null = constraint.linearize(point.theta)[1][:, u - count].any()
            if is_in_null or not room * score[u] > _PRESSED:
                continue
            held = self._holding(np.arange(count), variances)
            free = self._climb(self.statistics, held, variances)  # with the null lifted
            drift = room * free.score[u - count] + variances[own] * free.score[own - count]
            if drift > _LEVEL and room * score[u] > _PRESSED + drift:
                if u not in self._on_margin:
                    equations = self._holding(np.array([u]), domain[MOST, [u]])
                    ends = self._climb_from([variances, *self.starts], equations, [])
                    self._on_margin[u] = max(end.value for end in ends)
                return self._on_margin[u]
        return None

    def _by_degrees(self, equations: Equations) -> Iterator[Floats]:
        """Yield starts for a null that raises a variance manyfold, reached in short stages.

        One leap would miss a ridge, such as that on which errors grow ever more persistent.
        """
        wanted = equations.variance_values
        for point in self._maxima if len(wanted) else ():
            now = equations.variance_rows @ point.theta[self.regressors :]
            growth = np.divide(wanted, now, np.ones(len(now)), where=now > 0).clip(1, 1 / EPSILON)
            factors = _STAGE ** np.arange(1, math.log(growth.max(), _STAGE))
            for factor in factors[::-1]:
                nearer = equations._replace(variance_values=wanted / np.minimum(growth, factor))
                point = self._climb(self.statistics, nearer, point.theta[self.regressors :])
            if len(factors):
                yield point.theta[self.regressors :]

    def _is_near_the_top(self, found: Sequence[Point]) -> bool:
        """Tell whether a restricted fit lies where the likelihood should have no other maximum."""
        is_plain = len(self.reserve) and len(self._maxima) == 1
        if not is_plain and self.nobs < short_cuts.FEW_STARTS_FROM:
            return False
        return any(point.value > self._maxima[0].value - _NEARBY for point in found)

    def explore(self, equations: Equations, found: Sequence[Point]) -> list[Point]:
        """Go on to the further starts in a small panel, or where the likelihood may be flat."""
        free = equations is self.no_equations
        may_be_flat = bool(len(self.degeneracies if free else self.weak_directions()))
        many = self._levels > _MANY_LEVELS
        if not (free or may_be_flat) and (self._is_near_the_top(found) or (many and found)):
            return []
        starts = list(self.starts)
        if self.approximate_statistics is not None and (free or not may_be_flat):
            starts = self._screened(starts, equations, found) or starts * free
        ends = self._climb_from(starts, equations, found, to_the_end=may_be_flat)
        if len(self.reserve) and ends and len(distinct([*found, *ends])) > 1:
            ends += self._climb_from(self.reserve, equations, [*found, *ends])
        small = self.nobs < (short_cuts.FEW_STARTS_FROM if free else SMALL)
        if small or (len(self._in_doubt(ends)) if free else may_be_flat):
            found = [*found, *ends]
            further = [*self.further, *self._by_degrees(equations)]
            ends += self._climb_from(further, equations, found, to_the_end=may_be_flat)
        return ends
