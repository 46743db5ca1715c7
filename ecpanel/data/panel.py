"""The validated panel, and new rows built to match it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.dynamic.dynamics import Dynamics
from ecpanel.data.formulas.design import Design
from ecpanel.data.formulas.lags import NewSheet
from ecpanel.data.formulas.variables import spelled_names
from ecpanel.data.sampling import Sampling
from ecpanel.data.slopes import SlopeDesign, values_or_nan
from ecpanel.data.sources import Sources
from ecpanel.data.tables.columns import missing_rows, read_weights
from ecpanel.data.tables.indicators import Indicators, combine_columns, other_places, spread_out
from ecpanel.data.tables.keys import (
    ROLES,
    KeySource,
    effects_of,
    is_name,
    match_parts,
    read_parts,
    roles_in,
)
from ecpanel.data.tables.labels import Coded
from ecpanel.data.tables.table import Table, as_frame, as_table
from ecpanel.data.terms import Groups
from ecpanel.data.time.calendar import Calendar, make_calendar
from ecpanel.data.time.cells import KeyLabels, read_periods
from ecpanel.data.variance_key import VarianceKey
from ecpanel.messages import EcpanelError, listing


@dataclass(frozen=True, eq=False)
class NewRows:
    """All m rows to predict, complete or not."""

    regressors: np.ndarray
    """Shape (k, m); NaN throughout for a row with a missing regressor."""
    codes: dict[str, np.ndarray]
    """By key, the fit's codes, with -1 for a label that is unseen, missing or not needed."""
    weights: np.ndarray | None
    """NaN where a weight is missing."""
    index: pd.Index
    position: np.ndarray | None = None
    """On the fit's calendar, or NaN for a missing period; None unless errors are carried over."""
    slopes: dict[str, np.ndarray] = field(default_factory=dict)
    """As in a `Panel`, with NaN where a value is missing. Empty if no effect is asked for."""
    pending: dict[str, np.ndarray] = field(default_factory=dict)
    """For each lag of a dynamic model's outcome, the row whose forecast it lacks, or -1."""


@dataclass(frozen=True, eq=False)
class Panel:
    """The n complete rows of a panel, in the user's order, in arrays of the package's own."""

    dense: np.ndarray
    """The rows of `values`, but for the dummies in `sets`."""
    sets: tuple[Indicators, ...]
    keys: dict[str, Coded]
    """The entity, the time and the others, as int32 positions in the sorted labels. A model that
    is given only one of the first two has, as the other, each row's position within its group.
    If it is given neither, the key with most levels stands in for the entity."""
    weights: np.ndarray | None
    names: tuple[str, ...]
    dependent: str
    index: pd.Index
    effects: str
    formula: str | None
    given_index: pd.Index = field(repr=False)
    kept: np.ndarray | None = field(repr=False)
    """Marks the rows in use among those that were given; None if all are."""
    design: Design = field(repr=False)
    key_sources: dict[str, KeySource] = field(repr=False)
    """Of the keys that were given."""
    calendar: Calendar | None = field(default=None, repr=False)
    """The grid of periods, if the formula or the errors use it."""
    position: np.ndarray | None = field(default=None, repr=False)
    """Each row's place on that grid, if the errors link an entity's rows."""
    linked_by: str | None = None
    """The option that makes them do so."""
    by_period: bool = False
    """Whether those errors have parameters for each period. Positions are then the codes."""
    caveats: tuple[str, ...] = ()
    """What the warnings said that changes the meaning of the numbers, for their reader."""
    slope_terms: dict[str, Groups] = field(default_factory=dict)
    """The terms of each factor that has more than an intercept, or something else."""
    slopes: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    """For the same factors, the values of all t terms, of shape (t, n); an intercept's are ones."""
    slope_design: SlopeDesign = field(default_factory=SlopeDesign, repr=False)
    written: tuple[str, ...] = ()
    """The factors that the formula gives a term with a bar."""
    may_repeat: bool = False
    """Whether an entity may have several rows in one period."""
    variance_key: VarianceKey | None = field(default=None, repr=False)
    """The levels that have an error variance each."""
    variance_terms: np.ndarray | None = field(default=None, repr=False)
    """The (d, n) terms of the errors' log variance. `slope_design` has their names."""
    instruments: np.ndarray | None = field(default=None, repr=False)
    """The (m, n) columns of the `instrument_terms`, which are those in the formula's brackets."""
    instrument_terms: tuple[str, ...] = ()
    sampling_weights: np.ndarray | None = field(default=None, repr=False)
    """With a mean of one."""
    sampling: Sampling | None = field(default=None, repr=False)
    """Those by stage, once the model's effects are known."""
    dynamics: Dynamics | None = field(default=None, repr=False)
    """With `dynamic=True`. The entity key then has the runs, and the names end in added terms."""
    sources: Sources | None = field(default=None, repr=False)
    """The columns from which the regressors were made."""

    @property
    def values(self) -> np.ndarray:
        """Shape (k + 1, n), C-contiguous: a row for each regressor, then the dependent variable."""
        return spread_out(self.dense, self.sets)

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """Return `weights @ values`, without forming any dummies."""
        return combine_columns(weights, self.dense, self.sets)

    def column(self, name: str) -> np.ndarray:
        """Return one regressor."""
        place, stored = self.names.index(name), other_places(self.dense, self.sets).tolist()
        if place in stored:
            return self.dense[stored.index(place)]
        return self.combine(np.eye(len(self.names) + 1)[place])

    def grid(self) -> Calendar:
        """Return the grid of periods, which is made now if the model has not needed it."""
        periods = self.keys["time"]
        cells = self.keys["entity"].codes, periods.codes
        return self.calendar or make_calendar(periods.labels, periods.order, cells, False)

    def grouping(self, key: str) -> Coded:
        """Return a key to cluster by. An entity holds all its runs."""
        return self.dynamics.entity if self.dynamics and key == "entity" else self.keys[key]

    @property
    def row_weights(self) -> np.ndarray:
        """The weights, or ones if there are none."""
        return np.ones(len(self.index)) if self.weights is None else self.weights

    @property
    def mean_weights(self) -> np.ndarray:
        """What each row counts for in a mean: its weight, times its sampling weight."""
        return self.row_weights * (1.0 if self.sampling_weights is None else self.sampling_weights)

    @property
    def dropped(self) -> int:
        """The number of rows that were given but are not in use."""
        return len(self.given_index) - len(self.index)

    def regrouped(self, factor: str, groups: Groups) -> Panel:
        """Keep these groups of a factor's terms. With none, the factor has no effect."""
        design, values = self.slope_design, dict(self.slopes)
        if factor in values:
            terms = sum(self.slope_terms[factor], ())
            places = [[terms.index(term) for term in group] for group in groups]
            design = design.regrouped(factor, places)
            values[factor] = values[factor][list(chain(*places))]
        values = {name: values[name] for name in design.terms}
        panel = replace(self, slope_terms=design.terms, slopes=values, slope_design=design)
        if groups:
            return panel
        roles = [role for role in roles_in(self.effects) if role != factor]
        sources = {k: v for k, v in self.key_sources.items() if k != factor or k in ROLES}
        written = tuple(name for name in self.written if name != factor)
        return replace(panel, effects=effects_of(roles), key_sources=sources, written=written)

    def new_table(self, data: Any) -> Table:
        """Read rows to predict, in any form that the model took."""
        return as_table(data if self.formula is not None else as_frame(data, "The new data"))

    def _new_positions(self, table: Table, option: str) -> np.ndarray:
        """Place new rows in time, with NaN for a missing period."""
        source, known = self.key_sources["time"], self.keys["time"].labels
        if not self.by_period:
            assert self.calendar is not None
            period, positions = read_periods(table, source, self.calendar, option, True)
            return np.append(positions, np.nan)[period]
        periods = KeyLabels(source, known, "time").read(table, option)
        if unseen := periods.labels[len(known) :].tolist():
            raise EcpanelError(
                f"With {option} only the fit's own periods have a variance, and {listing(unseen)} "
                "is not among them. For other periods, use errors='ar1' or 'random_walk'."
            )
        return np.where(periods.codes < 0, np.nan, periods.codes)

    def new_rows(
        self, data: Any, *, need_labels: bool, weights: Any = None, unread: Collection[str] = ()
    ) -> NewRows:
        """Build the regressors of `data` with the fit's own centring and category levels.

        The levels of the `unread` keys are taken as unseen.
        """
        table = self.new_table(data)
        codes = {name: np.full(len(table.index), -1, dtype=np.int32) for name in self.keys}
        wanted = [name for name in self.keys if need_labels and name not in unread]
        for name in filter(self.key_sources.__contains__, wanted):
            linked = name == "entity" and self.linked_by is not None
            if name not in ROLES or self.effects in ("twoway", name) or linked:
                parts = read_parts(
                    table, self.key_sources[name], name, "or predict without effects"
                )
                codes[name] = match_parts(parts, self.grouping(name).labels)
        weights = None if weights is None else _new_weights(weight_column(table, weights))
        position = None
        if need_labels and self.linked_by is not None:
            position = self._new_positions(table, self.linked_by)
            if "entity" in wanted and "entity" not in self.key_sources:
                codes["entity"][:] = 0  # they go on with the one series
        slopes = self.slope_design if need_labels else SlopeDesign()
        lags = self.dynamics.history.in_new_rows(table, self.design) if self.dynamics else None
        sheet = self._new_sheet(table, weights, slopes, lags.columns if lags else {})
        regressors, index = values_or_nan(self.design, sheet), table.kept_index(None)
        rows = NewRows(regressors, codes, weights, index, position, slopes.in_new_rows(sheet))
        if self.dynamics is None or lags is None:
            return rows
        run, added = self.dynamics.in_new_rows(lags, self.design, sheet, regressors)
        codes["entity"] = run if "entity" in wanted else codes["entity"]
        return replace(rows, regressors=np.vstack([regressors, added]), pending=lags.pending)

    def _new_sheet(
        self,
        table: Table,
        weights: np.ndarray | None,
        slopes: SlopeDesign,
        lags: dict[str, pd.Series],
    ) -> NewSheet:
        """Fetch the columns of new rows, and make from them those that the fit made."""
        names, design = spelled_names(table), self.design
        used = dict.fromkeys(name for each in (design, *slopes.designs) for name in each.variables)
        absent = [name for name in used if name not in names]
        if absent:
            raise EcpanelError(
                f"The new rows lack {listing(absent)}, which the model uses. "
                f"Their columns are {listing(names)}."
            )
        columns = {name: table.column(names[name]) for name in used}
        storage = slopes.storage | design.storage
        columns |= {name: held.apply(columns[name]) for name, held in storage.items()}
        sheet = NewSheet(
            columns | lags, table.index, design.captured, design.needs, table=table, weights=weights
        )
        for step in (*design.steps, *slopes.steps) if len(table.index) else ():
            step.add_to(sheet)
        return sheet


def weight_column(table: Table, weights: Any, option: str = "weights") -> pd.Series:
    """Fetch an option that is the name of a column or a vector."""
    if is_name(weights) and not isinstance(weights, tuple):
        return table.column(weights)
    return table.vector(weights, option).rename(option)


def _new_weights(column: pd.Series) -> np.ndarray:
    missing = missing_rows(column)
    known = np.ones(len(column), dtype=bool) if missing is None else ~missing
    weights = np.full(len(column), np.nan)
    if known.any():
        weights[known] = read_weights(column, known)
    return weights
