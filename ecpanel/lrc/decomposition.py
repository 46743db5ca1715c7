"""The score's quadratic form, split into its nuisance part and its tested part."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecpanel.numerics.compiled import Floats, internal, kernel
from ecpanel.numerics.deferral import deferred
from ecpanel.numerics.elimination import SINGULAR, eliminate


class ScoreParts(NamedTuple):
    """S'H⁻¹S is `nuisance + plain_c_alpha`. A part is NaN where a matrix is singular."""

    nuisance: Any
    plain_c_alpha: Any  # C(α; H), which takes I to equal H
    c_alpha: Any  # C(α; I)
    factor: Any  # C(α; I) / C(α; H); for one restriction it does not depend on the score
    efficient: Any  # the efficient score of the first restriction


@kernel
def _split_score(score: Floats, solution: Floats) -> tuple[float, Floats]:
    """Return S'WS and B'S, given [W B]."""
    size = len(solution)
    nuisance, efficient = 0.0, np.zeros(solution.shape[1] - size)
    for i in range(size):
        for j in range(size):
            nuisance += score[i] * solution[i, j] * score[j]
        for r in range(len(efficient)):
            efficient[r] += score[i] * solution[i, size + r]
    return nuisance, efficient


@kernel
def _spread(solution: Floats, matrix: Floats) -> Floats:
    """Return B' matrix B, given [W B]."""
    basis = solution[:, len(solution) :]
    size, count = basis.shape
    spread = np.zeros((count, count))
    for r in range(count):
        for j in range(size):
            product = 0.0
            for i in range(size):
                product += basis[i, r] * matrix[i, j]
            for s in range(count):
                spread[r, s] += product * basis[j, s]
    return spread


@internal
def _inverse_form(vector: Floats, solution: Floats, matrix: Floats) -> float:
    """Return vector' (B' matrix B)⁻¹ vector."""
    count = len(vector)
    inverse, status = eliminate(_spread(solution, matrix), np.empty((0, count)))
    form = 0.0 if status < SINGULAR else math.nan
    for r in range(count):
        for s in range(count):
            form += vector[r] * inverse[r, s] * vector[s]
    return form


@deferred
def _decompose(score: Floats, curvature: Floats, variance: Floats, jacobian: Floats) -> ScoreParts:
    """With W and B from `eliminate`, S'WS is the nuisance part and B'S the efficient score."""
    count = len(jacobian)
    solution, status = eliminate(curvature, jacobian)
    if status >= SINGULAR:
        return ScoreParts(math.nan, math.nan, math.nan, math.nan, math.nan)
    nuisance, efficient = _split_score(score, solution)
    if not count:
        return ScoreParts(nuisance, 0.0, 0.0, 1.0, 0.0)

    # The factor needs only the efficient score's direction, and any serves if that score is zero.
    length, direction = 0.0, np.empty(count)
    for r in range(count):
        length = max(length, abs(efficient[r]))
    for r in range(count):
        direction[r] = efficient[r] / length if length else 1.0
    plain = _inverse_form(direction, solution, curvature)
    robust = plain if variance is curvature else _inverse_form(direction, solution, variance)
    return ScoreParts(nuisance, plain * length**2, robust * length**2, robust / plain, efficient[0])


@deferred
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
