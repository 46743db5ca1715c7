"""What a reader of a fit's numbers must know, whichever of them a report shows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import compress

from ecpanel.data.dynamic.dynamics import Outline
from ecpanel.data.layout import unit
from ecpanel.data.terms import variance_names
from ecpanel.lrc.options import Options
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.tolerances import PROBED
from ecpanel.postfit.advice.differences import advice_on
from ecpanel.postfit.advice.remedies import Asked
from ecpanel.postfit.groupings import holders
from ecpanel.postfit.inference import MomentInference
from ecpanel.postfit.instrumented import InstrumentedInference
from ecpanel.postfit.sandwich import in_few_groups
from ecpanel.report.bounds import rejection_notes
from ecpanel.report.page import Note
from ecpanel.report.subject import Subject

_FEW_LEVELS = 20  # below this the chi-square limit visibly undercovers
_FEW_GROUPS = 50  # a sandwich needs more, as it estimates fourth moments
_REJECTED = 0.05
_CORRELATED = "This often means that regressors are correlated with the effects."
_T_TEST = "summary(calibration='satterthwaite')"


def caveats(
    subject: Subject, level: float, options: Options, by_ratio: Sequence[str] = ()
) -> Iterator[Note]:
    """Yield the notes for a report with this level and these options, and these marked rows."""
    yield from (Note(remark, tag="see the summary's notes") for remark in subject.layout.caveats)
    if (selection := subject.view.selection) is not None:
        yield Note(
            f"Left out as collinear: {listing(selection.dropped)}. The other coefficients take up "
            "their effects."
        )
    if subject.instruments is not None:
        yield from _instrument_notes(subject, subject.instruments)
        return
    if subject.layout.dynamic is not None:
        yield from _dynamic_notes(subject, subject.layout.dynamic)
    if isinstance(subject.inference, MomentInference):
        yield from _moment_notes(subject, subject.inference, level)
    else:
        yield from _optimiser_notes(subject)
    yield from rejection_notes(subject, level, options, by_ratio)
    for comment in subject.inference.error_comments(subject.view):
        yield Note(comment.text, advice_on(comment, subject.view), comment.tag)
    if subject.groups:
        yield from _grouping_notes(subject, options)
        yield from _gaussian_notes(subject)
        yield from _crossing_notes(subject)
    else:
        yield from _level_notes(subject, options)


def _instrument_notes(subject: Subject, inference: InstrumentedInference) -> Iterator[Note]:
    yield Note(
        f"Taken as correlated with the entity effects: {listing(inference.correlated)}. The "
        "variances are moment estimates, and have no intervals."
    )
    if inference.weakness:
        yield Note(inference.weakness, tag="weak instruments")
    if inference.estimator.variances[0] < 0:
        yield Note("The moment estimate of sigma2_entity is negative, and was set to 0.")
    with suppress(EcpanelError):  # it may be just identified
        cov_type = "clustered" if subject.groups else "unadjusted"
        if inference.overidentification(subject.view, cov_type).pval < _REJECTED:
            yield Note(
                "The data reject the instruments: some other regressor is correlated with the "
                "effects too, so the estimates may be biased.",
                "Name more terms in correlated=.",
                "instruments rejected",
            )
    count = min(subject.groups.values(), default=subject.layout.levels["entity"])
    if count <= (_FEW_GROUPS if subject.groups else _FEW_LEVELS):
        kind = "clusters" if subject.groups else "entities"
        yield Note(f"With only {count} {kind}, the intervals can be too short.", tag=f"few {kind}")


def _dynamic_notes(subject: Subject, dynamic: Outline) -> Iterator[Note]:
    yield Note(
        "The likelihood is conditional on each run's initial rows. sigma2_entity is what the "
        "initial conditions leave of the effects' variance."
    )
    if dynamic.constant:
        yield Note(
            f"The coefficient of {listing(dynamic.constant)} also holds its correlation with the "
            "effects given the initial conditions. It is no causal effect, and has no long run."
        )
    if subject.persistence >= 1:
        yield Note(
            f"The lags' coefficients add up to {subject.persistence:.3f}, so the outcome does not "
            "settle, and there are no long-run effects.",
            tag="no long run",
        )


def _moment_notes(subject: Subject, inference: MomentInference, level: float) -> Iterator[Note]:
    for name, value in inference.negative.items():
        yield Note(
            f"The moment estimate of {name} is negative ({value:.4g}) and was set to 0. An upper "
            "limit says how large the variance may be."
        )
    if refused := inference.refused_estimates(level):
        cause = _CORRELATED
        if subject.fit.method == "nerlove":
            cause = "Nerlove's estimates are biased unless every level has many rows."
        yield Note(
            f"The likelihood rejects the moment estimate of {listing(refused)}. {cause}",
            "Compare model.fit('ml'), and see fit.diagnostics().",
            "variances rejected",
        )


def _optimiser_notes(subject: Subject) -> Iterator[Note]:
    record = subject.fit.convergence
    if record.solver == "iterative":
        inexact = not record.error < PROBED
        yield Note(
            f"The iterative solver was used. It puts its error at {record.error:.1g} standard "
            f"errors in the estimates, and at {record.loglik_error:.1g} in the log-likelihood.",
            "If the levels are few enough, use solver='exact'." * inexact,
            "inexact" * inexact,
        )
    if not record.converged:
        yield Note(
            "The optimiser stopped short of convergence, so the figures may be inexact.",
            "See fit.convergence.",
            "not converged",
        )
    if len(record.maxima) > 1:
        yield Note(
            f"The likelihood has {len(record.maxima)} local maxima. These estimates are at the "
            f"highest, and the next is {record.maxima[0] - record.maxima[1]:.3g} lower. "
            + _CORRELATED
            * (not (subject.singular or subject.layout.dynamic or subject.is_loose)),
            "See fit.diagnostics().",
        )


def _few_levels(subject: Subject, but: str | None = None) -> tuple[str, str]:
    """Word the counts of the factors that have few levels, and the names of their variances."""
    levels = subject.layout.levels
    few = [f for f in subject.layout.factors if f != but and levels[f] < _FEW_LEVELS]
    counts = " and ".join(f"{levels[factor]} {unit(factor, True)}" for factor in few)
    names = (variance_names(factor, subject.layout.terms_of(factor)) for factor in few)
    return counts, ", ".join(name for own in names for name in own)


def _level_notes(subject: Subject, options: Options) -> Iterator[Note]:
    counts, names = _few_levels(subject)
    if not counts or options.calibration == "bootstrap":
        return
    remark = f"With only {counts}, the intervals can be too short for {names}"
    if options.small_sample:
        yield Note(f"{remark}.", "For variances use summary(calibration='bootstrap').")
        return
    if subject.layout.dynamic:
        yield Note(f"{remark} and for the coefficients.", "Use summary(calibration='bootstrap').")
        return
    reml = "" if subject.fit.method == "reml" else "model.fit('reml')."
    calibration = "kenward_roger" if subject.view.parameters.is_linear else "satterthwaite"
    yield Note(
        f"{remark} and for coefficients that rest on differences between them, such as an "
        "intercept.",
        f"Use summary(calibration='bootstrap') or, for coefficients alone, "
        f"{reml}summary(calibration={calibration!r}).",
    )


def _grouping_notes(subject: Subject, options: Options) -> Iterator[Note]:
    """Say what the groups of a sandwich cannot show."""
    view, layout, cov_type = subject.view, subject.layout, subject.fit.cov_type
    asked, has_t = Asked(subject.fit.method, view), not layout.dynamic
    grouping, groups = next(iter(view.groupings(cov_type).items()))
    kind = unit(grouping, True) if grouping in layout.levels else "clusters"
    named = f"{groups.size:,} {kind}"
    if cov_type == "robust" and "entity" in layout.factors and "time" in subject.groups:
        yield Note(
            "The robust covariance is summed over periods, so it does not allow for correlation "
            "within an entity.",
            f"For that, use {asked.refit('clustered')}.",
            "robust by period",
        )
    elif coarser := holders(groups.codes, groups.size, view.panel, layout):
        factor = coarser[0]
        why = "" if view.clusters else ", which are too few for a large-sample covariance"
        yield Note(
            f"The {cov_type} covariance is summed over {named}, and not over the "
            f"{layout.levels[factor]:,} {unit(factor, True)} that hold them{why}. If slopes or "
            "shocks differ between those beyond their effects, the standard errors are too small.",
            f"To allow for that, use {asked.refit('clustered', factor)}{f'.{_T_TEST}' * has_t}.",
            f"not clustered by {factor}",
        )
    elif layout.others and groups.size > _FEW_GROUPS:
        yield Note(f"The {cov_type} covariance is summed over {named}.")
    if groups.size <= _FEW_GROUPS:
        whose = "the variances' intervals" if options.small_sample else "the intervals"
        yield Note(
            f"The {cov_type} covariance rests on only {named}. So few cannot reveal the tails or "
            f"the heteroskedasticity, and {whose} can be too short.",
            f"For coefficients use {_T_TEST}." * (has_t and not options.small_sample),
            f"only {named}",
        )


def _gaussian_notes(subject: Subject) -> Iterator[Note]:
    """Name the errors' variances of which a sandwich sees too few groups."""
    if (levels := subject.view.errors.levels) is not None:
        groups = next(iter(subject.view.groupings(subject.fit.cov_type).values()))
        names = compress(subject.layout.error_variances, in_few_groups(levels.codes, groups))
        if few := list(names):
            yield Note(
                f"The rows of {listing(few)} lie in few of the groups, so their intervals allow "
                "for heavy tails, but not for correlation within a group."
            )


def _crossing_notes(subject: Subject) -> Iterator[Note]:
    """Give no advice: the bootstrap of an unadjusted fit would give up what this one has."""
    counts, names = _few_levels(subject, but=next(iter(subject.groups)))
    if counts:
        yield Note(
            f"{counts} cannot reveal the distribution of their effects, so the intervals for "
            f"{names} and an intercept are not robust, and can be too short."
        )
