"""The plot of several methods' intervals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ecpanel.lrc.options import METHODS
from ecpanel.messages import EcpanelError, check_choice
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.inference import Inference
from ecpanel.report.axes import NAMES, axes, interval_text, legend_above, significant
from ecpanel.report.figures import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROOMY = 12  # rows; with more, only the first method's limits are written out
_LEGIBLE = 0.05  # the least share of a common axis that a row's intervals may take
_NEAR = 1.0  # a row's own scale takes in zero if that is within so many of its widths
_MARGIN = 0.05
_RULER = 0.3  # the share of a row's height that its own scale takes


def _span(values: Floats, with_zero: bool) -> tuple[float, float]:
    """Return the ends of an axis that holds some values, and shows an infinite one as far out."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    width = high - low or abs(high) or 1.0
    if with_zero or low - _NEAR * width < 0 < high + _NEAR * width:
        low, high = min(low, 0.0), max(high, 0.0)
    width = high - low or width
    margins = np.where([np.isneginf(values).any(), np.isposinf(values).any()], 1.0, _MARGIN)
    return float(low - margins[0] * width), float(high + margins[1] * width)


def _ruler(ax: Axes, row: int, low: float, high: float) -> None:
    """Draw a row's own scale beneath it."""
    from matplotlib.ticker import MaxNLocator

    ticks = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    ticks, base = ticks[(low < ticks) & (ticks < high)], row + 0.5 - _RULER
    digits = 2 + int(math.log10(max(abs(low), abs(high)) / (high - low)) + 1)
    places = (ticks - low) / (high - low)
    ax.vlines(places, row - 0.5, base, colors="0.82", lw=0.6, zorder=0)
    for place, tick in zip(places, ticks, strict=True):
        text = significant(tick if abs(tick) > 1e-9 * (high - low) else 0.0, digits)
        ax.text(place, base + _RULER / 2, text, ha="center", va="center", size=7, color="0.3")


def plot_intervals(
    fit: Inference,
    parameters: str | Iterable[str] | None,
    methods: Sequence[str],
    level: float,
    ax: Axes | None,
) -> Axes:
    """Draw a forest plot on one linear scale or, if that would hide a row, on one for each."""
    methods = [methods] if isinstance(methods, str) else list(methods)
    if not methods:
        raise EcpanelError("methods is empty; leave it out to compare 'lrc', 'lr' and 'wald'.")
    for method in methods:
        check_choice("method", method, METHODS)
    table = fit.tidy(level, parameters, {"method": methods[0]}, pvalues=False).table
    labels = list(table.index)
    others = [fit.intervals(level, labels, {"method": method}) for method in methods[1:]]
    limits = np.array([table[["lower", "upper"]], *others])  # method, parameter, side
    estimates, crowded = table["estimate"].to_numpy(), len(labels) > _ROOMY

    values, rows = np.column_stack([estimates, *limits]), np.arange(len(labels))
    left, right = _span(values, with_zero=True)
    apart = bool((np.diff(limits[0])[:, 0] < _LEGIBLE * (right - left)).any())
    spans = np.array([_span(own, False) if apart else (left, right) for own in values])
    start, unit = (spans[:, 0], np.diff(spans)[:, 0]) if apart else (0.0, 1.0)
    room = 1.0 - _RULER * apart

    def placed(own: Floats) -> Floats:
        return np.asarray((np.clip(own, *spans.T) - start) / unit)

    row_height = (0.07 if crowded else 0.17) * (len(methods) + 0.6)  # in inches
    row_height = max(row_height / room, 0.4 * apart)
    ax = axes(ax, 1.4 + len(labels) * row_height, 6.2 + 0.08 * max(map(len, labels)))
    beside = ax.get_yaxis_transform()
    for position, (method, own) in enumerate(zip(methods, limits, strict=True)):
        colour, ends = f"C{position}", placed(own.T)
        heights = rows + room * (position + 1) / (len(methods) + 1) - 0.5
        ax.hlines(heights, ends[0], ends[1], colors=colour, lw=2, label=NAMES[method])
        for row in range(len(rows)) if not (crowded and position) else ():
            text = interval_text(own[row, 0], own[row, 1], method)
            at = row if crowded else heights[row]
            ax.text(1.02, at, text, transform=beside, va="center", size=8, color=colour)
        for row, side in np.argwhere(np.isinf(own)):
            ax.plot(ends[side, row], heights[row], "<>"[side], color=colour, clip_on=False)
    top, bottom = rows - 0.5, rows - 0.5 + room
    ax.vlines(placed(estimates), top + 0.1, bottom - 0.1, colors="black", lw=1, label="Estimate")
    zeros = np.where((spans[:, 0] < 0) & (spans[:, 1] > 0), placed(np.zeros(len(rows))), np.nan)
    ax.vlines(zeros, top, bottom, colors="0.35", lw=1, ls="--", zorder=1, label="Zero")
    for row in range(len(rows)):
        if row % 2:
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", lw=0, zorder=-1)
        if apart:
            _ruler(ax, row, *spans[row])
    ax.set_yticks(rows, labels, parse_math=False)
    ax.set(xlim=(0, 1) if apart else (left, right), ylim=(len(labels) - 0.5, -0.5))
    if apart:
        ax.set_xticks([])
    ax.set_xlabel(f"{percent(level)} interval{'; each row has its own scale' * apart}")
    legend_above(ax, 3 if len(methods) > 3 else 5)
    return ax
