"""Gaussian samples, drawn as sufficient statistics, and the compiled loop that refits them.

Within a stratum the errors are spherical. Their cross-product with the other columns therefore
takes one normal for each column, and the rest of their sum of squares is one chi-square.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.compiled import Floats, kernel
from ecpanel.likelihood.climb import Equations, climb
from ecpanel.likelihood.derivatives import differentiate
from ecpanel.likelihood.expansion import Expansion, expand
from ecpanel.likelihood.strata import Strata

_TOLERANCE = 1e-7  # on the decrement: a draw's statistic is only compared with another


class Sampler(NamedTuple):
    """For each stratum, what its columns other than y span."""

    roots: Floats  # symmetric square roots of their cross-products
    projectors: Floats  # on the ranges of those
    spare: Floats  # dimensions of the stratum that they leave


def make_sampler(strata: Strata) -> Sampler:
    """Factor the strata. Symmetric roots are unique, so a seed's draws depend on the data alone."""
    values, vectors = np.linalg.eigh(strata.products[:, :-1, :-1])
    floor = np.maximum(1e-13 * values.max(axis=1, initial=0.0), 1e-20 * strata.counts.sum())
    order = np.arange(values.shape[1], 0, -1)
    spans = (values > floor[:, None]) & (order <= strata.counts[:, None])
    transposed = vectors.transpose(0, 2, 1)
    roots = vectors * np.sqrt(values * spans)[:, None] @ transposed
    return Sampler(roots, vectors * spans[:, None] @ transposed, strata.counts - spans.sum(axis=1))


def random_numbers(
    strata: Strata, sampler: Sampler, rng: np.random.Generator, draws: int
) -> tuple[Floats, Floats]:
    """Return a row of normals and a row of chi-squares for each draw, whatever the parameters."""
    count = sampler.roots.shape[0] * sampler.roots.shape[1]
    normals = rng.standard_normal((draws, count + strata.shift.shape[1] + len(strata.loose.weight)))
    return normals, 2.0 * rng.standard_gamma(sampler.spare / 2, (draws, len(sampler.spare)))


def blank_copy(strata: Strata) -> Strata:
    """Return strata in which `redraw` may overwrite the response."""
    loose = strata.loose._replace(totals=strata.loose.totals.copy())
    return strata._replace(products=strata.products.copy(), shift=strata.shift.copy(), loose=loose)


@kernel
def redraw(strata: Strata, sampler: Sampler, theta: Floats, normals: Floats, spare: Floats) -> None:
    """Overwrite the response in `strata` with a sample at `theta`."""
    regressors, dummies = strata.shift.shape[0] - 1, strata.shift.shape[1]
    last = dummies + regressors
    major, resid = theta[regressors], theta[-1]
    minor = theta[regressors + 1] if len(theta) == regressors + 3 else 0.0
    used = 0
    for g in range(len(strata.counts)):
        variance = resid + strata.loadings[g, 0] * major + strata.loadings[g, 1] * minor
        squares = variance * spare[g]
        for i in range(last):
            mean = noise = 0.0
            for j in range(regressors):
                mean += strata.products[g, i, dummies + j] * theta[j]
            for j in range(last):
                noise += sampler.roots[g, i, j] * normals[used + j]
                squares += (
                    variance * normals[used + i] * sampler.projectors[g, i, j] * normals[used + j]
                )
            noise *= math.sqrt(variance)
            strata.products[g, i, last] = strata.products[g, last, i] = mean + noise
            if i >= dummies:
                squares += theta[i - dummies] * (mean + 2.0 * noise)
        strata.products[g, last, last] = squares
        used += last
    for t in range(dummies):
        strata.shift[regressors, t] = math.sqrt(minor) * normals[used + t]
        for j in range(regressors):
            strata.shift[regressors, t] += strata.shift[j, t] * theta[j]
    used += dummies
    weight, totals = strata.loose.weight, strata.loose.totals
    for level in range(len(weight)):
        spread = math.sqrt(weight[level] * (resid + weight[level] * major))
        totals[level, regressors] = spread * normals[used + level]
        for j in range(regressors):
            totals[level, regressors] += totals[level, j] * theta[j]


class Fits(NamedTuple):
    """Room for the restricted (index 0) and the free (index 1) fit of each draw."""

    theta: Floats
    value: Floats
    score: Floats
    observed: Floats
    expected: Floats
    decrement: Floats

    @classmethod
    def empty(cls, draws: int, size: int) -> Fits:
        """Allocate for `size` parameters."""
        return cls(*(np.empty((2, draws, *[size] * axes)) for axes in (1, 0, 1, 2, 2, 0)))


@kernel
def refit_draws(
    strata: Strata,
    sampler: Sampler,
    reml: bool,
    dof: float,
    equations: tuple[Equations, Equations],
    estimates: Floats,
    blank: Expansion,
    normals: Floats,
    spare: Floats,
    fits: Fits,
) -> None:
    """Draw at `estimates[0]` and fill in `fits`, under the null's equations and under none.

    The restricted fit climbs from the truth, and the free fit from the restricted one. If
    `estimates` has a second row, the draws are only evaluated at the two rows.
    """
    regressors, size = strata.shift.shape[0] - 1, estimates.shape[1]
    hold = size < 0  # False; a literal would compile a second copy of `climb`
    for draw in range(len(normals)):
        redraw(strata, sampler, estimates[0], normals[draw], spare[draw])
        theta, expansion = estimates[0], blank
        for side in range(2):
            if len(estimates) == 2:
                theta, decrement = estimates[side], 0.0
                minor = theta[regressors + 1] if size == regressors + 3 else 0.0
                expansion = expand(strata, reml, theta[regressors] / theta[-1], minor / theta[-1])
                value, score, observed, expected = differentiate(expansion, dof, theta)
            else:
                theta, value, score, observed, expected, expansion, _, decrement = climb(
                    strata,
                    reml,
                    dof,
                    equations[side],
                    theta[regressors:],
                    expansion,
                    hold,
                    _TOLERANCE,
                )
            fits.value[side, draw], fits.decrement[side, draw] = value, decrement
            for i in range(size):
                fits.theta[side, draw, i], fits.score[side, draw, i] = theta[i], score[i]
                for j in range(size):
                    fits.observed[side, draw, i, j] = observed[i, j]
                    fits.expected[side, draw, i, j] = expected[i, j]
