"""What a reader of a fit's numbers must know, whichever of them a report shows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

from ecpanel.covariance.sorting import FEW_MOVERS, count_movers, find_movers
from ecpanel.data.layout import unit
from ecpanel.data.terms import INTERCEPT, variance_names
from ecpanel.estimators.interface import FEW_GROUPS, FEW_LEVELS
from ecpanel.lrc.options import Options
from ecpanel.messages import listing
from ecpanel.postfit.diagnostics.advice.persistent import MANY_PERIODS, with_persistent_periods
from ecpanel.postfit.diagnostics.reliance import resting_on_levels, resting_on_periods
from ecpanel.postfit.note import Note, merged
from ecpanel.report.bounds import rejection_notes
from ecpanel.report.reported_fit import ReportedFit
from ecpanel.vcov.independent_groups import holders
from ecpanel.vcov.sandwich import Groups, in_few_groups

_MOST_VARIANCES = 2  # that a note names one by one
_T_TEST = "summary(calibration='satterthwaite')"


def caveats(
    fit: ReportedFit, level: float, options: Options, by_ratio: Sequence[str] = ()
) -> Iterator[Note]:
    """Yield the notes for a report with this level and these options, and these marked rows."""
    yield from (Note(remark, tag="see the summary's notes") for remark in fit.layout.caveats)
    if (selection := fit.fitted.selection) is not None:
        yield Note(
            f"Left out as collinear: {listing(selection.dropped)}. The other coefficients take up "
            "their effects."
        )
    yield from fit.estimator.notes(level)
    if not fit.estimator.has_likelihood:
        return
    yield from rejection_notes(fit, level, options, by_ratio)
    yield from fit.estimator.error_notes()
    yield from _skewness_notes(fit)
    yield from _period_notes(fit)
    yield from _sorting_notes(fit)
    if fit.fitted.group_counts:
        yield from _grouping_notes(fit)
        yield from merged([*_few_group_notes(fit, options), *_crossing_notes(fit)])
        yield from _gaussian_notes(fit)
    else:
        yield from _level_notes(fit, options)


def _skewness_notes(fit: ReportedFit) -> Iterator[Note]:
    """A level with low errors then has a low variance too, and so gets too much weight."""
    if fit.fitted.errors.is_incidental:
        yield Note(
            "Each variance rests on a few rows. If the errors are skewed, that biases the "
            "intercept, often far beyond its interval, and the other intervals are too short.",
            "To check, leave out variance_by= and use cov_type='robust'.",
            "assumes symmetric errors",
        )
    elif fit.fitted.errors.levels is not None and fit.fitted.group_counts:
        yield Note(
            "If the errors are skewed, the estimated variances bias the intercept a little, and "
            "its interval is too short."
        )


def _period_notes(fit: ReportedFit) -> Iterator[Note]:
    """Name the slopes whose precision comes of taking the period effects as independent."""
    if "time" in fit.layout.structures:
        if not fit.estimator.is_reml and fit.layout.levels["time"] < MANY_PERIODS:
            yield Note(
                "Maximum likelihood understates how much the period effects persist.",
                f"Use {fit.estimator.asked._replace(method='reml').refit_alike()}.",
            )
    elif "time" in fit.layout.factors:
        resting = resting_on_periods(fit.fitted)
        if slopes := [name for name in resting if name != INTERCEPT]:
            call = with_persistent_periods(fit.estimator.asked)
            yield Note(
                f"The intervals of {listing(slopes)} take the period effects as independent, and "
                "are too short if those persist.",
                f"To allow for that, use {call}." if call else "fit.diagnostics() tests that.",
                "rests on independent periods",
            )


def _sorting_notes(fit: ReportedFit) -> Iterator[Note]:
    if fit.fitted.rows is None:
        return
    mover, factors = find_movers(fit.fitted.rows, fit.layout)
    if sorting := fit.layout.sorting:
        factors.remove(sorting)
        count = count_movers(fit.fitted.rows, mover, sorting)
        doubt = " That is too few to tell, so the intervals are wide and rest on normal effects."
        yield Note(
            f"The term 'sorting' is the quality that the {unit(mover, True)} of a {unit(sorting)} "
            f"share, and sigma2_{mover} is what that leaves. The {count:,} that move tell it from "
            "the level's own effect." + doubt * (count < FEW_MOVERS),
            "fit.variance_shares() has the decomposition.",
        )
    if factors:
        yield Note(
            f"The model assumes that the {unit(mover, True)} move between the levels of "
            f"{listing(factors)} at random. If they sort by their effects, the variances can lie "
            "far outside their intervals.",
            f"To allow for that, use sorting={factors[0]!r}." * (not sorting),
            "assumes no sorting",
        )


def _few_levels(fit: ReportedFit, but: str | None = None) -> tuple[str, list[str], list[str]]:
    """Word the counts of the factors with few levels, their variances, and what rests on them."""
    layout = fit.layout
    plain = [f for f in layout.factors if f != but and f not in layout.structures]
    few = [f for f in plain if layout.levels[f] < FEW_LEVELS]
    counts = " and ".join(f"{layout.levels[factor]} {unit(factor, True)}" for factor in few)
    variances = [name for f in few for name in variance_names(f, layout.terms_of(f))]
    if len(variances) > _MOST_VARIANCES:
        variances = ["their variances"]
    return counts, variances, resting_on_levels(fit.fitted, few)


def _both(variances: list[str], coefficients: list[str]) -> str:
    return ", ".join(variances) + f" and for {listing(coefficients)}" * bool(coefficients)


def _level_notes(fit: ReportedFit, options: Options) -> Iterator[Note]:
    counts, variances, coefficients = _few_levels(fit)
    if not counts or options.calibration == "bootstrap":
        return
    advice = "Use summary(calibration='bootstrap')"
    if options.small_sample:
        coefficients = []
    elif coefficients and fit.estimator.has_t_tests:
        reml = "" if fit.estimator.is_reml else "model.fit('reml')."
        advice += f" or, for coefficients, {reml}summary(calibration='kenward_roger')"
    yield Note(
        f"With only {counts}, the intervals can be too short for {_both(variances, coefficients)}.",
        f"{advice}.",
    )


def _groups(fit: ReportedFit) -> tuple[Groups, str]:
    """Return the groups of a sandwich, and their count in words."""
    grouping, groups = next(iter(fit.fitted.groupings(fit.fitted.cov_type).items()))
    kind = unit(grouping, True) if grouping in fit.layout.levels else "clusters"
    return groups, f"{groups.size:,} {kind}"


def _grouping_notes(fit: ReportedFit) -> Iterator[Note]:
    """Say which correlation the groups of a sandwich cannot show."""
    fitted, layout, cov_type = fit.fitted, fit.layout, fit.fitted.cov_type
    asked, (groups, named) = fit.estimator.asked, _groups(fit)
    if cov_type == "robust" and "entity" in layout.factors and "time" in fitted.group_counts:
        yield Note(
            "The robust covariance is summed over periods, and misses correlation within entities.",
            f"For that, use {asked.refit('clustered')}.",
            "robust by period",
        )
    elif coarser := holders(groups.codes, groups.size, fitted.panel, layout):
        factor, t_test = coarser[0], f".{_T_TEST}" * fit.estimator.has_t_tests
        yield Note(
            f"The {cov_type} covariance is summed over {named}, and misses slopes or shocks shared "
            f"within the {layout.levels[factor]:,} {unit(factor, True)}.",
            f"For those, use {asked.refit('clustered', factor)}{t_test}.",
            f"not clustered by {factor}",
        )
    elif layout.others and groups.size > FEW_GROUPS:
        yield Note(f"The {cov_type} covariance is summed over {named}.")


def _few_group_notes(fit: ReportedFit, options: Options) -> Iterator[Note]:
    groups, named = _groups(fit)
    if groups.size <= FEW_GROUPS:
        whose = "the variances' intervals" if options.small_sample else "the intervals"
        needs_t = fit.estimator.has_t_tests and not options.small_sample
        yield Note(
            f"The {fit.fitted.cov_type} covariance rests on only {named}, so {whose} can be too "
            "short.",
            f"For coefficients use {_T_TEST}." * needs_t,
            f"only {named}",
        )


def _gaussian_notes(fit: ReportedFit) -> Iterator[Note]:
    """Name the errors' variances of which a sandwich sees too few groups."""
    if (levels := fit.fitted.errors.levels) is not None and not fit.fitted.errors.is_incidental:
        groups = _groups(fit)[0]
        names = compress(fit.layout.error_variances, in_few_groups(levels.codes, groups))
        if few := list(names):
            yield Note(
                f"The rows of {listing(few)} lie in few of the groups, so their intervals allow "
                "for heavy tails, but not for correlation within a group."
            )


def _crossing_notes(fit: ReportedFit) -> Iterator[Note]:
    """Give no advice: the bootstrap of an unadjusted fit would give up what this one has."""
    counts, variances, coefficients = _few_levels(fit, but=next(iter(fit.fitted.group_counts)))
    if counts:
        yield Note(
            f"{counts} cannot reveal their effects' distribution, so the intervals are not robust "
            f"for {_both(variances, coefficients)}."
        )
