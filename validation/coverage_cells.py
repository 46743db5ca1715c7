"""The designs of the coverage study, and one sample from each."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecpanel import ErrorComponents

# Entities, periods and the share of cells present.
DESIGNS = {
    "171x6": (171, 6, 1.0),
    "171x3": (171, 3, 1.0),
    "10x20": (10, 20, 1.0),
    "50x50": (50, 50, 1.0),
    "200x6 unbalanced": (200, 6, 0.7),
}
# sigma2_entity and sigma2_time, with sigma2_resid = 1. "inside" has the rice data's ratios.
VARIANCES = {"zero": (0.0, 0.0), "near zero": (0.01, 0.01), "inside": (0.23, 0.33)}
ERRORS = ("normal", "Laplace", "skewed", "heteroskedastic", "AR(1)")


class Cell(NamedTuple):
    design: str
    variances: str
    errors: str

    @property
    def truth(self):
        """The true parameters. Serially correlated errors leave the variances undefined."""
        truth = {"Intercept": 1.0, "x": 1.0}
        if self.errors != "AR(1)":
            entity, time = VARIANCES[self.variances]
            truth |= {"sigma2_entity": entity, "sigma2_time": time, "sigma2_resid": 1.0}
        return truth


# Other errors than normal meet every design inside, and the rice design at and near zero too.
CELLS = [
    Cell(design, variances, errors)
    for errors, design, variances in product(ERRORS, DESIGNS, VARIANCES)
    if errors == "normal" or variances == "inside" or design == "171x6"
]


def standard(rng, errors, shape):
    """Draw with mean 0 and variance 1. Both other shapes have excess kurtosis 3."""
    if errors == "Laplace":
        return rng.laplace(0, 0.5**0.5, shape)
    if errors == "skewed":
        return (rng.chisquare(4, shape) - 4) / 8**0.5
    return rng.normal(size=shape)


def autoregress(shocks, correlation):
    series = shocks.copy()
    for period in range(1, series.shape[1]):
        series[:, period] *= (1 - correlation**2) ** 0.5
        series[:, period] += correlation * series[:, period - 1]
    return series


def regressor(rng, shape):
    """Draw a regressor with an AR(1) part and an entity component."""
    x = 0.7**0.5 * autoregress(rng.normal(size=shape), 0.5)
    return x + 0.3**0.5 * rng.normal(size=(shape[0], 1))


def sample(cell, rng):
    """Return the model of one sample, with a new regressor and a new pattern of missing cells."""
    entities, periods, present = DESIGNS[cell.design]
    shape = entities, periods
    x = regressor(rng, shape)
    noise = standard(rng, cell.errors, shape)
    if cell.errors == "heteroskedastic":
        noise *= np.sqrt(0.5 + 0.5 * x**2)
    elif cell.errors == "AR(1)":
        noise = autoregress(noise, 0.5)
    first, second = np.sqrt(VARIANCES[cell.variances])
    y = 1 + x + noise + first * standard(rng, cell.errors, (entities, 1))
    y += second * standard(rng, cell.errors, periods)
    entity, time = kept = np.nonzero(rng.random(shape) < present)
    frame = pd.DataFrame({"entity": entity, "time": time, "y": y[kept], "x": x[kept]})
    return ErrorComponents.from_formula("y ~ 1 + x", frame, entity="entity", time="time")
