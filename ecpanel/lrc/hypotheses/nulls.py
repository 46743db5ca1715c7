"""From what a user writes to equations in an objective's working coordinates."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecpanel.lrc.hypotheses.expressions import Expression, Parameter
from ecpanel.lrc.hypotheses.parsing import parse_equations, parse_expression
from ecpanel.lrc.maximize import RANK_DEFICIENT, definite, differences, natural_units
from ecpanel.lrc.objective import Constraint, InfeasibleError, Objective, Point
from ecpanel.messages import EcpanelError, unknown
from ecpanel.numerics.compiled import Floats


@dataclass(frozen=True)
class Restriction:
    """The hypothesis that a smooth function of the parameters is zero.

    Parameters
    ----------
    function : callable
        Of `theta`, an array of all parameters that also takes their names as indices. It returns
        one value for each equation.
    jacobian : callable, optional
        Its derivative, with a row for each equation and a column for each parameter. By default it
        is found numerically.

    Examples
    --------
    >>> from ecpanel.lrc import Restriction
    >>> product = Restriction(lambda theta: theta["log(seed)"] * theta["log(size)"] - 0.1)
    >>> fit.test(product).df
    1
    """

    function: Callable[[Any], ArrayLike]
    jacobian: Callable[[Any], ArrayLike] | None = None


Hypothesis = Mapping[str, float] | str | Sequence[str] | Restriction | Callable[[Any], ArrayLike]


class _NamedArray(np.ndarray):
    names: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.names:
                raise unknown("parameter", key, self.names)
            key = self.names.index(key)
        return np.asarray(self)[key]


class Null(NamedTuple):
    """A hypothesis in two forms with the same solutions.

    `constraint` is linear wherever an equation can be made so. Only the Wald statistic depends on
    the form, and it uses `written`.
    """

    df: int
    constraint: Constraint
    written: Constraint


class Stated(NamedTuple):
    """A null, with the words that state it."""

    null: Null
    label: str


class Quantity:
    """One function of the parameters, with the hypotheses that it takes a given value."""

    def __init__(self, expression: Expression, objective: Objective, reference: Floats) -> None:
        self._expression = expression
        self._coordinates = objective.coordinates
        self._reference = reference
        self.range = expression.range(objective.lower, objective.upper)
        affine = expression.affine(len(reference))
        self._affine = None if affine is None else self._working(affine[0], -affine[1])

    @property
    def is_affine(self) -> bool:
        """Whether the quantity is linear in the parameters."""
        return self._affine is not None

    @property
    def is_parameter(self) -> bool:
        """Whether the quantity is just one of the parameters."""
        return isinstance(self._expression, Parameter)

    def narrowed(self, offset: Floats, matrix: Floats) -> Quantity:
        """Return a linear quantity as a function of φ, where θ is `offset + matrix @ φ`."""
        assert self._affine is not None
        narrow, (rows, shift) = copy.copy(self), self._affine
        narrow._affine = rows @ matrix, shift - float(rows[0] @ offset)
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

    def null(self, value: float) -> Null:
        """Return the hypothesis that the quantity equals `value`."""
        if self._affine is not None:
            linear = Constraint(self._affine[0], np.array([value + self._affine[1]]))
            return Null(1, linear, linear)

        def curved(theta: Floats) -> tuple[Floats, Floats]:
            reached, gradient = self.at(theta)
            return np.array([reached - value]), gradient[None]

        written = Constraint.none(len(self._reference))._replace(curved=curved)
        flat = self._expression.level_set(value, self._coordinates.to_user(self._reference))
        if flat is None:
            return Null(1, written, written)
        rows, target = self._working(*flat)
        return Null(1, Constraint(rows, np.array([target])), written)


def read_quantity(text: object, objective: Objective, estimate: Point) -> Quantity:
    """Read a parameter's name or an expression."""
    names = objective.names
    if not isinstance(text, str):
        raise EcpanelError(f"Expected a parameter's name or an expression as text, not {text!r}.")
    expression = Parameter(names.index(text)) if text in names else parse_expression(text, names)
    return Quantity(expression, objective, estimate.theta)


def _join(parts: Sequence[Constraint]) -> Constraint:
    bent = [part.curved for part in parts if part.curved is not None]

    def curved(theta: Floats) -> tuple[Floats, Floats]:
        values, jacobians = zip(*(function(theta) for function in bent), strict=True)
        return np.concatenate(values), np.vstack(jacobians)

    rows = np.vstack([part.rows for part in parts])
    return Constraint(rows, np.concatenate([p.values for p in parts]), curved if bent else None)


def _check_independent(constraint: Constraint, units: Floats) -> None:
    if not len(constraint.values):
        return
    rows = constraint.rows * units
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.all():
        raise EcpanelError("An equation of the hypothesis does not depend on any parameter.")
    values = constraint.values / lengths
    solution, _, rank, _ = np.linalg.lstsq(rows / lengths[:, None], values, rcond=1e-11)
    if rank == len(rows):
        return
    if np.allclose(rows @ solution / lengths, values, rtol=1e-9, atol=1e-9):
        raise EcpanelError(f"The restrictions are redundant. {RANK_DEFICIENT}")
    raise InfeasibleError(
        "The restrictions are contradictory: no parameter value meets them all. Drop one of them."
    )


def _from_function(restriction: Restriction, objective: Objective, estimate: Point) -> Null:
    size = len(objective.names)
    steps = 1e-4 * natural_units(definite(estimate.expected))

    def call(function: Callable[[Any], ArrayLike], theta: Floats) -> Floats:
        argument = objective.coordinates.to_user(theta).view(_NamedArray)
        argument.names = objective.names
        with np.errstate(all="ignore"):
            return np.array(function(argument), dtype=float, ndmin=1)

    def value(theta: Floats) -> Floats:
        return call(restriction.function, theta)

    def numerical(theta: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return differences(value, theta, steps, objective)

    first = value(estimate.theta)
    if first.ndim != 1 or not 0 < len(first) <= size:
        raise EcpanelError(
            f"The restriction must return a number or a vector of 1 to {size} numbers, not an "
            f"array of shape {first.shape}."
        )

    def curved(theta: Floats) -> tuple[Floats, Floats]:
        if restriction.jacobian is None:
            return value(theta), numerical(theta)
        jacobian = np.atleast_2d(call(restriction.jacobian, theta))
        if jacobian.shape != (len(first), size):
            raise EcpanelError(
                f"The restriction's Jacobian has shape {jacobian.shape}. It needs shape "
                f"{(len(first), size)}: a row for each equation and a column for each parameter."
            )
        return value(theta), jacobian @ objective.coordinates.matrix

    given, checked = curved(estimate.theta)[1] * steps, numerical(estimate.theta) * steps
    if np.isfinite(checked).all() and np.isfinite(given).all():
        allowed = 1e-2 * np.linalg.norm(checked, axis=1) + 1e-12 * np.abs(first)
        if (np.linalg.norm(given - checked, axis=1) > allowed).any():
            raise EcpanelError(
                "The restriction's Jacobian is not the derivative of its function at the estimate. "
                "Correct it, or leave it out to have it computed."
            )
    constraint = Constraint.none(size)._replace(curved=curved)
    return Null(len(first), constraint, constraint)


def read_hypothesis(
    hypothesis: Hypothesis | Stated, objective: Objective, estimate: Point
) -> Stated:
    """Read any form of hypothesis."""
    if isinstance(hypothesis, Stated):
        return hypothesis
    if isinstance(hypothesis, Restriction) or callable(hypothesis):
        restriction = hypothesis if isinstance(hypothesis, Restriction) else Restriction(hypothesis)
        name = getattr(restriction.function, "__name__", "")
        label = f"{name if name.isidentifier() else 'function'}(theta) = 0"
        return Stated(_from_function(restriction, objective, estimate), label)

    equations: list[tuple[Quantity, float]] = []
    if isinstance(hypothesis, list | tuple) and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        label = hypothesis.strip()
        for expression, value in parse_equations(hypothesis, objective.names):
            equations.append((Quantity(expression, objective, estimate.theta), value))
    elif hasattr(hypothesis, "items"):
        for key, value in hypothesis.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise EcpanelError(f"The null value of {key!r} must be a finite number: {value!r}.")
            equations.append((read_quantity(key, objective, estimate), float(value)))
        label = ", ".join(f"{key} = {value:.10g}" for key, value in hypothesis.items())
    if not equations:
        raise EcpanelError(
            "A hypothesis is a {name: value} dict with at least one entry, a string such as "
            f"'x1 + x2 = 1', a function of the parameters or a Restriction; got {hypothesis!r}."
        )

    for quantity, value in equations:
        low, high = quantity.range
        if not low <= value <= high:
            raise InfeasibleError(
                f"The null {label!r} is infeasible: it asks for {value:g}, but the parameters' "
                f"bounds allow only values from {low:g} to {high:g}"
                + (", never a negative one." if value < 0 <= low else ".")
            )
    nulls = [quantity.null(value) for quantity, value in equations]
    constraint = _join([null.constraint for null in nulls])
    _check_independent(constraint, natural_units(definite(estimate.expected)))
    return Stated(Null(len(nulls), constraint, _join([null.written for null in nulls])), label)
