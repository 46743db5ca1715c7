"""AR(1) errors beside slopes: each entity is eliminated on its own small matrices.

With Z its terms, X its rows of [dummies, M] and B their predicted effects, the cross-product is
(X − ZB)'R⁻¹(X − ZB) + B'Γ⁻¹B. B minimises that, so a first derivative in ρ may hold B still.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecpanel.covariance.ar1.correlation import Pairs, correlate, pairs_at, times_precision
from ecpanel.covariance.ar1.draws import draw_errors
from ecpanel.covariance.ar1.expansion import finish_series, interleave
from ecpanel.likelihood.expansion import Determinant, Expansion, Forms, zero_determinant
from ecpanel.likelihood.prepare import Prepared
from ecpanel.likelihood.solvers.absorption import absorb_blocks
from ecpanel.likelihood.solvers.directions import entries_through, factor_matrix, parameters_through
from ecpanel.likelihood.solvers.levels import add_derivatives, add_moments, zero_moments
from ecpanel.likelihood.solvers.term_draws import draw_effects, redraw_term_shift
from ecpanel.likelihood.sums.rows import Rows, order_in_time
from ecpanel.likelihood.sums.strata import Dummies
from ecpanel.numerics.compiled import ZERO, Floats, Integers, internal, kernel
from ecpanel.numerics.deferral import deferred
from ecpanel.numerics.matrices import general_inverse, leading, times, trace_product


class SlopeSeries(NamedTuple):
    """The n rows, in the order of block, entity and time, and each times √weight."""

    values: Floats  # (n, k): M
    terms: Floats  # (n, t): the entity's
    loading: Floats  # (n, m): the terms of the row's m dummies
    cell: Integers  # (n, m): which of its entity's cells each of those is
    link: Integers  # these five as in `Series`
    start: Integers
    first: Integers
    gaps: Floats
    counts: Floats
    cells: Integers  # (entities, 2) where each one's cells begin and end in `place`
    place: Integers  # of a cell's dummy in its block
    dummies: Dummies

    @classmethod
    def of(cls, rows: Rows, prepared: Prepared, unit: int) -> SlopeSeries:
        """Arrange the rows in the coordinates that were `prepared` for independent errors."""
        assert prepared.placement is not None
        block, turns = prepared.placement.row_blocks(rows), prepared.turns
        order, gaps, link = order_in_time(rows, unit, block)
        root = 1.0 if rows.weights is None else np.sqrt(rows.weights[order])[:, None]
        cells, start = prepared.placement.cells(rows, turns), np.flatnonzero(link == 0)
        entity = rows.codes[0][order]
        first = np.searchsorted(block[order[start]], np.arange(len(prepared.blocks.nested) + 1))
        values, terms, loading = (
            np.multiply(own.T[order], root, order="C")
            for own in (rows.columns(), turns[0].T @ rows.terms(0), cells.values)
        )
        return cls(
            values @ prepared.basis, terms, loading,
            np.subtract(cells.of_row.T[order], cells.start[entity, None], order="C"),
            link, np.append(start, len(order)), first, gaps, np.bincount(link).astype(float),
            cells.start[entity[start, None] + np.arange(2)], cells.place,
            prepared.likelihood.statistics.dummies,
        )  # fmt: skip

    def row_work(self) -> float:
        """Return roughly the multiplications that an evaluation takes for each row."""
        width = self.terms.shape[1] + np.diff(self.cells).mean() + self.values.shape[1]
        return 1000 + 4 * width**2


@internal
def _cross(left: Floats, right: Floats) -> Floats:
    """Return left' right."""
    product = np.zeros((left.shape[1], right.shape[1]))
    for row in range(len(left)):
        for i in range(left.shape[1]):
            if left[row, i] != 0.0:
                for j in range(right.shape[1]):
                    product[i, j] += left[row, i] * right[row, j]
    return product


@internal
def _entity(series: SlopeSeries, entity: int, size: int) -> tuple[Floats, Integers]:
    """Return an entity's [Z, X], and the places of X's columns in its block."""
    order, columns = series.terms.shape[1], series.values.shape[1]
    first, own = series.start[entity], series.cells[entity, 1] - series.cells[entity, 0]
    rows = np.zeros((series.start[entity + 1] - first, order + own + columns))
    for row in range(len(rows)):
        for r in range(order):
            rows[row, r] = series.terms[first + row, r]
        for m in range(series.cell.shape[1]):
            rows[row, order + series.cell[first + row, m]] = series.loading[first + row, m]
        for j in range(columns):
            rows[row, order + own + j] = series.values[first + row, j]
    where = np.arange(size - own - columns, size)
    for i in range(own):
        where[i] = series.place[series.cells[entity, 0] + i]
    return rows, where


@internal
def _by_rho(pairs: Pairs, link: Integers, rows: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Cross the columns through R⁻¹, its two derivatives, and its change along the bend."""
    width, products = rows.shape[1], np.empty((4, *rows.shape))
    for order in range(3):
        times_precision(pairs.scales[order], link, rows, width, products[order])
    spare = leading(products[1], len(rows), width)
    correlate(pairs.correlation, link, spare, width)
    times_precision(pairs.scales[1], link, spare, width, products[3])
    for row in range(len(rows)):
        for j in range(width):
            products[3, row, j] = products[2, row, j] - 2.0 * products[3, row, j]
    return (
        _cross(rows, products[0]), _cross(rows, products[1]),
        _cross(rows, products[2]), _cross(rows, products[3]),
    )  # fmt: skip


@kernel
def _add_block(
    setting: tuple[SlopeSeries, Pairs], block: int, ratios: Floats, logdet: Determinant, gram: Forms
) -> float:
    """Add a block's cross-product given the entities' effects; return its log|V| / |R|."""
    series, pairs = setting
    rho = parameters_through(series.dummies.slopes, ZERO)  # and the bend follows it
    entries, size = entries_through(series.dummies.slopes, ZERO), len(gram.value)
    matrix = factor_matrix(entries, ratios, ZERO, ZERO)
    order, total = len(matrix), 0.0
    moments, index = zero_moments(order, size), np.empty(size * order, np.int64)

    for entity in range(series.first[block], series.first[block + 1]):
        rows, where = _entity(series, entity, size)
        link, count = series.link[series.start[entity] : series.start[entity + 1]], len(where)
        weighted = np.empty((len(rows), order))
        times_precision(pairs.scales[0], link, rows, order, weighted)
        crossed = _cross(rows, weighted)  # C, and then X'R⁻¹Z
        shifted = times(matrix, crossed[:order])
        for r in range(order):
            shifted[r, r] += 1.0
        kept, own_logdet = general_inverse(shifted)  # A', for A = (I + CΓ)⁻¹
        total += own_logdet
        solved = times(crossed, kept)  # P, and then Y'
        effects, spread = times(solved[order:], matrix), times(kept, matrix)  # B', and ΓA
        for row in range(len(rows)):
            for j in range(count):
                for r in range(order):
                    rows[row, order + j] -= rows[row, r] * effects[j, r]
        for i in range(count * order):
            index[i] = where[i // order] * order + i % order
        add_moments(
            moments, solved[order:].ravel(), index, count * order, solved[:order], order, 1.0
        )

        value, slope, curve, bend = _by_rho(pairs, link, rows)
        moved = times(leading(slope, len(slope), order), kept)  # [Z, X − ZB]'(R⁻¹)'Z A'
        pulled = times(moved, matrix)
        own, change = pulled[:order], _cross(kept, moved[:order])  # C'ΓA, and the derivative of P
        logdet.gradient[rho] += trace_product(spread, slope)
        logdet.gradient[rho + 1] += trace_product(spread, bend)
        logdet.hessian[rho, rho] += trace_product(spread, curve) - trace_product(own, own)
        for a in range(rho):
            r, s = entries[a, 1], entries[a, 2]
            logdet.hessian[a, rho] += change[r, s] * (1 + (r != s))
        for i in range(order, order + count):
            for j in range(order, order + count):
                row, column, penalty, response = where[i - order], where[j - order], 0.0, 0.0
                for r in range(order):
                    penalty += effects[i - order, r] * solved[j, r]
                    response += pulled[i, r] * slope[j, r]
                gram.value[row, column] += value[i, j] + penalty
                gram.gradient[rho, row, column] += slope[i, j]
                gram.gradient[rho + 1, row, column] += bend[i, j]
                gram.hessian[rho, rho, row, column] += curve[i, j] - 2.0 * response
                for a in range(rho):
                    r, s = entries[a, 1], entries[a, 2]
                    both = solved[i, r] * moved[j, s] + solved[j, r] * moved[i, s]
                    both += (r != s) * (solved[i, s] * moved[j, r] + solved[j, s] * moved[i, r])
                    gram.hessian[a, rho, row, column] -= both
    add_derivatives(moments, entries, logdet, gram)
    return total


@deferred
def expand_slope_series(series: SlopeSeries, reml: bool, ratios: Floats) -> Expansion:
    """Expand at the effects' ratios, which are followed by ρ."""
    dummies, pairs = series.dummies, pairs_at(ratios[-1], series.gaps)
    rho = parameters_through(dummies.slopes, ZERO)
    parameters, position = interleave(ratios, rho)
    logdet = zero_determinant(len(parameters))
    size = dummies.nested.shape[1] + dummies.border + series.values.shape[1]
    value, forms = absorb_blocks(
        _add_block, (series, pairs), rho + 2, size, dummies, parameters, logdet
    )
    return finish_series(ratios, position, pairs, series.counts, value, logdet, forms, reml)


class SlopeSampler(NamedTuple):
    """A draw takes a normal for each row, each term of each entity, and each dummy."""

    normals: int

    @classmethod
    def of(cls, series: SlopeSeries) -> SlopeSampler:
        """Count them."""
        rows, order = series.terms.shape
        return cls(rows + order * len(series.cells) + len(series.dummies.factor))

    def random_numbers(self, rng: np.random.Generator, draws: int) -> Floats:
        """Return a row for each draw, whatever the parameters."""
        return rng.standard_normal((draws, self.normals))

    def blank_copy(self, statistics: Any) -> SlopeSeries:
        """Return statistics in which a draw may overwrite the response."""
        dummies = statistics.dummies._replace(shift=statistics.dummies.shift.copy())
        return statistics._replace(values=statistics.values.copy(), dummies=dummies)


@kernel
def redraw_slope_series(
    series: SlopeSeries, sampler: SlopeSampler, theta: Floats, numbers: Floats
) -> None:
    """Overwrite the response with a sample at `theta`."""
    values, (rows, order) = series.values, series.terms.shape
    variances, used = theta[values.shape[1] - 1 :], rows + order * len(series.cells)
    draw_errors(values, series.link, series.gaps, theta, numbers)
    effects = draw_effects(series.dummies, variances, ZERO, numbers[rows:used])
    for entity in range(len(effects)):
        for row in range(series.start[entity], series.start[entity + 1]):
            for r in range(order):
                values[row, -1] += series.terms[row, r] * effects[entity, r]
    redraw_term_shift(series.dummies, variances, numbers[used:])
