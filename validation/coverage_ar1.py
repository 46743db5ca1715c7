"""Coverage of 95% intervals in the one-way model with AR(1) errors.

    python validation/coverage_ar1.py --samples 1000

The model is y = 1 + x + η + v with σ_v² = 1, and the regressor of the main study. Writes
coverage_ar1.csv.
"""

from itertools import product

import numpy as np
import pandas as pd
from coverage_cells import autoregress, regressor
from level_study import main

from ecpanel import ErrorComponents

CELLS = [
    {"design": design, "rho": rho, "entity_variance": variance}
    for design, rho, variance in product(("171x6", "48x17"), (0.0, 0.5, 0.9, 0.98), (0.0, 1.0))
]


def sample(cell, rng):
    """Return a fit, and the true values to cover."""
    shape = tuple(map(int, cell["design"].split("x")))
    x = regressor(rng, shape)
    y = 1 + x + autoregress(rng.normal(size=shape), cell["rho"])
    y += rng.normal(0, cell["entity_variance"] ** 0.5, (shape[0], 1))
    entity, time = np.indices(shape).reshape(2, -1)
    frame = pd.DataFrame({"entity": entity, "time": time, "y": y.ravel(), "x": x.ravel()})
    model = ErrorComponents.from_formula(
        "y ~ x", frame, entity="entity", time="time", effects="entity", errors="ar1"
    )
    truth = {"x": 1.0, "sigma2_entity": cell["entity_variance"], "sigma2_resid": 1.0}
    return model.fit(), truth | {"rho_ar": cell["rho"]}


if __name__ == "__main__":
    main(CELLS, sample, ["Wald", "LR", "LRC"], 3, __file__, __doc__)
