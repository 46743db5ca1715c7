"""Count the nonsense that the default test gives on real panels, with and without each rule.

    python validation/shipped_rules.py [--slopes] [PANEL ...]

Each panel gets each model of shipped_models.py, plain and clustered. Needs Rscript with plm. A
parameter gives nonsense if:

- it has no interval, or one without its estimate, and is not itself on a rejected bound;
- its test accepts a value outside its interval, or rejects one inside. The values are 0 and, for a
  variance, multiples of its estimate from 1e-6 to 30;
- it is a coefficient, and a limit is over half a standard error from the likelihood ratio's;
- it lies beside a rejected bound, and its test rejects 0 though the model fits as well there, by
  the likelihood ratio.

The paper's test is tried where a rule has acted. The scaling, which acts on every clustered fit, is
left to coverage_rules.py. Exits with 1 if the default gives any nonsense.
"""

import math
import sys
from collections import Counter
from contextlib import suppress

import numpy as np
from coverage_rules import PEERS, without
from shipped_models import describe, run

from ecpanel import EcpanelError, ErrorComponents
from ecpanel.lrc.hypotheses.quantities import Reader
from ecpanel.lrc.procedure import Procedure
from ecpanel.lrc.rules import RULES, SCALED
from ecpanel.lrc.testing import find_by_inversion, judge_in_full

MULTIPLES = (1e-6, 0.03, 0.3, 30)
ROUNDING = 1e-6


class Parameter:
    """One parameter of a fit, with restricted fits that all the tests share."""

    def __init__(self, fit, name):
        self.fit, self.name = fit, name
        self.objective, self.maxima = fit._estimator.objective, fit._estimator.maxima
        self.default = default = without(None, self.objective, self.maxima)
        self.quantity = Reader(self.objective, default.free).quantity(name)
        self.estimate, self.gradient = self.quantity.at(default.free.theta)
        values, self.restricted = {0.0}, {}
        if name.startswith("sigma2_"):
            values |= {multiple * self.estimate for multiple in MULTIPLES}
        for value in values:
            with suppress(EcpanelError):  # it may lie at a pole
                null = self.quantity.null(value)
                self.restricted[value] = null, default.restrict(null, self.maxima, True)

    def limits(self, procedure):
        procedure.choose(self.gradient[None])
        interval, _, rules = find_by_inversion(procedure, self.quantity, self.name, 0.95, False)
        return interval, set(rules) - {SCALED}

    def nonsense(self, procedure):
        """Describe the first fault of a procedure, if any, and name the rules that acted."""
        try:
            (lower, upper), acted = self.limits(procedure)
            outcomes = {
                value: judge_in_full(procedure, null, self.name, maxima)[0]
                for value, (null, maxima) in self.restricted.items()
            }
        except EcpanelError as error:
            return str(error), set(RULES) - {SCALED}
        acted = acted.union(*(outcome.rules for outcome in outcomes.values())) - {SCALED}
        interval = f"[{lower:.4g}, {upper:.4g}]"
        faults = [
            f"p = {outcome.p_value:.2g} at {value:.3g} beside {interval}"
            for value, outcome in outcomes.items()
            if (outcome.p_value > 0.05) != (lower <= value <= upper)
        ]
        exempt = self.default.rules.step.is_on_rejected_bound(self.gradient[None])
        inside = lower - ROUNDING <= self.estimate <= upper + ROUNDING
        if not (inside or exempt or math.isnan(self.estimate)):
            faults.insert(0, f"{self.estimate:.4g} beside {interval}")
        if acted and self.name in self.fit.params and not self.objective.incidental:
            ratio = self.limits(Procedure(self.objective, self.maxima, PEERS["LR"]))[0]
            apart = np.abs(np.subtract(ratio, (lower, upper))).max()
            if apart > self.fit.std_errors[self.name] / 2:
                faults.append(f"{apart / self.fit.std_errors[self.name]:.1f} errors from LR")
        if self.default.rules.step.rejects_bounds and not exempt and 0.0 in outcomes:
            ratio = self.fit.test({self.name: 0}, method="lr", calibration="scaled").pval
            if outcomes[0.0].p_value < 0.05 < ratio and self.name not in self.fit.params:
                faults.append(f"p = {outcomes[0.0].p_value:.2g} at 0, and by LR {ratio:.2g}")
        return next(iter(faults), None), acted


def faults_of(parameter):
    """Return what is wrong with the default, with the paper's test, and without each rule."""
    objective, maxima = parameter.objective, parameter.maxima
    faults = {}
    faults["default"], acted = parameter.nonsense(without(None, objective, maxima))
    if acted:
        faults["paper"] = parameter.nonsense(Procedure(objective, maxima, PEERS["paper"]))[0]
    for rule in acted:
        faults[rule] = parameter.nonsense(without(rule, objective, maxima))[0]
    return {test: fault for test, fault in faults.items() if fault}


def check(arguments):
    """Of the coefficients and of a model's many variances, only the first two are tried."""
    model, found = ErrorComponents.from_formula(**arguments), {}
    for cov_type in ("unadjusted", "clustered"):
        fit = model.fit(cov_type=cov_type)
        levels = [name for name in model.param_names if name.startswith("sigma2_resid[")]
        skipped = [*fit.params.index[2:], *levels[2:]]
        for name in (name for name in model.param_names if name not in skipped):
            found[cov_type, name] = faults_of(Parameter(fit, name))
    return found


def main():
    counts, parameters = Counter(), 0
    panels = [word for word in sys.argv[1:] if word != "--slopes"]
    for panel, arguments, found in run(check, panels, "--slopes" in sys.argv):
        parameters += len(found)
        for (cov_type, name), faults in found.items():
            counts.update(list(faults))
            for test, fault in faults.items():
                model = f"{panel}, {describe(arguments)}, {cov_type}"
                print(f"{test:22}{model}: {name}: {fault}", flush=True)
    print(f"Nonsense among {parameters} parameters:")
    for test in ("default", "paper", *(rule for rule in RULES if rule != SCALED)):
        print(f"{test if test not in RULES else f'without {test}':30}{counts[test]}")
    return bool(counts["default"])


if __name__ == "__main__":
    sys.exit(main())
