"""Numbers as a table shows them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from ecpanel.messages import EcpanelError
from ecpanel.postfit.note import Note

NUMBER = re.compile(r"(<?-?\d[\d.]*|-?inf)(?:e([+-]\d+))?(\**)")
# A cell of figures, or a line of one
FIGURE = re.compile(rf"(\(LR\) |[\[(])?{NUMBER.pattern}(,|, {NUMBER.pattern})?[\])]?")
_MOST_DIGITS = 20
_SMALLEST_P = 1e-4
_STARS = (0.1, 0.05, 0.01)


def check_digits(digits: Any) -> int | None:
    """Return a number of decimal places, or None for the automatic choice."""
    whole = isinstance(digits, Integral) and not isinstance(digits, bool)
    if digits is not None and not (whole and 0 <= digits <= _MOST_DIGITS):
        raise EcpanelError(
            f"digits is the number of decimal places, from 0 to {_MOST_DIGITS}, not {digits!r}."
        )
    return digits


def check_stars(stars: Any) -> tuple[float, ...]:
    """Return the p-values below which a figure gains a star, in falling order."""
    if stars is None or isinstance(stars, bool):
        return _STARS * bool(stars)
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels):
        raise EcpanelError(f"stars must be True, or levels such as [0.05, 0.01], not {stars!r}.")
    return tuple(sorted(set(map(float, levels)), reverse=True))


def starred(figure: str, p_value: float, stars: Sequence[float]) -> str:
    """Add a figure's stars."""
    return figure + "*" * sum(p_value < level for level in stars)


def star_notes(stars: Sequence[float]) -> list[Note]:
    """Explain the stars, if there are any."""
    levels = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(stars, 1))
    return [Note(f"Stars: {levels}.")] * bool(stars)


def _places(values: Sequence[float], error: float, shown: int, least: int) -> tuple[int, int]:
    """Return the powers of ten of some numbers' first digit, and of the last that is of use."""
    size = max((abs(value) for value in values if math.isfinite(value)), default=0.0) or 1.0
    top = math.floor(math.log10(size))
    last = math.floor(math.log10(error)) - shown + 1 if 0 < error < math.inf else top - shown
    return top, max(min(last, top - least + 1), top - 14)


def common_style(
    cells: Sequence[tuple[Sequence[float], float]], digits: int | None, shown: int, least: int
) -> str:
    """Return one format for several sets of numbers, each with its error.

    A set wants `shown` digits of its error, and at `least` so many of its own. It may get one
    fewer, or two more; if that cannot suit all the sets, the format has exponents.
    """
    if digits is not None:
        return f"z.{digits}f"
    sized = [cell for cell in cells if any(0 < abs(value) < math.inf for value in cell[0])]
    places = [_places(*cell, shown, least) for cell in sized or cells]
    top, lasts = max(top for top, _ in places), [last for _, last in places]
    last = min(max(min(lasts), min(max(lasts), 0) - 1), min(lasts) + 1)
    if min(max(lasts), 0) - last <= 2 and top >= -4 and (top <= 7 or last <= 0):
        return f"z.{max(-last, 0)}f"
    return f".{max(top - last for top, last in places)}e"


def formatted(values: Sequence[float], style: str) -> list[str]:
    """Format numbers. An exact zero is written bare, and NaN is left blank."""
    return ["" if math.isnan(v) else "0" if v == 0 else format(v, style) for v in values]


def figures(values: Sequence[float], error: float, digits: int | None) -> list[str]:
    """Format numbers in one unit alike: to some decimal places, or three digits of their error."""
    return formatted(values, common_style([(values, error)], digits, 3, 4))


def p_value(value: float) -> str:
    """Format a p-value."""
    if math.isnan(value):
        return ""
    return f"<{_SMALLEST_P:.4f}" if value < _SMALLEST_P else f"{value:.4f}"


def percent(level: float) -> str:
    """Write a confidence level."""
    return f"{100 * level:.10g}%"
