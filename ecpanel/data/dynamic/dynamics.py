"""A dynamic model's rows: the fit's with their runs and added terms, and new ones to match."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecpanel.data.dynamic.conditions import Condition, Rows, choose_conditions
from ecpanel.data.dynamic.history import OPTION, History, NewLags
from ecpanel.data.dynamic.runs import Runs
from ecpanel.data.formulas.design import Design
from ecpanel.data.formulas.parsing import Term
from ecpanel.data.formulas.parts import Sheet
from ecpanel.data.tables.labels import Coded
from ecpanel.messages import EcpanelError

ADDED = "initial conditions"  # the term to which the added regressors belong


class Outline(NamedTuple):
    """What is known of a dynamic model without its rows."""

    lags: tuple[str, ...]
    added: tuple[str, ...]
    varying: tuple[str, ...]  # the regressors that vary within runs and within periods
    constant: tuple[str, ...]  # the regressors that vary only between runs
    entities: int


def is_constant_within(codes: np.ndarray, column: np.ndarray) -> bool:
    """Tell whether the rows that share a code share their value."""
    some = np.empty(codes.max() + 1)
    for part in (slice(1000), slice(None)):
        some[codes[part]] = column[part]
        if not np.array_equal(some[codes[part]], column[part]):
            return False
    return True


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What a dynamic model keeps beside its panel."""

    history: History
    runs: Runs
    entity: Coded  # of the rows in use. The panel's key has the runs.
    conditions: Mapping[str, Condition]
    values: Mapping[str, np.ndarray]  # of those, in each run
    outline: Outline
    terms: tuple[Term, ...]  # the formula's, as they were written

    @classmethod
    def of(
        cls,
        history: History,
        rows: Rows,
        terms: Sequence[Term],
        keys: Mapping[str, Coded],
        has_time_effects: bool,
    ) -> Dynamics:
        """Find the runs and the terms to add. `terms` are the formula's, as they were written."""
        design, runs, column, period = rows.design, rows.runs, rows.column, keys["time"].codes
        if len(runs.starts) == len(period):
            raise EcpanelError(
                f"{OPTION} needs runs of two rows beside the initial ones, and no entity has one. "
                "Use more periods or fewer lags."
            )
        varying, constant, with_periods = [], [], has_time_effects
        for name in (name for name in design.names or () if name not in history.lags):
            in_runs, in_periods = (
                is_constant_within(c, column(name)) for c in (runs.codes, period)
            )
            with_periods |= in_periods and not in_runs
            varying += [name] * (not in_runs and not in_periods)
            constant += [name] * (in_runs and not in_periods)
        chosen = choose_conditions(history, runs, varying, with_periods)
        chosen = {name: own for name, own in chosen.items() if name not in design.term_of}
        entities = len(keys["entity"].labels)
        outline = Outline(
            tuple(history.lags), tuple(chosen), tuple(varying), tuple(constant), entities
        )
        values = {name: own.values(rows) for name, own in chosen.items()}
        return cls(history, runs, keys["entity"], chosen, values, outline, tuple(terms))

    def without(self, dropped: list[str]) -> Dynamics:
        """Leave out some of the added terms."""
        kept = {name: own for name, own in self.conditions.items() if name not in dropped}
        return replace(self, conditions=kept, outline=self.outline._replace(added=tuple(kept)))

    def run_key(self, period: Coded) -> Coded:
        """Return the runs as a key. If an entity has several, a label has its first period too."""
        if len(self.runs.starts) == len(self.entity.labels):
            return self.entity
        parts = [key.labels[self.runs.at_start(key.codes)] for key in (self.entity, period)]
        levels = [part.get_level_values(level) for part in parts for level in range(part.nlevels)]
        return Coded(self.runs.codes, pd.MultiIndex.from_arrays(levels))

    def in_new_rows(
        self, lags: NewLags, design: Design, sheet: Sheet, regressors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return new rows' runs and added terms. An entity that the fit lacks has its own terms."""
        run, names = self.runs.of_new_rows(lags.cells), design.names or ()
        added = np.array([np.append(self.values[name], np.nan)[run] for name in self.conditions])
        unseen = (run < 0) & (lags.cells.entity >= 0) & ~np.isnan(regressors).any(axis=0)
        if unseen.any():
            runs = Runs.of(lags.cells[unseen])
            own = regressors[:, unseen]
            rows = Rows(
                design, sheet, lags.cells, runs, lambda x: own[names.index(x)], lags.outcome
            )
            added[:, unseen] = [term.values(rows)[runs.codes] for term in self.conditions.values()]
        return run.astype(np.int32), added.reshape(len(self.conditions), len(run))
