"""Combinations of a panel's columns, formed a few at a time.

A category's dummies are stored as one code for each row. Formed all at once, they would take
hundreds of times the memory of the fit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ecpanel.data import Panel
from ecpanel.data.tables.indicators import Indicators, combine_columns, other_places
from ecpanel.likelihood.sums.rows import indicators, totals_by
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.memory import piece_length, pieces

_PASSES = 3  # of the normal equations; the later ones win back the digits that the first loses
_DENSE_PIECES = 4  # each piece reads all the dense columns, so they are not cut finer than this


@dataclass(frozen=True, eq=False)
class Columns:
    """The c columns `mixture` @ the stored ones, which are `dense` and the dummies of `sets`."""

    mixture: Floats  # (c, stored)
    dense: Floats  # (d, n)
    sets: tuple[Indicators, ...] = ()

    @classmethod
    def of(cls, panel: Panel) -> Columns:
        """Return [X y] as the user gave it."""
        return cls(np.eye(len(panel.names) + 1), panel.dense, panel.sets)

    @classmethod
    def working(cls, panel: Panel, triangle: Floats) -> Columns:
        """Return `triangle` @ [X y], for a lower triangle that makes it well conditioned.

        The dense ones among them are stored as they come out, so that no later sum cancels.
        """
        places, stored = other_places(panel.dense, panel.sets), np.eye(len(triangle))
        stored[places] = triangle[places]
        mixture = solve_triangular(stored, triangle.T, trans="T", lower=True).T
        mixture[places] = np.eye(len(triangle))[places]
        return cls(mixture, panel.combine(triangle[places]), panel.sets)

    def __len__(self) -> int:
        return len(self.mixture)

    def __getitem__(self, chosen: slice | list[int]) -> Columns:
        return replace(self, mixture=self.mixture[chosen])

    @property
    def nobs(self) -> int:
        """The number of rows, n."""
        return self.dense.shape[1]

    def mixed(self, weights: Floats) -> Columns:
        """Return `weights` @ these columns, still unformed."""
        return replace(self, mixture=weights @ self.mixture)

    def combine(self, weights: Floats) -> Floats:
        """Form `weights` @ these columns, for one vector of weights or a few."""
        return combine_columns(weights @ self.mixture, self.dense, self.sets)

    def form(self) -> Floats:
        """Form them all, as (c, n)."""
        return combine_columns(self.mixture, self.dense, self.sets)

    def parts(self) -> Iterator[slice]:
        """Yield stretches of as many columns as may be formed at once."""
        return pieces(len(self), max(piece_length(self.nobs), len(self.dense) // _DENSE_PIECES))

    def formed(self) -> Iterator[Floats]:
        """Form them a stretch at a time."""
        return (self[part].form() for part in self.parts())

    def dot(self, vectors: Floats) -> Floats:
        """Return the products of v vectors, given as (v, n), with these columns: (v, c)."""
        products = np.empty((len(vectors), self.mixture.shape[1]))
        products[:, other_places(self.dense, self.sets)] = vectors @ self.dense.T
        for own in self.sets:
            products[:, own.places] = totals_by(own.codes, len(own.places) + 1, vectors)[:, :-1]
        return products @ self.mixture.T

    def cross(self, operator: Callable[[Floats], Floats] = np.asarray) -> Floats:
        """Return M'AM, where M is these columns and `operator` multiplies by the symmetric A."""
        cross = np.empty((len(self), len(self)))
        for part in self.parts():
            cross[part] = self.dot(operator(self[part].form()))
        return (cross + cross.T) / 2

    def inverse(self) -> Floats:
        """Return (M'M)⁻¹."""
        return np.asarray(np.linalg.inv(self.cross()), float)

    def regress(self, targets: Floats, inverse: Floats) -> tuple[Floats, Floats]:
        """Return the slopes and residuals of (t, n) targets, given this `inverse()`."""
        slopes, residuals = np.zeros((len(targets), len(self))), targets
        for _ in range(_PASSES):
            slopes += self.dot(residuals) @ inverse
            residuals = targets - self.combine(slopes)
        return slopes, residuals

    def stored(self) -> sparse.csr_array:
        """Return the stored columns, as (n, stored)."""
        blocks, places = [sparse.csr_array(self.dense.T)], [other_places(self.dense, self.sets)]
        for own in self.sets:
            blocks.append(indicators([own.codes], [len(own.places) + 1])[:, :-1])
            places.append(own.places)
        return sparse.csr_array(sparse.hstack(blocks))[:, np.argsort(np.concatenate(places))]
