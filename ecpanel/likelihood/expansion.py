"""The two functions of the variance ratios on which the likelihood rests, to second order.

With V the covariance over the residual variance, they are log|V| and M'V⁻¹M. Each comes as six
terms: the value, its derivatives in the major and the minor ratio, and the three second
derivatives. The derivative in ratios a and b (0 or 1) is term 3 + a + b.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.compiled import Floats, inlined, kernel
from ecpanel.likelihood.dense import invert_leading, trace_product
from ecpanel.likelihood.strata import Strata, add_level, mirror


class Expansion(NamedTuple):
    """The expansion at one pair of ratios. It is the costly part of an evaluation."""

    major: float
    minor: float
    logdet: Floats  # (6,); under REML it includes log|X'V⁻¹X|
    forms: Floats  # (6, k, k)
    remainder: Floats  # (k, T + k): the shift less the predicted minor effects, then an identity


@kernel
def expand(strata: Strata, reml: bool, major: float, minor: float) -> Expansion:
    """Expand at the given ratios. Nothing is divided by a ratio that can be zero."""
    columns, dummies = strata.shift.shape
    size = dummies + columns
    # With dummies left, the strata depend on the major ratio alone.
    terms = np.array((0, 1, 3, 2, 4, 5))
    needed = 3 if dummies > 0 else 6
    sums = np.zeros((needed, size, size))
    logdet, factors = np.zeros(6), np.empty(6)
    dense = len(strata.counts)
    for g in range(dense + len(strata.loose.weight)):
        if g < dense:
            count, first, second = strata.counts[g], strata.loadings[g, 0], strata.loadings[g, 1]
        else:
            count, first, second = 1.0, strata.loose.weight[g - dense], 0.0
        excess = first * major + second * minor
        inverse = 1.0 / (1.0 + excess)
        first, second = first * inverse, second * inverse
        logdet[0] += count * math.log1p(excess)
        factors[0], factors[1], factors[2] = 1.0, -first, -second
        factors[3], factors[4], factors[5] = 2 * first * first, 2 * first * second, 2 * second**2
        for term in range(1, 6):
            logdet[term] -= count * factors[term] * (1.0 if term < 3 else 0.5)
        for slot in range(needed):
            scale = inverse * factors[terms[slot] if dummies > 0 else slot]
            if scale != 0.0 and g >= dense:
                add_level(sums, slot, strata.loose, g - dense, scale)
            elif scale != 0.0:
                for i in range(size):
                    for j in range(size):
                        sums[slot, i, j] += scale * strata.products[g, i, j]
    if len(strata.loose.weight) > 0:
        for slot in range(needed):
            mirror(sums[slot])

    forms, remainder = sums, strata.shift
    if dummies > 0:
        forms, remainder = _eliminate_dummies(sums, strata.shift, minor, logdet)
    if reml:
        _add_regressor_determinant(forms, logdet)
    return Expansion(major, minor, logdet, forms, remainder)


@inlined
def _eliminate_dummies(
    sums: Floats, shift: Floats, ratio: float, logdet: Floats
) -> tuple[Floats, Floats]:
    """Add the minor factor by the Woodbury identity; return the forms and update `logdet`.

    `sums` holds G = [[C, B], [B', D]], the cross-product of [dummies, M] given the major factor,
    and its two derivatives. With A = (I + ratio C)⁻¹ and U = [A(shift − ratio B); I], the form is
    U'GU + ratio R'R, where R is the top of GU. Neither part can cancel the other.
    """
    columns, dummies = shift.shape
    size = dummies + columns
    # Matrices in the dummies are padded with zeros, so that every product is of whole arrays.
    inverse, pending = np.zeros((size, size)), np.zeros((columns, size))
    typical = 0.0
    for t in range(dummies):
        for u in range(dummies):
            inverse[t, u] = ratio * sums[0, t, u]
        typical += inverse[t, t] / dummies
        inverse[t, t] += 1.0
        for i in range(columns):
            pending[i, t] = shift[i, t] - ratio * sums[0, t, dummies + i]
    logdet[0] += invert_leading(inverse, dummies)

    remainder = np.dot(pending, inverse)
    for i in range(columns):
        remainder[i, dummies + i] = 1.0
    totals = np.dot(remainder, sums[0])
    slope, bend = np.dot(remainder, sums[1]), np.dot(remainder, sums[2])
    solved_slope = np.dot(slope, inverse)

    work = np.dot(inverse, sums[1])
    for t in range(dummies):
        logdet[1] += ratio * work[t, t]
        for u in range(dummies):
            logdet[3] += ratio * inverse[t, u] * sums[2, t, u]
            logdet[4] += work[t, u] * inverse[t, u]
    logdet[3] -= ratio**2 * trace_product(work, work, dummies)
    if typical > 1e-3:  # AC = (I − A) / ratio saves a product, and is accurate away from zero
        for t in range(dummies):
            for u in range(dummies):
                work[t, u] = ((t == u) - inverse[t, u]) / ratio
    else:
        work = np.dot(inverse, sums[0])
    for t in range(dummies):
        logdet[2] += work[t, t]
        for u in range(dummies):
            logdet[5] -= work[t, u] ** 2
    # R is also the predicted effects over the ratio, which is the accurate way when that is large.
    scores = totals
    if typical > 1.0:
        scores = np.zeros((columns, size))
        for i in range(columns):
            for t in range(dummies):
                scores[i, t] = (shift[i, t] - remainder[i, t]) / ratio
    solved_scores = np.dot(scores, work)

    forms = np.empty((6, columns, columns))
    for i in range(columns):
        for j in range(i, columns):
            value, first, second = totals[i, dummies + j], slope[i, dummies + j], 0.0
            twice_first, mixed, twice_second = bend[i, dummies + j], 0.0, 0.0
            for t in range(dummies):
                value += totals[i, t] * remainder[j, t] + ratio * scores[i, t] * scores[j, t]
                first += slope[i, t] * remainder[j, t]
                second -= scores[i, t] * scores[j, t]
                twice_first += bend[i, t] * remainder[j, t]
                twice_first -= 2.0 * ratio * slope[i, t] * solved_slope[j, t]
                mixed -= scores[i, t] * solved_slope[j, t] + scores[j, t] * solved_slope[i, t]
                twice_second += 2.0 * scores[i, t] * solved_scores[j, t]
            results = (value, first, second, twice_first, mixed, twice_second)
            for term in range(6):
                forms[term, i, j] = forms[term, j, i] = results[term]
    return forms, remainder


@inlined
def _add_regressor_determinant(forms: Floats, logdet: Floats) -> None:
    """Add the expansion of log|X'V⁻¹X| to `logdet`."""
    columns = forms.shape[1]
    regressors = columns - 1
    inverse = np.zeros((columns, columns))
    for i in range(regressors):
        for j in range(regressors):
            inverse[i, j] = forms[0, i, j]
    logdet[0] += invert_leading(inverse, regressors)
    for term in range(1, 6):
        logdet[term] += trace_product(inverse, forms[term], regressors)
    first, second = np.dot(inverse, forms[1]), np.dot(inverse, forms[2])
    logdet[3] -= trace_product(first, first, regressors)
    logdet[4] -= trace_product(first, second, regressors)
    logdet[5] -= trace_product(second, second, regressors)
