"""The expansion for AR(1) errors.

V is not linear in ρ, so minus the Hessian of log|V| is not its expected information: the two differ
by tr(V⁻¹V''). That trace is the derivative of log|V| as V moves in the direction V''. So the
direction is carried through the elimination as one more parameter, called the *bend*. R⁻¹ moves
along it by its own second derivative less 2H, with H = (R⁻¹)' R (R⁻¹)'.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.covariance.ar1.correlation import (
    DIFFERENCE,
    SUM,
    Pairs,
    correlate,
    pairs_at,
    times_precision,
)
from ecpanel.covariance.ar1.series import Series, SeriesWithDummies
from ecpanel.likelihood.expansion import (
    Determinant,
    Expansion,
    Forms,
    finish,
    zero_determinant,
    zero_forms,
)
from ecpanel.likelihood.solvers.absorption import absorb_blocks
from ecpanel.numerics.compiled import ZERO, Floats, Integers, inlined, internal, kernel
from ecpanel.numerics.deferral import deferred

_ENTITY, _RHO, _BEND = 0, 1, 2  # the parameters that come before the dummies' ratios
_EARLIER = 3
# The terms of a cross-product. The first four are also those of a product with R⁻¹.
_VALUE, _BY_RHO, _BY_RHO_TWICE, _BY_BEND, _BY_RATIO, _BY_RATIO_TWICE, _BY_BOTH = range(7)
_PRODUCTS, _TERMS = 4, 7


class _Setting(NamedTuple):
    series: Series
    pairs: Pairs
    reml: bool


@deferred
def expand_series(statistics: SeriesWithDummies, reml: bool, ratios: Floats) -> Expansion:
    """Expand at the factors' ratios, which are followed by ρ."""
    series, dummies = statistics
    pairs, (parameters, position) = (
        pairs_at(ratios[-1], series.gaps),
        interleave(ratios, ZERO + _RHO),
    )
    logdet = zero_determinant(len(parameters))
    setting, size = _Setting(series, pairs, reml), series.crossed.shape[3]
    value, forms = absorb_blocks(_add_block, setting, _EARLIER, size, dummies, parameters, logdet)
    return finish_series(ratios, position, pairs, series.counts, value, logdet, forms, reml)


@internal
def interleave(ratios: Floats, rho: int) -> tuple[Floats, Integers]:
    """Return the parameters here, with ρ and the bend at `rho`, and each ratio's place in them."""
    count = len(ratios)
    parameters, position = np.zeros(count + 1), np.empty(count, np.int64)
    for a in range(count):
        position[a] = rho if a == count - 1 else a if a < rho else a + 2
        parameters[position[a]] = ratios[a]
    return parameters, position


@internal
def finish_series(
    ratios: Floats,
    position: Integers,
    pairs: Pairs,
    counts: Floats,
    value: float,
    logdet: Determinant,
    forms: Forms,
    reml: bool,
) -> Expansion:
    """Add log|R|, for so many pairs at each gap, and return the expansion in the ratios."""
    rho = position[-1]
    for gap, pairs_there in enumerate(counts):
        value += pairs_there * pairs.logdet[0, gap]
        logdet.gradient[rho] += pairs_there * pairs.logdet[1, gap]
        logdet.hessian[rho, rho] += pairs_there * pairs.logdet[2, gap]
        logdet.gradient[rho + 1] += pairs_there * (pairs.logdet[2, gap] + pairs.trace[gap])
    return _reorder(finish(ratios, value, logdet, forms, reml), ratios, position)


@kernel
def _reorder(found: Expansion, ratios: Floats, position: Integers) -> Expansion:
    """Put ρ last, and add the derivative of log|V| along the bend to ρ's information."""
    count, columns = len(ratios), len(found.forms.value)
    gradient, hessian = np.empty(count), np.zeros((count, count))
    forms, information = zero_forms(count, columns), np.zeros((count, count))
    for b in range(count):
        gradient[b] = found.logdet.gradient[position[b]]
        for a in range(b + 1):
            first, second = min(position[a], position[b]), max(position[a], position[b])
            hessian[a, b] = found.logdet.hessian[first, second]
            information[a, b] = found.information[first, second]
            for i in range(columns):
                for j in range(columns):
                    forms.gradient[b, i, j] = found.forms.gradient[position[b], i, j]
                    forms.hessian[a, b, i, j] = found.forms.hessian[first, second, i, j]
    information[-1, -1] += found.logdet.gradient[position[-1] + 1]
    logdet = Determinant(found.logdet.value, gradient, hessian)
    return Expansion(
        ratios, logdet, Forms(found.forms.value, forms.gradient, forms.hessian), information
    )


@kernel
def _add_block(
    setting: _Setting, block: int, parameters: Floats, logdet: Determinant, gram: Forms
) -> float:
    """Add a block's cross-product of [dummies, M] given the entity effects; return its log|V|/|R|.

    Every term is built up as a half, to which its transpose is added at the end.
    """
    series, pairs, size = setting.series, setting.pairs, len(gram.value)
    halves, value = np.zeros((size, _TERMS, size)), 0.0
    _add_sums_by_gap(halves, series.crossed[block], pairs.scales)
    entities = range(series.first[block], series.first[block + 1])
    longest = 0
    for entity in entities:
        longest = max(longest, series.start[entity + 1] - series.start[entity])
    regressors = series.values.shape[1] - 1 if setting.reml else 0
    room = 1 + regressors + (longest if series.place.shape[1] else 0)
    work, products = np.empty((2, longest, room)), np.empty((_PRODUCTS, longest, 1))
    totals, moves = np.empty((_PRODUCTS, size + 1)), np.empty((_TERMS, size))

    for entity in entities:
        rows = slice(series.start[entity], series.start[entity + 1])
        values, root = series.values[rows], series.root[rows]
        link, place = series.link[rows], series.place[rows]
        _multiply(pairs, link, root, values, regressors, place.shape[1] > 0, work, products)
        if not series.crossed.size:
            _add_rows(halves, pairs.scales, link, root, place, values)
        if place.shape[1]:
            _add_dummies(halves, pairs.scales, link, root, place)
        if room > 1:
            _add_bend(halves, work[1], root, place, values, regressors)
        _total(products, root, place, values, totals)
        value += _absorb_entity(halves, totals, parameters[_ENTITY], logdet, moves)

    for i in range(size):
        for j in range(size):
            gram.value[i, j] += halves[i, _VALUE, j] + halves[j, _VALUE, i]
            for a, term in ((_ENTITY, _BY_RATIO), (_RHO, _BY_RHO), (_BEND, _BY_BEND)):
                gram.gradient[a, i, j] += halves[i, term, j] + halves[j, term, i]
            for a, b, term in (
                (_ENTITY, _ENTITY, _BY_RATIO_TWICE),
                (_ENTITY, _RHO, _BY_BOTH),
                (_RHO, _RHO, _BY_RHO_TWICE),
            ):
                gram.hessian[a, b, i, j] += halves[i, term, j] + halves[j, term, i]
    return value


@internal
def _add_sums_by_gap(halves: Floats, crossed: Floats, scales: Floats) -> None:
    """Add [dummies, M]'R⁻¹M and its derivatives, but for the part of the bend that H gives."""
    gaps, _, size, columns = crossed.shape
    dummies = size - columns
    for term in range(_PRODUCTS):
        for gap in range(gaps):
            for square in range(2):
                scale = scales[min(term, _BY_RHO_TWICE), gap, square]
                for i in range(size):
                    share = scale if i < dummies else 0.5 * scale
                    for j in range(columns):
                        halves[i, term, dummies + j] += share * crossed[gap, square, i, j]


@internal
def _add_rows(
    halves: Floats, scales: Floats, link: Integers, root: Floats, place: Integers, values: Floats
) -> None:
    """Do the same for one entity, from its rows."""
    columns, weighted = values.shape[1], np.empty_like(values)
    dummies = len(halves) - columns
    for term in range(_PRODUCTS):
        times_precision(scales[min(term, _BY_RHO_TWICE)], link, values, columns, weighted)
        for row in range(len(link)):
            for i in range(columns):
                for j in range(columns):
                    halves[dummies + i, term, dummies + j] += (
                        0.5 * values[row, i] * weighted[row, j]
                    )
            for own in place[row]:
                for j in range(columns):
                    halves[own, term, dummies + j] += root[row] * weighted[row, j]


@internal
def _add_dummies(
    halves: Floats, scales: Floats, link: Integers, root: Floats, place: Integers
) -> None:
    """Do the same for one entity's dummies with one another, from the entries of R⁻¹."""
    for row in range(len(link)):
        before, after = link[row], link[row + 1] if row + 1 < len(link) else 0
        for term in range(_PRODUCTS):
            order = min(term, _BY_RHO_TWICE)
            diagonal = scales[order, before, DIFFERENCE] + scales[order, before, SUM]
            diagonal += scales[order, after, DIFFERENCE] + scales[order, after, SUM]
            beside = scales[order, before, SUM] - scales[order, before, DIFFERENCE]
            for first in range(place.shape[1]):
                own = place[row, first]
                for second in range(place.shape[1]):
                    halves[own, term, place[row, second]] += 0.5 * diagonal * root[row] ** 2
                    if row:
                        halves[own, term, place[row - 1, second]] += (
                            beside * root[row] * root[row - 1]
                        )


@inlined
def _multiply(
    pairs: Pairs,
    link: Integers,
    root: Floats,
    values: Floats,
    regressors: int,
    with_rows: bool,
    work: Floats,
    products: Floats,
) -> None:
    """Put H times [root, the regressors, a dummy for each row] in `work[1]`.

    `products` gets `root` times R⁻¹, its two derivatives, and its change along the bend. Only
    columns that enter a determinant need H: the regressors do so under REML.
    """
    rows = len(link)
    width = 1 + regressors + (rows if with_rows else 0)
    columns, spare = work[1], work[0]
    for row in range(rows):
        columns[row, 0] = root[row]
        for j in range(regressors):
            columns[row, 1 + j] = values[row, j]
        for j in range(width - 1 - regressors):
            columns[row, 1 + regressors + j] = root[row] if j == row else 0.0
    for order in range(3):
        times_precision(pairs.scales[order], link, columns, min(width, 1), products[order])
    times_precision(pairs.scales[_BY_RHO], link, columns, width, spare)
    correlate(pairs.correlation, link, spare, width)
    times_precision(pairs.scales[_BY_RHO], link, spare, width, columns)
    for row in range(rows):
        products[_BY_BEND, row, 0] = products[_BY_RHO_TWICE, row, 0] - 2.0 * columns[row, 0]


@internal
def _add_bend(
    halves: Floats, by_h: Floats, root: Floats, place: Integers, values: Floats, regressors: int
) -> None:
    """Subtract 2H between one entity's dummies and regressors, given H times them."""
    dummies = len(halves) - values.shape[1]
    for row in range(len(root)):
        for i in range(regressors):
            for j in range(regressors):
                halves[dummies + i, _BY_BEND, dummies + j] -= values[row, i] * by_h[row, 1 + j]
        for first in range(place.shape[1]):
            own = place[row, first]
            for j in range(regressors):
                halves[own, _BY_BEND, dummies + j] -= 2.0 * root[row] * by_h[row, 1 + j]
            for second in range(place.shape[1]):
                for other in range(len(root)):
                    entry = root[row] * by_h[row, 1 + regressors + other]
                    halves[own, _BY_BEND, place[other, second]] -= entry


@internal
def _total(products: Floats, root: Floats, place: Integers, values: Floats, totals: Floats) -> None:
    """Cross each of the products with [dummies, M], and last with the entity's own dummy."""
    columns = values.shape[1]
    dummies = totals.shape[1] - 1 - columns
    for term in range(_PRODUCTS):
        for i in range(dummies):
            totals[term, i] = 0.0
        own = 0.0
        for row in range(len(root)):
            own += products[term, row, 0] * root[row]
            for factor in range(place.shape[1]):
                totals[term, place[row, factor]] += products[term, row, 0] * root[row]
        totals[term, -1] = own
    for j in range(columns):
        value = slope = curve = bend = 0.0
        for row in range(len(root)):
            value += products[_VALUE, row, 0] * values[row, j]
            slope += products[_BY_RHO, row, 0] * values[row, j]
            curve += products[_BY_RHO_TWICE, row, 0] * values[row, j]
            bend += products[_BY_BEND, row, 0] * values[row, j]
        totals[_VALUE, dummies + j], totals[_BY_RHO, dummies + j] = value, slope
        totals[_BY_RHO_TWICE, dummies + j], totals[_BY_BEND, dummies + j] = curve, bend


@internal
def _absorb_entity(
    halves: Floats, totals: Floats, ratio: float, logdet: Determinant, moves: Floats
) -> float:
    """Subtract h t t', with t the totals, w the entity's own and h = ratio / (1 + ratio w).

    Adds the derivatives of log(1 + ratio w) to `logdet`, and returns its value.
    """
    weight, slope = totals[_VALUE, -1], totals[_BY_RHO, -1]
    curve, bend = totals[_BY_RHO_TWICE, -1], totals[_BY_BEND, -1]
    kept = 1.0 / (1.0 + ratio * weight)
    h, size = ratio * kept, len(halves)
    logdet.gradient[_ENTITY] += weight * kept
    logdet.gradient[_RHO] += h * slope
    logdet.gradient[_BEND] += h * bend
    logdet.hessian[_ENTITY, _ENTITY] -= (weight * kept) ** 2
    logdet.hessian[_ENTITY, _RHO] += kept**2 * slope
    logdet.hessian[_RHO, _RHO] += h * curve - (h * slope) ** 2

    for j in range(size):  # each term's half is t times its move
        t, by_rho = totals[_VALUE, j], totals[_BY_RHO, j]
        moves[_VALUE, j] = -0.5 * h * t
        moves[_BY_RATIO, j] = -0.5 * kept**2 * t
        moves[_BY_RATIO_TWICE, j] = weight * kept**3 * t
        moves[_BY_RHO, j] = h * (0.5 * h * slope * t - by_rho)
        moves[_BY_BEND, j] = h * (0.5 * h * bend * t - totals[_BY_BEND, j])
        moves[_BY_BOTH, j] = kept**2 * (h * slope * t - by_rho)
        moves[_BY_RHO_TWICE, j] = h * (
            h * (0.5 * curve - h * slope**2) * t + 2 * h * slope * by_rho - totals[_BY_RHO_TWICE, j]
        )
    flat_halves, flat_moves = halves.reshape(size, _TERMS * size), moves.reshape(_TERMS * size)
    for i in range(size):
        t, by_rho = totals[_VALUE, i], totals[_BY_RHO, i]
        if t != 0.0 or by_rho != 0.0:
            for j in range(_TERMS * size):
                flat_halves[i, j] += t * flat_moves[j]
            for j in range(size):  # the one product without t itself
                halves[i, _BY_RHO_TWICE, j] -= h * by_rho * totals[_BY_RHO, j]
    return math.log1p(ratio * weight)
