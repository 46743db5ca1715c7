"""What AR(1) errors ask of a panel's keys."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ecpanel.data.keys import check_repeats
from ecpanel.data.labels import Coded
from ecpanel.messages import EcpanelError

OPTION = "errors='ar1'"


def check_series(keys: Mapping[str, Coded], position: np.ndarray, effects: str) -> None:
    """Raise unless each entity's rows form a series, and together they identify ρ."""
    if effects == "time":
        raise EcpanelError(
            f"{OPTION} correlates the errors within an entity, beside that entity's effect. Use "
            "effects='twoway': a variance that the data do not need is estimated at 0."
        )
    remedy = f"average them: {OPTION} takes one row in each period"
    check_repeats(keys["entity"], keys["time"], remedy)
    entity = keys["entity"].codes
    order = np.lexsort((position, entity))
    gaps = np.diff(position[order])[np.diff(entity[order]) == 0]
    if np.bincount(entity).max() < 3 and len(np.unique(gaps)) < 2:
        raise EcpanelError(
            "There are too few periods to tell rho_ar from sigma2_entity: no entity has three "
            "rows, so both explain the same one covariance. Use errors='independent'."
        )
    if not (gaps % 2).any():
        raise EcpanelError(
            "The sign of rho_ar cannot be estimated: the rows of each entity are all an even "
            "number of steps apart. Number the periods so that an entity's usual step is 1, or use "
            "errors='independent'."
        )
