"""Checks that a user's functions describe one criterion, on one scale."""

from __future__ import annotations

import math

import numpy as np

from ecpanel.lrc.maximize import definite, natural_units
from ecpanel.lrc.objective import Objective, Point
from ecpanel.messages import EcpanelError, warn


def _advice(ratio: float, nobs: float) -> str:
    if ratio < 0:
        return "Check its sign: the criterion is maximised, and hessian is its second derivative."
    if abs(abs(math.log(ratio + 1e-300)) - math.log(nobs)) < 0.2:
        return "One is a sum and the other a mean; put every function on the stated scale."
    return "Check the formula, and that every function is a sum, or every function a mean."


def check_derivatives(objective: Objective, point: Point, nobs: float) -> None:
    """Compare the score and the Hessian with a difference along one short, oblique step.

    The trapezoid rule makes the comparison exact to second order from one further evaluation, and
    the allowance is wide: this catches a wrong sign or scale, not a slightly inexact Hessian.
    """
    theta = point.theta
    inward = np.where(objective.upper - theta >= theta - objective.lower, 1.0, -1.0)
    lengths = np.minimum(natural_units(definite(point.observed)), objective.upper - objective.lower)
    step = 1e-3 * inward * lengths / np.sqrt(1.0 + np.arange(len(theta)))
    for retries in reversed(range(4)):  # a criterion may bend within its own standard error
        other = objective.evaluate(theta + step)
        error = _mismatch(point, other, lengths, nobs) if math.isfinite(other.value) else None
        if error is None:
            return
        if not retries:
            raise error
        step /= 8


def _mismatch(point: Point, other: Point, units: np.ndarray, nobs: float) -> EcpanelError | None:
    step = other.theta - point.theta
    slopes = (point.score + other.score) / 2 * step
    gain = other.value - point.value
    allowed = 0.05 * np.abs(slopes).sum() + 1e-13 * abs(point.value)
    if abs(gain - slopes.sum()) > allowed:
        ratio = slopes.sum() / gain if gain else math.inf
        return EcpanelError(
            f"score is not the derivative of value: it is {ratio:.4g} times as large. "
            + _advice(ratio, nobs)
        )
    change = (other.score - point.score) * units
    predicted = -((point.observed + other.observed) / 2 @ step) * units
    if np.linalg.norm(change - predicted) > 0.4 * np.linalg.norm(change) + 1e-12:
        ratio = float(predicted @ change / (change @ change)) if change.any() else math.inf
        return EcpanelError(
            f"hessian is not the derivative of score: it is {ratio:.4g} times as large. "
            + _advice(ratio, nobs)
        )
    return None


def check_scales(point: Point, nobs: float) -> None:
    """Look for an information or an I_n of the wrong sign, or a factor of n from the Hessian."""
    reference = np.diag(definite(point.observed))
    for name, matrix in (("information", point.expected), ("score_variance", point.variance)):
        if matrix is None or matrix is point.observed:
            continue
        ratios = np.diag(matrix) / reference
        if (ratios < 0).any() or not ratios.any():
            raise EcpanelError(
                f"{name} must be positive semidefinite and not zero; check its sign."
            )
        ratio = float(np.median(ratios[ratios > 0]))
        if abs(math.log(ratio)) > max(0.7 * math.log(nobs), math.log(8.0)):
            message = (
                f"{name} is {ratio:.3g} times minus the Hessian, with nobs = {nobs:g}. Check that "
                "it is not a sum where the others are means, or the reverse."
            )
            if name == "information":
                raise EcpanelError(message)
            warn(message)  # far from a likelihood, I_n can rightly be of any size
