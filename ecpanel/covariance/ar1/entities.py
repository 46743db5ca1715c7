"""Entities with AR(1) errors as units in closed form, in time that is linear in their rows.

Under R⁻¹ and each of its derivatives, C is an entity's cross-product of its terms Z, B is theirs
with Y, and D is Y's own. With A = (I + CΓ)⁻¹ the predicted effects are b = ΓAB. They minimise
(Y − Zb)'R⁻¹(Y − Zb) + b'Γ⁻¹b, so a first derivative in ρ may hold them still.

V is not linear in ρ, and tr(WV'') is the derivative of log|V| in the direction V'', the *bend*.
Along it R⁻¹ moves by its own second derivative less 2H, with H = (R⁻¹)' R (R⁻¹)'.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ecpanel.covariance.ar1.correlation import (
    DIFFERENCE,
    SUM,
    correlate,
    correlated_square,
    pairs_at,
    times_pairs,
)
from ecpanel.likelihood.units.cells import times_each
from ecpanel.likelihood.units.closed_form import EntityRows
from ecpanel.likelihood.units.levels import SolvedLevels
from ecpanel.likelihood.units.parts import Draw
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import symmetric_root
from ecpanel.numerics.matrices import invert_each

_VALUE, _SLOPE, _CURVE, _BEND = range(4)
_DENSE_DUMMIES = 32  # Y is a dense matrix if a row has at most so many zeros
_SPARE_ROOM = 10**6  # numbers that the sums by gap may take, beyond as many as the rows do


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass(frozen=True, eq=False)
class Entities:
    """A `Part`."""

    rows: EntityRows
    place: int  # of ρ, among the ratios

    def _by_row(self, places: Integers, width: int) -> sparse.csr_array:
        values = self.rows.values
        start = np.arange(0, values.size + 1, values.shape[1])
        return sparse.csr_array((values.ravel(), places.ravel(), start), (len(values), width))

    @cached_property
    def columns(self) -> Any:
        """Y, as (n, m)."""
        rows = self.rows
        columns = self._by_row(rows.columns, rows.cells.width)
        return (
            columns.toarray()
            if rows.cells.width - rows.values.shape[1] <= _DENSE_DUMMIES
            else columns
        )

    @cached_property
    def to_cells(self) -> sparse.csc_array:
        """The map from a column to its products with Y, by entity."""
        return self._by_row(self.rows.cell, self.rows.cells.size).T

    @cached_property
    def starts(self) -> Integers:
        """Each entity's first row."""
        return np.flatnonzero(self.rows.link == 0)

    @cached_property
    def ends(self) -> Floats:
        """Each row's weight in R⁻¹ from the neighbours that it lacks."""
        first = self.rows.link == 0
        return first / 2 + np.append(first[1:], True) / 2

    @cached_property
    def counts(self) -> Integers:
        """The number of pairs at each gap."""
        return np.bincount(self.rows.link, minlength=len(self.rows.gaps))

    def _squares(self, later: Integers) -> tuple[Any, Any]:
        """Return the differences and the sums of Y in the pairs that end at some rows."""
        second, first = self.columns[later], self.columns[later - 1]
        return second - first, second + first

    @cached_property
    def _at_ends(self) -> Floats:
        rows = np.flatnonzero(self.ends)
        return _dense((self.columns[rows].T * self.ends[rows]) @ self.columns[rows])

    @cached_property
    def _by_gap(self) -> Floats | None:
        """The squares' (G, 2, m, m) sums, unless few pairs share a gap, as with timestamps."""
        shape = len(self.counts), 2, *self._at_ends.shape
        if np.prod(shape[1:]) * (shape[0] - 2) > self.rows.values.size + _SPARE_ROOM:
            return None
        sums, order = np.zeros(shape), np.argsort(self.rows.link, kind="stable")
        for gap, later in enumerate(np.split(order, np.cumsum(self.counts)[:-1])):
            if gap and len(later):
                sums[gap] = [_dense(square.T @ square) for square in self._squares(later)]
        return sums

    @cached_property
    def _all_squares(self) -> tuple[Integers, tuple[Any, Any]]:
        later = np.flatnonzero(self.rows.link)
        return self.rows.link[later], self._squares(later)

    def crossed(self, scales: Floats) -> Floats:
        """Return D for R⁻¹ and its two derivatives."""
        if self._by_gap is not None:
            crossed = np.tensordot(scales, self._by_gap, 2)
        else:
            link, squares = self._all_squares
            crossed = np.zeros((len(scales), *self._at_ends.shape))
            for order, square in np.ndindex(len(scales), 2):
                weighted = squares[square].T * scales[order, :, square].take(link)
                crossed[order] += _dense(weighted @ squares[square])
        crossed[_VALUE] += self._at_ends
        return crossed

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> SolvedEntities:
        return SolvedEntities(self, ratios, gram, gradient)

    def drawn(self, draw: Draw) -> Entities:
        rows = self.rows
        phi = pairs_at(draw.ratios[self.place], rows.gaps).correlation[rows.link]
        shocks = np.sqrt(1.0 - phi**2) * draw.normals(len(phi))
        band = np.array([np.ones(len(phi)), np.roll(-phi, -1)])
        response = lapack.dtbtrs(band, shocks[:, None], uplo="L")[0][:, 0]
        response += self.columns @ np.append(draw.slopes, 0.0)
        root = symmetric_root(rows.effect.at(draw.ratios).value)
        effects = root @ draw.normals(len(root), len(self.starts))
        response += np.sum(rows.terms * effects[:, np.cumsum(rows.link == 0) - 1], axis=0)
        values = np.column_stack([rows.values[:, :-1], response])
        return replace(self, rows=rows._replace(values=values))


class SolvedEntities(SolvedLevels):
    """A `Solved`: the derivatives in Γ are those of any levels, and it adds those in ρ."""

    def __init__(self, part: Entities, ratios: Floats, gram: Floats, gradient: Floats) -> None:
        self._part, rows, rho = part, part.rows, part.place
        self._table = pairs = pairs_at(ratios[rho], rows.gaps)
        pairs.scales[:, 0] = 0.0  # the ends are counted apart
        self._crossed, cells = part.crossed(pairs.scales), rows.cells
        squares, products = self._of_terms()  # C and B

        matrix = rows.effect.at(ratios)
        sizes, axes = np.linalg.eigh(matrix.value)  # along which I + CΓ needs no pivoting
        kept = np.einsum("ri,rjl->ijl", axes, axes.T @ squares[_VALUE]) * sizes.clip(0)[:, None]
        np.einsum("iil->il", kept)[...] += 1.0
        logdet = invert_each(kept).sum()
        kept = np.einsum("ir,rjl->ijl", axes, axes @ kept)  # A
        spread = np.einsum("ir,rjl->ijl", matrix.value, kept)  # ΓA
        totals = cells.mixed(kept, products[_VALUE])
        precision = times_each(kept, squares[_VALUE])
        super().__init__(cells, matrix.gradient, precision, totals, gradient)

        # With J = B − Cb, a derivative of the cross-product is that of D less b'(B + J).
        self._effects = effects = matrix.value @ totals
        moved = [products[d] - cells.mixed(squares[d], effects) for d in (_SLOPE, _CURVE, _BEND)]
        slope, self._curve, self._bend = products[_SLOPE:] + moved
        self._moved, self._change = moved[0], cells.mixed(kept, moved[0])
        gram += self._crossed[_VALUE]
        cells.add_cross(gram, effects, products[_VALUE], -1.0)
        gradient[rho] += self._crossed[_SLOPE]
        cells.add_cross(gradient[rho], effects, slope, -1.0)

        closed, traces = pairs.logdet @ part.counts, np.einsum("ijl,djil->d", spread, squares)
        self.logdet, self.gradient[rho] = logdet + closed[0], closed[1] + traces[_SLOPE]
        pulled = times_each(spread, squares[_SLOPE])
        self._logdet_row = self._rho_row(
            self.traces(times_each(times_each(kept, squares[_SLOPE]), kept.swapaxes(0, 1))),
            closed[2] + traces[_CURVE] - np.einsum("ijl,jil->", pulled, pulled),
        )
        self._logdet_bend = closed[2] + pairs.trace @ part.counts + traces[_BEND]
        self._matrix = matrix.value

    def _by_pair(self, orders: slice) -> tuple[Floats, Floats]:
        """Return the two scales of each pair of rows, as (orders, 1, n − 1)."""
        scales, link = self._table.scales[orders, None], self._part.rows.link[1:]
        return scales[..., DIFFERENCE].take(link, -1), scales[..., SUM].take(link, -1)

    def _correlated(self, columns: Floats) -> Floats:
        return correlate(self._table.correlation.take(self._part.rows.link[1:]), columns)

    def _of_terms(self) -> tuple[Floats, Floats]:
        """Return C and B for R⁻¹, its two derivatives, and its change along the bend."""
        part, terms, cells = self._part, self._part.rows.terms, self._part.rows.cells
        if not len(terms):
            return np.empty((4, 0, 0, cells.levels)), np.empty((4, 0, cells.size))
        apart, together = self._by_pair(slice(None))
        weighted = times_pairs(apart, together, terms)
        weighted[_VALUE] += part.ends * terms
        by_h = times_pairs(apart[_SLOPE], together[_SLOPE], self._correlated(weighted[_SLOPE]))
        weighted = np.concatenate([weighted, weighted[_CURVE, None] - 2.0 * by_h])
        squares = np.add.reduceat(weighted[:, :, None] * terms, part.starts, axis=3)
        products = part.to_cells @ weighted.reshape(-1, terms.shape[1]).T
        return squares, products.T.reshape(4, len(terms), cells.size).copy()

    def _rho_row(self, with_effects: Floats, own: float) -> Floats:
        """Return the symmetric matrix over the ratios that has these entries in ρ's row."""
        matrix, rho = np.zeros((len(self.gradient),) * 2), self._part.place
        matrix[rho, : len(with_effects)] = matrix[: len(with_effects), rho] = with_effects
        matrix[rho, rho] = own
        return matrix

    def _inner(self, left: Floats, right: Floats, mixture: Floats) -> float:
        return float(self.cells.spread(left, right, mixture).trace().sum())

    def _rho_curvature(self, mixture: Floats) -> Floats:
        own = np.vdot(mixture @ self._crossed[_CURVE], mixture)
        own -= self._inner(self._effects, self._curve, mixture)
        own -= 2.0 * self._inner(self._matrix @ self._change, self._moved, mixture)
        mixed = self.traces(self.cells.spread(self.totals, self._change, mixture))
        return self._rho_row(-2.0 * mixed, own)

    def _form_bend(self, mixture: Floats) -> float:
        """Return the derivative of the mixture's cross-product along the bend."""
        rows, bend = self._part.rows, np.vdot(mixture @ self._crossed[_CURVE], mixture)
        apart, together = (scales.ravel() for scales in self._by_pair(slice(_SLOPE, _CURVE)))
        phi, columns = self._table.correlation.take(rows.link[1:]), mixture.T.copy()
        bend -= 2.0 * correlated_square(phi, apart, together, rows.values, rows.columns, columns)
        return float(bend) - self._inner(self._effects, self._bend, mixture)

    def information(self, mixture: Floats) -> tuple[Floats, Floats]:
        hessian, bend = self._logdet_row, self._logdet_bend
        if len(mixture):
            hessian, bend = hessian + self._rho_curvature(mixture), bend + self._form_bend(mixture)
        curves = self._rho_row(np.empty(0), bend)
        return super().information(mixture)[0] + curves - hessian, curves

    def curvature(self, mixture: Floats) -> Floats:
        return super().curvature(mixture) + self._rho_curvature(mixture)
