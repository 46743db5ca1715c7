"""How much the regressors explain: the R² measures, and the test of all the slopes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.data.tables.indicators import other_places
from ecpanel.lrc.hypotheses.nulls import Stated
from ecpanel.lrc.hypotheses.quantities import Null
from ecpanel.lrc.objective import Constraint
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel, Sample

_NO_SHARE, _EXACT = 1e-10, 1e-9  # in a combination of scaled regressors that is meant to equal 1
_NO_VARIATION = 1e-26  # a share of y's sum of squares


class RSquared(NamedTuple):
    """The R² of Xβ, as linearmodels has them. NaN where there is nothing to explain."""

    within: float = math.nan
    between: float = math.nan
    overall: float = math.nan


def find_constant(sample: Sample) -> Floats | None:
    """Return c with Xc = 1, if the design has a constant or dummies that add up to one."""
    names = sample.layout.names
    if "Intercept" in names and sample.layout.formula is not None:
        return np.eye(len(names))[names.index("Intercept")]
    if sample.rows is None or not names:
        return None
    dense, places = sample.panel.dense[:-1], other_places(sample.panel.dense, sample.panel.sets)
    for row in np.flatnonzero(np.ptp(dense, axis=1) == 0):
        return np.eye(len(names))[places[row]] / dense[row, 0]
    working, ones = sample.working_columns()[:-1], np.ones((1, sample.layout.nobs))
    slopes = working.regress(ones, working.inverse())[0][0]
    constant, sizes = sample.parameters.basis[:-1, :-1] @ slopes, np.ones(len(names))
    sizes[places[:-1]] = np.abs(dense).max(axis=1)
    constant[np.abs(constant) * sizes < _NO_SHARE] = 0.0
    made = sample.panel.combine(np.append(constant, 0.0))
    return constant if np.abs(made - 1).max() < _EXACT else None


def no_slopes(fitted: FittedModel, constant: Floats | None) -> Stated | None:
    """Return the null that the regressors explain no more than a constant, if they could."""
    rows, coordinates = np.eye(len(fitted.layout.names)), fitted.parameters.coordinates
    if constant is not None:
        pivot = int(np.argmax(np.abs(constant)))
        rows = np.delete(rows - np.outer(constant / constant[pivot], rows[pivot]), pivot, axis=0)
    if not len(rows):
        return None
    head = fitted.parameters.coefficients
    linear = Constraint(rows @ coordinates.matrix[head], -rows @ coordinates.offset[head])
    return Stated(Null(len(rows), linear, linear), "all coefficients but the constant are zero")


def _r_squared(columns: Floats, weights: Floats, centre: bool) -> float:
    """Return R² from [y, residual]."""
    y, residual = columns
    total = weights @ np.square(y - np.average(y, weights=weights) if centre else y)
    if not total > _NO_VARIATION * (weights @ np.square(y)):
        return math.nan
    return float(1 - weights @ np.square(residual) / total)


def r_squared(fitted: FittedModel, constant: Floats | None) -> RSquared:
    """Return the three measures. A fit without rows has none, and one without entities the last."""
    if fitted.rows is None:
        return RSquared()
    panel, centre = fitted.panel, constant is not None
    columns = np.array([panel.dense[-1], fitted.resids()])
    weights = panel.mean_weights
    measures = RSquared(overall=_r_squared(columns, weights, centre))
    if "entity" in panel.key_sources:
        means, totals = fitted.level_means("entity", columns)
        shares = np.ones(len(totals)) if panel.weights is None else totals
        if panel.weights is None and panel.sampling_weights is not None:
            shares = totals / np.bincount(panel.keys["entity"].codes)
        within = _r_squared(columns - means[:, panel.keys["entity"].codes], weights, False)
        measures = measures._replace(within=within, between=_r_squared(means, shares, centre))
    if centre and len(panel.names) == 1:  # a constant alone explains nothing
        return RSquared(*(share if math.isnan(share) else 0.0 for share in measures))
    return measures
