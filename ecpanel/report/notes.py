"""What a report points out beneath its tables."""

from __future__ import annotations

import math
from collections.abc import Iterator

from scipy import special

from ecpanel.lrc.options import Options
from ecpanel.lrc.testing import METHOD_NAMES
from ecpanel.messages import listing
from ecpanel.report.bounds import boundary_notes
from ecpanel.report.caveats import caveats
from ecpanel.report.page import Note
from ecpanel.report.reported_fit import COEFFICIENT, Estimates, Subject

_LRC = "the LRC_alpha test of Dufour and Tuvaandorj (2025)"
_UNEVEN = 1.5  # the factor by which a coefficient's limit may differ from Wald's without remark


def write_notes(subject: Subject, found: Estimates) -> Iterator[Note]:
    """Yield a summary's notes."""
    yield Note(f"P-values and limits come from {name_test(subject, found.options)}.")
    yield from row_notes(subject, found)
    if not subject.by_moments:
        yield from boundary_notes(subject, found.level)
    yield from caveats(subject, found.level, found.options, found.by_ratio)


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


def row_notes(subject: Subject, found: Estimates) -> Iterator[Note]:
    """Explain the rows that are marked, or that could be misread."""
    shown = found.table.index.intersection(subject.layout.error_variances)
    if subject.hidden and len(shown) and subject.hidden.isdisjoint(shown):
        yield Note(
            f"The errors have {len(subject.layout.error_variances):,} variances, of which the "
            "smallest, the median and the largest are shown by default.",
            "fit.variance_components and fit.conf_int() have them all.",
        )
    yield from _set_notes(subject, found)
    table = found.table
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


def _set_notes(subject: Subject, found: Estimates) -> Iterator[Note]:
    """Explain the sets that are empty or exclude their estimates, unless another note does."""
    table, options = found.table, found.options
    outside = (table["estimate"] < table["lower"]) | (table["estimate"] > table["upper"])
    apart = [] if subject.by_moments else list(table.index[outside])  # of another estimator
    if not (found.empty or apart):
        return
    if options.method == "wald" and not options.simulates:
        yield Note(
            f"Wald's variance of {listing(found.empty)} is not positive.", "Leave out method=."
        )
        return
    explained = subject.inference.rejected_bounds(found.level).names
    empty = [row for row in found.empty if row not in explained]
    faults = [f"is empty for {listing(empty)}"] * bool(empty)
    faults += [f"excludes the estimate of {listing(apart)}"] * bool(apart)
    if faults:
        yield Note(
            f"The confidence set {' and '.join(faults)}: this test centres on where the estimates "
            "would lie without their bounds.",
            "The likelihood ratio, method='lr', takes the model as true.",
        )


def _uneven(found: Estimates) -> list[str]:
    """Name the coefficients whose large-sample limits are far from what their errors suggest."""
    options, rows = found.options, found.table[found.table["kind"] == COEFFICIENT]
    if options.one_sided or options.small_sample or options.simulates:
        return []
    reach = special.ndtri((1 + found.level) / 2) * rows["std_error"]
    arms = rows[["lower", "upper"]].sub(rows["estimate"], axis=0).abs().div(reach, axis=0)
    return list(rows.index[((arms > _UNEVEN) | (arms < 1 / _UNEVEN)).any(axis=1)])
