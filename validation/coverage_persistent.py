"""Coverage of 95% intervals when the period effects persist, by REML.

    python validation/coverage_persistent.py --samples 400

There are 20 entities, with a variance of 1 as the errors have. `z` varies only over time, and is
AR(1) with a correlation of 0.8. Writes coverage_persistent.csv, where `walk` is the percentage of
fits whose correlation has run to 1.
"""

import numpy as np
import pandas as pd
from coverage_cells import autoregress
from level_study import main

from ecpanel import ErrorComponents

ENTITIES, VARIANCE, STEP = 20, 0.5, 0.1
DESIGNS = {"no variance": None, "correlation 0.5": 0.5, "correlation 0.9": 0.9, "random walk": 1.0}
CELLS = [{"periods": periods, "design": design} for periods in (6, 20, 50) for design in DESIGNS]


def sample(cell, rng):
    """Return a fit, and the true values to cover. A walk is tested as a correlation of 0.9999."""
    rho, periods = DESIGNS[cell["design"]], cell["periods"]
    shocks, truth = rng.normal(size=(1, periods)), {"z": 1.0}
    if rho is None:
        effects, truth["sigma2_time"] = 0 * shocks, 0.0
    elif rho == 1:
        effects, truth["rho_time"] = STEP**0.5 * shocks.cumsum(axis=1), 0.9999
    else:
        effects = VARIANCE**0.5 * autoregress(shocks, rho)
        truth |= {"sigma2_time": VARIANCE, "rho_time": rho}
    entity, time = np.indices((ENTITIES, periods)).reshape(2, -1)
    z = autoregress(rng.normal(size=(1, periods)), 0.8)[0, time]
    y = 1 + z + effects[0, time] + rng.normal(size=ENTITIES)[entity] + rng.normal(size=len(z))
    frame = pd.DataFrame({"entity": entity, "time": time, "z": z, "y": y})
    keys = {"entity": "entity", "time": "time", "persistent": "time"}
    return ErrorComponents.from_formula("y ~ z", frame, **keys).fit("reml"), truth


def walk(fit):
    return bool(fit._estimator.fitted.theta[-1] > 0.9999)


if __name__ == "__main__":
    main(CELLS, sample, ["LRC"], 0, __file__, __doc__, {"walk": walk})
