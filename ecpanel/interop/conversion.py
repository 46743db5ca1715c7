"""A model from linearmodels, and a fit for it."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from ecpanel.messages import EcpanelError, listing

_CONVERTIBLE = ("RandomEffects", "PanelOLS", "PooledOLS")


class Source(NamedTuple):
    """The data of a linearmodels model, and what to warn of."""

    dependent: pd.Series
    exog: pd.DataFrame | None
    weights: pd.Series | None
    other_effects: Any
    notes: list[str]


def read_source(model_or_result: Any, other_effects: Any) -> Source:
    """Take the data out of a RandomEffects, PanelOLS or PooledOLS model or result."""
    model = getattr(model_or_result, "model", model_or_result)
    # Whoever holds such a model has imported its module.
    module = sys.modules.get("linearmodels.panel.model")
    kinds = [] if module is None else [getattr(module, name) for name in _CONVERTIBLE]
    if not any(isinstance(model, kind) for kind in kinds):
        raise EcpanelError(
            f"from_linearmodels takes a model or a result of {listing(_CONVERTIBLE)}, not "
            f"{type(model).__name__}. Build ErrorComponents from the data themselves."
        )
    exog, weights = model.exog.dataframe, model.weights.dataframe.iloc[:, 0]
    return Source(
        model.dependent.dataframe.iloc[:, 0],
        exog if exog.shape[1] else None,
        None if (weights == 1).all() else weights,
        _other_effects(model) if other_effects is None else other_effects,
        list(_notes(model)),
    )


def _other_effects(model: Any) -> dict[str, pd.Series] | None:
    """Return a PanelOLS's other effects. It keeps their codes alone, and in no public place."""
    if not getattr(model, "other_effects", False):
        return None
    codes = getattr(model, "_other_effect_cats", None)
    if codes is None:
        raise EcpanelError(
            "This version of linearmodels does not show the model's other_effects. Give them to "
            "from_linearmodels as other_effects=."
        )
    return {str(name): column.astype(int) for name, column in codes.dataframe.items()}


def _notes(model: Any) -> Iterator[str]:
    # PanelOLS.fit removes absorbed columns from its model; only this array still counts them.
    exog = model.exog.dataframe
    if absorbed := getattr(model, "_x", exog).shape[1] - exog.shape[1]:
        yield (
            f"PanelOLS dropped {absorbed} absorbed regressor(s) when it was fitted, so this model "
            "lacks them too. Random effects do not absorb them: to keep them, convert a PanelOLS "
            "that has not been fitted."
        )
    if not model.has_constant:
        yield (
            "The linearmodels design has no constant, and none is added. Random effects have mean "
            "zero, so they cannot stand in for one as fixed effects do. Add '1 +' to its formula, "
            "or a column of ones to exog."
        )


def to_linearmodels(results: Any) -> Any:
    """Return the fit as a `PanelResults`, for `linearmodels.panel.compare`."""
    try:
        from ecpanel.interop.comparison import ComparableResults
    except ModuleNotFoundError as error:
        raise ImportError(
            "to_linearmodels needs linearmodels: pip install linearmodels", name=error.name
        ) from error
    return ComparableResults(results)
