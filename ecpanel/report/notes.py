"""What a summary points out beneath its tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import pandas as pd

from ecpanel.data.layout import Layout, unit
from ecpanel.likelihood import moments
from ecpanel.messages import listing
from ecpanel.report.fit import Fit

MARK = "(LR)"
_FEW_LEVELS = 20  # below this the chi-square limit visibly undercovers
_FEW_GROUPS = 50  # a sandwich needs more, as it estimates fourth moments
_PERSISTENT = 0.98  # a correlation from which differences are worth a look


def write_notes(
    fit: Fit,
    layout: Layout,
    tables: tuple[pd.DataFrame, pd.DataFrame],
    groups: Mapping[str, int],
    negative: Mapping[str, float],
) -> Iterator[str]:
    """Comment on the exact intervals and on those that are shown, which are the two `tables`.

    `groups` are those of a sandwich, and `negative` the moment estimates that were set to zero.
    """
    exact, shown = tables
    if fit.method in moments.METHODS:
        yield from _moment_notes(fit, exact, negative)
    else:
        yield "Limits invert the LRC_alpha test of Dufour and Tuvaandorj (2025)" + (
            "; z and its p-value are Wald's." if layout.names else "."
        )
        yield from _optimiser_notes(fit)
        yield from _boundary_notes(fit.variance_components, layout)
    yield from _rejection_notes(fit, exact, list(exact.index[exact.index != shown.index]))
    yield from _interval_notes(shown)
    yield from _persistence_notes(fit)
    yield from _sandwich_notes(fit, layout, groups) if groups else _level_notes(fit, layout)


def _moment_notes(fit: Fit, table: pd.DataFrame, negative: Mapping[str, float]) -> Iterator[str]:
    yield (
        "The coefficients' limits are Wald's. The variances' limits invert the LRC_alpha test of "
        "Dufour and Tuvaandorj (2025), which rests on the likelihood."
    )
    for name, value in negative.items():
        yield (
            f"The moment estimate of {name} is negative ({value:.4g}) and was set to 0. An upper "
            "limit says how large the variance may be."
        )
    outside = (table["estimate"] < table["lower"]) | (table["estimate"] > table["upper"])
    if outside.any():
        cause = (
            "That often means that regressors are correlated with the effects; see fit.hausman()"
        )
        if fit.method == "nerlove":
            cause = "Nerlove's estimates are biased unless every level has many rows"
        yield (
            f"The likelihood rejects the moment estimate of {listing(table.index[outside])}. "
            f"{cause}. Compare model.fit('ml')."
        )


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
        f"{MARK} The LRC_alpha set {' and '.join(said)}. The data reject the model itself: they "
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


def _level_notes(fit: Fit, layout: Layout) -> Iterator[str]:
    few = [factor for factor in layout.factors if layout.levels[factor] < _FEW_LEVELS]
    if few:
        counts = " and ".join(f"{layout.levels[factor]} {unit(factor, True)}" for factor in few)
        reml = "" if fit.method == "reml" else "model.fit('reml')."
        calibration = "satterthwaite" if layout.serial else "kenward_roger"
        yield (
            f"With only {counts}, these intervals can cover less than 95%, above all for "
            f"{', '.join(f'sigma2_{factor}' for factor in few)} and coefficients that rest on "
            "differences between them, such as an intercept. For coefficients use "
            f"{reml}conf_int(calibration={calibration!r}), and for variances "
            "conf_int(calibration='bootstrap')."
        )


def _sandwich_notes(fit: Fit, layout: Layout, groups: Mapping[str, int]) -> Iterator[str]:
    levels, (grouping, count) = layout.levels, next(iter(groups.items()))
    named = f"{count:,} {unit(grouping, True) if grouping in levels else 'clusters'}"
    if layout.others and count > _FEW_GROUPS:
        yield f"The {fit.cov_type} covariance is summed over {named}."
    if count <= _FEW_GROUPS:
        yield (
            f"The {fit.cov_type} covariance rests on only {named}. "
            "So few cannot reveal the tails or the heteroskedasticity, and the intervals can be "
            "too short. For coefficients use conf_int(calibration='satterthwaite')."
        )
    for factor in layout.factors:
        if factor != grouping and levels[factor] < _FEW_LEVELS:
            yield (
                f"{levels[factor]} {unit(factor, True)} cannot reveal the distribution of their "
                f"effects, so the intervals for sigma2_{factor} and an intercept are neither "
                "robust nor sure to cover 95%. For normal effects, use "
                "conf_int(calibration='bootstrap') on an unadjusted fit."
            )
