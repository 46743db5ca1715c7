"""A factor's columns of Z: how rows load on the effects of its levels and terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.likelihood.sums.rows import Rows, totals_by
from ecpanel.numerics.compiled import Floats, Integers


class Means(NamedTuple):
    """What a sorted factor's terms have of its dummies' means."""

    shares: sparse.csr_array  # (m, levels): those means
    amounts: Floats  # (t,)


class Loadings(NamedTuple):
    """The loadings of m rows. Z has all the levels for the first term, then all for the next."""

    codes: Integers  # a row with −1 has no effect
    levels: int
    slopes: Floats | None = None  # (t, m); None for an intercept alone
    # If the levels are correlated, a root of their correlation. Z is then their dummies times it,
    # so that the effects of its columns are independent. Further rows are for levels that the fit
    # has not seen: they give the part of their effects that the seen ones predict.
    root: Floats | None = None
    fresh: Floats = np.empty(0)  # the variance that this leaves of each further level
    means: Means | None = None  # beside the `slopes`, which are then the dummies' own part

    @classmethod
    def of(cls, rows: Rows) -> list[Loadings]:
        """Return those of each factor."""
        slopes = rows.slopes or (None,) * len(rows.codes)
        return [cls(*factor) for factor in zip(rows.codes, rows.levels, slopes, strict=True)]

    @property
    def terms(self) -> Floats:
        """The (t, m) values of the terms."""
        return np.broadcast_to(1.0, (1, len(self.codes))) if self.slopes is None else self.slopes

    @property
    def is_linked(self) -> bool:
        """Whether a row's effect rests on other levels than its own."""
        return self.root is not None or self.means is not None

    @property
    def unexplained(self) -> Floats:
        """The variance of what is new in each row's effect, over the factor's variance.

        A row that has no level gets the mean variance of the fit's levels.
        """
        if self.root is None:
            return (self.codes < 0).astype(float)
        whole = np.sum(self.root[: self.levels] ** 2) / self.levels
        return np.concatenate([np.zeros(self.levels), self.fresh, [whole]])[self.codes]

    def extended(self, covariances: Floats, variances: Floats) -> Loadings:
        """Add further levels, given their covariances with the present ones and their variances."""
        assert self.root is not None
        further = np.linalg.lstsq(self.root, covariances.T, rcond=None)[0].T
        fresh = np.maximum(variances - np.sum(further**2, axis=1), 0.0)
        return self._replace(root=np.vstack([self.root, further]), fresh=fresh)

    def turned(self, turn: Floats) -> Loadings:
        """Return those of the terms Z @ turn. An intercept alone is never turned."""
        if self.slopes is None:
            return self
        means = self.means and self.means._replace(amounts=self.means.amounts @ turn)
        return self._replace(slopes=turn.T @ self.slopes, means=means)

    def part(self, rows: slice) -> Loadings:
        """Return those of some rows."""
        slopes = None if self.slopes is None else self.slopes[:, rows]
        means = self.means and self.means._replace(shares=self.means.shares[rows])
        return self._replace(codes=self.codes[rows], slopes=slopes, means=means)

    def _times(self, term: int, columns: Floats) -> Floats:
        return columns if self.slopes is None else columns * self.slopes[term]

    def totals(self, columns: Floats) -> Floats:
        """Return Z' times (c, m) columns, as (c, t, levels). Every row must have a level."""
        products = (self._times(term, columns) for term in range(len(self.terms)))
        totals = np.stack([totals_by(self.codes, self.levels, each) for each in products], axis=1)
        if self.means is not None:
            totals += (columns @ self.means.shares)[:, None] * self.means.amounts[:, None]
        return totals if self.root is None else totals @ self.root

    def values(self, effects: Floats) -> Floats:
        """Return Z times (c, t, levels) effects, as (c, m)."""
        effects = effects if self.root is None else effects @ self.root.T
        values = self._times(0, effects[:, 0, self.codes])
        for term in range(1, len(self.terms)):
            values += self._times(term, effects[:, term, self.codes])
        values[:, self.codes < 0] = 0.0
        if self.means is not None:
            values += (self.means.amounts @ effects) @ self.means.shares.T
        return values


def sum_effects(factors: Sequence[Loadings], tables: Sequence[Floats]) -> Floats:
    """Add up each row's effects, from a (c, t, levels) table for each factor."""
    return np.asarray(sum(own.values(table) for own, table in zip(factors, tables, strict=True)))


def each_term(factors: Sequence[Loadings]) -> tuple[tuple[Integers, ...], tuple[int, ...]]:
    """Return the codes and the numbers of levels, as if each term were a factor."""
    repeated = [own for own in factors for _ in own.terms]
    return tuple(own.codes for own in repeated), tuple(own.levels for own in repeated)


def plain_design(factors: Sequence[Loadings]) -> sparse.csr_array:
    """Return the factors' dummies times their terms, side by side."""
    each = [own if own.root is None else own._replace(levels=len(own.root)) for own in factors]
    codes, levels = each_term(each)
    stacked, values = np.column_stack(codes), np.hstack([own.terms.T for own in factors])
    columns, seen = stacked + (np.cumsum(levels) - levels), stacked >= 0
    start = np.arange(0, stacked.size + 1, len(codes))
    entries = np.where(seen, values, 0.0).ravel(), (columns * seen).ravel(), start
    design = sparse.csr_array(entries, shape=(len(stacked), sum(levels)))
    if all(own.means is None for own in factors):
        return design
    means = [
        amount * own.means.shares if own.means else sparse.csr_array((len(stacked), own.levels))
        for own in each
        for amount in (own.means.amounts if own.means else range(len(own.terms)))
    ]
    return (design + sparse.hstack(means, format="csr")).tocsr()


def times_roots(matrix: sparse.csr_array, factors: Sequence[Loadings]) -> sparse.csr_array:
    """Turn columns that stand for those dummies into those of Z."""
    if all(factor.root is None for factor in factors):
        return matrix
    roots = [
        sparse.eye_array(len(f.terms) * f.levels) if f.root is None else f.root for f in factors
    ]
    return (
        matrix @ sparse.csr_array(sparse.block_diag(list(map(sparse.csr_array, roots))))
    ).tocsr()


def design(factors: Sequence[Loadings]) -> sparse.csr_array:
    """Return the factors' columns of Z side by side."""
    return times_roots(plain_design(factors), factors)
