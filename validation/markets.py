"""Labour markets that do not follow the model with sorting, and their true decompositions.

Workers and firms get their effects first. A firm's standing is its premium plus an amenity, and its
number of jobs is log-normal. Workers are then matched to the jobs by rank, with much noise, and a
mover is matched once more.
"""

import numpy as np
import pandas as pd

YEARS = 6
WORKER, FIRM, ERROR = 0.5, 0.1, 0.25  # their variances
ROWS = "entity", "firm", "2 cov(entity, firm)"


def market(rng, workers=6000, firms=400, movers=0.2, sorting=True, flaw=None):
    """Return a panel and its three components. A share of the workers are `movers`, once each.

    A `flaw` is "heavy tails", "unequal variances", "large firms pay more", "extreme firms are
    small" or "persistent errors".
    """

    def draw(*shape):
        return (
            rng.standard_t(5, shape) * 0.6**0.5 if flaw == "heavy tails" else rng.normal(size=shape)
        )

    ability, premium, size = draw(workers), draw(firms), rng.normal(size=firms)
    if flaw == "large firms pay more":
        premium = 0.6 * size + 0.8 * premium
    if flaw == "extreme firms are small":
        size = 0.8 * size - np.abs(premium)
    standing, chances = premium + 0.5 * rng.normal(size=firms), np.exp(0.7 * size)
    jobs = rng.choice(firms, (workers, 2), p=chances / chances.sum())
    for job in jobs.T:
        ranks = np.argsort(sorting * ability + 2.5 * rng.normal(size=workers))
        job[ranks] = job[np.argsort(standing[job] + 0.3 * rng.normal(size=workers))]
    leaves = np.where(rng.random(workers) < movers, rng.integers(1, YEARS, workers), YEARS)
    worker, year = np.indices((workers, YEARS)).reshape(2, -1)
    firm, errors = jobs[worker, 1 * (year >= leaves[worker])], draw(workers, YEARS)
    for later in range(1, YEARS) if flaw == "persistent errors" else ():
        errors[:, later] = 0.5 * errors[:, later - 1] + 0.75**0.5 * errors[:, later]
    errors = errors.ravel()
    if flaw == "unequal variances":  # noisier in small firms, and for those who move
        errors *= np.exp(0.35 * (leaves[worker] < YEARS) - 0.3 * size[firm])
    own, paid = WORKER**0.5 * ability[worker], FIRM**0.5 * premium[firm]
    x = rng.normal(size=len(worker))
    y = x + own + paid + ERROR**0.5 * errors
    (first, both), (_, second) = np.cov(own, paid, ddof=0)
    frame = pd.DataFrame({"entity": worker, "time": year, "firm": firm, "x": x, "y": y})
    return frame, pd.Series([first, second, 2 * both, ERROR * errors.var()], [*ROWS, "resid"])
