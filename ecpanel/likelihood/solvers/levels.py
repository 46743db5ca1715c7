"""Give the major factor's levels random effects, if each has t terms.

Let Z be a level's terms, Γ their covariance over the residual variance, E_a its derivatives, and
P = Z'V⁻¹Z and Y = Z'V⁻¹[dummies, M]. The level adds to the derivatives of the cross-product and of
log|V|

    −Y'E_aY,    Y'E_aPE_bY + its transpose,    tr(PE_a),    −tr(PE_aPE_b).

So it is enough to sum the products of the entries of Y and P, and to apply the E_a once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.expansion import Determinant, Expansion, Forms, finish, zero_determinant
from ecpanel.likelihood.solvers.absorption import absorb_blocks
from ecpanel.likelihood.solvers.directions import entries_through, factor_matrix, parameters_through
from ecpanel.likelihood.sums.terms import TermLevels, TermStatistics
from ecpanel.numerics.compiled import ZERO, Floats, Integers, inlined, internal, kernel
from ecpanel.numerics.cones import places_of
from ecpanel.numerics.deferral import deferred
from ecpanel.numerics.matrices import mirror


class LevelMoments(NamedTuple):
    """The sums over some levels. An entry [r, i] of Y has the index i·t + r."""

    products: Floats  # (t(t + 1)/2 + 1, size·t, size·t): of two entries of Y, times one of P or 1
    traces: Floats  # (t, t): P
    squares: Floats  # (t, t, t, t): the products of P's entries
    weights: Floats  # room for the entries of one P, and 1
    places: Integers  # (t, t) of those entries


@internal
def zero_moments(order: int, size: int) -> LevelMoments:
    """Return sums to add levels to."""
    count = 1 + order * (order + 1) // 2
    return LevelMoments(
        np.zeros((count, size * order, size * order)), np.zeros((order, order)),
        np.zeros((order, order, order, order)), np.zeros(count), places_of(order),
    )  # fmt: skip


@inlined
def _add_squares(
    sums: Floats, weights: Floats, values: Floats, index: Integers, count: int
) -> None:
    """Add each weight times the values' outer product to an upper triangle of `sums`.

    Most of the time goes here. Unsigned indices halve it, as numba then need not test their sign.
    """
    for w in range(len(weights)):
        for i in range(np.uint64(count)):
            row, factor = np.uint64(index[i]), weights[w] * values[i]
            for j in range(i, np.uint64(count)):
                sums[w, row, np.uint64(index[j])] += factor * values[j]


@inlined
def add_moments(
    moments: LevelMoments,
    totals: Floats,
    index: Integers,
    count: int,
    precision: Floats,
    order: int,
    copies: float,
) -> None:
    """Add a level, given P and the `count` entries of Y that can be nonzero, in rising `index`."""
    products, traces, squares, weights, places = moments
    weights[-1] = copies
    for u in range(order):
        for v in range(order):
            weights[places[u, v]] = own = copies * precision[u, v]
            traces[u, v] += own
            for r in range(order):
                for s in range(order):
                    squares[u, v, r, s] += own * precision[r, s]
    _add_squares(products, weights, totals, index, count)


@kernel
def add_derivatives(
    moments: LevelMoments, entries: Integers, logdet: Determinant, gram: Forms
) -> None:
    """Apply the E_a of the major factor's `entries`, which are the first parameters."""
    products, order, size = moments.products, len(moments.traces), len(gram.value)
    for w in range(len(products)):
        mirror(products[w])
    for b in range(len(entries)):
        for side in range(1 + (entries[b, 1] != entries[b, 2])):
            v, s = entries[b, 1 + side], entries[b, 2 - side]
            logdet.gradient[b] += moments.traces[v, s]
            for i in range(size):
                for j in range(size):
                    gram.gradient[b, i, j] -= products[-1, i * order + v, j * order + s]
            for a in range(b + 1):
                for other in range(1 + (entries[a, 1] != entries[a, 2])):
                    r, u = entries[a, 1 + other], entries[a, 2 - other]
                    logdet.hessian[a, b] -= moments.squares[u, v, s, r]
                    own = products[moments.places[u, v]]
                    for i in range(size):
                        for j in range(size):
                            both = (
                                own[i * order + r, j * order + s]
                                + own[j * order + r, i * order + s]
                            )
                            gram.hessian[a, b, i, j] += both


@inlined
def _shrink(
    roots: Floats, level: int, ratios: Floats, order: int, work: Floats, precision: Floats
) -> float:
    """With S'S = Z'Z, factor I + SΓS' = LL'. Put L⁻¹ and L⁻¹S in `work`, and P; return log|LL'|."""
    determinant = 1.0
    for i in range(order):
        for j in range(order):
            total = 0.0
            for r in range(i, order):
                total += roots[level, i, r] * ratios[r, j]
            work[1, i, j] = total
    for i in range(order):
        for j in range(i + 1):
            total = 1.0 if i == j else 0.0
            for r in range(j, order):
                total += work[1, i, r] * roots[level, j, r]
            for r in range(j):
                total -= work[2, i, r] * work[2, j, r]
            if i == j:
                determinant *= total
                work[0, i, i] = 1.0 / math.sqrt(total)
            else:
                work[2, i, j] = total * work[0, j, j]
        for j in range(i):
            total = 0.0
            for r in range(j, i):
                total -= work[2, i, r] * work[0, r, j]
            work[0, i, j] = total * work[0, i, i]
    for i in range(order):
        for j in range(order):
            total = 0.0
            for r in range(i + 1):
                total += work[0, i, r] * roots[level, r, j]
            work[1, i, j] = total
    for i in range(order):
        for j in range(order):
            total = 0.0
            for r in range(order):
                total += work[1, r, i] * work[1, r, j]
            precision[i, j] = total
    return math.log(determinant)


@kernel
def _add_levels(
    levels: TermLevels,
    block: int,
    matrix: Floats,
    order: int,
    moments: LevelMoments,
    between: Floats,
) -> float:
    """Add a block's levels to the moments and the cross-product; return their part of log|V|."""
    roots, totals, start, place, cells, members, first, copies = levels
    columns, size, value = totals.shape[1], between.shape[1], 0.0
    work, precision = np.zeros((3, order, order)), np.empty((order, order))
    white, solved = np.empty((order, size)), np.empty(size * order)
    where, index = np.empty(size, np.int64), np.empty(size * order, np.int64)
    weight = np.empty(1)
    weight[0] = copies

    for level in members[first[block] : first[block + 1]]:
        value += copies * _shrink(roots, level, matrix, order, work, precision)
        own = start[level + 1] - start[level]
        for i in range(own + columns):
            where[i] = place[start[level] + i] if i < own else size - columns + i - own
            for r in range(order):
                total = 0.0
                for s in range(r + 1):
                    entry = cells[start[level] + i, s] if i < own else totals[level, i - own, s]
                    total += work[0, r, s] * entry
                white[r, i] = total
            for r in range(order):
                total = 0.0
                for s in range(order):
                    total += work[1, s, r] * white[s, i]
                solved[i * order + r], index[i * order + r] = total, where[i] * order + r
        for r in range(order):
            _add_squares(between, weight, white[r], where, own + columns)
        add_moments(moments, solved, index, (own + columns) * order, precision, order, copies)
    return value


@internal
def _add_block(
    statistics: TermStatistics, block: int, ratios: Floats, logdet: Determinant, gram: Forms
) -> float:
    """Add a block's within cross-product and its levels; return their part of log|V|."""
    entries, size = entries_through(statistics.dummies.slopes, ZERO), len(gram.value)
    matrix, between = factor_matrix(entries, ratios, ZERO, ZERO), np.zeros((1, size, size))
    moments = zero_moments(len(matrix), size)
    if len(matrix) == 2:  # the usual case, whose short loops the compiler can then unroll
        value = _add_levels(statistics.levels, block, matrix, 2, moments, between)
    else:
        value = _add_levels(statistics.levels, block, matrix, len(matrix), moments, between)
    mirror(between[0])
    for i in range(size):
        for j in range(size):
            gram.value[i, j] += statistics.within.products[block, i, j] + between[0, i, j]
    add_derivatives(moments, entries, logdet, gram)
    return value


@deferred
def expand_terms(statistics: TermStatistics, reml: bool, ratios: Floats) -> Expansion:
    """Expand where the errors are independent, and some factor has slopes."""
    dummies, size = statistics.dummies, statistics.within.products.shape[1]
    logdet, earlier = zero_determinant(len(ratios)), parameters_through(dummies.slopes, ZERO)
    value, forms = absorb_blocks(_add_block, statistics, earlier, size, dummies, ratios, logdet)
    return finish(ratios, value, logdet, forms, reml)
