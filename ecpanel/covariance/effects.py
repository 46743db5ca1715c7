"""The covariance of the effects, G.

A factor's levels are independent, and each group of its terms has any covariance matrix. Or else it
has an `EffectStructure`, which correlates its levels over time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecpanel.covariance.structure import Comment, Covariances, Structure, Values
from ecpanel.data import Layout, Panel
from ecpanel.data.tables.table import Table
from ecpanel.data.terms import pair_names, variance_names
from ecpanel.data.time.calendar import make_calendar
from ecpanel.data.time.cells import KeyLabels, read_periods
from ecpanel.likelihood.domain import ParameterBlock, each_parameter, effect_entries
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.likelihood.sums.sorting import SORTED
from ecpanel.likelihood.units.parts import Effect
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers

MOST_TERMS = 10  # of one effect; an evaluation's work grows with the sixth power of their number
MOST_LINKED = 1500  # levels of an effect with a structure; the work grows with their cube


class Places(NamedTuple):
    """Where some levels lie."""

    times: Floats  # in steps of the calendar
    groups: Integers


class EffectStart(NamedTuple):
    """Values of a structure's further parameters to climb from."""

    values: list[float]
    inflation: float = 1.0  # of the variance that the effect has if its levels are independent
    further: bool = False  # only for small panels, and where the likelihood may be flat


class EffectStructure(Structure):
    """The covariance over time of a factor whose levels each lie in one period.

    Its one variance is the factor's. Levels such as a region's years are correlated only within
    their group, the region.
    """

    def __init__(self, panel: Panel, factor: str) -> None:
        self.factor, self.option = factor, f"{self.name}={factor!r}"
        if factor in panel.slope_terms:
            raise EcpanelError(f"{self.option} is for a random intercept. Leave out its slopes.")
        key, periods = panel.keys[factor], panel.keys["time"]
        period = parents_of(key.codes, len(key.labels), periods.codes)
        misplaced = EcpanelError(
            f"{self.option} needs time=, and an effect with one level for each period, in each of "
            "any groups. Name 'time', or the cells of a group and the periods, as in 'region:year'."
        )
        if period is None or "time" not in panel.key_sources:
            raise misplaced
        if len(period) > MOST_LINKED:
            raise EcpanelError(
                f"{self.option} has {len(period):,} levels, and the limit is {MOST_LINKED:,}. Use "
                "coarser groups. For a series within each entity, use errors='ar1+noise'."
            )
        series = np.zeros(len(periods.labels), int), np.arange(len(periods.labels))
        self.calendar = panel.calendar or make_calendar(
            periods.labels, periods.order, series, False
        )
        self._remarks = [] if panel.calendar else self.calendar.remarks()
        times = self.calendar.positions(periods.labels)[period]
        self.places = Places(times, self._groups(panel, key.labels))
        if np.unique(self.places, axis=1).shape[1] < len(times):
            raise misplaced

    def _groups(self, panel: Panel, labels: pd.Index) -> Integers:
        """Number the levels' groups, in the order of their first appearance."""
        columns, time = panel.key_sources[self.factor].names, panel.key_sources["time"].names
        others = [place for place, name in enumerate(columns) if name not in time]
        if self.factor == "time" or len(columns) < 2 or not others:
            return np.zeros(len(labels), np.int64)
        return pd.MultiIndex.from_arrays(list(map(labels.get_level_values, others))).factorize()[0]

    def in_new_rows(self, panel: Panel, table: Table) -> tuple[Integers, Places]:
        """Code new rows, with further codes for levels that the fit has not seen; place those."""
        sources, known = panel.key_sources, panel.keys[self.factor].labels
        levels = KeyLabels(sources[self.factor], known, self.factor).read(table, "a forecast")
        period, positions = read_periods(table, sources["time"], self.calendar, self.option, True)
        times, placed = np.zeros(len(levels.labels)), (levels.codes >= 0) & (period >= 0)
        times[levels.codes[placed]] = positions[period[placed]]
        groups = self._groups(panel, levels.labels)
        return np.where(placed, levels.codes, -1), Places(times[len(known) :], groups[len(known) :])

    def matrix(
        self, values: Floats, rows: Places | None = None, columns: Places | None = None
    ) -> Covariances:
        """Return the covariance of some levels with others. By default, each are the fit's."""
        rows, columns = rows or self.places, columns or self.places
        related = np.equal.outer(rows.groups, columns.groups)
        first, second = related.nonzero()
        found = self.covariance(1.0 * rows.times[first], 1.0 * columns.times[second], values)

        def placed(entries: Floats) -> Floats:
            matrix = np.zeros((*np.shape(entries)[:-1], *related.shape))
            matrix[..., related] = entries
            return matrix

        hessian = {pair: placed(entries) for pair, entries in found.hessian.items()}
        return Covariances(placed(found.value), placed(found.gradient), hessian)

    def variances(self, values: Floats, places: Places) -> Floats:
        """Return those of some levels."""
        return self.covariance(1.0 * places.times, 1.0 * places.times, values).value

    def has_level(self, values: Values) -> bool:
        """Tell whether the effects have a finite variance at the estimates; a walk has none."""
        return True

    def starts(self) -> Iterator[EffectStart]:
        """Yield the starts, the likeliest first."""
        yield EffectStart([block.restart for block in each_parameter(self.blocks).values()])

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        """Its `values` have the factor's variance too."""
        for caveat, advice in self._remarks:
            yield Comment(caveat, warns=True, advice=advice)


def structure_blocks(layout: Layout) -> Iterator[ParameterBlock]:
    """Yield the further parameters of the effects' structures. They come last of all."""
    for factor, structure in layout.structures.items():
        yield from (
            block._replace(effect=factor, variance=f"sigma2_{factor}") for block in structure.blocks
        )


def describe_effects(
    layout: Layout, blocks: Sequence[ParameterBlock], ratios: Sequence[str]
) -> dict[int, Effect]:
    """Return each ranked factor's G for the engine, whose `ratios` have these names."""
    entries = effect_entries(blocks)
    effects = {rank: Effect.of_terms(entries, rank) for rank in range(len(layout.ranked))}
    for factor, structure in layout.structures.items():
        rank, further = layout.ranked.index(factor), each_parameter(structure.blocks)
        places = np.array([*effects[rank].places, *map(ratios.index, further)])
        effects[rank] = Effect(places, structure.matrix, links_levels=True)
    if layout.sorting:
        effects[SORTED] = effects[SORTED]._replace(is_sorted=True)
    return effects


def effect_blocks(layout: Layout) -> Iterator[ParameterBlock]:
    """Yield a block for each group, with the factors in the likelihood's order."""
    for rank, factor in enumerate(layout.ranked):
        if factor in layout.without_effect:
            continue
        first, count = 0, len(layout.terms_of(factor))
        if count > MOST_TERMS:
            raise EcpanelError(
                f"The effect {factor!r} has {count} terms, and the limit is {MOST_TERMS}. Give "
                "fewer regressors a random slope. For a category, use an effect for its cells."
            )
        for group in layout.groups_of(factor):
            names = *variance_names(factor, group), *pair_names("cov", factor, group)
            yield ParameterBlock(names, factor=rank, terms=range(first, first + len(group)))
            first += len(group)
