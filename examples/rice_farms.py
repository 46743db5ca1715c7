"""Reproduce the two rice-farm tables of Dufour and Tuvaandorj (2025), arXiv:2510.17070."""

import math

import pandas as pd

from ecpanel import ErrorComponents
from ecpanel.datasets import load_rice_farms

FORMULA = "log(goutput) ~ 1 + log(seed) + log(totlabor) + log(size)"

# The published LRC_α and t intervals, under each table's title, level and number of decimals.
PUBLISHED = {
    ("Coefficients", 0.95, 2): {
        "Intercept": ((5.39, 6.15), (5.39, 6.16)),
        "log(seed)": ((0.15, 0.24), (0.15, 0.25)),
        "log(totlabor)": ((0.17, 0.27), (0.17, 0.28)),
        "log(size)": ((0.52, 0.62), (0.51, 0.63)),
    },
    ("Variances", 0.95, 3): {
        "sigma2_resid": ((0.087, 0.104), (0.086, 0.104)),
        "sigma2_entity": ((0.015, 0.031), (0.014, 0.031)),
        "sigma2_time": ((0.012, 0.128), (-0.005, 0.068)),
    },
    ("Variances", 0.90, 3): {
        "sigma2_resid": ((0.088, 0.102), (0.087, 0.103)),
        "sigma2_entity": ((0.016, 0.030), (0.015, 0.029)),
        "sigma2_time": ((0.014, 0.098), (0.001, 0.062)),
    },
}

GRID = """\
The published LRC_alpha limits are the outermost accepted points of a grid, with
steps of 0.01 for coefficients and 0.001 for variances: the exact limits moved
inward. The published t limits are rounded, and use the observed Hessian."""

BEYOND = """\
With six periods the asymptotic interval for sigma2_time is too short; the
bootstrap (1,999 draws) corrects that. The residuals have heavy tails; the
robust intervals allow for those and for heteroskedasticity."""

VILLAGES = """\
The farms lie in six villages (`region`). This model adds an effect for each
village, and one for each village in each season."""


def inward(lower, upper, decimals):
    """The outermost points of the grid that lie in the interval."""
    steps = 10**decimals
    return math.ceil(lower * steps) / steps, math.floor(upper * steps) / steps


def rounded(lower, upper, decimals):
    return round(lower, decimals), round(upper, decimals)


def show(limits, decimals):
    lower, upper = limits
    return f"[{lower:.{decimals}f}, {upper:.{decimals}f}]"


def replicate(fit, level, decimals, published):
    """One table: the exact limits beside the published, and whether they agree."""
    columns = {}
    methods = [("LRC_alpha", "lrc", inward), ("t", "wald", rounded)]
    for side, (title, method, convention) in enumerate(methods):
        exact = fit.conf_int(level, parameters=list(published), method=method).to_numpy().tolist()
        printed = [row[side] for row in published.values()]
        columns[title, "exact"] = [show(limits, decimals + 2) for limits in exact]
        columns[title, "published"] = [show(limits, decimals) for limits in printed]
        columns[title, "agree"] = [
            convention(*ours, decimals) == theirs
            for ours, theirs in zip(exact, printed, strict=True)
        ]
    return pd.DataFrame(columns, index=list(published))


def add_villages(two_way):
    """Fit the village model, and say what it changes."""
    model = ErrorComponents.from_formula(
        FORMULA, load_rice_farms(), entity="id", time="season",
        other_effects=["region", "region:season"],
    )  # fmt: skip
    fit = model.fit()
    test = fit.test("sigma2_region = sigma2_region:season = 0")
    print("\n\nTHE VILLAGE MODEL\n", VILLAGES, "", fit.summary, "", sep="\n")
    print(
        f"The log-likelihood rises by {fit.loglik - two_way.loglik:.1f}, and the test of the "
        f"two-way model has p = {test.pval:.1g}.\nThe seed elasticity goes from "
        f"{two_way.params['log(seed)']:.3f} to {fit.params['log(seed)']:.3f}, and the variance of "
        f"the villages' own\neffects is estimated at {fit.variance_components['sigma2_region']:g}: "
        "villages differ by season, not lastingly."
    )


def main():
    model = ErrorComponents.from_formula(FORMULA, load_rice_farms(), entity="id", time="season")
    fit = model.fit()
    print(fit.summary, "\n\nREPLICATION\n", GRID, sep="\n")
    agreements = []
    for (title, level, decimals), published in PUBLISHED.items():
        table = replicate(fit, level, decimals, published)
        agreements += table.xs("agree", axis=1, level=1).to_numpy().ravel().tolist()
        print(f"\n{title}, {level:.0%}\n{table.to_string()}")
    print(f"\n{sum(agreements)} of {len(agreements)} intervals agree with the paper.")

    print("\n\nNOT IN THE PAPER: bootstrap and robust 95% intervals\n", BEYOND, "", sep="\n")
    intervals = {
        "asymptotic": fit.conf_int(),
        "bootstrap": fit.conf_int(calibration="bootstrap", draws=1999, seed=1),
        "robust": model.fit(cov_type="robust").conf_int(),
    }
    columns = {name: table.apply(show, axis=1, decimals=4) for name, table in intervals.items()}
    print(pd.DataFrame(columns).to_string())
    add_villages(fit)


if __name__ == "__main__":
    main()
