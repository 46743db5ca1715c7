"""Where a function of one variable turns from accepted (at most 0) to rejected.

Each evaluation is a restricted fit or a whole bootstrap, and the function is close to linear. So
the search extrapolates from the accepted side and stops on the predicted error, where a general
bracketing solver would need two or three times as many evaluations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ecpanel.messages import EcpanelError
from ecpanel.numerics.tolerances import MAX_EVALUATIONS

# A side is unbounded if it is still accepted this many first steps out: where the function has
# stopped rising, and where it has not.
_LEVEL, _FAR = 1e4, 1e12
_NO_RISE = 1e-4  # a smaller gain over a doubled distance is none
_CLOSE = 0.01  # of the distance from the start: a guess this near its trial is an interpolation
_FIRST_GROWTH, _LAST_GROWTH = 4.0, 64.0  # of the distance, when no guess can be trusted
_MOST_GUESSES = 12  # from the accepted side alone, after which the distance is made to grow
_AT_EDGE, _BESIDE_EDGE = 1e-6, 1e-9  # of the distance to an edge, and of the edge itself
_RESOLUTION, _SMALLEST_STEP = 1e-14, 1e-12  # of a bracket, beside its value and the first step


class Crossing(NamedTuple):
    """A limit, and the evaluated value that vouches for it (None if nothing was rejected)."""

    limit: float
    witness: float | None
    jump: bool = False


class Trial(NamedTuple):
    """A value, and the function there."""

    value: float
    excess: float


def _interpolate(history: list[Trial]) -> float:
    """Return the root of the line or hyperbola through the last two or three points."""
    (x1, f1), (x2, f2) = history[-2:]
    if f1 == f2 or x1 == x2:
        return math.nan
    slope = (f2 - f1) / (x2 - x1)
    if len(history) > 2:
        x0, f0 = history[-3]
        if x0 != x2 and f0 != f1:
            slope += f1 * ((f2 - f0) / (x2 - x0) - slope) / (f1 - f0)
    return x2 - f2 / slope if slope else math.nan


class _Search:
    """What is known on the way from an accepted start to an edge."""

    def __init__(self, known: Sequence[Trial], step: float, edge: float, margin: float) -> None:
        self.history = list(known)  # the trials with a finite excess
        self.start = self.inside = known[-1].value  # the farthest accepted value
        self.outside: Trial | None = None  # the nearest rejected one
        self.step, self.edge, self.room = step, edge, abs(edge - self.start)
        self.growth, self.widths, self.margin = _FIRST_GROWTH, [math.inf] * 3, margin

    def first_value(self) -> float:
        """Take the first step, but approach a finite edge as a variance would, by its logarithm."""
        share = abs(self.step) / self.room
        if share < 1e-3:
            return self.start + self.step
        return self.edge + (self.start - self.edge) * (math.exp(-share) if share < 2.5 else 0.0)

    def is_unbounded(self, accepted: Trial) -> bool:
        """Tell whether an accepted trial ends the search at the edge."""
        last, distance = self.history[-1], abs(accepted.value - self.start)
        doubled = distance > 2 * abs(last.value - self.start)
        level = doubled and accepted.excess < last.excess + _NO_RISE
        far = distance > (_LEVEL if level else _FAR) * abs(self.step)
        return far or accepted.value == self.edge or accepted.excess == -math.inf

    def root(self, guess: float, tolerance: float) -> float | None:
        """Return the limit if the last trial fixes it: its error is about that of two excesses."""
        before, trial = self.history[-2:]
        size = abs(trial.excess)
        near = abs(guess - trial.value) < _CLOSE * abs(trial.value - self.start) or size == 0.0
        error = size * min(1.0, abs(before.excess))
        if not (near and error < tolerance and size < 30 * math.sqrt(tolerance)):
            return None
        beyond = self.edge if self.outside is None else self.outside.value
        if min(self.inside, beyond) <= guess <= max(self.inside, beyond):
            return guess
        return trial.value if size < tolerance else None

    def extrapolate(self, guess: float) -> float:
        """Return the next value while nothing has been rejected."""
        direction = math.copysign(1.0, self.step)
        reach = self.growth * abs(self.inside - self.start)
        if not 0.0 < direction * (guess - self.inside) < reach or len(self.history) > _MOST_GUESSES:
            guess, self.growth = self.inside + direction * reach, min(2 * self.growth, _LAST_GROWTH)
        return guess if abs(guess - self.start) < self.room else self.edge

    def collapsed(self, outside: Trial) -> Crossing | None:
        """Return the limit if the bracket has closed without a root."""
        width = abs(outside.value - self.inside)
        close = max(_AT_EDGE * self.room, _BESIDE_EDGE * abs(self.edge), 2 * self.margin)
        if math.isinf(outside.excess) and abs(self.edge - self.inside) < close < math.inf:
            return Crossing(self.edge, None)  # accepted right up to a bound that is itself excluded
        if width <= _RESOLUTION * abs(self.inside) + _SMALLEST_STEP * abs(self.step):
            return Crossing(self.inside, outside.value, jump=True)
        return None

    def narrow(self, guess: float, outside: Trial) -> float:
        """Return the guess, or the middle if three steps have not halved the bracket."""
        low, high = sorted((self.inside, outside.value))
        self.widths.append(high - low)
        shrinking = self.widths[-1] < 0.5 * self.widths[-4]
        return guess if low < guess < high and shrinking else (low + high) / 2


def find_crossing(
    excess: Callable[[float], float],
    known: Sequence[tuple[float, float]],
    step: float,
    edge: float,
    tolerance: float,
    margin: float = 0.0,
) -> Crossing:
    """Search towards `edge`, first by `step`, from the last of the `known` (value, excess) pairs.

    That value must be accepted. `excess` may be +∞ where the null is infeasible, as it is within a
    `margin` of the edge, and −∞ where all further values are accepted too. `tolerance` bounds its
    predicted size at the limit.
    """
    search = _Search([Trial(*pair) for pair in known], step, edge, margin)
    if search.start == edge:
        return Crossing(edge, None)
    value = search.first_value()
    for _ in range(MAX_EVALUATIONS):
        trial = Trial(value, excess(value))
        if not trial.excess <= 0.0:
            search.outside = trial
        elif search.is_unbounded(trial):
            return Crossing(edge, None)
        else:
            search.inside = value

        guess = math.nan
        if math.isfinite(trial.excess):
            search.history.append(trial)
            guess = _interpolate(search.history)
            if (limit := search.root(guess, tolerance)) is not None:
                return Crossing(limit, value)

        if search.outside is None:
            value = search.extrapolate(guess)
        elif crossing := search.collapsed(search.outside):
            return crossing
        else:
            value = search.narrow(guess, search.outside)
    raise EcpanelError("The search for a confidence limit did not converge. Try method='lr'.")
