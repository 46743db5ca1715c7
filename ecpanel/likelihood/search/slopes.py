"""Where the search for the maxima starts, in a model with slopes and independent errors."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.domain import ParameterBlock, effect_entries
from ecpanel.likelihood.search.maxima import WITHIN_RATIO
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import entry_axes, spectrum, unpack

_FEW_LEVELS = 50  # with fewer, singular maxima in different directions can coexist


class SlopeStarts(NamedTuple):
    """The effects' blocks, each factor's number of levels, and the weight of all the rows."""

    blocks: tuple[ParameterBlock, ...]
    levels: tuple[int, ...]
    weight: float

    def unshrunk(self, ratio: float) -> Floats:
        """Return ratios that give an average level this multiple of its errors' variance."""
        factor, row, column = effect_entries(self.blocks).T
        return (row == column) * ratio * np.array(self.levels)[factor] / self.weight

    def principal_axes(self, variances: Floats) -> tuple[list[Floats], Floats]:
        """Return for each factor its terms' axes as columns, and moments that lie along them.

        No term's moment is below the variance that an average level's errors have.
        """
        factor, row, _ = effect_entries(self.blocks).T
        rotations = [np.eye(row[factor == rank].max() + 1) for rank in range(len(self.levels))]
        along, first = np.zeros(len(factor)), 0
        for block in self.blocks:
            order = len(block.terms)
            sizes, axes = spectrum(unpack(variances, first, order))
            rotations[block.factor or 0][np.ix_(block.terms, block.terms)] = axes
            along[first : first + order], first = sizes, first + len(block.names)
        return rotations, np.append(np.maximum(along, self.unshrunk(variances[-1])), variances[-1])

    def around(self, moments: Floats) -> tuple[Floats, Floats]:
        """Return the moments, the pooled and the within fit, and singular matrices.

        Also return the mixtures of those two fits, in which one block goes its own way.
        """
        resid, sizes = moments[-1], [len(block.names) for block in self.blocks]
        large = np.maximum(resid * self.unshrunk(WITHIN_RATIO), 10 * moments[:-1])
        each = np.repeat(np.eye(len(sizes)), sizes, axis=1)
        extremes = np.unique(
            np.vstack([0 * large, large, each * large, (1 - each) * large]), axis=0
        )
        starts = np.column_stack([extremes, np.full(len(extremes), resid)])
        return np.vstack([moments, starts[[0, -1]], *self._singular(moments)]), starts[1:-1]

    def _singular(self, moments: Floats) -> Iterator[Floats]:
        """Yield matrices of rank one, along each term and between each two."""
        first = 0
        for block in self.blocks:
            order, span = len(block.terms), slice(first, first := first + len(block.names))
            if order == 1 or self.levels[block.factor or 0] >= _FEW_LEVELS:
                continue
            axes, (rows, columns) = np.eye(order), entry_axes(order)
            pairs = product(combinations(axes, 2), (1, -1))
            for axis in [*axes, *(one + sign * two for (one, two), sign in pairs)]:
                start = moments.copy()
                loadings = axis * np.sqrt(moments[span][:order])
                start[span] = loadings[rows] * loadings[columns]
                yield start
