"""Measure coverage as the share of samples in which a 5% test accepts the true value.

A confidence set is the values that its test accepts, so this is the set's coverage, at a tenth of
the cost of finding its limits.
"""

import argparse
import os
import warnings
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from ecpanel import EcpanelError, EcpanelWarning

METHODS = {
    "Wald": {"method": "wald"},
    "LR": {"method": "lr"},
    "LRC": {},
    "Satterthwaite": {"calibration": "satterthwaite"},
    "Kenward-Roger": {"calibration": "kenward_roger"},
    # The bootstrap's level is the same for any count that makes 0.05 * (draws + 1) whole.
    "bootstrap": {"calibration": "bootstrap", "draws": 19, "progress": False},
}


def one_sample(task):
    """Return, by parameter and method, whether the truth is accepted. A refusal is not.

    Also return what each of the `traits` says of the fit.
    """
    sample, cell, methods, seed, traits = task
    rng, accepted = np.random.default_rng(seed), {}
    with warnings.catch_warnings(action="ignore", category=EcpanelWarning):
        fit, truth = sample(cell, rng)
        for name, value in truth.items():
            for method in methods:
                try:
                    pval = fit.test({name: value}, seed=rng, **METHODS[method]).pval
                except EcpanelError:
                    pval = 0.0
                accepted[name, method] = pval > 0.05 + 1e-12
    return accepted, {name: trait(fit) for name, trait in traits.items()}


def measure(pool, sample, cells, number, methods, samples, traits):
    """Return a row for each parameter and method in one cell."""
    tasks = [(sample, cells[number], methods, [number, index], traits) for index in range(samples)]
    accepted, found = zip(*pool.map(one_sample, tasks, chunksize=10), strict=True)
    shares = pd.DataFrame(accepted).mean()
    keys = [{"parameter": name, "method": method} for name, method in shares.index]
    rows = pd.DataFrame([cells[number] | key for key in keys])
    rows = rows.assign(samples=samples, coverage=(100 * shares).round(2).to_numpy())
    return rows.assign(**(100 * pd.DataFrame(found).mean()).round(2))


def read_options(script, description, *arguments):
    """Read the command line of a study, whose results go beside its script."""
    parser = argparse.ArgumentParser(description=description)
    for flag, options in arguments:
        parser.add_argument(flag, **options)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, default=Path(script).with_suffix(".csv"))
    return parser.parse_args()


def workers(jobs):
    """Return a pool of processes. Samples, not draws, are spread over the cores."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")
    return get_context("spawn").Pool(jobs)


def main(cells, sample, methods, bootstrapped, script, description, traits=None):
    """Run `sample(cell, rng)` for each cell, and write a CSV file beside the script.

    The bootstrap is tried on the same samples, in the `bootstrapped` cells where LRC_α is worst.
    `methods` is a list, or a function that gives a cell's list. `traits` names yes-or-no functions
    of a fit, and each gets a column with its percentage of the cell's samples.
    """
    options, traits = read_options(script, description), traits or {}
    methods_of = methods if callable(methods) else lambda cell: methods
    with workers(options.jobs) as pool:
        run = partial(measure, pool, sample, cells, samples=options.samples, traits=traits)
        tables = [run(number, methods_of(cell)) for number, cell in enumerate(cells)]
        errors = [(table.coverage[table.method == "LRC"] - 95).abs().max() for table in tables]
        for number in np.argsort(errors)[::-1][:bootstrapped].tolist():
            tables[number] = pd.concat([tables[number], run(number, ["bootstrap"])])
    table = pd.concat(tables)
    table.to_csv(options.output, index=False)
    index = [*cells[0], *traits, "parameter", "method"]
    print(table.set_index(index).coverage.unstack().to_string())
