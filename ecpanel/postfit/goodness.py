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
from ecpanel.postfit.fitted import RowView

_NO_SHARE, _EXACT = 1e-10, 1e-9  # in a combination of scaled regressors that is meant to equal 1
_NO_VARIATION = 1e-26  # a share of y's sum of squares


class RSquared(NamedTuple):
    """The R² of Xβ, as linearmodels has them. NaN where there is nothing to explain."""

    within: float = math.nan
    between: float = math.nan
    overall: float = math.nan


def find_constant(view: RowView) -> Floats | None:
    """Return c with Xc = 1, if the design has a constant or dummies that add up to one."""
    names = view.layout.names
    if "Intercept" in names and view.layout.formula is not None:
        return np.eye(len(names))[names.index("Intercept")]
    if view.rows is None or not names:
        return None
    dense, places = view.panel.dense[:-1], other_places(view.panel.dense, view.panel.sets)
    for row in np.flatnonzero(np.ptp(dense, axis=1) == 0):
        return np.eye(len(names))[places[row]] / dense[row, 0]
    working, ones = view.columns()[:-1], np.ones((1, view.layout.nobs))
    slopes = working.regress(ones, working.inverse())[0][0]
    constant, sizes = view.parameters.basis[:-1, :-1] @ slopes, np.ones(len(names))
    sizes[places[:-1]] = np.abs(dense).max(axis=1)
    constant[np.abs(constant) * sizes < _NO_SHARE] = 0.0
    made = view.panel.combine(np.append(constant, 0.0))
    return constant if np.abs(made - 1).max() < _EXACT else None


def no_slopes(view: RowView, constant: Floats | None) -> Stated | None:
    """Return the null that the regressors explain no more than a constant, if they could."""
    rows, coordinates = np.eye(len(view.layout.names)), view.parameters.coordinates
    if constant is not None:
        pivot = int(np.argmax(np.abs(constant)))
        rows = np.delete(rows - np.outer(constant / constant[pivot], rows[pivot]), pivot, axis=0)
    if not len(rows):
        return None
    head = view.parameters.coefficients
    linear = Constraint(rows @ coordinates.matrix[head], -rows @ coordinates.offset[head])
    return Stated(Null(len(rows), linear, linear), "all coefficients but the constant are zero")


def _r_squared(columns: Floats, weights: Floats, centre: bool) -> float:
    """Return R² from [y, residual]."""
    y, residual = columns
    total = weights @ np.square(y - np.average(y, weights=weights) if centre else y)
    if not total > _NO_VARIATION * (weights @ np.square(y)):
        return math.nan
    return float(1 - weights @ np.square(residual) / total)


def r_squared(view: RowView, constant: Floats | None) -> RSquared:
    """Return the three measures. A fit without rows has none, and one without entities the last."""
    if view.rows is None:
        return RSquared()
    panel, centre = view.panel, constant is not None
    columns = np.array([panel.dense[-1], view.resids()])
    weights = panel.row_weights
    found = RSquared(overall=_r_squared(columns, weights, centre))
    if "entity" in panel.key_sources:
        means, totals = view.level_means("entity", columns)
        shares = np.ones(len(totals)) if panel.weights is None else totals
        within = _r_squared(columns - means[:, panel.keys["entity"].codes], weights, False)
        found = found._replace(within=within, between=_r_squared(means, shares, centre))
    if centre and len(panel.names) == 1:  # a constant alone explains nothing
        return RSquared(*(share if math.isnan(share) else 0.0 for share in found))
    return found
