"""The bootstrap's refits, many samples at a time: under the null, and from there freely.

Samples that take few numbers go in lockstep, through NumPy. Those of larger models with intercepts
alone go in turn, through compiled code. Any others are left to `lrc.bootstrap`, one by one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ecpanel.likelihood.derivatives import differentiate, ratios_of
from ecpanel.likelihood.expansion import NOT_EXPANDED, Statistics, expand
from ecpanel.likelihood.search.bootstrap_fits import Draws, Fits, fit_draws
from ecpanel.likelihood.search.climb import Equations, Search
from ecpanel.likelihood.search.intercepts import InterceptLikelihood
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.likelihood.sums.strata import Strata, StrataWithDummies, no_dummies
from ecpanel.lrc.lockstep import Points, ascend_together
from ecpanel.lrc.objective import Constraint, Objective, Point
from ecpanel.numerics.batches import members_first
from ecpanel.numerics.compiled import Floats, Integers, in_batches

# Each batch should end soon after Ctrl-C. One in lockstep should also stay in the cache.
_NUMBERS, _FEWEST_IN_LOCKSTEP, _MOST_IN_LOCKSTEP = 5e5, 32, 1000
_WORK, _MOST_IN_TURN = 2e7, 250
_DECREMENT, _COSTLY_DECREMENT = 1e-7, 2e-5  # a draw's statistic is only compared


def in_lockstep(likelihood: Likelihood) -> int:
    """Return how many samples go in lockstep, or 0 if too few would."""
    count = int(min(_NUMBERS / likelihood.sample_numbers, _MOST_IN_LOCKSTEP))
    return count * (count >= _FEWEST_IN_LOCKSTEP)


def in_turn(likelihood: Likelihood) -> int:
    """Return how many samples one compiled call takes, or 0 if there is none for the model."""
    is_pooled = type(likelihood) is InterceptLikelihood
    return is_pooled * int(np.clip(_WORK / likelihood.cost, 1, _MOST_IN_TURN))


def fit_in_turn(
    likelihood: Any,
    equations: Equations,
    truth: Floats,
    recycled: Floats | None,
    rng: np.random.Generator,
    draws: int,
) -> tuple[Point, Point]:
    """Do as `Objective.replicate`, with pooled intercepts."""
    sampler, terms = likelihood.sampler, likelihood.terms
    blank = sampler.blank_copy(likelihood.statistics)
    if isinstance(blank, Strata):  # so that one compiled loop serves both kinds
        blank = StrataWithDummies(blank, no_dummies(likelihood.regressors + 1))
    samples = Draws(blank, sampler, truth, sampler.random_numbers(rng, draws))
    search = Search(_COSTLY_DECREMENT if terms.costly else _DECREMENT)
    points = np.reshape([] if recycled is None else [truth, recycled], (-1, len(truth)))
    null, free = Fits.empty(draws, len(truth)), Fits.empty(draws, len(truth))
    both = equations, likelihood.no_equations
    fit_draws(samples, terms, both, NOT_EXPANDED, search, points, (null, free))
    return Point(*free), Point(*null)


def _point(*parts: Any) -> Point:
    return Point(*parts)


def _stack(*batches: Floats) -> Point:
    return _point(*map(members_first, batches))


class Samples:
    """A batch of samples, drawn at the `truth`. `alone` gives the objective of any one."""

    def __init__(
        self,
        objective: Objective,
        alone: Callable[[Statistics], Objective],
        likelihood: Likelihood,
        truth: Floats,
        rng: np.random.Generator,
        draws: int,
    ) -> None:
        self._objective, self._alone, self._likelihood = objective, alone, likelihood
        self._truth, self._all = truth, np.arange(draws)
        with in_batches():
            self._statistics = likelihood.drawn(truth, rng, draws)

    def _evaluate(self, theta: Floats, which: Integers) -> Points:
        terms, statistics = self._likelihood.terms, self._statistics
        if len(which) < len(self._all):
            statistics = statistics.members(which)
        ratios = ratios_of(theta[self._likelihood.regressors :], terms)
        expansion = expand(statistics, terms.reml, ratios)
        return Points._make((theta, *differentiate(expansion.along(theta), terms, theta)))

    def _at(self, theta: Floats) -> Points:
        with in_batches():
            return self._evaluate(theta[:, None].repeat(len(self._all), axis=1), self._all)

    def _refit(self, constraint: Constraint, start: Points) -> tuple[Points, Floats]:
        with in_batches():
            ends, decrements = ascend_together(
                self._evaluate, self._objective, constraint, start, _DECREMENT
            )
        for draw in np.flatnonzero(np.isnan(decrements) & np.isfinite(start.value)):
            sample, ends.value[draw] = self._alone(self._statistics.members(draw)), math.nan
            with suppress(ValueError, ArithmeticError):  # it has no fit, and counts as failed
                near = _point(*(part[..., draw].copy() for part in start))
                end = constraint.maximize(sample, [near], False)[0]
                for part, found in zip((*ends, decrements), end, strict=False):
                    part[..., draw] = found
        return ends, decrements

    def fits(self, constraint: Constraint, recycled: Floats | None) -> tuple[Point, Point]:
        """Do as `Objective.replicate`."""
        start = self._at(self._truth)
        if recycled is not None:
            return _stack(*self._at(recycled)), _stack(*start)
        null, null_left = self._refit(constraint, start)
        free, free_left = self._refit(Constraint.none(len(self._truth)), null)
        return _stack(*free, free_left), _stack(*null, null_left)
