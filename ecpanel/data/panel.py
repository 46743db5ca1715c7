"""The validated panel, and new rows built to match it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.calendar import Calendar
from ecpanel.data.columns import missing_rows, read_weights
from ecpanel.data.design import Design, build_values
from ecpanel.data.keys import ROLES, KeySource, is_name, match_parts, read_parts
from ecpanel.data.lags import NewSheet
from ecpanel.data.table import Table, as_frame, as_table
from ecpanel.data.variables import spelled_names
from ecpanel.messages import EcpanelError, listing


@dataclass(frozen=True, eq=False)
class NewRows:
    """All m rows to predict, complete or not."""

    regressors: np.ndarray
    """Shape (k, m); NaN throughout for a row with a missing regressor."""
    entity: np.ndarray
    time: np.ndarray
    """The fit's codes, with -1 for a label that is unseen, missing or not needed."""
    weights: np.ndarray | None
    """NaN where a weight is missing."""
    index: pd.Index


@dataclass(frozen=True, eq=False)
class Panel:
    """The n complete rows of a panel, in the user's order, in arrays of the package's own."""

    values: np.ndarray
    """Shape (k + 1, n), C-contiguous: a row for each regressor, then the dependent variable."""
    entity: np.ndarray
    time: np.ndarray
    """int32 positions in the sorted labels. A one-way model that is given only its own key
    has, as the other, each row's position within its group."""
    entity_labels: pd.Index
    time_labels: pd.Index
    weights: np.ndarray | None
    names: tuple[str, ...]
    dependent: str
    index: pd.Index
    effects: str
    formula: str | None
    dropped: int
    design: Design = field(repr=False)
    key_sources: tuple[KeySource | None, ...] = field(repr=False)
    calendar: Calendar | None = field(default=None, repr=False)
    """The grid of periods, if the formula has used it."""

    def new_rows(self, data: Any, *, need_labels: bool, weights: Any = None) -> NewRows:
        """Build the regressors of `data` with the fit's own centring and category levels."""
        table = as_table(data if self.formula is not None else as_frame(data, "The new data"))
        codes = [np.full(len(table.index), -1, dtype=np.int32) for _ in ROLES]
        for side, labels in enumerate((self.entity_labels, self.time_labels)):
            source = self.key_sources[side]
            if need_labels and source is not None and self.effects in ("twoway", ROLES[side]):
                parts = read_parts(table, source, ROLES[side], "or predict without effects")
                codes[side] = match_parts(parts, labels)
        weights = None if weights is None else _new_weights(weight_column(table, weights))
        entity, time = codes
        return NewRows(
            self._regressors(table, weights), entity, time, weights, table.kept_index(None)
        )

    def _regressors(self, table: Table, weights: np.ndarray | None) -> np.ndarray:
        names, design = spelled_names(table), self.design
        absent = [name for name in design.variables if name not in names]
        if absent:
            raise EcpanelError(
                f"The new rows lack {listing(absent)}, which the model uses. "
                f"Their columns are {listing(names)}."
            )
        columns = {name: table.column(names[name]) for name in design.variables}
        sheet = NewSheet(
            columns, table.index, design.captured, design.needs, table=table, weights=weights
        )
        regressors = np.full((len(self.names), len(table.index)), np.nan)
        if len(table.index):
            for step in design.steps:
                step.add_to(sheet)
            keep = sheet.complete(sheet.required(*design.factors.values()))
            if keep.all():
                return build_values(design, columns, None, None, len(keep))[0]
            if keep.any():
                regressors[:, keep] = build_values(design, columns, keep, None, keep.sum())[0]
        return regressors


def weight_column(table: Table, weights: Any) -> pd.Series:
    """Fetch `weights=`, which is the name of a column or a vector."""
    if is_name(weights) and not isinstance(weights, tuple):
        return table.column(weights)
    return table.vector(weights, "weights").rename("weights")


def _new_weights(column: pd.Series) -> np.ndarray:
    missing = missing_rows(column)
    known = np.ones(len(column), dtype=bool) if missing is None else ~missing
    weights = np.full(len(column), np.nan)
    if known.any():
        weights[known] = read_weights(column, known)
    return weights
