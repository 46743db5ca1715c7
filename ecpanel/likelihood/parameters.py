"""Each parameter's name, place and bounds, in the user's terms and in the likelihood's."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ecpanel.data.layout import Layout
from ecpanel.data.terms import pair_names
from ecpanel.likelihood.domain import (
    ParameterBlock,
    each_parameter,
    effect_entries,
    flat_directions,
)
from ecpanel.lrc.hypotheses.expressions import Expression, Parameter
from ecpanel.lrc.objective import Coordinates, Matrix
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import congruence, entries_of, places_of

_MOVED = 1e-7  # a smaller share of a flat direction is rounding error


class Named(NamedTuple):
    """A function of a structure's parameters that has a name of its own."""

    expression: Expression
    kind: str  # the heading of its table in a report


@dataclass(frozen=True, eq=False)
class Parameters:
    """The coefficients, the effects' variances, and the errors' variances and other parameters.

    The likelihood has those of the columns [X y] @ basis, with the effects ranked by their levels
    and each one's terms Z replaced by Z @ its turn.
    """

    layout: Layout
    basis: Floats
    blocks: tuple[ParameterBlock, ...]  # in the likelihood's order
    rotations: tuple[Floats, ...]  # by ranked factor; the turned terms of a group are orthonormal
    log_weight: float  # the sum of the weights' logarithms
    named: Mapping[str, Named] = field(default_factory=dict)

    def parameter(self, name: str) -> Parameter:
        """Return one of them, as a part of an expression."""
        return Parameter(self.names.index(name))

    def constant(self, reml: bool) -> float:
        """Return what turns the likelihood's value into lme4's, for the original columns."""
        scales = np.log(np.diag(self.basis))
        dof = self.layout.nobs - reml * (len(scales) - 1)
        constant = dof * (scales[-1] - 0.5 * math.log(2 * math.pi)) + 0.5 * self.log_weight
        return float(constant + reml * scales[:-1].sum())

    @cached_property
    def entries(self) -> Integers:
        """For each of the effects' parameters in the likelihood: its factor, row and column."""
        return effect_entries(self.blocks)

    def effect_matrices(self, theta: Floats) -> list[Floats]:
        """Return by ranked factor the covariance of its turned terms, at the likelihood's θ."""
        matrices = [np.zeros_like(turn) for turn in self.rotations]
        for (factor, i, j), value in zip(self.entries, theta[self.effects], strict=True):
            matrices[factor][i, j] = matrices[factor][j, i] = value
        return matrices

    @cached_property
    def matrices(self) -> tuple[Matrix, ...]:
        """The covariance matrices of correlated terms, in the likelihood's order."""
        found, start = [], self.coefficients.stop
        for block in self.blocks:
            if block.factor is not None and len(block.terms) > 1:
                factor = self.layout.ranked[block.factor]
                group = tuple(self.layout.terms_of(factor)[term] for term in block.terms)
                user = np.array([self.names.index(name, start) for name in block.names])
                turn = self.rotations[block.factor][np.ix_(block.terms, block.terms)]
                places = user[places_of(len(group))]
                found.append(Matrix(factor, places, turn, pair_names("corr", factor, group)))
        return tuple(found)

    @property
    def correlations(self) -> list[str]:
        """The names of the correlations in those matrices, in the user's order."""
        matrices = sorted(self.matrices, key=lambda matrix: matrix.places[0, 0])
        return [name for matrix in matrices for name in matrix.correlations]

    @property
    def derived(self) -> list[str]:
        """The names of all the functions that can be asked for as parameters are."""
        return [*self.correlations, *self.named]

    @cached_property
    def flat(self) -> Floats:
        """As rows, the directions of the likelihood's θ that the data do not identify."""
        return np.pad(flat_directions(self.blocks), ((0, 0), (self.coefficients.stop, 0)))

    @property
    def rank(self) -> int:
        """The number of parameters, less that of those directions."""
        return len(self.names) - len(self.flat)

    def moved_by_flat(self) -> tuple[str, ...]:
        """Name the variances, covariances and correlations that change in those directions."""
        if not len(self.flat):
            return ()
        changes = np.abs(self.coordinates.matrix @ self.flat.T)
        sizes = [np.linalg.norm(np.linalg.inv(turn), axis=0) for turn in self.rotations]
        for name, (factor, i, j) in zip(self.block_of, self.entries, strict=False):
            changes[self.names.index(name)] *= sizes[factor][i] * sizes[factor][j]  # without units
        moved = (changes > _MOVED * changes.max(axis=0)).any(axis=1)
        names = [self.names[place] for place in np.flatnonzero(moved)]
        for matrix in self.matrices:
            pairs = entries_of(len(matrix.turn))[len(matrix.turn) :]
            for name, pair in zip(matrix.correlations, pairs, strict=True):
                names += [name] * bool(moved[matrix.places[np.ix_(pair, pair)]].any())
        return tuple(names)

    def check_identifies(self, jacobian: Floats) -> None:
        """Raise unless the data identify the functions of θ that have this Jacobian."""
        lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
        if (np.abs(jacobian @ self.flat.T) > _MOVED * lengths).any():
            raise EcpanelError(
                f"The data do not identify {listing(self.layout.unidentified)}: many values fit "
                "equally well. Leave them out of the test or the interval."
            )

    @cached_property
    def block_of(self) -> dict[str, ParameterBlock]:
        """The block of each of the covariance's parameters, in the likelihood's order."""
        return each_parameter(self.blocks)

    @cached_property
    def error_names(self) -> tuple[str, ...]:
        """The names of the errors' parameters beside their variances."""
        return tuple(self.block_of)[len(self.layout.variance_names) :]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names, in the user's order."""
        return self.layout.names + self.layout.variance_names + self.error_names

    @property
    def is_linear(self) -> bool:
        """Whether the covariance is linear in its parameters."""
        return all(block.scales for block in self.blocks)

    @property
    def coefficients(self) -> slice:
        """Where the coefficients are."""
        return slice(0, len(self.layout.names))

    @property
    def effects(self) -> slice:
        """Where the effects' variances are."""
        return slice(self.coefficients.stop, self.resid)

    @cached_property
    def resid(self) -> int:
        """Where the errors' first variance is."""
        return self.variances.stop - len(self.layout.error_variances)

    @property
    def error_variances(self) -> slice:
        """Where all of the errors' variances are."""
        return slice(self.resid, self.variances.stop)

    @cached_property
    def variances(self) -> slice:
        """Where all the variances are."""
        return slice(
            self.coefficients.stop, self.coefficients.stop + len(self.layout.variance_names)
        )

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lower and the upper bounds, in the likelihood's order."""
        return self._bounds(self.block_of)

    @cached_property
    def user_bounds(self) -> tuple[Floats, Floats]:
        """The same in the user's."""
        return self._bounds(self.names[self.coefficients.stop :])

    def _bounds(self, names: Iterable[str]) -> tuple[Floats, Floats]:
        own = [(self.block_of[name].lower, self.block_of[name].upper) for name in names]
        lower, upper = np.array([(-math.inf, math.inf)] * len(self.layout.names) + own).T.copy()
        return lower, upper

    def structure_values(self, theta: Floats, effect: str | None = None) -> dict[str, float]:
        """Return by name the further parameters of the errors, or of one effect's structure."""
        values = zip(self.error_names, theta[self.variances.stop :].tolist(), strict=True)
        return {name: value for name, value in values if self.block_of[name].effect == effect}

    def error_values(self, theta: Floats) -> dict[str, float]:
        """Return the errors' parameters by name."""
        return self.structure_values(theta)

    @property
    def scale(self) -> float:
        """The working y for one unit of the user's."""
        return float(self.basis[-1, -1])

    @cached_property
    def coordinates(self) -> Coordinates:
        """The map from the likelihood's terms to the user's."""
        size, head, basis = len(self.names), self.coefficients, self.basis / self.scale
        offset, matrix, inverse = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
        offset[head], matrix[head, head] = -basis[head, -1], basis[head, head]
        inverse[head, head] = solve_triangular(basis, np.eye(len(basis)))[head, head]
        first, places = head.stop, {name: place for place, name in enumerate(self.names)}
        for block in self.blocks:
            user = [places[name] for name in block.names]
            working = slice(first, first := first + len(user))
            units = self.scale ** (2 * block.scales)
            there = back = np.eye(len(user))
            if block.factor is not None and self.layout.slopes:
                turn = self.rotations[block.factor][np.ix_(block.terms, block.terms)]
                there, back = congruence(turn), congruence(np.linalg.inv(turn).astype(float))
            matrix[user, working], inverse[working, user] = there / units, back * units
        return Coordinates(offset, matrix, inverse)
