"""The bootstrap's compiled loops: draw a sample, then fit it under the null and freely."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.derivatives import Derivatives, Terms, differentiate, ratios_of
from ecpanel.likelihood.expansion import Expansion, Statistics, expand
from ecpanel.likelihood.pooled.draws import StrataSampler, redraw
from ecpanel.likelihood.search.climb import Equations, Search, climb_once
from ecpanel.numerics.compiled import Floats, kernel
from ecpanel.numerics.matrices import add_scaled


class Draws(NamedTuple):
    """What it takes to make some samples, one after another, in `statistics`."""

    statistics: Statistics
    sampler: StrataSampler
    truth: Floats
    numbers: Floats  # a row for each sample


class Fits(NamedTuple):
    """Room for one fit of each draw."""

    theta: Floats
    value: Floats
    score: Floats
    observed: Floats
    expected: Floats
    decrement: Floats

    @classmethod
    def empty(cls, draws: int, size: int) -> Fits:
        """Allocate for `size` parameters."""
        return cls(*(np.zeros((draws, *[size] * axes)) for axes in (1, 0, 1, 2, 2, 0)))


def _store(fits: Fits, draw: int, theta: Floats, found: Derivatives) -> None:
    fits.value[draw] = found.value
    for i in range(len(theta)):
        fits.theta[draw, i], fits.score[draw, i] = theta[i], found.score[i]
    add_scaled(fits.observed[draw], found.observed, 1.0)
    add_scaled(fits.expected[draw], found.expected, 1.0)


@kernel(seconds=25)
def fit_draws(
    draws: Draws,
    terms: Terms,
    equations: tuple[Equations, Equations],
    not_expanded: Expansion,
    search: Search,
    recycled: Floats,
    fits: tuple[Fits, Fits],
) -> None:
    """Fit a draw under the first equations, from the truth, and from there under the second.

    If `recycled` has two rows, nothing is refitted: each draw is evaluated at those points.
    """
    regressors = equations[0].coefficient_rows.shape[1]
    for draw in range(len(draws.numbers)):
        redraw(draws.statistics, draws.sampler, draws.truth, draws.numbers[draw])
        start, expansion = draws.truth[regressors:], not_expanded
        for side in range(2):
            if len(recycled):
                theta = recycled[side]
                expansion = expand(
                    draws.statistics, terms.reml, ratios_of(theta[regressors:], terms)
                )
                found = differentiate(expansion, terms, theta)
            else:
                end = climb_once(draws.statistics, terms, equations[side], start, expansion, search)
                theta, found = (
                    end.theta,
                    Derivatives(end.value, end.score, end.observed, end.expected),
                )
                start, expansion = theta[regressors:], end.expansion
                fits[side].decrement[draw] = end.decrement
            _store(fits[side], draw, theta, found)
