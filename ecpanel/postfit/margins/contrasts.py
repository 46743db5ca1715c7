"""Contrasts among the cells of `by`: differences, trends, or any weights."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecpanel.data.time.ordering import alphabetical_caveat
from ecpanel.messages import EcpanelError, check_choice, warn
from ecpanel.postfit.margins.grid import Grid, check_size, written

_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


class Contrast(NamedTuple):
    """A combination of cells."""

    label: str
    weights: dict[int, float]  # by the cell's place


def _cell_names(grid: Grid) -> list[str]:
    names = [", ".join(map(written, cell.values())) for cell in grid.cells(grid.by)]
    return [f"({name})" if len(grid.by) > 1 or name[:1] == "-" else name for name in names]


def _base(grid: Grid) -> int:
    """Return the cell of the base levels or, if they are not among the values, the first."""
    base = {name: (own := grid.variables[name]).levels[own.base] for name in grid.by}
    is_coded, cells = all(grid.variables[name].is_discrete for name in grid.by), grid.cells(grid.by)
    return cells.index(base) if is_coded and base in cells else 0


def _differences(grid: Grid, all_pairs: bool) -> Iterator[Contrast]:
    names, base = _cell_names(grid), _base(grid)
    places = range(len(names))
    pairs: Iterable[tuple[int, int]] = ((base, place) for place in places if place != base)
    if all_pairs:
        repeats = math.prod(map(len, grid.values.values())) // len(names)
        check_size(math.comb(len(names), 2) * repeats, "contrasts")
        pairs = combinations(places, 2)
    return (Contrast(f"{names[b]} - {names[a]}", {b: 1.0, a: -1.0}) for a, b in pairs)


def _orthogonal_polynomials(points: list[Fraction]) -> Iterator[Any]:
    """Yield their exact values, from the linear one on."""
    found = [np.array([Fraction(1)] * len(points))]
    for _ in points[1:]:
        values = found[-1] * np.array(points)
        found.append(values - sum(values @ other / (other @ other) * other for other in found))
        yield found[-1]


def _polynomials(grid: Grid) -> Iterator[Contrast]:
    """Even steps get the textbooks' whole numbers, and uneven ones weights of unit length."""
    if len(grid.by) > 1:
        raise EcpanelError("contrast='poly' is for one column in by=. Put the others in at=.")
    levels = grid.values[grid.by[0]]
    variable, whose = grid.variables[grid.by[0]], f"The levels of {grid.by[0]!r}"
    caveat = alphabetical_caveat(pd.Index(levels), whose)
    is_words = all(isinstance(x, str) and not any(map(str.isdigit, x)) for x in levels)
    is_ordered = getattr(variable.column.dtype, "ordered", False)
    if is_words and levels == sorted(levels) and not is_ordered:
        caveat = caveat or f"{whose} are taken in alphabetical order."
    if caveat:
        warn(f"{caveat} Give their order in at=, or make the column an ordered categorical.")
    numbers = levels if all(isinstance(level, Real) for level in levels) else range(len(levels))
    steps = np.diff(np.sort(np.array(numbers, float)))
    is_even = np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    points = map(Fraction, np.argsort(np.argsort(numbers)).tolist() if is_even else numbers)
    for name, values in zip(_DEGREES, _orthogonal_polynomials(list(points)), strict=False):
        whole = values * math.lcm(*(value.denominator for value in values))
        weights = (
            whole / math.gcd(*map(int, whole)) if is_even else values / math.sqrt(values @ values)
        )
        yield Contrast(name, dict(enumerate(map(float, weights))))


def _place(grid: Grid, key: Any) -> int:
    """Find the cell of a level, or of a tuple of one level for each column."""
    levels = key if isinstance(key, tuple) and len(key) == len(grid.by) > 1 else (key,)
    cell = {name: grid.variables[name].read(x) for name, x in zip(grid.by, levels, strict=False)}
    if cell not in (cells := grid.cells(grid.by)):
        raise EcpanelError(f"The contrast names {key!r}, which is not among the cells of by=.")
    return cells.index(cell)


def _custom(grid: Grid, label: Any, given: Any) -> Contrast:
    count = len(grid.cells(grid.by))
    by_place = {_place(grid, key): w for key, w in given.items()} if hasattr(given, "items") else {}
    if not by_place and np.shape(given) == (count,):
        by_place = dict(enumerate(given))
    values = by_place.values()
    if not (all(isinstance(w, Real) and math.isfinite(w) for w in values) and any(values)):
        raise EcpanelError(
            f"The contrast {label!r} needs numbers that are not all 0: one for each of the {count} "
            "cells of by=, or a dict from some levels to their weights."
        )
    return Contrast(str(label), {place: float(weight) for place, weight in by_place.items()})


def read_contrasts(grid: Grid, contrast: Any) -> list[Contrast]:
    """Read `contrast=`."""
    if contrast is None:
        return []
    if not isinstance(contrast, Mapping) or not contrast:
        check_choice("contrast", contrast, ("reference", "pairwise", "poly"))
    if len(grid.cells(grid.by)) < 2:
        raise EcpanelError(
            "A contrast needs two or more values of by=. Name a column there, and give any values "
            "for it in at=."
        )
    if contrast == "poly":
        found = _polynomials(grid)
    elif isinstance(contrast, str):
        found = _differences(grid, all_pairs=contrast == "pairwise")
    else:
        is_single = all(isinstance(weight, Real) for weight in contrast.values())
        named = {"contrast": contrast} if is_single else contrast
        found = (_custom(grid, label, weights) for label, weights in named.items())
    whose = ", ".join(grid.by)
    return [Contrast(f"{whose}: {label}", _used(weights)) for label, weights in found]


def _used(weights: Mapping[int, float]) -> dict[int, float]:
    """A cell without weight needs no estimate."""
    return {place: weight for place, weight in weights.items() if weight}
