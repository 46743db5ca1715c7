"""The nearest point within some bounds and some cones of positive semidefinite matrices.

Semismooth Newton steps on the optimality conditions usually find it at once. Where they do not, as
when equations leave a cone no inside, the method of multipliers does (Zhao, Sun and Toh 2010). Both
end on a Euclidean projection, so a matrix on the boundary is exactly singular. A batch gets
only the first method.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ecpanel.numerics.batches import diagonal, shared, times, times_vector, transposed
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import (
    NO_VARIANCE,
    congruence,
    entry_axes,
    places_of,
    principal_axes,
    unpack,
)
from ecpanel.numerics.matrices import add_diagonal, solve_unsymmetric
from ecpanel.numerics.tolerances import ROUNDING

_FIRST_PENALTY, _LAST_PENALTY, _GROWTH = 10.0, 1e12, 10.0
_DIRECT_STEPS, _ROUNDS, _STEPS, _HALVINGS = 40, 24, 40, 40
# Distances from the set, beside the point's own size. One that stalls so near it is rounding.
_EXACT, _STALLED, _FEASIBLE = 1e-12, 1e-9, 1e-7
_LONGEST = 1e9  # times the excess: a longer step means that the force is not unique
_PINNED = 1e6  # times the slack: a parameter that can move no further is held by equations
_VANISHES = 1e-9  # a share of a matrix
_TINY = 1e-300


@cache
def _lengths(order: int) -> Floats:
    """Return the factors that make the entries' Euclidean length the matrix's."""
    return np.where(np.equal(*entry_axes(order)), 1.0, math.sqrt(2.0))


def _largest(vector: Floats) -> Any:
    return np.abs(vector).max(axis=0)


def _diagonal_matrix(entries: Floats) -> Floats:
    return add_diagonal(np.zeros((len(entries), *entries.shape)), entries)


def _mapped(there: Floats, spread: Floats) -> Floats:
    return times(times(there, spread), transposed(there))


def _trace_axes(form: Floats, order: int, mixed: float) -> tuple[Floats, Floats]:
    """Return the principal axes of a form's partial trace; an off-diagonal entry weighs `mixed`."""
    places = places_of(order)
    weights = np.where(places < order, 1.0, mixed)
    terms = form[places[:, None], places]
    return principal_axes(np.einsum("ijk...,ik,jk->ij...", terms, weights, weights))


def _stretch(axes: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Return the congruence to some scaled axes, and its inverse. A scale of 0 drops an axis."""
    reciprocals = (scales > 0) / np.where(scales > 0, scales, 1.0)
    return congruence(axes * scales[:, None]), congruence(transposed(axes) * reciprocals)


def _whitener(
    entries: Floats, spread: Floats, information: Floats, order: int
) -> tuple[Floats, Floats, Any]:
    """Return a congruence that evens out a matrix's spread, its inverse, and the axes left out.

    It first gives the entries standard errors near 1, and then stretches what equations leave of
    those. A direction that they hold at zero is left out, for there the cone would have no inside.
    """
    values, axes = _trace_axes(information, order, 0.5)
    top = values[-1]
    there, back = _stretch(axes, np.sqrt(np.maximum(values, ROUNDING * top) / np.sqrt(top)))
    entries = times_vector(there, entries)
    size = 1.0 + _largest(entries)
    values, axes = _trace_axes(_mapped(there, spread), order, 1.0)
    floor = np.maximum(ROUNDING * values[-1], (_PINNED * ROUNDING) ** 2)
    top = np.where(values[-1] > floor, values[-1], size**2)
    remains = np.abs(times(axes, unpack(entries, 0, order))).max(axis=1) > _VANISHES * size
    scales = np.where(values > floor, np.maximum(values, floor) ** -0.25, remains * top**-0.25)
    onward, backward = _stretch(axes, scales)
    return times(onward, there), times(back, backward), scales == 0.0


class _Trial(NamedTuple):
    value: float  # of the augmented Lagrangian
    point: Floats
    nearest: Floats
    wanted: Floats  # the force that the penalty calls for
    slope: Floats


class _Problem(NamedTuple):
    """The problem in coordinates where the spread is near the identity, and a cone is round."""

    start: Floats
    spread: Floats
    lower: Floats
    upper: Floats
    cones: list[tuple[int, int]]

    def nearest(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the Euclidean projection, and the derivative of what it cuts off."""
        nearest = np.minimum(np.maximum(point, self.lower), self.upper)
        slope = _diagonal_matrix(nearest != point)
        for first, order in self.cones:
            lengths = shared(_lengths(order), point.shape[1:])
            span = slice(first, first + len(lengths))
            values, axes = principal_axes(unpack(point[span] / lengths, 0, order))
            if not (values[0] < 0.0).any():
                continue
            back = transposed(congruence(axes) * (lengths[:, None] / lengths))  # it is orthogonal
            kept, lost = np.maximum(values, 0.0), np.maximum(-values, 0.0)
            nearest[span] = times_vector(back[:, :order], kept)
            low, high = entry_axes(order)
            # The divided differences of min(value, 0)
            cut = 1.0 - kept[high] / np.maximum(kept[high] + lost[low], _TINY)
            slope[span, span] = times(back * cut, transposed(back))
        return nearest, slope

    def solve_directly(self) -> tuple[Floats, Floats, Any]:
        """Seek the force that brings the point to the projection of itself less that force."""
        force, ones = np.zeros(self.start.shape), np.ones(self.start.shape)
        yielding = add_diagonal(self.spread.copy(), -ones)
        for _ in range(_DIRECT_STEPS):
            shifted = self.start + times_vector(yielding, force)
            nearest, slope = self.nearest(shifted)
            excess = shifted + force - nearest
            missing = _largest(excess)
            met = missing < _EXACT * (1.0 + _largest(nearest))
            if met.all():
                break
            step = solve_unsymmetric(add_diagonal(times(slope, yielding), ones), excess)
            moving = ~met & (_largest(step) < _LONGEST * missing)
            if not moving.any():
                break
            force -= np.where(moving, step, 0.0)
        return nearest, force, met

    def trial(self, force: Floats, multiplier: Floats, penalty: float) -> _Trial:
        """Evaluate the augmented Lagrangian at the point start + spread @ force."""
        move = self.spread @ force
        point = self.start + move
        shifted = point - multiplier / penalty
        nearest, slope = self.nearest(shifted)
        wanted = penalty * (nearest - shifted)
        value = float(force @ move + wanted @ wanted / penalty) / 2
        return _Trial(value, point, nearest, wanted, slope)

    def minimise(self, force: Floats, multiplier: Floats, penalty: float) -> _Trial:
        """Minimise it over the force, in place."""
        trial, length = self.trial(force, multiplier, penalty), math.inf
        for _ in range(_STEPS):
            system = penalty * (trial.slope @ self.spread)
            system.flat[:: len(force) + 1] += 1.0
            step = solve_unsymmetric(system, trial.wanted - force)
            previous, length = length, _largest(self.spread @ step) / (1.0 + _largest(trial.point))
            if not length > ROUNDING or _FEASIBLE > length > 0.5 * previous:
                break
            for _ in range(_HALVINGS):
                other = self.trial(force + step, multiplier, penalty)
                if other.value <= trial.value or length < _FEASIBLE:  # below it the value is blind
                    break
                step, length = step / 2, length / 2
            force += step
            trial = other
            if length < _EXACT:
                break
        return trial

    def solve(self) -> tuple[Floats, Floats, Any]:
        """Return the nearest point, the force that holds it there, and whether there is one."""
        direct = self.solve_directly()
        if self.start.ndim > 1 or direct[-1]:
            return direct
        force, multiplier = np.zeros((2, len(self.start)))
        penalty, gap = _FIRST_PENALTY, math.inf
        for _ in range(_ROUNDS):
            trial = self.minimise(force, multiplier, penalty)
            multiplier, previous = trial.wanted, gap
            gap = _largest(trial.point - trial.nearest) / (1.0 + _largest(trial.nearest))
            stalled = gap > 0.5 * previous and (gap < _STALLED or penalty == _LAST_PENALTY)
            if stalled or not gap > _EXACT:
                break
            penalty = min(_GROWTH * penalty, _LAST_PENALTY)
        return trial.nearest, force, gap < _FEASIBLE


def _boxed(point: Floats, cones: list[tuple[int, int]]) -> Any:
    """Mark the parameters that are in no cone."""
    boxed = np.ones(point.shape, bool)
    for first, order in cones:
        boxed[first : first + len(_lengths(order))] = False
    return boxed


def is_interior(
    point: Floats, lower: Floats, upper: Floats, slack: Floats, cones: list[tuple[int, int]]
) -> Any:
    """Tell whether a point is clear of every bound, and its matrices have full rank."""
    on_bound = _boxed(point, cones) & ((point <= lower + slack) | (point >= upper - slack))
    clear = ~on_bound.any(axis=0)
    for first, order in cones:
        values, _ = principal_axes(unpack(point, first, order))
        clear &= values[0] > NO_VARIANCE * values[-1]
    return clear


def project_on_cones(
    point: Floats,
    spread: Floats,
    information: Floats,
    lower: Floats,
    upper: Floats,
    slack: Floats,
    cones: list[tuple[int, int]],
    reaction: Floats,
) -> Any:
    """Do as `quadratic.project` does, within cones too. Tell whether there is such a place.

    `information` gives the scales. If the point is moved, the multipliers are put in `reaction`.
    """
    spread, boxed = spread[:, : len(point)], _boxed(point, cones)
    variances = diagonal(spread)
    if not math.isfinite(np.vdot(point, variances)):
        return False
    if is_interior(point, lower, upper, slack, cones).all():
        return True

    # The maps to the problem's coordinates and back both drop what cannot move.
    moves = boxed & (variances > (_PINNED * slack) ** 2)
    units = np.sqrt(np.where(moves, variances, 1.0))
    there, back = _diagonal_matrix(moves / units), _diagonal_matrix(moves * units)
    inside = np.zeros(point.shape)  # an axis that is left out gets a variance, so as not to bind
    for first, order in cones:
        lengths = shared(_lengths(order), point.shape[1:])
        span = slice(first, first + len(lengths))
        onward, backward, inside[first : first + order] = _whitener(
            point[span], spread[span, span], information[span, span], order
        )
        there[span, span], back[span, span] = lengths[:, None] * onward, backward / lengths
    bounds = np.where(moves, lower / units, -math.inf), np.where(moves, upper / units, math.inf)
    problem = _Problem(times_vector(there, point) + inside, _mapped(there, spread), *bounds, cones)
    nearest, force, met = problem.solve()

    reaction[:] = times_vector(transposed(there), force)
    np.copyto(point, times_vector(back, nearest), where=moves | ~boxed)
    outside = boxed & ((point < lower - slack) | (point > upper + slack))
    np.copyto(point, lower, where=boxed & (point <= lower + slack))
    np.copyto(point, upper, where=boxed & (point >= upper - slack))
    return met & ~outside.any(axis=0)
