"""Coverage of 95% intervals with unequal, noisy and unevenly spaced errors, for 171 entities.

    python validation/coverage_errors.py

The model is y = 1 + x + η + v on six periods, with the regressor of the main study. A cell's
`values` are those of its model's parameters, as MODELS names them. Writes coverage_errors.csv.
"""

import numpy as np
import pandas as pd
from coverage_cells import regressor, standard
from level_study import main

from ecpanel import ErrorComponents

SHAPE = (171, 6)
ENTITY, RESID, NOISE, RHO = "sigma2_entity", "sigma2_resid", "sigma2_noise", "rho_ar"
# A model's options, and its parameters. The other levels' variances run from 0.5 to 2.
MODELS = {
    "by period": ({"variance_by": "time"}, (ENTITY, f"{RESID}[0]")),
    "by entity": ({"variance_by": "entity"}, (ENTITY, f"{RESID}[0]")),
    "AR(1) by region": ({"variance_by": "region", "errors": "ar1"}, (ENTITY, f"{RESID}[0]", RHO)),
    "noise": ({"errors": "ar1+noise"}, (ENTITY, RESID, NOISE, RHO)),
    "no effects": ({"errors": "ar1", "effects": "none"}, (RESID, RHO)),
    "no grid": ({"errors": "ar1", "time": "age"}, (ENTITY, RESID, RHO)),
}
VALUES = {
    "by period": [(1, 1), (0, 1), (1, 0)],
    "by entity": [(1, 1), (0, 1)],
    "AR(1) by region": [(1, 1, 0.5), (0, 1, 0.5)],
    "noise": [(1, 1, 0.5, 0.7), (0, 1, 0.5, 0.7), (1, 1, 0, 0.7), (0, 1, 0, 0.7), (1, 0, 1, 0)],
    "no effects": [(1, 0), (1, 0.9)],
    "no grid": [(1, 1, 0.5), (0, 1, 0.5)],
}
CELLS = [
    {"model": model, "values": " ".join(map(str, own))} for model in MODELS for own in VALUES[model]
]


def sample(cell, rng):
    """Return a fit, and the true values to cover."""
    options, names = MODELS[cell["model"]]
    shape = cell.get("shape", "normal")
    truth = dict(zip(names, map(float, cell["values"].split()), strict=True))
    entity, time = np.indices(SHAPE).reshape(2, -1)
    frame = pd.DataFrame({"entity": entity, "time": time, "region": entity % 6})
    frame = frame.assign(age=time + rng.uniform(0, 0.9, len(time)), x=regressor(rng, SHAPE).ravel())

    times, errors = (
        frame[options.get("time", "time")].to_numpy().reshape(SHAPE),
        standard(rng, shape, SHAPE),
    )
    for period, phi in enumerate(truth.get(RHO, 0.0) ** np.diff(times).T, 1):
        errors[:, period] = phi * errors[:, period - 1] + np.sqrt(1 - phi**2) * errors[:, period]
    variances = truth.get(RESID)
    if "variance_by" in options:
        level = frame[options["variance_by"]]
        variances = np.append(truth[names[1]], np.geomspace(0.5, 2, level.max()))[level]
    y = 1 + frame.x + np.sqrt(variances) * errors.ravel()
    y += truth.get(ENTITY, 0) ** 0.5 * standard(rng, shape, SHAPE[0])[entity]
    y += truth.get(NOISE, 0) ** 0.5 * standard(rng, shape, len(y))
    options = {"entity": "entity", "time": "time", "effects": "entity"} | options
    model = ErrorComponents.from_formula("y ~ x", frame.assign(y=y), **options)
    fit = model.fit(cov_type=cell.get("cov_type", "unadjusted"))
    return fit, {"Intercept": 1.0, "x": 1.0} | truth


if __name__ == "__main__":
    main(CELLS, sample, ["LRC"], 0, __file__, __doc__)
