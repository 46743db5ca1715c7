"""Coverage of 95% intervals with the structures for repeated measures, by REML.

    python validation/coverage_repeated.py --samples 1000

A trial has two arms and five visits. After each visit the patients with high scores are the more
likely to leave, so that 30% miss the last one. The earnings panels have 8 periods, with 10% of the
rows missing. Writes coverage_repeated.csv.
"""

import numpy as np
import pandas as pd
from level_study import main
from scipy.special import expit

from ecpanel import ErrorComponents

VISITS, PERIODS, LEAVING = np.arange(5), 8, -2.7
SPREAD = 1 + VISITS / 4
TRIAL = np.outer(SPREAD, SPREAD) * (0.3 + 0.7 * 0.6 ** np.abs(VISITS[:, None] - VISITS))
# The variances of the entity, of a walk's step and of the noise
WALKS = {"walk and noise": (1, 0.2, 0.5), "no walk": (1, 0, 0.5), "only a walk": (0, 0.2, 0)}
DESIGNS = ["trial", "trial's matrix", *WALKS, "arma(1,1)", "log variance"]
CELLS = [{"design": design, "entities": count} for design in DESIGNS for count in (40, 200)]
KEYS = {"entity": "entity", "time": "time"}


def trial(patients, rng, variances):
    entity, time = np.indices((patients, len(VISITS)))
    arm, baseline = entity % 2, rng.normal(size=patients)[entity]
    errors = rng.multivariate_normal(0 * VISITS, TRIAL, patients)
    leaves = rng.random(errors.shape) < expit(LEAVING + errors / SPREAD)
    columns = {"entity": entity, "time": time, "arm": arm, "baseline": baseline}
    columns["y"] = 0.5 * baseline + arm * time / 4 + errors
    stayed = leaves.cumsum(axis=1) - leaves == 0
    frame = pd.DataFrame({name: values[stayed] for name, values in columns.items()})
    formula = "y ~ baseline + arm * C(time, contr.SAS)"  # `arm` is the last visit's contrast
    fit = ErrorComponents.from_formula(formula, frame, **KEYS, errors="unstructured").fit("reml")
    truth = {"sigma2_resid[4]": TRIAL[4, 4], "corr_resid[3, 4]": TRIAL[3, 4] / SPREAD[3:].prod()}
    return fit, truth if variances else {"arm": 1.0}


def earnings(design, people, rng):
    entity, time = np.indices((people, PERIODS))
    x, shocks, noise = rng.normal(size=(3, people, PERIODS))
    if design in WALKS:
        names = "sigma2_entity", "sigma2_resid", "sigma2_noise"
        truth = dict(zip(names, WALKS[design], strict=True))
        errors = truth["sigma2_resid"] ** 0.5 * shocks.cumsum(axis=1)
        errors += truth["sigma2_noise"] ** 0.5 * noise
        options = {"errors": "random_walk+noise"}
    elif design == "arma(1,1)":
        phi, theta, lags = 0.7, -0.3, np.abs(time[0][:, None] - time[0])
        first = (1 + phi * theta) * (phi + theta) / (1 + 2 * phi * theta + theta**2)
        errors = shocks @ np.linalg.cholesky(np.where(lags, first * phi ** (lags - 1.0), 1)).T
        truth = {"sigma2_entity": 0, "sigma2_resid": 1, "phi_1": phi, "theta_1": theta}
        options = {"errors": design}
    else:
        errors, options = np.exp(0.25 * x) * noise, {"variance_formula": "x"}
        truth = {"sigma2_entity": 0, "logvar[x]": 0.5}
    y = x + errors + truth["sigma2_entity"] ** 0.5 * rng.normal(size=people)[entity]
    kept = rng.random(y.shape) < 0.9
    frame = pd.DataFrame({"entity": entity[kept], "time": time[kept], "x": x[kept], "y": y[kept]})
    model = ErrorComponents.from_formula("y ~ x", frame, **KEYS, effects="entity", **options)
    return model.fit("reml"), {"x": 1.0} | truth


def sample(cell, rng):
    design, count = cell["design"], cell["entities"]
    if design.startswith("trial"):
        return trial(count, rng, design != "trial")
    return earnings(design, count, rng)


def methods(cell):
    return ["LRC", "Satterthwaite", "Kenward-Roger"] if cell["design"] == "trial" else ["LRC"]


if __name__ == "__main__":
    main(CELLS, sample, methods, 0, __file__, __doc__)
