"""The effects that cross some units: their dummies lead Y, and go to the absorber."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ecpanel.likelihood.absorber import Dummies, absorb
from ecpanel.likelihood.units.parts import Draw, Sum
from ecpanel.likelihood.units.rotation import Rotation, Span, times_directions, times_groups
from ecpanel.numerics.batches import shared, times, times_stack, transposed
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import symmetric_root
from ecpanel.numerics.matrices import root_rows


@dataclass(frozen=True, eq=False)
class Crossed:
    """A `Part`: some others, with `width` columns, that are linked by the effects in `spans`."""

    parts: Sequence[Any]
    spans: Sequence[Span]
    width: int

    @cached_property
    def places(self) -> Integers:
        """Those of the effects' parameters, among the ratios."""
        return np.concatenate([span.effect.places for span in self.spans])

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> Any:
        return SolvedCrossed(self, ratios, gram, gradient)

    def drawn(self, draw: Draw) -> Crossed:
        effects = [
            times_groups(
                draw.normals(1, columns.stop - columns.start),
                symmetric_root(effect.at(draw.ratios).value),
            )[0]
            for columns, effect in self.spans
        ]
        draw = draw._replace(slopes=np.concatenate([*effects, draw.slopes]))
        return replace(self, parts=[part.drawn(draw) for part in self.parts])

    def members(self, which: Any) -> Crossed:
        """Return some of a batch of samples, or one."""
        return replace(self, parts=[part.members(which) for part in self.parts])


class SolvedCrossed:
    """A `Solved`."""

    def __init__(self, crossed: Crossed, ratios: Floats, gram: Floats, gradient: Floats) -> None:
        self._inner = inner = Sum(crossed.parts, ratios, crossed.width)
        self._spans, self._batch = crossed.spans, ratios.shape[1:]
        self._rotation = rotation = Rotation(crossed.spans, ratios)

        earlier = np.ones(len(ratios), bool)
        earlier[crossed.places] = False
        order = np.concatenate([earlier.nonzero()[0], crossed.places])  # the absorber's
        self._back, slopes = order.argsort(), inner.gram_gradient[earlier]
        for term in (inner.gram, *slopes):
            rotation.turn_both_sides(term)
        directions = partial(times_directions, rotation.directions)
        shift = np.zeros((len(gram), *rotation.ratio.shape))
        dummies = Dummies(rotation.ratio, rotation.axis, directions, shift)
        self._absorbed = absorbed = absorb(inner.gram, slopes, dummies)

        gram += absorbed.value
        gradient += absorbed.gradient[self._back]
        self.logdet = inner.logdet + absorbed.logdet.value
        self.gradient = inner.gradient + absorbed.logdet.gradient[self._back]

    def _in_order(self, upper: Floats) -> Floats:
        """Return a matrix over the ratios, given its upper triangle in the absorber's order."""
        is_lower = shared(np.tri(len(upper), k=-1, dtype=bool), self._batch)
        return np.where(is_lower, transposed(upper), upper)[self._back][:, self._back]

    def _inner_mixture(self, mixture: Floats) -> Floats:
        return np.concatenate([times(mixture, self._absorbed.residual), mixture], axis=1)

    def _own_pairs(self, mixture: Floats) -> Floats:
        """Return the part of Σ u'VₐWV_bu that the inner parts lack."""
        shape = len(self._back), -1, *self._batch
        changes = times_stack(mixture, self._absorbed.changes).reshape(shape)
        pulls = times_stack(mixture, self._absorbed.pulls).reshape(shape)
        return -times(changes, transposed(pulls))

    def _own_curves(self, mixture: Floats, precision: Floats | float) -> Floats:
        """Return tr(E_ab S), where S is `precision` less the square of the mixture's totals."""
        curves, rotation = np.zeros((len(self._back), *self.gradient.shape)), self._rotation
        for (columns, effect), matrix, axes in zip(
            self._spans, rotation.matrices, rotation.axes, strict=True
        ):
            for (a, b), curve in matrix.hessian.items():
                totals = mixture @ self._absorbed.totals
                weights = (precision - totals.T @ totals)[columns, columns]
                trace = np.trace(times_groups(weights, axes @ curve @ axes.T))
                first, second = effect.places[[a, b]]
                curves[first, second] = curves[second, first] = trace
        return curves

    def information(self, mixture: Floats) -> tuple[Floats, Floats]:
        absorbed = self._absorbed
        explained = root_rows(absorbed.spread)
        rows = np.concatenate([explained, np.zeros((len(explained), *mixture.shape[1:]))], axis=1)
        rows = np.concatenate([rows, self._inner_mixture(mixture)])
        pairs, curves = self._inner.information(self._rotation.turn(rows, back=True))
        own = absorbed.logdet.hessian + (2.0 * self._own_pairs(mixture) if len(mixture) else 0.0)
        return pairs - self._in_order(own), curves + self._own_curves(mixture, absorbed.precision)

    def curvature(self, mixture: Floats) -> Floats:
        inner = self._inner.curvature(self._rotation.turn(self._inner_mixture(mixture), back=True))
        return inner + 2 * self._in_order(self._own_pairs(mixture)) + self._own_curves(mixture, 0.0)
