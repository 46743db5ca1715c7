"""Products with R and with R⁻¹, and their derivatives in ρ, for all the entities at once."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ecpanel.likelihood.units.parts import Covariances
from ecpanel.numerics.compiled import Floats, Integers, compiled_as, kernel
from ecpanel.numerics.memory import piece_length, pieces

DIFFERENCE, SUM = 0, 1  # the two squares of a pair of rows
_SIGNS = np.array([1.0, -1.0])
LARGEST = 1 - 1e-10  # nearer to ±1, too few digits of 1 − |ρ| are left
_ZERO = 1e-100  # the square of a smaller ρ could underflow


def powers_of(rho: float, gaps: Floats) -> Floats:
    """Return ρ^gap and its two derivatives, as (3, G). A gap of 0 stands for an end, and has 0."""
    if not abs(rho) > _ZERO:  # at 0, a fraction of a period has no finite derivative
        return np.array([0.0 * gaps, gaps == 1, 2.0 * (gaps == 2)])
    power = rho**gaps * (gaps > 0)
    slope = gaps * power / rho
    return np.array([power, slope, (gaps - 1) * slope / rho])


def per_period(correlation: float, gap: float) -> float:
    """Return the ρ that makes this correlation over a gap, and has its sign."""
    return math.copysign(min(abs(correlation) ** (1 / gap), LARGEST), correlation)


def autocovariances(values: Floats, lags: Floats) -> Covariances:
    """Return σ²ρ^lag, given σ² and ρ."""
    variance, (power, slope, curve) = values[0], powers_of(values[1], lags)
    power[lags == 0] = 1.0
    gradient = np.array([power, variance * slope])
    return Covariances(variance * power, gradient, {(0, 1): slope, (1, 1): variance * curve})


class Pairs(NamedTuple):
    """What a pair of consecutive rows contributes, for each of G gaps. The first is an end's."""

    correlation: Floats  # (G,) φ
    scales: Floats  # (3, G, 2): κ/4 and 1/(4κ), and their first two derivatives
    logdet: Floats  # (3, G): log(1 − φ²), likewise
    trace: Floats  # (G,) its part of tr(R⁻¹R'R⁻¹R'), with R' the derivative


def pairs_at(rho: float, gaps: Floats) -> Pairs:
    """Tabulate the pairs; `gaps` starts with 0, which stands for an end."""
    powers = powers_of(rho, gaps)
    phi, slope, curve = powers[:, :, None] * _SIGNS
    inverse = 1.0 / (1.0 - phi)
    slope, curve = slope * inverse, curve * inverse
    scales = np.array([(1.0 + phi) / 4, slope / 2, curve / 2 + slope**2]) * inverse
    *logdet, trace = np.array([np.log1p(-phi), -slope, -curve - slope**2, slope**2]) @ np.ones(2)
    return Pairs(powers[0], scales, np.array(logdet), trace)


def times_pairs(apart: Floats, together: Floats, columns: Floats) -> Floats:
    """Return (..., n) columns times R⁻¹ or a derivative, without its ends' part.

    `apart` and `together` have the scales of each of the n − 1 pairs, and 0 between two entities.
    """
    difference = apart * (columns[..., 1:] - columns[..., :-1])
    total = together * (columns[..., 1:] + columns[..., :-1])
    product = np.zeros((*total.shape[:-1], columns.shape[-1]))
    np.add(total, difference, out=product[..., 1:])
    total -= difference
    product[..., :-1] += total
    return product


def correlate(phi: Floats, columns: Floats) -> Floats:
    """Return (c, n) columns times R, given the n − 1 pairs' correlations, by solving with R⁻¹."""
    if not columns.size or not len(phi):
        return columns
    diagonal = np.append(1.0 / (1.0 - phi * phi), 1.0)
    return lapack.dpttrs(diagonal, -phi, columns.T)[0].T


@kernel(seconds=1.5)
def correlated_square(
    phi: Floats, apart: Floats, together: Floats, values: Floats, columns: Integers, mixture: Floats
) -> float:
    """Return Σ u'Ru over the columns u of `times_pairs` of Y @ mixture.

    Y has its (n, e) `values` in those `columns`, and `mixture` is (m, r).
    """
    start = np.arange(0, values.size + 1, values.shape[1])
    shape, total = (len(values), len(mixture)), 0.0
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), start), shape)
    for part in pieces(mixture.shape[1], piece_length(8 * len(values))):
        moved = times_pairs(apart, together, (matrix @ mixture[:, part]).T.copy())
        total += float(np.vdot(moved, correlate(phi, moved)))
    return total


def _correlated_square(
    phi: Floats, apart: Floats, together: Floats, values: Floats, columns: Integers, mixture: Floats
) -> float:
    """In one pass, as a sum of squares. `past` sums u's earlier entries, as correlated."""
    width, count = mixture.shape[1], len(values)
    now, before, totals = np.zeros(width), np.zeros(width), np.zeros(width)
    carried, past = np.zeros(width), np.zeros(width)
    for i in range(count + 1):
        now, before = before, now
        now.fill(0.0)
        for e in range(values.shape[1] * (i < count)):
            value, row = values[i, e], mixture[columns[i, e]]
            for c in range(width):
                now[c] += value * row[c]
        inner = 0 < i < count
        a, t, link = (apart[i - 1], together[i - 1], phi[i - 1]) if inner else (0.0, 0.0, 0.0)
        for c in range(width):
            difference, total = a * (now[c] - before[c]), t * (now[c] + before[c])
            u = carried[c] + total - difference  # of the row before, which now has both its pairs
            totals[c] += (1.0 - link * link) * (past[c] + u) ** 2
            carried[c], past[c] = total + difference, link * (past[c] + u)
    return float(totals.sum())


compiled_as(correlated_square, _correlated_square)
