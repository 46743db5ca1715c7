"""Coverage of 95% intervals in an experiment with four terms on each of two crossed factors.

    python validation/coverage_crossed.py --samples 1000

Satterthwaite's test, which is for coefficients only, is taken on the REML fit, as lmerTest takes
it. Writes coverage_crossed.csv, where `singular` is the percentage of fits with a singular
covariance matrix.
"""

import numpy as np
from experiments import COEFFICIENTS, DEVIATIONS, ERRORS, experiment, maximal_formula
from level_study import main

from ecpanel import ErrorComponents

TERMS = ["Intercept", "x1", "x2", "x3"]
CELLS = [{"bar": bar, "fit": method} for bar in ("|", "||") for method in ("ml", "reml")]


def sample(cell, rng):
    """Return a fit, and the true values to cover."""
    frame, truth = experiment(rng), dict(zip(TERMS, COEFFICIENTS, strict=True))
    if cell["fit"] == "ml":
        for factor, deviations in DEVIATIONS.items():
            names = [f"sigma2_{factor}", *(f"sigma2_{factor}[{term}]" for term in TERMS[1:])]
            truth |= dict(zip(names, np.square(deviations), strict=True))
        truth["sigma2_resid"] = ERRORS**2
    model = ErrorComponents.from_formula(maximal_formula(frame, cell["bar"]), frame)
    return model.fit(cell["fit"]), truth


def methods(cell):
    return ["Wald", "LRC"] if cell["fit"] == "ml" else ["LRC", "Satterthwaite"]


def singular(fit):
    values = [np.linalg.eigvalsh(fit.effect_covariance(factor)) for factor in DEVIATIONS]
    return any(each[0] <= 1e-8 * each[-1] for each in values)


if __name__ == "__main__":
    main(CELLS, sample, methods, 0, __file__, __doc__, {"singular": singular})
