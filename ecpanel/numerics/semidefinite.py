"""The nearest point within some bounds and some cones of positive semidefinite matrices.

Semismooth Newton steps on the optimality conditions usually find it at once. Where they do not, as
when equations leave a cone no inside, the method of multipliers does (Zhao, Sun and Toh 2010). Both
end on a Euclidean projection, so a matrix on the boundary is exactly singular.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import (
    congruence,
    deficiency,
    entry_axes,
    places_of,
    principal_axes,
    unpack,
)
from ecpanel.numerics.tolerances import ROUNDING

_FIRST_PENALTY, _LAST_PENALTY, _GROWTH = 10.0, 1e12, 10.0
_DIRECT_STEPS, _ROUNDS, _STEPS, _HALVINGS = 12, 24, 40, 40
# Distances from the set, beside the point's own size. One that stalls so near it is rounding.
_EXACT, _STALLED, _FEASIBLE = 1e-12, 1e-9, 1e-7
_LONGEST = 1e4  # times the excess: a longer step means that the force is not unique
_PINNED = 1e6  # times the slack: a parameter that can move no further is held by equations
_VANISHES = 1e-9  # a share of a matrix


@cache
def _lengths(order: int) -> Floats:
    """Return the factors that make the entries' Euclidean length the matrix's."""
    return np.where(np.equal(*entry_axes(order)), 1.0, math.sqrt(2.0))


def _largest(vector: Floats) -> float:
    return max(map(abs, vector.tolist()))


def _trace_axes(form: Floats, order: int, mixed: float) -> tuple[Floats, Floats]:
    """Return the principal axes of a form's partial trace; an off-diagonal entry weighs `mixed`."""
    places = places_of(order)
    weights = np.where(places < order, 1.0, mixed)
    terms = form[places[:, None], places] * weights[:, None] * weights
    return principal_axes(terms.sum(axis=2))


def _stretch(axes: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Return the congruence to some scaled axes, and its inverse. A scale of 0 drops an axis."""
    reciprocals = (scales > 0) / np.where(scales > 0, scales, 1.0)
    return congruence(axes * scales[:, None]), congruence(axes.T * reciprocals)


def _whitener(
    entries: Floats, spread: Floats, information: Floats, order: int
) -> tuple[Floats, Floats]:
    """Return a congruence that evens out a matrix's spread, and its inverse.

    It first gives the entries standard errors near 1, and then stretches what equations leave of
    those. A direction that they hold at zero is left out, for there the cone would have no inside.
    """
    values, axes = _trace_axes(information, order, 0.5)
    top = values[-1]
    there, back = _stretch(axes, np.sqrt(np.maximum(values, ROUNDING * top) / np.sqrt(top)))
    entries = there @ entries
    size = 1.0 + _largest(entries)
    values, axes = _trace_axes(there @ spread @ there.T, order, 1.0)
    floor = max(ROUNDING * values[-1], (_PINNED * ROUNDING) ** 2)
    top = values[-1] if values[-1] > floor else size**2
    remains = np.abs(axes @ unpack(entries, 0, order)).max(axis=1) > _VANISHES * size
    scales = np.where(values > floor, np.maximum(values, floor) ** -0.25, remains * top**-0.25)
    onward, backward = _stretch(axes, scales)
    return onward @ there, back @ backward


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
        slope = np.zeros((len(point), len(point)))
        slope.flat[:: len(point) + 1] = nearest != point
        for first, order in self.cones:
            lengths = _lengths(order)
            span = slice(first, first + len(lengths))
            values, axes = principal_axes(unpack(point[span] / lengths, 0, order))
            if not values[0] < 0.0:
                continue
            turn = congruence(axes) * (lengths[:, None] / lengths)  # which is orthogonal
            nearest[span] = np.maximum(values, 0.0) @ turn[:order]
            # The divided differences of min(value, 0)
            pairs = zip(*(values[axis].tolist() for axis in entry_axes(order)), strict=True)
            cut = [low / (low - high) if low < 0.0 < high else high <= 0.0 for low, high in pairs]
            slope[span, span] = turn.T * cut @ turn
        return nearest, slope

    def solve_directly(self) -> tuple[Floats, Floats, bool]:
        """Seek the force that brings the point to the projection of itself less that force."""
        force, identity = np.zeros(len(self.start)), np.eye(len(self.start))
        yielding = self.spread - identity
        for _ in range(_DIRECT_STEPS):
            shifted = self.start + yielding @ force
            nearest, slope = self.nearest(shifted)
            excess = shifted + force - nearest
            if _largest(excess) < _EXACT * (1.0 + _largest(nearest)):
                return nearest, force, True
            *_, step, singular = lapack.dgesv(identity + slope @ yielding, excess)
            if singular or not _largest(step) < _LONGEST * _largest(excess):
                break
            force -= step
        return nearest, force, False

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
            step = lapack.dgesv(system, trial.wanted - force)[2]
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

    def solve(self) -> tuple[Floats, Floats, bool]:
        """Return the nearest point, the force that holds it there, and whether there is one."""
        if (direct := self.solve_directly())[-1]:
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


def project_on_cones(
    point: Floats,
    spread: Floats,
    information: Floats,
    lower: Floats,
    upper: Floats,
    slack: Floats,
    cones: list[tuple[int, int]],
    reaction: Floats,
) -> bool:
    """Do as `quadratic.project` does, within cones too. Tell whether there is such a place.

    `information` gives the scales. If the point is moved, the multipliers are put in `reaction`.
    """
    spread, boxed = spread[:, : len(point)], np.ones(len(point), bool)
    variances = spread.diagonal()
    if not math.isfinite(point @ variances):
        return False
    spans = [slice(first, first + len(_lengths(order))) for first, order in cones]
    for span in spans:
        boxed[span] = False
    low, high = boxed & (point <= lower + slack), boxed & (point >= upper - slack)
    if not ((low | high).any() or deficiency(point, cones)):
        return True

    # The maps to the problem's coordinates and back both drop what cannot move.
    moves = boxed & (variances > (_PINNED * slack) ** 2)
    units = np.sqrt(np.where(moves, variances, 1.0))
    there, back = np.diag(moves / units), np.diag(moves * units)
    for span, (_, order) in zip(spans, cones, strict=True):
        onward, backward = _whitener(
            point[span], spread[span, span], information[span, span], order
        )
        there[span, span] = _lengths(order)[:, None] * onward
        back[span, span] = backward / _lengths(order)
    bounds = np.where(moves, lower / units, -math.inf), np.where(moves, upper / units, math.inf)
    nearest, force, met = _Problem(there @ point, there @ spread @ there.T, *bounds, cones).solve()

    reaction[:] = force @ there
    np.copyto(point, back @ nearest, where=moves | ~boxed)
    outside = boxed & ((point < lower - slack) | (point > upper + slack))
    np.copyto(point, lower, where=boxed & (point <= lower + slack))
    np.copyto(point, upper, where=boxed & (point >= upper - slack))
    return met and not outside.any()
