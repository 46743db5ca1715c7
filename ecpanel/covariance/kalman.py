"""AR(1) errors with noise, in time that is linear in a series' length.

Kalman's filter gives the products with W. The covariance and its derivatives are combinations of
four matrices: I, and A, A' and A'', the correlation matrix and its derivatives in ρ. One recursion
gives each one's trace with W. Those traces' derivatives give the information, as
∂tr(WK)/∂a = −tr(WVₐWK), and are taken by a complex step, which is exact to rounding.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecpanel.covariance.ar1.correlation import powers_of
from ecpanel.likelihood.units.parts import ByQuadratics, Draw
from ecpanel.numerics.compiled import Floats, kernel

_STEP = 1e-30


def _predicted(before: complex, phi: complex, resid: complex, noise: complex) -> complex:
    """Return the variance of the AR(1) error given the earlier rows, from that of the last one."""
    return phi * phi * before * noise / (before + noise) + resid * (1.0 - phi * phi)


@kernel(seconds=1.5)
def _gains(phi: Floats, resid: float, noise: float) -> tuple[Floats, Floats]:
    """Return each innovation's variance, and the share of it that is the AR(1) error's."""
    variance, gain, own = np.empty(len(phi)), np.empty(len(phi)), 1.0
    for row in range(len(phi)):
        own = _predicted(own, phi[row], resid, noise).real
        variance[row], gain[row] = own + noise, own / (own + noise)
    return variance, gain


@kernel(seconds=1.5)
def _transform(phi: Floats, variance: Floats, gain: Floats, columns: Floats, whole: bool) -> Floats:
    """Return the innovations over their spread or, if `whole`, W times the columns."""
    found, state = np.empty_like(columns), np.zeros(columns.shape[1])
    for row in range(len(phi)):
        scale = 1.0 / (variance[row] if whole else np.sqrt(variance[row]))
        for j in range(len(state)):
            innovation = columns[row, j] - phi[row] * state[j]
            state[j] = phi[row] * state[j] + gain[row] * innovation
            found[row, j] = scale * innovation
    later = np.zeros(len(state))
    for row in range(len(phi) * whole - 1, -1, -1):
        for j in range(len(state)):
            found[row, j] -= gain[row] * later[j]
            later[j] = phi[row] * (found[row, j] + later[j])
    return found


def _carry(powers: Floats, row: int, value: complex, slope: complex, curve: complex) -> tuple:
    """Multiply a function of ρ and its two derivatives by the row's power of ρ."""
    phi, first, second = powers[0, row], powers[1, row], powers[2, row]
    return (
        phi * value,
        first * value + phi * slope,
        second * value + 2 * first * slope + phi * curve,
    )


@kernel(seconds=1.5)
def _correlate(powers: Floats, columns: Floats) -> Floats:
    """Return A, A' and A'' times the columns."""
    count, width = columns.shape
    found = np.zeros((3, count, width))
    for forwards in (True, False):
        sums = np.zeros((3, width))
        for step in range(count):
            row = step if forwards else count - 1 - step
            link = row if forwards else (row + 1) % count  # the first row follows none
            for j in range(width):
                value, slope, curve = _carry(powers, link, sums[0, j], sums[1, j], sums[2, j])
                found[0, row, j] += value + forwards * columns[row, j]
                found[1, row, j] += slope
                found[2, row, j] += curve
                sums[0, j], sums[1, j], sums[2, j] = value + columns[row, j], slope, curve
    return found


@kernel(seconds=1.5)
def _traces(
    powers: Floats, resid: complex, noise: complex, step: complex
) -> NDArray[np.complex128]:
    """Return tr(WK) for K = A, A', A'' and I, where W is at ρ + `step`.

    It is the sum of the innovations' squares over their variances, for rows of the covariance K.
    """
    traces, own = np.zeros(4, np.complex128), 1.0 + 0j
    crossed, squared = np.zeros(4, np.complex128), np.zeros(4, np.complex128)  # of a forecast
    for row in range(powers.shape[1]):
        phi = powers[0, row] + step * powers[1, row]
        own = _predicted(own, phi, resid, noise)
        precision = 1.0 / (own + noise)
        gain, kept = own * precision, noise * precision
        crossed[0], crossed[1], crossed[2] = _carry(powers, row, crossed[0], crossed[1], crossed[2])
        for k in range(4):
            diagonal = 1.0 if k in (0, 3) else 0.0
            cross, square = phi * crossed[k] * (k < 3), phi * phi * squared[k]
            traces[k] += (diagonal - 2.0 * cross + square) * precision
            squared[k] = kept * (kept * square + 2.0 * gain * cross) + gain * gain * diagonal
            crossed[k] = kept * cross + gain * diagonal
    return traces


class Series(NamedTuple):
    """A `Part`. From `first` on, the parameters are σ², the noise's variance and ρ."""

    columns: Floats  # (n, m)
    gaps: Floats  # the distinct distances from the row before
    link: NDArray[np.intp]  # each row's
    first: int

    @classmethod
    def of(cls, columns: Floats, gaps: Floats, first: int) -> Series:
        """Find the distinct gaps."""
        return cls(columns, *np.unique(gaps, return_inverse=True), first)

    def filter(self, values: Floats) -> tuple[Floats, tuple[Floats, Floats, Floats]]:
        """Return each row's power of ρ with its derivatives, and what the filter needs."""
        resid, noise, rho = values[self.first : self.first + 3]
        powers = powers_of(rho, self.gaps).take(self.link, axis=1)
        return powers, (powers[0], *_gains(powers[0], resid, noise))

    def transform(self, values: Floats, columns: Floats, whole: bool) -> Floats:
        """Return other columns' innovations over their spread or, if `whole`, W times them."""
        return _transform(*self.filter(values)[1], columns, whole)

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> SolvedSeries:
        return SolvedSeries(self, ratios, gram, gradient)

    def drawn(self, draw: Draw) -> Series:
        errors = _colour(*self.filter(draw.ratios)[1], draw.normals(len(self.link)))
        others = self.columns[:, :-1]
        return self._replace(columns=np.column_stack([others, others @ draw.slopes + errors]))


class SolvedSeries(ByQuadratics):
    """A `Solved`."""

    def __init__(self, series: Series, values: Floats, gram: Floats, gradient: Floats) -> None:
        self._count, self._own = len(values), slice(series.first, series.first + 3)
        self._resid, noise, _ = values[self._own]
        self._powers, self._filter = series.filter(values)
        self.logdet = float(np.log(self._filter[1]).sum())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError
        self._solved = solved = _transform(*self._filter, series.columns, True)
        gram += series.columns.T @ solved
        by_a, by_slope, _ = solved.T @ _correlate(self._powers, solved)
        gradient[self._own] -= self._slopes(by_a, by_slope, solved.T @ solved)

        steps = 1j * _STEP * np.eye(3)
        by_a, by_slope, by_curve, by_identity = np.transpose(
            [_traces(self._powers, self._resid + s, noise + t, r) for s, t, r in steps.tolist()]
        )
        traces, self.gradient = self._slopes(by_a, by_slope, by_identity), np.zeros(len(values))
        self.gradient[self._own] = traces[:, 0].real
        self.traces = self._matrices(-traces.imag / _STEP, by_slope[0].real, by_curve[0].real)

    def _slopes(self, by_a: Floats, by_slope: Floats, by_identity: Floats) -> Floats:
        """Combine what is linear in A, A' and I into the same for each Vₐ."""
        return np.array([by_a, by_identity, self._resid * by_slope])

    def _matrices(self, pairs: Floats, by_slope: float, by_curve: float) -> tuple[Floats, Floats]:
        """Place the pairs among all the parameters, and do as `_slopes` for each V_ab."""
        placed, (resid, _, rho) = (
            np.zeros((2, self._count, self._count)),
            range(self._count)[self._own],
        )
        placed[0, self._own, self._own] = (pairs + pairs.T) / 2
        placed[1, resid, rho] = placed[1, rho, resid] = by_slope
        placed[1, rho, rho] = self._resid * by_curve
        return placed[0], placed[1]

    def quadratics(self, mixture: Floats) -> tuple[Floats, Floats]:
        mixed = self._solved @ mixture.T
        by_a, by_slope, by_curve = _correlate(self._powers, mixed)
        moved = self._slopes(by_a, by_slope, mixed)
        white = np.array([_transform(*self._filter, each, False).ravel() for each in moved])
        return self._matrices(white @ white.T, np.vdot(mixed, by_slope), np.vdot(mixed, by_curve))


@kernel(seconds=1.5)
def _colour(phi: Floats, variance: Floats, gain: Floats, normals: Floats) -> Floats:
    """Return the errors that have these innovations over their spread."""
    errors, state = np.empty(len(phi)), 0.0
    for row in range(len(phi)):
        innovation = np.sqrt(variance[row]) * normals[row]
        errors[row] = phi[row] * state + innovation
        state = phi[row] * state + gain[row] * innovation
    return errors
