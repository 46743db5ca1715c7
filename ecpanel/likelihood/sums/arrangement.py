"""The arrow that nesting makes of the dummies' cross-product.

With firms in industries and an effect for each industry and year, the dummies of two industries
meet only through the years. Their cross-product is then a small dense *block* for each industry,
with the years as a shared *border*. It is stored as one matrix for each block, over that block's
dummies and then the border's; the border's own square is the sum of the blocks' shares.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ecpanel.likelihood.sums.nesting import Nesting
from ecpanel.likelihood.sums.strata import UNUSED
from ecpanel.numerics.compiled import Floats, Integers

# Dummies, by whether the blocks are visited in compiled code. A narrower one isn't worth a visit.
_NARROWEST = {True: 8, False: 48}
_BLOCK_WORK = 3  # how much more a block takes than a border of the same size


@dataclass(frozen=True, eq=False)
class Blocks:
    """Where each dummy is stored. The border holds the last ones, those of the smallest factors."""

    nested: Integers  # (blocks, width): the dummy in each place of each block
    border: int
    count: int  # of dummies

    @classmethod
    def dense(cls, count: int) -> Blocks:
        """Return the arrangement with every dummy in the border."""
        return cls(np.empty((1, 0), np.int64), count, count)

    @classmethod
    def of_groups(cls, groups: Integers) -> Blocks:
        """Return the arrangement with a block for each group of dummies, and no border."""
        sizes, dummies = np.bincount(groups), np.argsort(groups, kind="stable")
        nested = np.full((len(sizes), sizes.max()), UNUSED)
        nested[np.arange(sizes.max()) < sizes[:, None]] = dummies
        return cls(nested, 0, len(groups))

    @property
    def width(self) -> int:
        """The number of places in a block, before the border's."""
        return self.nested.shape[1]

    @property
    def size(self) -> int:
        """The number of places in a block, with the border's."""
        return self.width + self.border

    @cached_property
    def members(self) -> Integers:
        """The dummy in each place, of shape (blocks, size)."""
        border = np.arange(self.count - self.border, self.count)
        return np.hstack([self.nested, np.tile(border, (len(self.nested), 1))])

    @cached_property
    def block(self) -> Integers:
        """Each dummy's block; for one of the border, the first."""
        block = np.zeros(self.count + 1, np.int32)  # the spare entry takes the unused places
        block[self.nested] = np.arange(len(self.nested))[:, None]
        return block[:-1]

    @cached_property
    def place(self) -> Integers:
        """Each dummy's place in its block."""
        place = np.empty(self.count + 1, np.int32)
        place[self.members] = np.arange(self.size)
        return place[:-1]

    def cost(self, columns: int) -> float:
        """Return roughly the multiplications that it takes to eliminate the dummies."""
        blocks = len(self.nested) * (self.size + columns) ** 3 if self.width else 0
        return float(_BLOCK_WORK * blocks + (self.border + columns) ** 3)

    def gather(self, values: Floats) -> Floats:
        """Lay out a row for each dummy as (blocks, size, columns)."""
        return np.vstack([values, np.zeros(values.shape[1])])[self.members]

    def scatter(self, values: Floats) -> Floats:
        """Add up rows that are laid out as (blocks, size, columns), into one for each dummy."""
        totals = np.zeros((self.count + 1, values.shape[2]))
        totals[self.nested] = values[:, : self.width]
        totals[self.count - self.border : -1] = values[:, self.width :].sum(axis=0)
        return totals[:-1]

    def store(self, cross: sparse.sparray) -> Floats:
        """Lay out a cross-product of the dummies as (blocks, size, size)."""
        entries, stored = cross.tocoo(), np.zeros((len(self.nested), self.size, self.size))
        block = np.maximum(self.block[entries.row], self.block[entries.col])
        stored[block, self.place[entries.row], self.place[entries.col]] = entries.data
        return stored


def _pack(groups: Integers, narrowest: int) -> Integers:
    """Put groups of dummies into blocks, as many to a block as fit in the widest group's space."""
    sizes = np.bincount(groups)
    room, blocks, used, width = max(sizes.max(), narrowest), 0, 0, 0
    block, first_place = np.empty_like(sizes), np.empty_like(sizes)
    for group, size in enumerate(sizes.tolist()):
        if used + size > room:
            blocks, used = blocks + 1, 0
        block[group], first_place[group] = blocks, used
        used += size
        width = max(width, used)
    dummies = np.argsort(groups, kind="stable")
    within = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    nested = np.full((blocks + 1, width), UNUSED)
    nested[block[groups[dummies]], first_place[groups[dummies]] + within] = dummies
    return nested


def arrange(nesting: Nesting, columns: int, compiled: bool = True) -> Blocks:
    """Try ever more of the smallest factors as the border, and return the cheapest arrangement."""
    count = sum(nesting.levels[1:])
    options = [Blocks.dense(count)]
    if nesting.links is not None:
        from scipy.sparse.csgraph import connected_components

        for inside in np.cumsum(nesting.levels[1:]).tolist():
            groups = connected_components(nesting.links[:inside, :inside], directed=False)[1]
            nested = _pack(groups, max(count - inside + columns, _NARROWEST[compiled]))
            options.append(Blocks(nested, count - inside, count))
    return min(options, key=lambda blocks: blocks.cost(columns))
