"""A linearmodels result as a column of `ecpanel.compare`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ecpanel.lrc.hypotheses.parsing import parse_expression
from ecpanel.report.groupings import Grouping
from ecpanel.report.page import Names
from ecpanel.report.reported_fit import COEFFICIENT, KINDS, SPREADS
from ecpanel.report.side_by_side import Column


def is_panel_result(result: Any) -> bool:
    """Recognise the result of a linearmodels panel model. Whoever has one has its module too."""
    module = sys.modules.get("linearmodels.panel.results")
    return module is not None and isinstance(result, module.PanelResults)


def coefficient_names(result: Any) -> list[str]:
    """Return its names, with ours for the constant."""
    names = list(map(str, result.params.index))
    return [{"const": "Intercept"}.get(x, x) if "Intercept" not in names else x for x in names]


def _by_delta_method(result: Any, level: float, text: str) -> dict[str, Any]:
    """Return an expression's row, with the distribution that the coefficients' intervals have."""
    expression = parse_expression(text, coefficient_names(result))
    value, gradient = expression.value(result.params), expression.gradient(result.params)
    error = np.sqrt(gradient @ result.cov.to_numpy() @ gradient)
    reach = float(((result.conf_int(level)["upper"] - result.params) / result.std_errors).median())
    is_normal, t = np.isclose(reach, special.ndtri((1 + level) / 2), 1e-9, 0), -abs(value / error)
    tail = special.ndtr(t) if is_normal else special.stdtr(result.df_resid, t)
    limits = {"lower": value - reach * error, "upper": value + reach * error}
    return {"estimate": value, "std_error": error, **limits, "pvalue": 2 * tail, "kind": KINDS[-1]}


def linearmodels_column(result: Any, level: float, expressions: Sequence[str]) -> Column:
    """Take its own estimates and intervals. Its log-likelihood is not comparable with ours."""
    rows = result.conf_int(level).assign(estimate=result.params, std_error=result.std_errors)
    rows = rows.assign(pvalue=result.pvalues, kind=COEFFICIENT).set_axis(coefficient_names(result))
    for text in expressions:
        rows.loc[text] = pd.Series(_by_delta_method(result, level, text))
    if hasattr(result, "variance_decomposition") and result.name == "RandomEffects":
        variances = result.variance_decomposition[["Effects", "Residual"]].to_numpy()
        named = pd.DataFrame({"estimate": variances}, ["sigma2_entity", "sigma2_resid"])
        rows = pd.concat([rows, named.assign(kind=SPREADS[0])])
    facts = {
        "Observations": f"{int(result.nobs):,}",
        "Entities": f"{int(result.entity_info['total']):,}",
        "Periods": f"{int(result.time_info['total']):,}",
        "Method": result.name,
        "R-squared overall": f"{result.rsquared_overall:z.3f}",
    }
    if (result.model.weights.values2d != 1).any():
        facts["Weighted"] = "yes"
    # Only its summary shows the covariance estimator.
    shown = {str(row[0]).strip(): str(row[1]).strip() for row in result.summary.tables[0].data}
    facts["Covariance"] = shown.get("Cov. Estimator:", "").lower()
    if effects := getattr(result, "included_effects", None):
        facts["Fixed effects"] = ", ".join(effects).lower()
    dependent = str(result.model.dependent.vars[0])
    own, source = rows.index[rows["kind"] == SPREADS[0]], "Wald's test, by linearmodels"
    names = Names.of(own, [dependent, *map(str, result.params.index)])
    index = result.model.dependent.index
    groupings = {
        role: Grouping.of(name, codes, len(np.unique(codes)), len(codes))
        for role, name, codes in zip(("entity", "time"), index.names, index.codes, strict=True)
    }
    return Column(dependent, rows.assign(marked=False), facts, source, (), names, groupings)
