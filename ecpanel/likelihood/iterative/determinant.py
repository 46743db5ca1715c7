"""An estimate of log|V|, without the small factors, that is smooth in the ratios.

log|I − B| = −tr(B²)/2 + tr r(B), where r(b) = log(1 − b) + b + b²/2. Only that remainder is probed,
and the probes' error on the slow modes, which is known, is taken off. The derivatives are
differences of this one function, so a climb finds the maximum of the values that it sees.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.likelihood.expansion import Determinant
from ecpanel.likelihood.iterative.probes import Probes, slow_modes
from ecpanel.likelihood.iterative.sums import Crossing
from ecpanel.likelihood.iterative.system import Cross, SparseSystem
from ecpanel.likelihood.sums.rows import indicators
from ecpanel.numerics.compiled import Floats, Integers, kernel
from ecpanel.numerics.conjugate import WIDTH, SparseRows, log_remainders
from ecpanel.numerics.memory import pieces
from ecpanel.numerics.threads import in_parallel

_TOLERANCE = 1e-6  # of a probe's residual
_STEP = 3e-4  # the relative change in V over which differences are taken


class Noise(NamedTuple):
    """The estimated variance of an estimate of log|V|, and the covariance of its gradient."""

    value: float
    gradient: Floats


def _remainder(eigenvalues: Floats) -> Floats:
    """Return r(b), given 1 − b."""
    links = 1.0 - eigenvalues
    return np.log(eigenvalues) + links + links**2 / 2


@kernel(seconds=1)
def _trace_of_square(links: SparseRows, squares: Floats) -> float:
    """Return tr(B²), given s²."""
    trace = 0.0
    for dummy in range(len(squares)):
        row = 0.0
        for entry in range(links.start[dummy], links.start[dummy + 1]):
            row += links.value[entry] ** 2 * squares[links.column[entry]]
        trace += row * squares[dummy]
    return trace


@dataclass(frozen=True, eq=False)
class Estimator:
    """The estimate that one set of probes gives."""

    crossing: Crossing
    probes: Probes
    modes: Floats  # (q, r), orthonormal
    scales: Floats  # the s at which those were found
    offset: float = 0.0  # what more probes have added at the estimate

    @classmethod
    def near(cls, crossing: Crossing, ratios: Floats, order: Integers, groups: int) -> Estimator:
        """Choose the probes and the modes that suit some ratios."""
        system = crossing.system(ratios)
        probes = Probes.deal(order, crossing.spans, groups)
        return cls(crossing, probes, slow_modes(system, groups), system.scales)

    @cached_property
    def _probes(self) -> sparse.csc_array:
        return self.probes.matrix()

    @cached_property
    def _on_modes(self) -> Floats:
        """The square of each probe's part along each mode."""
        return np.square(self._probes.T @ self.modes)

    def _known_parts(self, system: SparseSystem) -> tuple[float, Floats]:
        """Return all of log|I + ΓC| that needs no probe, and what to take off each probe."""
        squares = system.scales**2
        second = _trace_of_square(SparseRows.of(system.cross.links), squares)
        # A mode moves with the scales, which keeps it free of the roots of the ratios.
        carried = np.divide(system.scales, self.scales, out=0 * squares, where=self.scales > 0)
        modes = self.modes * (carried * (1.0 + system.loads))[:, None]
        lengths, links = (np.sum(modes * own, axis=0) for own in (modes, system.links_times(modes)))
        on_modes = _remainder(1.0 - np.divide(links, lengths, out=0 * links, where=lengths > 0))
        return np.log1p(system.loads).sum() - second / 2 + on_modes.sum(), self._on_modes @ on_modes

    def _values(
        self, nodes: Floats, crosses: dict[float, Cross], tolerance: float = _TOLERANCE
    ) -> Floats:
        """Return a row for each row of ratios: log|I + ΓC|, and then each group's error.

        `crosses` has C at some major ratios, and gains the others.
        """
        missing, size = list(set(nodes[:, 0]) - set(crosses)), len(self.modes)
        found = in_parallel(lambda ratio, _: self.crossing.equations(ratio), missing, size)
        crosses.update(zip(missing, found, strict=True))
        systems = [self.crossing.system(own, crosses[own[0]]) for own in nodes]
        known, taken = zip(
            *in_parallel(lambda system, _: self._known_parts(system), systems, size), strict=True
        )

        def probe(task: tuple[SparseSystem, slice], stop: threading.Event) -> Floats:
            columns = self._probes[:, task[1]].toarray()
            return log_remainders(task[0].operator, columns, tolerance, stop)

        tasks = list(product(systems, pieces(self._probes.shape[1], WIDTH)))
        probed = np.concatenate(in_parallel(probe, tasks, size)).reshape(len(nodes), -1) - taken
        errors = (probed[:, ::2] - probed[:, 1::2]) / 2
        return np.column_stack([known + probed.sum(axis=1) / 2, errors])

    def _major(self, ratio: float) -> float:
        return float(np.log1p(ratio * self.crossing.weights).sum())

    def value(self, ratios: Floats) -> tuple[float, float]:
        """Return log|V| alone, and the variance of that estimate."""
        value, *errors = self._values(ratios[None], {})[0]
        return value + self._major(ratios[0]) + self.offset, float(np.sum(np.square(errors)))

    def expand(self, ratios: Floats, cross: Cross) -> tuple[Determinant, Noise]:
        """Return log|V| with its derivatives, given C at these ratios."""
        if not ratios.any():
            return self._at_zero(), Noise(0.0, np.zeros((len(ratios), len(ratios))))
        return self._differenced(ratios, cross)

    def _differenced(self, ratios: Floats, cross: Cross) -> tuple[Determinant, Noise]:
        crossing, count = self.crossing, len(ratios)
        moves, pairs = _STEP * crossing.moves(ratios), list(combinations(range(count), 2))
        stencil = [0 * ratios, *moves, *(2 * moves), *(moves[a] + moves[b] for a, b in pairs)]
        centre, *others = self._values(ratios + stencil, {ratios[0]: cross})
        once, twice, both = np.split(np.array(others) - centre, [count, 2 * count])

        back = np.linalg.inv(moves)
        gradient = back @ (4 * once - twice) / 2
        hessian = np.diag(twice[:, 0] - 2 * once[:, 0])
        for (a, b), change in zip(pairs, both[:, 0], strict=True):
            hessian[a, b] = hessian[b, a] = change - once[a, 0] - once[b, 0]
        hessian = np.triu(back @ hessian @ back.T)
        noise = Noise(centre[1:] @ centre[1:], gradient[:, 1:] @ gradient[:, 1:].T)

        slopes = crossing.weights / (1.0 + ratios[0] * crossing.weights)  # the major factor's own
        gradient[0, 0] += slopes.sum()
        hessian[0, 0] -= slopes @ slopes
        value = centre[0] + self._major(ratios[0]) + self.offset
        return Determinant(value, gradient[:, 0].copy(), hessian), noise

    def _at_zero(self) -> Determinant:
        """Return the exact expansion without effects, which the check of identification needs."""
        crossing = self.crossing
        factor = np.repeat(
            np.arange(len(crossing.spans)), crossing.rows.levels[1 : crossing.factors]
        )
        by_factor = indicators([factor], [len(crossing.spans)])
        squares = np.zeros((crossing.factors, crossing.factors))
        squares[0, 0] = crossing.weights @ crossing.weights
        squares[0, 1:] = (crossing.cells.power(2) @ by_factor).sum(axis=0)
        squares[1:, 1:] = np.triu((by_factor.T @ crossing.overlaps.power(2) @ by_factor).toarray())
        return Determinant(self.offset, np.full(len(squares), crossing.weights.sum()), -squares)
