"""Several fits side by side."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from ecpanel.lrc.options import Options
from ecpanel.postfit.note import Note
from ecpanel.report import notes
from ecpanel.report.caveats import caveats
from ecpanel.report.figures import common_style, formatted, percent, star_notes, starred
from ecpanel.report.groupings import Grouping, common_names, count_label, renamed
from ecpanel.report.labels import TIMES, Labels, check_distinct, reworded
from ecpanel.report.page import RULE, Names, Page, Row, Style
from ecpanel.report.readings import fact_notes, kind_of_weights
from ecpanel.report.reported_fit import (
    COEFFICIENT,
    CONDITION,
    EMPTY,
    KINDS,
    LONG_RUN,
    MARK,
    SPREADS,
    ReportedFit,
)
from ecpanel.report.spelling import meaning, plain, replacer

_SHOWN = 2  # digits of a standard error
_LAST_FACTS = (
    "Weighted",
    "Method",
    "Covariance",
    "Clusters",
    "Fixed effects",
    "R-squared overall",
    "Log-likelihood",
    "REML log-likelihood",
    "AIC",
)


class Column(NamedTuple):
    """One fit's part of the table."""

    dependent: str
    # estimate, std_error, lower, upper, kind, marked; maybe pvalue, empty, place
    rows: pd.DataFrame
    facts: dict[str, str]
    source: str  # the test behind its intervals
    notes: tuple[Note, ...] = ()
    names: Names = Names()
    groupings: Mapping[str, Grouping] = MappingProxyType({})

    def renamed(self, new: Mapping[str, str]) -> Column:
        """Give some rows and facts other names, in the notes too."""
        check_distinct({name: new.get(name, name) for name in (*self.rows.index, *self.facts)})
        facts = {new.get(fact, fact): value for fact, value in self.facts.items()}
        remarks = reworded(self.notes, new, self.names.own)
        return self._replace(rows=self.rows.rename(new), facts=facts, notes=remarks)


def column_facts(fit: ReportedFit) -> dict[str, str]:
    """Return what a column says of one of this package's fits, beneath its estimates."""
    estimator, layout, cov_type = fit.estimator, fit.layout, fit.fitted.cov_type
    counts = {"Observations": layout.nobs} | fit.level_counts(columns=False)
    facts = {label: f"{count:,}" for label, count in counts.items()}
    facts |= {"Weighted": kind_of_weights(layout)} if layout.weighted or layout.sampled else {}
    facts |= {"Method": estimator.title, "Covariance": cov_type}
    if cov_type == "clustered":
        facts["Clusters"] = f"{min(fit.fitted.group_counts.values()):,}"
    if not math.isnan(share := fit.r_squared.overall):
        facts["R-squared overall"] = f"{share:z.3f}"
    if estimator.is_reml:
        facts["REML log-likelihood"] = f"{estimator.loglik:.2f}"
    elif estimator.maximises and not math.isnan(estimator.aic):
        facts |= {"Log-likelihood": f"{estimator.loglik:.2f}", "AIC": f"{estimator.aic:.2f}"}
    return facts


def column_of(
    fit: ReportedFit,
    level: float,
    labels: list[str] | None,
    keywords: Mapping[str, Any],
    pvalues: bool = False,
    further: Sequence[str] = (),
) -> Column:
    """Describe one of this package's fits, with the rows that `ReportedFit.estimates` gives."""
    facts, dependent = column_facts(fit), fit.layout.dependent
    if labels == []:
        remarks = tuple(caveats(fit, level, Options.of(keywords)))
        return Column(dependent, pd.DataFrame({"kind": []}), facts, "", remarks, fit.names)
    estimates = fit.estimates(level, labels, keywords, pvalues, further)
    table, by_ratio, empty, level, options = estimates
    rows = table.assign(marked=table.index.isin(by_ratio), empty=table.index.isin(empty))
    if labels is None and (added := fit.estimator.initial_conditions) is not None:
        facts["Initial conditions"] = str(len(added))  # they are counted, as controls are
        rows = rows[rows["kind"] != CONDITION]
    remarks = *notes.row_notes(fit, estimates), *caveats(fit, level, options, by_ratio)
    return Column(dependent, rows, facts, notes.name_test(fit, options), remarks, fit.names)


def _by_grouping(columns: list[Column]) -> list[Column]:
    """Name the variances after their columns, if "entity" or another name has two meanings."""
    found = []
    for column, factors in zip(columns, common_names([c.groupings for c in columns]), strict=True):
        own = renamed(column.names.own, factors)
        rename = replacer(own)
        new = {name: rename(name) for name in column.rows.index} | own
        new = {k: v for k, v in new.items() if k not in column.names.given}
        new |= {count_label(old): f"Levels of {name}" for old, name in factors.items()}
        names = column.names.joined([Names.of(own.values(), factors.values())])
        found.append(column.renamed(new)._replace(names=names))
    return found


def _labelled(columns: list[Column], labels: Labels) -> list[Column]:
    """Apply the labels. A name without one is spelt as the first fit that has it spells it."""
    spellings, orders, labelled = dict[str, str](), dict[tuple[str, ...], str](), []
    for column in columns:
        names = [*column.rows.index, column.dependent]
        count = Counter(map(meaning, set(names)))
        new = {}
        for name in names:
            usual = spellings.setdefault(meaning(name), plain(name))
            label = labels(name, usual if count[meaning(name)] == 1 else name)
            new[name] = orders.setdefault(tuple(sorted(label.split(TIMES))), label)
        given = column.names.joined([Names.of(given=map(plain, column.names.given))])
        column = column.renamed(new)._replace(dependent=new[column.dependent])
        labelled.append(column._replace(names=labels.added_to(given, new)))
    return labelled


def _block(
    columns: list[Column], labels: list[str], intervals: bool, style: Style
) -> Iterator[Row]:
    """Yield for each label a row of estimates, and one of what stands beneath them."""
    shown = ["estimate", "lower", "upper"] if intervals else ["estimate", "std_error"]
    for label in labels:
        rows = {p: c.rows.loc[label] for p, c in enumerate(columns) if label in c.rows.index}
        sizes = [(row[shown].tolist(), _error(row)) for row in rows.values()]
        common = common_style(sizes, style.digits, _SHOWN, _SHOWN)
        first, second = [""] * len(columns), [""] * len(columns)
        for place, row in rows.items():
            estimate, *below = formatted(row[shown].tolist(), common)
            if style.stars and row["kind"] not in SPREADS:
                estimate = starred(estimate, row["pvalue"], style.stars)
            first[place] = f"{MARK} {estimate}" if row["marked"] and intervals else estimate
            if intervals and row.get("empty"):
                second[place] = f"[{EMPTY}]"
            elif below[0]:
                second[place] = ("[{}]" if intervals else "({})").format(", ".join(below))
        yield label, *first
        yield from [("", *second)] * any(second)
    yield from [RULE] * bool(labels)


def _error(row: pd.Series) -> float:
    """Return the standard error or, if there is none, about what the interval implies."""
    return float(row["std_error"] if row["std_error"] > 0 else (row["upper"] - row["lower"]) / 4)


def _grouped(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """Return the columns that have each text, given (column, text)."""
    found: dict[str, list[str]] = {}
    for name, text in pairs:
        found.setdefault(text, []).append(name)
    return found


def _whose(names: list[str], text: str, needed: bool) -> str:
    return f"{', '.join(names)}: {text}" if needed else text


def _notes(
    columns: Mapping[str, Column], level: float, intervals: bool, style: Style
) -> Iterator[Note]:
    sources = _grouped((name, own.source) for name, own in columns.items() if own.source)
    if not intervals:
        yield Note("Standard errors are in parentheses. A variance's is a poor guide near zero.")
    what = f"{percent(level)} intervals are in brackets," if intervals else "P-values come"
    for source, names in sources.items() if intervals or style.stars else ():
        yield Note(_whose(names, f"{what} from {source}.", len(sources) > 1))
    notes = [(name, note) for name, column in columns.items() for note in column.notes]
    for remark, names in _grouped((name, note.remark) for name, note in notes).items():
        if intervals or not remark.startswith(MARK):
            advice = _grouped((name, note.advice) for name, note in notes if note.remark == remark)
            yield Note(
                _whose(names, remark, not len(names) == len(columns) > 2),
                " ".join(
                    _whose(own, text, len(advice) > 1) for text, own in advice.items() if text
                ),
            )
    yield from fact_notes(fact for column in columns.values() for fact in column.facts.items())


def side_by_side(
    columns: Mapping[str, Column],
    level: float,
    intervals: bool,
    labels: Labels,
    style: Style,
    cautions: Sequence[Note],
) -> Page:
    """Lay the columns out. Rows follow their `place`, and then their appearance.

    The `cautions` are notes on the fits together.
    """
    fits = _labelled(_by_grouping(list(columns.values())), labels)
    columns = dict(zip(columns, fits, strict=True))
    kinds, places = dict[str, str](), dict[str, int]()
    for column in fits:
        for label, row in column.rows.iterrows():
            kinds.setdefault(label, row["kind"])
            places.setdefault(label, row["place"])
    order = sorted(kinds, key=places.__getitem__)
    table: list[Row] = [("", *columns)]
    for group in ([COEFFICIENT], [LONG_RUN], [CONDITION], SPREADS, KINDS[-1:]):
        own = [label for kind in group for label in order if kinds[label] == kind]
        table += _block(fits, own, intervals, style)

    dependents = list(dict.fromkeys(column.dependent for column in fits))
    title = f"Dependent variable: {dependents[0]}" if len(dependents) == 1 else "Panel regressions"
    table += [("Dependent variable", *(c.dependent for c in fits))] * (len(dependents) > 1)
    facts = dict.fromkeys(fact for column in fits for fact in column.facts)
    first = [fact for fact in facts if fact not in _LAST_FACTS]
    for fact in first + [fact for fact in _LAST_FACTS if fact in facts]:
        absent = "no" if fact == "Weighted" else ""
        table.append((labels.whole(fact) or fact, *(c.facts.get(fact, absent) for c in fits)))
    labels.warn_of_unused()
    names = Names.of(given=columns).joined(column.names for column in fits)
    remarks = *_notes(columns, level, intervals, style), *cautions, *star_notes(style.stars)
    return Page(title, (), (tuple(table),), remarks, names)
