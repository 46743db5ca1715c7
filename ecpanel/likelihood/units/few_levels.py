"""Crossed effects with many terms, where even the major factor has few levels.

The absorber takes a product of the dummies' matrices for each of the major factor's parameters.
Here the elimination is the same but carries no derivative. It ends in P = Z'V⁻¹Z and R = M'V⁻¹Z for
the terms Z of *all* factors, and the formulas of `levels` then hold for every parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, combinations_with_replacement, pairwise

import numpy as np

from ecpanel.likelihood.absorber import Dummies, absorb
from ecpanel.likelihood.units.crossed import Crossed
from ecpanel.likelihood.units.parts import ByQuadratics
from ecpanel.likelihood.units.rotation import Directions, Rotation, times_directions
from ecpanel.numerics.batches import shared, times, times_stack, transposed
from ecpanel.numerics.compiled import Floats

_PASS = 30  # multiplications of a matrix product that take as long as one pass over an entry


@dataclass(frozen=True, eq=False)
class FewLevels(Crossed):
    """A `Part`, whose own parts are one `Within` and one `Levels` with dense cells."""

    @staticmethod
    def is_cheaper(order: int, levels: int, parameters: int, dummies: int) -> bool:
        """Compare it with `Crossed`, given the major factor's sizes and the others' dummies."""
        terms = order * levels
        by_products = 2 * terms * dummies * (terms + 2 * dummies)
        by_entries = 2 * (3 * _PASS + order**2) * (terms + dummies) ** 2
        return by_products + by_entries < parameters * dummies**2 * (4 * dummies + 20 * _PASS)

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> SolvedFewLevels:
        return SolvedFewLevels(self, ratios, gram, gradient)


def _by_group(block: Floats, first: Directions, second: Directions) -> Floats:
    """Return the two factors' block of P as (groups, terms, groups, terms)."""
    rows, columns = first.matrices.shape[1], second.matrices.shape[1]
    part = block[first.columns, second.columns]
    return part.reshape(len(part) // rows, rows, -1, columns, *block.shape[2:])


def _flat(directions: Directions) -> Floats:
    count, order, _, *batch = directions.matrices.shape
    return directions.matrices.reshape(count, order**2, *batch)


def _traces(factors: Sequence[Directions], precision: Floats) -> tuple[Floats, Floats]:
    """Return tr(PEₐ) and tr(PEₐPE_b). Each pair of factors takes one small product."""
    batch = precision.shape[2:]
    ends = accumulate((len(factor.matrices) for factor in factors), initial=0)
    places = [slice(*span) for span in pairwise(ends)]
    singles = np.empty((places[-1].stop, *batch))
    pairs = np.empty((len(singles), *singles.shape))
    for f, g in combinations_with_replacement(range(len(factors)), 2):
        block = _by_group(precision, factors[f], factors[g])
        rows, columns = block.shape[1], block.shape[3]
        if f == g:
            singles[places[f]] = np.einsum("ars...,lrls...->a...", factors[f].matrices, block)
        by_terms = np.einsum("lrms...->rslm...", block).reshape(rows * columns, -1, *batch)
        squares = times(by_terms, transposed(by_terms)).reshape(
            rows, columns, rows, columns, *batch
        )
        squares = squares.swapaxes(1, 2).reshape(rows**2, columns**2, *batch)
        found = times(times(_flat(factors[f]), squares), transposed(_flat(factors[g])))
        pairs[places[f], places[g]], pairs[places[g], places[f]] = found, transposed(found)
    return singles, pairs


class SolvedFewLevels(ByQuadratics):
    """A `Solved`. The ratios are the factors' in turn, and so are the terms in Z."""

    def __init__(self, part: FewLevels, ratios: Floats, gram: Floats, gradient: Floats) -> None:
        (within, levels), batch = part.parts, ratios.shape[1:]
        major, inner = levels.effect.at(ratios), within.product.copy()
        logdet, blocks, totals = levels.eliminate(major.value, inner)
        totals = np.moveaxis(levels.cells.unfolded(totals), 2, 0).reshape(-1, *inner.shape[1:])

        rotation = Rotation(part.spans, ratios)
        rotation.turn_both_sides(inner)
        rotation.turn(totals)
        count, terms, shape = len(rotation.ratio), len(totals), rotation.ratio.shape
        dummies = Dummies(
            rotation.ratio, rotation.axis, np.empty((0, *shape)), np.zeros((len(gram), *shape))
        )
        absorbed = absorb(inner, np.empty((0, *inner.shape)), dummies)
        gram += absorbed.value
        self.logdet = logdet + absorbed.logdet.value

        self._factors = [Directions(slice(terms), shared(major.gradient, batch))]
        for columns, matrices in rotation.directions:
            shifted = slice(terms + columns.start, terms + columns.stop)
            self._factors.append(Directions(shifted, matrices))
        self._precision = precision = np.empty((terms + count, terms + count, *batch))
        links, own, others = totals[:, :count].copy(), slice(terms), slice(terms, None)
        precision[own, own] = times(times(-links, absorbed.spread), transposed(links))
        by_level = _by_group(precision, self._factors[0], self._factors[0])
        np.einsum("lils...->isl...", by_level)[...] += blocks
        precision[own, others] = times(links, transposed(absorbed.kept))
        precision[others, own] = transposed(precision[own, others])
        precision[others, others] = absorbed.precision
        of_major = times(absorbed.residual, transposed(links)) + transposed(totals[:, count:])
        self._totals = np.concatenate([of_major, absorbed.totals], axis=1)

        self._moved = times_directions(self._factors, self._totals)
        gradient -= times_stack(self._totals, self._moved.swapaxes(1, 2))
        self.gradient, pairs = _traces(self._factors, precision)
        self.traces = pairs, np.zeros(pairs.shape)

    def quadratics(self, mixture: Floats) -> tuple[Floats, Floats]:
        moved, batch = times_stack(mixture, self._moved), mixture.shape[2:]
        weighted = times(moved.reshape(-1, *self._totals.shape[1:]), self._precision)
        left, right = (each.reshape(len(moved), -1, *batch) for each in (weighted, moved))
        return times(left, transposed(right)), self.traces[1]
