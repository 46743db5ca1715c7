"""Fit the classic nested and crossed data sets by ML and REML, beside lme4.

    python validation/nested_panels.py

Needs Rscript with plm, lme4, mlmRev and jsonlite. Exits with 1 if a fit is the lower one.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from ecpanel import ErrorComponents

PRODUC = "log(gsp) ~ log(pc) + log(emp) + log(hwy) + log(water) + log(util) + unemp"
CASES = {  # the package, the formula, and the factors
    "Pastes": ("lme4", "strength ~ 1", ["sample", "batch"]),
    "Produc": ("plm", PRODUC, ["state", "year", "region"]),
    "Chem97": ("mlmRev", "score ~ gcsecnt + gender", ["school", "lea"]),
    "InstEval": ("lme4", "y ~ service", ["s", "d", "dept"]),
}
SCRIPT = """
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
frame <- get(data(list = arguments[1], package = arguments[2]))
write.csv(frame, arguments[3], row.names = FALSE)
factors <- arguments[-(1:4)]
formula <- as.formula(paste(c(arguments[4], sprintf("(1 | %s)", factors)), collapse = " + "))
control <- lmerControl(calc.derivs = FALSE, optCtrl = list(xtol_abs = 1e-8, ftol_abs = 1e-9))
fits <- lapply(c(ml = FALSE, reml = TRUE), function(reml) {
  fit <- lmer(formula, frame, REML = reml, control = control)
  list(
    loglik = c(logLik(fit)), params = I(unname(fixef(fit))),
    variances = unname(c(unlist(VarCorr(fit))[factors], sigma(fit)^2))
  )
})
cat(jsonlite::toJSON(fits, digits = I(17), auto_unbox = TRUE))
"""


def main():
    print("Our log-likelihood, its gain over lme4's, and the largest gaps between the")
    print("coefficients and between the variances, in standard errors.")
    passed = True
    for name, (package, formula, factors) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            script, rows = Path(folder, "fit.R"), Path(folder, "rows.csv")
            script.write_text(SCRIPT)
            command = ["Rscript", script, name, package, rows, formula, *factors]
            fits = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
            frame = pd.read_csv(rows)
        if name == "Chem97":
            frame["gender"] = pd.Categorical(frame.gender, ["M", "F"])
        model = ErrorComponents.from_formula(
            formula, frame, entity=factors[0], other_effects=factors[1:]
        )
        for method, theirs in fits.items():
            fit = model.fit(method)
            table = fit.tidy(method="wald", information="expected")
            gain = fit.loglik - theirs["loglik"]
            gaps = (
                np.abs(table.estimate - [*theirs["params"], *theirs["variances"]]) / table.std_error
            )
            first, second = gaps[fit.params.index].max(), gaps[fit.variance_components.index].max()
            print(f"{name:9}{method:5}{fit.loglik:16.6f}{gain:10.1e}{first:9.1e}{second:9.1e}")
            passed &= gain > -1e-6 and fit.convergence.converged
    return not passed


if __name__ == "__main__":
    sys.exit(main())
