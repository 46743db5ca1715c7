"""The score's quadratic form, split into its nuisance part and its tested part."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecpanel.numerics.compiled import Floats, kernel
from ecpanel.numerics.elimination import SINGULAR, eliminate
from ecpanel.numerics.matrices import times_vector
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
    spread = np.empty((count, count))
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
    basis = solution[:, len(score) :].T.copy()
    nuisance = squared_length(score, solution[:, : len(score)])
    efficient = times_vector(basis, score)
    if not count:
        return ScoreParts(nuisance, 0.0, 0.0, 1.0, 0.0)

    # The factor needs only the efficient score's direction, and any serves if that score is zero.
    length, direction = 0.0, np.empty(count)
    for r in range(count):
        length = max(length, abs(efficient[r]))
    for r in range(count):
        direction[r] = efficient[r] / length if length else 1.0
    plain = _inverse_form(direction, basis, curvature)
    robust = plain if variance is curvature else _inverse_form(direction, basis, variance)
    factor = np.float64(robust) / plain
    return ScoreParts(nuisance, plain * length**2, robust * length**2, factor, efficient[0])


@kernel(seconds=3)
def _decompose_batch(
    score: Floats, curvature: Floats, variance: Floats, jacobian: Floats, parts: Floats
) -> None:
    for draw in range(len(score)):
        slope = jacobian[draw % len(jacobian)]
        for field, part in enumerate(
            _decompose(score[draw], curvature[draw], variance[draw], slope)
        ):
            parts[field, draw] = part


def decompose(score: Floats, curvature: Floats, variance: Floats, jacobian: Floats) -> ScoreParts:
    """Split one score, or a batch of them with a Jacobian each or one for all."""
    if score.ndim == 1:
        return _decompose(score, curvature, variance, jacobian)
    parts = np.empty((len(ScoreParts._fields), len(score)))
    _decompose_batch(score, curvature, variance, jacobian, parts)
    return ScoreParts(*parts)
