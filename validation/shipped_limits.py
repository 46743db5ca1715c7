"""Check that a change moves no estimate, limit or p-value on the panels of plm and linearmodels.

    PYTHONPATH=OTHER_CHECKOUT python validation/shipped_limits.py FILE [PANEL ...]
    python validation/shipped_limits.py FILE [PANEL ...]

The first run writes FILE, and a run that finds it compares. Each panel gets each model of
shipped_models.py, and the one with a slope, by plain ML and by clustered REML. Needs Rscript with
plm. Exits with 1 if a figure has moved by over a thousandth of a standard error.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from shipped_models import describe, run

from ecpanel import ErrorComponents

FITS = {"ml": "unadjusted", "reml": "clustered"}
KEYS, FIGURES = ["panel", "model", "method", "parameter"], ["estimate", "lower", "upper"]
TOLERANCE = 1e-3


def tables(arguments):
    """Of the variances of many periods, only the first two are tried."""
    model = ErrorComponents.from_formula(**arguments)
    levels = [name for name in model.param_names if name.startswith("sigma2_resid[")]
    rows = [name for name in model.param_names if name not in levels[2:]]
    return pd.concat(
        {m: model.fit(m, c).tidy(parameters=rows, pvalues=True) for m, c in FITS.items()}
    )


def moves(now, before):
    """Return how far each row has moved: in standard errors, and its p-value in itself."""
    unit = before.std_error.fillna((before.upper - before.lower) / 4).replace(np.inf, 1.0)
    apart = (now - before).abs()[[*FIGURES, "pvalue"]]
    apart[FIGURES] = apart[FIGURES].div(unit.fillna(1.0), axis=0)
    same = (now == before) | (now.isna() & before.isna())
    return apart.fillna(np.inf).mask(same, 0.0).max(axis=1)


def main(file, *panels):
    found = (each for slopes in (False, True) for each in run(tables, panels, slopes))
    now = pd.concat({(name, describe(model)): table for name, model, table in found}, names=KEYS)
    if not Path(file).exists():
        return now.to_csv(file)
    before = pd.read_csv(file, index_col=KEYS).loc[now.index]
    apart = moves(now, before)
    for row in apart.index[apart > TOLERANCE]:
        print(*row, f"\n  was {before.loc[row].tolist()}\n  is  {now.loc[row].tolist()}")
    fits = len(now.index.droplevel(-1).unique())
    print(f"{np.sum(apart > TOLERANCE)} of {len(now):,} rows in {fits} fits have moved.")
    print(f"The others moved by at most {apart[apart <= TOLERANCE].max():.1g}.")
    return bool((apart > TOLERANCE).any())


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
