"""The model of the differences, for errors or period effects that are close to a random walk."""

from __future__ import annotations

import numpy as np

from ecpanel.covariance.structure import Comment
from ecpanel.postfit.diagnostics.advice.rewriting import Rewriting
from ecpanel.postfit.diagnostics.advice.variation import Variation, cleaned, independent
from ecpanel.postfit.fitted import FittedModel

_MOST_CELLS = 10**7  # of the regressors, for which it is worth writing the formula out
# No formula is written: whether a slope's difference is an intercept, a slope or nothing depends on
# its regressor, and the other factors' effects may or may not cancel.
_WITH_SLOPES = (
    "Consider the differences, as in diff(y) ~ diff(x). In them an entity's intercept drops out, "
    "its slope on a trend becomes an intercept, and its slope on any other x is one on diff(x)."
)


def advice_on(comment: Comment, fitted: FittedModel) -> str:
    """Return a comment's advice. If that is to take differences, write them out where they help."""
    return for_differences(fitted) if comment.differences_help else comment.advice


def for_differences(fitted: FittedModel) -> str:
    """Advise the differences, unless the model has them or a lag of the outcome."""
    panel = fitted.panel
    if panel.dependent.startswith("diff(") or panel.design.outcome_terms:
        return ""
    if fitted.layout.slopes:
        return _WITH_SLOPES
    if len(panel.names) * len(panel.index) > _MOST_CELLS:
        return "Consider the differences, as in diff(y) ~ diff(x)."
    variation = Variation(fitted, panel.values[:-1])
    return "" if variation.from_outcome else f"Consider the differences: {_differences(variation)}"


def _differences(variation: Variation) -> str:
    """Return the call for the regressors that keep a difference of their own."""
    panel, (earlier, later) = variation.fitted.panel, variation.neighbours
    changes = variation.regressors[:, later] - variation.regressors[:, earlier]
    changes = cleaned(changes, variation.regressors) * ~variation.are_means[:, None]
    # Period dummies stay as they are, and come first: a trend's difference is among them.
    dummies = variation.constant_within("time") & np.isin(variation.regressors, (0, 1)).all(axis=1)
    dummies &= np.array(["[" in name for name in panel.names], bool)
    levels = np.vstack([np.ones(len(panel.index)), variation.regressors[dummies]])
    columns = np.vstack([levels[:, later], changes])
    kept = independent(columns, columns)[len(levels) :]

    terms = Rewriting(panel)
    for place, name in enumerate(panel.names):
        if dummies[place]:
            terms.keep(name)
        elif kept[place]:
            terms.apply("diff", name)
    return terms.replacing("diff")
