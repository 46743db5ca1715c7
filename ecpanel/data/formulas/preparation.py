"""Make the columns that a fit's terms need from other rows.

A shift is computed before any row is dropped, and a mean afterwards.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ecpanel.data.formulas.category_means import CategoryMeans, has_several_columns
from ecpanel.data.formulas.expressions import Expression
from ecpanel.data.formulas.lags import Mean, Shift
from ecpanel.data.formulas.parts import Part, Sheet, settle
from ecpanel.data.formulas.variables import MEANS, SHIFTS, standard_calls
from ecpanel.data.remarks import Remark
from ecpanel.data.tables.keys import ROLES, Key
from ecpanel.data.tables.labels import Coded
from ecpanel.data.time.calendar import Calendar, make_calendar
from ecpanel.data.time.cells import Cells, KeyLabels, code_jointly
from ecpanel.messages import EcpanelError, warn

Step = Part | Shift | Mean | CategoryMeans


@dataclass
class Preparation:
    """Makes the columns that the fit's terms need from other rows, and records how."""

    sheet: Sheet
    keys: Mapping[str, Key]
    regressors: list[Expression]
    dependent: Expression
    steps: list[Step] = field(default_factory=list)
    """What new rows must go through for the regressors."""
    slopes: list[Expression] = field(default_factory=list)
    slope_steps: list[Step] = field(default_factory=list)
    """What they must go through after that, if their effects are wanted."""
    dependent_steps: list[Step] = field(default_factory=list)
    instruments: list[Expression] = field(default_factory=list)
    """New rows need none."""
    calendar: Calendar | None = None
    remarks: list[Remark] = field(default_factory=list)
    """Those on the calendar, which have been warned of."""
    shortfall: Remark | None = None
    """On the first shift that lands between an entity's rows."""

    def before_dropping(self) -> None:
        """Compute the shifts, and whatever else should see all the rows."""
        self._rewrite(SHIFTS, self._shift, None)

    def after_dropping(self, keep: np.ndarray | None, weights: np.ndarray | None) -> None:
        """Compute the means, and whatever else should see only the rows in use."""
        rows = self.sheet.complete([]) if keep is None else keep
        needs = self.sheet.required(*self.regressors)

        def mean(
            name: str, call: Expression, argument: Expression, options: ast.Call
        ) -> Mean | CategoryMeans:
            if len(options.args) > 1 or options.keywords:
                raise EcpanelError(f"{name} takes one argument. Write {name}({argument.text}).")
            labels, coded = self.key(name.removesuffix("_mean"), call.text)
            own = list(dict.fromkeys(needs + self.sheet.required(argument)))

            def mean_of(text: str, column: Expression) -> Mean:
                step = Mean(text, column, labels, own, weights is not None)
                step = replace(step, means=step.over(self.sheet, coded, rows, weights))
                by_row = np.append(step.means, np.nan)[coded.codes]
                self.sheet.columns[text] = pd.Series(by_row, self.sheet.index)
                return step

            if has_several_columns(argument, self.sheet, rows):
                return CategoryMeans.make(call.text, argument, self.sheet, rows, mean_of)
            return mean_of(call.text, argument)

        self._rewrite(MEANS, mean, rows)

    def _rewrite(self, functions: Sequence[str], make: Callable, keep: np.ndarray | None) -> None:
        """Replace the calls of these functions, innermost first, and the other parts."""

        def rewrite(expression: Expression, steps: list) -> Expression:
            if expression.code is None:
                return expression
            columns, captured = self.sheet.columns, self.sheet.captured
            while found := standard_calls(expression, functions, columns, captured):
                name, node = found[0]
                call = expression.part(node)
                if call.unbound:
                    raise EcpanelError(
                        f"{call.text} cannot use {call.unbound[0]!r}, which belongs to a lambda or "
                        f"a comprehension: {name} is computed first, on whole columns. Write out "
                        f"each call, as in I({name}(x) + {name}(z)), or make the column first."
                    )
                if not node.args:
                    raise EcpanelError(f"{call.text} needs a column first, as in {name}(x).")
                if call.text not in self.sheet.columns:
                    argument = settle(expression.part(node.args[0]), self.sheet, steps, keep)
                    if keep is None:  # a shift cannot wait for the rows in use
                        rows = self.sheet.complete(self.sheet.required(argument))
                        argument = settle(argument, self.sheet, steps, rows)
                    steps.append(make(name, call, argument, node))
                expression = expression.given(call)
            return settle(expression, self.sheet, steps, keep)

        self.regressors = [rewrite(expression, self.steps) for expression in self.regressors]
        self.slopes = [rewrite(expression, self.slope_steps) for expression in self.slopes]
        self.dependent = rewrite(self.dependent, self.dependent_steps)
        self.instruments = [rewrite(expression, []) for expression in self.instruments]

    def key(self, role: str, call: str) -> tuple[KeyLabels, Coded]:
        """Code the entity or the time in all the rows, or say that `call` needs it."""
        key = self.keys.get(role)
        if key is None:
            raise EcpanelError(
                f"{call} needs the {role} of each row. Name its column with {role}=."
            )
        coded = code_jointly(key.parts)
        if not len(coded.labels):
            raise EcpanelError(
                f"{call} needs rows that have their {role}. Check the data and {role}=."
            )
        return KeyLabels(key.source, coded.labels, role), coded

    def locate(self, user: str) -> tuple[tuple[KeyLabels, KeyLabels], Calendar, Cells]:
        """Place all the rows on the calendar, which `user` needs."""
        (entities, entity), (periods, period) = (self.key(role, user) for role in ROLES)
        calendar = self._calendar(entity.codes, period, on_grid=True)
        cells = Cells.of(entity.codes, period.codes, calendar.positions(period.labels))
        return (entities, periods), calendar, cells

    def positions(self, user: str) -> np.ndarray:
        """Place the rows in time, with or without a grid. Without entities they are one series."""
        period = self.key("time", user)[1]
        entity = self.key("entity", user)[1].codes if "entity" in self.keys else 0 * period.codes
        calendar = self._calendar(entity, period, on_grid=False)
        return np.append(calendar.positions(period.labels), 0)[period.codes]

    def _calendar(self, entity: np.ndarray, period: Coded, on_grid: bool) -> Calendar:
        if self.calendar is None:
            rows = entity, period.codes
            self.calendar = make_calendar(period.labels, period.order, rows, on_grid)
            self.remarks = self.calendar.remarks()
            for remark in self.remarks:  # at once, since the gaps may leave no row
                warn(remark.warning)
        return self.calendar

    def _shift(self, name: str, call: Expression, argument: Expression, node: ast.Call) -> Shift:
        steps = None
        if name != "initial":
            steps = self._distance(name, call, node) * (-1 if name == "lead" else 1)
        elif len(node.args) > 1 or node.keywords:
            raise EcpanelError(f"initial takes one argument. Write initial({argument.text}).")
        keys, calendar, cells = self.locate(call.text)
        self.shortfall = self.shortfall or calendar.falls_short(call.text, name, steps or 0)
        shift = Shift(call.text, argument, steps, name == "diff", keys, calendar, cells)
        return replace(shift, past=shift.make(self.sheet, cells))

    def _distance(self, name: str, call: Expression, node: ast.Call) -> int:
        given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        steps = self.sheet.evaluate(call.part(given[0]), None, {}) if given else 1
        steps = steps.item() if isinstance(steps, np.number) else steps
        whole = isinstance(steps, int | float) and abs(steps) < 2**53 and not steps % 1
        if not whole or len(given) > 1 or any(keyword.arg != "k" for keyword in node.keywords):
            raise EcpanelError(
                f"{call.text} must have the form {name}(x) or {name}(x, k), with one whole number "
                f"of periods, below 2**53. For several, add terms: {name}(x, 1) + {name}(x, 2)."
            )
        return int(steps)
