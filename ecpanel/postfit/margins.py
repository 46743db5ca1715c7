"""Marginal means and effects, as linear combinations of the coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecpanel.data.sources import Sources, Variable
from ecpanel.messages import EcpanelError, check_choice, listing, warn
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.view import RowView

EFFECT, CONTRAST = "effect", "contrast"  # the names of those levels of an index
MOST_LEVELS = 20  # of a numeric column, up to which each is taken
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_DIFFERENCING = 1e-6  # the relative error of a slope, as the test of estimability allows for it

Cell = dict[str, Any]  # a value for each of some variables


class Margin(NamedTuple):
    """One row of a table."""

    key: Cell  # its entries in the index
    weights: Floats  # of the regressors; NaN if it has no estimate
    reason: str = ""  # why not


def written(value: Any) -> str:
    """Write a level or a value of a grid."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def describe(key: Mapping[Any, Any]) -> str:
    """Name a row, as in "x at z = 1"."""
    what = [str(value) for name, value in key.items() if name in (EFFECT, CONTRAST, None)]
    where = [f"{n} = {written(v)}" for n, v in key.items() if n not in (EFFECT, CONTRAST, None)]
    return " at ".join(filter(None, (", ".join(what), ", ".join(where))))


def _as_list(given: Any) -> list[Any]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [x.item() if isinstance(x, np.number) else x for x in (given if several else [given])]


def default_values(variable: Variable) -> list[Any]:
    """Return its levels or, for a numeric column with many, five of its quantiles."""
    if variable.is_category or len(variable.levels) <= MOST_LEVELS:
        return variable.levels
    return np.unique(np.quantile(variable.used, _QUANTILES, method="nearest")).tolist()


@dataclass(frozen=True, eq=False)
class Grid:
    """The values at which some variables are held, in every row at once."""

    view: RowView
    by: list[str]
    values: dict[str, list[Any]]  # of those, and then of the others that are held
    variables: dict[str, Variable]

    @classmethod
    def of(cls, view: RowView, by: Any, at: Any) -> Grid:
        """Read `by=` and `at=`."""
        if at is not None and not isinstance(at, Mapping):
            raise EcpanelError(f"at must be a dict, such as {{'x': [1, 2]}}, not {at!r}.")
        at, sources = at or {}, sources_of(view)
        by = [] if by is None else _as_list(by)
        variables = {own.name: own for own in map(sources.variable, (*by, *at))}
        values = {
            name: _as_list(at[name]) if name in at else default_values(variable)
            for name, variable in variables.items()
        }
        for name, own in values.items():
            for value in own:
                variables[name].held_at(value)  # which refuses what it cannot be
            if not own or len(set(own)) < len(own):
                raise EcpanelError(f"at= must give {name!r} one or more values, each once.")
        if clash := {EFFECT, CONTRAST} & set(values):
            raise EcpanelError(f"{listing(clash)} names a level of the result. Rename that column.")
        return cls(view, list(dict.fromkeys(by)), values, variables)

    def cells(self, names: Iterable[str]) -> list[Cell]:
        """Return every combination of some variables' values."""
        own = {name: self.values[name] for name in names}
        return [dict(zip(own, cell, strict=True)) for cell in product(*own.values())]

    def _changes(self, cell: Cell) -> dict[str, pd.Series]:
        return {name: self.variables[name].held_at(value) for name, value in cell.items()}

    def _margin(self, key: Cell, compute: Callable[[], Floats], held: float) -> Margin:
        """Complete the formula's regressors with a share of those that a dynamic model adds."""
        panel, count = self.view.panel, len(self.view.panel.design.names or ())
        added = (self.view.selection or panel).names[count:]
        rest = [held * panel.column(name).mean() if name in panel.names else 0.0 for name in added]
        try:
            return Margin(key, np.append(compute(), rest))
        except EcpanelError as error:
            return Margin(key, np.full(count + len(rest), np.nan), str(error))

    def mean(self, cell: Cell, more: Mapping[str, pd.Series] | None = None) -> Margin:
        """Return the mean in a cell, with `more` columns changed."""
        compute = partial(sources_of(self.view).means, {**self._changes(cell), **(more or {})})
        return self._margin(cell, compute, 1.0)

    def slope(self, variable: Variable, cell: Cell) -> Margin:
        """Return a numeric variable's mean slope in a cell."""
        compute = partial(sources_of(self.view).slopes, variable, self._changes(cell))
        return self._margin({EFFECT: variable.name, **cell}, compute, 0.0)


def sources_of(view: RowView) -> Sources:
    """Return the fit's own columns."""
    sources = view.panel.sources
    assert sources is not None
    return sources


def _difference(key: Cell, later: Margin, earlier: Margin) -> Margin:
    return Margin(key, later.weights - earlier.weights, later.reason or earlier.reason)


def _base(grid: Grid, cells: list[Cell]) -> int:
    """Return the cell of the base levels or, if they are not among the values, the first."""
    base = {name: (own := grid.variables[name]).levels[own.base] for name in grid.by}
    is_coded = all(grid.variables[name].is_discrete for name in grid.by)
    return cells.index(base) if is_coded and base in cells else 0


def means(grid: Grid, contrast: str | None) -> list[Margin]:
    """Return the means, or their contrasts among the cells of `by` at each of the other values."""
    if contrast is None:
        return [grid.mean(cell) for cell in grid.cells(grid.values)]
    check_choice("contrast", contrast, ("reference", "pairwise"))
    cells, found = grid.cells(grid.by), []
    if len(cells) < 2:
        raise EcpanelError("A contrast needs two or more values of by=. Give them in at=.")
    names = [", ".join(map(written, cell.values())) for cell in cells]
    names = [f"({name})" if len(grid.by) > 1 or name[:1] == "-" else name for name in names]
    base, places = _base(grid, cells), range(len(cells))
    pairs = [(base, place) for place in places if place != base]
    for others in grid.cells(name for name in grid.values if name not in grid.by):
        own = [grid.mean(cell | others) for cell in cells]
        for a, b in combinations(places, 2) if contrast == "pairwise" else pairs:
            label = f"{', '.join(grid.by)}: {names[b]} - {names[a]}"
            found.append(_difference({CONTRAST: label, **others}, own[b], own[a]))
    return found


def _differences(grid: Grid, variable: Variable) -> list[Margin]:
    if variable.name in grid.values:
        raise EcpanelError(
            f"The effect of {variable.name!r} is a difference between its levels, so it cannot be "
            "held too. Leave it out of by= and at=, or use marginal_means with contrast=."
        )
    cells, base = grid.cells(grid.values), variable.levels[variable.base]

    def at(level: Any) -> list[Margin]:
        return [grid.mean(cell, {variable.name: variable.held_at(level)}) for cell in cells]

    found, first = [], at(base)
    for level in (level for level in variable.levels if level != base):
        label = f"{variable.name}: {written(level)} - {written(base)}"
        for cell, *pair in zip(cells, at(level), first, strict=True):
            found.append(_difference({EFFECT: label, **cell}, *pair))
    return found


def effects(grid: Grid, names: Any) -> list[Margin]:
    """Return each variable's slope, or its levels' differences from the base, in each cell."""
    found = []
    variables = {own.name: own for own in map(sources_of(grid.view).variable, _as_list(names))}
    if not variables:
        raise EcpanelError("Name at least one variable.")
    for name, variable in variables.items():
        if variable.is_discrete:
            own = _differences(grid, variable)
        else:
            own = [grid.slope(variable, cell) for cell in grid.cells(grid.values)]
        if all(np.abs(margin.weights).max() < _DIFFERENCING**2 for margin in own):
            reason = (
                f"No regressor moves with a small, lasting change in {name!r} there, as when it "
                "enters only through differences, means or steps. Read the coefficients, or "
                "compare marginal_means at two values."
            )
            own = [Margin(margin.key, margin.weights * np.nan, reason) for margin in own]
        found += own
    return found


def estimable(view: RowView, margins: list[Margin]) -> list[Margin]:
    """Restate the margins in the regressors that were kept; warn of each without an estimate."""
    if (selection := view.selection) is not None:
        weights = np.nan_to_num([margin.weights for margin in margins])
        broken = selection.dependence.broken_by(weights.T, view.layout.nobs, _DIFFERENCING)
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
        warn(f"Not estimable, and so NaN: {listing(names)}. {reason}")
    return margins
