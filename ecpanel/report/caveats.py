"""What a reader of a fit's numbers must know, whichever of them a report shows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import compress

from ecpanel.data.dynamic.dynamics import Outline
from ecpanel.data.layout import unit
from ecpanel.data.terms import INTERCEPT, variance_names
from ecpanel.estimators.instruments import InstrumentedInference
from ecpanel.lrc.options import Options
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.tolerances import PROBED
from ecpanel.postfit.diagnostics.advice.differences import advice_on
from ecpanel.postfit.diagnostics.advice.remedies import Asked
from ecpanel.postfit.diagnostics.reliance import resting_on_levels, resting_on_periods
from ecpanel.postfit.diagnostics.sorting import find_movers
from ecpanel.postfit.inference import MomentInference
from ecpanel.report.bounds import rejection_notes
from ecpanel.report.page import Note
from ecpanel.report.reported_fit import Subject
from ecpanel.vcov.independent_groups import holders
from ecpanel.vcov.sandwich import Groups, in_few_groups

_FEW_LEVELS = 20  # below this the chi-square limit visibly undercovers
_FEW_GROUPS = 50  # a sandwich needs more, as it estimates fourth moments
_MOST_VARIANCES = 2  # that a note names one by one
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
    yield from _skewness_notes(subject)
    yield from _period_notes(subject)
    yield from _sorting_notes(subject)
    if subject.groups:
        yield from _grouping_notes(subject)
        yield from _merged([*_few_group_notes(subject, options), *_crossing_notes(subject)])
        yield from _gaussian_notes(subject)
    else:
        yield from _level_notes(subject, options)


def _merged(notes: Sequence[Note]) -> Iterator[Note]:
    """Make one note of those on one topic."""
    if notes:
        remarks, advice, tags = (filter(None, parts) for parts in zip(*notes, strict=True))
        yield Note(" ".join(remarks), " ".join(advice), ", ".join(tags))


def _instrument_notes(subject: Subject, inference: InstrumentedInference) -> Iterator[Note]:
    negative = " That of sigma2_entity was negative, and is set to 0."
    yield Note(
        f"Taken as correlated with the entity effects: {listing(inference.correlated)}. The "
        "variances are moment estimates, without intervals."
        + negative
        * bool(inference.estimator.variances[0] < 0)
    )
    if inference.doubt:
        yield Note(inference.doubt, tag="doubtful instruments")
    if inference.weakness:
        yield Note(inference.weakness, tag="weak instruments")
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
    constant = (
        f" The coefficient of {listing(dynamic.constant)} takes up part of the effects: it is no "
        "causal effect, and has no long run."
    )
    yield Note(
        "The fit is conditional on each run's initial rows, and sigma2_entity is the variance that "
        "they leave." + constant * bool(dynamic.constant)
    )
    if subject.persistence >= 1:
        yield Note(
            f"The lags' coefficients add up to {subject.persistence:.3f}, so the outcome does not "
            "settle, and there are no long-run effects.",
            tag="no long run",
        )


def _moment_notes(subject: Subject, inference: MomentInference, level: float) -> Iterator[Note]:
    yield from _merged(
        [
            Note(f"The moment estimate of {name} is negative ({value:.4g}) and was set to 0.")
            for name, value in inference.negative.items()
        ]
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


def _skewness_notes(subject: Subject) -> Iterator[Note]:
    """A level with low errors then has a low variance too, and so gets too much weight."""
    if subject.view.errors.is_incidental:
        yield Note(
            "Each variance rests on a few rows. If the errors are skewed, that biases the "
            "intercept, often far beyond its interval, and the other intervals are too short.",
            "To check, leave out variance_by= and use cov_type='robust'.",
            "assumes symmetric errors",
        )
    elif subject.view.errors.levels is not None and subject.groups:
        yield Note(
            "If the errors are skewed, the estimated variances bias the intercept a little, and "
            "its interval is too short."
        )


def _period_notes(subject: Subject) -> Iterator[Note]:
    """Name the slopes whose precision comes of taking the period effects as independent."""
    if "time" in subject.layout.factors:
        resting = resting_on_periods(subject.view)
        if slopes := [name for name in resting if name != INTERCEPT]:
            yield Note(
                f"The intervals of {listing(slopes)} take the period effects as independent, and "
                "are too short if those persist.",
                "fit.diagnostics() tests that.",
                "rests on independent periods",
            )


def _sorting_notes(subject: Subject) -> Iterator[Note]:
    if subject.view.rows is None:
        return
    mover, factors = find_movers(subject.view.rows, subject.layout)
    if factors:
        yield Note(
            f"The model assumes that the {unit(mover, True)} move between the levels of "
            f"{listing(factors)} at random. If they sort by their effects, the variances can lie "
            "far outside their intervals.",
            tag="assumes no sorting",
        )


def _few_levels(subject: Subject, but: str | None = None) -> tuple[str, list[str], list[str]]:
    """Word the counts of the factors with few levels, their variances, and what rests on them."""
    layout = subject.layout
    few = [f for f in layout.factors if f != but and layout.levels[f] < _FEW_LEVELS]
    counts = " and ".join(f"{layout.levels[factor]} {unit(factor, True)}" for factor in few)
    variances = [name for f in few for name in variance_names(f, layout.terms_of(f))]
    if len(variances) > _MOST_VARIANCES:
        variances = ["their variances"]
    return counts, variances, resting_on_levels(subject.view, few)


def _both(variances: list[str], coefficients: list[str]) -> str:
    return ", ".join(variances) + f" and for {listing(coefficients)}" * bool(coefficients)


def _level_notes(subject: Subject, options: Options) -> Iterator[Note]:
    counts, variances, coefficients = _few_levels(subject)
    if not counts or options.calibration == "bootstrap":
        return
    advice = "Use summary(calibration='bootstrap')"
    if options.small_sample:
        coefficients = []
    elif coefficients and not subject.layout.dynamic:
        reml = "" if subject.fit.method == "reml" else "model.fit('reml')."
        calibration = "kenward_roger" if subject.view.parameters.is_linear else "satterthwaite"
        advice += f" or, for coefficients, {reml}summary(calibration={calibration!r})"
    yield Note(
        f"With only {counts}, the intervals can be too short for {_both(variances, coefficients)}.",
        f"{advice}.",
    )


def _groups(subject: Subject) -> tuple[Groups, str]:
    """Return the groups of a sandwich, and their count in words."""
    grouping, groups = next(iter(subject.view.groupings(subject.fit.cov_type).items()))
    kind = unit(grouping, True) if grouping in subject.layout.levels else "clusters"
    return groups, f"{groups.size:,} {kind}"


def _grouping_notes(subject: Subject) -> Iterator[Note]:
    """Say which correlation the groups of a sandwich cannot show."""
    view, layout, cov_type = subject.view, subject.layout, subject.fit.cov_type
    asked, (groups, named) = Asked(subject.fit.method, view), _groups(subject)
    if cov_type == "robust" and "entity" in layout.factors and "time" in subject.groups:
        yield Note(
            "The robust covariance is summed over periods, and misses correlation within entities.",
            f"For that, use {asked.refit('clustered')}.",
            "robust by period",
        )
    elif coarser := holders(groups.codes, groups.size, view.panel, layout):
        factor, t_test = coarser[0], f".{_T_TEST}" * (not layout.dynamic)
        yield Note(
            f"The {cov_type} covariance is summed over {named}, and misses slopes or shocks shared "
            f"within the {layout.levels[factor]:,} {unit(factor, True)}.",
            f"For those, use {asked.refit('clustered', factor)}{t_test}.",
            f"not clustered by {factor}",
        )
    elif layout.others and groups.size > _FEW_GROUPS:
        yield Note(f"The {cov_type} covariance is summed over {named}.")


def _few_group_notes(subject: Subject, options: Options) -> Iterator[Note]:
    groups, named = _groups(subject)
    if groups.size <= _FEW_GROUPS:
        whose = "the variances' intervals" if options.small_sample else "the intervals"
        needs_t = not (subject.layout.dynamic or options.small_sample)
        yield Note(
            f"The {subject.fit.cov_type} covariance rests on only {named}, so {whose} can be too "
            "short.",
            f"For coefficients use {_T_TEST}." * needs_t,
            f"only {named}",
        )


def _gaussian_notes(subject: Subject) -> Iterator[Note]:
    """Name the errors' variances of which a sandwich sees too few groups."""
    if (levels := subject.view.errors.levels) is not None and not subject.view.errors.is_incidental:
        groups = _groups(subject)[0]
        names = compress(subject.layout.error_variances, in_few_groups(levels.codes, groups))
        if few := list(names):
            yield Note(
                f"The rows of {listing(few)} lie in few of the groups, so their intervals allow "
                "for heavy tails, but not for correlation within a group."
            )


def _crossing_notes(subject: Subject) -> Iterator[Note]:
    """Give no advice: the bootstrap of an unadjusted fit would give up what this one has."""
    counts, variances, coefficients = _few_levels(subject, but=next(iter(subject.groups)))
    if counts:
        yield Note(
            f"{counts} cannot reveal their effects' distribution, so the intervals are not robust "
            f"for {_both(variances, coefficients)}."
        )
