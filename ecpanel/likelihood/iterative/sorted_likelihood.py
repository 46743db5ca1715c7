"""The likelihood with a sorted factor.

With four ratios, an evaluation cannot afford many probes. Few serve for the curvature of log|V|.
Its value and its gradient are then corrected by many, once, near the estimate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ecpanel.likelihood.domain import ParameterBlock
from ecpanel.likelihood.expansion import Determinant
from ecpanel.likelihood.iterative.determinant import Estimator, Noise
from ecpanel.likelihood.iterative.expansion import CrossedStatistics
from ecpanel.likelihood.iterative.likelihood import (
    FIRST_GROUPS,
    MARGIN,
    MOST_GROUPS,
    IterativeLikelihood,
)
from ecpanel.likelihood.iterative.probes import Probes
from ecpanel.likelihood.iterative.sorted_system import SortedCrossing
from ecpanel.likelihood.iterative.system import Cross
from ecpanel.likelihood.sums.sorting import SORTED, shares_of
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import symmetric_root, unpack
from ecpanel.numerics.tolerances import PROBED

_FOR_CURVATURE = 10_000  # groups times levels
_STEP, _TOLERANCE = 1e-3, 1e-4  # of the correction's differences, and of its probes' residuals


def sorted_start(independent: Floats) -> Floats:
    """Return a start, given the variances without sorting. The major factor's is the first."""
    mover, own, *others = independent
    return np.array([mover, 0.6 * own, 0.2 * own + 0.05 * mover, 0.1 * own, *others])


@dataclass(frozen=True, eq=False)
class SortedEstimator(Estimator):
    """A probe has the same signs for each of the two terms, so no choice of their axes matters."""

    slope: Floats = field(default_factory=lambda: np.zeros(SortedCrossing.count))
    noise: Noise | None = None  # that of the correction

    @classmethod
    def dealt(cls, crossing: SortedCrossing, order: Integers, groups: int) -> SortedEstimator:
        """Choose so many groups of probes, and no modes."""
        probes = Probes.deal(order, crossing.spans, groups)
        return cls(crossing, probes, np.empty((2 * len(order), 0)), np.empty(0))

    @cached_property
    def _probes(self) -> sparse.csc_array:
        return sparse.csc_array(sparse.block_diag([self.probes.matrix()] * 2, format="csc"))

    def _known_parts(self, system: Any) -> tuple[float, Floats]:
        return system.known_part(), np.zeros(2 * self.probes.count)

    def expand(self, ratios: Floats, cross: Cross) -> tuple[Determinant, Noise]:
        (value, gradient, hessian), noise = self._differenced(ratios, cross)
        logdet = Determinant(value + float(self.slope @ ratios), gradient + self.slope, hessian)
        return logdet, self.noise or noise

    def corrected(self, ratios: Floats, finer: SortedEstimator) -> SortedEstimator:
        """Return it with the value and the gradient that another has at these ratios."""
        moves, crosses = _STEP * self.crossing.moves(ratios), dict[float, Cross]()
        nodes = np.vstack([ratios, ratios + moves])
        own, values = (each._values(nodes, crosses, _TOLERANCE) for each in (self, finer))
        values[:, 0] -= own[:, 0]
        slopes = np.linalg.solve(moves, values[1:] - values[0])
        noise = Noise(float(values[0, 1:] @ values[0, 1:]), slopes[:, 1:] @ slopes[:, 1:].T)
        offset = values[0, 0] - slopes[:, 0] @ ratios
        return replace(self, offset=offset, slope=slopes[:, 0], noise=noise)


@dataclass(frozen=True, eq=False)
class SortedLikelihood(IterativeLikelihood):
    """It has one start, and no approximation."""

    @classmethod
    def of(cls, plain: IterativeLikelihood, blocks: tuple[ParameterBlock, ...]) -> SortedLikelihood:
        """Add the sorting to the likelihood without it."""
        crossing = SortedCrossing(plain.statistics.crossing.rows, SORTED + 1)
        groups = math.ceil(_FOR_CURVATURE / len(plain.linked))
        estimator = SortedEstimator.dealt(crossing, plain.linked, groups)
        return cls(
            CrossedStatistics(plain.statistics.sums, estimator), plain.regressors,
            sorted_start(plain.moments), plain.nobs, plain.cost, plain.order, blocks,
            approximation=plain.approximation, basis=plain.basis, linked=plain.linked,
        )  # fmt: skip

    @cached_property
    def starts(self) -> Floats:
        return self.moments[None]

    @cached_property
    def approximate_statistics(self) -> None:
        return None

    def _drawn_effects(self, variances: Floats, rng: np.random.Generator) -> Floats:
        rows, root = self.statistics.crossing.rows, symmetric_root(unpack(variances, 1, 2))
        premium, quality = root @ rng.standard_normal((2, rows.levels[SORTED]))
        others = super()._drawn_effects(np.array([variances[0], 0.0, *variances[4:]]), rng)
        return others + premium[rows.codes[SORTED]] + (shares_of(rows) @ quality)[rows.codes[0]]

    def refined(self) -> SortedLikelihood:
        self.check_errors()
        best, sums, coarse = self.find_maxima()[0], self.statistics.sums, self.statistics.estimator
        ratios = best.state.ratios[: SortedCrossing.count]
        groups, largest = max(FIRST_GROUPS, coarse.probes.count), min(len(self.linked), MOST_GROUPS)
        while True:
            estimator = coarse.corrected(ratios, coarse.dealt(coarse.crossing, self.linked, groups))
            excess = self.error_of(best, estimator.noise.gradient) / (MARGIN * PROBED)
            if not excess > 1 or groups >= largest:
                break
            groups = min(math.ceil(1.2 * groups * excess**2), largest)
        statistics, peaks = CrossedStatistics(sums, estimator), (best.theta[self.regressors :],)
        found = replace(self, statistics=statistics, peaks=peaks)
        best, variance = found.find_maxima()[0], estimator.noise.value
        statistics = CrossedStatistics(sums, estimator, statistics.partial(best.state.ratios))
        peaks = (best.theta[self.regressors :],)
        return replace(self, statistics=statistics, peaks=peaks, value_variance=variance)
