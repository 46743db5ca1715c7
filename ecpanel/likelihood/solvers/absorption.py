"""Give some dummies random effects, by the Woodbury identity, and carry the derivatives along.

G = [[C, B], [B', D]] is the cross-product of [dummies Z, columns M] under a covariance V₀ that
depends on some *earlier* ratios. With Γ the diagonal matrix of the dummies' own ratios, the new
covariance is V = V₀ + ZΓZ'. Everything follows from

    A = (I + CΓ)⁻¹,    P = Z'V⁻¹Z = AC,    R = Z'V⁻¹M = AB,

which hold where a ratio is zero. The predicted effects are ΓR. A factor's correlated terms are
first turned to their principal axes, so that Γ is diagonal while its derivatives E need not be.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ecpanel.likelihood.expansion import Determinant, Forms, zero_forms
from ecpanel.likelihood.solvers.directions import Members, describe, parameters_through, times_band
from ecpanel.likelihood.sums.strata import Dummies
from ecpanel.numerics.compiled import ZERO, Floats, Integers, inlined, internal, kernel
from ecpanel.numerics.matrices import (
    add_both_ways,
    add_symmetric,
    invert,
    leading,
    multiply,
    multiply_transposed,
    times,
    trace_product,
)

# A factor is strong if its ratio times its dummies' mean weight exceeds this. Dividing by the ratio
# is then accurate, and avoids differences that cancel when the ratio is large.
_STRONG = 1e-2
_OVERWHELMING = 1e4  # likewise; from here on, a weak factor beside it would lose eight digits


class _Shrinkage(NamedTuple):
    """The q dummies, at their ratios."""

    directions: Floats  # as in `Members`
    ratio: Floats  # (q,)
    divisor: Floats  # (q,) the ratio of a strong dummy, and 0 for a weak one
    kept: Floats  # (q, q) A
    precision: Floats  # (q, q) P
    logdet: float  # log|I + CΓ|


@inlined
def absorb_blocks(
    add_block: Callable[[Any, int, Floats, Determinant, Forms], float],
    source: Any,
    earlier: int,
    size: int,
    dummies: Dummies,
    ratios: Floats,
    logdet: Determinant,
) -> tuple[float, Forms]:
    """Absorb each block's dummies, add up what that leaves of the border and M, and absorb that.

    `add_block` adds a block's G, of this `size`, from `source`. Like `_absorb`, it returns a part
    of log|V| and adds its derivatives to `logdet`. Returned are their sum and M'V⁻¹M.
    """
    inside, value = len(dummies.factor) - dummies.border, 0.0
    slopes = dummies.slopes
    offset = earlier - parameters_through(slopes, ZERO)  # from an effect's parameter to its ratio
    nested = offset + parameters_through(slopes, dummies.factor[inside - 1]) if inside else earlier
    forms = zero_forms(nested, dummies.border + len(dummies.shift))
    for block in range(len(dummies.nested)):
        gram = zero_forms(earlier, size) if inside else forms
        value += add_block(source, block, ratios, logdet, gram)
        if inside:
            members = describe(dummies, slopes, dummies.nested[block], ratios, offset, gram, forms)
            value += _absorb(gram, members, logdet, forms)
    if dummies.border:
        gram, forms = forms, zero_forms(len(ratios), len(dummies.shift))
        border = np.arange(inside, inside + dummies.border)
        members = describe(dummies, slopes, border, ratios, offset, gram, forms)
        value += _absorb(gram, members, logdet, forms)
    return value, forms


@internal
def _absorb(gram: Forms, members: Members, logdet: Determinant, forms: Forms) -> float:
    """Eliminate the leading q columns of `gram`, and add the resulting M'V⁻¹M to `forms`.

    Returns log|V| − log|V₀|, whose derivatives are added to `logdet`. The members' shift has
    effects that `gram` lacks and the result includes.
    """
    shrinkage, cancels = _shrink(gram.value, members)
    if cancels:
        _refine_weak(shrinkage, gram.value)
    _add_determinant(logdet, gram, shrinkage)
    _add_forms(forms, gram, shrinkage, members.shift)
    return shrinkage.logdet


@inlined
def _strong_ratios(gram: Floats, axis: Integers, ratio: Floats) -> Floats:
    """Return the ratio of each dummy whose factor is strong along its axis, and else 0."""
    axes = 0
    for i in range(len(axis)):
        axes = max(axes, axis[i] + 1)
    excess, divisor = np.zeros(axes), np.zeros(len(axis))
    for i in range(len(axis)):
        excess[axis[i]] += ratio[i] * gram[i, i] - _STRONG
    for i in range(len(axis)):
        if excess[axis[i]] > 0.0:
            divisor[i] = ratio[i]
    return divisor


@kernel
def _shrink(gram: Floats, members: Members) -> tuple[_Shrinkage, bool]:
    """With Λ² = Γ, invert the symmetric I + ΛCΛ to N. Then ΛA = NΛ and PΓ = I − A.

    Also tell whether there are weak dummies beside overwhelming ones.
    """
    ratio, divisor = members.ratio, _strong_ratios(gram, members.axis, members.ratio)
    count, root, any_weak = len(ratio), np.empty(len(ratio)), False
    for i in range(count):
        root[i] = math.sqrt(ratio[i])
        any_weak |= divisor[i] == 0.0
    inverse = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            inverse[i, j] = root[i] * gram[i, j] * root[j]
        inverse[i, i] += 1.0
    logdet = invert(inverse)
    for i in range(count):
        for j in range(count):
            inverse[i, j] *= root[i] * root[j]

    # `inverse` is now ΓA. A weak dummy's row of A is that of I − CΓA.
    cross = leading(gram, count, count) if any_weak else gram
    kept = times(cross, inverse) if any_weak else inverse
    for i in range(count):
        if divisor[i] > 0.0:
            for j in range(count):
                kept[i, j] = inverse[i, j] / divisor[i]
        else:
            for j in range(count):
                kept[i, j] = (i == j) - kept[i, j]
    precision = times(kept, cross) if any_weak else np.empty((count, count))
    for i in range(count):
        if divisor[i] > 0.0:
            for j in range(count):
                if divisor[j] > 0.0:
                    precision[i, j] = ((i == j) - kept[i, j]) / divisor[j]
                else:
                    precision[j, i] = precision[i, j]
    cancels = False
    for i in range(count):
        cancels |= any_weak and divisor[i] * gram[i, i] > _OVERWHELMING
    return _Shrinkage(members.directions, ratio, divisor, kept, precision, logdet), cancels


@kernel
def _refine_weak(shrinkage: _Shrinkage, gram: Floats) -> None:
    """Recompute P among the weak dummies as ACA' + PΓP, which errs by the square of A's error.

    Beside overwhelming effects that span a weak dummy, its entries of AC cancel to a few digits.
    """
    _, ratio, divisor, kept, precision, _ = shrinkage
    count = len(ratio)
    first, cross = leading(precision, count, count), leading(gram, count, count)
    for i in range(count):
        for j in range(count):
            if divisor[j] > 0.0:
                first[i, j] = -kept[i, j] / divisor[j]
    refined = np.zeros((count, count))
    add_symmetric(refined, times(kept, cross), kept, 0.5)
    add_symmetric(refined, _scale_columns(first, ratio), first, 0.5)
    for i in range(count):
        for j in range(count):
            if divisor[i] == 0.0 and divisor[j] == 0.0:
                precision[i, j] = refined[i, j]


@kernel
def _add_determinant(logdet: Determinant, gram: Forms, shrinkage: _Shrinkage) -> None:
    """Add the derivatives of log|I + CΓ|. Those in its own parameters are tr(PE) and −tr(PEPE)."""
    directions, ratio, _, kept, precision, _ = shrinkage
    (own, width, count), earlier = directions.shape, len(gram.gradient)
    reach = width // 2
    for a in range(own):
        squares = np.zeros((width, count))  # the band of PEP
        for i in range(count):
            for d in range(max(reach - i, 0), min(count + reach - i, width)):
                if directions[a, d, i] != 0.0:
                    logdet.gradient[earlier + a] += (
                        directions[a, d, i] * precision[i, i + d - reach]
                    )
                    _add_band(squares, directions[a, d, i], precision[i], precision[i + d - reach])
        for b in range(a, own):
            for d in range(width):
                for j in range(count):
                    logdet.hessian[earlier + a, earlier + b] -= squares[d, j] * directions[b, d, j]

    slopes = np.empty((earlier, count, count))  # A ∂C, and then ΓA ∂C
    for b in range(earlier):
        slope = slopes[b]
        multiply(kept, leading(gram.gradient[b], count, count), slope)
        for i in range(count):
            for d in range(max(reach - i, 0), min(count + reach - i, width)):
                change = 0.0  # in that entry of P, by A ∂C A'
                for j in range(count):
                    change += slope[i, j] * kept[i + d - reach, j]
                for a in range(own):
                    logdet.hessian[b, earlier + a] += change * directions[a, d, i]
            for j in range(count):
                slope[i, j] *= ratio[i]
            logdet.gradient[b] += slope[i, i]
        for a in range(b + 1):
            curve, trace = gram.hessian[a, b], 0.0
            for i in range(count):
                for j in range(count):
                    trace += ratio[i] * kept[i, j] * curve[i, j]
            logdet.hessian[a, b] += trace - trace_product(slopes[a], slope)


@internal
def _add_band(band: Floats, scale: float, left: Floats, right: Floats) -> None:
    """Add a multiple of the band of the outer product of two vectors."""
    reach, count = len(band) // 2, len(left)
    for d in range(len(band)):
        first, last = max(reach - d, 0), min(count + reach - d, count)
        own, rows, columns = band[d, first:last], left[first + d - reach :], right[first:]
        for j in range(last - first):
            own[j] += scale * rows[j] * columns[j]


@internal
def _scale_columns(matrix: Floats, scales: Floats) -> Floats:
    """Return the leading columns of `matrix`, each times its scale."""
    return times_band(matrix, scales.reshape(1, len(scales)))


@inlined
def _residual_map(gram: Floats, shrinkage: _Shrinkage, shift: Floats) -> Floats:
    """Return the (k, q) part of U = [·, I], which takes [Z, M] to M less its predicted effects."""
    columns, count = shift.shape
    pending = np.empty((columns, count))
    for i in range(columns):
        for j in range(count):
            pending[i, j] = shift[i, j] - shrinkage.ratio[j] * gram[count + i, j]
    return times(pending, shrinkage.kept)


@internal
def _add_mapped(target: Floats, residual: Floats, gram: Floats) -> Floats:
    """Add UGU' to `target`, and return the dummies' columns of UG."""
    columns, count = residual.shape
    crossed = times(residual, gram[:count])
    for i in range(columns):
        for j in range(len(gram)):
            crossed[i, j] += gram[count + i, j]
    own = leading(crossed, columns, count)
    add_symmetric(target, own, residual, 0.5)
    add_both_ways(target, crossed, 0.5)
    return own


@inlined
def _refine_totals(totals: Floats, shrinkage: _Shrinkage, shift: Floats, residual: Floats) -> None:
    """Replace a strong dummy's R by its effect over its ratio, which does not cancel.

    What that corrects, A carries to the weak dummies, whose R cancels if the strong ones span them.
    """
    divisor, error = shrinkage.divisor, np.zeros(len(shrinkage.divisor))
    for i in range(len(totals)):
        for j in range(len(divisor)):
            if divisor[j] > 0.0:
                exact = (shift[i, j] - residual[i, j]) / divisor[j]
                totals[i, j], error[j] = exact, totals[i, j] - exact
        for j in range(len(divisor)):
            for s in range(len(divisor) if divisor[j] == 0.0 else 0):
                totals[i, j] += shrinkage.kept[j, s] * error[s]


@kernel
def _add_forms(forms: Forms, gram: Forms, shrinkage: _Shrinkage, shift: Floats) -> None:
    """Add M'V⁻¹M = UGU' + R'ΓR, in which neither part can cancel the other.

    Its derivative is U ∂G U' in an earlier ratio, and −R'ER in one of the dummies' own
    parameters. The second derivatives follow from those of R. Every R here is transposed.
    """
    (columns, count), earlier = shift.shape, len(gram.gradient)
    total, residual = len(forms.gradient), _residual_map(gram.value, shrinkage, shift)
    totals = _add_mapped(forms.value, residual, gram.value)  # R
    _refine_totals(totals, shrinkage, shift, residual)
    effects = _scale_columns(totals, shrinkage.ratio)
    add_symmetric(forms.value, effects, totals, 0.5)

    changes = np.empty((total, columns, count))  # of R, in each ratio
    for b in range(earlier):
        slope = _add_mapped(forms.gradient[b], residual, gram.gradient[b])
        multiply_transposed(slope, shrinkage.kept, changes[b])
        pull = _scale_columns(slope, shrinkage.ratio)
        for a in range(b + 1):
            _add_mapped(forms.hessian[a, b], residual, gram.hessian[a, b])
            add_symmetric(forms.hessian[a, b], pull, changes[a], -1.0)

    for b in range(earlier, total):
        own = times_band(totals, shrinkage.directions[b - earlier])
        add_symmetric(forms.gradient[b], own, totals, -0.5)
        for i in range(columns):
            for j in range(count):
                own[i, j] = -own[i, j]
        multiply(own, shrinkage.precision, changes[b])
        for a in range(b + 1):
            add_symmetric(forms.hessian[a, b], own, changes[a], 1.0)
