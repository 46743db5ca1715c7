"""Newton's model of a function along a face of a cone of positive semidefinite matrices.

A step Δ from a singular Γ keeps its rank only with a second-order move across the face, against the
cone's multiplier Λ. That adds 2 tr(ΛΔΓ⁺Δ) to the curvature, which is often indefinite without it.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import Cones, congruence, null_axes, places_of, principal_axes, unpack

_STIFF = 10.0  # a multiple of the curvature that keeps a step on a face
# The share of Λ that moves from the score to the curvature. The rest presses the step against the
# cone, and the projection then supplies its part of the curvature.
_MOVED = 0.95


def follow_faces(
    score: Floats,
    curvature: Floats,
    expected: Floats,
    theta: Floats,
    target: Floats,
    reaction: Floats,
    cones: Cones,
) -> None:
    """Change the score and the curvature to suit each face that holds both `theta` and `target`.

    `reaction` holds the multipliers at `target`. Across a face the curvature is stiffened, which a
    step along the face meets only at fourth order.
    """
    if cones is None:
        return
    for first, order in cones:
        matrix, ahead = unpack(theta, first, order), unpack(target, first, order)
        zeros, places = len(null_axes(matrix)), places_of(order)
        if not zeros or len(null_axes(ahead)) < zeros:
            continue
        values, axes = principal_axes(matrix)
        # A tiny variance that is about to grow must not jam the step.
        sizes = np.maximum(values, np.sum(axes @ ahead * axes, axis=1))[zeros:]
        # For axes u and v, a row of `gauges` gives u'Γv, and one of `moves` changes that alone.
        gauges, moves = congruence(axes), congruence(axes.T).T
        span = slice(first, first + len(moves))
        block, pushes = curvature[span, span], _MOVED * (moves @ reaction[span])
        for r, s in combinations_with_replacement(range(zeros), 2):
            gauge, move, push = gauges[places[r, s]], moves[places[r, s]], pushes[places[r, s]]
            stiffness = move @ expected[span, span] @ move + abs(move @ block @ move)
            bend = gauges[places[r, zeros:]].T * (push / sizes) @ gauges[places[s, zeros:]]
            block += _STIFF * stiffness * gauge[:, None] * gauge + bend + bend.T
            score[span] += push * gauge
