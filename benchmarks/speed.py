"""Time ecpanel beside mixedlm and, where R has it, lme4: python benchmarks/speed.py [CASE ...]

Each tool starts from a data frame and a formula, after a warm-up on small data. No ratio is
printed unless the log-likelihoods agree. Run nothing else meanwhile.
"""

import argparse
import shutil
import subprocess
import warnings
from typing import NamedTuple

import mixedlm
import numpy as np
import pandas as pd
from panels import (
    categorised,
    fit_frame,
    formula_of,
    grouped,
    other_effects_of,
    peak_memory,
    run_r,
    synthetic,
    timed,
    weighted,
)

from ecpanel import EcpanelError
from ecpanel.datasets import load_rice_farms

AGREEMENT = 1e-5  # of log-likelihoods


def rice():
    farms = load_rice_farms()
    logs = np.log(farms[["goutput", "seed", "totlabor", "size"]].astype(float))
    return logs.set_axis(["y", "x1", "x2", "x3"], axis=1).assign(entity=farms.id, time=farms.season)


def villages():
    return rice().assign(group=pd.factorize(load_rice_farms().region)[0])


def insteval():
    data = mixedlm.load_insteval()
    columns = {"y": data.y, "x1": data.service, "entity": data.s, "time": data.d}
    return pd.DataFrame(columns).astype(int)


class Case(NamedTuple):
    data: object
    theirs: str  # what the peers do: "fit", or "intervals", which includes the fit
    targets: dict  # by what we do, how many times as fast as mixedlm that should be


CASES = {
    "rice": Case(rice, "intervals", {"intervals": 50}),
    "6250x20": Case(lambda: synthetic(6250, 20, 0.8), "intervals", {"intervals": 500}),
    "62500x20": Case(lambda: synthetic(62500, 20, 0.8), "fit", {"intervals": 25}),
    "insteval": Case(insteval, "fit", {"fit": None}),
    "400levels": Case(lambda: categorised(2000, 10, 0.8, 400), "fit", {"fit": 5, "summary": 0.25}),
    "villages": Case(villages, "fit", {"intervals": 1}),
    "50groups": Case(lambda: grouped(6250, 20, 0.8, 50), "fit", {"fit": 10, "intervals": 1}),
    "300groups": Case(lambda: grouped(62500, 20, 0.8, 300), "fit", {"fit": 20, "intervals": 4}),
}
MEMORY = {
    "300groups": lambda: peak_memory(62500, 20, 0.8, 300, make=grouped),
}

LME4 = """
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
invisible(lmer(Reaction ~ Days + (1 | Subject), sleepstudy))
data <- read.csv(arguments[1])
seconds <- system.time({
    fit <- lmer(as.formula(arguments[2]), data, REML = FALSE)
    if (arguments[3] == "intervals") suppressMessages(confint(fit))
})[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)))
"""


def mixed_formula(frame):
    factors = ["entity", "time", *other_effects_of(frame)]
    return " + ".join([formula_of(frame), *(f"(1 | {factor})" for factor in factors)])


def run_mixedlm(frame, work):
    fit = mixedlm.lmer(mixed_formula(frame), frame, REML=False)
    if work == "intervals":
        fit.confint(method="profile")  # for the coefficients only
    return fit


def has_lme4():
    probe = ["Rscript", "-e", "library(lme4)"]
    return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode


def report(peer, work, seconds, gap, ours, target=None, what="we are"):
    line = f"  {peer} {work}: {seconds:.3g} s, log-likelihood {gap:+.1e} from ours; "
    if abs(gap) > AGREEMENT:
        print(line + "they disagree, so no ratio")
        return
    ratio = seconds / ours
    verdict = f" (target {target}x: {'met' if ratio >= target else 'MISSED'})" if target else ""
    print(f"{line}{what} {ratio:.2f}x as fast{verdict}", flush=True)


def fit_with_intervals(frame):
    fit = fit_frame(frame)
    fit.conf_int()
    return fit


def fit_with_summary(frame):
    return str(fit_frame(frame).summary)


def compare(name, with_lme4):
    case = CASES[name]
    frame = case.data()
    seconds = {}
    seconds["fit"], fit = timed(lambda: fit_frame(frame), budget=8)
    seconds["intervals"], _ = timed(lambda: fit_with_intervals(frame))
    only_intervals = seconds["intervals"] / seconds["fit"] - 1
    print(f"{name}: {len(frame):,} rows, log-likelihood {fit.loglik:.5f}")
    print(
        f"  ecpanel fit: {seconds['fit']:.3g} s; with all intervals: {seconds['intervals']:.3g} s"
    )
    print(f"  the intervals take {only_intervals:.1f} times the fit")
    if "summary" in case.targets:
        seconds["summary"], _ = timed(lambda: fit_with_summary(frame))
        print(f"  fit and summary: {seconds['summary']:.3g} s")
    if name == "62500x20":
        design = np.column_stack([np.ones(len(frame)), frame.filter(like="x")])
        floor, _ = timed(lambda: np.linalg.lstsq(design, frame.y.to_numpy(), rcond=None))
        print(
            f"  numpy lstsq: {floor:.3g} s; we take {seconds['intervals'] / floor:.1f} times that"
        )
    if name in MEMORY:
        print(f"  peak memory of a whole process: {MEMORY[name]() / 1e6:.0f} MB")

    taken, peer = timed(lambda: run_mixedlm(frame, case.theirs), budget=20, most=5)
    gap = peer.logLik().value - fit.loglik
    for ours, target in case.targets.items():
        report("mixedlm", case.theirs, taken, gap, seconds[ours], target, f"our {ours}:")
    if with_lme4:
        taken, loglik = run_r(LME4, frame, mixed_formula(frame), case.theirs)
        report("lme4", case.theirs, taken, loglik - fit.loglik, seconds[ours], None, f"our {ours}:")


def compare_bootstrap():
    frame = rice()
    fit, peer = fit_frame(frame), run_mixedlm(frame, "fit")
    options = {"calibration": "bootstrap", "seed": 1, "progress": False}
    fit.conf_int(draws=19, **options)
    ours, _ = timed(lambda: fit.conf_int(draws=1999, **options), budget=5)
    print(f"bootstrap: rice\n  ecpanel, 7 intervals with 1,999 draws: {ours:.3g} s")
    for jobs in (1, 2):
        taken, _ = timed(lambda n=jobs: mixedlm.bootMer(peer, 200, seed=1, n_jobs=n), budget=10)
        gap = peer.logLik().value - fit.loglik
        report("mixedlm", f"200 draws on {jobs} process(es)", taken, gap, ours, 1)


def beside_our_own(what, seconds, base, base_seconds, most):
    ratio = seconds / base_seconds
    print(f"  {what}: {seconds:.3g} s; {base}: {base_seconds:.3g} s; ratio {ratio:.2f}", end=" ")
    print(f"(target {most} at most: {'met' if ratio <= most else 'MISSED'})", flush=True)


def compare_category():
    frame = categorised(62500, 20, 0.8, 100)
    without = frame.drop(columns="xc")
    (taken, _), (base, _) = timed(lambda: fit_frame(frame), 5), timed(lambda: fit_frame(without))
    print(f"100levels: {len(frame):,} rows")
    beside_our_own("fit", taken, "without the category", base, 10)
    extra = peak_memory(62500, 20, 0.8, 100, make=categorised, beyond_data=True)
    print(f"  extra memory: {extra / 1e6:.0f} MB; its dummies would take {800e-6 * len(frame):.0f}")


def compare_refusal():
    """A dummy for each of 545 entities, beside regressors that never vary within one."""
    frame, rng = synthetic(545, 8, 1.0, 14), np.random.default_rng(2)
    frame["x1"], frame["code"] = rng.normal(size=545)[frame.entity], rng.permutation(frame.entity)

    def refuse():
        try:
            fit_frame(frame, f"{formula_of(frame)} + C(entity)")
        except EcpanelError as error:
            return error

    fit_frame(frame, f"{formula_of(frame)} + C(code)")  # a warm-up for balanced panels
    taken, error = timed(refuse)
    base, fit = timed(lambda: fit_frame(frame, f"{formula_of(frame)} + C(code)"))
    assert "collinear" in str(error)
    print(f"collinear: {len(frame):,} rows, {len(fit.params)} columns")
    beside_our_own("refusal", taken, "a fit with as many", base, 1)


def compare_weights():
    frame = weighted(62500, 20, 0.8)
    base, fit = timed(lambda: fit_frame(frame))
    print(f"weights: {len(frame):,} rows")
    beside_our_own("all intervals", timed(fit.conf_int)[0], "fit", base, 1)


def compare_wide_bootstrap():
    frame, options = synthetic(500, 2500, 0.9), {"calibration": "bootstrap", "progress": False}
    fit_frame(synthetic(100, 40, 0.3)).test("x1 = 1", draws=9, **options)
    base, fit = timed(lambda: fit_frame(frame))
    # Each run refits the model, so that it sets its sampler up anew.
    ours, _ = timed(lambda: fit.model.fit().test("x1 = 1", draws=99, seed=1, **options), 15, 3)
    print(f"500x2500: {len(frame):,} rows")
    print(f"  a test with 99 draws: {ours:.3g} s, or {ours / base:.1f} times the fit")


OTHERS = {
    "bootstrap": compare_bootstrap,
    "100levels": compare_category,
    "collinear": compare_refusal,
    "weights": compare_weights,
    "500x2500": compare_wide_bootstrap,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join([*CASES, *OTHERS])}")
    parser.add_argument("--no-lme4", action="store_true")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="mixedlm")
    small = synthetic(100, 40, 0.3)
    fit_with_intervals(small)
    fit_with_intervals(categorised(300, 10, 0.8, 120))
    run_mixedlm(small, "fit")
    with_lme4 = not options.no_lme4 and has_lme4()
    for name in options.cases or [*CASES, *OTHERS]:
        OTHERS[name]() if name in OTHERS else compare(name, with_lme4)


if __name__ == "__main__":
    main()
