"""One partition of a frame too large for memory, read by the steps that read a whole frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.build import find_complete, read_formula
from ecpanel.data.design import Design
from ecpanel.data.expressions import Expression
from ecpanel.data.keys import ROLES, find_keys, is_name, key_names
from ecpanel.data.labels import Coded, combine
from ecpanel.data.locality import check_row_wise
from ecpanel.data.panel import weight_column
from ecpanel.data.table import as_table
from ecpanel.data.variables import spelled_names
from ecpanel.messages import EcpanelError


@dataclass(frozen=True, eq=False)
class Partition:
    """The columns in use, with the coded keys of the complete rows."""

    columns: dict[str, pd.Series]
    weight: pd.Series | None
    keys: dict[str, Coded]  # by role, where the key was given; empty if no row is complete
    keep: np.ndarray | None
    count: int  # of complete rows
    missing: dict[Hashable, int]


@dataclass(frozen=True, eq=False)
class Recipe:
    """What to take from every partition."""

    columns: dict[str, Hashable]  # the real name of each column that the formula spells
    dependent: Expression
    design: Design
    entity: Any
    time: Any
    effects: str
    weights: Hashable
    needed: frozenset[Hashable]  # every column or index level that is read

    def read(self, frame: pd.DataFrame) -> Partition:
        """Fetch a partition's columns and find its complete rows."""
        if not len(frame):  # its columns may have any dtype
            return Partition({}, None, {}, None, 0, {})
        table = as_table(frame)
        columns = {text: table.column(name) for text, name in self.columns.items()}
        keys = find_keys(table, self.entity, self.time, self.effects)
        weight = None if self.weights is None else weight_column(table, self.weights)
        keep, missing = find_complete(columns, keys, weight)
        count = len(frame) if keep is None else int(np.count_nonzero(keep))
        coded = {
            role: combine([part.select(keep) for part in key.parts])
            for role, key in zip(ROLES, keys, strict=True)
            if key and count
        }
        return Partition(columns, weight, coded, keep, count, missing)


def write_recipe(
    formula: str,
    empty: pd.DataFrame,
    entity: Any,
    time: Any,
    effects: str | None,
    weights: Any,
    context: Mapping[str, Any],
) -> Recipe:
    """Check all that can be checked on a frame with the partitions' columns and no rows."""
    table = as_table(empty)
    for option, argument in (("entity", entity), ("time", time), ("weights", weights)):
        named = is_name(argument) if option == "weights" else key_names(table, argument)
        if argument is not None and not named:
            raise EcpanelError(
                f"With a Dask DataFrame, {option}= must name a column. Add the values with "
                "data.assign(...), and pass their name."
            )
    columns, dependent, design, effects = read_formula(
        formula, table, entity, time, effects, weights, context
    )
    for expression in (dependent, *design.factors.values()):
        check_row_wise(expression, columns, design.captured)
    spelled = spelled_names(table)
    names = {text: spelled.get(text, text) for text in columns}
    keys = find_keys(table, entity, time, effects)
    needed = {*names.values(), *(name for key in keys if key for name in key.source.names)}
    if weights is not None:
        needed.add(table.column(weights).name)
    return Recipe(names, dependent, design, entity, time, effects, weights, frozenset(needed))
