"""Conjugate gradients for many columns at once, and the Gauss quadrature that their steps give.

Each column stops by itself, so its result does not depend on the others or on the threads.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers, kernel
from ecpanel.numerics.memory import pieces
from ecpanel.numerics.threads import in_parallel

WIDTH = 4  # the columns of a block, which share each pass over the matrix
MOST_STEPS = 3000
_SPACING = 0.5  # in log t, at which the trapezoid rule for a logarithm is exact to rounding
_SHIFTS = np.exp(np.arange(-55.0, 37.0, _SPACING))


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

    @classmethod
    def minus(cls, matrix: sparse.csr_array) -> Operator:
        """Return minus any square matrix, as a factor of a product."""
        nothing = sparse.csr_array((0, matrix.shape[0]))
        return cls(np.zeros(matrix.shape[0]), SparseRows.of(matrix), SparseRows.of(nothing))

    def times(self, block: Floats, product: Floats) -> None:
        """Write its product with a block."""
        _multiply(self, block, product)


class Scaled(NamedTuple):
    """The positive definite matrix I + the product of three."""

    left: Operator
    middle: Operator
    right: Operator

    def times(self, block: Floats, product: Floats) -> None:
        """Write its product with a block."""
        self.right.times(block, product)
        self.middle.times(product, between := np.empty_like(block))
        self.left.times(between, product)
        product += block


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


@kernel(seconds=1)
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


@kernel(seconds=1)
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

    in_parallel(fill, list(pieces(like.shape[1], WIDTH)), len(like))
    return found


def multiply(operator: Operator, columns: Floats) -> Floats:
    """Return the matrix times (q, c) columns."""

    def of_part(part: slice, _: threading.Event) -> Floats:
        operator.times(_as_block(columns[:, part]), product := np.empty((len(columns), WIDTH)))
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
        operator.times(vectors[0], image)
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


@kernel(seconds=1)
def _log_series_left(lengths: Floats, shares: Floats, shifts: Floats) -> float:
    """Return the first entry of log T + (I − T) + (I − T)²/2, for the steps' tridiagonal matrix T.

    log T is the integral of 1/(1 + t) − (T + t)⁻¹ over the `shifts` t. That inverse's first entry
    is a continued fraction, so the time is linear in the steps.
    """
    pivots, diagonal, link = np.ones(len(shifts)), 1.0, 0.0
    for k in range(len(lengths) - 1, -1, -1):
        diagonal = 1.0 / lengths[k] + (shares[k - 1] / lengths[k - 1] if k else 0.0)
        link = shares[k] / lengths[k] ** 2 if k + 1 < len(lengths) else 0.0  # squared
        pivots = diagonal + shifts - link / pivots
    logarithm = _SPACING * np.sum(shifts * (1.0 / (1.0 + shifts) - 1.0 / pivots))
    return logarithm + (1.0 - diagonal) + ((1.0 - diagonal) ** 2 + link) / 2


def log_remainders(
    operator: Operator, columns: Floats, tolerance: float, stop: threading.Event
) -> Floats:
    """Return z'[log S + (I − S) + (I − S)²/2]z for each of a block's columns z.

    This is Lanczos' quadrature, whose error is of the order of the tolerance's square.
    """
    squares = np.einsum("ic,ic->c", columns, columns)
    run = _checked(_run(operator, columns, tolerance * np.sqrt(squares), MOST_STEPS, stop))
    for c, steps in enumerate(np.count_nonzero(run.lengths, axis=0)[: len(squares)]):
        lengths, shares = run.lengths[:steps, c].copy(), run.shares[:steps, c].copy()
        squares[c] *= _log_series_left(lengths, shares, _SHIFTS) if steps else 0.0
    return squares
