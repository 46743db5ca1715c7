"""The expansion for independent errors: add up the strata, then absorb the dummies."""

from __future__ import annotations

import math

import numpy as np

from ecpanel.likelihood.dispatch import register
from ecpanel.likelihood.expansion import (
    Determinant,
    Expansion,
    Forms,
    finish,
    zero_determinant,
    zero_forms,
)
from ecpanel.likelihood.solvers.absorption import absorb_blocks
from ecpanel.likelihood.sums.draws import redraw_strata, redraw_with_dummies
from ecpanel.likelihood.sums.strata import Levels, Strata, StrataWithDummies, add_level
from ecpanel.numerics.compiled import ZERO, Floats, internal, kernel
from ecpanel.numerics.deferral import deferred
from ecpanel.numerics.matrices import mirror


@deferred
def expand_strata(strata: Strata, reml: bool, ratios: Floats) -> Expansion:
    """Expand where the strata account for every factor."""
    logdet, forms = zero_determinant(len(ratios)), zero_forms(len(ratios), strata.products.shape[1])
    value = _add_block(strata, ZERO, ratios, logdet, forms)
    return finish(ratios, value, logdet, forms, reml)


@deferred
def expand_with_dummies(statistics: StrataWithDummies, reml: bool, ratios: Floats) -> Expansion:
    """Expand where the strata account for the major factor alone."""
    strata, dummies = statistics
    logdet = zero_determinant(len(ratios))
    earlier = strata.loadings.shape[1]
    size = strata.products.shape[1]
    value, forms = absorb_blocks(_add_block, strata, earlier, size, dummies, ratios, logdet)
    return finish(ratios, value, logdet, forms, reml)


def block_gram(strata: Strata, block: int, ratios: Floats) -> Floats:
    """Return the cross-product of [a block's dummies, M] given the major factor's effects."""
    terms = np.zeros((3, *strata.products.shape[1:]))
    gram = Forms(terms[0], terms[1:2], terms[None, 2:].copy())
    _add_block(strata, block, ratios, Determinant(0.0, np.zeros(1), np.zeros((1, 1))), gram)
    return gram.value


@kernel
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
                curve = loadings[stratum, a] * kept * slope
                logdet.hessian[a, b] -= dimension * curve
                for i in range(size):
                    for j in range(size):
                        forms.hessian[a, b, i, j] += 2.0 * kept * curve * products[stratum, i, j]
    first, last = strata.first_single[block], strata.first_single[block + 1]
    if first < last:
        value += _add_singles(strata.singles, first, last, ratios[0], logdet, forms)
    return value


@internal
def _add_singles(
    singles: Levels, first: int, last: int, ratio: float, logdet: Determinant, forms: Forms
) -> float:
    """Do the same for some single levels, which load on the major ratio alone."""
    value, gradient, hessian = 0.0, forms.gradient[0], forms.hessian[0, 0]
    for level in range(first, last):
        weight = singles.weight[level]
        kept = 1.0 / (1.0 + weight * ratio)
        slope = weight * kept
        value += math.log1p(weight * ratio)
        logdet.gradient[0] += slope
        logdet.hessian[0, 0] -= slope**2
        add_level(forms.value, singles, level, kept)
        add_level(gradient, singles, level, -kept * slope)
        add_level(hessian, singles, level, 2.0 * kept * slope**2)
    mirror(forms.value)
    mirror(gradient)
    mirror(hessian)
    return value


register(Strata, expand_strata, redraw_strata)
register(StrataWithDummies, expand_with_dummies, redraw_with_dummies)
