"""Kernels: functions that run as Python until compiling them pays.

A kernel is compiled, with all that it calls, once the time that it has taken as Python and the time
that is in sight together exceed the time to compile it. So a small job compiles nothing, and a
large one loses at most about that time. Compiled code is cached, and later processes start with it.
"""

from __future__ import annotations

import os
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property, update_wrapper
from itertools import chain
from pathlib import Path
from types import FunctionType, NoneType
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba.extending import overload
from numpy.typing import NDArray

from ecpanel import progress
from ecpanel.interrupts import call_compiled

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: Any = {"error_model": "numpy", "no_cfunc_wrapper": True}
_PLAIN = {np.ndarray, tuple, NoneType, bool, int, float, complex}
_PLAIN |= {np.bool_, np.int64, np.float64, np.complex128}
_SECONDS_A_NUMBER = 2e-6  # that a loop in Python is expected to spend on an entry of an argument
_LONGEST_CALL = 1.0  # seconds that count; a longer call spends the rest in LAPACK

_LOOPS: dict[Any, Callable[..., Any]] = {}
_TAUGHT: set[Any] = set()
_LOCK = threading.Lock()
_EAGER: list[bool] = []
_OUTER: ContextVar[bool] = ContextVar("outer", default=False)  # inside a kernel that numba can take
_IN_BATCHES: ContextVar[bool] = ContextVar("in_batches", default=False)


def compiled_as(function: Callable[..., Any], loops: Callable[..., Any]) -> None:
    """Have numba compile `loops` in place of a function that does the same in NumPy.

    numba takes ten times as long to compile an expression in matrices as to compile its loops.
    """
    _LOOPS[function] = loops


@contextmanager
def eagerly() -> Iterator[None]:
    """Compile each kernel at its first call, in every thread."""
    _EAGER.append(True)
    try:
        yield
    finally:
        _EAGER.pop()


@contextmanager
def in_batches() -> Iterator[None]:
    """Run kernels as Python, in which they can take `batches`."""
    token = _IN_BATCHES.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _IN_BATCHES.reset(token)


def _body(function: Any) -> Any:
    """Return what numba compiles for a function or a kernel."""
    return _LOOPS.get(function) or (function.python if isinstance(function, Kernel) else function)


def _reach(kernel: Kernel) -> tuple[list[Any], list[Any]]:
    """Return the functions that a kernel reaches, and the constants that they read."""
    functions: list[Any] = [kernel]
    constants = []
    for function in functions:  # which grows as it is read
        if hasattr(function, "registry"):  # one from `singledispatch`
            used = list(function.registry.values())
        else:
            body = _body(function)
            used = [body.__globals__.get(name) for name in body.__code__.co_names]
        for value in used:
            if isinstance(value, FunctionType | Kernel) and value not in functions:
                functions.append(value)
            elif isinstance(value, int | float | tuple):
                constants.append(value)
            elif isinstance(value, type):
                constants.append(getattr(value, "_fields", ()))
    return functions, constants


def _teach(function: Any) -> None:
    """Let compiled code call a function. One from `singledispatch` is chosen by its first tuple."""

    def choose(*types: Any) -> Any:
        dispatches = hasattr(function, "registry")
        return _body(function.dispatch(types[0].instance_class) if dispatches else function)

    with _LOCK:
        if function not in _TAUGHT:
            _TAUGHT.add(function)
            options = _OPTIONS | {"no_cpython_wrapper": True}
            overload(function, jit_options=options, strict=False)(choose)


def _checksum(*parts: Any) -> str:
    return f"{zlib.crc32(repr(parts).encode()):08x}"


def _members(arguments: tuple[Any, ...]) -> Iterator[Any]:
    return chain(arguments, *[each for each in arguments if isinstance(each, tuple)])


class _Variant:
    """A kernel for one kind of arguments: named tuples of these types, and arrays and numbers."""

    def __init__(self, kernel: Kernel, kinds: frozenset[type]) -> None:
        self.possible = all(issubclass(kind, tuple) for kind in kinds)
        self.possible &= not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
        self.receipt = kernel.receipt(kinds) if self.possible else None
        self.compiled = self.receipt is not None and os.path.exists(self.receipt)
        self.spent = 0.0


class Kernel:
    """A function that numba can compile in about so many `seconds`."""

    def __init__(self, function: Callable[..., Any], seconds: float) -> None:
        update_wrapper(self, function)
        self.python, self._seconds = function, seconds
        self._variants: dict[frozenset[type], _Variant] = {}

    def __reduce__(self) -> str:
        return self.python.__name__

    def __call__(self, *arguments: Any) -> Any:
        if _IN_BATCHES.get():
            return self.python(*arguments)
        kinds = frozenset(map(type, _members(arguments))) - _PLAIN
        variant = self._variants.get(kinds) or self._variants.setdefault(
            kinds, _Variant(self, kinds)
        )
        if variant.compiled or (variant.possible and self._pays(variant, arguments)):
            return self._run_compiled(variant, arguments)
        start, is_inner = time.perf_counter(), _OUTER.get()
        token = _OUTER.set(is_inner or variant.possible)
        try:
            with np.errstate(all="ignore"):  # as in compiled code
                return self.python(*arguments)
        finally:
            _OUTER.reset(token)
            if not is_inner:  # else the time is the outer kernel's, which compiles this one too
                seconds = min(time.perf_counter() - start, _LONGEST_CALL)
                variant.spent += seconds
                progress.charge(variant, seconds)

    def _pays(self, variant: _Variant, arguments: tuple[Any, ...]) -> bool:
        """The rule: compile when Python's time, past and in sight, exceeds the compiler's."""
        numbers = sum([each.size for each in _members(arguments) if type(each) is np.ndarray])
        in_sight = numbers * _SECONDS_A_NUMBER + progress.still_to_spend(variant)
        return bool(_EAGER) or variant.spent + in_sight > self._seconds

    @cached_property
    def _dispatcher(self) -> Any:
        functions, constants = _reach(self)
        for function in functions:
            _teach(function)
        # numba names a cache after the function and watches only that function's file. So the
        # name must change with any code or constant that the machine code takes from elsewhere.
        codes = (_body(function).__code__ for function in functions)
        numbers = int | float | tuple
        sources = [
            (code.co_code, code.co_names, [c for c in code.co_consts if isinstance(c, numbers)])
            for code in codes
        ]
        body = _body(self)
        body.__qualname__ = f"{body.__name__}_{_checksum(sources, constants)}"
        with suppress(RuntimeError, OSError):  # there may be no folder to write a cache to
            return numba.njit(cache=True, nogil=True, **_OPTIONS)(body)
        return self._without_cache()

    def _without_cache(self) -> Any:
        return numba.njit(nogil=True, **_OPTIONS)(_body(self))

    def receipt(self, kinds: frozenset[type]) -> Path | None:
        """Name the empty file that says that numba's cache has the code for such arguments."""
        folder, body = self._dispatcher.stats.cache_path, _body(self)
        if folder is None:
            return None
        changed = 0.0
        with suppress(OSError):  # the source may lie in a zip
            changed = os.path.getmtime(body.__code__.co_filename)
        fields = sorted(getattr(kind, "_fields", ()) for kind in kinds)
        setting = sys.version, numba.__version__, get_host_cpu_name(), changed, fields
        return Path(folder, f"{body.__qualname__}-{_checksum(setting)}.ready.nbi")

    def _run_compiled(self, variant: _Variant, arguments: tuple[Any, ...]) -> Any:
        if variant.spent < np.inf:  # the first time in this process
            self._load_or_compile(tuple(map(numba.typeof, arguments)))
            variant.compiled, variant.spent = True, np.inf
            if variant.receipt is not None and self._dispatcher.stats.cache_path is not None:
                with suppress(OSError):
                    variant.receipt.touch()
        return call_compiled(self._dispatcher, arguments)

    def _load_or_compile(self, types: tuple[Any, ...]) -> None:
        """A cache that is damaged or cannot be written only costs the time to compile."""
        dispatcher = self._dispatcher
        for _ in range(2):
            try:
                call_compiled(dispatcher.compile, (types,))
                return
            except numba.TypingError:
                raise
            except Exception:  # a damaged pickle can raise anything
                # All its files go, as an index that was saved without its code names older code.
                pattern = f"*{_body(self).__qualname__}-*.nb[ic]"
                for path in Path(dispatcher.stats.cache_path or os.devnull).glob(pattern):
                    with suppress(OSError):
                        path.unlink()
        self._dispatcher = self._without_cache()


def kernel(seconds: float) -> Callable[[Function], Function]:
    """Mark a function that Python calls, and that numba can compile in about so many seconds.

    What it calls needs no mark. With any argument that numba does not know, it stays Python.
    """
    return lambda function: Kernel(function, seconds)  # type: ignore[return-value]
