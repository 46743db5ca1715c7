"""Test a regressor of pure noise that varies only over time, on seven real panels.

    python validation/placebo.py --samples 200 [--trend --output validation/placebo_trend.csv]

The placebo is AR(1) with a correlation of 0.8. A sound 5% test rejects it in 5% of the trials. For
the power, the outcome gets a true effect, whose changes are half as large as those of the period
effects. `advised` is the persistent model where the first fit's summary or diagnostics advise it,
and `diagnosed` where the diagnostics do. `--trend` gives the models in levels a linear trend.
Needs Rscript with plm. Writes placebo.csv, in percent.
"""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_cells import autoregress
from level_study import read_options, workers
from shipped_panels import CASES, load_all

from ecpanel import EcpanelWarning, ErrorComponents
from ecpanel.postfit.diagnostics.period_effects import durbin_watson
from ecpanel.postfit.diagnostics.reliance import resting_on_periods

PANELS = ["Cigar", "Crime", "EmplUK", "Gasoline", "Grunfeld", "Produc", "SumHes"]
CORRELATION, EFFECT = 0.8, 0.5


def differenced(formula, rows, entity):
    """Regressors that never change drop out."""
    outcome, terms = formula.split(" ~ ")
    fixed = [name for name in rows if rows.groupby(entity)[name].nunique().max() == 1]
    kept = [f"diff({term})" for term in terms.split(" + ") if term not in fixed]
    return f"diff({outcome}) ~ {' + '.join(kept)}"


def trial(case, rows, formulas, size, seed):
    """A test of 0 on the outcome with an effect b is the test of −b on the outcome without it."""
    period = pd.factorize(rows[case.time], sort=True)[0]
    placebo = autoregress(
        np.random.default_rng(seed).normal(size=(1, period.max() + 1)), CORRELATION
    )
    rows = rows.assign(z=placebo[0, period])
    build = partial(ErrorComponents.from_formula, data=rows, entity=case.entity, time=case.time)
    with warnings.catch_warnings(action="ignore", category=EcpanelWarning):
        fits = {
            "independent": build(f"{formulas[0]} + z").fit(),
            "persistent": build(f"{formulas[0]} + z", persistent="time").fit("reml"),
            "differences": build(f"{formulas[1]} + diff(z)").fit("reml"),
        }
        found = {
            (what, route): fit.test({fit.params.index[-1]: value}).pval < 0.05
            for what, value in (("size", 0.0), ("power", -size))
            for route, fit in fits.items()
        }
    fitted = fits["independent"]._estimator.fitted
    fires = durbin_watson(fitted, np.arange(period.max() + 1))[1] < 0.05
    noted = "z" in resting_on_periods(fitted)
    for what in ("size", "power"):
        for route, refits in ("advised", fires or noted), ("diagnosed", fires):
            found[what, route] = found[what, "persistent" if refits else "independent"]
    return found


def main():
    options, table = read_options(__file__, __doc__, ("--trend", {"action": "store_true"})), {}
    with tempfile.TemporaryDirectory() as folder:
        frames = load_all(Path(folder))
    with workers(options.jobs) as pool:
        for number, case in enumerate(case for case in CASES if case.name in PANELS):
            rows = frames[case.name]
            effects = case.model(rows).fit("reml").predicted_effects("time").effect
            size = EFFECT * effects.diff().std() / (2 - 2 * CORRELATION) ** 0.5
            in_levels = case.formula + f" + {case.time}" * options.trend
            formulas = in_levels, differenced(case.formula, rows, case.entity)
            seeds = [[number, index] for index in range(options.samples)]
            found = pool.map(partial(trial, case, rows, formulas, size), seeds, chunksize=10)
            shares = 100 * pd.DataFrame(found).mean()
            table[case.name] = {"periods": len(effects), "samples": options.samples}
            table[case.name] |= {" ".join(key): round(share, 1) for key, share in shares.items()}
            print(case.name, table[case.name], flush=True)
    pd.DataFrame(table).T.rename_axis("panel").to_csv(options.output)


if __name__ == "__main__":
    main()
