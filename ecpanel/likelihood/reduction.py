"""From rows to sums. Both summaries here add over parts that share no major level."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ecpanel.compiled import Floats, Integers, kernel
from ecpanel.likelihood.strata import Levels, add_level, mirror, no_levels

_CHUNK_CELLS = 2**15  # values handled at a time, so that each pass works in the cache
_UNWEIGHTED = np.empty(0)


@dataclass(frozen=True)
class Rows:
    """Some rows of a panel, with all the rows of each major level among them."""

    values: Floats  # (k, n): the regressors, then y
    major: Integers  # int32 codes, every one below n_major in use
    n_major: int
    minor: Integers | None  # int32 codes that all parts share; None in a one-way model
    n_minor: int
    weights: Floats | None

    def chunks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield consecutive stretches of rows, with their weights (empty if there are none)."""
        columns, count = self.values.shape
        length = max(_CHUNK_CELLS // columns, 16 * columns)
        for start in range(0, count, length):
            part = slice(start, start + length)
            yield part, _UNWEIGHTED if self.weights is None else self.weights[part]


@kernel
def _add_by_level(block: Floats, codes: Integers, weights: Floats, totals: Floats) -> None:
    """Add each weighted row of `block` to its level's totals, and its weight to the last column."""
    columns = block.shape[1]
    for row in range(len(codes)):
        level, weight = codes[row], weights[row] if len(weights) else 1.0
        for j in range(columns):
            totals[level, j] += weight * block[row, j]
        totals[level, columns] += weight


@kernel
def _subtract_by_level(block: Floats, codes: Integers, table: Floats) -> None:
    for row in range(len(codes)):
        for j in range(block.shape[1]):
            block[row, j] -= table[codes[row], j]


@kernel
def _add_levels(products: Floats, index: Integers, levels: Levels) -> None:
    for level in range(len(index)):
        add_level(products, index[level], levels, level, 1.0)
    for product in range(len(products)):
        mirror(products[product])


def _triangle(matrix: Floats) -> Floats:
    """Return R of the QR decomposition, square even if there are too few rows."""
    columns = matrix.shape[1]
    factor = lapack.dgeqrf(matrix, overwrite_a=True)[0][:columns]
    triangle = np.zeros((columns, columns))
    triangle[: len(factor)] = np.triu(factor)
    return triangle


@dataclass(frozen=True)
class Survey:
    """What a first pass learns: enough to choose coordinates in which sums do not cancel."""

    nobs: int
    n_major: int
    log_weight: float
    triangle: Floats  # (k, k): R of the weighted [X y]
    minor_totals: Floats  # (T, k + 1): weighted totals, then the total weight

    def __add__(self, other: Survey) -> Survey:
        return Survey(
            self.nobs + other.nobs,
            self.n_major + other.n_major,
            self.log_weight + other.log_weight,
            _triangle(np.vstack([self.triangle, other.triangle])),
            self.minor_totals + other.minor_totals,
        )


def survey(rows: Rows) -> Survey:
    """Make the first pass."""
    columns, count = rows.values.shape
    totals = np.zeros((rows.n_minor, columns + 1))
    origin = rows.values[:, 0] if count else np.zeros(columns)
    triangles, log_weight = [np.zeros((columns, columns))], 0.0
    for part, weights in rows.chunks():
        values = rows.values[:, part]
        if rows.minor is not None:
            block = np.subtract(values.T, origin, order="C")
            _add_by_level(block, rows.minor[part], weights, totals)
        log_weight += np.log(weights).sum()
        triangles.append(_triangle((values * (np.sqrt(weights) if len(weights) else 1.0)).T))
    totals[:, :-1] += totals[:, -1:] * origin
    triangle = triangles[1] if len(triangles) == 2 else _triangle(np.vstack(triangles))
    return Survey(count, rows.n_major, log_weight, triangle, totals)


@dataclass(frozen=True)
class Sums:
    """Cross-products of [dummies, M] within and between the major levels."""

    within: Floats  # (T + k, T + k)
    between: Floats  # (T + k, T + k), over all levels
    weights: Floats  # (G,) distinct total weights that many levels share
    counts: Floats  # (G,) how many do
    products: Floats  # (G, T + k, T + k): the between cross-product of each such group
    loose: Levels  # the other levels

    def __add__(self, other: Sums) -> Sums:
        weights, group = np.unique(np.append(self.weights, other.weights), return_inverse=True)
        products = np.zeros((len(weights), *self.within.shape))
        products[group[: len(self.weights)]] += self.products
        products[group[len(self.weights) :]] += other.products
        counts = np.bincount(group, np.append(self.counts, other.counts)).astype(float)
        continued = other.loose._replace(start=other.loose.start[1:] + self.loose.start[-1])
        loose = Levels._make(map(np.concatenate, zip(self.loose, continued, strict=True)))
        within, between = self.within + other.within, self.between + other.between
        return Sums(within, between, weights, counts, products, loose)


def incidence(rows: Rows) -> sparse.csr_array:
    """Return the total weight in each cell, with a row for each major level."""
    shape = (rows.n_major, rows.n_minor)
    if rows.minor is None:
        return sparse.csr_array(shape)
    weights = np.ones(len(rows.major)) if rows.weights is None else rows.weights
    cells = sparse.csr_array((weights, (rows.major, rows.minor)), shape=shape)
    cells.sum_duplicates()
    return cells


def _levels(cells: sparse.csr_array | None, totals: Floats) -> Levels:
    weight, sums = totals[:, -1].copy(), totals[:, :-1].copy()
    if cells is None:
        start = np.zeros(len(weight) + 1, np.int64)
        return no_levels(0)._replace(weight=weight, start=start, totals=sums)
    minor = cells.indices.astype(np.int32, copy=False)
    return Levels(weight, cells.indptr.astype(np.int64), minor, cells.data, sums)


def reduce_rows(rows: Rows, basis: Floats, shift: Floats, dummies: int) -> Sums:
    """Sum the rows of M = [X y] @ basis, less the (T, k) minor effects `shift`.

    `dummies` is the number of minor levels, or 0 where the strata need no dummies.
    """
    columns = len(basis)

    def working(part: slice) -> Floats:
        block = rows.values[:, part].T @ basis
        if rows.minor is not None:
            _subtract_by_level(block, rows.minor[part], shift)
        return block

    totals = np.zeros((rows.n_major, columns + 1))
    for part, weights in rows.chunks():
        _add_by_level(working(part), rows.major[part], weights, totals)
    means = totals[:, :-1] / totals[:, -1:]

    within = np.zeros((dummies + columns, dummies + columns))
    minor_totals = np.zeros((dummies, columns + 1))
    for part, weights in rows.chunks():
        block = working(part)
        _subtract_by_level(block, rows.major[part], means)
        within[dummies:, dummies:] += (block.T * weights if len(weights) else block.T) @ block
        if dummies and rows.minor is not None:
            _add_by_level(block, rows.minor[part], weights, minor_totals)
    del means

    cells = incidence(rows) if dummies else None
    levels = _levels(cells, totals)
    distinct, group = np.unique(levels.weight, return_inverse=True)
    loose_cost = np.bincount(group, np.square(np.diff(levels.start) + float(columns)))
    shared = loose_cost > within.size
    # Loose levels go to one more product, which serves only the sum over all levels.
    index = np.where(shared, np.cumsum(shared) - 1, shared.sum())[group]
    products = np.zeros((shared.sum() + 1, *within.shape))
    _add_levels(products, index, levels)
    between = products.sum(axis=0)

    if dummies:
        within[:dummies, :dummies] = np.diag(minor_totals[:, -1]) - between[:dummies, :dummies]
        within[:dummies, dummies:] = minor_totals[:, :-1]
        within[dummies:, :dummies] = minor_totals[:, :-1].T
    apart = np.flatnonzero(~shared[group])
    loose = no_levels(columns)
    if len(apart):
        loose = _levels(None if cells is None else cells[apart], totals[apart])
    counts = np.bincount(group)[shared].astype(float)
    return Sums(within, between, distinct[shared], counts, products[:-1], loose)
