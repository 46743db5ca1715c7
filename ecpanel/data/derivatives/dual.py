"""Forward differentiation: columns that carry their slopes through numpy's functions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin

from ecpanel.data.derivatives.differences import row_slopes, spread_of
from ecpanel.data.formulas.evaluation import agree
from ecpanel.data.tables.columns import plain_values

# The partial derivatives of a ufunc, in each of its arguments
_PARTIALS: dict[Any, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda a, b: (1.0, 1.0),
    np.subtract: lambda a, b: (1.0, -1.0),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b / b),
    np.power: lambda a, b: (b * a ** (b - 1), a**b * np.log(a)),
    np.remainder: lambda a, b: (1.0, -(a // b)),
    np.maximum: lambda a, b: (np.heaviside(a - b, 0.5), np.heaviside(b - a, 0.5)),
    np.minimum: lambda a, b: (np.heaviside(b - a, 0.5), np.heaviside(a - b, 0.5)),
    np.negative: lambda a: (-1.0,),
    np.absolute: lambda a: (np.sign(a),),
    np.square: lambda a: (2 * a,),
    np.sqrt: lambda a: (0.5 / np.sqrt(a),),
    np.exp: lambda a: (np.exp(a),),
    np.expm1: lambda a: (np.exp(a),),
    np.log: lambda a: (1 / a,),
    np.log2: lambda a: (1 / a / np.log(2),),
    np.log10: lambda a: (1 / a / np.log(10),),
    np.log1p: lambda a: (1 / (1 + a),),
    np.arcsinh: lambda a: (1 / np.hypot(1, a),),
    np.sin: lambda a: (np.cos(a),),
    np.cos: lambda a: (-np.sin(a),),
    np.tanh: lambda a: (np.cosh(a) ** -2,),
}
_STAIRCASES = {"floor", "ceil", "trunc", "rint", "round", "around", "floor_divide", "sign"}


class Dual(NDArrayOperatorsMixin):
    """Values, with their slopes along some change. Values that only jump are left plain."""

    __pandas_priority__ = 5000  # so that a Series leaves the arithmetic to this class

    def __init__(self, value: Any, slope: Any) -> None:
        self.value = value
        self.slope = np.broadcast_to(slope, as_array(value).shape)

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise TypeError("an array would lose the slopes")

    def __bool__(self) -> bool:
        raise TypeError("a column is neither true nor false")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc not in _PARTIALS:
            return _by_differences(ufunc, inputs, {})
        value = ufunc(*(x.value.astype(float) if isinstance(x, Dual) else x for x in inputs))
        partials = _PARTIALS[ufunc](*(np.asarray(_plain(x), float) for x in inputs))
        pairs = ((p, x.slope) for p, x in zip(partials, inputs, strict=True) if isinstance(x, Dual))
        return Dual(value, sum(np.where(slope == 0, 0.0, p * slope) for p, slope in pairs))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            condition, *branches = arguments
            slopes = (x.slope if isinstance(x, Dual) else 0.0 for x in branches)
            return Dual(np.where(*map(_plain, arguments)), np.where(_plain(condition), *slopes))
        if not any(isinstance(x, Dual) for x in arguments):  # it is inside a list
            return NotImplemented
        return _by_differences(function, arguments, options)

    def __getattr__(self, name: str) -> Any:
        method = None if name.startswith("_") else getattr(type(self.value), name, None)
        if not callable(method):
            raise AttributeError(name)
        return lambda *arguments, **options: _by_differences(method, (self, *arguments), options)

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.value.index

    def copy(self) -> Dual:
        """Return itself, as nothing can write to it."""
        return self


def _plain(value: Any) -> Any:
    return value.value if isinstance(value, Dual) else value


def as_array(value: Any) -> np.ndarray:
    """Return a term's values as a vector, or as a matrix with a column for each of its own."""
    array = np.column_stack([*value.values()]) if isinstance(value, dict) else np.asarray(value)
    return plain_values(array.ravel()).reshape(array.shape) if array.dtype == object else array


def _copied(argument: Any) -> Any:
    """Return an argument's values. The user's code may write to them, and is run many times."""
    value = _plain(argument)
    return value.copy() if type(value) in (np.ndarray, pd.Series, pd.DataFrame) else value


def _at_values(function: Callable, arguments: Any, options: dict[str, Any]) -> Any:
    return function(*map(_copied, arguments), **{name: _copied(x) for name, x in options.items()})


def _in_rows(argument: Any, rows: np.ndarray, count: int) -> Any:
    value = _plain(argument)
    is_column = getattr(value, "shape", ())[:1] == (count,)
    return value.take(rows, axis=0) if is_column and len(rows) < count else _copied(value)


def _partial(function: Callable, arguments: Any, options: dict[str, Any], key: Any) -> np.ndarray:
    """Return the slopes in one argument, which `key` gives by its position or its name."""
    given: dict[Any, Any] = dict(enumerate(arguments)) | options
    dual, x = given[key], np.asarray(given[key].value, float)
    if x.ndim != 1:
        raise TypeError("a slope is taken in one column at a time")

    def at(moved: np.ndarray, rows: np.ndarray) -> np.ndarray:
        taken = {name: _in_rows(value, rows, len(x)) for name, value in given.items()}
        is_series = isinstance(dual.value, pd.Series)
        taken[key] = pd.Series(moved, taken[key].index) if is_series else moved.copy()
        positional = [taken.pop(place) for place in range(len(arguments))]
        return as_array(function(*positional, **taken)).reshape(len(rows), -1)

    # A column that is held at one value has no spread, but its slopes are for a sizeable change.
    sizes = np.abs(dual.slope[np.isfinite(dual.slope)])
    return row_slopes(at, x, spread_of(x) or sizes.max(initial=0.0) or 1.0)


def _by_differences(function: Callable, arguments: Any, options: dict[str, Any]) -> Any:
    """Apply the chain rule to a function that is known only by its values."""
    value = _at_values(function, arguments, options)
    array = as_array(value)
    if array.dtype.kind != "f" or getattr(function, "__name__", "") in _STAIRCASES:
        return value
    slope = np.zeros((len(array), array[0].size))
    for key, dual in (dict(enumerate(arguments)) | options).items():
        if isinstance(dual, Dual):
            partial, inner = _partial(function, arguments, options, key), dual.slope[:, None]
            slope += np.where((partial == 0) | (inner == 0), 0.0, partial * inner)
    return Dual(value, slope.reshape(array.shape))


def differentiable(function: Callable) -> Callable:
    """Make a function take Duals: exactly if its code can run on them, and else by differences."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        value = _at_values(function, arguments, options)
        moves = any(isinstance(x, Dual) for x in (*arguments, *options.values()))
        if not moves or as_array(value).dtype.kind != "f":
            return value
        exact = None
        with suppress(Exception):
            copies = (x if isinstance(x, Dual) else _copied(x) for x in arguments)
            result = function(*copies, **options)
            if agree(as_array(_plain(result)), as_array(value)):
                exact = result
        if exact is None:
            return _by_differences(function, arguments, options)
        if not isinstance(exact, Dual):
            return value
        slope = exact.slope
        if (unknown := np.isnan(slope) & np.isfinite(as_array(value))).any():  # as 0 times infinity
            slope = np.where(unknown, _by_differences(function, arguments, options).slope, slope)
        return Dual(value, slope)

    return call
