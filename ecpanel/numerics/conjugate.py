"""Conjugate gradients for many columns at once, and the Gauss quadrature that their steps give.

Each column stops by itself, so its result does not depend on the others or on the threads.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers, inlined, kernel
from ecpanel.numerics.memory import pieces
from ecpanel.numerics.threads import in_parallel

WIDTH = 4  # the columns of a block, which share each pass over the matrix
MOST_STEPS = 3000


class NotConvergedError(EcpanelError):
    """The matrix is too near singular."""


class SparseRows(NamedTuple):
    """A sparse matrix, as kernels take it."""

    start: Integers
    column: Integers
    value: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> SparseRows:
        """Share its values. The indices are unsigned, so that numba need not test their sign."""
        columns = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(matrix.indptr.astype(np.uint64), columns, matrix.data)


class Operator(NamedTuple):
    """The positive definite matrix diag(diagonal) − links − halves' halves."""

    diagonal: Floats
    links: SparseRows
    halves: SparseRows


@inlined
def _row_times(matrix: SparseRows, row: int, block: Floats) -> tuple[float, ...]:
    """Return one row times a block. Most of the time goes here, so the sums stay in registers."""
    first = second = third = fourth = 0.0
    for entry in range(matrix.start[row], matrix.start[row + 1]):
        other, value = matrix.column[entry], matrix.value[entry]
        first += value * block[other, 0]
        second += value * block[other, 1]
        third += value * block[other, 2]
        fourth += value * block[other, 3]
    return first, second, third, fourth


@kernel
def _multiply(operator: Operator, block: Floats, product: Floats) -> None:
    diagonal, links, halves = operator
    for i in range(len(block)):
        linked = _row_times(links, i, block)
        for c in range(WIDTH):
            product[i, c] = diagonal[i] * block[i, c] - linked[c]
    for i in range(len(halves.start) - 1):
        half = _row_times(halves, i, block)
        for entry in range(halves.start[i], halves.start[i + 1]):
            other, value = halves.column[entry], halves.value[entry]
            for c in range(WIDTH):
                product[other, c] -= value * half[c]


@kernel
def _step(image: Floats, vectors: Floats, squares: Floats, enough: Floats) -> Floats:
    """Take a step, given the matrix times the direction. Return its α and β, or 0 once stopped.

    `vectors` has the direction, the residual and the solution, and `squares` the residual's.
    """
    direction, residual, solution = vectors[0], vectors[1], vectors[2]
    sums, found = np.zeros((2, WIDTH)), np.zeros((2, WIDTH))
    for i in range(len(image)):
        for c in range(WIDTH):
            sums[0, c] += direction[i, c] * image[i, c]
    for c in range(WIDTH):
        found[0, c] = squares[c] / sums[0, c] if squares[c] > enough[c] ** 2 else 0.0
    for i in range(len(image)):
        for c in range(WIDTH):
            residual[i, c] -= found[0, c] * image[i, c]
            sums[1, c] += residual[i, c] ** 2
    for c in range(WIDTH):
        found[1, c], squares[c] = sums[1, c] / squares[c] if found[0, c] else 0.0, sums[1, c]
    for i in range(len(image)):
        for c in range(WIDTH):
            solution[i, c] += found[0, c] * direction[i, c]
            direction[i, c] = found[1, c] * direction[i, c] + residual[i, c]
    return found


def _as_block(columns: Floats) -> Floats:
    block = np.zeros((*columns.shape[:-1], WIDTH))
    block[..., : columns.shape[-1]] = columns
    return block


def _by_blocks(function: Callable[[slice, threading.Event], Floats], like: Floats) -> Floats:
    """Return the blocks that a function gives for the parts of some columns, side by side."""
    found = np.empty(like.shape)

    def fill(part: slice, stop: threading.Event) -> None:
        found[:, part] = function(part, stop)[:, : part.stop - part.start]

    in_parallel(fill, list(pieces(like.shape[1], WIDTH)))
    return found


def multiply(operator: Operator, columns: Floats) -> Floats:
    """Return the matrix times (q, c) columns."""

    def of_part(part: slice, _: threading.Event) -> Floats:
        _multiply(operator, _as_block(columns[:, part]), product := np.empty((len(columns), WIDTH)))
        return product

    return _by_blocks(of_part, columns)


class _Run(NamedTuple):
    solution: Floats
    lengths: Floats  # (steps, WIDTH): each step's α
    shares: Floats  # and its β
    converged: bool


def _run(
    operator: Operator, right: Floats, enough: Floats, most: int, stop: threading.Event
) -> _Run:
    """Iterate until each residual is no longer than `enough`, or for the `most` steps."""
    vectors, image, enough = np.zeros((3, len(right), WIDTH)), _as_block(right), _as_block(enough)
    vectors[:2], squares, steps = image, np.einsum("ic,ic->c", image, image), list[Floats]()
    while (squares > enough**2).any() and len(steps) < most and not stop.is_set():
        _multiply(operator, vectors[0], image)
        steps.append(_step(image, vectors, squares, enough))
    lengths, shares = np.reshape(steps, (-1, 2, WIDTH)).swapaxes(0, 1)
    return _Run(vectors[2], lengths, shares, bool((squares <= enough**2).all()))


def _checked(run: _Run) -> _Run:
    if not run.converged:
        raise NotConvergedError(
            f"The iterative solver did not converge in {MOST_STEPS:,} steps: the levels are barely "
            "connected, and their effects dwarf the errors. Use solver='exact', or merge levels."
        )
    return run


def solve(operator: Operator, right: Floats, enough: Floats, most: int | None = None) -> Floats:
    """Solve for (q, c) columns, to residuals of those lengths or else for the `most` steps."""

    def of_part(part: slice, stop: threading.Event) -> Floats:
        run = _run(operator, right[:, part], enough[part], most or MOST_STEPS, stop)
        return (run if most else _checked(run)).solution

    return _by_blocks(of_part, right)


def quadrature(
    operator: Operator,
    function: Callable[[Floats], Floats],
    columns: Floats,
    tolerance: float,
    stop: threading.Event,
) -> Floats:
    """Return z'f(S)z for each of a block's columns z.

    The steps give Lanczos' tridiagonal matrix, whose eigenvalues are the nodes. The error is of the
    order of the tolerance's square.
    """
    squares = np.einsum("ic,ic->c", columns, columns)
    _, lengths, shares, _ = _checked(
        _run(operator, columns, tolerance * np.sqrt(squares), MOST_STEPS, stop)
    )
    found = np.zeros(len(squares))
    for c, steps in enumerate(np.count_nonzero(lengths, axis=0)[: len(found)]):
        pivots, share = 1 / lengths[:steps, c], shares[: steps - 1, c]
        nodes, axes = eigh_tridiagonal(
            pivots + np.append(0.0, share * pivots[:-1]), np.sqrt(share) * pivots[:-1],
            check_finite=False,
        )  # fmt: skip
        found[c] = squares[c] * (axes[0] ** 2 @ function(nodes))
    return found
