"""Predicted effects, from Henderson's mixed-model equations on the rows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ecpanel.compiled import Floats, Integers, kernel
from ecpanel.likelihood.reduction import Rows, incidence


class Split(NamedTuple):
    """What the two factors explain of c columns M. Index 0 is the major factor, 1 the minor."""

    effects: tuple[Floats, Floats]  # (c, levels): the predicted effects
    totals: tuple[Floats, Floats]  # (c, levels): Z'V⁻¹M, which is the effects over their ratio
    remainder: Floats  # (c, n): the columns less their effects; times the weights, it is V⁻¹M


def totals_by(codes: Integers, count: int, columns: Floats) -> Floats:
    """Sum each of c columns, given as (c, n), by level."""
    totals = np.empty((len(columns), count))
    for total, column in zip(totals, columns, strict=True):
        total[:] = np.bincount(codes, column, count)
    return totals


@kernel
def _sum_variances(
    start: Integers,
    level: Integers,
    share: Floats,
    spread: Floats,
    major: Integers,
    minor: Integers,
) -> Floats:
    """Return a'Sa for each pair, with a the minor level's unit less the major level's shares."""
    own = np.full(len(start) - 1, math.nan)
    variances = np.zeros(len(major))
    for row in range(len(major)):
        i, t = major[row], minor[row]
        if i >= 0 and math.isnan(own[i]):
            own[i] = 0.0
            for cell in range(start[i], start[i + 1]):
                for other in range(start[i], start[i + 1]):
                    own[i] += share[cell] * spread[level[cell], level[other]] * share[other]
        if i >= 0:
            variances[row] += own[i]
        if t >= 0:
            variances[row] += spread[t, t]
        if i >= 0 and t >= 0:
            for cell in range(start[i], start[i + 1]):
                variances[row] -= 2.0 * share[cell] * spread[t, level[cell]]
    return variances


class Effects:
    """The equations at given ratios of the effects' variances to the residual one."""

    def __init__(self, rows: Rows, ratios: tuple[float, float]) -> None:
        self.rows, self.ratios = rows, ratios
        self.weights = np.ones(len(rows.major)) if rows.weights is None else rows.weights
        self.level_weight = np.bincount(rows.major, self.weights, rows.n_major)
        self._kept = 1.0 / (1.0 + ratios[0] * self.level_weight)
        self._shrink = ratios[0] * self._kept
        self._cells = incidence(rows)
        self._shares = self._cells.multiply(self._shrink[:, None]).tocsr()
        if rows.minor is not None:
            if 5 * self._cells.nnz > rows.n_major * rows.n_minor:
                explained = self._cells.T.toarray() @ self._shares.toarray()
            else:
                explained = (self._cells.T @ self._shares).toarray()
            system = ratios[1] * (np.diag(self._cells.sum(axis=0)) - explained)
            self._factor = cho_factor(system + np.eye(rows.n_minor), overwrite_a=True)

    @classmethod
    def fixed(cls, rows: Rows) -> Effects:
        """Return the limit in which nothing is shrunk: the fixed-effects fit."""
        weight = len(rows.major) if rows.weights is None else float(rows.weights.sum())
        # The minor ratio stays finite to pick one solution where the levels are arbitrary.
        return cls(rows, (1e30 * rows.n_major / weight, 1e11 * rows.n_minor / weight))

    def split(self, columns: Floats) -> Split:
        """Predict the effects of each of c columns, given as (c, n)."""
        rows, weighted = self.rows, columns * self.weights
        major, minor = totals_by(rows.major, rows.n_major, weighted), np.empty((len(columns), 0))
        remainder = columns.copy()
        if rows.minor is not None:
            unexplained = totals_by(rows.minor, rows.n_minor, weighted) - major @ self._shares
            minor = cho_solve(self._factor, unexplained.T).T
            major -= self.ratios[1] * (self._cells @ minor.T).T
            remainder -= self.ratios[1] * minor[:, rows.minor]
        major *= self._kept
        remainder -= self.ratios[0] * major[:, rows.major]
        return Split((self.ratios[0] * major, self.ratios[1] * minor), (major, minor), remainder)

    def variance(self, major: Integers, minor: Integers) -> Floats:
        """Return the variance, given y and the parameters, of a major plus a minor effect.

        It is in units of the residual variance. A code of −1 leaves that effect out.
        """
        variances = np.where(major >= 0, self._shrink[major], 0.0)
        if self.rows.minor is None:
            return variances
        spread = self.ratios[1] * cho_solve(self._factor, np.eye(self.rows.n_minor))
        shares = self._shares
        parts = (shares.indptr, shares.indices, major, minor)
        start, level, first, second = (part.astype(np.int64) for part in parts)
        return variances + _sum_variances(
            start, level, shares.data, np.ascontiguousarray(spread), first, second
        )
