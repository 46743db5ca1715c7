"""Functions of the parameters, and the nulls that they take some value."""

from __future__ import annotations

import copy
import math
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ecpanel.lrc.hypotheses.correlations import Fan, Pair
from ecpanel.lrc.hypotheses.expressions import Bounded, Expression, Parameter, correlation
from ecpanel.lrc.hypotheses.parsing import parse_equations, parse_expression
from ecpanel.lrc.objective import Constraint, Coordinates, Narrowed, Objective, Point
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats

_INNER = 0.3, 0.7  # values that any share can take


class Null(NamedTuple):
    """A hypothesis in two forms with the same solutions.

    `constraint` is linear wherever an equation can be made so. Only the Wald statistic depends on
    the form, and it uses `written`.
    """

    df: int
    constraint: Constraint
    written: Constraint
    vacuous: bool = False  # it is on something that has no meaning at the estimate
    # The rows of variances at whose zeros it has no value, so that its search cannot end there
    blind_spots: tuple[Floats, ...] = ()


class Quantity:
    """One function of the parameters, with the hypotheses that it takes a given value."""

    is_undefined = False  # at the estimate, where any value in its range then suits it
    blind_spots: tuple[Floats, ...] = ()  # as in `Null`

    def __init__(self, expression: Expression, objective: Objective, reference: Floats) -> None:
        self._expression = expression
        self._coordinates = objective.coordinates
        self._reference = reference
        self.range = expression.range(*objective.user_bounds)
        affine = expression.affine(len(reference))
        self._affine = None if affine is None else self._working(affine[0], -affine[1])

    @property
    def is_affine(self) -> bool:
        """Whether the quantity is linear in the parameters."""
        return self._affine is not None

    @property
    def is_share(self) -> bool:
        """Whether it is a ratio of linear functions, with a denominator that is always positive."""
        is_bounded = isinstance(self._expression, Bounded)
        return is_bounded and self.null(_INNER[0]).constraint.curved is None

    @property
    def is_parameter(self) -> bool:
        """Whether the quantity is just one of the parameters."""
        return isinstance(self._expression, Parameter)

    @property
    def support(self) -> Floats | None:
        """Its row, if it can be restated in fewer parameters."""
        if self._affine is not None:
            return self._affine[0][0]
        if not self.is_share:
            return None
        return np.abs([self.null(value).constraint.rows[0] for value in _INNER]).sum(axis=0)

    def narrowed(self, narrowed: Narrowed) -> Quantity:
        """Return it as a function of fewer parameters."""
        narrow, whole = copy.copy(self), self._coordinates
        offset, matrix = whole.to_user(narrowed.offset), whole.matrix @ narrowed.matrix
        narrow._coordinates = Coordinates(offset, matrix, narrowed.matrix.T @ whole.inverse)
        narrow._reference = narrowed.maxima[0].theta
        if self._affine is not None:
            rows, shift = self._affine
            narrow._affine = rows @ narrowed.matrix, shift - float(rows[0] @ narrowed.offset)
        return narrow

    def _working(self, row: Floats, value: float) -> tuple[Floats, float]:
        shift = float(row @ self._coordinates.offset)
        return (row @ self._coordinates.matrix)[None], value - shift

    def at(self, theta: Floats) -> tuple[float, Floats]:
        """Return the value and the gradient."""
        if self._affine is not None:
            rows, shift = self._affine
            return float(rows[0] @ theta - shift), rows[0]
        user = self._coordinates.to_user(theta)
        with np.errstate(invalid="ignore"):
            gradient = self._expression.gradient(user) @ self._coordinates.matrix
        return self._expression.value(user), gradient

    def _excess(self, value: float, theta: Floats) -> tuple[Floats, Floats]:
        reached, gradient = self.at(theta)
        return np.array([reached - value]), gradient[None]

    def null(self, value: float) -> Null:
        """Return the hypothesis that the quantity equals `value`."""
        if self._affine is not None:
            linear = Constraint(self._affine[0], np.array([value + self._affine[1]]))
            return Null(1, linear, linear)

        written = Constraint.none(len(self._reference))._replace(
            curved=partial(self._excess, value)
        )
        flat = self._expression.level_set(value, self._coordinates.to_user(self._reference))
        if flat is None:
            return Null(1, written, written, blind_spots=self.blind_spots)
        rows, target = self._working(*flat)
        return Null(1, Constraint(rows, np.array([target])), written)


class Correlation(Quantity):
    """The correlation of two terms of a covariance matrix."""

    def __init__(
        self, expression: Expression, objective: Objective, reference: Floats, pair: Pair
    ) -> None:
        super().__init__(expression, objective, reference)
        self.range, self._pair = (-1.0, 1.0), pair
        self.is_undefined = math.isnan(pair.correlation(reference)[0])

    @property
    def support(self) -> Floats:
        """A row that is nonzero for the parameters on which it depends."""
        return np.abs(self._pair.rows()).sum(axis=0)

    def narrowed(self, narrowed: Narrowed) -> Quantity:
        """Return it as a function of fewer parameters, which end in the same ones."""
        narrow, (first, size, *_), fewer = copy.copy(self), self._pair, narrowed.matrix.shape[1]
        narrow._pair = self._pair._replace(first=first + fewer - size, size=fewer)
        return narrow

    def at(self, theta: Floats) -> tuple[float, Floats]:
        """Return the value and the gradient."""
        return self._pair.correlation(theta)

    def null(self, value: float) -> Null:
        """Return the hypothesis that the correlation equals `value`."""
        pair, none = self._pair, Constraint.none(self._pair.size)
        written = none._replace(curved=partial(self._excess, value))
        held = none._replace(
            curved=partial(pair.excess, value), search=Fan(pair, value).maximize, takes_batches=True
        )
        if value == 0:
            held = Constraint(pair.rows()[2:], np.zeros(1))
        return Null(1, held, written, self.is_undefined)


def _correlations(objective: Objective) -> dict[str, tuple[Expression, Pair]]:
    """Return each correlation by name, in the user's parameters and in the working ones."""
    found: dict[str, tuple[Expression, Pair]] = {}
    for cone, (_, places, turn, names) in enumerate(objective.matrices):
        assert objective.cones is not None
        axes = turn / np.linalg.norm(turn, axis=1, keepdims=True)
        duals, first = np.linalg.inv(axes).T, objective.cones[cone][0]
        for name, (i, j) in zip(names, combinations(range(len(turn)), 2), strict=True):
            one, two, both = (Parameter(int(places[at])) for at in ((i, i), (j, j), (i, j)))
            pair = Pair(first, len(objective.names), axes[[i, j]], duals[j])
            found[name] = correlation(both, one, two), pair
    return found


class Labelled(str):
    """A label that stands for an expression, and is not parsed."""

    expression: Expression

    def __new__(cls, label: str, expression: Expression) -> Labelled:
        found = super().__new__(cls, label)
        found.expression = expression
        return found


class Reader:
    """Reads text in an objective's parameters and correlations."""

    def __init__(self, objective: Objective, estimate: Point) -> None:
        self._objective, self._theta = objective, estimate.theta
        found = _correlations(objective)
        self._derived = {name: expression for name, (expression, _) in found.items()}
        self._derived |= objective.named
        self._pairs = dict(found.values())

    def _quantity(self, expression: Expression) -> Quantity:
        if self._pairs and expression in self._pairs:
            return Correlation(expression, self._objective, self._theta, self._pairs[expression])
        quantity = Quantity(expression, self._objective, self._theta)
        within = (pair for part, pair in self._pairs.items() if expression.contains(part))
        quantity.blind_spots = tuple(row for pair in within for row in pair.rows()[:2])
        return quantity

    def quantity(self, text: object) -> Quantity:
        """Read a name or an expression."""
        names = self._objective.names
        if not isinstance(text, str):
            raise EcpanelError(
                f"Expected a parameter's name or an expression as text, not {text!r}."
            )
        if isinstance(text, Labelled):
            return self._quantity(text.expression)
        if text in names:
            return self._quantity(Parameter(names.index(text)))
        return self._quantity(
            self._derived.get(text) or parse_expression(text, names, self._derived)
        )

    def equations(self, text: str) -> list[tuple[Quantity, float]]:
        """Read equations, each as a quantity and its value."""
        parsed = parse_equations(text, self._objective.names, self._derived)
        return [(self._quantity(expression), value) for expression, value in parsed]
