"""Coverage of 95% intervals with sampling weights, when selection depends on the outcome.

    python validation/coverage_sampling.py --samples 2000

Entities have 5 periods. One whose mean residual is low is up to four times as likely to be sampled
as one whose mean is high. In the nested design homes of three entities are sampled so. Writes
coverage_sampling.csv.
"""

import numpy as np
import pandas as pd
from coverage_cells import autoregress
from level_study import main
from scipy.special import expit

from ecpanel import ErrorComponents

PERIODS = 5
# The variances of the entity, of its slope and of its home, and the errors' correlation
DESIGNS = {
    "intercepts": (1.0, None, None, None),
    "no entity variance": (0.0, None, None, None),
    "slopes": (1.0, 0.25, None, None),
    "ar1": (1.0, None, None, 0.5),
    "nested": (1.0, None, 0.5, None),
    "no home variance": (1.0, None, 0.0, None),
    "weights ignored": (1.0, None, None, None),
}
CELLS = [{"design": design, "groups": count} for design in DESIGNS for count in (200, 1000)]


def sample(cell, rng):
    of_entity, of_slope, of_home, rho = DESIGNS[cell["design"]]
    size = 1 if of_home is None else 3
    shape = 3 * cell["groups"], size, PERIODS  # the candidates, of which enough are selected
    x, shocks = rng.normal(size=(2, *shape))
    residual = autoregress(shocks.reshape(-1, PERIODS), rho or 0.0).reshape(shape)
    effects = rng.normal(size=(2, *shape[:2], 1))
    residual += of_entity**0.5 * effects[0] + (of_slope or 0.0) ** 0.5 * effects[1] * x
    residual += (of_home or 0.0) ** 0.5 * rng.normal(size=(shape[0], 1, 1))
    means = residual.mean(axis=(1, 2))
    chance = 0.2 + 0.6 * expit(-2 * means / means.std())
    chosen = np.flatnonzero(rng.random(len(chance)) < chance)[: cell["groups"]]
    home, member, time = np.indices((len(chosen), size, PERIODS)).reshape(3, -1)
    columns = {"home": home, "entity": size * home + member, "time": time, "x": x[chosen].ravel()}
    frame = pd.DataFrame(columns).assign(y=(1 + x + residual)[chosen].ravel())
    truth = {"Intercept": 1.0, "x": 1.0, "sigma2_entity": of_entity, "sigma2_resid": 1.0}
    options = {"entity": "entity", "time": "time", "effects": "entity"}
    if cell["design"] != "weights ignored":
        options["sampling_weights"] = 1 / chance[chosen][home]
    if of_slope is not None:
        truth["sigma2_entity[x]"], options["slopes"] = of_slope, {"entity": "x"}
    if of_home is not None:
        truth["sigma2_home"], options["other_effects"] = of_home, "home"
    if rho is not None:
        truth["rho_ar"], options["errors"] = rho, "ar1"
    return ErrorComponents.from_formula("y ~ x", frame, **options).fit(cov_type="robust"), truth


if __name__ == "__main__":
    main(CELLS, sample, ["LRC"], 0, __file__, __doc__)
