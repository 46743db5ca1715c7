"""One way to cut the rows into units, and which of those units share a matrix."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.likelihood.units.parts import Effect, Errors
from ecpanel.numerics.compiled import Floats, Integers


class SameLength(NamedTuple):
    """The N units of T rows."""

    rows: Integers  # (N, T), with the units of one pattern together
    sizes: Integers  # the number of units in each pattern


def _numbered(features: Sequence[np.ndarray]) -> Integers:
    """Give rows one number if they agree in every feature."""
    numbers = np.zeros(len(features[0]), np.int64)
    for feature in features:
        if np.ptp(feature):
            distinct, codes = np.unique(feature, return_inverse=True)
            if numbers.any():
                codes = np.unique(numbers * len(distinct) + codes, return_inverse=True)[1]
            numbers = codes
    return numbers


@dataclass(frozen=True, eq=False)
class Partition:
    """The rows, with the unit of each."""

    rows: Rows
    terms: dict[int, Floats]  # by factor with an effect: its (t, n) turned terms, times √weight
    effects: Mapping[int, Effect]
    errors: Errors
    unit: Integers

    @cached_property
    def inside(self) -> list[int]:
        """The factors whose effects lie within the units. The others' are dummies."""
        codes, levels = self.rows.codes, self.rows.levels
        effects = self.effects
        plain = (f for f in self.terms if not (effects[f].links_levels or effects[f].is_sorted))
        return [f for f in plain if parents_of(codes[f], levels[f], self.unit) is not None]

    @property
    def outside(self) -> list[int]:
        """Those others."""
        return [factor for factor in self.terms if factor not in self.inside]

    @property
    def dummies(self) -> int:
        """The number of their columns."""
        return sum(self.rows.levels[factor] * len(self.terms[factor]) for factor in self.outside)

    @cached_property
    def lengths(self) -> Integers:
        """Each unit's number of rows."""
        return np.bincount(self.unit)

    @cached_property
    def zero_is_regular(self) -> np.ndarray:
        """Mark the levels that leave V₀ regular without a variance, since an effect has one."""
        level, count = self.errors.level, self.errors.levels
        if level is None or self.errors.step is not None or not self.inside:
            return np.zeros(count, bool)
        cells, rows = np.unique(self.unit.astype(np.int64) * count + level, return_counts=True)
        return np.bincount(cells % count, rows > 1, count) == 0

    @cached_property
    def alike(self) -> list[SameLength]:
        """The units by their length, from the longest."""
        rows, level = self.rows, self.errors.level
        groups = [rows.codes[factor] for factor in self.inside]
        own = [] if level is None else [level]
        if self.errors.step is not None:
            assert rows.position is not None
            groups = [rows.position, rows.codes[0], *groups]
        order = np.lexsort((*own, *groups, self.unit))
        starts = np.cumsum(self.lengths) - self.lengths
        first = np.repeat(order[starts], self.lengths)
        features = [group[order] - group[first] for group in groups]
        features += [each[order] for each in own + groups[: not self.errors.stationary]]
        features += [term[order] for factor in self.inside for term in self.terms[factor]]
        features += [] if self.errors.terms is None else [*self.errors.terms[:, order]]
        kinds = _numbered(features or [np.zeros(len(order))])
        return list(self._by_length(order, starts, kinds))

    def _by_length(
        self, order: Integers, starts: Integers, kinds: Integers
    ) -> Iterator[SameLength]:
        for length in np.unique(self.lengths)[::-1]:
            places = starts[self.lengths == length, None] + np.arange(length)
            whole = np.ascontiguousarray(kinds[places]).view(f"V{kinds.itemsize * length}").ravel()
            _, pattern, sizes = np.unique(whole, return_inverse=True, return_counts=True)
            yield SameLength(order[places[np.argsort(pattern, kind="stable")]], sizes)
