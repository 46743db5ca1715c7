"""Marginal means and effects, as linear combinations of the coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass
from functools import partial
from itertools import combinations, islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecpanel.data.made_columns import made_from
from ecpanel.data.sources import Sources, Variable
from ecpanel.messages import EcpanelError, check_choice, listing, warn
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel

EFFECT, CONTRAST = "effect", "contrast"  # the names of those levels of an index
MOST_LEVELS = 20  # of a numeric column, up to which each is taken
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_MOST_ROWS = 100_000  # of a table. Each takes a pass over the data, and an interval.
_DIFFERENCING = 1e-6  # the relative error of a slope, as the test of estimability allows for it

Cell = dict[str, Any]  # a value for each of some variables


class Margin(NamedTuple):
    """One row of a table."""

    key: Cell  # its entries in the index
    weights: Floats  # of the regressors; NaN if it has no estimate
    reason: str = ""  # why not
    steps: tuple[str, ...] = ()  # the terms whose jumps a slope leaves out

    @property
    def unit(self) -> float:
        """A divisor that keeps the weights' squares within a float's range. It is mostly 1."""
        exponent = np.frexp(np.abs(self.weights).max(initial=0.0))[1]
        return 1.0 if abs(exponent) < 100 else math.ldexp(0.5, int(exponent))


def written(value: Any) -> str:
    """Write a level or a value of a grid."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def describe(key: Mapping[Any, Any]) -> str:
    """Name a row, as in "x at z = 1"."""
    what = [str(value) for name, value in key.items() if name in (EFFECT, CONTRAST, None)]
    where = [f"{n} = {written(v)}" for n, v in key.items() if n not in (EFFECT, CONTRAST, None)]
    return " at ".join(filter(None, (", ".join(what), ", ".join(where))))


def _as_list(given: Any) -> list[Any]:
    if len(shape := getattr(given, "shape", (1,))) > 1:
        raise EcpanelError(f"Give one value or a flat list of them, not a table of shape {shape}.")
    several = shape and isinstance(given, Iterable) and not isinstance(given, str | bytes)
    items = islice(given, _MOST_ROWS + 1) if several else [given]
    return [_as_scalar(item) for item in items]


def _as_scalar(value: Any) -> Any:
    """Make a Python number of numpy's. A time stays, as it would become a count of nanoseconds."""
    value = value[()] if isinstance(value, np.ndarray) else value
    return value.item() if isinstance(value, np.generic) and value.dtype.kind in "biuf" else value


def _check_size(count: int, what: str) -> None:
    if count > _MOST_ROWS:
        raise EcpanelError(
            f"by= and at= give {count:,} {what}, and the limit is {_MOST_ROWS:,}. Every "
            "combination of their values is taken, so give each column a few in at=. For the "
            "data's own rows, use predict()."
        )


def _check_followed(fitted: FittedModel, names: Iterable[str]) -> None:
    """Object if other columns were made from these. Only a formula's terms can follow a change."""
    sources = sources_of(fitted)
    sample = sources.sample()
    for name in names:
        if made := made_from(name, sample, sources.design.variables):
            cause = (
                f"Other columns seem to be made from {name!r}, and cannot follow a change in it: "
                f"{listing(made)}."
            )
            remedy = "write them as terms of the formula, such as I(x**2) or x:z."
            if fitted.panel.formula is None:
                raise EcpanelError(f"{cause} Use ErrorComponents.from_formula, and {remedy}")
            warn(f"{cause} They are held. If they should follow, {remedy}")


def default_values(variable: Variable) -> list[Any]:
    """Return its levels or, for a numeric column with many, five of its quantiles."""
    if variable.is_category or len(variable.levels) <= MOST_LEVELS:
        return variable.levels
    return np.unique(np.quantile(variable.used, _QUANTILES, method="nearest")).tolist()


@dataclass(frozen=True, eq=False)
class Grid:
    """The values at which some variables are held, in every row at once."""

    fitted: FittedModel
    sources: Sources
    by: list[str]
    values: dict[str, list[Any]]  # of those, and then of the others that are held
    variables: dict[str, Variable]

    @classmethod
    def of(cls, fitted: FittedModel, by: Any = None, at: Any = None) -> Grid:
        """Read `by=` and `at=`."""
        if at is not None and not isinstance(at, Mapping):
            raise EcpanelError(f"at must be a dict, such as {{'x': [1, 2]}}, not {at!r}.")
        at, sources = at or {}, sources_of(fitted).in_all_rows()
        by = [] if by is None else _as_list(by)
        variables = {variable.name: variable for variable in map(sources.variable, (*by, *at))}
        values, count = {}, 1
        for name, variable in variables.items():
            given = at[name] if name in at else default_values(variable)
            values[name] = _as_list(given)
            is_cut = len(values[name]) > _MOST_ROWS and isinstance(given, Sized)
            count *= len(given if is_cut else values[name])
        _check_size(count, "cells")
        for name, variable in variables.items():
            values[name] = list(map(variable.read, values[name]))
            if not values[name] or len(set(values[name])) < len(values[name]):
                raise EcpanelError(f"at= must give {name!r} one or more values, each once.")
        if clash := {EFFECT, CONTRAST} & set(values):
            raise EcpanelError(f"{listing(clash)} names a level of the result. Rename that column.")
        return cls(fitted, sources, list(dict.fromkeys(by)), values, variables)

    def cells(self, names: Iterable[str]) -> list[Cell]:
        """Return every combination of some variables' values."""
        own = {name: self.values[name] for name in names}
        return [dict(zip(own, cell, strict=True)) for cell in product(*own.values())]

    def _changes(self, cell: Cell) -> dict[str, pd.Series]:
        return {name: self.variables[name].held_at(value) for name, value in cell.items()}

    def margin(self, key: Cell, compute: Callable[[], Floats], held: float = 0.0) -> Margin:
        """Complete the formula's regressors with a share of those that a dynamic model adds."""
        panel, count = self.fitted.panel, len(self.fitted.panel.design.names or ())
        added = (self.fitted.selection or panel).names[count:]
        is_held = {name for name in added if held and name in panel.names}
        rest = [held * panel.column(name).mean() if name in is_held else 0.0 for name in added]
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                weights = np.append(compute(), rest)
            if np.isfinite(weights).all():
                return Margin(key, weights)
            reason = "The regressors are too large there to be averaged."
        except EcpanelError as error:
            reason = str(error)
        return Margin(key, np.full(count + len(rest), np.nan), reason)

    def mean(self, cell: Cell) -> Margin:
        """Return the mean in a cell."""
        return self.margin(cell, partial(self.sources.means, self._changes(cell)), 1.0)

    def _slope(self, variable: Variable, cell: Cell) -> Margin:
        steps: list[str] = []

        def compute() -> Floats:
            weights, steps[:] = self.sources.slopes(variable, self._changes(cell))
            return weights

        return self.margin({EFFECT: variable.name, **cell}, compute)._replace(steps=tuple(steps))

    def effects(self, variable: Variable, cell: Cell) -> list[Margin]:
        """Return a variable's mean slope in a cell, or its levels' differences from the base."""
        if not variable.is_discrete:
            return [self._slope(variable, cell)]

        def mean_at(level: Any) -> Margin:
            changes = self._changes(cell) | {variable.name: variable.held_at(level)}
            return self.margin(cell, partial(self.sources.means, changes))

        base = variable.levels[variable.base]
        at_base, differences = mean_at(base), []
        for level in (level for level in variable.levels if level != base):
            label = f"{variable.name}: {written(level)} - {written(base)}"
            differences.append(_difference({EFFECT: label, **cell}, mean_at(level), at_base))
        return differences


def sources_of(fitted: FittedModel) -> Sources:
    """Return the fit's own columns."""
    sources = fitted.panel.sources
    assert sources is not None
    return sources


def _difference(key: Cell, later: Margin, earlier: Margin) -> Margin:
    return Margin(key, later.weights - earlier.weights, later.reason or earlier.reason, later.steps)


def _base(grid: Grid, cells: list[Cell]) -> int:
    """Return the cell of the base levels or, if they are not among the values, the first."""
    base = {name: (own := grid.variables[name]).levels[own.base] for name in grid.by}
    is_coded = all(grid.variables[name].is_discrete for name in grid.by)
    return cells.index(base) if is_coded and base in cells else 0


def _pairs(grid: Grid, contrast: str | None) -> dict[tuple[int, int], str]:
    """Return the places, among the cells of `by`, of each contrast's two cells, and its label."""
    if contrast is None:
        return {}
    check_choice("contrast", contrast, ("reference", "pairwise"))
    cells = grid.cells(grid.by)
    if len(cells) < 2:
        raise EcpanelError(
            "A contrast needs two or more values of by=. Name a column there, and give any values "
            "for it in at=."
        )
    names = [", ".join(map(written, cell.values())) for cell in cells]
    names = [f"({name})" if len(grid.by) > 1 or name[:1] == "-" else name for name in names]
    base, places = _base(grid, cells), range(len(cells))
    pairs: Iterable[tuple[int, int]] = ((base, place) for place in places if place != base)
    if contrast == "pairwise":
        repeats = math.prod(map(len, grid.values.values())) // len(cells)
        _check_size(math.comb(len(cells), 2) * repeats, "contrasts")
        pairs = combinations(places, 2)
    return {(a, b): f"{', '.join(grid.by)}: {names[b]} - {names[a]}" for a, b in pairs}


def _contrasted(
    grid: Grid, margins: list[Margin], pairs: Mapping[tuple[int, int], str]
) -> list[Margin]:
    """Take the contrasts among the cells of `by` at each of the other values, if there are any."""
    if not pairs:
        return margins
    others, contrasts = grid.cells(name for name in grid.values if name not in grid.by), []
    effect = {EFFECT: margins[0].key[EFFECT]} if EFFECT in margins[0].key else {}
    for place, cell in enumerate(others):
        family = margins[place :: len(others)]
        for (a, b), label in pairs.items():
            contrasts.append(_difference({**effect, CONTRAST: label, **cell}, family[b], family[a]))
    return contrasts


def means(grid: Grid, contrast: str | None) -> list[Margin]:
    """Return the mean in each cell, or their contrasts."""
    pairs = _pairs(grid, contrast)
    _check_followed(grid.fitted, grid.values)
    return _contrasted(grid, [grid.mean(cell) for cell in grid.cells(grid.values)], pairs)


def _effects_of(grid: Grid, variable: Variable) -> list[list[Margin]]:
    """Return each of a variable's effects, in all the cells."""
    name = variable.name
    if variable.is_discrete and name in grid.values:
        raise EcpanelError(
            f"The effect of {name!r} is a difference between its levels, so it cannot be held "
            "too. Leave it out of by= and at=, or use marginal_means with contrast=."
        )
    by_cell = [grid.effects(variable, cell) for cell in grid.cells(grid.values)]
    if not any(margin.weights.any() for margins in by_cell for margin in margins):
        reason = (
            f"No regressor moves with a small, lasting change in {name!r} there, as when it "
            "enters only through differences, means or steps. Read the coefficients, or "
            "compare marginal_means at two values."
        )
        by_cell = [[Margin(m.key, m.weights * np.nan, reason) for m in row] for row in by_cell]
    if steps := dict.fromkeys(step for row in by_cell for margin in row for step in margin.steps):
        warn(
            f"The slope in {name!r} leaves out the jumps of {listing(steps)}. To count them, "
            "compare marginal_means at two values."
        )
    return list(map(list, zip(*by_cell, strict=True)))


def effects(grid: Grid, names: Any, contrast: str | None) -> list[Margin]:
    """Return each variable's effects in each cell, or their contrasts."""
    pairs = _pairs(grid, contrast)
    variables = {each.name: each for each in map(grid.sources.variable, _as_list(names))}
    if not variables:
        raise EcpanelError("Name at least one variable.")
    _check_followed(grid.fitted, variables | grid.variables)
    series = [margins for each in variables.values() for margins in _effects_of(grid, each)]
    return [margin for margins in series for margin in _contrasted(grid, margins, pairs)]


def estimable(
    fitted: FittedModel, margins: list[Margin], outcome: str = "Not estimable, and so NaN"
) -> list[Margin]:
    """Restate the margins in the regressors that were kept; warn of each without an estimate."""
    if (selection := fitted.selection) is not None:
        weights = np.nan_to_num([margin.weights / margin.unit for margin in margins])
        broken = selection.dependence.broken_by(weights.T, fitted.layout.nobs, _DIFFERENCING)
        margins = [m._replace(weights=m.weights[selection.dependence.kept]) for m in margins]
        for place in np.unique(broken[:, 0]):
            dropped = listing(selection.dropped[r] for r in broken[broken[:, 0] == place, 1])
            reason = (
                f"The data cannot tell it apart from {dropped}, which drop_collinear=True dropped, "
                "as when a combination of categories has no rows."
            )
            margins[place] = Margin(margins[place].key, margins[place].weights * np.nan, reason)
    for reason in dict.fromkeys(margin.reason for margin in margins if margin.reason):
        names = [
            describe(margin.key) or "the mean" for margin in margins if margin.reason == reason
        ]
        warn(f"{outcome}: {listing(names)}. {reason}")
    return margins
