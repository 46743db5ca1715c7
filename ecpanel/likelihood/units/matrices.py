"""Units of about one length, as stacks of small dense matrices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.units.parts import ByQuadratics, Draw, Errors
from ecpanel.likelihood.units.row_scales import RowScales, turned
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.matrices import inverse_factors
from ecpanel.numerics.tolerances import ROUNDING


class Stack(NamedTuple):
    """P patterns of T rows, each with R units. Shorter and fewer ones are padded with zeros."""

    columns: Floats  # (P, T, R, m)
    counts: Floats  # (P,) for how many units each pattern's determinant counts
    real: Floats  # (P, T): 0 for a row of padding
    times: Floats  # (2, D): the distinct pairs of times that an entity's rows have
    pair: Integers  # (P, T, T) of two rows, among those; one beyond them if they are not related
    level: Integers | None  # (P, T)
    effects: Floats  # (e, P, T, T): V₀'s derivatives in the effects' parameters
    places: Integers  # (e,) of those among the ratios
    structure: Errors  # its `terms` are (d, P, T)
    first: int  # the place of its first parameter

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> SolvedStack:
        return SolvedStack(self, ratios).adding(gram, gradient)

    def drawn(self, draw: Draw) -> Stack:
        """The units must not be condensed."""
        columns, normals = self.columns.copy(), draw.normals(*self.columns.shape[:-1])
        in_use = self.real[:, :, None] * (np.arange(normals.shape[2]) < self.counts[:, None, None])
        errors = np.linalg.solve(SolvedStack(self, draw.ratios).whitener, normals)
        columns[..., -1] = columns[..., :-1] @ draw.slopes + errors * in_use
        return self._replace(columns=columns)


def _at_pairs(values: Floats, pair: Integers) -> Floats:
    return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1).take(pair, axis=-1)


def _rows(matrices: Floats) -> Floats:
    """Return each of a list of stacks as one row."""
    return matrices.reshape(len(matrices), np.prod(matrices.shape[1:]))


class SolvedStack(ByQuadratics):
    """A `Solved`. Its *plain* parameters are all but the levels' variances."""

    def __init__(self, stack: Stack, values: Floats) -> None:
        self._stack, self._count, errors = stack, len(values), stack.structure
        first, levels = stack.first, errors.levels
        terms = np.empty((0, *stack.real.shape)) if errors.terms is None else errors.terms
        own, log_slopes = np.split(values[first : first + errors.size], [errors.size - len(terms)])
        self._levels = slice(first, first + levels)
        self._skipped = int(errors.unit_variance)
        found = errors.covariance(
            stack.times[0], stack.times[1], np.append([1.0] * self._skipped, own[levels:])
        )
        matrix, self._curves = _at_pairs(found.value, stack.pair), found.hessian
        slopes, self._scales = _at_pairs(found.gradient[self._skipped :], stack.pair), None
        # An entry's log is linear in the means of its two rows' terms.
        self._means = (terms[..., :, None] + terms[..., None, :]) / 2
        self._products: Floats | float = 1.0
        if len(terms):
            self._products = np.exp(np.tensordot(log_slopes, self._means, 1))
            matrix *= self._products
            slopes = np.concatenate([slopes * self._products, self._means * matrix])
        if stack.level is not None:
            self._scales = RowScales(stack.level, own[:levels], matrix)
            self._products = self._scales.products
            matrix, slopes = matrix * self._products, slopes * self._products
        self._slopes = np.concatenate([stack.effects, slopes])
        self._plain = np.append(stack.places, np.arange(first + levels, first + errors.size))

        matrix += (values[stack.places] @ _rows(stack.effects)).reshape(matrix.shape)
        np.einsum("ptt->pt", matrix)[...] += 1.0 - stack.real
        self.whitener = inverse_factors(matrix)
        self._inverse = turned(self.whitener) @ self.whitener.copy()  # faster than BLAS's square
        if not (self._inverse.diagonal(0, 1, 2) * matrix.diagonal(0, 1, 2) < 1 / ROUNDING).all():
            raise np.linalg.LinAlgError  # it is singular, and only rounding hides that
        self.logdet = -2.0 * float(np.sum(stack.counts @ np.log(self.whitener.diagonal(0, 1, 2))))

    def adding(self, gram: Floats, gradient: Floats) -> SolvedStack:
        """Do the rest of `Part.solve`."""
        columns = self._stack.columns
        self._solved = solved = self._times(self._inverse, columns)
        self._with_inverse = self._slopes @ self._inverse
        counted = self._stack.counts[:, None, None] * self._inverse
        self.gradient, self.traces = np.zeros(self._count), self._against(counted)
        self.gradient[self._plain] = _rows(self._slopes) @ counted.ravel()
        gram += self._cross(columns, solved)
        for place, slope in zip(self._plain, self._slopes, strict=True):
            gradient[place] -= self._cross(solved, self._times(slope, solved))
        if self._scales is not None:
            self.gradient[self._levels] = self._scales.traces(counted)
            self._scales.add_gradient(solved, gradient[self._levels])
        return self

    @staticmethod
    def _times(matrices: Floats, columns: Floats) -> Floats:
        return (matrices @ columns.reshape(*columns.shape[:2], -1)).reshape(columns.shape)

    @staticmethod
    def _cross(left: Floats, right: Floats) -> Floats:
        return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, left.shape[-1])

    def quadratics(self, mixture: Floats) -> tuple[Floats, Floats]:
        solved = self._solved
        mixed = (solved.reshape(-1, solved.shape[-1]) @ mixture.T).reshape(*solved.shape[:2], -1)
        return self._against(mixed @ turned(mixed))

    def _against(self, spread: Floats) -> tuple[Floats, Floats]:
        """Return tr(VₐWV_bS) and tr(V_abS), given the matrices S."""
        with_spread = spread @ self._slopes
        plain, levels, scales = self._plain, self._levels, self._scales
        pairs, curves = np.zeros((2, self._count, self._count))
        pairs[plain[:, None], plain] = _rows(self._with_inverse) @ _rows(with_spread).T
        if self._curves:
            by_pair = np.bincount(self._stack.pair.ravel(), (spread * self._products).ravel())
            by_pair = by_pair[: self._stack.times.shape[1]]
            first = levels.stop - self._skipped
            for (a, b), curve in self._curves.items():
                if a >= self._skipped:
                    curves[first + a, first + b] = curves[first + b, first + a] = by_pair @ curve
        if len(self._means):
            own, last = slice(len(self._stack.places), None), plain[-len(self._means) :]
            mixed = _rows(self._slopes[own]) @ _rows(self._means * spread).T
            curves[plain[own, None], last], curves[last[:, None], plain[own]] = mixed, mixed.T
        if scales is not None:
            found = scales.pairs(self._inverse, spread, self._with_inverse, with_spread)
            pairs[levels, levels], pairs[levels, plain], pairs[plain, levels] = *found, found[1].T
            if self._stack.structure.step is not None:  # else V₀ is linear in the variances
                among, others = scales.curves(spread, self._slopes[len(self._stack.places) :])
                rest = slice(levels.stop, levels.stop + others.shape[1])
                curves[levels, levels], curves[levels, rest] = among, others
                curves[rest, levels] = others.T
        return pairs, curves
