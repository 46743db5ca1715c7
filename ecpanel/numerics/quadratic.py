"""Quadratic problems under bounds, and the step of a maximiser that rests on them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecpanel.numerics.batches import times_vector
from ecpanel.numerics.compiled import Floats, kernel
from ecpanel.numerics.cones import Cones, is_in_cone
from ecpanel.numerics.curved_faces import Face
from ecpanel.numerics.elimination import DEFINITE, eliminate, solve
from ecpanel.numerics.matrices import add_scaled, sweep
from ecpanel.numerics.semidefinite import project_on_cones
from ecpanel.numerics.tolerances import NEWTON_ZONE, ROUNDING, SETTLED, STIFF

_NONE = -1  # in place of a coordinate
_EXCHANGES = 20  # for each coordinate; the method ends long before, unless rounding makes it cycle
_TRUSTED = 9.0  # the longest Newton step, in squared standard errors
_DAMPING = (0.0, 3e-4, 0.01, 0.1, 0.4)  # shares of the expected information, tried in turn
_SMALL_TURN = 0.3  # a relative change in the axes of a covariance matrix
_CORRECTIONS = 8  # by which a curved step returns to the equations


def project(point: Floats, spread: Floats, lower: Floats, upper: Floats, slack: Floats) -> float:
    """Move `point` to the nearest place within the bounds and return the squared distance.

    The metric is the inverse of the leading square of `spread`, which may be singular: the point
    then moves only within its range, and the distance is infinite if no such place exists. A
    coordinate that ends within `slack` of a bound ends exactly on it. This is the dual active-set
    method of Goldfarb and Idnani (1983), on a sweep tableau.
    """
    size = len(point)
    clear = True
    for j in range(size):
        clear &= lower[j] + slack[j] < point[j] < upper[j] - slack[j]
    if clear:
        return 0.0
    tableau = spread[:, :size].copy()
    force = np.zeros(size)  # the bounds' multipliers
    side = np.zeros(size)  # +1 for a coordinate that is held on its lower bound, −1 on its upper

    entering, sign = _violated(point, side, lower, upper, slack)
    for _ in range(_EXCHANGES * (size + 1)):
        if entering == _NONE:
            break
        bound = lower[entering] if sign > 0.0 else upper[entering]
        length = math.inf
        if tableau[entering, entering] > ROUNDING * spread[entering, entering]:
            length = abs(bound - point[entering]) / tableau[entering, entering]
        length, changing = _first_release(tableau, force, side, entering, sign, length)
        if length == math.inf:
            return math.inf
        _push(point, force, side, tableau, entering, sign * length)
        sweep(tableau, changing)
        if changing == entering:
            point[entering], side[entering] = bound, sign
            entering, sign = _violated(point, side, lower, upper, slack)
        else:
            force[changing], side[changing] = 0.0, 0.0

    for i in range(size):
        if point[i] <= lower[i] + slack[i]:
            point[i] = lower[i]
        elif point[i] >= upper[i] - slack[i]:
            point[i] = upper[i]
    return squared_length(force, spread[:, :size])


def squared_length(vector: Floats, metric: Floats) -> Any:
    """Return vector' metric vector."""
    total = 0.0
    for i, entry in enumerate(times_vector(metric, vector)):
        total += vector[i] * entry
    return total


def _violated(
    point: Floats, side: Floats, lower: Floats, upper: Floats, slack: Floats
) -> tuple[int, float]:
    """Return a free coordinate that is out of bounds, and the direction in which it must move."""
    entering, sign = _NONE, 0.0
    for j in range(len(point)):
        if side[j] == 0.0 and point[j] < lower[j] - slack[j]:
            entering, sign = j, 1.0
        elif side[j] == 0.0 and point[j] > upper[j] + slack[j]:
            entering, sign = j, -1.0
    return entering, sign


def _first_release(
    tableau: Floats, force: Floats, side: Floats, entering: int, sign: float, length: float
) -> tuple[float, int]:
    """Cut a push short where a held coordinate comes loose; return it and whose state changes."""
    changing = entering
    for i in range(len(force)):
        release = side[i] * sign * tableau[i, entering]
        if release > 0.0 and side[i] * force[i] < length * release:
            length, changing = side[i] * force[i] / release, i
    return length, changing


def _push(
    point: Floats, force: Floats, side: Floats, tableau: Floats, entering: int, amount: float
) -> None:
    """Add force on one coordinate. The free ones follow it, and the held ones push back."""
    for i in range(len(point)):
        if side[i] == 0.0:
            point[i] += amount * tableau[i, entering]
        else:
            force[i] -= amount * tableau[i, entering]
    force[entering] += amount


class Region(NamedTuple):
    """Where a step may go: within the bounds and any cones, and so that `jacobian @ step = gap`."""

    jacobian: Floats
    gap: Floats
    lower: Floats
    upper: Floats
    cones: Cones


def _confine(
    target: Floats,
    spread: Floats,
    expected: Floats,
    region: Region,
    slack: Floats,
    cones: Cones,
    reaction: Floats,
) -> bool:
    """Project on the region. Without cones, nothing is compiled for them."""
    if cones is None:
        return project(target, spread, region.lower, region.upper, slack) < math.inf
    bounds = region.lower, region.upper
    return bool(project_on_cones(target, spread, expected, *bounds, slack, cones, reaction))


def _slack(theta: Floats, expected: Floats) -> Floats:
    """Return the distances from a bound that are rounding."""
    slack = np.empty(len(theta))
    for i in range(len(theta)):
        slack[i] = ROUNDING * (abs(theta[i]) + 1.0 / np.sqrt(expected[i, i]))
    return slack


def _step(
    theta: Floats, score: Floats, curvature: Floats, expected: Floats, region: Region
) -> tuple[Floats, float, Floats]:
    """Return a quadratic model's maximum, the squared standard errors to it, and the reaction."""
    solution, status = eliminate(curvature, region.jacobian)
    slack, reaction = _slack(theta, expected), np.zeros(len(theta))
    if status != DEFINITE:
        return slack, math.inf, reaction
    target = theta + solve(solution, score, region.gap)
    if not _confine(target, solution, expected, region, slack, region.cones, reaction):
        return target, math.inf, reaction
    length = squared_length(target - theta, expected)
    return target, length if length >= 0.0 else math.inf, reaction


def _curved_step(
    start: Floats,
    slope: Floats,
    curvature: Floats,
    pressure: Floats,
    expected: Floats,
    region: Region,
    cones: list[tuple[int, int]],
) -> tuple[Floats, bool]:
    """Step along the faces that hold a feasible `start`. A long step is cut short."""
    faces, boxed = [Face.through(start, *cone) for cone in cones], np.ones(len(start), bool)
    for face in faces:
        face.adapt(slope, curvature, expected, pressure)
        boxed[face.span] = False
    lower = np.where(boxed, region.lower, -math.inf)
    solution, status = eliminate(curvature, region.jacobian)
    spread, to_equations = solution[:, : len(start)], solution[:, len(start) :]
    end, slack = start + spread @ slope, _slack(start, expected)
    if status != DEFINITE or project(end, solution, lower, region.upper, slack) == math.inf:
        return start, False
    step = end - start
    # On a ridge the information overstates a turn's length a thousandfold. A small turn is safe.
    others = step * boxed
    turned = sum(face.relative_change(step) for face in faces) * _TRUSTED / _SMALL_TURN**2
    on_ridge = step @ curvature @ step + others @ expected @ others + turned
    step *= math.sqrt(_TRUSTED / max(min(float(step @ expected @ step), float(on_ridge)), _TRUSTED))
    for _ in range(_CORRECTIONS):
        end = np.clip(start + step, lower, region.upper)
        for face in faces:
            end[face.span] = face.reached(step)
        correction = to_equations @ (region.jacobian @ (start - end))
        if (missed := correction @ expected @ correction) < ROUNDING**2:
            break
        step += correction
    return end, bool(missed < SETTLED)


def _newton_step(
    theta: Floats,
    score: Floats,
    curvature: Floats,
    expected: Floats,
    region: Region,
    scoring: tuple[Floats, float, Floats],
    cones: Cones,
) -> tuple[Floats, bool]:
    """Return Newton's step and whether to trust it. With cones it goes on from the scoring step."""
    if cones is None:
        newton, length, _ = _step(theta, score, curvature, expected, region)
        return newton, length < _TRUSTED
    target, _, reaction = scoring
    slope = score - curvature @ (target - theta)
    pressure = (expected - curvature) @ (target - theta) - reaction
    return _curved_step(target, slope, curvature, pressure, expected, region, cones)


def damped(observed: Floats, expected: Floats, damping: float) -> Floats:
    """Return a curvature that is a share of the way from Newton's to that of scoring."""
    curvature = np.zeros(observed.shape)
    add_scaled(curvature, observed, 1.0 - damping)
    add_scaled(curvature, expected, damping)
    return curvature


def _hold(curvature: Floats, slope: Floats, place: int, step: float) -> None:
    """Restate a quadratic model so that a parameter with a stiff curvature takes this step."""
    stiffness = curvature[place, place]
    for j in range(len(slope)):
        slope[j] -= curvature[j, place] * step
        curvature[j, place] = curvature[place, j] = 0.0
    curvature[place, place], slope[place] = stiffness, stiffness * step


@kernel(seconds=7)
def ascend(
    theta: Floats,
    score: Floats,
    observed: Floats,
    expected: Floats,
    region: Region,
    tolerance: float,
) -> tuple[Floats, float]:
    """Return where to step, and the decrement.

    The decrement is the squared length of the scoring step in standard errors. It is zero exactly
    where the Kuhn-Tucker conditions hold, and infinite if no step meets the constraints. Near a
    maximum the step is Newton's, damped towards scoring where `observed` is flat or indefinite.
    A decrement below `tolerance` is not worth that work.
    """
    scoring = _step(theta, score, expected, expected, region)
    target, decrement, _ = scoring
    if not tolerance < decrement < NEWTON_ZONE:
        return target, decrement
    for damping in _DAMPING:
        curvature, slope = damped(observed, expected, damping), score.copy()
        for i in range(len(theta)):
            # Curvature across a bound that holds is often negative, and does not affect the step.
            # If Newton's own step has failed, a bound at which scoring arrives is taken to hold.
            on_bound = target[i] == region.lower[i] or target[i] == region.upper[i]
            boxed = not is_in_cone(i, region.cones)
            if on_bound and (target[i] == theta[i] or (damping > 0.0 and boxed)):
                curvature[i, i] = STIFF * (expected[i, i] + abs(observed[i, i]))
                if damping > 0.0 and boxed:
                    _hold(curvature, slope, i, target[i] - theta[i])
        newton, trusted = _newton_step(
            theta, slope, curvature, expected, region, scoring, region.cones
        )
        if trusted:
            return newton, decrement
    return target, decrement
