"""Check tests and intervals on every panel of plm and linearmodels, under each cov_type.

    python validation/shipped_inference.py

For every parameter, the test and the interval must agree about zero, and no null with a likelihood
ratio above 100 may get a negative statistic. sigma2_resid must have a positive lower limit. Needs
Rscript with plm. Exits with 1 on any fault.
"""

import sys
import tempfile
import warnings
from pathlib import Path

from shipped_panels import CASES, load_all

from ecpanel import EcpanelWarning

DISTANCES = (-1000, -100, -30, -10, 10, 30, 100, 1000)  # in standard errors
MULTIPLES = (1e-6, 1e-3, 0.03, 0.3, 3, 30, 1e3)  # of a variance


def remote_nulls(table):
    """Yield nulls far from the estimate, for each parameter and for the effects' total."""
    variances = table.estimate[table.index.str.startswith("sigma2_")]
    for name, row in table.iterrows():
        values = [0.0, *(row.estimate + distance * row.std_error for distance in DISTANCES)]
        if name in variances:
            values += [multiple * row.estimate for multiple in MULTIPLES]
            values = [v for v in values if v > 0 or (v == 0 and name != "sigma2_resid")]
        yield from ({name: value} for value in values)
    total = " + ".join(variances.index[:-1])
    yield from ({total: multiple * variances.iloc[:-1].sum()} for multiple in (0, *MULTIPLES))


def check(fit):
    """Return the faults of one fit, and the statistics of its remote nulls."""
    table, faults, statistics = fit.tidy(), [], []
    if not table.lower["sigma2_resid"] > 0:
        faults.append("sigma2_resid has no positive lower limit")
    for name, row in table.iloc[:-1].iterrows():
        if (fit.test({name: 0}).pval > 0.05) != (row.lower <= 0 <= row.upper):
            faults.append(f"the test and the interval disagree about {name} = 0")
    for null in remote_nulls(table):
        if fit.test(null, method="lr").stat > 100:
            statistics.append(fit.test(null).stat)
            if statistics[-1] < 0:
                faults.append(f"{null} has the statistic {statistics[-1]:.4g}")
    return faults, statistics


def main():
    with tempfile.TemporaryDirectory() as name:
        frames = load_all(Path(name))
    warnings.simplefilter("ignore", EcpanelWarning)
    failures = nulls = 0
    for case in CASES:
        model = case.model(frames[case.name])
        for cov_type in ("unadjusted", "robust", "clustered"):
            faults, statistics = check(model.fit(cov_type=cov_type))
            failures, nulls = failures + len(faults), nulls + len(statistics)
            print(f"{case.name:12}{cov_type:11}{len(statistics):4} remote nulls, ", end="")
            print(f"least statistic {min(statistics):.1f}", *faults, sep="\n    ")
    print(f"{failures} faults in {3 * len(CASES)} fits and {nulls} remote nulls")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
