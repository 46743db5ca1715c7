"""The conditional likelihood ratio test of Ketz (2018), the paper's CLRK."""

from __future__ import annotations

import math

import numpy as np

from ecpanel.lrc.objective import InfeasibleError, Objective
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, kernel
from ecpanel.numerics.elimination import DEFINITE, eliminate
from ecpanel.numerics.quadratic import project


@kernel(seconds=2)
def _project_all(
    points: Floats, spread: Floats, lower: Floats, upper: Floats, slack: Floats
) -> Floats:
    distances = np.empty(len(points))
    for draw in range(len(points)):
        distances[draw] = project(points[draw], spread, lower, upper, slack)
    return distances


def conditional_statistics(
    objective: Objective,
    one_step: Floats,
    covariance: Floats,
    jacobian: Floats,
    excess: Floats,
    normals: Floats,
) -> tuple[Floats, Floats]:
    """Return the statistics and their signs: first the data's, then one for each row of `normals`.

    The one-step estimate is taken as N(θ, covariance), and the statistic is that problem's
    likelihood ratio under the bounds. `excess` is the one-step estimate of ψ − ψ₀. The draws vary
    it, and hold the part of the estimate that is uncorrelated with it.
    """
    size = len(one_step)
    precision, status = eliminate(covariance, np.empty((0, size)))
    if status != DEFINITE:
        raise EcpanelError(
            "method='clr' needs a positive definite covariance of the estimates, and this one is "
            "not. Use information='expected' or method='lrc'."
        )
    solution, _ = eliminate(precision, jacobian)
    basis = solution[:, size:]
    held = one_step - basis @ excess
    root = np.linalg.cholesky(jacobian @ covariance @ jacobian.T)
    standard = np.vstack([np.linalg.solve(root, excess), normals])
    tested = standard @ root.T

    bounded = np.flatnonzero(np.isfinite(objective.lower) | np.isfinite(objective.upper))
    square = np.ix_(bounded, bounded)
    slack = 1e-12 * (np.sqrt(np.diag(covariance)) + np.abs(one_step))[bounded]
    limits = objective.lower[bounded], objective.upper[bounded], slack
    # Under the null the distance splits in two, and the bounds' part is the same in every draw.
    restricted = project(held[bounded], np.ascontiguousarray(solution[square]), *limits)
    if restricted == math.inf:
        raise InfeasibleError
    points = np.ascontiguousarray(held[bounded] + tested @ basis[bounded].T)
    moves = -points
    free = _project_all(points, np.ascontiguousarray(covariance[square]), *limits)
    moves += points
    pull = np.linalg.solve(covariance[square], covariance[bounded] @ jacobian[0])
    return np.square(standard).sum(axis=1) + restricted - free, np.sign(tested[:, 0] + moves @ pull)
