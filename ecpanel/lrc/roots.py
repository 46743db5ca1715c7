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

# A side is unbounded if it is still accepted this many first steps out: where the function has
# stopped rising, and where it has not.
_LEVEL, _FAR = 1e4, 1e12


class Crossing(NamedTuple):
    """A limit, and the evaluated value that vouches for it (None if nothing was rejected)."""

    limit: float
    witness: float | None
    jump: bool = False


def _interpolate(history: list[tuple[float, float]]) -> float:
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


def find_crossing(
    excess: Callable[[float], float],
    known: Sequence[tuple[float, float]],
    step: float,
    edge: float,
    tolerance: float,
) -> Crossing:
    """Search towards `edge`, first by `step`, from the last of the `known` (value, excess) pairs.

    That value must be accepted. `excess` may be infinite where the null is infeasible, and
    `tolerance` bounds its predicted size at the limit.
    """
    start, history = known[-1][0], list(known)
    if start == edge:
        return Crossing(edge, None)
    direction = math.copysign(1.0, step)
    room = abs(edge - start)
    inside, outside, excluded = start, math.nan, False
    # Approach a finite edge as a variance would, on a logarithmic scale.
    trial = start + step if abs(step) < 1e-3 * room else edge + (start - edge) * _decay(step, room)
    growth, widths = 4.0, [math.inf] * 3
    for _ in range(400):
        found = excess(trial)
        if found <= 0.0:
            inside = trial
            last, before = history[-1]
            level = found < before + 1e-4 and abs(trial - start) > 2 * abs(last - start)
            far = _LEVEL if level else _FAR
            if trial == edge or abs(trial - start) > far * abs(step):
                return Crossing(edge, None)
        else:
            outside, excluded = trial, math.isinf(found)
        guess = math.nan
        if math.isfinite(found):
            error = abs(found) * min(1.0, abs(history[-1][1]))
            history.append((trial, found))
            guess = _interpolate(history)
            beyond = edge if math.isnan(outside) else outside
            near = abs(guess - trial) < 0.01 * abs(trial - start) or found == 0.0
            if near and error < tolerance and abs(found) < 30 * math.sqrt(tolerance):
                if min(inside, beyond) <= guess <= max(inside, beyond):
                    return Crossing(guess, trial)
                if abs(found) < tolerance:
                    return Crossing(trial, trial)

        if math.isnan(outside):
            reach = growth * abs(inside - start)
            if not 0.0 < direction * (guess - inside) < reach or len(history) > 12:
                guess, growth = inside + direction * reach, min(2 * growth, 64.0)
            trial = guess if abs(guess - start) < room else edge
            continue
        width = abs(outside - inside)
        if outside == edge and excluded and width < 1e-6 * room:
            return Crossing(edge, None)  # accepted right up to a bound that is itself excluded
        if width <= 1e-14 * abs(inside) + 1e-12 * abs(step):
            return Crossing(inside, outside, jump=True)
        widths.append(width)
        interior = min(inside, outside) < guess < max(inside, outside)
        trial = guess if interior and width < 0.5 * widths[-4] else (inside + outside) / 2
    raise EcpanelError("The search for a confidence limit did not converge. Try method='lr'.")


def _decay(step: float, room: float) -> float:
    ratio = abs(step) / room
    return math.exp(-ratio) if ratio < 2.5 else 0.0
