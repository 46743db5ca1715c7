"""A balanced stand-in for an unbalanced panel, built from its fixed-effects fit.

Treating the estimated effects as if each rested on the average number of rows (the method of
unweighted means) gives a likelihood with the same maxima, roughly, at the cost of a balanced one.
It supplies starting values, and shows where a costly likelihood needs to be searched.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ecpanel.compiled import Floats
from ecpanel.likelihood.reduction import Sums
from ecpanel.likelihood.strata import Strata, no_levels


def closed_form(
    products: list[Floats], loadings: list[tuple[float, float]], counts: list[int]
) -> Strata:
    """Return strata that account for the whole covariance."""
    columns = len(products[0])
    no_dummies = np.empty((columns, 0))
    return Strata(
        np.array(products),
        np.array(loadings),
        np.array(counts, float),
        no_levels(columns),
        no_dummies,
    )


def sketch_strata(sums: Sums, shift: Floats, nobs: int, n_major: int) -> Strata:
    """Return the strata of the stand-in; they are exact if the panel is balanced.

    `shift` holds the (T, k) minor effects that `sums` lacks. If `sums` has no dummies, they must
    be the minor means of a balanced panel.
    """
    n_minor, columns = shift.shape
    dummies = len(sums.within) - columns
    weight = sums.weights @ sums.counts + sums.loose.weight.sum()
    if not n_minor:
        loadings = [(0.0, 0.0), (weight / n_major, 0.0)]
        return closed_form([sums.within, sums.between], loadings, [nobs - n_major, n_major])

    within, major, effects = sums.within, sums.between, shift
    if dummies:
        # The ridge picks one solution where the levels of connected blocks are arbitrary.
        gram = sums.within[:dummies, :dummies].copy()
        gram.flat[:: dummies + 1] += 1e-11 * weight / dummies
        factor = cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)
        extra = cho_solve(factor, sums.within[:dummies, dummies:], check_finite=False)
        extra -= extra.mean(axis=0)
        residual = np.vstack([-extra, np.eye(columns)])
        within, between = residual.T @ sums.within @ residual, sums.between @ residual
        level = between[:dummies].sum(axis=0) / weight
        major = residual.T @ between - weight * np.outer(level, level)
        effects = shift + extra + level
    grand = effects.mean(axis=0)
    minor = weight / n_minor * (effects - grand).T @ (effects - grand)
    first, second = weight / n_major, weight / n_minor
    return closed_form(
        [within, major, minor, weight * np.outer(grand, grand)],
        [(0.0, 0.0), (first, 0.0), (0.0, second), (first, second)],
        [max(nobs - n_major - n_minor + 1, 1), n_major - 1, n_minor - 1, 1],
    )


def within_fit(sketch: Strata, nobs: int) -> tuple[Floats, float, int]:
    """Return (−β, 1) of the fixed-effects fit, its residual sum of squares, and the rank of X.

    Regressors that the effects absorb keep their pooled coefficients, which are zero here.
    """
    within = sketch.products[0]
    values, vectors = np.linalg.eigh(within[:-1, :-1])
    varies = values > 1e-13 * max(nobs, values.max(initial=0.0))
    slopes = vectors[:, varies] @ (within[-1, :-1] @ vectors[:, varies] / values[varies])
    combination = np.append(-slopes, 1.0)
    return combination, float(combination @ within @ combination), int(varies.sum())


def moment_estimates(sketch: Strata, nobs: int) -> Floats:
    """Return the variances that the fixed-effects residuals suggest."""
    combination, squares, _ = within_fit(sketch, nobs)
    resid = squares / sketch.counts[0]
    effects = [
        max(combination @ sketch.products[g] @ combination / sketch.counts[g] - resid, 0.0)
        / sketch.loadings[g, g - 1]
        for g in range(1, min(len(sketch.counts), 3))
    ]
    return np.array([*effects, resid])
