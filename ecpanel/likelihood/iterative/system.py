"""Henderson's equations for the sparse dummies, scaled to a diagonal of ones.

With C the dummies' cross-product given the major effects, and Γ their ratios, D is the diagonal of
I + ΓC and s = (Γ/D)^½. Then I + Γ^½CΓ^½ = D^½(I − B)D^½, where B = s(diag C − C)s has no diagonal,
and K = s(I − B)⁻¹s turns totals into effects.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.conjugate import Operator, SparseRows, multiply, solve

_TOLERANCE = 1e-11  # a residual's length, beside the column's
_STRONG = 1.0  # a ratio times its dummy's weight, from which it is the more accurate to divide


def off_diagonal(matrix: sparse.sparray) -> sparse.csr_array:
    """Return a square matrix without its diagonal."""
    return (matrix - sparse.diags_array(matrix.diagonal())).tocsr()


def _scaled(matrix: sparse.csr_array, rows: Floats | None, columns: Floats) -> SparseRows:
    found = SparseRows.of(matrix)
    value = found.value * columns[matrix.indices]
    return found._replace(
        value=value if rows is None else value * rows.repeat(np.diff(matrix.indptr))
    )


class Cross(NamedTuple):
    """C. Its links may also be given as factors, which are quicker if levels have many cells."""

    diagonal: Floats
    links: sparse.csr_array  # diag C − C
    # (P, H), if P + H'H is the links but for its diagonal
    factors: tuple[sparse.csr_array, sparse.csr_array] | None = None

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Cross:
        """Take a matrix that has been formed."""
        return cls(matrix.diagonal().clip(0.0), -off_diagonal(matrix))

    def times(self, columns: Floats) -> Floats:
        """Return C times (q, c) columns."""
        return multiply(self.operator(self.diagonal, np.ones(len(self.diagonal))), columns)

    def operator(self, diagonal: Floats, scales: Floats) -> Operator:
        """Return C with scaled rows and columns, and with this diagonal in place of its own."""
        links, halves = self.factors or (self.links, sparse.csr_array((0, len(scales))))
        scaled = _scaled(halves, None, scales)
        diagonal = diagonal + np.bincount(halves.indices, scaled.value**2, len(scales))
        return Operator(diagonal, _scaled(links, scales, scales), scaled)


@dataclass(frozen=True, eq=False)
class SparseSystem:
    """The equations at a ratio for each dummy."""

    cross: Cross
    ratios: Floats

    @cached_property
    def loads(self) -> Floats:
        """D − 1."""
        return self.ratios * self.cross.diagonal

    @cached_property
    def scales(self) -> Floats:
        """s."""
        return np.sqrt(self.ratios / (1.0 + self.loads))

    def scaled(self, columns: Floats, back: bool = False) -> Floats:
        """Return s' times columns, or s times them on the way `back`."""
        return self.scales[:, None] * columns

    @cached_property
    def operator(self) -> Operator:
        """I − B."""
        return self.cross.operator(np.ones(len(self.ratios)), self.scales)

    def links_times(self, columns: Floats) -> Floats:
        """Return B times (q, c) columns."""
        return columns - multiply(self.operator, columns)

    def solve(self, columns: Floats, tolerance: float = _TOLERANCE) -> Floats:
        """Return (I − B)⁻¹ times columns."""
        return solve(self.operator, columns, tolerance * np.linalg.norm(columns, axis=0))

    def effects(
        self,
        totals: Floats,
        sizes: Floats | float = 0.0,
        tolerance: float = _TOLERANCE,
        most: int | None = None,
    ) -> Floats:
        """Return K @ totals, or what the `most` steps reach.

        Totals that may be mere rounding error need the `sizes` of the columns that they came from.
        """
        right = self.scaled(totals)
        enough = tolerance * np.maximum(np.linalg.norm(right, axis=0), sizes)
        return self.scaled(solve(self.operator, right, enough, most), back=True)

    def left_of(self, totals: Floats, effects: Floats) -> Floats:
        """Return what is left of some totals once their effects are taken out: (I − CK) totals."""
        left = totals - self.cross.times(effects)
        strong = (self.loads > _STRONG)[:, None]
        return np.divide(effects, self.ratios[:, None], out=left, where=strong)
