"""The checks that a likelihood has a maximum, and that it can be computed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecpanel.likelihood.search.intercepts import InterceptLikelihood
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.likelihood.search.unweighted_means import within_dof, within_fit
from ecpanel.likelihood.sums.arrangement import Blocks
from ecpanel.likelihood.sums.nesting import Nesting
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.memory import check_memory
from ecpanel.numerics.tolerances import EPSILON

MAX_DENSE_LEVELS = 10_000  # the order of the largest matrix to invert; many blocks count as one
_SQUARE_MATRICES = 10  # of that order, alive at once
NO_INFORMATION = 1e-10  # a share of the information on a variance
_INVOLVED = 1e-4  # a smaller share of a relation among the variances is rounding error


class TooLargeError(Exception):
    """The dummies need more memory than one matrix of the largest order."""

    def __init__(self, gigabytes: float) -> None:
        self.gigabytes = gigabytes


class NoResidualError(Exception):
    """The regressors and the effects fit y exactly, leaving `dof` degrees of freedom."""

    def __init__(self, dof: int) -> None:
        self.dof = dof


class UnidentifiedError(Exception):
    """These factors' variances cannot be told apart or, for one factor, from the coefficients."""

    def __init__(self, factors: list[int]) -> None:
        self.factors = factors


def _entries(blocks: Blocks, parameters: int) -> float:
    """Count those of the cross-products, which are held for each pair of major `parameters`."""
    return len(blocks.nested) * blocks.size**2 * parameters * (parameters + 2) / 3


def is_too_large(blocks: Blocks, parameters: int = 1) -> bool:
    """Tell whether the dummies are too many for the exact solver."""
    return _entries(blocks, parameters) > MAX_DENSE_LEVELS**2


def check_size(blocks: Blocks, parameters: int = 1) -> None:
    """Raise if they are, before their cross-products are allocated."""
    cells = _SQUARE_MATRICES * _entries(blocks, parameters)
    if is_too_large(blocks, parameters):
        raise TooLargeError(8 * cells / 1e9)
    if blocks.count:
        remedy = "Merge levels, or leave out an effect that has many"
        check_memory(cells, "The exact solver, with so many crossed levels,", remedy)


def _plainly_identified(likelihood: Likelihood, nesting: Nesting) -> bool:
    """Tell from the counts alone, where that spares an evaluation."""
    levels, regressors = sorted(nesting.levels, reverse=True), likelihood.regressors
    if len(levels) > 2 or levels[-1] <= regressors:
        return False
    # The regressors cannot span a factor's dummies, so only two factors can be too alike:
    # outright, if one is nested in the other, or in a small panel through X.
    alike = len(levels) == 2 and levels[0] <= levels[1] + regressors
    return not (alike and (nesting.parents or likelihood.cost < short_cuts.COUNTS_IDENTIFY_FROM))


def first_relation(full: Floats, left: Floats) -> list[int] | None:
    """Return parameters that cannot be told apart, from their information under ML and REML."""
    for place in reversed(range(len(left))):
        if not left[place, place] > NO_INFORMATION * full[place, place]:
            return [place]
    units = np.sqrt(np.diag(left))
    for leading in range(2, len(left) + 1):  # the first relation only, so it names no bystander
        correlations = (left / np.outer(units, units))[:leading, :leading]
        values, vectors = np.linalg.eigh(correlations, UPLO="U")
        if 2 * values[0] < NO_INFORMATION:
            return np.flatnonzero(np.abs(vectors[:, 0]) > _INVOLVED).tolist()
    return None


def check_identified(likelihood: Likelihood, nesting: Nesting) -> None:
    """Raise if the REML information of the effects is singular, as it then is everywhere."""
    if _plainly_identified(likelihood, nesting):
        return
    pooled = np.append(np.zeros(len(nesting.levels)), 1.0)
    information = (replace(likelihood, reml=r).expansion(pooled).information for r in (False, True))
    if factors := first_relation(*information):
        raise UnidentifiedError(factors)


def check_residual(likelihood: InterceptLikelihood, nesting: Nesting) -> None:
    """Raise if nothing is left to estimate the residual variance from."""
    fit = within_fit(likelihood.approximation, likelihood.nobs)
    # The working columns have mean square one, which sets the rounding error of the sum.
    if fit.squares < likelihood.nobs * EPSILON * (10 + fit.combination @ fit.combination):
        raise NoResidualError(within_dof(fit, nesting, likelihood.nobs))
