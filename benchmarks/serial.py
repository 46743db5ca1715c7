"""Time errors="ar1" beside nlme, and against the rows: python benchmarks/serial.py

Needs Rscript with nlme. Each tool starts from a data frame and a formula, after a warm-up on small
data. Run nothing else meanwhile.
"""

import numpy as np
from panels import formula_of, run_r, synthetic, timed
from scipy.signal import lfilter

from ecpanel import ErrorComponents

RHO = 0.6
NLME = """
suppressMessages(library(nlme))
arguments <- commandArgs(TRUE)
invisible(lme(distance ~ age, Orthodont, ~ 1 | Subject, corAR1()))
data <- read.csv(arguments[1])
seconds <- system.time({
    fit <- lme(
        as.formula(arguments[2]), data, ~ 1 | entity, corAR1(form = ~ time | entity), method = "ML"
    )
})[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)))
"""


def persistent(entities, periods=20, present=0.8):
    """Return the synthetic panel's regressors, with its variances and AR(1) errors."""
    frame, rng = synthetic(entities, periods, present), np.random.default_rng(1)
    shocks = rng.normal(size=(entities, periods))
    shocks[:, 1:] *= (1 - RHO**2) ** 0.5
    y = 1 + frame.x1 + frame.x2 / 2 + frame.x3 / 3 + rng.normal(0, 0.5**0.5, entities)[frame.entity]
    y += lfilter([1], [1, -RHO], shocks)[frame.entity, frame.time]
    shock = rng.normal(0, 0.5, periods)[frame.time]
    return {"entity": frame.assign(y=y), "twoway": frame.assign(y=y + shock)}


def analyse(frames, effects):
    frame = frames[effects]
    fit = ErrorComponents.from_formula(
        formula_of(frame), frame, entity="entity", time="time", effects=effects, errors="ar1"
    ).fit()
    fit.conf_int()
    return fit


def main():
    analyse(persistent(400), "twoway")
    small, large, seconds, fits = persistent(6250), persistent(62_500), {}, {}
    print("The fit and all intervals, with 20 periods of which 80% are present:")
    for effects in small:
        seconds[effects], fits[effects] = timed(lambda e=effects: analyse(small, e), budget=8)
        longer, _ = timed(lambda e=effects: analyse(large, e), budget=0)
        print(
            f"  {effects}: {seconds[effects]:.3g} s for 6,250 entities and {longer:.3g} s for "
            f"62,500, {longer / seconds[effects]:.1f} times as long (target: at most 12)"
        )
    print(
        f"  two-way over one-way: {seconds['twoway'] / seconds['entity']:.1f} (target: at most 5)"
    )
    taken, loglik = run_r(NLME, small["entity"], formula_of(small["entity"]))
    gap = loglik - fits["entity"].loglik
    print(f"nlme's one-way fit alone: {taken:.3g} s, log-likelihood {gap:+.1e} from ours")
    print(f"  we are {taken / seconds['entity']:.1f} times as fast (target: 10)")


if __name__ == "__main__":
    main()
