"""Predicted effects, from Henderson's mixed-model equations on the rows.

Variances here are in units of the residual one. Each factor's t terms are taken along the principal
axes of their covariance, so that they are uncorrelated and each has a *ratio*, which may be 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.covariance.row_errors import RowErrors
from ecpanel.likelihood.iterative.sums import count_sparse
from ecpanel.likelihood.iterative.system import Cross, SparseSystem
from ecpanel.likelihood.sums.arrangement import Blocks, arrange
from ecpanel.likelihood.sums.henderson import BlockSystem
from ecpanel.likelihood.sums.nesting import Nesting
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import spectrum
from ecpanel.numerics.tolerances import UNSHRUNK
from ecpanel.postfit.effects.covariances import BlockEntries, DummyCovariance
from ecpanel.postfit.effects.level_matrices import (
    block_diagonal,
    kept_shares,
    product,
    shrinkage_roots,
)
from ecpanel.postfit.effects.loadings import (
    Loadings,
    design,
    each_term,
    plain_design,
    sum_effects,
    times_roots,
)
from ecpanel.postfit.effects.probed import ProbedEntries

_DENSE_SHARE = 0.2  # of cells in use, from which dense products are the faster
_FACTORED = 3000.0**3  # the cost up to which solver="auto" factors the equations, once
_NO_SHRINKAGE = 1e30  # for a major factor of one term, which needs no ridge
_STEP, _TAIL = 0.65, 15.0  # of the integral for V^-½
_PLAIN = 1e-4  # the loading below which V is as good as I


class Factor(NamedTuple):
    """A factor in its principal terms."""

    loadings: Loadings
    ratios: Floats  # (t,)
    axes: Floats  # (t, t), orthogonal: the given terms' effects are these times the principal ones
    without_effect: bool = (
        False  # it only groups the errors, and has no effect even if those are fixed
    )

    @classmethod
    def of(cls, loadings: Loadings, covariance: Floats) -> Factor:
        """Turn terms whose effects have this covariance, over the residual variance."""
        ratios, axes = spectrum(covariance)
        return cls(loadings.turned(axes), ratios, axes)


class Split(NamedTuple):
    """What the factors explain of c columns M."""

    effects: list[Floats]  # by factor, (c, t, levels): the predicted effects
    totals: list[Floats]  # likewise: Z'V⁻¹M, which is the effects over their ratio
    remainder: Floats  # (c, n): the columns less their effects
    solved: Floats  # (c, n): V⁻¹M


class Effects:
    """The equations for some factors, of which the first is the major one."""

    def __init__(self, factors: Sequence[Factor], errors: RowErrors, solver: str = "exact") -> None:
        self.factors, self.errors, self._solver = factors, errors, solver
        self.loadings = [factor.loadings for factor in factors]
        major = self.loadings[0]
        self._grams = major.totals(errors.weigh(major.terms))
        self._roots = shrinkage_roots(self._grams, factors[0].ratios)
        ends = np.cumsum([0, *(len(own.terms) * own.levels for own in self.loadings[1:])])
        self._spans = [slice(*span) for span in pairwise(ends)]
        if self._spans:
            self._eliminate_major()

    def _arrangement(self) -> Blocks:
        if any(factor.is_linked for factor in self.loadings):
            return Blocks.dense(self._spans[-1].stop)
        codes, levels = each_term([self.loadings[0]._replace(slopes=None), *self.loadings[1:]])
        rows = replace(self.errors.rows, codes=codes, levels=levels, slopes=())
        return arrange(Nesting.of(rows), rows.width)

    def _eliminate_major(self) -> None:
        others = self.loadings[1:]
        self._dummies = dummies = plain_design(others)
        weighted = self.errors.weigh_dummies(dummies)
        self._cells = times_roots((design(self.loadings[:1]).T @ weighted).tocsr(), others)
        self._halves = halves = block_diagonal(self._roots.swapaxes(0, 1)) @ self._cells
        if halves.nnz > _DENSE_SHARE * np.prod(halves.shape):
            formed = halves.toarray()
            explained = sparse.csr_array(formed.T @ formed)
        else:
            explained = halves.T @ halves
        whole = times_roots(times_roots(dummies.T @ weighted, others).T, others).T
        self._cross = (whole - explained).tocsr()
        blocks = self._arrangement()
        ratios = np.concatenate([f.ratios.repeat(f.loadings.levels) for f in self.factors[1:]])
        self._system: BlockSystem | SparseSystem
        if self._solver == "exact" or (self._solver == "auto" and blocks.cost(0) < _FACTORED):
            self._system = BlockSystem(blocks, blocks.store(self._cross), ratios)
        else:
            self._system = SparseSystem(Cross.of(self._cross), ratios)

    def _with_ratios(self, ratios: Sequence[Floats]) -> Effects:
        pairs = zip(self.factors, ratios, strict=True)
        return Effects(
            [factor._replace(ratios=own) for factor, own in pairs], self.errors, self._solver
        )

    def rough_grams(self, factor: int) -> Floats:
        """Return each level's Z'WZ, as (t, t, levels), with the diagonal of the precision as W."""
        own = self.loadings[factor]._replace(root=None)
        if own.means is not None:  # there W is the precision given the major effects
            places = np.arange(len(own.terms) * own.levels).reshape(-1, own.levels)
            rows, columns = np.broadcast_arrays(places[:, None], places)
            cross = self._cross[self._spans[factor - 1], self._spans[factor - 1]]
            return np.reshape(cross[rows.ravel(), columns.ravel()], rows.shape)
        return own.totals(own.terms * self.errors.precision.diagonal())

    def fixed(self) -> Effects:
        """Return the limit in which nothing is shrunk: the fixed-effects fit."""
        grams = map(self.rough_grams, range(len(self.factors)))
        ratios = [UNSHRUNK / np.diagonal(own).max(axis=0) for own in grams]
        if len(ratios[0]) == 1:
            ratios[0] *= _NO_SHRINKAGE / UNSHRUNK * (not self.factors[0].without_effect)
        factors = [
            factor._replace(loadings=factor.loadings._replace(root=None), ratios=unshrunk)
            for factor, unshrunk in zip(self.factors, ratios, strict=True)
        ]
        return Effects(factors, self.errors, self._solver)

    def only(self, factors: Sequence[int]) -> Effects:
        """Return the equations without the other factors."""
        return Effects([self.factors[factor] for factor in factors], self.errors, self._solver)

    def _solve(self, totals: list[Floats]) -> list[Floats]:
        """Return the effects, by factor, of columns with these weighted (c, t, levels) totals."""
        (major, *others), effects = totals, []
        half = np.einsum("jil,cjl->cil", self._roots, major)
        if others:
            right = np.hstack([own.reshape(len(own), -1) for own in others]).T
            flat = half.reshape(len(half), -1).T
            right = right - self._halves.T @ flat
            if isinstance(self._system, SparseSystem):
                dummies = self._system.effects(right, np.linalg.norm(flat, axis=0))
            else:
                dummies = self._system.effects(right)
            half -= (self._halves @ dummies).T.reshape(half.shape)
            pairs = zip(self._spans, others, strict=True)
            effects = [dummies[span].T.reshape(own.shape) for span, own in pairs]
        return [np.einsum("ijl,cjl->cil", self._roots, half), *effects]

    def forecast_weights(self, new: Sequence[Loadings], carried: sparse.csr_array) -> Floats:
        """Return the (m, n) weights by which new rows' effects and carried errors follow from y."""
        direct = carried.toarray()
        loadings = [
            design([own]).toarray().reshape(len(direct), -1, own.levels) - fitted.totals(direct)
            for own, fitted in zip(new, self.loadings, strict=True)
        ]
        return direct + self.errors.weigh(sum_effects(self.loadings, self._solve(loadings)))

    def split(self, columns: Floats) -> Split:
        """Predict the effects of each of c columns, given as (c, n)."""
        effects = self._solve(self._totals(self.errors.weigh(columns)))
        remainder = columns.copy()
        for table, own in zip(effects, self.loadings, strict=True):
            remainder -= own.values(table)
        solved = self.errors.weigh(remainder)
        totals = []
        for table, (own, ratios, *_) in zip(effects, self.factors, strict=True):
            found = np.empty_like(table) if ratios.all() else own.totals(solved)
            totals.append(np.divide(table, ratios[:, None], out=found, where=ratios[:, None] > 0))
        return Split(effects, totals, remainder, solved)

    def _totals(self, columns: Floats) -> list[Floats]:
        return [own.totals(columns) for own in self.loadings]

    def whiten(self, columns: Floats) -> Floats:
        """Return V^-½ times the columns: quasi-demeaning, for any factors and errors.

        Once the errors are white, V^-½ = 2/π ∫ V(γ sech² x)⁻¹ sech x dx over x > 0. The midpoint
        rule gives that to six digits, since the integrand is smooth and even.
        """
        largest = 1.0 + sum(
            ratios @ np.sum(own.terms * self.errors.weigh(own.terms), axis=1)
            for own, ratios, *_ in self.factors
        )
        total = np.zeros_like(columns)
        for sech in 1 / np.cosh(np.arange(_STEP / 2, np.log(largest) / 2 + _TAIL, _STEP)):
            if largest * sech**2 < _PLAIN:
                total += sech * columns
            else:
                shrunk = self._with_ratios([factor.ratios * sech**2 for factor in self.factors])
                total += sech * shrunk.split(columns).remainder
        return self.errors.whiten(2 / np.pi * _STEP * total)

    @cached_property
    def _covariance(self) -> DummyCovariance:
        if isinstance(self._system, BlockSystem):
            return DummyCovariance(BlockEntries.of(self._system))
        large = count_sparse(tuple(own.levels for own in self.loadings)) - 1
        return DummyCovariance(ProbedEntries.of(self._system, self._spans[:large]))

    @cached_property
    def _shares(self) -> sparse.csr_array:
        """How far each major effect moves against each dummy's."""
        return block_diagonal(self._roots) @ self._halves

    @cached_property
    def _major_covariances(self) -> Floats:
        own = product(self._roots, self._roots.swapaxes(0, 1))
        return own + self._covariance.by_level(self._shares, len(own)) if self._spans else own

    def variance(self, new: Sequence[Loadings], less: sparse.csr_array | None = None) -> Floats:
        """Return the variance, given y and the parameters, of each new row's sum of effects.

        `less`, of shape (rows, n), subtracts a combination of the effects of the fit's own rows,
        which must be of the same major level.
        """
        terms, dummies = new[0].terms, design(new[1:]) if self._spans else None
        if less is not None:
            own_terms, own_dummies = self._combine(less)
            terms = terms - own_terms
            dummies = None if dummies is None else (dummies - own_dummies).tocsr()
        return self._variance(new[0].codes, terms, dummies)

    def variance_of(self, loadings: Floats) -> Floats:
        """Return that of any combinations of the effects, as rows in the order of Z's columns."""
        ends = np.cumsum([len(own.terms) * own.levels for own in self.loadings])[:-1]
        parts = zip(np.split(loadings, ends, axis=1), self.loadings, strict=True)
        totals = [part.reshape(len(part), -1, own.levels) for part, own in parts]
        pairs = zip(totals, self._solve(totals), strict=True)
        return np.sum([np.einsum("ctl,ctl->c", *pair) for pair in pairs], axis=0)

    def combined_variance(self, major: Integers, combinations: sparse.csr_array) -> Floats:
        """Return that of combinations of the fit's own rows' effects, each within a major level."""
        return self._variance(major, *self._combine(combinations))

    def _combine(self, combinations: sparse.csr_array) -> tuple[Floats, sparse.csr_array | None]:
        """Return the major terms and the dummies of combinations of the fit's rows."""
        dummies = None
        if self._spans:
            dummies = times_roots((combinations @ self._dummies).tocsr(), self.loadings[1:])
        return (combinations @ self.loadings[0].terms.T).T, dummies

    def _variance(self, major: Integers, terms: Floats, dummies: sparse.csr_array | None) -> Floats:
        """A major effect, times its term, moves against its shares of the dummies' effects."""
        seen, variances = major >= 0, np.zeros(len(major))
        terms = np.where(seen, terms, 0.0)
        for i, j in np.ndindex(len(terms), len(terms)):
            variances += terms[i] * terms[j] * self._major_covariances[i, j, major]
        if dummies is not None:
            variances += self._covariance.of_rows(dummies)
            for i, term in enumerate(terms):
                places = np.where(seen, major + i * self.loadings[0].levels, -1)
                variances -= 2.0 * term * self._covariance.between(dummies, self._shares, places)
        return np.maximum(variances, 0.0)  # rounding can undercut a combination that is known

    def precisions(self) -> list[Floats]:
        """Return each level's block of Z'V⁻¹Z, as (t, t, levels): the variance of its totals."""
        kept = kept_shares(self._grams, self.factors[0].ratios)
        found = [product(kept, self._grams)]
        if self._spans:
            found[0] -= self._covariance.by_level(block_diagonal(kept) @ self._cells, len(kept))
        for span, (own, ratios, *_) in zip(self._spans, self.factors[1:], strict=True):
            rows, count = self._cross[span], len(own.terms)
            if isinstance(self._system, SparseSystem) and ratios[0] > 0:
                # The other way multiplies the probes' error by the square of a level's weight.
                units = sparse.eye_array(self._cross.shape[0], format="csr")[span]
                found.append((1.0 - self._covariance.by_level(units, 1) / ratios) / ratios)
                continue
            places = np.arange(count * own.levels).reshape(count, -1)
            left, right = np.repeat(places, count, axis=0), np.tile(places + span.start, (count, 1))
            plain = np.reshape(rows[left.ravel(), right.ravel()], (count, count, -1))
            found.append(plain - self._covariance.by_level(rows, count))
        return found
