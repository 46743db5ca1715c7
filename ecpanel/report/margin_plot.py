"""Marginal means or effects against a grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ecpanel.postfit.margins.grid import EFFECT, describe, written
from ecpanel.report.axes import axes
from ecpanel.report.figures import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DODGE = 0.4  # the width over which a category's points are spread


def plot_margins(
    table: pd.DataFrame, along: str, discrete: bool, label: str, level: float, ax: Axes | None
) -> Axes:
    """Draw a line and a band, or for a category points and bars, for each cell of the others."""
    keys, ax = table.index.to_frame(index=False), axes(ax)
    others = [
        name for name in keys if name != along and (name != EFFECT or keys[name].nunique() > 1)
    ]
    cells = np.array([describe(row) for row in keys[others].to_dict("records")] or [""] * len(keys))
    names, levels = list(dict.fromkeys(cells)), list(dict.fromkeys(keys[along]))
    handles = []
    for place, name in enumerate(names):
        rows, colour = table[cells == name], f"C{place}"
        x = keys[along][cells == name].to_numpy()
        ends = rows["lower"].to_numpy(), rows["upper"].to_numpy()
        if discrete:
            x = np.arange(len(levels)) + _DODGE * ((place + 0.5) / len(names) - 0.5)
            ax.vlines(x, *ends, colors=colour, lw=2)
            handles += ax.plot(x, rows["estimate"].to_numpy(), "o", color=colour)
        else:
            order = np.argsort(x)
            ax.fill_between(x[order], *(end[order] for end in ends), color=colour, alpha=0.2, lw=0)
            handles += ax.plot(x[order], rows["estimate"].to_numpy()[order], color=colour, lw=2)
    if discrete:
        ax.set_xticks(range(len(levels)), list(map(written, levels)), parse_math=False)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    if EFFECT in keys:
        ax.axhline(0.0, color="0.35", lw=1, ls="--", zorder=0)
        if keys[EFFECT].nunique() == 1 and ": " in (effect := keys[EFFECT].iloc[0]):
            label += f"\n({effect})"
    ax.set_xlabel(along, parse_math=False)
    ax.set_ylabel(label, parse_math=False)
    ax.set_title(f"With {percent(level)} intervals", loc="right", size=9)
    for text in ax.legend(handles, names, frameon=False).get_texts() if others else ():
        text.set_parse_math(False)
    return ax
