"""What a report points out beneath its tables."""

from __future__ import annotations

import math
from collections.abc import Iterator

from scipy import special

from ecpanel.lrc.options import ANDERSON_RUBIN, Options
from ecpanel.messages import listing
from ecpanel.postfit.note import Note
from ecpanel.report.bounds import boundary_notes
from ecpanel.report.caveats import caveats
from ecpanel.report.reported_fit import COEFFICIENT, Estimates, ReportedFit

_UNEVEN = 1.5  # the factor by which a coefficient's limit may differ from Wald's without remark


def write_notes(fit: ReportedFit, estimates: Estimates) -> Iterator[Note]:
    """Yield a summary's notes."""
    yield Note(f"P-values and limits come from {name_test(fit, estimates.options)}.")
    yield from row_notes(fit, estimates)
    if fit.estimator.maximises:
        yield from boundary_notes(fit, estimates.level)
    yield from caveats(fit, estimates.level, estimates.options, estimates.by_ratio)


def name_test(fit: ReportedFit, options: Options) -> str:
    """Say which test gives the rows."""
    test = fit.estimator.name_test(options)
    return test + (f", against {options.alternative} values" if options.one_sided else "")


def row_notes(fit: ReportedFit, estimates: Estimates) -> Iterator[Note]:
    """Explain the rows that are marked, or that could be misread."""
    shown = estimates.table.index.intersection(fit.layout.error_variances)
    if fit.hidden and len(shown) and fit.hidden.isdisjoint(shown):
        yield Note(
            f"The errors have {len(fit.layout.error_variances):,} variances, of which the "
            "smallest, the median and the largest are shown by default.",
            "fit.variance_components and fit.conf_int() have them all.",
        )
    yield from _set_notes(fit, estimates)
    table = estimates.table
    unbounded = (table[["lower", "upper"]].abs() == math.inf).any(axis=1)
    if unbounded.any():
        yield Note(
            f"The interval is unbounded (inf) for {listing(table.index[unbounded])}: the data "
            "cannot rule out values of any size on that side."
        )
    if uneven := _uneven(estimates):
        yield Note(
            f"Go by the interval of {listing(uneven)}. A standard error takes the variances as "
            "known, and here the estimate depends on them too much.",
            tag="uneven intervals",
        )


def _set_notes(fit: ReportedFit, estimates: Estimates) -> Iterator[Note]:
    """Explain the sets that are empty or exclude their estimates, unless another note does."""
    table, options = estimates.table, estimates.options
    outside = (table["estimate"] < table["lower"]) | (table["estimate"] > table["upper"])
    apart = list(table.index[outside]) if fit.estimator.maximises else []
    if not (estimates.empty or apart):
        return
    if options.method == "wald" and not options.simulates:
        yield Note(
            f"Wald's variance of {listing(estimates.empty)} is not positive.", "Leave out method=."
        )
        return
    explained = fit.estimator.rejected_bounds(estimates.level).names
    empty = [row for row in estimates.empty if row not in explained]
    faults = [f"is empty for {listing(empty)}"] * bool(empty)
    faults += [f"excludes the estimate of {listing(apart)}"] * bool(apart)
    if faults:
        yield Note(
            f"The confidence set {' and '.join(faults)}: this test centres on where the estimates "
            "would lie without their bounds.",
            "The likelihood ratio, method='lr', takes the model as true.",
        )


def _uneven(estimates: Estimates) -> list[str]:
    """Name the coefficients whose large-sample limits are far from what their errors suggest."""
    options, rows = estimates.options, estimates.table[estimates.table["kind"] == COEFFICIENT]
    if options.one_sided or options.small_sample or options.simulates:
        return []
    if options.method == ANDERSON_RUBIN:  # its own notes say why
        return []
    reach = special.ndtri((1 + estimates.level) / 2) * rows["std_error"]
    arms = rows[["lower", "upper"]].sub(rows["estimate"], axis=0).abs().div(reach, axis=0)
    return list(rows.index[((arms > _UNEVEN) | (arms < 1 / _UNEVEN)).any(axis=1)])
