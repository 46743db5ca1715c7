"""The statistics of Dufour and Tuvaandorj (2025), section 2, for one fit or a stack of them.

S is the score, H the curvature (minus the Hessian, or its expectation), I the score's variance and
J the Jacobian of the hypothesis. Whatever the default adds to these equations is in `rules.py`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecpanel.lrc.decomposition import ScoreParts, decompose
from ecpanel.lrc.hypotheses.quantities import Null
from ecpanel.lrc.objective import Constraint, Point
from ecpanel.numerics.batches import members_first
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.elimination import SINGULAR, eliminate


def _linearize(constraint: Constraint, theta: Floats) -> tuple[Floats, Floats]:
    """Return ψ(θ) − ψ₀ and the Jacobian; one Jacobian serves a whole stack if it is constant."""
    if theta.ndim == 1:
        return constraint.linearize(theta)
    if constraint.curved is None:
        return theta @ constraint.rows.T - constraint.values, constraint.rows[None]
    excess, jacobian = constraint.linearize_batch(theta.T)
    return excess.T, members_first(jacobian)


def jacobian_at(null: Null, point: Point) -> Floats:
    """Return J."""
    if null.constraint.curved is None and point.theta.ndim == 1:
        return null.constraint.rows
    return _linearize(null.constraint, point.theta)[1]


def _times(matrix: Floats, vector: Floats) -> Floats:
    return (matrix @ vector[..., None])[..., 0]


def likelihood_ratio(free: Point, restricted: Point) -> Any:
    """Return twice the criterion's fall under the null."""
    return 2.0 * (free.value - restricted.value)


class Statistic(NamedTuple):
    """One of the statistics, with its choice of H and of I."""

    method: str
    observed: bool
    robust: bool  # if not, I is taken to equal H

    def curvature(self, point: Point) -> Floats:
        """Return H."""
        return point.observed if self.observed else point.expected

    def split(self, point: Point, score: Floats, jacobian: Floats) -> ScoreParts:
        """Split a score into its nuisance part and its tested part, with H and I at `point`."""
        curvature = self.curvature(point)
        variance = point.variance if self.robust and point.variance is not None else curvature
        return decompose(score, curvature, variance, jacobian)

    def free_correction(self, free: Point) -> Any:
        """Return S'H⁻¹S at the unrestricted estimate: twice the correction in equation (2.5)."""
        shape = (1,) * (free.theta.ndim - 1) + (0, free.theta.shape[-1])
        return self.split(free, free.score, np.empty(shape)).nuisance

    def value(self, null: Null, free: Point, restricted: Point, correction: Any = None) -> Any:
        """Return the statistic. `correction` saves computing `free_correction` again."""
        if self.method == "wald":
            return self._wald(null, free)
        ratio = likelihood_ratio(free, restricted)
        if self.method == "lr":
            return ratio
        parts = self.split(restricted, restricted.score, jacobian_at(null, restricted))
        return self.of_parts(ratio, parts, free, correction)

    def of_parts(self, ratio: Any, parts: ScoreParts, free: Point, correction: Any) -> Any:
        """Return the statistic, given the likelihood ratio and the restricted score's parts."""
        if self.method == "lr":
            return ratio
        if self.method == "c_alpha":  # equation (2.8)
            return parts.c_alpha
        if self.method == "lm":
            return parts.nuisance + parts.c_alpha
        # Equations (2.4) to (2.7). The paper's S'WS is S'H⁻¹S − C(α; I).
        correction = self.free_correction(free) if correction is None else correction
        return ratio + correction - parts.nuisance - (parts.plain_c_alpha - parts.c_alpha)

    def _wald(self, null: Null, free: Point) -> Any:
        """Return C(α) with the score that a quadratic criterion would have where the null holds."""
        excess, jacobian = _linearize(null.written, free.theta)
        lengths = np.linalg.norm(jacobian, axis=-1)
        if not (np.isfinite(lengths).all() and lengths.all()):
            return free.value * math.nan
        step = _times(np.linalg.pinv(jacobian / lengths[..., None]), excess / lengths)
        return self.split(free, _times(self.curvature(free), step), jacobian).c_alpha

    def sign(self, null: Null, free: Point, restricted: Point) -> Any:
        """Return +1 where the data put a single restriction above its null value, else −1 or 0."""
        if self.method in ("c_alpha", "lm"):
            jacobian = jacobian_at(null, restricted)
            return np.sign(self.split(restricted, restricted.score, jacobian).efficient)
        excess, jacobian = _linearize(null.constraint, free.theta)
        above = excess[..., 0]
        if self.method == "lrc":
            # An estimate on a bound shows no side, but its one-step update does.
            parts = self.split(free, free.score, jacobian)
            above = above + parts.plain_c_alpha / np.where(parts.efficient, parts.efficient, 1.0)
        return np.sign(above)


def covariance(curvature: Floats, variance: Floats | None) -> Floats:
    """Return H⁻¹IH⁻¹, or H⁻¹ without an I; NaN if H is singular."""
    inverse, status = eliminate(np.ascontiguousarray(curvature), np.empty((0, len(curvature))))
    if status >= SINGULAR:
        return np.full_like(inverse, math.nan)
    return inverse if variance is None else inverse @ variance @ inverse


def signed_root(statistic: Any, sign: Any, alternative: str) -> Any:
    """Return the root of a statistic, positive on the side of the alternative."""
    return (sign if alternative == "greater" else -sign) * np.sqrt(np.maximum(statistic, 0.0))
