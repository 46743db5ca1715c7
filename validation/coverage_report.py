"""Tables and a picture from the results of the coverage study."""

import numpy as np
from coverage_cells import DESIGNS

CELL = ["errors", "design", "variances"]
MOMENTS = ["swar", "amemiya", "walhus", "nerlove"]
METHODS = ["Wald", "LR", "LRC", "REML", "bootstrap", "KR", *MOMENTS, "robust", "clustered", "CR2"]
LARGE = [design for design, (entities, *_) in DESIGNS.items() if entities >= 171]


def misses(results):
    """Return the rows that a target applies to, and those of them that miss it."""
    bootstrap = results.method == "bootstrap"
    slope = results.method.isin(["robust", "clustered"]) & (results.parameter == "x")
    few = (results.method == "CR2") & (results.parameter == "x")
    variance = (results.method == "robust") & results.parameter.str.contains("entity|resid")
    robust = results.design.isin(LARGE) & (slope | variance)
    missed = bootstrap & ~results.coverage.between(93.5, 96.5)
    missed |= (robust & (results.coverage < 93)) | (few & (results.coverage < 93.5))
    return results[bootstrap | robust | few], results[missed]


def entry(row):
    """Coverage, the median length in brackets, and the share of empty sets if there are any."""
    text = f"{row.coverage:.1f} ({row.median_length:.2g})"
    return f"{text} ∅{row['empty']:.1f}" if row["empty"] >= 0.05 else text


def markdown(results):
    """Return one table, with a row for each cell and parameter and a column for each method."""
    methods = [method for method in METHODS if method in set(results.method)]
    lines = [["Errors", "N x T", "Variances", "Parameter", *methods], ["---"] * (4 + len(methods))]
    for keys, rows in results.groupby([*CELL, "parameter"], sort=False):
        found = {row.method: entry(row) for _, row in rows.iterrows()}
        lines.append([*keys, *(found.get(method, "") for method in methods)])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


# Each panel: its title, the rows that it shows, and the method that mends them.
PANELS = [
    (
        "Few periods:\nintercept, sigma2_time",
        "errors == 'normal' and design in @LARGE and parameter in ['Intercept', 'sigma2_time']",
        "bootstrap",
    ),
    (
        "Variances at or near zero:\nsigma2_entity, sigma2_time",
        "errors == 'normal' and variances != 'inside' and parameter.str.contains('entity|time')",
        "bootstrap",
    ),
    (
        "Heavy tails or skew:\nsigma2_entity, sigma2_resid",
        "errors in ['Laplace', 'skewed'] and design in @LARGE "
        "and parameter.str.contains('entity|resid')",
        "robust",
    ),
    (
        "Heteroskedastic or AR(1):\nslope",
        "errors in ['heteroskedastic', 'AR(1)'] and design in @LARGE and parameter == 'x'",
        "clustered",
    ),
]


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4), layout="constrained")
    axes = figure.subplots(1, len(PANELS), sharey=True)
    for ax, (title, query, remedy) in zip(axes, PANELS, strict=True):
        shown, methods = results.query(query, engine="python"), ["Wald", "LR", "LRC", remedy]
        ax.axhspan(93.5, 96.5, color="0.92")
        ax.axhline(95, color="0.5", linewidth=0.8)
        for position, (method, colour) in enumerate(zip(methods, "7702", strict=True)):
            values = shown.coverage[shown.method == method]
            spread = position + np.linspace(-0.25, 0.25, len(values))
            ax.plot(spread, values, "o", color=f"C{colour}", markersize=4, alpha=0.8)
        ax.set_xticks(range(4), ["Wald", "LR", "LRC_α\n(default)", remedy], fontsize=9)
        option = "calibration" if remedy == "bootstrap" else "cov_type"
        ax.set_xlabel(f'Use {option}="{remedy}"', color="C2", fontweight="bold")
        ax.set_title(title, fontsize=10)
    axes[0].set_ylabel("Coverage of a 95% interval (%)")
    figure.savefig(path, dpi=120)


def report(results, picture):
    print(markdown(results))
    targeted, missed = misses(results)
    print(f"\n{len(missed)} of {len(targeted)} figures miss their target")
    if len(missed):
        print(missed.to_string(index=False))
    if picture:
        draw(results, picture)
