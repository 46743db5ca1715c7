"""Which columns are linear combinations of earlier ones, read off the R of their QR decomposition.

Columns count as dependent if, each scaled to length one, they have a negligible singular value.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ecpanel.numerics.compiled import Floats, Integers

_COLLINEAR = 1e-13  # the largest singular value that is negligible
# The search is a little stricter than the check, so that rounding cannot make them disagree: it
# finds a column whenever the check fails, and the columns that it keeps pass the check.
_KEPT = 2 * _COLLINEAR
_INVOLVED = 1e-9  # a smaller share of a relation is rounding error, and its column is not named
_ROUNDING = 16 * np.finfo(float).eps  # of a relation of length one


@dataclass(frozen=True, eq=False)
class Dependence:
    """The r independent and the d dependent columns among k, scaled by `lengths`."""

    lengths: Floats  # (k,), with 1 for a column of zeros
    kept: Integers  # (r,)
    dependent: Integers  # (d,)
    relations: Floats  # (d, k): for each dependent column, a unit vector that the rows annihilate
    slack: Floats  # (d,): how nearly they do
    whitener: Floats  # (r, r): the triangular map that makes the kept columns orthonormal

    def first_relation(self) -> list[int]:
        """Return the columns that the first dependent column is made of, and then that column."""
        column = int(self.dependent[0])
        return [*np.flatnonzero(np.abs(self.relations[0, :column]) > _INVOLVED).tolist(), column]

    def broken_by(self, values: Floats, nobs: int, error: float = 0.0) -> Integers:
        """Return the (row, relation) pairs at which (k, m) new values leave the rows' span.

        The allowance grows with a row's leverage, as the relations' own error does. With a
        constant it is at least `slack`, which none of the `nobs` original rows can exceed. It
        also allows for a relative `error` in the values.
        """
        scaled = values.T / self.lengths
        reach = math.sqrt(nobs) * np.linalg.norm(scaled[:, self.kept] @ self.whitener, axis=1)
        allowed = np.outer(reach, self.slack)
        allowed += error * np.abs(scaled) @ np.abs(self.relations.T) if error else 0.0
        return np.argwhere(np.abs(scaled @ self.relations.T) > allowed)


class CollinearError(Exception):
    """The columns of [X y] are linearly dependent."""

    def __init__(self, dependence: Dependence) -> None:
        self.dependence = dependence


def _scaled(triangle: Floats) -> tuple[Floats, Floats]:
    lengths = np.hypot.reduce(triangle, axis=0)
    lengths[lengths == 0] = 1.0
    return triangle / lengths, lengths


def has_full_rank(triangle: Floats) -> bool:
    """Tell whether the columns with this R are independent."""
    return bool(np.linalg.svd(_scaled(triangle)[0], compute_uv=False)[-1] > _COLLINEAR)


def check_rank(triangle: Floats) -> None:
    """Raise a `CollinearError` unless the columns with this R are independent."""
    if not has_full_rank(triangle):
        raise CollinearError(find_dependence(triangle))


def whitener(triangle: Floats, nobs: int) -> Floats:
    """Return the triangular map that makes columns with this R orthogonal, of mean square one."""
    signs = np.diag(np.sign(np.diag(triangle)))
    return solve_triangular(triangle, signs, check_finite=False) * math.sqrt(nobs)


def _reflect(block: Floats) -> None:
    """Apply the Householder reflection that gathers the first column into its top entry."""
    normal = block[:, 0].copy()
    normal[0] += math.copysign(np.linalg.norm(normal), normal[0])
    block -= np.outer(normal, normal @ block * (2 / (normal @ normal)))


def find_dependence(triangle: Floats) -> Dependence:
    """Go through the columns once, keeping each that leaves the kept ones independent.

    A small diagonal entry of R is not the test, for powers of a variable can be dependent without
    one. With W the inverse of the kept columns' R, their singular values exceed τ if and only if
    I − τ²WW' is positive definite. A further column w of W leaves it so if τ²w'(I + ZZ')w < 1,
    where I + ZZ' is the inverse of that matrix. W and Z grow by one column at a time.
    """
    work, lengths = _scaled(triangle)
    factor = np.eye(len(work), order="F")  # the kept columns' R, padded with the identity
    inverse, growth = np.zeros((2, *work.shape))  # W' and Z'
    relations, slack = np.zeros(work.shape), np.zeros(len(work))
    kept: list[int] = []
    for column in range(len(work)):
        rank = len(kept)
        # The combination that leaves only what the kept columns cannot fit; w is this / distance.
        # It is solved for, since a product with W would leave a residual far above rounding.
        fitted = np.append(work[:rank, column], np.zeros(len(work) - rank))
        relation = np.append(-solve_triangular(factor, fitted, check_finite=False)[:rank], 1.0)
        distance = np.linalg.norm(work[rank : column + 1, column])
        earlier = growth[:rank, : rank + 1]
        grown = relation + earlier @ relation @ earlier
        margin = (distance / _KEPT) ** 2 - relation @ grown
        if margin > 0:
            _reflect(work[rank : column + 1, column:])
            factor[: rank + 1, rank] = work[: rank + 1, column]
            inverse[rank, : rank + 1] = relation / work[rank, column]
            growth[rank, : rank + 1] = grown / math.sqrt(margin)
            kept.append(column)
        else:
            # A product with W errs by rounding times the kept columns' condition number, which
            # `slack` does not allow for. Back substitution errs by rounding alone.
            if rank:
                relation[:-1] = solve_triangular(work[:rank, kept], -work[:rank, column])
            size = np.linalg.norm(relation)
            relations[column, [*kept, column]] = relation / size
            # A column of zeros has no units in which another value could be small.
            slack[column] = distance / size + _ROUNDING * triangle[:, column].any()
    dependent = np.setdiff1d(np.arange(len(work)), kept)
    to_orthonormal = inverse[: len(kept), : len(kept)].T.copy()
    return Dependence(
        lengths,
        np.array(kept, int),
        dependent,
        relations[dependent],
        slack[dependent],
        to_orthonormal,
    )
