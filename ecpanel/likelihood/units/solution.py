"""From the units' sums to the expansion.

The Hessian of M'V⁻¹M has p²k² entries, which is too many if each of hundreds of levels has a
variance. So it is computed on demand, for the combinations of the columns that are asked for.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from ecpanel.likelihood.expansion import (
    Determinant,
    Expansion,
    Forms,
    add_log_determinant,
    zero_determinant,
)
from ecpanel.likelihood.units.parts import Draw, Sum
from ecpanel.numerics.batches import diagonal
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.matrices import invert, root_rows
from ecpanel.numerics.memory import check_memory

# A share of the information's diagonal. Where two variances cannot be told apart, as with noise
# beside an AR(1) error whose ρ is 0, it keeps a step from being a ratio of rounding errors.
_RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Units:
    """Everything that the likelihood needs of the data: parts whose `columns` are those of M."""

    parts: Sequence[Any]
    columns: int
    numbers: float = math.inf  # about how many a sample takes in a batch, if its parts allow one

    def expand(self, reml: bool, ratios: Floats) -> Solution | Expansion:
        """Expand at the ratios. Where the covariance is singular, the value is NaN."""
        try:
            with np.errstate(all="ignore"):
                return Solution(self, reml, ratios)
        except np.linalg.LinAlgError:
            count, width = len(ratios), self.columns
            gradient, hessian = np.zeros((count, width, width)), np.zeros((count, count, 1, 1))
            logdet = zero_determinant(count)._replace(value=math.nan)
            return Expansion(ratios, logdet, Forms(np.eye(width), gradient, hessian), np.eye(count))

    def drawn(self, draw: Draw) -> Units:
        """Return the statistics of a Gaussian sample."""
        return replace(self, parts=[part.drawn(draw) for part in self.parts])

    def members(self, which: Any) -> Units:
        """Return some of a batch of samples, or one."""
        return replace(self, parts=[part.members(which) for part in self.parts])


class Solution:
    """An `Expansion` whose forms lack their Hessian."""

    def __init__(self, units: Units, reml: bool, ratios: Floats) -> None:
        self.ratios = ratios
        self._sum = total = Sum(units.parts, ratios, units.columns)
        self.forms = Forms(total.gram, total.gram_gradient, np.empty((0, 0, 0, 0)))
        # Under REML the projection P is V⁻¹ less the square of V⁻¹M @ explained'.
        value, batch = total.logdet, ratios.shape[1:]
        regressors = zero_determinant(len(ratios), batch)
        explained = np.empty((0, units.columns, *batch))
        if reml and units.columns > 1:
            inverse, logdet = invert(total.gram[:-1, :-1])
            add_log_determinant(regressors, inverse, total.gram_gradient)
            value, explained = value + logdet, root_rows(inverse)
            explained = np.concatenate([explained, np.zeros((len(explained), 1, *batch))], axis=1)
        information, curves = total.information(explained)
        information = information - regressors.hessian
        self.logdet = Determinant(value, total.gradient + regressors.gradient, curves - information)
        diagonal(information)[...] *= 1.0 + _RIDGE
        self.information = np.ascontiguousarray(information)

    def _curve(self, column: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._sum.curvature(column[None])

    def _on_pairs(self, of_column: Callable[[Floats], Floats], columns: Floats) -> Floats:
        """Evaluate quadratic forms. An entry off the diagonal follows from the sum's."""
        shape = len(self.ratios), len(self.ratios), len(columns), len(columns)
        work = f"The second derivatives in {len(self.ratios):,} variances"
        check_memory(3 * math.prod(shape), work, "Use fewer levels or regressors")
        hessian = np.empty(shape)
        for i, column in enumerate(columns):
            hessian[..., i, i] = of_column(column)
        for i, j in combinations(range(len(columns)), 2):
            both = of_column(columns[i] + columns[j]) - hessian[..., i, i] - hessian[..., j, j]
            hessian[..., i, j] = hessian[..., j, i] = both / 2
        return hessian

    def curvature(self, columns: Floats) -> Floats:
        """Do as `Expansion.curvature`."""
        return self._on_pairs(self._curve, columns)

    def linear_curvature(self, columns: Floats) -> Floats:
        """Do as `Expansion.linear_curvature`."""
        traces = self._sum.information(columns[:0])[0]
        return self._on_pairs(lambda u: traces - self._sum.information(u[None])[0], columns)

    def along(self, theta: Floats) -> Expansion:
        """Do as `Expansion.along`."""
        residual = np.concatenate([-theta[: len(self.forms.value) - 1], np.ones_like(theta[:1])])
        forms = self.forms._replace(hessian=self._curve(residual)[:, :, None, None].copy())
        logdet = self.logdet._replace(hessian=np.ascontiguousarray(self.logdet.hessian))
        return Expansion(self.ratios, logdet, forms, self.information)
