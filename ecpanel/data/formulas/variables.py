"""Decide what each name in a formula is: a column, the caller's object, or a standard one."""

from __future__ import annotations

import ast
import builtins
import copy
import functools
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ecpanel.data.formulas.context import Captured, Lost
from ecpanel.data.formulas.expressions import Expression, Use
from ecpanel.data.formulas.r_notation import notation_error
from ecpanel.data.formulas.width import EXPANSIONS, limited
from ecpanel.data.tables.table import Table, is_dask
from ecpanel.messages import EcpanelError, unknown

SHIFTS = ("lag", "lead", "diff", "initial")
MEANS = ("entity_mean", "time_mean")
LEARNERS = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
_COMMON_FUNCTIONS = ("log", "exp", "sqrt", "I", "C", "center", "scale", *SHIFTS, *MEANS)


@dataclass(frozen=True)
class Category:
    """What `C(...)` gives: values whose levels are yet to be fixed, and how to encode them."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True

    @staticmethod
    def unmarked(values: Any) -> Any:
        """Give a term's values without this wrapper."""
        return values.data if isinstance(values, Category) else values


def _out_of_place(name: str, *arguments: Any, **options: Any) -> None:
    """Stand for a panel function. Where one can be computed, a column has replaced its call."""
    raise EcpanelError(
        f"{name}() cannot be computed here. A mean is over the rows in use, which a shift "
        "changes, so put it outside, as in time_mean(lag(x)); or make the column first."
    )


STANDARD_NAMES: dict[str, Any] = {
    **{name: value for name, value in vars(builtins).items() if not name.startswith("_")},
    **TRANSFORMS,
    **{name: limited(name) for name in EXPANSIONS},
    **{name: functools.partial(_out_of_place, name) for name in SHIFTS + MEANS},
    "abs": np.abs,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "exp10": functools.partial(np.power, 10.0),  # formulaic's raises x to the tenth power
    "C": Category,
    "factor": Category,
}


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
            if use.is_function:
                _capture_function(use.name, expression, context, captured)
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
    expression: Expression, columns: Container[str], captured: Captured
) -> dict[str, Any]:
    """Find by alias whatever an expression uses that is not a column."""
    objects = {}
    for use in expression.uses:
        if captured.get(use.name) is Lost:
            raise EcpanelError(
                f"The formula's {use.name!r} did not survive pickling, so new rows cannot be "
                "built. Define it in an importable module, or install cloudpickle, and refit."
            )
        if use.is_function or use.name not in columns:
            own = use.name in captured and (not use.is_function or _is_code(captured[use.name]))
            objects[use.alias] = captured[use.name] if own else STANDARD_NAMES[use.name]
    return objects


def standard_calls(
    expression: Expression, functions: Iterable[str], columns: Container[str], captured: Captured
) -> list[tuple[str, ast.Call]]:
    """List the calls of some standard functions, innermost first; not of the caller's namesakes."""
    objects = objects_for(expression, columns, captured)
    if not any(own is STANDARD_NAMES[name] for own in objects.values() for name in functions):
        return []

    def within(node: ast.AST) -> Iterator[tuple[str, ast.Call]]:
        for child in ast.iter_child_nodes(node):
            yield from within(child)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            called = objects.get(node.func.id)
            yield from ((name, node) for name in functions if called is STANDARD_NAMES[name])

    return list(within(expression.tree))


def _capture_function(
    name: str, expression: Expression, context: Mapping[str, Any], captured: Captured
) -> None:
    value = context.get(name)
    # After `from math import *`, log(x) still means the log of a column.
    library = str(getattr(value, "__module__", "")).partition(".")[0]
    if name in STANDARD_NAMES and (library in ("math", "formulaic") or value is np.diff):
        return
    if _is_code(value) and value is not STANDARD_NAMES.get(name):
        captured[name] = value
    elif name not in STANDARD_NAMES:
        raise notation_error(expression.text, name) or unknown("function", name, _COMMON_FUNCTIONS)


def _is_code(value: Any) -> bool:
    return callable(value) or isinstance(value, ModuleType)


def _is_standard_value(name: str) -> bool:
    """Types and contrasts are arguments; `id` or `scale` as a value is a misspelt column."""
    value = STANDARD_NAMES.get(name)
    return isinstance(value, type) and value not in (type, range, Category)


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
    return table.vector(value, repr(name)).rename(name).set_axis(table.index)


def _unknown_column(use: Use, expression: Expression, names: Iterable[str]) -> EcpanelError:
    for name in names:
        if name.startswith(f"{use.name}.") and name in expression.text:
            return EcpanelError(f"In {expression.text!r}, write the column {name!r} as `{name}`.")
    if expression.code is not None and use.name in SHIFTS + MEANS:
        return EcpanelError(
            f"In {expression.text!r}, {use.name} cannot be passed to other code, and no column has "
            f"that name. Call it on a column, as in {use.name}(x)."
        )
    prefixed = "." in use.name or f"{use.name}." in expression.text
    foreign = prefixed or use.name in ("TRUE", "FALSE")
    return (notation_error(expression.text) if foreign else None) or unknown(
        "column", use.name, names
    )
