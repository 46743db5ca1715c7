"""The one way in which this package compiles a function."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])


_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _fingerprint() -> str:
    """Return a checksum of every file that defines a kernel."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*/*.py")))
    return f"{zlib.crc32(b''.join(source for source in sources if b'@kernel' in source)):08x}"


_FINGERPRINT = _fingerprint()


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache the machine code where that is possible."""
    # numba names a cache after the function and checks only that function's file, so an update
    # to a kernel that it calls from another file would leave it stale.
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install folder nor the user's cache can be written
        compiled = numba.njit(**_OPTIONS)(function)
    return compiled


def inlined(function: Function) -> Function:
    """Compile as part of the one kernel that calls it, which shortens the first run."""
    compiled: Any = numba.njit(inline="always", **_OPTIONS)(function)
    return compiled
