"""The models that the manual fits, on its own panels. None has over 12,000 rows."""

from pathlib import Path

import numpy as np
import pandas as pd

from ecpanel import ErrorComponents
from ecpanel.datasets import load_rice_farms

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
YIELDS = "log(goutput) ~ log(seed) + log(totlabor) + log(size)"
EARNINGS = "lwage ~ exper + expersq + educ + C(year)"
CORRELATED = ["wks", "married", "union", "exp", "I(exp**2)", "ed"]


def read(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def young_men():
    """Read linearmodels' wage_panel from its file, so that no time goes to importing that."""
    from importlib.util import find_spec

    folder = Path(find_spec("linearmodels").origin).parent
    return pd.read_csv(folder / "datasets" / "wage_panel" / "wage_panel.csv.bz2")


def rice(terms="", **options):
    data = load_rice_farms()
    return ErrorComponents.from_formula(YIELDS + terms, data, entity="id", time="season", **options)


def earnings(formula, **options):
    return ErrorComponents.from_formula(formula, young_men(), entity="nr", time="year", **options)


def labour_demand():
    firms = read("empluk").eval("n = log(emp)").eval("w = log(wage)").eval("ys = log(output)")
    return ErrorComponents.from_formula(
        "n ~ lag(n) + lag(n, 2) + w + lag(w) + log(capital) + ys + lag(ys) + C(year)",
        firms, entity="firm", time="year", effects="entity", dynamic=True,
    ).fit(cov_type="clustered")  # fmt: skip


def cigarettes(terms, **options):
    states = read("cigar").eval(
        "packs = log(sales * pop / pop16)\ncost = log(price / cpi)\nnearby = log(pimin / cpi)\n"
        "income = log(ndi / cpi)"
    )
    return ErrorComponents.from_formula(
        f"packs ~ lag(packs) + cost + income{terms}",
        states, entity="state", time="year", dynamic=True, **options,
    ).fit()  # fmt: skip


def demand_with_cycles():
    formula = "log(sales) ~ log(price / cpi) + log(ndi / cpi)"
    keys = {"entity": "state", "time": "year", "persistent": "time"}
    return ErrorComponents.from_formula(formula, read("cigar"), **keys).fit("reml")


def returns_to_schooling():
    formula = f"lwage ~ {' + '.join(CORRELATED)} + south + smsa + bluecol + ind + sex + black"
    wages = read("wages").join(read("wages_more"))
    model = ErrorComponents.from_formula(formula, wages, entity="id", time="year", effects="entity")
    return model.fit("hausman_taylor", correlated=CORRELATED)


def trial():
    keys = {"entity": "patient", "time": "month", "errors": "unstructured"}
    formula = "bdi ~ baseline + treatment * C(month)"
    return ErrorComponents.from_formula(formula, read("btheb"), **keys).fit("reml")


def crime():
    formula = "lcrmrte ~ lprbconv + ldensity + C(year) + [lprbarr + lpolpc ~ ltaxpc + lmix]"
    model = ErrorComponents.from_formula(formula, read("crime"), entity="county", effects="entity")
    return model.fit("ec2sls")


def survey():
    men = young_men()
    weights = np.where(men.groupby("nr").lwage.transform("mean") < 1.65, 1.25, 5.0)
    return ErrorComponents.from_formula("lwage ~ (1 | nr)", men, sampling_weights=weights).fit()


def workers_and_firms():
    rng = np.random.default_rng(0)
    ability, premium = rng.normal(0, 0.7, 3000), np.sort(rng.normal(0, 0.3, 150))
    ranks = (ability[:, None] + rng.normal(0, 1.5, (3000, 2))).argsort(axis=0).argsort(axis=0)
    jobs = pd.DataFrame({"worker": np.arange(3000).repeat(4), "firm": (ranks // 20).repeat(2)})
    jobs["y"] = ability[jobs.worker] + premium[jobs.firm] + rng.normal(0, 0.5, len(jobs))
    return ErrorComponents.from_formula("y ~ (1 | worker) + (1 | firm)", jobs, sorting="firm").fit()


MODELS = {
    "rice": lambda: rice().fit(),
    "reml": lambda: rice().fit("reml"),
    "clustered": lambda: rice().fit(cov_type="clustered"),
    "swamy-arora": lambda: rice().fit("swar"),
    "villages": lambda: rice(other_effects=["region", "region:season"]).fit(),
    "iterative": lambda: rice(other_effects="region:season", solver="iterative").fit(),
    "wages": lambda: earnings("lwage ~ exper + I(exper**2) + educ * union + married").fit(),
    "farm slopes": lambda: rice(" + (log(size) | id) + (1 | season)").fit(),
    "village slopes": lambda: rice(" + (1 | id) + (1 | season) + (log(size) | region)").fit(),
    "ar1": lambda: rice(errors="ar1").fit(),
    "variance_by": lambda: rice(variance_by="region").fit(),
    "earnings, ar1": lambda: earnings(f"{EARNINGS} + (1 | nr)", errors="ar1").fit(),
    "earnings, noise": lambda: earnings(f"{EARNINGS} + (1 | nr)", errors="ar1+noise").fit(
        cov_type="robust"
    ),
    "earnings, profiles": lambda: earnings(
        f"{EARNINGS} + (1 + exper | nr)", errors="ar1+noise"
    ).fit(cov_type="robust"),
    "earnings, walk": lambda: earnings(f"{EARNINGS} + (1 | nr)", errors="random_walk+noise").fit(),
    "trial": trial,
    "labour demand": labour_demand,
    "cigarettes": lambda: cigarettes(" + nearby + C(year)", effects="entity"),
    "cigarettes, two-way": lambda: cigarettes(""),
    "persistent": demand_with_cycles,
    "hausman-taylor": returns_to_schooling,
    "instruments": crime,
    "survey": survey,
    "sorting": workers_and_firms,
}
