"""Choose the units that make an evaluation cheapest, and lay the rows out for them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from ecpanel.data.sampling import Sampling
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.likelihood.sums.rows import Rows, order_in_time
from ecpanel.likelihood.sums.sorting import shares_of
from ecpanel.likelihood.sums.stages import within_groups
from ecpanel.likelihood.units.crossed import Crossed
from ecpanel.likelihood.units.matrices import Stack
from ecpanel.likelihood.units.parts import Effect, Errors, Part
from ecpanel.likelihood.units.patterns import Partition
from ecpanel.likelihood.units.rotation import Span
from ecpanel.likelihood.units.solution import Units
from ecpanel.likelihood.units.stacking import stacks_of
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats, Integers

# An evaluation's cost, in multiplications of a large matrix product, and what small steps take
_CALL, _ENTRY, _NUMBER, _FILTERED_ROW = 5e6, 1000, 150, 3000
_NO_OBJECT, _WORTH = 2e8, 10  # a cost, or a multiple of the least, that is paid for exact zeros
_SAMPLED = 3  # stacks
MOST_NUMBERS = 4e8  # in memory at once


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Units as matrices or, if `filtered`, the entities as series with every effect in dummies."""

    partition: Partition
    entries: Integers  # the model's `effect_entries`
    basis: Floats
    filtered: bool = False

    @property
    def width(self) -> int:
        """The number of columns in Y."""
        return self.partition.dummies + len(self.basis)

    @property
    def _plain(self) -> int:
        """The number of V₀'s derivatives, with one for all the levels."""
        errors = self.partition.errors
        return len(self.entries) + errors.size - max(errors.levels - 1, 0)

    @property
    def least_cost(self) -> float:
        """The part of the cost that does not depend on the patterns."""
        count, longest = (
            len(self.entries) + self.partition.errors.size,
            int(self.partition.lengths.max()),
        )
        by_dummies = 2.0 * count * self.width**2 * (self.partition.dummies + count)
        return _CALL + by_dummies + 4.0 * self._plain * longest**3

    @cached_property
    def _sizes(self) -> tuple[float, float, float]:
        """The sums of T² and T³ over the patterns, and about how many rows condensing leaves."""
        if self.filtered:
            return 0.0, 0.0, len(self.partition.unit)
        squares = cubes = rows = 0.0
        for own, sizes in self.partition.alike:
            length = float(own.shape[1])
            squares, cubes = squares + len(sizes) * length**2, cubes + len(sizes) * length**3
            rows += length * np.minimum(sizes, length * self.width).sum()
        return squares, cubes, rows

    @property
    def cost(self) -> float:
        """Roughly the multiplications in one evaluation."""
        squares, cubes, rows = self._sizes
        by_row = self._plain * self.width * (_NUMBER + self.width) + _FILTERED_ROW * self.filtered
        return self.least_cost + _ENTRY * squares + 4 * self._plain * cubes + rows * by_row

    def _numbers(self, squares: float) -> float:
        """Return roughly how many are in memory at once, given that sum of T²."""
        count = len(self.entries) + self.partition.errors.size
        by_column = self.width * (4 * len(self.partition.unit) + 3 * count * self.width)
        return by_column + (8 + 5 * self._plain) * squares

    @property
    def fits_in_memory(self) -> bool:
        """Whether they are few enough. The patterns are sought only if that decides it."""
        squares = np.square(self.partition.lengths * (not self.filtered), dtype=float)
        if self._numbers(squares.max()) >= MOST_NUMBERS:
            return False
        if self._numbers(squares.sum()) < MOST_NUMBERS:
            return True
        return self._numbers(self._sizes[0]) < MOST_NUMBERS

    @cached_property
    def _spans(self) -> dict[int, slice]:
        """The columns of each factor that has dummies. A level's terms are neighbours."""
        partition = self.partition
        sizes = {
            factor: partition.rows.levels[factor] * len(partition.terms[factor])
            for factor in partition.outside
        }
        starts = accumulate(sizes.values(), initial=0)
        return {f: slice(start, start + sizes[f]) for f, start in zip(sizes, starts, strict=False)}

    def _columns(self) -> Floats:
        rows = self.partition.rows
        columns, each = (
            np.zeros((len(self.partition.unit), self.width)),
            np.arange(len(self.partition.unit)),
        )
        for factor, span in self._spans.items():
            first = span.start + rows.codes[factor] * len(self.partition.terms[factor])
            for term, values in enumerate(self.partition.terms[factor]):
                columns[each, first + term] = values
            if self.partition.effects[factor].is_sorted:
                means = shares_of(rows)[rows.codes[0]].toarray()
                columns[:, span][:, 1::2] = means * self.partition.terms[factor][:1].T
        columns[:, self.partition.dummies :] = rows.columns().T @ self.basis
        if rows.weights is not None:
            columns[:, self.partition.dummies :] *= np.sqrt(rows.weights)[:, None]
        return columns

    def units(self, condense: bool) -> Units:
        """Return the statistics. Draws need them without `condense`."""
        partition = self.partition
        parts: Sequence[Part]
        if self.filtered:
            assert partition.errors.series and partition.errors.step
            order, gaps, link = order_in_time(partition.rows, partition.errors.step)
            parts = [partition.errors.series(self._columns()[order], gaps[link], len(self.entries))]
        elif partition.rows.sampling is not None:
            parts = self._sampled(partition.rows.sampling)
        else:
            ones = np.ones(len(partition.unit))
            parts = stacks_of(partition, self.entries, self._columns(), condense, ones)
        return self._joined(parts)

    def _sampled(self, sampling: Sampling) -> list[Stack]:
        """Stack the groups, and then the major levels for their log|V| alone."""
        partition, of_group, of_major = self.partition, sampling.of_group, sampling.of_major
        columns = self._columns() * np.sqrt(of_group)[:, None]
        stacks = stacks_of(partition, self.entries, columns, True, of_group)
        if of_major is not of_group:
            terms = {factor: own for factor, own in partition.terms.items() if factor == 0}
            levels = replace(partition, terms=terms, unit=partition.rows.codes[0])
            stacks += stacks_of(levels, self.entries, 0 * columns, True, of_major - of_group)
        return stacks

    def _joined(self, parts: Sequence[Part]) -> Units:
        spans = [
            Span(columns, self.partition.effects[factor]) for factor, columns in self._spans.items()
        ]
        return Units([Crossed(parts, spans, self.width)] if spans else parts, len(self.basis))

    def sample(self, units: Units) -> Units | None:
        """Return a few of the stacks of these `units`, if they are many and share no pattern."""
        crossed = units.parts[0] if self._spans else None
        stacks = crossed.parts if isinstance(crossed, Crossed) else units.parts
        if len(stacks) < short_cuts.SAMPLE_STACKS_FROM or self.partition.errors.levels:
            return None
        if self.partition.rows.sampling is not None:  # some counts may be negative
            return None
        return self._joined(stacks[:: len(stacks) // _SAMPLED])


def _candidates(
    rows: Rows, terms: dict[int, Floats], effects: Mapping[int, Effect], errors: Errors
) -> Iterator[tuple[Partition, bool]]:
    """Yield the ways to cut the rows, each with whether it is filtered."""
    if rows.sampling is not None:  # each level has the weight of its group, if it is the only one
        unit = rows.sampling.group if rows.codes[1:] else rows.codes[0]
        yield Partition(rows, terms, effects, errors, unit), False
        return
    for codes in rows.codes:
        if errors.step is None or parents_of(rows.codes[0], rows.levels[0], codes) is not None:
            yield Partition(rows, terms, effects, errors, codes), False
    if errors.step is None or errors.series is not None:
        yield (
            Partition(rows, terms, effects, errors, np.arange(len(rows.codes[0]))),
            errors.step is not None,
        )


def arrangements(
    rows: Rows,
    effects: Mapping[int, Effect],
    errors: Errors,
    entries: Integers,
    basis: Floats,
    rotations: Sequence[Floats],
) -> list[Arrangement]:
    """List the ways to lay the rows out. The `basis` and `rotations` do not change their sizes."""
    rows = rows if rows.sampling is None else within_groups(rows, rows.sampling)
    root = 1.0 if rows.weights is None else np.sqrt(rows.weights)
    terms = {
        f: rotations[f].T @ rows.terms(f).repeat(1 + effects[f].is_sorted, axis=0) * root
        for f in np.unique(entries[:, 0]).tolist()
    }
    return [Arrangement(c, entries, basis, f) for c, f in _candidates(rows, terms, effects, errors)]


def best_arrangement(options: Sequence[Arrangement]) -> Arrangement | None:
    """Return the best arrangement, or None if memory could hold none."""
    found, affordable = [], math.inf
    for option in sorted(options, key=lambda option: option.least_cost):
        if option.least_cost < affordable and option.fits_in_memory:
            found.append(option)
            affordable = min(affordable, max(_WORTH * option.cost, _NO_OBJECT))
    found = [option for option in found if option.cost <= affordable]
    return min(found, key=lambda o: (-o.partition.zero_is_regular.sum(), o.cost), default=None)
