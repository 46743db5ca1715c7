"""Dummies, turned to the principal axes of their effects' covariance, which is then diagonal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.units.parts import Effect
from ecpanel.numerics.batches import times, transposed
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import principal_axes


class Span(NamedTuple):
    """A factor's dummies, one group after another."""

    columns: slice
    effect: Effect


class Directions(NamedTuple):
    """The derivatives E of one group's covariance, and the columns of all the groups."""

    columns: slice
    matrices: Floats


def times_groups(matrix: Floats, block: Floats) -> Floats:
    """Multiply each group of a matrix's columns by a small matrix."""
    return times(matrix.reshape(-1, len(block), *matrix.shape[2:]), block).reshape(matrix.shape)


def times_directions(factors: Sequence[Directions], matrix: Floats) -> Floats:
    """Return a matrix times each E."""
    products = np.zeros((sum(len(factor.matrices) for factor in factors), *matrix.shape))
    each = iter(products)
    for columns, directions in factors:
        part = matrix[:, columns].copy()
        for direction in directions:
            next(each)[:, columns] = times_groups(part, direction)
    return products


class Rotation:
    """The rotation at some ratios. `ratio` and `axis` are as the absorber takes them."""

    def __init__(self, spans: Sequence[Span], ratios: Floats) -> None:
        self._spans, count, batch = spans, spans[-1].columns.stop, ratios.shape[1:]
        self.matrices = [span.effect.at(ratios) for span in spans]
        self.ratio, self.axis = np.empty((count, *batch)), np.empty(count, np.int64)
        self.axes: list[Floats] = []
        self.directions: list[Directions] = []
        for (columns, _), matrix in zip(spans, self.matrices, strict=True):
            sizes, axes = principal_axes(matrix.value)
            self.ratio[columns].reshape(-1, *sizes.shape)[:] = np.maximum(sizes, 0.0)
            self.axis[columns].reshape(-1, len(sizes))[:] = columns.start + np.arange(len(sizes))
            turned = [times(times(axes, each), transposed(axes)) for each in matrix.gradient]
            self.axes.append(axes)
            self.directions.append(Directions(columns, np.array(turned)))

    def turn(self, matrix: Floats, back: bool = False) -> Floats:
        """Turn the dummies' columns to their principal axes, or back, in place."""
        for (columns, _), axes in zip(self._spans, self.axes, strict=True):
            if len(axes) > 1:
                turn = axes if back else transposed(axes)
                matrix[:, columns] = times_groups(matrix[:, columns], turn)
        return matrix

    def turn_both_sides(self, gram: Floats) -> None:
        """Turn the dummies' rows too."""
        self.turn(transposed(self.turn(gram)))
