"""Symmetric matrices as vectors of entries: the diagonal, then the upper triangle by rows."""

from __future__ import annotations

from functools import cache
from itertools import combinations

import numpy as np
from scipy.linalg import lapack

from ecpanel.numerics.batches import members_first, members_last, transposed
from ecpanel.numerics.compiled import Floats, Integers

NO_VARIANCE = 1e-12  # an eigenvalue with this share of the largest is a rounded zero

# For each positive semidefinite matrix in a vector: where its entries begin, and its order. It is
# None if there is none, which lets a kernel be compiled.
Cones = list[tuple[int, int]] | None


def each_cone(cones: Cones) -> list[tuple[int, int]]:
    """Return the cones as a list, even if there is none."""
    return cones or []


def entries_of(order: int) -> list[tuple[int, int]]:
    """Return each entry's row and column."""
    return [*((i, i) for i in range(order)), *combinations(range(order), 2)]


@cache
def entry_axes(order: int) -> tuple[Integers, Integers]:
    """Return all the entries' rows, and their columns."""
    rows, columns = np.transpose(entries_of(order))
    return rows, columns


@cache
def places_of(order: int) -> Integers:
    """Return the place in the vector of each entry of the matrix."""
    (rows, columns), places = entry_axes(order), np.empty((order, order), np.int64)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def unpack(vector: Floats, first: int, order: int) -> Floats:
    """Return the matrix whose entries begin at `first`."""
    return vector[first:].take(places_of(order), 0)


def congruence(turn: Floats) -> Floats:
    """Return the matrix that takes the entries of G to those of turn @ G @ turn'."""
    rows, columns = entry_axes(len(turn))
    left, right = turn.take(rows, 0), turn.take(columns, 0)
    matrix = left.take(rows, 1) * right.take(columns, 1)
    matrix[:, len(turn) :] += (left.take(columns, 1) * right.take(rows, 1))[:, len(turn) :]
    return matrix


def principal_axes(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues in increasing order, and the eigenvectors as rows."""
    if matrix.ndim > 2:
        values, vectors = map(members_last, np.linalg.eigh(members_first(np.nan_to_num(matrix))))
        return np.where(np.isfinite(matrix).all(axis=(0, 1)), values, np.nan), transposed(vectors)
    values, vectors, _ = lapack.dsyevd(matrix, lower=True)
    return values, vectors.T


def spectrum(matrix: Floats) -> tuple[Floats, Floats]:
    """Return a covariance matrix's eigenvalues, with exact zeros, and its axes as columns."""
    values, axes = principal_axes(matrix)
    values[values <= NO_VARIANCE * values[-1]] = 0.0
    return values, axes.T


def null_axes(matrix: Floats) -> Floats:
    """Return as rows the directions in which a covariance matrix has no variance."""
    values, axes = principal_axes(matrix)
    return axes[: values.searchsorted(NO_VARIANCE * values[-1], "right")]


def symmetric_root(matrix: Floats) -> Floats:
    """Return the root of a covariance matrix that moves continuously with it."""
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(values.clip(0)) @ axes.T


def is_in_cone(place: int, cones: Cones) -> bool:
    """Tell whether a parameter is an entry of one of the matrices."""
    found = False
    if cones is not None:
        for first, order in cones:
            found |= 0 <= place - first < len(entries_of(order))
    return found


def deficiency(vector: Floats, cones: Cones) -> int:
    """Return by how much the ranks of the matrices in a vector fall short, in all."""
    total = 0
    if cones is not None:
        for first, order in cones:
            total += len(null_axes(unpack(vector, first, order)))
    return total
