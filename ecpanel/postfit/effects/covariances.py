"""The covariance, given the data, of sparse combinations of the dummies' effects."""

from __future__ import annotations

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.likelihood.sums.henderson import BlockSystem
from ecpanel.numerics.compiled import Floats, Integers, kernel
from ecpanel.numerics.conjugate import SparseRows
from ecpanel.postfit.effects.probed import ProbedEntries, probed_entry


class BlockEntries(NamedTuple):
    """The matrix K of a `BlockSystem`."""

    within: Floats
    links: Floats
    block: Integers
    place: Integers

    @classmethod
    def of(cls, system: BlockSystem) -> BlockEntries:
        """Invert the system."""
        within, links = map(np.ascontiguousarray, system.covariance())
        return cls(within, links, system.blocks.block, system.blocks.place)


class DummyCovariance(NamedTuple):
    """The matrix K, which is never formed whole."""

    entries: BlockEntries | ProbedEntries

    def between(self, left: sparse.csr_array, right: sparse.csr_array, pairs: Integers) -> Floats:
        """Return left[i] K right[pairs[i]]' for each row i, or 0 where `pairs` has −1."""
        sides = SparseRows.of(left), SparseRows.of(right)
        return _between(self.entries, *sides, pairs.astype(np.int64))

    def of_rows(self, matrix: sparse.csr_array) -> Floats:
        """Return the variance of each row's combination."""
        return self.between(matrix, matrix, np.arange(matrix.shape[0]))

    def by_level(self, matrix: sparse.csr_array, terms: int) -> Floats:
        """Return the (t, t, levels) covariances of rows that are in the order of a factor's Z."""
        levels = matrix.shape[0] // terms
        level = np.tile(np.arange(levels), terms)
        found = [self.between(matrix, matrix, level + term * levels) for term in range(terms)]
        return np.reshape(found, (terms, terms, levels))


@kernel(seconds=1.5)
def _between(entries: Any, left: SparseRows, right: SparseRows, pairs: Integers) -> Floats:
    found = np.zeros(len(pairs))
    for row, other in enumerate(pairs):
        if other >= 0:
            for i in range(left.start[row], left.start[row + 1]):
                for j in range(right.start[other], right.start[other + 1]):
                    entry = _entry(entries, left.column[i], right.column[j])
                    found[row] += left.value[i] * entry * right.value[j]
    return found


@singledispatch
def _entry(entries: Any, first: int, second: int) -> float:
    """Return one entry of K."""
    raise TypeError(type(entries))


_entry.register(ProbedEntries, probed_entry)


@_entry.register(BlockEntries)
def _block_entry(entries: BlockEntries, first: int, second: int) -> float:
    _, width, border = entries.links.shape
    one, two = entries.block[first], entries.block[second]
    i, j = entries.place[first], entries.place[second]
    if one == two or i >= width or j >= width:
        return entries.within[max(one, two), i, j]
    entry = 0.0
    for shared in range(border):
        entry += entries.within[one, i, width + shared] * entries.links[two, j, shared]
    return entry
