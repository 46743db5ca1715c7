"""What the summary of a fit says. `render` lays it out."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecpanel.data.layout import FACTORS, Layout, unit
from ecpanel.messages import listing
from ecpanel.report import render
from ecpanel.report.fit import Fit

_FEW_LEVELS = 20  # below this the chi-square limit visibly undercovers
_FEW_GROUPS = 50  # a sandwich needs more, as it estimates fourth moments
_PERSISTENT = 0.98  # a correlation from which differences are worth a look
_MARK = "(LR)"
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


def summarise(fit: Fit, layout: Layout, groups: Mapping[str, int]) -> Summary:
    """Compute the 95% LRC_α intervals and describe the fit, whose sandwich has these `groups`."""
    exact, count = fit.tidy(), len(layout.names)
    table, rejected = _with_estimates(fit, exact)
    end = count + len(layout.variance_names)
    tables = [_coefficients(fit, table.iloc[:count])] if count else []
    tables.append(_variances(table.iloc[count:end]))
    tables += [_correlation(table.iloc[end:])] if layout.serial else []
    notes = (
        "Limits invert the LRC_alpha test of Dufour and Tuvaandorj (2025)"
        + ("; z and its p-value are Wald's." if count else "."),
        *_optimiser_notes(fit),
        *_boundary_notes(fit.variance_components, layout),
        *_rejection_notes(fit, exact, rejected),
        *_interval_notes(table),
        *_persistence_notes(fit),
        *(_sandwich_notes(fit, layout, groups) if groups else _level_notes(layout)),
    )
    kind = "Multi-way" if layout.others else _TITLES[layout.effects]
    title = f"{kind} error components: {layout.dependent}"
    return Summary(render.Page(title, _facts(fit, layout), tuple(tables), notes))


def _with_estimates(fit: Fit, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Join each set that lacks its estimate with the likelihood-ratio interval, and mark it.

    That can only raise the coverage. Returned with the table are the names of those rows.
    """
    lacking = list(table.index[~table["estimate"].between(table["lower"], table["upper"])])
    if not lacking:
        return table, []
    ratio = fit.conf_int(parameters=lacking, method="lr", calibration="scaled").reindex(table.index)
    joined = table.assign(
        lower=np.fmin(table["lower"], ratio["lower"]), upper=np.fmax(table["upper"], ratio["upper"])
    )
    return joined.rename(index={name: f"{name} {_MARK}" for name in lacking}), lacking


def _facts(fit: Fit, layout: Layout) -> tuple[tuple[str, str], ...]:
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
        "Method": fit.method.upper(),
        "Covariance": fit.cov_type,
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


def _optimiser_notes(fit: Fit) -> Iterator[str]:
    record = fit.convergence
    if not record.converged:
        yield (
            "The optimiser stopped short of convergence, so the figures may be inexact. See "
            "fit.convergence."
        )
    if len(record.maxima) > 1:
        yield (
            f"The likelihood has {len(record.maxima)} local maxima. These estimates are at the "
            f"highest, and the next is {record.maxima[0] - record.maxima[1]:.3g} lower. This "
            "often means that regressors are correlated with the effects; see fit.hausman()."
        )


def _boundary_notes(variances: pd.Series, layout: Layout) -> Iterator[str]:
    zero = [str(name) for name in variances.index[variances == 0]]
    for name in zero:
        levels = unit(name.removeprefix("sigma2_"), plural=True)
        chance = "chance and the errors' persistence" if layout.serial else "chance alone"
        yield (
            f"{name} is estimated at exactly 0: the {levels} differ "
            f"no more than {chance} would make them. This is a valid estimate, not a failure, "
            "and it does not prove that the variance is 0; an upper limit says how large it may be."
        )
    if len(zero) == len(variances) - 1 and not layout.serial:
        yield "With no variance in the effects, the fit is that of pooled least squares."


def _rejection_notes(fit: Fit, table: pd.DataFrame, rejected: list[str]) -> Iterator[str]:
    if not rejected:
        return
    empty = [name for name in rejected if math.isnan(table["lower"][name])]
    apart = [name for name in rejected if name not in empty]
    said = [f"is empty for {listing(empty)}"] * bool(empty)
    said += [f"excludes the estimate of {listing(apart)}"] * bool(apart)
    zero = fit.variance_components.index[fit.variance_components == 0]
    yield (
        f"{_MARK} The LRC_alpha set {' and '.join(said)}. The data reject the model itself: they "
        f"ask for a negative {' or '.join(zero) or 'variance'}. A marked row shows the "
        "likelihood-ratio interval, which takes the model as true"
        + (", joined with that set." if apart else ".")
    )


def _persistence_notes(fit: Fit) -> Iterator[str]:
    if fit.rho_ar > _PERSISTENT:
        yield (
            "With rho_ar so close to 1, the errors are nearly a random walk and can hardly be told "
            "from the entity effects. Consider a model of the differences, as in diff(y) ~ diff(x)."
        )


def _interval_notes(table: pd.DataFrame) -> Iterator[str]:
    unbounded = (table[["lower", "upper"]].abs() == math.inf).any(axis=1)
    if unbounded.any():
        yield (
            f"The interval is unbounded (inf) for {listing(table.index[unbounded])}: the data "
            "cannot rule out values of any size on that side."
        )


def _level_notes(layout: Layout) -> Iterator[str]:
    few = [factor for factor in layout.factors if layout.levels[factor] < _FEW_LEVELS]
    if few:
        counts = " and ".join(f"{layout.levels[factor]} {unit(factor, True)}" for factor in few)
        yield (
            f"With only {counts}, these intervals can cover less than 95%, above all for "
            f"{', '.join(f'sigma2_{factor}' for factor in few)} and coefficients that rest on "
            "differences between them, such as an intercept. Use "
            "conf_int(calibration='bootstrap')."
        )


def _sandwich_notes(fit: Fit, layout: Layout, groups: Mapping[str, int]) -> Iterator[str]:
    levels, (grouping, count) = layout.levels, next(iter(groups.items()))
    named = f"{count:,} {unit(grouping, True) if grouping in levels else 'groups'}"
    if layout.others and count >= _FEW_GROUPS:
        yield f"The {fit.cov_type} covariance is summed over {named}."
    if count < _FEW_GROUPS:
        yield (
            f"The {fit.cov_type} covariance rests on only {named}. "
            "So few cannot reveal the tails or the heteroskedasticity, and the intervals can be "
            "too short."
        )
    for factor in layout.factors:
        if factor != grouping and levels[factor] < _FEW_LEVELS:
            yield (
                f"{levels[factor]} {unit(factor, True)} cannot reveal the distribution of their "
                f"effects, so the intervals for sigma2_{factor} and an intercept are neither "
                "robust nor sure to cover 95%. For normal effects, use "
                "conf_int(calibration='bootstrap') on an unadjusted fit."
            )
