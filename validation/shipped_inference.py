"""Check that the numbers of a fit agree, on every panel of plm and linearmodels.

    python validation/shipped_inference.py [--slopes] [PANEL ...]

Each panel gets each model of shipped_models.py, under each distinct cov_type.
 Needs Rscript with plm, and
maketables. Exits with 1 on any of these faults:

- A coefficient's default limit is over half a standard error from the likelihood ratio's.
- A p-value and its interval disagree about zero, or `test` has another p-value.
- A coefficient's interval leaves out its estimate, or does not fit its standard error and no note
  says so. Another row's standard error is over twice what its interval implies.
- A row that is not on a rejected bound has no interval.
- The summary, `compare`, maketables, `conf_int`, `test_terms` or a marginal effect has other
  numbers than `tidy`, or `compare` lacks a caveat.
- The general kernel or the iterative solver, where it can fit the model too, gives other tests.
- A null with a likelihood ratio above 100 gets a negative statistic.
"""

import re
import sys
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats
from shipped_models import COV_TYPES, describe, run

import ecpanel
from ecpanel import ErrorComponents
from ecpanel.covariance.general import GeneralModel
from ecpanel.covariance.independent import Independent

Z = stats.norm.isf(0.025)
DISTANCES = (-1000, -100, -30, -10, 10, 30, 100, 1000)  # in standard errors
TOLERANCES = {"general kernel": 1e-3, "iterative solver": 0.02}  # of a limit, in standard errors
MULTIPLES = (1e-6, 1e-3, 0.03, 0.3, 3, 30, 1e3)  # of a variance


def remote_nulls(table):
    """Yield nulls far from the estimate, for each parameter and for the effects' total."""
    variances = table.estimate[table.index.str.startswith("sigma2_")]
    for name, row in (
        table.drop(index="rho_ar", errors="ignore").dropna(subset="std_error").iterrows()
    ):
        values = [0.0, *(row.estimate + distance * row.std_error for distance in DISTANCES)]
        if name in variances:
            values += [multiple * row.estimate for multiple in MULTIPLES]
            values = [v for v in values if v > 0 or (v == 0 and name != "sigma2_resid")]
        yield from ({name: value} for value in values)
    total = " + ".join(variances.index[:-1])
    yield from ({total: multiple * variances.iloc[:-1].sum()} for multiple in (0, *MULTIPLES))


def figures_after(label, report, lines=1):
    """Return the numbers that a report prints for a row, each with its rounding error."""
    text = report.as_text().replace("(LR)", "").splitlines()
    first = next(i for i, line in enumerate(text) if line.startswith(f"{label}  "))
    cells = " ".join(text[first : first + lines]).removeprefix(label)
    found = re.findall(r"(-?\d+\.?(\d*)(?:e([+-]\d+))?)", cells)
    return [
        (float(n), 0.51 * 10.0 ** (int(power or 0) - len(places))) for n, places, power in found
    ]


def printed_otherwise(name, row, fit, compared):
    """Tell whether the summary or `compare` prints other figures than a row of `tidy`."""
    limits = [limit for limit in (row.lower, row.upper) if np.isfinite(limit)]
    tested = [max(row.pvalue, 1e-4)] * (not np.isnan(row.pvalue)) + limits
    summary = figures_after(name, fit.summary)
    shown = [summary[0], *summary[len(summary) - len(tested) :], *figures_after(name, compared, 2)]
    wanted = [row.estimate, *tested, row.estimate, *limits]
    if name in fit.params:
        shown, wanted = [*shown, summary[1]], [*wanted, row.std_error]
    pairs = zip(shown, wanted, strict=True)
    return any(abs(number - value) > error for (number, error), value in pairs)


def disagreements(fit, table):
    """Yield the rows that some report shows otherwise than `tidy`."""
    coefficients, last = table.loc[fit.params.index], fit.params.index[-1]
    theirs = fit.__maketables_coef_table__[["b", "se", "ci95l", "ci95u", "p"]]
    if not np.allclose(theirs, coefficients, rtol=1e-6, atol=1e-12):
        yield "maketables differs from tidy"
    if not fit.conf_int(parameters=last).equals(table.loc[[last], ["lower", "upper"]]):
        yield "conf_int differs from tidy"
    terms = fit.test_terms().pval
    terms = terms[terms.index.isin(table.index)]
    if not np.allclose(terms, table.pvalue[terms.index], rtol=1e-3, atol=1e-9):
        yield "test_terms differs from tidy"
    for name in [term for term in terms.index if term.isidentifier() and "exp" not in term][:1]:
        effect = fit.marginal_effects(name, pvalues=True).iloc[0]
        if not np.allclose(effect, table.loc[name], rtol=1e-3, atol=1e-9):
            yield f"the marginal effect of {name} differs from tidy"
    shown = table.drop(index=list(fit._reported.hidden))
    compared = ecpanel.compare([fit], parameters=shown.index)
    for name, row in shown.iterrows():
        if printed_otherwise(name, row, fit, compared):
            yield f"a report differs from tidy in {name}"
    whole, part = (" ".join(report.as_text().split()) for report in (fit.summary, compared))
    for caveat in ("reject the model", "rests on only", "With only", "random walk", "over periods"):
        if (caveat in whole) != (caveat in part):
            yield f"compare differs from the summary in the caveat {caveat!r}"


def inconsistencies(fit, table):
    """Yield the rows whose p-value, interval and standard error do not tell one story."""
    notes = " ".join(fit.summary.as_text().split())
    excused = "".join(re.findall(r"Go by the interval of (.*?)\. A standard", notes))
    rejected = fit._estimator.rejected_bounds(0.95).names
    yield from (
        f"{x} has no interval" for x in table.index[table.lower.isna()] if x not in rejected
    )
    for name, row in table.iterrows():
        if not np.isnan(row.pvalue):
            if (row.pvalue > 0.05) != (row.lower <= 0 <= row.upper):
                yield f"the p-value and the interval disagree about {name} = 0"
            if not np.isclose(fit.test({name: 0}).pval, row.pvalue, rtol=1e-3, atol=1e-9):
                yield f"test and tidy have different p-values for {name}"
        if np.isnan(row.lower):
            continue
        arms = np.array([row.estimate - row.lower, row.upper - row.estimate]) / Z / row.std_error
        if name not in fit.params:
            if arms.max() < 0.5:
                yield f"the standard error of {name} dwarfs its interval"
        elif arms.min() <= 0 or (np.ptp([*np.log(arms), 0]) > np.log(2) and name not in excused):
            yield f"the interval of {name} has arms of {arms.round(2)} times Wald's"


def other_engines(arguments):
    """Yield the same model on the general kernel and on the iterative solver, if they serve it."""
    has_kernel = arguments["errors"] in ("independent", "ar1") and arguments["effects"] != "none"
    if has_kernel and "variance_by" not in arguments:
        with ExitStack() as stack:
            stack.enter_context(mock.patch.object(Independent, "is_plain", False))
            stack.enter_context(mock.patch.object(GeneralModel, "_has_closed_form", False))
            general = ErrorComponents.from_formula(**arguments)
        yield "general kernel", general
    if (arguments["effects"], arguments["errors"]) == ("twoway", "independent"):
        yield "iterative solver", ErrorComponents.from_formula(**arguments, solver="iterative")


def engine_faults(fit, table, tests, engines):
    """Yield the rows that another engine tests otherwise. Of the coefficients it tries the last."""
    rows = table.index[len(fit.params) - 1 :]
    errors = ((table.upper - table.lower) / (2 * Z)).replace(np.inf, 1.0)
    for engine, model in engines:
        other = model.fit(cov_type=fit.cov_type).tidy(parameters=rows, pvalues=True, tests=True)
        for name, row in other.iterrows():
            ours, ends = table.loc[name], ["lower", "upper"]
            near = {"rtol": 0, "atol": TOLERANCES[engine] * np.nan_to_num(errors[name])}
            same = np.allclose(row[ends].astype(float), ours[ends], equal_nan=True, **near)
            same &= np.isclose(row.pvalue, ours.pvalue, 0, TOLERANCES[engine], equal_nan=True)
            if not (same and row.test == tests[name]):
                wanted = [*ours, tests[name]]
                yield f"the {engine} has {row.tolist()} for {name}, and not {wanted}"


def check_fit(fit, remote, engines):
    """Return a fit's faults and figures."""
    table, names = fit.tidy(pvalues=True, tests=True), fit.params.index
    tests = table.pop("test")
    ratio = fit.conf_int(parameters=names, method="lr", calibration="scaled")
    apart = (table.loc[names, ratio.columns] - ratio).abs().max(axis=1) / fit.std_errors
    apart *= not fit._objective.incidental  # beside noisy variances the default is wider by design
    faults = [f"{name} is {apart[name]:.2f} from LR" for name in names[~(apart <= 0.5)]]
    faults += [*inconsistencies(fit, table), *disagreements(fit, table)]
    faults += engine_faults(fit, table, tests, engines)
    if fit.model.errors != "ar1+noise" and table.lower.get("sigma2_resid", 1) <= 0:
        faults.append("sigma2_resid has no positive lower limit")
    nulls = remote_nulls(table) if remote else ()
    nulls = [null for null in nulls if fit.test(null, method="lr").stat > 100]
    faults += [f"{null} has a negative statistic" for null in nulls if fit.test(null).stat < 0]
    text = fit.summary.as_text()
    marked, uneven = sum(f"{name} (LR)" in text for name in names), "Go by the interval" in text
    counts = {"rows": len(names), "by LR": marked, "noted": uneven, "remote": len(nulls)}
    counts |= {"other engines": len(engines), "rejected": "reject the model" in text}
    return faults, {"from LR": apart.max(), **counts}


def check(arguments):
    """Remote nulls are slow with other errors or slopes, and are tried without them."""
    model = ErrorComponents.from_formula(**arguments)
    remote = arguments["errors"] == "independent" and not {"slopes", "variance_by"} & {*arguments}
    engines, found, seen = list(other_engines(arguments)), {}, []
    for kind in COV_TYPES:
        fit = model.fit(cov_type=kind)
        if (groups := list(fit._fitted.group_counts)) not in seen:  # or it is the robust fit again
            seen.append(groups)
            found[kind] = check_fit(fit, remote, engines)
    return found


def main():
    rows, count = [], 0
    panels = [word for word in sys.argv[1:] if word != "--slopes"]
    for name, arguments, results in run(check, panels, "--slopes" in sys.argv):
        for cov_type, (faults, row) in results.items():
            rows.append(row)
            count += len(faults)
            line = f"{name:12}{describe(arguments):24}{cov_type:11}{row['from LR']:5.2f} from LR"
            line += f", {row['by LR']} marked" * bool(row["by LR"]) + ", noted" * row["noted"]
            print(line, *faults, sep="\n    ", flush=True)
    table = pd.DataFrame(rows)
    print(f"{count} faults in {len(table)} fits. Furthest from LR: {table['from LR'].max():.2f}")
    print(table.drop(columns="from LR").sum().to_string())
    return bool(count)


if __name__ == "__main__":
    sys.exit(main())
