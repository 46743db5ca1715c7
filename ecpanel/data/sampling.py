"""`sampling_weights=`: the inverse of each row's chance of being in the sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ecpanel.data.tables.columns import missing_rows, plain_values, read_weights, rows
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers


class Sampling(NamedTuple):
    """The weights of the three stages, each given for every row. The rows' have a mean of one.

    A major level's is the mean of its rows', and a group's the mean of its major levels'. A stage
    whose weights are those of the next is the same array.
    """

    key: str  # its levels are the independent groups
    group: Integers
    of_group: Floats
    of_major: Floats
    of_row: Floats


def read_sampling_weights(
    column: pd.Series, keep: np.ndarray | None
) -> tuple[np.ndarray | None, Floats, list[str]]:
    """Return the rows that stay in use, their weights, and a warning about any others."""
    used, missing = np.ones(len(column), bool) if keep is None else keep, missing_rows(column)
    if missing is not None and (lacking := int(np.count_nonzero(missing & used))):
        raise EcpanelError(
            f"The sampling weight {column.name!r} is missing in {rows(lacking)}. Without them the "
            "rest would not represent the population: fill them in, or remove those rows yourself."
        )
    positive = used.copy()
    positive[used] = plain_values(column, keep) != 0
    if not positive.any():
        raise EcpanelError(
            f"The sampling weight {column.name!r} is zero in every row. Check the column."
        )
    weights = read_weights(column, positive)
    weights /= weights.max()
    weights /= weights.mean()
    if not (zeros := int(used.sum()) - len(weights)):
        return keep, weights, []
    return positive, weights, [f"Dropped {rows(zeros)} whose sampling weight is zero."]
