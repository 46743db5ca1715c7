"""The CR2 covariance of Bell and McCaffrey (2002), and the F test of Pustejovsky and Tipton (2018).

Residuals are smaller than the errors that they stand for. CR2 stretches each cluster's, so that the
sandwich is unbiased if the fitted model is right, and takes its degrees of freedom from that model.

The effects that cross the clusters join the regressors, with their variances as a prior. Given
them, the clusters are independent. In units of the residual variance, U = [X, crossing dummies
times their ratios' roots] has coefficients of covariance M, and cluster g has errors of covariance
Θ_g, whose residuals have Θ_g − U_g M U_g'. X is taken as it is stored, so that a cluster
touches only its own dummies.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ecpanel.lrc.small_sample import Approximation
from ecpanel.messages import EcpanelError, warn
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.memory import check_memory, piece_length, pieces
from ecpanel.postfit.effects.equations import Effects, Factor
from ecpanel.postfit.effects.loadings import design
from ecpanel.postfit.lazy_columns import Columns
from ecpanel.vcov.cluster_pairs import Influence, expected_sum, tile_side, total_variance
from ecpanel.vcov.sandwich import Groups

_FITTED = 1e-9  # residuals with this share of their errors' variance are fitted exactly
_UNBIASED = 0.9  # the least share of a variance that the clusters may be expected to show
_MOST_COLUMNS = 5000  # of U, or in one cluster
_REMEDY = "Leave out calibration=, or choose other clusters"


class _Cluster(NamedTuple):
    """A cluster in r orthonormal coordinates, in which its errors' own covariance is the identity.

    They span its columns of U, its nested dummies and its residual. Nothing else is stretched, so
    a cluster of any number of rows costs no more than those columns do.
    """

    used: Integers  # (u,) the columns of U that it touches
    design: Floats  # (r, u): Θ^-½ U
    residual: Floats  # (r,): Θ^-½ times the residual
    theta: Floats  # (r,): the coordinates make Θ diagonal

    @classmethod
    def of(cls, touched: Integers, gram: Floats, rows: int, columns: tuple[int, int]) -> _Cluster:
        """Factor the cross-product of [U, nested dummies, residual]; `columns` end two parts."""
        lengths = np.sqrt(np.diag(gram))
        units = np.where(lengths > 0, lengths, 1.0)
        values, vectors = np.linalg.eigh(gram / np.outer(units, units))
        coordinates = np.sqrt(values[-rows:].clip(0))[:, None] * vectors[:, -rows:].T * lengths
        first, second = np.searchsorted(touched, columns)
        nested = coordinates[:, first:second]
        theta, axes = np.linalg.eigh(np.eye(len(nested)) + nested @ nested.T)
        whitened = axes.T @ coordinates / np.sqrt(theta)[:, None]
        residual = whitened[:, second:].sum(axis=1)  # one of exact zeros is not among the touched
        return cls(touched[:first], whitened[:, :first], residual, theta)

    def stretch(self, spread: Floats) -> Floats:
        """Return Θ^-½ A Θ^½, where A is the symmetric matrix that restores the variance."""
        hat = self.design @ spread[np.ix_(self.used, self.used)] @ self.design.T
        shares, axes = np.linalg.eigh(np.eye(len(hat)) - hat)
        root = axes[:, shares > _FITTED] * np.sqrt(shares[shares > _FITTED])
        left, singular, _ = np.linalg.svd(self.theta[:, None] * root, full_matrices=False)
        return left / singular @ left.T * self.theta


class _Batch(NamedTuple):
    """Some clusters of one shape, stacked."""

    used: Integers  # (g, u)
    design: Floats  # (g, r, u)
    residual: Floats  # (g, r)
    stretch: Floats  # (g, r, r)

    def scores(self, exposure: Floats) -> tuple[Floats, Influence]:
        """Return the clusters' scores, as (g, q), and the factors of their covariances."""
        left = self.stretch.swapaxes(1, 2) @ (self.design @ exposure[self.used])
        scores = np.einsum("gr,grq->gq", self.residual, left)
        if left.shape[1] <= left.shape[2]:
            return scores, Influence(left, self.design, self.used)
        axes, left = np.linalg.qr(left)  # q coordinates are enough
        return scores, Influence(left, axes.swapaxes(1, 2) @ self.design, self.used)


def _batches(clusters: list[_Cluster], spread: Floats) -> Iterator[_Batch]:
    """Stack the clusters, as many at a time as make one piece of work."""
    by_shape: dict[tuple[int, ...], list[_Cluster]] = {}
    for cluster in clusters:
        by_shape.setdefault(cluster.design.shape, []).append(cluster)
    for shape, alike in by_shape.items():
        for part in pieces(len(alike), piece_length(max(shape) * max(len(spread), tile_side()))):
            fields = ((c.used, c.design, c.residual, c.stretch(spread)) for c in alike[part])
            yield _Batch(*map(np.array, zip(*fields, strict=True)))


def _check_size(columns: int) -> None:
    if columns > _MOST_COLUMNS:
        raise EcpanelError(
            f"The CR2 covariance would need matrices of order {columns:,}; the limit is "
            f"{_MOST_COLUMNS:,} regressors and levels, across the clusters or within one. "
            f"{_REMEDY}."
        )


def _grams(
    effects: Effects, groups: Groups, columns: sparse.csr_array
) -> Iterator[tuple[Integers, Floats]]:
    """Yield the columns that each cluster touches, and their weighted cross-product within it."""
    order = np.argsort(groups.codes, kind="stable")
    columns, precision = columns[order], effects.errors.precision[order][:, order]
    width, cluster = columns.shape[1], np.repeat(groups.codes[order], np.diff(columns.indptr))
    touched, place = np.unique(
        cluster.astype(np.int64) * width + columns.indices, return_inverse=True
    )
    ends = np.searchsorted(touched, width * np.arange(groups.size + 1))
    sizes, nobs = np.diff(ends), np.bincount(groups.codes)
    _check_size(largest := int(sizes.max()))
    check_memory(3.0 * np.minimum(sizes, nobs) @ sizes, "The CR2 covariance", _REMEDY)
    apart = sparse.csr_array((columns.data, place, columns.indptr))
    starts = np.append(0, np.cumsum(nobs))
    for some in pieces(groups.size, piece_length(largest**2)):
        rows, own = slice(starts[some.start], starts[some.stop]), ends[some.start : some.stop + 1]
        block = apart[rows, own[0] : own[-1]]
        grams = (block.T @ (precision[rows, rows] @ block)).tocsr()
        for first, last in pairwise(own):
            span = slice(first - own[0], last - own[0])
            yield touched[first:last] % width, grams[span, span].toarray()


def _scaled_dummies(factor: Factor) -> sparse.csr_array:
    """Return the columns of Z whose effects vary, times the roots of their ratios."""
    own, varying = factor.loadings, factor.ratios > 0
    if not varying.any():
        return sparse.csr_array((len(own.codes), 0))
    return design([own._replace(slopes=np.sqrt(factor.ratios[varying, None]) * own.terms[varying])])


def _entry_slopes(factor: Factor, exposure: Floats, entries: Integers) -> Floats:
    """Return the derivatives of a crossing factor's part of the covariance in its own entries."""
    varying = factor.ratios > 0
    principal = exposure.reshape(varying.sum(), factor.loadings.levels, -1)
    given = np.tensordot(factor.axes[:, varying] / np.sqrt(factor.ratios[varying]), principal, 1)
    halves = np.array([given[i].T @ given[j] / (1 + (i == j)) for _, i, j in entries])
    return halves + halves.swapaxes(1, 2)


class CR2:
    """The covariance for `columns` [X, residual].

    `ratio_spread` is that of the effects' estimated parameters, over the residual variance, and
    `entries` has the factor, row and column of each.
    """

    def __init__(
        self,
        effects: Effects,
        groups: Groups,
        columns: Columns,
        resid: float,
        ratio_spread: Floats,
        entries: Integers,
    ) -> None:
        count, dummies = len(columns) - 1, [*map(_scaled_dummies, effects.factors)]
        crossing = [factor for factor in groups.crossing if dummies[factor].shape[1]]
        ends = np.cumsum([count, *(dummies[factor].shape[1] for factor in crossing)])
        _check_size(size := int(ends[-1]))
        residual = groups.own_errors(effects, effects.split(columns[-1:].form()))
        parts = [
            columns.stored()[:, :count],
            *(dummies[f] for f in (*crossing, *groups.nested)),
        ]
        stacked = sparse.csr_array(sparse.hstack([*parts, sparse.csr_array(residual[:, None])]))
        grams = zip(_grams(effects, groups, stacked), np.bincount(groups.codes), strict=True)
        spans = size, stacked.shape[1] - 1
        clusters = [_Cluster.of(*gram, nobs, spans) for gram, nobs in grams]

        precision = np.diag((np.arange(size) >= count).astype(float))
        for cluster in clusters:
            precision[np.ix_(cluster.used, cluster.used)] += cluster.design.T @ cluster.design
        self._spread, self._resid = np.linalg.inv(precision), resid
        self._root = np.linalg.cholesky(self._spread)
        self._batches = list(_batches(clusters, self._spread))
        self._mixture, self._count = columns.mixture[:-1, :-1], groups.size
        self._crossing = [
            (effects.factors[factor], slice(*span), entries[entries[:, 0] == factor])
            for factor, span in zip(crossing, pairwise(ends), strict=True)
        ]
        self._noise = ratio_spread[np.ix_(*[np.isin(entries[:, 0], crossing)] * 2)]

    def __call__(self, rows: Floats) -> Approximation:
        """Match the estimate's total variance with that of a Wishart matrix."""
        q, coordinates = len(rows), sum(batch.residual.size for batch in self._batches)
        work = f"CR2 for {q:,} restrictions on {self._count:,} clusters"
        check_memory(2 * q * min(coordinates, q * self._count), work, _REMEDY)
        rows = solve_triangular(self._mixture, rows.T, lower=True).T  # on the stored columns
        exposure = self._spread[:, : rows.shape[1]] @ rows.T
        model_root = np.linalg.cholesky(rows @ exposure[: rows.shape[1]])
        exposure = np.linalg.solve(model_root, exposure.T).T  # so that the model's covariance is I
        estimate, influences = np.zeros((q, q)), []
        for batch in self._batches:
            scores, influence = batch.scores(exposure)
            estimate += scores.T @ scores
            influences.append(influence)
        crossing = exposure[rows.shape[1] :].T @ exposure[rows.shape[1] :]
        estimate += self._resid * crossing

        shares, axes = np.linalg.eigh(expected_sum(influences, self._root) + crossing)
        eta = 0.0
        if shares[0] > _FITTED:
            unit = (axes / np.sqrt(shares)).T
            influences = [own._replace(left=own.left @ unit.T) for own in influences]
            total = total_variance(influences, self._root)
            each = (_entry_slopes(f, exposure[span], own) for f, span, own in self._crossing)
            slopes = unit @ np.concatenate([np.empty((0, q, q)), *each]) @ unit.T
            eta = q * (q + 1) / (total + np.einsum("ab,aij,bji", self._noise, slopes, slopes))
        if eta <= q - 1:
            raise EcpanelError(
                f"{self._count:,} clusters cannot estimate the covariance of "
                f"{'this coefficient' if q == 1 else f'these {q} restrictions'}: too few of them "
                "bear on it. Test fewer at once, and none that rests on a single cluster."
            )
        if shares[0] < _UNBIASED:
            warn(
                "A tested coefficient rests partly on a single cluster, whose errors its residuals "
                "cannot show, so its CR2 standard error is too small. Do not rely on that test."
            )
        covariance = model_root @ estimate @ model_root.T
        return Approximation(covariance, float(eta - q + 1), float((eta - q + 1) / eta))
