"""One factor of a formula, such as `log(x)`: the names it uses, and its evaluation.

formulaic looks every name up in one namespace, so a column called `exp`, `C` or `I` would hide
the function. Here each use of a name gets an alias that records the part it plays.
"""

from __future__ import annotations

import ast
import builtins
import functools
import re
from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass
from types import CodeType, ModuleType
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.stateful_transforms import stateful_eval

from ecpanel.data.columns import check_finite, is_numeric, refuse_numeric_text, require_numbers
from ecpanel.messages import EcpanelError, listing

Role = Literal["value", "label", "function"]

_STRING_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_LEARNERS = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}


@dataclass(frozen=True)
class Use:
    """One name in an expression. A label is a value inside `C(...)`, which keeps its type."""

    alias: str
    name: str
    role: Role


@dataclass(frozen=True)
class Expression:
    """A factor as the user wrote it, and as code in aliases (None for a bare column)."""

    text: str
    uses: tuple[Use, ...]
    code: str | None = None


def bare_column(name: str, text: str | None = None) -> Expression:
    """Make the factor that is simply a column."""
    return Expression(name if text is None else text, (Use("", name, "value"),))


def python_expression(text: str) -> Expression:
    """Analyse a factor that is Python code, with backticks around unusual names."""
    quoted: dict[str, str] = {}

    def unquote(found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        placeholder = f"_quoted{len(quoted)}"
        quoted[placeholder] = found[2]
        return f" {placeholder} "

    tree = ast.parse(_STRING_OR_BACKTICKS.sub(unquote, text).strip(), mode="eval")
    aliaser = _Aliaser(tree, quoted)
    code = ast.unparse(aliaser.visit(tree))
    return Expression(text, tuple(aliaser.uses.values()), code)


class _Aliaser(ast.NodeTransformer):
    def __init__(self, tree: ast.AST, quoted: Mapping[str, str]) -> None:
        self.quoted = quoted
        self.uses: dict[tuple[str, Role], Use] = {}
        self.role: Role = "value"
        self.local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def alias(self, name: str, role: Role) -> ast.Name:
        if name in self.local:
            return ast.Name(name)
        name = self.quoted.get(name, name)
        use = self.uses.setdefault((name, role), Use(f"_name{len(self.uses)}", name, role))
        return ast.Name(use.alias)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self.alias(node.id, self.role)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return ast.Attribute(self.alias(node.value.id, "function"), node.attr)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Pow):
            grows = isinstance(node.op, ast.Mult | ast.Pow) and self.role == "value"
            dtype = ast.Constant("float64" if grows else "int64")
            node.left = ast.Call(ast.Name("_widen"), [node.left, dtype], [])
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name, outer = node.func.id, self.role
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self.alias(str(node.args[0].value), outer)
        self.role = "label" if name in ("C", "hashed") else outer
        arguments = [self.visit(argument) for argument in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        self.role = outer
        if name in _LEARNERS and arguments:  # one bad row would spoil every row, and the count
            arguments[0] = ast.Call(ast.Name("_finite"), [arguments[0]], [])
        return ast.Call(self.alias(name, "function"), arguments, keywords)


def _categories(data: Any, *arguments: Any, levels: Any = None, **options: Any) -> Any:
    """formulaic's `C`, except that a value outside `levels` is not read as the baseline."""
    if levels is not None:
        levels = list(levels)
        outside = [value for value in pd.Series(data).unique().tolist() if value not in levels]
        if outside:
            raise ValueError(f"levels= lacks {listing(outside)}")
    return C(data, *arguments, levels=levels, **options)


def _lag(*arguments: Any, **options: Any) -> None:
    raise EcpanelError(
        "lag() in a formula would shift values from one entity into the next. Sort by time, "
        "make the column with data.groupby(entity)[column].shift(), and use that."
    )


def _widen(values: Any, dtype: str) -> Any:
    """Make True + True equal 2, and keep integers such as `date.dt.year` from overflowing."""
    own = getattr(values, "dtype", None)
    return values.astype(dtype) if isinstance(own, np.dtype) and own.kind in "bi" else values


def _finite(values: Any, *, text: str) -> Any:
    if isinstance(values, pd.Series | np.ndarray):
        check_finite(require_numbers(np.asarray(values), text, "argument of"), text)
    return values


STANDARD_NAMES: dict[str, Any] = {
    **{name: value for name, value in vars(builtins).items() if not name.startswith("_")},
    **TRANSFORMS,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "exp10": functools.partial(np.power, 10.0),  # formulaic's raises x to the tenth power
    "C": _categories,
    "lag": _lag,
}


@functools.lru_cache(maxsize=512)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


def evaluate(
    expression: Expression,
    columns: Mapping[str, Any],
    objects: Mapping[str, Any],
    state: MutableMapping[str, Any],
) -> Any:
    """Evaluate a factor, given the plain values of its columns and the caller's objects.

    Transforms such as `center` record what they learn in `state`, and reuse what is there.
    """
    if expression.code is None:
        return columns[expression.uses[0].name]
    scope = {"_widen": _widen, "_finite": functools.partial(_finite, text=expression.text)}
    stateful = False
    for use in expression.uses:
        if use.role != "function" and use.name in columns:
            scope[use.alias] = _operand(columns[use.name], use.role)
        else:
            scope[use.alias] = value = objects[use.alias]
            may_hold_transforms = isinstance(value, ModuleType) and value is not np
            stateful |= may_hold_transforms or hasattr(value, "__is_stateful_transform__")
    try:
        if stateful:
            return stateful_eval(expression.code, scope, None, state, None)
        return eval(_compiled(expression.code), scope)  # a formula is code
    except Exception as error:
        for use in expression.uses:
            if use.role == "value" and use.name in columns:
                refuse_numeric_text(columns[use.name], use.name)
        if isinstance(error, EcpanelError):
            raise
        remedy = "Write a power with **" if "^" in expression.text else "Check it and its columns"
        raise EcpanelError(
            f"The term {expression.text!r} cannot be computed ({type(error).__name__}: {error}). "
            f"{remedy}."
        ) from error


def _operand(values: Any, role: Role) -> pd.Series:
    """Copy a column for the formula's code, widened so that arithmetic cannot overflow."""
    if not is_numeric(values) or values.dtype == bool:
        return pd.Series(values, copy=True)
    exact = role == "label" and np.can_cast(values.dtype, np.int64)
    dtype = np.int64 if exact else values.dtype if role == "label" else np.float64
    return pd.Series(values.astype(dtype), copy=False)
