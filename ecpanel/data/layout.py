"""The shape of a panel: what is known of it without its rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ecpanel.data.dynamic.dynamics import Outline
from ecpanel.data.panel import Panel
from ecpanel.data.tables.keys import KeySource, roles_in
from ecpanel.data.tables.labels import Coded
from ecpanel.data.terms import INTERCEPT, PLAIN, SORTING, Groups, pair_names, variance_names
from ecpanel.messages import EcpanelError

FACTORS = ("entity", "time")
_UNITS = {"entity": ("entity", "entities"), "time": ("period", "periods")}


def unit(factor: str, plural: bool = False) -> str:
    """Return what a message calls one level of a factor, or several."""
    return _UNITS.get(factor, (f"level of {factor!r}", f"levels of {factor!r}"))[plural]


@dataclass(frozen=True)
class Layout:
    """What is known of a model without its rows."""

    names: tuple[str, ...]  # of the regressors
    dependent: str
    formula: str | None
    effects: str  # which keys have one: "twoway", "entity", "time" or "none"
    nobs: int
    dropped: int
    levels: dict[str, int]  # of "entity" and "time", where the key was given, and of the others
    balanced: bool  # both keys were given, and every cell has equally many rows
    weighted: bool
    key_names: dict[str, str]  # what the data call each key
    terms: dict[str, str]  # by regressor, its term of the formula
    time_step: str | None = None  # in words, if the model depends on the distance between periods
    linked_by: str | None = None  # the option, if any, by which errors link an entity's rows
    caveats: tuple[str, ...] = ()  # sentences that a reader of the fit's numbers must have
    # The terms of each factor that has more than an intercept, or something else
    slopes: dict[str, Groups] = field(default_factory=dict)
    written: tuple[str, ...] = ()  # the factors that the formula gives a term with a bar
    error_variances: tuple[str, ...] = ("sigma2_resid",)  # their names
    dynamic: Outline | None = None  # its "entity" levels are then the runs
    solver: str = "auto"  # as it was asked for
    unidentified: tuple[str, ...] = ()  # variances and their like that many values fit alike
    # By factor, the `EffectStructure` of each whose levels are correlated
    structures: dict[str, Any] = field(default_factory=dict)
    instrumented: tuple[str, ...] = ()  # the endogenous terms
    instruments: tuple[str, ...] = ()  # and the terms that serve them
    sampled: bool = False  # it has sampling weights
    sorting: str | None = None  # the factor into whose levels those of the first ranked one sort
    leading: tuple[str, ...] = ()  # those two, which are ranked before any other

    @property
    def linked(self) -> bool:
        """Whether the errors of an entity's rows are correlated."""
        return self.linked_by is not None

    @property
    def others(self) -> tuple[str, ...]:
        """The factors that are not keys: the formula's groups, then the `other_effects`."""
        return tuple(factor for factor in self.levels if factor not in FACTORS)

    @property
    def factors(self) -> tuple[str, ...]:
        """The factors that have effects, entity first."""
        return roles_in(self.effects) + self.others

    @property
    def ranked(self) -> tuple[str, ...]:
        """The factors as the likelihood has them: those with more levels first.

        The first must have independent levels. If no factor has, or if the errors link its rows, it
        is the entity.
        """
        ranked = sorted(self.factors, key=lambda factor: -self.levels[factor])
        if self.leading:
            return tuple(dict.fromkeys([*self.leading, *ranked]))
        independent = [factor for factor in ranked if factor not in self.structures]
        first = "entity" if self.linked or not independent else independent[0]
        return (first, *(factor for factor in ranked if factor != first))

    @property
    def unsorted(self) -> Layout:
        """The model without its sorting, with the factors in the same order."""
        return replace(self, sorting=None)

    @property
    def without_effect(self) -> tuple[str, ...]:
        """The entity, if it is ranked and has no effect."""
        return tuple(factor for factor in self.ranked[:1] if factor not in self.factors)

    @property
    def described(self) -> str:
        """The effects, in a few words."""
        if not self.factors:
            return "no effects"
        if self.effects == "none":
            return f"effects of {' and '.join(self.factors)}"
        return f"{self.effects} effects"

    def first_factor(self) -> str:
        """Return the first factor, for what needs an effect."""
        if not self.factors:
            raise EcpanelError(
                "This needs a random effect, and the model has none. Use effects='entity'."
            )
        return self.factors[0]

    def groups_of(self, factor: str) -> Groups:
        """Return a factor's groups of correlated terms."""
        return ((INTERCEPT, SORTING),) if factor == self.sorting else self.slopes.get(factor, PLAIN)

    def terms_of(self, factor: str) -> tuple[str, ...]:
        """Return all the terms of a factor."""
        return sum(self.groups_of(factor), ())

    def is_shared(self, key: str) -> bool:
        """Tell whether a key's levels have two rows each on average, as timestamps do not."""
        return 2 * self.levels[key] <= self.nobs

    @property
    def order(self) -> int:
        """That of the largest matrix in a fit, if no nesting makes it smaller."""
        return len(self.names) + sum(
            self.levels[f] * len(self.terms_of(f)) for f in self.ranked[1:]
        )

    @property
    def variance_names(self) -> tuple[str, ...]:
        """The names of each effect's variances and covariances, then of the errors'."""
        names = []
        for factor in self.factors:
            names += variance_names(factor, self.terms_of(factor))
            names += [n for own in self.groups_of(factor) for n in pair_names("cov", factor, own)]
        return (*names, *self.error_variances)


def uneven_cells(first: Coded, second: Coded, each: int) -> int:
    """Count the cells of two keys that do not have `each` rows."""
    cell = first.codes.astype(np.int64) * len(second.labels) + second.codes
    counts = np.bincount(cell, minlength=len(first.labels) * len(second.labels))
    return int(np.count_nonzero(counts != each))


def name_keys(sources: Mapping[str, KeySource]) -> dict[str, str]:
    """Write each key as the columns that it is made of."""
    return {key: ":".join(map(str, source.names)) for key, source in sources.items()}


def is_balanced(
    levels: dict[str, int], nobs: int, allow_repeats: bool, uneven: Callable[[int], int]
) -> bool:
    """Say whether all cells have equally many rows, counting `uneven` ones only if need be."""
    if not set(FACTORS) <= set(levels):
        return False
    each, left = divmod(nobs, levels["entity"] * levels["time"])
    return not left and not (allow_repeats and uneven(each))


def layout_of(panel: Panel, allow_repeats: bool) -> Layout:
    """Describe a panel that is in memory."""
    levels = {key: len(panel.keys[key].labels) for key in panel.key_sources}
    nobs, uneven = len(panel.index), partial(uneven_cells, panel.keys["entity"], panel.keys["time"])
    balanced = is_balanced(levels, nobs, allow_repeats or panel.may_repeat, uneven)
    weighted = panel.weights is not None
    step = None if panel.calendar is None else panel.calendar.step
    return Layout(
        panel.names, panel.dependent, panel.formula, panel.effects,
        nobs, panel.dropped, levels, balanced, weighted, name_keys(panel.key_sources),
        panel.design.term_of, step, panel.linked_by, panel.caveats, panel.slope_terms,
        panel.written, dynamic=panel.dynamics.outline if panel.dynamics else None,
        instrumented=panel.design.instrumented, instruments=panel.instrument_terms,
        sampled=panel.sampling_weights is not None,
    )  # fmt: skip
