"""What the summary of a fit says. `page` lays it out."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ecpanel.data.layout import FACTORS
from ecpanel.lrc.options import Keywords
from ecpanel.messages import EcpanelError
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
from ecpanel.report.readings import PRECISIONS, fact_notes
from ecpanel.report.report import Report
from ecpanel.report.reported_fit import EMPTY, KINDS, MARK, SPREADS, Estimates, Subject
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

    _subject: Subject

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
        page = summarise(self._subject, level, parameters, Labels(labels), style, options)
        return Summary(page, self._subject)


def summarise(
    subject: Subject,
    level: float,
    parameters: str | Iterable[str] | None,
    labels: Labels,
    style: Style,
    keywords: Mapping[str, Any],
) -> Page:
    """Compute the intervals and p-values, and describe the fit."""
    layout, names = subject.layout, subject.view.parameters.names
    further = list(map(speller(names), labels.further(names)))
    found = subject.estimates(level, parameters, keywords, True, further)
    new, dependent = {name: labels(name) for name in found.table.index}, labels(layout.dependent)
    check_distinct(new)
    notes = reworded(write_notes(subject, found), new, subject.names.own)
    found = found.renamed(new)
    # A slope's variance is in other units, and a level's is that of some rows: neither has a share.
    unshared = layout.slopes or subject.view.errors.levels is not None
    total = None if unshared else subject.fit.variance_components.sum()
    tables = tuple(
        _table(kind, rows, found, total, style)
        for kind in KINDS
        if len(rows := found.table[found.table["kind"] == kind])
    )
    with task("Summary", shown=found.options.progress):
        facts = _design(subject) | _goodness(subject, found)
    notes += (*fact_notes(facts.items()), *star_notes(style.stars))
    shown = tuple((labels.whole(fact) or fact, value) for fact, value in facts.items())
    labels.warn_of_unused()
    keys = _TITLES.get(layout.effects) if not layout.others else None
    kind = keys or ("One-way" if len(layout.factors) == 1 else "Multi-way")
    title = f"{kind} error components{' with random slopes' * bool(layout.slopes)}: {dependent}"
    if layout.dynamic:
        title = f"Dynamic {title[0].lower()}{title[1:]}"
    if not layout.factors:
        title = f"Regression without effects: {dependent}"
    return Page(title, shown, tables, notes, labels.added_to(subject.names, new))


def _design(subject: Subject) -> dict[str, str]:
    layout, cov_type, errors = subject.layout, subject.fit.cov_type, subject.view.errors
    facts = {"Observations": f"{layout.nobs:,}"}
    facts |= {label: f"{count:,}" for label, count in subject.level_counts(columns=True).items()}
    if set(FACTORS) <= set(layout.levels):
        facts["Balanced"] = "yes" if layout.balanced else "no"
    if layout.time_step is not None:
        facts["Time step"] = layout.time_step
    facts |= {
        "Rows initial or dropped" if layout.dynamic else "Rows dropped": f"{layout.dropped:,}",
        "Weighted": PRECISIONS if layout.weighted else "no",
    }
    facts |= {"Errors": errors.title} if errors.blocks else {}
    if errors.levels is not None and (key := subject.view.panel.variance_key) is not None:
        facts["Error variances by"] = key.name
    facts |= {"Method": subject.method, "Covariance": cov_type}
    if cov_type == "clustered":
        facts |= {f"Clusters ({name})": f"{count:,}" for name, count in subject.groups.items()}
    return facts


def _goodness(subject: Subject, found: Estimates) -> dict[str, str]:
    fit, facts = subject.fit, {}
    if not subject.by_moments:
        facts["Converged"] = "yes" if fit.convergence.converged else "NO"
        facts["Log-likelihood" if fit.method == "ml" else "REML log-likelihood"] = (
            f"{fit.loglik:.3f}"
        )
        facts |= {"AIC": f"{fit.aic:.3f}", "BIC": f"{fit.bic:.3f}"}
    shares = subject.r_squared._asdict().items()
    facts |= {
        f"R-squared {name}": f"{share:z.4f}" for name, share in shares if not math.isnan(share)
    }
    if (test := subject.overall(found.options.small_sample)) is not None:
        law = f"chi2({test.df})" if test.df_denom is None else f"F({test.df}, {test.df_denom:.1f})"
        slopes = "Fixed slopes" if subject.layout.slopes else "All slopes"  # never the random ones
        facts[f"{slopes}: Wald {law}"] = format(test.stat, ".2f" if test.stat < 1e7 else ".3e")
        facts[f"{slopes}: p-value"] = p_value(test.pval)
    if subject.instruments is not None:
        with suppress(EcpanelError):  # it may be just identified
            cov_type = "clustered" if subject.groups else "unadjusted"
            test = subject.instruments.overidentification(subject.view, cov_type)
            facts[f"Instruments: {test.method} chi2({test.df})"] = f"{test.stat:.2f}"
            facts["Instruments: p-value"] = p_value(test.pval)
        if math.isfinite(strength := subject.instruments.estimator.strength):
            facts["Instruments: first-stage F"] = f"{strength:.1f}"
    return facts


def _table(
    kind: str, rows: pd.DataFrame, found: Estimates, total: float | None, style: Style
) -> Table:
    with_df = "df_denom" in rows and rows["df_denom"].notna().all()
    middle = (
        ["Sq. root", *["Share"] * bool(total)]
        if kind == "Variance"
        else ["Std. err.", *["df"] * bool(with_df)]
    )
    limits = [f"{side} {percent(found.level)}" for side in ("Lower", "Upper")]
    table = [(kind, "Estimate", *middle, "P-value", *limits)]
    for name, row in rows.iterrows():
        value, error, width = row["estimate"], row["std_error"], row["upper"] - row["lower"]
        if kind == "Variance":
            # A tiny estimate shows its first digits, unless its interval makes them idle.
            error = np.fmax(np.fmin(error, value or error), width / 10 if width < math.inf else 0)
            estimate, *ends = figures([value, row["lower"], row["upper"]], error, style.digits)
            cells = figures([math.sqrt(value)], math.sqrt(value), style.digits)
            cells = [*cells, f"{value / total:.1%}"] if total else list(cells)
        else:
            values = [value, error, row["lower"], row["upper"]]
            estimate, spread, *ends = figures(values, np.fmin(error, width), style.digits)
            cells = [spread, f"{row['df_denom']:.1f}"] if with_df else [spread]
        estimate = estimate if kind in SPREADS else starred(estimate, row["pvalue"], style.stars)
        label = f"{name} {MARK}" if name in found.by_ratio else str(name)
        ends = [EMPTY, EMPTY] if name in found.empty else ends
        table.append((label, estimate, *cells, p_value(row["pvalue"]), *ends))
    return tuple(table)
