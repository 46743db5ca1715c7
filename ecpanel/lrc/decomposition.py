"""The score's quadratic form, split into its nuisance part and its tested part."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecpanel.numerics.batches import members_last, times_vector, transposed
from ecpanel.numerics.compiled import Floats, in_batches, kernel
from ecpanel.numerics.elimination import SINGULAR, eliminate
from ecpanel.numerics.quadratic import squared_length


class ScoreParts(NamedTuple):
    """S'H⁻¹S is `nuisance + plain_c_alpha`. A part is NaN where a matrix is singular."""

    nuisance: Any
    plain_c_alpha: Any  # C(α; H), which takes I to equal H
    c_alpha: Any  # C(α; I)
    factor: Any  # C(α; I) / C(α; H); for one restriction it does not depend on the score
    efficient: Any  # the efficient score of the first restriction


def _inverse_form(vector: Floats, basis: Floats, matrix: Floats) -> float:
    """Return vector' (B' matrix B)⁻¹ vector, given B'."""
    count = len(vector)
    spread = np.empty((count, *vector.shape))
    for r in range(count):
        for s, entry in enumerate(times_vector(basis, times_vector(matrix, basis[r]))):
            spread[r, s] = entry
    inverse, status = eliminate(spread, np.empty((0, count)))
    return squared_length(vector, inverse) if status < SINGULAR else np.nan


@kernel(seconds=5)
def _decompose(score: Floats, curvature: Floats, variance: Floats, jacobian: Floats) -> ScoreParts:
    """With W and B from `eliminate`, S'WS is the nuisance part and B'S the efficient score."""
    count = len(jacobian)
    solution, status = eliminate(curvature, jacobian)
    if status >= SINGULAR:
        return ScoreParts(math.nan, math.nan, math.nan, math.nan, math.nan)
    basis = transposed(solution[:, len(score) :]).copy()
    nuisance = squared_length(score, solution[:, : len(score)])
    efficient = times_vector(basis, score)
    if not count:
        return ScoreParts(nuisance, 0.0, 0.0, 1.0, 0.0)

    # The factor needs only the efficient score's direction, and any serves if that score is zero.
    length = np.abs(efficient[0])
    for r in range(count):
        length = np.maximum(length, np.abs(efficient[r]))
    direction = (efficient + (length == 0.0)) / (length + (length == 0.0))
    plain = _inverse_form(direction, basis, curvature)
    robust = plain if variance is curvature else _inverse_form(direction, basis, variance)
    factor = np.divide(robust, plain)
    return ScoreParts(nuisance, plain * length**2, robust * length**2, factor, efficient[0])


def decompose(score: Floats, curvature: Floats, variance: Floats, jacobian: Floats) -> ScoreParts:
    """Split one score, or a stack of them with a Jacobian each or one for all."""
    if score.ndim == 1:
        return _decompose(score, curvature, variance, jacobian)
    jacobian = np.broadcast_to(jacobian, (len(score), *jacobian.shape[1:]))
    curvatures = members_last(curvature)
    variances = curvatures if variance is curvature else members_last(variance)
    with in_batches():
        found = _decompose(members_last(score), curvatures, variances, members_last(jacobian))
    parts = np.array([np.broadcast_to(part, len(score)) for part in found])
    for draw in np.flatnonzero(np.isnan(parts).any(axis=0)):
        parts[:, draw] = _decompose(
            score[draw], curvature[draw], variance[draw], jacobian[draw].copy()
        )
    return ScoreParts(*parts)
