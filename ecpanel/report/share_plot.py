"""The plot of the shares of the variance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ecpanel.report.axes import axes
from ecpanel.report.figures import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_shares(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Draw a bar for each share, with its interval."""
    ax, places = axes(ax, height=1.2 + 0.5 * len(table)), np.arange(len(table))
    share, lower, upper = (100 * table[["share", "lower", "upper"]]).to_numpy().T
    ax.barh(places, share, height=0.6, color="C0", alpha=0.5)
    ax.hlines(places, lower, upper, color="0.15", lw=1.5)
    ax.axvline(0.0, color="0.3", lw=0.8)
    ax.set_yticks(places, table.index, parse_math=False)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlabel(f"Percent of the variance that the regressors leave ({percent(level)} intervals)")
    return ax
