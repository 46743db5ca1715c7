"""The plots of a test's statistic, and of the predicted effects."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ecpanel.lrc.options import check_level
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.inference import Inference
from ecpanel.progress import task
from ecpanel.report.axes import NAMES, axes, interval_text, legend_above
from ecpanel.report.figures import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_STEPS = 25  # tests between two landmarks of the statistic's curve
_ALL_NAMED, _EXTREMES = 20, 3  # levels; with more, only so many at each end are named


def _normal_quantile(level: float) -> float:
    return float(special.ndtri((1 + check_level(level)) / 2))


def _statistic(fit: Inference, parameter: str, value: float) -> float:
    try:
        return fit.test({parameter: value}, {"method": "lrc"}).stat
    except EcpanelError:  # outside the parameter space, the curve has a gap
        return math.nan


def _grid(
    estimate: float, error: float, limits: Iterable[float], domain: tuple[float, float]
) -> Floats:
    """Return values that are dense between the estimate and each limit, and include them."""
    marks = [estimate, *filter(math.isfinite, limits)]
    if len(marks) < 5:
        reach = 6 * (error if 0 < error < math.inf else abs(estimate) or 1.0)
        marks += [estimate - reach, estimate + reach]
    marks = np.clip(marks, *domain).tolist()
    margin = 0.2 * (max(marks) - min(marks))
    marks += np.clip([min(marks) - margin, max(marks) + margin], *domain).tolist()
    marks += [0.0] if min(marks) < 0 < max(marks) else []
    return np.unique([np.linspace(*ends, _STEPS) for ends in pairwise(sorted(marks))])


def plot_statistic(fit: Inference, parameter: str, level: float, ax: Axes | None) -> Axes:
    """Draw LRC_α and Wald's parabola. An interval is where its curve is under the critical line."""
    if not isinstance(parameter, str):
        raise EcpanelError(f"plot_statistic takes one name or expression, not {parameter!r}.")
    critical = _normal_quantile(level) ** 2
    table = fit.tidy(level, parameter, {"method": "lrc"}, pvalues=False).table
    estimate, error, lower, upper = table.iloc[0]
    wald = fit.intervals(level, parameter, {"method": "wald"}).iloc[0].tolist()
    error = error if error > 0 else (estimate - wald[0]) / _normal_quantile(level)
    grid = _grid(estimate, error, [lower, upper, *wald], fit.quantity(parameter).range)
    curve = np.array([_statistic(fit, parameter, value) for value in grid])

    ax = axes(ax)
    label = f"{NAMES['lrc']}: {interval_text(lower, upper, 'lrc')}"
    ax.plot(grid, curve, color="C0", lw=2, label=label)
    if not math.isnan(lower):
        ax.axvspan(max(lower, grid[0]), min(upper, grid[-1]), color="C0", alpha=0.12, lw=0)
    if not math.isnan(wald[0]):
        parabola = critical * np.square((grid - estimate) / (wald[1] - estimate))
        label = f"Wald: {interval_text(wald[0], wald[1], 'wald')}"
        ax.plot(grid, parabola, color="C1", ls="--", label=label)
    ax.axhline(critical, color="0.3", lw=1, ls=":", label=f"{percent(level)} critical value")
    ax.plot(estimate, 0.0, "o", color="black", ms=5, clip_on=False, label="Estimate")
    if grid[0] < 0 < grid[-1]:
        ax.axvline(0.0, color="0.6", lw=0.8, zorder=0)
    least = float(np.min(curve, where=np.isfinite(curve), initial=math.inf))
    top = max(3 * critical, 2 * least if math.isnan(lower) and least < math.inf else 0.0)
    ax.set(xlim=(grid[0], grid[-1]), ylim=(max(min(least, 0.0), -top) - 0.04 * top, top))
    ax.set_xlabel(parameter, parse_math=False)
    ax.set_ylabel("Test statistic")
    legend_above(ax, 2)
    return ax


def _name_extremes(ax: Axes, names: list[str], quantiles: Floats, effects: Floats) -> None:
    """List the lowest levels to the right of their points, and the highest to the left."""
    for rank in range(_EXTREMES):
        for place, x, y, side in (
            (rank, 0.24, 0.04 + 0.05 * rank, "left"),
            (-1 - rank, 0.76, 0.96 - 0.05 * rank, "right"),
        ):
            line = {"arrowstyle": "-", "color": "0.5", "lw": 0.6, "relpos": (side == "right", 0.5)}
            ax.annotate(
                names[place], (quantiles[place], effects[place]), (x, y), "data", "axes fraction",
                ha=side, va="center", size=8, arrowprops=line, parse_math=False,
            )  # fmt: skip


def plot_effects(fitted: FittedModel, factor: str | None, level: float, ax: Axes | None) -> Axes:
    """Draw the ordered effects against normal quantiles; normal effects lie near the line."""
    factor, reach = fitted.term_named(factor), _normal_quantile(level)
    with task("Predicting"):
        table = fitted.level_effects(factor).sort_values("effect", kind="stable")
    effect, half, count = table["effect"].to_numpy(), reach * table["std_dev"], len(table)
    quantiles = special.ndtri((np.arange(count) + 0.5) / count)

    ax = axes(ax)
    many = count > 2000  # a vector file would hold every one
    label = f"{percent(level)} interval"
    ax.vlines(quantiles, effect - half, effect + half, colors="0.75", label=label, rasterized=many)
    ax.plot(quantiles, effect, "o", color="C0", ms=3.5, label="Predicted effect", rasterized=many)
    # Predictions are shrunk, so the line has their own spread and not the estimated variance's.
    ends = quantiles[[0, -1]]
    line = effect.mean() + ends * effect.std() / quantiles.std()
    ax.plot(ends, line, color="C1", lw=1, ls="--", label="Normal")
    if fitted.variances[f"sigma2_{factor}"] == 0:
        title = f"sigma2_{factor} is estimated at 0, so every predicted effect is 0"
        ax.set_title(title, size=10, parse_math=False)
    elif count > _ALL_NAMED:
        _name_extremes(ax, list(map(str, table.index)), quantiles, effect)
    else:
        for name, point in zip(table.index, zip(quantiles, effect, strict=True), strict=True):
            ax.annotate(
                str(name), point, (2, 5), textcoords="offset points",
                size=7, rotation=90, parse_math=False,
            )  # fmt: skip
    ax.set(xlabel="Normal quantile", ylabel=f"{factor[0].upper()}{factor[1:]} effect")
    ax.yaxis.label.set_parse_math(False)
    ax.legend(loc="upper left")
    return ax
