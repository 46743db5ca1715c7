"""Measure how often 95% intervals cover: python validation/coverage_study.py [--samples 2000]

The figures come from the intervals themselves; an empty set does not cover. The bootstrap's are
costly, so after the first samples it only tests the true value, which a set holds if and only if
that test accepts. The results go to a CSV file cell by cell, and `--methods` measures only some of
its columns again. `--report` only prints the tables and draws the picture from that file.
"""

import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_cells import CELLS, DESIGNS, sample
from coverage_report import METHODS, MOMENTS, report
from level_study import read_options, workers
from tqdm import tqdm

from ecpanel import EcpanelWarning

# The bootstrap's level is the same for any count that makes 0.05 * (draws + 1) whole.
DRAWS = 99
BOOTSTRAP_LENGTHS = 100  # samples in which its limits are found


def by_moments(model, method):
    """Return a moment fit's intervals for the coefficients; those for the variances are LRC's."""
    return model.fit(method).conf_int(parameters=["Intercept", "x"])


def measured(table, truth):
    """Return by parameter whether the interval covers, its length, and whether it is empty."""
    return {
        name: (lower <= truth[name] <= upper, upper - lower, np.isnan(lower))
        for name, (lower, upper) in zip(table.index, table.to_numpy().tolist(), strict=True)
    }


def tested(fit, truth, options):
    """Return the same, from tests of the true values."""
    pvalues = {name: fit.test({name: value}, **options).pval for name, value in truth.items()}
    return {name: (pval > 0.05 + 1e-12, np.nan, np.nan) for name, pval in pvalues.items()}


def measure(cell, rng, methods, with_limits):
    """Measure those methods that suit the cell, on one sample."""
    model, names = sample(cell, rng), list(cell.truth)
    plain, (entities, periods, _) = cache(model.fit), DESIGNS[cell.design]
    robust = cache(lambda: model.fit(cov_type="robust").conf_int(parameters=names))
    bootstrap = {"calibration": "bootstrap", "draws": DRAWS, "seed": rng, "progress": False}
    clustered = cache(lambda: model.fit(cov_type="clustered"))
    reml = cache(lambda: model.fit("reml"))
    ways = {
        "Wald": lambda: plain().conf_int(parameters=names, method="wald"),
        "LR": lambda: plain().conf_int(parameters=names, method="lr"),
        "LRC": lambda: plain().conf_int(parameters=names),
        "robust": robust,
        "clustered": lambda: clustered().conf_int(parameters=names[:2]),
    }
    if entities > periods:  # the two are then one estimator
        ways["clustered"] = lambda: robust().iloc[:2]
    else:
        ways["CR2"] = lambda: clustered().conf_int(calibration="satterthwaite")
    if cell.errors == "normal":
        ways["REML"] = lambda: reml().conf_int()
        ways["KR"] = lambda: reml().conf_int(calibration="kenward_roger")
        ways |= {method: partial(by_moments, model, method) for method in MOMENTS}
        ways["bootstrap"] = lambda: plain().conf_int(**bootstrap)
    found = {}
    for method in (method for method in ways if method in methods):
        if method == "bootstrap" and not with_limits:
            found[method] = tested(plain(), cell.truth, bootstrap)
        else:
            found[method] = measured(ways[method](), cell.truth)
    return found


def one_sample(task):
    cell, index, methods = task
    with warnings.catch_warnings(action="ignore", category=EcpanelWarning):
        rng = np.random.default_rng([CELLS.index(cell), index])
        found = measure(cell, rng, methods, index < BOOTSTRAP_LENGTHS)
    return {(method, name): row for method, rows in found.items() for name, row in rows.items()}


def summarise(cell, samples):
    rows = []
    for method, name in samples[0]:
        covered, length, empty = np.array([found[method, name] for found in samples], float).T
        figures = {
            "samples": len(samples),
            "coverage": round(100 * covered.mean(), 2),
            "median_length": float(f"{np.nanmedian(length):.4g}"),
            "empty": round(100 * np.nanmean(empty), 2),
        }
        rows.append({**cell._asdict(), "parameter": name, "method": method, **figures})
    return pd.DataFrame(rows)


def run(options):
    earlier = [pd.read_csv(options.output)] if options.output.exists() else []
    tables = [table[~table.method.isin(options.methods)] for table in earlier]
    with workers(options.jobs) as pool:
        for cell in tqdm(CELLS, unit="cell"):
            tasks = [(cell, index, options.methods) for index in range(options.samples)]
            tables.append(summarise(cell, pool.map(one_sample, tasks, chunksize=10)))
            pd.concat(tables).to_csv(options.output, index=False)


def main():
    options = read_options(
        Path(__file__).with_name("coverage"),
        __doc__,
        ("--picture", {"type": Path, "help": "where to save the picture"}),
        ("--methods", {"nargs": "+", "choices": METHODS, "default": METHODS}),
        ("--report", {"action": "store_true"}),
    )
    if not options.report:
        run(options)
    report(pd.read_csv(options.output), options.picture)


if __name__ == "__main__":
    main()
