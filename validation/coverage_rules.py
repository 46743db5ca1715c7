"""Coverage of the default test, of the paper's, of the likelihood ratio, and without each rule.

    python validation/coverage_rules.py [--studies main robust ...] [--cells 0 1 ...] [--report]

The designs are those of the other coverage studies, with their seeds. `robust` adds robust fits of
the models with slopes and with unequal or noisy errors, on 171 entities, with skewed
components. Their groups are the entities, so a clustered fit is the same fit.

All the tests judge the same restricted fits. The measured rows replace those in coverage_rules.csv.
There a rule's column is the coverage without it, and `acted` is the percentage of tests on which a
rule other than the scaling acted.
"""

import warnings
from collections import defaultdict

import coverage_ar1
import coverage_cells
import coverage_clusters
import coverage_errors
import coverage_slopes
import coverage_villages
import dynamic_panels
import numpy as np
import pandas as pd
from level_study import read_options, workers

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents
from ecpanel.lrc.hypotheses.nulls import read_hypothesis
from ecpanel.lrc.options import Options
from ecpanel.lrc.procedure import Procedure
from ecpanel.lrc.rules import RULES, SCALED, Rules
from ecpanel.lrc.testing import judge_in_full

PEERS = {
    "paper": Options(calibration="asymptotic"),
    "LR": Options(method="lr", calibration="scaled"),
}
KEYS = ["study", "cell", "parameter"]
COEFFICIENTS = ("Intercept", "x", "t", "log(seed)")


def main_sample(cell, rng):
    """Fit the main study's sample with the covariance that its errors call for."""
    cell = coverage_cells.Cell(**cell)
    cov_type = {"normal": "unadjusted", "AR(1)": "clustered"}.get(cell.errors, "robust")
    return coverage_cells.sample(cell, rng).fit(cov_type=cov_type), cell.truth


def dynamic_sample(cell, rng):
    frame = dynamic_panels.sample(tuple(cell.values()), rng)
    model = ErrorComponents.from_formula(
        "y ~ lag(y) + x", frame, entity="entity", time="time", effects="entity", dynamic=True
    )
    long_run = dynamic_panels.CASES[cell["case"]][-1] / (1 - cell["lag"])
    return model.fit(), {dynamic_panels.LAG: cell["lag"], dynamic_panels.LONG_RUN: long_run}


def robust_sample(cell, rng):
    return (coverage_slopes if "entities" in cell else coverage_errors).sample(cell, rng)


ROBUST_MODELS = [{"entities": 171, "design": design} for design in coverage_slopes.DESIGNS]
ROBUST_MODELS += [c for c in coverage_errors.CELLS if c["model"] not in ("no effects", "no grid")]
STUDIES = {
    "main": ([cell._asdict() for cell in coverage_cells.CELLS], main_sample),
    "clusters": (coverage_clusters.CELLS, coverage_clusters.sample),
    "villages": (coverage_villages.CELLS, coverage_villages.sample),
    "ar1": (coverage_ar1.CELLS, coverage_ar1.sample),
    "slopes": (coverage_slopes.CELLS, coverage_slopes.sample),
    "errors": (coverage_errors.CELLS, coverage_errors.sample),
    "dynamic": (
        [dict(zip(("design", "lag", "case"), c, strict=True)) for c in dynamic_panels.CELLS],
        dynamic_sample,
    ),
    "robust": (
        [cell | {"shape": "skewed", "cov_type": "robust"} for cell in ROBUST_MODELS],
        robust_sample,
    ),
}


def without(rule, objective, maxima):
    """Return the default's procedure, less one rule."""
    procedure = Procedure(objective, maxima, Options())
    if rule == SCALED:
        procedure.test = procedure.test._replace(scaled=False)
    kept = [name for name in RULES if name != rule]
    procedure.rules = Rules(objective, procedure.free, procedure.test, kept)
    return procedure


def verdicts(fit, hypothesis):
    """Say whether each test accepts a hypothesis. A refusal does not."""
    objective, maxima = fit._estimator.objective, fit._estimator.maxima
    default, accepted = Procedure(objective, maxima, Options()), defaultdict(bool)
    try:
        null, label = read_hypothesis(hypothesis, objective, default.free)
        restricted = default.restrict(null, maxima, True)
    except EcpanelError:
        return accepted

    def judge(name, procedure):
        try:
            procedure.choose(null.written.linearize(procedure.free.theta)[1])
            outcome = judge_in_full(procedure, null, label, restricted)[0]
        except EcpanelError:
            return RULES
        accepted[name] = outcome.p_value > 0.05
        return outcome.rules

    acted = judge("default", default)
    for name, options in PEERS.items():
        judge(name, Procedure(objective, maxima, options))
    for rule in RULES:
        if rule in acted:
            judge(rule, without(rule, objective, maxima))
        else:
            accepted[rule] = accepted["default"]
    accepted["acted"] = bool(set(acted) - {SCALED})
    return accepted


def one_sample(task):
    """Return a row for each parameter, or none if the model is refused."""
    study, number, index = task
    cells, sample = STUDIES[study]
    with warnings.catch_warnings(action="ignore", category=EcpanelWarning):
        try:
            fit, truth = sample(cells[number], np.random.default_rng([number, index]))
        except EcpanelError:
            return []
        found = {name: verdicts(fit, {name: value}) for name, value in truth.items()}
    columns = ["default", *PEERS, *RULES, "acted"]
    return [{"parameter": name} | {c: row[c] for c in columns} for name, row in found.items()]


def measure(pool, study, number, samples):
    tasks = [(study, number, index) for index in range(samples)]
    rows = pd.DataFrame([row for rows in pool.map(one_sample, tasks, 10) for row in rows])
    grouped = rows.groupby("parameter", sort=False)
    table = (100 * grouped.mean()).round(2).assign(samples=grouped.size()).reset_index()
    cell = ", ".join(map(str, STUDIES[study][0][number].values()))
    return pd.DataFrame({"study": study, "cell": cell, **table})


def report(table):
    """Print each test's range of coverage, and the most that each rule gains and costs."""
    table["kind"] = np.where(table.parameter.isin(COEFFICIENTS), "coefficients", "others")
    ranges = table.groupby(["study", "kind"], sort=False)[["default", *PEERS, "acted"]]
    print(ranges.agg(["min", "mean", "max"]).round(1).to_string(), end="\n\n")
    for rule in RULES:
        for kind, rows in table.groupby("kind"):
            gain = rows["default"] - rows[rule]
            best = rows.loc[gain.idxmax()]
            where = f"{best.study}: {best.cell}: {best.parameter}"
            change = f"{best[rule]:.1f} to {best.default:.1f}, {where}" * bool(gain.max() > 0)
            print(f"{rule:22}{kind:13}{gain.min():6.1f}{gain.max():6.1f}  {change}")


def main():
    options = read_options(
        __file__,
        __doc__,
        ("--studies", {"nargs": "+", "choices": STUDIES, "default": list(STUDIES)}),
        ("--cells", {"nargs": "+", "type": int, "help": "their numbers, within each study"}),
        ("--report", {"action": "store_true"}),
    )
    if not options.report:
        tables = [pd.read_csv(options.output)] if options.output.exists() else []
        with workers(options.jobs) as pool:
            for study in options.studies:
                for number in options.cells or range(len(STUDIES[study][0])):
                    tables.append(measure(pool, study, number, options.samples))
                    table = pd.concat(tables).groupby(KEYS, sort=False).last()
                    table.to_csv(options.output)
    report(pd.read_csv(options.output))


if __name__ == "__main__":
    main()
