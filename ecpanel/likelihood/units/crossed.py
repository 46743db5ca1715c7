"""The effects that cross some units: their dummies lead Y, and go to the absorber."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ecpanel.likelihood.absorber import Dummies, absorb
from ecpanel.likelihood.units.parts import Draw, Effect, Part, Sum
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import principal_axes, symmetric_root


class Span(NamedTuple):
    """A factor's dummies, one group after another."""

    columns: slice
    effect: Effect


def root_rows(matrix: Floats) -> Floats:
    """Return rows whose outer products add up to a positive semidefinite matrix."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=0.0)
    rows = np.empty((rank, len(matrix)))
    rows[:, pivots - 1] = np.triu(factor[:rank])
    return rows


def symmetric(upper: Floats) -> Floats:
    """Return the symmetric matrix that has this upper triangle."""
    places = np.arange(len(upper))
    return np.where(places[:, None] <= places, upper, upper.T)


def _times_groups(matrix: Floats, blocks: Floats) -> Floats:
    """Multiply each group of a matrix's columns by a small matrix, or by each of a stack."""
    product = matrix.reshape(-1, blocks.shape[-1]) @ blocks
    return product.reshape(*blocks.shape[:-2], *matrix.shape)


@dataclass(frozen=True, eq=False)
class Crossed:
    """A `Part`: some others, with `width` columns, that are linked by the effects in `spans`."""

    parts: Sequence[Part]
    spans: Sequence[Span]
    width: int

    @cached_property
    def places(self) -> Integers:
        """Those of the effects' parameters, among the ratios."""
        return np.concatenate([span.effect.places for span in self.spans])

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> SolvedCrossed:
        return SolvedCrossed(self, ratios, gram, gradient)

    def drawn(self, draw: Draw) -> Crossed:
        effects = [
            _times_groups(
                draw.normals(columns.stop - columns.start),
                symmetric_root(effect.at(draw.ratios).value),
            )
            for columns, effect in self.spans
        ]
        draw = draw._replace(slopes=np.concatenate([*effects, draw.slopes]))
        return replace(self, parts=[part.drawn(draw) for part in self.parts])


class SolvedCrossed:
    """A `Solved`. Each factor's dummies are turned to the principal axes of its G."""

    def __init__(self, crossed: Crossed, ratios: Floats, gram: Floats, gradient: Floats) -> None:
        self._inner = inner = Sum(crossed.parts, ratios, crossed.width)
        self._spans, count = crossed.spans, crossed.spans[-1].columns.stop
        self._matrices = [span.effect.at(ratios) for span in self._spans]
        self._axes, ratio, axis = [], np.empty(count), np.empty(count, np.int64)
        for (columns, _), matrix in zip(self._spans, self._matrices, strict=True):
            sizes, axes = principal_axes(matrix.value)
            ratio[columns].reshape(-1, len(sizes))[:] = np.maximum(sizes, 0.0)
            axis[columns].reshape(-1, len(sizes))[:] = columns.start + np.arange(len(sizes))
            self._axes.append(axes)
        self._directions = [
            axes @ matrix.gradient @ axes.T
            for axes, matrix in zip(self._axes, self._matrices, strict=True)
        ]

        earlier = np.ones(len(ratios), bool)
        earlier[crossed.places] = False
        order = np.concatenate([earlier.nonzero()[0], crossed.places])  # the absorber's
        self._back = order.argsort()
        terms = np.concatenate([inner.gram[None], inner.gram_gradient[earlier]])
        for side in (terms, terms.swapaxes(1, 2)):
            self._turn(side, back=False)
        dummies = Dummies(ratio, axis, self._times_directions, np.zeros((len(gram), count)))
        self._absorbed = absorbed = absorb(terms[0], terms[1:], dummies)

        gram += absorbed.value
        gradient += absorbed.gradient[self._back]
        self.logdet = inner.logdet + absorbed.logdet.value
        self.gradient = inner.gradient + absorbed.logdet.gradient[self._back]

    def _turn(self, matrix: Floats, back: bool) -> Floats:
        """Turn the dummies' columns to their principal axes, or back, in place."""
        for (columns, _), axes in zip(self._spans, self._axes, strict=True):
            if len(axes) > 1:
                matrix[..., columns] = _times_groups(matrix[..., columns], axes if back else axes.T)
        return matrix

    def _times_directions(self, matrix: Floats) -> Floats:
        products, first = np.zeros((sum(map(len, self._directions)), *matrix.shape)), 0
        for (columns, _), directions in zip(self._spans, self._directions, strict=True):
            own = slice(first, first := first + len(directions))
            products[own, :, columns] = _times_groups(matrix[:, columns], directions)
        return products

    def _in_order(self, upper: Floats) -> Floats:
        """Return a matrix over the ratios, given its upper triangle in the absorber's order."""
        return symmetric(upper)[self._back][:, self._back]

    def _inner_mixture(self, mixture: Floats) -> Floats:
        return np.concatenate([mixture @ self._absorbed.residual, mixture], axis=1)

    def _own_pairs(self, mixture: Floats) -> Floats:
        """Return the part of Σ u'VₐWV_bu that the inner parts lack."""
        shape = len(self._back), -1
        changes = (mixture @ self._absorbed.changes).reshape(shape)
        return -changes @ (mixture @ self._absorbed.pulls).reshape(shape).T

    def _own_curves(self, mixture: Floats, precision: Floats | float) -> Floats:
        """Return tr(E_ab S), where S is `precision` less the square of the mixture's totals."""
        curves = np.zeros((len(self._back), len(self._back)))
        for (columns, effect), matrix, axes in zip(
            self._spans, self._matrices, self._axes, strict=True
        ):
            for (a, b), curve in matrix.hessian.items():
                totals = mixture @ self._absorbed.totals
                weights = (precision - totals.T @ totals)[columns, columns]
                trace = np.trace(_times_groups(weights, axes @ curve @ axes.T))
                first, second = effect.places[[a, b]]
                curves[first, second] = curves[second, first] = trace
        return curves

    def information(self, mixture: Floats) -> tuple[Floats, Floats]:
        absorbed = self._absorbed
        explained = root_rows(absorbed.spread)
        rows = np.zeros((len(explained), len(absorbed.spread) + mixture.shape[1]))
        rows[:, : len(absorbed.spread)] = explained
        rows = np.concatenate([rows, self._inner_mixture(mixture)])
        pairs, curves = self._inner.information(self._turn(rows, back=True))
        own = absorbed.logdet.hessian + (2.0 * self._own_pairs(mixture) if len(mixture) else 0.0)
        return pairs - self._in_order(own), curves + self._own_curves(mixture, absorbed.precision)

    def curvature(self, mixture: Floats) -> Floats:
        inner = self._inner.curvature(self._turn(self._inner_mixture(mixture), back=True))
        return inner + 2 * self._in_order(self._own_pairs(mixture)) + self._own_curves(mixture, 0.0)
