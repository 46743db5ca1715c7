"""Errors with any covariance in the fit's rows, by a dense matrix for each entity."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ecpanel.covariance.row_errors import Forecast, RowErrors, Uncertainty, VariancePart
from ecpanel.likelihood.sums.rows import Rows, order_in_time
from ecpanel.likelihood.units.parts import Covariances, Errors
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.matrices import inverse_factors
from ecpanel.numerics.memory import check_memory, piece_length, pieces

_LONGEST = 3000  # rows of an entity whose matrix is formed
_FILTER_FROM = 1e6  # entries of all those matrices, from which a filter is the quicker


class EntityErrors(RowErrors):
    """Products with the precision take linear time if the structure can filter a series."""

    def __init__(self, rows: Rows, errors: Errors, values: Floats, count: int) -> None:
        """The first `count` of the structure's `values` are variances."""
        super().__init__(rows)
        assert errors.step is not None and rows.position is not None
        self._errors, self._variances = errors, count
        self._values, self._position = values, rows.position
        self._step = errors.step
        self._order, gaps, link = order_in_time(rows, errors.step)
        self._lengths, self._roots = np.bincount(rows.codes[0]), np.sqrt(self.weights)
        self._starts = np.cumsum(self._lengths) - self._lengths
        self._filter = None
        if errors.series and np.square(self._lengths, dtype=float).sum() > _FILTER_FROM:
            self._filter = errors.series(np.empty((len(link), 0)), gaps[link], 0)

    def _at(self, first: Floats, second: Floats) -> Covariances:
        """Return the covariances at pairs of positions. Their distance may be all that matters."""
        if self._errors.stationary:
            first, second = np.abs(first - second), np.zeros(len(first))
        return self._errors.covariance(first / self._step, second / self._step, self._values)

    def _covariances(self) -> Iterator[tuple[Integers, Floats]]:
        """Yield the (N, T) rows of the entities of each length, and R and its derivatives there."""
        if self._lengths.max() > _LONGEST:
            raise EcpanelError(
                f"With these errors, this needs a matrix for each entity, and one has "
                f"{self._lengths.max():,} rows; the limit is {_LONGEST:,}. Use errors='ar1'."
            )
        check_memory(
            20.0 * np.square(self._lengths).sum(), "The errors' matrices", "Use fewer rows"
        )
        for length in np.unique(self._lengths):
            rows = self._order[self._starts[self._lengths == length, None] + np.arange(length)]
            position = self._position[rows]
            first, second = np.broadcast_arrays(position[:, :, None], position[:, None, :])
            found = self._at(first.ravel(), second.ravel())
            yield rows, np.vstack([found.value, found.gradient]).reshape(-1, *first.shape)

    def _assembled(self, blocks: list[tuple[Integers, Floats]]) -> sparse.csr_array:
        left = np.concatenate([np.repeat(rows, rows.shape[1]) for rows, _ in blocks])
        right = np.concatenate([np.tile(rows, rows.shape[1]).ravel() for rows, _ in blocks])
        values = np.concatenate([matrices.ravel() for _, matrices in blocks])
        return sparse.csr_array((values, (left, right)))

    @cached_property
    def _whitener(self) -> sparse.csr_array:
        pairs = self._covariances()
        blocks = [(rows, inverse_factors(own[0])) for rows, own in pairs]
        return self._assembled(blocks) @ sparse.diags_array(self._roots)

    @cached_property
    def precision(self) -> sparse.csr_array:
        """The inverse of the covariance."""
        blocks = [(rows, np.linalg.inv(own[0])) for rows, own in self._covariances()]
        roots = sparse.diags_array(self._roots)
        return (roots @ self._assembled(blocks) @ roots).tocsr()

    def _filtered(self, columns: Floats, whole: bool) -> Floats:
        assert self._filter is not None
        found = np.empty_like(columns)
        ordered = np.ascontiguousarray((columns * self._roots).T[self._order])
        found[:, self._order] = self._filter.transform(self._values, ordered, whole).T
        return found

    def weigh(self, columns: Floats) -> Floats:
        """Return columns, given as (c, n), times the precision."""
        if self._filter is None:
            return (self.precision @ columns.T).T
        return self._filtered(columns, True) * self._roots

    def weigh_dummies(self, dummies: sparse.csr_array) -> sparse.csr_array:
        """Return the precision times sparse columns. A long series has fewer of them than rows."""
        if self._lengths.max() < dummies.shape[1]:
            return super().weigh_dummies(dummies)
        return sparse.csr_array(self.weigh(dummies.T.toarray()).T)

    def whiten(self, columns: Floats) -> Floats:
        """Return the innovations, over their spread."""
        if self._filter is None:
            return (self._whitener @ columns.T).T
        return self._filtered(columns, False)

    def colour(self, columns: Floats) -> Floats:
        """Undo that."""
        blocks = [(rows, np.linalg.cholesky(own[0])) for rows, own in self._covariances()]
        return super().colour((self._assembled(blocks) @ columns.T).T)

    def forecast(self, entity: Integers, position: Floats | None, weights: Floats) -> Forecast:
        """Regress each new error on all its entity's. One in a cell that the fit has is fresh."""
        times = np.zeros(1) if position is None else position
        times = np.nan_to_num(times) if self._errors.stationary else times
        known = ~np.isnan(times)
        variance = np.full(len(times), np.nan)
        variance[known] = self._at(times[known], times[known]).value
        variance = variance / weights
        if position is None:
            return Forecast(sparse.csr_array((len(entity), len(self.weights))), variance)
        sizes = np.where((entity >= 0) & ~np.isnan(position * weights), self._lengths[entity], 0)
        check_memory(8 * sizes.sum(), "The forecasts", "Predict a part of the rows at a time")
        ends, new = np.append(0, np.cumsum(sizes)), np.repeat(np.arange(len(sizes)), sizes)
        old = self._order[self._starts[entity[new]] + np.arange(len(new)) - ends[new]]
        covariance = self._at(self._position[old], position[new]).value
        covariance /= self._roots[old] * np.sqrt(weights[new])
        covariance *= ~np.isin(new, new[self._position[old] == position[new]])

        # One column serves a new row of every entity.
        order = np.argsort(entity, kind="stable")
        turn, slopes = np.empty(len(entity), int), np.empty(len(new))
        turn[order] = np.arange(len(order)) - np.searchsorted(entity[order], entity[order])
        for part in pieces(turn[new].max(initial=-1) + 1, piece_length(len(self.weights))):
            now = np.flatnonzero((part.start <= turn[new]) & (turn[new] < part.stop))
            cells = turn[new[now]] - part.start, old[now]
            columns = np.zeros((part.stop - part.start, len(self.weights)))
            columns[cells] = covariance[now]
            slopes[now] = self.weigh(columns)[cells]
        carried = sparse.csr_array((slopes, old, ends), shape=(len(entity), len(self.weights)))
        return Forecast(carried, variance - np.bincount(new, slopes * covariance, len(entity)))

    @cached_property
    def _parts(self) -> list[VariancePart]:
        """One for each parameter."""
        found = [(rows, own[1:] @ np.linalg.inv(own[0])) for rows, own in self._covariances()]
        before, after = (sparse.diags_array(self._roots**power) for power in (-1, 1))
        each = ([(rows, own[a]) for rows, own in found] for a in range(len(self._values)))
        owner = np.zeros(len(self.weights), int)
        return [VariancePart((before @ self._assembled(b) @ after).tocsr(), owner, 1) for b in each]

    def variance_parts(self) -> list[VariancePart]:
        """Return one for each variance."""
        return self._parts[: self._variances]

    def scores(self, remainder: Floats, uncertainty: Uncertainty) -> tuple[Integers, Floats]:
        """Return every row's part of the score for each parameter beside the variances."""
        moments = (self.moments(p, remainder, uncertainty) for p in self._parts[self._variances :])
        scores = [(squares - expected) / 2 for squares, expected in moments]
        return np.arange(len(remainder)), np.reshape(scores, (-1, len(remainder)))
