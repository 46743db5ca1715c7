"""The chain rule, from a column through the shifts and the factors to the regressors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from ecpanel.data.derivatives.dual import Dual, differentiable
from ecpanel.data.formulas.context import Captured
from ecpanel.data.formulas.design import Design
from ecpanel.data.formulas.evaluation import evaluate
from ecpanel.data.formulas.expressions import Expression, Use, bare_column
from ecpanel.data.formulas.lags import Shift
from ecpanel.data.formulas.parts import Part, Sheet
from ecpanel.data.formulas.variables import objects_for
from ecpanel.data.tables.columns import plain_values
from ecpanel.messages import EcpanelError

Slopes = Mapping[str, np.ndarray | None]  # by column, in all the rows; None if it only jumps


def differentiate(
    expression: Expression, sheet: Sheet, slopes: Slopes, rows: np.ndarray, state: dict
) -> Any:
    """Evaluate code in some rows: as a Dual if it moves with the columns, or else plainly."""
    columns, index = {}, sheet.index[rows]
    for name, column in sheet.own(expression).items():
        if column.ndim == 1:
            values = plain_values(column, rows)
            column = pd.Series(values, index, values.dtype, name, copy=False)
        else:
            column = column[rows]
        slope = slopes.get(name)
        if slope is not None and column.ndim == 1 and column.dtype.kind != "f":
            column = column.astype(float)
        columns[name] = column if slope is None else Dual(column, slope[rows])
    if expression.code is None:
        return columns[expression.names[0]]
    objects, captured = objects_for(expression, columns, sheet.captured), Captured(sheet.captured)
    for use in expression.uses:
        if use.is_function and callable(function := objects[use.alias]):
            captured[use.name] = differentiable(function)

    def run(*given: Any) -> Any:
        return evaluate(expression, dict(zip(columns, given, strict=True)), captured, dict(state))

    try:
        with np.errstate(all="ignore"):
            return differentiable(run)(*columns.values())
    except TypeError as error:
        raise EcpanelError(
            f"The slope of {expression.text!r} cannot be found ({error}). Compare marginal_means "
            "at two values."
        ) from error


def _in_all_rows(values: Any, rows: np.ndarray) -> np.ndarray | None:
    if not isinstance(values, Dual):
        return None
    slope = np.full((len(rows), *values.slope.shape[1:]), np.nan)
    slope[rows] = values.slope
    return slope


def through_steps(design: Design, sheet: Sheet, given: Slopes) -> Slopes:
    """Add the slopes of the columns that the fit made. Means and initial values are held."""
    slopes = dict(given)
    for step in design.steps:
        if isinstance(step, Part) and slopes.keys() & step.expression.names:
            part = step.expression
            rows = sheet.complete([]) & pd.DataFrame(sheet.columns[part.text]).notna().all(axis=1)
            rows = np.asarray(rows)
            values = differentiate(part, sheet, slopes, rows, step.state)
            slopes[part.text] = _in_all_rows(values, rows)
        shifts = isinstance(step, Shift) and step.steps is not None
        if shifts and slopes.keys() & step.argument.names:
            rows = sheet.complete(sheet.required(step.argument))
            slope = _in_all_rows(differentiate(step.argument, sheet, slopes, rows, {}), rows)
            if slope is not None:  # a shift is linear, so it serves for the slopes too
                shifted = Sheet({"slope": pd.Series(slope, sheet.index)}, sheet.index, Captured())
                replace(step, argument=bare_column("slope"), past=None).make(shifted, step.cells)
                slope = shifted.columns[step.text].to_numpy()
            slopes[step.text] = slope
    return slopes


def spans_intercept(factor: Dual) -> bool:
    """Tell whether a factor is a basis that is encoded as a category is, by dropping a column."""
    value = factor.value
    return isinstance(value, FactorValues) and bool(value.__formulaic_metadata__.spans_intercept)


def with_slopes(design: Design, text: str, factor: Dual) -> Design:
    """Return a design in which a factor's slopes stand for its values.

    A regressor is linear in each of its factors, so this gives that factor's part of the product
    rule, in the terms that have it.
    """
    value, slope = factor.value, np.array(factor.slope)
    like: Any = slope
    if isinstance(value, dict):
        like = dict(zip(value, slope.T, strict=True))
    elif isinstance(value, pd.DataFrame):
        like = pd.DataFrame(slope, columns=value.columns)
    if isinstance(value, FactorValues):
        like = FactorValues(like, metadata=value.__formulaic_metadata__)
    is_needed = spans_intercept(factor)  # its columns then depend on the other terms
    terms = tuple(t for t in design.terms if is_needed or text in (f.text for f in t.factors))
    design = replace(design, terms=terms)
    name = f"slope of {text}"
    call = Expression(text, (Use("_name0_", name, name, is_function=True),), "_name0_()")
    factors = design.factors | {text: call}
    return replace(
        design.prepared(list(factors.values()), [], design.needs),
        captured=Captured(design.captured | {name: lambda: like}),
        levels={key: levels for key, levels in design.levels.items() if key in factors},
    )
