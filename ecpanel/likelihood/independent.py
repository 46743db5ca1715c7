"""The expansion for independent errors: add up the strata, then absorb the dummies."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ecpanel.likelihood.absorption import absorb
from ecpanel.likelihood.expansion import (
    Determinant,
    Expansion,
    Forms,
    finish,
    zero_determinant,
    zero_forms,
)
from ecpanel.likelihood.strata import UNUSED, Dummies, Levels, Strata, StrataWithDummies, add_level
from ecpanel.numerics.compiled import Floats, Integers, inlined, internal, kernel
from ecpanel.numerics.matrices import mirror

# A literal 0 would compile a second copy of the kernel that it is passed to.
_ZERO: Any = np.int64(0)


@kernel
def expand_strata(strata: Strata, reml: bool, ratios: Floats) -> Expansion:
    """Expand where the strata account for every factor."""
    logdet, forms = zero_determinant(len(ratios)), zero_forms(len(ratios), strata.products.shape[1])
    value = _add_block(strata, _ZERO, ratios, logdet, forms)
    return finish(ratios, value, logdet, forms, reml)


@kernel
def expand_with_dummies(statistics: StrataWithDummies, reml: bool, ratios: Floats) -> Expansion:
    """Absorb each block's dummies, add up what that leaves of the border and M, and absorb that."""
    strata, dummies = statistics
    logdet, value = zero_determinant(len(ratios)), 0.0
    inside, earlier = len(dummies.factor) - dummies.border, strata.loadings.shape[1]
    nested = dummies.factor[inside - 1] + 1 if inside else earlier
    forms = zero_forms(nested, dummies.border + len(dummies.shift))
    for block in range(len(dummies.nested)):
        gram = zero_forms(earlier, strata.products.shape[1]) if inside else forms
        value += _add_block(strata, block, ratios, logdet, gram)
        if inside:
            factor, shift = _describe(dummies, dummies.nested[block], dummies.border)
            value += absorb(gram, factor, ratios, shift, logdet, forms)
    if dummies.border:
        gram, forms = forms, zero_forms(len(ratios), len(dummies.shift))
        factor, shift = _describe(dummies, np.arange(inside, inside + dummies.border), _ZERO)
        value += absorb(gram, factor, ratios, shift, logdet, forms)
    return finish(ratios, value, logdet, forms, reml)


def block_gram(strata: Strata, block: int, ratios: Floats) -> Floats:
    """Return the cross-product of [a block's dummies, M] given the major factor's effects."""
    terms = np.zeros((3, *strata.products.shape[1:]))
    gram = Forms(terms[0], terms[1:2], terms[None, 2:].copy())
    _add_block(strata, block, ratios, Determinant(0.0, np.zeros(1), np.zeros((1, 1))), gram)
    return gram.value


@internal
def _describe(dummies: Dummies, members: Integers, before: int) -> tuple[Integers, Floats]:
    """Return some dummies' factors and their shift, for `before` other columns and then M."""
    factor = np.empty(len(members), np.int64)
    shift = np.zeros((before + len(dummies.shift), len(members)))
    for place in range(len(members)):
        dummy = members[place]
        factor[place] = dummies.factor[max(dummy, 0)]
        if dummy != UNUSED:
            for i in range(len(dummies.shift)):
                shift[before + i, place] = dummies.shift[i, dummy]
    return factor, shift


@inlined
def _add_block(
    strata: Strata, block: int, ratios: Floats, logdet: Determinant, forms: Forms
) -> float:
    """Add a block's strata, each over its variance 1 + loadings · ratios; return their log|V|."""
    products, loadings, value = strata.products, strata.loadings, 0.0
    count, size = loadings.shape[1], products.shape[1]
    for stratum in range(strata.first[block], strata.first[block + 1]):
        excess = 0.0
        for a in range(count):
            excess += loadings[stratum, a] * ratios[a]
        dimension, kept = strata.counts[stratum], 1.0 / (1.0 + excess)
        value += dimension * math.log1p(excess)
        for i in range(size):
            for j in range(size):
                forms.value[i, j] += kept * products[stratum, i, j]
        for b in range(count):
            slope = loadings[stratum, b] * kept
            if slope == 0.0:
                continue
            logdet.gradient[b] += dimension * slope
            for i in range(size):
                for j in range(size):
                    forms.gradient[b, i, j] -= kept * slope * products[stratum, i, j]
            for a in range(b + 1):
                bend = loadings[stratum, a] * kept * slope
                logdet.hessian[a, b] -= dimension * bend
                for i in range(size):
                    for j in range(size):
                        forms.hessian[a, b, i, j] += 2.0 * kept * bend * products[stratum, i, j]
    first, last = strata.first_loose[block], strata.first_loose[block + 1]
    if first < last:
        value += _add_loose(strata.loose, first, last, ratios[0], logdet, forms)
    return value


@internal
def _add_loose(
    loose: Levels, first: int, last: int, ratio: float, logdet: Determinant, forms: Forms
) -> float:
    """Do the same for some loose levels, which load on the major ratio alone."""
    value, gradient, hessian = 0.0, forms.gradient[0], forms.hessian[0, 0]
    for level in range(first, last):
        weight = loose.weight[level]
        kept = 1.0 / (1.0 + weight * ratio)
        slope = weight * kept
        value += math.log1p(weight * ratio)
        logdet.gradient[0] += slope
        logdet.hessian[0, 0] -= slope**2
        add_level(forms.value, loose, level, kept)
        add_level(gradient, loose, level, -kept * slope)
        add_level(hessian, loose, level, 2.0 * kept * slope**2)
    mirror(forms.value)
    mirror(gradient)
    mirror(hessian)
    return value
