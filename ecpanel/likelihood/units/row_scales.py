"""A variance for each level of the rows: R = SCS, where S is diagonal with the variances' roots.

With E the indicator of a level's rows and H = S⁻²R, the derivative in that level's variance is
(EH + H'E) / 2. So its traces are sums over its rows, and no level needs a matrix of its own.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ecpanel.likelihood.sums.rows import totals_by
from ecpanel.numerics.compiled import Floats, Integers


def turned(matrices: Floats) -> Floats:
    """Transpose each of a stack of matrices."""
    return matrices.swapaxes(-1, -2)


class RowScales:
    """The levels of P patterns of T rows, at their variances. Results have an entry a level."""

    def __init__(self, level: Integers, variances: Floats, correlation: Floats) -> None:
        self._level, self._count = level, len(variances)
        roots = np.sqrt(variances)[level]
        self.products = roots[:, :, None] * roots[:, None, :]
        # Only a level of independent errors can have no variance, and its row of H is then C's.
        self._roots = np.where(roots > 0, roots, 1.0)
        self._h = correlation * self._roots[:, None, :] / self._roots[:, :, None]

    def _by_row(self, cells: Floats) -> Floats:
        return totals_by(self._level.ravel(), self._count, cells.sum(axis=2).reshape(1, -1))[0]

    def _by_cell(self, cells: Floats) -> Floats:
        pair = self._level[:, :, None] * self._count + self._level[:, None, :]
        return totals_by(pair.ravel(), self._count**2, cells.reshape(1, -1)).reshape(
            self._count, -1
        )

    def add_gradient(self, solved: Floats, gradient: Floats) -> None:
        """Subtract U'VₐU from each level's matrix, for columns U of shape (P, T, R, m)."""
        flat, width = self._level.ravel(), solved.shape[-1]
        moved = self._h @ solved.reshape(*self._level.shape, -1)
        order = np.argsort(flat, kind="stable")
        left, right = (u.reshape(len(flat), -1)[order].reshape(-1, width) for u in (solved, moved))
        ends = np.searchsorted(flat[order], np.arange(self._count + 1)) * solved.shape[2]
        for level, (first, last) in enumerate(pairwise(ends.tolist())):
            if first < last:
                gradient[level] -= left[first:last].T @ right[first:last]

    def traces(self, matrices: Floats) -> Floats:
        """Return tr(VₐS) for symmetric matrices S."""
        return self._by_row(self._h * matrices)

    def pairs(
        self, inverse: Floats, spread: Floats, with_inverse: Floats, with_spread: Floats
    ) -> tuple[Floats, Floats]:
        """Return tr(VₐWV_bS) for levels b, and for other parameters given their V_bW and SV_b."""
        hw, hs = self._h @ inverse, self._h @ spread
        cells = hw * turned(hs) + (hw @ turned(self._h)) * spread
        cells += turned(hw) * hs + inverse * (hs @ turned(self._h))
        others = [
            self._by_row(hw * right + turned(left) * hs) / 2
            for left, right in zip(with_inverse, with_spread, strict=True)
        ]
        return self._by_cell(cells) / 4, np.reshape(others, (-1, self._count)).T

    def curves(self, spread: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """Return tr(V_abS) for levels b, and for the errors' other parameters given their V_b."""
        variances = self._roots**2
        apart = self._h * spread * (self._level[:, :, None] != self._level[:, None, :])
        own = np.diag(self._by_row(apart / variances[:, :, None]))
        others = [self._by_row(slope * spread / variances[:, :, None]) for slope in slopes]
        among = (self._by_cell(apart / variances[:, None, :]) - own) / 2
        return among, np.reshape(others, (-1, self._count)).T
