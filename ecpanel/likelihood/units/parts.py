"""What the engine asks of a structure, and of any part of the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ecpanel.numerics.compiled import Floats, Integers


class Covariances(NamedTuple):
    """Some entries of a covariance matrix, and their derivatives in its r parameters."""

    value: Floats
    gradient: Floats  # with one more axis in front, of length r
    hessian: dict[tuple[int, int], Floats]  # those in [a, b], with a ≤ b, that are not zero


def _linear(directions: Floats, values: Floats) -> Covariances:
    return Covariances(directions.T.dot(values), directions, {})


class Effect(NamedTuple):
    """A factor's G: its dummies fall into independent groups that share one matrix."""

    places: Integers  # of its parameters, among the ratios
    matrix: Callable[[Floats], Covariances]  # of their values
    links_levels: bool = False  # all its levels are one group; else a group is one level's terms
    is_sorted: bool = False  # its second term is the first one's mean in each major level

    @classmethod
    def of_terms(cls, entries: Integers, factor: int) -> Effect:
        """Return the effect whose parameters are the entries of its terms' covariance."""
        places = np.flatnonzero(entries[:, 0] == factor)
        rows, columns = entries[places, 1:].T
        order, each = columns.max(initial=-1) + 1, np.arange(len(places))
        directions = np.zeros((len(places), order, order))
        directions[each, rows, columns] = directions[each, columns, rows] = 1.0
        return cls(places, partial(_linear, directions))

    @classmethod
    def without_variance(cls) -> Effect:
        """Return the effect of one term that has no parameter."""
        return cls(np.empty(0, np.int64), partial(_linear, np.empty((0, 1, 1))))

    def at(self, ratios: Floats) -> Covariances:
        """Return the matrix of one group."""
        return self.matrix(ratios[self.places])


class Errors(NamedTuple):
    """R. Its parameters follow the effects' variances and covariances."""

    size: int  # their number among the ratios
    covariance: Callable[[Floats, Floats, Floats], Covariances]  # of two times, and their values
    stationary: bool = True  # it depends on the times only through their distance
    step: float | None = None  # one period, in `Rows.position`; None if no rows are linked
    unit_variance: bool = False  # its first parameter is its only variance, and is held at 1
    # Each row's level, if each level has a variance. Those take the place of the first parameter.
    level: Integers | None = None
    levels: int = 0
    # The (d, n) terms of each row's log variance, if it has any. Their slopes are the last
    # parameters.
    terms: Floats | None = None
    # If their bounds do not keep the covariance positive definite: whether some values do
    admits: Callable[[Floats], bool] | None = None
    # What makes a `Filter`, if it has one: from Y in the order of entity and time, each row's
    # distance from the one before (0 for an entity's first), and the place of its first parameter.
    series: Callable[[Floats, Floats, int], Any] | None = None
    # If it has a closed form: what makes a part of `closed_form.EntityRows`, given that `place`
    entities: Callable[..., Part] | None = None


class Solved(Protocol):
    """Some units at given values of the p ratios. W is the inverse of their covariance V.

    Second derivatives have too many entries to be formed, so they are given only for a *mixture*:
    the sum over the columns u of WY @ mixture', where `mixture` is (r, m).
    """

    logdet: float  # log|V|
    gradient: Floats  # its gradient, tr(WVₐ)

    def information(self, mixture: Floats) -> tuple[Floats, Floats]:
        """Return tr(WVₐWV_b) − 2 Σ u'VₐWV_bu, and tr(WV_ab) − Σ u'V_abu."""

    def curvature(self, mixture: Floats) -> Floats:
        """Return the Hessian of the mixture's Y'WY: Σ 2u'VₐWV_bu − u'V_abu."""


class Part(Protocol):
    """Some units."""

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> Solved:
        """Add Y'WY to `gram`, and its gradient; only their symmetric parts count.

        Raises a `LinAlgError` if V is singular.
        """

    def drawn(self, draw: Draw) -> Part:
        """Return the units with a Gaussian sample as Y's last column."""


class Draw(NamedTuple):
    """The distribution of a sample."""

    slopes: Floats  # its mean is Y's other columns times these
    spread: float  # and its covariance V times the square of this
    ratios: Floats
    rng: np.random.Generator

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of the batch, if `slopes` are one and so many samples are wanted."""
        return self.slopes.shape[1:]

    def normals(self, *shape: int) -> Floats:
        """Return independent numbers of that spread."""
        return self.spread * self.rng.standard_normal((*shape, *self.batch))


class ByQuadratics:
    """A `Solved` that has the traces and the quadratic forms apart."""

    traces: tuple[Floats, Floats]  # tr(WVₐWV_b) and tr(WV_ab)

    def quadratics(self, mixture: Floats) -> tuple[Floats, Floats]:
        """Return Σ u'VₐWV_bu and Σ u'V_abu."""
        raise NotImplementedError

    def information(self, mixture: Floats) -> tuple[Floats, Floats]:
        if not len(mixture):
            return self.traces
        pairs, curves = self.quadratics(mixture)
        return self.traces[0] - 2.0 * pairs, self.traces[1] - curves

    def curvature(self, mixture: Floats) -> Floats:
        pairs, curves = self.quadratics(mixture)
        return 2.0 * pairs - curves


class Counted(NamedTuple):
    """A `Part`: another, whose log-likelihood counts so many times."""

    part: Part
    weight: float

    def solve(self, ratios: Floats, gram: Floats, gradient: Floats) -> SolvedCounted:
        own = np.zeros((1 + len(gradient), *gram.shape))
        solved = self.part.solve(ratios, own[0], own[1:])
        gram += self.weight * own[0]
        gradient += self.weight * own[1:]
        return SolvedCounted(solved, self.weight)

    def drawn(self, draw: Draw) -> Part:
        raise NotImplementedError  # it is no density


class SolvedCounted:
    """A `Solved`."""

    def __init__(self, solved: Solved, weight: float) -> None:
        self._solved, self._weight = solved, weight
        self.logdet, self.gradient = weight * solved.logdet, weight * solved.gradient

    def information(self, mixture: Floats) -> tuple[Floats, Floats]:
        pairs, curves = self._solved.information(mixture)
        return self._weight * pairs, self._weight * curves

    def curvature(self, mixture: Floats) -> Floats:
        return self._weight * self._solved.curvature(mixture)


class Sum:
    """Several parts, solved together. Y has `width` columns."""

    def __init__(self, parts: Sequence[Part], ratios: Floats, width: int) -> None:
        terms = np.zeros((1 + len(ratios), width, width, *ratios.shape[1:]))
        self._parts = [part.solve(ratios, terms[0], terms[1:]) for part in parts]
        terms = np.add(terms, terms.swapaxes(1, 2), order="C")
        terms /= 2
        self.gram, self.gram_gradient = terms[0], terms[1:]
        self.logdet = sum(part.logdet for part in self._parts)
        self.gradient = sum((part.gradient for part in self._parts), np.zeros(ratios.shape))

    def information(self, mixture: Floats) -> tuple[Floats, Floats]:
        pairs, curves = zip(*(part.information(mixture) for part in self._parts), strict=True)
        return sum(pairs[1:], pairs[0]), sum(curves[1:], curves[0])

    def curvature(self, mixture: Floats) -> Floats:
        return sum(part.curvature(mixture) for part in self._parts)  # type: ignore[return-value]
