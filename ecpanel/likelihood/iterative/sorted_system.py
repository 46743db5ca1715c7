"""The equations of a sorted factor, whose q levels each have two correlated effects.

Its dummies are taken in their parts within the major levels and then between them. The first have
the premium as their effect, and the second the premium plus the quality. The two parts are
orthogonal, so C has no links between them. Each level's 2 × 2 block is scaled to the identity.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ecpanel.likelihood.iterative.sums import Crossing
from ecpanel.likelihood.iterative.system import Cross, SparseSystem
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import entry_axes, symmetric_root, unpack
from ecpanel.numerics.conjugate import Operator, Scaled

_TO_PARTS = np.array([[1.0, 0.0], [1.0, 1.0]])  # from the premium and the quality


def _of_parts(ratios: Floats) -> Floats:
    """Return the covariance of the two parts' effects."""
    return _TO_PARTS @ unpack(ratios, 1, 2) @ _TO_PARTS.T


def _by_level(blocks: Floats) -> sparse.csr_array:
    """Return the matrix that has each level's block, given as (2, 2, q)."""
    size = 2 * blocks.shape[2]
    columns = np.tile(np.arange(size, dtype=np.int32).reshape(2, -1).T.ravel(), 2)
    starts = np.arange(0, blocks.size + 1, 2, dtype=np.int32)
    return sparse.csr_array((blocks.swapaxes(1, 2).ravel(), columns, starts), (size, size))


@dataclass(frozen=True, eq=False)
class SortedSystem(SparseSystem):
    """Its `ratios` are Γ, which every level shares. A level's scale is Γ^½(I + Γ^½DΓ^½)^-½."""

    @cached_property
    def _blocks(self) -> tuple[Floats, Floats]:
        """Each level's scale, and the determinant of I + ΓD."""
        root = symmetric_root(self.ratios)
        loads = np.einsum("ki,kj->ijk", root, root) @ self.cross.diagonal.reshape(2, -1)
        (first, mixed), (_, second) = loads + np.eye(2)[..., None]
        size = np.sqrt(first * second - mixed**2)
        inverse = np.array([[second + size, -mixed], [-mixed, first + size]])
        inverse /= size * np.sqrt(first + second + 2 * size)
        return np.tensordot(root, inverse, 1), size**2

    @cached_property
    def _scale(self) -> sparse.csr_array:
        return _by_level(self._blocks[0])

    def scaled(self, columns: Floats, back: bool = False) -> Floats:
        return (self._scale if back else self._scale.T) @ columns

    @cached_property
    def operator(self) -> Any:
        turned = _by_level(self._blocks[0].swapaxes(0, 1))
        return Scaled(*map(Operator.minus, (turned, self.cross.links, self._scale)))

    def left_of(self, totals: Floats, effects: Floats) -> Floats:
        return totals - self.cross.times(effects)

    def known_part(self) -> float:
        """Return the levels' own log-determinants, less tr(B²)/2."""
        (scales, determinants), links = self._blocks, self.cross.links
        pairs, count = np.einsum("ikl,jkl->ijl", scales, scales), len(determinants)
        values, start = links.data.reshape(2, -1), links.indptr[: count + 1]
        pattern, trace = (links.indices[: start[-1]], start), 0.0
        for i, j in zip(*entry_axes(2), strict=True):
            products = sparse.csr_array((values[i] * values[j], *pattern), (count, count))
            trace += (1 + (i != j)) * pairs[i, j] @ (products @ pairs[i, j])
        return float(np.log(determinants).sum() - trace / 2)


@dataclass(frozen=True, eq=False)
class SortedCrossing(Crossing):
    """Its one sparse factor is the sorted one. Its ratios are the major one and that factor's."""

    count = 4

    @cached_property
    def _within(self) -> Cross:
        return self.cross(np.inf)

    def joined(self, within: Floats, between: Floats) -> Floats:
        return np.vstack([within, between])

    def on_means(self, effects: Floats) -> Floats:
        return effects[len(effects) // 2 :]

    def directed(self, totals: Floats) -> list[Floats]:
        parts = totals.reshape(2, -1)
        return [(_of_parts(unit) @ parts).reshape(totals.shape) for unit in np.eye(self.count)[1:]]

    def equations(self, ratio: float) -> Cross:
        (diagonal, links, _), within = self.cross(ratio), self._within
        count, values = len(diagonal), np.append(within.links.data, links.data - within.links.data)
        columns = np.append(links.indices, links.indices + count)
        both = values, columns, np.append(links.indptr, links.indptr[1:] + links.nnz)
        diagonal = np.append(within.diagonal, diagonal - within.diagonal)
        return Cross(diagonal, sparse.csr_array(both, (2 * count, 2 * count)))

    def system(self, ratios: Floats, cross: Cross | None = None) -> SortedSystem:
        return SortedSystem(cross or self.equations(ratios[0]), _of_parts(ratios))

    def moves(self, ratios: Floats) -> Floats:
        """They follow the matrix's axes, and keep it positive semidefinite."""
        sizes, axes = np.linalg.eigh(unpack(ratios, 1, 2))
        major, least = super().moves(np.array([ratios[0], 0.0])).diagonal()
        first, second = (axes * np.sqrt(sizes.clip(0) + least)).T
        moves = [np.outer(axis, axis)[entry_axes(2)] for axis in (first, second, first + second)]
        return np.vstack([major * np.eye(1, self.count), np.pad(moves, ((0, 0), (1, 0)))])
