"""Exact expansions, and what they say of one combination of the coefficients.

A search for that combination's limits needs the other coefficients only at their best values. With
them profiled out, M'V⁻¹M has two columns. One inverse of X'V⁻¹X serves every combination.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ecpanel.likelihood.domain import HIGH_POLE, LOW_POLE, SCALES
from ecpanel.likelihood.expansion import Expansion, Forms, expand_once, whole_hessian
from ecpanel.likelihood.profile.taylor import Taylor
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import each_cone, entries_of, principal_axes, unpack
from ecpanel.numerics.matrices import invert

_TINY = 1e-100
_NUDGE = 1e-5  # the relative change in V over which third derivatives are taken
# V changes by at most about this many times the share of its way to a pole that a parameter goes
_POLE_SCALE = 4.0


class ExactExpansion:
    """An exact expansion. A `cubic` one costs one more for each ratio, and reaches much further."""

    def __init__(
        self,
        likelihood: Likelihood,
        expansion: Expansion,
        cubic: bool = False,
        shared: bool = False,
    ) -> None:
        self._shared = shared  # it serves all the coefficients, which repays its whole Hessian
        self._likelihood, self.expansion, self.cubic = likelihood, expansion, cubic

    @cached_property
    def _inverse(self) -> Floats:
        return invert(self.expansion.forms.value[:-1, :-1])[0]

    @cached_property
    def _slopes(self) -> Floats:
        return self._inverse @ self.expansion.forms.value[:-1, -1]

    @cached_property
    def _sensitivity(self) -> Floats:
        """For each ratio, a bound on the eigenvalues of V⁻¹ times V's derivative."""
        ratios, terms = self.expansion.ratios, self._likelihood.terms
        domain = terms.domain[:, np.arange(terms.domain.shape[1]) != terms.scale]
        to_pole = np.minimum(ratios - domain[LOW_POLE], domain[HIGH_POLE] - ratios)
        with np.errstate(divide="ignore"):
            by_size = 1 / ratios
            for first, order in each_cone(terms.cones):
                values, axes = principal_axes(unpack(ratios, first, order))
                roots = np.sqrt(1 / np.maximum(values, _TINY) @ axes**2)  # of diag(Γ⁻¹)
                for place, (i, j) in enumerate(entries_of(order), first):
                    by_size[place] = (1 + (i != j)) * roots[i] * roots[j]
            by_trace = np.sqrt(np.abs(np.diag(self.expansion.information)))
            return np.where(domain[SCALES], np.minimum(by_size, by_trace), _POLE_SCALE / to_pole)

    def distance(self, ratios: Floats) -> float:
        """Bound the relative change in V. Each order of Taylor's series is smaller by as much."""
        return float(np.abs(ratios - self.expansion.ratios) @ self._sensitivity)

    @cached_property
    def _neighbours(self) -> list[ExactExpansion]:
        likelihood, ratios = self._likelihood, self.expansion.ratios
        moved = ratios + np.diag(_NUDGE / self._sensitivity)[: len(ratios) * self.cubic]
        return [
            ExactExpansion(likelihood, expand_once(likelihood.statistics, likelihood.reml, r))
            for r in moved
        ]

    def polynomial(self, rows: Floats, origin: Floats) -> Taylor:
        """Return the polynomial for the coefficients `rows` @ β − `origin`: one of them or none."""
        neighbours = [exact._profile(rows, origin) for exact in self._neighbours]
        return Taylor.of(self._profile(rows, origin), neighbours)

    def _profile(self, rows: Floats, origin: Floats) -> Expansion:
        """Return the expansion of U'M'V⁻¹MU, where U regresses the other columns out of M."""
        forms, count = self.expansion.forms, len(self.expansion.ratios)
        reach = rows @ self._inverse
        moves = reach / np.sum(reach * rows, axis=1, keepdims=True)
        residual = (rows @ self._slopes - origin) @ moves - self._slopes
        to_kept = np.column_stack([np.vstack([moves, residual]), np.eye(len(rows) + 1)[-1]])

        pulls = to_kept @ forms.gradient
        others = pulls[..., :-1]
        responses = others @ self._inverse - others @ reach.T @ moves
        hessian = self.expansion.curvature(to_kept)
        for a, b in zip(*np.triu_indices(count), strict=True):
            followed = responses[a] @ others[b].T
            hessian[a, b] -= followed + followed.T
        value = to_kept @ forms.value @ to_kept.T
        own, forms = self.expansion, Forms(value, pulls @ to_kept.T, hessian)
        return Expansion(own.ratios, own.logdet, forms, own.information)

    @cached_property
    def _hessian(self) -> Floats:
        return whole_hessian(self.expansion)

    def precision(self, ratios: Floats) -> Floats:
        """Return X'V⁻¹X at nearby ratios, to second order at least."""
        forms, step = self.expansion.forms, ratios - self.expansion.ratios
        if not (forms.hessian.size or self._shared):
            if step.any():
                forms = expand_once(self._likelihood.statistics, False, ratios).forms
            return forms.value[:-1, :-1]
        total, hessian = forms.value.copy(), self._hessian
        for a in range(len(step)):
            total += step[a] * forms.gradient[a]
            for b in range(a, len(step)):
                total += step[a] * step[b] / (1 + (a == b)) * hessian[a, b]
        return total[:-1, :-1]
