"""t and F tests: Wald's statistic, with a covariance and degrees of freedom for small samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ecpanel.numerics.compiled import Floats

CALIBRATIONS = ("satterthwaite", "kenward_roger")
_OVERFLOW = 1e100  # scipy caps the quantiles of t for next to no degrees of freedom


class Approximation(NamedTuple):
    """For q estimates, `scale` times Wald's statistic over q is about F(q, df_denom)."""

    covariance: Floats  # (q, q)
    df_denom: float
    scale: float = 1.0

    def test(self, excess: Floats, alternative: str) -> tuple[float, float]:
        """Return F, or t against a one-sided alternative, and the p-value."""
        errors, count = np.sqrt(np.diag(self.covariance)), len(excess)
        t = excess / errors
        if alternative != "two-sided":
            side = -t[0] if alternative == "greater" else t[0]
            return float(t[0]), float(special.stdtr(self.df_denom, side))
        wald = t @ np.linalg.solve(self.covariance / np.outer(errors, errors), t)
        statistic = float(self.scale * wald / count)
        return statistic, float(special.fdtrc(count, self.df_denom, statistic))

    def reach(self, tail: float) -> float:
        """Return how far a single estimate's limit lies, if it leaves this much beyond it."""
        critical = -float(special.stdtrit(self.df_denom, tail))
        return critical * math.sqrt(self.covariance[0, 0]) if critical < _OVERFLOW else math.inf


Approximator = Callable[[Floats], Approximation]  # of a Jacobian with q rows
