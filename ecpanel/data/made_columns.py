"""Columns that the user made from another one, such as its square, which no margin can follow."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np

_EXACT = 1e-4  # the share of a column that a formula may leave, as after rounding in a file
_MOST_TURNS, _FEWEST_MOVES = 8, 50  # of a column that is a curve in another


def _is_named_after(other: str, name: str) -> bool:
    """Recognise the names that formulas give, such as I(x ** 2) and x:z."""
    operand = rf"(^|[(:*/+,-] ?){re.escape(name)}($|[):^,]| ?[*/+<>=-])"
    return bool(re.search(r"[(:*^]", other) and re.search(operand, other))


def _is_curve(x: np.ndarray, column: np.ndarray) -> bool:
    """Recognise any function of a continuous `x`: in the order of `x`, it seldom turns."""
    moves = np.sign(np.diff(column[np.argsort(x)]))
    moves = moves[moves != 0]
    return len(moves) >= _FEWEST_MOVES and int(np.count_nonzero(np.diff(moves))) <= _MOST_TURNS


def _is_masked(x: np.ndarray, column: np.ndarray) -> bool:
    """Recognise `x` times a dummy, which need not be a column itself."""
    shown = column != 0
    return np.array_equal(column[shown], x[shown]) and len(np.unique(x[shown])) > 1


def _left_by(terms: list[np.ndarray], columns: np.ndarray) -> np.ndarray:
    """Return the lengths of the residuals, on some terms, of centred columns of length one."""
    basis = np.column_stack([(term - term.mean()) / (term.std() or 1.0) for term in terms])
    axes, sizes, _ = np.linalg.svd(basis, full_matrices=False)
    axes = axes[:, sizes > 1e-10 * sizes[0]]
    fitted = axes.T @ columns
    left = np.sqrt(np.abs(1 - np.sum(fitted**2, axis=0)))
    close = left < 0.1  # where that difference is too coarse
    left[close] = np.linalg.norm(columns[:, close] - axes @ fitted[:, close], axis=0)
    return left


def _recipes(x: np.ndarray, others: np.ndarray) -> Iterator[tuple[list, list]]:
    """Yield the usual functions of `x` and of one other column, each after its linear terms."""
    centred, distinct = x - x.mean(), len(np.unique(x))
    # With as many terms as distinct values, anything that is constant beside them would fit.
    if distinct > 2:
        yield [], [x**2]
    for curve in (centred**2, np.log(x), np.log1p(x), np.sqrt(x), 1 / x, np.exp(x)):
        if distinct > 3:
            yield [x], [curve]
    if distinct > 5:
        yield [x], [centred**2, centred**3, centred**4]
    for z in others.T:
        if len(np.unique(x + 1j * z)) > 4 or distinct == len(np.unique(z)) == 2:
            for product in (centred * (z - z.mean()), x / z):
                yield [x, z], [product]


def made_from(name: str, sample: Mapping[str, np.ndarray], names: tuple[str, ...]) -> list[str]:
    """List the columns whose names, or values in a sample of rows, show them to come from one."""
    made = {other for other in names if other != name and _is_named_after(other, name)}
    others = [other for other in sample if other != name and np.ptp(sample[other]) > 0]
    if name in sample and others:
        x, columns = sample[name], np.column_stack([sample[other] for other in others])
        if len(np.unique(x)) > len(x) / 2:
            made |= {other for other in others if _is_curve(x, sample[other])}
        made |= {other for other in others if _is_masked(x, sample[other])}
        with np.errstate(all="ignore"):
            centred = columns - columns.mean(axis=0)
            centred /= np.linalg.norm(centred, axis=0)
            for linear, further in _recipes(x, columns):
                if np.isfinite([term.std() for term in further]).all():
                    before = _left_by(linear or [x], centred)
                    exact = _left_by(linear + further, centred) < _EXACT * before
                    made |= {
                        others[place] for place in np.flatnonzero(exact & (before > _EXACT**2))
                    }
    return [other for other in names if other in made]
