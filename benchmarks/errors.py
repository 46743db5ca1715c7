"""Time each structure of the errors beside nlme, and against the rows.

    python benchmarks/errors.py [case ...]

Needs Rscript with nlme. Each tool starts from a data frame and a formula, after a warm-up on small
data. Ours is the fit with all intervals, and nlme's the fit alone. Run nothing else meanwhile.
"""

import sys

import numpy as np
from panels import formula_of, run_r, synthetic, timed

from ecpanel import ErrorComponents

PERIODS, PRESENT, RHO = 10, 0.9, 0.7
ENTITIES = 11_112  # about 100,000 rows
AR1, NOISE, NONE = {"errors": "ar1"}, {"errors": "ar1+noise"}, {"effects": "none"}
LME = "lme(formula, data, ~ 1 | entity, method = 'ML', control = list(returnObject = TRUE), "
GLS = "gls(formula, data, method = 'ML', "
BY_PERIOD = "weights = varIdent(form = ~ 1 | time))"
CASES = {
    "by period": ({"variance_by": "time"}, LME + BY_PERIOD),
    "by region": ({"variance_by": "region"}, LME + "weights = varIdent(form = ~ 1 | region))"),
    "AR(1) by period": (
        AR1 | {"variance_by": "time"},
        LME + "corAR1(form = ~ time | entity), " + BY_PERIOD,
    ),
    "noise": (NOISE, LME + "corExp(form = ~ time | entity, nugget = TRUE))"),
    "no effects": (AR1 | NONE, GLS + "corAR1(form = ~ time | entity))"),
    "no grid": (AR1 | {"time": "age"}, LME + "corCAR1(form = ~ age | entity))"),
    "noise, no grid": (
        NOISE | {"time": "age"},
        LME + "corExp(form = ~ age | entity, nugget = TRUE))",
    ),
}
NLME = """
suppressMessages(library(nlme))
arguments <- commandArgs(TRUE)
invisible(lme(distance ~ age, Orthodont, ~ 1 | Subject, corAR1()))
data <- read.csv(arguments[1])
formula <- as.formula(arguments[2])
seconds <- system.time(fit <- eval(str2lang(arguments[3])))[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)))
"""


def panel(entities, options):
    """Return the synthetic panel's regressors, and an outcome from the model with these options."""
    frame, rng = synthetic(entities, PERIODS, PRESENT), np.random.default_rng(1)
    cells, shape = (frame.entity, frame.time), (entities, PERIODS)
    ages, errors = (
        np.arange(PERIODS) + rng.uniform(0, 0.9, shape) * ("time" in options),
        rng.normal(size=shape),
    )
    for period, phi in enumerate((RHO * ("errors" in options)) ** np.diff(ages).T, 1):
        errors[:, period] = phi * errors[:, period - 1] + np.sqrt(1 - phi**2) * errors[:, period]
    frame = frame.assign(age=ages[cells], region=frame.entity % 6)
    spread = 1 + frame[options["variance_by"]] / 10 if "variance_by" in options else 1.0
    y = 1 + frame.x1 + frame.x2 / 2 + frame.x3 / 3 + spread * errors[cells]
    y += rng.normal(0, 0.7, entities)[frame.entity] * ("effects" not in options)
    y += rng.normal(0, 0.7, len(y)) * (options.get("errors") == NOISE["errors"])
    return frame.assign(y=y)


def analyse(frame, options):
    options = {"entity": "entity", "time": "time", "effects": "entity"} | options
    fit = ErrorComponents.from_formula(formula_of(frame), frame, **options).fit()
    fit.conf_int()
    return fit


def main(names):
    for name in names or CASES:
        options, call = CASES[name]
        analyse(panel(2000, options), options)
        small, large = panel(ENTITIES, options), panel(10 * ENTITIES, options)
        seconds, fit = timed(lambda f=small, o=options: analyse(f, o), budget=4)
        longer, _ = timed(lambda f=large, o=options: analyse(f, o), budget=0)
        theirs, loglik = run_r(NLME, small, formula_of(small), call)
        print(
            f"{name}: {seconds:.3g} s for {len(small):,} rows; nlme {theirs:.3g} s, or "
            f"{theirs / seconds:.1f} times as long (target: 10), with a log-likelihood "
            f"{loglik - fit.loglik:+.1e} from ours. Ten times the rows take "
            f"{longer / seconds:.1f} times as long (target: at most 12).",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
