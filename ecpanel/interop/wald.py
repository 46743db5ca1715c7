"""The arguments of linearmodels' `wald_test`, as a hypothesis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.lrc.hypotheses.nulls import Hypothesis, Restriction
from ecpanel.messages import EcpanelError, unknown
from ecpanel.numerics.compiled import Floats


def wald_hypothesis(names: Sequence[str], restriction: Any, value: Any, formula: Any) -> Hypothesis:
    """Turn the arguments of linearmodels' `wald_test` into a hypothesis."""
    if (restriction is None) == (formula is None) or (formula is not None and value is not None):
        raise EcpanelError(
            "wald_test takes either a restriction matrix, with its value, or formula='x1 = x2'."
        )
    if formula is not None:
        return formula
    rows = _restriction_rows(restriction, names)
    target = np.zeros(len(rows)) if value is None else _numbers(value, "value").ravel()
    if len(target) != len(rows):
        raise EcpanelError(
            f"value has {len(target)} entries; it needs one for each of the restriction's "
            f"{len(rows)} rows."
        )

    def linear_restriction(theta: Floats) -> Floats:
        return rows @ theta[: len(names)] - target

    return Restriction(
        linear_restriction, lambda theta: np.pad(rows, ((0, 0), (0, len(theta) - len(names))))
    )


def _numbers(values: Any, argument: str) -> Floats:
    try:
        numbers = np.array(values, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        raise EcpanelError(f"{argument} must hold finite numbers; equations go in formula=.")
    return numbers


def _restriction_rows(restriction: Any, names: Sequence[str]) -> Floats:
    if isinstance(restriction, pd.Series):
        restriction = restriction.to_frame().T
    if isinstance(restriction, pd.DataFrame) and restriction.columns.dtype.kind != "i":
        for column in restriction.columns.difference(names, sort=False):
            raise unknown("coefficient", column, names)
        restriction = restriction.reindex(columns=names, fill_value=0.0)
    rows = _numbers(restriction, "restriction")
    if rows.shape[1:] != (len(names),) or not rows.size:
        raise EcpanelError(
            f"restriction has shape {rows.shape}. It needs a row for each equation and a column "
            f"for each of the {len(names)} coefficients."
        )
    scaled = rows / np.where(rows.any(axis=0), np.abs(rows).max(axis=0), 1.0)
    if np.linalg.matrix_rank(scaled) < len(rows):
        raise EcpanelError("A row of restriction is zero or follows from the others. Drop it.")
    return rows
