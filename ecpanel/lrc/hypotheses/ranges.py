"""The values that simple functions take over a box of parameter bounds."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Affine = tuple[Array, float]
Range = tuple[float, float]

WHOLE_LINE = (-np.inf, np.inf)


def product_range(left: Range, right: Range) -> Range:
    """Bound a product. An infinite end is never attained, so zero times it is zero."""
    corners = [a * b if a and b else 0.0 for a in left for b in right]
    return min(corners), max(corners)


def reciprocal_range(values: Range) -> Range:
    """Bound 1/x, which is unbounded where x reaches zero."""
    low, high = values
    if low < 0 < high or low == high == 0:
        return WHOLE_LINE
    return 1 / high if high else -np.inf, 1 / low if low else np.inf


def ratio_range(numerator: Affine, denominator: Affine, lower: Array, upper: Array) -> Range:
    """Give the exact range of a ratio of affine forms whose denominator is never negative."""
    row, constant = numerator
    return (
        -_largest_ratio((-row, -constant), denominator, lower, upper),
        _largest_ratio(numerator, denominator, lower, upper),
    )


def _largest_ratio(numerator: Affine, denominator: Affine, lower: Array, upper: Array) -> float:
    """Start where the denominator is least, then move each parameter that raises the ratio.

    Moving parameter i pulls the ratio toward the ratio of its two coefficients, so taking those
    in decreasing order reaches the supremum.
    """
    (above, top), (below, bottom) = numerator, denominator
    start = np.where(np.where(below != 0, below, -above) > 0, lower, upper)
    top += above[above != 0] @ start[above != 0]
    bottom += below[below != 0] @ start[below != 0]
    best = top / bottom if bottom > 0 else (np.inf if top > 0 else -np.inf)
    movable = np.flatnonzero((below != 0) & (upper > lower))
    for i in sorted(movable, key=lambda i: -above[i] / below[i]):
        if above[i] / below[i] <= best:
            break
        step = np.sign(below[i]) * (upper[i] - lower[i])
        if np.isinf(step):
            return float(above[i] / below[i])
        top, bottom = top + above[i] * step, bottom + below[i] * step
        best = top / bottom
    return float(best)
