"""A major factor that has only an intercept, from the sums that the intercept models take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecpanel.likelihood.expansion import zero_determinant, zero_forms
from ecpanel.likelihood.pooled.expansion import add_block
from ecpanel.likelihood.sums.condensing import condense
from ecpanel.likelihood.sums.strata import Strata
from ecpanel.likelihood.units.levels import Within
from ecpanel.likelihood.units.parts import Draw
from ecpanel.numerics.compiled import Floats


@dataclass(frozen=True, eq=False)
class Pooled:
    """A `Part`, in one block. Levels of equal weight share their work, however many they are."""

    strata: Strata

    @cached_property
    def condensed(self) -> Strata:
        """The same, with fewer distinct weights if there are many."""
        return condense(self.strata)[0]

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> SolvedPooled:
        return SolvedPooled(self.condensed, ratios, gram, gradient)

    def drawn(self, draw: Draw) -> Pooled:
        strata, singles = self.strata, self.strata.singles
        spreads = draw.spread * np.sqrt(1.0 + strata.loadings[:, 0] * draw.ratios[0])
        products = [
            Within(product, count).drawn(draw._replace(spread=spread)).product
            for product, count, spread in zip(strata.products, strata.counts, spreads, strict=True)
        ]
        count, totals = len(singles.weight), singles.totals.copy()
        of_cells = singles.cell_weight * draw.slopes[singles.place]
        totals[:, -1] = np.bincount(
            np.arange(count).repeat(np.diff(singles.start)), of_cells, count
        )
        totals[:, -1] += totals[:, :-1] @ draw.slopes[len(draw.slopes) + 1 - totals.shape[1] :]
        variances = singles.weight * (1.0 + singles.weight * draw.ratios[0])
        totals[:, -1] += np.sqrt(variances) * draw.normals(count)
        singles = singles._replace(totals=totals)
        return Pooled(strata._replace(products=np.array(products), singles=singles))


class SolvedPooled:
    """A `Solved`, in the first ratio."""

    def __init__(self, strata: Strata, ratios: Floats, gram: Floats, gradient: Floats) -> None:
        logdet, forms = zero_determinant(1), zero_forms(1, len(gram))
        self.logdet = add_block(strata, 0, ratios[:1].copy(), logdet, forms)
        gram += forms.value
        gradient[0] += forms.gradient[0]
        first = np.eye(len(ratios))[0]
        self.gradient, self._place = logdet.gradient[0] * first, np.outer(first, first)
        self._trace, self._hessian = -logdet.hessian[0, 0], forms.hessian[0, 0]

    def curvature(self, mixture: Floats) -> Floats:
        return np.sum(mixture @ self._hessian * mixture) * self._place

    def information(self, mixture: Floats) -> tuple[Floats, Floats]:
        return self._trace * self._place - self.curvature(mixture), 0.0 * self._place
