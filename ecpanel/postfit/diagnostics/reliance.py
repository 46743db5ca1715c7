"""Which coefficients rest on differences between a factor's levels. No row is read for it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ecpanel.lrc.statistics import covariance
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel
from ecpanel.vcov.small_sample import Sensitivity

_OF_LEVELS = 0.25  # of a coefficient's variance; on six levels it leaves 96 degrees of freedom
_OF_PERIODS = 0.1  # which a correlation of 0.9, in the effects and the regressor, makes 0.95


def _changes(fitted: FittedModel, factor: str) -> tuple[np.ndarray, Floats]:
    """Mark a factor's parameters, and give each coefficient's log variance's slopes in them."""
    parameters, rank = fitted.parameters, fitted.layout.ranked.index(factor)
    blocks = parameters.block_of.values()
    marks = np.array([block.factor == rank or block.effect == factor for block in blocks])
    rows = parameters.coordinates.matrix[parameters.coefficients, parameters.coefficients]
    return marks, Sensitivity(parameters, fitted.estimate).relative_changes(rows)[marks]


def resting_on_levels(fitted: FittedModel, factors: Sequence[str]) -> list[str]:
    """Name the coefficients whose precision is known only as well as these factors' variances.

    If a share s of a coefficient's variance comes from L levels, it has L/s² degrees of freedom.
    Satterthwaite's formula for those gives s, even where the variance is estimated at 0.
    """
    layout = fitted.layout
    tail, resting = slice(len(layout.names), None), np.zeros(len(layout.names), bool)
    for factor in factors:
        marks, changes = _changes(fitted, factor)
        spread = covariance(fitted.estimate.expected[tail, tail], None)[np.ix_(marks, marks)]
        noise = np.sum(spread @ changes * changes, axis=0)
        resting |= layout.levels[factor] * noise / 2 > _OF_LEVELS**2
    return list(compress(layout.names, resting))


def resting_on_periods(fitted: FittedModel) -> list[str]:
    """Name the coefficients that owe enough variance to the period effects to feel their lags."""
    marks, changes = _changes(fitted, "time")
    shares = fitted.estimate.theta[len(fitted.layout.names) :][marks] @ changes
    return list(compress(fitted.layout.names, shares > _OF_PERIODS))
