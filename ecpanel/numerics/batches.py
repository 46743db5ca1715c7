"""Matrix operations that also take a *batch*: many problems of one shape, such as bootstrap draws.

A batch is one more axis, the last, on every array, so that a number becomes a vector. A formula
that is written with these operations then serves one problem and a thousand alike, and NumPy's
overhead is paid once. Nothing may branch on one member's values: a member for which the plain
formula fails gets NaN, and its caller does it again alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ecpanel.numerics.compiled import Floats, compiled_as

_BLAS_FROM = 2000  # multiplications in a member's product, which repay moving the batch's axis


def shared(array: Any, batch: tuple[int, ...]) -> Any:
    """Return an array that all members have in common, so that it broadcasts over them."""
    return array[..., None] if batch else array


def members_first(batch: Floats) -> Floats:
    """Return a batch as the stack that LAPACK and BLAS take."""
    return np.ascontiguousarray(np.moveaxis(batch, -1, 0))


def members_last(stack: Floats) -> Floats:
    """Undo `members_first`."""
    return np.ascontiguousarray(np.moveaxis(stack, 0, -1))


def transposed(matrix: Floats) -> Floats:
    """Return a view of the transpose."""
    return matrix.swapaxes(0, 1)


def diagonal(matrix: Floats) -> Floats:
    """Return the diagonal. Outside compiled code it is a view."""
    return np.einsum("ii...->i...", matrix)


def times(left: Floats, right: Floats) -> Floats:
    """Return left @ right. Either may lack the batch's axis."""
    if left.ndim == 2:
        return left @ right if right.ndim == 2 else np.tensordot(left, right, 1)
    if right.ndim == 2:
        return right.T @ left
    if len(left) * len(right) * right.shape[1] < _BLAS_FROM:
        return np.einsum("ijb,jkb->ikb", left, right)
    return members_last(members_first(left) @ members_first(right))


def times_vector(matrix: Floats, vector: Floats) -> Floats:
    """Return matrix @ vector."""
    return matrix.dot(vector) if matrix.ndim == 2 else np.einsum("ijb,jb->ib", matrix, vector)


def _times_vector(matrix: Floats, vector: Floats) -> Floats:
    product = np.empty(len(matrix))
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        product[i] = total
    return product


def times_stack(matrix: Floats, stack: Floats) -> Floats:
    """Return a matrix times each of a stack."""
    return matrix @ stack if matrix.ndim == 2 else np.einsum("ijb,ajkb->aikb", matrix, stack)


def _times_stack(matrix: Floats, stack: Floats) -> Floats:
    products = np.empty((len(stack), len(matrix), stack.shape[2]))
    for a in range(len(stack)):
        np.dot(matrix, stack[a].copy(), products[a])
    return products


compiled_as(transposed, lambda matrix: matrix.T)
compiled_as(diagonal, lambda matrix: np.diag(matrix))
compiled_as(times, lambda left, right: left @ right)
compiled_as(times_vector, _times_vector)
compiled_as(times_stack, _times_stack)
