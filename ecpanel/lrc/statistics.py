"""The statistics of Dufour and Tuvaandorj (2025), section 2, for one fit or a batch of them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecpanel.compiled import Floats, kernel
from ecpanel.lrc.hypotheses import Null
from ecpanel.lrc.objective import Constraint, Point
from ecpanel.lrc.quadratic import SINGULAR, eliminate


@kernel
def _decompose(
    score: Floats, curvature: Floats, variance: Floats, jacobian: Floats
) -> tuple[float, float, float, float]:
    """Split S'H⁻¹S into its nuisance and its tested part; NaN where a matrix is singular.

    With W and B from `eliminate`, B'S is the efficient score. Returned are S'WS, the C(α)
    statistic with I = H, the C(α) statistic with I = `variance`, and the first efficient score.
    """
    count, size = jacobian.shape
    solution, status = eliminate(curvature, jacobian)
    if status >= SINGULAR:
        return math.nan, math.nan, math.nan, math.nan
    nuisance, efficient = 0.0, np.zeros(count + 1)
    for i in range(size):
        for j in range(size):
            nuisance += score[i] * solution[i, j] * score[j]
        for r in range(count):
            efficient[r] += score[i] * solution[i, size + r]

    plain = robust = 0.0
    for matrix in (curvature, variance):
        spread = np.zeros((count, count))
        for r in range(count):
            for j in range(size):
                product = 0.0
                for i in range(size):
                    product += solution[i, size + r] * matrix[i, j]
                for s in range(count):
                    spread[r, s] += product * solution[j, size + s]
        inverse, status = eliminate(spread, np.empty((0, count)))
        plain, robust = robust, 0.0 if status < SINGULAR else math.nan
        for r in range(count):
            for s in range(count):
                robust += efficient[r] * inverse[r, s] * efficient[s]
    return nuisance, plain, robust, efficient[0]


@kernel
def _decompose_batch(
    score: Floats, curvature: Floats, variance: Floats, jacobian: Floats
) -> Floats:
    parts = np.empty((4, len(score)))
    for b in range(len(score)):
        slope = jacobian[b % len(jacobian)]
        found = _decompose(score[b], curvature[b], variance[b], slope)
        parts[0, b], parts[1, b], parts[2, b], parts[3, b] = found
    return parts


def _linearize(constraint: Constraint, theta: Floats) -> tuple[Floats, Floats]:
    """Return ψ(θ) − ψ₀ and the Jacobian; one Jacobian serves a whole batch if it is constant."""
    if theta.ndim == 1:
        return constraint.linearize(theta)
    if constraint.curved is None:
        return theta @ constraint.rows.T - constraint.values, constraint.rows[None]
    excess, jacobian = zip(*map(constraint.linearize, theta), strict=True)
    return np.array(excess), np.array(jacobian)


def _times(matrix: Floats, vector: Floats) -> Floats:
    return (matrix @ vector[..., None])[..., 0]


class Statistic(NamedTuple):
    """One of the statistics, with its choice of H_n and of whether I_n enters."""

    method: str
    observed: bool
    robust: bool

    def curvature(self, point: Point) -> Floats:
        """Return H_n."""
        return point.observed if self.observed else point.expected

    def _parts(self, point: Point, score: Floats, jacobian: Floats) -> Any:
        curvature = self.curvature(point)
        variance = point.variance if self.robust else curvature
        split = _decompose if score.ndim == 1 else _decompose_batch
        return split(score, curvature, variance, jacobian)  # type: ignore[arg-type]

    def free_correction(self, free: Point) -> Any:
        """Return S'H⁻¹S at the unrestricted estimate: twice the correction in equation (2.5)."""
        shape = (1,) * (free.theta.ndim - 1) + (0, free.theta.shape[-1])
        return self._parts(free, free.score, np.empty(shape))[0]

    def value(self, null: Null, free: Point, restricted: Point, correction: Any = None) -> Any:
        """Return the statistic. `correction` saves computing `free_correction` again."""
        if self.method == "wald":
            # C(α) with the score that a quadratic criterion would have where the null holds.
            excess, jacobian = _linearize(null.written, free.theta)
            lengths = np.linalg.norm(jacobian, axis=-1)
            if not (np.isfinite(lengths).all() and lengths.all()):
                return free.value * math.nan
            step = _times(np.linalg.pinv(jacobian / lengths[..., None]), excess / lengths)
            return self._parts(free, _times(self.curvature(free), step), jacobian)[2]

        ratio = 2.0 * (free.value - restricted.value)
        if self.method == "lr":
            return ratio
        nuisance, plain, c_alpha, _ = self._at_null(null, restricted)
        if self.method == "c_alpha":  # equation (2.8)
            return c_alpha
        if self.method == "lm":
            return nuisance + c_alpha
        if correction is None:
            correction = self.free_correction(free)
        # Equations (2.4) to (2.7): S'W_nS is S'H⁻¹S − C(α).
        return ratio + correction - nuisance - (plain - c_alpha if self.robust else 0.0)

    def _at_null(self, null: Null, restricted: Point) -> Any:
        jacobian = null.constraint.rows
        if null.constraint.curved is not None or restricted.theta.ndim > 1:
            jacobian = _linearize(null.constraint, restricted.theta)[1]
        return self._parts(restricted, restricted.score, jacobian)

    def sign(self, null: Null, free: Point, restricted: Point) -> Any:
        """Return +1 where the data put a single restriction above its null value, else −1 or 0."""
        if self.method in ("c_alpha", "lm"):
            return np.sign(self._at_null(null, restricted)[3])
        excess, jacobian = _linearize(null.constraint, free.theta)
        above = excess[..., 0]
        if self.method == "lrc":
            # An estimate on a bound shows no side, but its one-step update does.
            _, c_alpha, _, efficient = self._parts(free, free.score, jacobian)
            above = above + c_alpha / np.where(efficient == 0, 1.0, efficient)
        return np.sign(above)


def covariance(curvature: Floats, variance: Floats | None) -> Floats:
    """Return H⁻¹IH⁻¹, or H⁻¹ without an I; NaN if H is singular."""
    inverse, status = eliminate(curvature, np.empty((0, len(curvature))))
    if status >= SINGULAR:
        return np.full_like(inverse, math.nan)
    return inverse if variance is None else inverse @ variance @ inverse


def signed_root(statistic: Any, sign: Any, alternative: str) -> Any:
    """Return the root of a statistic, positive on the side of the alternative."""
    return (sign if alternative == "greater" else -sign) * np.sqrt(np.maximum(statistic, 0.0))
