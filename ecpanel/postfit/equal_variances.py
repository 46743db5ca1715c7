"""The test that the levels of `variance_by=` have one variance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ecpanel.lrc.hypotheses.nulls import Stated
from ecpanel.lrc.hypotheses.quantities import Null
from ecpanel.lrc.objective import Constraint
from ecpanel.lrc.options import Options
from ecpanel.lrc.rules import INCIDENTAL
from ecpanel.lrc.testing import TestResult
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.inference import Inference


def equal_levels(fitted: FittedModel, coarser: Integers) -> Floats:
    """Return the equations which make one variance of the levels that have one `coarser` level."""
    places = np.eye(len(fitted.parameters.names))[fitted.parameters.error_variances]
    first = np.unique(coarser, return_index=True)[1][coarser]
    return (places - places[first])[first != np.arange(len(first))]


def _bartlett(inference: Inference, restricted: Floats) -> float:
    """Return Bartlett's (1937) factor, with the degrees of freedom that the information implies."""
    objective, levels = inference.objective, inference.fitted.parameters.error_variances
    point = objective.evaluate(objective.coordinates.to_working(restricted))
    freedom = 2 * point.theta[levels] ** 2 * np.diag(point.expected)[levels]
    return float(1 + (np.sum(1 / freedom) - 1 / freedom.sum()) / (3 * (len(freedom) - 1)))


def test_equal_variances(inference: Inference, keywords: Mapping[str, Any]) -> TestResult:
    """Test them. Many small levels inflate the default statistic, so it is corrected for that."""
    fitted = inference.fitted
    if fitted.errors.levels is None:
        raise EcpanelError(
            "This tests the levels of variance_by=, and the model has none. Build it with that "
            "option, or see fit.diagnostics()."
        )
    rows = equal_levels(fitted, np.zeros(len(fitted.errors.levels.labels), int))
    linear = Constraint(rows, np.zeros(len(rows)))
    null = Stated(Null(len(rows), linear, linear), "the errors' variances are all equal")
    result, options = inference.test(null, keywords), Options.of(keywords)
    if options.method != "lrc" or options.calibration or options.one_sided:
        return result
    assert result.restricted is not None
    statistic = result.stat / _bartlett(inference, result.restricted)
    p_value = float(special.chdtrc(result.df, max(statistic, 0.0)))
    rules = (*(rule for rule in result.rules if rule != INCIDENTAL), INCIDENTAL)
    return replace(result, stat=statistic, pval=p_value, calibration="bartlett", rules=rules)
