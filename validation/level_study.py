"""Measure coverage as the share of samples in which a 5% test accepts the true value.

A confidence set is the values that its test accepts, so this is the set's coverage, at a tenth of
the cost of finding its limits.
"""

import argparse
import os
import warnings
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from ecpanel import EcpanelError, EcpanelWarning

METHODS = {
    "Wald": {"method": "wald"},
    "LR": {"method": "lr"},
    "LRC": {},
    # The bootstrap's level is the same for any count that makes 0.05 * (draws + 1) whole.
    "bootstrap": {"calibration": "bootstrap", "draws": 19, "progress": False},
}


def one_sample(task):
    """Return, by parameter and method, whether the truth is accepted. A refusal is not."""
    sample, cell, seed = task
    rng, accepted = np.random.default_rng(seed), {}
    with warnings.catch_warnings(action="ignore", category=EcpanelWarning):
        fit, truth, methods = sample(cell, rng)
        for name, value in truth.items():
            for method in methods:
                try:
                    pval = fit.test({name: value}, seed=rng, **METHODS[method]).pval
                except EcpanelError:
                    pval = 0.0
                accepted[name, method] = pval > 0.05 + 1e-12
    return accepted


def main(cells, sample, script, description):
    """Run `sample(cell, rng)` for each cell, and write a CSV file beside the script."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, default=Path(script).with_suffix(".csv"))
    options, rows = parser.parse_args(), []
    # Samples, not draws, are spread over the cores.
    os.environ.update(OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")
    with get_context("spawn").Pool(options.jobs) as pool:
        for number, cell in enumerate(cells):
            tasks = [(sample, cell, [number, index]) for index in range(options.samples)]
            shares = pd.DataFrame(pool.map(one_sample, tasks, chunksize=10)).mean()
            for (name, method), share in shares.items():
                figures = {"samples": options.samples, "coverage": round(100 * share, 2)}
                rows.append({**cell, "parameter": name, "method": method, **figures})
            pd.DataFrame(rows).to_csv(options.output, index=False)
    table = pd.DataFrame(rows).set_index([*cells[0], "parameter", "method"]).coverage
    print(table.unstack(sort=False).to_string())
