"""Dense matrix routines that compiled code can call at any size."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from ecpanel.compiled import Floats, kernel
from ecpanel.likelihood.strata import mirror
from ecpanel.lrc.quadratic import sweep

_LAPACK_FROM = 32


def _lapack(name: str) -> Any:
    """Link a Cholesky routine by name: an address in the machine code would prevent caching."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    add_symbol(f"ecpanel_{name}", address)
    integer, double = types.CPointer(types.int32), types.CPointer(types.float64)
    signature = types.void(integer, integer, double, integer, integer)
    return types.ExternalFunction(f"ecpanel_{name}", signature)


_factor, _invert_factor = _lapack("dpotrf"), _lapack("dpotri")
_LOWER = 0x4C4C4C4C  # "L" in either byte order; LAPACK's lower triangle is our upper one


@kernel
def invert_leading(matrix: Floats, size: int) -> float:
    """Invert the leading square of a matrix that is zero elsewhere; return its log-determinant.

    The result is NaN unless the square is positive definite.
    """
    logdet = 0.0
    if size < _LAPACK_FROM:
        for j in range(size):
            logdet += math.log(matrix[j, j])
            sweep(matrix, j)
        return logdet
    arguments = np.empty((4, 1), np.int32)
    arguments[0, 0], arguments[1, 0], arguments[2, 0] = _LOWER, size, matrix.shape[0]
    part, order, stride, info = arguments[0], arguments[1], arguments[2], arguments[3]
    _factor(part.ctypes, order.ctypes, matrix.ctypes, stride.ctypes, info.ctypes)
    if info[0] != 0:
        return math.nan
    for j in range(size):
        logdet += 2.0 * math.log(matrix[j, j])
    _invert_factor(part.ctypes, order.ctypes, matrix.ctypes, stride.ctypes, info.ctypes)
    mirror(matrix)
    return logdet


@kernel
def trace_product(left: Floats, right: Floats, size: int) -> float:
    """Return the trace of the product of two leading squares, in tiles that fit the cache."""
    total = 0.0
    for tile in range(0, size, 16):
        partial = 0.0
        for j in range(size):
            for i in range(tile, min(tile + 16, size)):
                partial += left[i, j] * right[j, i]
        total += partial
    return total
