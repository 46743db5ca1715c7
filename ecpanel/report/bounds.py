"""What a report says of estimates on a bound, and of bounds that the data reject."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ecpanel.data.layout import unit
from ecpanel.data.terms import INTERCEPT, term_name
from ecpanel.lrc.objective import Matrix
from ecpanel.lrc.options import Options
from ecpanel.messages import listing
from ecpanel.report.page import Note
from ecpanel.report.reported_fit import MARK, Subject

_OTHER_KEY = {"entity": "time", "time": "entity"}
_MOST_EXPLAINED = 2  # variances at zero


def _lone_variances(subject: Subject) -> dict[str, tuple[str, str]]:
    """Return the factor and the term of each effect's variance that lies in no matrix."""
    layout = subject.layout
    terms = [
        (f, group[0]) for f in layout.factors for group in layout.groups_of(f) if not group[1:]
    ]
    return {f"sigma2_{term_name(*term)}": term for term in terms}


def _singular(matrix: Matrix, rank: int) -> str:
    order = len(matrix.turn)
    if not rank:
        found = "every variance is estimated at exactly 0, so a correlation has no estimate"
    elif order == 2:
        found = "the two terms are estimated to be perfectly correlated"
    else:
        found = (
            f"its {order} terms are estimated to vary in only {rank} direction{'s' * (rank > 1)}"
        )
    return f"The covariance matrix of the {unit(matrix.label, True)} is singular: {found}."


def _at_zero(subject: Subject, name: str) -> str:
    if name not in (variances := _lone_variances(subject)):
        return f"{name} is estimated at exactly 0."
    factor, term = variances[name]
    levels = unit(factor, plural=True)
    levels = levels if term == INTERCEPT else f"slopes of {term} in the {levels}"
    chance = "chance and the errors' persistence" if subject.layout.linked else "chance alone"
    return (
        f"{name} is estimated at exactly 0: the {levels} differ no more than {chance} would make "
        "them."
    )


def boundary_notes(subject: Subject, level: float) -> Iterator[Note]:
    """Say that the estimates on a bound are sound, unless the data reject that bound."""
    layout, variances = subject.layout, subject.fit.variance_components
    rejected = subject.inference.rejected_bounds(level)
    labels = [matrix.label for matrix in rejected.matrices]
    if singular := [_singular(*pair) for pair in subject.singular if pair[0].label not in labels]:
        yield Note(
            f"{' '.join(singular)} This is a valid estimate, not a failure, and it does not prove "
            "that the true matrix is singular. The tests and intervals allow for it, so no term "
            "needs to be dropped."
        )
    names = [*_lone_variances(subject), *layout.error_variances]
    zeros = [name for name in names if variances[name] == 0 and name not in rejected.names]
    effects = variances.drop(list(layout.error_variances))
    pooled = not (effects.any() or layout.linked or layout.error_variances[1:])
    others = zeros[_MOST_EXPLAINED:]
    if zeros:
        yield Note(
            " ".join(_at_zero(subject, name) for name in zeros[:_MOST_EXPLAINED])
            + f" So {'are' if others[1:] else 'is'} {listing(others)}." * bool(others)
            + " This is a valid estimate, not a failure, and it does not prove that the variance "
            "is 0; an upper limit says how large it may be."
            + " The fit is that of pooled least squares."
            * pooled
        )


def _simpler_model(subject: Subject, name: str) -> str:
    """Say how to fit the model without a parameter that is on its bound."""
    layout = subject.layout
    if name not in (variances := _lone_variances(subject)):
        return subject.view.errors.simpler
    factor, term = variances[name]
    if term != INTERCEPT:
        return f"Leave out the {unit(factor, True)}' slopes of {term}."
    if factor in _OTHER_KEY and factor not in (*layout.written, *layout.slopes):
        effects = _OTHER_KEY[factor] if layout.effects == "twoway" else "none"
        return f"Use effects={effects!r}."
    return f"Leave out the effect of the {unit(factor, True)}."


def _rejection_advice(subject: Subject, names: list[str], options: Options) -> str:
    if not names:
        return "Report these intervals, which take the model as true, and see fit.diagnostics()."
    simpler = " ".join(dict.fromkeys(_simpler_model(subject, name) for name in names))
    advice = f"A simpler model has the same estimates. {simpler}"
    if options.method == "lr":
        return advice
    scaled = ", calibration='scaled'" * bool(subject.groups)
    return f"{advice} For a limit that takes this one as true, use summary(method='lr'{scaled})."


def rejection_notes(
    subject: Subject, level: float, options: Options, by_ratio: Sequence[str]
) -> Iterator[Note]:
    """Yield one note on the bounds that bind hard, and on the rows that they give to the ratio."""
    names, matrices = subject.inference.rejected_bounds(level)
    if not (names or matrices):
        if by_ratio:
            bound = "a singular matrix" if subject.singular else "a variance at 0"
            yield Note(
                f"{MARK} For {listing(by_ratio)} the likelihood ratio replaces LRC_alpha, whose "
                f"correction for {bound} is too large here to be trusted.",
                tag="LR tests",
            )
        return
    wishes = [f"a negative {name}" for name in names]
    wishes += ["a negative variance of some combination of the terms"] * bool(matrices)
    labels = [matrix.label for matrix in matrices]
    singular = [f"{_singular(*pair)} " for pair in subject.singular if pair[0].label in labels]
    cause = ""
    if subject.layout.linked:
        cause = " The errors may be smoother than the model allows."
    elif matrices:
        cause = " A curve that the regressors miss can do that."
    yield Note(
        "".join(singular)
        + f"The data reject the model: they ask for {' and '.join(wishes)}"
        + (", so LRC_alpha rejects even 0." if names else ".")
        + cause
        + f" Rows marked {MARK} use the likelihood ratio." * bool(by_ratio),
        _rejection_advice(subject, names, options),
        "model rejected",
    )
