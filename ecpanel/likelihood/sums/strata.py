"""The sufficient statistics of a model with independent errors.

M = [X y] has k columns. A *ratio* is an effect's variance over the residual one.

The rows split into orthogonal strata, on each of which the covariance is the residual variance
times 1 + loadings · ratios. For a balanced two-way or a one-way model that is the whole covariance,
and a stratum is summarised by its cross-product of M. Otherwise the strata account for the major
factor alone: each lies in one block and has the cross-product of [that block's dummies, M], and the
dummies are eliminated at evaluation.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ecpanel.numerics.compiled import Floats, Integers, compiled_as, kernel
from ecpanel.numerics.memory import piece_length, pieces

UNUSED = -1  # a place in a block that holds no dummy


class Levels(NamedTuple):
    """Totals of [dummies, M] for L major levels, with the dummies in sparse row form."""

    weight: Floats  # (L,) total weight; the count of rows if there are no weights
    start: Integers  # (L + 1,) where each level's cells begin
    place: Integers  # (cells,) of each cell's dummy in its block, increasing within a level
    cell_weight: Floats  # (cells,)
    totals: Floats  # (L, k)


class Strata(NamedTuple):
    """The strata, in the order of the blocks. Without dummies there is one block."""

    products: Floats  # (G, size + k, size + k)
    loadings: Floats  # (G, factors that the strata account for)
    counts: Floats  # (G,) dimensions
    first: Integers  # (blocks + 1,) where each block's strata begin
    singles: Levels  # strata of dimension one, cheaper kept apart than as dense cross-products
    first_single: Integers  # (blocks + 1,)

    def members(self, which: Any) -> Strata:
        """Return some of a batch of samples, or one."""
        return self._replace(products=self.products.take(which, -1))


class Crossed(NamedTuple):
    """The factors beside the major one, and where their dummies are in the cross-products."""

    nested: Integers  # (blocks, width), as in `Blocks`
    border: int
    factor: Integers  # (q,) whose dummy each is: the place of its ratio
    shift: Floats  # (k, q) effects that were taken out of M so that sums do not cancel


class StrataWithDummies(NamedTuple):
    """Strata, and the q dummies that they leave to eliminate."""

    strata: Strata
    crossed: Crossed


def without_dummies(weight: Floats, totals: Floats) -> Levels:
    """Return levels that have no cells."""
    start = np.zeros(len(weight) + 1, np.int64)
    return Levels(weight, start, np.empty(0, np.int32), np.empty(0), totals)


def spans_of(start: Integers, chosen: Integers) -> Integers:
    """Return the cells of some levels, in the given order; `start` has where each one's begin."""
    lengths = start[chosen + 1] - start[chosen]
    return np.repeat(start[chosen + 1] - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


def select_levels(levels: Levels, chosen: Integers) -> Levels:
    """Return some of the levels, in the given order."""
    start = np.append(0, np.cumsum(np.diff(levels.start)[chosen]))
    cells = spans_of(levels.start, chosen)
    place, cell_weight = levels.place[cells], levels.cell_weight[cells]
    return Levels(levels.weight[chosen], start, place, cell_weight, levels.totals[chosen])


def closed_form(products: Floats, loadings: Floats, counts: Floats) -> Strata:
    """Return strata that account for the whole covariance."""
    columns = products.shape[1]
    singles = without_dummies(np.empty(0), np.empty((0, columns)))
    first = np.array([0, len(counts)])
    return Strata(products, loadings, counts, first, singles, np.zeros(2, np.int64))


def no_dummies(columns: int) -> Crossed:
    """Return an empty set of dummies."""
    return Crossed(np.empty((1, 0), np.int64), 0, np.empty(0, np.int64), np.empty((columns, 0)))


@kernel(seconds=1.5)
def add_levels(product: Floats, levels: Levels, first: int, scales: Floats) -> None:
    """Add a multiple of each level's between cross-product, for the levels from `first` on."""
    for part in pieces(len(scales), piece_length(len(product))):
        some = slice(first + part.start, first + part.stop)
        start = levels.start[some.start : some.stop + 1]
        cells, rows = slice(start[0], start[-1]), np.zeros((len(start) - 1, len(product)))
        level = np.arange(len(rows)).repeat(start[1:] - start[:-1])
        rows[level, levels.place[cells]] = levels.cell_weight[cells]
        rows[:, -levels.totals.shape[1] :] = levels.totals[some]
        product += rows.T * (scales[part] / levels.weight[some]) @ rows


def _add_levels(product: Floats, levels: Levels, first: int, scales: Floats) -> None:
    """Visit only the cells that a level has, and only the upper triangle."""
    columns = levels.totals.shape[1]
    offset = len(product) - columns
    for level in range(first, first + len(scales)):
        scale, end = scales[level - first] / levels.weight[level], levels.start[level + 1]
        for cell in range(levels.start[level], end):
            row, factor = levels.place[cell], scale * levels.cell_weight[cell]
            for other in range(cell, end):
                product[row, levels.place[other]] += factor * levels.cell_weight[other]
            for j in range(columns):
                product[row, offset + j] += factor * levels.totals[level, j]
        for i in range(columns):
            factor = scale * levels.totals[level, i]
            for j in range(i, columns):
                product[offset + i, offset + j] += factor * levels.totals[level, j]
    for i in range(len(product)):
        for j in range(i):
            product[i, j] = product[j, i]


compiled_as(add_levels, _add_levels)


def add_levels_by(products: Floats, index: Integers, levels: Levels, shares: Floats) -> None:
    """Add shares of each level's between cross-product to the products from its index on."""
    order = np.argsort(index, kind="stable")
    levels, shares = select_levels(levels, order), shares[order].T.copy()
    ends = np.searchsorted(index[order], np.arange(len(products) + 1)).tolist()
    for place, (first, last) in enumerate(pairwise(ends)):
        for step, share in enumerate(shares if first < last else ()):
            add_levels(products[place + step], levels, first, share[first:last])


def single_cost(levels: Levels, columns: int | None = None) -> Floats:
    """Return the size of each level's cross-product, if M has its own or so many `columns`."""
    return np.square(np.diff(levels.start) + float(columns or levels.totals.shape[1]))


def summing_cost(strata: Strata) -> float:
    """Return roughly the multiplications that it takes to add up the strata, with derivatives."""
    return float(3 * strata.products.size + 3 * single_cost(strata.singles).sum())
