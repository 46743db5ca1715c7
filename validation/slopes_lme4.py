"""Fit real models with random slopes beside lme4, and check what their summaries say.

    python validation/slopes_lme4.py [--summaries] [CASE ...]

Needs Rscript with lme4, nlme, mlmRev, plm and jsonlite; slopes_lme4.R lists the models. Exits
with 1 if a fit is lower than that of lme4's defaults, does not converge, or warns, or if an
interval reaches 0 for a variance that the tests tell from 0.
"""

from __future__ import annotations

import argparse
import json
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from ecpanel import ErrorComponents, ErrorComponentsResults

AGREEMENT = 1e-6  # in the log-likelihood
PLAIN = 25  # a likelihood ratio above this leaves no doubt that a variance is positive
DROPPED_ROWS = re.compile(r"dropp.*\brows?\b|\brows?\b.*dropp", re.IGNORECASE)


def fit_with_lme4() -> dict[str, Any]:
    """Return each case with its formula, its rows and lme4's two fits."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", Path(__file__).resolve().with_suffix(".R"), folder], check=True)
        cases = json.loads(Path(folder, "lme4.json").read_text())
        for name, case in cases.items():
            case["rows"] = pd.read_csv(Path(folder, f"{name}.csv"))
    return cases


def limit_faults(fit: ErrorComponentsResults) -> list[str]:
    """Describe the intervals that reach 0 although a test rejects it."""
    names = [name for name in fit.variance_components.index if name.startswith("sigma2_")]
    shown, faults = (
        fit._reported.estimates(0.95, names, {}, pvalues=True).table,
        [],
    )  # the summary's
    for name, limit, pval in shown[["lower", "pvalue"]].itertuples():
        if limit > 0:
            continue
        ratio = fit.test({name: 0}, method="lr").stat
        if not (limit == 0 and ratio <= PLAIN and pval >= 0.05):
            faults.append(f"{name} reaches {limit:g}, with LR {ratio:.1f} and p = {pval:.2g} at 0")
    return faults


def fit_faults(fit: ErrorComponentsResults, theirs: dict[str, Any]) -> list[str]:
    passes = {
        "lower than lme4's": fit.loglik - theirs["loglik"] > -AGREEMENT,
        "not converged": fit.convergence.converged,
        "other rows than lme4's": fit.nobs == theirs["nobs"],
        "other components than lme4's": len(fit.variance_components) == theirs["components"],
    }
    return [fault for fault, passed in passes.items() if not passed]


def compare(name: str, case: dict[str, Any], method: str, show: bool) -> bool:
    """Print one line, with any faults under it, and say whether the fit passes."""
    theirs, figures, summary, faults = case[method], "", "", []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = ErrorComponents.from_formula(case["formula"], case["rows"]).fit(method)
            figures = f"{fit.loglik:14.5f}{fit.loglik - theirs['loglik']:10.1e}"
            faults += fit_faults(fit, theirs)
            summary = str(fit.summary)
            with warnings.catch_warnings(action="ignore"):
                faults += limit_faults(fit)
        except Exception as error:  # one failure must not hide the other cases
            faults.append(f"{type(error).__name__}: {error}")
    messages = dict.fromkeys(str(warning.message) for warning in caught)
    faults += [f"warned: {message}" for message in messages if not DROPPED_ROWS.search(message)]
    state = ["singular"] * theirs["singular"] + ["warned"] * bool(theirs["notes"])
    print(f"{name:19}{method:5}{theirs['nobs']:6}{figures:24}  {', '.join(state)}", flush=True)
    for fault in faults:
        print(f"    FAILS: {' '.join(fault.split())}")
    if show:
        print(f"\n{case['formula']}\n{summary}\n")
    return not faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default, all")
    parser.add_argument("--summaries", action="store_true", help="print each fit's summary")
    options = parser.parse_args()
    cases = fit_with_lme4()
    if unknown := set(options.cases) - set(cases):
        parser.error(f"no case {', '.join(sorted(unknown))}; choose from {', '.join(cases)}")
    print("Columns: rows, log-likelihood, ours less lme4's, and the state of lme4's fit.\n")
    runs = [(name, method) for name in options.cases or cases for method in ("ml", "reml")]
    passed = [compare(name, cases[name], method, options.summaries) for name, method in runs]
    singular = sum(cases[name][method]["singular"] for name, method in runs)
    print(f"\n{sum(passed)} of {len(runs)} fits pass; {singular} are singular in lme4.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
