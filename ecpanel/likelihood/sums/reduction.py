"""From rows to the cross-products of [dummies, M], within and between the major levels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from ecpanel.likelihood.sums.arrangement import Blocks
from ecpanel.likelihood.sums.rows import Rows, add_by_level
from ecpanel.likelihood.sums.strata import (
    Levels,
    Strata,
    add_levels_by,
    select_levels,
    single_cost,
    without_dummies,
)
from ecpanel.numerics.compiled import Floats, Integers, kernel


@kernel(seconds=1)
def _subtract_by_level(block: Floats, codes: Integers, table: Floats) -> None:
    for row in range(len(codes)):
        for j in range(block.shape[1]):
            block[row, j] -= table[codes[row], j]


@kernel(seconds=1)
def add_products_by_level(left: Floats, right: Floats, codes: Integers, totals: Floats) -> None:
    """Add the outer product of each row of `left` and `right` to its level's totals."""
    for row in range(len(codes)):
        level = np.uint64(codes[row])
        for i in range(left.shape[1]):
            for j in range(right.shape[1]):
                totals[level, i, j] += left[row, i] * right[row, j]


def _group(block: Integers, weight: Floats) -> tuple[Integers, Floats, Integers]:
    """Return the distinct pairs in order, as their blocks and weights, and which each given is."""
    weights, which = np.unique(weight, return_inverse=True)
    if not block.any():
        return np.zeros(len(weights), np.int64), weights, which
    pairs, which = np.unique(block.astype(np.int64) * len(weights) + which, return_inverse=True)
    return pairs // len(weights), weights[pairs % len(weights)], which


@dataclass(frozen=True)
class Sums:
    """The cross-products by block. They add over parts of a panel that share no major level."""

    within: Floats  # (blocks, size + k, size + k)
    within_counts: Floats  # (blocks,) rows less major levels
    between: Floats  # like `within`, over all the major levels
    # The major levels of a block that share a total weight form a group, if that saves work.
    block: Integers  # (G,)
    weights: Floats  # (G,)
    counts: Floats  # (G,)
    products: Floats  # (G, size + k, size + k): their between cross-product
    singles: Levels  # the other levels
    single_block: Integers

    def __add__(self, other: Sums) -> Sums:
        block, weights, group = _group(
            np.append(self.block, other.block), np.append(self.weights, other.weights)
        )
        products = np.zeros((len(weights), *self.within.shape[1:]))
        products[group[: len(self.weights)]] += self.products
        products[group[len(self.weights) :]] += other.products
        continued = other.singles._replace(start=other.singles.start[1:] + self.singles.start[-1])
        return Sums(
            self.within + other.within,
            self.within_counts + other.within_counts,
            self.between + other.between,
            block,
            weights,
            np.bincount(group, np.append(self.counts, other.counts)).astype(float),
            products,
            Levels._make(map(np.concatenate, zip(self.singles, continued, strict=True))),
            np.append(self.single_block, other.single_block),
        )

    @property
    def total_weight(self) -> float:
        """The weight of all rows."""
        return float(self.weights @ self.counts + self.singles.weight.sum())

    def strata(self) -> Strata:
        """Order the sums by block, each with its within stratum first."""
        blocks = np.arange(len(self.within) + 1)
        before = np.searchsorted(self.block, blocks)
        single_order = np.argsort(self.single_block, kind="stable")
        return Strata(
            np.insert(self.products, before[:-1], self.within, axis=0),
            np.insert(self.weights, before[:-1], 0.0)[:, None].copy(),
            np.insert(self.counts, before[:-1], self.within_counts),
            before + blocks,
            select_levels(self.singles, single_order) if len(self.within) > 1 else self.singles,
            np.searchsorted(self.single_block[single_order], blocks),
        )


class _Reader:
    """One part's rows of M = [X y] @ basis, less the dummies' effects `shift`."""

    def __init__(self, rows: Rows, basis: Floats, shift: Floats, blocks: Blocks) -> None:
        self.rows, self.basis, self.shift, self.blocks = rows, basis, shift, blocks
        self.dummies = rows.dummies()
        kept = self.dummies if blocks.count else []
        self.places = [blocks.place[d] for d in kept] if blocks.width else kept
        self.row_block = blocks.block[kept[0]] if len(blocks.nested) > 1 else None

    def chunks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield consecutive stretches of rows, with their weights and their rows of M."""
        for part, weights in self.rows.chunks():
            values = self.rows.columns(part).T @ self.basis
            for dummy in self.dummies:
                _subtract_by_level(values, dummy[part], self.shift)
            yield part, weights, values

    def cells(self, place: Integers, part: slice = slice(None)) -> Integers:
        """Number the rows' dummies of one factor by block and place."""
        if self.row_block is None:
            return place[part]
        return self.row_block[part] * np.int32(self.blocks.size) + place[part]

    def major_levels(self) -> Levels:
        """Return each major level's totals."""
        rows, major = self.rows, self.rows.codes[0]
        totals = np.zeros((rows.levels[0], len(self.basis) + 1))
        for part, weights, values in self.chunks():
            add_by_level(values, major[part], weights, totals)
        levels = without_dummies(totals[:, -1].copy(), totals[:, :-1].copy())
        if not self.places:
            return levels
        row_weights = np.ones(len(major)) if rows.weights is None else rows.weights
        shape = rows.levels[0], self.blocks.size
        first, *more = (sparse.csr_array((row_weights, (major, p)), shape) for p in self.places)
        cells = sum(more, first)
        cells.sum_duplicates()
        start, place = cells.indptr.astype(np.int64), cells.indices.astype(np.int32, copy=False)
        return levels._replace(start=start, place=place, cell_weight=cells.data)

    def within(self, levels: Levels, between: Floats) -> Floats:
        """Return the within cross-products. Those of M come from its deviations, for accuracy."""
        count, size, columns = len(between), self.blocks.size, len(self.basis)
        means = levels.totals / levels.weight[:, None]
        squares, totals = np.zeros((count, columns, columns)), np.zeros((count * size, columns + 1))
        for part, weights, values in self.chunks():
            _subtract_by_level(values, self.rows.codes[0][part], means)
            weighted = values * weights[:, None] if len(weights) else values
            if self.row_block is None:
                squares[0] += weighted.T @ values
            else:
                add_products_by_level(weighted, values, self.row_block[part], squares)
            for place in self.places:
                add_by_level(values, self.cells(place, part), weights, totals)

        within, diagonal = np.negative(between), np.arange(size)
        by_block = totals.reshape(count, size, columns + 1)
        within[:, size:, size:] = squares
        within[:, :size, size:] = by_block[..., :-1]
        within[:, size:, :size] = by_block[..., :-1].transpose(0, 2, 1)
        within[:, diagonal, diagonal] += by_block[..., -1]
        for first, second in combinations(self.places, 2):
            pairs = self.cells(first).astype(np.int64) * size + second
            shared = np.bincount(pairs, self.rows.weights, count * size**2).reshape(-1, size, size)
            within[:, :size, :size] += shared + shared.transpose(0, 2, 1)
        return within


def reduce_rows(
    rows: Rows, basis: Floats, shift: Floats, blocks: Blocks, width: int | None = None
) -> Sums:
    """Sum the rows of M = [X y] @ basis, less the (q, k) effects `shift` of the dummies.

    `blocks` has no dummies where the strata need none. `width` is the number of columns that M will
    come to have, if that is more.
    """
    reader, count = _Reader(rows, basis, shift, blocks), len(blocks.nested)
    levels, order = reader.major_levels(), blocks.size + len(basis)
    level_block: Integers = np.zeros(rows.levels[0], np.int32)
    block_rows = np.array([len(rows.codes[0])])
    if reader.row_block is not None:
        level_block = rows.by_major(reader.row_block)
        block_rows = np.bincount(reader.row_block, minlength=count)

    block, weights, group = _group(level_block, levels.weight)
    shared = np.bincount(group, single_cost(levels, width)) > order**2
    # A block's single levels go to one more product, which serves only the sum over all levels.
    groups = int(shared.sum())
    products = np.zeros((groups + count, order, order))
    index = np.where(shared, np.cumsum(shared) - 1, groups + block)[group]
    add_levels_by(products, index, levels, np.ones((len(index), 1)))
    between = products[groups:]
    for product, owner in zip(products, block[shared], strict=False):
        between[owner] += product

    apart = np.flatnonzero(~shared[group])
    return Sums(
        reader.within(levels, between),
        block_rows - np.bincount(level_block, minlength=count).astype(float),
        between,
        block[shared],
        weights[shared],
        np.bincount(group)[shared].astype(float),
        products[:groups],
        select_levels(levels, apart),
        level_block[apart],
    )
