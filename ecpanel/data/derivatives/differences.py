"""Slopes by finite differences, for code that cannot be differentiated exactly.

Each row's step shrinks until its own slope has settled. The two sides of a row are taken apart, so
that a jump, or the end of the function's domain, spoils only one of them.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

# Takes some rows' arguments and their positions, and gives a matrix with a row for each.
RowFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SIDES = np.array([[-1.0], [1.0]])
_SHRINK = 4.0
_MOST_STEPS = 60
_BLOCK = 20_000  # rows at a time, which bounds the memory
_SAFE_STEPS = 10  # after which a slope that is lost in rounding need not be a small one
_ORDER = 3  # the slope of a cubic is exact
_TOLERANCE = 1e-7  # on the relative change in a slope from one step to the next
_VANISHING = 1e-3  # the share of the first quotient, below which an unsettled one tends to 0


def spread_of(values: np.ndarray) -> float:
    """Return the distance between the quartiles of the distinct values."""
    distinct = np.unique(values[np.isfinite(values)])
    return float(np.ptp(np.quantile(distinct, [0.25, 0.75]))) if len(distinct) else 0.0


@dataclass(frozen=True)
class _Block:
    """Some rows of a function's argument."""

    function: RowFunction
    x: np.ndarray
    places: np.ndarray  # among all the rows
    ends: tuple[float, float]  # of all the rows' values. A spline raises beyond them.

    def quotients(self, rows: np.ndarray, value: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return some rows' difference quotients, with NaN where the step cannot be taken."""
        start = self.x[rows]
        for least, most in ((-np.inf, np.inf), self.ends):
            moved = start + step
            moved = np.where((moved < least) | (moved > most), start, moved)
            taken = np.where(np.isfinite(start), moved - start, step)
            with suppress(Exception):
                change = self.function(moved, self.places[rows]) - value
                return change / np.where(taken == 0, np.nan, taken)[:, None]
        return np.full(value.shape, np.nan)


def _extrapolate(quotients: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    """Return the next row of Richardson's table: the slopes by order, side, row and column."""
    table = [quotients]
    for order in range(1, _ORDER):
        table.append(table[-1] + (table[-1] - coarser[order - 1]) / (_SHRINK**order - 1))
    return np.array(table)


def row_slopes(function: RowFunction, x: np.ndarray, scale: float) -> np.ndarray:
    """Return each row's slopes, or NaN if it has none. `scale` is a sizeable change in `x`.

    At a corner they are the mean of the two sides', and at a jump those of the row's own side.
    """
    ends = np.nanmin(x), np.nanmax(x)
    parts = np.split(np.arange(len(x)), range(_BLOCK, len(x), _BLOCK))
    return np.vstack([_slopes(_Block(function, x[part], part, ends), scale) for part in parts])


def _slopes(block: _Block, scale: float) -> np.ndarray:
    x = block.x
    rows = np.arange(len(x))  # those that are not done
    value = block.function(x, block.places)
    noise = 8 * np.finfo(np.result_type(value, np.float32)).eps * np.abs(value).max(axis=1)
    # With a round step, a staircase could pass for a line.
    first_step = np.fmax(scale, 1e-4 * np.abs(np.where(np.isfinite(x), x, 0.0))) / np.pi
    by_side, coarser = np.full((2, *value.shape), np.nan), np.full((_ORDER, 1, 1, 1), np.nan)
    vanishes = np.zeros((2, len(x)), bool)  # as the slope of x**1.5 does at 0
    for count in range(_MOST_STEPS):
        step = first_step[rows] / _SHRINK**count
        quotients = np.array([block.quotients(rows, value[rows], s) for s in _SIDES * step])
        size, rounding = np.abs(quotients).max(axis=2), noise[rows] / step
        if count == 0:
            first_size = size
        vanishes[:, rows] |= size + rounding < _VANISHING * first_size[:, rows]

        table = _extrapolate(quotients, coarser)
        changes = np.fmin(np.abs(table - coarser).max(axis=3), np.inf)  # NaN becomes infinity
        slope = np.take_along_axis(table, changes.argmin(axis=0)[None, ..., None], axis=0)[0]
        # Until the table is full, only an exact slope will do, since a polynomial has one coming.
        wanted = _TOLERANCE * np.abs(slope).max(axis=2) * (count >= _ORDER)
        settled = changes.min(axis=0) <= wanted + rounding
        settled &= (rounding <= wanted) | (count <= _SAFE_STEPS)

        # Where the sides differ, a corner may lie within the step, so it goes on shrinking.
        agree = np.abs(slope[0] - slope[1]).max(axis=1) <= (wanted + rounding).sum(axis=0)
        at_an_end = (settled & np.isnan(size[::-1])).any(axis=0) & (count >= _ORDER)
        done = (settled.all(axis=0) & agree) | at_an_end | ~np.isfinite(rounding)
        is_new = settled[..., None] & (np.isnan(by_side[:, rows]) | done[:, None])
        by_side[:, rows] = np.where(is_new, slope, by_side[:, rows])
        rows, coarser = rows[~done], table[:, :, ~done]
        if not len(rows):
            break
    by_side[np.isnan(by_side).all(axis=(0, 2)) & vanishes] = 0.0
    return np.nansum(by_side, axis=0) / np.sum(~np.isnan(by_side), axis=0)
