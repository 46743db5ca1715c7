"""What a report points out beneath its tables."""

from __future__ import annotations

import math
from collections.abc import Iterator

from scipy import special

from ecpanel.data.layout import unit
from ecpanel.data.terms import INTERCEPT, term_name
from ecpanel.lrc.objective import Matrix
from ecpanel.lrc.options import Options
from ecpanel.lrc.testing import METHOD_NAMES
from ecpanel.messages import listing
from ecpanel.report.caveats import caveats
from ecpanel.report.page import Note
from ecpanel.report.subject import COEFFICIENT, MARK, Estimates, Subject

_LRC = "the LRC_alpha test of Dufour and Tuvaandorj (2025)"
_UNEVEN = 1.5  # the factor by which a coefficient's limit may differ from Wald's without remark


def write_notes(subject: Subject, found: Estimates) -> Iterator[Note]:
    """Yield a summary's notes."""
    yield Note(f"P-values and limits come from {name_test(subject, found.options)}.")
    yield from row_notes(subject, found)
    if not subject.by_moments:
        yield from _boundary_notes(subject)
    yield from caveats(subject, found.level, found.options)


def name_test(subject: Subject, options: Options) -> str:
    """Say which test gives the rows."""
    test = _LRC if options.method == "lrc" else f"the {METHOD_NAMES[options.method]} test"
    if subject.is_loose and options.method == "lrc" and options.calibration is None:
        test = "the likelihood ratio"
    if subject.instruments:
        test = "Wald's test"
    elif options.small_sample:
        own = "Kenward and Roger's" if options.calibration == "kenward_roger" else "Satterthwaite's"
        own = "Bell and McCaffrey's CR2" if subject.groups else own
        test = f"{own} t test for coefficients, and for variances from {_LRC}"
    elif subject.by_moments and options.method == "lrc" and options.calibration is None:
        test = f"Wald's test for coefficients, and for variances from {_LRC}"
    elif options.calibration == "bootstrap":
        test += f", with a parametric bootstrap of {options.draws:,} draws"
    return test + (f", against {options.alternative} values" if options.one_sided else "")


def _zeros(subject: Subject) -> dict[str, tuple[str, str]]:
    """Return the factor and the term of each variance that is zero, outside any matrix."""
    layout, variances = subject.layout, subject.fit.variance_components
    alone = [
        (f, group[0]) for f in layout.factors for group in layout.groups_of(f) if not group[1:]
    ]
    names = {f"sigma2_{term_name(*term)}": term for term in alone}
    return {name: term for name, term in names.items() if variances[name] == 0}


def _singular_note(matrix: Matrix, rank: int) -> Note:
    order, levels = len(matrix.turn), unit(matrix.label, plural=True)
    if not rank:
        found = "every variance is estimated at exactly 0, so a correlation has no estimate"
    elif order == 2:
        found = "the two terms are estimated to be perfectly correlated"
    else:
        found = (
            f"its {order} terms are estimated to vary in only {rank} direction{'s' * (rank > 1)}"
        )
    return Note(
        f"The covariance matrix of the {levels} is singular: {found}. This is a valid estimate, "
        "not a failure, and it does not prove that the true matrix is singular. The tests and "
        "intervals allow for it, so no term needs to be dropped."
    )


def _boundary_notes(subject: Subject) -> Iterator[Note]:
    linked = subject.layout.linked
    for matrix, rank in subject.singular:
        yield _singular_note(matrix, rank)
    for name, (factor, term) in _zeros(subject).items():
        levels = unit(factor, plural=True)
        levels = levels if term == INTERCEPT else f"slopes of {term} in the {levels}"
        chance = "chance and the errors' persistence" if linked else "chance alone"
        yield Note(
            f"{name} is estimated at exactly 0: the {levels} differ "
            f"no more than {chance} would make them. This is a valid estimate, not a failure, "
            "and it does not prove that the variance is 0; an upper limit says how large it may be."
        )
    variances, own = subject.fit.variance_components, list(subject.layout.error_variances)
    if zeros := [name for name in own if variances[name] == 0]:
        yield Note(
            f"{', '.join(zeros)} {'is' if len(zeros) == 1 else 'are'} estimated at exactly 0. This "
            "is a valid estimate, not a failure, and it does not prove that the variance is 0; an "
            "upper limit says how large it may be."
        )
    if not variances.drop(own).any() and not linked and len(own) == 1:
        yield Note("With no variance in the effects, the fit is that of pooled least squares.")


def row_notes(subject: Subject, found: Estimates) -> Iterator[Note]:
    """Explain the rows that are marked, or that could be misread."""
    shown = found.shown.index.intersection(subject.layout.error_variances)
    if subject.hidden and len(shown) and subject.hidden.isdisjoint(shown):
        yield Note(
            f"The errors have {len(subject.layout.error_variances):,} variances, of which the "
            "smallest, the median and the largest are shown by default.",
            "fit.variance_components and fit.conf_int() have them all.",
        )
    if found.by_ratio:
        yield by_ratio_note(subject, found.by_ratio)
    if found.joined:
        yield _joined_note(subject, found)
    table = found.shown
    unbounded = (table[["lower", "upper"]].abs() == math.inf).any(axis=1)
    if unbounded.any():
        yield Note(
            f"The interval is unbounded (inf) for {listing(table.index[unbounded])}: the data "
            "cannot rule out values of any size on that side."
        )
    if uneven := _uneven(found):
        yield Note(
            f"Go by the interval of {listing(uneven)}. A standard error takes the variances as "
            "known, and here the estimate depends on them too much.",
            tag="uneven intervals",
        )


def by_ratio_note(subject: Subject, rows: list[str]) -> Note:
    """Explain the rows for which the default test gave way."""
    bound = "a singular matrix" if subject.singular else "a variance at 0"
    return Note(
        f"{MARK} For {listing(rows)} the likelihood ratio replaces LRC_alpha, whose "
        f"correction for {bound} is too large here to be trusted."
        + " For coefficients the likelihood ratio needs none."
        * (not subject.layout.dynamic),
        tag="LR tests",
    )


def _joined_note(subject: Subject, found: Estimates) -> Note:
    shown = "A marked row shows the likelihood-ratio interval"
    if found.options.method == "wald" and not found.options.simulates:
        return Note(f"{MARK} Wald's variance of {listing(found.joined)} is not positive. {shown}.")
    own = found.exact[found.exact.index.isin(found.joined)]
    empty, apart = own.index[own["lower"].isna()], own.index[own["lower"].notna()]
    said = [f"is empty for {listing(empty)}"] * bool(len(empty))
    said += [f"excludes the estimate of {listing(apart)}"] * bool(len(apart))
    beyond = [f"a negative {' or '.join(zeros)}"] if (zeros := _zeros(subject)) else []
    beyond += ["a correlation beyond 1 or -1"] * bool(subject.singular)
    return Note(
        f"{MARK} The {METHOD_NAMES[found.options.method]} set {' and '.join(said)}, as the data "
        f"ask for {' or '.join(beyond) or 'a negative variance'}. "
        f"{shown}, which takes the model as true"
        + (", joined with that set." if len(apart) else ".")
    )


def _uneven(found: Estimates) -> list[str]:
    """Name the coefficients whose large-sample limits are far from what their errors suggest."""
    options, rows = found.options, found.shown[found.shown["kind"] == COEFFICIENT]
    if options.one_sided or options.small_sample or options.simulates:
        return []
    reach = special.ndtri((1 + found.level) / 2) * rows["std_error"]
    arms = rows[["lower", "upper"]].sub(rows["estimate"], axis=0).abs().div(reach, axis=0)
    return list(rows.index[((arms > _UNEVEN) | (arms < 1 / _UNEVEN)).any(axis=1)])
