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
from ecpanel.estimators import hausman_taylor, moments
from ecpanel.estimators.instruments import InstrumentedInference
from ecpanel.lrc.hypotheses.faces import zero_variances
from ecpanel.lrc.hypotheses.quantities import Quantity, Reader
from ecpanel.lrc.objective import Matrix
from ecpanel.lrc.options import Options
from ecpanel.lrc.testing import TestResult, read_labels
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import RowView
from ecpanel.postfit.goodness import RSquared, find_constant, no_slopes, r_squared
from ecpanel.postfit.inference import Inference, Labels
from ecpanel.postfit.margins.long_run import lasting_effects
from ecpanel.report.fit import Fit
from ecpanel.report.groupings import ERRORS, Grouping, count_label
from ecpanel.report.page import Names

COEFFICIENT, LONG_RUN, CONDITION = "Coefficient", "Long-run effect", "Initial condition"
SPREADS = ("Variance", "Covariance", "Correlation")
KINDS = (COEFFICIENT, LONG_RUN, CONDITION, *SPREADS, "Expression")
IN_THE_LONG_RUN = ", long run"  # follows a regressor's name
MARK, EMPTY = "(LR)", "empty"
_MOMENT_METHODS = moments.METHODS | {hausman_taylor.METHOD: hausman_taylor.TITLE}
_MOST_LEVELS = 20  # whose variances a report lists in full


class Estimates(NamedTuple):
    """The rows of a report, as `tidy` has them, with each one's `kind`."""

    table: pd.DataFrame
    by_ratio: list[str]  # the default gave way to the likelihood ratio
    level: float
    options: Options

    @property
    def empty(self) -> list[str]:
        """The rows whose test gave no interval."""
        return list(self.table.index[self.table["lower"].isna() & self.table["test"].notna()])

    def renamed(self, new: Mapping[str, str]) -> Estimates:
        """Give some rows other names."""
        by_ratio = [new.get(row, row) for row in self.by_ratio]
        return self._replace(table=self.table.rename(new), by_ratio=by_ratio)


@dataclass(frozen=True, eq=False)
class Subject:
    """A fit's public members, with the parts that they rest on."""

    fit: Fit
    inference: Inference
    view: RowView

    @property
    def layout(self) -> Layout:
        """The model's shape."""
        return self.view.layout

    @property
    def by_moments(self) -> bool:
        """Whether the variances are moment estimates."""
        return self.fit.method in _MOMENT_METHODS

    @property
    def instruments(self) -> InstrumentedInference | None:
        """The inference of a Hausman-Taylor fit."""
        return self.inference if isinstance(self.inference, InstrumentedInference) else None

    @property
    def method(self) -> str:
        """The estimator's name."""
        return _MOMENT_METHODS.get(self.fit.method, self.fit.method.upper())

    @cached_property
    def groups(self) -> dict[str, int]:
        """The sizes of the groupings over which a sandwich is summed."""
        if self.fit.cov_type == "unadjusted":
            return {}
        return {name: found.size for name, found in self.view.groupings(self.fit.cov_type).items()}

    @property
    def is_loose(self) -> bool:
        """Whether some parameters may not be identified, so that every row is the ratio's."""
        return bool(len(self.inference.objective.loose()))

    @property
    def labels(self) -> list[str]:
        """The rows that a report shows by default."""
        parameters = self.view.parameters
        first = parameters.variances.stop
        names = [*parameters.names[:first], *parameters.correlations, *parameters.names[first:]]
        names = [name for name in names if name not in self.layout.unidentified]
        return [name for name in names if name not in self.hidden] + list(self.long_run)

    @property
    def persistence(self) -> float:
        """The sum of the coefficients of a dynamic model's lags."""
        assert self.layout.dynamic is not None
        return float(self.fit.params[list(self.layout.dynamic.lags)].sum())

    @cached_property
    def long_run(self) -> dict[str, str]:
        """The expression of each long-run effect, with its label. An explosive model has none."""
        dynamic, labels = self.layout.dynamic, dict[str, str]()
        if dynamic is not None and self.persistence < 1:
            rest = " - ".join(["1", *(f"`{name}`" for name in dynamic.lags)])
            for variable, weights in lasting_effects(self.view).items():
                pairs = zip(weights.tolist(), self.layout.names, strict=True)
                total = " + ".join(f"{weight!r} * `{name}`" for weight, name in pairs if weight)
                expression = f"({total}) / ({rest})"
                while expression in labels:  # x and z in poly(x + z, 2) each keep their row
                    expression += " "
                labels[expression] = variable + IN_THE_LONG_RUN
        return labels

    @cached_property
    def hidden(self) -> frozenset[str]:
        """The variances of many levels, but for the smallest, the median and the largest."""
        names = list(self.layout.error_variances)
        if len(names) <= _MOST_LEVELS:
            return frozenset()
        ranked = self.fit.variance_components[names].sort_values().index
        return frozenset(ranked.delete([0, (len(names) - 1) // 2, -1]))

    @cached_property
    def singular(self) -> list[tuple[Matrix, int]]:
        """The covariance matrices that are estimated as singular, each with its rank."""
        objective = self.inference.objective
        faces = zero_variances(self.inference.maxima[0].theta, objective)
        pairs = zip(objective.matrices, faces, strict=True)
        return [(matrix, len(matrix.turn) - len(rows)) for matrix, rows in pairs if len(rows)]

    @property
    def names(self) -> Names:
        """The fit's own symbols, and the names that came from the user."""
        layout, selection = self.layout, self.view.selection
        given = layout.dependent, *(selection or layout).names, *layout.key_names.values()
        return Names.of(
            [*self.view.parameters.block_of, *self.view.parameters.correlations],
            (*given, *layout.others, *self.groups),
        )

    @cached_property
    def _constant(self) -> Floats | None:
        return find_constant(self.view)

    @cached_property
    def r_squared(self) -> RSquared:
        """The within, between and overall R². With instruments they mean nothing, and are NaN."""
        return RSquared() if self.instruments else r_squared(self.view, self._constant)

    def level_counts(self, columns: bool) -> dict[str, int]:
        """Count each key's levels. With `columns`, a label also names the key's own."""
        counts = {}
        for key, count in self.layout.levels.items():
            label = count_label(key)
            source = self.layout.key_names.get(key, key)
            label = f"{label} ({source})" if columns and source != key else label
            counts[label] = count
            if key == "entity" and self.layout.dynamic and self.layout.dynamic.entities < count:
                counts |= {label: self.layout.dynamic.entities, "Runs": count}
        return counts

    @property
    def groupings(self) -> dict[str, Grouping]:
        """What each key, and any `variance_by`, groups the rows by."""
        panel, layout, found = self.view.rows, self.layout, {}
        for key, count in layout.levels.items():
            coded = None if panel is None else panel.grouping(key)
            codes, count = (None, count) if coded is None else (coded.codes, len(coded.labels))
            found[key] = Grouping.of(layout.key_names.get(key), codes, count, layout.nobs)
        if panel is not None and panel.variance_key and (own := self.view.errors.levels):
            column = panel.variance_key.name
            found[ERRORS] = Grouping.of(column, own.codes, len(own.labels), layout.nobs)
        return found

    def quantity(self, label: str) -> Quantity:
        """Read a name or an expression."""
        return Reader(self.inference.objective, self.view.estimate).quantity(label)

    def overall(self, calibration: str | None = None) -> TestResult | None:
        """Return Wald's test of all the slopes, unless there are none or too few clusters."""
        null = no_slopes(self.view, self._constant)
        if null is not None and null.null.df < min(self.groups.values(), default=math.inf):
            options = {"method": "wald", "information": "expected", "calibration": calibration}
            with suppress(EcpanelError):
                return self.inference.test(null, options)
        return None

    def kind(self, label: str) -> str:
        """Say which of the `KINDS` a row is."""
        if block := self.view.parameters.block_of.get(label):
            return block.kind
        if label in self.view.parameters.correlations:
            return "Correlation"
        if self.layout.dynamic and label in self.layout.dynamic.added:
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
        tidy = partial(self.inference.tidy, level, pvalues=pvalues, explained=True)
        found = [tidy(rows, own) for rows, own in parts if rows]
        table = pd.concat([part.table for part in found]).loc[labels]
        table = table.assign(kind=list(map(self.kind, labels)))
        by_ratio = [row for part in found for row in part.by_ratio if not self.is_loose]
        estimates = Estimates(table, by_ratio, float(level), options)
        if parameters is not None:
            return estimates
        return self._with_derived(estimates).renamed(self.long_run)

    def _with_derived(self, found: Estimates) -> Estimates:
        """Add the errors' own rows. Each increases with a parameter, and so shares its test."""
        for label, source, function, slope in self.view.errors.derived():
            row, ends = found.table.loc[[source]].set_axis([label]), ["estimate", "lower", "upper"]
            row["std_error"] *= slope(row["estimate"].to_numpy())
            row[ends] = function(row[ends].to_numpy())
            by_ratio = found.by_ratio + [label] * (source in found.by_ratio)
            found = found._replace(table=pd.concat([found.table, row]), by_ratio=by_ratio)
        return found
