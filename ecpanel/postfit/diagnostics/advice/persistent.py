"""The remedy for period effects that are correlated over time."""

from __future__ import annotations

from itertools import compress

import numpy as np

from ecpanel.covariance.effects import MOST_LINKED
from ecpanel.covariance.persistent import PersistentEffects
from ecpanel.covariance.registry import effect_argument
from ecpanel.messages import listing
from ecpanel.postfit.diagnostics.advice.differences import for_differences
from ecpanel.postfit.diagnostics.advice.remedies import Asked
from ecpanel.postfit.diagnostics.advice.rewriting import Rewriting, can_fix
from ecpanel.postfit.diagnostics.advice.variation import Variation
from ecpanel.postfit.diagnostics.reliance import resting_on_periods

MANY_PERIODS = 100  # with fewer, maximum likelihood understates how much the effects persist


def with_persistent_periods(asked: Asked) -> str:
    """Return the call that lets the period effects persist, or nothing if it would be refused."""
    fitted, layout = asked.fitted, asked.fitted.layout
    serves = asked.covers_all and fitted.rows is not None and fitted.solver == "exact"
    if not serves or layout.dynamic or "time" in layout.slopes:
        return ""
    if not 3 <= layout.levels["time"] <= MOST_LINKED:
        return ""
    method = "reml" if layout.levels["time"] < MANY_PERIODS else asked.method
    refit = asked._replace(method=method).refit_alike().removeprefix("model")
    others = [f for f, each in layout.structures.items() if isinstance(each, PersistentEffects)]
    argument = effect_argument(PersistentEffects.name, ["time", *others])
    return f"ErrorComponents.from_formula(..., {argument}){refit}"


def for_persistent_periods(asked: Asked, variation: Variation) -> str:
    """Answer period effects that are correlated over time."""
    return with_persistent_periods(asked) or _without_a_structure(variation)


def _without_a_structure(variation: Variation) -> str:
    """Free the slopes of the period effects: by dummies, or by differences if those absorb one."""
    fitted = variation.fitted
    names = fitted.layout.names
    varying = np.ptp(variation.regressors, axis=1) > 0
    resting = np.isin(names, resting_on_periods(fitted)) & varying
    controls = np.array([name.startswith("time_mean(") for name in names], bool)
    if not (resting & ~controls).any():
        return (
            "None is needed for slopes that rest on differences within periods, as these do. The "
            "intervals of sigma2_time, an intercept and any time_mean are too short."
        )
    absorbed = variation.absorbed_by(["time"])
    if can_fix(fitted, "time") and not (absorbed & ~controls).any():
        terms = Rewriting(fitted.panel)
        terms.fix(["time"], absorbed, fitted.layout)
        return terms.extending(())
    doubt = f"The intervals of {listing(compress(names, resting))} may be far too short."
    has_differences = "entity" in fitted.layout.levels and not fitted.panel.may_repeat
    return f"{doubt} {for_differences(fitted)}".strip() if has_differences else doubt
