"""The user's own columns, from which the fit's regressors can be built again with some changed.

A change is to a column in every row, so its lags, leads and differences follow it. Its means and
its initial value stay as they were: they stand for the effects, and not for the column.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecpanel.data.formulas.design import Built, Design, build_values
from ecpanel.data.formulas.lags import Shift
from ecpanel.data.formulas.parts import Part, Sheet
from ecpanel.data.formulas.storage import spread_values
from ecpanel.data.tables.columns import is_numeric, plain_values
from ecpanel.data.tables.indicators import other_places
from ecpanel.data.tables.labels import factorize
from ecpanel.messages import EcpanelError, listing

Columns = Mapping[str, pd.Series]
_STEP, _SMALLEST_STEP = 1e-6, 1e-9  # shares of a column's spread, and of its size
_SMOOTH = 1e-2  # the relative change in a slope, when its step is doubled, that shows a jump


class Variable(NamedTuple):
    """One of the user's columns."""

    name: str
    column: pd.Series  # in all the rows that were given
    used: Any  # its plain values in the rows in use
    levels: list[Any]  # the distinct ones, in order
    is_category: bool  # it can take no others
    base: int = 0  # the level against which its dummies are measured

    @property
    def is_discrete(self) -> bool:
        """Whether its effect is a difference between levels, and not a slope."""
        return self.is_category or self.levels == [0, 1]

    def held_at(self, value: Any) -> pd.Series:
        """Return the column with one value in every row, in its own type if it can be."""
        index = self.column.index
        if value in self.levels:
            row = np.argmax((self.column == value).fillna(False).to_numpy(bool))
            return self.column.take(np.full(len(index), row)).set_axis(index)
        if self.is_category:
            raise EcpanelError(
                f"{self.name!r} has no level {value!r} in the rows that were fitted. Its levels "
                f"are {listing(self.levels)}."
            )
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise EcpanelError(f"{self.name!r} can be held at a finite number, not at {value!r}.")
        return pd.Series(float(value), index, name=self.name)


@dataclass(frozen=True, eq=False)
class Sources:
    """The columns that the regressors use, with those that were made from them."""

    design: Design
    columns: dict[str, Any]  # an array is a regressor's own values, in the rows in use
    absent: dict[str, np.ndarray | None]  # as in a `Sheet`
    index: pd.Index
    kept: np.ndarray | None

    @classmethod
    def of(cls, sheet: Sheet, given: Collection[str], built: Built, kept: Any) -> Sources:
        """Copy the `given` columns, which are the user's, unless the regressors have them whole."""
        design = built.design
        columns = {name: own for name, own in sheet.columns.items() if name not in given}
        rows = dict(zip(other_places(built.dense, built.sets), built.dense, strict=True))
        stored = {name: rows.get(place) for place, name in enumerate(design.names or ())}
        bare = [t for t in design.terms if len(t.factors) == 1 and not t.literals]
        whole = {t.text for t in bare if t.factors[0].code is None and not columns}
        for name in design.variables:
            is_stored = name in whole and sheet.columns[name].dtype == np.float64
            own = stored.get(name) if is_stored else None
            columns[name] = sheet.columns[name].copy() if own is None else own
        return cls(design, columns, sheet.absent, sheet.index, kept)

    def _column(self, name: str) -> Any:
        column = self.columns[name]
        if not isinstance(column, np.ndarray):
            return column
        kept = np.ones(len(column), bool) if self.kept is None else self.kept
        return spread_values(column, kept, self.index).rename(name)

    def variable(self, name: Any) -> Variable:
        """Describe a column, or raise if the regressors do not use it."""
        if not isinstance(name, str) or name not in self.design.variables:
            raise EcpanelError(
                f"The regressors use no column {name!r}. Name one of the data's own, without any "
                f"function around it: {listing(self.design.variables)}."
            )
        column = self._column(name)
        used = plain_values(column.dropna() if self.kept is None else column[self.kept].dropna())
        levels = factorize(pd.Series(used, dtype=used.dtype), keep_category_order=True).labels
        found = Variable(name, column, used, levels.tolist(), not is_numeric(used))
        for text, own in self.design.levels.items():
            if self.design.factors[text].names == [name] and len(own) == len(levels):
                coding = self.design.codings.get(text)
                listed = [x for x in getattr(coding, "levels", None) or () if x in found.levels]
                ordered = listed if len(listed) == len(levels) else found.levels
                base = getattr(getattr(coding, "contrasts", None), "base", None)
                place = ordered.index(base) if base in ordered else 0
                found = found._replace(levels=ordered, is_category=True, base=place)
        return found

    def _changed(self, changes: Columns) -> tuple[Sheet, list[str]]:
        """Return the columns with some changed, and the names of all that then differ."""
        columns = {name: self._column(name) for name in self.columns} | dict(changes)
        sheet = Sheet(columns, self.index, self.design.captured, self.design.needs, {**self.absent})
        changed = list(changes)
        for step in self.design.steps:
            if isinstance(step, Part) and set(step.expression.names) & set(changed):
                step.add_to(sheet)
                changed.append(step.expression.text)
            shifts = isinstance(step, Shift) and step.steps is not None
            if shifts and set(step.argument.names) & set(changed):
                replace(step, past=None).make(sheet, step.cells)
                changed.append(step.text)
        return sheet, changed

    def _average(self, sheet: Sheet) -> np.ndarray:
        count = len(self.index) if self.kept is None else int(self.kept.sum())
        dense, _, sets = build_values(self.design, sheet.columns, self.kept, None, count, True)
        means = np.empty(len(self.design.names or ()))
        means[other_places(dense, sets)] = dense.mean(axis=1)
        for places, codes in sets:
            means[places] = np.bincount(codes, minlength=len(places) + 1)[:-1] / count
        return means

    def means(self, changes: Columns) -> np.ndarray:
        """Return the regressors' means over the rows in use, with some columns changed."""
        return self._average(self._changed(changes)[0])

    def slopes(self, variable: Variable, changes: Columns) -> np.ndarray:
        """Return the derivatives of those means, as a numeric column rises in every row."""
        # A term that reads other rows refuses a large change, though it would miss a tiny one.
        self._changed({**changes, variable.name: variable.held_at(variable.levels[0])})
        column = changes.get(variable.name, variable.column).astype(float)
        used = np.asarray(variable.used, float)
        spread = min(used.std() or 1.0, used.min() if used.min() > 0 else np.inf)
        step = max(_STEP * spread, _SMALLEST_STEP * min(np.abs(used).max(), 1e6 * spread))

        def slope(step: float) -> np.ndarray:
            (low, changed), (high, _) = (
                self._changed({**changes, variable.name: column + move}) for move in (-step, step)
            )
            for name in changed:
                self._keep_in_range(name, low, high)
            return (self._average(high) - self._average(low)) / (2 * step)

        fine, coarse = slope(step), slope(2 * step)
        noise = 1e3 * np.finfo(float).eps * np.abs(self.means(changes)) / step
        if (np.abs(fine - coarse) > _SMOOTH * np.abs(fine) + noise + _STEP).any():
            raise EcpanelError(
                f"A term jumps at some value of {variable.name!r}, so it has no slope there. "
                "Compare marginal_means at two values, with contrast='reference'."
            )
        return fine

    def _keep_in_range(self, name: str, *sheets: Sheet) -> None:
        """Move both ends of a difference within a column's range, beyond which a spline ends."""
        fitted = self._column(name)
        if fitted.ndim > 1 or fitted.dtype.kind not in "iuf":
            return
        used = fitted if self.kept is None else fitted[self.kept]
        least, most = float(used.min()), float(used.max())
        ends = np.array([own.columns[name].to_numpy(float, na_value=np.nan) for own in sheets])
        low, high = ends.min(axis=0), ends.max(axis=0)
        across = ((low < least) & (least < high)) | ((low < most) & (most < high))
        moved = (ends + (least - low).clip(0) - (high - most).clip(0)).clip(least, most)
        for sheet, values in zip(
            sheets, np.where(across & (least < most), moved, ends), strict=True
        ):
            sheet.columns[name] = pd.Series(values, self.index, name=name)
