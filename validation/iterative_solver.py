"""The iterative solver against the exact one: python validation/iterative_solver.py [DESIGN ...]

Needs Rscript with lme4, mlmRev and dslabs. Each real design is fitted with its own outcome, by ML,
REML and clustered, and then with outcomes drawn at ratios from 0 to 100. Exits with 1 if an
estimate or a limit is over 0.02 standard errors from the exact one, or a log-likelihood over 0.2.
"""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from ecpanel import ErrorComponents

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
from panels import matched

RATIOS = [(0, 0), (0, 1), (0.01, 0.01), (1, 0), (1, 1), (100, 1), (1, 100), (100, 100)]


def from_r(package, name):
    code = f"data({name}, package='{package}'); write.csv({name}, row.names=FALSE)"
    done = subprocess.run(["Rscript", "-e", code], capture_output=True, check=True)
    return pd.read_csv(io.BytesIO(done.stdout))


def insteval():
    data = from_r("lme4", "InstEval")
    return data.assign(x=data.service), ["s", "d", "dept"]


def star():
    data = from_r("mlmRev", "star").dropna(subset=["math", "cltype"])
    return data.assign(y=data.math, x=1 * (data.cltype == "small")), ["id", "tch", "sch"]


def movielens():
    data = from_r("dslabs", "movielens")
    return data.assign(y=data.rating, x=data.timestamp / 1e9), ["movieId", "userId"]


def islands():
    """One worker in a hundred moves in a year, and never to another market."""
    data = matched(12000, 1500, moving=0.01, staying=1.0)
    return data.assign(x=data.x1), ["entity", "firm", "time"]


def chain():
    """Each of 1,200 firms shares three workers with the next, and none with any other."""
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(3600), 4)
    firm = rng.permutation(1201)[worker // 3 + np.tile([0, 0, 1, 1], 3600)]
    data = pd.DataFrame({"worker": worker, "firm": firm, "x": rng.normal(size=len(firm))})
    return drawn(data, ["worker", "firm"], (6, 1.5)), ["worker", "firm"]


DESIGNS = {design.__name__: design for design in (insteval, star, movielens, islands, chain)}


def drawn(data, factors, ratios):
    """Return the data with a new outcome. A third factor has a ratio of 0.05."""
    rng = np.random.default_rng(1)
    y = data.x + rng.normal(size=len(data))
    for factor, ratio in zip(factors, (*ratios, 0.05), strict=False):
        codes, labels = pd.factorize(data[factor])
        y = y + rng.normal(0, ratio**0.5, len(labels))[codes]
    return data.assign(y=y)


def gaps(iterative, exact, factors):
    """Return how far apart two fits are."""
    ours, theirs, record = iterative.tidy(), exact.tidy(), iterative.convergence
    # Where tidy withholds a standard error, a quarter of the interval stands in.
    unit = theirs.std_error.fillna((theirs.upper - theirs.lower) / 4)
    apart = (ours - theirs).abs().div(unit, axis=0).max()
    found = {"stated": record.error, "estimate": apart.estimate}
    found |= {"limit": max(apart.lower, apart.upper), "stated loglik": record.loglik_error}
    found["loglik"] = abs(iterative.loglik - exact.loglik)
    ours, theirs = (pd.concat(map(fit.predicted_effects, factors)) for fit in (iterative, exact))
    varies = theirs.std_dev.to_numpy() > 0
    (effect, spread), (wanted, unit) = ours.to_numpy()[varies].T, theirs.to_numpy()[varies].T
    found["effect"] = np.abs((effect - wanted) / unit).max(initial=0)
    return found | {"std_dev": np.abs(spread / unit - 1).max(initial=0)}


def compare(name):
    data, factors = DESIGNS[name]()
    formula = " + ".join(["y ~ x", *(f"(1 | {factor})" for factor in factors)])
    outcomes = {"own": data} | {str(pair): drawn(data, factors, pair) for pair in RATIOS}
    for outcome, frame in outcomes.items():
        models = [
            ErrorComponents.from_formula(formula, frame, solver=solver)
            for solver in ("iterative", "exact")
        ]
        for options in [("ml",), *[("reml",), ("ml", "clustered")] * (outcome == "own")]:
            found = gaps(*(model.fit(*options) for model in models), factors)
            print(name, outcome, *options, *(f"{k} {v:.4f};" for k, v in found.items()), flush=True)
            yield {"design": name, **found}


if __name__ == "__main__":
    table = pd.DataFrame(row for name in sys.argv[1:] or DESIGNS for row in compare(name))
    print(table.groupby("design", sort=False).max().round(4).to_string())
    sys.exit(int(table[["estimate", "limit"]].max(axis=None) > 0.02 or table.loglik.max() > 0.2))
