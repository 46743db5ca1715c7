"""What the summary of a fit says. `page` lays it out."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ecpanel.data.layout import FACTORS
from ecpanel.lrc.options import Keywords
from ecpanel.progress import task
from ecpanel.report.figures import (
    check_digits,
    check_stars,
    figures,
    p_value,
    percent,
    star_notes,
    starred,
)
from ecpanel.report.labels import Labels, check_distinct, reworded
from ecpanel.report.notes import write_notes
from ecpanel.report.page import Page, Style, Table
from ecpanel.report.readings import fact_notes, kind_of_weights
from ecpanel.report.report import Report
from ecpanel.report.reported_fit import EMPTY, KINDS, MARK, SPREADS, Estimates, ReportedFit
from ecpanel.report.spelling import speller

_TITLES = {"twoway": "Two-way", "entity": "Entity", "time": "Time"}


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Report):
    """The report of one fit, as `fit.summary` gives it. Calling it gives one with other options.

    Examples
    --------
    >>> print(fit.summary.as_text().splitlines()[0])
    Two-way error components: log(goutput)
    """

    _reported: ReportedFit

    def __call__(
        self,
        level: float = 0.95,
        *,
        parameters: str | Iterable[str] | None = None,
        labels: Mapping[str, str] | None = None,
        stars: bool | Sequence[float] = False,
        digits: int | None = None,
        **options: Unpack[Keywords],
    ) -> Summary:
        """Summarise the same fit with other options.

        Parameters
        ----------
        level : float
            The intervals' coverage.
        parameters : str or list of str, optional
            The names and expressions to show. By default, every parameter.
        labels, stars
            As in `ecpanel.compare`.
        digits : int, optional
            Decimal places. By default, each row has enough to show three digits of its error.
        **options
            Those of `ErrorComponentsResults.test`. They apply to the p-values and the intervals
            alike. With a t test, the variances keep the default test.

        Returns
        -------
        Summary

        Examples
        --------
        >>> summary = fit.summary(0.9, parameters="sigma2_time", calibration="bootstrap", seed=1)
        >>> "Lower 90%" in summary.as_text()
        True
        """
        style = Style(check_digits(digits), check_stars(stars))
        page = summarise(self._reported, level, parameters, Labels(labels), style, options)
        return Summary(page, self._reported)


def summarise(
    fit: ReportedFit,
    level: float,
    parameters: str | Iterable[str] | None,
    labels: Labels,
    style: Style,
    keywords: Mapping[str, Any],
) -> Page:
    """Compute the intervals and p-values, and describe the fit."""
    layout, names = fit.layout, fit.fitted.parameters.names
    further = list(map(speller(names), labels.further(names)))
    estimates = fit.estimates(level, parameters, keywords, True, further)
    new, dependent = (
        {name: labels(name) for name in estimates.table.index},
        labels(layout.dependent),
    )
    check_distinct(new)
    notes = reworded(write_notes(fit, estimates), new, fit.names.own)
    estimates = estimates.renamed(new)
    # A slope's variance is in other units, the errors' may differ between rows, and that of
    # correlated effects can far exceed their spread: none has a share.
    errors = fit.fitted.errors
    is_uneven = layout.weighted or errors.terms or (errors.shares() != 1).any()
    unshared = layout.slopes or layout.structures or layout.sorting or is_uneven
    total = None if unshared else fit.fitted.variances.sum()
    tables = tuple(
        _table(kind, rows, estimates, total, style)
        for kind in KINDS
        if len(rows := estimates.table[estimates.table["kind"] == kind])
    )
    with task("Summary", shown=estimates.options.progress):
        facts = _design(fit) | _goodness(fit, estimates)
    notes += (*fact_notes(facts.items()), *star_notes(style.stars))
    shown = tuple((labels.whole(fact) or fact, value) for fact, value in facts.items())
    labels.warn_of_unused()
    keys = _TITLES.get(layout.effects) if not layout.others else None
    kind = keys or ("One-way" if len(layout.factors) == 1 else "Multi-way")
    title = f"{kind} error components{' with random slopes' * bool(layout.slopes)}: {dependent}"
    if fit.estimator.model_kind:
        title = f"{fit.estimator.model_kind} {title[0].lower()}{title[1:]}"
    if not layout.factors:
        title = f"Regression without effects: {dependent}"
    return Page(title, shown, tables, notes, labels.added_to(fit.names, new))


def _design(fit: ReportedFit) -> dict[str, str]:
    layout, cov_type, errors = fit.layout, fit.fitted.cov_type, fit.fitted.errors
    facts = {"Observations": f"{layout.nobs:,}"}
    facts |= {label: f"{count:,}" for label, count in fit.level_counts(columns=True).items()}
    if set(FACTORS) <= set(layout.levels):
        facts["Balanced"] = "yes" if layout.balanced else "no"
    if layout.time_step is not None:
        facts["Time step"] = layout.time_step
    facts |= {
        fit.estimator.dropped_rows: f"{layout.dropped:,}",
        "Weighted": kind_of_weights(layout),
    }
    facts |= {"Errors": errors.title} if errors.links else {}
    facts |= {f"Effects of {factor}": each.title for factor, each in layout.structures.items()}
    if errors.levels is not None and (key := fit.fitted.panel.variance_key) is not None:
        facts["Error variances by"] = key.name
    facts |= {"Method": fit.estimator.title, "Covariance": cov_type}
    if cov_type == "clustered":
        facts |= {
            f"Clusters ({name})": f"{count:,}" for name, count in fit.fitted.group_counts.items()
        }
    return facts


def _goodness(fit: ReportedFit, estimates: Estimates) -> dict[str, str]:
    estimator, facts = fit.estimator, {}
    if estimator.maximises:
        facts["Converged"] = "yes" if estimator.convergence.converged else "NO"
        name = "REML log-likelihood" if estimator.is_reml else estimator.criterion
        criteria = {name: estimator.loglik, "AIC": estimator.aic, "BIC": estimator.bic}
        facts |= {
            label: f"{value:.3f}" for label, value in criteria.items() if not math.isnan(value)
        }
    shares = fit.r_squared._asdict().items()
    facts |= {
        f"R-squared {name}": f"{share:z.4f}" for name, share in shares if not math.isnan(share)
    }
    if (test := fit.overall(estimates.options.small_sample)) is not None:
        law = f"chi2({test.df})" if test.df_denom is None else f"F({test.df}, {test.df_denom:.1f})"
        slopes = "Fixed slopes" if fit.layout.slopes else "All slopes"  # never the random ones
        facts[f"{slopes}: Wald {law}"] = format(test.stat, ".2f" if test.stat < 1e7 else ".3e")
        facts[f"{slopes}: p-value"] = p_value(test.pval)
    for label, fact in estimator.facts().items():
        if isinstance(fact, str):
            facts[label] = fact
        else:
            facts[f"{label}: {fact.method} chi2({fact.df})"] = f"{fact.stat:.2f}"
            facts[f"{label}: p-value"] = p_value(fact.pval)
    return facts


def _table(
    kind: str, rows: pd.DataFrame, estimates: Estimates, total: float | None, style: Style
) -> Table:
    with_df = "df_denom" in rows and rows["df_denom"].notna().all()
    middle = (
        ["Sq. root", *["Share"] * bool(total)]
        if kind == "Variance"
        else ["Std. err.", *["df"] * bool(with_df)]
    )
    limits = [f"{side} {percent(estimates.level)}" for side in ("Lower", "Upper")]
    table = [(kind, "Estimate", *middle, "P-value", *limits)]
    for name, row in rows.iterrows():
        value, error, width = row["estimate"], row["std_error"], row["upper"] - row["lower"]
        if kind == "Variance":
            # A tiny estimate shows its first digits, unless its interval makes them idle.
            error = np.fmax(np.fmin(error, value or error), width / 10 if width < math.inf else 0)
            error = min(error, 100 * row["lower"]) if row["lower"] > 0 else error  # so it is not 0
            estimate, *ends = figures([value, row["lower"], row["upper"]], error, style.digits)
            cells = figures([math.sqrt(value)], math.sqrt(value), style.digits)
            cells = [*cells, f"{value / total:.1%}"] if total else list(cells)
        else:
            values = [value, error, row["lower"], row["upper"]]
            estimate, spread, *ends = figures(values, np.fmin(error, width), style.digits)
            cells = [spread, f"{row['df_denom']:.1f}"] if with_df else [spread]
        estimate = estimate if kind in SPREADS else starred(estimate, row["pvalue"], style.stars)
        label = f"{name} {MARK}" if name in estimates.by_ratio else str(name)
        ends = [EMPTY, EMPTY] if name in estimates.empty else ends
        table.append((label, estimate, *cells, p_value(row["pvalue"]), *ends))
    return tuple(table)
