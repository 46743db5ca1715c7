"""A fit as a report describes it: its rows of estimates, and the facts beside them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import pandas as pd

from ecpanel.data.layout import Layout
from ecpanel.data.terms import ERRORS
from ecpanel.estimators.interface import Estimator
from ecpanel.lrc.options import Options
from ecpanel.lrc.testing import TestResult, read_labels
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.goodness import RSquared, find_constant, no_slopes, r_squared
from ecpanel.postfit.inference import Findings, Labels
from ecpanel.report.groupings import Grouping, count_label
from ecpanel.report.page import Names

COEFFICIENT, LONG_RUN, CONDITION = "Coefficient", "Long-run effect", "Initial condition"
SPREADS = ("Variance", "Covariance", "Correlation", "ARMA term", "Log variance")
KINDS = (COEFFICIENT, LONG_RUN, CONDITION, *SPREADS, "Expression")
MARK, EMPTY = "(LR)", "empty"
_MOST_LEVELS = 20  # whose variances a report lists in full


class Estimates(NamedTuple):
    """The rows of a report, as `tidy` has them, with each one's `kind`."""

    table: pd.DataFrame
    by_ratio: list[str]  # the default gave way to the likelihood ratio
    empty: list[str]  # their test gave no interval
    level: float
    options: Options

    def renamed(self, new: Mapping[str, str]) -> Estimates:
        """Give some rows other names."""
        by_ratio, empty = ([new.get(x, x) for x in rows] for rows in (self.by_ratio, self.empty))
        return self._replace(table=self.table.rename(new), by_ratio=by_ratio, empty=empty)


@dataclass(frozen=True, eq=False)
class ReportedFit:
    """An estimator's results, with what several parts of a report need of them."""

    estimator: Estimator

    @property
    def fitted(self) -> FittedModel:
        """The rows at the estimate."""
        return self.estimator.fitted

    @property
    def layout(self) -> Layout:
        """The model's shape."""
        return self.fitted.layout

    @property
    def labels(self) -> list[str]:
        """The rows that a report shows by default."""
        parameters = self.fitted.parameters
        first = parameters.variances.stop
        names = [*parameters.names[:first], *parameters.derived, *parameters.names[first:]]
        left_out = {*self.layout.unidentified, *self.hidden, *self.fitted.errors.unlisted}
        return [name for name in names if name not in left_out] + list(self.long_run)

    @cached_property
    def long_run(self) -> dict[str, str]:
        """The expression of each long-run effect, with its label."""
        return self.estimator.long_run()

    @cached_property
    def hidden(self) -> frozenset[str]:
        """The variances of many levels, but for the smallest, the median and the largest."""
        names = list(self.layout.error_variances)
        if self.fitted.errors.levels is None or len(names) <= _MOST_LEVELS:
            return frozenset()
        ranked = self.fitted.variances[names].sort_values().index
        return frozenset(ranked.delete([0, (len(names) - 1) // 2, -1]))

    @property
    def names(self) -> Names:
        """The fit's own symbols, and the names that came from the user."""
        layout, selection = self.layout, self.fitted.selection
        given = layout.dependent, *(selection or layout).names, *layout.key_names.values()
        return Names.of(
            [*self.fitted.parameters.block_of, *self.fitted.parameters.derived],
            (*given, *layout.others, *self.fitted.group_counts),
        )

    @cached_property
    def _constant(self) -> Floats | None:
        return find_constant(self.fitted)

    @cached_property
    def r_squared(self) -> RSquared:
        """The within, between and overall R². With instruments they mean nothing, and are NaN."""
        if not self.estimator.has_likelihood:
            return RSquared()
        return r_squared(self.fitted, self._constant)

    def level_counts(self, columns: bool) -> dict[str, int]:
        """Count each key's levels. With `columns`, a label also names the key's own."""
        counts: dict[str, int] = {}
        for key in self.layout.levels:
            label = count_label(key)
            source = self.layout.key_names.get(key, key)
            label = f"{label} ({source})" if columns and source != key else label
            counts |= self.estimator.count_levels(key, label)
        return counts

    @property
    def groupings(self) -> dict[str, Grouping]:
        """What each key, and any `variance_by`, groups the rows by."""
        panel, layout, groupings = self.fitted.rows, self.layout, {}
        for key, count in layout.levels.items():
            coded = None if panel is None else panel.grouping(key)
            codes, count = (None, count) if coded is None else (coded.codes, len(coded.labels))
            groupings[key] = Grouping.of(layout.key_names.get(key), codes, count, layout.nobs)
        if panel is not None and panel.variance_key and (levels := self.fitted.errors.levels):
            column = panel.variance_key.name
            groupings[ERRORS] = Grouping.of(column, levels.codes, len(levels.labels), layout.nobs)
        return groupings

    def overall(self, calibration: str | None = None) -> TestResult | None:
        """Return Wald's test of all the slopes, unless there are none or too few clusters."""
        null = no_slopes(self.fitted, self._constant)
        fewest = min(self.fitted.group_counts.values(), default=math.inf)
        if null is not None and null.null.df < fewest:
            options = {"method": "wald", "information": "expected", "calibration": calibration}
            with suppress(EcpanelError):
                return self.estimator.test(null, options)
        return None

    def kind(self, label: str) -> str:
        """Say which of the `KINDS` a row is."""
        if block := self.fitted.parameters.block_of.get(label):
            return block.kind
        if label in self.fitted.parameters.correlations:
            return "Correlation"
        if named := self.fitted.parameters.named.get(label):
            return named.kind
        if label in (self.estimator.initial_conditions or ()):
            return CONDITION
        if label in self.layout.names:
            return COEFFICIENT
        return LONG_RUN if label in self.long_run else KINDS[-1]

    def estimates(
        self,
        level: float,
        parameters: Labels,
        keywords: Mapping[str, Any],
        pvalues: bool,
        further: Sequence[str] = (),
    ) -> Estimates:
        """Compute the rows; by default, the usual ones and some `further` ones.

        A t test is for coefficients, so the others keep the default.
        """
        options = Options.of(keywords, "level", "parameters", "digits", "labels", "stars")
        usual = [*self.labels, *further] if parameters is None else []
        labels = list(dict.fromkeys(read_labels(parameters, usual)))
        others = [row for row in labels if options.small_sample and self.kind(row) in SPREADS]
        default = {"alternative": options.alternative, "progress": options.progress}
        parts = ([row for row in labels if row not in others], keywords), (others, default)
        tidy = partial(self.estimator.tidy, level, pvalues=pvalues, explained=True)
        findings = Findings.joined([tidy(rows, chosen) for rows, chosen in parts if rows])
        table, tests, by_ratio = findings.reindexed(list(map(str, labels)))
        table["kind"] = list(map(self.kind, labels))
        empty = list(table.index[table["lower"].isna() & tests.notna()])
        marked = [] if self.estimator.is_weakly_identified else by_ratio
        estimates = Estimates(table, marked, empty, float(level), options)
        if parameters is not None:
            return estimates
        return self._with_derived(estimates).renamed(self.long_run)

    def _with_derived(self, estimates: Estimates) -> Estimates:
        """Add the errors' own rows. Each increases with a parameter, and so shares its test."""
        table, by_ratio, empty = estimates[:3]
        structures = self.fitted.errors, *self.layout.structures.values()
        for label, source, function, slope in (
            row for each in structures for row in each.derived()
        ):
            row, ends = table.loc[[source]].set_axis([label]), ["estimate", "lower", "upper"]
            row["std_error"] *= slope(row["estimate"].to_numpy())
            row[ends] = function(row[ends].to_numpy())
            table = pd.concat([table, row])
            by_ratio, empty = (rows + [label] * (source in rows) for rows in (by_ratio, empty))
        return estimates._replace(table=table, by_ratio=by_ratio, empty=empty)
