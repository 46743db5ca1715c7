"""Functions that run as Python until compiling them would pay.

numba compiles all that a function calls over again, at each level of calls. So the few lines that
join kernels together take longer to compile than the kernels do, and gain a millisecond a call.
They do the same arithmetic either way, so long as nothing in them can raise where compiled code
gives NaN: they use numpy's roots, and not `math`'s.
"""

from __future__ import annotations

import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, update_wrapper
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.extending import typeof_impl

from ecpanel.numerics.compiled import PARTS, Function, internal, is_cached, kernel

PATIENCE = 6.0  # seconds that a function runs as Python, in one process
_LONGEST_CALL = 0.5  # seconds that count; the rest of a longer call is taken to be in its kernels


def _copy(function: Any, names: dict[str, Any]) -> Any:
    return FunctionType(function.__code__, names, function.__name__, function.__defaults__)


@cache
def _in_python(function: Any) -> Any:
    """Copy a function so that it calls the Python source of every compiled part but a kernel."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if id(names.get(name)) in PARTS:
            names[name] = _in_python(names[name].py_func)
    return _copy(function, names)


def as_python(function: Any) -> Callable[..., Any]:
    """Return a compiled function as Python for good, for arguments that numba does not know."""

    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return _in_python(getattr(function, "py_func", function))(*arguments)

    return run


@dataclass
class _Variant:
    """A deferred function, for one kind of arguments."""

    compiled: Any
    patience: float


class _Deferred:
    def __init__(self, function: Any) -> None:
        update_wrapper(self, function)
        self.py_func, self.part = function, internal(function)
        self._variants: dict[tuple[type, ...], _Variant] = {}

    def _variant(self, arguments: tuple[Any, ...]) -> _Variant:
        """Give each kind of arguments a cache of its own, so that its presence can be seen."""
        kinds = tuple([type(x) for own in arguments if isinstance(own, tuple) for x in own])
        if kinds not in self._variants:
            named = _copy(self.py_func, self.py_func.__globals__)
            named.__name__ += f"_{zlib.crc32(str([k.__name__ for k in kinds]).encode()):08x}"
            named.__qualname__ = named.__name__
            compiled = kernel(named)
            self._variants[kinds] = _Variant(compiled, 0.0 if is_cached(compiled) else PATIENCE)
        return self._variants[kinds]

    def __call__(self, *arguments: Any) -> Any:
        variant = self._variant(arguments)
        if variant.patience <= 0.0:
            return variant.compiled(*arguments)
        start = time.thread_time()
        found = as_python(self)(*arguments)
        variant.patience -= min(time.thread_time() - start, _LONGEST_CALL)
        return found


@typeof_impl.register(_Deferred)
def _as_part(function: _Deferred, context: Any) -> Any:
    """Let compiled code call it too."""
    return numba.typeof(function.part)


def deferred(function: Function) -> Function:
    """Run as Python, over compiled kernels, unless it is cached or has been used at length."""
    wrapped: Any = _Deferred(function)
    return wrapped
