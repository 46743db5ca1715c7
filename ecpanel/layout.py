"""The shape of a panel, and its translation into the likelihood's terms and back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ecpanel.compiled import Integers
from ecpanel.data import Panel
from ecpanel.likelihood.reduction import Rows

FACTORS = ("entity", "time")


@dataclass(frozen=True)
class Layout:
    """What is known of a model without its rows."""

    names: tuple[str, ...]  # of the regressors
    dependent: str
    formula: str | None
    effects: str
    nobs: int
    dropped: int
    levels: dict[str, int]  # of "entity" and "time", where the key was given
    balanced: bool  # both keys were given, and every cell has equally many rows
    weighted: bool
    time_step: str | None = None  # in words, if the model depends on the distance between periods

    @property
    def factors(self) -> tuple[str, ...]:
        """The factors that have effects, entity first."""
        return FACTORS if self.effects == "twoway" else (self.effects,)

    @property
    def ranked(self) -> tuple[str, ...]:
        """The same factors as the likelihood has them: the one with more levels first."""
        return tuple(sorted(self.factors, key=lambda factor: -self.levels[factor]))

    @property
    def variance_names(self) -> tuple[str, ...]:
        """The names of the variances, in the user's order."""
        return (*(f"sigma2_{factor}" for factor in self.factors), "sigma2_resid")

    @property
    def variance_order(self) -> list[int]:
        """Where the likelihood has each of those variances."""
        return [*map(self.ranked.index, self.factors), len(self.factors)]


def uneven_cells(first: Integers, second: Integers, shape: tuple[int, int], each: int) -> int:
    """Count the cells of two coded keys that do not have `each` rows."""
    cell = first.astype(np.int64) * shape[1] + second
    return int(np.count_nonzero(np.bincount(cell, minlength=shape[0] * shape[1]) != each))


def is_balanced(
    levels: dict[str, int], nobs: int, allow_repeats: bool, uneven: Callable[[int], int]
) -> bool:
    """Say whether all cells have equally many rows, counting `uneven` ones only if need be."""
    if len(levels) < 2:
        return False
    each, left = divmod(nobs, levels["entity"] * levels["time"])
    return not left and not (allow_repeats and uneven(each))


def layout_of(panel: Panel, allow_repeats: bool) -> Layout:
    """Describe a panel that is in memory."""
    counts = len(panel.entity_labels), len(panel.time_labels)
    keys = zip(FACTORS, counts, panel.key_sources, strict=True)
    levels = {factor: count for factor, count, source in keys if source is not None}
    nobs, uneven = len(panel.entity), partial(uneven_cells, panel.entity, panel.time, counts)
    balanced = is_balanced(levels, nobs, allow_repeats, uneven)
    weighted = panel.weights is not None
    step = None if panel.calendar is None else panel.calendar.step
    return Layout(
        panel.names, panel.dependent, panel.formula, panel.effects,
        nobs, panel.dropped, levels, balanced, weighted, step,
    )  # fmt: skip


def rows_of(panel: Panel, layout: Layout) -> Rows:
    """Hand a panel's arrays to the likelihood, without copying them."""
    major, *rest = layout.ranked
    minor, n_minor = (getattr(panel, rest[0]), layout.levels[rest[0]]) if rest else (None, 0)
    codes = getattr(panel, major)
    return Rows(panel.values, codes, layout.levels[major], minor, n_minor, panel.weights)
