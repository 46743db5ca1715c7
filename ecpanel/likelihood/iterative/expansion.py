"""The expansion: M'V⁻¹M from solves, log|V| from probes, and then the small factors exactly."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ecpanel.likelihood.expansion import (
    Determinant,
    Expansion,
    Forms,
    finish,
    zero_determinant,
    zero_forms,
)
from ecpanel.likelihood.iterative.determinant import Estimator, Noise
from ecpanel.likelihood.iterative.sums import ColumnSums, Crossing
from ecpanel.likelihood.iterative.system import SparseSystem
from ecpanel.likelihood.pooled.expansion import absorb_intercepts
from ecpanel.likelihood.sums.strata import Crossed
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.memory import pieces

_LEVELS_AT_ONCE = 2048
_CURVATURE = 1e-7  # the tolerance of the solves that give only second derivatives
_NEGLIGIBLE = 1e-6  # in the log-likelihood: the error allowed to the anchor's polynomial


class Partial(NamedTuple):
    """The expansion of the columns in the ratios of the major and the sparse factors."""

    ratios: Floats
    logdet: Determinant
    forms: Forms
    noise: Noise

    def moved(self, ratios: Floats) -> Partial:
        """Return its quadratic polynomial at other ratios."""
        step = ratios - self.ratios
        logdet, forms = Determinant(*_moved(*self.logdet, step)), Forms(*_moved(*self.forms, step))
        return Partial(ratios, logdet, forms, self.noise)


def _moved(value: Any, gradient: Floats, hessian: Floats, step: Floats) -> tuple[Any, ...]:
    places = range(len(step))
    change = np.array(
        [sum(hessian[min(a, b), max(a, b)] * step[b] for b in places) for a in places]
    )
    return value + np.tensordot(step, gradient + change / 2, 1), gradient + change, hessian


def _squares(weights: Floats, totals: Floats) -> Floats:
    """Return totals' diag(weights) totals, a few levels at a time so that it works in the cache."""
    parts = pieces(len(totals), _LEVELS_AT_ONCE)
    return np.asarray(sum((totals[part].T * weights[part]) @ totals[part] for part in parts))


def _forms(crossing: Crossing, sums: ColumnSums, ratios: Floats, system: SparseSystem) -> Forms:
    """Return M'V⁻¹M for the columns. The formulas are those of the absorber."""
    count, width = len(ratios), len(sums.within)
    between = crossing.between(ratios[0])
    kept = between * crossing.weights
    totals = crossing.joined(sums.by_dummy, crossing.spread(between, sums.totals))
    effects = system.effects(totals)
    value = sums.within + _squares(between, sums.totals) - totals.T @ effects

    # Z'V⁻¹M is `kept` times `major` for the major factor, and `left` for the others.
    major, left = crossing.cells @ -crossing.on_means(effects), system.left_of(totals, effects)
    major += sums.totals
    own = crossing.directed(left)
    gradient = -np.array([_squares(kept**2, major), *(left.T @ part for part in own)])

    # The sparse dummies' totals of each Z Z'V⁻¹M, given the major effects
    of_major = crossing.joined(0 * sums.by_dummy, crossing.spread(kept**2, major))
    pulls = np.hstack([of_major, *map(system.cross.times, own)])
    responses = system.effects(pulls, tolerance=_CURVATURE)
    changes = system.left_of(pulls, responses)
    hessian = np.zeros((count, count, width, width))
    hessian[0, 0] = _squares(kept**3 * crossing.weights, major)
    hessian[0, 0] -= pulls[:, :width].T @ responses[:, :width]
    for b in range(1, count):
        for a in range(b + 1):
            hessian[a, b] = own[b - 1].T @ changes[:, a * width : (a + 1) * width]
    return Forms((value + value.T) / 2, gradient, hessian + hessian.swapaxes(2, 3))


@dataclass(frozen=True, eq=False)
class CrossedStatistics:
    """All that an evaluation needs.

    A small factor's variance can move far while the other ratios barely do. So near the `anchor`,
    the estimate, its polynomial takes the place of the solves.
    """

    sums: ColumnSums
    estimator: Estimator
    anchor: Partial | None = None
    _last: list[Partial] = field(default_factory=list, init=False)

    @property
    def crossing(self) -> Crossing:
        """The design."""
        return self.estimator.crossing

    def _is_anchored(self, ratios: Floats) -> bool:
        if self.anchor is None:
            return False
        centre, rows = self.anchor.ratios, len(self.crossing.rows.codes[0])
        return bool((abs(ratios - centre) <= abs(centre) * (_NEGLIGIBLE / rows) ** (1 / 3)).all())

    def partial(self, ratios: Floats) -> Partial:
        """Expand in the major and the sparse factors' part of the ratios."""
        crossing, ratios = self.crossing, ratios[: self.crossing.count]
        if self.anchor is not None and self._is_anchored(ratios):
            return self.anchor.moved(ratios)
        for known in self._last:
            if np.array_equal(known.ratios, ratios):
                return known
        system = crossing.system(ratios)
        logdet, noise = self.estimator.expand(ratios, system.cross)
        found = Partial(ratios, logdet, _forms(crossing, self.sums, ratios, system), noise)
        self._last[:] = [found]
        return found

    def expand(self, reml: bool, ratios: Floats) -> Expansion:
        """Expand at the ratios of all the factors."""
        first, partial = self.crossing.count, self.partial(ratios)
        logdet, value, forms = zero_determinant(len(ratios)), partial.logdet.value, partial.forms
        logdet.gradient[:first], logdet.hessian[:first, :first] = partial.logdet[1:]
        levels = self.crossing.rows.levels[self.crossing.factors :]
        factor = np.arange(first, len(ratios)).repeat(levels)
        if len(factor):
            forms = zero_forms(len(ratios), len(forms.value) - len(factor))
            shift = np.zeros((0, len(factor)))
            small = Crossed(np.empty((1, 0), np.int64), len(factor), factor, shift)
            members = np.arange(len(factor))
            value += absorb_intercepts(partial.forms, small, members, ratios, logdet, forms)
        return finish(ratios, value, logdet, forms, reml)
