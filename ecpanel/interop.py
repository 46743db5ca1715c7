"""The ways in from linearmodels and back. It is imported only by the calls that need it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ecpanel.compiled import Floats
from ecpanel.data import Panel
from ecpanel.lrc.hypotheses import Hypothesis, Restriction
from ecpanel.messages import EcpanelError, listing, unknown, warn
from ecpanel.model import ErrorComponents

if TYPE_CHECKING:
    from ecpanel.results import ErrorComponentsResults

_CONVERTIBLE = ("RandomEffects", "PanelOLS", "PooledOLS")


def from_linearmodels(
    model_or_result: Any,
    *,
    effects: str = "twoway",
    allow_repeats: bool = False,
    drop_collinear: bool = False,
) -> ErrorComponents:
    """Build the model on the data of a RandomEffects, PanelOLS or PooledOLS model or result.

    Its rows, names, labels and weights are kept; linearmodels has scaled the weights to a mean of
    one. Its own effects and covariance options are not: `effects` and `fit` choose those. The
    keyword arguments are those of `ErrorComponents`.
    """
    model = getattr(model_or_result, "model", model_or_result)
    # Whoever holds such a model has imported its module.
    module = sys.modules.get("linearmodels.panel.model")
    kinds = [] if module is None else [getattr(module, name) for name in _CONVERTIBLE]
    if not any(isinstance(model, kind) for kind in kinds):
        raise EcpanelError(
            f"from_linearmodels takes a model or a result of {listing(_CONVERTIBLE)}, not "
            f"{type(model).__name__}. Build ErrorComponents from the data themselves."
        )
    if getattr(model, "other_effects", False):
        raise EcpanelError(
            "This PanelOLS has other_effects, which would be lost. Build ErrorComponents from the "
            "data, with that grouping as entity= or time= (and allow_repeats=True) for random "
            "effects, or as C(group) in the formula for fixed ones."
        )
    exog, weights = model.exog.dataframe, model.weights.dataframe.iloc[:, 0]
    converted = ErrorComponents(
        model.dependent.dataframe.iloc[:, 0],
        exog if exog.shape[1] else None,
        effects=effects,
        weights=None if (weights == 1).all() else weights,
        allow_repeats=allow_repeats,
        drop_collinear=drop_collinear,
    )
    # PanelOLS.fit removes absorbed columns from its model; only this array still counts them.
    absorbed = getattr(model, "_x", exog).shape[1] - exog.shape[1]
    if absorbed:
        warn(
            f"PanelOLS dropped {absorbed} absorbed regressor(s) when it was fitted, so this model "
            "lacks them too. Random effects do not absorb them: to keep them, convert a PanelOLS "
            "that has not been fitted."
        )
    if not model.has_constant:
        warn(
            "The linearmodels design has no constant, and none is added. Random effects have mean "
            "zero, so they cannot stand in for one as fixed effects do. Add '1 +' to its formula, "
            "or a column of ones to exog."
        )
    return converted


def to_linearmodels(fit: ErrorComponentsResults, panel: Panel) -> Any:
    """Return the fit as a `PanelResults`, for `linearmodels.panel.compare`."""
    try:
        from ecpanel.report.comparison import ComparableResults
    except ModuleNotFoundError as error:
        raise ImportError(
            "to_linearmodels needs linearmodels: pip install linearmodels", name=error.name
        ) from error
    return ComparableResults(fit, panel)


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
