"""A factor's columns of Z: how rows load on the effects of its levels and terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.likelihood.sums.rows import Rows, totals_by
from ecpanel.numerics.compiled import Floats, Integers


class Loadings(NamedTuple):
    """The loadings of m rows. Z has all the levels for the first term, then all for the next."""

    codes: Integers  # a row with −1 has no effect
    levels: int
    slopes: Floats | None = None  # (t, m); None for an intercept alone
    # If the levels are correlated, a root of their correlation. Z is then their dummies times it,
    # so that the effects of its columns are independent.
    root: Floats | None = None

    @classmethod
    def of(cls, rows: Rows) -> list[Loadings]:
        """Return those of each factor."""
        slopes = rows.slopes or (None,) * len(rows.codes)
        return [cls(*factor) for factor in zip(rows.codes, rows.levels, slopes, strict=True)]

    @property
    def terms(self) -> Floats:
        """The (t, m) values of the terms."""
        return np.broadcast_to(1.0, (1, len(self.codes))) if self.slopes is None else self.slopes

    def turned(self, turn: Floats) -> Loadings:
        """Return those of the terms Z @ turn. An intercept alone is never turned."""
        return self if self.slopes is None else self._replace(slopes=turn.T @ self.slopes)

    def part(self, rows: slice) -> Loadings:
        """Return those of some rows."""
        slopes = None if self.slopes is None else self.slopes[:, rows]
        return self._replace(codes=self.codes[rows], slopes=slopes)

    def _times(self, term: int, columns: Floats) -> Floats:
        return columns if self.slopes is None else columns * self.slopes[term]

    def totals(self, columns: Floats) -> Floats:
        """Return Z' times (c, m) columns, as (c, t, levels). Every row must have a level."""
        products = (self._times(term, columns) for term in range(len(self.terms)))
        totals = np.stack([totals_by(self.codes, self.levels, each) for each in products], axis=1)
        return totals if self.root is None else totals @ self.root

    def values(self, effects: Floats) -> Floats:
        """Return Z times (c, t, levels) effects, as (c, m)."""
        effects = effects if self.root is None else effects @ self.root.T
        values = self._times(0, effects[:, 0, self.codes])
        for term in range(1, len(self.terms)):
            values += self._times(term, effects[:, term, self.codes])
        values[:, self.codes < 0] = 0.0
        return values


def sum_effects(factors: Sequence[Loadings], tables: Sequence[Floats]) -> Floats:
    """Add up each row's effects, from a (c, t, levels) table for each factor."""
    return np.asarray(sum(own.values(table) for own, table in zip(factors, tables, strict=True)))


def each_term(factors: Sequence[Loadings]) -> tuple[tuple[Integers, ...], tuple[int, ...]]:
    """Return the codes and the numbers of levels, as if each term were a factor."""
    repeated = [own for own in factors for _ in own.terms]
    return tuple(own.codes for own in repeated), tuple(own.levels for own in repeated)


def design(factors: Sequence[Loadings]) -> sparse.csr_array:
    """Return the factors' columns of Z side by side."""
    codes, levels = each_term(factors)
    stacked, values = np.column_stack(codes), np.hstack([own.terms.T for own in factors])
    columns, seen = stacked + (np.cumsum(levels) - levels), stacked >= 0
    start = np.arange(0, stacked.size + 1, len(codes))
    entries = np.where(seen, values, 0.0).ravel(), (columns * seen).ravel(), start
    dummies = sparse.csr_array(entries, shape=(len(stacked), sum(levels)))
    if all(factor.root is None for factor in factors):
        return dummies
    roots = [
        sparse.eye_array(len(f.terms) * f.levels) if f.root is None else f.root for f in factors
    ]
    return dummies @ sparse.csr_array(sparse.block_diag(list(map(sparse.csr_array, roots))))
