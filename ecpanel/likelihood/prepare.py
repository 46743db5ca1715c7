"""From rows to a well-conditioned likelihood, with the checks that it has a maximum."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ecpanel.compiled import Floats
from ecpanel.likelihood.rank import check_rank
from ecpanel.likelihood.reduction import Rows, Sums, Survey, reduce_rows, survey
from ecpanel.likelihood.search import Likelihood
from ecpanel.likelihood.sketch import moment_estimates, sketch_strata, within_fit
from ecpanel.likelihood.strata import Strata

# Applies a function to each part of the rows, wherever they are, and adds the results.
Fold = Callable[[Callable[[Rows], Any]], Any]


class NoResidualError(Exception):
    """The regressors and the effects fit y exactly, leaving `dof` degrees of freedom."""

    def __init__(self, dof: int) -> None:
        self.dof = dof


class UnidentifiedError(Exception):
    """The variance of this factor (0 major, 1 minor) cannot be estimated."""

    def __init__(self, factor: int, absorbed: bool) -> None:
        self.factor, self.absorbed = factor, absorbed


@dataclass(frozen=True, eq=False)
class Prepared:
    """The likelihood of the columns [X y] @ basis, where `basis` is upper triangular."""

    likelihood: Likelihood
    basis: Floats
    log_weight: float

    def constant(self, reml: bool) -> float:
        """Return what turns the likelihood's value into lme4's, for the original columns."""
        scales = np.log(np.diag(self.basis))
        dof = self.likelihood.nobs - reml * (len(scales) - 1)
        constant = dof * (scales[-1] - 0.5 * math.log(2 * math.pi)) + 0.5 * self.log_weight
        return float(constant + reml * scales[:-1].sum())


def _whitener(triangle: Floats, nobs: int) -> Floats:
    """Return the triangular map that makes columns with this R orthogonal, of mean square one."""
    signs = np.diag(np.sign(np.diag(triangle)))
    return solve_triangular(triangle, signs, check_finite=False) * math.sqrt(nobs)


def _reduce(fold: Fold, first: Survey, basis: Floats, shift: Floats, balanced: bool) -> Likelihood:
    dummies = 0 if balanced else len(shift)
    shift = np.ascontiguousarray(shift)
    sums: Sums = fold(partial(reduce_rows, basis=basis, shift=shift, dummies=dummies))
    sketch = strata = sketch_strata(sums, shift, first.nobs, first.n_major)
    if not balanced:
        loadings = np.zeros((len(sums.weights) + 1, 2))
        loadings[1:, 0] = sums.weights
        products = np.concatenate([sums.within[None], sums.products])
        counts = np.append(first.nobs - first.n_major, sums.counts)
        strata = Strata(products, loadings, counts, sums.loose, shift.T.copy())
    return Likelihood(strata, sketch, moment_estimates(sketch, first.nobs), first.nobs)


def _check_identified(likelihood: Likelihood, n_major: int, n_minor: int) -> None:
    """Raise if the REML information of the effects is singular, as it then is everywhere."""
    count = len(likelihood.moments)
    if min(n_major, n_minor or n_major) > likelihood.regressors:
        # The regressors cannot span a factor's dummies, so only two factors can be too alike:
        # outright, which leaves the dummies no within variation, or in a small panel through X.
        within = np.diag(likelihood.strata.products[0])[: likelihood.strata.shift.shape[1]]
        nested = len(within) and within.max() < 1e-9 * likelihood.sketch.loadings[1, 0]
        if n_major > n_minor + likelihood.regressors or not (nested or likelihood.cost < 1e7):
            return
    theta = np.zeros(likelihood.regressors + count)
    theta[-1] = 1.0
    full = np.diag(likelihood.evaluate(theta).expected)[-count:-1]
    left = replace(likelihood, reml=True).evaluate(theta).expected[-count:-1, -count:-1]
    for factor in reversed(range(count - 1)):
        if left[factor, factor] < 1e-10 * full[factor]:
            raise UnidentifiedError(factor, absorbed=True)
    if count == 3 and left[0, 1] ** 2 > (1 - 1e-10) * left[0, 0] * left[1, 1]:
        raise UnidentifiedError(1, absorbed=False)


def _check_residual(likelihood: Likelihood, n_major: int, n_minor: int) -> None:
    combination, squares, rank = within_fit(likelihood.sketch, likelihood.nobs)
    # The working columns have mean square one, which sets the rounding error of the sum.
    if squares < likelihood.nobs * (1e-14 + 1e-15 * combination @ combination):
        raise NoResidualError(likelihood.nobs - n_major - max(n_minor - 1, 0) - rank)


def prepare(fold: Fold, balanced: bool) -> Prepared:
    """Reduce the rows. `balanced` promises two factors, no weights and equal rows in each cell."""
    first: Survey = fold(survey)
    check_rank(first.triangle)
    # Orthonormal regressors, the pooled residual in place of y, and the minor means set aside.
    basis = _whitener(first.triangle, first.nobs)
    means = first.minor_totals[:, :-1] / first.minor_totals[:, -1:]
    likelihood = _reduce(fold, first, basis, means @ basis, balanced)
    _check_identified(likelihood, first.n_major, len(means))
    _check_residual(likelihood, first.n_major, len(means))

    # Where the effects dwarf the errors, the pooled fit is no guide to what cancels. Read the rows
    # once more, in coordinates that are orthonormal under the covariance of a first fit.
    rough = replace(likelihood, strata=likelihood.sketch).expansion(likelihood.moments).forms[0]
    scale = np.sqrt(np.diag(rough))
    least = np.linalg.eigvalsh(rough / np.outer(scale, scale))[0]
    if likelihood.moments[-1] < 1e-3 or least < 1e-6:
        expansion = likelihood.find_maxima()[0].state
        change = _whitener(np.linalg.cholesky(expansion.forms[0]).T, first.nobs)
        basis, shift = basis @ change, means @ basis
        if not balanced:
            shift -= expansion.remainder[:, : len(shift)].T
        likelihood = _reduce(fold, first, basis, shift @ change, balanced)
    return Prepared(likelihood, basis, first.log_weight)
