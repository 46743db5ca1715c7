"""Coverage of 95% intervals in growth curves, on and near the boundary.

    python validation/coverage_slopes.py

The model is y = (1 + a) + (0.5 + b) t + e for t = 0, ..., 5, with σ_e² = 1 and each entity's own
(a, b). Writes coverage_slopes.csv, where `singular` is the percentage of fits whose covariance
matrix of (a, b) is singular.
"""

import numpy as np
import pandas as pd
from coverage_cells import standard
from level_study import main

from ecpanel import ErrorComponents

PERIODS, TREND, FEW = 6, 0.5, 20
DESIGNS = {  # the variances of a and b, and their correlation
    "interior": (1.0, 0.25, 0.3),
    "slope at 0": (1.0, 0.0, 0.0),
    "slope near 0": (1.0, 0.005, 0.0),
    "intercept at 0": (0.0, 0.25, 0.0),
    "both at 0": (0.0, 0.0, 0.0),
    "correlation at +1": (1.0, 0.25, 1.0),
    "correlation near -1": (1.0, 0.25, -0.95),
}
CELLS = [{"entities": count, "design": design} for count in (200, FEW) for design in DESIGNS]


def sample(cell, rng):
    """Return a fit, and the true values to cover."""
    intercept, slope, correlation = DESIGNS[cell["design"]]
    shape = cell.get("shape", "normal")
    first, second = standard(rng, shape, (2, cell["entities"]))
    a = intercept**0.5 * first
    b = slope**0.5 * (correlation * first + (1 - correlation**2) ** 0.5 * second)
    entity, t = np.indices((cell["entities"], PERIODS)).reshape(2, -1)
    y = 1 + a[entity] + (TREND + b[entity]) * t + standard(rng, shape, len(t))
    frame = pd.DataFrame({"id": entity, "t": t, "y": y})
    truth = {"t": TREND, "sigma2_id": intercept, "sigma2_id[t]": slope}
    truth["cov_id[Intercept, t]"] = correlation * (intercept * slope) ** 0.5
    if intercept and slope:
        truth["corr_id[Intercept, t]"] = correlation
    model = ErrorComponents.from_formula("y ~ t + (1 + t | id)", frame)
    return model.fit(cov_type=cell.get("cov_type", "unadjusted")), truth


def methods(cell):
    return ["Wald", "LR", "LRC", *["bootstrap"] * (cell["entities"] == FEW)]


def singular(fit):
    """Say whether a variance is 0 or the correlation is ±1, to rounding error."""
    (intercept, covariance), (_, slope) = fit.effect_covariance("id").to_numpy()
    return bool(covariance**2 >= (1 - 1e-8) * intercept * slope)


if __name__ == "__main__":
    main(CELLS, sample, methods, 0, __file__, __doc__, {"singular": singular})
