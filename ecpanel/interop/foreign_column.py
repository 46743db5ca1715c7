"""A result of linearmodels, or of statsmodels' least squares, as a column of `ecpanel.compare`."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ecpanel.lrc.hypotheses.parsing import parse_expression
from ecpanel.numerics.compiled import Floats
from ecpanel.report.groupings import Grouping
from ecpanel.report.page import Names
from ecpanel.report.reported_fit import COEFFICIENT, KINDS, SPREADS
from ecpanel.report.side_by_side import Column

_MODULES = {
    "panel": ("linearmodels.panel.results", "PanelResults"),
    "iv": ("linearmodels.iv.results", "OLSResults"),
    "ols": ("statsmodels.regression.linear_model", "RegressionResultsWrapper"),
}


def kind_of(result: Any) -> str | None:
    """Recognise another package's result. Whoever has one has its module too."""
    for kind, (module, name) in _MODULES.items():
        if isinstance(result, getattr(sys.modules.get(module), name, ())):
            return kind
    return None


def _given_names(result: Any) -> list[str]:
    is_ols = kind_of(result) == "ols"
    return list(map(str, result.model.exog_names if is_ols else result.params.index))


def coefficient_names(result: Any) -> list[str]:
    """Return its names, with ours for the constant."""
    names = _given_names(result)
    return [{"const": "Intercept"}.get(x, x) if "Intercept" not in names else x for x in names]


def _by_delta_method(
    text: str, rows: pd.DataFrame, covariance: Floats, df_resid: float, level: float
) -> dict[str, Any]:
    """Return an expression's row, with the distribution that the coefficients' intervals have."""
    expression, estimates = parse_expression(text, list(rows.index)), rows["estimate"].to_numpy()
    value, gradient = expression.value(estimates), expression.gradient(estimates)
    error = np.sqrt(gradient @ covariance @ gradient)
    reach = float(((rows["upper"] - estimates) / rows["std_error"]).median())
    is_normal, t = np.isclose(reach, special.ndtri((1 + level) / 2), 1e-9, 0), -abs(value / error)
    tail = special.ndtr(t) if is_normal else special.stdtr(df_resid, t)
    limits = {"lower": value - reach * error, "upper": value + reach * error}
    return {"estimate": value, "std_error": error, **limits, "pvalue": 2 * tail, "kind": KINDS[-1]}


class _Described(NamedTuple):
    """What a result says beside its coefficients."""

    dependent: str
    facts: dict[str, str]
    variances: Mapping[str, float] = {}
    groupings: Mapping[str, Grouping] = {}


def _panel(result: Any) -> _Described:
    variances = {}
    if hasattr(result, "variance_decomposition") and result.name == "RandomEffects":
        parts = result.variance_decomposition
        variances = {"sigma2_entity": parts["Effects"], "sigma2_resid": parts["Residual"]}
    facts = {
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
    index = result.model.dependent.index
    groupings = {
        role: Grouping.of(name, codes, len(np.unique(codes)), len(codes))
        for role, name, codes in zip(("entity", "time"), index.names, index.codes, strict=True)
    }
    return _Described(str(result.model.dependent.vars[0]), facts, variances, groupings)


def _iv(result: Any) -> _Described:
    facts = {"Method": result.method, "Covariance": result.cov_type}
    facts |= {"Weighted": "yes"} if (result.model.weights.ndarray != 1).any() else {}
    return _Described(str(result.model.dependent.cols[0]), facts)


def _ols(result: Any) -> _Described:
    cov_type = {"nonrobust": "unadjusted", "cluster": "clustered"}.get(result.cov_type)
    facts = {"Method": type(result.model).__name__, "Covariance": cov_type or result.cov_type}
    facts |= {"Weighted": "yes"} if np.any(getattr(result.model, "weights", 1) != 1) else {}
    facts["R-squared overall"] = f"{result.rsquared:z.3f}"
    return _Described(str(result.model.endog_names), facts)


def foreign_column(result: Any, level: float, expressions: Sequence[str]) -> Column:
    """Take its own estimates and intervals. Its log-likelihood is not comparable with ours."""
    kind = kind_of(result) or ""
    if kind == "ols":
        limits, covariance, package = result.conf_int(1 - level), result.cov_params(), "statsmodels"
    else:
        limits, covariance, package = result.conf_int(level), result.cov, "linearmodels"
    covariance = np.asarray(covariance)
    figures = np.column_stack([result.params, np.sqrt(np.diag(covariance)), result.pvalues, limits])
    columns = ["estimate", "std_error", "pvalue", "lower", "upper"]
    own = pd.DataFrame(figures, coefficient_names(result), columns).assign(kind=COEFFICIENT)
    rows, df_resid = own.copy(), getattr(result, "df_resid_inference", result.df_resid)
    for text in expressions:
        rows.loc[text] = pd.Series(_by_delta_method(text, own, covariance, df_resid, level))
    dependent, facts, variances, groupings = {"panel": _panel, "iv": _iv, "ols": _ols}[kind](result)
    if variances:
        rows = pd.concat([rows, pd.DataFrame({"estimate": variances, "kind": SPREADS[0]})])
    return Column(
        dependent, rows.assign(marked=False), {"Observations": f"{int(result.nobs):,}"} | facts,
        f"Wald's test, by {package}", (), Names.of(variances, [dependent, *_given_names(result)]),
        groupings,
    )  # fmt: skip
