"""How strong the instruments are, and a test that holds however weak.

Both ask whether the instruments explain a combination of the columns of M, beyond some of the
regressors. Both are clustered in every fit, as a first stage's errors need not have the outcome's
covariance. A regressor is given by its combination of the working ones, as a column.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from scipy import special
from scipy.linalg import eigvals, null_space

from ecpanel.estimators.instruments import TwoStages
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers


def _beyond(stages: TwoStages, regressors: Floats, column: Floats) -> tuple[Floats, Floats]:
    """Return a column's two-stage residual, and the instruments that the regressors leave."""
    basis = np.pad(np.linalg.qr(regressors)[0], ((0, 1), (0, 0)))
    explained = stages.moments @ basis
    slopes = np.linalg.lstsq(explained, stages.moments @ column, rcond=None)[0]
    return column - basis @ slopes, null_space(explained.T)


def first_stage_f(stages: TwoStages, regressors: Floats, place: int, clusters: Integers) -> float:
    """Return one regressor's F given the others (Sanderson and Windmeijer, 2016).

    It has the effective form of Montiel Olea and Pflueger (2013), which inverts no variance.
    """
    others, own = np.delete(regressors, place, axis=1), np.append(regressors[:, place], 0.0)
    residual, spare = _beyond(stages, others, own)
    noise = np.sum(np.square(spare.T @ stages.scores(residual, clusters, unexplained=True)))
    noise *= stages.inflation(clusters, stages.count)
    with np.errstate(divide="ignore"):
        return float(np.sum(np.square(stages.moments @ residual)) / noise)


class AndersonRubin:
    """Their (1949) test of the one endogenous regressor's slope, with its variance under the null.

    At the slope `estimate` + t, each cluster's score is that of the residual less t times that of
    the regressor.
    """

    def __init__(
        self, stages: TwoStages, exogenous: Floats, residual: Floats, regressor: Floats,
        estimate: float, clusters: Integers,
    ) -> None:  # fmt: skip
        scores = []
        for column in residual, regressor:
            left, spare = _beyond(stages, exogenous, column)
            scores.append(spare.T @ stages.scores(left, clusters))
        self.df, count = scores[0].shape
        if count <= 2 * self.df:
            raise EcpanelError(
                f"The {count:,} clusters are too few for Anderson and Rubin's test of {self.df:,} "
                "instruments. Use fewer instruments."
            )
        self._unit = np.linalg.norm(scores[0]) / np.linalg.norm(scores[1])
        stacked = np.vstack([scores[0], self._unit * scores[1]]) / np.linalg.norm(scores[0])
        self._estimate, self._sums, self._cross = estimate, stacked.sum(axis=1), stacked @ stacked.T

    def statistic(self, slope: float) -> float:
        """Return it on the chi-square scale."""
        step = (slope - self._estimate) / self._unit
        at = np.kron(np.array([1.0, -step]) / math.hypot(1.0, step), np.eye(self.df))
        return float(at @ self._sums @ np.linalg.solve(at @ self._cross @ at.T, at @ self._sums))

    def accepted(self, level: float) -> list[tuple[float, float]]:
        """Return the pieces of the confidence set. Their ends solve a quadratic eigenproblem."""
        critical, df = special.chdtri(self.df, 1 - level), self.df
        form = self._cross - np.outer(self._sums, self._sums) / critical
        constant, mixed, square = form[:df, :df], form[:df, df:], form[df:, df:]
        zero, one = np.zeros((df, df)), np.eye(df)
        roots = eigvals(
            np.block([[zero, one], [-constant, mixed + mixed.T]]),
            np.block([[one, zero], [zero, square]]),
        )
        steps = np.sort(roots[np.isfinite(roots) & (roots.imag == 0)].real)
        pieces = []
        for low, high in pairwise([-math.inf, *steps, math.inf]):
            middle = math.tan((math.atan(low) + math.atan(high)) / 2)
            if self.statistic(self._estimate + self._unit * middle) <= critical:
                pieces.append(
                    (self._estimate + self._unit * low, self._estimate + self._unit * high)
                )
        return pieces
