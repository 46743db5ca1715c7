"""The errors' covariance over the residual variance, for work on the rows in the user's order."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.likelihood.sums.rows import Rows
from ecpanel.numerics.compiled import Floats, Integers

# The variance, given the data, of sparse combinations of the errors, each within one given entity
Uncertainty = Callable[[Integers, sparse.csr_array], Floats]


class Forecast(NamedTuple):
    """The errors of m new rows, given those of the fit's n rows."""

    carried: sparse.csr_array  # (m, n): their means, as combinations of the fit's errors
    variance: Floats  # (m,)


class VariancePart(NamedTuple):
    """The derivatives of R in some parameters, each of which has rows of its own."""

    # With E the indicator of a parameter's rows, its derivative is the symmetric part of EGR.
    ratios: sparse.csr_array  # (n, n): G
    owner: Integers  # (n,)
    size: int  # the number of the parameters


class RowErrors:
    """Independent errors, whose precisions are the weights. Other structures extend it."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.weights = np.ones(len(rows.codes[0])) if rows.weights is None else rows.weights
        self.terms = np.empty((0, len(self.weights)))  # those of the log variance

    @cached_property
    def precision(self) -> sparse.csr_array:
        """The inverse of the covariance."""
        count = len(self.weights)
        return sparse.csr_array((self.weights, np.arange(count), np.arange(count + 1)))

    def weigh(self, columns: Floats) -> Floats:
        """Return columns, given as (c, n), times the precision."""
        return columns * self.weights

    def weigh_dummies(self, dummies: sparse.csr_array) -> sparse.csr_array:
        """Return the precision times sparse columns, given as (n, c)."""
        return self.precision @ dummies

    def whiten(self, columns: Floats) -> Floats:
        """Transform columns so that errors become uncorrelated, with equal variances."""
        return columns * np.sqrt(self.weights)

    def colour(self, columns: Floats) -> Floats:
        """Undo that."""
        return columns / np.sqrt(self.weights)

    def forecast(self, entity: Integers, position: Floats | None, weights: Floats) -> Forecast:
        """Return what the fit's errors say of new rows': nothing."""
        return Forecast(sparse.csr_array((len(entity), len(self.weights))), 1.0 / weights)

    def variance_parts(self) -> list[VariancePart]:
        """Return the derivatives in the errors' variances, if there are several."""
        return []

    def moments(self, part: VariancePart, remainder: Floats, uncertainty: Uncertainty) -> Floats:
        """Return each row's part of u'Vₐu, for u = V⁻¹ times the residual, and its expectation.

        That needs a covariance, which follows from the variances of a sum and a difference.
        """
        left, right, major = part.ratios, self.precision, self.rows.codes[0]
        unit = np.abs(left).sum(axis=1) / np.abs(right).sum(axis=1)
        right = sparse.diags_array(unit := np.where(unit > 0, unit, 1.0)) @ right
        both = uncertainty(major, left + right) - uncertainty(major, left - right)
        squares = (self.precision @ remainder) * (left @ remainder)
        return np.array([squares, left.diagonal() - both / (4 * unit)])

    def term_scores(self, remainder: Floats, uncertainty: Uncertainty) -> Floats:
        """Return every row's part of the score for each slope of the log variance."""
        if not len(self.terms):
            return self.terms
        count = len(remainder)
        part = VariancePart(sparse.eye_array(count, format="csr"), np.zeros(count, int), 1)
        return self.terms * np.subtract(*self.moments(part, remainder, uncertainty)) / 2

    def scores(self, remainder: Floats, uncertainty: Uncertainty) -> tuple[Integers, Floats]:
        """Return some rows, and each one's part of the score for each of the errors' parameters.

        `remainder` has the predicted errors, in units of their spread.
        """
        return np.empty(0, int), np.empty((0, 0))
