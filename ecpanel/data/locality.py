"""Whether an expression gives each row a value that depends on that row alone.

Only such a term can be computed one partition at a time. Trying it on samples could miss a
dependence, so the code is read, and whatever is not known to be row-wise is refused.
"""

from __future__ import annotations

import ast
import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from ecpanel.data.design import Design
from ecpanel.data.expressions import STANDARD_NAMES, Expression
from ecpanel.data.variables import objects_for
from ecpanel.messages import EcpanelError

# Row-wise in every argument, as ufuncs are.
_FUNCTIONS = (STANDARD_NAMES["I"], STANDARD_NAMES["exp10"], np.clip, np.round, round)
_METHODS = {"abs", "between", "clip", "mask", "pow", "round", "where"}
_METHODS |= {"eq", "ne", "lt", "le", "gt", "ge"}
# Row-wise in the first argument, if the others use no column.
_LOOKUPS = (STANDARD_NAMES["C"], np.isin, np.digitize)
_TEXT_METHODS = {"contains", "startswith", "endswith", "len", "lower", "upper", "strip", "slice"}
_DATE_FIELDS = {"year", "quarter", "month", "day", "dayofweek", "dayofyear", "hour", "days"}
_NUMBER_TYPES = (float, int, bool, "float", "int", "bool", "float64", "int64")


def check_row_wise(expression: Expression, design: Design, columns: Mapping[str, Any]) -> None:
    """Raise unless the expression is known to be row-wise."""
    if expression.code is None:
        return
    objects = objects_for(expression, columns, design.captured, design.captured_names)
    aliases = frozenset(use.alias for use in expression.uses) - set(objects)
    if not _Reader(aliases, objects).row_wise(ast.parse(expression.code, mode="eval").body):
        raise EcpanelError(
            f"The term {expression.text!r} cannot be used with a Dask DataFrame: its value in a "
            "row may depend on other rows, and each partition sees only its own. Compute it as "
            "a column first, as in data.assign(z=data.x - data.x.mean()). Arithmetic, "
            "comparisons, numpy's elementwise functions and C() work in the formula."
        )


@dataclass(frozen=True)
class _Reader:
    columns: frozenset[str]  # aliases
    objects: Mapping[str, Any]

    def value(self, node: ast.expr) -> Any:
        """Look up a literal, a name or a module's attribute; anything else is None."""
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self.objects.get(name)
            case ast.Attribute(owner, name) if isinstance(self.value(owner), ModuleType):
                return getattr(self.value(owner), name, None)
        return None

    def fixed(self, *nodes: ast.expr) -> bool:
        names = (part for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name))
        return not any(name.id in self.columns for name in names)

    def row_wise(self, *nodes: ast.expr) -> bool:
        return all(map(self.operand, nodes))

    def operand(self, node: ast.expr) -> bool:
        match node:
            case ast.Constant():
                return True
            case ast.Name(name) if name in self.columns:
                return True
            case ast.UnaryOp(_, operand):
                return self.row_wise(operand)
            case ast.BinOp(left, operator, right):
                return not isinstance(operator, ast.MatMult) and self.row_wise(left, right)
            case ast.Compare(left, [operator], [right]):
                return not isinstance(operator, ast.In | ast.NotIn) and self.row_wise(left, right)
            case ast.Attribute(ast.Attribute(owner, "dt"), name) if name in _DATE_FIELDS:
                return self.row_wise(owner)
            case ast.Call(function, arguments, keywords):
                return self.call(function, [*arguments, *(keyword.value for keyword in keywords)])
        # A vector would be paired with the rows of each partition anew.
        value = self.value(node)
        return np.isscalar(value) or isinstance(value, datetime.date | datetime.timedelta)

    def call(self, function: ast.expr, arguments: list[ast.expr]) -> bool:
        known = self.value(function)
        elementwise = isinstance(known, np.ufunc) and known.signature is None
        if elementwise or any(known is other for other in _FUNCTIONS):
            return self.row_wise(*arguments)
        if known is np.where:
            return len(arguments) == 3 and self.row_wise(*arguments)
        if any(known is other for other in _LOOKUPS):
            return self.row_wise(*arguments[:1]) and self.fixed(*arguments[1:])
        match function, arguments:
            case ast.Name("_widen"), _:
                return self.row_wise(*arguments)
            case ast.Attribute(ast.Attribute(owner, "str"), name), _ if name in _TEXT_METHODS:
                return self.row_wise(owner, *arguments)
            case ast.Attribute(owner, name), _ if name in _METHODS:
                return self.row_wise(owner, *arguments)
            case ast.Attribute(owner, "isin"), _:
                return self.row_wise(owner) and self.fixed(*arguments)
            case ast.Attribute(owner, "astype"), [dtype]:
                # As text, 1 would be "1" in one partition and "1.0" in one with a missing value.
                return self.row_wise(owner) and self.value(dtype) in _NUMBER_TYPES
        return False
