"""Numbers as a table shows them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from ecpanel.messages import EcpanelError

_MOST_DIGITS = 20
_SMALLEST_P = 1e-4


def check_digits(digits: Any) -> int | None:
    """Return a number of decimal places, or None for the automatic choice."""
    whole = isinstance(digits, Integral) and not isinstance(digits, bool)
    if digits is not None and not (whole and 0 <= digits <= _MOST_DIGITS):
        raise EcpanelError(
            f"digits is the number of decimal places, from 0 to {_MOST_DIGITS}, not {digits!r}."
        )
    return digits


def figures(values: Sequence[float], error: float, digits: int | None, shown: int = 3) -> list[str]:
    """Format numbers in one unit alike: to some decimal places, or `shown` digits of their error.

    An exact zero is written bare, and NaN is left blank.
    """
    size = max((abs(value) for value in values if math.isfinite(value)), default=0.0) or 1.0
    top = math.floor(math.log10(size))
    last = math.floor(math.log10(error if 0 < error < math.inf else size)) - shown + 1
    last = max(min(last, top - shown), top - 14)
    fixed = top >= -4 and (top <= 7 or last <= 0)
    style = f"z.{max(-last, 0)}f" if fixed else f".{top - last}e"
    style = style if digits is None else f"z.{digits}f"
    return ["" if math.isnan(v) else "0" if v == 0 else format(v, style) for v in values]


def p_value(value: float) -> str:
    """Format a p-value."""
    if math.isnan(value):
        return ""
    return f"<{_SMALLEST_P:.4f}" if value < _SMALLEST_P else f"{value:.4f}"


def percent(level: float) -> str:
    """Write a confidence level."""
    return f"{100 * level:.10g}%"
