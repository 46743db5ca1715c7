"""An expression's values, from formulaic, on the user's own columns and row labels."""

from __future__ import annotations

import ast
import contextlib
import copy
import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from ecpanel.data.formulas.context import Captured
from ecpanel.data.formulas.expressions import Expression
from ecpanel.data.formulas.stata import stata_error
from ecpanel.data.formulas.variables import LEARNERS, Category, objects_for
from ecpanel.data.tables.columns import check_finite, plain_values, require_numbers
from ecpanel.data.tables.table import align
from ecpanel.messages import EcpanelError

# These gain from double precision, whereas code that rounds or compares needs the stored value.
_SMOOTH = {"I", "abs", "sqrt", "square", "power", "asinh", "arcsinh", "sin", "cos", "tanh"}
_SMOOTH |= {"log", "log2", "log10", "log1p", "exp", "exp2", "exp10", "expm1", *LEARNERS}
_ARITHMETIC = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.Pow | ast.USub
_LOG_WITH_BASE = re.compile(r"\blog\([^()]*,")
_OWN_SCOPE = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


def evaluate(
    expression: Expression, columns: Mapping[str, pd.Series], captured: Captured, state: dict
) -> Any:
    """Evaluate code on its columns. Transforms such as `center` learn into `state`, or reuse it."""
    run = _Run(expression, columns, objects_for(expression, columns, captured), state)
    try:
        values, learnt = run.checked()
    except Exception as error:
        try:  # a function may expect floats, in rows that are numbered from 0
            run.columns = {name: column.reset_index(drop=True) for name, column in columns.items()}
            values, learnt = run.once(float)
        except Exception:
            if isinstance(error, EcpanelError | MemoryError):
                raise error from None
            if isinstance(error, AttributeError) and (stata := stata_error(expression.text)):
                raise stata from error  # as when a column is called L
            remedy = "Write a power with **" if "^" in expression.text else "Check its columns"
            if _LOG_WITH_BASE.search(expression.text):
                remedy = "For another base, write log2(x), log10(x) or I(log(x) / log(b))"
            raise EcpanelError(
                f"The term {expression.text!r} cannot be computed ({type(error).__name__}: "
                f"{error}). {remedy}."
            ) from error
    state.update(learnt)
    return values


def agree(first: Any, second: Any) -> bool:
    """Say whether two results of a term are the same, up to single-precision rounding."""
    first, second = np.asarray(first), np.asarray(second)
    known = ~pd.isna(first)
    if first.shape != second.shape or (known == pd.isna(second)).any():
        return False
    first, second = plain_values(first[known]), plain_values(second[known])
    if first.dtype.kind not in "fiu" or second.dtype.kind not in "fiu":
        return bool((first == second).all())
    return np.allclose(first, second, rtol=1e-6, atol=0)


class _Run:
    """Has formulaic run some code, whose integers are given a type that is wide enough."""

    def __init__(
        self, expression: Expression, columns: Mapping[str, pd.Series], objects: dict, state: dict
    ) -> None:
        self.expression, self.columns, self.objects = expression, columns, objects
        self.state, self.met_integers = state, False

    def checked(self) -> tuple[Any, dict]:
        """Keep integers whole, unless they overflow: Python's own, which cannot, settle a doubt."""
        result = whole = self.once(np.int64)
        if self.met_integers:
            with contextlib.suppress(Exception):
                rounded = self.once(float)
                if not agree(Category.unmarked(whole[0]), Category.unmarked(rounded[0])):
                    result = whole if isinstance(whole[0], Category) else rounded
                    if agree(whole[0], self.once(object)[0]):
                        result = whole
        return result

    def once(self, integer: type) -> tuple[Any, dict]:
        """Give the values, in the rows' order, and the state, with integers held in this type."""
        values, state = self._raw(integer, self.columns)
        index = next((column.index for column in self.columns.values()), None)
        if index is None or type(values) not in (pd.Series, pd.DataFrame):
            return values, state
        if len(values) > len(index):
            raise ValueError("it combines Series whose row labels differ")
        values = _without_group_keys(values, index)
        if _is_reordered(values.index, index) and not self._renumbers(integer, values, index):
            values = align(values, index, f"The term {self.expression.text!r}")
        return values, state

    def _renumbers(self, integer: type, values: Any, index: pd.Index) -> bool:
        """Say whether labels 0, 1, ... are new ones, as in `pd.Series(array)`, not the rows' own.

        New ones stay as they are when the rows are given other labels.
        """
        fresh = pd.RangeIndex(len(index))
        if not values.index.equals(fresh):
            return False
        moved = {name: own.set_axis(index + len(index)) for name, own in self.columns.items()}
        try:
            return self._raw(integer, moved)[0].index.equals(fresh)
        except Exception:  # the code looks rows up by their labels
            return isinstance(values.index, pd.RangeIndex)

    def _raw(self, integer: type, columns: Mapping[str, pd.Series]) -> tuple[Any, dict]:
        (code, smooth), text = _guarded(self.expression), self.expression.text
        scope = {"_widen": functools.partial(self.widen, integer), **self.objects}
        scope["_finite"] = functools.partial(_finite, text)
        state = copy.deepcopy(self.state)
        for use in self.expression.uses:
            if use.alias not in self.objects:  # each is a copy, because the code may write to it
                column = columns[use.name]
                kind = getattr(column, "dtype", np.dtype("O")).kind
                if use.alias in smooth and kind in "fbiu" and _fits_a_double(column):
                    scope[use.alias] = column.astype(float)
                else:
                    scope[use.alias] = (
                        self.widen(integer, column) if kind in "iu" else column.copy()
                    )
        with np.errstate(all="ignore"):
            values = stateful_eval(code, scope, None, state, None)
        return (pd.DataFrame(values) if type(values) is dict else values), state

    def widen(self, integer: type, values: Any) -> Any:
        """Make True + True equal 2, and keep small integers from overflowing."""
        dtype = getattr(values, "dtype", None)
        if dtype is None or dtype.kind not in "biu":
            return values
        self.met_integers = True
        if integer is np.int64 and (dtype == np.uint64 or not isinstance(dtype, np.dtype)):
            return values.astype("Int64" if dtype.kind == "b" else dtype)
        return values.astype(integer)


def _fits_a_double(column: pd.Series) -> bool:
    return column.dtype.kind in "fb" or (column.min() > -(2**53) and column.max() < 2**53)


def _finite(text: str, values: Any) -> Any:
    if isinstance(values, pd.Series | np.ndarray):
        check_finite(require_numbers(plain_values(values), text, "argument of"), text)
    return values


def _without_group_keys(values: Any, index: pd.Index) -> Any:
    """Give a result the levels of `index`; `groupby(...).rolling(...)` puts more before them."""
    if len(values) == len(index) and values.index.nlevels > index.nlevels:
        values = values.droplevel(list(range(values.index.nlevels - index.nlevels)))
    own, names = list(values.index.names), list(index.names)
    swapped = own != names and set(own) == set(names) and len(set(own)) == len(own) == len(names)
    return values.reorder_levels(names) if swapped else values


def _is_reordered(own: pd.Index, index: pd.Index) -> bool:
    alike = len(own) == len(index) and own.nlevels == index.nlevels
    return alike and not own.equals(index) and bool(own.isin(index).all())


@functools.lru_cache(maxsize=512)
def _guarded(expression: Expression) -> tuple[str, frozenset[str]]:
    """Give the code to run, and the aliases that only arithmetic and smooth functions touch."""
    guard = _Guard(expression)
    smooth = () if isinstance(expression.tree, ast.Name) else guard.smooth(expression.tree)
    return ast.unparse(guard.visit(expression.tree)), frozenset(smooth)


class _Guard(ast.NodeTransformer):
    def __init__(self, expression: Expression) -> None:
        self.names = {use.alias: use.name for use in expression.uses}

    def smooth(self, node: ast.expr) -> Iterator[str]:
        operands = []
        match node:
            case ast.Name(alias):
                yield alias
            case ast.BinOp(left, operator, right) if isinstance(operator, _ARITHMETIC):
                operands = [left, right]
            case ast.UnaryOp(ast.USub(), operand):
                operands = [operand]
            case ast.Call(ast.Name(name) | ast.Attribute(_, name), arguments):
                operands = arguments if self.names.get(name, name) in _SMOOTH else []
        for operand in operands:
            yield from self.smooth(operand)

    def visit(self, node: ast.AST) -> Any:
        self.generic_visit(node)
        match node:
            case ast.BinOp(left, operator) if isinstance(operator, _ARITHMETIC):
                node.left = ast.Call(ast.Name("_widen"), [left], [])
            case ast.BinOp(left, ast.BitXor(), right) if _is_number(left) or _is_number(right):
                node.left = ast.BinOp(left, ast.Mult(), ast.Constant(1.0))  # to fail, as a power
            case ast.Call(ast.Name(alias), [first, *_]) if self.names.get(alias) in LEARNERS:
                node.args[0] = ast.Call(ast.Name("_finite"), [first], [])  # one inf spoils all rows
        if not isinstance(node, _OWN_SCOPE):
            return node
        # formulaic's names are local ones, which a nested scope sees only through a closure.
        names = ", ".join([*self.names, "_widen", "_finite"])
        return ast.parse(f"(lambda {names}: {ast.unparse(node)})({names})", mode="eval").body


def _is_number(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and type(node.value) is int
