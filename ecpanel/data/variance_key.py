"""What the errors' variance depends on: the levels of `variance_by=`, or `variance_formula=`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ecpanel.data.formulas.design import Design
from ecpanel.data.formulas.parsing import parse_terms
from ecpanel.data.slopes import WITH_INTERCEPT, SlopeSet
from ecpanel.data.tables.groupings import columns_of
from ecpanel.data.tables.keys import Key, KeySource, is_name, match_parts, named_key, read_parts
from ecpanel.data.tables.labels import Coded, factorize
from ecpanel.data.tables.table import Table
from ecpanel.data.terms import ERRORS
from ecpanel.messages import EcpanelError, listing, warn

OPTION = "variance_by"


def read_variance_formula(formula: Any) -> list[SlopeSet]:
    """Return the terms of the log variance, if it has any. sigma2_resid is their intercept."""
    if formula is None:
        return []
    if not isinstance(formula, str) or "~" in (text := formula.strip().removeprefix("~")):
        raise EcpanelError(
            f"variance_formula must be terms without a left side, as in 'x + z', not {formula!r}."
        )
    design = Design(parse_terms(text, "variance_formula"), (), has_own_constant=True)
    return [SlopeSet(ERRORS, WITH_INTERCEPT, design)]


def find_variance_key(table: Table, given: Any, keys: Mapping[str, Key]) -> Key:
    """Read a column, the cells of several, the name of one of the model's `keys`, or labels."""
    if is_name(given) and given in keys and given not in table.names:
        return keys[given]
    if columns := columns_of(table, given):
        return named_key(table, columns)
    labels = table.vector(given, OPTION)
    coded = factorize(labels.rename(OPTION) if labels.name is None else labels)
    name = coded.labels.name
    if name in table.names:  # which new rows must not take for these labels, unless it has them
        (column,) = named_key(table, [name]).parts
        same = column.labels.equals(coded.labels) and np.array_equal(column.codes, coded.codes)
        name = name if same else OPTION
    return Key((coded,), KeySource((name,)))


class VarianceKey(NamedTuple):
    """Each row's level, and where new rows keep theirs."""

    coded: Coded
    source: KeySource

    @property
    def name(self) -> str:
        """What the data call the levels."""
        return ":".join(map(str, self.source.names))

    def in_new_rows(self, table: Table) -> np.ndarray:
        """Code new rows as in the fit, with -1 and a warning for a level that it lacks."""
        parts = read_parts(table, self.source, f"level of {OPTION}=", "for their errors' variance")
        codes = match_parts(parts, self.coded.labels)
        if (unseen := codes < 0).any():
            labels = parts[0].select(unseen).labels.tolist() if len(parts) == 1 else []
            named = f" ({listing(labels)})" if labels else ""
            warn(
                f"The fit has no error variance for {unseen.sum():,} of the new rows, whose "
                f"{self.name!r} is missing or was not seen{named}. "
                "They get the mean variance of the fit's rows."
            )
        return codes
