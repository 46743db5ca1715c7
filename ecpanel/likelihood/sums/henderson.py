"""Henderson's equations for the dummies' effects, solved a block at a time."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ecpanel.likelihood.sums.arrangement import Blocks
from ecpanel.numerics.compiled import Floats


class BlockSystem:
    """Henderson's equations for the dummies' effects, given their cross-product C and ratios.

    With Λ the diagonal matrix of the ratios' roots, K = Λ(I + ΛCΛ)⁻¹Λ turns the dummies' totals
    into their predicted effects, and is those effects' covariance over the residual variance.
    """

    def __init__(self, blocks: Blocks, cross: Floats, ratios: Floats) -> None:
        self.blocks, width = blocks, blocks.width
        self._roots = blocks.gather(np.sqrt(ratios)[:, None])
        scaled = self._roots * cross
        scaled *= self._roots.transpose(0, 2, 1)
        self._inner = scaled[:, :width, :width] + np.eye(width)
        self._link = np.linalg.solve(self._inner, scaled[:, :width, width:])
        corner = scaled[:, width:, width:].sum(axis=0)
        if width:
            corner -= np.tensordot(scaled[:, :width, width:], self._link, ((0, 1), (0, 1)))
        corner.flat[:: blocks.border + 1] += 1.0
        self._corner = cho_factor(corner.T, overwrite_a=True) if blocks.border else None

    def _solve_corner(self, right: Floats) -> Floats:
        return right if self._corner is None else cho_solve(self._corner, right, check_finite=False)

    def effects(self, totals: Floats) -> Floats:
        """Return K @ totals, for a row of totals for each dummy."""
        width, right = self.blocks.width, self._roots * self.blocks.gather(totals)
        through_blocks = np.tensordot(self._link, right[:, :width], ((0, 1), (0, 1)))
        border = self._solve_corner(right[0, width:] - through_blocks)
        solution = np.zeros_like(right)
        solution[:, :width] = np.linalg.solve(self._inner, right[:, :width]) - self._link @ border
        solution[0, width:] = border
        return self.blocks.scatter(self._roots * solution)

    def covariance(self) -> tuple[Floats, Floats]:
        """Return K within each block and the border, and what links different blocks.

        They have shapes (blocks, size, size) and (blocks, width, border). K between dummies of two
        blocks is the first one's row with the border, times the other one's link.
        """
        width, roots = self.blocks.width, self._roots
        corner = self._solve_corner(np.eye(self.blocks.border))
        edge = -self._link @ corner
        inner = np.linalg.inv(self._inner) - edge @ self._link.transpose(0, 2, 1)
        corners = np.broadcast_to(corner, (len(edge), *corner.shape))
        within = np.block([[inner, edge], [edge.transpose(0, 2, 1), corners]])
        border_roots = np.where(roots[0, width:, 0] > 0, roots[0, width:, 0], 1.0)
        links = -roots[:, :width] * self._link / border_roots
        return roots * within * roots.transpose(0, 2, 1), links
