"""AR(1) errors in the fit's rows: their precision, innovations, forecasts and scores."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from ecpanel.covariance.ar1.correlation import DIFFERENCE, SUM, pairs_at
from ecpanel.covariance.row_errors import Forecast, RowErrors, Uncertainty
from ecpanel.likelihood.sums.rows import Rows, order_in_time
from ecpanel.numerics.compiled import Floats, Integers


class SerialErrors(RowErrors):
    """AR(1) errors, whose precision is a sum of two squares for each pair of consecutive rows."""

    def __init__(self, rows: Rows, rho: float, unit: int) -> None:
        super().__init__(rows)
        self._rho, self._unit, self._order = rho, unit, order_in_time(rows, unit)
        order, gaps, link = self._order
        self._pairs, inner = pairs_at(rho, gaps), np.flatnonzero(link)
        # by pair
        self._link, self._later, self._earlier = link[inner], order[inner], order[inner - 1]
        roots = sparse.diags_array(np.sqrt(self.weights), format="csr")
        later, earlier = roots[self._later], roots[self._earlier]
        self._squares = {DIFFERENCE: later - earlier, SUM: later + earlier}  # of shape (pairs, n)
        neighbours = np.bincount(np.append(self._later, self._earlier), minlength=len(order))
        self._ends = self.weights * (1.0 - neighbours / 2)

    def _scales(self, square: int, derivative: int = 0) -> Floats:
        """Return each pair's factor for one of its squares, or that factor's derivative in ρ."""
        return self._pairs.scales[derivative, self._link, square]

    @cached_property
    def precision(self) -> sparse.csr_array:
        """The inverse of the covariance."""
        parts = (
            rows.T @ rows.multiply(self._scales(square)[:, None])
            for square, rows in self._squares.items()
        )
        return sum(parts, sparse.diags_array(self._ends)).tocsr()

    def weigh(self, columns: Floats) -> Floats:
        """Return columns, given as (c, n), times the precision."""
        weighted = columns * self._ends
        for square, rows in self._squares.items():
            weighted += (rows.T @ (rows @ columns.T * self._scales(square)[:, None])).T
        return weighted

    def whiten(self, columns: Floats) -> Floats:
        """Return the innovations, as in the Prais-Winsten transformation."""
        white, phi = super().whiten(columns), self._pairs.correlation[self._link]
        innovations = white[:, self._later] - phi * white[:, self._earlier]
        white[:, self._later] = innovations / np.sqrt(1.0 - phi**2)
        return white

    def colour(self, columns: Floats) -> Floats:
        """Undo that."""
        order, phi = self._order.rows, self._pairs.correlation[self._order.link]
        bands = np.ones(len(order)), np.roll(-phi, -1)
        errors = np.empty_like(columns)
        errors[:, order] = solve_banded(
            (1, 0), bands, (columns[:, order] * np.sqrt(1 - phi**2)).T
        ).T
        return super().colour(errors)

    def _neighbours(self, entity: Integers, position: Floats) -> tuple[Integers, Floats]:
        """Return each new row's nearest rows before and after, and its correlation with them.

        It is 0 where there is no such row, and for a new row in a cell that the fit has.
        """
        assert self.rows.position is not None
        order = self._order.rows
        entities, positions = self.rows.codes[0][order], self.rows.position[order].astype(float)
        known = (entity >= 0) & ~np.isnan(position)
        at = np.where(known, position, 0.0)
        after = np.searchsorted(entities + 1j * positions, entity + 1j * at)  # sorts as pairs do
        near = np.array([after - 1, after])
        inside = near.clip(0, len(order) - 1)
        same = known & (near == inside) & (entities[inside] == entity)
        distance = np.abs(positions[inside] - at) / self._unit
        same &= ~(same & (distance == 0)).any(axis=0)
        return order[inside], np.where(same, self._rho**distance, 0.0)

    def forecast(self, entity: Integers, position: Floats | None, weights: Floats) -> Forecast:
        """Regress each new error on its neighbours; given those, the other rows add nothing."""
        if position is None:
            return super().forecast(entity, position, weights)
        rows, phi = self._neighbours(entity, position)
        unexplained, joint = 1.0 - phi**2, 1.0 - phi.prod(axis=0) ** 2
        slopes = phi * unexplained[::-1] / joint * np.sqrt(self.weights[rows] / weights)
        slopes[phi == 0] = 0.0  # also where a weight is missing
        entries = slopes.T.ravel(), rows.T.ravel(), np.arange(0, rows.size + 1, 2)
        carried = sparse.csr_array(entries, shape=(len(entity), len(self.weights)))
        return Forecast(carried, unexplained.prod(axis=0) / joint / weights)

    def scores(self, remainder: Floats, uncertainty: Uncertainty) -> tuple[Integers, Floats]:
        """Give each pair's part of the score for ρ to its later row."""
        scores, entity = -self._pairs.logdet[1, self._link], self.rows.codes[0][self._later]
        for square, pairs in self._squares.items():
            moment = np.square(pairs @ remainder) + uncertainty(entity, pairs)
            scores -= self._scales(square, derivative=1) * moment
        return self._later, scores[None] / 2
