"""Dense matrix routines that compiled code can call at any size."""

from __future__ import annotations

import math
from collections.abc import Callable

import numba
import numpy as np
from scipy.linalg import lapack

from ecpanel.numerics.compiled import Floats, internal, kernel, locking_kernel

LAPACK_FROM = 64  # rows; below this, leaving compiled code costs more than LAPACK saves
_LANCZOS_ERROR = 1e-9  # relative
_TILE = 16  # rows that stay in the cache while a matrix is read by columns


@internal
def multiply(left: Floats, right: Floats, product: Floats) -> None:
    """Put left @ right in `product`. Each `np.dot` is compiled anew, so kernels share this one."""
    np.dot(left, right, product)


@internal
def times(left: Floats, right: Floats) -> Floats:
    """Return left @ right."""
    product = np.empty((len(left), right.shape[1]))
    multiply(left, right, product)
    return product


@kernel
def times_vector(matrix: Floats, vector: Floats) -> Floats:
    """Return matrix @ vector, for a small matrix."""
    product = np.zeros(len(matrix))
    for i in range(len(matrix)):
        for j in range(len(vector)):
            product[i] += matrix[i, j] * vector[j]
    return product


@internal
def multiply_transposed(left: Floats, right: Floats, product: Floats) -> None:
    """Put left @ right' in `product`."""
    np.dot(left, right.T, product)


@kernel
def leading(matrix: Floats, rows: int, columns: int) -> Floats:
    """Return a contiguous copy of matrix[:rows, :columns]."""
    corner = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            corner[i, j] = matrix[i, j]
    return corner


@internal
def transposed(matrix: Floats) -> Floats:
    """Return a contiguous copy of matrix'."""
    turned = np.empty((matrix.shape[1], len(matrix)))
    for i in range(len(turned)):
        for j in range(len(matrix)):
            turned[i, j] = matrix[j, i]
    return turned


@internal
def add_symmetric(target: Floats, left: Floats, right: Floats, scale: float) -> None:
    """Add scale · (left @ right' + right @ left') to `target`."""
    source = np.empty(target.shape)
    multiply_transposed(left, right, source)
    add_both_ways(target, source, scale)


@internal
def add_both_ways(target: Floats, source: Floats, scale: float) -> None:
    """Add scale · (S + S') to `target`, where S is the trailing columns of `source`."""
    size, first = len(target), source.shape[1] - len(target)
    for tile in range(0, size, _TILE):
        for i in range(size):
            for j in range(tile, min(tile + _TILE, size)):
                target[i, j] += scale * (source[i, first + j] + source[j, first + i])


@kernel
def mirror(matrix: Floats) -> None:
    """Copy the upper triangle to the lower one."""
    size = len(matrix)
    for tile in range(0, size, _TILE):
        for j in range(tile, size):
            for i in range(tile, min(tile + _TILE, j)):
                matrix[j, i] = matrix[i, j]


@internal
def trace_product(left: Floats, right: Floats) -> float:
    """Return the trace of `left` times the leading square of `right`."""
    size, total = len(left), 0.0
    for tile in range(0, size, _TILE):
        partial = 0.0
        for j in range(size):
            for i in range(tile, min(tile + _TILE, size)):
                partial += left[i, j] * right[j, i]
        total += partial
    return total


@internal
def sweep(matrix: Floats, index: int) -> None:
    """Do one Gauss-Jordan pivot in place. Sweeping all indices inverts; sweeping twice undoes."""
    size = len(matrix)
    reciprocal = 1.0 / matrix[index, index]
    matrix[index, index] = 1.0
    for j in range(size):
        matrix[index, j] *= reciprocal
    for i in range(size):
        factor = matrix[i, index]
        if i != index and factor != 0.0:
            matrix[i, index] = 0.0
            for j in range(size):
                matrix[i, j] -= factor * matrix[index, j]


@kernel
def general_inverse(matrix: Floats) -> tuple[Floats, float]:
    """Return a small matrix's inverse and log|determinant|. numba's own take long to compile."""
    size, logdet = len(matrix), 0.0
    work, inverse = leading(matrix, size, size), np.zeros((size, size))
    for j in range(size):
        inverse[j, j] = 1.0
    for j in range(size):
        best = j
        for i in range(j, size):
            best = i if abs(work[i, j]) > abs(work[best, j]) else best
        pivot = work[best, j]
        logdet += np.log(abs(pivot))
        for own in (work, inverse):
            for c in range(size):
                own[best, c], own[j, c] = own[j, c], own[best, c] / pivot
        for i in range(size):
            factor = work[i, j] * (i != j)
            for c in range(size):
                work[i, c] -= factor * work[j, c]
                inverse[i, c] -= factor * inverse[j, c]
    return inverse, logdet


def _invert_upper(matrix: Floats) -> float:
    """Do `invert` for the upper triangle, which is the lower one of LAPACK's column order."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed:
        return math.nan
    logdet = 2.0 * float(np.log(np.diag(factor)).sum())
    matrix.T[:] = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return logdet


@locking_kernel
def _invert_by_lapack(matrix: Floats) -> float:
    with numba.objmode(logdet="float64"):
        logdet = _invert_upper(matrix)
    return logdet


@internal
def invert(matrix: Floats) -> float:
    """Invert in place and return the log-determinant, which is NaN unless positive definite."""
    if len(matrix) >= LAPACK_FROM:
        logdet = _invert_by_lapack(matrix)
        mirror(matrix)
        return logdet
    logdet = 0.0
    for j in range(len(matrix)):
        logdet += np.log(matrix[j, j])
        sweep(matrix, j)
    return logdet


def positive_inverse(matrix: Floats) -> Floats:
    """Return the inverse of a symmetric matrix, or NaN unless it is positive definite."""
    inverse = matrix.copy()
    if len(inverse) and math.isnan(_invert_upper(inverse)):
        return inverse * math.nan
    return np.where(np.tri(len(inverse), dtype=bool), inverse.T, inverse)


def inverse_root_times(apply: Callable[[Floats], Floats], vector: Floats) -> Floats:
    """Return A^-½ times a vector, given products with a positive definite A, by Lanczos' method."""
    basis, images = [vector / np.linalg.norm(vector)], []
    while True:
        images.append(apply(basis[-1]))
        span = np.array(basis)
        values, axes = np.linalg.eigh(span @ np.transpose(images))
        weights, new = axes @ (axes[0] / np.sqrt(values)), images[-1]
        for _ in range(2):
            new = new - span @ new @ span
        missing = abs(weights[-1] / weights[0]) * np.linalg.norm(new) / values[0]
        if not missing > _LANCZOS_ERROR or len(basis) == len(vector):
            return np.linalg.norm(vector) * weights @ span
        basis.append(new / np.linalg.norm(new))
