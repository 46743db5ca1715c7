"""Maximisation under bounds and any smooth equations, by steps that stay feasible."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ecpanel.lrc.objective import Constraint, Objective, Point
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.elimination import DEFINITE, DEPENDENT, eliminate
from ecpanel.numerics.quadratic import Region, ascend
from ecpanel.numerics.tolerances import (
    FLAT,
    MAX_EVALUATIONS,
    SETTLED,
    SHORTENING,
    STALLED,
    VALUE_NOISE,
)

# In standard errors: where a projection stops, and what passes if rounding stops it sooner.
_ON_CONSTRAINT, _NEAR_CONSTRAINT = 1e-11, 1e-6
_DIFFERENCE = 1e-3  # the step of a numerical derivative, in the same units
_LEAST_EIGENVALUE = 1e-6  # of a curvature with a unit diagonal, once it has been made definite

RANK_DEFICIENT = (
    "The Jacobian of the hypothesis is rank deficient, so the test has no chi-square limit. Drop "
    "equations that repeat others, and write a = 0 for a**2 = 0."
)


def definite(curvature: Floats) -> Floats:
    """Return `curvature`, with its eigenvalues made positive if they are not."""
    if eliminate(np.ascontiguousarray(curvature), np.empty((0, len(curvature))))[1] == DEFINITE:
        return curvature
    scale = np.sqrt(np.abs(np.diag(curvature)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    return (
        (vectors * np.maximum(np.abs(values), _LEAST_EIGENVALUE))
        @ vectors.T
        * np.outer(scale, scale)
    )


def differences(
    function: Callable[[Floats], Floats], theta: Floats, steps: Floats, objective: Objective
) -> Floats:
    """Differentiate to second order without leaving the bounds; the last axis is the parameter."""
    columns = []
    for j, wanted in enumerate(steps):
        above, below = objective.upper[j] - theta[j], theta[j] - objective.lower[j]
        step = np.zeros(len(theta))
        if min(above, below) > wanted:
            step[j] = wanted
            change = function(theta + step) - function(theta - step)
        else:
            step[j] = math.copysign(min(wanted, max(above, below) / 3), above - below)
            change = 4 * function(theta + step) - function(theta + 2 * step) - 3 * function(theta)
        columns.append(change / (2 * step[j]))
    return np.stack(columns, axis=-1)


def natural_units(curvature: Floats) -> Floats:
    """Return for each parameter a step that changes the criterion by about one half."""
    return 1.0 / np.sqrt(np.diag(curvature))


def _restore(
    objective: Objective, constraint: Constraint, theta: Floats, metric: Floats, attempts: int
) -> Point | None:
    """Reach the constraint from `theta` by damped Newton projections, and evaluate there."""
    excess, jacobian = constraint.linearize(theta)
    for _ in range(attempts if len(excess) else 0):
        units = np.linalg.norm(jacobian * natural_units(metric), axis=1)
        if not (np.isfinite(excess).all() and np.isfinite(units).all() and units.all()):
            return None
        error = np.linalg.norm(excess / units)
        if error < _ON_CONSTRAINT:
            break
        for halvings in range(30):
            gap = -excess * 0.5**halvings
            region = Region(jacobian, gap, *objective.reach(theta), objective.cones)
            target, length = ascend(theta, 0 * theta, metric, metric, region, math.inf)
            if length < math.inf and objective.admits(target):
                left, slope = constraint.linearize(target)
                if np.linalg.norm(left / units) < error and np.isfinite(slope).all():
                    break
        else:
            if error < _NEAR_CONSTRAINT:
                break
            return None
        theta, excess, jacobian = target, left, slope
        if halvings:
            if not math.isfinite((point := objective.evaluate(theta)).value):
                return None
            metric = definite(point.expected)
    else:
        if len(excess):
            return None
    point = objective.evaluate(theta)
    return point if math.isfinite(point.value) else None


def _lagrangian(
    objective: Objective, constraint: Constraint, point: Point, metric: Floats, jacobian: Floats
) -> Floats:
    """Return minus the Hessian of the Lagrangian, which adds the constraint's curvature."""
    if constraint.curved is None:
        return point.observed
    multipliers = point.score @ eliminate(metric, jacobian)[0][:, len(metric) :]
    curve = differences(
        lambda theta: multipliers @ constraint.linearize(theta)[1],
        point.theta,
        _DIFFERENCE * natural_units(metric),
        objective,
    )
    return point.observed + (curve + curve.T) / 2 if np.isfinite(curve).all() else point.observed


def _first_point(objective: Objective, constraint: Constraint, start: Point) -> Point | None:
    theta, metric = start.theta, definite(start.expected)
    excess, jacobian = constraint.linearize(theta)
    if not len(excess):
        return start
    if not jacobian.any(axis=1).all():
        # A square or a product of parameters at zero shows no way to go, so start a little inside.
        room = np.minimum(0.1 * natural_units(metric), (objective.upper - objective.lower) / 4)
        theta = np.clip(theta, objective.lower + room, objective.upper - room)
        jacobian = constraint.linearize(theta)[1]
    if np.isfinite(jacobian).all() and eliminate(metric, jacobian)[1] == DEPENDENT:
        raise EcpanelError(RANK_DEFICIENT)
    # The nearest point in a curvature that is nearly singular can lie far out along a ridge.
    found = _restore(objective, constraint, theta, metric, attempts=100)
    return found or _restore(objective, constraint, theta, np.diag(np.diag(metric)), attempts=100)


def ascend_from(objective: Objective, constraint: Constraint, start: Point) -> Point:
    """Climb to a local maximum. Its value is minus infinity if the constraint cannot be reached."""
    with np.errstate(all="ignore"):  # a trial outside the domain is rejected, not reported
        return _ascend_from(objective, constraint, start)


def _ascend_from(objective: Objective, constraint: Constraint, start: Point) -> Point:
    point = _first_point(objective, constraint, start)
    if point is None:
        return start._replace(value=-math.inf)
    decrement, evaluations = math.inf, 1
    while evaluations < MAX_EVALUATIONS:
        theta, metric, previous = point.theta, definite(point.expected), decrement
        (excess, jacobian), (lower, upper) = constraint.linearize(theta), objective.reach(theta)
        curvature = _lagrangian(objective, constraint, point, metric, jacobian)
        region = Region(jacobian, 0 * excess, lower, upper, objective.cones)
        target, decrement = ascend(theta, point.score, curvature, metric, region, SETTLED)
        landing = ((target != theta) & ((target == lower) | (target == upper))).any()
        settled = decrement < SETTLED or STALLED > decrement > 0.5 * previous
        if decrement == math.inf or (settled and not landing):
            break
        floor = point.value - (VALUE_NOISE if decrement < FLAT else 0.0)
        for _ in range(50):
            trial = _restore(objective, constraint, target, metric, attempts=12)
            evaluations += 1
            if trial is not None and trial.value >= floor:
                break
            target = theta + SHORTENING * (target - theta)
        else:
            break
        point = trial
    return point._replace(decrement=decrement, evaluations=evaluations)
