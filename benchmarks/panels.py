"""Synthetic panels and a timer for the speed benchmarks."""

import subprocess
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import ecpanel
from ecpanel import ErrorComponents

# No timed run may compile. two_checkouts.py can load a version that does so in its warm-up.
if hasattr(ecpanel, "precompile"):
    ecpanel.precompile()
else:
    from ecpanel.numerics import deferral

    deferral.PATIENCE = 0.0


def synthetic(entities, periods, present, regressors=3, seed=0):
    """Return a seeded panel whose entity, period and residual variances are 0.5, 0.25 and 1."""
    rng = np.random.default_rng(seed)
    entity, period = np.nonzero(rng.random((entities, periods), dtype=np.float32) < present)
    y = rng.normal(0, 0.5**0.5, entities)[entity] + rng.normal(0, 0.5, periods)[period]
    y += 1 + rng.normal(size=len(y))
    columns = {}
    for j in range(1, regressors + 1):
        columns[f"x{j}"] = rng.normal(size=len(y))
        y += columns[f"x{j}"] / j
    return pd.DataFrame({"entity": entity, "time": period, "y": y, **columns})


def grouped(entities, periods, present, groups):
    """Return that panel, with effects for groups (variance 0.3) and each group's periods (0.2)."""
    frame, rng = synthetic(entities, periods, present), np.random.default_rng(1)
    frame["group"] = rng.integers(groups, size=entities)[frame.entity]
    frame["y"] += rng.normal(0, 0.3**0.5, groups)[frame.group]
    frame["y"] += rng.normal(0, 0.2**0.5, (groups, periods))[frame.group, frame.time]
    return frame


def categorised(entities, periods, present, levels):
    """Return that panel with a category, drawn anew for each row, whose levels shift y."""
    frame, rng = synthetic(entities, periods, present), np.random.default_rng(1)
    codes = rng.integers(levels, size=len(frame))
    frame["xc"] = pd.Categorical.from_codes(codes, [f"level {j}" for j in range(levels)])
    frame["y"] += rng.normal(0, 0.3, levels)[codes]
    return frame


def weighted(entities, periods, present):
    """Return that panel with a weight for each row, from 0.5 to 2."""
    frame = synthetic(entities, periods, present)
    return frame.assign(w=2 ** np.random.default_rng(1).uniform(-1, 1, len(frame)))


def sloped(entities, periods, present):
    """Return that panel with each entity's own slope on x1.

    The slopes have a variance of 0.2, and a covariance of 0.1 with the entity effects, whose
    variance becomes 0.6.
    """
    frame, rng = synthetic(entities, periods, present), np.random.default_rng(1)
    shared, own = rng.normal(0, 0.1**0.5, (2, entities))[:, frame.entity]
    frame["y"] += shared + (shared + own) * frame.x1
    return frame


def matched(workers, firms, ratios=(0.5, 0.16), moving=0.1, staying=0.9, seed=0):
    """Return six years of workers in firms, with those two variances, 0.05 for years and 1.

    Firms have log-normal sizes and lie in 50 markets. Each year a share of the workers is `moving`
    to a firm that is drawn by size, and a share of those is `staying` in its market.
    """
    rng = np.random.default_rng(seed)
    market = np.sort(rng.integers(50, size=firms))
    ends = np.append(0, np.cumsum(rng.lognormal(0, 1.2, firms)))
    bounds = ends[np.searchsorted(market, np.arange(51))]
    firm = np.empty((workers, 6), int)
    firm[:, 0] = np.searchsorted(ends, rng.uniform(0, ends[-1], workers)) - 1
    for year in range(1, 6):
        own, local = market[firm[:, year - 1]], rng.random(workers) < staying
        drawn = rng.uniform(bounds[own] * local, np.where(local, bounds[own + 1], ends[-1]))
        moves = rng.random(workers) < moving
        firm[:, year] = np.where(moves, np.searchsorted(ends, drawn) - 1, firm[:, year - 1])
    worker, year = np.divmod(np.arange(firm.size), 6)
    firm = rng.permutation(firms)[firm.ravel()]  # so that the codes say nothing of the markets
    y = rng.normal(0, ratios[0] ** 0.5, workers)[worker] + rng.normal(0, 0.05**0.5, 6)[year]
    y += 1 + rng.normal(0, ratios[1] ** 0.5, firms)[firm] + rng.normal(size=len(y))
    columns = {f"x{j}": rng.normal(size=len(y)) for j in (1, 2, 3)}
    y += sum(x / j for j, x in enumerate(columns.values(), 1))
    return pd.DataFrame({"entity": worker, "time": year, "firm": firm, "y": y, **columns})


def sorted_into_firms(frame):
    """Return matched workers whose effects hold a quality of their firms, of variance 0.16.

    Its correlation with the firms' premiums, which gain as much variance, is about 0.35.
    """
    shared, own = np.random.default_rng(1).normal(0, 0.4, (2, frame.firm.max() + 1))[:, frame.firm]
    quality = pd.Series(shared / 2 + 0.75**0.5 * own).groupby(frame.entity).transform("mean")
    return frame.assign(y=frame.y + shared + quality)


def other_effects_of(frame):
    return ["group", "group:time"] * ("group" in frame) + ["firm"] * ("firm" in frame)


def formula_of(frame):
    return " + ".join(["y ~ 1", *(name for name in frame if name.startswith("x"))])


def fit_frame(frame, formula=None, **options):
    formula = formula or formula_of(frame)
    keys = {"entity": "entity", "time": "time", "other_effects": other_effects_of(frame)} | options
    return ErrorComponents.from_formula(formula, frame, weights=frame.get("w"), **keys).fit()


def timed(work, budget=3.0, most=51):
    """Return the median time of as many runs as fit in `budget` seconds, and the last result."""
    times = []
    while not times or (sum(times) + times[-1] < budget and len(times) < most):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def run_r(script, frame, *arguments):
    """Run an R script on a CSV file of the frame, and return the numbers that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        code, data = Path(folder, "fit.R"), Path(folder, "data.csv")
        code.write_text(script)
        frame.to_csv(data, index=False)
        done = subprocess.run(
            ["Rscript", code, data, *arguments], stdout=subprocess.PIPE, check=True
        )
    return tuple(map(float, done.stdout.split()))


def resident(field):
    """Return a memory figure of this process in bytes: "VmRSS" now, or "VmHWM" at its peak."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split(f"{field}:")[1].split()[0])


def _measure_memory(make, shape, beyond_data, fit):
    fit_frame(synthetic(100, 40, 0.3)).conf_int()
    frame = make(*shape)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of making the data
    before = resident("VmRSS")
    fit(frame).conf_int(parameters="x1")
    return resident("VmHWM") - before * beyond_data


def peak_memory(*shape, make=synthetic, beyond_data=False, fit=fit_frame):
    """Return the peak bytes of a fresh process that fits a synthetic panel (Linux only)."""
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(_measure_memory, (make, shape, beyond_data, fit))
