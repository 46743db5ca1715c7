"""Steps that follow the faces of the cones of positive semidefinite matrices.

A step Δ from Γ = LL' becomes the change dL in its factor that gives Δ to first order. The new
matrix has the same rank, as a face requires. And where one variance dwarfs the others, a step turns
its axis without inflating them: the likelihood has a curved ridge there, which straight steps would
climb in hundreds of pieces.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import congruence, entry_axes, places_of, spectrum, unpack
from ecpanel.numerics.tolerances import STIFF


class Face(NamedTuple):
    """The matrices of one rank, near the one whose entries stand at `span` in a vector."""

    span: slice
    factor: Floats  # L: the principal axes, each times the root of its variance
    moves: Floats  # (t, t, entries): takes Δ to dL
    # For axes u and v without variance, a row of `across` gives u'Δv; one of `leaving` changes that
    across: Floats
    leaving: Floats

    @classmethod
    def through(cls, point: Floats, first: int, order: int) -> Face:
        """Factor the matrix. An axis turns only towards those that have less variance."""
        values, axes = spectrum(unpack(point, first, order))
        gauges, places, roots = congruence(axes.T), places_of(order), np.sqrt(values)
        reciprocals = np.divide(1.0, roots, out=np.zeros(order), where=roots > 0.0)
        weights = (np.tri(order).T - np.eye(order) / 2) * reciprocals
        moves = np.tensordot(axes, weights[:, :, None] * gauges[places], 1)
        rows, columns = entry_axes(order)
        null = (roots[rows] == 0.0) & (roots[columns] == 0.0)
        span = slice(first, first + len(gauges))
        return cls(span, axes * roots, moves, gauges[null], congruence(axes).T[null])

    def adapt(self, slope: Floats, curvature: Floats, expected: Floats, pressure: Floats) -> None:
        """Restate a quadratic model, whose Lagrangian has the gradient `pressure`, for such steps.

        With that gradient as a matrix Λ, the second-order move gains tr(Λ dL dL').
        """
        span, order = self.span, len(self.factor)
        gradient = unpack(pressure, span.start, order) * (1 + np.eye(order)) / 2
        pulled = np.tensordot(gradient, self.moves, 1).reshape(order**2, -1)
        curvature[span, span] -= 2.0 * self.moves.reshape(order**2, -1).T @ pulled
        stiffness = STIFF * np.sum(self.leaving @ expected[span, span] * self.leaving, axis=1)
        curvature[span, span] += self.across.T * stiffness @ self.across
        slope[span] -= self.leaving @ pressure[span] @ self.across

    def relative_change(self, step: Floats) -> float:
        """Return the sum of the squared changes in the factor's columns, each over its length's."""
        sizes, changes = np.square([self.factor, self.moves @ step[self.span]]).sum(axis=1)
        return float(np.sum(changes[sizes > 0.0] / sizes[sizes > 0.0]))

    def reached(self, step: Floats) -> Floats:
        """Return the matrix's entries after a step of the whole vector."""
        factor = self.factor + self.moves @ step[self.span]
        return (factor @ factor.T)[entry_axes(len(factor))]
