"""Gaussian samples, drawn as sufficient statistics.

Within a stratum the errors are spherical. Their cross-product with the other columns therefore
takes one normal for each column, and the rest of their sum of squares is one chi-square.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecpanel.likelihood.strata import Dummies, Strata, StrataWithDummies
from ecpanel.numerics.compiled import Floats, inlined, kernel
from ecpanel.numerics.tolerances import ROUNDING

_EMPTY = 1e-20  # of the number of rows: the cross-product of columns that a stratum lacks


class StrataSampler(NamedTuple):
    """For each stratum, what its columns other than y span."""

    roots: Floats  # symmetric square roots of their cross-products
    projectors: Floats  # on the ranges of those
    spare: Floats  # dimensions of the stratum that they leave
    normals: int  # how many a draw takes: for the strata, the dummies and the loose levels

    @classmethod
    def of(cls, statistics: Strata | StrataWithDummies) -> StrataSampler:
        """Factor the strata. Symmetric roots are unique, so the draws depend on the data alone."""
        strata = statistics if isinstance(statistics, Strata) else statistics.strata
        dummies = 0 if isinstance(statistics, Strata) else len(statistics.dummies.factor)
        values, vectors = np.linalg.eigh(strata.products[:, :-1, :-1])
        floor = np.maximum(ROUNDING * values.max(axis=1, initial=0.0), _EMPTY * strata.counts.sum())
        order = np.arange(values.shape[1], 0, -1)
        spans = (values > floor[:, None]) & (order <= strata.counts[:, None])
        transposed = vectors.transpose(0, 2, 1)
        return cls(
            vectors * np.sqrt(values * spans)[:, None] @ transposed,
            vectors * spans[:, None] @ transposed,
            strata.counts - spans.sum(axis=1),
            values.size + dummies + len(strata.loose.weight),
        )

    def random_numbers(self, rng: np.random.Generator, draws: int) -> Floats:
        """Return a row for each draw, whatever the parameters: normals, then chi-squares."""
        normals = rng.standard_normal((draws, self.normals))
        squares = 2.0 * rng.standard_gamma(self.spare / 2, (draws, len(self.spare)))
        return np.hstack([normals, squares])

    def blank_copy(self, statistics: Any) -> Strata | StrataWithDummies:
        """Return statistics in which a draw may overwrite the response."""
        if isinstance(statistics, Strata):
            loose = statistics.loose._replace(totals=statistics.loose.totals.copy())
            return statistics._replace(products=statistics.products.copy(), loose=loose)
        strata, dummies = statistics
        dummies = dummies._replace(shift=dummies.shift.copy())
        return statistics._replace(strata=self.blank_copy(strata), dummies=dummies)


@kernel
def redraw_strata(strata: Strata, sampler: StrataSampler, theta: Floats, numbers: Floats) -> None:
    """Overwrite the response in `strata` with a sample at `theta`."""
    loose, regressors = strata.loose, strata.loose.totals.shape[1] - 1
    beta, variances = theta[:regressors], theta[regressors:]
    for stratum in range(len(strata.products)):
        product, variance = strata.products[stratum], variances[-1]
        for a in range(strata.loadings.shape[1]):
            variance += strata.loadings[stratum, a] * variances[a]
        normals = numbers[stratum * (len(product) - 1) :]
        _redraw_stratum(product, sampler, stratum, beta, variance, normals)
        product[-1, -1] += variance * numbers[sampler.normals + stratum]

    used = sampler.normals - len(loose.weight)
    for level, weight in enumerate(loose.weight):
        spread = math.sqrt(weight * (variances[-1] + weight * variances[0]))
        loose.totals[level, regressors] = spread * numbers[used + level]
        for j in range(regressors):
            loose.totals[level, regressors] += loose.totals[level, j] * beta[j]


@kernel
def redraw_with_dummies(
    statistics: StrataWithDummies, sampler: StrataSampler, theta: Floats, numbers: Floats
) -> None:
    """Do the same, and draw the dummies' effects too."""
    redraw_strata(statistics.strata, sampler, theta, numbers)
    used = sampler.roots.shape[0] * sampler.roots.shape[1]
    redraw_shift(statistics.dummies, theta, numbers[used:])


@inlined
def redraw_shift(dummies: Dummies, theta: Floats, normals: Floats) -> None:
    """Draw the dummies' effects. They go into the response's shift, and not into the sums."""
    shift, regressors = dummies.shift, len(dummies.shift) - 1
    for dummy, factor in enumerate(dummies.factor):
        shift[regressors, dummy] = math.sqrt(theta[regressors + factor]) * normals[dummy]
        for j in range(regressors):
            shift[regressors, dummy] += shift[j, dummy] * theta[j]


@inlined
def _redraw_stratum(
    product: Floats,
    sampler: StrataSampler,
    stratum: int,
    beta: Floats,
    variance: float,
    normals: Floats,
) -> None:
    """Draw the response's cross-products, and the squares that lie in the other columns' span."""
    last, squares = len(product) - 1, 0.0
    dummies = last - len(beta)
    for i in range(last):
        mean = noise = projected = 0.0
        for j in range(len(beta)):
            mean += product[i, dummies + j] * beta[j]
        for j in range(last):
            noise += sampler.roots[stratum, i, j] * normals[j]
            projected += sampler.projectors[stratum, i, j] * normals[j]
        noise *= math.sqrt(variance)
        product[i, last] = product[last, i] = mean + noise
        squares += variance * normals[i] * projected
        if i >= dummies:
            squares += beta[i - dummies] * (mean + 2.0 * noise)
    product[last, last] = squares
