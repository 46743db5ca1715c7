"""The sum over all pairs of clusters that gives CR2 its degrees of freedom.

The q scores of clusters g and h covary as C_gh = δ_gh F_g'F_g − H_g H_h', where H_g = F_g' B_g. The
sum is Σ tr(C_gh)² + tr(C_gh²). Its terms in H can be had pair by pair, or from the second moments
of H over the clusters. Neither way holds more than a piece of them at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeVar

import numpy as np

from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.memory import piece_length, pieces

_MOST_PRODUCTS = 1e14  # hours of work
Item = TypeVar("Item")


class Influence(NamedTuple):
    """The factors of g clusters of one shape. B_g is `design` times the `used` rows of a root."""

    left: Floats  # (g, r, q): F
    design: Floats  # (g, r, u)
    used: Integers  # (g, u)

    def right(self, root: Floats) -> Floats:
        """Return B, as (g, r, s)."""
        return self.design @ root[self.used]

    def fitted(self, root: Floats) -> Floats:
        """Return B_g B_g', as (g, r, r)."""
        right = self.right(root)
        return right @ right.swapaxes(1, 2)


def tile_side() -> int:
    """Return the order of the square matrices in which the sum is taken."""
    return math.isqrt(piece_length(1))


def expected_sum(batches: Sequence[Influence], root: Floats) -> Floats:
    """Return Σ C_gg."""
    shown = ((b.left, b.left - b.fitted(root) @ b.left) for b in batches)
    return np.asarray(sum(np.tensordot(*pair, ([0, 1], [0, 1])) for pair in shown))


def total_variance(batches: Sequence[Influence], root: Floats) -> float:
    """Return the sum, in the way that takes fewer products."""
    shapes = np.array([batch.left.shape for batch in batches], float)
    count, rows, q = shapes[:, 0].sum(), shapes[:, 0] @ shapes[:, 1], shapes[0, 2]
    by_pairs = rows**2 * (q + len(root) + rows / count)
    by_moments = count * (q * len(root)) ** 2
    if min(by_pairs, by_moments) > _MOST_PRODUCTS:
        raise EcpanelError(
            f"CR2's degrees of freedom for {q:,.0f} restrictions on {count:,.0f} clusters would "
            "take hours. Test fewer at once, or leave out calibration=."
        )
    total = (_by_pairs if by_pairs < by_moments else _by_moments)(batches, root)
    for batch in batches:  # a cluster's pair with itself has F'F too
        own = batch.left @ batch.left.swapaxes(1, 2)
        fitted = batch.fitted(root) @ own
        total += _traces(own - fitted) - _traces(fitted)
    return total


def _traces(blocks: Floats) -> float:
    """Return Σ tr(C)² + tr(C²) over a stack of square matrices."""
    traces = np.trace(blocks, axis1=-2, axis2=-1)
    return float(np.sum(traces**2) + np.sum(blocks * blocks.swapaxes(-2, -1)))


def _halves(items: Sequence[Item]) -> Iterator[tuple[Item, Item, int]]:
    """Yield each unordered pair, with the number of ordered ones that it stands for."""
    for i, j in combinations_with_replacement(range(len(items)), 2):
        yield items[i], items[j], 1 + (i != j)


def _products(first: Floats, second: Floats) -> Floats:
    """Return first[g] @ second[h]' for every g and h."""
    return np.tensordot(first, second, (2, 2)).swapaxes(1, 2)


def _by_pairs(batches: Sequence[Influence], root: Floats) -> float:
    """H_g H_h' has the traces of B_g B_h' F_h F_g', which is of order r and not q."""
    total = 0.0
    for one, other, times in _halves(batches):
        fitted = _products(one.right(root), other.right(root))
        total += times * _traces(fitted @ _products(one.left, other.left).swapaxes(2, 3))
    return total


def _by_moments(batches: Sequence[Influence], root: Floats) -> float:
    """With M_ij = Σ_g H_g[i]' H_g[j] for restrictions i and j, it is Σ |M_ij|² + tr(M_ij²)."""
    total, q = 0.0, batches[0].left.shape[2]
    for some, others, times in _halves(list(pieces(q, max(tile_side() // len(root), 1)))):
        moments = np.zeros(
            (some.stop - some.start, len(root), others.stop - others.start, len(root))
        )
        for batch in batches:
            left, right = batch.left.swapaxes(1, 2), batch.right(root)
            moments += np.tensordot(left[:, some] @ right, left[:, others] @ right, (0, 0))
        total += times * float(np.vdot(moments, moments + moments.swapaxes(1, 3)))
    return total
