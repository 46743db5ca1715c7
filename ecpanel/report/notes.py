"""What a report points out beneath its tables."""

from __future__ import annotations

import math
from collections.abc import Iterator

import pandas as pd

from ecpanel.data.layout import unit
from ecpanel.lrc.inference import METHOD_NAMES
from ecpanel.lrc.options import Options
from ecpanel.messages import listing
from ecpanel.postfit.inference import MomentInference
from ecpanel.report.page import Note
from ecpanel.report.subject import MARK, Estimates, Subject

_FEW_LEVELS = 20  # below this the chi-square limit visibly undercovers
_FEW_GROUPS = 50  # a sandwich needs more, as it estimates fourth moments
_PERSISTENT = 0.98  # a correlation from which differences are worth a look
_LRC = "the LRC_alpha test of Dufour and Tuvaandorj (2025)"
_CORRELATED = "This often means that regressors are correlated with the effects."


def write_notes(subject: Subject, found: Estimates) -> Iterator[Note]:
    """Yield a summary's notes."""
    yield Note(f"P-values and limits come from {name_test(subject, found.options)}.")
    if isinstance(subject.inference, MomentInference):
        yield from _moment_notes(subject, subject.inference, found.exact)
    else:
        yield from optimiser_notes(subject)
        yield from _boundary_notes(subject)
    yield from collinearity_notes(subject)
    yield from rejection_notes(subject, found)
    yield from _interval_notes(found.shown)
    yield from _persistence_notes(subject)
    yield from (_sandwich_notes if subject.groups else _level_notes)(subject, found.options)


def name_test(subject: Subject, options: Options) -> str:
    """Say which test gives the rows."""
    test = _LRC if options.method == "lrc" else f"the {METHOD_NAMES[options.method]} test"
    if options.small_sample:
        own = "Kenward and Roger's" if options.calibration == "kenward_roger" else "Satterthwaite's"
        own = "Bell and McCaffrey's CR2" if subject.groups else own
        test = f"{own} t test for coefficients, and for variances from {_LRC}"
    elif subject.by_moments and options.method == "lrc" and options.calibration is None:
        test = f"Wald's test for coefficients, and for variances from {_LRC}"
    elif options.calibration == "bootstrap":
        test += f", with a parametric bootstrap of {options.draws:,} draws"
    return test + (f", against {options.alternative} values" if options.one_sided else "")


def _moment_notes(
    subject: Subject, inference: MomentInference, table: pd.DataFrame
) -> Iterator[Note]:
    for name, value in inference.negative.items():
        yield Note(
            f"The moment estimate of {name} is negative ({value:.4g}) and was set to 0. An upper "
            "limit says how large the variance may be."
        )
    outside = (table["estimate"] < table["lower"]) | (table["estimate"] > table["upper"])
    if outside.any():
        cause = _CORRELATED
        if subject.fit.method == "nerlove":
            cause = "Nerlove's estimates are biased unless every level has many rows."
        yield Note(
            f"The likelihood rejects the moment estimate of {listing(table.index[outside])}. "
            + cause,
            "Compare model.fit('ml'), and see fit.hausman().",
        )


def optimiser_notes(subject: Subject) -> Iterator[Note]:
    """Note a fit that did not converge, or that had a choice of maxima."""
    record = subject.fit.convergence
    if not record.converged:
        yield Note(
            "The optimiser stopped short of convergence, so the figures may be inexact.",
            "See fit.convergence.",
        )
    if len(record.maxima) > 1:
        yield Note(
            f"The likelihood has {len(record.maxima)} local maxima. These estimates are at the "
            f"highest, and the next is {record.maxima[0] - record.maxima[1]:.3g} lower. "
            + _CORRELATED,
            "See fit.hausman().",
        )


def collinearity_notes(subject: Subject) -> Iterator[Note]:
    """Name the regressors that the table lacks."""
    if (selection := subject.view.selection) is not None:
        yield Note(
            f"Left out as collinear: {listing(selection.dropped)}. The other coefficients take up "
            "their effects."
        )


def _boundary_notes(subject: Subject) -> Iterator[Note]:
    variances, serial = subject.fit.variance_components, subject.layout.serial
    zero = [str(name) for name in variances.index[variances == 0]]
    for name in zero:
        levels = unit(name.removeprefix("sigma2_"), plural=True)
        chance = "chance and the errors' persistence" if serial else "chance alone"
        yield Note(
            f"{name} is estimated at exactly 0: the {levels} differ "
            f"no more than {chance} would make them. This is a valid estimate, not a failure, "
            "and it does not prove that the variance is 0; an upper limit says how large it may be."
        )
    if len(zero) == len(variances) - 1 and not serial:
        yield Note("With no variance in the effects, the fit is that of pooled least squares.")


def rejection_notes(subject: Subject, found: Estimates) -> Iterator[Note]:
    """Explain the marked rows."""
    if not found.marked:
        return
    shown = "A marked row shows the likelihood-ratio interval"
    if found.options.method == "wald" and not found.options.simulates:
        yield Note(f"{MARK} Wald's variance of {listing(found.marked)} is not positive. {shown}.")
        return
    empty = [name for name in found.marked if math.isnan(found.exact["lower"][name])]
    apart = [name for name in found.marked if name not in empty]
    said = [f"is empty for {listing(empty)}"] * bool(empty)
    said += [f"excludes the estimate of {listing(apart)}"] * bool(apart)
    variances = subject.fit.variance_components
    zero = " or ".join(variances.index[variances == 0]) or "variance"
    yield Note(
        f"{MARK} The {METHOD_NAMES[found.options.method]} set {' and '.join(said)}. The data "
        f"reject the model itself: they ask for a negative {zero}. {shown}, which takes the model "
        "as true" + (", joined with that set." if apart else ".")
    )


def _persistence_notes(subject: Subject) -> Iterator[Note]:
    if subject.view.flat_in_rho:
        yield Note(
            "The likelihood is flat in rho_ar at its estimate, as it is at 0 if no entity has rows "
            "in adjacent periods. Go by its interval: its standard error means nothing."
        )
    if subject.fit.rho_ar > _PERSISTENT:
        yield Note(
            "With rho_ar so close to 1, the errors are nearly a random walk and can hardly be told "
            "from the entity effects.",
            "Consider a model of the differences, as in diff(y) ~ diff(x).",
        )


def _interval_notes(table: pd.DataFrame) -> Iterator[Note]:
    unbounded = (table[["lower", "upper"]].abs() == math.inf).any(axis=1)
    if unbounded.any():
        yield Note(
            f"The interval is unbounded (inf) for {listing(table.index[unbounded])}: the data "
            "cannot rule out values of any size on that side."
        )


def _level_notes(subject: Subject, options: Options) -> Iterator[Note]:
    layout = subject.layout
    few = [factor for factor in layout.factors if layout.levels[factor] < _FEW_LEVELS]
    if not few or options.calibration == "bootstrap":
        return
    counts = " and ".join(f"{layout.levels[factor]} {unit(factor, True)}" for factor in few)
    names = ", ".join(f"sigma2_{factor}" for factor in few)
    remark = f"With only {counts}, the intervals can be too short for {names}"
    if options.small_sample:
        yield Note(f"{remark}.", "For variances use summary(calibration='bootstrap').")
        return
    reml = "" if subject.fit.method == "reml" else "model.fit('reml')."
    calibration = "satterthwaite" if layout.serial else "kenward_roger"
    yield Note(
        f"{remark} and for coefficients that rest on differences between them, such as an "
        "intercept.",
        f"Use summary(calibration='bootstrap') or, for coefficients alone, "
        f"{reml}summary(calibration={calibration!r}).",
    )


def _sandwich_notes(subject: Subject, options: Options) -> Iterator[Note]:
    layout, cov_type = subject.layout, subject.fit.cov_type
    levels, (grouping, count) = layout.levels, next(iter(subject.groups.items()))
    named = f"{count:,} {unit(grouping, True) if grouping in levels else 'clusters'}"
    if layout.others and count > _FEW_GROUPS:
        yield Note(f"The {cov_type} covariance is summed over {named}.")
    if count <= _FEW_GROUPS:
        whose = "the variances' intervals" if options.small_sample else "the intervals"
        yield Note(
            f"The {cov_type} covariance rests on only {named}. So few cannot reveal the tails or "
            f"the heteroskedasticity, and {whose} can be too short.",
            "For coefficients use summary(calibration='satterthwaite')."
            * (not options.small_sample),
        )
    few = [f for f in layout.factors if f != grouping and levels[f] < _FEW_LEVELS]
    if few:
        counts = " and ".join(f"{levels[factor]} {unit(factor, True)}" for factor in few)
        yield Note(
            f"{counts} cannot reveal the distribution of their effects, so the intervals for "
            f"{', '.join(f'sigma2_{factor}' for factor in few)} and an intercept are not robust, "
            "and can be too short.",
            "For normal effects, use summary(calibration='bootstrap') on an unadjusted fit.",
        )
