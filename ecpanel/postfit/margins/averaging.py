"""What a margin does with the columns that it does not hold.

By default every row keeps its values. With equal weights the rows give way to emmeans' reference
grid: each combination of the categories counts alike, and each number is at its mean. Either way a
category that is nested in another takes only the levels that go with the other's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ecpanel.data.formulas.parts import Part
from ecpanel.data.sources import Sources, Variable
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats

Cell = dict[str, Any]  # a value for each of some variables
Compute = Callable[[Sources, dict[str, pd.Series]], Floats]  # of the rows, and some changed columns
NO_ROWS = "No row has this combination of nested categories."


def _cross(first: pd.Series, second: pd.Series) -> pd.Series:
    """Combine two tables of weights, whose indexes have different columns."""
    frames = (each.index.to_frame(index=False) for each in (first, second))
    index = pd.MultiIndex.from_frame(pd.merge(*frames, how="cross"))
    return pd.Series(np.outer(first, second).ravel(), index)


class Averaging:
    """`dropped` names the regressors that were left out as collinear."""

    def __init__(self, sources: Sources, dropped: tuple[str, ...], equal: bool) -> None:
        self._sources, self._dropped, self._equal = sources, dropped, equal
        if equal and not all(isinstance(step, Part) for step in sources.design.steps):
            raise EcpanelError(
                "weights='equal' takes a grid in place of the rows, and the formula has lags or "
                "means of rows. Make those columns first, or leave out weights=."
            )

    @cached_property
    def _variables(self) -> dict[str, Variable]:
        return {name: self._sources.variable(name) for name in self._sources.design.variables}

    @cached_property
    def _uses(self) -> dict[str, set[str]]:
        """The user's columns in each term."""
        made: dict[str, set[str]] = {}

        def used(names: Any) -> set[str]:
            return set().union(*(made.get(name, {name}) for name in names))

        for step in self._sources.design.steps:
            if isinstance(step, Part):
                made[step.expression.text] = used(step.expression.names)
        terms = self._sources.design.terms
        return {t.text: used(name for f in t.factors for name in f.names) for t in terms}

    def _is_nested(self, inner: Variable, outer: Variable) -> bool:
        """Tell whether the data or the formula nest a category, at the cost of some regressors."""
        design, pairs = self._sources.design, self._counts([inner, outer])
        lost = (self._uses.get(design.term_of.get(name, ""), ()) for name in self._dropped)
        always = all(outer.name in uses for uses in self._uses.values() if inner.name in uses)
        alone = any(inner.name not in uses for uses in self._uses.values() if outer.name in uses)
        has_gaps = len(pairs) < len(inner.levels) * len(outer.levels)
        is_nested = len(pairs) == len(inner.levels) or (always and alone and has_gaps)
        return is_nested and any(inner.name in uses or outer.name in uses for uses in lost)

    def _counts(self, variables: list[Variable]) -> pd.Series:
        """Count the rows of each combination of levels, which are given by their places."""
        places = pd.DataFrame({each.name: each.codes for each in variables})
        weights = pd.Series(self._sources.row_weights)[(places >= 0).all(axis=1)]
        counts = weights.groupby([places[name] for name in places]).sum()
        return counts.set_axis(pd.MultiIndex.from_frame(counts.index.to_frame()))

    @cached_property
    def _families(self) -> list[pd.Series]:
        """The counts of each category, or of several that are nested, from the outermost."""
        if not (self._equal or self._dropped):
            return []
        averaged = [v for v in self._variables.values() if v.is_category or len(v.levels) == 2]
        averaged.sort(key=lambda variable: len(variable.levels))
        links = np.zeros((len(averaged), len(averaged)), bool)
        for i, j in permutations(range(len(averaged) * bool(self._dropped)), 2):
            links[i, j] = self._is_nested(averaged[i], averaged[j])
        count, family = connected_components(links) if averaged else (0, ())
        groups = ([averaged[i] for i in np.flatnonzero(family == each)] for each in range(count))
        return [self._counts(group) for group in groups if self._equal or group[1:]]

    def _shares(self, counts: pd.Series, cell: Cell) -> pd.Series:
        """Return the weights of a family's combinations that suit a cell."""
        for name in cell.keys() & counts.index.names:
            place = self._variables[name].place(cell[name])
            if place is not None:  # else it is a number between two levels
                counts = counts[counts.index.get_level_values(name) == place]
        if not len(counts):
            raise EcpanelError(NO_ROWS)
        if self._equal:
            levels, counts = counts.index.to_frame(index=False), counts * 0 + 1.0
            for depth in range(1, levels.shape[1]):
                outer = [levels[name] for name in levels.columns[:depth]]
                counts /= levels.iloc[:, depth].groupby(outer).transform("nunique").to_numpy()
        return counts / counts.sum()

    def _held(self, cell: Mapping[str, Any]) -> dict[str, pd.Series]:
        return {name: self._variables[name].held_at(value) for name, value in cell.items()}

    def _over_rows(self, held: dict[str, pd.Series], cell: Cell, compute: Compute) -> Floats:
        tables = [
            self._shares(own, cell) for own in self._families if cell.keys() & own.index.names
        ]
        if not tables:
            return compute(self._sources, held)
        table, total = reduce(_cross, tables), np.zeros(len(self._sources.design.term_of))
        for places, share in table.items():
            pairs = zip(table.index.names, places, strict=True)
            levels = {name: self._variables[name].levels[place] for name, place in pairs}
            total = total + share * compute(self._sources, self._held(levels) | held)
        return total

    def _groups(self) -> Iterator[tuple[set[int], list[bool]]]:
        """Yield families that interact, and mark the regressors that depend on no others."""
        names = [set(counts.index.names) for counts in self._families]
        needs = [
            {place for place, own in enumerate(names) if own & self._uses[term]}
            for term in self._sources.design.term_of.values()
        ]
        left = sorted(needs, key=len)
        while left:
            largest = left[-1]
            yield largest, [own <= largest and own in left for own in needs]
            left = [own for own in left if not own <= largest]

    def _over_grid(self, held: dict[str, pd.Series], cell: Cell, compute: Compute) -> Floats:
        """The first rows in use stand in for the combinations, a group of terms at a time."""
        sources, averaged = self._sources, {n for own in self._families for n in own.index.names}
        means = {
            name: np.average(variable.used, weights=sources.row_weights[variable.codes >= 0])
            for name, variable in self._variables.items()
            if name not in averaged
        }
        changes, rows = self._held(means), np.flatnonzero(sources.in_use)
        shares = [self._shares(counts, cell) for counts in self._families]
        total = np.zeros(len(sources.design.term_of))
        for families, columns in self._groups():
            tables = [own if i in families else own[:1] * 0 + 1 for i, own in enumerate(shares)]
            table = reduce(_cross, tables) if tables else pd.Series([1.0])
            if len(table) > len(rows):
                raise EcpanelError("The categories have more combinations than the data have rows.")
            for name in averaged:
                variable, source = self._variables[name], np.full(len(sources.index), 0)
                examples = variable.examples[table.index.get_level_values(name)]
                source[:], source[rows[: len(table)]] = examples[0], examples
                changes[name] = variable.column.take(source).set_axis(sources.index)
            kept = np.isin(np.arange(len(sources.index)), rows[: len(table)])
            few = replace(sources, kept=kept, weights=table.to_numpy())
            total[columns] = compute(few, changes | held)[columns]
        return total

    def over(self, variables: Mapping[str, Variable], cell: Cell, compute: Compute) -> Floats:
        """Average what `compute` gives for each regressor, with some variables held."""
        held = {name: variables[name].held_at(value) for name, value in cell.items()}
        return (self._over_grid if self._equal else self._over_rows)(held, cell, compute)
