"""What a report says of estimates on a bound, and of bounds that the data reject."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ecpanel.data.layout import unit
from ecpanel.data.terms import INTERCEPT, term_name
from ecpanel.lrc.objective import Matrix
from ecpanel.lrc.options import Options
from ecpanel.messages import listing
from ecpanel.postfit.note import Note
from ecpanel.report.reported_fit import MARK, ReportedFit

_OTHER_KEY = {"entity": "time", "time": "entity"}
_MOST_EXPLAINED = 2  # variances at zero


def _lone_variances(fit: ReportedFit) -> dict[str, tuple[str, str]]:
    """Return the factor and the term of each effect's variance that lies in no matrix."""
    layout = fit.layout
    terms = [
        (f, group[0]) for f in layout.factors for group in layout.groups_of(f) if not group[1:]
    ]
    return {f"sigma2_{term_name(*term)}": term for term in terms}


def _singular(matrix: Matrix, rank: int) -> str:
    order = len(matrix.turn)
    if not rank:
        estimate = "every variance is estimated at exactly 0, so a correlation has no estimate"
    elif order == 2:
        estimate = "the two terms are estimated to be perfectly correlated"
    else:
        estimate = (
            f"its {order} terms are estimated to vary in only {rank} direction{'s' * (rank > 1)}"
        )
    return f"The covariance matrix of the {unit(matrix.label, True)} is singular: {estimate}."


def _singular_matrices(fit: ReportedFit, level: float, rejected: bool) -> list[str]:
    """Describe the singular matrices whose bound the data reject, or else the others."""
    labels = [matrix.label for matrix in fit.estimator.rejected_bounds(level).matrices]
    pairs = fit.estimator.singular
    return [_singular(*pair) for pair in pairs if (pair[0].label in labels) == rejected]


def _at_zero(fit: ReportedFit, name: str) -> str:
    if name not in (variances := _lone_variances(fit)):
        return f"{name} is estimated at exactly 0."
    factor, term = variances[name]
    levels = unit(factor, plural=True)
    levels = levels if term == INTERCEPT else f"slopes of {term} in the {levels}"
    chance = "chance and the errors' persistence" if fit.layout.linked else "chance alone"
    return (
        f"{name} is estimated at exactly 0: the {levels} differ no more than {chance} would make "
        "them."
    )


def boundary_notes(fit: ReportedFit, level: float) -> Iterator[Note]:
    """Say that the estimates on a bound are sound, unless the data reject that bound."""
    layout, variances = fit.layout, fit.fitted.variances
    rejected = fit.estimator.rejected_bounds(level)
    if singular := _singular_matrices(fit, level, rejected=False):
        yield Note(
            f"{' '.join(singular)} This is a valid estimate, not a failure, and it does not prove "
            "that the true matrix is singular. The tests and intervals allow for it, so no term "
            "needs to be dropped."
        )
    names = [
        *_lone_variances(fit),
        *(n for n in layout.error_variances if fit.kind(n) == "Variance"),
    ]
    zeros = [name for name in names if variances[name] == 0 and name not in rejected.names]
    effects = variances.drop(list(layout.error_variances))
    pooled = not (effects.any() or layout.linked or not fit.fitted.errors.is_plain)
    others = zeros[_MOST_EXPLAINED:]
    if zeros:
        yield Note(
            " ".join(_at_zero(fit, name) for name in zeros[:_MOST_EXPLAINED])
            + f" So {'are' if others[1:] else 'is'} {listing(others)}." * bool(others)
            + " This is a valid estimate, not a failure, and it does not prove that the variance "
            "is 0; an upper limit says how large it may be."
            + " The fit is that of pooled least squares."
            * pooled
        )


def _simpler_model(fit: ReportedFit, name: str) -> str:
    """Say how to fit the model without a parameter that is on its bound."""
    layout = fit.layout
    if name not in (variances := _lone_variances(fit)):
        return fit.fitted.errors.simpler
    factor, term = variances[name]
    if term != INTERCEPT:
        return f"Leave out the {unit(factor, True)}' slopes of {term}."
    if factor in _OTHER_KEY and factor not in (*layout.written, *layout.slopes):
        effects = _OTHER_KEY[factor] if layout.effects == "twoway" else "none"
        return f"Use effects={effects!r}."
    return f"Leave out the effect of the {unit(factor, True)}."


def _rejection_advice(fit: ReportedFit, names: list[str], options: Options) -> str:
    if not names:
        return "Report these intervals, which take the model as true, and see fit.diagnostics()."
    simpler = " ".join(dict.fromkeys(_simpler_model(fit, name) for name in names))
    # Leaving out a parameter that is 0 changes no estimate, but merging levels of variance_by does.
    merges = fit.fitted.errors.levels is not None and set(names) - set(_lone_variances(fit))
    which = "other estimates, and may not be rejected" if merges else "the same estimates"
    advice = f"A simpler model has {which}. {simpler}"
    if options.method == "lr":
        return advice
    scaled = ", calibration='scaled'" * bool(fit.fitted.group_counts)
    return f"{advice} For a limit that takes this one as true, use summary(method='lr'{scaled})."


def rejection_notes(
    fit: ReportedFit, level: float, options: Options, by_ratio: Sequence[str]
) -> Iterator[Note]:
    """Yield one note on the bounds that bind hard, and on the rows that they give to the ratio."""
    names, matrices = fit.estimator.rejected_bounds(level)
    if not (names or matrices):
        if by_ratio:
            bound = "a singular matrix" if fit.estimator.singular else "a variance at 0"
            bound = "a correlation at 1" if fit.fitted.without_level else bound
            yield Note(
                f"{MARK} For {listing(by_ratio)} the likelihood ratio replaces LRC_alpha, whose "
                f"correction for {bound} is too large here to be trusted.",
                tag="LR tests",
            )
        return
    wishes = [f"a negative {name}" for name in names]
    wishes += ["a negative variance of some combination of the terms"] * bool(matrices)
    cause = ""
    if fit.layout.linked:
        cause = " The errors may be smoother than the model allows."
    elif matrices:
        cause = " A curve that the regressors miss can do that."
    yield Note(
        "".join(f"{text} " for text in _singular_matrices(fit, level, rejected=True))
        + f"The data reject the model: they ask for {' and '.join(wishes)}"
        + (", so LRC_alpha rejects even 0." if names else ".")
        + cause
        + f" Rows marked {MARK} use the likelihood ratio." * bool(by_ratio),
        _rejection_advice(fit, names, options),
        "model rejected",
    )
