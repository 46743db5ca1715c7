"""Null distributions, against which a statistic becomes a p-value."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.elimination import eliminate

TIE = 1e-6  # statistics closer than this differ only by the maximiser's tolerance


class ChiSquare(NamedTuple):
    """A weighted sum of independent χ²(1) variables, or with `signed` the root of a single one."""

    weights: tuple[float, ...]
    signed: bool
    failed: int = 0

    def p_value(self, statistic: float) -> float:
        """Return the probability of a larger value."""
        top = max(self.weights)
        if self.signed:
            return float(special.ndtr(-statistic / math.sqrt(top)))
        if statistic <= 0.0:
            return 1.0
        # The sum lies between two multiples of one chi-square, which coincide for equal weights.
        least, most = special.chdtrc(
            len(self.weights), statistic / np.array([max(min(self.weights), 1e-300), top])
        )
        if most - least <= 1e-10 * most or most < 1e-12 or least > 1 - 1e-9:
            return float(most)
        return float(np.clip(_imhof(np.array(self.weights) / statistic), least, most))

    def critical(self, size: float) -> float:
        """Return the largest accepted value, for a single restriction."""
        root = -float(special.ndtri(size if self.signed else size / 2))
        return root * math.sqrt(self.weights[0]) if self.signed else root**2 * self.weights[0]


def _imhof(weights: Floats) -> float:
    """Return P(Σ weights · χ²(1) > 1) by the integral of Imhof (1961), to about 1e-9."""
    from scipy.integrate import quad

    def wave(u: float) -> complex:
        return np.exp(-0.5 * np.log(1.0 - 1j * weights * u).sum()) / u

    # The head spans many scales, so it goes by log u; the tail oscillates, so by Fourier weights.
    head = quad(
        lambda t: (wave(math.exp(t)) * np.exp(t - 0.5j * math.exp(t))).imag,
        -30.0 - math.log1p(weights.sum()),
        math.log(20.0),
        limit=200,
        epsabs=1e-11,
    )[0]
    cosine = quad(lambda u: wave(u).imag, 20.0, np.inf, weight="cos", wvar=0.5, epsabs=1e-10)[0]
    sine = quad(lambda u: wave(u).real, 20.0, np.inf, weight="sin", wvar=0.5, epsabs=1e-10)[0]
    return 0.5 + (head + cosine - sine) / math.pi


def limit_weights(curvature: Floats, variance: Floats, jacobian: Floats) -> tuple[float, ...]:
    """Return the weights of the paper's remark 4: eigenvalues of (JH⁻¹J')⁻¹ JH⁻¹IH⁻¹J'."""
    basis = eliminate(curvature, jacobian)[0][:, len(curvature) :]
    try:
        whitened = np.linalg.solve(np.linalg.cholesky(basis.T @ curvature @ basis), basis.T)
        weights = np.linalg.eigvalsh(whitened @ variance @ whitened.T)
    except np.linalg.LinAlgError:
        weights = np.zeros(1)
    if not weights[-1] > 0.0:
        raise EcpanelError(
            "The weighted chi-square needs H_n and I_n to be positive definite in the tested "
            "directions, and they are not. Use information='expected'."
        )
    return tuple(np.maximum(weights, 0.0))


class Simulated(NamedTuple):
    """Simulated statistics, in increasing order, and the number of draws that failed."""

    draws: Floats
    failed: int

    @classmethod
    def of(cls, statistics: Floats) -> Simulated:
        """Sort the statistics, of which NaN marks a failed draw."""
        valid = np.sort(statistics[~np.isnan(statistics)])
        if not len(valid):
            raise EcpanelError(
                f"All {len(statistics)} simulated samples failed to give a statistic. Check that "
                "the model can be fitted to what it simulates, or use calibration='asymptotic'."
            )
        return cls(valid, len(statistics) - len(valid))

    def p_value(self, statistic: float) -> float:
        """Return (1 + count) / (draws + 1), counting the draws that are at least as large."""
        count = len(self.draws) - int(np.searchsorted(self.draws, statistic - TIE))
        return (1 + count) / (len(self.draws) + 1)

    def critical(self, size: float) -> float:
        """Return the largest value whose p-value exceeds `size`."""
        rank = rejection_rank(size, len(self.draws))
        return float(self.draws[-rank]) + TIE if rank else math.inf


def rejection_rank(size: float, draws: int) -> int:
    """Return how many draws must reach a statistic for it to be accepted."""
    return min(math.floor(size * (draws + 1) + 1e-9), draws)
