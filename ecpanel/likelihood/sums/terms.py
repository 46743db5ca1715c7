"""The sufficient statistics of a model with slopes and independent errors.

A major level's t terms Z have the weighted cross-product S'S, with S upper triangular, so that
Q = ZS⁻¹ is orthonormal. The level is summarised by S and Q'[dummies, M]. What Q leaves of the
columns is summed *within* the levels. Each other factor has a dummy for each level and term.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.likelihood.sums.arrangement import Blocks
from ecpanel.likelihood.sums.reduction import add_products_by_level
from ecpanel.likelihood.sums.rows import Rows, dummy_spans
from ecpanel.likelihood.sums.strata import UNUSED
from ecpanel.numerics.compiled import Floats, Integers, kernel
from ecpanel.numerics.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the terms of the other factors' levels are stored. A level's are neighbours."""

    by_level: Blocks
    by_term: Blocks
    first: Integers  # each level's first dummy
    # By factor, its places in every block or else in the border, which begins at 0
    nested_spans: dict[int, slice]
    border_spans: dict[int, slice]

    @classmethod
    def of(cls, blocks: Blocks, levels: Sequence[int], orders: Sequence[int]) -> Placement:
        """Widen an arrangement of levels, for factors that have so many terms."""
        counts = np.repeat(np.array(orders[1:], int), levels[1:])
        first, inside = np.cumsum(counts) - counts, blocks.count - blocks.border
        nested, border = np.empty((len(blocks.nested), 0), np.int64), 0
        spans: tuple[dict[int, slice], dict[int, slice]] = {}, {}
        for factor, span in enumerate(dummy_spans(tuple(levels)), 1):
            if span.start >= inside:
                spans[1][factor] = slice(border, border := border + int(counts[span].sum()))
                continue
            belongs = (span.start <= blocks.nested) & (blocks.nested < span.stop)
            places = np.full((len(nested), belongs.sum(axis=1).max(), orders[factor]), UNUSED)
            dummies = first[blocks.nested[belongs], None] + np.arange(orders[factor])
            places[belongs.nonzero()[0], belongs.cumsum(axis=1)[belongs] - 1] = dummies
            spans[0][factor] = slice(nested.shape[1], nested.shape[1] + places[0].size)
            nested = np.hstack([nested, places.reshape(len(nested), -1)])
        return cls(blocks, Blocks(nested, border, int(counts.sum())), first, *spans)

    def row_blocks(self, rows: Rows) -> Integers:
        """Return each row's block."""
        if len(self.by_level.nested) == 1:
            return np.zeros(len(rows.codes[0]), np.int32)
        return self.by_level.block[rows.dummies()[0]]

    def cells(self, rows: Rows, rotations: Sequence[Floats]) -> Cells:
        """Find the dummies that each major level meets."""
        places, values = [], []
        for factor, level in enumerate(rows.dummies(), 1):
            for term, column in enumerate(rotations[factor].T @ rows.terms(factor)):
                places.append(self.by_term.place[self.first[level] + term])
                values.append(column)
        size, shape = max(self.by_term.size, 1), (len(places), len(rows.codes[0]))
        keys = np.reshape([own + size * rows.codes[0].astype(np.int64) for own in places], shape)
        distinct, cell = np.unique(keys.ravel().astype(np.int64, copy=False), return_inverse=True)
        start = np.searchsorted(distinct, size * np.arange(rows.levels[0] + 1))
        return Cells(start, distinct % size, cell.reshape(shape), np.reshape(values, shape))


class Cells(NamedTuple):
    """The pairs of a major level and a dummy that some row has; m is a row's number of dummies."""

    start: Integers  # (L + 1,) where each level's cells begin
    place: Integers  # of each cell's dummy in its block
    of_row: Integers  # (m, n)
    values: Floats  # (m, n) of the dummies' terms


@dataclass(frozen=True, eq=False)
class TermSums:
    """The sums by block. They add over parts of a panel that share no major level."""

    within: Floats  # (blocks, size + k, size + k)
    dimensions: Floats  # (blocks,) that the levels' terms leave
    block: Integers  # (L,)
    roots: Floats  # (L, t, t): S, with a row of zeros for each term that the earlier ones explain
    totals: Floats  # (L, k, t): M'Q
    lengths: Integers  # (L,) of each level's cells
    place: Integers  # (cells,) of each cell's dummy in its block
    cells: Floats  # (cells, t): the dummy's products with Q

    def __add__(self, other: TermSums) -> TermSums:
        pairs = list(zip(vars(self).values(), vars(other).values(), strict=True))
        return TermSums(*(a + b for a, b in pairs[:2]), *map(np.concatenate, pairs[2:]))


@kernel(seconds=1)
def _factor(cross: Floats) -> None:
    """Overwrite each level's Z'Z with S."""
    order = cross.shape[1]
    for level in range(len(cross)):
        for i in range(order):
            own, pivot = cross[level, i, i], 0.0
            for j in range(i, order):
                for r in range(i):
                    cross[level, i, j] -= cross[level, r, i] * cross[level, r, j]
                if j == i and cross[level, i, i] > ROUNDING * own:
                    pivot = 1.0 / np.sqrt(cross[level, i, i])
                cross[level, i, j] *= pivot
            for j in range(i):
                cross[level, i, j] = 0.0


@kernel(seconds=1)
def _orthonormalise(terms: Floats, codes: Integers, roots: Floats) -> None:
    """Overwrite each row of Z with that of Q."""
    for row, level in enumerate(codes):
        for j in range(terms.shape[1]):
            for r in range(j):
                terms[row, j] -= terms[row, r] * roots[level, r, j]
            terms[row, j] = terms[row, j] / roots[level, j, j] if roots[level, j, j] else 0.0


@kernel(seconds=1)
def _remove_terms(values: Floats, terms: Floats, codes: Integers, totals: Floats) -> None:
    for row, level in enumerate(codes):
        for j in range(values.shape[1]):
            for r in range(terms.shape[1]):
                values[row, j] -= totals[level, j, r] * terms[row, r]


def _sum_dummies(
    cells: Cells, root: Floats | float, terms: Floats, stored: Integers, width: int
) -> tuple[sparse.csr_array, Floats]:
    """Return the rows of the dummies, each cell in its `stored` column, and their totals with Q."""
    loadings, products = cells.values.T * root, np.zeros((len(stored), terms.shape[1]))
    for cell, values in zip(cells.of_row, loadings.T, strict=True):
        add_products_by_level(values[:, None].copy(), terms, cell, products[:, None])
    spread = len(cells.of_row) * np.arange(len(terms) + 1)
    entries = loadings.ravel(), stored[cells.of_row.T].ravel(), spread
    return sparse.csr_array(entries, shape=(len(terms), width)), products


def _dummy_squares(
    dummies: sparse.csr_array, between: Sequence[sparse.csr_array], size: int
) -> Floats:
    """Return the dummies' within cross-product as (blocks, size, size)."""
    entries = sum((-(own.T @ own) for own in between), dummies.T @ dummies).tocoo()
    squares = np.zeros((dummies.shape[1], size))
    squares[entries.row, entries.col % size] = entries.data
    return squares.reshape(-1, size, size)


def reduce_terms(
    rows: Rows, basis: Floats, rotations: Sequence[Floats], placement: Placement
) -> TermSums:
    """Sum the rows of M = [X y] @ basis, for the turned terms. Every column is times √weight."""
    count, size, codes = len(placement.by_term.nested), placement.by_term.size, rows.codes[0]
    root = np.sqrt(rows.weights)[:, None] if rows.weights is not None else 1.0
    terms = rows.terms(0).T @ rotations[0]
    terms *= root
    roots = np.zeros((rows.levels[0], terms.shape[1], terms.shape[1]))
    add_products_by_level(terms, terms, codes, roots)
    _factor(roots)
    _orthonormalise(terms, codes, roots)

    def columns(part: slice, weights: Floats) -> Floats:
        values = rows.columns(part).T @ basis
        return values * np.sqrt(weights)[:, None] if len(weights) else values

    totals = np.zeros((len(roots), len(basis), terms.shape[1]))
    for part, weights in rows.chunks():
        add_products_by_level(columns(part, weights), terms[part], codes[part], totals)

    row_block, cells = placement.row_blocks(rows), placement.cells(rows, rotations)
    block, lengths = rows.by_major(row_block), np.diff(cells.start)
    within = np.zeros((count, size + len(basis), size + len(basis)))
    products = np.empty((0, terms.shape[1]))
    if size:
        stored, shape = cells.place + size * np.repeat(block, lengths), (len(roots), count * size)
        dummies, products = _sum_dummies(cells, root, terms, stored, count * size)
        between = [sparse.csr_array((own, stored, cells.start), shape) for own in products.T]
        within[:, :size, :size] = _dummy_squares(dummies, between, size)
    for part, weights in rows.chunks():
        values = columns(part, weights)
        _remove_terms(values, terms[part], codes[part], totals)
        if count == 1:
            within[0, size:, size:] += values.T @ values
        else:
            add_products_by_level(values, values, row_block[part], within[:, size:, size:])
        if size:
            within[:, :size, size:] += (dummies[part].T @ values).reshape(count, size, -1)
    within[:, size:, :size] = within[:, :size, size:].transpose(0, 2, 1)

    ranks = np.count_nonzero(roots.diagonal(0, 1, 2), axis=1)
    dimensions = np.bincount(block, np.bincount(codes) - ranks, count).astype(float)
    return TermSums(within, dimensions, block, roots, totals, lengths, cells.place, products)
