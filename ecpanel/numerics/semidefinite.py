"""The nearest point within some bounds and some cones of positive semidefinite matrices.

This is the method of multipliers, with semismooth Newton steps for each of its problems (Zhao, Sun
and Toh 2010). It ends on a Euclidean projection, so a matrix on the boundary is exactly singular.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.numerics.compiled import ZERO, Floats, Integers, inlined, internal, kernel
from ecpanel.numerics.cones import congruence, null_axes, places_of, principal_axes, unpack
from ecpanel.numerics.matrices import general_inverse, leading, times, times_vector, transposed
from ecpanel.numerics.tolerances import ROUNDING

_FIRST_PENALTY, _LAST_PENALTY, _GROWTH = 10.0, 1e12, 10.0
_ROUNDS, _STEPS, _HALVINGS = 24, 40, 40
# Distances from the set, beside the point's own size. One that stalls so near it is rounding.
_EXACT, _STALLED, _FEASIBLE = 1e-12, 1e-9, 1e-7
_PINNED = 1e6  # times the slack: a parameter that can move no further is held by equations
_VANISHES = 1e-9  # a share of a matrix


class _Problem(NamedTuple):
    """The problem in coordinates where the spread is near the identity, and a cone is round."""

    start: Floats
    spread: Floats
    lower: Floats
    upper: Floats
    cones: Integers


@internal
def _lengths(order: int) -> Floats:
    """Return the factors that make the entries' Euclidean length the matrix's."""
    lengths = np.empty(order * (order + 1) // 2)
    for place in range(len(lengths)):
        lengths[place] = 1.0 if place < order else math.sqrt(2.0)
    return lengths


@internal
def _sum(left: Floats, scale: float, right: Floats) -> Floats:
    """Return left + scale · right, which as an array expression would be compiled at every use."""
    total = np.empty(len(left))
    for j in range(len(left)):
        total[j] = left[j] + scale * right[j]
    return total


@internal
def _largest(vector: Floats) -> float:
    size = np.float64(0.0)
    for value in vector:
        size = max(size, abs(value))
    return size


@internal
def _trace_axes(form: Floats, first: int, order: int, mixed: float) -> tuple[Floats, Floats]:
    """Return the principal axes of a form's partial trace; an off-diagonal entry weighs `mixed`."""
    places, trace = places_of(order), np.zeros((order, order))
    for r in range(order):
        for s in range(order):
            for b in range(order):
                weight = (1.0 if r == b else mixed) * (1.0 if s == b else mixed)
                trace[r, s] += weight * form[first + places[r, b], first + places[s, b]]
    return principal_axes(trace)


@internal
def _stretch(axes: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Return the congruence to some scaled axes, and its inverse. A scale of 0 drops an axis."""
    there, back = np.zeros(axes.shape), np.zeros(axes.shape)
    for r, scale in enumerate(scales):
        for s in range(len(axes) if scale else 0):
            there[r, s], back[s, r] = axes[r, s] * scale, axes[r, s] / scale
    return congruence(there), congruence(back)


@internal
def _whitener(
    point: Floats, spread: Floats, information: Floats, first: int, order: int
) -> tuple[Floats, Floats]:
    """Return a congruence that evens out a matrix's spread, and its inverse.

    It first gives the entries standard errors near 1, and then stretches what equations leave of
    those. A direction that they hold at zero is left out, for there the cone would have no inside.
    """
    values, axes = _trace_axes(information, first, order, 0.5)
    scales, top = np.empty(order), values[-1]
    for r in range(order):
        scales[r] = np.sqrt(max(values[r], ROUNDING * top) / np.sqrt(top))
    there, back = _stretch(axes, scales)

    wide = np.zeros((len(there), len(point)))
    for i in range(len(there)):
        for j in range(len(there)):
            wide[i, first + j] = there[i, j]
    entries = times_vector(wide, point)
    matrix, size = unpack(entries, ZERO, order), 1.0 + _largest(entries)
    values, axes = _trace_axes(times(wide, times(spread, transposed(wide))), ZERO, order, 1.0)
    floor = max(ROUNDING * values[-1], (_PINNED * ROUNDING) ** 2)
    top = values[-1] if values[-1] > floor else size**2
    for r in range(order):
        vanishes = _largest(times_vector(matrix, axes[r])) <= _VANISHES * size
        scales[r] = values[r] ** -0.25 if values[r] > floor else (not vanishes) * top**-0.25
    onward, backward = _stretch(axes, scales)
    return times(onward, there), times(back, backward)


@internal
def _coordinates(
    point: Floats, spread: Floats, information: Floats, slack: Floats, cones: Integers
) -> tuple[Floats, Floats]:
    """Return the maps to a `_Problem`'s coordinates and back. Both drop what cannot move."""
    size = len(point)
    there, back = np.zeros((size, size)), np.zeros((size, size))
    for j in range(size):
        if spread[j, j] > (_PINNED * slack[j]) ** 2:
            back[j, j] = math.sqrt(spread[j, j])
            there[j, j] = 1.0 / back[j, j]
    for cone in range(len(cones)):
        first, lengths = cones[cone, 0], _lengths(cones[cone, 1])
        own_there, own_back = _whitener(point, spread, information, first, cones[cone, 1])
        for i in range(len(lengths)):
            for j in range(len(lengths)):
                there[first + i, first + j] = lengths[i] * own_there[i, j]
                back[first + i, first + j] = own_back[i, j] / lengths[j]
    return there, back


@inlined
def _unpack_scaled(point: Floats, first: int, order: int) -> Floats:
    matrix = unpack(point, first, order)
    for r in range(order):
        for s in range(order):
            matrix[r, s] /= 1.0 if r == s else math.sqrt(2.0)
    return matrix


@kernel
def _nearest(problem: _Problem, point: Floats) -> tuple[Floats, Floats]:
    """Return the Euclidean projection, and the derivative of what it cuts off."""
    nearest, slope = np.empty(len(point)), np.zeros((len(point), len(point)))
    for j in range(len(point)):
        nearest[j] = min(max(point[j], problem.lower[j]), problem.upper[j])
        slope[j, j] = nearest[j] != point[j]
    for cone in range(len(problem.cones)):
        first, order = problem.cones[cone, 0], problem.cones[cone, 1]
        lengths, places = _lengths(order), places_of(order)
        values, axes = principal_axes(_unpack_scaled(point, first, order))
        if values[0] >= 0.0:
            continue
        turn = congruence(axes)
        for i in range(len(lengths)):
            nearest[first + i] = 0.0
        for r in range(order):
            for s in range(r, order):
                cut = 1.0 * (values[s] <= 0.0)  # the divided difference of min(value, 0)
                if values[r] < 0.0 < values[s]:
                    cut = values[r] / (values[r] - values[s])
                row = turn[places[r, s]]
                for i in range(len(row)):
                    row[i] *= lengths[places[r, s]] / lengths[i]
                for i in range(len(row)):
                    nearest[first + i] += (r == s) * max(values[r], 0.0) * row[i]
                    for j in range(len(row)):
                        slope[first + i, first + j] += cut * row[i] * row[j]
    return nearest, slope


class _Trial(NamedTuple):
    value: float  # of the augmented Lagrangian
    point: Floats
    nearest: Floats
    wanted: Floats  # the force that the penalty calls for
    slope: Floats


@internal
def _try(problem: _Problem, force: Floats, multiplier: Floats, penalty: float) -> _Trial:
    point = times_vector(problem.spread, force)
    value, wanted = 0.0, np.empty(len(force))
    for j in range(len(force)):
        value += 0.5 * force[j] * point[j]
        point[j] += problem.start[j]
        wanted[j] = point[j] - multiplier[j] / penalty
    nearest, slope = _nearest(problem, wanted)
    for j in range(len(force)):
        wanted[j] = penalty * (nearest[j] - wanted[j])
        value += 0.5 * wanted[j] ** 2 / penalty
    return _Trial(value, point, nearest, wanted, slope)


@internal
def _minimise(problem: _Problem, force: Floats, multiplier: Floats, penalty: float) -> _Trial:
    """Minimise the augmented Lagrangian over the points start + spread @ force, in place."""
    trial = _try(problem, force, multiplier, penalty)
    for _ in range(_STEPS):
        system = times(trial.slope, problem.spread)
        for i in range(len(force)):
            for j in range(len(force)):
                system[i, j] = (i == j) + penalty * system[i, j]
        step, share = times_vector(general_inverse(system)[0], _sum(trial.wanted, -1.0, force)), 1.0
        length = _largest(times_vector(problem.spread, step)) / (1.0 + _largest(trial.point))
        if not length > ROUNDING:
            break
        other = trial
        for _ in range(_HALVINGS):
            other = _try(problem, _sum(force, share, step), multiplier, penalty)
            if other.value <= trial.value or length < _FEASIBLE:  # below that the value is blind
                break
            share, length = share / 2, length / 2
        for j in range(len(force)):
            force[j] += share * step[j]
        trial = other
        if length < _EXACT:
            break
    return trial


@internal
def project_on_cones(
    point: Floats,
    spread: Floats,
    information: Floats,
    lower: Floats,
    upper: Floats,
    slack: Floats,
    cones: Integers,
    reaction: Floats,
) -> bool:
    """Do as `quadratic.project` does, within cones too. Tell whether there is such a place.

    `information` gives the scales. If the point is moved, the multipliers are put in `reaction`.
    """
    size = len(point)
    spread, boxed = leading(spread, size, size), np.empty(size, np.int64)
    for j in range(size):
        boxed[j] = True
        if not math.isfinite(point[j] + spread[j, j]):
            return False
    inside = True
    for cone in range(len(cones)):
        first, order = cones[cone, 0], cones[cone, 1]
        for j in range(first, first + order * (order + 1) // 2):
            boxed[j] = False
        inside &= len(null_axes(unpack(point, first, order))) == 0
    for j in range(size):
        inside &= not boxed[j] or lower[j] + slack[j] < point[j] < upper[j] - slack[j]
    if inside:
        return True

    there, back = _coordinates(point, spread, information, slack, cones)
    carried = times(spread, transposed(there))
    bounds = np.empty((2, size))
    for j in range(size):
        moves = boxed[j] > 0 and there[j, j] > 0.0
        bounds[0, j] = lower[j] * there[j, j] if moves else -math.inf
        bounds[1, j] = upper[j] * there[j, j] if moves else math.inf
    problem = _Problem(
        times_vector(there, point), times(there, carried), bounds[0], bounds[1], cones
    )

    force, multiplier, penalty = np.zeros(size), np.zeros(size), _FIRST_PENALTY
    nearest, gap = problem.start, math.inf
    for _ in range(_ROUNDS):
        trial = _minimise(problem, force, multiplier, penalty)
        multiplier, nearest, previous = trial.wanted, trial.nearest, gap
        gap = _largest(_sum(trial.point, -1.0, nearest)) / (1.0 + _largest(nearest))
        if not gap > _EXACT or _STALLED > gap > 0.5 * previous:
            break
        penalty = min(_GROWTH * penalty, _LAST_PENALTY)

    ends, met = times_vector(back, nearest), gap < _FEASIBLE
    for j, push in enumerate(times_vector(transposed(there), force)):
        reaction[j] = push
        if not boxed[j] or there[j, j] > 0.0:
            point[j] = ends[j]
        if boxed[j]:
            met &= lower[j] - slack[j] <= point[j] <= upper[j] + slack[j]
            point[j] = lower[j] if point[j] <= lower[j] + slack[j] else point[j]
            point[j] = upper[j] if point[j] >= upper[j] - slack[j] else point[j]
    return met
