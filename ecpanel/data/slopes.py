"""The values of the effects' terms, built as regressors are, for the fit and later.

The terms of the errors' log variance come along, as those of the factor `ERRORS`.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.formulas.design import Design, build_values
from ecpanel.data.formulas.expressions import Expression
from ecpanel.data.formulas.parts import Sheet
from ecpanel.data.formulas.storage import Storage
from ecpanel.data.terms import ERRORS, INTERCEPT, PLAIN, Groups
from ecpanel.messages import EcpanelError, unknown

WITH_INTERCEPT = 0  # the number of the group that holds a factor's intercept


def given_twice(factor: str, term: str) -> EcpanelError:
    """Word the refusal of a repeated term."""
    message = f"The effect {factor!r} has the term {term!r} twice. Leave one out."
    if term == INTERCEPT:
        message += (
            " An effect has an intercept unless it says 0 +, as the second does in "
            "(1 | g) + (0 + x | g)."
        )
    return EcpanelError(message)


@dataclass(frozen=True)
class SlopeSet:
    """Slopes of one factor that are encoded together. The intercept is not among them."""

    factor: str
    group: int  # a factor's sets with one number are correlated
    design: Design
    only: str | None = None  # the one column of the design that is wanted, if not all are

    @property
    def names(self) -> tuple[str, ...]:
        """The slopes' names, once the design has its own."""
        names = self.design.names or ()
        if self.only is not None and self.only not in names:
            raise unknown("regressor", self.only, names)
        return names if self.only is None else (self.only,)

    def wanted(self, values: np.ndarray) -> np.ndarray:
        """Take the slopes from the rows of the design."""
        if self.only is None:
            return values
        return values[[(self.design.names or ()).index(self.names[0])]]


@dataclass(frozen=True)
class SlopeDesign:
    """The recipe for all the slopes of a model; by default there are none."""

    sets: tuple[SlopeSet, ...] = ()  # in the order of their groups
    intercepts: frozenset[str] = frozenset()  # the factors that have one
    steps: Sequence[Any] = ()  # for new rows, after those of the regressors
    storage: dict[str, Storage] = field(default_factory=dict)
    # For a factor that does not keep its terms as they were written, the places of each group's
    chosen: dict[str, list[list[int]]] = field(default_factory=dict)

    @property
    def designs(self) -> list[Design]:
        """Each set's design."""
        return [own.design for own in self.sets]

    @property
    def expressions(self) -> list[Expression]:
        """Whatever the slopes are products of."""
        return [each for design in self.designs for each in design.factors.values()]

    def with_designs(self, designs: Iterable[Design]) -> SlopeDesign:
        """Give each set another design."""
        pairs = zip(self.sets, designs, strict=True)
        return replace(self, sets=tuple(replace(own, design=design) for own, design in pairs))

    @cached_property
    def _written(self) -> dict[str, Groups]:
        """By factor, the groups of terms as they were written."""
        found: dict[str, dict[int, tuple[str, ...]]] = {}
        for own in self.sets:
            first = {WITH_INTERCEPT: (INTERCEPT,)} if own.factor in self.intercepts else {}
            groups = found.setdefault(own.factor, dict(first))
            groups[own.group] = groups.get(own.group, ()) + own.names
            if INTERCEPT in own.names and INTERCEPT in own.design.factors:
                raise EcpanelError(f"A slope cannot be named {INTERCEPT!r}. Rename that column.")
            for term, count in Counter(groups[own.group]).items():
                if count > 1:
                    raise given_twice(own.factor, term)
        return {factor: tuple(groups.values()) for factor, groups in found.items()}

    def _places(self, factor: str) -> list[list[int]]:
        """List by group where the terms in use stand among the written ones."""
        numbers = itertools.count()
        written = [[next(numbers) for _ in group] for group in self._written[factor]]
        return self.chosen.get(factor, written)

    @cached_property
    def terms(self) -> dict[str, Groups]:
        """By factor with slopes, its groups of correlated terms. The designs must have names."""
        found = {}
        for factor, written in self._written.items():
            names = sum(written, ())
            found[factor] = _numbered([names[p] for p in group] for group in self._places(factor))
        found.pop(ERRORS, None)
        return {factor: groups for factor, groups in found.items() if groups not in ((), PLAIN)}

    @property
    def variance_terms(self) -> tuple[str, ...]:
        """The names of the terms of the errors' log variance."""
        return sum(self._written.get(ERRORS, ()), ())

    def regrouped(self, factor: str, groups: list[list[int]]) -> SlopeDesign:
        """Keep these groups of a factor's terms, which are given by their places in `terms`."""
        places = list(itertools.chain(*self._places(factor)))
        chosen = [[places[place] for place in group] for group in groups]
        return replace(self, chosen=self.chosen | {factor: chosen})

    def build(
        self, columns: Mapping[str, pd.Series], keep: np.ndarray | None, count: int
    ) -> tuple[dict[str, np.ndarray], SlopeDesign]:
        """Give each factor's (t, count) values in the kept rows, and what the designs learnt."""
        if not self.sets:
            return {}, self
        built = [build_values(design, columns, keep, None, count) for design in self.designs]
        learnt = self.with_designs(each.design for each in built)
        blocks = [own.wanted(each.dense) for own, each in zip(learnt.sets, built, strict=True)]
        return learnt._stack(blocks, count), learnt

    def in_new_rows(self, sheet: Sheet) -> dict[str, np.ndarray]:
        """Give the values in rows whose steps are done, with NaN in a set that lacks a value."""
        blocks = [own.wanted(values_or_nan(own.design, sheet)) for own in self.sets]
        return self._stack(blocks, len(sheet.index))

    def _stack(self, blocks: Sequence[np.ndarray], count: int) -> dict[str, np.ndarray]:
        ones = np.broadcast_to(1.0, (1, count))
        rows = {factor: [ones] * (factor in self.intercepts) for factor in self._written}
        for own, block in zip(self.sets, blocks, strict=True):
            rows[own.factor].append(block)
        factors = [*self.terms, *rows.keys() & {ERRORS}]
        values = {factor: np.ascontiguousarray(np.vstack(rows[factor])) for factor in factors}
        for factor in values.keys() & self.chosen.keys():
            values[factor] = values[factor][list(itertools.chain(*self.chosen[factor]))]
        return values


def _numbered(groups: Iterable[list[str]]) -> Groups:
    """Call a term that several groups have x, then x (2), and so on."""
    seen: Counter[str] = Counter()
    numbered = []
    for group in groups:
        seen.update(group)
        numbered.append(tuple(f"{t} ({seen[t]})" if seen[t] > 1 else t for t in group))
    return tuple(numbered)


def values_or_nan(design: Design, sheet: Sheet) -> np.ndarray:
    """Build a fitted design in new rows, with NaN throughout a row that lacks a value."""
    values = np.full((len(design.names or ()), len(sheet.index)), np.nan)
    if len(sheet.index):
        keep = sheet.complete(sheet.required(*design.factors.values()))
        if keep.all():
            return build_values(design, sheet.columns, None, None, len(keep)).dense
        if keep.any():
            values[:, keep] = build_values(design, sheet.columns, keep, None, keep.sum()).dense
    return values
