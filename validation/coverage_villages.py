"""Coverage of 95% intervals on the rice design with village and village-by-season effects.

    python validation/coverage_villages.py [--samples 2000]

Samples have the rice data's regressors and keys, and the village model's estimates as the truth,
but for the village variance. Writes coverage_villages.csv.
"""

import numpy as np
from level_study import main

from ecpanel import ErrorComponents
from ecpanel.datasets import load_rice_farms

RICE = load_rice_farms()
X = np.column_stack([np.ones(len(RICE)), np.log(RICE[["seed", "totlabor", "size"]])])
BETA = np.array([5.73, 0.154, 0.251, 0.577])
KEYS = {"entity": ["id"], "time": ["season"], "region": ["region"]}
KEYS |= {"region:season": ["region", "season"], "resid": ["id", "season"]}
CODES = {name: RICE.groupby(columns).ngroup().to_numpy() for name, columns in KEYS.items()}
VARIANCES = {"entity": 0.0235, "time": 0.034, "region:season": 0.0247, "resid": 0.0745}
# Near zero is about a third of a standard error; inside is several.
CELLS = [{"village_variance": variance} for variance in (0.0, 0.001, 0.02)]


def sample(cell, rng):
    """Return a fit, and the true values to cover."""
    variances = VARIANCES | {"region": cell["village_variance"]}
    y = X @ BETA
    for name, codes in CODES.items():
        y += rng.normal(0, variances[name] ** 0.5, codes.max() + 1)[codes]
    model = ErrorComponents.from_formula(
        "y ~ log(seed) + log(totlabor) + log(size)", RICE.assign(y=y),
        entity="id", time="season", other_effects=["region", "region:season"],
    )  # fmt: skip
    truth = {"Intercept": BETA[0], "log(seed)": BETA[1]}
    truth |= {f"sigma2_{name}": variances[name] for name in CODES if name != "resid"}
    return model.fit(), truth


if __name__ == "__main__":
    main(CELLS, sample, ["LR", "LRC"], len(CELLS), __file__, __doc__)
