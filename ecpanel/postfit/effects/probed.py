"""The entries of K = s(I − B)⁻¹s, where the dummies are too many to invert their system.

(I − B)⁻¹ = UU' + F + R. UU' is its exact part along the small factors and the slow modes, and F is
I + B among the other dummies. Only R is probed: its entry [i, j] is taken as dummy i's sign times
entry j of R times that dummy's probe.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.likelihood.iterative.probes import Probes, linked_order, slow_modes
from ecpanel.likelihood.iterative.system import SparseSystem
from ecpanel.messages import warn
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.conjugate import WIDTH, SparseRows
from ecpanel.numerics.memory import pieces
from ecpanel.numerics.threads import cores

_FIRST_GROUPS, _MOST_GROUPS = 32, 1024  # bounded, so that time is linear in the dummies
_MOST_NUMBERS = 30_000_000  # in the table of R times the probes
_MODES = 64
_TYPICAL = 0.002  # the relative error that is aimed at in the dummies' standard deviations
_TOLERANCE = 1e-6


class ProbedEntries(NamedTuple):
    """The parts of K."""

    scales: Floats  # s
    exact: Floats  # (q, r): U
    near: SparseRows  # F, with rising columns
    probed: Floats  # (q, probes): R times them
    group: Integers  # as in `Probes`
    signs: Floats

    @classmethod
    def of(cls, system: SparseSystem, spans: Sequence[slice]) -> ProbedEntries:
        """Probe the dummies in the spans, until their standard deviations are accurate."""
        count, order, groups = len(system.ratios), linked_order(system), _FIRST_GROUPS
        large = np.arange(count) < spans[-1].stop
        scales = sparse.diags_array(system.scales * large)
        near = (scales @ system.cross.links @ scales + sparse.diags_array(1.0 * large)).tocsr()
        near.sort_indices()
        exact = _exact_part(system, spans[-1].stop)
        known = np.sum(exact**2, axis=1) + large
        most = min(_MOST_GROUPS, _MOST_NUMBERS // (2 * count * len(spans)))
        while True:
            probes = Probes.deal(order, spans, groups)
            probed = _probe(system, exact, near, probes)
            twice = probes.signs * probed.reshape(count, -1, 2)[np.arange(count), probes.group]
            errors = np.diff(twice)[:, 0] / (4 * (known + twice.mean(axis=1)))  # of a root
            typical = np.sqrt(np.mean(errors[large] ** 2))
            if typical < _TYPICAL or groups >= most:
                break
            # The error falls with the root of the groups, however many the dummies are.
            groups = int(min(2 * groups * (typical / _TYPICAL) ** 2, most))
        if not typical < _TYPICAL:
            warn(
                "The iterative solver's standard deviations of the effects are typically off by "
                f"{typical:.1%}. If the levels are few enough, use solver='exact'."
            )
        return cls(system.scales, exact, SparseRows.of(near), probed, probes.group, probes.signs)


def _probe(system: SparseSystem, exact: Floats, near: sparse.csr_array, probes: Probes) -> Floats:
    """Return R times the probes."""
    matrix, probed = probes.matrix(), np.empty((len(exact), probes.count))
    for part in pieces(probes.count, 4 * WIDTH * cores()):
        some = matrix[:, part].toarray()
        probed[:, part] = system.solve(some, _TOLERANCE) - exact @ (exact.T @ some) - near @ some
    return probed


def _exact_part(system: SparseSystem, first_small: int) -> Floats:
    """Return U, with UU' = NG(G'NG)⁻¹G'N for N = (I − B)⁻¹. G: small dummies and modes."""
    count = len(system.ratios)
    given = np.hstack(
        [np.eye(count, count - first_small, -first_small), slow_modes(system, _MODES)]
    )
    given = np.linalg.qr(given)[0]
    solved = system.solve(given)
    values, axes = np.linalg.eigh(given.T @ solved)
    return solved @ (axes / np.sqrt(values))


def probed_entry(entries: ProbedEntries, first: int, second: int) -> float:
    """Return one entry of K."""
    scales, exact, near, probed, group, signs = entries
    entry = 0.0
    for axis in range(exact.shape[1]):
        entry += exact[first, axis] * exact[second, axis]
    for copy in range(2):
        entry += 0.25 * signs[first, copy] * probed[second, 2 * group[first] + copy]
        entry += 0.25 * signs[second, copy] * probed[first, 2 * group[second] + copy]
    low, high = np.int64(near.start[first]), np.int64(near.start[first + 1])
    while low < high:
        middle = (low + high) // 2
        entry += near.value[middle] * (near.column[middle] == second)
        low, high = (middle + 1, high) if near.column[middle] < second else (low, middle)
    return scales[first] * entry * scales[second]
