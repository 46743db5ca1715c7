"""The confidence set of one quantity: the null values that a test does not reject."""

from __future__ import annotations

import math
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from ecpanel.lrc.calibration import ChiSquare
from ecpanel.lrc.hypotheses.corners import on_faces
from ecpanel.lrc.hypotheses.quantities import Correlation, Null, Quantity
from ecpanel.lrc.maximize import definite
from ecpanel.lrc.objective import InfeasibleError, Objective, Point
from ecpanel.lrc.procedure import Procedure
from ecpanel.lrc.statistics import covariance
from ecpanel.messages import EcpanelError, warn
from ecpanel.numerics.roots import Crossing, find_crossing
from ecpanel.numerics.tolerances import CONVERGED

_RELEVANT = 50.0  # a local maximum this far below the best cannot reach into a confidence set
# How closely a limit's statistic meets its critical value, as a share of the root. A bootstrap's
# critical value is far less exact than that anyway.
_EXACT, _SIMULATED = 1e-9, 1e-5
_HIGHER = 1e-7  # a restricted maximum that gains less is the same one
_FAR = 10.0  # standard errors, at which no test accepts a variance of zero
_AT_ESTIMATE = -1.0  # the excess of a statistic of zero
_SMALLEST_ROOT = 0.1  # of a critical value, where it serves as a scale


class Interval(NamedTuple):
    """Confidence limits: infinite on an unbounded side, and NaN if the set is empty."""

    lower: float
    upper: float


def around(estimate: float, reach: float, quantity: Quantity, alternative: str) -> Interval:
    """Return Wald's interval. A one-sided one runs to the end of the quantity's range."""
    return Interval(
        quantity.range[0] if alternative == "less" else estimate - reach,
        quantity.range[1] if alternative == "greater" else estimate + reach,
    )


def warn_empty(label: str, objective: Objective, robust: bool) -> None:
    """Say that a confidence set is empty. A robust fit may have no bootstrap."""
    beyond = "" if objective.cones is None else " or a correlation beyond 1 or -1"
    warn(
        f"The confidence set for {label!r} is empty: the test rejects every value that the bounds "
        f"allow, as happens when the data ask for a negative variance{beyond}. conf_int gives it "
        f"NaN limits. Use method='lr', calibration={'scaled' if robust else 'bootstrap'!r}."
    )


def _root(value: float) -> float:
    return math.copysign(math.sqrt(abs(value)), value)


class Inversion:
    """The search for one interval. It remembers its restricted fits, to start the next from."""

    def __init__(self, procedure: Procedure, quantity: Quantity, label: str, level: float) -> None:
        self._procedure, self._quantity, self._label = procedure, quantity, label
        self._options, self._size = procedure.options, 1.0 - level
        free = procedure.free
        self._estimate, self._gradient = quantity.at(free.theta)
        if not math.isfinite(self._estimate):
            raise EcpanelError(
                f"{label!r} is not finite at the estimate, so it has no interval. Ask for its "
                "reciprocal, or for the parameters themselves."
            )
        self._normal = ChiSquare((1.0,), True).critical(
            self._size if self._options.one_sided else self._size / 2
        )
        best = procedure.maxima[0].value
        self._peaks = [point for point in procedure.maxima if point.value > best - _RELEVANT]
        self._solved: dict[float, list[Point]] = {}
        self._known: dict[float, float] = {}
        self._acted: dict[float, tuple[str, ...]] = {}
        self._explore = self._options.calibration == "bootstrap"

    def interval(self) -> Interval:
        """Return the accepted stretch around the estimate."""
        if self._options.method == "wald" and not self._options.simulates:
            return self._wald()
        if self._accepts_no_variance():
            return Interval(*self._quantity.range)
        self._scale = self._standard_error()
        start = self._accepted_start()
        if start is None:
            return Interval(math.nan, math.nan)
        lower = self._limit(start, -1)
        upper = self._limit(start, 1, behind=start - lower)
        gaps = False
        for peak in self._peaks[1:]:
            value = self._quantity.at(peak.theta)[0]
            if math.isfinite(value) and not lower <= value <= upper and self._excess(value) <= 0:
                gaps = True
                lower = self._limit(value, -1) if value < lower else lower
                upper = self._limit(value, 1) if value > upper else upper
        if gaps:
            warn(
                f"The confidence set for {self._label!r} has a gap, because the criterion has "
                "several maxima. The interval spans all of it."
            )
        self._look_beyond(start, lower, upper)
        return Interval(float(lower) + 0.0, float(upper) + 0.0)

    def rules_at(self, limits: Interval) -> tuple[str, ...]:
        """Name the rules that acted where the search ended."""
        acted = self._procedure.test.reasons
        for limit in filter(math.isfinite, limits if self._acted else ()):
            acted += self._acted[min(self._acted, key=lambda value: abs(value - limit))]
        return acted

    def _wald(self) -> Interval:
        with np.errstate(invalid="ignore"):
            variance = self._gradient @ self._procedure.covariance @ self._gradient
        variance *= self._procedure.test.excess
        if not 0.0 < variance < math.inf:
            warn(
                f"The Wald variance of {self._label!r} is not a positive number, so its limits "
                "are NaN. Use method='lrc', or information='expected'."
            )
            return Interval(math.nan, math.nan)
        reach = self._normal * math.sqrt(variance)
        return around(self._estimate, reach, self._quantity, self._options.alternative)

    def _standard_error(self) -> float:
        """Return the size of the first step; the limits do not depend on it."""
        free, objective = self._procedure.free, self._procedure.objective
        spread = self._procedure.step_covariance
        if np.isfinite(self._gradient).all():
            variance = self._gradient @ spread @ self._gradient
            if variance > 0.0:
                return math.sqrt(variance)
        moves = np.diag(np.sqrt(np.diag(spread)))
        points = np.clip(free.theta + np.vstack([moves, -moves]), objective.lower, objective.upper)
        changes = np.abs([self._quantity.at(point)[0] - self._estimate for point in points])
        scale = float(np.max(changes, where=np.isfinite(changes), initial=0.0))
        if not scale:
            raise EcpanelError(f"{self._label!r} does not vary with the parameters.")
        return scale

    def _restrict(self, value: float, null: Null, explore: bool) -> list[Point]:
        near, distance = self._peaks, abs(self._estimate - value)
        for known, maxima in self._solved.items():
            if abs(known - value) <= distance:
                near, distance = maxima, abs(known - value)
        supplied = self._options.restricted_at(value)
        if near is not self._peaks:
            with suppress(InfeasibleError):  # a neighbour can be a poor start for a curved null
                return self._procedure.restrict(null, near, explore, supplied)
        return self._procedure.restrict(null, self._peaks, explore, supplied)

    def _excess(self, value: float) -> float:
        """Return by what share the statistic's root exceeds its critical value."""
        if value not in self._known:
            try:
                null = self._quantity.null(value)
                maxima = self._restrict(value, null, self._explore)
                outcome = self._procedure.judge(null, maxima)
            except InfeasibleError:
                return math.inf
            self._acted[value] = outcome.rules
            if maxima:
                self._solved[value] = maxima
            found, critical = outcome.statistic, outcome.distribution.critical(self._size)
            if not self._options.one_sided:
                found, critical = _root(found), _root(critical)
            share = (found - critical) / max(abs(critical), _SMALLEST_ROOT)
            share = _AT_ESTIMATE if critical == math.inf else share
            self._known[value] = -math.inf if outcome.at_pole and share <= 0.0 else share
        return self._known[value]

    def _accepts_corner(self, edge: float) -> bool:
        """Tell whether an end of the range pins several parameters, and their test accepts it."""
        procedure, quantity = self._procedure, self._quantity
        if math.isinf(edge) or self._options.one_sided:
            return False
        with procedure.quietly():
            null = quantity.null(edge)
            joint = on_faces(null, procedure.objective)
            far = abs(self._estimate - edge) > _FAR * self._scale
            is_plain = quantity.is_parameter and joint is null
            is_distant = far and (quantity.is_parameter or quantity.is_share)
            if null.constraint.curved or is_plain or is_distant:
                return False
            maxima = self._restrict(edge, null, True)
            joint = procedure.spell_out(null, maxima)[0] if joint is null else joint
            if joint is not null:
                outcome = procedure.judge(joint, maxima)
                self._acted[edge] = outcome.rules
                return outcome.p_value > self._size
        return False

    def _accepts_no_variance(self) -> bool:
        """Tell whether a correlation of 0 is accepted at a fit with a zero variance.

        That fit has every other correlation as well.
        """
        if isinstance(self._quantity, Correlation) and not self._options.one_sided:
            with self._procedure.quietly():
                null = self._quantity.null(0.0)
                maxima = self._restrict(0.0, null, False)
                if math.isnan(self._quantity.at(maxima[0].theta)[0]):
                    return self._procedure.judge(null, maxima).p_value > self._size
        return False

    def _accepted_start(self) -> float | None:
        """Return an accepted value. With a bound in force the estimate need not be one."""
        procedure, options = self._procedure, self._options
        stationary = (
            procedure.free.score @ procedure.step_covariance @ procedure.free.score < CONVERGED
        )
        if stationary and options.restricted is None and self._normal > _SMALLEST_ROOT:
            self._known[self._estimate] = _AT_ESTIMATE  # every statistic is zero there
        if self._excess(self._estimate) <= 0.0:
            return self._estimate

        from scipy.optimize import minimize_scalar

        step = covariance(definite(procedure.free.expected), None) @ procedure.free.score
        with np.errstate(invalid="ignore"):
            shift = float(np.nan_to_num(self._gradient @ step, posinf=0.0, neginf=0.0))
        reach = 4 * self._scale
        low = max(self._estimate + min(shift, 0.0) - reach, self._quantity.range[0])
        high = min(self._estimate + max(shift, 0.0) + reach, self._quantity.range[1])
        grid = np.linspace(low, high, 9)
        best = int(np.argmin([self._excess(float(value)) for value in grid]))
        if self._excess(float(grid[best])) > 0.0:
            minimize_scalar(
                lambda value: min(self._excess(float(value)), 1e6),
                bounds=(grid[max(best - 1, 0)], grid[min(best + 1, 8)]),
                options={"xatol": 0.01 * self._scale},
            )
        value = min(self._known, key=self._known.__getitem__, default=None)
        return value if value is not None and self._known[value] <= 0.0 else None

    def _waypoints(self, start: float, direction: int) -> list[float]:
        """Return values of a curved quantity as the parameters leave the estimate, nearest first.

        Steps in the quantity itself could leap a rejected stretch, as they would for a ratio.
        """
        is_monotone = self._quantity.is_affine or self._quantity.is_share
        if is_monotone or not np.isfinite(self._gradient).all():
            return []
        free, objective = self._procedure.free, self._procedure.objective
        move = direction * self._procedure.step_covariance @ self._gradient / self._scale
        points = free.theta + np.outer([1.0, 2.0, 3.0, 5.0, 10.0, 100.0], move)
        values = [self._quantity.at(p)[0] for p in points.clip(objective.lower, objective.upper)]
        low, high = self._quantity.range
        ahead = {v for v in (*values, 0.0) if low < v < high and direction * (v - start) > 0}
        return sorted(ahead, reverse=direction < 0)

    def _limit(self, start: float, direction: int, behind: float = 0.0) -> float:
        """Search one side; `behind` is how far the other side's limit lies, if that is known."""
        edge = self._quantity.range[direction > 0]
        open_side = self._options.alternative == ("greater" if direction > 0 else "less")
        if open_side or self._accepts_corner(edge):
            return edge
        crossing = self._cross(start, direction, behind)
        if self._missed_a_maximum(crossing):
            self._explore, self._known = True, {start: self._excess(start)}
            crossing = self._cross(start, direction, 0.0)
            self._explore = False
        if crossing.jump and crossing.witness not in self._known:
            warn(
                f"The limit {crossing.limit:.6g} for {self._label!r} is not where the test starts "
                "to reject, but the last value for which a restricted fit was found."
            )
        return crossing.limit

    def _cross(self, start: float, direction: int, behind: float) -> Crossing:
        """Choose the first step, and find where the test starts to reject."""
        low, edge = self._quantity.range[0], self._quantity.range[direction > 0]
        step = direction * max(abs(self._normal), _SMALLEST_ROOT) * self._scale
        inside, known = start, []
        regular = self._quantity.is_affine and self._excess(start) == _AT_ESTIMATE
        if regular and 0.6 * step < behind < min(2 * step, start - low):
            # The signed root is smooth through the estimate, so the other limit guides this one:
            # by symmetry, or along a hyperbola where a bound skews it.
            step = behind if low == -math.inf else 1 / (2 / step - 1 / behind)
            known = [(start - behind, 2 * _AT_ESTIMATE)]
        for value in self._waypoints(start, direction):
            if self._excess(value) > 0.0:
                step, edge = value - inside, value
                break
            inside = value
        tolerance = _SIMULATED if self._options.calibration == "bootstrap" else _EXACT
        known.append((inside, self._excess(inside)))
        margin = self._procedure.objective.margins.get(self._label, 0.0)
        return find_crossing(self._excess, known, step, edge, tolerance, margin)

    def _missed_a_maximum(self, crossing: Crossing) -> bool:
        """A search follows known maxima. Tell whether a wider one at its end finds a better."""
        value = crossing.witness
        if self._explore or self._options.restricted is not None:
            return False
        if value is None or value not in self._solved:
            return False
        if crossing.jump:
            return True
        found, constraint = self._solved[value], self._quantity.null(value).constraint
        with suppress(InfeasibleError):  # a curved null can be lost again
            best = self._procedure.objective.search_further(constraint, found)[0]
            return bool(best.value >= found[0].value + _HIGHER)
        return False

    def _look_beyond(self, start: float, lower: float, upper: float) -> None:
        """Warn of accepted values past a limit, for the statistics that can fall again."""
        options, (low, high) = self._options, self._quantity.range
        falls = options.method in ("c_alpha", "lm")
        wraps = (low, high) == (-math.inf, math.inf) and math.isinf(upper - lower)
        if options.simulates or options.one_sided or not (falls or wraps):
            return
        factors = (1.5, 3.0, 1e3, 1e6) if wraps else (1.5, 3.0)
        limits = [limit for limit in (lower, upper) if low < limit < high]
        for limit, factor in product(limits, factors):
            value = min(max(start + factor * (limit - start), low), high)
            with self._procedure.quietly():
                self._excess(value)
            if value != limit and self._known.get(value, 1.0) <= 0.0:
                warn(
                    f"The test also accepts {self._label} = {value:.4g}, outside the interval, "
                    "which is the accepted stretch around the estimate."
                )
                return
