"""Time a trial with unstructured errors: python benchmarks/repeated.py

There are 8 visits, and 30% of the patients leave before the last. Our time is for the REML fit and
Kenward and Roger's contrast of the arms at each visit. The peers need Rscript, and one that is not
installed is skipped. Run nothing else meanwhile.
"""

from functools import partial

import numpy as np
import pandas as pd
from panels import run_r, timed
from speed import beside_our_own, report

from ecpanel import ErrorComponents

VISITS, FORMULA = np.arange(8), "y ~ baseline + arm * visit"
PEER = """
arguments <- commandArgs(TRUE)
if (!requireNamespace("{package}", quietly = TRUE)) quit()
library({package})
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
data$patient <- factor(data$patient)
run <- function(data) {call}
invisible(run(droplevels(data[as.integer(data$visit) < 3, ])))
seconds <- system.time(fit <- run(data))[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)))
"""
GLS = (
    f"gls({FORMULA}, data, corSymm(form = ~ as.integer(visit) | patient), "
    "varIdent(form = ~ 1 | visit))"
)
MMRM = f"mmrm({FORMULA} + us(visit | patient), data)"


def trial(patients):
    rng, spread = np.random.default_rng(0), 1 + VISITS / 7
    matrix = np.outer(spread, spread) * (0.3 + 0.7 * 0.6 ** np.abs(VISITS[:, None] - VISITS))
    errors = rng.multivariate_normal(0 * VISITS, matrix, patients)
    patient, visit = np.nonzero(rng.geometric(0.05, patients)[:, None] > VISITS)
    baseline = rng.normal(size=patients)[patient]
    y = baseline / 2 + patient % 2 * visit / 7 + errors[patient, visit]
    frame = pd.DataFrame({"patient": patient, "baseline": baseline, "y": y})
    return frame.assign(arm=np.array(["a", "b"])[patient % 2], visit=[f"v{j}" for j in visit])


def analyse(frame):
    keys = {"entity": "patient", "time": "visit", "errors": "unstructured"}
    fit = ErrorComponents.from_formula(FORMULA, frame, **keys).fit("reml")
    fit.marginal_effects("arm", by="visit", weights="equal", calibration="kenward_roger")
    return fit


def main():
    frame = trial(1000)
    analyse(frame)
    seconds, fit = timed(partial(analyse, frame))
    print(f"1,000 patients, {len(frame):,} rows: {seconds:.3g} s")
    for package, call, target in ("nlme", GLS, 10), ("mmrm", MMRM, 1):
        if found := run_r(PEER.format(package=package, call=call), frame):
            report(package, "fit", found[0], found[1] - fit.loglik, seconds, target)
    larger, _ = timed(partial(analyse, trial(10_000)))
    beside_our_own("10,000 patients", larger, "1,000", seconds, 10)


if __name__ == "__main__":
    main()
