"""What the tests need of a model. A user's `Criterion` and the panel model both provide it.

Every quantity is a sum over the sample, so the paper's factors of n do not appear.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ecpanel.lrc.hypotheses.expressions import Expression
from ecpanel.lrc.small_sample import Approximator
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import Cones
from ecpanel.numerics.tolerances import CONVERGED

# Two climbs have reached one maximum if they end this close in value and squared standard errors.
_SAME_VALUE, _SAME_PLACE = 1e-4, 1e-3


class InfeasibleError(EcpanelError):
    """No parameter value meets the restrictions and the bounds together."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "The null is infeasible: no parameter value was found that meets it within the "
            "bounds. Check its signs and values."
        )


@dataclass(frozen=True)
class Convergence:
    """The record of a maximisation.

    `decrement` is the squared length, in standard errors, of the scoring step that the bounds
    still allow: zero where the Kuhn-Tucker conditions hold. `maxima` has the value at each
    distinct local maximum that was found, best first. An iterative `solver` estimates its `error`
    in the estimates, in standard errors, and its `loglik_error`, each as two standard deviations.
    """

    converged: bool
    evaluations: int
    decrement: float
    maxima: tuple[float, ...]
    solver: str = "exact"
    error: float = 0.0
    loglik_error: float = 0.0


class Point(NamedTuple):
    """The criterion and its derivatives at `theta`. A stack has one more leading axis."""

    theta: Floats
    value: Any
    score: Floats
    observed: Floats  # minus the Hessian
    expected: Floats  # its expectation, or `observed` again if the model gives none
    decrement: Any = 0.0
    evaluations: int = 0
    variance: Floats | None = None  # I_n; None where it is taken to equal H_n
    state: Any = None  # lets the objective resume cheaply from here


def outside(theta: Floats) -> Point:
    """Return the point for a `theta` outside the criterion's domain."""
    nothing = np.full((len(theta), len(theta)), math.nan)
    return Point(theta, -math.inf, nothing[0], nothing, nothing)


def record(maxima: Sequence[Point]) -> Convergence:
    """Summarise a maximisation that ended in `maxima`, best first."""
    best = maxima[0]
    values = tuple(float(point.value) for point in maxima)
    return Convergence(bool(best.decrement < CONVERGED), best.evaluations, best.decrement, values)


def distinct(points: Sequence[Point]) -> list[Point]:
    """Sort local maxima from the highest, without repeats and failures."""
    if len(points) == 1 and math.isfinite(points[0].value):
        return list(points)
    kept: list[Point] = []
    for point in sorted((p for p in points if math.isfinite(p.value)), key=lambda p: -p.value):
        for other in kept:
            if other.value - point.value < _SAME_VALUE:
                step = point.theta - other.theta
                if abs(step.dot(other.expected).dot(step)) < _SAME_PLACE:
                    break
        else:
            kept.append(point)
    if not kept:
        raise InfeasibleError
    return kept


class Constraint(NamedTuple):
    """The equations `rows @ theta = values`, and `curved(theta)[0] = 0` with its Jacobian."""

    rows: Floats
    values: Floats
    curved: Callable[[Floats], tuple[Floats, Floats]] | None = None
    search: Callable[..., list[Point]] | None = None  # a maximiser that knows the curve's shape
    takes_batches: bool = False  # `curved` does

    def maximize(self, objective: Objective, near: Sequence[Point], explore: bool) -> list[Point]:
        """Return the distinct maxima of an objective under these equations."""
        if self.search is None:
            return objective.maximize(self, near, explore)
        return self.search(objective, self, near, explore)

    @classmethod
    def none(cls, size: int) -> Constraint:
        """Return the constraint that every point meets."""
        return cls(np.empty((0, size)), np.empty(0))

    def linearize(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return ψ(θ) − ψ₀ and its Jacobian."""
        excess = self.rows @ theta - self.values
        if self.curved is None:
            return excess, self.rows
        more, jacobian = self.curved(theta)
        return np.append(excess, more), np.vstack([self.rows, jacobian])

    def linearize_batch(self, theta: Floats) -> tuple[Floats, Floats]:
        """Do the same for a batch of points, in columns."""
        excess = self.rows @ theta - self.values[:, None]
        jacobian = self.rows[..., None].repeat(theta.shape[1], axis=2)
        if self.curved is None:
            return excess, jacobian
        if self.takes_batches:
            more, slopes = self.curved(theta)
        else:
            each = zip(*map(self.curved, theta.T), strict=True)
            more, slopes = (np.stack(parts, axis=-1) for parts in each)
        return np.concatenate([excess, more]), np.concatenate([jacobian, slopes])


class Coordinates(NamedTuple):
    """The user's parameters are `offset + matrix @ theta`, a map that preserves the domain.

    An objective works in whichever coordinates are well conditioned; no test depends on them.
    """

    offset: Floats
    matrix: Floats
    inverse: Floats

    def to_user(self, theta: Floats) -> Floats:
        """Map working coordinates to the user's."""
        return self.offset + self.matrix @ theta

    def to_working(self, theta: Floats) -> Floats:
        """Map the user's coordinates to the working ones."""
        return self.inverse @ (theta - self.offset)


class Matrix(NamedTuple):
    """A covariance matrix as the user sees it: a multiple of turn @ Γ @ turn', for a cone's Γ."""

    label: str  # whose matrix it is
    places: Integers  # of its entries among the user's parameters
    turn: Floats
    correlations: Sequence[str]  # the names of its upper triangle, by rows


class Narrowed(NamedTuple):
    """An objective in fewer parameters φ, which stand for `offset + matrix @ φ`, and its maxima."""

    objective: Objective
    maxima: Sequence[Point]
    offset: Floats
    matrix: Floats


class Objective(ABC):
    """A criterion to be maximised under bounds, in working coordinates."""

    names: tuple[str, ...]
    lower: Floats
    upper: Floats
    coordinates: Coordinates
    has_expected: bool
    cones: Cones = None  # the matrices that stay positive semidefinite
    matrices: Sequence[Matrix] = ()  # one for each cone
    named: Mapping[str, Expression] = MappingProxyType({})  # functions of the user's parameters
    order: float = math.inf  # of its largest matrix, if that is known
    # So many leading parameters have no bounds, and expected information that is orthogonal to the
    # others'.
    orthogonal: int = 0
    incidental: range = range(0)  # the places of those others that rest on a few rows each
    margins: Mapping[str, float] = MappingProxyType({})  # by name, how near to its poles one can go

    def reach(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the bounds of a step from `theta`. A margin is one once `theta` has reached it."""
        return self.lower, self.upper

    @property
    def user_bounds(self) -> tuple[Floats, Floats]:
        """The lower and the upper bounds, in the user's order."""
        return self.lower, self.upper

    @abstractmethod
    def evaluate(self, theta: Floats) -> Point:
        """Evaluate everything but I_n. Outside the domain the value is minus infinity."""

    def admits(self, theta: Floats) -> bool:
        """Tell whether the criterion is finite at `theta`."""
        return math.isfinite(self.evaluate(theta).value)

    @abstractmethod
    def maximize(self, constraint: Constraint, near: Sequence[Point], explore: bool) -> list[Point]:
        """Return the distinct maxima reached from `near`, and if `explore` from further starts."""

    def search_further(self, constraint: Constraint, found: Sequence[Point]) -> list[Point]:
        """Return the maxima that were `found` under the constraint, and those of further starts."""
        return constraint.maximize(self, found, True)

    @abstractmethod
    def with_variance(self, point: Point) -> Point:
        """Return the point with I_n filled in, if the model has one."""

    def has_exact_information(self, point: Point) -> bool:
        """Tell whether rounding has left enough of the expected information to scale I_n by it."""
        return True

    def count_bounds(self) -> int:
        """Count the parameters whose bounds can bind."""
        return int(np.sum(np.isfinite(self.lower) | np.isfinite(self.upper)))

    def is_on_margin(self, point: Point) -> bool:
        """Tell whether a fit has stopped short of a pole, where the information is singular."""
        return False

    def value_at_pole(self, constraint: Constraint, restricted: Point) -> float | None:
        """Return the supremum under a single null, if the fit is on its way to one at a pole.

        A random walk has no level and an infinite variance. If the criterion stays finite there,
        any null on those is met in the limit, though a fit must stop short of it.
        """
        return None

    def weak_directions(self) -> Floats:
        """Return as rows the directions of the parameters that the data may not identify."""
        return np.empty((0, len(self.lower)))

    def narrowing(self, maxima: Sequence[Point]) -> Callable[[Floats], Narrowed | None] | None:
        """Return what gives a cheaper objective for the tests of one linear function, if any does.

        That objective need only give the same LR and LRC_α statistics, with expected information.
        """
        return None

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Objective:
        """Return the objective of one sample drawn at `theta`, in the same coordinates."""
        raise NotImplementedError

    def check_simulation(self) -> None:
        """Raise unless `simulate` gives valid bootstrap samples."""
        raise EcpanelError("This objective cannot draw samples, so it has no bootstrap.")

    def small_sample(self, calibration: str, estimate: Point) -> Approximator:
        """Return what gives a hypothesis its covariance and degrees of freedom."""
        raise EcpanelError(
            f"calibration={calibration!r} is for the coefficients of an error-components model. "
            "For a small sample of your own model, use calibration='bootstrap'."
        )

    def batch_size(self, constraint: Constraint) -> int:
        """How many draws `replicate` should do at a time; 0 if it cannot serve this constraint."""
        return 0

    def replicate(
        self,
        constraint: Constraint,
        restricted: Point,
        recycled: Point | None,
        rng: np.random.Generator,
        draws: int,
    ) -> tuple[Point, Point]:
        """Simulate at `restricted` and return stacks of the free and the restricted fits.

        With `recycled`, nothing is refitted: the samples are evaluated at it and at `restricted`.
        """
        raise NotImplementedError
