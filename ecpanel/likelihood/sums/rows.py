"""A panel's rows as the likelihood reads them.

A *factor* groups the rows into levels, each with a random effect. The factors are ranked by their
number of levels, except that errors which link an entity's rows put it first. The first, the
*major* one, is eliminated in closed form. The levels of the others are numbered one after another,
and are called the *dummies*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ecpanel.data import Layout
from ecpanel.data.sampling import Sampling
from ecpanel.data.tables.indicators import Indicators, spread_out
from ecpanel.data.tables.labels import Coded
from ecpanel.numerics.compiled import Floats, Integers, kernel

_CHUNK_CELLS = 2**15  # values handled at a time, so that each pass works in the cache
UNWEIGHTED = np.empty(0)


@dataclass(frozen=True)
class Rows:
    """Some rows of a panel, with all the rows of each major level among them."""

    values: Floats  # (k, n): the regressors, then y, without the columns of any `sets`
    # int32, by factor. Every major code is in use; the others are shared by all parts of a panel.
    codes: tuple[Integers, ...]
    levels: tuple[int, ...]
    weights: Floats | None
    position: Integers | None = None  # on the calendar, if the errors link an entity's rows
    sets: tuple[Indicators, ...] = ()
    # Empty without slopes. Else, by factor, the (t, n) values of its terms; None for an intercept.
    slopes: tuple[Floats | None, ...] = ()
    sampling: Sampling | None = None  # only a pseudo-likelihood reads it

    def terms(self, factor: int) -> Floats:
        """Return the (t, n) values of a factor's terms."""
        own = self.slopes[factor] if self.slopes else None
        return np.ones((1, len(self.codes[0]))) if own is None else own

    @property
    def width(self) -> int:
        """The number of columns, k."""
        return len(self.values) + sum(len(own.places) for own in self.sets)

    def columns(self, part: slice = slice(None)) -> Floats:
        """Return all the columns for a stretch of rows."""
        return spread_out(self.values, self.sets, part)

    def chunks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield consecutive stretches of rows, with their weights (empty if there are none)."""
        columns, count = self.width, self.values.shape[1]
        length = max(_CHUNK_CELLS // columns, 16 * columns)
        for start in range(0, count, length):
            part = slice(start, start + length)
            yield part, UNWEIGHTED if self.weights is None else self.weights[part]

    def dummies(self) -> list[Integers]:
        """Return each row's dummy, for each factor but the major one."""
        spans = dummy_spans(self.levels)
        return [c + s.start if s.start else c for c, s in zip(self.codes[1:], spans, strict=True)]

    def without_major(self) -> Rows:
        """Return the rows with the next factor as the major one."""
        return replace(self, codes=self.codes[1:], levels=self.levels[1:], slopes=self.slopes[1:])

    def by_major(self, values: np.ndarray) -> np.ndarray:
        """Return for each major level the value in one of its rows."""
        picked = np.empty(self.levels[0], values.dtype)
        picked[self.codes[0]] = values
        return picked


# Applies a function to each part of the rows, wherever they are, and adds the results.
Fold = Callable[[Callable[[Rows], Any]], Any]


class _Keyed(Protocol):
    @property
    def dense(self) -> Floats: ...
    @property
    def sets(self) -> tuple[Indicators, ...]: ...
    @property
    def keys(self) -> Mapping[str, Coded]: ...
    @property
    def weights(self) -> Floats | None: ...
    @property
    def position(self) -> Integers | None: ...
    @property
    def slopes(self) -> Mapping[str, Floats]: ...


def rows_of(panel: _Keyed, layout: Layout) -> Rows:
    """Hand the arrays of a panel, or of a piece of one, to the likelihood without copying them."""
    keys = [panel.keys[factor] for factor in layout.ranked]
    codes, levels = tuple(key.codes for key in keys), tuple(len(key.labels) for key in keys)
    slopes = tuple(map(panel.slopes.get, layout.ranked)) if layout.slopes else ()
    return Rows(panel.dense, codes, levels, panel.weights, panel.position, panel.sets, slopes)


class Order(NamedTuple):
    """How rows follow one another in time."""

    rows: Integers  # the rows, in order
    gaps: Floats  # the distinct distances from the row before, with 0 for an entity's first
    link: Integers  # each row's place in those


def order_in_time(rows: Rows, unit: float, block: Integers | None = None) -> Order:
    """Sort the rows by entity and time, within their blocks. `unit` steps make one period."""
    assert rows.position is not None
    order = np.lexsort((rows.position, rows.codes[0], *([] if block is None else [block])))
    follows = np.diff(rows.codes[0][order], prepend=-1) == 0
    distances = np.diff(rows.position[order], prepend=0) * follows
    gaps, link = np.unique(distances, return_inverse=True)
    return Order(order, gaps / unit, link)


def dummy_spans(levels: tuple[int, ...]) -> list[slice]:
    """Return where the dummies of each factor but the major one lie."""
    return [slice(sum(levels[1:end]), sum(levels[1 : end + 1])) for end in range(1, len(levels))]


def indicators(codes: Sequence[Integers], levels: Sequence[int]) -> sparse.csr_array:
    """Return the factors' dummies side by side. A code of −1 gives a row of zeros."""
    stacked = np.column_stack(codes)
    columns, seen = stacked + (np.cumsum(levels) - levels), stacked >= 0
    start = np.arange(0, stacked.size + 1, len(codes))
    entries = seen.ravel().astype(float), (columns * seen).ravel(), start
    return sparse.csr_array(entries, shape=(len(stacked), sum(levels)))


@kernel(seconds=1)
def add_by_level(block: Floats, codes: Integers, weights: Floats, totals: Floats) -> None:
    """Add each weighted row of `block` to its level's totals, and its weight to the last column."""
    columns = block.shape[1]
    for row in range(len(codes)):
        level, weight = codes[row], weights[row] if len(weights) else 1.0
        for j in range(columns):
            totals[level, j] += weight * block[row, j]
        totals[level, columns] += weight


def totals_by(codes: Integers, count: int, columns: Floats) -> Floats:
    """Sum each of c columns, given as (c, n), by level."""
    totals = np.empty((len(columns), count))
    for total, column in zip(totals, columns, strict=True):
        total[:] = np.bincount(codes, column, count)
    return totals
