"""The products of each major level's t terms with the columns of Y.

They are held as (t, cells), where a cell is a level and a column. A small matrix for each level is
held as (t, t, L), so that the long axis is the inner one. Only dense cells take a batch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecpanel.numerics.batches import times, times_stack, transposed
from ecpanel.numerics.compiled import Floats, Integers, kernel

_DENSE_SHARE = 0.15  # of the cells in use, from which products of whole matrices are the faster
_FEW_CELLS = 2e5


def times_each(left: Floats, right: Floats) -> Floats:
    """Multiply matrices level by level."""
    return np.einsum("ijl...,jkl...->ikl...", left, right)


@dataclass(frozen=True, eq=False)
class Cells:
    """Every level has every column."""

    width: int
    levels: int

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.width * self.levels

    def unfolded(self, products: Floats) -> Floats:
        """Return the products as (t, columns, L)."""
        return products.reshape(len(products), self.width, self.levels, *products.shape[2:])

    def mixed(self, matrices: Floats, products: Floats) -> Floats:
        """Multiply each level's products by its matrix."""
        return times_each(matrices, self.unfolded(products)).reshape(products.shape)

    def combined(self, products: Floats, weights: Floats) -> Floats:
        """Return the (t, L) products with one combination of the columns."""
        return self.unfolded(products).swapaxes(1, 2) @ weights

    def add_cross(self, target: Floats, left: Floats, right: Floats, scale: float) -> None:
        """Add a multiple of left' right, summed over the levels."""
        for first, second in zip(self.unfolded(left), self.unfolded(right), strict=True):
            target += scale * times(first, transposed(second))

    def spread(self, left: Floats, right: Floats, mixture: Floats) -> Floats:
        """Return for each level (left mixture')(right mixture')'."""
        first = times_stack(mixture, self.unfolded(left))
        second = first if right is left else times_stack(mixture, self.unfolded(right))
        return np.einsum("irl...,jrl...->ijl...", first, second)


@dataclass(frozen=True, eq=False)
class SparseCells(Cells):
    """Each level has the few columns that its rows touch."""

    start: Integers  # (L + 1,) where its cells begin
    column: Integers  # each cell's

    @property
    def size(self) -> int:
        return len(self.column)

    def mixed(self, matrices: Floats, products: Floats) -> Floats:
        return np.einsum("ijc,jc->ic", matrices.repeat(np.diff(self.start), axis=2), products)

    def combined(self, products: Floats, weights: Floats) -> Floats:
        return np.add.reduceat(products * weights[self.column], self.start[:-1], axis=1)

    def add_cross(self, target: Floats, left: Floats, right: Floats, scale: float) -> None:
        for first, second in zip(left, right, strict=True):
            _add_cross(target, scale * first, second, self.start, self.column)

    def spread(self, left: Floats, right: Floats, mixture: Floats) -> Floats:
        if len(mixture) == 1:
            return self.combined(left, mixture[0])[:, None] * self.combined(right, mixture[0])
        return _spread(left, right, mixture.T @ mixture, self.start, self.column)


@kernel(seconds=1)
def _add_cross(
    target: Floats, left: Floats, right: Floats, start: Integers, column: Integers
) -> None:
    for level in range(len(start) - 1):
        for i in range(start[level], start[level + 1]):
            for j in range(start[level], start[level + 1]):
                target[column[i], column[j]] += left[i] * right[j]


@kernel(seconds=1)
def _spread(
    left: Floats, right: Floats, weights: Floats, start: Integers, column: Integers
) -> Floats:
    spread = np.zeros((len(left), len(right), len(start) - 1))
    for level in range(len(start) - 1):
        for i in range(start[level], start[level + 1]):
            for s in range(len(right)):
                total = 0.0
                for j in range(start[level], start[level + 1]):
                    total += weights[column[i], column[j]] * right[s, j]
                for r in range(len(left)):
                    spread[r, s, level] += left[r, i] * total
    return spread


def lay_out(
    lengths: Integers, places: Integers, dummies: int, columns: int
) -> tuple[Cells, Integers, Integers]:
    """Lay out levels that have so many of the dummies' `places` each, and all the `columns` of M.

    Also returns the cell of each of those places, and the (L, k) cells of M.
    """
    levels, width = len(lengths), dummies + columns
    level, used = np.arange(levels).repeat(lengths), len(places) + columns * levels
    if levels * width < max(used / _DENSE_SHARE, _FEW_CELLS):
        of_columns = np.arange(levels)[:, None] + levels * np.arange(dummies, width)
        return Cells(width, levels), places * levels + level, of_columns
    start, column = np.append(0, np.cumsum(lengths + columns)), np.empty(used, np.int64)
    of_places = np.arange(len(places)) + columns * level
    of_columns = start[1:, None] - np.arange(columns, 0, -1)
    column[of_places], column[of_columns] = places, np.arange(dummies, width)
    return SparseCells(width, levels, start, column), of_places, of_columns
