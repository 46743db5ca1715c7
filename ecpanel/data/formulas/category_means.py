"""`entity_mean` and `time_mean` of a term with several columns: a category, or a spline."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecpanel.data.formulas.design import Design, build_values
from ecpanel.data.formulas.expressions import Expression, bare_column
from ecpanel.data.formulas.lags import Mean, NewSheet
from ecpanel.data.formulas.parsing import Term
from ecpanel.data.formulas.parts import Sheet
from ecpanel.data.formulas.variables import Category
from ecpanel.data.slopes import values_or_nan
from ecpanel.data.tables.columns import is_numeric, plain_values


def has_several_columns(argument: Expression, sheet: Sheet, rows: np.ndarray) -> bool:
    """Tell whether a mean's argument is anything but one number a row."""
    values = sheet.evaluate(argument, rows, {})
    if isinstance(values, Category | dict) or np.ndim(values) == 2:
        return True
    return np.shape(values) == (rows.sum(),) and not is_numeric(plain_values(pd.Series(values)))


@dataclass(frozen=True, eq=False)
class CategoryMeans:
    """A mean for each column that the argument would have as a regressor, beside an intercept."""

    text: str
    design: Design  # of the argument
    means: tuple[Mean, ...]

    @classmethod
    def make(
        cls,
        text: str,
        argument: Expression,
        sheet: Sheet,
        rows: np.ndarray,
        mean_of: Callable[[str, Expression], Mean],
    ) -> CategoryMeans:
        """Add the columns to the fit's sheet. `mean_of` adds one, under the name that it gets."""
        design = Design(
            (Term((argument,)),), (), sheet.captured, needs=sheet.needs, has_own_constant=True
        )
        dense, design, _ = build_values(design, sheet.columns, rows, None, int(rows.sum()))
        means = []
        for name, values in zip(design.names or (), dense, strict=True):
            sheet.columns[name] = sheet.spread(values, rows)
            means.append(mean_of(text + name.removeprefix(argument.text), bare_column(name)))
        step = cls(text, design, tuple(means))
        step._join(sheet)
        return step

    def add_to(self, sheet: NewSheet) -> None:
        """Make the columns for new rows."""
        for mean, values in zip(self.means, values_or_nan(self.design, sheet), strict=True):
            sheet.columns[mean.argument.text] = pd.Series(values, sheet.index)
            mean.add_to(sheet)
        self._join(sheet)

    def _join(self, sheet: Sheet) -> None:
        columns = {m.text[len(self.text) + 1 : -1]: sheet.columns[m.text] for m in self.means}
        sheet.columns[self.text] = pd.DataFrame(columns)
        sheet.needs[self.text] = [mean.text for mean in self.means]
