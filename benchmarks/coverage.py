"""Measure how often 95% intervals cover: python benchmarks/coverage.py [--samples 2000]

Every figure comes from the intervals themselves; an empty set does not cover. The results go to a
CSV file cell by cell, and `--resume` skips the cells that it has. `--report` only prints the tables
and draws the picture from that file.
"""

if __name__ == "coverage":
    # numba looks for the package of that name, and finds this file beside any benchmark.
    raise ImportError("This is ecpanel's benchmark, not the coverage package.")

import argparse
import os
import warnings
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_cells import CELLS, Cell, sample
from tqdm import tqdm

from ecpanel import EcpanelWarning

# The bootstrap's level is the same for any count that makes 0.05 * (draws + 1) whole.
DRAWS = 99


def intervals(cell, rng):
    """Return each method's intervals on one sample."""
    model, names = sample(cell, rng), list(cell.truth)
    plain, robust = model.fit(), model.fit(cov_type="robust")
    found = {
        "Wald": plain.conf_int(parameters=names, method="wald"),
        "LR": plain.conf_int(parameters=names, method="lr"),
        "LRC": plain.conf_int(parameters=names),
        "robust": robust.conf_int(parameters=names),
        "clustered": model.fit(cov_type="clustered").conf_int(parameters=names[:2]),
    }
    if cell.errors == "normal":
        found["REML"] = model.fit("reml").conf_int()
        found["bootstrap"] = plain.conf_int(
            calibration="bootstrap", draws=DRAWS, seed=rng, progress=False
        )
    elif cell.errors != "AR(1)":
        found["weighted"] = robust.conf_int(parameters=names[2:], calibration="weighted")
    return found


def one_sample(task):
    cell, index = task
    with warnings.catch_warnings(action="ignore", category=EcpanelWarning):
        found = intervals(cell, np.random.default_rng([CELLS.index(cell), index]))
    return {
        (method, name): pair
        for method, table in found.items()
        for name, pair in zip(table.index, table.to_numpy().tolist(), strict=True)
    }


def summarise(cell, samples):
    rows = []
    for method, name in samples[0]:
        lower, upper = np.array([found[method, name] for found in samples]).T
        covered = (lower <= cell.truth[name]) & (cell.truth[name] <= upper)
        figures = {
            "samples": len(samples),
            "coverage": round(100 * covered.mean(), 2),
            "median_length": float(f"{np.nanmedian(upper - lower):.4g}"),
            "empty": round(100 * np.isnan(lower).mean(), 2),
        }
        rows.append({**cell._asdict(), "parameter": name, "method": method, **figures})
    return pd.DataFrame(rows)


def run(options):
    tables = [pd.read_csv(options.output)] if options.resume and options.output.exists() else []
    done = {Cell(*row) for table in tables for row in table[list(Cell._fields)].to_numpy()}
    # Samples, not draws, are spread over the cores.
    os.environ.update(OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")
    with get_context("spawn").Pool(options.jobs) as pool:
        for cell in tqdm([cell for cell in CELLS if cell not in done], unit="cell"):
            tasks = [(cell, index) for index in range(options.samples)]
            tables.append(summarise(cell, pool.map(one_sample, tasks, chunksize=10)))
            pd.concat(tables).to_csv(options.output, index=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, default=Path(__file__).with_suffix(".csv"))
    parser.add_argument("--picture", type=Path, help="where to save the picture")
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--report", action="store_true")
    options = parser.parse_args()
    if not options.report:
        run(options)

    from coverage_report import report

    report(pd.read_csv(options.output), options.picture)


if __name__ == "__main__":
    main()
