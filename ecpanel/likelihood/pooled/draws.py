"""Gaussian samples, drawn as sufficient statistics.

Within a stratum the errors are spherical. Their cross-product with the other columns therefore
takes one normal for each column, and the rest of their sum of squares is one chi-square.
"""

from __future__ import annotations

import math
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ecpanel.likelihood.sums.condensing import Sources
from ecpanel.likelihood.sums.strata import Levels, Strata, StrataWithDummies
from ecpanel.numerics.compiled import Floats, kernel
from ecpanel.numerics.tolerances import ROUNDING

_EMPTY = 1e-20  # of the number of rows: the cross-product of columns that a stratum lacks


class StrataSampler(NamedTuple):
    """For each stratum, what its columns other than y span."""

    sources: Sources
    axes: Floats  # (strata, d, d): their cross-products' eigenvectors, as rows
    roots: Floats  # (strata, d): the eigenvalues' roots, and 0 outside the span
    spare: Floats  # dimensions of the stratum that they leave
    normals: int  # how many a draw takes: for the strata, the dummies and the single levels

    @classmethod
    def of(cls, statistics: Strata | StrataWithDummies, sources: Sources) -> StrataSampler:
        """Factor the strata. Draws use the symmetric root, which depends on the data alone."""
        strata = sources.strata
        dummies = 0 if isinstance(statistics, Strata) else len(statistics.crossed.factor)
        values, vectors = np.linalg.eigh(strata.products[:, :-1, :-1])
        floor = np.maximum(ROUNDING * values.max(axis=1, initial=0.0), _EMPTY * strata.counts.sum())
        order = np.arange(values.shape[1], 0, -1)
        spans = (values > floor[:, None]) & (order <= strata.counts[:, None])
        return cls(
            sources,
            vectors.transpose(0, 2, 1).copy(),
            np.sqrt(values * spans),
            strata.counts - spans.sum(axis=1),
            values.size + dummies + len(strata.singles.weight),
        )

    def random_numbers(self, rng: np.random.Generator, draws: int) -> Floats:
        """Return a row for each draw, whatever the parameters: normals, then chi-squares."""
        normals = rng.standard_normal((draws, self.normals))
        squares = 2.0 * rng.standard_gamma(self.spare / 2, (draws, len(self.spare)))
        return np.hstack([normals, squares])

    def blank_copy(self, statistics: Any) -> Strata | StrataWithDummies:
        """Return statistics in which a draw may overwrite the response."""
        if isinstance(statistics, Strata):
            singles = statistics.singles._replace(totals=statistics.singles.totals.copy())
            return statistics._replace(products=statistics.products.copy(), singles=singles)
        strata, crossed = statistics
        crossed = crossed._replace(shift=crossed.shift.copy())
        return statistics._replace(strata=self.blank_copy(strata), crossed=crossed)


@singledispatch
def redraw(statistics: Any, sampler: StrataSampler, theta: Floats, numbers: Floats) -> None:
    """Overwrite the response in `statistics` with the sample at `theta` that `numbers` give."""
    raise TypeError(type(statistics))


@redraw.register(Strata)
@kernel(seconds=3)
def _redraw_strata(strata: Strata, sampler: StrataSampler, theta: Floats, numbers: Floats) -> None:
    (source, first, shares), products = sampler.sources, strata.products
    last = products.shape[1] - 1
    regressors, count = source.singles.totals.shape[1] - 1, len(source.products)
    beta, variances = theta[:regressors], theta[regressors:]
    response = np.empty(products.shape[2:])
    for stratum in range(len(products)):
        for i in range(last + 1):
            products[stratum, last, i] = 0.0
    for stratum in range(count):
        variance = variances[-1]
        for a in range(source.loadings.shape[1]):
            variance += source.loadings[stratum, a] * variances[a]
        factored = source.products[stratum], sampler.axes[stratum], sampler.roots[stratum]
        _draw_response(*factored, beta, variance, numbers[stratum * last :], response)
        response[last] += variance * numbers[sampler.normals + stratum]
        _share_out(products, first[stratum], shares[stratum], response)

    singles, used = source.singles, sampler.normals - len(source.singles.weight)
    for level, weight in enumerate(singles.weight):
        total = math.sqrt(weight * (variances[-1] + weight * variances[0])) * numbers[used + level]
        for j in range(regressors):
            total += singles.totals[level, j] * beta[j]
        if len(strata.singles.weight):
            strata.singles.totals[level, regressors] = total
        else:
            _level_response(singles, level, total, response)
            _share_out(products, first[count + level], shares[count + level], response)
    for stratum in range(len(products)):
        for i in range(last):
            products[stratum, i, last] = products[stratum, last, i]


def _share_out(products: Floats, first: int, shares: Floats, response: Floats) -> None:
    """Add a source's cross-products with the response to the last rows of its strata."""
    for node in range(len(shares)):
        if shares[node]:
            for i in range(len(response)):
                products[first + node, -1, i] += shares[node] * response[i]


def _level_response(singles: Levels, level: int, total: float, response: Floats) -> None:
    """Fill in the cross-products of a single level whose response has this total."""
    mean, first = total / singles.weight[level], len(response) - singles.totals.shape[1]
    for i in range(len(response) - 1):
        response[i] = mean * singles.totals[level, i - first] if i >= first else 0.0
    for cell in range(singles.start[level], singles.start[level + 1]):
        response[singles.place[cell]] = mean * singles.cell_weight[cell]
    response[-1] = mean * total


@redraw.register(StrataWithDummies)
def _redraw_with_dummies(
    statistics: StrataWithDummies, sampler: StrataSampler, theta: Floats, numbers: Floats
) -> None:
    """Draw the dummies' effects too. They go into the response's shift, and not into the sums."""
    _redraw_strata(statistics.strata, sampler, theta, numbers)
    shift, normals = statistics.crossed.shift, numbers[sampler.roots.size :]
    regressors = len(shift) - 1
    for dummy, factor in enumerate(statistics.crossed.factor):
        shift[regressors, dummy] = math.sqrt(theta[regressors + factor]) * normals[dummy]
        for j in range(regressors):
            shift[regressors, dummy] += shift[j, dummy] * theta[j]


def _draw_response(
    product: Floats,
    axes: Floats,
    roots: Floats,
    beta: Floats,
    variance: float,
    normals: Floats,
    response: Floats,
) -> None:
    """Draw the response's cross-products, and the squares that lie in the other columns' span."""
    last, squares = len(response) - 1, 0.0
    for i in range(last):
        response[i] = 0.0
    for axis, root in enumerate(roots):
        if root > 0.0:
            error = 0.0  # along this axis
            for j in range(last):
                error += axes[axis, j] * normals[j]
            error *= math.sqrt(variance)
            squares += error**2
            for i in range(last):
                response[i] += root * error * axes[axis, i]
    dummies = last - len(beta)
    for i in range(last):
        mean = 0.0
        for j in range(len(beta)):
            mean += product[i, dummies + j] * beta[j]
        if i >= dummies:
            squares += beta[i - dummies] * (mean + 2.0 * response[i])
        response[i] += mean
    response[last] = squares
