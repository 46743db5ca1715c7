"""The plot of the standardized residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ecpanel.messages import EcpanelError, check_choice
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel
from ecpanel.report.axes import axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS, _ROWS_EACH = 20, 25  # of the fitted values, for the curves
_MANY, _TICKS = 2000, 12


def _curves(ax: Axes, along: Floats, residuals: Floats, bins: np.ndarray) -> None:
    """Draw the residuals' mean in each bin, and two standard deviations on each side of it."""
    by_bin = pd.DataFrame({"along": along, "residual": residuals}).groupby(bins)
    (centres, means), reach = by_bin.mean().to_numpy().T, 2 * by_bin["residual"].std().to_numpy()
    ax.plot(centres, means, color="C1", label="Mean")
    ax.plot(centres, means + reach, color="C1", ls="--", lw=1, label="± 2 standard deviations")
    ax.plot(centres, means - reach, color="C1", ls="--", lw=1)
    ax.axhline(0.0, color="0.3", lw=0.8)


def plot_residuals(fitted: FittedModel, against: str, ax: Axes | None) -> Axes:
    """Draw them against the fitted values, the periods or normal quantiles."""
    check_choice("against", against, ("fitted", "time", "normal"))
    panel, residuals = fitted.panel, fitted.standardized_residuals()
    if against == "time" and "time" not in panel.key_sources:
        raise EcpanelError("The model has no periods. Give it time=, or plot against='fitted'.")
    ax, count = axes(ax), len(residuals)
    if against == "normal":
        along, residuals = special.ndtri((np.arange(count) + 0.5) / count), np.sort(residuals)
        ends, label = along[[0, -1]], "Normal quantile"
        line = residuals.mean() + ends * residuals.std()
        ax.plot(ends, line, color="C1", lw=1, ls="--", label="Normal")
    elif against == "time":
        periods, label = panel.keys["time"], fitted.layout.key_names["time"]
        along, step = 1.0 * periods.codes, -(-len(periods.labels) // _TICKS)
        names = [str(name).removesuffix(" 00:00:00") for name in periods.labels[::step]]
        ax.set_xticks(range(0, len(periods.labels), step), names, parse_math=False)
        _curves(ax, along, residuals, periods.codes // -(-len(periods.labels) // (2 * _BINS)))
    else:
        along = panel.dense[-1] - fitted.resids() + fitted.row_effects()
        label, bins = f"Fitted {fitted.layout.dependent}", np.clip(count // _ROWS_EACH, 2, _BINS)
        _curves(ax, along, residuals, np.argsort(np.argsort(along)) * bins // count)
    ax.plot(
        along, residuals, "o", ms=2.5, alpha=0.5, color="C0", zorder=1, rasterized=count > _MANY
    )
    ax.set_xlabel(label, parse_math=False)
    ax.set_ylabel("Standardized residual")
    legend_above(ax, 2)
    return ax
