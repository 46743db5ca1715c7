"""The scores of an effect's variances and covariances, whose squares are fourth moments.

Each step is unchanged by a linear change of the effect's terms, such as a shift of a regressor.
"""

from __future__ import annotations

import numpy as np

from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import entries_of, spectrum


def _roots(matrix: Floats) -> tuple[Floats, Floats]:
    """Return R of full column rank with RR' = matrix, and a left inverse of R."""
    units = np.sqrt(np.abs(np.diag(matrix)))[:, None]
    units[units == 0] = 1.0
    sizes, axes = spectrum(matrix / units / units.T)
    lengths, axes = np.sqrt(sizes[sizes > 0]), axes[:, sizes > 0]
    return units * axes * lengths, (axes / lengths / units).T


def _stretch(found: Floats, wanted: Floats) -> Floats:
    """Return (wanted found⁻¹)^½, the map that turns one second moment into the other."""
    root, inverse = _roots(wanted)
    if not root.size:
        return np.zeros_like(wanted)
    sizes, axes = spectrum(inverse @ found @ inverse.T)
    axes = axes[:, sizes > 0]
    return root @ (axes / np.sqrt(sizes[sizes > 0])) @ axes.T @ inverse


def transformed(turn: Floats, matrices: Floats) -> Floats:
    """Return turn @ M @ turn' for each of (t, t, count) matrices."""
    return np.einsum("kj,ijl->ikl", turn, np.einsum("ij,jkl->ikl", turn, matrices))


def deviations(squares: Floats, expected: Floats) -> Floats:
    """Return (t, t, count) quadratic forms less their expectations, once scaled to the same total.

    Without the scaling, data that ask for a negative variance would also seem to have light tails.
    """
    stretch = _stretch(squares.sum(axis=2), expected.sum(axis=2))
    return transformed(stretch, squares) - expected if stretch.any() else 0.0 * squares


def entry_scores(squares: Floats, expected: Floats) -> Floats:
    """Return the scores of a covariance matrix's entries. A covariance stands in it twice."""
    rows, columns = np.transpose(entries_of(len(squares)))
    return deviations(squares, expected)[rows, columns] / (1 + (rows == columns))[:, None]


def raised(scores: Floats) -> Floats:
    """Return the (q, groups) scores of one block of parameters, made to allow for their own noise.

    The sum of their squares is a noisy fourth moment, and the statistic divides by it. So it is
    raised by its own squared coefficient of variation, which leaves its reciprocal unbiased to
    first order. That is Σ h ss' for leverages h. With q scores, 3/(q + 2) of this is what any one
    combination of them needs, if they are elliptical.
    """
    total = scores @ scores.T
    leverages = np.sum(np.square(_roots(total)[1] @ scores), axis=0)
    noise = 3 / (len(scores) + 2) * (scores * leverages) @ scores.T
    return _stretch(total, total + noise) @ scores


def tails(squares: Floats, expected: Floats) -> float:
    """Return by how much the levels' effects look heavier in the tails than normal ones.

    A few levels always look light-tailed, so it is never below one.
    """
    whiten = _roots(expected.sum(axis=2))[1]
    found, shapes = (
        transformed(whiten, deviations(squares, expected)),
        transformed(whiten, expected),
    )
    return max(float(np.sum(found**2) / (np.sum(np.trace(shapes) ** 2) + np.sum(shapes**2))), 1.0)
