"""The face of the cone on which a singular covariance matrix of effects lies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ecpanel.likelihood.domain import ParameterBlock
from ecpanel.likelihood.parameters import Parameters
from ecpanel.lrc.hypotheses.faces import gradient_matrix
from ecpanel.lrc.objective import Point
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import congruence, entries_of, spectrum


class Face(NamedTuple):
    """The directions that no bound stops, as columns, and what the face's curvature adds in them.

    With it, the observed information is the Hessian in any smooth coordinates of the face, such as
    a Cholesky factor's entries.
    """

    directions: Floats
    curvature: Floats


def effect_places(blocks: Sequence[ParameterBlock]) -> Iterator[tuple[int, range, slice]]:
    """Yield each group's factor, its terms, and its place among the covariance's parameters."""
    first = 0
    for block in blocks:
        if block.factor is not None:
            yield block.factor, block.terms, slice(first, first + len(block.names))
        first += len(block.names)


def _along_face(matrix: Floats, score: Floats) -> Face:
    """Return the face that keeps a matrix's rank.

    With range U, eigenvalues D and null space N, a step U B N' + N B'U' keeps the rank only with
    N B'D⁻¹B N' beside it. That term meets the score, which is not zero across the face.
    """
    sizes, axes = spectrum(matrix)
    rows, columns = np.transpose(entries_of(len(matrix)))
    directions = congruence(axes)
    pull = 2 * gradient_matrix(score @ directions, 0, len(matrix))  # along the axes

    null = sizes == 0  # these come first, so in a mixed entry it is the row that is null
    mixed = null[rows] & ~null[columns]
    inverse = np.divide(mixed, sizes[columns], out=np.zeros(len(rows)), where=mixed)
    added = -pull[np.ix_(rows, rows)] * np.equal.outer(columns, columns) * np.outer(inverse, mixed)
    free = ~null[columns]
    return Face(directions[:, free], added[np.ix_(free, free)])


def face_of(parameters: Parameters, estimate: Point) -> Face:
    """Return the face on which an estimate lies, in all the parameters."""
    count, matrices = parameters.coefficients.stop, parameters.effect_matrices(estimate.theta)
    faces = [(np.eye(count), np.zeros((count, count)))]
    for factor, terms, place in effect_places(parameters.blocks):
        own = matrices[factor][np.ix_(terms, terms)]
        faces.append(_along_face(own, estimate.score[count:][place]))
    free = (estimate.theta > parameters.bounds[0])[parameters.resid :]
    faces.append((np.eye(len(free))[:, free], np.zeros((free.sum(), free.sum()))))
    return Face(*(block_diag(*parts) for parts in zip(*faces, strict=True)))
