"""Coverage of 95% forecast intervals on real panels, with and without persistent period effects.

    python validation/forecasts.py

Each panel is cut at six origins in its second half, and the next three periods are forecast from
their regressors. The fits are by REML, with independent errors and with AR(1) ones. Needs Rscript
with plm.
"""

import tempfile
import warnings
from itertools import product
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
from shipped_panels import CASES, load_all

from ecpanel import EcpanelWarning, ErrorComponents

PANELS, ORIGINS, HORIZON = ["Cigar", "Gasoline", "Grunfeld", "Produc", "SumHes"], 6, 3


def forecasts(case, rows):
    """Yield a record for each model and origin."""
    period = rows[case.time].rank(method="dense")
    outcome = formulaic.model_matrix(case.formula, rows).lhs.iloc[:, 0]
    origins = np.linspace(period.max() // 2, period.max() - HORIZON, ORIGINS).round()
    for errors, persistent, origin in product(("independent", "ar1"), (None, "time"), origins):
        keys = {
            "entity": case.entity,
            "time": case.time,
            "errors": errors,
            "persistent": persistent,
        }
        fit = ErrorComponents.from_formula(case.formula, rows[period <= origin], **keys).fit("reml")
        found = fit.predict(rows[period.between(origin + 1, origin + HORIZON)], level=0.95)
        truth = outcome[found.index]
        yield {
            "panel": case.name,
            "errors": errors,
            "periods": "persistent" if persistent else "independent",
            "coverage": 100 * truth.between(found.lower, found.upper).mean(),
            "squared error": ((truth - found.predictions) ** 2).mean(),
        }


def main():
    warnings.simplefilter("ignore", EcpanelWarning)
    with tempfile.TemporaryDirectory() as folder:
        frames = load_all(Path(folder))
    cases = [case for case in CASES if case.name in PANELS]
    records = pd.DataFrame([row for case in cases for row in forecasts(case, frames[case.name])])
    table = records.groupby(["panel", "errors", "periods"]).agg(
        coverage=("coverage", "mean"), worst=("coverage", "min"), rmse=("squared error", "mean")
    )
    print(table.assign(rmse=table.rmse**0.5).round(3).to_string())


if __name__ == "__main__":
    main()
