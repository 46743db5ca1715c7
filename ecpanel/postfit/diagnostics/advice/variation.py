"""How each regressor varies: within the entities, within the periods, or within both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ecpanel.covariance.row_errors import RowErrors
from ecpanel.data.layout import FACTORS
from ecpanel.likelihood.checks.identification import MAX_DENSE_LEVELS
from ecpanel.likelihood.sums.first_pass import upper_triangle
from ecpanel.likelihood.sums.rows import rows_of
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.postfit.effects.equations import Effects, Factor
from ecpanel.postfit.effects.loadings import Loadings
from ecpanel.postfit.fitted import FittedModel

_NEGLIGIBLE = 1e-9  # what is left of a column with this share of its length is rounding error
_FITTED = 1e-7  # the same of its spread, after a fixed-effects fit, which keeps a slight ridge
_ROUNDING = 1e-12  # of its length, which matters if it has next to no spread
_SAME = 0.9  # the share of rows in which a regressor must repeat the outcome to be its lag
_LAGS = (1, 2, 3, -1)


def independent(remains: Floats, columns: Floats) -> np.ndarray:
    """Mark which `remains` of (c, n) columns add to the earlier ones, beyond rounding error."""
    lengths = np.linalg.norm(columns, axis=1)
    spreads = np.std(columns, axis=1) * np.sqrt(columns.shape[1])
    floors = np.maximum(_FITTED * spreads, _ROUNDING * lengths)
    left, marks = upper_triangle(remains.copy().T).T, np.zeros(len(columns), bool)
    for place, column in enumerate(left):  # Gram-Schmidt
        length = np.linalg.norm(column)
        marks[place] = length > floors[place]
        if marks[place]:
            left[place + 1 :] -= np.outer(left[place + 1 :] @ column, column / length**2)
    return marks


def cleaned(remains: Floats, columns: Floats) -> Floats:
    """Return what is left of some columns, with exact zeros where it is rounding error."""
    lengths = np.linalg.norm(remains, axis=1), np.linalg.norm(columns, axis=1)
    return remains * (lengths[0] > _NEGLIGIBLE * lengths[1])[:, None]


def _centred(columns: Floats) -> Floats:
    return columns - columns.mean(axis=1, keepdims=True)


class Variation:
    """The regressors of a fit, given as (k, n), against the keys that it has."""

    def __init__(self, fitted: FittedModel, regressors: Floats) -> None:
        self.fitted, self.regressors = fitted, regressors
        self.keys = [key for key in FACTORS if key in fitted.layout.levels]

    def means(self, key: str, columns: Floats | None = None) -> Floats:
        """Return each row's means in its level of a key; by default, of the regressors."""
        columns = self.regressors if columns is None else columns
        means = self.fitted.level_means(key, columns)[0]
        return cleaned(means[:, self.fitted.panel.keys[key].codes], columns)

    def constant_within(self, key: str) -> np.ndarray:
        """Mark the regressors that are constant within each level of a key."""
        if key not in self.keys:
            return np.zeros(len(self.regressors), bool)
        return np.all(cleaned(self.regressors - self.means(key), self.regressors) == 0, axis=1)

    def _within(self, columns: Floats, keys: Sequence[str]) -> Floats:
        """Return what dummies for none, one or both of the keys leave of some columns."""
        if len(keys) < 2:
            return columns - self.means(keys[0], columns) if keys else columns
        layout = self.fitted.layout
        levels = {key: layout.levels[key] for key in keys}
        plain = replace(
            layout, effects="twoway", levels=levels, linked_by=None, slopes={}, leading=()
        )
        rows = rows_of(self.fitted.panel, plain)
        factors = [Factor.of(own, np.zeros((1, 1))) for own in Loadings.of(rows)]
        fixed = Effects(factors, RowErrors(rows)).fixed()
        return fixed.split(_centred(columns)).remainder

    def adding(self, columns: Floats, keys: Sequence[str]) -> np.ndarray:
        """Mark the columns that add to the earlier ones, and to dummies for these keys."""
        return independent(self._within(columns, keys), columns)

    def absorbed_by(self, keys: Sequence[str]) -> np.ndarray:
        """Mark the regressors that dummies for these keys make redundant, a constant apart."""
        if not keys:
            return np.zeros(len(self.regressors), bool)
        varying = independent(_centred(self.regressors), self.regressors)
        return varying & ~self.adding(self.regressors, keys)

    @cached_property
    def neighbours(self) -> tuple[Integers, Integers]:
        """The earlier and the later row of each pair that an entity has in adjacent periods."""
        panel = self.fitted.panel
        entity = panel.keys["entity"].codes
        position = panel.keys["time"].codes if panel.position is None else panel.position
        order = np.lexsort((position, entity))
        adjacent = (np.diff(entity[order]) == 0) & (np.diff(position[order]) == 1)
        return order[:-1][adjacent], order[1:][adjacent]

    @cached_property
    def are_means(self) -> np.ndarray:
        """Marks the regressors that the formula makes of a mean."""
        return np.array(["_mean(" in name for name in self.fitted.panel.names], bool)

    @cached_property
    def trending(self) -> np.ndarray:
        """Marks those that are an entity's term plus a period's, as age is, given earlier ones."""
        layout = self.fitted.layout
        shared = len(self.keys) == 2 and layout.is_shared("time")
        if not shared or min(layout.levels[key] for key in self.keys) > MAX_DENSE_LEVELS:
            return np.zeros(len(self.regressors), bool)
        marks = self.absorbed_by(self.keys)
        return marks & ~self.constant_within("entity") & ~self.constant_within("time")

    @cached_property
    def from_outcome(self) -> list[str]:
        """The terms that are made of the outcome: by the formula, or as a column of its lags."""
        panel = self.fitted.panel
        found = [
            term for term in panel.design.term_of.values() if term in panel.design.outcome_terms
        ]
        order = np.lexsort((panel.keys["time"].codes, panel.keys["entity"].codes))
        entity, outcome = panel.keys["entity"].codes[order], panel.dense[-1, order]
        for lag in _LAGS if len(self.keys) == 2 else ():
            earlier = np.roll(outcome, lag)
            rows = (np.roll(entity, lag) == entity) & (earlier != outcome)
            for name, column in zip(panel.names, self.regressors, strict=True):
                if (
                    rows.any()
                    and np.isclose(column[order[rows]], earlier[rows], atol=0).mean() > _SAME
                ):
                    found.append(panel.design.term_of[name])
        return list(dict.fromkeys(found))
