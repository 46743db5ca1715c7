"""What the summary of a fit says. `render` lays it out."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecpanel.data.layout import FACTORS, Layout, unit
from ecpanel.likelihood import moments
from ecpanel.report import render
from ecpanel.report.fit import Fit
from ecpanel.report.notes import MARK, write_notes

_TITLES = {"twoway": "Two-way", "entity": "Entity", "time": "Time"}


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's report. It prints as text, and a notebook shows it as HTML."""

    _page: render.Page

    def as_text(self) -> str:
        """Return plain text, which is ASCII apart from the data's own names."""
        return render.text(self._page)

    def as_html(self) -> str:
        """Return an HTML fragment."""
        return render.html(self._page)

    def as_latex(self) -> str:
        """Return a LaTeX fragment that needs no package."""
        return render.latex(self._page)

    def __repr__(self) -> str:
        # A name that the console cannot encode would make print() raise.
        return render.text(self._page, getattr(sys.stdout, "encoding", None) or "utf-8")

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def summarise(
    fit: Fit, layout: Layout, groups: Mapping[str, int], negative: Mapping[str, float]
) -> Summary:
    """Compute the 95% intervals and describe the fit; `write_notes` explains the last two."""
    exact, count = fit.tidy(), len(layout.names)
    table = _with_estimates(fit, exact)
    end = count + len(layout.variance_names)
    tables = [_coefficients(fit, table.iloc[:count])] if count else []
    tables.append(_variances(table.iloc[count:end]))
    tables += [_correlation(table.iloc[end:])] if layout.serial else []
    notes = tuple(write_notes(fit, layout, (exact, table), groups, negative))
    kind = "Multi-way" if layout.others else _TITLES[layout.effects]
    title = f"{kind} error components: {layout.dependent}"
    return Summary(render.Page(title, _facts(fit, layout, groups), tuple(tables), notes))


def _with_estimates(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Join each set that lacks its estimate with the likelihood-ratio interval, and mark it.

    That can only raise the coverage. A moment estimate need not lie in the likelihood's set.
    """
    apart = ~table["estimate"].between(table["lower"], table["upper"])
    lacking = list(table.index[table["lower"].isna() if fit.method in moments.METHODS else apart])
    if not lacking:
        return table
    ratio = fit.conf_int(parameters=lacking, method="lr", calibration="scaled").reindex(table.index)
    joined = table.assign(
        lower=np.fmin(table["lower"], ratio["lower"]), upper=np.fmax(table["upper"], ratio["upper"])
    )
    return joined.rename(index={name: f"{name} {MARK}" for name in lacking})


def _facts(fit: Fit, layout: Layout, groups: Mapping[str, int]) -> tuple[tuple[str, str], ...]:
    facts = {"Observations": f"{layout.nobs:,}"}
    for key, count in layout.levels.items():
        label, source = unit(key, True).capitalize(), layout.key_names.get(key, key)
        label = label if key in FACTORS else f"Levels of {key}"
        facts[label if source == key else f"{label} ({source})"] = f"{count:,}"
    if set(FACTORS) <= set(layout.levels):
        facts["Balanced"] = "yes" if layout.balanced else "no"
    if layout.time_step is not None:
        facts["Time step"] = layout.time_step
    facts |= {
        "Rows dropped": f"{layout.dropped:,}",
        "Weighted": "yes" if layout.weighted else "no",
        **({"Errors": "AR(1)"} if layout.serial else {}),
        "Method": moments.METHODS.get(fit.method, fit.method.upper()),
        "Covariance": fit.cov_type,
    }
    if fit.cov_type == "clustered":
        facts |= {f"Clusters ({name})": f"{count:,}" for name, count in groups.items()}
    if fit.method not in moments.METHODS:
        facts |= {
            "Log-likelihood" if fit.method == "ml" else "REML log-likelihood": f"{fit.loglik:.3f}",
            "AIC": f"{fit.aic:.3f}",
            "BIC": f"{fit.bic:.3f}",
            "Converged": "yes" if fit.convergence.converged else "NO",
        }
    return tuple(facts.items())


def _figures(values: Sequence[float], error: float) -> list[str]:
    """Format numbers in one unit alike, finely enough to show three digits of their error."""
    size = max((abs(value) for value in values if math.isfinite(value)), default=0.0) or 1.0
    top = math.floor(math.log10(size))
    last = math.floor(math.log10(error if 0 < error < math.inf else size)) - 2
    last = max(min(last, top - 3), top - 14)
    fixed = top >= -4 and (top <= 7 or last <= 0)
    style = f"z.{max(-last, 0)}f" if fixed else f".{top - last}e"
    return ["0" if value == 0 else format(value, style) for value in values]


def _coefficients(fit: Fit, table: pd.DataFrame) -> render.Table:
    rows = [("Coefficient", "Estimate", "Std. err.", "z", "P-value", "Lower 95%", "Upper 95%")]
    for (name, row), z, p in zip(table.iterrows(), fit.tstats, fit.pvalues, strict=True):
        estimate, error, lower, upper = _figures(row.tolist(), row["std_error"])
        ratio = format(z, "z.2f" if abs(z) < 1e5 else ".2e")
        rows.append((str(name), estimate, error, ratio, f"{p:.4f}", lower, upper))
    return tuple(rows)


def _variances(table: pd.DataFrame) -> render.Table:
    rows = [("Variance", "Estimate", "Std. dev.", "Share", "Lower 95%", "Upper 95%")]
    for name, (value, error, *limits) in table.iterrows():
        estimate, lower, upper = _figures([value, *limits], min(error, value or error))
        root, share = math.sqrt(value), value / table["estimate"].sum()
        rows.append((str(name), estimate, _figures([root], root)[0], f"{share:.1%}", lower, upper))
    return tuple(rows)


def _correlation(table: pd.DataFrame) -> render.Table:
    ((name, row),) = table.iterrows()
    heading = "Correlation", "Estimate", "Std. err.", "Lower 95%", "Upper 95%"
    return heading, (str(name), *_figures(row.tolist(), row["std_error"]))
