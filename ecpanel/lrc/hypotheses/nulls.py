"""From what a user writes to equations in an objective's working coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecpanel.lrc.hypotheses.quantities import Null, Quantity, Reader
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


class Stated(NamedTuple):
    """A null, with the words that state it."""

    null: Null
    label: str


def _join(parts: Sequence[Constraint]) -> Constraint:
    bent = [part.curved for part in parts if part.curved is not None]

    def curved(theta: Floats) -> tuple[Floats, Floats]:
        values, jacobians = zip(*(function(theta) for function in bent), strict=True)
        return np.concatenate(values), np.concatenate(jacobians)

    rows = np.vstack([part.rows for part in parts])
    values, searches = (
        np.concatenate([p.values for p in parts]),
        [p.search for p in parts if p.search],
    )
    search = searches[0] if len(bent) == len(searches) == 1 else None
    takes_batches = bool(bent) and all(
        part.takes_batches for part in parts if part.curved is not None
    )
    return Constraint(rows, values, curved if bent else None, search, takes_batches)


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

    reader = Reader(objective, estimate)
    equations: list[tuple[Quantity, float]] = []
    if isinstance(hypothesis, list | tuple) and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        label = hypothesis.strip()
        equations = reader.equations(hypothesis)
    elif hasattr(hypothesis, "items"):
        for key, value in hypothesis.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise EcpanelError(f"The null value of {key!r} must be a finite number: {value!r}.")
            equations.append((reader.quantity(key), float(value)))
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
    written, vacuous = _join([null.written for null in nulls]), all(n.vacuous for n in nulls)
    spots = tuple(row for null in nulls for row in null.blind_spots)
    return Stated(Null(len(nulls), constraint, written, vacuous, blind_spots=spots), label)
