"""What the plots share. matplotlib is imported only to make axes that were not given."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ecpanel.lrc.testing import METHOD_NAMES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMES = {**METHOD_NAMES, "lrc": r"LRC$_\alpha$", "c_alpha": r"C($\alpha$)"}


def axes(ax: Axes | None, height: float = 4.2, width: float = 7.0) -> Axes:
    """Return the given axes, or those of a new figure of this size."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError as error:
        raise ImportError(
            "Plots need matplotlib: pip install matplotlib", name=error.name
        ) from error
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def significant(value: float, digits: int) -> str:
    """Write so many significant digits. Rounding first gives 3400 rather than 3.4e+03."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.{max(digits, 6)}g}"


def interval_text(lower: float, upper: float, method: str) -> str:
    """Write the limits with enough significant digits to tell them apart."""
    if math.isnan(lower):
        return "undefined" if method == "wald" else "empty"
    digits = 3
    if 0 < upper - lower < math.inf:
        digits += max(0, int(math.log10(max(abs(lower), abs(upper)) / (upper - lower))))
    return f"[{significant(lower, digits)}, {significant(upper, digits)}]"


def legend_above(ax: Axes, columns: int) -> None:
    """Put the legend over the plot."""
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=columns,
        frameon=False,
        columnspacing=1.0,
        handlelength=1.5,
    )
