"""The correlation of two terms, and the fit with that correlation held.

The null is curved, and has no derivative where a variance is zero. But it is a fan of linear nulls,
one for each ratio of the two standard deviations. The fit searches that ratio, as an angle.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecpanel.lrc.hypotheses.faces import face_rows, form_row, gradient_matrix, span
from ecpanel.lrc.maximize import definite
from ecpanel.lrc.objective import Constraint, Objective, Point, distinct
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import NO_VARIANCE, unpack
from ecpanel.numerics.roots import find_crossing

_RIGHT = math.pi / 2
_NARROWEST = 1e-3  # the angle from an end at which the search goes to the end itself
_LEVEL = 1e-6  # the likelihood's slope over a standard error of the angle, at a maximum
_SHARP = 0.03  # an angle with a smaller standard error has a single maximum
_GRID = np.array([0.0, *np.linspace(0.1, _RIGHT - 0.1, 7), _RIGHT])  # a variance is 0 at each end
_PERFECT = 1e-11  # a correlation this near ±1 differs from it by rounding


class Pair(NamedTuple):
    """Two terms of the matrix Γ that begins at `first`, among `size` working parameters."""

    first: int
    size: int
    axes: Floats  # (2, order), of unit length: a term's variance is a multiple of u'Γu
    dual: Floats  # meets the second axis in 1, and every other term's in 0

    def rows(self) -> Floats:
        """Return the rows that give the two variances and the covariance."""
        one, two = self.axes
        pairs = (one, one), (two, two), (one, two)
        return np.array([form_row(*pair, self.first, self.size) for pair in pairs])

    def deviations(self, theta: Floats) -> Floats:
        """Return the two standard deviations."""
        matrix = unpack(theta, self.first, len(self.dual))
        variances = np.einsum("ri,ij...,rj->r...", self.axes, matrix, self.axes)
        return np.sqrt(variances * (variances > NO_VARIANCE * np.trace(matrix)) + 0.0)

    def angle(self, theta: Floats) -> float:
        """Return the angle whose tangent is the second deviation over the first."""
        one, two = self.deviations(theta)
        return math.atan2(two, one) if one or two else _RIGHT / 2

    def correlation(self, theta: Floats) -> tuple[float, Floats]:
        """Return the correlation and its gradient; NaN if a variance is zero."""
        product = self.deviations(theta).prod()
        if not product:
            return math.nan, np.full(self.size, math.nan)
        value = float(self.rows()[2] @ theta / product)
        value = math.copysign(1.0, value) if abs(abs(value) - 1) < _PERFECT else value
        return value, self.excess(value, theta)[1][0] / product

    def excess(self, value: float, theta: Floats) -> tuple[Floats, Floats]:
        """Return the covariance less what that correlation implies, and its Jacobian."""
        (one, two), rows = self.deviations(theta), self.rows()
        angle = np.where(one + two, np.arctan2(two, one), _RIGHT / 2)
        ratio = np.tan(angle.clip(_NARROWEST**2, _RIGHT - _NARROWEST**2))
        weights = np.array([-value * ratio / 2, -value / ratio / 2, np.ones_like(ratio)])
        return rows[2:] @ theta - value * one * two, (rows.T @ weights)[None]

    def ray(self, value: float, angle: float) -> Floats:
        """Return rows that are zero where the terms have this correlation and angle."""
        one, two = math.sin(_RIGHT - angle), math.sin(angle)
        if abs(value) == 1 or not one * two:
            axis = two * self.axes[0] - math.copysign(one, value) * self.axes[1]
            return span(face_rows(axis[None], self.first, self.size))
        weights = [[two**2, -(one**2), 0.0], [value * one * two, value * one * two, -1.0]]
        return span(weights @ self.rows())

    def slope(self, point: Point, angle: float) -> float:
        """Return the derivative in the angle of a fit on a ray, by stretching the second term."""
        order = len(self.dual)
        pull = gradient_matrix(point.score, self.first, order) @ self.dual
        covariances = self.axes[1] @ unpack(point.theta, self.first, order)
        return 4 * covariances @ pull / math.sin(2 * angle)

    def angle_error(self, point: Point, angle: float) -> float:
        """Return roughly the angle's standard error, with the correlation held."""
        one, two = self.deviations(point.theta)
        rows = self.rows()
        spread = rows @ np.linalg.solve(definite(point.expected), rows.T)
        gradient = np.array([-math.tan(angle), 1 / math.tan(angle), 0.0]) / 2
        free = math.sqrt(abs(gradient @ spread @ gradient))
        return min(free, math.sqrt(spread[2, 2])) / (one**2 + two**2) if one or two else math.inf


class Fan(NamedTuple):
    """The null that a pair has some correlation."""

    pair: Pair
    value: float

    def maximize(
        self, objective: Objective, constraint: Constraint, near: Sequence[Point], explore: bool
    ) -> list[Point]:
        """Return the distinct maxima under this null and the constraint's linear equations."""
        first, order = self.pair.first, len(self.pair.dual)
        if constraint.rows[:, first : first + order * (order + 1) // 2].any():
            return objective.maximize(constraint, near, explore)  # they forbid the stretch
        search = _Search(self, objective, constraint)
        found = distinct([search.climb(self.pair.angle(start.theta), start) for start in near])
        best, angle = found[0], _inside(self.pair.angle(found[0].theta))
        if explore and self.pair.angle_error(best, angle) > _SHARP:
            values = np.array([search.fit(angle, near[0]).value for angle in _GRID])
            padded = np.pad(values, 1, constant_values=-math.inf)
            peaks = (values >= padded[:-2]) & (values > padded[2:])
            found += [search.climb(angle, near[0]) for angle in _GRID[peaks]]
        return distinct(found)


def _inside(angle: float) -> float:
    return min(max(angle, _NARROWEST), _RIGHT - _NARROWEST)


class _Search(NamedTuple):
    fan: Fan
    objective: Objective
    constraint: Constraint

    def fit(self, angle: float, start: Point) -> Point:
        ray, others = self.fan.pair.ray(self.fan.value, angle), self.constraint
        both = np.vstack([others.rows, ray]), np.append(others.values, np.zeros(len(ray)))
        return self.objective.maximize(Constraint(*both), [start], False)[0]

    def climb(self, angle: float, start: Point) -> Point:
        """Follow the slope from one angle to a maximum."""
        pair, angle = self.fan.pair, _inside(angle)
        fits = [self.fit(angle, start)]
        slope, error = pair.slope(fits[0], angle), min(pair.angle_error(fits[0], angle), 0.3)
        scale = -math.copysign(error, slope)
        if abs(slope * scale) < _LEVEL:
            return fits[0]

        def descent(angle: float) -> float:
            fits.append(self.fit(angle, fits[-1]))
            return scale * pair.slope(fits[-1], angle)

        end, step = _RIGHT * (slope > 0), -scale * min(abs(slope * scale), 3.0)
        known, edge = [(angle, slope * scale)], _inside(end)
        if angle == edge or find_crossing(descent, known, step, edge, _LEVEL).limit == edge:
            fits.append(self.fit(end, fits[-1]))
        return max(reversed(fits), key=lambda point: point.value)
