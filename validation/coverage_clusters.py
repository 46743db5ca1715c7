"""Coverage of the slope's 95% interval with few clusters, each of several entities.

    python validation/coverage_clusters.py [--samples 2000]

Clusters hold 2 to 8 entities, seen in 6 periods. With `shocks`, both the regressor and the errors
have a part that a cluster shares in each period, which the model lacks, and the errors are
heteroskedastic and AR(1). Writes coverage_clusters.csv.
"""

import numpy as np
import pandas as pd
from coverage_cells import autoregress, regressor
from level_study import main

from ecpanel import ErrorComponents

PERIODS = 6
CELLS = [
    {"clusters": clusters, "effects": effects, "shocks": shocks}
    for clusters in (10, 20, 50)
    for effects, shocks in [("entity", False), ("entity", True), ("twoway", True)]
]


def sample(cell, rng):
    """Return a fit, and the true values to cover."""
    count = cell["clusters"]
    cluster = np.repeat(np.arange(count), 2 + np.arange(count) % 7)
    shape = len(cluster), PERIODS
    x, noise = regressor(rng, shape), rng.normal(size=shape)
    if cell["shocks"]:
        x = (x + regressor(rng, (count, PERIODS))[cluster]) / 2**0.5
        noise = (noise + rng.normal(size=(count, PERIODS))[cluster]) / 2**0.5
        noise = autoregress(noise, 0.5) * np.sqrt(0.5 + 0.5 * x**2)
    y = 1 + x + noise + rng.normal(0, 0.5, (len(cluster), 1))
    y += rng.normal(0, 0.5, PERIODS) * (cell["effects"] == "twoway")
    entity, time = np.indices(shape).reshape(2, -1)
    frame = pd.DataFrame({"entity": entity, "time": time, "y": y.ravel(), "x": x.ravel()})
    model = ErrorComponents.from_formula(
        "y ~ x", frame, entity="entity", time="time", effects=cell["effects"]
    )
    return model.fit(cov_type="clustered", clusters=cluster[entity]), {"x": 1.0}


if __name__ == "__main__":
    main(CELLS, sample, ["LRC", "Satterthwaite"], 0, __file__, __doc__)
