"""The statistics of Dufour and Tuvaandorj (2025), section 2, for one fit or a batch of them.

S is the score, H the curvature (minus the Hessian, or its expectation), I the score's variance and
J the Jacobian of the hypothesis.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ecpanel.lrc.decomposition import ScoreParts, decompose
from ecpanel.lrc.hypotheses.quantities import Null, Squeeze
from ecpanel.lrc.objective import Constraint, Point
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.elimination import SINGULAR, eliminate

OVERSHOOT = -3.84  # a statistic as far below zero as the 5% critical value is above it
_DECISIVE = 25.0  # five standard errors, squared
_DISCOUNT = 5.0  # of a joint p-value, which then adds at most 1% to a size of 5%
_TETHER = 0.1  # of the likelihood ratio's root, or of 2 if that is more


def _linearize(constraint: Constraint, theta: Floats) -> tuple[Floats, Floats]:
    """Return ψ(θ) − ψ₀ and the Jacobian; one Jacobian serves a whole batch if it is constant."""
    if theta.ndim == 1:
        return constraint.linearize(theta)
    if constraint.curved is None:
        return theta @ constraint.rows.T - constraint.values, constraint.rows[None]
    excess, jacobian = zip(*map(constraint.linearize, theta), strict=True)
    return np.array(excess), np.array(jacobian)


def _jacobian(null: Null, point: Point) -> Floats:
    if null.constraint.curved is None and point.theta.ndim == 1:
        return null.constraint.rows
    return _linearize(null.constraint, point.theta)[1]


def _times(matrix: Floats, vector: Floats) -> Floats:
    return (matrix @ vector[..., None])[..., 0]


def guard(statistic: Any, ratio: Any, c_alpha: Any, df: int) -> Any:
    """Fall back on a decisive likelihood `ratio` where the statistic has broken down.

    Wherever the criterion is close to quadratic, LRC_α is close to C(α). It has broken down if it
    is well below zero, or far below both C(α) and the ratio. If it still rejects, it stands.
    """
    decisive = _DECISIVE + 2 * (df - 1)
    if isinstance(ratio, float) and not ratio > decisive:
        return statistic
    broken = statistic < np.maximum(np.minimum(ratio, c_alpha) - _DECISIVE, OVERSHOOT)
    return np.where(broken & (statistic < decisive) & (ratio > decisive), ratio, statistic)


def tether(statistic: Any, ratio: Any) -> Any:
    """Keep the statistic's root near that of a likelihood `ratio` which is known to be valid.

    A bound that does not bind hard at the estimate may still do so at a restricted fit.
    """
    root = np.sqrt(np.maximum(ratio, 0.0))
    slack = _TETHER * np.maximum(root, 2.0)
    least = (root - slack) * np.abs(root - slack)
    return np.minimum(np.maximum(statistic, least), (root + slack) ** 2)


def _on_scale(statistic: Any, df: int, spare: int) -> Any:
    """Return the χ²(df) statistic with the p-value that this one has with `spare` more degrees."""
    p_value = special.chdtrc(df + spare, np.maximum(statistic, 0.0))
    return np.minimum(special.chdtri(df, p_value), statistic)


class Statistic(NamedTuple):
    """One of the statistics, with its choice of H and of how I enters."""

    method: str
    observed: bool
    robust: bool  # whether I enters at all
    scaled: bool  # as the factor C(α; I) / C(α; H), and not as in the paper
    guarded: bool
    tethered: bool = False  # the null is one for which the likelihood ratio is valid too
    capped: bool = False  # the corrections may lower the likelihood ratio only by so much
    confirmed: bool = False  # it counts only as far as C(α) agrees, unless it is decisive
    spare: int = 0  # parameters that may vanish under the null, and then count as restrictions
    excess: float = 1.0  # a factor by which the statistic is known to be too large

    def curvature(self, point: Point) -> Floats:
        """Return H."""
        return point.observed if self.observed else point.expected

    def _parts(self, point: Point, score: Floats, jacobian: Floats) -> ScoreParts:
        curvature = self.curvature(point)
        variance = point.variance if self.robust and point.variance is not None else curvature
        return decompose(score, curvature, variance, jacobian)

    def free_correction(self, free: Point) -> Any:
        """Return S'H⁻¹S at the unrestricted estimate: twice the correction in equation (2.5)."""
        shape = (1,) * (free.theta.ndim - 1) + (0, free.theta.shape[-1])
        return self._parts(free, free.score, np.empty(shape)).nuisance

    def value(self, null: Null, free: Point, restricted: Point, correction: Any = None) -> Any:
        """Return the statistic. `correction` saves computing `free_correction` again."""
        if self.excess != 1.0:
            return self._replace(excess=1.0).value(null, free, restricted, correction) / self.excess
        if self.method == "wald":
            return self._wald(null, free)
        if self.spare:
            return _on_scale(
                self._replace(spare=0).value(null, free, restricted), null.df, self.spare
            )
        ratio = 2.0 * (free.value - restricted.value)
        if self.method == "lr" and not self.scaled:
            return ratio
        jacobian = _jacobian(null, restricted)
        parts = self._parts(restricted, restricted.score, jacobian)
        if self.method == "c_alpha":  # equation (2.8)
            return parts.c_alpha

        if self.method == "lm":
            plain = parts.nuisance + parts.plain_c_alpha
        elif self.method == "lr":
            plain = ratio
        else:  # equations (2.4) to (2.7), with I = H
            correction = self.free_correction(free) if correction is None else correction
            plain = ratio + correction - parts.nuisance
            plain = tether(plain, ratio) if self.tethered else plain
            plain = np.maximum(plain, ratio + OVERSHOOT) if self.capped else plain

        c_alpha = abs(parts.plain_c_alpha)
        if self.scaled:
            # A Hessian can flatten or turn far from the estimate, where the factor then fails.
            at_estimate = self._parts(free, restricted.score, jacobian).factor
            statistic = plain * np.where(parts.factor > 0, parts.factor, at_estimate)
            ratio, c_alpha = ratio * at_estimate, c_alpha * at_estimate
        elif not self.robust:
            statistic = plain
        elif self.method == "lm":
            statistic = parts.nuisance + parts.c_alpha
        else:  # the paper's S'WS is S'H⁻¹S − C(α; I)
            statistic = plain - parts.plain_c_alpha + parts.c_alpha
        if not self.guarded:
            return statistic
        statistic = guard(statistic, ratio, c_alpha, null.df)
        if self.confirmed:
            statistic = np.minimum(statistic, np.fmax(c_alpha, statistic - _DECISIVE - OVERSHOOT))
        if null.squeeze is None or self.method != "lrc":
            return statistic
        return np.fmax(statistic, self._joint(null.squeeze, free, restricted, correction))

    def _joint(self, squeeze: Squeeze, free: Point, restricted: Point, correction: Any) -> Any:
        """Return the discounted joint test of a variance and its covariances, on the χ²(1) scale.

        Near zero the cone squeezes those covariances. LRC_α frees them by one long step, and so
        can forgive a restricted fit that is far worse than the estimate.
        """
        held = Constraint(squeeze.rows, np.zeros(len(squeeze.rows)))
        null = Null(len(squeeze.rows), held, held)
        joint = self.value(null, free, restricted, correction)
        ratio = self._replace(method="lr", guarded=False).value(null, free, restricted)
        # Next to zero it comes to count in full, as it does at zero.
        joint = joint - (1 - squeeze.nearness) * np.maximum(joint - ratio, 0.0)
        discount = 1 + (1 - squeeze.nearness) * (_DISCOUNT - 1)
        p_value = discount * special.chdtrc(len(squeeze.rows), np.maximum(joint, 0.0))
        return np.where(p_value < 1, np.fmin(special.chdtri(1, p_value), joint), -math.inf)

    def _wald(self, null: Null, free: Point) -> Any:
        """Return C(α) with the score that a quadratic criterion would have where the null holds."""
        excess, jacobian = _linearize(null.written, free.theta)
        lengths = np.linalg.norm(jacobian, axis=-1)
        if not (np.isfinite(lengths).all() and lengths.all()):
            return free.value * math.nan
        step = _times(np.linalg.pinv(jacobian / lengths[..., None]), excess / lengths)
        return self._parts(free, _times(self.curvature(free), step), jacobian).c_alpha

    def sign(self, null: Null, free: Point, restricted: Point) -> Any:
        """Return +1 where the data put a single restriction above its null value, else −1 or 0."""
        if self.method in ("c_alpha", "lm"):
            jacobian = _jacobian(null, restricted)
            return np.sign(self._parts(restricted, restricted.score, jacobian).efficient)
        excess, jacobian = _linearize(null.constraint, free.theta)
        above = excess[..., 0]
        if self.method == "lrc":
            # An estimate on a bound shows no side, but its one-step update does.
            parts = self._parts(free, free.score, jacobian)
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
