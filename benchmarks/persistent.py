"""Time persistent period effects: python benchmarks/persistent.py

The panels have 50 periods, 80% of their rows, and period effects with a correlation of 0.7. The
fits are by maximum likelihood. The comparison with glmmTMB needs Rscript. Run nothing else
meanwhile.
"""

from functools import partial

import numpy as np
from panels import fit_frame, formula_of, run_r, synthetic, timed
from scipy.signal import lfilter
from speed import beside_our_own, report

PERIODS, PRESENT, CORRELATION = 50, 0.8, 0.7
GLMMTMB = """
arguments <- commandArgs(TRUE)
invisible(glmmTMB::glmmTMB(Reaction ~ Days + (1 | Subject), lme4::sleepstudy))
data <- transform(read.csv(arguments[1]), period = factor(time), all = factor(1))
formula <- as.formula(paste(arguments[2], "+ (1 | entity) + ar1(period + 0 | all)"))
seconds <- system.time(fit <- glmmTMB::glmmTMB(formula, data))[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)))
"""


def panel(entities):
    frame, shocks = (
        synthetic(entities, PERIODS, PRESENT),
        np.random.default_rng(1).normal(size=PERIODS),
    )
    frame["y"] -= frame.groupby("time").y.transform("mean")
    return frame.assign(y=frame.y + 0.5 * lfilter([1], [1, -CORRELATION], shocks)[frame.time])


def analyse(frame, **options):
    fit = fit_frame(frame, **options)
    fit.conf_int()
    return fit


def main():
    analyse(panel(100), persistent="time")
    frame = panel(25_000)
    print(f"{len(frame):,} rows, with all intervals")
    ours, plain = (timed(partial(analyse, frame, persistent=p))[0] for p in ("time", None))
    beside_our_own("persistent", ours, "independent", plain, 3)

    frame = panel(2_500)
    seconds, fit = timed(partial(fit_frame, frame, persistent="time"))
    whole, _ = timed(partial(analyse, frame, persistent="time"))
    print(f"{len(frame):,} rows\n  our fit: {seconds:.3g} s; with all intervals: {whole:.3g} s")
    taken, loglik = run_r(GLMMTMB, frame, formula_of(frame))
    report("glmmTMB", "fit", taken, loglik - fit.loglik, whole, 20, "our fit with intervals:")


if __name__ == "__main__":
    main()
