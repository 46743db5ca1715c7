"""The expansion for random intercepts: add up the strata, then absorb the dummies."""

from __future__ import annotations

import numpy as np

from ecpanel.likelihood.absorber import Dummies, absorb, add_both_ways, add_mapped
from ecpanel.likelihood.expansion import (
    Determinant,
    Expansion,
    Forms,
    add_curvature_traces,
    expand,
    finish,
    zero_determinant,
    zero_forms,
)
from ecpanel.likelihood.sums.strata import (
    UNUSED,
    Crossed,
    Strata,
    StrataWithDummies,
    add_levels,
)
from ecpanel.numerics.compiled import Floats, Integers, kernel
from ecpanel.numerics.matrices import add_scaled


@expand.register(Strata)
def expand_strata(strata: Strata, reml: bool, ratios: Floats) -> Expansion:
    """Expand where the strata account for every factor."""
    logdet = zero_determinant(len(ratios), ratios.shape[1:])
    forms = zero_forms(len(ratios), strata.products.shape[1], ratios.shape[1:])
    value = add_block(strata, 0, ratios, logdet, forms)
    return finish(ratios, value, logdet, forms, reml)


@expand.register(StrataWithDummies)
def expand_with_dummies(statistics: StrataWithDummies, reml: bool, ratios: Floats) -> Expansion:
    """Absorb each block's dummies, add up what that leaves of the border and M, and absorb that."""
    strata, crossed = statistics
    earlier, inside = strata.loadings.shape[1], len(crossed.factor) - crossed.border
    nested = earlier + crossed.factor[inside - 1] if inside else earlier
    logdet, value = zero_determinant(len(ratios)), 0.0
    forms = zero_forms(nested, crossed.border + len(crossed.shift))
    for block in range(len(crossed.nested)):
        gram = zero_forms(earlier, strata.products.shape[1]) if inside else forms
        value += add_block(strata, block, ratios, logdet, gram)
        if inside:
            value += absorb_intercepts(gram, crossed, crossed.nested[block], ratios, logdet, forms)
    if crossed.border:
        gram, forms = forms, zero_forms(len(ratios), len(crossed.shift))
        border = np.arange(inside, inside + crossed.border)
        value += absorb_intercepts(gram, crossed, border, ratios, logdet, forms)
    return finish(ratios, value, logdet, forms, reml)


def absorb_intercepts(
    gram: Forms,
    crossed: Crossed,
    members: Integers,
    ratios: Floats,
    logdet: Determinant,
    forms: Forms,
) -> float:
    """Absorb the `members` that lead `gram`, and add what they leave to `forms`.

    Returns their part of log|V|, whose derivatives are added to `logdet`. The ratios that `forms`
    has beyond `gram`'s are the members' own.
    """
    earlier, total, columns = len(gram.gradient), len(forms.gradient), len(forms.value)
    axis, ratio = np.empty(len(members), np.int64), np.empty(len(members))
    directions, shift = np.zeros((total - earlier, len(members))), np.zeros((columns, len(members)))
    for place, member in enumerate(members):
        axis[place] = crossed.factor[max(member, 0)]
        ratio[place], directions[axis[place] - earlier, place] = ratios[axis[place]], 1.0
        for i in range(1, 1 + len(crossed.shift) * (member != UNUSED)):
            shift[-i, place] = crossed.shift[-i, member]
    absorbed = absorb(gram.value, gram.gradient, Dummies(ratio, axis, directions, shift))

    add_scaled(forms.value, absorbed.value, 1.0)
    add_scaled(logdet.hessian[:total, :total], absorbed.logdet.hessian, 1.0)
    add_curvature_traces(logdet, absorbed.spread, gram.hessian)
    for b in range(total):
        logdet.gradient[b] += absorbed.logdet.gradient[b]
        add_scaled(forms.gradient[b], absorbed.gradient[b], 1.0)
        for a in range(b + 1):
            add_both_ways(forms.hessian[a, b], absorbed.changes[a] @ absorbed.pulls[b].T, -1.0)
            if b < earlier:
                add_mapped(forms.hessian[a, b], absorbed.residual, gram.hessian[a, b])
    return absorbed.logdet.value


def block_gram(strata: Strata, block: int, ratios: Floats) -> Floats:
    """Return the cross-product of [a block's dummies, M] given the major factor's effects."""
    gram = zero_forms(1, strata.products.shape[1])
    add_block(strata, block, ratios, zero_determinant(1), gram)
    return gram.value


@kernel(seconds=3)
def add_block(
    strata: Strata, block: int, ratios: Floats, logdet: Determinant, forms: Forms
) -> float:
    """Add a block's strata, each over its variance 1 + loadings · ratios; return their log|V|."""
    value, count = 0.0, strata.loadings.shape[1]
    for stratum in range(strata.first[block], strata.first[block + 1]):
        product, loadings, excess = strata.products[stratum], strata.loadings[stratum], 0.0
        for a in range(count):
            excess += loadings[a] * ratios[a]
        dimension, kept = strata.counts[stratum], 1.0 / (1.0 + excess)
        value += dimension * np.log1p(excess)
        add_scaled(forms.value, product, kept)
        for b in range(count):
            slope = loadings[b] * kept
            if loadings[b] != 0.0:
                logdet.gradient[b] += dimension * slope
                add_scaled(forms.gradient[b], product, -kept * slope)
                for a in range(b + 1):
                    curve = loadings[a] * kept * slope
                    if loadings[a] != 0.0:
                        logdet.hessian[a, b] -= dimension * curve
                        add_scaled(forms.hessian[a, b], product, 2.0 * kept * curve)

    first, last = strata.first_single[block], strata.first_single[block + 1]
    if first < last:  # single levels, which load on the major ratio alone
        scales = np.empty((3, last - first))
        for level, weight in enumerate(strata.singles.weight[first:last]):
            kept = 1.0 / (1.0 + weight * ratios[0])
            slope = weight * kept
            value -= np.log(kept)
            logdet.gradient[0] += slope
            logdet.hessian[0, 0] -= slope**2
            scales[0, level], scales[1, level] = kept, -kept * slope
            scales[2, level] = 2.0 * kept * slope**2
        add_levels(forms.value, strata.singles, first, scales[0])
        add_levels(forms.gradient[0], strata.singles, first, scales[1])
        add_levels(forms.hessian[0, 0], strata.singles, first, scales[2])
    return value
