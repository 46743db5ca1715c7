"""The functions of a formula that know the panel: lag, lead, diff, initial and the two means.

Each call becomes a column. The fit keeps what new rows need to get the same values: the past of a
lagged variable, and the means.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ecpanel.data.formulas.expressions import Expression
from ecpanel.data.formulas.parts import Sheet
from ecpanel.data.formulas.variables import Category
from ecpanel.data.tables.columns import check_finite, is_numeric, plain_values, refuse_numeric_text
from ecpanel.data.tables.labels import Coded
from ecpanel.data.tables.table import Table
from ecpanel.data.time.calendar import Calendar
from ecpanel.data.time.cells import Cells, KeyLabels, read_periods
from ecpanel.messages import EcpanelError, listing


@dataclass
class NewSheet(Sheet):
    """The columns of rows to predict, with the table that has their keys, and their weights."""

    table: Table = field(kw_only=True)
    weights: np.ndarray | None = field(kw_only=True)


def _argument(
    argument: Expression, call: str, sheet: Sheet, rows: np.ndarray, state: dict, numeric: bool
) -> pd.Series:
    """Compute a call's argument in some rows, with positions for labels."""
    values = sheet.evaluate(argument, rows, state) if rows.any() else np.empty(0)
    if isinstance(values, Category) or np.shape(values) != (rows.sum(),):
        raise EcpanelError(
            f"In {call}, the argument must give one plain value a row. Put C(), poly() and "
            "splines outside, as in C(lag(g)), or take one level at a time, as in g == 'a'."
        )
    values = plain_values(pd.Series(values))
    if not is_numeric(values):
        if numeric:
            sheet.blame_text(argument)
            refuse_numeric_text(pd.Series(values), argument.text)
            raise EcpanelError(
                f"{call} needs numbers, but {argument.text!r} holds values such as {values[0]!r}. "
                f"For a category, take one level at a time, as in {argument.text} == {values[0]!r}."
            )
        return pd.Series(values, dtype=values.dtype)
    return pd.Series(values.astype(np.float64) if numeric else values.copy())


@dataclass(frozen=True, eq=False)
class Shift:
    """A call of lag, lead, diff or initial."""

    text: str
    argument: Expression
    steps: int | None  # None for the entity's earliest value
    subtract: bool
    keys: tuple[KeyLabels, KeyLabels]
    calendar: Calendar
    cells: Cells  # of all the fit's rows
    past: tuple[pd.Series, Cells] | None = None
    """The argument's values in the fit, and their cells."""

    def make(self, sheet: Sheet, cells: Cells) -> tuple[pd.Series, Cells]:
        """Add the column to the sheet, and give the values that it could draw on."""
        rows = sheet.complete(sheet.required(self.argument)) & (cells.entity >= 0)
        state: dict = {}
        own = _argument(self.argument, self.text, sheet, rows, state, self.subtract)
        if state:
            raise EcpanelError(
                f"In {self.text}, the argument learns from the rows in use, which the shift "
                "changes. Put center() and scale() outside, as in center(lag(x))."
            )
        values, source = own, cells[rows]
        if self.past is not None:  # the new rows' own values come first
            old = source.find(self.past[1], 0) < 0
            earlier, places = self.past[0][old], self.past[1][old]
            values = pd.concat([piece for piece in (own, earlier) if len(piece)] or [own])
            entity = np.append(source.entity, places.entity)
            source = Cells(entity, np.append(source.position, places.position))
        found = source.earliest(cells) if self.steps is None else source.find(cells, self.steps)
        reached = (found >= 0) & rows if self.subtract else found >= 0
        self._check_lenders(values, source, found[reached])
        shifted = values.iloc[found[reached]]
        if self.subtract:
            with np.errstate(all="ignore"):
                shifted = pd.Series(own.to_numpy()[reached[rows]] - shifted.to_numpy())
        if shifted.dtype.kind == "f":  # the log of a negative number must not pass for missing
            sheet.absent[self.text] = None if reached.all() else ~reached
        sheet.columns[self.text] = sheet.spread(shifted, reached)
        return values, source

    def _check_lenders(self, values: pd.Series, source: Cells, lenders: np.ndarray) -> None:
        """Refuse a repeated cell; in new rows, only one that would lend two different values."""
        first = source.firsts()
        if first is None:
            return
        if self.past is None:
            raise EcpanelError(
                f"{self.text} is ambiguous, because an entity has several rows in one period. "
                "Check entity= and time=, drop the duplicates, or make the column first."
            )
        codes = pd.factorize(values)[0]
        if np.isin(first[codes != codes[first]], lenders).any():
            raise EcpanelError(
                f"{self.text} is ambiguous, because a new row would take it from a period in which "
                "its entity has several new rows that differ. Predict each scenario on its own."
            )

    def add_to(self, sheet: NewSheet) -> None:
        """Make the column for new rows, from their own values or else from the fit's."""
        entity = self.keys[0].read(sheet.table, self.text)
        period, positions = read_periods(sheet.table, self.keys[1].source, self.calendar, self.text)
        self.make(sheet, Cells.of(entity.codes, period, positions))


@dataclass(frozen=True, eq=False)
class Mean:
    """A call of entity_mean or time_mean, over the rows in use and with their weights."""

    text: str
    argument: Expression
    key: KeyLabels
    needs: list[str]  # the columns without which a new row is not in use
    weighted: bool
    state: dict = field(default_factory=dict)
    means: np.ndarray = field(default_factory=lambda: np.empty(0))
    """By label, with NaN for one that had no row in use."""

    def over(
        self, sheet: Sheet, key: Coded, rows: np.ndarray, weights: np.ndarray | None
    ) -> np.ndarray:
        """Average the argument by label over some rows, which have these weights."""
        values = _argument(self.argument, self.text, sheet, rows, self.state, True).to_numpy()
        check_finite(values, self.argument.text)
        codes, size = key.codes[rows], len(key.labels)
        totals = np.bincount(codes, values if weights is None else values * weights, size)
        with np.errstate(invalid="ignore"):
            return totals / np.bincount(codes, weights, size)

    def add_to(self, sheet: NewSheet) -> None:
        """Give new rows the fit's means; a label without one gets that of its new rows."""
        key = self.key.read(sheet.table, self.text)
        means = np.append(self.means, np.full(len(key.labels) + 1 - len(self.means), np.nan))
        rows = np.isnan(means[key.codes]) & (key.codes >= 0) & sheet.complete(self.needs)
        if rows.any():
            if self.weighted and sheet.weights is None:
                raise EcpanelError(
                    f"{self.text} is weighted, and the fit has none for the {self.key.role} "
                    f"{listing(key.select(rows).labels.tolist())}. Pass the new rows' weights=."
                )
            weights = None
            if self.weighted and sheet.weights is not None:
                rows &= ~np.isnan(sheet.weights)
                weights = sheet.weights[rows]
            means[:-1] = np.where(
                np.isnan(means[:-1]), self.over(sheet, key, rows, weights), means[:-1]
            )
        sheet.columns[self.text] = pd.Series(means[key.codes], sheet.index)
