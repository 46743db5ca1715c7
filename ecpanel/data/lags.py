"""The functions of a formula that know the panel: lag, lead, diff, entity_mean and time_mean.

Each call becomes a column: a shift before any row is dropped, and a mean afterwards. The fit
keeps what new rows need to get the same values: the past of a lagged variable, and the means.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ecpanel.data.calendar import Calendar, make_calendar
from ecpanel.data.columns import check_finite, is_numeric, plain_values, refuse_numeric_text
from ecpanel.data.expressions import Expression
from ecpanel.data.keys import ROLES, Key, KeySource, match_parts, read_parts
from ecpanel.data.labels import Coded, combine
from ecpanel.data.parts import GROUPED_SHIFT, Part, Sheet, settle
from ecpanel.data.table import Table
from ecpanel.data.variables import MEANS, SHIFTS, STANDARD_NAMES, Category, objects_for
from ecpanel.messages import EcpanelError, listing, warn


@dataclass
class NewSheet(Sheet):
    """The columns of rows to predict, with the table that has their keys, and their weights."""

    table: Table = field(kw_only=True)
    weights: np.ndarray | None = field(kw_only=True)


def _joint(parts: Sequence[Coded]) -> Coded:
    """Code a key in all the rows, with -1 where any of its columns is missing."""
    if len(parts) == 1:
        return parts[0]
    known = np.logical_and.reduce([part.codes >= 0 for part in parts])
    coded = combine([part.select(known) for part in parts])
    codes = np.full(len(known), -1, dtype=np.int32)
    codes[known] = coded.codes
    return Coded(codes, coded.labels)


@dataclass(frozen=True, eq=False)
class _Labels:
    """The labels of one key in all the fit's rows, and where new rows keep theirs."""

    source: KeySource
    known: pd.Index
    role: str

    def read(self, table: Table, call: str) -> Coded:
        """Code new rows as in the fit, with further codes for unseen labels and -1 for none."""
        parts = read_parts(table, self.source, self.role, f"which {call} needs")
        codes, own = match_parts(parts, self.known), _joint(parts)
        unseen = (codes < 0) & (own.codes >= 0)
        if not unseen.any():
            return Coded(codes, self.known)
        further = own.select(unseen)
        codes[unseen] = len(self.known) + further.codes
        return Coded(codes, self.known.append(further.labels))


def read_periods(
    table: Table, source: KeySource, calendar: Calendar, user: str
) -> tuple[np.ndarray, np.ndarray]:
    """Code the periods of new rows, with -1 for none, and give each code's position."""
    period = _Labels(source, calendar.labels, "time").read(table, user)
    positions = calendar.positions(calendar.labels)
    if len(unseen := period.labels[len(positions) :]):
        positions = np.append(positions, calendar.positions(unseen))
    return period.codes, positions


@dataclass(frozen=True, eq=False)
class _Cells:
    """Each row's entity, or -1 if either key is missing, and its position on the calendar."""

    entity: np.ndarray
    position: np.ndarray

    @classmethod
    def of(cls, entity: np.ndarray, period: np.ndarray, positions: np.ndarray) -> _Cells:
        return cls(np.where(period < 0, -1, entity), np.append(positions, 0)[period])

    def __getitem__(self, rows: np.ndarray) -> _Cells:
        return _Cells(self.entity[rows], self.position[rows])

    def find(self, wanted: _Cells, steps: int, call: str) -> np.ndarray:
        """Locate here the cell that lies so many steps before each wanted one, or give -1."""
        period, grid = pd.factorize(self.position)
        cells = pd.Index(self.entity.astype(np.int64) * len(grid) + period)
        if not cells.is_unique:
            raise EcpanelError(
                f"{call} is ambiguous, because an entity has several rows in one period. Check "
                "entity= and time=, drop the duplicates, or make the column first."
            )
        period = pd.Index(grid).get_indexer(wanted.position - steps)
        found = cells.get_indexer(wanted.entity.astype(np.int64) * len(grid) + period)
        return np.where((period < 0) | (wanted.entity < 0), -1, found)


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
    """A call of lag, lead or diff."""

    text: str
    argument: Expression
    steps: int
    subtract: bool
    keys: tuple[_Labels, _Labels]
    calendar: Calendar
    past: tuple[pd.Series, _Cells] | None = None
    """The argument's values in the fit, and their cells."""

    def make(self, sheet: Sheet, cells: _Cells) -> tuple[pd.Series, _Cells]:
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
            old = source.find(self.past[1], 0, self.text) < 0
            earlier, places = self.past[0][old], self.past[1][old]
            values = pd.concat([piece for piece in (own, earlier) if len(piece)] or [own])
            entity = np.append(source.entity, places.entity)
            source = _Cells(entity, np.append(source.position, places.position))
        found = source.find(cells, self.steps, self.text)
        reached = (found >= 0) & rows if self.subtract else found >= 0
        shifted = values.iloc[found[reached]]
        if self.subtract:
            shifted = pd.Series(own.to_numpy()[reached[rows]] - shifted.to_numpy())
        if shifted.dtype.kind == "f":  # the log of a negative number must not pass for missing
            shifted = shifted.fillna(np.inf)
        sheet.columns[self.text] = sheet.spread(shifted, reached)
        return values, source

    def add_to(self, sheet: NewSheet) -> None:
        """Make the column for new rows, from their own values or else from the fit's."""
        entity = self.keys[0].read(sheet.table, self.text)
        period, positions = read_periods(sheet.table, self.keys[1].source, self.calendar, self.text)
        self.make(sheet, _Cells.of(entity.codes, period, positions))


@dataclass(frozen=True, eq=False)
class Mean:
    """A call of entity_mean or time_mean, over the rows in use and with their weights."""

    text: str
    argument: Expression
    key: _Labels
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


@dataclass
class Preparation:
    """Makes the columns that the fit's terms need from other rows, and records how."""

    sheet: Sheet
    keys: Mapping[str, Key]
    regressors: list[Expression]
    dependent: Expression
    steps: list[Part | Shift | Mean] = field(default_factory=list)
    """What new rows must go through for the regressors."""
    calendar: Calendar | None = None
    shifted: set[str] = field(default_factory=set)
    """The columns whose values some term takes from another period."""
    averaged: set[str] = field(default_factory=set)
    """The columns of which some term takes a mean."""

    def before_dropping(self) -> None:
        """Compute the shifts, and whatever else should see all the rows."""
        self._rewrite(SHIFTS, self._shift, None)

    def after_dropping(self, keep: np.ndarray | None, weights: np.ndarray | None) -> None:
        """Compute the means, and whatever else should see only the rows in use."""
        rows = self.sheet.complete([]) if keep is None else keep
        needs = self.sheet.required(*self.regressors)

        def mean(name: str, call: Expression, argument: Expression, options: ast.Call) -> Mean:
            if len(options.args) > 1 or options.keywords:
                raise EcpanelError(f"{name} takes one argument. Write {name}({argument.text}).")
            labels, coded = self._key(name.removesuffix("_mean"), call.text)
            self.averaged.update(self.sheet.required(argument))
            step = Mean(call.text, argument, labels, needs, weights is not None)
            step = replace(step, means=step.over(self.sheet, coded, rows, weights))
            column = np.append(step.means, np.nan)[coded.codes]
            self.sheet.columns[call.text] = pd.Series(column, self.sheet.index)
            return step

        self._rewrite(MEANS, mean, rows)

    def notes(self, outcome: Sequence[str], variables: Sequence[str]) -> list[str]:
        """Warn of regressors made of the dependent variable, given the columns on each side."""
        if not (outcome and outcome[0] in variables):
            return []
        if outcome[0] in self.shifted:
            return [
                f"The regressors use {outcome[0]!r}, of the dependent variable, from another "
                "period. That is correlated with the entity effect, so random-effects estimates "
                "are inconsistent unless the periods are many. Use an estimator for dynamic "
                "panels, such as Arellano and Bond's."
            ]
        if outcome[0] in self.averaged:
            return [
                f"The regressors use a mean of {outcome[0]!r}, of the dependent variable. That "
                "contains each row's own error, so its coefficient tends to 1 and the effects' "
                "variance to 0, whatever the truth. Take means of the regressors only."
            ]
        return []

    def _rewrite(self, functions: Sequence[str], make: Callable, keep: np.ndarray | None) -> None:
        """Replace the calls of these functions, innermost first, and the other parts."""

        def rewrite(expression: Expression, steps: list) -> Expression:
            if expression.code is None:
                return expression
            while found := next(self._calls(expression, expression.tree, functions), None):
                name, node = found
                call = expression.part(node)
                if not node.args:
                    raise EcpanelError(f"{call.text} needs a column first, as in {name}(x).")
                if call.text not in self.sheet.columns:
                    argument = settle(expression.part(node.args[0]), self.sheet, steps, keep)
                    if keep is None:  # a shift cannot wait for the rows in use
                        self.shifted.update(self.sheet.required(argument))
                        rows = self.sheet.complete(self.sheet.required(argument))
                        argument = settle(argument, self.sheet, steps, rows)
                    steps.append(make(name, call, argument, node))
                expression = expression.given(call)
            if GROUPED_SHIFT.search(expression.text):
                self.shifted.update(expression.names)
            return settle(expression, self.sheet, steps, keep)

        self.regressors = [rewrite(expression, self.steps) for expression in self.regressors]
        self.dependent = rewrite(self.dependent, [])

    def _calls(
        self, expression: Expression, node: ast.AST, functions: Sequence[str]
    ) -> Iterator[tuple[str, ast.Call]]:
        for child in ast.iter_child_nodes(node):
            yield from self._calls(expression, child, functions)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            objects = objects_for(expression, self.sheet.columns, self.sheet.captured)
            called = objects.get(node.func.id)  # the caller's own function of that name comes first
            yield from ((name, node) for name in functions if called is STANDARD_NAMES[name])

    def _key(self, role: str, call: str) -> tuple[_Labels, Coded]:
        key = self.keys.get(role)
        if key is None:
            raise EcpanelError(
                f"{call} needs the {role} of each row. Name its column with {role}=."
            )
        coded = _joint(key.parts)
        if not len(coded.labels):
            raise EcpanelError(
                f"{call} needs rows that have their {role}. Check the data and {role}=."
            )
        return _Labels(key.source, coded.labels, role), coded

    def locate(self, user: str) -> tuple[tuple[_Labels, _Labels], Calendar, _Cells]:
        """Place all the rows on the calendar, which `user` needs."""
        (entities, entity), (periods, period) = (self._key(role, user) for role in ROLES)
        if self.calendar is None:
            self.calendar = make_calendar(period.labels, period.order)
            for note in self.calendar.gap_notes():  # at once, since the gaps may leave no row
                warn(note)
        cells = _Cells.of(entity.codes, period.codes, self.calendar.positions(period.labels))
        return (entities, periods), self.calendar, cells

    def _shift(self, name: str, call: Expression, argument: Expression, node: ast.Call) -> Shift:
        steps = self._distance(name, call, node) * (-1 if name == "lead" else 1)
        keys, calendar, cells = self.locate(call.text)
        shift = Shift(call.text, argument, steps, name == "diff", keys, calendar)
        return replace(shift, past=shift.make(self.sheet, cells))

    def _distance(self, name: str, call: Expression, node: ast.Call) -> int:
        given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        steps = self.sheet.evaluate(call.part(given[0]), None, {}) if given else 1
        number = float(steps) if isinstance(steps, int | float | np.number) else np.nan
        whole = abs(number) < 2**53 and number.is_integer()
        if not whole or len(given) > 1 or any(keyword.arg != "k" for keyword in node.keywords):
            raise EcpanelError(
                f"{call.text} must have the form {name}(x) or {name}(x, k), with one whole number "
                f"of periods. For several, add terms: {name}(x, 1) + {name}(x, 2)."
            )
        return int(number)
