"""Dense matrix operations for kernels: each in NumPy, and in the loops that numba compiles.

In NumPy most of them also take a batch, as `batches` explains.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy.linalg import lapack

from ecpanel.numerics.batches import diagonal, members_first, members_last
from ecpanel.numerics.compiled import Floats, compiled_as, kernel

_LAPACK_FROM = 64  # rows; below this, leaving compiled code costs more than LAPACK saves
_SWEEPS_UP_TO = 24  # rows; a batch of larger matrices goes to LAPACK one by one
_LANCZOS_ERROR = 1e-9  # relative
_TILE = 16  # rows that stay in the cache while a matrix is read by columns


def add_scaled(target: Floats, source: Floats, scale: float) -> None:
    """Add a multiple of one matrix to another."""
    target += scale * source


def _add_scaled(target: Floats, source: Floats, scale: float) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] += scale * source[i, j]


def add_outer(target: Floats, left: Floats, right: Floats) -> None:
    """Add the outer product of two vectors, which must not change meanwhile."""
    target += left[:, None] * right


def _add_outer(target: Floats, left: Floats, right: Floats) -> None:
    for i in range(len(left)):
        factor = left[i]
        for j in range(len(right) if factor != 0.0 else 0):
            target[i, j] += factor * right[j]


def scaled(matrix: Floats, rows: Floats, columns: Floats) -> Floats:
    """Return diag(rows) @ matrix @ diag(columns)."""
    return np.multiply(rows[:, None] * matrix, columns, order="C")


def _scaled(matrix: Floats, rows: Floats, columns: Floats) -> Floats:
    product = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        for j in range(len(columns)):
            product[i, j] = rows[i] * matrix[i, j] * columns[j]
    return product


def add_diagonal(matrix: Floats, entries: Floats) -> Floats:
    """Add a diagonal in place, and return the matrix."""
    diagonal(matrix)[...] += entries
    return matrix


def _add_diagonal(matrix: Floats, entries: Floats) -> Floats:
    for i in range(len(matrix)):
        matrix[i, i] += entries[i]
    return matrix


def trace_products(left: Floats, right: Floats) -> Floats:
    """Return tr(LR) for each pair from two stacks of square matrices."""
    if left.ndim > 3:
        return np.einsum("aijm,bjim->abm", left, right)
    cells = left.shape[1] ** 2
    return left.reshape(len(left), cells) @ right.swapaxes(1, 2).reshape(len(right), cells).T


def _trace_products(left: Floats, right: Floats) -> Floats:
    size, traces = left.shape[1], np.zeros((len(left), len(right)))
    for a in range(len(left)):
        for b in range(len(right)):
            for tile in range(0, size, _TILE):
                partial = 0.0
                for j in range(size):
                    for i in range(tile, min(tile + _TILE, size)):
                        partial += left[a, i, j] * right[b, j, i]
                traces[a, b] += partial
    return traces


def invert_each(matrices: Floats) -> Floats:
    """Invert a batch of matrices that need no pivoting, in place; return their log-determinants."""
    logdets = np.zeros(matrices.shape[2:])
    for j in range(len(matrices)):
        column = matrices[:, j].copy()
        logdets += np.log(column[j])
        matrices[:, j], matrices[j, j] = 0.0, 1.0
        row = matrices[j] / column[j]
        matrices -= column[:, None] * row
        matrices[j] = row
    return logdets


def _invert_batch(matrices: Floats) -> tuple[Floats, Floats]:
    if len(matrices) > _SWEEPS_UP_TO:
        inverses, logdets = map(np.array, zip(*map(invert, members_first(matrices)), strict=True))
        return members_last(inverses), logdets
    inverses = matrices.copy()
    logdets = invert_each(inverses)
    inverses[..., np.isnan(logdets)] = math.nan
    return inverses, logdets


def invert(matrix: Floats) -> tuple[Floats, Any]:
    """Return a symmetric matrix's inverse and log-determinant: NaN unless positive definite."""
    if matrix.ndim > 2:
        return _invert_batch(matrix)
    size = len(matrix)
    if not size:
        return np.empty((0, 0)), 0.0
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        return np.full((size, size), math.nan), math.nan
    logdet = 2.0 * float(np.log(factor.diagonal()).sum())
    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = np.add(half, half.T, order="C")
    inverse.flat[:: size + 1] = half.diagonal()
    return inverse, logdet


def _invert(matrix: Floats) -> tuple[Floats, float]:
    if len(matrix) >= _LAPACK_FROM:
        with numba.objmode(inverse="float64[:, ::1]", logdet="float64"):
            inverse, logdet = invert(matrix)
        return inverse, logdet
    inverse, logdet = matrix.copy(), 0.0
    for j in range(len(matrix)):
        logdet += np.log(inverse[j, j])
        sweep(inverse, j)
    return inverse, logdet


def root_rows(matrix: Floats) -> Floats:
    """Return rows whose outer products add up to a positive semidefinite matrix."""
    if matrix.ndim > 2:
        rows, left = np.empty(matrix.shape), matrix.copy()
        for j in range(len(matrix)):
            rows[j] = left[j] / np.sqrt(np.where(left[j, j] <= 0.0, math.inf, left[j, j]))
            add_outer(left, -rows[j], rows[j])
        return rows
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=0.0)
    rows = np.empty((rank, len(matrix)))
    rows[:, pivots - 1] = np.triu(factor[:rank])
    return rows


def solve_unsymmetric(matrix: Floats, vector: Floats) -> Floats:
    """Return matrix⁻¹ @ vector, which is NaN if the matrix is singular."""
    if matrix.ndim == 2:
        *_, solution, singular = lapack.dgesv(matrix, vector)
        return solution * math.nan if singular else solution
    stack = members_first(matrix)
    singular = ~(np.linalg.slogdet(stack)[1] > -math.inf)
    stack[singular] = np.eye(len(matrix))
    return np.where(singular, math.nan, np.linalg.solve(stack, vector.T[..., None])[..., 0].T)


def sweep(matrix: Floats, index: int) -> None:
    """Do one Gauss-Jordan pivot in place. Sweeping all indices inverts; sweeping twice undoes."""
    reciprocal = 1.0 / matrix[index, index]
    matrix[index, index] = 1.0
    for j in range(len(matrix)):
        matrix[index, j] *= reciprocal
    for i in range(len(matrix)):
        factor = matrix[i, index]
        if i != index and factor != 0.0:
            matrix[i, index] = 0.0
            for j in range(len(matrix)):
                matrix[i, j] -= factor * matrix[index, j]


@kernel(seconds=2)
def _inverse_factors(matrices: Floats) -> Floats:
    return np.linalg.inv(np.linalg.cholesky(matrices))  # type: ignore[return-value]


def _inverse_factors_by_loops(matrices: Floats) -> Floats:
    """Eliminate as Cholesky does, and do each step to the identity too."""
    size, factors = matrices.shape[1], np.zeros_like(matrices)
    for place in range(len(matrices)):
        factor, work = factors[place], matrices[place].copy()
        for i in range(size):
            factor[i, i] = 1.0
        for j in range(size):
            for i in range(j + 1, size):
                share = work[j, i] / work[j, j]
                for c in range(i, size):
                    work[i, c] -= share * work[j, c]
                for c in range(j + 1):
                    factor[i, c] -= share * factor[j, c]
            for c in range(j + 1):
                factor[j, c] /= np.sqrt(work[j, j])
    return factors


def inverse_factors(matrices: Floats) -> Floats:
    """Return the inverse Cholesky factor of each of a stack, or raise a `LinAlgError`."""
    if matrices.shape[1] >= _LAPACK_FROM or len(matrices) < _LAPACK_FROM:
        return _inverse_factors.python(matrices)  # type: ignore[attr-defined, no-any-return]
    factors = _inverse_factors(matrices)  # LAPACK's overhead dwarfs the work on many small ones
    if not np.isfinite(factors[:, -1, -1]).all():
        raise np.linalg.LinAlgError
    return factors


compiled_as(add_scaled, _add_scaled)
compiled_as(add_outer, _add_outer)
compiled_as(scaled, _scaled)
compiled_as(add_diagonal, _add_diagonal)
compiled_as(trace_products, _trace_products)
compiled_as(invert, _invert)
compiled_as(_inverse_factors, _inverse_factors_by_loops)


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
