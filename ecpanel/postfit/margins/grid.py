"""The values at which variables are held, and the mean or the effect in each of their cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecpanel.data.sources import Sources, Variable
from ecpanel.messages import EcpanelError, check_choice, listing
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.margins.averaging import Averaging, Cell

EFFECT, CONTRAST = "effect", "contrast"  # the names of those levels of an index
MOST_LEVELS = 20  # of a numeric column, up to which each is taken
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_CANCELLED = 1e-14  # a share of its terms, below which a sum is rounding error
_MOST_ROWS = 100_000  # of a table. Each takes a pass over the data, and an interval.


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


def as_list(given: Any) -> list[Any]:
    """Read one value or several."""
    if len(shape := getattr(given, "shape", (1,))) > 1:
        raise EcpanelError(f"Give one value or a flat list of them, not a table of shape {shape}.")
    several = shape and isinstance(given, Iterable) and not isinstance(given, str | bytes)
    items = islice(given, _MOST_ROWS + 1) if several else [given]
    return [_as_scalar(item) for item in items]


def _as_scalar(value: Any) -> Any:
    """Make a Python number of numpy's. A time stays, as it would become a count of nanoseconds."""
    value = value[()] if isinstance(value, np.ndarray) else value
    return value.item() if isinstance(value, np.generic) and value.dtype.kind in "biuf" else value


def check_size(count: int, what: str) -> None:
    """Raise if a table would have too many rows."""
    if count > _MOST_ROWS:
        raise EcpanelError(
            f"by= and at= give {count:,} {what}, and the limit is {_MOST_ROWS:,}. Every "
            "combination of their values is taken, so give each column a few in at=. For the "
            "data's own rows, use predict()."
        )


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
    averaging: Averaging

    @classmethod
    def of(cls, fitted: FittedModel, by: Any = None, at: Any = None, weights: Any = "rows") -> Grid:
        """Read `by=`, `at=` and `weights=`."""
        check_choice("weights", weights, ("rows", "equal"))
        if at is not None and not isinstance(at, Mapping):
            raise EcpanelError(f"at must be a dict, such as {{'x': [1, 2]}}, not {at!r}.")
        at, sources = at or {}, sources_of(fitted).in_all_rows()
        by = [] if by is None else as_list(by)
        variables = {variable.name: variable for variable in map(sources.variable, (*by, *at))}
        values, count = {}, 1
        for name, variable in variables.items():
            given = at[name] if name in at else default_values(variable)
            values[name] = as_list(given)
            is_cut = len(values[name]) > _MOST_ROWS and isinstance(given, Sized)
            count *= len(given if is_cut else values[name])
        check_size(count, "cells")
        for name, variable in variables.items():
            values[name] = list(map(variable.read, values[name]))
            if not values[name] or len(set(values[name])) < len(values[name]):
                raise EcpanelError(f"at= must give {name!r} one or more values, each once.")
        if clash := {EFFECT, CONTRAST} & set(values):
            raise EcpanelError(f"{listing(clash)} names a level of the result. Rename that column.")
        dropped = () if fitted.selection is None else tuple(fitted.selection.dropped)
        averaging = Averaging(sources, dropped, equal=weights == "equal")
        return cls(fitted, sources, list(dict.fromkeys(by)), values, variables, averaging)

    def cells(self, names: Iterable[str]) -> list[Cell]:
        """Return every combination of some variables' values."""
        own = {name: self.values[name] for name in names}
        return [dict(zip(own, cell, strict=True)) for cell in product(*own.values())]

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
        return self.margin(
            cell, partial(self.averaging.over, self.variables, cell, Sources.means), 1.0
        )

    def _slope(self, variable: Variable, cell: Cell) -> Margin:
        steps: list[str] = []

        def slopes(sources: Sources, changes: dict[str, pd.Series]) -> Floats:
            weights, steps[:] = sources.slopes(variable, changes)
            return weights

        compute = partial(self.averaging.over, self.variables, cell, slopes)
        return self.margin({EFFECT: variable.name, **cell}, compute)._replace(steps=tuple(steps))

    def effects(self, variable: Variable, cell: Cell) -> list[Margin]:
        """Return a variable's mean slope in a cell, or its levels' differences from the base."""
        if not variable.is_discrete:
            return [self._slope(variable, cell)]

        def mean_at(level: Any) -> Margin:
            held = self.variables | {variable.name: variable}, cell | {variable.name: level}
            return self.margin(cell, partial(self.averaging.over, *held, Sources.means))

        base = variable.levels[variable.base]
        at_base, differences = mean_at(base), []
        for level in (level for level in variable.levels if level != base):
            label = f"{variable.name}: {written(level)} - {written(base)}"
            differences.append(
                combined({EFFECT: label, **cell}, [(1, mean_at(level)), (-1, at_base)])
            )
        return differences


def sources_of(fitted: FittedModel) -> Sources:
    """Return the fit's own columns."""
    sources = fitted.panel.sources
    assert sources is not None
    return sources


def combined(key: Cell, parts: list[tuple[float, Margin]]) -> Margin:
    """Return a weighted sum of some margins."""
    terms = np.array([weight * margin.weights for weight, margin in parts])
    weights = terms.sum(axis=0)
    weights[np.abs(weights) < _CANCELLED * np.abs(terms).sum(axis=0)] = 0.0
    reason = next(filter(None, (margin.reason for _, margin in parts)), "")
    return Margin(key, weights, reason, parts[0][1].steps)
