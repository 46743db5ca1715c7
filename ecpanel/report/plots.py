"""The three plots of a fit. matplotlib is imported only to make axes that were not given."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ecpanel.lrc.inference import METHOD_NAMES
from ecpanel.lrc.options import METHODS, check_level
from ecpanel.messages import EcpanelError, check_choice
from ecpanel.numerics.compiled import Floats
from ecpanel.report.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NAMES = {**METHOD_NAMES, "lrc": r"LRC$_\alpha$", "c_alpha": r"C($\alpha$)"}
_STEPS = 25  # tests between two landmarks of the statistic's curve


def _axes(ax: Axes | None, height: float = 4.2) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError as error:
        raise ImportError(
            "Plots need matplotlib: pip install matplotlib", name=error.name
        ) from error
    return pyplot.subplots(figsize=(7.0, height), layout="constrained")[1]


def _normal_quantile(level: float) -> float:
    return float(special.ndtri((1 + check_level(level)) / 2))


def _interval_text(lower: float, upper: float, method: str) -> str:
    """Write the limits with enough significant digits to tell them apart."""
    if math.isnan(lower):
        return "undefined" if method == "wald" else "empty"
    digits = 3
    if 0 < upper - lower < math.inf:
        digits += max(0, int(math.log10(max(abs(lower), abs(upper)) / (upper - lower))))
    # Rounding first and printing wider gives 3400 rather than 3.4e+03.
    rounded = (float(f"{limit:.{digits}g}") for limit in (lower, upper))
    return "[" + ", ".join(f"{limit:.{max(digits, 6)}g}" for limit in rounded) + "]"


def _legend_above(ax: Axes, columns: int) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=columns, frameon=False)


def _statistic(fit: Fit, parameter: str, value: float) -> float:
    try:
        return fit.test({parameter: value}, method="lrc").stat
    except EcpanelError:  # outside the parameter space, the curve has a gap
        return math.nan


def _grid(estimate: float, error: float, limits: Iterable[float]) -> Floats:
    """Return values that are dense between the estimate and each limit, and include them."""
    marks = [estimate, *filter(math.isfinite, limits)]
    if len(marks) < 5:
        reach = 6 * (error if 0 < error < math.inf else abs(estimate) or 1.0)
        marks += [estimate - reach, estimate + reach]
    margin = 0.2 * (max(marks) - min(marks))
    marks += [min(marks) - margin, max(marks) + margin]
    marks += [0.0] if min(marks) < 0 < max(marks) else []
    return np.unique([np.linspace(*ends, _STEPS) for ends in pairwise(sorted(marks))])


def plot_statistic(fit: Fit, parameter: str, level: float, ax: Axes | None) -> Axes:
    """Draw LRC_α and Wald's parabola. An interval is where its curve is under the critical line."""
    if not isinstance(parameter, str):
        raise EcpanelError(f"plot_statistic takes one name or expression, not {parameter!r}.")
    critical = _normal_quantile(level) ** 2
    estimate, error, lower, upper = fit.tidy(level, parameters=parameter, method="lrc").iloc[0]
    wald = fit.conf_int(level, parameters=parameter, method="wald").iloc[0].tolist()
    grid = _grid(estimate, error, [lower, upper, *wald])
    curve = np.array([_statistic(fit, parameter, value) for value in grid])

    ax = _axes(ax)
    label = f"{_NAMES['lrc']}: {_interval_text(lower, upper, 'lrc')}"
    ax.plot(grid, curve, color="C0", lw=2, label=label)
    if not math.isnan(lower):
        ax.axvspan(max(lower, grid[0]), min(upper, grid[-1]), color="C0", alpha=0.12, lw=0)
    if not math.isnan(wald[0]):
        parabola = critical * np.square((grid - estimate) / (wald[1] - estimate))
        label = f"Wald: {_interval_text(wald[0], wald[1], 'wald')}"
        ax.plot(grid, parabola, color="C1", ls="--", label=label)
    ax.axhline(critical, color="0.3", lw=1, ls=":", label=f"{100 * level:g}% critical value")
    ax.plot(estimate, 0.0, "o", color="black", ms=5, label="Estimate")
    if grid[0] < 0 < grid[-1]:
        ax.axvline(0.0, color="0.6", lw=0.8, zorder=0)
    least = float(np.min(curve, where=np.isfinite(curve), initial=math.inf))
    top = max(3 * critical, 2 * least if math.isnan(lower) and least < math.inf else 0.0)
    ax.set(xlim=(grid[0], grid[-1]), ylim=(max(min(least, 0.0), -top) - 0.04 * top, top))
    ax.set_xlabel(parameter, parse_math=False)
    ax.set_ylabel("Test statistic")
    _legend_above(ax, 2)
    return ax


def plot_intervals(
    fit: Fit,
    parameters: str | Iterable[str] | None,
    methods: Sequence[str],
    level: float,
    ax: Axes | None,
) -> Axes:
    """Draw a forest plot. Each row is in its own standard errors, so all scales are legible."""
    methods = [methods] if isinstance(methods, str) else list(methods)
    if not methods:
        raise EcpanelError("methods is empty; leave it out to compare 'lrc', 'lr' and 'wald'.")
    for method in methods:
        check_choice("method", method, METHODS)
    table = fit.tidy(level, parameters=parameters, method=methods[0])
    labels = list(table.index)
    others = [fit.conf_int(level, parameters=labels, method=method) for method in methods[1:]]
    limits = np.array([table[["lower", "upper"]], *others])  # method, parameter, side
    centre, unit = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    distances = limits - centre[:, None]
    longest = np.max(np.abs(distances), axis=(0, 2), where=np.isfinite(distances), initial=1e-300)
    unit = np.where((unit > 0) & np.isfinite(unit), unit, longest / 2)
    distances /= unit[:, None]
    reached = np.append(distances[np.isfinite(distances)], [-2.0, 2.0])
    left, right = reached.min() - 0.5, reached.max() + 0.5

    ax = _axes(ax, 1.3 + len(labels) * (0.17 * len(methods) + 0.14))
    beside = ax.get_yaxis_transform()
    for position, method in enumerate(methods):
        colour = f"C{position}"
        heights = np.arange(len(labels)) + (position + 1) / (len(methods) + 1) - 0.5
        ends = np.clip(distances[position], left, right)
        ax.hlines(heights, ends[:, 0], ends[:, 1], colors=colour, lw=2, label=_NAMES[method])
        for height, (lower, upper) in zip(heights, limits[position], strict=True):
            text = _interval_text(lower, upper, method)
            ax.text(1.02, height, text, transform=beside, va="center", size=8, color=colour)
            for limit, edge, arrow in ((lower, left, "<"), (upper, right, ">")):
                if math.isinf(limit):
                    ax.plot(edge, height, arrow, color=colour, clip_on=False)
    zeros = -centre / unit
    rows = np.flatnonzero((left < zeros) & (zeros < right))
    if len(rows):
        ax.vlines(zeros[rows], rows - 0.42, rows + 0.42, colors="black", lw=1.5, label="Zero")
    ax.axvline(0.0, color="0.75", lw=0.8, zorder=0)
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set(xlim=(left, right), ylim=(len(labels) - 0.5, -0.5))
    ax.set_xlabel(f"{100 * level:g}% interval, in standard errors from the estimate")
    _legend_above(ax, 4)
    return ax


def plot_effects(fit: Fit, factor: str, level: float, ax: Axes | None) -> Axes:
    """Draw the ordered effects against normal quantiles; normal effects lie near the line."""
    reach = _normal_quantile(level)
    table = fit.predicted_effects(factor).sort_values("effect", kind="stable")
    effect, half, count = table["effect"].to_numpy(), reach * table["std_dev"], len(table)
    quantiles = special.ndtri((np.arange(count) + 0.5) / count)

    ax = _axes(ax)
    many = count > 2000  # a vector file would hold every one
    label = f"{100 * level:g}% interval"
    ax.vlines(quantiles, effect - half, effect + half, colors="0.75", label=label, rasterized=many)
    ax.plot(quantiles, effect, "o", color="C0", ms=3.5, label="Predicted effect", rasterized=many)
    # Predictions are shrunk, so the line has their own spread and not the estimated variance's.
    ends = quantiles[[0, -1]]
    line = effect.mean() + ends * effect.std() / quantiles.std()
    ax.plot(ends, line, color="C1", lw=1, ls="--", label="Normal")
    if fit.variance_components[f"sigma2_{factor}"] == 0:
        ax.set_title(f"sigma2_{factor} is estimated at 0, so every predicted effect is 0", size=10)
    elif count <= 20:
        for name, point in zip(table.index, zip(quantiles, effect, strict=True), strict=True):
            ax.annotate(
                str(name), point, (2, 5), textcoords="offset points",
                size=7, rotation=90, parse_math=False,
            )  # fmt: skip
    ax.set(xlabel="Normal quantile", ylabel=f"{factor[0].upper()}{factor[1:]} effect")
    ax.yaxis.label.set_parse_math(False)
    ax.legend(loc="upper left")
    return ax
