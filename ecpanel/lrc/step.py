"""The step beyond the bounds, and whether it can be trusted.

LRC_α centres on the one-step estimate θ + H⁻¹S, which ignores the bounds. That rests on a quadratic
approximation. Where a bound binds hard the step is long, and drags the other parameters with it.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from ecpanel.lrc.hypotheses.faces import form_row, span
from ecpanel.lrc.maximize import definite
from ecpanel.lrc.objective import Objective, Point
from ecpanel.lrc.statistics import Statistic, covariance
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import each_cone, null_axes, unpack
from ecpanel.numerics.tolerances import CONVERGED

_REJECTED = 0.0027  # the p-value of three standard errors
_SIZE = 0.05
# In standard errors. It is small because the prediction is of first order: on real panels near
# ρ = 1 a limit has moved by more than ten times the predicted shift.
_LONGEST_SHIFT = 0.1
_IN_SPAN = 1e-8  # of a row's length


def null_space_rows(theta: Floats, first: int, order: int) -> list[Floats]:
    """Return the rows of u'Γv, over the axes along which a cone's matrix Γ has no variance."""
    pairs = combinations_with_replacement(null_axes(unpack(theta, first, order)), 2)
    return [form_row(left, right, first, len(theta)) for left, right in pairs]


def _binding_rows(theta: Floats, objective: Objective) -> Floats:
    """Return orthonormal rows for the functions that the bounds hold at `theta`."""
    rows = list(np.eye(len(theta))[(theta == objective.lower) | (theta == objective.upper)])
    for first, order in each_cone(objective.cones):
        rows += null_space_rows(theta, first, order)
    return span(np.array(rows)) if rows else np.empty((0, len(theta)))


class Step:
    """The step from the unrestricted estimate. Functions are given by their Jacobian there."""

    def __init__(self, objective: Objective, estimate: Point, statistic: Statistic) -> None:
        self._objective, self._estimate, self._statistic = objective, estimate, statistic

    @cached_property
    def squared_length(self) -> float:
        """S'H⁻¹S, which is NaN if H is singular."""
        return self._statistic.free_correction(self._estimate)

    @cached_property
    def _binding(self) -> Floats:
        return _binding_rows(self._estimate.theta, self._objective)

    def _p_value(self, jacobian: Floats) -> float:
        """Test that some functions equal their own estimates. LRC_α is then C(α)."""
        if not (abs(self.squared_length) > CONVERGED and np.isfinite(jacobian).all()):
            return 1.0
        c_alpha = self._statistic.split(self._estimate, self._estimate.score, jacobian).c_alpha
        return float(special.chdtrc(len(jacobian), max(c_alpha, 0.0)))

    @cached_property
    def rejects_bounds(self) -> bool:
        """Whether the data reject the bounds that bind, taken together."""
        return bool(len(self._binding)) and self._p_value(self._binding) < _REJECTED

    def is_on_rejected_bound(self, jacobian: Floats, size: float = _SIZE) -> bool:
        """Tell whether the bounds hold some functions, and the data would put them beyond."""
        if not self._p_value(jacobian) < size:
            return False
        off_bounds = jacobian - jacobian @ self._binding.T @ self._binding
        score, rows = self._estimate.score, span(jacobian)
        step = covariance(self._statistic.curvature(self._estimate), None) @ score
        outward = (rows @ score) @ (rows @ step) > 0  # another bound can drag them inward
        return bool(outward and np.linalg.norm(off_bounds) < _IN_SPAN * np.linalg.norm(jacobian))

    def drags(self, jacobian: Floats) -> bool:
        """Tell whether the step takes some functions out of their own 95% confidence set."""
        return self._p_value(jacobian) < _SIZE

    @cached_property
    def _coefficient_shift(self) -> Floats | None:
        """How far the orthogonal parameters follow the others' step, by the Hessian."""
        estimate, count = self._estimate, self._objective.orthogonal
        head, tail = slice(count), slice(count, None)
        step = covariance(definite(estimate.expected[tail, tail]), None) @ estimate.score[tail]
        if not step @ estimate.score[tail] > CONVERGED:
            return None
        pull = estimate.observed[head, tail] @ step
        return covariance(estimate.expected[head, head], None) @ pull

    @cached_property
    def _coefficient_covariance(self) -> Floats:
        estimate, block = self._estimate, (slice(self._objective.orthogonal),) * 2
        variance = None if estimate.variance is None else estimate.variance[block]
        return covariance(estimate.expected[block], variance)

    def drags_coefficients(self, jacobian: Floats) -> bool:
        """Tell whether it moves functions of the orthogonal parameters by much of an error."""
        if self._coefficient_shift is None:
            return False
        rows = jacobian[:, : self._objective.orthogonal]
        shift = rows @ self._coefficient_shift
        precision = covariance(rows @ self._coefficient_covariance @ rows.T, None)
        return bool(shift @ precision @ shift > _LONGEST_SHIFT**2)
