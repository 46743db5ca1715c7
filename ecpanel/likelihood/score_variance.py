"""I_n at any parameter value, from its estimate at the maximum.

What the data say of tails and heteroskedasticity is in the ratio of I_n to the expected information
H, which is free of scale. That ratio is held: I(θ) = M Î M' with M = (H(θ)Ĥ⁻¹)^½. So the rows are
read once, and no parametrisation is favoured. Like H, M has a block for the coefficients and one
for the variances.
"""

from __future__ import annotations

import numpy as np

from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.matrices import inverse_root_times


class ScoreVariance:
    """The estimate of I_n, in the coordinates that make the estimate's information the identity."""

    def __init__(self, variance: Floats, information: Floats) -> None:
        try:
            self._whiten = np.linalg.inv(np.linalg.cholesky(information))
        except np.linalg.LinAlgError:
            raise EcpanelError(
                "The information matrix is singular at the estimate, so a robust or clustered "
                "covariance does not exist. Fit with cov_type='unadjusted' to see which parameter "
                "the data do not determine."
            ) from None
        self._ratio = self._whiten @ variance @ self._whiten.T

    def trailing(self, information: Floats) -> Floats:
        """Return I_n where the expected information is as given, or the variances' block of it."""
        block = np.s_[-len(information) :, -len(information) :]
        try:
            root = np.linalg.cholesky(information)
            # The polar form of M stays accurate when the parameters are orders of magnitude apart.
            left, _, right = np.linalg.svd(self._whiten[block] @ root)
        except np.linalg.LinAlgError:  # the test then reports the singular information
            return np.full_like(information, np.nan)
        carry = root @ (left @ right).T
        return carry @ self._ratio[block] @ carry.T

    def factor(self, precision: Floats, row: Floats) -> float:
        """Return the sandwich variance of row @ β over the plain one, without factoring X'V⁻¹X."""
        block = np.s_[: len(row), : len(row)]
        whiten = self._whiten[block]
        carried = inverse_root_times(lambda x: whiten @ (precision @ (x @ whiten)), whiten @ row)
        return float(carried @ self._ratio[block] @ carried / (carried @ carried))
