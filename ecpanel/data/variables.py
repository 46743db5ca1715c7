"""Decide what each name in a formula is: a column, the caller's object, or a standard one."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.context import Captured
from ecpanel.data.expressions import STANDARD_NAMES, Expression, Use
from ecpanel.data.table import Table, is_dask
from ecpanel.messages import EcpanelError, unknown

_COMMON_FUNCTIONS = ("log", "exp", "sqrt", "I", "C", "center", "scale", "poly", "bs", "np")


def choose_columns(
    expressions: Iterable[Expression], table: Table, context: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], Captured]:
    """Fetch the columns that the expressions use, and the objects they take from `context`.

    A vector of the caller's with one value a row counts as a column, so that it loses the
    same incomplete rows as the others.
    """
    columns: dict[str, pd.Series] = {}
    captured = Captured()
    names = spelled_names(table)
    for expression in expressions:
        for use in expression.uses:
            if use.role == "function":
                _capture_function(use.name, context, captured)
            elif use.name in columns:
                continue
            elif use.name in names:
                columns[use.name] = table.column(names[use.name])
            elif _has_a_row_each(context.get(use.name), table):
                columns[use.name] = _outside_column(use.name, context[use.name], table)
            elif expression.code is not None and use.name in context:
                value = context[use.name]
                mutable = isinstance(value, list | dict | np.ndarray | pd.Series)
                captured[use.name] = copy.copy(value) if mutable else value
            elif expression.code is None or not _is_standard_value(use.name):
                raise _unknown_column(use, expression, names)
    return columns, captured


def spelled_names(table: Table) -> dict[str, Any]:
    """Map each column and index level, as a formula would spell it, to its real name."""
    names = table.names
    return {str(name): name for name in names} | {n: n for n in names if isinstance(n, str)}


def objects_for(
    expression: Expression, columns: Mapping[str, Any], captured: Captured, expected: frozenset[str]
) -> dict[str, Any]:
    """Find by alias whatever an expression uses that is not a column."""
    objects = {}
    for use in expression.uses:
        if use.role != "function" and use.name in columns:
            continue
        if use.name in expected and use.name not in captured:
            raise EcpanelError(
                f"The formula's {use.name!r} did not survive pickling, so new rows cannot be "
                "built. Define it in an importable module, or install cloudpickle, and refit."
            )
        own = use.name in captured and (use.role != "function" or _is_code(captured[use.name]))
        objects[use.alias] = captured[use.name] if own else STANDARD_NAMES[use.name]
    return objects


def _capture_function(name: str, context: Mapping[str, Any], captured: Captured) -> None:
    value = context.get(name)
    if _is_code(value) and value is not STANDARD_NAMES.get(name):
        # After `from math import *`, log(x) still means the log of a column.
        if getattr(value, "__module__", None) != "math" or name not in STANDARD_NAMES:
            captured[name] = value
    elif name not in STANDARD_NAMES:
        raise unknown("function", name, _COMMON_FUNCTIONS)


def _is_code(value: Any) -> bool:
    return callable(value) or isinstance(value, ModuleType)


def _is_standard_value(name: str) -> bool:
    """Types and contrasts are arguments; `id` or `scale` as a value is a misspelt column."""
    return isinstance(STANDARD_NAMES.get(name), type) and name not in ("type", "range")


def _has_a_row_each(value: Any, table: Table) -> bool:
    if is_dask(value):  # its length is unknown, and it is refused as a column
        return True
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (len(table.index),)


def _outside_column(name: str, value: Any, table: Table) -> pd.Series:
    if is_dask(value) or len(getattr(value, "shape", ())) > 1:
        raise EcpanelError(
            f"The formula refers to {name!r}, a table outside the data. Put the columns you "
            "need in the data, and name them directly."
        )
    return table.vector(value, repr(name)).rename(name)


def _unknown_column(use: Use, expression: Expression, names: Iterable[str]) -> EcpanelError:
    for name in names:
        if name.startswith(f"{use.name}.") and name in expression.text:
            return EcpanelError(f"In {expression.text!r}, write the column {name!r} as `{name}`.")
    return unknown("column", use.name, names)
