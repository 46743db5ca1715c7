"""A balanced stand-in for an unbalanced panel, built from its fixed-effects fit.

Treating the estimated effects as if each rested on the average number of rows (the method of
unweighted means) gives a likelihood with the same maxima, roughly, at the cost of a balanced one.
It supplies starting values, and shows where a costly likelihood needs to be searched.

Its strata are the within one, one for each factor, and the grand mean.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.sums.arrangement import Blocks
from ecpanel.likelihood.sums.henderson import BlockSystem
from ecpanel.likelihood.sums.nesting import Nesting
from ecpanel.likelihood.sums.reduction import Sums
from ecpanel.likelihood.sums.rows import dummy_spans, totals_by
from ecpanel.likelihood.sums.strata import Strata, closed_form
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.tolerances import ROUNDING, UNSHRUNK


class _FixedEffects(NamedTuple):
    """The fixed-effects fit of every column of M."""

    within: Floats  # (k, k) the residuals' cross-product
    major: Floats  # (k, k) that of the major effects, less their means in coarser factors
    effects: Floats  # (q, k) the dummies'
    level: Floats  # (k,) the mean of the major effects


def fixed_effects(
    effects: Floats,
    within: Floats,
    between: Callable[[Floats], tuple[Floats, Floats]],
    weights: Floats,
    nesting: Nesting,
    weight: float,
) -> _FixedEffects:
    """Complete a within fit, whose dummies have these (q, 1) weights.

    `between` gives the between cross-product of M less some effects, and its totals by dummy.
    """
    (major, totals), spans = between(effects), dummy_spans(nesting.levels)
    for factor, span in enumerate(spans, 1):
        if (0, factor) in nesting.parents:  # its means belong to it, and not to the major levels
            effects[span] += totals[span] / weights[span]
            major, totals = between(effects)
    level = totals[spans[0]].sum(axis=0) / weight
    return _FixedEffects(within, major - weight * np.outer(level, level), effects, level)


def _fit_dummies(sums: Sums, blocks: Blocks, nesting: Nesting) -> _FixedEffects:
    size = blocks.size
    diagonal = (sums.within.diagonal(0, 1, 2) + sums.between.diagonal(0, 1, 2))[:, :size]
    weights, spans = blocks.scatter(diagonal[..., None]), dummy_spans(nesting.levels)
    ratios = np.concatenate([np.full(s.stop - s.start, UNSHRUNK / weights[s].max()) for s in spans])
    system = BlockSystem(blocks, sums.within[:, :size, :size], ratios)
    effects = system.effects(blocks.scatter(sums.within[:, :size, size:]))

    def unexplained(products: Floats, effects: Floats) -> tuple[Floats, Floats]:
        """Return the cross-product of M less the effects, and its totals by dummy."""
        local = blocks.gather(effects)
        crossed = products[:, :, size:] - products[:, :, :size] @ local
        squares = crossed[:, size:] - local.transpose(0, 2, 1) @ crossed[:, :size]
        return squares.sum(axis=0), blocks.scatter(crossed[:, :size])

    within, between = unexplained(sums.within, effects)[0], partial(unexplained, sums.between)
    return fixed_effects(effects, within, between, weights, nesting, sums.total_weight)


def _dimensions(nesting: Nesting, nobs: int) -> Floats:
    """Return the strata's dimensions, if no factors overlap but by nesting and the grand mean."""
    own = np.array(nesting.levels) - 1.0
    for fine, coarse in sorted(nesting.parents, reverse=True):
        own[fine] -= own[coarse]
    return np.array([nobs - 1 - own.sum(), *own, 1])


def approximate_strata(
    sums: Sums, shift: Floats, blocks: Blocks, nesting: Nesting, nobs: int
) -> Strata:
    """Return the strata of the stand-in; they are exact for a balanced two-way panel.

    `shift` holds the (q, k) effects that `sums` lacks. If `blocks` has no dummies, they must be
    the second factor's means in a balanced panel.
    """
    weight = sums.total_weight
    if len(nesting.levels) == 1:
        loadings = np.array([[0.0], [weight / nesting.levels[0]]])
        counts = np.array([nobs - nesting.levels[0], nesting.levels[0]], float)
        return closed_form(np.vstack([sums.within, sums.between]), loadings, counts)

    fit = _FixedEffects(sums.within[0], sums.between[0], 0 * shift, np.zeros(shift.shape[1]))
    if blocks.count:
        fit = _fit_dummies(sums, blocks, nesting)
    return stand_in(fit._replace(effects=fit.effects + shift), nesting, weight, nobs)


def stand_in(fit: _FixedEffects, nesting: Nesting, weight: float, nobs: int) -> Strata:
    """Return the strata for two or more factors, given the weight of all the rows."""
    count, average = len(nesting.levels), weight / np.array(nesting.levels)
    products, grand, total = [fit.within, fit.major], fit.level, fit.effects
    effects = dict(enumerate((total[span] for span in dummy_spans(nesting.levels)), 1))
    for factor, own in effects.items():
        for (fine, coarse), parents in nesting.parents.items():
            if fine == factor:
                means = (totals_by(parents, nesting.levels[coarse], own.T) / np.bincount(parents)).T
                own -= means[parents]
                effects[coarse] += means
        mean = own.mean(axis=0)
        grand = grand + mean
        products.append(average[factor] * (own - mean).T @ (own - mean))
    products.append(weight * np.outer(grand, grand))

    loadings = np.vstack([np.zeros(count), np.diag(average), average])
    for fine, coarse in nesting.parents:
        loadings[1 + coarse, fine] = average[fine]
    return closed_form(np.array(products), loadings, np.maximum(_dimensions(nesting, nobs), 1.0))


class CrossFit(NamedTuple):
    """Least squares on projected rows, without the regressors that the projection removes."""

    combination: Floats  # (−β, 1), which turns M into the residuals
    squares: float  # of the residuals
    inverse: Floats  # of the regressors' cross-product, where they still vary
    rank: int  # of the regressors that are left


def fit_cross_product(cross: Floats, nobs: int) -> CrossFit:
    """Regress the last column on the others, given their cross-product after a projection."""
    values, vectors = np.linalg.eigh(cross[:-1, :-1])
    varies = values > ROUNDING * max(nobs, values.max(initial=0.0))
    inverse = vectors[:, varies] / values[varies] @ vectors[:, varies].T
    combination = np.append(-inverse @ cross[:-1, -1], 1.0)
    squares = float(combination @ cross @ combination)
    return CrossFit(combination, squares, inverse, int(varies.sum()))


def within_fit(approximation: Strata, nobs: int) -> CrossFit:
    """Regress within the levels of all factors."""
    return fit_cross_product(approximation.products[0], nobs)


def within_dof(fit: CrossFit, nesting: Nesting, nobs: int) -> int:
    """Return the degrees of freedom that such a regression leaves."""
    return int(_dimensions(nesting, nobs)[0]) - fit.rank


def moment_estimates(approximation: Strata, nobs: int) -> Floats:
    """Return the variances that the fixed-effects residuals suggest."""
    combination, count = (
        within_fit(approximation, nobs).combination,
        approximation.loadings.shape[1],
    )
    resid, *mean_squares = approximation.products @ combination @ combination / approximation.counts
    variances = np.zeros(count)
    for factor, loadings in enumerate(approximation.loadings[1 : count + 1]):
        excess = mean_squares[factor] - resid - loadings @ variances
        variances[factor] = max(excess, 0.0) / loadings[factor]
    return np.append(variances, resid)
