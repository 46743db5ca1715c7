"""The covariance of the effects, G.

A factor's levels are independent, and each group of its terms has any covariance matrix. Or else it
has an `EffectStructure`, which correlates its levels over time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ecpanel.covariance.structure import Covariances, Structure
from ecpanel.data import Layout, Panel
from ecpanel.data.terms import pair_names, variance_names
from ecpanel.likelihood.domain import ParameterBlock, each_parameter, effect_entries
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.likelihood.units.parts import Effect
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats

MOST_TERMS = 10  # of one effect; an evaluation's work grows with the sixth power of their number


class EffectStructure(Structure):
    """The covariance over time of a factor whose levels each lie in one period.

    Its one variance is the factor's. Levels such as a region's years are correlated only within
    their group, the region.
    """

    def __init__(self, panel: Panel, factor: str) -> None:
        self.factor, option = factor, f"{self.name}={factor!r}"
        if factor in panel.slope_terms:
            raise EcpanelError(f"{option} is for a random intercept. Leave out its slopes.")
        key, periods = panel.keys[factor], panel.keys["time"]
        period = parents_of(key.codes, len(key.labels), periods.codes)
        if period is None or "time" not in panel.key_sources:
            raise EcpanelError(
                f"{option} needs time=, and an effect whose levels each lie in one period. Name "
                "'time', or the cells of a group and the periods, as in 'region:year'."
            )
        self._times = panel.grid().positions(periods.labels)[period].astype(float)
        labels, self._group = key.labels, np.zeros(len(period), int)
        if isinstance(labels, pd.MultiIndex):
            time = panel.key_sources["time"].names
            others = [name not in time for name in panel.key_sources[factor].names]
            self._group = np.unique(np.array(labels.codes)[others], axis=1, return_inverse=True)[1]

    def matrix(self, values: Floats) -> Covariances:
        """Return the covariance of all the levels."""
        related = np.equal.outer(self._group.ravel(), self._group.ravel())
        first, second = related.nonzero()
        found = self.covariance(self._times[first], self._times[second], values)

        def placed(entries: Floats) -> Floats:
            matrix = np.zeros((*np.shape(entries)[:-1], *related.shape))
            matrix[..., related] = entries
            return matrix

        hessian = {pair: placed(entries) for pair, entries in found.hessian.items()}
        return Covariances(placed(found.value), placed(found.gradient), hessian)


def structure_blocks(layout: Layout) -> Iterator[ParameterBlock]:
    """Yield the further parameters of the effects' structures. They come last of all."""
    for factor, structure in layout.structures.items():
        yield from (block._replace(effect=factor) for block in structure.blocks)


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
