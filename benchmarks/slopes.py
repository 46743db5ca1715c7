"""Time random slopes beside mixedlm and mixedlm-rs: python benchmarks/slopes.py [CASE ...]

The panel has 62,500 entities and 20 periods, with 80% of the rows present. Each tool starts from a
data frame and a formula, after a warm-up on small data, and fits by maximum likelihood. No ratio is
printed unless the log-likelihoods agree. Run nothing else meanwhile.
"""

import argparse
import warnings
from functools import partial
from typing import NamedTuple

import mixedlm
from panels import peak_memory, sloped, timed
from speed import report

from ecpanel import ErrorComponents

FIXED = "y ~ 1 + x1 + x2 + x3"
ONE_WAY = f"{FIXED} + (1 + x1 | entity)"
TWO_WAY = f"{ONE_WAY} + (1 | time)"
PERIODS, PRESENT = 20, 0.8
MEMORY = 1e9  # bytes


def run_mixedlm(frame):
    return mixedlm.lmer(TWO_WAY, frame, REML=False).logLik().value


def run_mixedlm_rs(frame):
    import mixedlm_rs  # here, so that the other case runs without it

    return mixedlm_rs.mixedlm(FIXED, frame, groups="entity", re_formula="~x1").fit(reml=False).llf


class Case(NamedTuple):
    formula: str
    peer: str
    run_peer: object  # fits the same model, and returns the log-likelihood
    targets: dict  # by what we do, how many times as fast as the peer's fit that should be


CASES = {
    "twoway": Case(TWO_WAY, "mixedlm", run_mixedlm, {"fit": 5, "intervals": 1}),
    "oneway": Case(ONE_WAY, "mixedlm-rs", run_mixedlm_rs, {"fit": 2, "intervals": 1}),
}


def fit_formula(formula, frame):
    return ErrorComponents.from_formula(formula, frame).fit()


def compare(name, entities):
    case, shape = CASES[name], (entities, PERIODS, PRESENT)
    ours = partial(fit_formula, case.formula)
    small, frame, seconds = sloped(300, PERIODS, PRESENT), sloped(*shape), {}
    ours(small).conf_int()
    case.run_peer(small)

    seconds["fit"], fit = timed(lambda: ours(frame), budget=8)
    seconds["intervals"], _ = timed(lambda: ours(frame).conf_int(), budget=8)
    print(f"{name}: {case.formula}, {len(frame):,} rows, log-likelihood {fit.loglik:.5f}")
    print(
        f"  ecpanel fit: {seconds['fit']:.3g} s; with all intervals: {seconds['intervals']:.3g} s"
    )
    peak = peak_memory(*shape, make=sloped, fit=ours)
    print(f"  peak memory of a whole process: {peak / 1e6:.0f} MB", end=" ")
    print(f"(target under {MEMORY / 1e6:.0f}: {'met' if peak < MEMORY else 'MISSED'})", flush=True)

    taken, loglik = timed(lambda: case.run_peer(frame), budget=20, most=5)
    for work, target in case.targets.items():
        report(case.peer, "fit", taken, loglik - fit.loglik, seconds[work], target, f"our {work}:")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}")
    parser.add_argument("--entities", type=int, default=62_500, help="the targets are for 62,500")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="mixedlm")
    for name in options.cases or CASES:
        compare(name, options.entities)


if __name__ == "__main__":
    main()
