"""The user's own columns, from which the fit's regressors can be built again with some changed.

A change is to a column in every row, so its lags, leads and differences follow it. Its means and
its initial value stay as they were: they stand for the effects, and not for the column.
"""

from __future__ import annotations

import datetime
from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.derivatives.differences import spread_of
from ecpanel.data.derivatives.dual import Dual, as_array
from ecpanel.data.derivatives.terms import (
    differentiate,
    spans_intercept,
    through_steps,
    with_slopes,
)
from ecpanel.data.formulas.design import Built, Design, build_values
from ecpanel.data.formulas.lags import Shift
from ecpanel.data.formulas.parts import Part, Sheet
from ecpanel.data.formulas.storage import spread_values
from ecpanel.data.tables.columns import check_finite, is_numeric, plain_values, rows
from ecpanel.data.tables.indicators import other_places
from ecpanel.data.tables.labels import factorize
from ecpanel.messages import EcpanelError, listing

Columns = Mapping[str, pd.Series]
_SAMPLE = 2000  # rows, which are enough to show that one column was made from others


@dataclass(frozen=True, eq=False)
class Variable:
    """One of the user's columns."""

    name: str
    column: pd.Series  # in all the rows that were given
    used: Any  # its plain values in the rows in use
    levels: list[Any]  # the distinct ones, in order
    examples: np.ndarray  # for each level, a row of `column` that has it
    codes: np.ndarray  # the level of each row in use, or −1
    is_category: bool  # it can take no others
    base: int = 0  # the level against which its dummies are measured

    @property
    def is_discrete(self) -> bool:
        """Whether its effect is a difference between levels, and not a slope."""
        return self.is_category or self.levels == [0, 1]

    @cached_property
    def _places(self) -> dict[Any, int]:
        return {level: place for place, level in enumerate(self.levels)}

    def place(self, value: Any) -> int | None:
        """Find a value among the levels, as it is or else in their type."""
        if isinstance(value, Hashable) and value in self._places:
            return self._places[value]
        with suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
            return self._places.get(_in_type_of(self.levels[0], self.used.dtype, value))
        return None

    def read(self, value: Any) -> Any:
        """Return a value of a grid as one of the levels or as a number, or refuse it."""
        if self.is_category:
            if (place := self.place(value)) is None:
                raise EcpanelError(
                    f"{self.name!r} has no level {value!r} in the rows that were fitted. Its "
                    f"levels are {listing(self.levels)}."
                )
            return self.levels[place]
        with suppress(TypeError, ValueError, OverflowError):
            if isinstance(value, Real | Decimal) and np.isfinite(float(value)):
                return value if isinstance(value, int) else float(value)
        raise EcpanelError(f"{self.name!r} can be held at a finite number, not at {value!r}.")

    def held_at(self, value: Any) -> pd.Series:
        """Return the column with one value in every row, in its own type if it can be."""
        index, place = self.column.index, self.place(value)
        if place is None:
            return pd.Series(float(value), index, name=self.name)
        return self.column.take(np.full(len(index), self.examples[place])).set_axis(index)


def _in_type_of(level: Any, dtype: Any, value: Any) -> Any:
    """Convert a value to a level's type: 0.1 to single precision, say, or text to a date."""
    if isinstance(value, Real | Decimal) and not isinstance(value, np.timedelta64):
        if isinstance(level, Decimal):
            return Decimal(str(value))
        stored = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
        return float(stored.type(value) if stored.kind == "f" else value)
    if isinstance(level, pd.Period):
        return pd.Period(value, level.freq)
    if isinstance(level, datetime.timedelta):
        return pd.Timedelta(value)
    if isinstance(level, datetime.date):
        time = pd.Timestamp(value)
        if isinstance(level, datetime.datetime):
            return time if time.tz else time.tz_localize(level.tzinfo)
        return time.date() if time == time.floor("D") else None
    return value


@dataclass(frozen=True, eq=False)
class Sources:
    """The columns that the regressors use, with those that were made from them."""

    design: Design
    columns: dict[str, Any]  # an array is a regressor's own values, in the rows in use
    absent: dict[str, np.ndarray | None]  # as in a `Sheet`
    index: pd.Index
    kept: np.ndarray | None
    weights: np.ndarray | None = None  # of the rows in use, in an average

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

    def in_all_rows(self) -> Sources:
        """Form each column once, for many uses."""
        return replace(self, columns={name: self._column(name) for name in self.columns})

    @property
    def in_use(self) -> np.ndarray:
        """Marks the rows in use."""
        return np.ones(len(self.index), bool) if self.kept is None else self.kept

    @property
    def row_weights(self) -> np.ndarray:
        """The weights, or ones if there are none."""
        return np.ones(int(self.in_use.sum())) if self.weights is None else self.weights

    def sample(self) -> dict[str, np.ndarray]:
        """Return the user's numeric columns in some of the rows in use."""
        in_use, sample = np.flatnonzero(self.in_use), {}
        chosen = np.random.default_rng(0).choice(len(in_use), min(len(in_use), _SAMPLE), False)
        for name in self.design.variables:
            column = self.columns[name]
            is_stored = isinstance(column, np.ndarray)
            values = column[chosen] if is_stored else plain_values(column.iloc[in_use[chosen]])
            if is_numeric(values) and np.isfinite(values).all():
                sample[name] = values.astype(float)
        return sample

    def variable(self, name: Any) -> Variable:
        """Describe a column, or raise if the regressors do not use it."""
        if not isinstance(name, str) or name not in self.design.variables:
            raise EcpanelError(
                f"The regressors use no column {name!r}. Name one of the data's own, without any "
                f"function around it: {listing(self.design.variables)}."
            )
        column = self._column(name)
        present = self.in_use & column.notna().to_numpy()
        used = plain_values(column, present)
        coded = factorize(pd.Series(used, dtype=used.dtype), keep_category_order=True)
        levels, examples = coded.labels.tolist(), np.empty(len(coded.labels), int)
        examples[coded.codes] = np.flatnonzero(present)
        codes = np.full(int(self.in_use.sum()), -1)
        codes[present[self.in_use]] = coded.codes
        variable = plain = Variable(
            name, column, used, levels, examples, codes, not is_numeric(used)
        )
        for text, known in self.design.levels.items():
            if self.design.factors[text].names == [name] and len(known) == len(levels):
                coding = self.design.codings.get(text)
                places = map(plain.place, getattr(coding, "levels", None) or ())
                listed = [place for place in places if place is not None]
                order = listed if len(listed) == len(levels) else list(range(len(levels)))
                base = plain.place(getattr(getattr(coding, "contrasts", None), "base", None))
                variable = Variable(
                    name, column, used, [levels[place] for place in order], examples[order],
                    np.append(np.argsort(order), -1)[codes], is_category=True,
                    base=0 if base is None else order.index(base),
                )  # fmt: skip
        return variable

    def _changed(self, changes: Columns) -> Sheet:
        """Return the columns with some changed, and with those that are made from them."""
        columns = self.in_all_rows().columns | dict(changes)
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
        return sheet

    def _average(self, design: Design, sheet: Sheet) -> pd.Series:
        count = int(self.in_use.sum())
        dense, built, sets = build_values(design, sheet.columns, self.kept, None, count, True)
        means = np.empty(len(built.names or ()))
        means[other_places(dense, sets)] = np.average(dense, 1, self.weights)
        for places, codes in sets:
            totals = np.bincount(codes, self.weights, len(places) + 1)
            means[places] = totals[:-1] / totals.sum()
        return pd.Series(means, built.names)

    def means(self, changes: Columns) -> np.ndarray:
        """Return the regressors' means over the rows in use, with some columns changed."""
        return self._average(self.design, self._changed(changes)).to_numpy()

    def slopes(self, variable: Variable, changes: Columns) -> tuple[np.ndarray, list[str]]:
        """Return those means' derivatives as a column rises in every row, and the step terms."""
        for end in (variable.levels[0], variable.levels[-1]):  # code that reads other rows refuses
            self._changed({**changes, variable.name: variable.held_at(end)})
        sheet, design = self._changed(changes), self.design
        # The size of the change guides any finite differences. A power of two adds no rounding.
        size = 2.0 ** np.frexp(spread_of(np.asarray(variable.used, float)))[1]
        slopes = through_steps(design, sheet, {variable.name: np.full(len(self.index), size)})
        moving, steps = {}, []
        for text, factor in design.factors.items():
            if slopes.keys() & factor.names:
                state = design.state.get(text, {})
                values = differentiate(factor, sheet, slopes, self.in_use, state)
                if isinstance(values, Dual):
                    self._check_slopes(text, values, variable.name, sheet)
                    moving[text] = values
                else:
                    steps.append(text)
        return self.product_rule(moving, sheet) / size, steps

    def _check_slopes(self, text: str, factor: Dual, name: str, sheet: Sheet) -> None:
        check_finite(as_array(factor.value).reshape(len(factor.slope), -1).sum(axis=1), text)
        lacking = ~np.isfinite(factor.slope).reshape(len(factor.slope), -1).all(axis=1)
        if lacking.any():
            where = f"in {rows(int(lacking.sum()))}"
            at = np.unique(plain_values(sheet.columns[name], self.in_use)[lacking])
            where = f"at {name} = {at[0]:.10g}" if len(at) == 1 else where
            what = "infinite" if np.isinf(factor.slope).any() else "infinite or undefined"
            raise EcpanelError(
                f"The slope of {text!r} is {what} {where}. Hold {name!r} at other values with "
                "at=, or compare marginal_means at two values."
            )

    def product_rule(self, moving: Mapping[str, Dual], sheet: Sheet | None = None) -> np.ndarray:
        """Return the regressors' mean slopes, given those of some factors in the rows in use."""
        sheet, design = sheet or self._changed({}), self.design
        total = pd.Series(0.0, design.names)
        for text, factor in moving.items():
            terms = {term.text for term in design.terms if text in (f.text for f in term.factors)}
            names = [name for name in total.index if design.term_of[name] in terms]
            total[names] += self._average(with_slopes(design, text, factor), sheet)[names]
            if spans_intercept(factor):  # some columns of its interactions then lack it
                flat = with_slopes(design, text, Dual(factor.value, 0.0))
                total[names] -= self._average(flat, sheet)[names]
        return total.to_numpy()
