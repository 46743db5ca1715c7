"""One partition of a frame too large for memory, read by the steps that read a whole frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.build import find_complete
from ecpanel.data.formulas.design import Design
from ecpanel.data.formulas.expressions import Expression
from ecpanel.data.formulas.locality import check_row_wise
from ecpanel.data.formulas.variables import spelled_names
from ecpanel.data.layout import name_keys
from ecpanel.data.panel import weight_column
from ecpanel.data.reading import read_formula
from ecpanel.data.slope_option import items_of
from ecpanel.data.slopes import SlopeDesign
from ecpanel.data.specification import Specification
from ecpanel.data.tables.columns import missing_rows
from ecpanel.data.tables.keys import encode_keys, is_name, key_names
from ecpanel.data.tables.labels import Coded
from ecpanel.data.tables.table import as_table
from ecpanel.messages import EcpanelError


@dataclass(frozen=True, eq=False)
class Partition:
    """The columns in use, with the coded keys of the complete rows."""

    columns: dict[str, pd.Series]
    weight: pd.Series | None
    keys: dict[str, Coded]  # those that were given; empty if no row is complete
    keep: np.ndarray | None
    count: int  # of complete rows
    missing: dict[Hashable, int]


@dataclass(frozen=True, eq=False)
class Recipe:
    """What to take from every partition."""

    columns: dict[str, Hashable]  # the real name of each column that the formula spells
    dependent: Expression
    design: Design
    specification: Specification
    effects: str
    key_names: dict[str, str]
    needed: frozenset[Hashable]  # every column or index level that is read
    slopes: SlopeDesign
    written: tuple[str, ...]  # as in a Layout

    def read(self, frame: pd.DataFrame) -> Partition:
        """Fetch a partition's columns and find its complete rows."""
        if not len(frame):  # its columns may have any dtype
            return Partition({}, None, {}, None, 0, {})
        table = as_table(frame)
        columns = {text: table.column(name) for text, name in self.columns.items()}
        keys, weights = self.specification.keys(table, self.effects), self.specification.weights
        weight = None if weights is None else weight_column(table, weights)
        marks = {name: missing_rows(column) for name, column in columns.items()}
        keep, missing = find_complete(marks, keys, weight)
        count = len(frame) if keep is None else int(np.count_nonzero(keep))
        coded = encode_keys(keys, keep) if count else {}
        return Partition(columns, weight, coded, keep, count, missing)


def write_recipe(
    formula: str, empty: pd.DataFrame, specification: Specification, context: Mapping[str, Any]
) -> Recipe:
    """Check all that can be checked on a frame with the partitions' columns and no rows."""
    table, weights = as_table(empty), specification.weights
    arguments = [
        ("entity", specification.entity),
        ("time", specification.time),
        ("weights", weights),
    ]
    for option, argument in arguments + [
        ("other_effects", a) for a in specification.others.values()
    ]:
        named = is_name(argument) if option == "weights" else key_names(table, argument)
        if argument is not None and not named:
            raise EcpanelError(
                f"With a Dask DataFrame, {option}= must name a column. Add the values with "
                "data.assign(...), and pass their name."
            )
    for value in (specification.slopes or {}).values():
        if value is not None and not all(map(is_name, items_of(value))):
            raise EcpanelError(
                "With a Dask DataFrame, slopes= must name columns or terms. Add the values with "
                "data.assign(...), and pass their name."
            )
    columns, dependent, design, slopes, found, _ = read_formula(
        formula, table, specification, context
    )
    if design.instrumented or specification.sampling_weights is not None:
        raise EcpanelError(
            "Instruments and sampling_weights= need the rows in memory. Pass data.compute()."
        )
    specification, effects = found.specification, found.kind
    for expression in (dependent, *design.factors.values(), *slopes.expressions):
        check_row_wise(expression, columns, design.captured)
    spelled = spelled_names(table)
    names = {text: spelled.get(text, text) for text in columns}
    sources = {name: key.source for name, key in specification.keys(table, effects).items()}
    needed = {*names.values(), *(name for source in sources.values() for name in source.names)}
    if weights is not None:
        needed.add(table.column(weights).name)
    return Recipe(
        names, dependent, design, specification, effects, name_keys(sources), frozenset(needed),
        slopes, found.written,
    )  # fmt: skip
