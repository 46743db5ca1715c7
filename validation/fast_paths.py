"""Compare the limits of large models with those found without the short cuts.

    python validation/fast_paths.py [WORD]

Two stay on, without which these panels would take hours: the search among starts on an
approximation, and the early end of a costly climb. In the experiments with many slopes that early
end is off in both runs, as it moves their limits by up to 1e-4 standard errors.
The panels are the benchmarks', and those of plm with many regressors; among them are variances at
zero and several maxima. WORD picks the cases that have it in their name. Needs Rscript with plm.
Exits with 1 if a limit differs by 1e-6 standard errors.
"""

import math
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from experiments import experiment, maximal_formula
from shipped_panels import load_all

from ecpanel import EcpanelWarning, ErrorComponents
from ecpanel.numerics import short_cuts

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from panels import categorised, fit_frame, synthetic, weighted

KEPT = ("APPROXIMATE_FROM", "EARLY_STOP_FROM")
REAL = [
    ("Cigar", "log(sales) ~ log(price) + C(state):year", "state", "twoway"),
    ("Crime", "lcrmrte ~ lprbarr + C(county):lpolpc", "county", "twoway"),
    ("Males", "wage ~ school + exper + industry * married + occupation + C(year)", "nr", "entity"),
    ("Produc", "log(gsp) ~ log(emp) + C(year) * unemp", "state", "entity"),
]
MOST_ROWS = 14  # of a table that the plain search is asked for


def without_periods(frame):
    """Take the period effects out of y, so that their variance is estimated at zero."""
    effects = fit_frame(frame).predicted_effects("time").effect.to_numpy()
    return frame.assign(y=frame.y - 0.99 * effects[frame.time])


def fits():
    """Yield each case's name, and the function that fits it."""
    frames = {
        "400 levels": categorised(2000, 10, 0.8, 400),
        "400 levels, a zero": without_periods(categorised(2000, 10, 0.8, 400)),
        "1M rows, 100 levels": categorised(62500, 20, 0.8, 100),
        "1M rows, weights": weighted(62500, 20, 0.8),
        "500 x 2,500": synthetic(500, 2500, 0.9),
        "5,000 x 2,000": synthetic(5000, 2000, 0.02),
    }
    for name, frame in frames.items():
        yield name, lambda frame=frame: fit_frame(frame)
    for (terms, bar), seed in product([(4, "|"), (4, "||"), (6, "||")], range(3)):
        frame = experiment(np.random.default_rng(seed), terms)
        arguments = maximal_formula(frame, bar), frame
        name = f"{terms} terms, {bar}, seed {seed}"
        yield name, lambda a=arguments: ErrorComponents.from_formula(*a).fit()
    with tempfile.TemporaryDirectory() as folder:
        shipped = load_all(Path(folder))
    for name, formula, entity, effects in REAL:
        arguments = {"formula": formula, "data": shipped[name], "entity": entity, "time": "year"}
        for options in [("ml",), ("reml", "clustered")]:
            yield (
                f"{name}, {', '.join(options)}",
                lambda a=arguments, e=effects, o=options: ErrorComponents.from_formula(
                    **a, effects=e
                ).fit(*o),
            )


def main():
    warnings.simplefilter("ignore", EcpanelWarning)
    worst = 0.0
    for name, fit_it in fits():
        if not all(word in name for word in sys.argv[1:]):
            continue
        early = math.inf if "terms" in name else short_cuts.EARLY_STOP_FROM
        with patch.multiple(short_cuts, PROFILE_FROM=0, EARLY_STOP_FROM=early):  # at any size
            fit = fit_it()
            names = fit.model.param_names
            rows = list(dict.fromkeys(names[: MOST_ROWS - 4] + names[-4:]))
            fast = fit.conf_int(parameters=rows)
        with short_cuts.switched_off(*KEPT), patch.object(short_cuts, "EARLY_STOP_FROM", early):
            plain = fit_it().tidy(parameters=rows)
        assert fast.isna().equals(plain[list(fast)].isna())
        gap = np.nanmax((fast - plain[list(fast)]).abs().div(plain.std_error, axis=0))
        zeros, maxima = (fit.variance_components == 0).sum(), len(fit.convergence.maxima)
        print(
            f"{name:28}{len(fit.params):4} regressors, {zeros} at zero, {maxima} maxima: {gap:.1e}"
        )
        worst = max(worst, gap)
    return bool(worst >= 1e-6)


if __name__ == "__main__":
    sys.exit(main())
