"""Time many crossed slopes, and the bootstrap: python benchmarks/many_slopes.py [CASE ...]

The peers are mixedlm and lme4, and a target refers to the faster of their fits. Each tool starts
from a data frame and a formula, after a warm-up, and fits by maximum likelihood. A peer may stop
below our log-likelihood; ours must not be below theirs. Needs Rscript with lme4 and nlme. Run
nothing else meanwhile.
"""

import argparse
import io
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import mixedlm
import numpy as np
import pandas as pd
from panels import run_r, timed
from slopes import fit_formula
from speed import AGREEMENT, LME4, beside_our_own

sys.path.append(str(Path(__file__).resolve().parents[1] / "validation"))
from experiments import experiment, maximal_formula

WORK = {
    "fit": lambda fit: fit,
    "with the coefficients' intervals": lambda fit: fit.conf_int(parameters=fit.params.index),
    "with the summary": lambda fit: str(fit.summary(progress=False)),
}
DRAWS = 999
BOOTSTRAP = """
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
invisible(lmer(Reaction ~ Days + (1 | Subject), sleepstudy))
data <- read.csv(arguments[1])
cat(system.time({
    fit <- lmer(as.formula(arguments[2]), data, REML = FALSE)
    draws <- as.integer(arguments[3])
    suppressWarnings(suppressMessages(confint(fit, method = "boot", nsim = draws)))
})[["elapsed"]])
"""


def compare(frame, formula, targets):
    """`targets` has for each kind of work, in turn, the most it may take of the peer's fit."""
    taken, peer = timed(lambda: mixedlm.lmer(formula, frame, REML=False), budget=2, most=5)
    peers = {"mixedlm": (taken, peer.logLik().value), "lme4": run_r(LME4, frame, formula, "fit")}
    ours = fit_formula(formula, frame).loglik
    for name, (seconds, loglik) in peers.items():
        verdict = "; OURS IS LOWER" if loglik > ours + AGREEMENT else ""
        print(f"  {name}: {seconds:.3g} s, log-likelihood {loglik - ours:+.1e} from ours{verdict}")
    fastest = min(seconds for seconds, _ in peers.values())
    for (what, work), most in zip(WORK.items(), targets, strict=False):
        seconds, _ = timed(lambda work=work: work(fit_formula(formula, frame)), budget=2)
        beside_our_own(what, seconds, "the faster peer", fastest, most)


def crossed(terms, bar, targets, seeds):
    for seed in range(seeds):
        frame = experiment(np.random.default_rng([33, seed]), terms)
        print(f"{terms} terms with {bar}, seed {seed}: {len(frame):,} rows")
        compare(frame, maximal_formula(frame, bar), targets)


def body_weight(seeds):
    export = ["Rscript", "-e", "write.csv(nlme::BodyWeight, row.names = FALSE)"]
    frame = pd.read_csv(io.BytesIO(subprocess.run(export, capture_output=True, check=True).stdout))
    formula = "weight ~ Time * factor(Diet) + (Time | Rat)"
    print(f"BodyWeight: {formula}, {DRAWS} draws")
    for seed in range(seeds):
        options = {"calibration": "bootstrap", "draws": DRAWS, "seed": seed, "progress": False}
        ours, _ = timed(lambda o=options: str(fit_formula(formula, frame).summary(**o)), budget=0)
        (theirs,) = run_r(BOOTSTRAP, frame, formula, str(DRAWS))
        beside_our_own("the bootstrap summary", ours, "lme4's confint", theirs, 1)


CASES = {
    "4correlated": partial(crossed, 4, "|", (0.33, 2, 10)),
    "4uncorrelated": partial(crossed, 4, "||", (0.33, 2, 10)),
    "6uncorrelated": partial(crossed, 6, "||", (1,)),
    "8uncorrelated": partial(crossed, 8, "||", (1,)),
    "bootstrap": body_weight,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    small = experiment(np.random.default_rng(0), 2, 10, 8)
    str(fit_formula(maximal_formula(small), small).summary)
    mixedlm.lmer(maximal_formula(small), small, REML=False)
    for name in options.cases or CASES:
        CASES[name](options.seeds)


if __name__ == "__main__":
    main()
