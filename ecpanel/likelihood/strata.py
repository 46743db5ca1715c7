"""The sufficient statistics of the model.

Of the two factors, the *major* one has more levels and is eliminated in closed form; the *minor*
one has T levels. M = [X y] has k columns. A ratio is an effect's variance over the residual one.

The rows split into orthogonal strata, on each of which the covariance is the residual variance
times 1 + loadings · ratios. For a balanced or one-way model that is the whole covariance, and a
stratum is summarised by its cross-product of M. Otherwise the strata account for the major factor
alone: each cross-product is of [minor dummies, M], and the dummies are eliminated at evaluation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecpanel.compiled import Floats, Integers, kernel


class Levels(NamedTuple):
    """Totals of [minor dummies, M] for L major levels, with the dummies in sparse row form."""

    weight: Floats  # (L,) total weight; the count of rows if there are no weights
    start: Integers  # (L + 1,) where each level's cells begin
    minor: Integers  # (cells,)
    cell_weight: Floats  # (cells,)
    totals: Floats  # (L, k)


class Strata(NamedTuple):
    """Everything that the likelihood needs of the data; the first stratum is the within one."""

    products: Floats  # (G, T + k, T + k), with T = 0 if no dummies are left
    loadings: Floats  # (G, 2)
    counts: Floats  # (G,) dimensions
    loose: Levels  # strata of dimension one, cheaper kept apart than as dense cross-products
    shift: Floats  # (k, T) minor effects that were taken out of M so that sums do not cancel


def no_levels(columns: int) -> Levels:
    """Return an empty set of levels."""
    empty = np.empty(0)
    start, minor = np.zeros(1, np.int64), np.empty(0, np.int32)
    return Levels(empty, start, minor, empty, np.empty((0, columns)))


@kernel
def add_level(products: Floats, index: int, levels: Levels, level: int, scale: float) -> None:
    """Add `scale` times one level's between cross-product to the upper triangle of a product."""
    columns = levels.totals.shape[1]
    offset = products.shape[1] - columns
    scale /= levels.weight[level]
    end = levels.start[level + 1]
    for cell in range(levels.start[level], end):
        row, factor = levels.minor[cell], scale * levels.cell_weight[cell]
        for other in range(cell, end):
            products[index, row, levels.minor[other]] += factor * levels.cell_weight[other]
        for j in range(columns):
            products[index, row, offset + j] += factor * levels.totals[level, j]
    for i in range(columns):
        factor = scale * levels.totals[level, i]
        for j in range(i, columns):
            products[index, offset + i, offset + j] += factor * levels.totals[level, j]


@kernel
def mirror(matrix: Floats) -> None:
    """Copy the upper triangle to the lower one, in tiles that fit the cache."""
    size = matrix.shape[0]
    for tile in range(0, size, 16):
        for j in range(tile, size):
            for i in range(tile, min(tile + 16, j)):
                matrix[j, i] = matrix[i, j]


def evaluation_cost(strata: Strata) -> float:
    """Return roughly how many multiplications one evaluation of the likelihood takes."""
    columns, dummies = strata.shift.shape
    loose = np.square(np.diff(strata.loose.start) + float(columns)).sum()
    return float(3 * strata.products.size + 3 * loose + (dummies + columns) ** 3)
