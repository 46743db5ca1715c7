"""From rows to the sums of each major level and each sparse dummy.

The *columns* are the small factors' dummies and then M, K in all.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.likelihood.iterative.system import Cross, SparseSystem, off_diagonal
from ecpanel.likelihood.sums.rows import UNWEIGHTED, Rows, add_by_level, dummy_spans, indicators
from ecpanel.numerics.compiled import Floats, Integers, kernel
from ecpanel.numerics.conjugate import SparseRows
from ecpanel.numerics.memory import piece_length, pieces

_MOST_DENSE = 100  # dummies that ride along as columns


def count_sparse(levels: tuple[int, ...]) -> int:
    """Count the factors that are not small: the major one, the next, and any with many levels."""
    return next(f for f in range(2, len(levels) + 1) if sum(levels[f:]) <= _MOST_DENSE)


@kernel(seconds=1)
def _links(
    pattern: SparseRows, cells: SparseRows, levels: SparseRows, overlaps: SparseRows, taken: Floats
) -> Floats:
    """Return the entries of cells' diag(taken) cells − overlaps, with zeros on the diagonal."""
    values, row = np.empty(len(pattern.column)), np.zeros(len(pattern.start) - 1)
    for dummy in range(len(row)):
        for entry in range(levels.start[dummy], levels.start[dummy + 1]):
            level = levels.column[entry]
            weight = taken[level] * levels.value[entry]
            for cell in range(cells.start[level], cells.start[level + 1]):
                row[cells.column[cell]] += weight * cells.value[cell]
        for entry in range(overlaps.start[dummy], overlaps.start[dummy + 1]):
            row[overlaps.column[entry]] -= overlaps.value[entry]
        row[dummy] = 0.0
        for entry in range(pattern.start[dummy], pattern.start[dummy + 1]):
            values[entry], row[pattern.column[entry]] = row[pattern.column[entry]], 0.0
    return values


@dataclass(frozen=True, eq=False)
class Crossing:
    """How the L major levels and the q sparse dummies meet. Its ratios are theirs alone."""

    rows: Rows
    most: int | None = None  # of its factors, if any further ones are to be columns

    @cached_property
    def factors(self) -> int:
        """The number of its factors, with the major one."""
        return self.most or count_sparse(self.rows.levels)

    @property
    def count(self) -> int:
        """The number of its ratios."""
        return self.factors

    @cached_property
    def spans(self) -> list[slice]:
        """Where each sparse factor's dummies lie."""
        return dummy_spans(self.rows.levels[: self.factors])

    def each_dummy(self, ratios: Floats) -> Floats:
        """Return each sparse dummy's ratio."""
        return np.repeat(ratios[1:], self.rows.levels[1 : self.factors])

    def design(self, first: int, last: int | None = None) -> sparse.csr_array:
        """Return the rows' dummies of some factors."""
        design = indicators(self.rows.codes[first:last], self.rows.levels[first:last])
        indices = design.indices.astype(np.int32), design.indptr.astype(np.int32)
        return sparse.csr_array((design.data, *indices), design.shape)

    def weighted(self, design: sparse.csr_array) -> sparse.csr_array:
        """Return dummies times the rows' weights."""
        weights = self.rows.weights
        return design if weights is None else sparse.diags_array(weights) @ design

    @cached_property
    def weights(self) -> Floats:
        """Each major level's total weight."""
        return np.bincount(self.rows.codes[0], self.rows.weights).astype(float)

    @cached_property
    def cells(self) -> sparse.csr_array:
        """The (L, q) weights that a major level and a dummy share."""
        return self.design(0, 1).T.tocsr() @ self.weighted(self.design(1, self.factors))

    @cached_property
    def overlaps(self) -> sparse.csr_array:
        """The (q, q) weights that two dummies share."""
        dummies = self.design(1, self.factors)
        return dummies.T.tocsr() @ self.weighted(dummies)

    @cached_property
    def pairs(self) -> float:
        """The number of pairs of dummies that meet in a major level, counted in each."""
        lengths = np.diff(self.cells.indptr).astype(float)
        return float(lengths @ (lengths - 1))

    @cached_property
    def _movers(self) -> Integers:
        return np.flatnonzero(np.diff(self.cells.indptr) > 1)

    @cached_property
    def _moves(self) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        """The cells of the levels that link dummies, their transpose, and the pattern of C."""
        cells = self.cells[self._movers]
        transposed = cells.T.tocsr()
        return cells, transposed, transposed @ cells

    @cached_property
    def _diagonals(self) -> tuple[Floats, sparse.csc_array]:
        """The within part of C's diagonal, and each level's factor of its between part."""
        within = self.cells.copy()
        within.data *= 1.0 - within.data / self.weights.repeat(np.diff(within.indptr))
        return within.sum(axis=0).clip(0.0), self.cells.power(2).T

    def between(self, ratio: float) -> Floats:
        """Return the weight of each level's squared totals, at the major ratio."""
        return 1.0 / (self.weights * (1.0 + ratio * self.weights))

    def spread(self, weights: Floats, totals: Floats) -> Floats:
        """Return cells' diag(weights) totals: the dummies' shares of the major levels' totals."""
        cells = self.cells
        values = cells.data * weights.repeat(np.diff(cells.indptr))
        return sparse.csr_array((values, cells.indices, cells.indptr), cells.shape).T @ totals

    def cross(self, ratio: float) -> Cross:
        """Return C at the major ratio, which may be infinite."""
        between, (cells, transposed, pattern) = self.between(ratio), self._moves
        weights = self.weights[self._movers]
        taken = 1.0 / weights if ratio == np.inf else ratio / (1.0 + ratio * weights)
        rows = SparseRows.of
        values = _links(rows(pattern), rows(cells), rows(transposed), rows(self.overlaps), taken)
        links = sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
        within, squares = self._diagonals
        found = Cross(within + squares @ between, links)
        if links.nnz <= 2 * cells.nnz + self.overlaps.nnz:
            return found
        halves = sparse.diags_array(np.sqrt(taken)) @ cells
        return found._replace(factors=(-off_diagonal(self.overlaps), halves))

    # A sorted factor overrides the rest, as it has two effects for each dummy.

    def equations(self, ratio: float) -> Cross:
        """Return the cross-product of the effects' columns at the major ratio."""
        return self.cross(ratio)

    def system(self, ratios: Floats, cross: Cross | None = None) -> SparseSystem:
        """Return the equations at some ratios. That cross-product may be known."""
        return SparseSystem(cross or self.equations(ratios[0]), self.each_dummy(ratios))

    def joined(self, within: Floats, between: Floats) -> Floats:
        """Return the effects' totals, given the dummies' within and between the major levels."""
        return within + between

    def on_means(self, effects: Floats) -> Floats:
        """Return the effect that each dummy has on the major levels' means."""
        return effects

    def directed(self, totals: Floats) -> list[Floats]:
        """Return totals times the derivative of Γ in each ratio but the major one."""
        return [totals * self.each_dummy(unit)[:, None] for unit in np.eye(self.count)[1:]]

    def moves(self, ratios: Floats) -> Floats:
        """Return as rows some independent changes of the ratios that would each about double V."""
        weights = [self.weights, *(self.overlaps.diagonal()[span] for span in self.spans)]
        return np.diag(ratios + [own.sum() / (own @ own) for own in weights])


class ColumnSums(NamedTuple):
    """The columns' totals, and the sums of their deviations from the major levels' means."""

    totals: Floats  # (L, K)
    within: Floats  # (K, K)
    by_dummy: Floats  # (q, K)

    @classmethod
    def of(cls, crossing: Crossing, basis: Floats, response: Floats | None = None) -> ColumnSums:
        """Sum M = [X y] @ basis, in which `response` may replace the last column."""
        rows, first = crossing.rows, crossing.factors
        dense, major = sum(rows.levels[first:]), rows.codes[0]
        width, dummies = dense + len(basis), rows.dummies()

        def chunks() -> Iterator[tuple[slice, Floats, Floats]]:
            for part in pieces(len(major), piece_length(width)):
                values = np.zeros((part.stop - part.start, width))
                values[:, dense:] = rows.columns(part).T @ basis
                if response is not None:
                    values[:, -1] = response[part]
                for dummy in dummies[first - 1 :]:
                    values[np.arange(len(values)), dummy[part] - crossing.spans[-1].stop] = 1.0
                yield part, UNWEIGHTED if rows.weights is None else rows.weights[part], values

        totals = np.zeros((rows.levels[0], width + 1))
        for part, weights, values in chunks():
            add_by_level(values, major[part], weights, totals)
        means = totals[:, :-1] / totals[:, -1:]
        within, by_dummy = np.zeros((width, width)), np.zeros((crossing.spans[-1].stop, width + 1))
        for part, weights, values in chunks():
            values -= means[major[part]]
            within += (values.T * weights if len(weights) else values.T) @ values
            for dummy in dummies[: first - 1]:
                add_by_level(values, dummy[part], weights, by_dummy)
        return cls(totals[:, :-1].copy(), within, by_dummy[:, :-1].copy())
