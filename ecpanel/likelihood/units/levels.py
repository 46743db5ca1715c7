"""The major factor's levels as units in closed form, if each has t terms.

Let Z be a level's terms, Γ their covariance, E_a its derivatives, P = Z'WZ and T = Z'WY. The level
adds to the derivatives of Y'WY and of log|V|

    −T'E_aT,    T'E_aPE_bT + its transpose,    tr(PE_a),    −tr(PE_aPE_b).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ecpanel.likelihood.units.cells import Cells, times_each
from ecpanel.likelihood.units.parts import Draw, Effect
from ecpanel.numerics.batches import diagonal, shared, times, transposed
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import symmetric_root
from ecpanel.numerics.matrices import invert_each
from ecpanel.numerics.tolerances import ROUNDING


class SolvedLevels:
    """A `Solved`, in Γ's parameters, which are the first. Each level stands for `copies`.

    If the levels have `counts`, their log|V| is taken so many times.
    """

    def __init__(
        self,
        cells: Cells,
        directions: Floats,
        precision: Floats,
        totals: Floats,
        gradient: Floats,
        copies: float = 1.0,
        counts: Floats | None = None,
    ) -> None:
        self.cells, self.precision, self.totals, self._copies = cells, precision, totals, copies
        self.directions = directions.reshape(len(directions), len(precision) ** 2)
        self.logdet, self.gradient = 0.0, np.zeros((len(gradient), *totals.shape[2:]))
        self._counted = precision if counts is None else precision * counts
        self.gradient[: len(directions)] = copies * self.traces(self._counted)
        for a, r, s in zip(*directions.nonzero(), strict=True):
            if r <= s:
                scale = -copies * (1 if r == s else 2)
                cells.add_cross(gradient[a], totals[r : r + 1], totals[s : s + 1], scale)

    def traces(self, matrices: Floats) -> Floats:
        """Return tr(E_a S), summed over the levels' matrices S."""
        return self.directions @ matrices.sum(axis=2).reshape(-1, *matrices.shape[3:])

    def _pairs(self, matrices: Floats) -> Floats:
        """Return tr(E_a P E_b S) likewise."""
        order, _, levels, *batch = matrices.shape
        left, right = (each.reshape(-1, levels, *batch) for each in (self.precision, matrices))
        products = times(left, transposed(right))
        by_term = products.reshape(order, order, order, order, *batch)
        products = np.einsum("ijkl...->lijk...", by_term).reshape(products.shape)
        pairs = np.zeros((len(self.gradient), *self.gradient.shape))
        own = slice(len(self.directions))
        pairs[own, own] = self._copies * times(times(self.directions, products), self.directions.T)
        return pairs

    def information(self, mixture: Floats) -> tuple[Floats, Floats]:
        matrices = self._counted
        if len(mixture):
            matrices = matrices - 2.0 * self.cells.spread(self.totals, self.totals, mixture)
        pairs = self._pairs(matrices)
        return pairs, np.zeros(pairs.shape)

    def curvature(self, mixture: Floats) -> Floats:
        return 2.0 * self._pairs(self.cells.spread(self.totals, self.totals, mixture))


@dataclass(frozen=True, eq=False)
class Levels:
    """A `Part`: with independent errors, what lies in the span of each level's terms.

    With Z'Z = S'S, that span has the orthonormal basis Q = ZS⁻¹, and there the covariance is
    I + SΓS'.
    """

    effect: Effect
    cells: Cells
    roots: Floats  # (t, t, L): S
    products: Floats  # Q'Y
    response: Integers  # (L,) the cells of Y's last column
    copies: float = 1.0  # for how many levels each stands
    counts: Floats | None = None  # (L,) of each one's log|V|, in a pseudo-likelihood

    def eliminate(self, matrix: Floats, gram: Floats) -> tuple[Any, Floats, Floats]:
        """Add Y'WY to `gram`, given Γ. Return log|V|, and each level's P and T."""
        roots = shared(self.roots, matrix.shape[2:])
        turned = transposed(roots)
        inverse = times_each(times_each(roots, matrix[:, :, None]), turned)
        diagonal(inverse)[...] += 1.0
        logdets = invert_each(inverse)
        logdet = logdets.sum(axis=0) if self.counts is None else self.counts @ logdets
        kept = self.cells.mixed(inverse, self.products)
        self.cells.add_cross(gram, self.products, kept, self.copies)
        precision = times_each(turned, times_each(inverse, roots))
        return self.copies * logdet, precision, self.cells.mixed(turned, kept)

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> SolvedLevels:
        matrix = self.effect.at(ratios)
        logdet, precision, totals = self.eliminate(matrix.value, gram)
        solved = SolvedLevels(
            self.cells, matrix.gradient, precision, totals, gradient, self.copies, self.counts
        )
        solved.logdet = logdet
        return solved

    def drawn(self, draw: Draw) -> Levels:
        order, _, levels = self.roots.shape
        effects = times(
            symmetric_root(self.effect.at(draw.ratios).value), draw.normals(order, levels)
        )
        weights = np.concatenate([draw.slopes, np.zeros((1, *draw.batch))])
        response = self.cells.combined(self.products, weights)
        response += np.einsum("ijl,jl...->il...", self.roots, effects)
        response += draw.normals(order, levels) * shared(diagonal(self.roots) > 0.0, draw.batch)
        products = np.multiply.outer(self.products, np.ones(draw.batch))
        products[:, self.response] = response
        return replace(self, products=products)

    def members(self, which: Any) -> Levels:
        """Return some of a batch of samples, or one."""
        return replace(self, products=self.products.take(which, -1))


@dataclass(frozen=True, eq=False)
class Within:
    """A `Part`: what the levels' terms leave of the rows. Its covariance is the identity."""

    product: Floats  # Y'Y
    dimensions: float

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> _Constant:
        gram += self.product
        return _Constant(ratios.shape)

    @cached_property
    def _span(self) -> tuple[Floats, Floats]:
        """The roots of the eigenvalues, and the axes, of the columns other than the last."""
        sizes, axes = np.linalg.eigh(self.product[:-1, :-1])
        kept = sizes > max(ROUNDING * sizes.max(initial=0.0), ROUNDING**2 * self.dimensions)
        kept &= np.arange(len(sizes), 0, -1) <= self.dimensions
        return np.sqrt(sizes[kept]), axes[:, kept]

    def drawn(self, draw: Draw) -> Within:
        """Spherical errors take a normal for each column, and one chi-square for the rest."""
        roots, axes = self._span
        roots = shared(roots, draw.batch)
        along = roots * (axes.T @ draw.slopes) + axes.T @ draw.normals(len(axes))
        spare = max(self.dimensions - len(roots), 0.0)
        rest = 2.0 * draw.rng.standard_gamma(spare / 2, draw.batch)
        product = np.multiply.outer(self.product, np.ones(draw.batch))
        product[-1, :-1] = product[:-1, -1] = axes @ (roots * along)
        product[-1, -1] = np.sum(along**2, axis=0) + draw.spread**2 * rest
        return Within(product, self.dimensions)

    def members(self, which: Any) -> Within:
        """Return some of a batch of samples, or one."""
        return Within(self.product.take(which, -1), self.dimensions)


class _Constant:
    """A `Solved` that no parameter changes."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.logdet, self.gradient, self._zeros = 0.0, np.zeros(shape), np.zeros((shape[0], *shape))

    def information(self, mixture: Floats) -> tuple[Floats, Floats]:
        return self._zeros, self._zeros

    def curvature(self, mixture: Floats) -> Floats:
        return self._zeros
