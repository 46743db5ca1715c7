"""Maximise many samples' criteria at once, each from a start near its maximum.

The samples form one of `numerics.batches`, so each step costs NumPy's overhead only once. The steps
are plain ones. A sample that they do not settle is left to a maximiser that takes more care.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ecpanel.lrc.objective import Constraint, Objective
from ecpanel.numerics.batches import diagonal, times_vector, transposed
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import each_cone, principal_axes, unpack
from ecpanel.numerics.elimination import eliminate, solve
from ecpanel.numerics.semidefinite import is_interior, project_on_cones
from ecpanel.numerics.tolerances import NEWTON_ZONE, ROUNDING, SHORTENING, STIFF

_MOST_STEPS = 40
_SHORTEST = 0.01  # share of a step
_OUTSIDE = 1e-5  # of a matrix's largest eigenvalue: what a step along a curve may leave below zero
_DIFFERENCE = 1e-5  # the step of a numerical derivative, in standard errors


class Points(NamedTuple):
    """A batch of points, and their criteria's derivatives."""

    theta: Floats
    value: Floats
    score: Floats
    observed: Floats
    expected: Floats


def _some(batch: Any, chosen: Any) -> Any:
    """Return the members that a mask chooses, from a named tuple of batches."""
    return batch if chosen.all() else batch._make(part.compress(chosen, -1) for part in batch)


def _put(batch: Any, places: Any, members: Any) -> None:
    for part, new in zip(batch, members, strict=True):
        part[..., places] = new


class _Equations(NamedTuple):
    excess: Floats
    jacobian: Floats


class _Step(NamedTuple):
    target: Floats
    decrement: Floats  # the squared standard errors to it, or NaN if there is no step
    multipliers: Floats  # of the equations


def _project(
    target: Floats, spread: Floats, point: Points, objective: Objective, cones: Any
) -> None:
    """Move the targets within the bounds, or make them NaN."""
    bounded = slice(objective.orthogonal, None)
    cones = [(first - bounded.start, order) for first, order in each_cone(cones)]
    bounds = objective.lower[bounded, None], objective.upper[bounded, None]
    slack = ROUNDING * (np.abs(point.theta) + diagonal(point.expected) ** -0.5)[bounded]
    moved = ~is_interior(target[bounded], *bounds, slack, cones)
    moved &= np.isfinite(target.sum(axis=0) + slack.sum(axis=0))
    if moved.any():
        place, spread, information, slack = (
            each.compress(moved, -1)
            for each in (target, spread[:, bounded], point.expected[bounded, bounded], slack)
        )
        reaction, free = np.zeros(slack.shape), slice(bounded.start)
        met = project_on_cones(
            place[bounded], spread[bounded], information, *bounds, slack, cones, reaction
        )
        place[free] += times_vector(spread[free], reaction)
        target[:, moved] = np.where(met, place, math.nan)


def _step(
    point: Points, curvature: Floats, equations: _Equations, objective: Objective, cones: Any
) -> _Step:
    """Step to the maximum of the quadratic model that has this curvature."""
    size, solution = len(curvature), eliminate(curvature, equations.jacobian)[0]
    target = point.theta + solve(solution, point.score, -equations.excess)
    _project(target, solution[:, :size], point, objective, cones)
    move = target - point.theta
    decrement = np.sum(move * times_vector(point.expected, move), axis=0)
    return _Step(target, decrement, times_vector(transposed(solution[:, size:]), point.score))


def _bend(constraint: Constraint, point: Points, jacobian: Floats, multipliers: Floats) -> Floats:
    """Return what curved equations add to the Lagrangian's curvature, by differences."""
    bend, steps = np.zeros(point.observed.shape), _DIFFERENCE * diagonal(point.expected) ** -0.5
    for j in np.flatnonzero(jacobian.any(axis=(0, 2))):
        moved = point.theta.copy()
        moved[j] += steps[j]
        change = constraint.linearize_batch(moved)[1] - jacobian
        bend[j] = times_vector(transposed(change), multipliers) / steps[j]
    return (bend + transposed(bend)) / 2


def _propose(
    point: Points, bend: Any, equations: _Equations, near: Any, objective: Objective, cones: Any
) -> _Step:
    """Take Newton's step where the maximum is `near` and the step short, and else score."""
    curvature = np.where(near, point.observed + bend, point.expected)
    # Curvature across a bound that holds is often negative, and does not affect the step.
    held = near & (point.theta == objective.lower[:, None]) & (point.score < 0.0)
    diagonal(curvature)[held] += STIFF * diagonal(point.expected)[held]
    step = _step(point, curvature, equations, objective, cones)
    again = near & ~(step.decrement < NEWTON_ZONE)
    if again.any():
        point, equations = _some(point, again), _some(equations, again)
        _put(step, again, _step(point, point.expected, equations, objective, cones))
    return step


def _within_cones(theta: Floats, objective: Objective) -> Any:
    within = np.ones(theta.shape[1], bool)
    for first, order in each_cone(objective.cones):
        values, _ = principal_axes(unpack(theta, first, order))
        within &= values[0] >= -_OUTSIDE * values[-1]
    return within


def ascend_together(
    evaluate: Callable[[Floats, Integers], Points],
    objective: Objective,
    constraint: Constraint,
    start: Points,
    tolerance: float,
) -> tuple[Points, Floats]:
    """Return where the climbs ended, and the decrements: NaN for one that did not settle.

    `evaluate` takes the points of some samples, and their numbers. `start` meets the constraint.
    A curved one is linearised at each step. The value and the cones are then checked only at the
    end: a step back to the curve lowers the value, and a cone can leave a tangent plane no room.
    """
    count, is_curved = len(start.value), constraint.curved is not None
    cones = None if is_curved else objective.cones
    ends, decrements = Points(*(part.copy() for part in start)), np.full(count, math.nan)
    point, equations = start, _Equations(*constraint.linearize_batch(start.theta))
    members, shares, near = np.arange(count), np.ones(count), np.zeros(count, bool)
    bend: Any = 0.0
    for _ in range(_MOST_STEPS):
        step = _propose(point, bend, equations, near, objective, cones)
        off_curve = np.abs(np.sum(step.multipliers * equations.excess, axis=0))  # in the value
        settled = step.decrement + off_curve < tolerance
        _put(ends, members[settled], _some(point, settled))
        decrements[members[settled]] = step.decrement[settled]
        going = ~settled & ~np.isnan(step.decrement) & (shares > _SHORTEST)
        if not going.any():
            break
        point, step = _some(point, going), _some(step, going)
        members, shares = members[going], shares[going]

        trial = evaluate(step.target - (1.0 - shares) * (step.target - point.theta), members)
        fell = ~(trial.value >= (-math.inf if is_curved else point.value - tolerance))
        _put(trial, fell, _some(point, fell))
        point, near = trial, step.decrement < 4 * NEWTON_ZONE
        equations = _Equations(*constraint.linearize_batch(point.theta))
        shares = np.where(fell, SHORTENING * shares, 1.0)
        if constraint.takes_batches:  # else the differences would cost more than they save
            bend = _bend(constraint, point, equations.jacobian, step.multipliers)
    if is_curved:
        sound = _within_cones(ends.theta, objective) & (ends.value >= start.value - tolerance)
        decrements[~sound] = math.nan
    return ends, decrements
