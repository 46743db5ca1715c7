"""How often each diagnostic rejects a true null at 5%.

    python validation/diagnostics_level.py [--samples 2000]

Samples are those of the coverage study with normal errors, so every null holds but that of an
effect whose variance is positive. Writes diagnostics_level.csv.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from coverage_cells import Cell, sample
from level_study import read_options, workers

from ecpanel import EcpanelWarning

DESIGNS = ("171x6", "10x20", "200x6 unbalanced")
CELLS = [Cell(*cell, "normal") for cell in product(DESIGNS, ("zero", "inside"))]


def rejections(task):
    number, index = task
    with warnings.catch_warnings(action="ignore", category=EcpanelWarning):
        table = sample(CELLS[number], np.random.default_rng([number, index])).fit().diagnostics()
    assert table.pval.notna().all()
    return table.pval.iloc[0 if CELLS[number].variances == "zero" else 2 :] < 0.05


def main():
    options, shares = read_options(__file__, __doc__), {}
    with workers(options.jobs) as pool:
        for number, cell in enumerate(CELLS):
            found = pool.map(rejections, [(number, i) for i in range(options.samples)], 10)
            shares[cell[:2]] = 100 * pd.DataFrame(found).mean()
    table = pd.DataFrame(shares).T.rename_axis(["design", "variances"])[
        list(shares[CELLS[0][:2]].index)
    ]
    table.round(2).assign(samples=options.samples).to_csv(options.output)
    print(table.round(1).to_string())


if __name__ == "__main__":
    main()
