"""Give some dummies random effects, by the Woodbury identity, and carry the derivatives along.

G = [[C, B], [B', D]] is the cross-product of [q dummies Z, k columns M] under a covariance V₀ that
depends on some *earlier* parameters. The dummies' effects have the diagonal covariance Γ, whose
derivatives E in its *own* parameters need not be diagonal. With V = V₀ + ZΓZ', all follows from

    A = (I + CΓ)⁻¹,    P = Z'V⁻¹Z = AC,    R = M'V⁻¹Z = B'A',

which hold where a variance is zero. The predicted effects are RΓ, and the map U takes [Z, M] to M
less those effects.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecpanel.likelihood.expansion import Determinant, add_log_determinant, zero_determinant
from ecpanel.numerics.batches import diagonal, times, times_stack, transposed
from ecpanel.numerics.compiled import Floats, Integers, compiled_as
from ecpanel.numerics.matrices import add_diagonal, add_scaled, invert, scaled, trace_products

# An axis is strong if its ratio times its dummies' mean weight exceeds this. Dividing by the ratio
# is then accurate, and avoids differences that cancel when the ratio is large.
_STRONG = 1e-2
_OVERWHELMING = 1e4  # likewise; from here on, a weak axis beside it would lose eight digits


class Dummies(NamedTuple):
    """The q dummies that are absorbed together."""

    ratio: Floats  # (q,) the diagonal of Γ
    axis: Integers  # (q,) the same for the dummies of one factor and principal axis
    directions: Any  # the E: their (d, q) diagonals, or a function that does as `_times_directions`
    shift: Floats  # (k, q) effects that G lacks and the result includes


class Absorption(NamedTuple):
    """What the dummies leave of M. Its p parameters are the earlier ones, and then their own.

    The Hessian of M'V⁻¹M is U G_ab U' − R E_ab R' − (`changes[a]` `pulls[b]`' and its transpose),
    for a ≤ b. That of the log-determinant lacks tr(ΓA C_ab) + tr(P E_ab).
    """

    value: Floats  # (k, k): M'V⁻¹M
    gradient: Floats  # (p, k, k)
    logdet: Determinant  # log|V| − log|V₀|
    residual: Floats  # (k, q): U is [residual, I]
    totals: Floats  # R
    changes: Floats  # (p, k, q): its derivatives
    pulls: Floats  # (p, k, q)
    spread: Floats  # ΓA
    precision: Floats  # P
    kept: Floats  # A


def _times_directions(matrix: Floats, directions: Any) -> Floats:
    """Return a matrix times each E."""
    return directions(matrix) if callable(directions) else matrix * directions[:, None]


def _times_diagonals(matrix: Floats, directions: Floats) -> Floats:
    products = np.empty((len(directions), *matrix.shape))
    for a in range(len(directions)):
        for i in range(matrix.shape[0]):
            for j in range(matrix.shape[1]):
                products[a, i, j] = matrix[i, j] * directions[a, j]
    return products


compiled_as(_times_directions, _times_diagonals)


class _Strength(NamedTuple):
    """Vectors over the dummies, by which to scale rows and columns."""

    every: Floats  # ones
    weak: Floats  # 1 for a weak dummy, and 0 for a strong one
    reciprocal: Floats  # of a strong dummy's ratio, and 0 for a weak one
    any_weak: bool
    cancels: bool  # there are weak dummies beside overwhelming ones


def _axis_totals(values: Floats, axis: Integers) -> Floats:
    """Return for each dummy the sum of some values over its axis."""
    totals = np.zeros((axis.max() + 1, *values.shape[1:]))
    np.add.at(totals, axis, values)
    return totals[axis]


compiled_as(_axis_totals, lambda values, axis: np.bincount(axis, values)[axis])


def _strength(cross: Floats, dummies: Dummies) -> _Strength:
    ratio = dummies.ratio
    loads = ratio * diagonal(cross)
    weak: Any = 1.0 - (_axis_totals(loads - _STRONG, dummies.axis) > 0.0) * (ratio > 0.0)
    any_weak, overwhelming = weak.max() > 0.0, (loads * (1.0 - weak)).max() > _OVERWHELMING
    reciprocal = (1.0 - weak) / (ratio + weak)
    return _Strength(np.ones(ratio.shape), weak, reciprocal, any_weak, any_weak and overwhelming)


def _kept_and_precision(
    cross: Floats, spread: Floats, ratio: Floats, strength: _Strength
) -> tuple[Floats, Floats]:
    """Return A and P. A strong dummy's rows follow from ΓA and from PΓ = I − A, by division."""
    every, weak, reciprocal, any_weak, cancels = strength
    kept = scaled(spread, reciprocal, every)
    precision = add_diagonal(scaled(kept, -every, reciprocal), reciprocal)
    if any_weak:
        add_scaled(kept, add_diagonal(scaled(times(cross, spread), -weak, every), weak), 1.0)
        plain = times(kept, cross)
        mixed = scaled(plain, every - weak, weak)
        if cancels:  # ACA' + PΓP errs only by the square of A's error
            halves = scaled(plain, every, weak)
            add_scaled(halves, scaled(kept, every, reciprocal), -1.0)
            plain = times(plain, transposed(kept))
            add_scaled(plain, times(scaled(halves, every, ratio), transposed(halves)), 1.0)
        add_scaled(precision, scaled(plain, weak, weak), 1.0)
        add_both_ways(precision, mixed, 1.0)
    return kept, precision


def add_both_ways(target: Floats, source: Floats, scale: float) -> None:
    """Add a multiple of a matrix and of its transpose."""
    add_scaled(target, source, scale)
    add_scaled(target, transposed(source), scale)


def add_mapped(target: Floats, residual: Floats, gram: Floats) -> Floats:
    """Add UGU' to `target`, and return the dummies' columns of UG."""
    count = residual.shape[1]
    crossed = times(residual, gram[:count])
    add_scaled(crossed, gram[count:], 1.0)
    leading = crossed[:, :count].copy()
    mapped = times(leading, transposed(residual))
    add_scaled(mapped, crossed[:, count:], 1.0)
    add_both_ways(target, mapped, 0.5)
    return leading


def _totals(rough: Floats, effects: Floats, kept: Floats, strength: _Strength) -> Floats:
    """Return R, which for a strong dummy is its effect over its ratio. That does not cancel.

    What it corrects, A carries to the weak dummies, whose R cancels if the strong ones span them.
    """
    rows = np.ones((len(rough), *rough.shape[2:]))
    totals = scaled(effects, rows, strength.reciprocal)
    if strength.any_weak:
        error = scaled(rough, rows, strength.every - strength.weak)
        add_scaled(error, totals, -1.0)
        add_scaled(rough, times(error, transposed(kept)), 1.0)
        add_scaled(totals, scaled(rough, rows, strength.weak), 1.0)
    return totals


def _log_determinant(
    value: float, gradient: Floats, spread: Floats, kept: Floats, precision: Floats, directions: Any
) -> Determinant:
    """Differentiate log|I + CΓ|. In its own parameters that gives tr(PE) and −tr(PEPE)."""
    moved = _times_directions(precision, directions)
    earlier, count = len(gradient), len(kept)
    logdet = zero_determinant(earlier + len(moved), kept.shape[2:])
    for a in range(len(moved)):
        logdet.gradient[earlier + a] += np.trace(moved[a])
    add_scaled(logdet.hessian[earlier:, earlier:], trace_products(moved, moved), -1.0)
    if earlier:
        add_log_determinant(logdet, spread, gradient)
        moved = _times_directions(transposed(kept).copy(), directions)
        slopes = times_stack(kept, gradient[:, :count, :count])  # P changes by A C_a A'
        add_scaled(logdet.hessian[:earlier, earlier:], trace_products(slopes, moved), 1.0)
    return Determinant(value, logdet.gradient, logdet.hessian)


def absorb(gram: Floats, gradient: Floats, dummies: Dummies) -> Absorption:
    """Absorb the dummies that lead G, given its (earlier, q + k, q + k) gradient."""
    ratio, _, directions, shift = dummies
    (columns, count), earlier, batch = shift.shape[:2], len(gradient), shift.shape[2:]
    cross, root, rows = gram[:count, :count].copy(), np.sqrt(ratio), np.ones((columns, *batch))
    strength = _strength(cross, dummies)
    inverse, value = invert(add_diagonal(scaled(cross, root, root), strength.every))
    spread = scaled(inverse, root, root)
    kept, precision = _kept_and_precision(cross, spread, ratio, strength)
    logdet = _log_determinant(value, gradient, spread, kept, precision, directions)

    # M'V⁻¹M = UGU' + RΓR', in which neither part can cancel the other.
    pending, effects = scaled(gram[count:, :count], rows, -ratio), shift.copy()
    add_scaled(pending, shift, 1.0)
    residual, left = times(pending, kept), np.zeros((columns, columns, *batch))
    add_scaled(effects, residual, -1.0)
    totals = _totals(add_mapped(left, residual, gram), effects, kept, strength)
    add_both_ways(left, times(scaled(totals, rows, ratio), transposed(totals)), 0.5)

    moved = _times_directions(totals, directions)
    slopes = np.zeros((earlier + len(moved), *left.shape))
    changes, pulls = np.zeros((len(slopes), *shift.shape)), np.zeros((len(slopes), *shift.shape))
    for a in range(earlier):
        pull = add_mapped(slopes[a], residual, gradient[a])
        add_scaled(changes[a], times(pull, transposed(kept)), 1.0)
        add_scaled(pulls[a], scaled(pull, rows, ratio), 1.0)
    for a in range(earlier, len(slopes)):
        add_scaled(pulls[a], moved[a - earlier], 1.0)
        add_scaled(changes[a], times(pulls[a], precision), -1.0)
        add_both_ways(slopes[a], times(pulls[a], transposed(totals)), -0.5)
    return Absorption(
        left, slopes, logdet, residual, totals, changes, pulls, spread, precision, kept
    )
