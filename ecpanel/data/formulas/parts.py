"""Parts of terms that may read other rows, such as `x.mean()`, computed before any is dropped.

Such a part becomes a column, or a constant that new rows reuse. What is left of the term is
row-wise, or learns as `center` does, and is computed on the rows in use.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from ecpanel.data.formulas.context import Captured
from ecpanel.data.formulas.evaluation import agree, evaluate
from ecpanel.data.formulas.expressions import Expression
from ecpanel.data.formulas.locality import unknown_parts
from ecpanel.data.formulas.storage import spread_values
from ecpanel.data.formulas.variables import Category
from ecpanel.data.tables.columns import (
    complete_rows,
    missing_rows,
    plain_values,
    refuse_numeric_text,
)
from ecpanel.messages import EcpanelError

_GROUPED_SHIFT = re.compile(r"groupby\(.*\.(shift|diff|pct_change|rolling|expanding)\(")
# Methods that can give a value, and mean it, in a row whose own is missing.
_FILL = re.compile(r"""\.(([bf]fill|fillna|interpolate|(is|not)(na|null))\(|transform\(['"])""")


@dataclass
class Sheet:
    """The columns of all the rows: the user's own, and those made from them."""

    columns: dict[str, Any]
    index: pd.Index
    captured: Captured
    needs: dict[str, list[str]] = field(default_factory=dict)
    """For a made column, those whose missing values drop a row, if not the column itself."""
    absent: dict[str, np.ndarray | None] = field(default_factory=dict)
    """For a shift, the rows that it does not reach. Its other NaNs are undefined, not missing."""

    def required(self, *expressions: Expression) -> list[str]:
        """List the columns in which a row must have a value."""
        names = (name for each in expressions for name in self.own(each))
        return list(dict.fromkeys(need for name in names for need in self.needs.get(name, [name])))

    def missing(self, name: str) -> np.ndarray | None:
        """Mark the rows that lack a value in a column, or return None if there is none."""
        return self.absent[name] if name in self.absent else missing_rows(self.columns[name])

    def complete(self, names: Iterable[str]) -> np.ndarray:
        """Mark the rows that have a value in each of these columns."""
        keep, _ = complete_rows((name, self.missing(name)) for name in names)
        return np.ones(len(self.index), dtype=bool) if keep is None else keep

    def own(self, expression: Expression) -> dict[str, Any]:
        """Give an expression's columns as they are."""
        return {name: self.columns[name] for name in expression.names if name in self.columns}

    def evaluate(self, expression: Expression, rows: np.ndarray | None, state: dict) -> Any:
        """Evaluate code on some rows (None for all), in which it misses no value."""
        rows = None if rows is None or rows.all() else rows
        index, given = self.index if rows is None else self.index[rows], self.own(expression)
        for name, column in given.items():
            if column.ndim == 1:
                values = plain_values(column, rows)
                if isinstance(column.dtype, pd.ArrowDtype) and values.dtype.kind == "f":
                    values = values.astype(float)  # as Arrow itself does to compare
                given[name] = pd.Series(values, index, values.dtype, name, copy=False)
            elif rows is not None:
                given[name] = column[rows]
        try:
            return evaluate(expression, given, self.captured, state)
        except EcpanelError:
            self.blame_text(expression)
            raise

    def blame_text(self, expression: Expression) -> None:
        """Seek the cause of a failure in all the rows, since a row of units may be dropped."""
        for name, column in self.own(expression).items():
            if column.ndim == 1 and not expression.text.startswith(("C(", "factor(")):
                refuse_numeric_text(column, name)

    def spread(self, values: Any, rows: np.ndarray) -> Any:
        """Make a column, or a frame, of the values of some rows. The others are missing."""
        return spread_values(values, rows, self.index)


@dataclass(frozen=True, eq=False)
class Part:
    """A part with the rows that the fit gave it, by which to judge its values in new rows."""

    expression: Expression
    fitted: Sheet
    state: dict
    values: Any

    def add_to(self, sheet: Sheet) -> None:
        """Make the column for new rows, unless it would change if they joined the fit's rows."""
        part, fitted, values = self.expression, self.fitted, None
        with contextlib.suppress(EcpanelError):  # unless few rows are the cause, it recurs below
            values = self._column(sheet)
        new = sheet.own(part)
        same = all(agree(column, fitted.columns[name]) for name, column in new.items())
        sound = same and (new or sheet.index.equals(fitted.index)) and agree(values, self.values)
        sound = sound or (
            self._unchanged((fitted, sheet), (self.values, values))
            and self._unchanged((sheet, fitted), (values, self.values))
        )
        if not sound:
            raise EcpanelError(
                f"The value of {part.text!r} in a row depends on the other rows, so it would not "
                "mean in the new rows what it meant in the fit. Make it a column of the data and "
                "of the new rows, and refit; or use center(), scale(), lag() or entity_mean(), "
                "which remember the fit's rows. Without data, predict() gives the fit's own rows."
            )
        sheet.columns[part.text] = values

    def _column(self, sheet: Sheet) -> Any:
        return _as_column(*_compute(self.expression, sheet, dict(self.state)), sheet)

    def _unchanged(self, sheets: tuple[Sheet, Sheet], apart: tuple[Any, Any]) -> bool:
        """Say whether two sets of rows, one above the other, get the values they have apart."""
        index, count = sheets[0].index.append(sheets[1].index), len(sheets[0].index)
        columns = {
            name: pd.concat([sheet.columns[name] for sheet in sheets]).set_axis(index)
            for name in self.fitted.columns
        }
        try:
            joint = self._column(Sheet(columns, index, self.fitted.captured))
        except EcpanelError:
            if any(values is None for values in apart):
                raise
            return False
        return joint is not None and all(
            map(agree, (joint.iloc[:count], joint.iloc[count:]), apart)
        )


def settle(
    expression: Expression, sheet: Sheet, steps: list[Any], keep: np.ndarray | None = None
) -> Expression:
    """Compute the parts that may read other rows, note them in `steps`, and give what is left.

    Without `keep` they see all the rows, and one that learns, or fails there, is left. Given
    the rows in use, it is computed on those.
    """
    for part in unknown_parts(expression, sheet.columns, sheet.captured):
        known = part.text in sheet.columns or part.text in sheet.captured
        if part.uses and (known or _make(part, sheet, steps, keep)):
            expression = expression.given(part)
    return expression


def _make(part: Expression, sheet: Sheet, steps: list[Any], keep: np.ndarray | None) -> bool:
    state: dict = {}
    if keep is not None:
        values, rows = sheet.evaluate(part, keep, state), keep
    else:
        try:
            values, rows = _compute(part, sheet, state)
        except EcpanelError:
            return False
    marked = isinstance(values, FactorValues | Category)  # a column would lose the encoding
    void = (not marked and np.all(pd.isna(values))) or (
        isinstance(values, float) and np.isinf(values)
    )
    if keep is None and (state or marked or void):
        return False
    column = _as_column(values, rows, sheet)
    if column is None:
        sheet.captured[part.text] = values
        return True
    seen = np.ones_like(rows) if keep is None else keep
    columns = {name: own[seen].copy() for name, own in sheet.own(part).items()}
    steps.append(Part(part, Sheet(columns, sheet.index[seen], sheet.captured), state, column[seen]))
    if not marked:
        if column.ndim > 1 or keep is not None or not _handles_missing(part):
            sheet.needs[part.text] = sheet.required(part)
        sheet.columns[part.text] = column
    return not marked


def _handles_missing(part: Expression) -> bool:
    return bool(_GROUPED_SHIFT.search(part.text) or _FILL.search(part.text))


def _compute(part: Expression, sheet: Sheet, state: dict) -> tuple[Any, np.ndarray]:
    """Evaluate a part on all the rows or, if a missing value spoils it, on those without one."""
    given, everywhere = sheet.own(part), sheet.complete([])
    present = sheet.complete(name for name, column in given.items() if column.ndim == 1)
    for name, column in given.items():
        if column.ndim == 1 and column.dtype == object:  # may hold numbers, or blanks
            rows = sheet.complete([name])
            given[name] = sheet.spread(plain_values(column, rows), rows).rename(name)
    try:
        values = evaluate(part, given, sheet.captured, state)
    except EcpanelError:
        return (sheet.evaluate(part, present, state) if present.any() else []), present
    if not (present.all() or _handles_missing(part)) and _is_spoilt(values, present):
        with contextlib.suppress(EcpanelError):
            if not _is_spoilt(other := sheet.evaluate(part, present, state), present):
                return other, present
    return values, everywhere


def _is_spoilt(values: Any, present: np.ndarray) -> bool:
    """Recognise what a missing value makes of `np.median(x)`, or of a comparison with it."""
    array = _as_array(values)
    array = array[present] if array.shape[:1] == present.shape else array
    return bool(np.any(pd.isna(array)) or np.all(array == 0))


def _as_array(values: Any) -> np.ndarray:
    values = Category.unmarked(values)
    return np.column_stack([*values.values()]) if isinstance(values, dict) else np.asarray(values)


def _as_column(values: Any, rows: np.ndarray, sheet: Sheet) -> Any:
    """Spread a result over all the rows, or give None if it has not one value for each."""
    values = _as_array(values) if isinstance(values, FactorValues | Category) else values
    return sheet.spread(values, rows) if np.shape(values)[:1] == (rows.sum(),) else None
