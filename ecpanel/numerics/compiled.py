"""The one way in which this package compiles a function."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import update_wrapper
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import overload, register_jitable, typeof_impl
from numpy.typing import NDArray

from ecpanel.interrupts import call_compiled, raise_pending
from ecpanel.messages import EcpanelError

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])

# To pass to a kernel. A literal 0 would have it compiled a second time, for that value.
ZERO: Any = np.int64(0)

_OPTIONS: Any = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}
_DEFINES_KERNELS = re.compile(r"@kernel|@deferred")
PARTS: set[int] = set()  # the ids of the functions that are compiled only for others to call
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def _sources(folder: Traversable, package: str) -> Iterator[tuple[str, str]]:
    """Yield the name and the source of every module of a package, on disk or in a zip."""
    for entry in folder.iterdir():
        stem, _, suffix = entry.name.partition(".")
        if not stem.isidentifier() or stem == "__pycache__":
            continue
        if suffix == "py":
            name = package if stem == "__init__" else f"{package}.{stem}"
            yield name, entry.read_text(encoding="utf-8")
        elif entry.is_dir():
            yield from _sources(entry, f"{package}.{stem}")


def _imports(source: str) -> Iterator[str]:
    """Yield every name in the source's absolute imports that could be a module."""
    for origin, names in _IMPORT.findall(source):
        yield origin
        for name in re.findall(r"[\w.]+", names):
            yield f"{origin}.{name}" if origin else name


def _fingerprint(folder: Traversable) -> str:
    """Return a checksum of the modules that define kernels, and of all that those import.

    The imports count because machine code holds the values of the constants that it uses.
    """
    sources = dict(_sources(folder, "ecpanel"))
    found = [name for name, source in sources.items() if _DEFINES_KERNELS.search(source)]
    for name in found:  # which grows until it holds every import
        found.extend(set(_imports(sources[name])).intersection(sources).difference(found))
    return f"{zlib.crc32(''.join(sources[name] for name in sorted(found)).encode()):08x}"


_FINGERPRINT = _fingerprint(resources.files("ecpanel"))


def _cache_files(dispatcher: Any) -> Iterator[Path]:
    folder = Path(dispatcher.stats.cache_path)
    return folder.glob(f"*{dispatcher.py_func.__name__}_{_FINGERPRINT}-*.nb[ic]")


def is_cached(function: Any) -> bool:
    """Tell whether an earlier process has compiled a kernel."""
    if not isinstance(function, _Kernel) or function.dispatcher.stats.cache_path is None:
        return False
    return any(_cache_files(function.dispatcher))


def _discard_cache(dispatcher: Any) -> None:
    folder = dispatcher.stats.cache_path
    try:
        for path in _cache_files(dispatcher):
            path.unlink(missing_ok=True)
    except OSError as error:
        raise EcpanelError(
            f"The compiled code that is cached in {folder} is damaged, and cannot be removed. "
            "Delete the .nbi and .nbc files there, or set NUMBA_CACHE_DIR to another folder."
        ) from error


def _survive_full_disk(dispatcher: Any) -> None:
    """Let a kernel run where numba has compiled it and then cannot write its cache."""
    load_or_compile = dispatcher.compile

    def compile_signature(signature: Any) -> Any:
        known = len(dispatcher.signatures)
        try:
            return load_or_compile(signature)
        except OSError:
            if len(dispatcher.signatures) == known:
                raise
        with suppress(EcpanelError):
            _discard_cache(dispatcher)  # its index may now point to an older file's code
        return load_or_compile(signature)  # which finds the code in memory

    dispatcher.compile = compile_signature


def _survive_damaged_cache(dispatcher: Any) -> None:
    """Make a kernel compile afresh where numba cannot read its cache, instead of failing."""
    load_or_compile = dispatcher.compile

    def compile_signature(signature: Any) -> Any:
        misses = dispatcher.stats.cache_misses[signature]
        try:
            return load_or_compile(signature)
        except Exception:  # a damaged pickle can raise anything
            if dispatcher.stats.cache_misses[signature] > misses:
                raise  # the cache was read, so this is the compiler's own error
        _discard_cache(dispatcher)
        return load_or_compile(signature)

    dispatcher.compile = compile_signature


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return the kernel with a cache, or None if there is no folder to write one to."""
    try:
        dispatcher: Any = numba.njit(cache=True, **options)(function)
        if dispatcher is function:  # under NUMBA_DISABLE_JIT
            return None
        # For a module in a zip, numba picks a folder without trying it.
        os.makedirs(dispatcher.stats.cache_path, exist_ok=True)
    except (RuntimeError, OSError):
        return None
    if not os.access(dispatcher.stats.cache_path, os.W_OK):
        return None
    _survive_full_disk(dispatcher)
    _survive_damaged_cache(dispatcher)
    return dispatcher


class _Kernel:
    """Compiled code that Python can call, and that Ctrl-C cannot crash."""

    def __init__(self, dispatcher: Any) -> None:
        update_wrapper(self, dispatcher.py_func)
        self.dispatcher, self.py_func = dispatcher, dispatcher.py_func

    def __call__(self, *arguments: Any) -> Any:
        return call_compiled(self.dispatcher, arguments)

    def __reduce__(self) -> str:
        return self.py_func.__name__  # type: ignore[no-any-return]


@typeof_impl.register(_Kernel)
def _as_dispatcher(function: _Kernel, context: Any) -> Any:
    """Let compiled code call it too."""
    return numba.typeof(function.dispatcher)


def _compile(function: Function, options: dict[str, Any]) -> Function:
    # numba names a cache after the function and checks only that function's file, so an update
    # to a kernel that it calls from another file would leave it stale.
    function.__qualname__ += f"_{_FINGERPRINT}"
    dispatcher = _cached(function, options) or numba.njit(**options)(function)
    compiled: Any = function if dispatcher is function else _Kernel(dispatcher)
    return compiled


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache the machine code where that is possible."""
    return _compile(function, _OPTIONS)


def locking_kernel(function: Function) -> Function:
    """Compile a kernel that calls back into Python, for which it needs the GIL."""
    return _compile(function, _OPTIONS | {"nogil": False})


def _part(function: Function, **options: Any) -> Function:
    compiled: Any = numba.njit(**_OPTIONS | options)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        PARTS.add(id(compiled))
    return compiled


def inlined(function: Function) -> Function:
    """Compile as part of the one kernel that calls it, which shortens the first run."""
    return _part(function, inline="always")


def internal(function: Function) -> Function:
    """Compile for other kernels to call. Python cannot, which shortens the first run."""
    return _part(function, no_cpython_wrapper=True)


def shared(function: Function) -> Function:
    """Leave a function to Python, and compile it for the kernels that call it."""
    return register_jitable(**_OPTIONS)(function)  # type: ignore[no-any-return]


def compiled_as(function: Callable[..., Any], stand_in: Callable[..., Any]) -> None:
    """Let kernels call `function`, and get `stand_in`."""
    overload(function, jit_options=_OPTIONS, strict=False)(lambda *arguments: stand_in)


def optional(function: Function) -> Function:
    """Do as `internal`, but compile no branch that an argument of None rules out."""
    return _part(function, no_cpython_wrapper=True, no_rewrites=False)


def choose_by_type(function: Callable[..., Any], kernels: Mapping[type, Any]) -> None:
    """Let kernels call `function`, and get the kernel for its first argument's named tuple."""

    # Not inlined: numba then drops writes to arrays that are reached through a tuple.
    @overload(function, jit_options=_OPTIONS, strict=False)
    def choose(first: Any, *rest: Any) -> Any:
        return kernels[first.instance_class].py_func


@locking_kernel
def allow_interrupt() -> None:
    """Let Ctrl-C stop a kernel here."""
    with numba.objmode():
        raise_pending()
