"""Smooth functions of the parameters, as trees with exact gradients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecpanel.lrc.hypotheses.ranges import (
    WHOLE_LINE,
    Affine,
    Array,
    Range,
    product_range,
    ratio_range,
    reciprocal_range,
)


class Expression(ABC):
    """A function of the parameter vector. Outside its domain it is NaN or infinite, silently."""

    def value(self, theta: ArrayLike) -> float:
        """Evaluate at `theta`."""
        with np.errstate(all="ignore"):
            return float(self._evaluate(np.asarray(theta, dtype=float))[0])

    def gradient(self, theta: ArrayLike) -> Array:
        """Give the exact derivative at `theta`, of the same shape."""
        with np.errstate(all="ignore"):
            return self._evaluate(np.asarray(theta, dtype=float))[1]

    def affine(self, size: int) -> Affine | None:
        """Give (row, constant) if this is `row @ theta + constant`."""
        return None

    def range(self, lower: ArrayLike, upper: ArrayLike) -> Range:
        """Give outer bounds on the values over the box `lower <= theta <= upper`."""
        with np.errstate(all="ignore"):
            low, high = self._range(np.asarray(lower, dtype=float), np.asarray(upper, dtype=float))
        # NaN comes from overflow and says nothing; adding zero clears the sign of -0.0.
        return float(np.fmax(low, -np.inf)) + 0.0, float(np.fmin(high, np.inf)) + 0.0

    def level_set(self, value: float, reference: ArrayLike) -> Affine | None:
        """Rewrite `self = value` as `row @ theta = rhs` and give (row, rhs), where possible.

        Near `reference`, `row @ theta - rhs` has the sign of `self - value`.
        """
        with np.errstate(all="ignore"):
            found = self._level_set(np.float64(value), np.asarray(reference, dtype=float))
        if found is None or not found[0].any() or not np.isfinite(np.append(*found)).all():
            return None
        return found[0] + 0.0, float(found[1]) + 0.0

    @cached_property
    def depth(self) -> int:
        """The number of levels in the tree, which every method recurses through."""
        return 1 + max((child.depth for child in self._children()), default=0)

    def contains(self, part: Expression) -> bool:
        """Tell whether `part` is this expression, or lies within it."""
        return self == part or any(child.contains(part) for child in self._children())

    def _children(self) -> Iterable[Expression]:
        return (field for field in vars(self).values() if isinstance(field, Expression))

    def _level_set(self, value: float, reference: Array) -> Affine | None:
        form = self.affine(reference.size)
        return None if form is None else (form[0], value - form[1])

    @abstractmethod
    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        """Give the value, as a numpy scalar so that nothing raises, and the gradient."""

    @abstractmethod
    def _range(self, lower: Array, upper: Array) -> Range: ...


def _chain(slope: float, gradient: Array) -> Array:
    """Apply the chain rule, keeping an infinite slope off parameters that play no part."""
    return np.where(gradient == 0, 0.0, slope * gradient)


def _oriented(found: Affine | None, sign: float) -> Affine | None:
    return (-found[0], -found[1]) if found is not None and sign < 0 else found


@dataclass(frozen=True)
class Parameter(Expression):
    """One element of the parameter vector."""

    index: int

    def affine(self, size: int) -> Affine:
        row = np.zeros(size)
        row[self.index] = 1.0
        return row, 0.0

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        return theta[self.index], self.affine(theta.size)[0]

    def _range(self, lower: Array, upper: Array) -> Range:
        return lower[self.index], upper[self.index]


@dataclass(frozen=True)
class Sum(Expression):
    """A constant plus (weight, term) pairs; with no pairs, a number. Build it with `combine`."""

    constant: float
    terms: tuple[tuple[float, Expression], ...] = ()

    def affine(self, size: int) -> Affine | None:
        row = np.zeros(size)
        for weight, term in self.terms:
            if not isinstance(term, Parameter):
                return None
            row[term.index] += weight
        return row, self.constant

    def _children(self) -> Iterable[Expression]:
        return (term for _, term in self.terms)

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        total, gradient = np.float64(self.constant), np.zeros(theta.size)
        for weight, term in self.terms:
            value, slope = term._evaluate(theta)
            total += weight * value
            gradient += weight * slope
        return total, gradient

    def _range(self, lower: Array, upper: Array) -> Range:
        parts = [product_range((w, w), term.range(lower, upper)) for w, term in self.terms]
        return self.constant + sum(p[0] for p in parts), self.constant + sum(p[1] for p in parts)

    def _level_set(self, value: float, reference: Array) -> Affine | None:
        if len(self.terms) != 1 or isinstance(self.terms[0][1], Parameter):
            return super()._level_set(value, reference)
        weight, term = self.terms[0]
        return _oriented(term.level_set((value - self.constant) / weight, reference), weight)


def combine(parts: Iterable[tuple[float, Expression]]) -> Expression:
    """Add (weight, expression) pairs. Like terms merge, which makes affine ranges exact."""
    constant = 0.0
    weights: dict[Expression, float] = {}
    for scale, part in parts:
        flat = part if isinstance(part, Sum) else Sum(0.0, ((1.0, part),))
        constant += scale * flat.constant
        for weight, term in flat.terms:
            weights[term] = weights.get(term, 0.0) + scale * weight
    terms = tuple((weight, term) for term, weight in weights.items() if weight != 0)
    if constant == 0 and len(terms) == 1 and terms[0][0] == 1:
        return terms[0][1]
    return Sum(constant, terms)


def linear(weights: Iterable[float], first: int = 0) -> Expression:
    """Return a combination of consecutive parameters."""
    return combine((float(w), Parameter(place)) for place, w in enumerate(weights, first) if w)


@dataclass(frozen=True)
class Product(Expression):
    """The product of two expressions."""

    left: Expression
    right: Expression

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        (a, da), (b, db) = self.left._evaluate(theta), self.right._evaluate(theta)
        return a * b, _chain(b, da) + _chain(a, db)

    def _range(self, lower: Array, upper: Array) -> Range:
        return product_range(self.left.range(lower, upper), self.right.range(lower, upper))


@dataclass(frozen=True)
class Ratio(Expression):
    """The quotient of two expressions."""

    numerator: Expression
    denominator: Expression

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        (a, da), (b, db) = self.numerator._evaluate(theta), self.denominator._evaluate(theta)
        return a / b, _chain(1 / b, da - _chain(a / b, db))

    def _range(self, lower: Array, upper: Array) -> Range:
        above, below = self.numerator.affine(lower.size), self.denominator.affine(lower.size)
        low, high = self.denominator.range(lower, upper)
        if above is None or below is None or low < 0 < high or low == high:
            return product_range(self.numerator.range(lower, upper), reciprocal_range((low, high)))
        if low < 0:
            above, below = (-above[0], -above[1]), (-below[0], -below[1])
        return ratio_range(above, below, lower, upper)

    def _level_set(self, value: float, reference: Array) -> Affine | None:
        cleared = combine([(1.0, self.numerator), (-value, self.denominator)])
        return _oriented(cleared.level_set(0.0, reference), self.denominator.value(reference))


@dataclass(frozen=True)
class Power(Expression):
    """An expression to a positive constant power; a fractional one needs a nonnegative base."""

    base: Expression
    exponent: float

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        x, gradient = self.base._evaluate(theta)
        return x**self.exponent, _chain(self.exponent * x ** (self.exponent - 1), gradient)

    def _range(self, lower: Array, upper: Array) -> Range:
        low, high = self.base.range(lower, upper)
        if self.exponent % 2 == 0:
            low, high = max(low, -high, 0.0), max(-low, high)
        elif self.exponent % 2 != 1:
            low, high = max(low, 0.0), max(high, 0.0)
        return np.power(low, self.exponent), np.power(high, self.exponent)

    def _level_set(self, value: float, reference: Array) -> Affine | None:
        if self.exponent % 2 == 0 or (value < 0 and self.exponent % 2 != 1):
            return None
        return self.base.level_set(np.sign(value) * abs(value) ** (1 / self.exponent), reference)


@dataclass(frozen=True)
class Bounded(Expression):
    """An expression whose values are known to lie within narrower limits than its parts show."""

    inner: Expression
    limits: Range

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        return self.inner._evaluate(theta)

    def _range(self, lower: Array, upper: Array) -> Range:
        return self.limits

    def _level_set(self, value: float, reference: Array) -> Affine | None:
        return self.inner.level_set(value, reference)


@dataclass(frozen=True, eq=False)
class Smooth(Expression):
    """Any smooth function of some of the parameters, which gives its value and its gradient."""

    function: Callable[[Array], tuple[float, Array]]
    arguments: tuple[Parameter, ...]

    def _children(self) -> Iterable[Expression]:
        return self.arguments

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        places, gradient = [argument.index for argument in self.arguments], np.zeros(theta.size)
        value, gradient[places] = self.function(theta[places])
        return np.float64(value), gradient

    def _range(self, lower: Array, upper: Array) -> Range:
        return WHOLE_LINE


def correlation(covariance: Expression, first: Expression, second: Expression) -> Expression:
    """Return a covariance over the root of two variances."""
    return Ratio(covariance, Call("sqrt", Product(first, second)))


class _Increasing(NamedTuple):
    """A strictly increasing function, its derivative, its inverse and its domain."""

    value: Callable[[float], float]
    slope: Callable[[float], float]
    inverse: Callable[[float], float]
    domain: Range = WHOLE_LINE


FUNCTIONS = {
    "exp": _Increasing(np.exp, np.exp, np.log),
    "expm1": _Increasing(np.expm1, np.exp, np.log1p),
    "log": _Increasing(np.log, lambda x: 1 / x, np.exp, (0.0, np.inf)),
    "log1p": _Increasing(np.log1p, lambda x: 1 / (1 + x), np.expm1, (-1.0, np.inf)),
    "sqrt": _Increasing(
        np.sqrt, lambda x: 0.5 / np.sqrt(x), lambda y: y * y if y >= 0 else np.nan, (0.0, np.inf)
    ),
    "tanh": _Increasing(np.tanh, lambda x: np.cosh(x) ** -2, np.arctanh),
}


@dataclass(frozen=True)
class Call(Expression):
    """One of `FUNCTIONS`, applied to an expression."""

    function: str
    argument: Expression

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        x, gradient = self.argument._evaluate(theta)
        function = FUNCTIONS[self.function]
        value = function.value(x)
        return value, _chain(np.nan if np.isnan(value) else function.slope(x), gradient)

    def _range(self, lower: Array, upper: Array) -> Range:
        function = FUNCTIONS[self.function]
        low, high = np.clip(self.argument.range(lower, upper), *function.domain)
        return function.value(low), function.value(high)

    def _level_set(self, value: float, reference: Array) -> Affine | None:
        return self.argument.level_set(FUNCTIONS[self.function].inverse(value), reference)
