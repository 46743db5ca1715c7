"""Some dummies' covariance, made diagonal, and its derivative in each of their parameters.

A level's terms are neighbours among the dummies, so these matrices are banded. A *band* of shape
(2w + 1, q) holds the entry [j + d − w, j] at [d, j]. With intercepts alone, w is 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.expansion import Forms
from ecpanel.likelihood.sums.strata import UNUSED, Dummies, Slopes
from ecpanel.numerics.compiled import Floats, Integers, internal, kernel, optional
from ecpanel.numerics.cones import principal_axes
from ecpanel.numerics.matrices import transposed


class Members(NamedTuple):
    """The q dummies that are eliminated together, along the axes of their factors' covariances."""

    axis: Integers  # (q,) the same for the dummies of one factor and axis
    ratio: Floats  # (q,)
    directions: Floats  # (parameters, 2w + 1, q): the bands of the covariance's derivatives
    shift: Floats  # (columns, q)


@kernel
def times_band(matrix: Floats, band: Floats) -> Floats:
    """Return the leading q columns of `matrix` times a banded matrix."""
    reach, count = len(band) // 2, band.shape[1]
    product = np.zeros((len(matrix), count))
    for i in range(len(matrix)):
        for d in range(len(band)):
            first, last = max(reach - d, 0), min(count + reach - d, count)
            own, scale = product[i, first:last], band[d, first:]
            source = matrix[i, first + d - reach :]
            for j in range(last - first):
                own[j] += source[j] * scale[j]
    return product


@optional
def parameters_through(slopes: Slopes | None, factor: int) -> int:
    """Count the parameters of the factors up to this one."""
    if slopes is None:
        return factor + 1
    count = 0
    for entry in range(len(slopes.entries)):
        count += slopes.entries[entry, 0] <= factor
    return count


@optional
def entries_through(slopes: Slopes | None, factor: int) -> Integers:
    """Return the entries of those parameters, in a model that has slopes."""
    assert slopes is not None
    return slopes.entries[: parameters_through(slopes, factor)]


@internal
def factor_matrix(entries: Integers, values: Floats, factor: int, offset: int) -> Floats:
    """Return the covariance of a factor's terms; an entry's value lies `offset` places later."""
    order = 0
    for entry in range(len(entries)):
        order = max(order, (entries[entry, 2] + 1) * (entries[entry, 0] == factor))
    matrix = np.zeros((order, order))
    for entry in range(len(entries)):
        if entries[entry, 0] == factor:
            i, j = entries[entry, 1], entries[entry, 2]
            matrix[i, j] = matrix[j, i] = values[entry + offset]
    return matrix


@optional
def describe(
    dummies: Dummies,
    slopes: Slopes | None,
    members: Integers,
    ratios: Floats,
    offset: int,
    gram: Forms,
    forms: Forms,
) -> Members:
    """Describe the dummies that lead `gram`, and turn it to their axes.

    An effect's parameter is `offset` places later among the `ratios`. Those that `forms` has beyond
    `gram`'s are the members' own.
    """
    count, earlier, columns = len(members), len(gram.gradient), len(forms.value)
    shift = np.zeros((columns, count))
    for place in range(count):
        for i in range(len(dummies.shift) if members[place] != UNUSED else 0):
            shift[columns - len(dummies.shift) + i, place] = dummies.shift[i, members[place]]
    axis, ratio = np.zeros(count, np.int64), np.zeros(count)
    if slopes is None:
        directions = np.zeros((len(forms.gradient) - earlier, 1, count))
        for place in range(count):
            axis[place] = dummies.factor[max(members[place], 0)] + offset
            ratio[place], directions[axis[place] - earlier, 0, place] = ratios[axis[place]], 1.0
        return Members(axis, ratio, directions, shift)

    reach = 0
    for term in slopes.term:
        reach = max(reach, term)
    directions = np.zeros((len(forms.gradient) - earlier, 2 * reach + 1, count))
    turn, known, values, axes = np.zeros((2 * reach + 1, count)), 0, ratio, shift
    for place in range(count):
        if members[place] == UNUSED:
            continue
        factor, term = dummies.factor[members[place]], slopes.term[members[place]]
        if factor != known:
            values, axes = principal_axes(factor_matrix(slopes.entries, ratios, factor, offset))
            known = factor
        axis[place], ratio[place] = factor * (reach + 1) + term, max(values[term], 0.0)
        first, last = parameters_through(slopes, factor - 1), parameters_through(slopes, factor)
        for other in range(len(values)):
            turn[reach + other - term, place] = axes[term, other]
            for entry in range(first, last):
                i, j = slopes.entries[entry, 1], slopes.entries[entry, 2]
                change = axes[other, i] * axes[term, j] + (i != j) * axes[other, j] * axes[term, i]
                directions[entry + offset - earlier, reach + other - term, place] = change
    _turn(gram.value, turn)
    for b in range(earlier):
        _turn(gram.gradient[b], turn)
        for a in range(b + 1):
            _turn(gram.hessian[a, b], turn)
    return Members(axis, ratio, directions, times_band(shift, turn))


@kernel
def _turn(matrix: Floats, band: Floats) -> None:
    """Multiply a symmetric matrix's leading columns by a band, and its rows likewise."""
    count, columns = band.shape[1], times_band(matrix, band)
    corner = times_band(transposed(columns[:count]), band)
    for i in range(len(matrix)):
        for j in range(count):
            matrix[i, j] = matrix[j, i] = corner[i, j] if i < count else columns[i, j]
