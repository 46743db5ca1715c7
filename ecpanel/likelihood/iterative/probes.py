"""Fixed vectors of random signs, which stand in for the identity in a trace or a diagonal.

The dummies of each factor are dealt out to some *groups*, and a probe has signs on one group. The
probes' outer products add up to the identity but for the pairs within a group, so closely linked
dummies are dealt to different groups. With a group for each dummy nothing is left to chance.

Each group has two probes with signs of their own, and their difference shows the error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ecpanel.likelihood.iterative.system import SparseSystem
from ecpanel.numerics.compiled import Floats, Integers

_SEED = 0
_MOST_MODES, _ROUNDS, _ROUGH = 64, 4, 1e-3


def linked_order(system: SparseSystem) -> Integers:
    """Order the dummies by a walk along their strongest links, so that neighbours lie together."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    links = sparse.triu(system.cross.links, 1, format="coo")
    links.data = -np.abs(links.data) * system.scales[links.row] * system.scales[links.col]
    tree = minimum_spanning_tree(sparse.csr_matrix(links))
    tree = (tree + tree.T).tocsr()
    start, neighbours = tree.indptr.tolist(), tree.indices.tolist()
    waiting, seen = list(range(len(start) - 1)), dict[int, None]()
    while waiting:
        if (dummy := waiting.pop()) not in seen:
            seen[dummy] = None
            waiting += neighbours[start[dummy] : start[dummy + 1]]
    return np.array(list(seen))


def slow_modes(system: SparseSystem, groups: int) -> Floats:
    """Return, as orthonormal columns, roughly the directions in which I − B is nearest singular.

    They spread over many dummies, as the markets of a matched panel do, so probes see them poorly.
    """
    count = len(system.ratios)
    shape = count, max(min(groups, _MOST_MODES, count // 4), 1)
    modes = np.random.default_rng(_SEED).standard_normal(shape)
    for _ in range(_ROUNDS):  # of multiplying by B²(I − B)⁻¹
        linked = system.links_times(system.links_times(modes))
        modes = np.linalg.qr(system.solve(linked, _ROUGH))[0]
    return modes @ np.linalg.eigh(modes.T @ system.links_times(modes))[1]


@dataclass(frozen=True, eq=False)
class Probes:
    """Probe 2g + t has the signs [:, t] on the dummies of group g. A sign of 0 is no probe's."""

    group: Integers  # (q,)
    signs: Floats  # (q, 2)

    @classmethod
    def deal(cls, order: Integers, spans: Sequence[slice], groups: int) -> Probes:
        """Deal the dummies in each span, in the given order, to at most so many groups."""
        group, signs, used = np.zeros(len(order), np.int64), np.zeros((len(order), 2)), 0
        rng = np.random.default_rng([_SEED, groups])
        for span in spans:
            own = order[(span.start <= order) & (order < span.stop)]
            group[own] = used + np.arange(len(own)) % groups
            signs[own] = rng.choice([-1.0, 1.0], (len(own), 2))
            used += min(len(own), groups)
        return cls(group, signs)

    @property
    def count(self) -> int:
        """The number of probes."""
        return 2 * int(self.group.max() + 1)

    def matrix(self) -> sparse.csc_array:
        """Return the probes as columns."""
        places, starts = 2 * self.group[:, None] + [0, 1], np.arange(0, self.signs.size + 1, 2)
        entries = self.signs.ravel(), places.ravel(), starts
        return sparse.csr_array(entries, shape=(len(self.group), self.count)).tocsc()
